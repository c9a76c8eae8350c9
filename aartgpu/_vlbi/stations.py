"""Telescopes on the ground and in orbit, and the arrays that are known by name."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TypeAlias, get_args

import numpy as np

from .._core import validation
from .._core.constants import EARTH_GM, EARTH_RADIUS
from .._core.errors import InputError, warn
from .._core.types import ArrayName, Numbers
from .._core.units import DATE, DEGREES, GIGAHERTZ, JANSKYS, KILOMETRES, METRES, PURE_NUMBER

_ON_THE_GROUND = 6.3e6, 6.42e6  # metres from the Earth's centre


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
            name: validation.real(name, each, unit=units.get(name, DEGREES)) for name, each in vars(self).items()
        }
        validation.store(self, **elements)
        validation.real("eccentricity", self.eccentricity, 0, 0.99)
        lowest = validation.positive("semi_major_axis in km", self.semi_major_axis, 1.5e6) * (1 - self.eccentricity)
        if 1e3 * lowest < EARTH_RADIUS:
            raise InputError(f"an orbit that comes within {lowest:g} km of the Earth's centre meets the ground")


def mean_anomaly(orbit: Orbit, mjd: np.ndarray) -> np.ndarray:
    """In radians."""
    motion = math.sqrt(EARTH_GM / (1e3 * orbit.semi_major_axis) ** 3)
    return (math.radians(orbit.anomaly) + motion * 86400 * (mjd - orbit.mjd)) % (2 * np.pi)


def position_in(orbit: Orbit, mjd: np.ndarray) -> np.ndarray:
    """In metres, shaped (time, axis)."""
    mean, e = mean_anomaly(orbit, mjd), orbit.eccentricity
    eccentric = np.full(mean.shape, np.pi)  # from which Newton's method always solves Kepler's equation
    for _ in range(30):
        eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    tilt, node, periapsis = np.radians([orbit.inclination, orbit.node, orbit.periapsis])
    flat = (np.cos(eccentric) - e + 1j * math.sqrt(1 - e * e) * np.sin(eccentric)) * np.exp(1j * periapsis)
    equatorial = (flat.real + 1j * flat.imag * np.cos(tilt)) * np.exp(1j * node)
    return 1e3 * orbit.semi_major_axis * np.transpose([equatorial.real, equatorial.imag, flat.imag * np.sin(tilt)])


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
    return bool(_ON_THE_GROUND[0] < np.linalg.norm(place) < _ON_THE_GROUND[1])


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
_IN_2017 = 8
# eht-imaging's SEFDs at 345 GHz are this many times those at 230. They serve in the two bands.
_BANDS = {(200, 280): 1.0, (280, 380): 1.5}
# The 12-hour polar orbit of BHEX's studies. We turn it to face M87*, and assume 2kT/ηA for its dish of 3.4 m
# (arXiv:2504.15560) with T = 50 K and η = 0.75.
_BHEX = Orbit(26564, node=277.7), 20000


def named_array(name: ArrayName, frequency: float = 230.0) -> list[Station]:
    """The stations of "eht2017", today's "eht", or "bhex", which adds one in orbit; with SEFDs at `frequency` GHz."""
    name = validation.choice("the array", name, get_args(ArrayName))
    frequency = validation.positive("frequency", frequency, unit=GIGAHERTZ)
    factor = next((each for (low, high), each in _BANDS.items() if low <= frequency < high), None)
    if factor is None:
        warn(f"the SEFDs of {name!r} are for 200 to 380 GHz, not {frequency:g}: give stations of your own")
    ground = [Station(code, place, (factor or 1) * sefd) for code, (place, sefd) in _EHT.items()]
    return ground[:_IN_2017] if name == "eht2017" else ground + [Station("BHEX", *_BHEX)] * (name == "bhex")


StationsLike: TypeAlias = ArrayName | Sequence[Station]


def as_stations(given: StationsLike, frequency: float) -> list[Station]:
    if isinstance(given, str):
        return named_array(given, frequency)
    if not isinstance(given, Sequence):
        raise InputError(f"stations must be the name of an array or a list of Station, not {str(given)[:60]}")
    names = [validation.instance("a station", each, Station).name for each in given]
    for name in {name for name in names if names.count(name) > 1}:
        raise InputError(f"two stations are named {name}")
    return [each for each in given if isinstance(each, Station)]
