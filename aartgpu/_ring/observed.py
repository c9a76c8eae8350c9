"""The ring's diameter and shape from the amplitudes of a real array, with errors that allow for a varying source."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import product

import numpy as np
import scipy

from .._core.errors import RingFitError, warn
from .circlipse import Circlipse, fit_circlipse
from .fit import CYCLES, DoubtfulAliasWarning, UndecidedAliasError
from .scattered import Form, Points, Solution, harmonics

_FEWEST_POINTS, _FEWEST_PERIODS, _SMALLEST = 60, 1.5, 10.0  # the last in μas
_WEDGES, _WIDEST_GAP = 12, 50  # that errors are resampled over; and the degrees without data that still leave an oval
# These leave no unwarned alias in `bench/run.py observed_rings`.
_RINGING, _ODDS, _CANDIDATES = 30, 12, 4  # the χ² by which it must beat a smooth curve, and the next alias
_SECOND_RING, _FURTHEST_SHIFT = 0.04, 0.4  # of the diameter, by which one may shift the period; and in aliases
_ANGLES = np.arange(0, 180, 10.0)
_DRAWS = 10  # of the oval, for the errors of its circlipse


@dataclass(frozen=True, eq=False)
class ObservedRing:
    """The mean `diameter` ± `error` in μas, and `diameters` ± `errors` at `angles` degrees east of north.

    If the baselines leave a wide gap in angle, the ring is taken as round, and `circlipse` is None. `chi_square` is the
    misfit a degree of freedom, against thermal noise alone. `model` holds the fitted amplitudes of the `rows` used.
    """

    diameter: float
    error: float
    angles: np.ndarray = field(repr=False)
    diameters: np.ndarray = field(repr=False)
    errors: np.ndarray = field(repr=False)
    circlipse: Circlipse | None
    chi_square: float
    rows: np.ndarray = field(repr=False)
    model: np.ndarray = field(repr=False)


def _weighted(
    points: Points, variance: np.ndarray, smooth: np.ndarray, model: np.ndarray, terms: int
) -> tuple[Points, float]:
    """With as much scatter beside the thermal noise, in proportion to the smooth part, as the residuals show."""
    floor, left = 0.05 * np.median(abs(points.squares)), len(variance) - terms
    thermal, misses = 4 * variance * (np.maximum(model, 0) + variance), (points.squares - model) ** 2

    def excess(log_share: float) -> float:
        return float((misses / (thermal + np.exp(2 * log_share) * np.maximum(smooth, floor) ** 2)).sum() / left - 1)

    share = np.exp(scipy.optimize.brentq(excess, -30, 10, xtol=0.01)) if excess(-30) > 0 else 0.0
    return points._replace(weight=(thermal + (share * np.maximum(smooth, floor)) ** 2) ** -0.5), excess(-30) + 1


def _jackknife(points: Points, form: Form, best: Solution, groups: np.ndarray) -> np.ndarray:
    """The covariance from leaving out each group, which holds however its points' errors are correlated."""
    if len(kinds := np.unique(groups)) < 4:
        return 0 * best.covariance
    found = [points.only(groups != each).fitted(form, best.series).series for each in kinds]
    return np.atleast_2d(np.cov(found, rowvar=False, bias=True)) * (len(kinds) - 1)


def _covariance(
    points: Points, form: Form, best: Solution, thermal: float, groupings: Sequence[np.ndarray]
) -> np.ndarray:
    if thermal < 1 + 3 * np.sqrt(2 / len(points.angle)):
        return best.covariance
    return max(
        [best.covariance, *(_jackknife(points, form, best, each) for each in groupings)], key=lambda each: each[0, 0]
    )


def _redundancy(points: Points, best: Solution, groups: np.ndarray) -> float:
    """How many points count as one, because their residuals go together from one stretch of baseline to the next."""
    stretch = np.floor(4 * best.series[0] * points.baseline)
    cell = np.unique([groups, stretch], axis=1, return_inverse=True)[1].ravel()
    residuals = (points.squares - best.model) * points.weight
    return max(float((np.bincount(cell, residuals) ** 2).sum() / (residuals @ residuals or 1)), 1.0)


def _forms(points: Points, periods: float, oval: bool) -> list[Form]:
    """An envelope of higher degree than there are periods could ring by itself."""
    radial = range(1, int(np.clip(periods - 0.25, 1, 4)) + 1)
    forms = [Form(*each) for each in product(radial, range(6) if oval else (0,), (1, 2) if oval else (0,))]
    return [form for form in forms if 5 * form.terms < len(points.angle)] or forms[:1]


def _circlipse(points: Points, form: Form, best: Solution, inflation: float) -> Circlipse:
    """Its errors allow for the next harmonic of the diameter, since only that tells `r0` from the other two."""
    basis, series = harmonics(np.radians(_ANGLES), 2) / CYCLES, np.r_[best.series, 0, 0][:5]
    spread = inflation * points.fitted(form._replace(shape=2), series).covariance
    draws = np.random.default_rng(0).multivariate_normal(series, spread, _DRAWS, check_valid="ignore")
    found, *others = (fit_circlipse(_ANGLES, basis @ each, False, 0) for each in (series, *draws))
    changes = np.subtract([astuple(each)[:4] for each in others], astuple(found)[:4])
    changes[:, 3] = (changes[:, 3] + 90) % 180 - 90
    return replace(found, errors=tuple(np.sqrt((changes**2).mean(axis=0)).tolist()))


def ring_from(
    rows: np.ndarray,
    baseline: np.ndarray,
    angle: np.ndarray,
    amplitude: np.ndarray,
    sigma: np.ndarray,
    epoch: np.ndarray,
    hint: float | None,
    max_diameter: float,
) -> ObservedRing:
    """`angle` is in radians, and points of one `epoch` may share their errors."""
    if len(rows) < _FEWEST_POINTS or np.ptp(baseline) * max_diameter * CYCLES < _FEWEST_PERIODS:
        raise RingFitError(
            f"the window holds {len(rows)} rows, but a fit needs {_FEWEST_POINTS} over a range of baselines: widen it"
        )
    turned, wedge, middle = (
        np.sort(angle % np.pi),
        np.floor(angle % np.pi / np.pi * _WEDGES),
        float(np.median(baseline)),
    )
    oval = np.degrees(np.diff(turned, append=turned[0] + np.pi).max()) < _WIDEST_GAP
    laws, trust = np.column_stack([np.log(baseline), harmonics(angle, 3 * oval)]), 1 / (sigma + np.median(amplitude))
    trend = np.exp(laws @ np.linalg.lstsq(laws * trust[:, None], np.log(np.maximum(amplitude, sigma) ** 2) * trust)[0])
    variance = sigma**2 / trend
    points = Points(baseline, angle, amplitude**2 / trend - 2 * variance, 1 / (1 + variance))
    form = Form(1, 2 * int(oval), int(oval))
    points, _ = _weighted(points, variance, smooth := points.trend(form), smooth, form.terms)

    low, high = (_SMALLEST, max_diameter) if hint is None else hint + np.array([-0.6, 0.6]) / (middle * CYCLES)
    starts = points.candidates(form, low * CYCLES, high * CYCLES)[:_CANDIDATES]
    first = min(
        (points.fitted(form, start) for start in starts), key=lambda each: each.misfit + 1e30 * (each.swing.mean() < 0)
    )
    if (periods := first.series[0] * np.ptp(baseline)) < _FEWEST_PERIODS:
        raise RingFitError(
            f"the window has no ringing, or only {periods:.1f} periods of the {_FEWEST_PERIODS} needed: widen it"
        )
    points, _ = _weighted(points, variance, first.smooth, first.model, form.terms)
    # Schwarz's criterion, in terms of the points that are independent.
    penalty = np.log(len(rows)) * _redundancy(points, first, wedge) / len(rows)
    fits = {each: points.fitted(each, first.series) for each in _forms(points, periods, oval)}
    form = min(fits, key=lambda each: np.log(fits[each].misfit + 1e-300) + penalty * each.terms)
    points, _ = _weighted(points, variance, fits[form].smooth, fits[form].model, form.terms)

    best = points.fitted(form, fits[form].series)
    starts += [best.series + step / middle * np.eye(len(best.series))[0] for step in (-1, 1)] * (hint is None)
    aliases = sorted([best, *(points.fitted(form, start) for start in starts)], key=lambda each: each.misfit)
    aliases = [each for each in aliases if each.swing.mean() > 0 and low <= each.series[0] / CYCLES <= high]
    unit = _redundancy(points, best, wedge) * max(best.misfit / (len(rows) - form.terms), 1)
    if (
        not aliases
        or (((points.squares - points.trend(form)) * points.weight) ** 2).sum() - aliases[0].misfit < _RINGING * unit
    ):
        raise RingFitError(f"the window has no clear ringing of {low:.3g} to {high:.3g} μas")
    best, alias = aliases[0], 1 / (middle * CYCLES)
    choice = (
        f"the mean diameter is {best.series[0] / CYCLES:.3f} ± k × {alias:.3f} μas. Give diameter_hint, or more data"
    )
    rivals = [each.misfit for each in aliases if abs(each.series[0] - best.series[0]) * middle > 0.5]
    if hint is None and min(rivals, default=np.inf) - best.misfit < _ODDS * unit:
        raise UndecidedAliasError(f"the alias cannot be decided: {choice}")
    shift = abs(points.fitted(form, best.series, free_phase=True).series[-1])
    if doubtful := hint is None and max(shift, _SECOND_RING * best.series[0] * middle) > _FURTHEST_SHIFT:
        warn(
            f"a second ring may have shifted the period by an alias, which the errors include: {choice}",
            DoubtfulAliasWarning,
        )

    points, thermal = _weighted(points, variance, best.smooth, best.model, form.terms)
    best = points.fitted(form, best.series)
    spread = _covariance(points, form, best, thermal, [wedge, epoch])
    angles, basis = _ANGLES.copy(), harmonics(np.radians(_ANGLES), form.shape) / CYCLES
    diameters, errors = basis @ best.series, np.sqrt(np.einsum("ai,ij,aj->a", basis, spread, basis))
    circlipse = _circlipse(points, form, best, spread[0, 0] / best.covariance[0, 0]) if oval else None
    error, errors = (np.hypot(each, doubtful * alias) for each in (np.sqrt(spread[0, 0]) / CYCLES, errors))
    model = np.sqrt(np.maximum(best.model * trend, 0))
    return ObservedRing(
        float(best.series[0] / CYCLES), float(error), angles, diameters, errors, circlipse, thermal, rows, model
    )
