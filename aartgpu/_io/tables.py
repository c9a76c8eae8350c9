"""Reading radial profiles and baselines from text tables, with their units, and writing tables as CSV.

table_lines.py tells rows from titles and comments, table_layout.py divides a file by that, and table_header.py finds
what each column holds. table_statements.py and table_clock.py read what a file says of its source and its dates.
"""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

import numpy as np

from .._core.constants import MJD_ZERO
from .._core.errors import FileError, InputError
from .._core.files import atomic_write
from .._core.types import PathLike
from .._sources.profiles import TabulatedProfile
from .._vlbi.sky import Sky, days_per_m
from .table_clock import days_of_hours
from .table_header import Column, Quantity, find_columns
from .table_layout import TableLayout, read_layout
from .table_statements import dates_in

# Each unit's size in M, Gλ or days.
_RADIUS_UNITS = {
    **dict.fromkeys(("m", "rg", "r_g", "gm/c^2", "gm/c2", "gm/c**2", "gm/c²", "s", "source"), 1.0),
    **dict.fromkeys(("rs", "r_s", "rsch", "r_sch", "2m"), 2.0),
}
_WAVELENGTHS = {
    prefix + name: factor
    for prefix, factor in (
        ("g", 1.0),
        ("m", 1e-3),
        ("k", 1e-6),
        ("", 1e-9),
        ("giga", 1.0),
        ("mega", 1e-3),
        ("kilo", 1e-6),
    )
    for name in ("lambda", "λ", "lambdas", "wavelength", "wavelengths")
}
_HOURS = dict.fromkeys(("utc", "ut", "h", "hr", "hrs", "hour", "hours"), 1 / 24)
_DAYS = {
    **_HOURS,
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1 / 86400),
    **dict.fromkeys(("min", "minute", "minutes"), 1 / 1440),
    **dict.fromkeys(("d", "day", "days"), 1.0),
}
_DATES = {"mjd": 0.0, "jd": MJD_ZERO}  # the value of each at MJD 0
_TIME_UNITS_OF_M = "m", "tg", "t_g", "gm/c^3", "gm/c3", "gm/c**3", "gm/c³"
# In Gλ this is 9 au at 230 GHz, and in M it is far beyond any camera, so larger numbers are in another unit.
_LARGEST_PLAUSIBLE = 1e6

_OTHER_LENGTHS = "rs", "r_s", "uas", "μas", "µas", "mas", "microarcsec", "cm", "km", "au", "pc", "metres", "meters"
_PROFILE = (
    Quantity("r", {"radius": "", "radii": "", "rad": ""}, ("m", "rg", *_OTHER_LENGTHS), ("M", "m", "rg")),
    Quantity("intensity", dict.fromkeys(("i", "j", "emissivity", "brightness", "flux"), ""), (), ()),
)
_GIGA = "Glambda", *(name for name, factor in _WAVELENGTHS.items() if factor == 1)
BASELINES = (
    *(Quantity(axis, dict.fromkeys((2 * axis, f"{axis}coord"), ""), (*_WAVELENGTHS, "metres"), _GIGA) for axis in "uv"),
    Quantity(
        "time",
        {"t": "", "times": "", **{name: name for name in ("utc", "ut", "hour", "hours", *_DATES)}},
        (*_TIME_UNITS_OF_M, *_DAYS, *_DATES),
        ("M", *_TIME_UNITS_OF_M),
    ),
)


def refuse_unit(layout: TableLayout, name: str, column: Column, allowed: str) -> NoReturn:
    raise layout.error(column.line, f"{name} has the unit {column.unit!r}, which cannot be converted: give {allowed}")


def _refuse_huge(layout: TableLayout, name: str, values: np.ndarray, unit: str, advice: str) -> None:
    """Refuse a column whose numbers are too large to be in the unit that it is assumed to have."""
    row = int(abs(values).argmax())
    if abs(values[row]) > _LARGEST_PLAUSIBLE:
        raise layout.error(layout.numbers[row], f"{name} = {values[row]:g} is too large to be in {unit}: {advice}")


def read_profile(path: PathLike) -> TabulatedProfile:
    """Read a radial profile from a table of two columns, r in M and the intensity, or one whose header names them."""
    layout = read_layout(path)
    radius, intensity = find_columns(layout, _PROFILE)
    r, values = layout.values([radius.position, intensity.position]).T
    unit = radius.unit.lower().replace(" ", "")
    if unit and unit not in _RADIUS_UNITS:
        refuse_unit(layout, "r", radius, "the radius in the disk, in M or Rs")
    if re.search(r"(?<![a-z])(log|ln|lg|dex|db|mag)(?![b-hk-z])", intensity.unit.lower()):
        refuse_unit(layout, "the intensity", intensity, "the intensity itself, not its logarithm")
    if radius.unit == "m":  # in lower case, it may mean metres
        _refuse_huge(layout, "r", r, "M", "divide metres by GM/c²")
    order = np.argsort(r, kind="stable")
    try:
        return TabulatedProfile(r[order] * _RADIUS_UNITS.get(unit, 1), values[order])
    except InputError as error:
        raise FileError(f"{path}: {error}") from None


def _days_since(layout: TableLayout, column: Column, start: float, baselines: np.ndarray, allowed: str) -> np.ndarray:
    """Convert times to days since the MJD `start`. Hours count from the date that the file states, if it does."""
    unit = column.unit.lower()
    words = re.split(r"[\s,_()]+", unit)
    times = layout.values([column.position])[:, 0]
    if unit in _DATES:
        return times - _DATES[unit] - start
    if len({_DAYS.get(word) for word in words}) > 1 or words[0] not in _DAYS:
        refuse_unit(layout, "time", column, allowed)
    if words[0] not in _HOURS:
        return times * _DAYS[words[0]]
    is_utc = bool({"utc", "ut"} & set(words))
    return days_of_hours(layout, times, baselines, is_utc, start)


def as_dates(layout: TableLayout, column: Column, baselines: np.ndarray) -> np.ndarray:
    """Convert a column to MJD. `baselines` has a label for each row's baseline."""
    unit = column.unit.lower()
    is_in_hours = re.split(r"[\s,_()]+", unit)[0] in _HOURS
    if unit not in _DATES and not (is_in_hours and any(dates_in(layout, layout.above))):
        raise layout.error(
            column.line, "time must be in MJD or JD, or in hours (UTC) under a line such as '# MJD: 57853'"
        )
    return _days_since(layout, column, 0, baselines, "UTC (hours), MJD or JD")


def baseline_labels(layout: TableLayout, columns: list[int]) -> np.ndarray:
    """Join these cells of each row into one label, which is the same whichever station comes first."""
    return np.array([" ".join(sorted(row[k] for k in columns)) for row in layout.rows])


def in_giga_wavelengths(layout: TableLayout, columns: list[Column]) -> np.ndarray:
    """Read the columns u and v in Gλ, shaped (row, axis)."""
    values = layout.values([column.position for column in columns])
    if bool(columns[0].unit) != bool(columns[1].unit):
        raise layout.error(columns[0].line, "only one of u and v has a unit: give it to both")
    for axis, (name, column) in enumerate(zip("uv", columns, strict=True)):
        unit = re.sub(r"[\s_\\$-]", "", column.unit.lower())
        if not unit:
            _refuse_huge(layout, name, values[:, axis], "Gλ", f"give its unit in a header, as in '{name} (lambda)'")
        elif unit not in _WAVELENGTHS:
            refuse_unit(layout, name, column, "lambda, klambda, Mlambda or Glambda")
        values[:, axis] *= _WAVELENGTHS.get(unit, 1)
    return values


def read_baselines(path: PathLike, sky: Sky | None = None) -> np.ndarray:
    """Read rows of (u, v, time) in Gλ and M. A header may reorder them, and give other units that `sky` converts."""
    layout = read_layout(path)
    sky = sky or Sky()
    columns = find_columns(layout, BASELINES)
    *axes, time = columns
    values = layout.values([column.position for column in columns])
    values[:, :2] = in_giga_wavelengths(layout, axes)
    if time.unit and time.unit.lower().replace(" ", "") not in _TIME_UNITS_OF_M:
        baselines = baseline_labels(layout, [k for k in range(layout.widths[0]) if not layout.has_numbers(k)])
        days = _days_since(layout, time, sky.mjd, baselines, "M, s, min, h, UTC (hours), d, MJD or JD")
        values[:, 2] = days / days_per_m(sky)
    return values


def save_csv(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """Write CSV straight into `path`. The columns broadcast against each other, and numbers keep all their digits."""
    arrays = np.broadcast_arrays(*columns.values())
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(map(str, array.flat) for array in arrays), strict=True))


def write_csv(path: PathLike, columns: Mapping[str, np.ndarray], overwrite: bool = True) -> None:
    """Do what `save_csv` does, by way of a draft, so that the file is never left half written."""
    with atomic_write(path, overwrite) as draft:
        save_csv(draft, columns)
