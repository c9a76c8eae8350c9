"""Guides: broad densities round the modes that the search found, which stand in for the prior.

Real data leave modes that fill e^-35 of the prior, and a nested sampler takes hours to close in on them, or loses some.
So each mode's sampler draws from its guide, and sees the likelihood over the sum of all guides. That leaves the
posterior and its evidence as they are (Chen, Hobson, Das & Gelderblom 2019, Stat. Comput. 29, 835).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core import validation
from .._core.signals import check_signals
from .best_fit import BestFit
from .likelihood import Engine
from .optimize import apart, curvature, jacobian, misfits, residuals
from .priors import Priors
from .unit_cube import Cube

_NEGLIGIBLE = 7  # in log evidence by the curvature, which was within 1.5 of the sampler's for M87*
# The curvature misses the ends of a bent mode, and then the evidence by a factor of 3. A short chain finds them.
_WALKERS, _STEPS = 5, 50  # for each parameter
_STRIDES = (0.3, 0.7), (0.12, 0.3)  # of differential evolution, and how often; a third of its steps are then taken
# The chain is still spreading when it ends, and a sampler is slow to find what lies in a guide's tails. On the longest
# ridge of M87*, guides 2, 3, 3.5 and 5 times as broad as the chain gave log evidences of -213.6, .5, .3 and .2.
_BROADER, _HELD = 4, 2  # than the chain: the guide, and the part of it within which another mode needs no guide


def _share_below(t: np.ndarray) -> np.ndarray:
    """Of Student's distribution with two degrees of freedom."""
    return np.asarray(0.5 + t / (2 * np.sqrt(2 + t**2)))


@dataclass(frozen=True)
class Guide:
    """Each coordinate in turn has heavy tails, cut to the cube, round what the earlier ones predict."""

    mean: list[float]
    covariance: list[list[float]]
    periodic: list[bool]

    def holds(self, point: np.ndarray) -> bool:
        return not apart(point - self.mean, np.array(self.periodic), np.linalg.inv(self.covariance) / _HELD**2)

    def placed(self, shares: np.ndarray) -> np.ndarray:
        """Points of the cube, from as many that fill it evenly."""
        return self._walked(shares, placing=True)[0]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self._walked(points, placing=False)[1]

    def _walked(self, given: np.ndarray, placing: bool) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(-np.diag(self.covariance))
        root = _BROADER * np.linalg.cholesky(np.array(self.covariance)[np.ix_(order, order)])
        t, points, log_density = np.zeros(given.shape), np.zeros(given.shape), np.zeros(len(given))
        for k, axis in enumerate(order):
            middle, width = self.mean[axis] + t[:, :k] @ root[k, :k], root[k, k]
            start = self.mean[axis] - 0.5 if self.periodic[axis] else 0
            low, high = (_share_below((end - middle) / width) for end in (start, start + 1))
            if placing:
                share = np.clip(low + (high - low) * given[:, axis], 1e-15, 1 - 1e-15)
                place = np.clip(middle + width * (2 * share - 1) / np.sqrt(2 * share * (1 - share)), start, start + 1)
            else:
                place = start + (given[:, axis] - start) % 1 if self.periodic[axis] else given[:, axis]
            points[:, axis], t[:, k] = place, (place - middle) / width
            log_density -= 1.5 * np.log(2 + t[:, k] ** 2) + np.log(width * np.maximum(high - low, 1e-15))
        return points, log_density


class Mode(NamedTuple):
    point: np.ndarray
    curvature: np.ndarray
    log_evidence: float
    found: int


def modes_of(engine: Engine, priors: Priors, cube: Cube, best: BestFit) -> list[Mode]:
    """Those that may matter, the heaviest first."""

    def misses(points: np.ndarray) -> np.ndarray:
        return residuals(engine, priors, cube.unit(points))

    modes = []
    for mode in best.modes:
        bend = curvature(jacobian(misses, point := cube.point(priors.unit(mode))))
        log_evidence = -((misses(point[None]) ** 2).sum() + np.linalg.slogdet(bend)[1]) / 2
        modes.append(Mode(point, bend, log_evidence, int(mode["found"])))
    modes.sort(key=lambda each: -each.log_evidence)
    return [each for each in modes if each.log_evidence > modes[0].log_evidence - _NEGLIGIBLE]


def models_to_scout(cube: Cube) -> int:
    return _WALKERS * _STEPS * cube.size**2


def _scouted(log_likelihood: Callable[[np.ndarray], np.ndarray], cube: Cube, mode: Mode, seed: int) -> Guide:
    emcee, random = validation.optional_module("emcee", "infer", "sampling a posterior"), np.random.RandomState(seed)

    def log_probability(points: np.ndarray) -> np.ndarray:
        check_signals()
        inside = (abs(points - np.where(cube.periodic, mode.point, 0.5)) <= 0.5).all(axis=1)
        values = np.full(len(points), -np.inf)
        values[inside] = log_likelihood(points[inside]) if inside.any() else 0
        return values

    walkers, steps = _WALKERS * cube.size, _STEPS * cube.size
    spread = np.linalg.cholesky(np.linalg.inv(mode.curvature)) @ random.normal(0, 0.6, (cube.size, walkers))
    start = mode.point + np.clip(spread.T, -0.49, 0.49)
    start = np.where(cube.periodic, start, 1 - abs(1 - abs(start)))
    moves = [(emcee.moves.DEMove(gamma0=stride), share) for stride, share in _STRIDES]
    chain = emcee.EnsembleSampler(walkers, cube.size, log_probability, moves=moves, vectorize=True)
    chain.run_mcmc(emcee.State(start, random_state=random.get_state()), steps, skip_initial_state_check=True)
    points = chain.get_chain(discard=steps // 2, flat=True)
    return Guide(points.mean(axis=0).tolist(), np.cov(points.T).tolist(), cube.periodic.tolist())


def further_guides(
    engine: Engine, priors: Priors, cube: Cube, modes: Sequence[Mode], known: Sequence[Guide | None], seed: int
) -> Iterator[Guide | None]:
    """For each mode beyond the `known` ones; None if an earlier guide holds it."""
    guides = list(known)
    for mode in modes[len(known) :]:
        if any(guide and guide.holds(mode.point) for guide in guides):
            guides.append(None)
        else:
            guides.append(
                _scouted(lambda points: -misfits(engine, priors, cube.unit(points)) / 2, cube, mode, seed % 2**32)
            )
        yield guides[-1]
