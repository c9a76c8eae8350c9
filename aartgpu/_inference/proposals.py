"""Importance proposals: broad densities round the modes that the search found, which stand in for the prior.

Real data leave modes that fill e^-35 of the prior, and a nested sampler takes hours to close in on them, or loses some.
So each mode's sampler draws from its proposal, and sees the likelihood over the sum of all proposals. That leaves the
posterior and its evidence as they are (Chen, Hobson, Das & Gelderblom 2019, Stat. Comput. 29, 835). The manual, the
setting `fit.guided` and the file guides.json call a proposal a guide.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core import validation
from .._core.signals import check_signals
from .best_fit import BestFit
from .likelihood import ClosureLikelihood
from .optimize import difference_step, fisher_matrix, is_outside_mode, jacobian, residuals_with_priors
from .priors import Priors, UnitCubeTransform

LogLikelihood: TypeAlias = Callable[[np.ndarray], np.ndarray]  # of points of the sampler's cube, shaped (point, axis)

# In log evidence below the heaviest mode, by Laplace's approximation, which was within 1.5 of the sampler's for M87*.
_NEGLIGIBLE = 7
# The Fisher matrix misses the ends of a bent mode, and then the evidence by a factor of 3. A short chain finds them.
_WALKERS_PER_PARAMETER = 5
_STEPS_PER_PARAMETER = 50
_MOVES = (
    (0.3, 0.7),
    (0.12, 0.3),
)  # strides of differential evolution, and how often; a third of its steps are then taken
# The chain is still spreading when it ends, and a sampler is slow to find what lies in a proposal's tails. On the
# longest ridge of M87*, proposals 2, 3, 3.5 and 5 times as broad as the chain gave log evidences of -213.6, .5, .3, .2.
_BROADENING = 4
_COVERED_BROADENING = 2  # of the chain, within which another mode needs no proposal of its own


def _student_cdf(t: np.ndarray) -> np.ndarray:
    """Give the cumulative distribution of Student's t with two degrees of freedom, whose density is (2 + t²)^(-3/2)."""
    return np.asarray(0.5 + t / (2 * np.sqrt(2 + t**2)))


@dataclass(frozen=True)
class ImportanceProposal:
    """A density in the sampler's cube, from the mean and the covariance of a chain.

    Each coordinate in turn has Student's distribution, cut to the cube, round what the earlier ones predict.
    """

    mean: list[float]
    covariance: list[list[float]]
    periodic: list[bool]

    def covers(self, point: np.ndarray) -> bool:
        fisher = np.linalg.inv(self.covariance) / _COVERED_BROADENING**2
        return not is_outside_mode(point - self.mean, np.array(self.periodic), fisher)

    def from_uniform(self, uniform: np.ndarray) -> np.ndarray:
        """Turn points that fill the cube evenly into points with this density."""
        points, _ = self._points_and_log_density(uniform, is_uniform=True)
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        _, log_density = self._points_and_log_density(points, is_uniform=False)
        return log_density

    def _points_and_log_density(self, given: np.ndarray, is_uniform: bool) -> tuple[np.ndarray, np.ndarray]:
        """Go through the axes, the widest first. `given` holds the points, or else their conditional quantiles."""
        order = np.argsort(-np.diag(self.covariance))
        cholesky = _BROADENING * np.linalg.cholesky(np.array(self.covariance)[np.ix_(order, order)])
        t = np.zeros(given.shape)
        points = np.zeros(given.shape)
        log_density = np.zeros(len(given))
        for k, axis in enumerate(order):
            middle = self.mean[axis] + t[:, :k] @ cholesky[k, :k]
            width = cholesky[k, k]
            start = self.mean[axis] - 0.5 if self.periodic[axis] else 0
            low = _student_cdf((start - middle) / width)
            high = _student_cdf((start + 1 - middle) / width)
            if is_uniform:
                quantile = np.clip(low + (high - low) * given[:, axis], 1e-15, 1 - 1e-15)
                offset = width * (2 * quantile - 1) / np.sqrt(2 * quantile * (1 - quantile))
                coordinate = np.clip(middle + offset, start, start + 1)
            elif self.periodic[axis]:
                coordinate = start + (given[:, axis] - start) % 1
            else:
                coordinate = given[:, axis]
            points[:, axis] = coordinate
            t[:, k] = (coordinate - middle) / width
            log_density -= 1.5 * np.log(2 + t[:, k] ** 2) + np.log(width * np.maximum(high - low, 1e-15))
        return points, log_density


class Mode(NamedTuple):
    """A local minimum of χ², in the sampler's cube."""

    point: np.ndarray
    fisher_matrix: np.ndarray
    log_evidence: float  # by Laplace's approximation, -(χ² + ln det F) / 2, which leaves out a constant
    found: int  # the number of starts that ended in it


def important_modes(
    likelihood: ClosureLikelihood, priors: Priors, transform: UnitCubeTransform, best: BestFit
) -> list[Mode]:
    """List the modes of a fit whose evidence may matter, the heaviest first."""

    def residuals(points: np.ndarray) -> np.ndarray:
        return residuals_with_priors(likelihood, priors, transform.to_priors_cube(points))

    modes = []
    for values in best.modes:
        point = transform.from_priors_cube(priors.unit(values))
        fisher = fisher_matrix(jacobian(residuals, point, difference_step(likelihood)))
        log_evidence = -((residuals(point[None]) ** 2).sum() + np.linalg.slogdet(fisher)[1]) / 2
        modes.append(Mode(point, fisher, log_evidence, int(values["found"])))
    modes.sort(key=lambda mode: -mode.log_evidence)
    return [mode for mode in modes if mode.log_evidence > modes[0].log_evidence - _NEGLIGIBLE]


def models_in_a_chain(transform: UnitCubeTransform) -> int:
    return _WALKERS_PER_PARAMETER * _STEPS_PER_PARAMETER * transform.dimensions**2


def proposal_for(
    mode: Mode,
    earlier: Sequence[ImportanceProposal | None],
    log_likelihood: LogLikelihood,
    transform: UnitCubeTransform,
    seed: int,
) -> ImportanceProposal | None:
    """Make a mode's proposal from a short chain of emcee, or give None if an `earlier` proposal covers the mode."""
    if any(proposal and proposal.covers(mode.point) for proposal in earlier):
        return None
    emcee = validation.optional_module("emcee", "infer", "sampling a posterior")
    random = np.random.RandomState(seed % 2**32)
    dimensions = transform.dimensions
    centre_of_cube = np.where(transform.periodic, mode.point, 0.5)

    def log_probability(points: np.ndarray) -> np.ndarray:
        check_signals()
        is_inside = (abs(points - centre_of_cube) <= 0.5).all(axis=1)
        values = np.full(len(points), -np.inf)
        if is_inside.any():
            values[is_inside] = log_likelihood(points[is_inside])
        return values

    walkers = _WALKERS_PER_PARAMETER * dimensions
    steps = _STEPS_PER_PARAMETER * dimensions
    offsets = np.linalg.cholesky(np.linalg.inv(mode.fisher_matrix)) @ random.normal(0, 0.6, (dimensions, walkers))
    start = mode.point + np.clip(offsets.T, -0.49, 0.49)
    start = np.where(transform.periodic, start, 1 - abs(1 - abs(start)))  # reflected at the faces of the cube
    moves = [(emcee.moves.DEMove(gamma0=stride), share) for stride, share in _MOVES]
    chain = emcee.EnsembleSampler(walkers, dimensions, log_probability, moves=moves, vectorize=True)
    chain.run_mcmc(emcee.State(start, random_state=random.get_state()), steps, skip_initial_state_check=True)
    points = chain.get_chain(discard=steps // 2, flat=True)
    return ImportanceProposal(points.mean(axis=0).tolist(), np.cov(points.T).tolist(), transform.periodic.tolist())
