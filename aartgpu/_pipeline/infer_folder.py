"""The folder of a fit: what must stay the same for it to resume, and what an earlier attempt has left there."""

import hashlib
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import numpy as np

from .._config.fit_settings import FitSettings
from .._config.load import flattened
from .._core.errors import FileError
from .._core.files import atomic_write
from .._core.manifest import FileSet, named_like
from .._core.resume import Settings as Identity, WorkDirectory, WorkKind, first_difference
from .._inference.likelihood import Engine
from .._inference.nested import Saving
from .._inference.priors import Priors
from .._io.inference import FILE_NAME, Inference, read_inference
from .infer_outputs import FAMILY

_SAMPLER = r"sampler\d+\.h5|guides\.json"
# These change how far the sampling goes, or only what is derived from it.
_MAY_CHANGE = "fit.effective_samples", "fit.most_models", "fit.posterior", "data.distance"
_LABELS = "the digest of the data's times, stations and source"


def _difference(before: Identity, now: Identity) -> str | None:
    return first_difference({_LABELS: now[_LABELS], **before}, now)  # fits of format 2 lack that digest


# Outputs are staged under other names than a run's, which may have its own work in the same directory.
FIT = WorkKind("fit", _SAMPLER, r"fit-\w+\.(toml|csv|png|h5)|.*\.next\.(h5|json)", _difference, state_is_work=True)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def identity_of(settings: FitSettings, priors: Priors, engine: Engine) -> dict[str, object]:
    """Give whatever decides the best fit and the course of the sampler."""
    keys = dict(flattened({**settings, "priors": priors.settings}))
    keys["data.without"] = [str(name).lower() for name in np.ravel(settings["data"]["without"])]
    identity = {name: value for name, value in keys.items() if name not in _MAY_CHANGE}
    numbers = (column for each in engine.data for column in (each.u, each.v, each.visibility, each.sigma))
    identity["the data's digest"] = _digest(column.astype("c8").tobytes() for column in numbers)
    labels = ((each.mjd.round(7), each.first, each.second, each.frequency, each.name) for each in engine.data)
    identity[_LABELS] = _digest(ascii(np.asarray(part).tolist()).encode() for parts in labels for part in parts)
    return identity


def fit_work(path: Path, names: list[str], resume: bool, overwrite: bool, inputs: Collection[Path]) -> WorkDirectory:
    return WorkDirectory(FIT, FileSet(path, "infer", names, FAMILY, inputs=inputs), path, resume, overwrite)


def staged_path(work: WorkDirectory, name: str) -> Path:
    return work.path / f"fit-{name}"


def stored_fit(path: Path) -> Inference | None:
    """Read the fit that a folder holds, if it holds one that can be read."""
    try:
        return read_inference(path / FILE_NAME)
    except FileError:
        return None


def stored_identity(found: Inference | None) -> Identity | None:
    if found is None:
        return None
    return {name: value for name, value in found.settings["identity"].items() if name != "format_version"}


def has_samples(work: WorkDirectory) -> bool:
    return bool(named_like(work.path, _SAMPLER))


def saving_in(work: WorkDirectory) -> Saving:
    def renew(path: Path, write: Callable[[Path], object]) -> None:
        with atomic_write(path) as draft:
            write(draft)

    return Saving(work.path, renew)
