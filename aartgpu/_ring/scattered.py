"""The ringing of eq:VisibilityAmplitude at scattered baselines. Diameters here are in cycles per Gλ.

|V|² = S + C sin(2π d(φ) u) is linear in the smooth functions S and C, so only the oval d(φ) is searched for.
"""

from typing import NamedTuple

import numpy as np
import scipy

from .._backend.base import chunks
from .uncertainty import covariance

_WIDEST_OVAL = 0.08  # the swing of a diameter over its mean; the critical curve's is at most 0.07
_TRIAL_STEP, _MOST_OVALS, _MOST_WAVES = 0.1, 61, 1 << 22  # in cycles; along each axis; and at once


def harmonics(angles: np.ndarray, order: int) -> np.ndarray:
    """Of 2φ, for φ in radians, shaped (angle, term)."""
    turns = np.outer(2 * angles, np.arange(1, order + 1))
    return np.column_stack(
        [np.ones(len(angles)), np.stack([np.cos(turns), np.sin(turns)], axis=-1).reshape(len(angles), -1)]
    )


class Form(NamedTuple):
    """Orders: of the envelopes in baseline and in angle, and of the diameter in angle."""

    radial: int
    angular: int
    shape: int

    @property
    def terms(self) -> int:
        return 2 * (self.radial + 1) * (2 * self.angular + 1) + 2 * self.shape + 1


class Solution(NamedTuple):
    series: np.ndarray  # of the diameter, and last the phase in cycles if that is free
    misfit: float
    smooth: np.ndarray  # S, C and the whole model at each point
    swing: np.ndarray
    model: np.ndarray
    covariance: np.ndarray  # of the series, if the weights are right


class Points(NamedTuple):
    """Squared amplitudes over their trend, and the inverses of their errors."""

    baseline: np.ndarray
    angle: np.ndarray
    squares: np.ndarray
    weight: np.ndarray

    def only(self, kept: np.ndarray) -> "Points":
        return Points(*(array[kept] for array in self))

    def basis(self, form: Form) -> np.ndarray:
        place = 2 * (self.baseline - self.baseline.min()) / np.ptp(self.baseline) - 1
        radial, angular = np.polynomial.legendre.legvander(place, form.radial), harmonics(self.angle, form.angular)
        return (radial[:, :, None] * angular[:, None]).reshape(len(place), -1)

    def trend(self, form: Form) -> np.ndarray:
        """The best fit without ringing."""
        basis = self.basis(form)
        return basis @ np.linalg.lstsq(basis * self.weight[:, None], self.squares * self.weight, 1e-6)[0]

    def candidates(self, form: Form, low: float, high: float) -> list[np.ndarray]:
        """The best oval for each alias between these diameters, the best first."""
        wiggles, step = (self.squares - self.trend(form)) * self.weight**2, _TRIAL_STEP / self.baseline.max()
        means, reach = np.arange(low, high, step), _WIDEST_OVAL * high / 2 * (form.shape > 0)
        axis = np.linspace(-reach, reach, min(2 * int(reach / step / 2) + 1, _MOST_OVALS)) * (reach > 2 * step)
        ovals = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        score = np.zeros((len(means), len(ovals)))
        for part in chunks(len(wiggles), max(1, _MOST_WAVES // (len(means) + len(ovals)))):
            turn = 2j * np.pi * self.baseline[part]
            by_oval = np.exp(turn[:, None] * (harmonics(self.angle[part], 1)[:, 1:] @ ovals.T))
            score += ((np.exp(np.outer(means, turn)) * wiggles[part]) @ by_oval).imag
        score[np.hypot(*ovals.T) > _WIDEST_OVAL * means[:, None]] = -np.inf
        best = np.pad(score.max(axis=1), 1, constant_values=-np.inf)
        peaks = np.flatnonzero((best[1:-1] >= best[:-2]) & (best[1:-1] > best[2:]))
        return [np.r_[means[k], ovals[score[k].argmax()]] for k in peaks[np.argsort(-best[1:-1][peaks])]]

    def fitted(self, form: Form, start: np.ndarray, free_phase: bool = False) -> Solution:
        """By variable projection (Golub & Pereyra 1973; Kaufman 1975)."""
        basis, weight = self.basis(form), self.weight[:, None]
        turns = (
            2
            * np.pi
            * np.column_stack(
                [harmonics(self.angle, form.shape) * self.baseline[:, None], *[1 + 0 * self.angle] * free_phase]
            )
        )
        last: list[np.ndarray] = []

        def solved(series: np.ndarray) -> list[np.ndarray]:
            if not (last and np.array_equal(last[0], series)):
                design = np.hstack([basis, basis * np.sin(turns @ series)[:, None]]) * weight
                inverse = np.linalg.pinv(design.T @ design, 1e-11, hermitian=True)
                smooth, swing = (inverse @ (design.T @ (self.squares * self.weight))).reshape(2, -1) @ basis.T
                model, slopes = (
                    smooth + swing * np.sin(turns @ series),
                    (swing * np.cos(turns @ series))[:, None] * turns * weight,
                )
                last[:] = (
                    series.copy(),
                    (model - self.squares) * self.weight,
                    slopes - design @ (inverse @ (design.T @ slopes)),
                    smooth,
                    swing,
                    model,
                )
            return last

        count = 2 * form.shape + 1
        start = np.r_[np.r_[start, np.zeros(count)][:count], [0.0] * free_phase]
        scale = 0.1 / abs(turns).max(axis=0).clip(1e-9)
        best = scipy.optimize.least_squares(
            lambda x: solved(x)[1], start, lambda x: solved(x)[2], x_scale=scale, ftol=1e-6, max_nfev=30
        ).x
        _, residuals, jacobian, smooth, swing, model = solved(best)
        return Solution(best, float(residuals @ residuals), smooth, swing, model, covariance(jacobian, 1))
