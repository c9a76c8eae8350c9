"""The shape of a table, as people type it and programs save it: its rows of cells, and the lines round them.

The rule is that comments and blank lines go first, and that a line which could be data is never skipped.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from .._core.errors import FileError
from .._core.text import read_text
from .._core.types import PathLike
from .table_lines import Line, TypicalRow, as_number, is_number, is_phrase, lines_of, split, trimmed, typical_row

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
TITLE_ADVICE = "If the line is a title or is to be left out, start it with #"


@dataclass(frozen=True)
class TableLayout:
    """A table's file, divided into rows of cells and other lines. What the columns hold is not yet known."""

    path: PathLike
    typical: TypicalRow
    above: list[Line]  # titles, headers and comments
    among: list[Line]  # the same, between and after the rows
    numbers: list[int]  # of the rows' lines
    rows: list[list[str]]

    def error(self, line: int, message: str) -> FileError:
        return FileError(f"{self.path}, line {line}: {message}")

    def row_error(self, line: int, message: str) -> FileError:
        """Report a line that was taken for a row, though the user may have meant it as a title."""
        return self.error(line, f"{message}. {TITLE_ADVICE}")

    @property
    def widths(self) -> range:
        """The numbers of columns that the rows may have, since the last ones may be empty throughout."""
        return range(max(len(trimmed(row)) for row in self.rows), min(map(len, self.rows)) + 1)

    def counts_rows(self, column: int) -> bool:
        """Tell whether a column runs 0, 1, 2, … or 1, 2, 3, …, as an index does."""
        cells = [row[column] for row in self.rows]
        return any(cells == [str(start + k) for k in range(len(cells))] for start in (0, 1))

    def has_numbers(self, column: int) -> bool:
        """Tell whether a column holds any number. One that does not holds labels, such as the names of stations."""
        return any(re.match(r"[+-]?[.,]?\d", row[column]) for row in self.rows)

    def values(self, columns: list[int]) -> np.ndarray:
        """Read some columns as numbers, shaped (row, column). The other columns may hold anything."""
        cells = [(number, row[k]) for number, row in zip(self.numbers, self.rows, strict=True) for k in columns]
        commas = [(number, cell) for number, cell in cells if "," in cell]
        if commas and (any("." in cell for _, cell in cells) or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
            number, cell = commas[0]
            raise self.row_error(number, f"the comma in {cell!r} may mark decimals or thousands; write a plain number")
        values = np.array([as_number(cell) if is_number(cell) else np.nan for _, cell in cells])
        if not np.isfinite(values).all():
            number, cell = cells[int(np.isfinite(values).argmin())]
            raise self.row_error(number, f"{cell!r} is not a finite number")
        return values.reshape(-1, len(columns))


def _rows_among(content: list[Line], typical: TypicalRow) -> list[Line]:
    """Pick the rows from the lines that are not comments.

    They start at the first line that could be data. From there on, every line is a row unless it plainly is not:
    a phrase that could not be data, or a repetition of a line above the rows, as where two tables were joined.
    """
    first = next((k for k, line in enumerate(content) if typical.could_be(line.text)), len(content))
    headings = {line.text for line in content[:first]}
    rows = []
    for line in content[first:]:
        is_title = is_phrase(line.text) and not typical.could_be(line.text)
        if not is_title and line.text not in headings:
            rows.append(line)
    return rows


def _is_pandas_header(rows: list[list[str]]) -> bool:
    """Tell whether the first row is pandas' header, which names columns by number and its index not at all."""
    if len(rows) < 2 or not rows[1][0]:
        return False
    names = trimmed(rows[0])
    return names == ["", *map(str, range(len(names) - 1))]


def read_layout(path: PathLike) -> TableLayout:
    """Read a table's file, find its rows, and refuse it if they differ in width."""
    lines = lines_of(read_text(path))
    content = [line for line in lines if not line.is_comment]
    if not content:
        raise FileError(f"{path} holds no numbers")
    try:
        typical = typical_row(content)
        data = _rows_among(content, typical) if typical else []
        if typical is None or not data:
            raise FileError(f"{path} holds no rows of numbers")
        rows = [split(line.text, typical.separator) for line in data]
    except csv.Error as error:
        raise FileError(f"{path} is not a table: {error}") from None
    numbers = [line.number for line in data]
    if _is_pandas_header(rows):
        del numbers[0], rows[0]
    row_numbers = set(numbers)
    above = [line for line in lines if line.number < numbers[0]]
    among = [line for line in lines if line.number > numbers[0] and line.number not in row_numbers]
    layout = TableLayout(path, typical, above, among, numbers, rows)
    if not layout.widths:
        lengths = [len(row) for row in rows]
        usual = Counter(lengths).most_common(1)[0][0]
        odd = next(k for k, length in enumerate(lengths) if length != usual)
        message = f"{lengths[odd]} columns, but line {numbers[lengths.index(usual)]} has {usual}"
        raise layout.row_error(numbers[odd], message)
    return layout
