"""The ringing of a thin ring's visibility amplitude along one radial cut of the (u, v) plane.

    |V(u)| = √(α_L² + α_R² + 2 α_L α_R sin(2π d u)),

where d is the ring's projected diameter, and the envelopes α_L and α_R change slowly with the baseline u. See
Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. VI, eq:VisibilityAmplitude. Diameters here are in cycles per Gλ.

`RingingWindow` fits that form. The functions after it fit |V|² = S(u) + Re C(u) exp(2πi d u) with smooth S and C, which
is linear and so has no false minima. One thin ring has a C of steady phase. A second ring beats against it, and so
curves ln C.
"""

from typing import NamedTuple

import numpy as np
import scipy

from .._backend.base import chunks
from .uncertainty import covariance, noise_variance, sampled_errors

_MOST_AT_ONCE = 1 << 17  # samples of trial waves
_TOLERANCE = 1e-8  # of the least squares


class Ringing(NamedTuple):
    """The fit to one cut."""

    parameters: np.ndarray  # diameter, phase in cycles at the window's middle, and the series of α_L and α_R
    error: float  # of the diameter
    misfit: float  # the sum of squared residuals
    variance: float  # of the noise

    @property
    def diameter(self) -> float:
        return self.parameters[0]

    @property
    def phase(self) -> float:
        return self.parameters[1]


def _amplitude(left: np.ndarray, right: np.ndarray, sine: np.ndarray) -> np.ndarray:
    """Compute |V| from α_L, α_R and sin(2π d u). It has a floor, since its derivatives divide by it."""
    return np.sqrt(np.maximum(left**2 + right**2 + 2 * left * right * sine, 1e-24))


class RingingWindow:
    """A range of rising baselines, over which the envelopes are Legendre series of some degree."""

    def __init__(self, baselines: np.ndarray, degree: int) -> None:
        self.middle = (baselines[0] + baselines[-1]) / 2
        self.width = np.ptp(baselines)
        self._offsets = baselines - self.middle
        self._basis = np.polynomial.legendre.legvander(2 * self._offsets / self.width, degree)

    def periodogram(self, amplitudes: np.ndarray, diameters: np.ndarray) -> np.ndarray:
        """Give the share of the wiggles in |V|² that a wave of each diameter explains, shaped (cut, diameter)."""
        smooth = np.linalg.qr(self._basis)[0]
        wiggles = amplitudes**2 - amplitudes**2 @ smooth @ smooth.T
        explained = np.empty((len(amplitudes), len(diameters)))
        for part in chunks(len(diameters), max(1, _MOST_AT_ONCE // len(self._offsets))):
            phase = 2 * np.pi * diameters[part, None] * self._offsets
            waves = np.stack([np.sin(phase), np.cos(phase)], axis=-1)
            orthonormal_waves = np.linalg.qr(waves - smooth @ (smooth.T @ waves))[0]
            explained[:, part] = ((wiggles @ orthonormal_waves) ** 2).sum(axis=2).T
        return explained / np.maximum((wiggles**2).sum(axis=1, keepdims=True), 1e-24)

    def _trend(self, amplitude: np.ndarray) -> np.ndarray:
        """Give the best fit without ringing."""
        return self._basis @ np.linalg.lstsq(self._basis, amplitude)[0]

    def trend_misfit(self, amplitude: np.ndarray) -> float:
        """Give the sum of squared residuals of the best fit without ringing."""
        return float(((amplitude - self._trend(amplitude)) ** 2).sum())

    def _envelopes_and_phase(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give α_L, α_R and the phase in radians at each baseline."""
        first_of_right = 2 + self._basis.shape[1]
        left = parameters[..., 2:first_of_right] @ self._basis.T
        right = parameters[..., first_of_right:] @ self._basis.T
        phase = 2 * np.pi * (parameters[..., :1] * self._offsets + parameters[..., 1:2])
        return left, right, phase

    def model(self, parameters: np.ndarray) -> np.ndarray:
        """Give |V| at each baseline."""
        left, right, phase = self._envelopes_and_phase(parameters)
        return _amplitude(left, right, np.sin(phase))

    def envelopes(self, parameters: np.ndarray) -> np.ndarray:
        """Give the upper and the lower bound between which |V| swings."""
        left, right, _ = self._envelopes_and_phase(parameters)
        return abs(np.array([abs(left) + abs(right), abs(left) - abs(right)]))

    def keeps_ringing(self, parameters: np.ndarray) -> bool:
        """Tell whether the envelopes keep their sign. Where one changes, the phase jumps and no one diameter fits."""
        left, right, _ = self._envelopes_and_phase(parameters)
        return bool(np.mean(left * right > 0) > 0.9)

    def _jacobian(self, parameters: np.ndarray) -> np.ndarray:
        left, right, phase = self._envelopes_and_phase(parameters)
        sine = np.sin(phase)
        # The derivatives of |V|² / 2.
        by_phase = (2 * np.pi * left * right * np.cos(phase))[:, None]
        by_diameter = by_phase * self._offsets[:, None]
        by_left = (left + right * sine)[:, None] * self._basis
        by_right = (right + left * sine)[:, None] * self._basis
        columns = np.concatenate([by_diameter, by_phase, by_left, by_right], axis=1)
        return columns / _amplitude(left, right, sine)[:, None]

    def _first_guess(self, amplitude: np.ndarray, diameter: float) -> np.ndarray:
        """Give starting parameters, from a linear fit of one wave to the square of the amplitude over its trend."""
        phase = 2 * np.pi * diameter * self._offsets
        trend = np.maximum(self._trend(amplitude), 0.05 * amplitude.mean())
        waves = np.transpose([np.ones_like(phase), np.sin(phase), np.cos(phase)])
        level, sine, cosine = np.linalg.lstsq(waves, (amplitude / trend) ** 2)[0]
        swing = min(np.hypot(sine, cosine), 0.95 * level)
        upper, lower = np.sqrt([level + swing, level - swing])
        half_trend = np.linalg.lstsq(self._basis, trend)[0] / 2
        cycles = np.arctan2(cosine, sine) / (2 * np.pi)
        return np.r_[diameter, cycles, (upper + lower) * half_trend, (upper - lower) * half_trend]

    def _fit(self, amplitude: np.ndarray, start: np.ndarray, expand: np.ndarray) -> Ringing:
        """Fit by least squares from `start`. The matrix `expand` turns the free parameters into all of them."""
        # MINPACK directly: `least_squares` takes the same steps, and twice as long over them.
        with np.errstate(over="ignore", invalid="ignore"):  # in its covariance, which goes unused
            best, _, report, *_ = scipy.optimize.leastsq(
                lambda free: self.model(expand @ free) - amplitude,
                start,
                Dfun=lambda free: self._jacobian(expand @ free) @ expand,
                full_output=True,
                maxfev=200,
                ftol=_TOLERANCE,
                xtol=_TOLERANCE,
                gtol=_TOLERANCE,
            )
        parameters = expand @ best
        residuals = report["fvec"]
        variance = noise_variance(residuals, len(start))
        error = float(np.sqrt(covariance(self._jacobian(parameters) @ expand, variance)[0, 0]))
        return Ringing(parameters, error, residuals @ residuals, variance)

    def fit_period(self, amplitude: np.ndarray, diameter: float) -> Ringing:
        """Fit with the phase free, so that the diameter comes from the period alone: rough, but without aliases."""
        start = self._first_guess(amplitude, diameter)
        return self._fit(amplitude, start, np.eye(len(start)))

    def _phase_locking_matrix(self, parameter_count: int) -> np.ndarray:
        """Give the matrix that puts the phase, as the diameter times the middle baseline, among the parameters."""
        expand = np.delete(np.eye(parameter_count), 1, axis=1)
        expand[1, 0] = self.middle
        return expand

    def fit_locked(self, amplitude: np.ndarray, rough: Ringing, diameter: float) -> Ringing:
        """Fit with the phase 2π d u that a ring must have, starting from the alias `diameter`."""
        start = np.r_[diameter, rough.parameters[2:]]
        return self._fit(amplitude, start, self._phase_locking_matrix(len(rough.parameters)))

    def sampled_error(self, amplitude: np.ndarray, fit: Ringing, seed: int) -> float:
        """Sample the error of a locked fit's diameter with emcee, within its own alias."""
        expand = self._phase_locking_matrix(len(fit.parameters))
        best = np.delete(fit.parameters, 1)
        reach = np.r_[0.5 / self.middle, np.full(len(best) - 1, 10 * amplitude.max())]
        bounds = np.array([best - reach, best + reach])
        jacobian = self._jacobian(fit.parameters) @ expand

        def residuals(walkers: np.ndarray) -> np.ndarray:
            return self.model(walkers @ expand.T) - amplitude

        return float(sampled_errors(residuals, best, jacobian, fit.variance, bounds, seed)[0])


class EnvelopeCurvature(NamedTuple):
    """For each cut: the second derivative of ln C by the baseline, times (u/2π)²."""

    value: np.ndarray
    variance: np.ndarray  # of its real part, and of its imaginary one


def _linear_design(baselines: np.ndarray, diameter: float, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the matrix that turns the Legendre series of S, Re C and Im C into |V|², and the Legendre basis itself."""
    offsets = baselines - (baselines[0] + baselines[-1]) / 2
    basis = np.polynomial.legendre.legvander(2 * offsets / np.ptp(baselines), degree)
    phase = 2 * np.pi * diameter * offsets[:, None]
    return np.hstack([basis, basis * np.cos(phase), -basis * np.sin(phase)]), basis


def envelope_degree(baselines: np.ndarray, amplitudes: np.ndarray, diameters: np.ndarray, least: int, most: int) -> int:
    """Choose the degree of the envelopes that the cuts together support, by Schwarz's criterion."""
    if most <= least:
        return least

    def criterion(degree: int) -> float:
        total = 0.0
        for amplitude, diameter in zip(amplitudes, diameters, strict=True):
            design, _ = _linear_design(baselines, diameter, degree)
            misfit = np.mean((design @ np.linalg.lstsq(design, amplitude**2)[0] - amplitude**2) ** 2)
            total += len(baselines) * np.log(misfit + 1e-14) + design.shape[1] * np.log(len(baselines))
        return total

    return min(range(least, most + 1), key=criterion)


def envelope_curvature(
    baselines: np.ndarray, amplitudes: np.ndarray, diameters: np.ndarray, degree: int
) -> EnvelopeCurvature:
    """Measure the curvature of ln C, less that of a power law of the same slope, which any one ring has."""
    half_width = np.ptp(baselines) / 2
    middle = baselines[0] + half_width
    values = []
    variances = []
    for amplitude, diameter in zip(amplitudes, diameters, strict=True):
        design, basis = _linear_design(baselines, diameter, max(degree, 2))
        terms = basis.shape[1]
        inverse = np.linalg.pinv(design)
        solution = inverse @ amplitude**2
        envelope = basis @ (solution[terms : 2 * terms] + 1j * solution[2 * terms :]) + 1e-12
        log_envelope = np.log(abs(envelope)) + 1j * np.unwrap(np.angle(envelope))
        _, linear, quadratic = np.linalg.lstsq(basis[:, :3], log_envelope)[0]
        # The Legendre polynomial P₂ has the second derivative 3.
        values.append(3 * quadratic / half_width**2 + linear.real / half_width / middle)
        noise = noise_variance(design @ solution - amplitude**2, design.shape[1]) / np.mean(abs(envelope) ** 2)
        rows_of_quadratic = inverse[[terms + 2, 2 * terms + 2]]
        variances.append(noise * (3 / half_width**2) ** 2 * (rows_of_quadratic**2).sum() / 2)
    scale = (middle / (2 * np.pi)) ** 2
    return EnvelopeCurvature(scale * np.array(values), scale**2 * np.array(variances))
