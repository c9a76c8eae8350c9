"""χ² with a free phase and a free gain for every station at every time, as projections that are worked out once.

It equals that of closure phases and log closure amplitudes with their full covariance (Blackburn et al. 2020,
ApJ 894, 31), whichever triangles and quadrangles are chosen.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from .._core.errors import InputError, warn
from .observation import Observation
from .rows import USUAL_SCAN, moments, usual_spacing

_LEAST_SIGNAL, _MOST_FAINT = 2, 0.1


class Projections(NamedTuple):
    """Sparse. With ρ = data / model, χ² is |whitening wrap(cycles arg ρ)|² + |amplitudes ln|ρ||²."""

    cycles: "scipy.sparse.csr_array"
    whitening: "scipy.sparse.csr_array"
    amplitudes: "scipy.sparse.csr_array"

    def residuals(self, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Independent, and of unit variance. `ratio` is shaped (row, …)."""
        turned = (self.cycles @ np.angle(ratio) + np.pi) % (2 * np.pi) - np.pi
        return self.whitening @ turned, self.amplitudes @ np.log(abs(ratio))


def _cycles(first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """One for each baseline outside the tree of the strongest, which pins the phases best, so that wraps are rare."""
    phase, cycles = np.zeros((max(first.max(), second.max()) + 1, len(first))), []
    part = np.arange(len(phase))
    for row in np.argsort(-weight, kind="stable"):
        i, j = first[row], second[row]
        left = np.eye(1, len(first), row)[0] - phase[i] + phase[j]
        if part[i] == part[j]:
            cycles.append(left)
        else:
            phase[part == part[i]] += left
            part[part == part[i]] = part[j]
    return np.reshape(cycles, (-1, len(first)))


def has_closures(data: Observation) -> bool:
    """Tell whether the baselines of any integration form a closed loop."""
    for rows in moments(data):
        first, second = np.unique([data.first[rows], data.second[rows]], return_inverse=True)[1].reshape(2, -1)
        if len(_cycles(first, second, np.ones(len(rows)))):
            return True
    return False


def _warn_of_unknown_durations(data: Observation, integration_count: int) -> None:
    """Warn if rows with different dates would close, were they long averages. Only their durations could tell."""
    if data.duration.all():
        return
    longest_likely = min(usual_spacing(data) / 2, USUAL_SCAN)
    as_long_averages = replace(data, duration=np.where(data.duration > 0, data.duration, longest_likely))
    if len(moments(as_long_averages)) < integration_count:
        warn(
            "some baselines are dated over a minute apart from the others and have no duration, so they close no "
            "triangle with those. If they are averages of the same scan, give them its date or their `duration`"
        )


def projections_of(data: Observation) -> Projections:
    if not data.visibility.all():
        raise InputError(f"row {abs(data.visibility).argmin()} has a visibility of 0, so its phase is unknown")
    weights = abs(data.visibility) / data.sigma
    groups = moments(data)
    _warn_of_unknown_durations(data, len(groups))
    blocks = []
    for rows in groups:
        names, ends = np.unique([data.first[rows], data.second[rows]], return_inverse=True)
        (first, second), weight = ends.reshape(2, -1), weights[rows]
        cycles = _cycles(first, second, weight)
        whitening = np.linalg.inv(np.linalg.cholesky((cycles / weight) @ (cycles / weight).T))
        gains = np.eye(len(names))[first] + np.eye(len(names))[second]
        unexplained = np.linalg.svd(weight[:, None] * gains)[0][:, np.linalg.matrix_rank(gains) :]
        blocks.append((cycles, np.tril(whitening), unexplained.T * weight))
    cycles, whitening, amplitudes = (
        scipy.sparse.csr_array(scipy.sparse.block_diag(some)) for some in zip(*blocks, strict=True)
    )
    order = np.argsort(np.concatenate(groups))
    found = Projections(cycles[:, order], whitening, amplitudes[:, order])
    for matrix in found:
        matrix.eliminate_zeros()
    if not found.cycles.shape[0] + found.amplitudes.shape[0]:
        raise InputError("no three stations of the observation close a triangle, so free gains would fit anything")
    if (faint := np.mean(weights < _LEAST_SIGNAL)) > _MOST_FAINT:
        warn(
            f"{faint:.0%} of the visibilities are under {_LEAST_SIGNAL} σ, where phases and log amplitudes are not "
            "Gaussian, so χ² with free gains is unreliable: average them first"
        )
    return found
