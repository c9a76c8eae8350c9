"""Observations and arrays from text: the EHT's released tables, and eht-imaging's files of stations."""

import re

import numpy as np

from .._errors import FileError, InputError
from .._observing.observation import Observation
from .._observing.stations import Station, as_stations
from .._types import PathLike
from .atomic import as_path
from .table_header import Column, Quantity, find_columns
from .table_layout import TITLE_ADVICE, Layout, read_layout
from .table_lines import is_number, is_phrase, split
from .tables import BASELINES, as_dates, baseline_labels, in_giga_wavelengths, refuse_unit
from .uvfits import is_fits, read_uvfits

_JANSKYS, _ANGLES = (
    {"": 1, "jy": 1, "mjy": 1e-3},
    {**dict.fromkeys(("d", "deg", "degrees", "°"), np.pi / 180), "rad": 1},
)
_METRES, _GIGAHERTZ = {"": 1, "m": 1, "metres": 1, "meters": 1, "km": 1e3}, {"ghz": 1, "mhz": 1e-3, "hz": 1e-9}


_SOURCE = r'\bSRC\s*[:=]\s*([^\s,;|"]+)'
_FREQUENCY = r"\b(?:FREQ(?:UENCY)?|RF)\s*[:=]\s*(\d+(?:[.,]\d*)?)\s*([GM]?Hz)"
_OF_EHT_IMAGING = 13  # columns in its files of stations, where the fifth and sixth are the SEFDs of two hands


def _named(name: str, *aliases: str) -> Quantity:
    return Quantity(name, dict.fromkeys(aliases, ""), (), ())


_ROW = (
    *BASELINES,
    _named("iamp", "amp", "amplitude"),
    _named("iphase", "phase"),
    _named("isigma", "sigma"),
    _named("t1", "first"),
    _named("t2", "second"),
)
_STATION = (*map(_named, "xyz"), _named("sefd", "sefdr"), _named("name", "site", "station"))


def _converted(layout: Layout, name: str, column: Column, units: dict[str, float]) -> np.ndarray:
    if (unit := column.unit.lower()) not in units:
        refuse_unit(layout, name, column, " or ".join(filter(None, units)))
    return layout.values([column.position])[:, 0] * units[unit]


def _stated(layout: Layout, pattern: str) -> re.Match[str] | None:
    return next(filter(None, (re.search(pattern, line.text, re.IGNORECASE) for line in layout.above)), None)


def _in_gigahertz(stated: re.Match[str]) -> float:
    return float(stated[1].replace(",", ".")) * _GIGAHERTZ[stated[2].lower()]


def _source_and_frequency(layout: Layout) -> tuple[str, float]:
    """Read them from above the rows. Tables that were joined must agree on both."""
    source = _stated(layout, _SOURCE)
    frequency = _stated(layout, _FREQUENCY)
    if not frequency:
        raise FileError(f"{layout.path} does not state its frequency: add a line such as '# FREQ: 227.07 GHz'")
    for line in layout.among:
        other_source = re.search(_SOURCE, line.text, re.IGNORECASE)
        if source and other_source and other_source[1] != source[1]:
            raise layout.error(line.number, f"the source changes from {source[1]} to {other_source[1]}: split the file")
        other_frequency = re.search(_FREQUENCY, line.text, re.IGNORECASE)
        if other_frequency and not np.isclose(_in_gigahertz(other_frequency), _in_gigahertz(frequency)):
            raise layout.error(line.number, f"the frequency changes at {other_frequency[0]!r}: split the file")
    return source[1] if source else "", _in_gigahertz(frequency)


def _names(layout: Layout, *columns: Column) -> np.ndarray:
    """Shaped (column, row). A slip in one would pass for another station, and change what closes."""
    seen = dict[str, str]()
    for number, row in zip(layout.numbers, layout.rows, strict=True):
        for name in (row[column.position] for column in columns):
            if not re.fullmatch(r"[\w+-]{1,8}", name, re.ASCII):
                raise layout.error(number, f"{name!r} is no station's name, which has 1 to 8 ASCII letters or digits")
            if seen.setdefault(name.lower(), name) != name:
                raise layout.error(number, f"the station {seen[name.lower()]} is also written {name}")
    return np.array([[row[column.position] for row in layout.rows] for column in columns])


def read_observation(path: PathLike) -> Observation:
    """Read an observation from UVFITS, or from a table of Stokes I as the EHT releases them in CSV or text.

    Parameters
    ----------
    path : str or Path
        The file. A table needs the columns time, T1, T2, U, V, Iamp, Iphase and Isigma, and above them its frequency.
        Times are MJD, JD, or hours of UTC under a stated date, which may pass through midnight.

    Returns
    -------
    Observation
        A table gives it no places of the source or the stations.
    """
    if is_fits(as_path(path)):
        return read_uvfits(path)
    layout = read_layout(path)
    columns = find_columns(layout, _ROW)
    u, v = in_giga_wavelengths(layout, columns[:2]).T
    first, second = _names(layout, *columns[6:])
    mjd = as_dates(layout, columns[2], baseline_labels(layout, [column.position for column in columns[6:]]))
    amplitude = _converted(layout, "Iamp", columns[3], _JANSKYS)
    phase = _converted(layout, "Iphase", columns[4], _ANGLES)
    sigma = _converted(layout, "Isigma", columns[5], _JANSKYS)
    name, frequency = _source_and_frequency(layout)
    is_invalid = (amplitude < 0) | (sigma <= 0)
    if is_invalid.any():
        line = layout.numbers[int(is_invalid.argmax())]
        raise layout.error(line, "Iamp must not be negative, and Isigma must be positive")
    try:
        return Observation(mjd, first, second, u, v, amplitude * np.exp(1j * phase), sigma, frequency, name=name)
    except InputError as error:
        raise FileError(f"{path}: {error}") from None


def _unnamed_station_columns(layout: Layout) -> list[Column]:
    """Take the columns as name, x, y, z and SEFD, unless a line above the rows says otherwise."""
    advice = "give the five columns name, x, y, z and SEFD, or a header that names them"
    for line in layout.above:
        words = re.findall(r"\b(x|y|z|sefdr?)\b", line.text.lower())
        order = list(dict.fromkeys(word.removesuffix("r") for word in words))
        if {"x", "y", "z"} <= set(order) and order not in (["x", "y", "z"], ["x", "y", "z", "sefd"]):
            raise layout.error(line.number, f"{line.text[:80]!r} seems to name columns in another order: {advice}")
        cells = split(line.text, layout.typical.separator)
        is_as_long = len(cells) in layout.widths and not line.is_comment and not is_phrase(line.text)
        if is_as_long and {"x", "y", "z"} <= set(order) and "sefd" not in order:
            raise layout.error(line.number, f"{line.text[:80]!r} names no column SEFD: {advice}")
        if is_as_long and not all(cell[:1].isalpha() for cell in cells):
            raise layout.error(line.number, f"{line.text[:80]!r} may be a station without its numbers. {TITLE_ADVICE}")
    if layout.widths[0] not in (5, _OF_EHT_IMAGING) or all(is_number(row[0]) for row in layout.rows):
        raise layout.error(layout.numbers[0], advice)
    return [Column(position, "", 0) for position in (1, 2, 3, 4, 0)]


def read_stations(path: PathLike) -> list[Station]:
    """Read an array from a table, such as one of eht-imaging's array files.

    Parameters
    ----------
    path : str or Path
        A table of each station's name, geocentric x, y and z in metres, and SEFD in Jy. A header may order the
        columns otherwise, and give other units.

    Returns
    -------
    list of Station
        In the order of the rows. Where each hand has an SEFD of its own, the station's is their root mean square, and
        its `sefd_ratio` keeps them apart.
    """
    layout = read_layout(path)
    *axes, sefd_column, name_column = find_columns(layout, _STATION, _unnamed_station_columns)
    places = np.transpose([_converted(layout, name, axis, _METRES) for name, axis in zip("xyz", axes, strict=True)])
    sefds = _converted(layout, "SEFD", sefd_column, _JANSKYS)
    ratios = np.ones(len(sefds))
    has_header = sefd_column.line > 0
    names_two_hands = _stated(layout, r"\bSEFDR(\s*[(\[]\w+[)\]])?\W+SEFDL\b")
    if (names_two_hands and has_header) or (layout.widths[0] == _OF_EHT_IMAGING and not has_header):
        left = _converted(layout, "SEFD", sefd_column._replace(position=sefd_column.position + 1), _JANSKYS)
        ratios = np.divide(sefds, left, out=np.zeros(len(left)), where=left != 0)
        sefds = np.sqrt((sefds**2 + left**2) / 2)
    names = _names(layout, name_column)[0].tolist()
    stations: list[Station] = []
    for number, name, place, sefd, ratio in zip(layout.numbers, names, places, sefds, ratios, strict=True):
        try:
            stations = as_stations([*stations, Station(name, place, sefd, sefd_ratio=ratio)], 0)
        except InputError as error:
            raise layout.error(number, str(error)) from None
    return stations
