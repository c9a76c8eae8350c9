"""The shape that general relativity predicts for the ring's projected diameter (eq:Circlipse)."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._core import validation
from .._core.units import DEGREES, MICROARCSECONDS, bare
from .uncertainty import covariance, noise_variance, sampled_errors

FEWEST_ANGLES = 5


def _diameter(parameters: np.ndarray, angles: np.ndarray) -> np.ndarray:
    r0, r1, r2, phi0 = np.moveaxis(parameters, -1, 0)[..., None]
    turned = np.radians(angles - phi0)
    return r0 + np.hypot(r1 * np.sin(turned), r2 * np.cos(turned))


@dataclass(frozen=True)
class Circlipse:
    """d(φ) = `r0` + √(`r1`² sin²(φ - `phi0`) + `r2`² cos²(φ - `phi0`)), in μas and degrees, with `r1` ≥ `r2`.

    As in the paper's table, the terms add up to the diameter. `rmse` is the root-mean-square residual over the mean
    diameter. `errors` go with (r0, r1, r2, phi0); the first three are nearly degenerate, so compare diameters.
    """

    r0: float
    r1: float
    r2: float
    phi0: float
    rmse: float
    errors: tuple[float, ...]

    def __post_init__(self) -> None:
        for name in "r0", "r1", "r2":
            validation.store(self, **{name: bare(name, getattr(self, name), MICROARCSECONDS)})
        validation.store(self, phi0=bare("phi0", self.phi0, DEGREES))

    def diameter(self, angles: ArrayLike) -> np.ndarray:
        """In μas, at `angles` in degrees."""
        angles = np.asarray(bare("angles", angles, DEGREES), float)
        return _diameter(np.array([self.r0, self.r1, self.r2, self.phi0]), angles.ravel()).reshape(angles.shape)


def fit_circlipse(angles: np.ndarray, diameters: np.ndarray, mcmc: bool, seed: int) -> Circlipse:
    def residuals(parameters: np.ndarray) -> np.ndarray:
        return _diameter(parameters, angles) - diameters

    harmonics = np.transpose([np.ones_like(angles), np.cos(np.radians(2 * angles)), np.sin(np.radians(2 * angles))])
    mean, cosine, sine = np.linalg.lstsq(harmonics, diameters)[0]
    swing, phi0, top = np.hypot(cosine, sine), np.degrees(np.arctan2(-sine, -cosine)) / 2, 2 * diameters.max()
    bounds = np.array([[0, 0, 0, phi0 - 90], [top, top, top, phi0 + 90]])
    starts = (
        np.clip([mean - size, size + swing, size - swing, phi0], *bounds)
        for size in (1.5 * swing, 10 * swing, mean / 2)
    )
    fits = (
        scipy.optimize.least_squares(residuals, start, "3-point", bounds, xtol=1e-13, ftol=1e-13, gtol=1e-13)
        for start in starts
    )
    best = min(fits, key=lambda fit: fit.cost)
    variance = noise_variance(best.fun, 4)
    errors = (
        sampled_errors(residuals, best.x, best.jac, variance, bounds, seed)
        if mcmc
        else np.sqrt(np.diag(covariance(best.jac, variance)))
    )
    order = [0, 1, 2, 3] if best.x[1] >= best.x[2] else [0, 2, 1, 3]
    r0, r1, r2, phi0 = best.x[order].tolist()
    phi0 = (phi0 + 90 * order[1]) % 180 - 90
    return Circlipse(
        r0, r1, r2, phi0, float(np.sqrt(np.mean(best.fun**2)) / diameters.mean()), tuple(errors[order].tolist())
    )
