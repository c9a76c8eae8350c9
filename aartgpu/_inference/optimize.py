"""Least squares in the priors' unit cube, and the shape of χ² round a minimum."""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import scipy

from .._backend.threads import parallel_map
from .likelihood import Engine
from .priors import Priors

_STEP = 1e-6  # of a prior's span, for differences: χ² is smooth to 1e-7
_APART = 25  # squared standard deviations between two modes, which 99% of a Gaussian in 12 dimensions lies within
_SIGMAS = 3  # errors within which a valley of χ² must have risen as a Gaussian's would
_STRIDES, _STEPS_A_STRIDE = 8, 40  # along a valley. With 8 steps, nearly face-on fits in `recovery` stall half way


def residuals(engine: Engine, priors: Priors, unit: np.ndarray) -> np.ndarray:
    return np.hstack([engine.evaluated(values := priors.values(unit), residuals=True), priors.pulls(values)])


def misfits(engine: Engine, priors: Priors, unit: np.ndarray) -> np.ndarray:
    """χ², with the normal priors' part."""
    return np.asarray(engine.evaluated(values := priors.values(unit)) + (priors.pulls(values) ** 2).sum(axis=1))


def jacobian(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    step = np.where(point < 0.5, _STEP, -_STEP)
    here, *beside = function(np.vstack([point, point + np.diag(step)]))
    return np.asarray((beside - here).T / step)


def curvature(slopes: np.ndarray) -> np.ndarray:
    """An even prior has a variance of a twelfth, which bounds what the data leave open."""
    return np.asarray(slopes.T @ slopes + 12 * np.eye(slopes.shape[1]))


def apart(steps: np.ndarray, periodic: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """Whether each leads out of a mode with that curvature."""
    steps = np.where(periodic, (steps + 0.5) % 1 - 0.5, steps)
    return np.asarray((steps @ bend * steps).sum(axis=-1) > _APART)


def descended(
    engine: Engine, priors: Priors, start: np.ndarray, steps: int, held: int | None = None
) -> "scipy.optimize.OptimizeResult":
    """One parameter may be `held`, which the result then lacks."""
    free = np.arange(start.size) != held

    def misses(unit: np.ndarray) -> np.ndarray:
        points = np.tile(start, (len(unit), 1))
        points[:, free] = unit
        return residuals(engine, priors, points)

    if not free.any():
        return scipy.optimize.OptimizeResult(x=start[free], cost=misfits(engine, priors, start[None])[0] / 2)
    bounds = np.where(priors.periodic[free], [[-np.inf], [np.inf]], [[0], [1]])
    return scipy.optimize.least_squares(
        lambda unit: misses(unit[None])[0], start[free], partial(jacobian, misses), bounds, ftol=1e-7, max_nfev=steps
    )


def _reach(
    engine: Engine, priors: Priors, best: "scipy.optimize.OptimizeResult", covariance: np.ndarray, k: int, side: int
) -> float:
    """How far one parameter can go to one side, with the others following, before χ² has risen by `_SIGMAS`²."""
    room = 0.5 if priors.periodic[k] else abs((side > 0) - best.x[k])
    point, slope, gone, pull = best.x, side * covariance[k] / covariance[k, k], 0.0, 0.0
    aim = _SIGMAS * np.sqrt(covariance[k, k])
    for _ in range(_STRIDES):
        if (stride := min(1.1 * aim, room) - gone) < _STEP:  # a tenth too far, so that a straight valley takes one
            break
        start = point + stride * slope
        start = np.where(priors.periodic, start, np.clip(start, 0, 1))
        end = descended(engine, priors, start, _STEPS_A_STRIDE, k)
        if (risen := np.sqrt(max(2 * (end.cost - best.cost), 0))) >= _SIGMAS:
            return float(gone + stride * (_SIGMAS - pull) / (risen - pull))
        reached = np.insert(end.x, k, start[k])
        point, slope, gone, pull = reached, (reached - point) / stride, gone + stride, risen
        aim = gone * _SIGMAS / max(pull, _SIGMAS / 2)
    return float(gone)


def errors_at(engine: Engine, priors: Priors, best: "scipy.optimize.OptimizeResult") -> np.ndarray:
    """From the curvature, or from the valley's longer side where it bends or flattens, as MINUIT's MINOS does."""
    covariance, ways = np.linalg.inv(curvature(best.jac)), list(product(range(best.x.size), (-1, 1)))
    reaches = parallel_map(lambda way: _reach(engine, priors, best, covariance, *way), ways)
    of_valleys = np.reshape(reaches, (-1, 2)).max(axis=1) / _SIGMAS
    return np.asarray(np.maximum(np.sqrt(np.diag(covariance)), of_valleys))
