"""A whole fit, which resumes from the folder `unfinished` within its own."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

from .._config.fit_settings import PRESET, FitKeys, FitSettings, in_fixed_units, load_fit_settings
from .._config.load import Overrides, existing_files
from .._config.unused import no_effect_message
from .._core import validation
from .._core.errors import ConvergenceError, noting_warnings, warn
from .._core.files import as_path, atomic_write
from .._core.keys import in_table
from .._core.resume import THIS_PROGRAM, WorkDirectory
from .._core.types import BackendName, PathLike
from .._inference.best_fit import BestFit, search
from .._inference.likelihood import Engine, Likelihood, engine_of
from .._inference.posterior import Posterior, Sampling, doubts_about, sampled
from .._inference.priors import Priors
from .._io.inference import Inference
from .infer_data import TRUTH, Data, distance_to, observations_to_fit
from .infer_folder import fit_work, has_samples, identity_of, saving_in, staged_path, stored_fit, stored_identity
from .infer_outputs import names_of, write_outputs


class _Method:
    """The table [fit], checked. `sampling` is None if the fit stops at the best model."""

    def __init__(self, keys: FitKeys, priors: Priors) -> None:
        self.starts = validation.integer("starts", keys["starts"], 1, 100_000)
        self.seed = validation.integer("seed", keys["seed"])
        self.guided = validation.flag("guided", keys["guided"])
        sampling = Sampling(keys["live_points"], keys["effective_samples"], keys["most_models"], self.seed)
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
    given: Mapping[str, object] = keys
    usual: Mapping[str, object] = load_fit_settings(None, (), is_preset)["fit"]
    of_the_sampler = "guided", "live_points", "effective_samples", "most_models"
    changed = [f"fit.{name}" for name in of_the_sampler if given[name] != usual[name]]
    if changed:
        warn(no_effect_message(changed, "fit.posterior is false"), UserWarning)


def _best_fit(work: WorkDirectory, engine: Engine, priors: Priors, method: _Method, progress: bool) -> BestFit:
    """Search for the best fit, or take it from the work directory together with its warnings."""
    if "best" in work.state:
        for note in work.state["warnings"]:
            warn(note)
        return BestFit(**work.state["best"])
    notes: list[str] = []
    with noting_warnings(notes):
        best = search(engine, priors, method.starts, method.seed, progress)
    work.remember(best=asdict(best), warnings=notes)
    return best


def _posterior(
    work: WorkDirectory, engine: Engine, priors: Priors, best: BestFit, method: _Method, progress: bool
) -> Posterior | None:
    if method.sampling is None:
        return None
    posterior = sampled(engine, priors, best if method.guided else None, method.sampling, saving_in(work), progress)
    for doubt in doubts_about(posterior, priors, best):
        warn(doubt)
    return posterior


def _is_worse(posterior: Posterior | None, earlier: Posterior | None) -> bool:
    """Tell whether a posterior stopped short of one that had converged."""
    return posterior is not None and not posterior.converged and earlier is not None and earlier.converged


def _is_whole(earlier: Inference, path: Path, distance: float | None, figures: bool) -> bool:
    """Tell whether the files of a finished fit are all there, and give the mass at this distance."""
    names = names_of(bool(earlier.posterior), figures)
    return earlier.distance == distance and all((path / name).exists() for name in names)


def _publish(work: WorkDirectory, found: Inference, engine: Engine, names: list[str], keep_work: bool) -> None:
    staged = {name: staged_path(work, name) for name in names}
    with ExitStack() as files:
        write_outputs(found, engine, {name: files.enter_context(atomic_write(path)) for name, path in staged.items()})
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
) -> Inference:
    """Do what `aartgpu infer` does, in `folder`: find the best fit to `data` and its posterior.

    `data` is an observation or its file, a list of them, or the preset "simulated". `config` is a TOML file or a
    mapping, with the tables "data", "priors" and "fit". The other arguments are those of `run`.
    """
    path = as_path(folder).absolute()
    progress = validation.flag("progress", progress)
    figures = validation.flag("figures", figures)
    resume = validation.flag("resume", resume)
    overwrite = validation.flag("overwrite", overwrite)
    given = [data] if isinstance(data, str | os.PathLike) or not isinstance(data, Sequence) else data
    is_preset = list(given) == [PRESET] and not Path(PRESET).is_file()
    settings = cast(FitSettings, in_fixed_units(dict(load_fit_settings(config, overrides, is_preset)), ("data", "fit")))
    keys = settings["fit"]
    with in_table("priors"):
        priors = Priors(settings["priors"])
    with in_table("fit"):
        method = _Method(keys, priors)
    if method.sampling is None:
        _warn_of_unused(keys, is_preset)
    work = fit_work(path, names_of(True, figures), resume, overwrite, existing_files(config, *given))
    notes: list[str] = []
    with work.locked():
        with noting_warnings(notes):
            observations, described = observations_to_fit(given, settings, is_preset, backend)
            scattering = settings["data"]["scattering"]
            likelihood = Likelihood(
                observations, keys["layers"], backend=backend, scattering=scattering, quality=keys["quality"]
            )
            distance = distance_to(observations[0], settings["data"])
        engine = engine_of(likelihood)
        identity = identity_of(settings, priors, engine)
        stored = json.loads(json.dumps({**settings, "priors": priors.settings, "identity": identity | THIS_PROGRAM}))
        is_finished = not work.begin(identity, THIS_PROGRAM, lambda: stored_identity(stored_fit(path)))
        earlier = stored_fit(path) if is_finished or work.extends else None
        if is_finished:
            if earlier and method.is_met_by(earlier) and _is_whole(earlier, path, distance, figures):
                return earlier
            work.extend(identity, THIS_PROGRAM)
        keep_work = has_samples(work)
        if earlier and method.is_met_by(earlier):
            found = replace(earlier, distance=distance, settings={**earlier.settings, "data": stored["data"]})
        else:
            with noting_warnings(notes):
                best = _best_fit(work, engine, priors, method, progress)
                posterior = _posterior(work, engine, priors, best, method, progress)
            found = Inference(best, posterior, distance, described, notes, stored, TRUTH if is_preset else None)
            keep_work = not posterior.converged if posterior else keep_work
            if earlier and _is_worse(posterior, earlier.posterior):
                raise ConvergenceError(
                    f"the sampler reached fit.most_models before fit.effective_samples, so {path} keeps its earlier "
                    "posterior: raise fit.most_models and resume"
                )
        _publish(work, found, engine, names_of(bool(found.posterior), figures), keep_work)
    return found
