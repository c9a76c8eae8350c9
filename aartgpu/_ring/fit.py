"""The photon ring's projected diameters, from visibility amplitudes along radial cuts of the (u, v) plane.

The period of each cut's ringing gives a rough diameter, which chooses among the aliases that its phase allows. The fit
is then repeated with the phase locked to the diameter. See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. VI.
"""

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
from .ringing import Ringing, RingingWindow, envelope_curvature, envelope_degree

METHODS = get_args(FitMethod)
CYCLES_PER_UAS = RADIANS_PER_MICROARCSECOND * 1e9  # of ringing, for each μas of diameter and Gλ of baseline
_FEWEST_PERIODS = 2.5
_FEWEST_SAMPLES = 16
_FEWEST_SAMPLES_PER_PERIOD = 4


class UndecidedAliasError(RingFitError):
    """Diameters 1/u apart fit about equally well."""


class DoubtfulAliasWarning(AccuracyWarning):
    """One alias fits best, but a second ring could have made it so."""


@dataclass(frozen=True, eq=False)
class RingFit:
    """The result of `fit_ring`.

    `diameters` ± `errors` are in μas at `angles` in degrees, and NaN at an angle that does not ring.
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
    """Give the indices of the distinct baselines in the window, in rising order. Refuse too few or too coarse ones."""
    low, high = validation.window(window)
    distinct, first = np.unique(baselines, return_index=True)
    inside = first[(distinct >= low) & (distinct <= high)]
    if len(inside) < _FEWEST_SAMPLES:
        raise RingFitError(
            f"the window {low:g}–{high:g} Gλ holds {len(inside)} baselines, but a fit needs {_FEWEST_SAMPLES}: "
            "sample it more finely, or move it to where there are data"
        )
    step = np.median(np.diff(baselines[inside]))
    limit = 0.5 / (max_diameter * CYCLES_PER_UAS)
    if step > limit:
        raise RingFitError(
            f"the sampling is too coarse: steps of {step:.3g} Gλ would disguise a ring of {max_diameter:g} μas as a "
            f"smaller one. Use steps under {limit:.3g} Gλ, or lower max_diameter"
        )
    return inside


def _rough_diameters(baselines: np.ndarray, amplitudes: np.ndarray, max_diameter: float) -> np.ndarray:
    """Find the strongest period over all cuts, and give each cut's own near it, in cycles per Gλ."""
    window = RingingWindow(baselines, 2)
    step = np.median(np.diff(baselines))
    trials = np.arange(1, window.width * min(0.5 / step, 2 * max_diameter * CYCLES_PER_UAS) + 1, 0.1) / window.width
    power = window.periodogram(amplitudes, trials)
    common = trials[power.sum(axis=0).argmax()]
    if common * window.width < _FEWEST_PERIODS:
        raise RingFitError(
            f"the window has no ringing, or too few periods of it: about {common * window.width:.1f} in "
            f"{window.width:.3g} Gλ, where {_FEWEST_PERIODS} are needed. Widen it"
        )
    near = abs(trials / common - 1) < 0.2
    return trials[near][power[:, near].argmax(axis=1)]


def _choose_degree(baselines: np.ndarray, amplitudes: np.ndarray, diameters: np.ndarray, periods: float) -> int:
    """Choose the degree of the envelopes, for a window that holds this many periods."""
    least = int(np.clip(min(periods / 2.5, len(baselines) / 12), 1, 6))
    # An envelope of higher degree than there are periods could ring by itself.
    most = int(min(least + 2, periods - 0.25, len(baselines) / 10))
    return envelope_degree(baselines, amplitudes, diameters, least, most)


def _rings_clearly(window: RingingWindow, amplitude: np.ndarray, fit: Ringing) -> bool:
    """Tell whether the ringing fits far better than a smooth curve, and holds over the whole window."""
    gain = window.trend_misfit(amplitude) - fit.misfit
    return gain > 60 * fit.variance and gain > 1e-6 * amplitude @ amplitude and window.keeps_ringing(fit.parameters)


class RingFitter:
    """The periods of all cuts. Calling it with each angle's hint, or None, completes the fit.

    So a fit that cannot decide the alias can be tried again with a hint, at little cost.
    """

    def __init__(
        self,
        baselines: np.ndarray,
        angles: np.ndarray,
        amplitudes: np.ndarray,
        window: Numbers,
        max_diameter: float,
        mcmc: bool,
        seed: int = 0,
    ) -> None:
        inside = window_indices(baselines, window, max_diameter)
        baselines = baselines[inside]
        amplitudes = amplitudes[:, inside]
        self._baselines = baselines
        self._angles = angles
        self._amplitudes = amplitudes
        self._mcmc = mcmc
        self._seed = seed
        self._scale = amplitudes.mean(axis=1, keepdims=True)
        self._scaled = np.divide(amplitudes, self._scale, out=np.ones_like(amplitudes), where=self._scale > 0)

        guesses = _rough_diameters(baselines, self._scaled, max_diameter)
        periods = np.median(guesses) * np.ptp(baselines)
        self._degree = _choose_degree(baselines, self._scaled, guesses, periods)
        self._window = RingingWindow(baselines, self._degree)
        self._aliases_per_uas = self._window.middle * CYCLES_PER_UAS

        self._period_fits: dict[int, Ringing] = {}  # by the index of each cut that rings
        for k, amplitude in enumerate(self._scaled):
            fit = self._window.fit_period(amplitude, guesses[k])
            if _rings_clearly(self._window, amplitude, fit):
                self._period_fits[k] = fit
        self._ringing = list(self._period_fits)

        if 2 * len(self._ringing) < len(angles):
            silent = len(angles) - len(self._ringing)
            raise RingFitError(f"the window has no clear ringing at {silent} of {len(angles)} angles")
        if len(baselines) < _FEWEST_SAMPLES_PER_PERIOD * periods:
            raise RingFitError(
                f"the sampling is too coarse: {len(baselines) / periods:.1f} baselines a period, where "
                f"{_FEWEST_SAMPLES_PER_PERIOD} are needed"
            )

    def _choose_aliases(self, hint: np.ndarray | None) -> tuple[np.ndarray, bool]:
        """Give the diameters of the cuts that ring, in units of 1/u, and whether a second ring may shift them."""
        middle = self._window.middle
        angles = self._angles[self._ringing]
        estimates = np.array(
            [[fit.phase, fit.diameter * middle, fit.error * middle] for fit in self._period_fits.values()]
        )
        phases, rough, errors = estimates.T
        if hint is not None:
            hint = hint[self._ringing] * self._aliases_per_uas
        chosen, is_decided = aliases.choose(angles, phases, rough, errors, hint)

        choices = f"{chosen.mean() / self._aliases_per_uas:.3f} ± k × {1 / self._aliases_per_uas:.3f} μas"
        if not is_decided:
            raise UndecidedAliasError(
                f"the alias cannot be decided: mean diameters of {choices} fit about equally well. "
                "Widen the window, add angles or frames, or give diameter_hint"
            )
        if hint is not None:
            return chosen, False

        curvature = envelope_curvature(self._baselines, self._scaled[self._ringing], rough / middle, self._degree)
        if not aliases.may_be_shifted(angles, chosen, rough, errors, curvature):
            return chosen, False
        advice = f"the mean diameter is {choices}. Give diameter_hint, or try another window"
        if aliases.is_hopeless(curvature):
            raise UndecidedAliasError(f"the alias cannot be decided, because a second ring shifts the period: {advice}")
        warn(
            f"a second ring may have shifted the period by an alias, which the errors include: {advice}",
            DoubtfulAliasWarning,
        )
        return chosen, True

    def __call__(self, hint: np.ndarray | None) -> RingFit:
        window = self._window
        angles = self._angles
        ringing = self._ringing
        chosen, may_be_shifted = self._choose_aliases(hint)
        if len(ringing) < len(angles):
            warn(f"no clear ringing at angles {np.delete(angles, ringing).tolist()}: their diameters are NaN")

        diameters = np.full(len(angles), np.nan)
        errors = np.full(len(angles), np.nan)
        model = np.full(self._amplitudes.shape, np.nan)
        envelopes = np.full((2, *self._amplitudes.shape), np.nan)
        for k, cycles in zip(ringing, chosen, strict=True):
            fit = window.fit_locked(self._scaled[k], self._period_fits[k], cycles / window.middle)
            error = window.sampled_error(self._scaled[k], fit, self._seed + k) if self._mcmc else fit.error
            diameters[k] = fit.diameter / CYCLES_PER_UAS
            errors[k] = error / CYCLES_PER_UAS
            model[k] = self._scale[k] * window.model(fit.parameters)
            envelopes[:, k] = self._scale[k] * window.envelopes(fit.parameters)
        if may_be_shifted:
            errors = np.hypot(errors, 1 / self._aliases_per_uas)

        circlipse = None
        if len(np.unique(angles[ringing] % 180)) >= FEWEST_ANGLES:
            circlipse = fit_circlipse(angles[ringing], diameters[ringing], self._mcmc, self._seed)
        return RingFit(angles.copy(), diameters, errors, circlipse, self._baselines, self._amplitudes, model, envelopes)


def checked_hint(diameter_hint: ArrayLike | None, angles: int) -> np.ndarray | None:
    """Check a `diameter_hint`, and give one for each of this many angles."""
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
    """Fit a ring's diameter d to each cut of `amplitudes` (angle, baseline), and a circlipse to those diameters.

    Within `window` (Gλ), |V(u)| = √(α_L² + α_R² + 2 α_L α_R sin(2π d u)) with smooth envelopes α_L and α_R. See
    Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. VI, eq:VisibilityAmplitude.

    Raises `RingFitError` if the data do not determine a diameter. If that is because aliases 1/u apart fit equally
    well, `diameter_hint` (μas, a mean or one for each angle, good to 1/2u) decides. It also ends the warning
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
    mcmc = validation.choice("method", method, METHODS) == "mcmc"
    seed = validation.integer("seed", seed)
    max_diameter = validation.positive("max_diameter", max_diameter, unit=MICROARCSECONDS)
    hint = checked_hint(diameter_hint, len(angles))
    return RingFitter(baselines, angles, amplitudes, window, max_diameter, mcmc, seed)(hint)
