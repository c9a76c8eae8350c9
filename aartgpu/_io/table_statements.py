"""What a table states beside its rows: the source, the frequency and the date. No statement overrules another."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._core.errors import FileError
from .table_layout import TableLayout
from .table_lines import Line, as_number, is_number

_NEXT_KEY = r"(?<![^\s:=])[A-Z][\w-]*\s*(?:\([^)]*\))?\s*[:=]"
_SOURCE = re.compile(rf'\bSRC\s*[:=] *(?:"+(?=[^,;|\t])([^"]*)|(.*?)(?=[,;|\t"#]|$|{_NEXT_KEY}))', re.IGNORECASE)
_FREQUENCY = re.compile(
    r"\b(?:FREQ(?:UENCY)?|RF)\s*[:=]\s*(\d+(?:[.,]\d*)?(?:[ed][+-]?\d+)?)\s*([TGMk]?Hz)", re.IGNORECASE
)
_GIGAHERTZ = {"thz": 1e3, "ghz": 1, "mhz": 1e-3, "khz": 1e-6, "hz": 1e-9}
_SAME_FREQUENCY = 1e-5  # which lets 227.07 GHz stand for 227.0707 GHz
_DATE = re.compile(
    r'(?:\bDATE\s*\(?)?\bMJD\)?\s*[:=]\s*"?([+-]?(?:\d\d[, ](?=\d{3}\b))?\d(?:[^\s,;|")\]]|,(?=\d))*)', re.IGNORECASE
)
_LATEST_MJD = 1e6  # a larger number is a Julian date, or a date such as 20170411


class StatedDate(NamedTuple):
    """A date that a line of a table states."""

    mjd: float
    line: int
    lead: str  # the text before it on its line


def _conflict(layout: TableLayout, what: str, earlier: tuple[str, int], later: tuple[str, int]) -> FileError:
    """Report two statements that differ. Each is given as its value and its line."""
    if later[1] > layout.numbers[0]:
        return layout.error(later[1], f"the {what} changes from {earlier[0]} to {later[0]}: split the file")
    return layout.error(
        later[1],
        f"the {what} is stated as {later[0]}, but as {earlier[0]} on line {earlier[1]}: remove the one that is wrong",
    )


def stated_source(layout: TableLayout) -> str:
    """Find the source's name, which runs to the next separator or key. It is empty if the table states none."""
    stated = []
    for line in layout.above + layout.among:
        for match in _SOURCE.finditer(line.text):
            name = " ".join((match[1] or match[2] or "").split()).strip("'")
            if name:
                stated.append((name, line.number))
    for other in stated[1:]:
        if other[0].replace(" ", "").lower() != stated[0][0].replace(" ", "").lower():
            raise _conflict(layout, "source", stated[0], other)
    return stated[0][0] if stated else ""


def stated_frequency(layout: TableLayout) -> float:
    """Find the frequency in GHz, which a line above the rows must state."""
    stated = []
    for line in layout.above + layout.among:
        for number, unit in _FREQUENCY.findall(line.text):
            factor = _GIGAHERTZ[unit.lower()]
            if factor < 1 and re.fullmatch(r"\d{1,3},\d{3}", number):
                message = f"the comma in '{number} {unit}' may mark decimals or thousands; write a plain number"
                raise layout.error(line.number, message)
            stated.append((as_number(number) * factor, line.number))
    if not stated or stated[0][1] > layout.numbers[0]:
        raise FileError(f"{layout.path} does not state its frequency: add a line such as '# FREQ: 227.07 GHz'")
    first, first_line = stated[0]
    for other, other_line in stated[1:]:
        if not math.isclose(other, first, rel_tol=_SAME_FREQUENCY):
            raise _conflict(layout, "frequency", (f"{first:.9g} GHz", first_line), (f"{other:.9g} GHz", other_line))
    return first


def dates_in(layout: TableLayout, lines: list[Line]) -> Iterator[StatedDate]:
    """Find every date that these lines state."""
    for line in lines:
        for match in _DATE.finditer(line.text):
            text = match[1].rstrip(".:")
            is_grouped = re.match(r"\d\d[,.]\d{3}$", text)
            if is_grouped or not is_number(text) or not 0 <= as_number(text) < _LATEST_MJD:
                raise layout.error(line.number, f"{text!r} is not an MJD: write one plain number, as in 'MJD: 57853'")
            yield StatedDate(as_number(text), line.number, line.text[: match.start()])
