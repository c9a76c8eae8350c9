"""Tables of numbers, as people type them and spreadsheets save them."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._emission.profiles import TabulatedProfile
from .._errors import FileError, InputError
from .atomic import replacing
from .text import read_text

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"#(?!DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!)|^\s*(?:%|//|```)")  # not a spreadsheet's errors
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    names: list[str]  # in lower case; empty without a header
    values: np.ndarray  # (row, column)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', line)]
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(line: str) -> str:
    """Of a row of data. Spaces win over commas where the commas can only be decimal ones."""
    if re.fullmatch(r"[^\s,]+(,[^\s,]+)?( +[^\s,]+(,[^\s,]+)?)+", line) and not re.search(r"[;|]", line):
        return " "
    return next((mark for mark in ";\t|," if mark in line), " ")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".", 1)))


def _first_data_row(lines: list[tuple[int, str]], separator: str) -> int | None:
    """A line with numbers in it is a title only if it starts with a word and stands apart from the rows below.

    Otherwise it counts as data, so that a damaged first row is reported and not dropped.
    """

    def holds_numbers(line: str) -> bool:
        cells = [cell for cell in _cells(line, separator) if cell]
        return sum(map(_is_number, cells)) >= min(2, max(len(cells), 1) / 2)

    for index, (number, line) in enumerate(lines):
        joined = any(below == number + 1 and holds_numbers(text) for below, text in lines[index + 1 : index + 2])
        if holds_numbers(line) and (joined or index + 1 == len(lines) or not line.lstrip('"')[:1].isalpha()):
            return index
    return None


def read_table(path: Any) -> Table:
    """Comments, blank lines and titles are skipped. The line just above the data may name the columns."""
    lines, headers = [], []
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        content, *comment = _COMMENT.split(raw, maxsplit=1)
        if content.strip(' \t,;|"'):
            lines.append((number, content.strip(" ")))
        elif comment:
            headers.append((number, comment[0].strip()))
    if not lines:
        raise FileError(f"{path} holds no numbers")
    separator = _separator(lines[len(lines) // 2][1])
    first = _first_data_row(lines, separator)
    if first is None:
        raise FileError(f"{path} holds no rows of numbers")
    rows = [(number, _cells(line, separator)) for number, line in lines[first:]]
    if not any(cells[0] for _, cells in rows):  # an empty first column
        rows = [(number, cells[1:]) for number, cells in rows]
    above = sorted(line for line in lines[:first] + headers if line[0] < rows[0][0])
    candidates = ([cell.lower() for cell in _cells(line, separator) if cell] for _, line in reversed(above))
    names = next((cells for cells in candidates if len(cells) == len(rows[0][1])), [])
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise FileError(f"{path}, line {number}: {len(cells)} columns, but line {rows[0][0]} has {len(rows[0][1])}")
    # A column without a single number holds labels, such as the names of stations.
    kept = [k for k in range(len(rows[0][1])) if any(re.match(r"[+-]?[.,]?\d", cells[k]) for _, cells in rows)]
    rows = [(number, [cells[k] for k in kept]) for number, cells in rows]
    return Table([names[k] for k in kept] if names else [], _numbers(path, rows))


def _numbers(path: Any, rows: list[tuple[int, list[str]]]) -> np.ndarray:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        number, cell = commas[0]
        raise FileError(
            f"{path}, line {number}: the comma in {cell!r} may mark decimals or thousands; write a plain number"
        )
    values = np.empty((len(rows), len(rows[0][1])))
    for row, (number, cells) in zip(values, rows, strict=True):
        for column, cell in enumerate(cells):
            row[column] = float(cell.replace(",", ".").lower().replace("d", "e")) if _is_number(cell) else np.nan
            if not np.isfinite(row[column]):
                raise FileError(f"{path}, line {number}: {cell!r} is not a finite number")
    return values


def _bare(name: str) -> str:
    """A column's name without its unit."""
    return re.split(r"[\s(\[/_]", name, maxsplit=1)[0]


def read_profile(path: Any) -> TabulatedProfile:
    """A radial profile from a text file of two columns: r in M, and the intensity."""
    table = read_table(path)
    if table.values.shape[1] != 2:
        raise FileError(f"{path} must have two columns, r and intensity, not {table.values.shape[1]}")
    radius = 1 if table.names and _bare(table.names[1]) in ("r", "radius") else 0
    rows = table.values[np.argsort(table.values[:, radius], kind="stable")]
    try:
        return TabulatedProfile(rows[:, radius], rows[:, 1 - radius])
    except InputError as error:
        raise FileError(f"{path}: {error}") from None


_BASELINE_UNITS = {
    "": 1.0,
    "glambda": 1.0,
    "gλ": 1.0,
    "mlambda": 1e-3,
    "mλ": 1e-3,
    "klambda": 1e-6,
    "lambda": 1e-9,
    "λ": 1e-9,
}


def read_baselines(path: Any) -> np.ndarray:
    """Rows of (u, v, time) in Gλ and M. A header may reorder the columns and give u and v another unit."""
    table = read_table(path)
    if not table.names:
        if table.values.shape[1] != 3:
            raise FileError(f"{path} must have the three columns u, v, time, or a header that names them")
        return table.values
    names, columns = [{"t": "time"}.get(_bare(name), _bare(name)) for name in table.names], []
    for wanted in "u", "v", "time":
        if names.count(wanted) != 1:
            raise FileError(f"{path} must have one column named {wanted}, but its header is {', '.join(table.names)}")
        name = table.names[names.index(wanted)]
        unit, units = (
            name.removeprefix(_bare(name)).strip(" ()[]/_"),
            {"": 1.0, "m": 1.0} if wanted == "time" else _BASELINE_UNITS,
        )
        if unit not in units:
            raise FileError(f"{path}: column {name!r} has the unit {unit!r}; use {' or '.join(filter(None, units))}")
        columns.append(table.values[:, names.index(wanted)] * units[unit])
    return np.transpose(columns)


def write_csv(path: Any, columns: Mapping[str, Any], overwrite: bool = True) -> None:
    """Columns broadcast against each other, and numbers keep all their digits."""
    arrays = np.broadcast_arrays(*columns.values())
    with replacing(path, overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(map(str, array.flat) for array in arrays), strict=True))
