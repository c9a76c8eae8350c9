"""Where stations are as the Earth turns, by the routines on which Astropy's frames rest."""

from collections.abc import Sequence

import numpy as np

from .._core import validation
from .._core.constants import EARTH_RADIUS, MJD_ZERO
from .stations import Orbit, Station, position_in


def toward_source(
    stations: Sequence[Station], mjd: np.ndarray, ra: float, dec: float, precession: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """In metres east, north and toward the source in J2000, shaped (station, time, axis); and its elevation in degrees.

    From orbit that is NaN, or -90 behind the Earth. UT1 is taken as UTC, which needs no tables and errs by under 7e-5.
    """
    erfa = validation.optional_module("erfa", "fits", "the Earth's rotation")
    dates, (ra, dec) = (MJD_ZERO, mjd, MJD_ZERO, mjd), np.radians([ra, dec])  # a minute's error in TT is nothing here
    to_earth = erfa.c2t00b(*dates, 0, 0) if precession else erfa.rz(erfa.gmst00(*dates), np.eye(3))
    east, source = np.array([-np.sin(ra), np.cos(ra), 0]), erfa.s2c(ra, dec)
    axes, places, elevations = np.array([east, np.cross(source, east), source]), [], []
    for station in stations:
        if isinstance(station.place, Orbit):
            places.append(place := position_in(station.place, mjd) @ axes.T)
            elevations.append(np.where((place[:, 2] < 0) & (np.hypot(*place.T[:2]) < EARTH_RADIUS), -90, np.nan))
        else:
            places.append(np.array(station.place) @ to_earth @ axes.T)
            zenith = erfa.s2c(*erfa.gc2gd(erfa.WGS84, station.place)[:2])
            elevations.append(np.degrees(np.arcsin(np.clip(zenith @ to_earth @ source, -1, 1))))
    return np.array(places), np.array(elevations)
