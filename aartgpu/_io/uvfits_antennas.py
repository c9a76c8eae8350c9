"""The antenna tables of a UVFITS file (AIPS Memo 117, section 4.1): stations, their feeds, and the time system."""

import datetime
import math
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._core import validation
from .._core.constants import LIGHT_SPEED, MJD_ZERO
from .._core.errors import InputError
from .._vlbi.observation import Observation
from .._vlbi.stations import Orbit, Station, is_on_the_ground, toward_source
from .fits import typed_text
from .uvfits_groups import Hdu, column, has_column, keyword, tables_named, text_column

IN_ORBIT = 2  # a mount's code
MJD_EPOCH = datetime.date(1858, 11, 17)
_ATOMIC_TIME = {"IAT", "TAI"}
_SAME_LENGTH = 0.02  # precession moves a baseline by 0.5% in 20 years, and the band's mean frequency varies by row
_SAME_PLACE = 100  # metres, which is more than two catalogues differ by and less than two pads of an array do


def day_of(text: str) -> int | None:
    """Convert a FITS date, as YYYY-MM-DD or as the last century's DD/MM/YY, to an MJD. It is None if unreadable."""
    modern = re.match(r"(\d{4})-?(\d\d)-?(\d\d)", text)
    old = re.match(r"(\d\d)/(\d\d)/(\d\d)$", text)
    with suppress(ValueError):
        if modern:
            return (datetime.date(*map(int, modern.groups())) - MJD_EPOCH).days
        if old:
            return (datetime.date(1900 + int(old[3]), int(old[2]), int(old[1])) - MJD_EPOCH).days
    return None


class AntennaTable:
    """The AIPS AN table of one subarray. Its station numbers mean nothing in any other."""

    def __init__(self, table: Hdu, primary_header: Hdu) -> None:
        self._table = table
        self._primary_header = primary_header
        self.header = table.header
        self.reference_day = day_of(keyword(self.header, "RDATE"))
        self.handedness = keyword(self.header, "XYZHAND")[:1]
        self._numbers = column(table, "NOSTA").astype(int).tolist()
        if has_column(table, "FULLNAME"):  # ours, for names that ANNAME cannot hold
            names = [typed_text(name) for name in column(table, "FULLNAME").tolist()]
        else:
            names = text_column(table, "ANNAME")
        self.names = [name or str(number) for name, number in zip(names, self._numbers, strict=True)]
        feeds = text_column(table, "POLTYA") if has_column(table, "POLTYA") else [""] * len(names)
        self.is_linear = np.isin(np.char.upper(feeds), ["X", "Y", "V", "H"])
        self.feed_angles = column(table, "POLAA") if has_column(table, "POLAA") else np.zeros(len(names))

    def entries_of(self, numbers: np.ndarray) -> np.ndarray:
        """Find the table's entry for each of an array of station numbers."""
        used, which = np.unique(numbers, return_inverse=True)
        for number in used.tolist():
            if number not in self._numbers:
                raise InputError(f"its rows use station {number}, which its AIPS AN table lacks")
            if self._numbers.count(number) > 1:
                raise InputError(f"its AIPS AN table gives the number {number} to several stations")
        entries = [self._numbers.index(number) for number in used.tolist()]
        names = [self.names[entry] for entry in entries]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"its AIPS AN table gives the name {name!r} to several stations")
        return np.array(entries)[which].reshape(numbers.shape)

    def seconds_ahead_of_utc(self, mjd: float, accuracy_warnings: list[str]) -> float:
        """Find how far the file's clock is ahead of UTC, for an observation at this date."""
        # The memo spells this keyword in both ways.
        systems = {keyword(self.header, "TIMSYS"), keyword(self.header, "TIMESYS")} - {""}
        if not systems:
            systems = {keyword(self._primary_header, "TIMESYS")} - {""}
        stated = float(self.header.get("DATUTC") or 0)
        if systems == {"UTC"}:
            if stated:
                accuracy_warnings.append(
                    f"its time system is UTC, so its DATUTC of {stated:g} s contradicts it and is ignored"
                )
            return 0.0
        if stated or not systems:
            return stated
        if not systems <= _ATOMIC_TIME:
            raise InputError(f"its time system is {' and '.join(sorted(systems))}, and no DATUTC relates that to UTC")
        if self.header.get("IATUTC"):
            return float(self.header["IATUTC"])
        erfa = validation.optional_module("erfa", "fits", "counting leap seconds")
        return float(erfa.dat(*erfa.jd2cal(MJD_ZERO, mjd)))

    def _geocentric_places(self) -> np.ndarray:
        """Compute right-handed coordinates in metres, shaped (entry, axis)."""
        centre = np.array([self.header.get(f"ARRAY{axis}") or 0 for axis in "XYZ"], float)
        places = column(self._table, "STABXYZ").astype(float)
        if centre.any():
            # The memo's places are relative to the array's centre, with x in its meridian. Some writers' are not.
            equatorial = (places[:, 0] + 1j * places[:, 1]) * np.exp(1j * np.arctan2(centre[1], centre[0]))
            from_centre = centre + np.transpose([equatorial.real, equatorial.imag, places[:, 2]])
            grounded_as_given = sum(map(is_on_the_ground, places))
            grounded_from_centre = sum(map(is_on_the_ground, from_centre[places.any(axis=1)]))
            if not grounded_as_given or grounded_from_centre > grounded_as_given:
                places = from_centre
        if self.handedness == "L":
            places[:, 1] *= -1
        return places

    def _orbit(self, entry: int, epoch: float) -> Orbit | None:
        """Build an entry's orbit from its elements at the MJD `epoch`. It is None if the table holds no elements."""
        if not has_column(self._table, "ORBPARM") or column(self._table, "ORBPARM").shape != (len(self.names), 6):
            return None
        semi_major_axis, *rest = column(self._table, "ORBPARM")[entry].tolist()
        elements = zip(("eccentricity", "inclination", "node", "periapsis", "anomaly"), rest, strict=True)
        return Orbit(semi_major_axis / 1e3, **dict(elements), mjd=epoch)

    def stations(
        self, used: np.ndarray, first_mjd: float, clock_offset: float, accuracy_warnings: list[str]
    ) -> list[Station]:
        """List the stations whose places are known. The file's clock is `clock_offset` seconds ahead of UTC.

        The rows need no places, so one that is not valid is left unknown. That is warned of if the station's entry
        is among those that the rows have `used`.
        """
        table = self._table
        if not has_column(table, "STABXYZ"):
            accuracy_warnings.append("its AIPS AN table has no column STABXYZ, so the stations' places are unknown")
            return []
        count = len(self.names)
        sefds = column(table, "SEFD") if has_column(table, "SEFD") else np.zeros(count)
        mounts = column(table, "MNTSTA") if has_column(table, "MNTSTA") else np.zeros(count)
        day = math.floor(first_mjd) if self.reference_day is None else self.reference_day
        stations = []
        for k, place in enumerate(self._geocentric_places()):
            if mounts[k] != IN_ORBIT and not place.any():
                continue  # (0, 0, 0) is how a file says that it knows no place
            sefd = float(sefds[k]) if 0 < sefds[k] < math.inf else None
            try:
                orbit = self._orbit(k, day - clock_offset / 86400) if mounts[k] == IN_ORBIT else None
                if mounts[k] == IN_ORBIT and orbit is None and not column(table, "STABXYZ")[k].any():
                    raise InputError("it is in orbit, but ORBPARM does not hold its six elements")
                stations.append(Station(self.names[k], orbit or place, sefd))
            except InputError as error:
                if k in used:
                    accuracy_warnings.append(f"the place of its station {self.names[k]!r} is left unknown ({error})")
        return stations


def antenna_tables(hdus: Hdu, subarrays: list[int]) -> dict[int, AntennaTable]:
    """Read the table of each of these subarrays, which is the one whose version is the subarray's number."""
    tables = tables_named(hdus, "AIPS AN")
    if len(tables) == 1 and subarrays == [1]:
        tables = {1: next(iter(tables.values()))}  # some writers leave the version at 0
    frequency = tables[min(tables)].header.get("FREQ") or 0
    for subarray in subarrays:
        if subarray not in tables:
            raise InputError(f"its rows are of subarray {subarray}, but it has no AIPS AN table of that version")
        if not math.isclose(tables[subarray].header.get("FREQ") or frequency, frequency, rel_tol=1e-6):
            raise InputError(f"its subarray {subarray} has a reference frequency of its own: split it first")
    return {subarray: AntennaTable(tables[subarray], hdus[0].header) for subarray in subarrays}


def merged_stations(stations: list[Station]) -> list[Station]:
    """Keep one station of each name, from the lists of several subarrays."""
    merged: dict[str, Station] = {}
    for station in stations:
        first = merged.setdefault(station.name, station)
        if isinstance(first.place, Orbit) or isinstance(station.place, Orbit):
            continue
        if np.linalg.norm(np.subtract(first.place, station.place)) > _SAME_PLACE:
            raise InputError(f"its subarrays put the station {station.name} in different places: split it first")
    return list(merged.values())


def _places_give_baselines(data: Observation, stations: list[Station]) -> bool:
    """Tell whether these places give most of a sample of rows their projected lengths."""
    names = [station.name for station in stations]
    rows = np.flatnonzero(np.isin(data.first, names) & np.isin(data.second, names))
    if not rows.size or data.ra is None or data.dec is None:
        return False
    rows = rows[:: 1 + len(rows) // 100]
    places = toward_source(stations, data.mjd[rows], data.ra, data.dec)[0]
    first = places[[names.index(name) for name in data.first[rows]], range(len(rows))]
    second = places[[names.index(name) for name in data.second[rows]], range(len(rows))]
    lengths = np.linalg.norm((first - second)[:, :2], axis=1) * data.frequency / LIGHT_SPEED
    return bool(np.isclose(lengths, data.baseline[rows], rtol=_SAME_LENGTH, atol=0).mean() > 0.9)


def with_handedness_of_baselines(data: Observation) -> Observation:
    """Mirror the stations if only that agrees with u and v. Old VLBI files are left-handed, and do not say so."""
    mirrored = [
        station if isinstance(station.place, Orbit) else replace(station, place=np.multiply(station.place, (1, -1, 1)))
        for station in data.stations
    ]
    if _places_give_baselines(data, list(data.stations)) or not _places_give_baselines(data, mirrored):
        return data
    return replace(data, stations=mirrored)
