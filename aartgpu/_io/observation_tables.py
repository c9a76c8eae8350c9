"""Observations and arrays from text: the EHT's released tables, and eht-imaging's files of stations."""

import re

import numpy as np

from .._core.errors import FileError, InputError
from .._core.files import as_path
from .._core.types import PathLike
from .._vlbi.observation import Observation
from .._vlbi.stations import Station, as_stations
from .table_header import Column, Quantity, find_columns, has_header
from .table_layout import TITLE_ADVICE, TableLayout, read_layout
from .table_lines import is_number, is_phrase, split
from .table_statements import stated_frequency, stated_source
from .tables import BASELINES, as_dates, baseline_labels, in_giga_wavelengths, refuse_unit
from .uvfits import is_fits, read_uvfits

_PREFIXES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "µ": 1e-6}
_JANSKYS = {"": 1, **{f"{prefix}Jy": factor for prefix, factor in _PREFIXES.items()}}
_ANGLES = {**dict.fromkeys(("d", "deg", "degrees", "°"), np.pi / 180), "rad": 1}
_METRES = {"": 1, "m": 1, "metres": 1, "meters": 1, "km": 1e3}
_EHT_IMAGING_WIDTH = 13  # columns in its files of stations, where the fifth and sixth are the SEFDs of two hands


def _plain_quantity(name: str, *aliases: str) -> Quantity:
    return Quantity(name, dict.fromkeys(aliases, ""), (), ())


def _flux_quantity(name: str, *aliases: str) -> Quantity:
    units = [unit.lower() for unit in _JANSKYS if unit]
    return Quantity(name, dict.fromkeys(aliases, ""), units, ("Jy", "jy"))


_OBSERVATION_COLUMNS = (
    *BASELINES,
    _flux_quantity("iamp", "amp", "amplitude"),
    _plain_quantity("iphase", "phase"),
    _flux_quantity("isigma", "sigma"),
    _plain_quantity("t1", "first"),
    _plain_quantity("t2", "second"),
)
_STATION_COLUMNS = (
    *map(_plain_quantity, "xyz"),
    _flux_quantity("sefd", "sefdr"),
    _plain_quantity("name", "site", "station"),
)
_TWO_HAND_COLUMNS = (*map(_plain_quantity, "xyz"), _flux_quantity("sefdr"), _flux_quantity("sefdl"))


def _converted(layout: TableLayout, name: str, column: Column, units: dict[str, float]) -> np.ndarray:
    """Read a column, multiplied by the factor that `units` has for its unit."""
    unit = column.unit.lower()
    if unit not in units:
        refuse_unit(layout, name, column, " or ".join(filter(None, units)))
    return layout.values([column.position])[:, 0] * units[unit]


def _in_janskys(layout: TableLayout, name: str, column: Column) -> np.ndarray:
    """Convert a column of flux densities. Only the case of its first letter tells mJy from MJy."""
    if column.unit in ("MJY", "Mjy"):
        raise layout.error(column.line, f"{name} has the unit {column.unit!r}, which may be mJy or MJy: write which")
    unit = re.sub("jy$", "Jy", column.unit, flags=re.IGNORECASE)
    if unit not in _JANSKYS:
        refuse_unit(layout, name, column, "Jy, mJy, uJy, kJy or MJy")
    return layout.values([column.position])[:, 0] * _JANSKYS[unit]


def _pair_in_janskys(layout: TableLayout, columns: dict[str, Column]) -> list[np.ndarray]:
    """Convert two columns of flux densities. One without a unit is in Jy, unless the other suggests another unit."""
    units = {column.unit.lower() for column in columns.values()}
    if "" in units and units - {"", "jy"}:
        line = max(column.line for column in columns.values())
        raise layout.error(line, f"only one of {' and '.join(columns)} has a unit: give it to both")
    return [_in_janskys(layout, name, column) for name, column in columns.items()]


def _station_names(layout: TableLayout, *columns: Column) -> np.ndarray:
    """Read and check stations' names, shaped (column, row).

    A misspelt one would pass for another station, and change the closure quantities.
    """
    spellings: dict[str, str] = {}
    for number, row in zip(layout.numbers, layout.rows, strict=True):
        for name in (row[column.position] for column in columns):
            if not re.fullmatch(r"[\w+-]{1,8}", name, re.ASCII):
                raise layout.error(number, f"{name!r} is no station's name, which has 1 to 8 ASCII letters or digits")
            if spellings.setdefault(name.lower(), name) != name:
                raise layout.error(number, f"the station {spellings[name.lower()]} is also written {name}")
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
    columns = find_columns(layout, _OBSERVATION_COLUMNS)
    u_column, v_column, time_column, amplitude_column, phase_column, sigma_column, *station_columns = columns
    u, v = in_giga_wavelengths(layout, [u_column, v_column]).T
    first, second = _station_names(layout, *station_columns)
    mjd = as_dates(layout, time_column, baseline_labels(layout, [column.position for column in station_columns]))
    amplitude, sigma = _pair_in_janskys(layout, {"Iamp": amplitude_column, "Isigma": sigma_column})
    phase = _converted(layout, "Iphase", phase_column, _ANGLES)
    name = stated_source(layout)
    frequency = stated_frequency(layout)
    is_invalid = (amplitude < 0) | (sigma <= 0)
    if is_invalid.any():
        line = layout.numbers[int(is_invalid.argmax())]
        raise layout.error(line, "Iamp must not be negative, and Isigma must be positive")
    try:
        return Observation(mjd, first, second, u, v, amplitude * np.exp(1j * phase), sigma, frequency, name=name)
    except InputError as error:
        raise FileError(f"{path}: {error}") from None


def _unnamed_station_columns(layout: TableLayout) -> list[Column]:
    """Take the columns as name, x, y, z and SEFD, unless a line above the rows says otherwise."""
    advice = "give the five columns name, x, y, z and SEFD, or a header that names them"
    for line in layout.above:
        words = re.findall(r"\b(x|y|z|sefdr?)\b", line.text.lower())
        order = list(dict.fromkeys(word.removesuffix("r") for word in words))
        is_reordered = {"x", "y", "z"} <= set(order) and order not in (["x", "y", "z"], ["x", "y", "z", "sefd"])
        is_left_first = layout.widths[0] == _EHT_IMAGING_WIDTH and re.search(r"sefd_?l\b.*sefd_?r\b", line.text.lower())
        if is_reordered or is_left_first:
            raise layout.error(line.number, f"{line.text[:80]!r} seems to name columns in another order: {advice}")
        cells = split(line.text, layout.typical.separator)
        is_as_long = len(cells) in layout.widths and not line.is_comment and not is_phrase(line.text)
        if is_as_long and {"x", "y", "z"} <= set(order) and "sefd" not in order:
            raise layout.error(line.number, f"{line.text[:80]!r} names no column SEFD: {advice}")
        if is_as_long and not all(cell[:1].isalpha() for cell in cells):
            raise layout.error(line.number, f"{line.text[:80]!r} may be a station without its numbers. {TITLE_ADVICE}")
    if layout.widths[0] not in (5, _EHT_IMAGING_WIDTH) or all(is_number(row[0]) for row in layout.rows):
        raise layout.error(layout.numbers[0], advice)
    return [Column(position, "", 0) for position in (1, 2, 3, 4, 0)]


def _left_hand(layout: TableLayout, sefd: Column) -> Column | None:
    """Find the column SEFDL, if the column `sefd` is of the right hand alone."""
    if not sefd.line:  # there is no header
        return sefd._replace(position=sefd.position + 1) if layout.widths[0] == _EHT_IMAGING_WIDTH else None
    if not has_header(layout, _TWO_HAND_COLUMNS):
        return None
    *_, right, left = find_columns(layout, _TWO_HAND_COLUMNS)
    return left if right.position == sefd.position else None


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
    *axes, sefd_column, name_column = find_columns(layout, _STATION_COLUMNS, _unnamed_station_columns)
    places = np.transpose([_converted(layout, name, axis, _METRES) for name, axis in zip("xyz", axes, strict=True)])
    left_column = _left_hand(layout, sefd_column)
    if left_column is None:
        sefds = _in_janskys(layout, "SEFD", sefd_column)
        ratios = np.ones(len(sefds))
    else:
        right, left = _pair_in_janskys(layout, {"SEFDR": sefd_column, "SEFDL": left_column})
        is_invalid = (right <= 0) | (left <= 0)
        if is_invalid.any():
            row = int(is_invalid.argmax())
            message = f"SEFDR and SEFDL must be positive, not {right[row]:g} and {left[row]:g} Jy"
            raise layout.error(layout.numbers[row], message)
        sefds = np.sqrt((right**2 + left**2) / 2)
        ratios = right / left
    names = _station_names(layout, name_column)[0].tolist()
    stations: list[Station] = []
    for number, name, place, sefd, ratio in zip(layout.numbers, names, places, sefds, ratios, strict=True):
        try:
            stations = as_stations([*stations, Station(name, place, sefd, sefd_ratio=ratio)], 0)
        except InputError as error:
            raise layout.error(number, str(error)) from None
    return stations
