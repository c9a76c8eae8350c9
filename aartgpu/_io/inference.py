"""The file of a fit."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from .._core.files import as_path
from .._core.hdf5 import reading, writing
from .._core.types import PathLike
from .._inference.best_fit import BestFit
from .._inference.parameters import PARAMETERS
from .._inference.posterior import Posterior
from .._inference.priors import Priors
from .._vlbi.sky import theta_g

FILE_NAME = "inference.h5"


@dataclass(frozen=True, eq=False)
class Inference:
    """The `best` fit and any `posterior`, with their `settings`, what was done to the `data`, and the `warnings`.

    `distance` is in parsecs. `truth` holds the parameters of simulated data.
    """

    best: BestFit
    posterior: Posterior | None
    distance: float | None
    data: list[str]
    warnings: list[str]
    settings: dict[str, dict[str, object]] = field(repr=False)
    truth: dict[str, float] | None = field(repr=False)

    def table(self) -> dict[str, np.ndarray]:
        """For each free parameter, and the "mass" in suns: its best value, and its 2.5, 16, 50, 84 and 97.5% points.

        Without a posterior those are from the best fit's errors, within the priors.
        """
        rows, priors = {}, Priors(self.best.priors)
        for name, error in self.best.errors.items():
            best = self.best.parameters[name]
            if self.posterior:
                spread = self.posterior.quantiles(name)
            else:
                span = (-np.inf, np.inf) if PARAMETERS[name].periodic else priors.span(name)
                spread = np.clip(best + error * np.array([-1.96, -1, 0, 1, 1.96]), *span)
            rows[name] = np.r_[best - 360 * PARAMETERS[name].periodic * round((best - spread[2]) / 360), spread]
        if self.distance and "theta_g" in rows:
            rows["mass"] = rows["theta_g"] / theta_g(1, self.distance)
        return rows


def write_inference(found: Inference, path: Path) -> None:
    with writing(path, "inference", overwrite=True) as file:
        described = {name: value for name, value in vars(found).items() if name != "posterior"} | {
            "best": asdict(found.best)
        }
        file.attrs.update({name: json.dumps(value) for name, value in described.items()})
        if posterior := found.posterior:
            file.update({f"samples/{name}": values for name, values in posterior.samples.items()})
            file.update(weights=posterior.weights, chi_square=posterior.chi_square)
            file.attrs.update(
                log_evidence=posterior.log_evidence, models=posterior.models, converged=posterior.converged
            )


def read_inference(path: PathLike) -> Inference:
    """The result of `aartgpu infer`, from its folder or its inference.h5."""
    path = as_path(path)
    with reading(path / FILE_NAME if path.is_dir() else path, "inference") as file:
        best, posterior = BestFit(**json.loads(file.attrs["best"])), None
        if "weights" in file:
            samples, (evidence, models, converged) = (
                {name: file["samples"][name][()] for name in best.errors},
                (file.attrs[name] for name in ("log_evidence", "models", "converged")),
            )
            posterior = Posterior(
                samples, file["weights"][()], file["chi_square"][()], float(evidence), int(models), bool(converged)
            )
        return Inference(
            best,
            posterior,
            *(json.loads(file.attrs[name]) for name in ("distance", "data", "warnings", "settings", "truth")),
        )
