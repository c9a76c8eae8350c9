"""The ring's projected diameters, from visibility amplitudes (paper, Sec. VI)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.constants import RADIANS_PER_MICROARCSECOND
from .._core.errors import AccuracyWarning, InputError, RingFitError, warn
from .._core.types import FitMethod, Numbers
from .._core.units import DEGREES, GIGA_WAVELENGTHS, JANSKYS, MICROARCSECONDS
from . import aliases
from .circlipse import FEWEST_ANGLES, Circlipse, fit_circlipse
from .ringing import Ringing, Window
from .squares import bends, envelope_degree

METHODS = get_args(FitMethod)
CYCLES = RADIANS_PER_MICROARCSECOND * 1e9  # per Gλ, of one μas
_FEWEST_PERIODS, _FEWEST_SAMPLES = 2.5, 16


class UndecidedAliasError(RingFitError):
    """Diameters 1/u apart fit about equally well."""


class DoubtfulAliasWarning(AccuracyWarning):
    """One of them fits best, but a second ring could have made it so."""


@dataclass(frozen=True, eq=False)
class RingFit:
    """`diameters` ± `errors` in μas at `angles` in degrees; NaN at an angle that does not ring.

    `circlipse` is None with fewer than five diameters. `amplitudes` and the fitted `model` are (angle, baseline)
    over the `baselines` of the window, and `envelopes` is (upper or lower, angle, baseline).
    """

    angles: np.ndarray
    diameters: np.ndarray
    errors: np.ndarray
    circlipse: Circlipse | None
    baselines: np.ndarray = field(repr=False)
    amplitudes: np.ndarray = field(repr=False)
    model: np.ndarray = field(repr=False)
    envelopes: np.ndarray = field(repr=False)


def window_indices(baselines: np.ndarray, window: Numbers, max_diameter: float) -> np.ndarray:
    """Of the baselines in the window, rising, if there are enough of them."""
    low, high = validation.window(window)
    distinct, first = np.unique(baselines, return_index=True)
    inside = first[(distinct >= low) & (distinct <= high)]
    if len(inside) < _FEWEST_SAMPLES:
        raise RingFitError(
            f"the window {low:g}–{high:g} Gλ holds {len(inside)} baselines, but a fit needs {_FEWEST_SAMPLES}: "
            "sample it more finely, or move it to where there are data"
        )
    step, limit = np.median(np.diff(baselines[inside])), 0.5 / (max_diameter * CYCLES)
    if step > limit:
        raise RingFitError(
            f"the sampling is too coarse: steps of {step:.3g} Gλ would disguise a ring of {max_diameter:g} μas as a "
            f"smaller one. Use steps under {limit:.3g} Gλ, or lower max_diameter"
        )
    return inside


def _rough_diameters(baselines: np.ndarray, amplitudes: np.ndarray, max_diameter: float) -> np.ndarray:
    """The strongest period over all angles, and then each angle's own near it."""
    window = Window(baselines, 2)
    step = np.median(np.diff(baselines))
    trials = np.arange(1, window.width * min(0.5 / step, 2 * max_diameter * CYCLES) + 1, 0.1) / window.width
    power = window.periodogram(amplitudes, trials)
    common = trials[power.sum(axis=0).argmax()]
    if common * window.width < _FEWEST_PERIODS:
        raise RingFitError(
            f"the window has no ringing, or too few periods of it: about {common * window.width:.1f} in "
            f"{window.width:.3g} Gλ, where {_FEWEST_PERIODS} are needed. Widen it"
        )
    near = abs(trials / common - 1) < 0.2
    return trials[near][power[:, near].argmax(axis=1)]


def _rings(window: Window, amplitude: np.ndarray, fit: Ringing) -> bool:
    gain = window.trend_misfit(amplitude) - fit.misfit
    return gain > 60 * fit.variance and gain > 1e-6 * amplitude @ amplitude and window.keeps_ringing(fit.parameters)


def ring_fitter(
    baselines: np.ndarray,
    angles: np.ndarray,
    amplitudes: np.ndarray,
    window: Numbers,
    max_diameter: float,
    mcmc: bool,
    seed: int = 0,
) -> Callable[[np.ndarray | None], RingFit]:
    """Fits the periods, and returns the rest as a function of each angle's hint, so that another can be tried."""
    inside = window_indices(baselines, window, max_diameter)
    baselines, amplitudes = baselines[inside], amplitudes[:, inside]
    scale = amplitudes.mean(axis=1, keepdims=True)
    scaled = np.divide(amplitudes, scale, out=np.ones_like(amplitudes), where=scale > 0)

    guesses = _rough_diameters(baselines, scaled, max_diameter)
    periods = np.median(guesses) * np.ptp(baselines)
    least = int(np.clip(min(periods / 2.5, len(baselines) / 12), 1, 6))
    # An envelope of higher degree than there are periods could ring by itself.
    most = int(min(least + 2, periods - 0.25, len(baselines) / 10))
    span = Window(baselines, degree := envelope_degree(baselines, scaled, guesses, least, most))
    rough = {
        k: fit for k in range(len(angles)) if _rings(span, scaled[k], fit := span.fit_period(scaled[k], guesses[k]))
    }
    if 2 * len(rough) < len(angles):
        raise RingFitError(f"the window has no clear ringing at {len(angles) - len(rough)} of {len(angles)} angles")
    if len(baselines) < 4 * periods:
        raise RingFitError(
            f"the sampling is too coarse: {len(baselines) / periods:.1f} baselines a period, where 4 are needed"
        )

    kept, per_uas = list(rough), span.middle * CYCLES
    estimates = np.array(
        [[fit.parameters[1], fit.parameters[0] * span.middle, fit.error * span.middle] for fit in rough.values()]
    )
    phases, periodic, spread = estimates.T

    def with_hint(hint: np.ndarray | None) -> RingFit:
        cycles, decided = aliases.choose(
            angles[kept], phases, periodic, spread, None if hint is None else hint[kept] * per_uas
        )
        if not decided:
            raise UndecidedAliasError(
                f"the alias cannot be decided: mean diameters of {cycles.mean() / per_uas:.3f} ± k × "
                f"{1 / per_uas:.3f} μas fit about equally well. "
                "Widen the window, add angles or frames, or give diameter_hint"
            )
        bend = bends(baselines, scaled[kept], periodic / span.middle, degree)
        if doubtful := hint is None and aliases.in_doubt(angles[kept], cycles, periodic, spread, bend):
            choice = f"the mean diameter is {cycles.mean() / per_uas:.3f} ± k × {1 / per_uas:.3f} μas"
            advice = f"{choice}. Give diameter_hint, or try another window"
            if aliases.is_hopeless(bend):
                raise UndecidedAliasError(
                    f"the alias cannot be decided, because a second ring shifts the period: {advice}"
                )
            warn(
                f"a second ring may have shifted the period by an alias, which the errors include: {advice}",
                DoubtfulAliasWarning,
            )
        if len(kept) < len(angles):
            warn(f"no clear ringing at angles {np.delete(angles, kept).tolist()}: their diameters are NaN")

        (diameters, errors), curves = np.full((2, len(angles)), np.nan), np.full((3, *amplitudes.shape), np.nan)
        for k, count in zip(kept, cycles, strict=True):
            fit = span.fit_locked(scaled[k], rough[k], count / span.middle)
            diameters[k], errors[k] = (
                fit.parameters[0],
                span.sampled_error(scaled[k], fit, seed + k) if mcmc else fit.error,
            )
            curves[:, k] = scale[k] * np.vstack([span.model(fit.parameters), span.envelopes(fit.parameters)])
        diameters, errors = diameters / CYCLES, np.hypot(errors / CYCLES, doubtful / per_uas)
        enough = len(np.unique(angles[kept] % 180)) >= FEWEST_ANGLES
        circlipse = fit_circlipse(angles[kept], diameters[kept], mcmc, seed) if enough else None
        return RingFit(angles.copy(), diameters, errors, circlipse, baselines, amplitudes, curves[0], curves[1:])

    return with_hint


def checked_hint(diameter_hint: ArrayLike | None, angles: int) -> np.ndarray | None:
    if diameter_hint is None:
        return None
    hint = validation.vector("diameter_hint", diameter_hint, unit=MICROARCSECONDS)
    return validation.vector("diameter_hint", hint, angles if hint.size > 1 else 1) * np.ones(angles)


def fit_ring(
    baselines: ArrayLike,
    angles: ArrayLike,
    amplitudes: ArrayLike,
    window: Numbers,
    *,
    method: FitMethod = "least_squares",
    diameter_hint: ArrayLike | None = None,
    max_diameter: float = 100.0,
    seed: int = 0,
) -> RingFit:
    """Fit eq:VisibilityAmplitude to `amplitudes` (angle, baseline) within `window` (Gλ), and a circlipse to the result.

    Raises `RingFitError` if the data do not determine a diameter. If that is because aliases 1/u apart fit equally
    well, `diameter_hint` (μas, a mean or one for each angle, good to 1/2u) decides. It also settles the doubt
    that a second ring may have favoured a wrong one. `max_diameter` (μas) is the largest ring that the sampling must
    rule out. `method="mcmc"` takes the errors from emcee, with this `seed`.
    """
    baselines = validation.vector("baselines", baselines, unit=GIGA_WAVELENGTHS)
    angles = validation.vector("angles", angles, unit=DEGREES)
    amplitudes = np.atleast_2d(validation.reals("amplitudes", amplitudes, unit=JANSKYS))
    if amplitudes.shape != (len(angles), len(baselines)) or not amplitudes.size:
        raise InputError(
            f"amplitudes must be shaped (angles, baselines) = {len(angles), len(baselines)}, not {amplitudes.shape}"
        )
    if amplitudes.min() < 0:
        raise InputError(f"amplitudes must not be negative, but hold {amplitudes.min():g}")
    mcmc, seed = validation.choice("method", method, METHODS) == "mcmc", validation.integer("seed", seed)
    max_diameter = validation.positive("max_diameter", max_diameter, unit=MICROARCSECONDS)
    hint = checked_hint(diameter_hint, len(angles))
    return ring_fitter(baselines, angles, amplitudes, window, max_diameter, mcmc, seed)(hint)
