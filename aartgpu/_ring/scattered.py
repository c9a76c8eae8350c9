"""The ringing of a thin ring's visibility amplitude at baselines that are scattered over the (u, v) plane.

    |V|² = S(u, φ) + C(u, φ) sin(2π d(φ) u)

is the square of eq:VisibilityAmplitude of Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. VI. It is linear in the smooth
functions S and C, so only the oval d(φ) is searched for. Diameters here are in cycles per Gλ.
"""

from typing import NamedTuple

import numpy as np
import scipy

from .._backend.base import chunks
from .uncertainty import covariance

_WIDEST_OVAL = 0.08  # the swing of a diameter over its mean; the critical curve's is at most 0.07
_TRIAL_STEP = 0.1  # between trial diameters, in cycles on the longest baseline
_MOST_OVALS = 61  # along each axis
_MOST_WAVES = 1 << 22  # at once


def harmonics(angles: np.ndarray, order: int) -> np.ndarray:
    """Give the columns 1, cos 2φ, sin 2φ, cos 4φ and so on, for φ in radians, shaped (angle, term)."""
    phases = np.outer(2 * angles, np.arange(1, order + 1))
    pairs = np.stack([np.cos(phases), np.sin(phases)], axis=-1)
    return np.column_stack([np.ones(len(angles)), pairs.reshape(len(angles), -1)])


class SeriesOrders(NamedTuple):
    """Where the series of a model end."""

    radial: int  # of S and C in the baseline
    angular: int  # of S and C in the angle
    shape: int  # of the diameter in the angle

    @property
    def terms(self) -> int:
        """The number of free parameters."""
        return 2 * (self.radial + 1) * (2 * self.angular + 1) + 2 * self.shape + 1


class ScatteredFit(NamedTuple):
    series: np.ndarray  # of the diameter, and last the phase in cycles if that is free
    misfit: float  # χ²
    smooth: np.ndarray  # S at each point
    swing: np.ndarray  # C
    model: np.ndarray  # |V|²
    covariance: np.ndarray  # of the series, if the weights are right

    @property
    def mean_diameter(self) -> float:
        return self.series[0]


class _LinearFit(NamedTuple):
    """The best S and C for one series of the diameter."""

    series: np.ndarray
    residuals: np.ndarray  # weighted
    jacobian: np.ndarray  # of those by the series, with S and C projected out
    smooth: np.ndarray
    swing: np.ndarray
    model: np.ndarray


class SquaredAmplitudes(NamedTuple):
    """The data of a fit: |V|² over its trend at each baseline, with the inverse of its error as `weight`."""

    baseline: np.ndarray
    angle: np.ndarray
    squares: np.ndarray
    weight: np.ndarray

    def only(self, kept: np.ndarray) -> "SquaredAmplitudes":
        return SquaredAmplitudes(*(array[kept] for array in self))

    def basis(self, orders: SeriesOrders) -> np.ndarray:
        """Give the terms of S and C, shaped (point, term): Legendre polynomials in u times harmonics of the angle."""
        scaled_baseline = 2 * (self.baseline - self.baseline.min()) / np.ptp(self.baseline) - 1
        radial = np.polynomial.legendre.legvander(scaled_baseline, orders.radial)
        angular = harmonics(self.angle, orders.angular)
        return (radial[:, :, None] * angular[:, None]).reshape(len(scaled_baseline), -1)

    def trend(self, orders: SeriesOrders) -> np.ndarray:
        """Give the best fit without ringing."""
        basis = self.basis(orders)
        return basis @ np.linalg.lstsq(basis * self.weight[:, None], self.squares * self.weight, 1e-6)[0]

    def candidates(self, orders: SeriesOrders, low: float, high: float) -> list[np.ndarray]:
        """Find the best oval for each alias between these mean diameters, by a matched filter. The best comes first."""
        wiggles = (self.squares - self.trend(orders)) * self.weight**2
        step = _TRIAL_STEP / self.baseline.max()
        means = np.arange(low, high, step)
        reach = _WIDEST_OVAL * high / 2 if orders.shape > 0 else 0.0
        axis = np.linspace(-reach, reach, min(2 * int(reach / step / 2) + 1, _MOST_OVALS))
        if reach <= 2 * step:
            axis = 0 * axis  # only circles are tried
        ovals = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)  # the terms in cos 2φ and sin 2φ

        score = np.zeros((len(means), len(ovals)))
        for part in chunks(len(wiggles), max(1, _MOST_WAVES // (len(means) + len(ovals)))):
            exponent = 2j * np.pi * self.baseline[part]
            by_oval = np.exp(exponent[:, None] * (harmonics(self.angle[part], 1)[:, 1:] @ ovals.T))
            score += ((np.exp(np.outer(means, exponent)) * wiggles[part]) @ by_oval).imag
        score[np.hypot(*ovals.T) > _WIDEST_OVAL * means[:, None]] = -np.inf

        best = score.max(axis=1)
        padded = np.pad(best, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((best >= padded[:-2]) & (best > padded[2:]))
        return [np.r_[means[k], ovals[score[k].argmax()]] for k in peaks[np.argsort(-best[peaks])]]

    def _fit_linear_part(self, basis: np.ndarray, phase_matrix: np.ndarray, series: np.ndarray) -> _LinearFit:
        """Solve for S and C, where the ringing has the phases `phase_matrix @ series`."""
        weight = self.weight[:, None]
        phase = phase_matrix @ series
        design = np.hstack([basis, basis * np.sin(phase)[:, None]]) * weight
        inverse = np.linalg.pinv(design.T @ design, 1e-11, hermitian=True)
        smooth, swing = (inverse @ (design.T @ (self.squares * self.weight))).reshape(2, -1) @ basis.T
        model = smooth + swing * np.sin(phase)
        slopes = (swing * np.cos(phase))[:, None] * phase_matrix * weight
        jacobian = slopes - design @ (inverse @ (design.T @ slopes))
        return _LinearFit(series.copy(), (model - self.squares) * self.weight, jacobian, smooth, swing, model)

    def fit(self, orders: SeriesOrders, start: np.ndarray, free_phase: bool = False) -> ScatteredFit:
        """Fit the series of the diameter from `start`, by variable projection (Golub & Pereyra 1973; Kaufman 1975)."""
        basis = self.basis(orders)
        count = 2 * orders.shape + 1
        columns = [harmonics(self.angle, orders.shape) * self.baseline[:, None]]
        start = np.r_[start, np.zeros(count)][:count]
        if free_phase:
            columns.append(np.ones(len(self.angle)))
            start = np.r_[start, 0.0]
        phase_matrix = 2 * np.pi * np.column_stack(columns)
        last: _LinearFit | None = None

        def linear_fit(series: np.ndarray) -> _LinearFit:
            """Keep the last solution, since the optimizer asks for residuals and Jacobian in turn."""
            nonlocal last
            if last is None or not np.array_equal(last.series, series):
                last = self._fit_linear_part(basis, phase_matrix, series)
            return last

        best = scipy.optimize.least_squares(
            lambda series: linear_fit(series).residuals,
            start,
            lambda series: linear_fit(series).jacobian,
            x_scale=0.1 / abs(phase_matrix).max(axis=0).clip(1e-9),
            ftol=1e-6,
            max_nfev=30,
        ).x
        _, residuals, jacobian, smooth, swing, model = linear_fit(best)
        return ScatteredFit(best, float(residuals @ residuals), smooth, swing, model, covariance(jacobian, 1))
