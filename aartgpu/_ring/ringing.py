"""The ringing of eq:VisibilityAmplitude along one cut. Diameters here are in cycles per Gλ."""

from typing import NamedTuple

import numpy as np
import scipy

from .._backend.base import chunks
from .uncertainty import covariance, noise_variance, sampled_errors

_MOST_AT_ONCE = 1 << 17  # samples of trial waves


class Ringing(NamedTuple):
    parameters: np.ndarray  # diameter, phase in cycles at the window's middle, and the series of α_L and α_R
    error: float  # of the diameter
    misfit: float  # the sum of squared residuals
    variance: float


def _amplitude(left: np.ndarray, right: np.ndarray, sine: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(left**2 + right**2 + 2 * left * right * sine, 1e-24))


class Window:
    """Baselines, and the smooth functions of them that may serve as envelopes."""

    def __init__(self, baselines: np.ndarray, degree: int) -> None:
        self.baselines, self.middle, self.width = baselines, (baselines[0] + baselines[-1]) / 2, np.ptp(baselines)
        self._offsets = baselines - self.middle
        self._basis = np.polynomial.legendre.legvander(2 * self._offsets / self.width, degree)

    def periodogram(self, amplitudes: np.ndarray, diameters: np.ndarray) -> np.ndarray:
        """The share of the wiggles in |V|² that a wave of each diameter explains, shaped (cut, diameter)."""
        smooth = np.linalg.qr(self._basis)[0]
        wiggles = amplitudes**2 - amplitudes**2 @ smooth @ smooth.T
        explained = np.empty((len(amplitudes), len(diameters)))
        for part in chunks(len(diameters), max(1, _MOST_AT_ONCE // len(self._offsets))):
            turn = 2 * np.pi * diameters[part, None] * self._offsets
            waves = np.stack([np.sin(turn), np.cos(turn)], axis=-1)
            explained[:, part] = ((wiggles @ np.linalg.qr(waves - smooth @ (smooth.T @ waves))[0]) ** 2).sum(axis=2).T
        return explained / np.maximum((wiggles**2).sum(axis=1, keepdims=True), 1e-24)

    def trend_misfit(self, amplitude: np.ndarray) -> float:
        return float(((amplitude - self._basis @ np.linalg.lstsq(self._basis, amplitude)[0]) ** 2).sum())

    def _terms(self, parameters: np.ndarray) -> tuple[np.ndarray, ...]:
        middle = 2 + self._basis.shape[1]
        left, right = parameters[..., 2:middle] @ self._basis.T, parameters[..., middle:] @ self._basis.T
        return left, right, 2 * np.pi * (parameters[..., :1] * self._offsets + parameters[..., 1:2])

    def model(self, parameters: np.ndarray) -> np.ndarray:
        left, right, turn = self._terms(parameters)
        return _amplitude(left, right, np.sin(turn))

    def envelopes(self, parameters: np.ndarray) -> np.ndarray:
        left, right, _ = self._terms(parameters)
        return abs(np.array([abs(left) + abs(right), abs(left) - abs(right)]))

    def keeps_ringing(self, parameters: np.ndarray) -> bool:
        """Where an envelope changes sign, the phase jumps by half a cycle and no one diameter fits."""
        left, right, _ = self._terms(parameters)
        return bool(np.mean(left * right > 0) > 0.9)

    def _jacobian(self, parameters: np.ndarray) -> np.ndarray:
        left, right, turn = self._terms(parameters)
        by_phase, sine = (2 * np.pi * left * right * np.cos(turn))[:, None], np.sin(turn)
        by_left, by_right = (left + right * sine)[:, None] * self._basis, (right + left * sine)[:, None] * self._basis
        columns = np.concatenate([by_phase * self._offsets[:, None], by_phase, by_left, by_right], axis=1)
        return columns / _amplitude(left, right, sine)[:, None]

    def _first_guess(self, amplitude: np.ndarray, diameter: float) -> np.ndarray:
        turn, terms = 2 * np.pi * diameter * self._offsets, self._basis.shape[1]
        trend = np.maximum(self._basis @ np.linalg.lstsq(self._basis, amplitude)[0], 0.05 * amplitude.mean())
        waves = np.transpose([np.ones_like(turn), np.sin(turn), np.cos(turn)])
        level, sine, cosine = np.linalg.lstsq(waves, (amplitude / trend) ** 2)[0]
        swing = min(np.hypot(sine, cosine), 0.95 * level)
        upper, lower = np.sqrt([level + swing, level - swing])
        series = np.linalg.lstsq(self._basis, trend)[0][:terms] / 2
        return np.r_[
            diameter, np.arctan2(cosine, sine) / (2 * np.pi), (upper + lower) * series, (upper - lower) * series
        ]

    def _fit(self, amplitude: np.ndarray, start: np.ndarray, expand: np.ndarray) -> Ringing:
        """`expand` turns the free parameters into all of them."""
        # MINPACK directly: `least_squares` takes the same steps, and twice as long over them.
        with np.errstate(over="ignore", invalid="ignore"):  # in its covariance, which goes unused
            best, _, found, *_ = scipy.optimize.leastsq(
                lambda free: self.model(expand @ free) - amplitude,
                start,
                Dfun=lambda free: self._jacobian(expand @ free) @ expand,
                full_output=True,
                maxfev=200,
                **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-8),
            )
        residuals, jacobian = found["fvec"], self._jacobian(expand @ best) @ expand
        variance = noise_variance(residuals, len(start))
        return Ringing(
            expand @ best, float(np.sqrt(covariance(jacobian, variance)[0, 0])), residuals @ residuals, variance
        )

    def fit_period(self, amplitude: np.ndarray, diameter: float) -> Ringing:
        """With the phase free, so that the diameter comes from the period alone: rough, but without aliases."""
        start = self._first_guess(amplitude, diameter)
        return self._fit(amplitude, start, np.eye(len(start)))

    def _locking(self, count: int) -> np.ndarray:
        expand = np.delete(np.eye(count), 1, axis=1)
        expand[1, 0] = self.middle
        return expand

    def fit_locked(self, amplitude: np.ndarray, rough: Ringing, diameter: float) -> Ringing:
        """With the phase that eq:VisibilityAmplitude demands, near the alias `diameter`."""
        return self._fit(amplitude, np.r_[diameter, rough.parameters[2:]], self._locking(len(rough.parameters)))

    def sampled_error(self, amplitude: np.ndarray, fit: Ringing, seed: int) -> float:
        expand, best = self._locking(len(fit.parameters)), np.delete(fit.parameters, 1)
        reach = np.r_[0.5 / self.middle, np.full(len(best) - 1, 10 * amplitude.max())]
        jacobian, bounds = self._jacobian(fit.parameters) @ expand, np.array([best - reach, best + reach])
        return float(
            sampled_errors(
                lambda free: self.model(free @ expand.T) - amplitude, best, jacobian, fit.variance, bounds, seed
            )[0]
        )
