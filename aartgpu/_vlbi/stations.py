"""Telescopes on the ground and in orbit, where they are as the Earth turns, and the arrays that are known by name."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias, get_args

import numpy as np

from .._core import validation
from .._core.constants import EARTH_GM, EARTH_RADIUS, MJD_ZERO
from .._core.errors import InputError, warn
from .._core.types import ArrayName, Numbers
from .._core.units import DATE, DEGREES, GIGAHERTZ, JANSKYS, KILOMETRES, METRES, PURE_NUMBER
from .rows import SECONDS_A_DAY

# The distances from the Earth's centre in metres, between which a place is on the ground.
_LOWEST_GROUND = 6.3e6
_HIGHEST_GROUND = 6.42e6


@dataclass(frozen=True)
class Orbit:
    """A Keplerian orbit round the Earth: `semi_major_axis` in km, and angles in degrees from the J2000 equator.

    `node` is the right ascension of the ascending node, and `anomaly` the mean anomaly at the date `mjd`.
    """

    semi_major_axis: float
    _: KW_ONLY
    eccentricity: float = 0.0
    inclination: float = 90.0
    node: float = 0.0
    periapsis: float = 0.0
    anomaly: float = 0.0
    mjd: float = 51544.5

    def __post_init__(self) -> None:
        units = {"semi_major_axis": KILOMETRES, "eccentricity": PURE_NUMBER, "mjd": DATE}
        elements = {
            name: validation.real(name, value, unit=units.get(name, DEGREES)) for name, value in vars(self).items()
        }
        validation.store(self, **elements)
        validation.real("eccentricity", self.eccentricity, 0, 0.99)
        lowest = validation.positive("semi_major_axis in km", self.semi_major_axis, 1.5e6) * (1 - self.eccentricity)
        if 1e3 * lowest < EARTH_RADIUS:
            raise InputError(f"an orbit that comes within {lowest:g} km of the Earth's centre meets the ground")


def mean_anomaly(orbit: Orbit, mjd: np.ndarray) -> np.ndarray:
    """Give the mean anomaly M = M₀ + n (t - t₀) in radians, where n = √(GM / a³) is the mean motion."""
    mean_motion = math.sqrt(EARTH_GM / (1e3 * orbit.semi_major_axis) ** 3)
    return (math.radians(orbit.anomaly) + mean_motion * SECONDS_A_DAY * (mjd - orbit.mjd)) % (2 * np.pi)


def _position_in_orbit(orbit: Orbit, mjd: np.ndarray) -> np.ndarray:
    """Give the position in J2000 in metres, shaped (time, axis), by solving Kepler's equation M = E - e sin E."""
    mean = mean_anomaly(orbit, mjd)
    e = orbit.eccentricity
    eccentric = np.full(mean.shape, np.pi)  # from which Newton's method always converges
    for _ in range(30):
        eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    tilt, node, periapsis = np.radians([orbit.inclination, orbit.node, orbit.periapsis])
    # A point of a plane is a complex number here, in units of the semi-major axis.
    in_plane = (np.cos(eccentric) - e + 1j * math.sqrt(1 - e * e) * np.sin(eccentric)) * np.exp(1j * periapsis)
    equatorial = (in_plane.real + 1j * in_plane.imag * np.cos(tilt)) * np.exp(1j * node)
    return 1e3 * orbit.semi_major_axis * np.transpose([equatorial.real, equatorial.imag, in_plane.imag * np.sin(tilt)])


@dataclass(frozen=True)
class Station:
    """A telescope on the ground or in orbit.

    Parameters
    ----------
    name : str
        Any printable text that is not blank.
    place : array_like or Orbit
        Its geocentric (x, y, z) in metres, an Astropy `EarthLocation`, or its orbit.
    sefd : float, optional
        The system equivalent flux density of one hand, in Jy. If the hands differ, it is their root mean square.
    sefd_ratio : float, optional
        The SEFD of the right hand over that of the left.
    """

    name: str
    place: Numbers | Orbit
    sefd: float | None = None
    _: KW_ONLY
    sefd_ratio: float = field(default=1.0, compare=False, repr=False)

    def __post_init__(self) -> None:
        name = validation.instance("a station's name", self.name, str)
        if not name.strip() or not name.isprintable():
            raise InputError(f"a station's name must be printable and not blank, not {name!r}")
        if self.sefd is not None:
            validation.store(self, sefd=validation.positive(f"the SEFD of {self.name}", self.sefd, unit=JANSKYS))
        validation.store(self, sefd_ratio=validation.positive(f"the sefd_ratio of {self.name}", self.sefd_ratio))
        if not isinstance(self.place, Orbit):
            place = validation.vector(f"the place of {self.name}", self.place, 3, unit=METRES)
            validation.store(self, place=tuple(place.tolist()))
            if not is_on_the_ground(place):
                distance = f"{np.linalg.norm(place):.4g} m from the Earth's centre"
                raise InputError(f"{self.name} is {distance}: give geocentric metres, or an Orbit")


def sefd_of_each_hand(station: Station) -> tuple[float, float]:
    """Give the SEFDs of the right and the left hand, in Jy."""
    if station.sefd is None:
        raise InputError(f"{station.name} has no SEFD, so its noise is unknown")
    left = station.sefd * math.sqrt(2) / math.hypot(1, station.sefd_ratio)
    return station.sefd_ratio * left, left


def is_on_the_ground(place: np.ndarray) -> bool:
    return bool(_LOWEST_GROUND < np.linalg.norm(place) < _HIGHEST_GROUND)


def toward_source(
    stations: Sequence[Station], mjd: np.ndarray, ra: float, dec: float, precession: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Give the stations' places in the frame of a source, and its elevation at each, in degrees.

    Places are in metres east, north and toward the source in J2000, shaped (station, time, axis). From orbit the
    elevation is NaN, or -90 behind the Earth. The Earth turns by ERFA's routines, on which Astropy's frames rest. UT1
    is taken as UTC, which needs no tables and errs by under 7e-5.
    """
    erfa = validation.optional_module("erfa", "fits", "the Earth's rotation")
    dates = MJD_ZERO, mjd, MJD_ZERO, mjd  # in UT1 and in TT, where a minute's error is nothing here
    to_earth = erfa.c2t00b(*dates, 0, 0) if precession else erfa.rz(erfa.gmst00(*dates), np.eye(3))
    ra, dec = np.radians([ra, dec])
    source = erfa.s2c(ra, dec)
    east = np.array([-np.sin(ra), np.cos(ra), 0])
    axes = np.array([east, np.cross(source, east), source])
    places = []
    elevations = []
    for station in stations:
        if isinstance(station.place, Orbit):
            place = _position_in_orbit(station.place, mjd) @ axes.T
            is_behind_earth = (place[:, 2] < 0) & (np.hypot(place[:, 0], place[:, 1]) < EARTH_RADIUS)
            elevation = np.where(is_behind_earth, -90, np.nan)
        else:
            place = np.array(station.place) @ to_earth @ axes.T
            longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, station.place)
            zenith = erfa.s2c(longitude, latitude)
            elevation = np.degrees(np.arcsin(np.clip(zenith @ to_earth @ source, -1, 1)))
        places.append(place)
        elevations.append(elevation)
    return np.array(places), np.array(elevations)


# Places are from the antenna tables of the EHT's releases 2019-D01-01 and 2022-D02-01, and for the last three from
# ngehtsim's latitudes, longitudes and heights (Pesce et al.). The SEFDs at 230 GHz are eht-imaging's (Chael et al.).
_EHT = {
    "AA": ((2225060.8, -5440059.6, -2481681.2), 90),  # ALMA
    "AP": ((2225039.5, -5441197.6, -2479303.4), 3500),  # APEX
    "AZ": ((-1828796.2, -5054406.8, 3427865.2), 5000),  # SMT
    "JC": ((-5464584.7, -2493001.2, 2150654.0), 6000),  # JCMT
    "LM": ((-768715.6, -5988507.1, 2063354.9), 600),  # LMT
    "PV": ((5088967.7, -301681.2, 3825012.2), 1400),  # IRAM 30 m
    "SM": ((-5464555.5, -2492928.0, 2150797.2), 4900),  # SMA
    "SP": ((809.8, -816.8, -6359568.7), 5000),  # SPT
    "GL": ((541545, -1387982, 6180958), 10000),  # the Greenland Telescope
    "KP": ((-1995961, -5037420, 3357057), 10000),  # Kitt Peak 12 m
    "NN": ((4523956, 468039, 4460264), 1500),  # NOEMA
}
_STATIONS_IN_2017 = 8  # which come first
# eht-imaging's SEFDs at 345 GHz are this many times those at 230. They serve in the two bands.
_SEFD_FACTORS = {(200, 280): 1.0, (280, 380): 1.5}
# The 12-hour polar orbit of BHEX's studies. We turn it to face M87*, and assume 2kT/ηA for its dish of 3.4 m
# (arXiv:2504.15560) with T = 50 K and η = 0.75.
_BHEX_ORBIT = Orbit(26564, node=277.7)
_BHEX_SEFD = 20000


def _sefd_factor(name: str, frequency: float) -> float:
    """Give the ratio of an array's SEFDs at this frequency to those at 230 GHz, and warn if that is not known."""
    for (low, high), factor in _SEFD_FACTORS.items():
        if low <= frequency < high:
            return factor
    warn(f"the SEFDs of {name!r} are for 200 to 380 GHz, not {frequency:g}: give stations of your own")
    return 1.0


def named_array(name: ArrayName, frequency: float = 230.0) -> list[Station]:
    """List the stations of "eht2017", of today's "eht", or of "bhex", which adds one in orbit.

    Their SEFDs are those at `frequency` GHz.
    """
    name = validation.choice("the array", name, get_args(ArrayName))
    factor = _sefd_factor(name, validation.positive("frequency", frequency, unit=GIGAHERTZ))
    ground = [Station(code, place, factor * sefd) for code, (place, sefd) in _EHT.items()]
    if name == "eht2017":
        return ground[:_STATIONS_IN_2017]
    if name == "bhex":
        return [*ground, Station("BHEX", _BHEX_ORBIT, _BHEX_SEFD)]
    return ground


StationsLike: TypeAlias = ArrayName | Sequence[Station]


def as_stations(given: StationsLike, frequency: float) -> list[Station]:
    """Look up the name of an array, or check a list of stations."""
    if isinstance(given, str):
        return named_array(given, frequency)
    if not isinstance(given, Sequence):
        raise InputError(f"stations must be the name of an array or a list of Station, not {str(given)[:60]}")
    stations = [validation.instance("a station", station, Station) for station in given]
    names = [station.name for station in stations]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise InputError(f"two stations are named {repeated[0]}")
    return stations
