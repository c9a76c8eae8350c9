"""A whole fit, which resumes from the folder `unfinished` within its own."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from .. import _checks
from .._config.load import Overrides, canonical, flattened
from .._errors import FileError, InputError, noting_warnings, warn
from .._inference.best import BestFit, search
from .._inference.likelihood import Engine, Likelihood, engine_of
from .._inference.nested import Saving
from .._inference.posterior import Sampling, doubts_about, sampled
from .._inference.priors import Priors
from .._interruptions import held_back
from .._io.atomic import DRAFT, as_path, exclusive, replacing
from .._io.hdf5 import FORMAT_VERSION
from .._io.inference import FILE_NAME, Inference, read_inference
from .._io.ledger import clear_work, file_set, named_like, refuse_set
from .._setup.naming import in_table
from .._types import BackendName, PathLike
from .._version import __version__
from .data import TRUTH, Data, distance_to, observations_to_fit
from .outputs import FAMILY, names_of, write_outputs
from .settings import PRESET, Settings, settings_of

_RECORD, _SAMPLER = "fit.json", r"sampler\d+(\.next)?\.h5|guides(\.next)?\.json"
_MAY_CHANGE = "fit.effective_samples", "fit.most_models", "fit.posterior", "data.distance"


def _identity(settings: Settings, priors: Priors, engine: Engine) -> dict[str, object]:
    """Whatever decides the numbers."""
    digest = hashlib.sha256()
    for each in engine.data:
        digest.update(
            b"".join(column.astype("c8").tobytes() for column in (each.u, each.v, each.visibility, each.sigma))
        )
    keys = dict(flattened({**settings, "priors": priors.settings}))
    program = {
        "format_version": FORMAT_VERSION,
        "the version of aartgpu": __version__,
        "the data's digest": digest.hexdigest()[:12],
    }
    return {name: value for name, value in keys.items() if name not in _MAY_CHANGE} | program


def _refuse_change(folder: Path, before: Mapping[str, object], now: Mapping[str, object]) -> None:
    for key in (key for key in {**now, **before} if canonical(before.get(key)) != canonical(now.get(key))):
        raise FileError(
            f"cannot resume {folder}: {key} was {before.get(key)}, and is now {now.get(key)}: use --overwrite"
        )


def _recorded(work: Path, identity: Mapping[str, object]) -> tuple[BestFit, list[str]]:
    try:
        record = json.loads((work / _RECORD).read_text(encoding="utf-8"))
        before, best, notes = dict(record["settings"]), BestFit(**record["best"]), list(record["warnings"])
    except (ValueError, TypeError, KeyError):
        raise FileError(f"{work / _RECORD} is damaged, so the fit cannot resume: use --overwrite") from None
    _refuse_change(work.parent, before, identity)
    return best, notes


def _renew(path: Path, write: Callable[[Path], object]) -> None:
    with held_back(), replacing(path) as draft:
        write(named := path.with_suffix(f".next{path.suffix}"))  # the sampler insists on the suffix
        named.replace(draft)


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
    path, progress, figures = (
        as_path(folder).absolute(),
        _checks.flag("progress", progress),
        _checks.flag("figures", figures),
    )
    if _checks.flag("resume", resume) & _checks.flag("overwrite", overwrite):
        raise InputError("resume keeps an earlier fit and overwrite replaces it: ask for one of them")
    given = [data] if isinstance(data, str | os.PathLike) or not isinstance(data, Sequence) else data
    is_preset = list(given) == [PRESET] and not Path(PRESET).is_file()
    settings, work = settings_of(config, overrides, is_preset), path / "unfinished"
    keys, notes = settings["fit"], list[str]()
    with in_table("priors"):
        priors = Priors(settings["priors"])
    with in_table("fit"):
        starts, seed = _checks.integer("starts", keys["starts"], 1, 100_000), _checks.integer("seed", keys["seed"])
        guided = _checks.flag("guided", keys["guided"])
        sampling = (
            Sampling(keys["live_points"], keys["effective_samples"], keys["most_models"], seed).checked(priors)
            if _checks.flag("posterior", keys["posterior"])
            else None
        )
    with noting_warnings(notes), exclusive(path / ".lock", path):
        observations, described = observations_to_fit(given, settings, is_preset, backend)
        engine = engine_of(
            Likelihood(
                observations,
                keys["layers"],
                backend=backend,
                scattering=settings["data"]["scattering"],
                quality=keys["quality"],
            )
        )
        distance, identity = distance_to(observations[0], settings["data"]), _identity(settings, priors, engine)
        begun, outputs = (work / _RECORD).exists(), (path, "infer", names_of(bool(sampling), figures), FAMILY)
        if resume and not begun and (path / FILE_NAME).exists():
            _refuse_change(path, (done := read_inference(path)).settings["identity"], identity)
            if done.distance == distance and (done.posterior or not sampling):
                return done
        if not begun and named_like(work, _SAMPLER):
            raise FileError(f"{work} holds files that are not from a fit: choose another folder")
        if begun and not (resume or overwrite):
            raise FileError(f"{path} holds an unfinished fit: add --resume to go on, or --overwrite to start again")
        # A fit that resumes replaces what it left when it stopped short.
        overwrite = overwrite or (resume and (begun or (path / FILE_NAME).exists()))
        refuse_set(*outputs, overwrite)
        if resume and begun:
            best, said = _recorded(work, identity)
            for note in said:
                warn(note)
        else:
            clear_work(work, DRAFT, *[_SAMPLER, _RECORD] * begun)
            best = search(engine, priors, starts, seed, progress)
            with replacing(work / _RECORD) as draft:
                draft.write_text(
                    json.dumps({"settings": identity, "best": asdict(best), "warnings": notes}), encoding="utf-8"
                )
        guiding, saving = best if guided else None, Saving(work, _renew)
        posterior = sampled(engine, priors, guiding, sampling, saving, progress) if sampling else None
        for doubt in doubts_about(posterior, priors, best) if posterior else ():
            warn(doubt)
        stored = json.loads(json.dumps({**settings, "priors": priors.settings, "identity": identity}))
        found = Inference(best, posterior, distance, described, notes, stored, TRUTH if is_preset else None)
        with file_set(*outputs, overwrite) as drafts:
            write_outputs(found, engine, drafts)
        if not posterior or posterior.converged:
            clear_work(work, DRAFT, _SAMPLER, _RECORD)
    return found
