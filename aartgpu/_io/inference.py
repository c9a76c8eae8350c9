"""inference.h5, the file that holds the result of a fit."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from .._core.errors import FileError
from .._core.files import as_path
from .._core.hdf5 import reading, writing
from .._core.types import PathLike
from .._inference.best_fit import BestFit, best_fit_from, best_fit_record, fitted_model
from .._inference.dual_cone import DEFAULT_MODEL, is_default
from .._inference.model import Model, StoredModel, model_record
from .._inference.posterior import Posterior
from .._inference.priors import Priors
from .._vlbi.sky import theta_g

FILE_NAME = "inference.h5"
_PLAIN_FIELDS = "distance", "data", "warnings", "settings", "truth"  # of an `Inference`, which JSON holds as they are
_NORMAL_QUANTILES = np.array([-1.96, -1, 0, 1, 1.96])  # the 2.5, 16, 50, 84 and 97.5% points, in standard deviations


@dataclass(frozen=True, eq=False)
class Inference:
    """The result of `infer`.

    Attributes
    ----------
    best : BestFit
        The best fit.
    posterior : Posterior or None
        The posterior, if it was sampled.
    distance : float or None
        The distance in parsecs from which the mass is derived, if it is.
    data : list of str
        What was done to each observation.
    warnings : list of str
        The warnings that bear on the numbers.
    settings : dict
        The tables of the configuration.
    truth : dict of str to float, or None
        The parameters of simulated data.
    """

    best: BestFit
    posterior: Posterior | None
    distance: float | None
    data: list[str]
    warnings: list[str]
    settings: dict[str, dict[str, object]] = field(repr=False)
    truth: dict[str, float] | None = field(repr=False)

    def table(self) -> dict[str, np.ndarray]:
        """Give the best value and the 2.5, 16, 50, 84 and 97.5% points of each free parameter, and of the "mass".

        The mass is in suns, and needs a free `theta_g` and a `distance`. Without a posterior the points come from the
        best fit's errors, within the priors.
        """
        model = fitted_model(self.best)
        priors = Priors(self.best.priors, model)
        rows = {}
        for name, error in self.best.errors.items():
            best = self.best.parameters[name]
            is_angle = model.parameters[name].periodic
            if self.posterior:
                quantiles = self.posterior.quantiles(name)
            else:
                span = (-np.inf, np.inf) if is_angle else priors.span(name)
                quantiles = np.clip(best + error * _NORMAL_QUANTILES, *span)
            if is_angle:
                best = turned_toward(best, quantiles[2])
            rows[name] = np.r_[best, quantiles]
        if self.distance and "theta_g" in rows:
            rows["mass"] = rows["theta_g"] / theta_g(1, self.distance)
        return rows


def turned_toward(angle: float, target: float) -> float:
    """Move an angle in degrees by whole turns to within half a turn of the target."""
    return angle - 360 * round((angle - target) / 360)


def write_inference(found: Inference, path: Path) -> None:
    """Write a fit's file. It describes the model only if that is not the default."""
    records: dict[str, object] = {"best": best_fit_record(found.best)}
    records |= {name: getattr(found, name) for name in _PLAIN_FIELDS}
    model = fitted_model(found.best)
    if not is_default(model):
        records["model"] = model_record(model)
    posterior = found.posterior
    with writing(path, "inference", overwrite=True) as file:
        file.attrs.update({name: json.dumps(record) for name, record in records.items()})
        if posterior:
            file.update({f"samples/{name}": values for name, values in posterior.samples.items()})
            file.update(weights=posterior.weights, chi_square=posterior.chi_square)
            file.attrs.update(
                log_evidence=posterior.log_evidence, models=posterior.models, converged=posterior.converged
            )


def _read_model(file: h5py.File, path: Path) -> Model:
    if "model" not in file.attrs:
        return DEFAULT_MODEL
    try:
        return StoredModel(json.loads(file.attrs["model"]))
    except (ValueError, TypeError, AttributeError) as error:
        raise FileError(f"{path} is damaged, since its model cannot be read: {error}") from None


def _read_posterior(file: h5py.File, best: BestFit) -> Posterior | None:
    if "weights" not in file:
        return None
    return Posterior(
        {name: file["samples"][name][()] for name in best.errors},
        file["weights"][()],
        file["chi_square"][()],
        float(file.attrs["log_evidence"]),
        int(file.attrs["models"]),
        bool(file.attrs["converged"]),
    )


def read_inference(path: PathLike) -> Inference:
    """Read the result of `aartgpu infer`, from its folder or its inference.h5.

    The file holds the names, the priors and the units of the parameters of a model of your own, but none of its code.
    """
    path = as_path(path)
    if path.is_dir():
        path = path / FILE_NAME
    with reading(path, "inference") as file:
        best = best_fit_from(json.loads(file.attrs["best"]), _read_model(file, path))
        plain = {name: json.loads(file.attrs[name]) for name in _PLAIN_FIELDS}
        return Inference(best, _read_posterior(file, best), **plain)
