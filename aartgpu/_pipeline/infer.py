"""A whole fit, which resumes from the folder `unfinished` within its own."""

import json
import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from .._config.fit_settings import PRESET, DataKeys, FitKeys, load_fit_settings
from .._config.load import Overrides, existing_files
from .._config.unused import no_effect_message
from .._core import validation
from .._core.errors import ConvergenceError, InputError, noting_warnings, warn
from .._core.files import as_path, atomic_write
from .._core.keys import in_table
from .._core.resume import THIS_PROGRAM, WorkDirectory
from .._core.types import BackendName, PathLike
from .._inference.best_fit import BestFit, best_fit_from, best_fit_record, search
from .._inference.dual_cone import DEFAULT_MODEL, is_default
from .._inference.likelihood import ClosureLikelihood, Likelihood, closure_likelihood_of
from .._inference.model import Model, checked_model, model_name
from .._inference.posterior import Posterior, SamplerSettings, posterior_warnings, sample_modes
from .._inference.priors import Priors
from .._io.inference import Inference
from .._vlbi.observation import Observation
from .infer_data import TRUTH, Data, distance_to, observations_to_fit
from .infer_folder import fit_work, has_samples, identity_of, staged_path, stored_fit, stored_identity
from .infer_outputs import output_names, write_outputs


class _FitMethod:
    """The table [fit], checked. `sampling` is None if the fit stops at the best model."""

    def __init__(self, keys: FitKeys, priors: Priors) -> None:
        self.starts = validation.integer("starts", keys["starts"], 1, 100_000)
        self.seed = validation.integer("seed", keys["seed"])
        self.guided = validation.flag("guided", keys["guided"])
        sampling = SamplerSettings(keys["live_points"], keys["effective_samples"], keys["most_models"], self.seed)
        self.sampling = sampling.checked(priors) if validation.flag("posterior", keys["posterior"]) else None

    def is_met_by(self, earlier: Inference) -> bool:
        """Tell whether an earlier fit of the same data has all the samples that are asked for."""
        posterior = earlier.posterior
        if self.sampling is None:
            return posterior is None or posterior.converged
        if posterior is None or not posterior.converged:
            return False
        asked_before = validation.real("effective_samples", earlier.settings["fit"]["effective_samples"])
        return self.sampling.effective_samples <= max(asked_before, posterior.effective_samples)


def _warn_of_unused(keys: FitKeys, is_preset: bool) -> None:
    """Warn of settings of the sampler that were changed for a fit without a posterior."""
    given: Mapping[str, object] = keys
    usual: Mapping[str, object] = load_fit_settings(None, (), is_preset)["fit"]
    of_the_sampler = "guided", "live_points", "effective_samples", "most_models"
    changed = [f"fit.{name}" for name in of_the_sampler if given[name] != usual[name]]
    if changed:
        warn(no_effect_message(changed, "fit.posterior is false"), UserWarning)


def _best_fit(
    work: WorkDirectory, likelihood: ClosureLikelihood, priors: Priors, method: _FitMethod, progress: bool
) -> BestFit:
    """Search for the best fit, or take it from the work directory together with its warnings."""
    if "best" in work.state:
        logging.getLogger(__name__).info("resuming with the best fit that %s holds", work.path)
        for note in work.state["warnings"]:
            warn(note)
        return best_fit_from(work.state["best"], likelihood.model)
    notes: list[str] = []
    with noting_warnings(notes):
        best = search(likelihood, priors, method.starts, method.seed, progress)
    work.remember(best=best_fit_record(best), warnings=notes)
    return best


def _posterior(
    work: WorkDirectory,
    likelihood: ClosureLikelihood,
    priors: Priors,
    best: BestFit,
    method: _FitMethod,
    progress: bool,
) -> Posterior | None:
    """Sample the posterior if that is asked for, going on from whatever the work directory holds."""
    if method.sampling is None:
        return None
    posterior = sample_modes(likelihood, priors, best if method.guided else None, method.sampling, work.path, progress)
    for message in posterior_warnings(posterior, priors, best):
        warn(message)
    return posterior


def _is_worse(posterior: Posterior | None, earlier: Posterior | None) -> bool:
    """Tell whether a posterior stopped short of one that had converged."""
    return posterior is not None and not posterior.converged and earlier is not None and earlier.converged


def _has_mass(model: Model) -> bool:
    """Tell whether a distance turns one of the model's parameters into a mass, which none of them is already."""
    return "theta_g" in model.parameters and "mass" not in model.parameters


def _distance(likelihood: ClosureLikelihood, first_observation: Observation, keys: DataKeys) -> float | None:
    """Give the distance in parsecs from which the mass is derived, or None if it is not."""
    if _has_mass(likelihood.model):
        return distance_to(first_observation, keys)
    if keys["distance"] is not None:
        reason = f"no mass is derived for {model_name(likelihood.model)}, which needs a parameter theta_g and no mass"
        warn(no_effect_message(["data.distance"], reason), UserWarning)
    return None


def _finished_fit(path: Path, model: Model) -> Inference | None:
    """Read the finished fit of a folder, and give it the model itself in place of the file's description."""
    found = stored_fit(path)
    if found is None:
        return None
    return replace(found, best=best_fit_from(best_fit_record(found.best), model))


def _is_complete(earlier: Inference, path: Path, model: Model, distance: float | None, figures: bool) -> bool:
    """Tell whether the files of a finished fit are all there, and give the mass at this distance."""
    names = output_names(model, bool(earlier.posterior), figures)
    return earlier.distance == distance and all((path / name).exists() for name in names)


def _publish(
    work: WorkDirectory, found: Inference, likelihood: ClosureLikelihood, figures: bool, keep_work: bool
) -> None:
    """Write the outputs in the work directory, and then move them all into the folder."""
    names = output_names(likelihood.model, bool(found.posterior), figures)
    staged = {name: staged_path(work, name) for name in names}
    with ExitStack() as files:
        drafts = {name: files.enter_context(atomic_write(path)) for name, path in staged.items()}
        write_outputs(found, likelihood, drafts)
    work.publish(staged, keep_work)


def infer(
    data: Data | Sequence[Data],
    folder: PathLike,
    config: PathLike | Mapping[str, object] | None = None,
    *,
    overrides: Overrides = (),
    backend: BackendName = "auto",
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    figures: bool = True,
    model: Model | None = None,
) -> Inference:
    """Do what `aartgpu infer` does, in `folder`: find the best fit to `data` and its posterior.

    `data` is an observation or its file, a list of them, or the preset "simulated". `config` is a TOML file or a
    mapping, with the tables "data", "priors" and "fit". `model` is the `Model` that is fitted, by default a
    `DualConeModel`. A fit of any other has no best.toml and no sense of the orbit, and resumes only with the same
    model. The other arguments are those of `run`.
    """
    path = as_path(folder).absolute()
    progress = validation.flag("progress", progress)
    figures = validation.flag("figures", figures)
    resume = validation.flag("resume", resume)
    overwrite = validation.flag("overwrite", overwrite)
    model = DEFAULT_MODEL if model is None else checked_model(model)
    given = [data] if isinstance(data, str | os.PathLike) or not isinstance(data, Sequence) else data
    is_preset = list(given) == [PRESET] and not Path(PRESET).is_file()
    if is_preset and not is_default(model):
        raise InputError(
            f'the preset "{PRESET}" has the data and the priors of the default model: give {model_name(model)} an '
            "observation, which aartgpu.observe can simulate"
        )
    settings = load_fit_settings(config, overrides, is_preset, model.parameters)
    keys = settings["fit"]
    with in_table("priors"):
        priors = Priors(settings["priors"], model)
    with in_table("fit"):
        method = _FitMethod(keys, priors)
    if method.sampling is None:
        _warn_of_unused(keys, is_preset)

    work = fit_work(path, output_names(model, True, figures), resume, overwrite, existing_files(config, *given))
    notes: list[str] = []
    with work.locked():
        with noting_warnings(notes):
            observations, described = observations_to_fit(given, settings, is_preset, backend)
            scattering = settings["data"]["scattering"]
            public_likelihood = Likelihood(
                observations,
                keys["layers"],
                backend=backend,
                scattering=scattering,
                quality=keys["quality"],
                model=model,
            )
            likelihood = closure_likelihood_of(public_likelihood)
            distance = _distance(likelihood, observations[0], settings["data"])
        identity = identity_of(settings, priors, likelihood)
        stored = json.loads(json.dumps({**settings, "priors": priors.settings, "identity": identity | THIS_PROGRAM}))

        is_finished = not work.begin(identity, THIS_PROGRAM, lambda: stored_identity(stored_fit(path)))
        earlier = _finished_fit(path, model) if is_finished or work.extends else None
        if is_finished:
            if earlier and method.is_met_by(earlier) and _is_complete(earlier, path, model, distance, figures):
                return earlier
            work.extend(identity, THIS_PROGRAM)

        keep_work = has_samples(work)
        if earlier and method.is_met_by(earlier):
            found = replace(earlier, distance=distance, settings={**earlier.settings, "data": stored["data"]})
        else:
            with noting_warnings(notes):
                best = _best_fit(work, likelihood, priors, method, progress)
                posterior = _posterior(work, likelihood, priors, best, method, progress)
            found = Inference(best, posterior, distance, described, notes, stored, TRUTH if is_preset else None)
            if posterior:
                keep_work = not posterior.converged
            if earlier and _is_worse(posterior, earlier.posterior):
                raise ConvergenceError(
                    f"the sampler reached fit.most_models before fit.effective_samples, so {path} keeps its earlier "
                    "posterior: raise fit.most_models and resume"
                )
        _publish(work, found, likelihood, figures, keep_work)
    return found
