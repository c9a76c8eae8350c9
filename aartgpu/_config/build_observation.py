"""Check the two tables that ask for visibilities: [visibility] for radial cuts, and [observation] for an array."""

import math
from dataclasses import replace

import numpy as np

from .._core import validation
from .._core.errors import InputError, RingFitError
from .._core.resources import require_memory
from .._core.schema import TABLES, ObservationKeys, VisibilityKeys
from .._imaging.movie import Movie
from .._imaging.nufft import FINEST_TOLERANCE
from .._io.observation_tables import read_observation, read_stations
from .._io.tables import read_baselines
from .._io.uvfits_writer import stations_of
from .._ring.observed import ObservedRing, fit_observed_ring
from .._vlbi.observation import Observation, names_in
from .._vlbi.schedule import Schedule, coverage
from .._vlbi.simulate import checked_errors, observe
from .._vlbi.sky import Sky, days_per_m
from .._vlbi.stations import named_array

# The keys of [observation] that say when and with which stations to observe. A real observation takes their place.
SCHEDULE_KEYS = (
    "array",
    "stations",
    "hours",
    "days",
    "interval",
    "integration",
    "bandwidth",
    "elevations",
    "precession",
)


def _cut_angles(given: int | list[float]) -> np.ndarray:
    """Give the angles in degrees, from a list of them or from a count to spread over 180°."""
    if isinstance(given, list):
        return validation.vector("angles", given)
    count = validation.integer("angles", given, 1, 100_000)
    return 180 * np.arange(count) / count


class RadialCuts:
    """The table [visibility], checked: radial cuts through the (u, v) plane, and any table of further points."""

    def __init__(self, keys: VisibilityKeys, sky: Sky) -> None:
        shortest = validation.real("min_baseline", keys["min_baseline"], 0)
        self.angles = _cut_angles(keys["angles"])
        longest = validation.real("max_baseline", keys["max_baseline"], shortest)
        step = validation.positive("step", keys["step"])
        if not self.angles.size:
            raise InputError("angles must not be an empty list")
        points = min((longest - shortest) / step, 1e18) + 1
        request = f"{self.angles.size} cuts of {points:.3g} baselines"
        require_memory(400 * points * self.angles.size, request, "take a longer step")
        # The margin keeps the last baseline where the step divides the range but for rounding.
        self.baselines = shortest + step * np.arange(math.floor(points + 1e-9))

        self.tolerance = validation.real("tolerance", keys["tolerance"], FINEST_TOLERANCE, 1)
        self.by_layer = validation.flag("by_layer", keys["by_layer"])
        self.radon = validation.flag("radon", keys["radon"])
        self.noise = validation.real("noise", keys["noise"], 0)
        self.seed = validation.integer("seed", keys["seed"])
        self.table = None if keys["table"] is None else read_baselines(keys["table"], sky)  # rows of (u, v, time)
        self.longest = longest
        if self.table is not None:
            self.longest = max(longest, np.hypot(self.table[:, 0], self.table[:, 1]).max())


def read_real_observation(keys: ObservationKeys) -> Observation | None:
    """Read the observation whose rows take the place of a schedule, if there is one."""
    if keys["path"] is None:
        return None
    for name, value in keys.items():
        if name in SCHEDULE_KEYS and value != TABLES["observation"][name].default:
            raise InputError(f"path gives the stations and the times, so {name} would have no effect: leave one out")
    return read_observation(keys["path"])


def _ready_for_uvfits(rows: Observation, sky: Sky) -> Observation:
    """Add to a real observation what a text table does not say and UVFITS needs."""
    if not rows.stations:
        rows = replace(rows, stations=[station for station in named_array("eht") if station.name in names_in(rows)])
    if rows.ra is None or rows.dec is None:
        rows = replace(rows, ra=sky.ra, dec=sky.dec)
    rows = replace(rows, name=rows.name or sky.name, bandwidth=rows.bandwidth or Schedule.bandwidth)
    stations_of(rows)  # for the errors that it raises
    return rows


def _scheduled_rows(keys: ObservationKeys, sky: Sky) -> Observation:
    """Give the times, baselines and errors with which the configured array sees the source."""
    schedule = Schedule(
        keys["hours"],
        keys["interval"],
        keys["integration"],
        days=keys["days"],
        bandwidth=keys["bandwidth"],
        elevations=keys["elevations"],
        precession=keys["precession"],
    )
    array = keys["array"] if keys["stations"] is None else read_stations(keys["stations"])
    return coverage(array, schedule, sky)


class ConfiguredObservation:
    """The table [observation], checked, with the `rows` to observe: a real observation's, or else a schedule's."""

    def __init__(self, keys: ObservationKeys, sky: Sky, real_rows: Observation | None) -> None:
        self._keys = keys
        self._sky = sky
        checked_errors(keys["gain_error"], keys["phase_error"])
        validation.integer("seed", keys["seed"])
        validation.flag("noise", keys["noise"])
        validation.flag("scattering", keys["scattering"])
        self.window = None if keys["window"] is None else validation.window(keys["window"])
        if keys["diameter_hint"] is not None:
            validation.positive("diameter_hint", keys["diameter_hint"], 1e3)
        self.rows = _scheduled_rows(keys, sky) if real_rows is None else _ready_for_uvfits(real_rows, sky)
        self.longest = float(self.rows.baseline.max())
        first_and_last_dates = self.rows.mjd.min(), self.rows.mjd.max()
        self.times = [(date - sky.mjd) / days_per_m(sky) for date in first_and_last_dates]  # in M

    def of(self, movie: Movie) -> Observation:
        """Simulate the observation of a movie, with the configured noise, gains and scattering."""
        keys = self._keys
        return observe(
            movie,
            self.rows,
            self._sky,
            noise=keys["noise"],
            gain_error=keys["gain_error"],
            phase_error=keys["phase_error"],
            scattering=keys["scattering"],
            seed=keys["seed"],
        )

    def ring_in(self, observation: Observation) -> tuple[ObservedRing | None, str]:
        """Fit the ring within `window`, if that is set. Give the ring or None, and the reason for any failure."""
        if self.window is None:
            return None, ""
        try:
            ring = fit_observed_ring(observation, self.window, diameter_hint=self._keys["diameter_hint"])
        except RingFitError as error:
            return None, str(error)
        return ring, ""
