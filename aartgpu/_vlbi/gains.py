"""χ² with a free phase and a free gain for every station at every time, as projections that are worked out once.

It equals that of closure phases and log closure amplitudes with their full covariance (Blackburn et al. 2020,
ApJ 894, 31), whichever triangles and quadrangles are chosen.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from .._core.errors import InputError, warn
from .._core.numerics import wrap_angle
from .observation import Observation
from .rows import USUAL_SCAN, number_stations, rows_by_time, usual_spacing

_LEAST_SIGNAL = 2  # in σ, below which a phase and a log amplitude are far from Gaussian
_MOST_FAINT = 0.1  # the share of the rows that may be fainter without a warning


class Projections(NamedTuple):
    """Three sparse matrices, which give χ² from the ratio ρ = data / model of each row:

    χ² = |whitening wrap(closure_phase_matrix arg ρ)|² + |amplitude_matrix ln|ρ||²
    """

    closure_phase_matrix: "scipy.sparse.csr_array"
    whitening: "scipy.sparse.csr_array"
    amplitude_matrix: "scipy.sparse.csr_array"

    def residuals(self, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give independent residuals of unit variance, of the phases and the amplitudes. `ratio` is shaped (row, …)."""
        closure_phases = wrap_angle(self.closure_phase_matrix @ np.angle(ratio))
        return self.whitening @ closure_phases, self.amplitude_matrix @ np.log(abs(ratio))


def _closure_phase_matrix(first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Give a full set of independent closure phases of one integration, as combinations of its rows' phases.

    The strongest baselines are joined into a spanning tree, and each of the others closes one loop with it. That tree
    pins the stations' phases best, so that a closure phase seldom wraps. `first` and `second` number the stations.
    """
    row_count = len(first)
    station_count = max(first.max(), second.max()) + 1
    station_phase = np.zeros((station_count, row_count))  # as a combination of the rows in its tree
    tree = np.arange(station_count)  # the label of the tree to which each station belongs so far
    loops = []
    for row in np.argsort(-weight, kind="stable"):
        i = first[row]
        j = second[row]
        unexplained = np.eye(1, row_count, row)[0] - station_phase[i] + station_phase[j]
        if tree[i] == tree[j]:
            loops.append(unexplained)
        else:
            joining = tree == tree[i]
            station_phase[joining] += unexplained
            tree[joining] = tree[j]
    return np.reshape(loops, (-1, row_count))


def has_closures(data: Observation) -> bool:
    """Tell whether the baselines of any integration form a closed loop."""
    for rows in rows_by_time(data):
        _, first, second = number_stations(data.first[rows], data.second[rows])
        if len(_closure_phase_matrix(first, second, np.ones(len(rows)))):
            return True
    return False


def _warn_of_unknown_durations(data: Observation, integration_count: int) -> None:
    """Warn if rows with different dates would close, were they long averages. Only their durations could tell."""
    if data.duration.all():
        return
    longest_likely = min(usual_spacing(data) / 2, USUAL_SCAN)
    as_long_averages = replace(data, duration=np.where(data.duration > 0, data.duration, longest_likely))
    if len(rows_by_time(as_long_averages)) < integration_count:
        warn(
            "some baselines are dated over a minute apart from the others and have no duration, so they close no "
            "triangle with those. If they are averages of the same scan, give them its date or their `duration`"
        )


def _projections_of_integration(data: Observation, rows: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give the blocks of the three `Projections` for the rows of one integration.

    `weight` is |V| / σ, the inverse of the error of both a row's phase and its log amplitude.
    """
    names, first, second = number_stations(data.first[rows], data.second[rows])
    loops = _closure_phase_matrix(first, second, weight)
    covariance = (loops / weight) @ (loops / weight).T
    whitening = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
    # A row's log amplitude gains ln|g₁| + ln|g₂|. The residuals span what no choice of those can explain.
    gain_matrix = np.eye(len(names))[first] + np.eye(len(names))[second]
    left_vectors, _, _ = np.linalg.svd(weight[:, None] * gain_matrix)
    unexplained = left_vectors[:, np.linalg.matrix_rank(gain_matrix) :]
    return loops, whitening, unexplained.T * weight


def projections_of(data: Observation) -> Projections:
    """Work out the projections of an observation, and warn if its closure quantities are unreliable."""
    if not data.visibility.all():
        raise InputError(f"row {abs(data.visibility).argmin()} has a visibility of 0, so its phase is unknown")
    weights = abs(data.visibility) / data.sigma
    groups = rows_by_time(data)
    _warn_of_unknown_durations(data, len(groups))
    of_each_time = [_projections_of_integration(data, rows, weights[rows]) for rows in groups]
    loops, whitening, amplitudes = (
        scipy.sparse.csr_array(scipy.sparse.block_diag(blocks)) for blocks in zip(*of_each_time, strict=True)
    )
    row_order = np.argsort(np.concatenate(groups))
    found = Projections(loops[:, row_order], whitening, amplitudes[:, row_order])
    for matrix in found:
        matrix.eliminate_zeros()
    if loops.shape[0] + amplitudes.shape[0] == 0:
        raise InputError("no three stations of the observation close a triangle, so free gains would fit anything")
    faint = np.mean(weights < _LEAST_SIGNAL)
    if faint > _MOST_FAINT:
        warn(
            f"{faint:.0%} of the visibilities are under {_LEAST_SIGNAL} σ, where phases and log amplitudes are not "
            "Gaussian, so χ² with free gains is unreliable: average them first"
        )
    return found
