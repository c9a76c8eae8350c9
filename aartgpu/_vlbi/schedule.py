"""The rows that an array would record on a schedule."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._core import validation
from .._core.constants import LIGHT_SPEED
from .._core.errors import InputError
from .._core.resources import require_memory
from .._core.types import Numbers, ObservedStokes
from .._core.units import DAYS, DEGREES, GIGAHERTZ, HOURS, SECONDS
from .agreement import warn_of_default_place
from .observation import Observation
from .rows import SECONDS_A_DAY
from .sky import Sky
from .stations import StationsLike, as_stations, sefd_of_each_hand, toward_source

_QUANTIZATION_EFFICIENCY = 0.88  # of sampling with two bits


@dataclass(frozen=True)
class Schedule:
    """The times at which an array observes.

    On each of `days`, counted from the sky's `mjd`, it observes for `hours`, and records for `integration` seconds in
    every `interval`.

    `bandwidth` is in GHz. A station on the ground takes part while the source is within these `elevations`, in degrees.
    The EHT's HOPS files and eht-imaging leave out `precession`, which moves a baseline by up to 0.5% of its length.
    """

    hours: float = 24.0
    interval: float = 600.0
    integration: float = 60.0
    _: KW_ONLY
    days: Numbers = (0.0,)
    bandwidth: float = 2.0
    elevations: Numbers = (10.0, 85.0)
    precession: bool = False

    def __post_init__(self) -> None:
        hours = validation.positive("hours", self.hours, 1e5, unit=HOURS)
        interval = validation.real("interval", self.interval, 0.1, unit=SECONDS)
        given_days = validation.vector("days", self.days, unit=DAYS)
        days = np.sort([validation.real("a day", day, -1e5, 1e5) for day in given_days])
        if not days.size or (24 * np.diff(days) < hours * (1 - 1e-9)).any():
            raise InputError(
                f"days must hold at least one, and lie {hours:g} hours apart or more, not {str(self.days)[:60]}"
            )
        low, high = validation.vector("elevations", self.elevations, 2, unit=DEGREES).tolist()
        if not 0 <= low < high <= 90:
            raise InputError(f"elevations must be two rising angles from 0 to 90 degrees, not {self.elevations}")
        validation.store(
            self,
            hours=hours,
            interval=interval,
            integration=validation.positive(
                "integration, which must fit in the interval,", self.integration, interval, unit=SECONDS
            ),
            days=tuple(days.tolist()),
            bandwidth=validation.positive("bandwidth in GHz", self.bandwidth, 1e3, unit=GIGAHERTZ),
            elevations=(low, high),
            precession=validation.flag("precession", self.precession),
        )


def _thermal_noise(one_product: np.ndarray, other_product: np.ndarray, schedule: Schedule) -> np.ndarray:
    """Give σ in Jy of the mean of two correlations, from the product SEFD₁ SEFD₂ of each.

    One correlation, such as RR, has σ = √(SEFD₁ SEFD₂ / (2 Δν Δt)) / 0.88. Stokes I is (RR + LL) / 2, so it has
    σ = √(σ_RR² + σ_LL²) / 2, which for equal hands is √2 less. Q and U come from RL and LR in the same way.
    """
    samples = 2e9 * schedule.bandwidth * schedule.integration
    return np.asarray(np.sqrt((one_product + other_product) / samples) / (2 * _QUANTIZATION_EFFICIENCY))


def coverage(stations: StationsLike, schedule: Schedule | None = None, sky: Sky | None = None) -> Observation:
    """Make an empty observation, with the times, baselines and thermal errors that these stations would have.

    `stations` is a list, or a name that `named_array` knows. Pass the result to `observe`.
    """
    schedule = validation.instance("schedule", schedule or Schedule(), Schedule)
    sky = validation.instance("sky", sky or Sky(), Sky)
    array = as_stations(stations, sky.frequency)
    sefds = [sefd_of_each_hand(station) for station in array]
    if len(array) < 2:
        raise InputError(f"an array needs at least 2 stations, not {len(array)}")
    warn_of_default_place(sky)
    times_a_day = math.ceil(3600 * schedule.hours / schedule.interval - 1e-9)
    most_rows = times_a_day * len(schedule.days) * len(array) ** 2 / 2
    require_memory(300 * most_rows, f"a schedule of up to {most_rows:.3g} rows", "take a longer interval")
    mjd = sky.mjd + np.add.outer(schedule.days, np.arange(times_a_day) * schedule.interval / SECONDS_A_DAY).ravel()
    place, elevation = toward_source(array, mjd, sky.ra, sky.dec, schedule.precession)
    lowest, highest = schedule.elevations
    sees = ~((elevation < lowest) | (elevation > highest))  # which holds for the NaN of a station in orbit
    first, second = np.triu_indices(len(array), 1)
    time, pair = np.nonzero((sees[first] & sees[second]).T)
    if not time.size:
        raise InputError(
            f"no two stations see {sky.name} at once in these {schedule.hours:g} hours from MJD {mjd[0]:g}"
        )
    first = first[pair]
    second = second[pair]
    names = np.array([station.name for station in array])
    u, v, _ = (place[first, time] - place[second, time]).T * sky.frequency / LIGHT_SPEED
    right, left = np.transpose(sefds)
    sigma = _thermal_noise(right[first] * right[second], left[first] * left[second], schedule)
    polarized: dict[ObservedStokes, tuple[np.ndarray, np.ndarray]] = {}
    if (right != left).any():  # otherwise Q and U have the errors of I
        crossed_sigma = _thermal_noise(right[first] * left[second], left[first] * right[second], schedule)
        polarized = {"Q": (np.zeros(1), crossed_sigma), "U": (np.zeros(1), crossed_sigma)}
    return Observation(
        mjd[time],
        names[first],
        names[second],
        u,
        v,
        np.zeros(1),
        sigma,
        sky.frequency,
        polarized=polarized,
        duration=np.array(schedule.integration),
        bandwidth=schedule.bandwidth,
        name=sky.name,
        ra=sky.ra,
        dec=sky.dec,
        stations=array,
    )
