"""Least squares in the priors' unit cube, and the shape of χ² round a minimum."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import TypeAlias

import numpy as np
import scipy

from .._backend.threads import parallel_map
from .._core.numerics import wrap_angle
from .likelihood import ClosureLikelihood
from .priors import Priors

# SciPy's result: the point `x` in the unit cube, the `cost` χ²/2 there, and the Jacobian `jac` of the residuals.
Minimum: TypeAlias = "scipy.optimize.OptimizeResult"

# The step for differences, as a fraction of a prior's span, and the relative change in χ² at which a descent stops.
# The χ² of the fused kernels is smooth to 1e-7. A camera's frames are float32, so it needs a longer step.
_FUSED_STEP = 1e-6
_FUSED_TOLERANCE = 1e-7
_CAMERA_STEP = 1e-4
_CAMERA_TOLERANCE = 1e-5

_MODE_RADIUS_SQUARED = 25  # in standard deviations. 99% of a Gaussian in 12 dimensions lies within it
_PROFILE_SIGMAS = 3  # errors within which the profile of χ² must have risen as a Gaussian's would
_MOST_STRIDES = 8  # along one side of a profile
_SHORTEST_STRIDE = 1e-6
_STEPS_PER_STRIDE = 40  # With 8, the nearly face-on fits of the benchmark `recovery` stall half way


def residuals_with_priors(likelihood: ClosureLikelihood, priors: Priors, unit: np.ndarray) -> np.ndarray:
    """Give the residuals at points of the unit cube, followed by the pulls of the normal priors."""
    values = priors.values(unit)
    return np.hstack([likelihood.residuals(values), priors.pulls(values)])


def chi_square_with_priors(likelihood: ClosureLikelihood, priors: Priors, unit: np.ndarray) -> np.ndarray:
    """Give χ² at points of the unit cube, with the squared pulls of the normal priors added."""
    values = priors.values(unit)
    return np.asarray(likelihood.chi_square(values) + (priors.pulls(values) ** 2).sum(axis=1))


def difference_step(likelihood: ClosureLikelihood) -> float:
    return _FUSED_STEP if likelihood.is_fused else _CAMERA_STEP


def jacobian(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, step: float) -> np.ndarray:
    """Differentiate a function of many points in one call, with a step toward the middle of the cube on each axis."""
    steps = np.where(point < 0.5, step, -step)
    values = function(np.vstack([point, point + np.diag(steps)]))
    return np.asarray((values[1:] - values[0]).T / steps)


def fisher_matrix(residual_jacobian: np.ndarray) -> np.ndarray:
    """Give JᵀJ, plus the 12 of an even prior, whose variance of a twelfth bounds what the data leave open."""
    return np.asarray(residual_jacobian.T @ residual_jacobian + 12 * np.eye(residual_jacobian.shape[1]))


def is_outside_mode(offsets: np.ndarray, periodic: np.ndarray, fisher: np.ndarray) -> np.ndarray:
    """Tell which offsets from a minimum, in the unit cube, belong to another mode."""
    offsets = np.where(periodic, wrap_angle(offsets, 1), offsets)  # the shorter way round an angle
    mahalanobis_squared = (offsets @ fisher * offsets).sum(axis=-1)
    return np.asarray(mahalanobis_squared > _MODE_RADIUS_SQUARED)


def minimize(
    likelihood: ClosureLikelihood, priors: Priors, start: np.ndarray, steps: int, fixed_axis: int | None = None
) -> Minimum:
    """Descend from `start` for at most so many steps. The result lacks any `fixed_axis`, which keeps its value."""
    is_varied = np.arange(start.size) != fixed_axis
    if not is_varied.any():
        cost = chi_square_with_priors(likelihood, priors, start[None])[0] / 2
        return scipy.optimize.OptimizeResult(x=start[is_varied], cost=cost)

    def residuals(varied: np.ndarray) -> np.ndarray:
        points = np.tile(start, (len(varied), 1))
        points[:, is_varied] = varied
        return residuals_with_priors(likelihood, priors, points)

    return scipy.optimize.least_squares(
        lambda point: residuals(point[None])[0],
        start[is_varied],
        lambda point: jacobian(residuals, point, difference_step(likelihood)),
        bounds=np.where(priors.periodic[is_varied], [[-np.inf], [np.inf]], [[0], [1]]),
        ftol=_FUSED_TOLERANCE if likelihood.is_fused else _CAMERA_TOLERANCE,
        max_nfev=steps,
    )


def _profile_extent(
    likelihood: ClosureLikelihood, priors: Priors, best: Minimum, covariance: np.ndarray, axis: int, side: int
) -> float:
    """Find how far one parameter can go to one side, with the others refitted, until χ² rises by `_PROFILE_SIGMAS`²."""
    edge = 1 if side > 0 else 0
    room = 0.5 if priors.periodic[axis] else abs(edge - best.x[axis])
    point = best.x
    direction = side * covariance[axis] / covariance[axis, axis]
    distance = 0.0
    sigmas = 0.0  # the square root of the rise in χ² so far
    expected_extent = _PROFILE_SIGMAS * np.sqrt(covariance[axis, axis])
    for _ in range(_MOST_STRIDES):
        stride = min(1.1 * expected_extent, room) - distance  # a tenth too far, so that a straight valley takes one
        if stride < _SHORTEST_STRIDE:
            break
        start = point + stride * direction
        start = np.where(priors.periodic, start, np.clip(start, 0, 1))
        refitted = minimize(likelihood, priors, start, _STEPS_PER_STRIDE, axis)
        next_sigmas = np.sqrt(max(2 * (refitted.cost - best.cost), 0))
        if next_sigmas >= _PROFILE_SIGMAS:
            return float(distance + stride * (_PROFILE_SIGMAS - sigmas) / (next_sigmas - sigmas))
        next_point = np.insert(refitted.x, axis, start[axis])
        direction = (next_point - point) / stride
        point = next_point
        distance = distance + stride
        sigmas = next_sigmas
        expected_extent = distance * _PROFILE_SIGMAS / max(sigmas, _PROFILE_SIGMAS / 2)
    return float(distance)


def profile_likelihood_errors(likelihood: ClosureLikelihood, priors: Priors, best: Minimum) -> np.ndarray:
    """Give each free parameter's error in the unit cube.

    It comes from the Fisher matrix, or from the longer side of the profile of χ² where that bends or flattens, as in
    MINUIT's MINOS.
    """
    covariance = np.linalg.inv(fisher_matrix(best.jac))

    def extent(axis_and_side: tuple[int, int]) -> float:
        return _profile_extent(likelihood, priors, best, covariance, *axis_and_side)

    extents = parallel_map(extent, list(product(range(best.x.size), (-1, 1))), likelihood.most_threads)
    from_profiles = np.reshape(extents, (-1, 2)).max(axis=1) / _PROFILE_SIGMAS
    return np.asarray(np.maximum(np.sqrt(np.diag(covariance)), from_profiles))
