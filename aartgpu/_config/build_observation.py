"""The table [observation], checked."""

from dataclasses import replace

from .._core import validation
from .._core.errors import InputError, RingFitError
from .._core.schema import TABLES, ObservationKeys
from .._imaging.movie import Movie
from .._io.observation_tables import read_observation, read_stations
from .._io.uvfits_writer import stations_of
from .._ring.array_measurement import fit_observed_ring
from .._ring.observed import ObservedRing
from .._vlbi.observation import Observation, names_in
from .._vlbi.schedule import Schedule, coverage
from .._vlbi.simulate import checked_errors, observe
from .._vlbi.sky import Sky, days_per_m
from .._vlbi.stations import named_array

SCHEDULE_KEYS = tuple(TABLES["observation"])[1:10]


def real_rows(keys: ObservationKeys) -> Observation | None:
    """Read the observation whose rows take the place of a schedule, if there is one."""
    if keys["path"] is None:
        return None
    for name, value in keys.items():
        if name in SCHEDULE_KEYS and value != TABLES["observation"][name].default:
            raise InputError(f"path gives the stations and the times, so {name} would have no effect: leave one out")
    return read_observation(keys["path"])


def _ready_for_uvfits(rows: Observation, sky: Sky) -> Observation:
    """Add what a table does not say and UVFITS needs."""
    if not rows.stations:
        rows = replace(rows, stations=[station for station in named_array("eht") if station.name in names_in(rows)])
    if rows.ra is None or rows.dec is None:
        rows = replace(rows, ra=sky.ra, dec=sky.dec)
    rows = replace(rows, name=rows.name or sky.name, bandwidth=rows.bandwidth or Schedule.bandwidth)
    stations_of(rows)  # for the errors that it raises
    return rows


class ConfiguredObservation:
    def __init__(self, keys: ObservationKeys, sky: Sky, rows: Observation | None) -> None:
        self._keys, self._sky = keys, sky
        checked_errors(keys["gain_error"], keys["phase_error"])
        validation.integer("seed", keys["seed"])
        for name, value in ("noise", keys["noise"]), ("scattering", keys["scattering"]):
            validation.flag(name, value)
        self.window = None if keys["window"] is None else validation.window(keys["window"])
        validation.positive("diameter_hint", 1 if keys["diameter_hint"] is None else keys["diameter_hint"], 1e3)
        if rows is not None:
            self.rows = _ready_for_uvfits(rows, sky)
        else:
            timing = keys["hours"], keys["interval"], keys["integration"]
            schedule = Schedule(
                *timing,
                days=keys["days"],
                bandwidth=keys["bandwidth"],
                elevations=keys["elevations"],
                precession=keys["precession"],
            )
            self.rows = coverage(
                keys["array"] if keys["stations"] is None else read_stations(keys["stations"]), schedule, sky
            )
        self.longest = float(self.rows.baseline.max())
        self.times = [(day - sky.mjd) / days_per_m(sky) for day in (self.rows.mjd.min(), self.rows.mjd.max())]

    def of(self, movie: Movie) -> Observation:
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

    def ring_in(self, seen: Observation) -> tuple[ObservedRing | None, str]:
        """Or why there is none."""
        try:
            return fit_observed_ring(
                seen, self.window, diameter_hint=self._keys["diameter_hint"]
            ) if self.window else None, ""
        except RingFitError as error:
            return None, str(error)
