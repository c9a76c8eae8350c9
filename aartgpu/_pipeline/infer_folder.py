"""The folder of a fit: what must stay the same for it to resume, and what an earlier attempt has left there."""

import hashlib
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from .._config.fit_settings import FitSettings
from .._config.load import flattened
from .._core.errors import FileError
from .._core.manifest import FileSet, named_like
from .._core.resume import Settings as Identity, WorkDirectory, WorkKind, first_difference
from .._inference.dual_cone import is_default
from .._inference.likelihood import ClosureLikelihood
from .._inference.model import model_name, model_record
from .._inference.priors import Priors
from .._io.inference import FILE_NAME, Inference, read_inference
from .infer_outputs import FAMILY

_SAMPLER_FILES = r"sampler\d+\.h5|guides\.json"
# These change how far the sampling goes, or only what is derived from it.
_MAY_CHANGE = "fit.effective_samples", "fit.most_models", "fit.posterior", "data.distance"
_LABELS = "the digest of the data's times, stations and source"
# Only the identity of a fit of a user's model has these two.
_MODEL = "the model"
_PROBES = "the model's χ² at a few points of the priors"
_PROBE_COUNT = 4
_PROBE_TOLERANCE = 1e-4  # relative, which allows for another backend's rounding of float32 frames


def _difference(before: Identity, now: Identity) -> str | None:
    """Describe the first way in which two fits differ, or give None if one may resume the other."""
    before = {_MODEL: "the default", _LABELS: now[_LABELS], **before}  # fits of format 2 lack that digest
    now = {_MODEL: "the default", **now}
    change = first_difference({**before, _PROBES: None}, {**now, _PROBES: None})
    if change or _PROBES not in now:
        return change
    if np.allclose(before[_PROBES], now[_PROBES], rtol=_PROBE_TOLERANCE, atol=_PROBE_TOLERANCE):
        return None
    return f"the model {now[_MODEL]} has changed, since the same parameters now give another χ²"


# Outputs are staged under other names than a run's, which may have its own work in the same directory.
FIT = WorkKind(
    "fit", _SAMPLER_FILES, r"fit-\w+\.(toml|csv|png|h5)|.*\.next\.(h5|json)", _difference, state_is_work=True
)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def _model_identity(likelihood: ClosureLikelihood, priors: Priors) -> dict[str, object]:
    """Describe a user's model. Its code and attributes cannot be stored, so χ² at fixed points stands for them."""
    record = model_record(likelihood.model)
    points = np.random.default_rng(0).random((_PROBE_COUNT, len(priors.free)))
    with likelihood.exploring():
        probes = likelihood.chi_square(priors.values(points))
    return {
        _MODEL: model_name(likelihood.model),
        "the list of the model's parameters": list(record["parameters"]),
        **{f"the model's parameter {name}": fields for name, fields in record["parameters"].items()},
        "the model's polar_pairs": record["polar_pairs"],
        _PROBES: probes.tolist(),
    }


def identity_of(settings: FitSettings, priors: Priors, likelihood: ClosureLikelihood) -> dict[str, object]:
    """Give whatever decides the best fit and the course of the sampler."""
    keys = dict(flattened({**settings, "priors": priors.settings}))
    keys["data.without"] = [str(name).lower() for name in np.ravel(settings["data"]["without"])]
    identity = {name: value for name, value in keys.items() if name not in _MAY_CHANGE}
    observations = likelihood.data._observations
    numbers = (column for data in observations for column in (data.u, data.v, data.visibility, data.sigma))
    identity["the data's digest"] = _digest(column.astype("c8").tobytes() for column in numbers)
    labels = ((data.mjd.round(7), data.first, data.second, data.frequency, data.name) for data in observations)
    identity[_LABELS] = _digest(ascii(np.asarray(part).tolist()).encode() for parts in labels for part in parts)
    if not is_default(likelihood.model):
        identity |= _model_identity(likelihood, priors)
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
    """Give the identity with which a finished fit was made."""
    if found is None:
        return None
    return {name: value for name, value in found.settings["identity"].items() if name != "format_version"}


def has_samples(work: WorkDirectory) -> bool:
    return bool(named_like(work.path, _SAMPLER_FILES))
