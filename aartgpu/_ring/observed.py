"""The photon ring's diameter and shape from a real array's amplitudes, with errors that allow for a varying source.

It also gives the true diameters of an image's ring, to compare them with.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import product

import numpy as np
import scipy

from .._core import validation
from .._core.errors import RingFitError, warn
from .._core.numerics import wrap_angle
from .._core.types import Numbers
from .._core.units import MICROARCSECONDS, giga_wavelengths_at
from .._imaging.image import Image
from .._vlbi.observation import Observation
from .._vlbi.repeats import distinct_rows
from .._vlbi.sky import Sky
from .circlipse import Circlipse, fit_circlipse
from .fit import CYCLES_PER_UAS, DoubtfulAliasWarning, UndecidedAliasError
from .scattered import ScatteredFit, SeriesOrders, SquaredAmplitudes, harmonics

_FEWEST_POINTS = 60
_FEWEST_PERIODS = 1.5
_SMALLEST_DIAMETER = 10.0  # in μas
_WEDGES = 12  # of the baselines' angles, over which errors are resampled
_EPOCHS = 8  # of the observation, likewise
_WIDEST_GAP = 50  # the degrees without data that still allow an oval to be fitted
# These five leave no unwarned alias in `bench/run.py observed_rings`.
_LEAST_GAIN_OVER_SMOOTH = 30  # the χ² by which ringing must beat a smooth curve
_LEAST_GAIN_OVER_ALIAS = 12  # and the next alias
_CANDIDATES = 4  # the aliases that are fitted
_SECOND_RING_SHIFT = 0.04  # the share of the diameter by which a second ring may shift the period
_LARGEST_SAFE_SHIFT = 0.4  # in aliases
_ANGLES = np.arange(0, 180, 10.0)
_DRAWS = 10  # of the oval, for the errors of its circlipse
_SCREEN_SECTORS = 180  # in each of which `true_diameters` finds the centre of the light


@dataclass(frozen=True, eq=False)
class ObservedRing:
    """The result of `fit_observed_ring`.

    The mean `diameter` ± `error` is in μas, as are `diameters` ± `errors` at `angles` degrees east of north.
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


def _detrended(
    baseline: np.ndarray, angle: np.ndarray, amplitude: np.ndarray, sigma: np.ndarray, is_oval: bool
) -> tuple[SquaredAmplitudes, np.ndarray, np.ndarray]:
    """Divide |V|² by a power law of the baseline that varies with the angle, and take the bias of the noise away.

    Give the result, the variance of the thermal noise on that scale, and the power law.
    """
    design = np.column_stack([np.log(baseline), harmonics(angle, 3 if is_oval else 0)])
    weight = 1 / (sigma + np.median(amplitude))
    log_squares = np.log(np.maximum(amplitude, sigma) ** 2)
    power_law = np.exp(design @ np.linalg.lstsq(design * weight[:, None], log_squares * weight)[0])
    variance = sigma**2 / power_law
    data = SquaredAmplitudes(baseline, angle, amplitude**2 / power_law - 2 * variance, 1 / (1 + variance))
    return data, variance, power_law


def _reweighted(
    data: SquaredAmplitudes, variance: np.ndarray, smooth: np.ndarray, model: np.ndarray, terms: int
) -> tuple[SquaredAmplitudes, float]:
    """Add as much scatter to the thermal noise, in proportion to the smooth part, as makes the reduced χ² 1.

    Give the data with those weights, and the reduced χ² against thermal noise alone.
    """
    level = np.maximum(smooth, 0.05 * np.median(abs(data.squares)))
    degrees_of_freedom = len(variance) - terms
    thermal_variance = 4 * variance * (np.maximum(model, 0) + variance)  # of |V|²
    squared_residuals = (data.squares - model) ** 2

    def excess_chi_square(log_share: float) -> float:
        chi_square = (squared_residuals / (thermal_variance + np.exp(2 * log_share) * level**2)).sum()
        return float(chi_square / degrees_of_freedom - 1)

    log_of_none = -30
    thermal_excess = excess_chi_square(log_of_none)
    share = 0.0
    if thermal_excess > 0:
        share = np.exp(scipy.optimize.brentq(excess_chi_square, log_of_none, 10, xtol=0.01))
    return data._replace(weight=(thermal_variance + (share * level) ** 2) ** -0.5), thermal_excess + 1


def _jackknife(data: SquaredAmplitudes, orders: SeriesOrders, best: ScatteredFit, groups: np.ndarray) -> np.ndarray:
    """Estimate the covariance by leaving out each group, which holds however its points' errors are correlated."""
    labels = np.unique(groups)
    if len(labels) < 4:
        return 0 * best.covariance
    series = [data.only(groups != label).fit(orders, best.series).series for label in labels]
    return np.atleast_2d(np.cov(series, rowvar=False, bias=True)) * (len(labels) - 1)


def _covariance(
    data: SquaredAmplitudes,
    orders: SeriesOrders,
    best: ScatteredFit,
    thermal_chi_square: float,
    groupings: Sequence[np.ndarray],
) -> np.ndarray:
    """Give the formal covariance if thermal noise explains the residuals, or else the widest of all estimates."""
    if thermal_chi_square < 1 + 3 * np.sqrt(2 / len(data.angle)):
        return best.covariance
    estimates = [best.covariance, *(_jackknife(data, orders, best, groups) for groups in groupings)]
    return max(estimates, key=lambda covariance: covariance[0, 0])


def _redundancy(data: SquaredAmplitudes, best: ScatteredFit, groups: np.ndarray) -> float:
    """Estimate how many points count as one, because residuals go together within a group and a quarter period."""
    quarter_period = np.floor(4 * best.mean_diameter * data.baseline)
    cell = np.unique([groups, quarter_period], axis=1, return_inverse=True)[1].ravel()
    residuals = (data.squares - best.model) * data.weight
    return max(float((np.bincount(cell, residuals) ** 2).sum() / (residuals @ residuals or 1)), 1.0)


def _choose_orders(
    data: SquaredAmplitudes, first: ScatteredFit, periods: float, is_oval: bool, wedge: np.ndarray
) -> tuple[SeriesOrders, ScatteredFit]:
    """Choose where the series end, by Schwarz's criterion in terms of the points that are independent."""
    count = len(data.angle)
    # An envelope of higher degree than there are periods could ring by itself.
    radial = range(1, int(np.clip(periods - 0.25, 1, 4)) + 1)
    angular = range(6) if is_oval else [0]
    shape = [1, 2] if is_oval else [0]
    trials = [SeriesOrders(*orders) for orders in product(radial, angular, shape)]
    affordable = [orders for orders in trials if 5 * orders.terms < count]
    if not affordable:
        affordable = trials[:1]

    penalty = np.log(count) * _redundancy(data, first, wedge) / count
    fits = {orders: data.fit(orders, first.series) for orders in affordable}
    chosen = min(fits, key=lambda orders: np.log(fits[orders].misfit + 1e-300) + penalty * orders.terms)
    return chosen, fits[chosen]


def _misfit_unless_inverted(fit: ScatteredFit) -> float:
    """Rank last a fit with C < 0, which is half an alias away from any ring."""
    return 1e30 if fit.swing.mean() < 0 else fit.misfit


def _choose_alias(
    data: SquaredAmplitudes,
    orders: SeriesOrders,
    first: ScatteredFit,
    starts: list[np.ndarray],
    wedge: np.ndarray,
    limits: tuple[float, float],
    has_hint: bool,
) -> tuple[ScatteredFit, bool]:
    """Fit the aliases between the `limits` in μas. Give the best, and whether a second ring may have shifted it."""
    low, high = limits
    middle = float(np.median(data.baseline))
    if not has_hint:
        along_mean = np.eye(len(first.series))[0]
        starts = [*starts, *(first.series + step / middle * along_mean for step in (-1, 1))]
    fits = sorted([first, *(data.fit(orders, start) for start in starts)], key=lambda fit: fit.misfit)
    fits = [fit for fit in fits if fit.swing.mean() > 0 and low <= fit.mean_diameter / CYCLES_PER_UAS <= high]

    chi_square_unit = _redundancy(data, first, wedge) * max(first.misfit / (len(data.angle) - orders.terms), 1)
    smooth_misfit = (((data.squares - data.trend(orders)) * data.weight) ** 2).sum()
    if not fits or smooth_misfit - fits[0].misfit < _LEAST_GAIN_OVER_SMOOTH * chi_square_unit:
        raise RingFitError(f"the window has no clear ringing of {low:.3g} to {high:.3g} μas")
    best = fits[0]
    if has_hint:
        return best, False

    advice = (
        f"the mean diameter is {best.mean_diameter / CYCLES_PER_UAS:.3f} ± k × {1 / (middle * CYCLES_PER_UAS):.3f} "
        "μas. Give diameter_hint, or more data"
    )
    rivals = [fit.misfit for fit in fits if abs(fit.mean_diameter - best.mean_diameter) * middle > 0.5]
    if min(rivals, default=np.inf) - best.misfit < _LEAST_GAIN_OVER_ALIAS * chi_square_unit:
        raise UndecidedAliasError(f"the alias cannot be decided: {advice}")

    measured_shift = abs(data.fit(orders, best.series, free_phase=True).series[-1])
    possible_shift = _SECOND_RING_SHIFT * best.mean_diameter * middle
    may_be_shifted = bool(max(measured_shift, possible_shift) > _LARGEST_SAFE_SHIFT)
    if may_be_shifted:
        warn(
            f"a second ring may have shifted the period by an alias, which the errors include: {advice}",
            DoubtfulAliasWarning,
        )
    return best, may_be_shifted


def _circlipse(data: SquaredAmplitudes, orders: SeriesOrders, best: ScatteredFit, inflation: float) -> Circlipse:
    """Fit a circlipse to the oval, and to random draws of it for the errors. `inflation` scales their covariance.

    The draws allow for the second harmonic of the diameter, since only that tells `r0` from the other two.
    """
    basis = harmonics(np.radians(_ANGLES), 2) / CYCLES_PER_UAS
    series = np.r_[best.series, 0, 0][:5]
    covariance = inflation * data.fit(orders._replace(shape=2), series).covariance
    draws = np.random.default_rng(0).multivariate_normal(series, covariance, _DRAWS, check_valid="ignore")
    circlipse = fit_circlipse(_ANGLES, basis @ series, False, 0)
    drawn = [fit_circlipse(_ANGLES, basis @ draw, False, 0) for draw in draws]
    changes = np.subtract([astuple(other)[:4] for other in drawn], astuple(circlipse)[:4])
    changes[:, 3] = wrap_angle(changes[:, 3], 180)
    return replace(circlipse, errors=tuple(np.sqrt((changes**2).mean(axis=0)).tolist()))


def _covers_all_angles(angle: np.ndarray) -> bool:
    """Tell whether baselines at these angles in radians leave no wide gap, so that an oval can be fitted."""
    rising = np.sort(angle % np.pi)
    return bool(np.degrees(np.diff(rising, append=rising[0] + np.pi).max()) < _WIDEST_GAP)


def _fit_rows(observation: Observation, rows: np.ndarray, hint: float | None, max_diameter: float) -> ObservedRing:
    """Fit the ring to these rows. The weights are renewed as each step explains more of the scatter."""
    baseline = observation.baseline[rows]
    angle = np.arctan2(observation.u, observation.v)[rows]
    if len(rows) < _FEWEST_POINTS or np.ptp(baseline) * max_diameter * CYCLES_PER_UAS < _FEWEST_PERIODS:
        raise RingFitError(
            f"the window holds {len(rows)} rows, but a fit needs {_FEWEST_POINTS} over a range of baselines: widen it"
        )
    # Points of one wedge, or of one epoch, may share their errors.
    wedge = np.floor(angle % np.pi / np.pi * _WEDGES)
    _, day = np.unique(np.floor(observation.mjd[rows] - observation.mjd.min()), return_inverse=True)
    epoch = day * _EPOCHS // (day.max() + 1)
    aliases_per_uas = float(np.median(baseline)) * CYCLES_PER_UAS
    is_oval = _covers_all_angles(angle)

    amplitude = abs(observation.visibility[rows])
    data, variance, power_law = _detrended(baseline, angle, amplitude, observation.sigma[rows], is_oval)
    orders = SeriesOrders(radial=1, angular=2, shape=1) if is_oval else SeriesOrders(radial=1, angular=0, shape=0)
    trend = data.trend(orders)
    data, _ = _reweighted(data, variance, trend, trend, orders.terms)

    # Find the ringing with the simplest envelopes.
    if hint is None:
        low = _SMALLEST_DIAMETER
        high = max_diameter
    else:
        low = hint - 0.6 / aliases_per_uas
        high = hint + 0.6 / aliases_per_uas
    starts = data.candidates(orders, low * CYCLES_PER_UAS, high * CYCLES_PER_UAS)[:_CANDIDATES]
    best = min((data.fit(orders, start) for start in starts), key=_misfit_unless_inverted)
    periods = best.mean_diameter * np.ptp(baseline)
    if periods < _FEWEST_PERIODS:
        raise RingFitError(
            f"the window has no ringing, or only {periods:.1f} periods of the {_FEWEST_PERIODS} needed: widen it"
        )
    data, _ = _reweighted(data, variance, best.smooth, best.model, orders.terms)

    orders, best = _choose_orders(data, best, periods, is_oval, wedge)
    data, _ = _reweighted(data, variance, best.smooth, best.model, orders.terms)

    best = data.fit(orders, best.series)
    best, may_be_shifted = _choose_alias(data, orders, best, starts, wedge, (low, high), hint is not None)
    data, thermal_chi_square = _reweighted(data, variance, best.smooth, best.model, orders.terms)

    best = data.fit(orders, best.series)
    covariance = _covariance(data, orders, best, thermal_chi_square, [wedge, epoch])
    basis = harmonics(np.radians(_ANGLES), orders.shape) / CYCLES_PER_UAS
    alias_error = 1 / aliases_per_uas if may_be_shifted else 0.0
    return ObservedRing(
        diameter=float(best.mean_diameter / CYCLES_PER_UAS),
        error=float(np.hypot(np.sqrt(covariance[0, 0]) / CYCLES_PER_UAS, alias_error)),
        angles=_ANGLES.copy(),
        diameters=basis @ best.series,
        errors=np.hypot(np.sqrt(np.einsum("ai,ij,aj->a", basis, covariance, basis)), alias_error),
        circlipse=_circlipse(data, orders, best, covariance[0, 0] / best.covariance[0, 0]) if is_oval else None,
        chi_square=thermal_chi_square,
        rows=rows,
        model=np.sqrt(np.maximum(best.model * power_law, 0)),
    )


def fit_observed_ring(
    observation: Observation, window: Numbers, *, diameter_hint: float | None = None, max_diameter: float = 100.0
) -> ObservedRing:
    """Fit a ring to the amplitudes of the rows whose baselines lie within `window` (Gλ), at whatever angles and times.

    It raises `RingFitError`, and takes `diameter_hint` and `max_diameter`, as `fit_ring` does. Where the amplitudes
    scatter by more than their noise, as those of a varying source do, the errors come from that scatter.
    """
    data = validation.instance("observation", observation, Observation)
    low, high = validation.window(window, giga_wavelengths_at(data.frequency))
    hint = None
    if diameter_hint is not None:
        hint = validation.positive("diameter_hint", diameter_hint, 1e3, unit=MICROARCSECONDS)
    largest = validation.real("max_diameter", max_diameter, 20, 1e3, unit=MICROARCSECONDS)
    if data.stokes_parameter != "I":
        warn(
            f"the observation is of Stokes {data.stokes_parameter}, whose sign may differ between the ring's two "
            "sides. That moves its ringing by half a period, and the diameter with it: fit Stokes I"
        )
    rows = np.flatnonzero((data.baseline >= low) & (data.baseline <= high) & (data.baseline > 0) & distinct_rows(data))
    return _fit_rows(data, rows, hint, largest)


def true_diameters(image: Image, sky: Sky, angles: np.ndarray) -> np.ndarray:
    """Measure the widths, in μas, of the curve on which an image's subimage of order 1 is centred.

    They are taken along baselines at `angles` degrees east of north.
    """
    frame = image.layer(1)._frame
    nodes = frame.cache.nodes
    with nodes.backend.active():
        flux = nodes.backend.to_host(frame.flux).astype(float)
        span = nodes.span(frame.layers)
        alpha = nodes.backend.to_host(nodes.columns["alpha"][span])
        beta = nodes.backend.to_host(nodes.columns["beta"][span])
    sector = (np.arctan2(beta, alpha) % (2 * np.pi) * _SCREEN_SECTORS / (2 * np.pi)).astype(int) % _SCREEN_SECTORS
    sector_flux = np.bincount(sector, flux, _SCREEN_SECTORS)
    if not sector_flux.any():
        return np.asarray(np.nan * angles)
    is_lit = sector_flux > 0
    alpha_moment = np.bincount(sector, flux * alpha, _SCREEN_SECTORS)[is_lit]
    beta_moment = np.bincount(sector, flux * beta, _SCREEN_SECTORS)[is_lit]
    along_alpha, along_beta = sky.screen_baselines(np.sin(np.radians(angles)), np.cos(np.radians(angles)))
    projected_centres = (np.outer(along_alpha, alpha_moment) + np.outer(along_beta, beta_moment)) / sector_flux[is_lit]
    return np.asarray(np.ptp(projected_centres, axis=1) * image.view.theta_g)
