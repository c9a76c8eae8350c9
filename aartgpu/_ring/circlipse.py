"""The shape that general relativity predicts for the photon ring's projected diameter, and its fit."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._core import validation
from .._core.numerics import wrap_angle
from .._core.units import DEGREES, MICROARCSECONDS, bare
from .uncertainty import covariance, noise_variance, sampled_errors

FEWEST_ANGLES = 5


def _diameter(parameters: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Compute d(φ) = R₀ + √(R₁² sin²(φ - φ₀) + R₂² cos²(φ - φ₀)), for `parameters` along the last axis.

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. VI, eq:Circlipse, which prints d/2 where its table has d.
    """
    r0, r1, r2, phi0 = np.moveaxis(parameters, -1, 0)[..., None]
    turned = np.radians(angles - phi0)
    return r0 + np.hypot(r1 * np.sin(turned), r2 * np.cos(turned))


@dataclass(frozen=True)
class Circlipse:
    """The sum of a circle and an ellipse, whose diameter is the photon ring's.

    d(φ) = `r0` + √(`r1`² sin²(φ - `phi0`) + `r2`² cos²(φ - `phi0`)), in μas and degrees, with `r1` ≥ `r2`.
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
        """Compute the diameter in μas, at `angles` in degrees."""
        angles = np.asarray(bare("angles", angles, DEGREES), float)
        return _diameter(np.array([self.r0, self.r1, self.r2, self.phi0]), angles.ravel()).reshape(angles.shape)


def fit_circlipse(angles: np.ndarray, diameters: np.ndarray, mcmc: bool, seed: int) -> Circlipse:
    """Fit a circlipse to `diameters` at `angles` in degrees, with errors from emcee if `mcmc`."""

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return _diameter(parameters, angles) - diameters

    # The first harmonic gives φ₀ and R₁ - R₂. How the mean divides between circle and ellipse takes three trials.
    harmonics = np.transpose([np.ones_like(angles), np.cos(np.radians(2 * angles)), np.sin(np.radians(2 * angles))])
    mean, cosine, sine = np.linalg.lstsq(harmonics, diameters)[0]
    swing = np.hypot(cosine, sine)
    phi0 = np.degrees(np.arctan2(-sine, -cosine)) / 2
    largest = 2 * diameters.max()
    bounds = np.array([[0, 0, 0, phi0 - 90], [largest, largest, largest, phi0 + 90]])
    fits = []
    for ellipse in 1.5 * swing, 10 * swing, mean / 2:
        start = np.clip([mean - ellipse, ellipse + swing, ellipse - swing, phi0], *bounds)
        fit = scipy.optimize.least_squares(residuals, start, "3-point", bounds, xtol=1e-13, ftol=1e-13, gtol=1e-13)
        fits.append(fit)
    best = min(fits, key=lambda fit: fit.cost)

    variance = noise_variance(best.fun, 4)
    if mcmc:
        errors = sampled_errors(residuals, best.x, best.jac, variance, bounds, seed)
    else:
        errors = np.sqrt(np.diag(covariance(best.jac, variance)))

    r0, r1, r2, phi0 = best.x.tolist()
    if r1 >= r2:
        phi0 = wrap_angle(phi0, 180)
    else:  # the same curve, with its axes exchanged and φ₀ a quarter turn on
        r1, r2 = r2, r1
        errors = errors[[0, 2, 1, 3]]
        phi0 = (phi0 + 180) % 180 - 90
    rmse = float(np.sqrt(np.mean(best.fun**2)) / diameters.mean())
    return Circlipse(r0, r1, r2, phi0, rmse, tuple(errors.tolist()))
