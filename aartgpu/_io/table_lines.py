"""The lines of a typed table: which are comments, which are titles, and which could be data.

Each line is classified by its own text and by what a typical row holds, never by where it stands or by its neighbours.
"""

import csv
import re
from collections import Counter
from itertools import groupby
from typing import NamedTuple

SEPARATORS = ";\t|, "
LINKING_WORDS = {
    "an",
    "and",
    "are",
    "as",
    "at",
    "by",
    "for",
    "from",
    "in",
    "is",
    "of",
    "on",
    "the",
    "then",
    "to",
    "with",
}

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_SPREADSHEET_ERROR = r"(?:DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!)"
_START_OF_NUMBER = re.compile(r"[~≈<>±]?[+–—-]?[.,]?\d")
_MISSING_NUMBER = re.compile(
    rf"n/?a|nan|[+-]?inf|none|null|tb[acd]|unknown|\?+|\.\.+|…|#{_SPREADSHEET_ERROR}", re.IGNORECASE
)
_DASH = re.compile(r"[–—-]+")
_YEAR = re.compile(r"20(?!00)\d\d(-\d\d-\d\d)?[.:)]?")  # 2000 is more often a round number
_BEFORE_A_NUMBER_IN_PROSE = {
    *("=", ":", "at", "for", "from", "in", "of", "on"),
    *("table", "figure", "version", "part", "model", "profile", "array", "run", "night", "day", "scan"),
    *("spin", "inclination"),
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
}
_MAX_NUMBERS_IN_PROSE = 2  # numbers of one line. More may be a row that was typed as "x = 1, y = 2, z = 3".
# A spreadsheet's names for its columns, RDB's widths and types, and IPAC's marks for missing values.
_HEADER_OF_A_PROGRAM = re.compile(r'(column \d+[\s,;|"]*)+|\d*[NS](\t\d*[NS])+|\|( *null *\|)+', re.IGNORECASE)
_COMMENT = re.compile(rf"#(?!{_SPREADSHEET_ERROR})|^\s*(?:%|//|```)")
_RULER = re.compile(r"[\s|+:=-]*[=-]{2}[\s|+:=-]*|[\s|]*(-[\s|]+)+-[\s|]*")
_SAMPLED_LINES = 200  # lines in the middle of a table, from which the typical row is found


class Line(NamedTuple):
    """A line of a table's file, numbered from 1. The text of a comment lacks its mark."""

    number: int
    text: str
    is_comment: bool


def lines_of(text: str) -> list[Line]:
    """Drop blank lines, rulers and the comments that end a line, and mark the lines that are only a comment."""
    lines = []
    for number, raw in enumerate(text.split("\n"), 1):
        # A quoted cell may hold a # of its own.
        mark = _COMMENT.search(re.sub(r'(?<=.)"[^"]*"', lambda quoted: "_" * len(quoted[0]), raw))
        content = raw[: mark.start()] if mark else raw
        comment = raw[mark.end() :] if mark else ""
        is_comment = not content.strip(' \t,;|"')
        kept = comment.lstrip("#%").strip(' "') if is_comment else content.strip(" ")
        if kept and not _RULER.fullmatch(kept):
            lines.append(Line(number, kept, is_comment))
    return lines


def split(line: str, separator: str) -> list[str]:
    """Split a line into its cells, which may be quoted."""
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".", 1)))


def as_number(cell: str) -> float:
    """Convert a cell that is a number, which may have a decimal comma or Fortran's exponent."""
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def _separator(line: str) -> str:
    """Find the separator of one line. Spaces win over commas where the commas can only be decimal ones."""
    line = re.sub(r'"[^"]*"', "text", line)
    words = line.split()
    if len(words) > 1 and not re.search(r"[;|\t]", line):
        with_commas = [word for word in words if "," in word]
        are_decimal = all(is_number(word) and not word.endswith(",") for word in with_commas)
        if are_decimal and sum(map(is_number, words)) > 1:
            return " "
    return next((mark for mark in SEPARATORS if mark in line), " ")


def _items(line: str, separator: str) -> list[str]:
    """Split a line at every kind of separator, since a damaged row may have another one than the rest."""
    comma = "," if separator == "," else r"(?<!\d),|,(?!\d)"  # any other comma is a decimal one
    spaced = re.sub(r"=|(?<!\d):", r" \g<0> ", line)
    return [item for item in re.split(rf'[\s;|"]|{comma}', spaced) if item]


def _looks_like_number(item: str) -> bool:
    """Tell whether an item starts as a number does, or marks a missing one."""
    return bool(_START_OF_NUMBER.match(item) or _MISSING_NUMBER.fullmatch(item))


def _numbers_among(items: list[str]) -> list[int]:
    """List the positions of the items that look like numbers.

    A dash marks a missing number only after another dash and in a line with a number. Titles and units have dashes too.
    """
    numbers = [k for k, item in enumerate(items) if _looks_like_number(item)]
    dashes = [k for k, item in enumerate(items) if _DASH.fullmatch(item)]
    return numbers + [k for k in dashes if numbers and k - 1 in dashes]


def _count_in_prose(items: list[str], numbers: list[int]) -> int:
    """Count the numbers that belong to a title's words, as in "EHT 2017", "Table 1" or "a = 0.94"."""
    introduced = [k for k in numbers if k and items[k - 1].lower() in _BEFORE_A_NUMBER_IN_PROSE]
    has_year = any(_YEAR.fullmatch(items[k]) for k in numbers if k not in introduced)
    return min(len(introduced) + has_year, _MAX_NUMBERS_IN_PROSE)


def is_phrase(line: str) -> bool:
    """Tell whether a line reads as the start of a sentence does, such as "Second night" or "Table 1"."""
    text = line.strip('\t,;|" ')  # a spreadsheet pads a title with empty cells
    if re.search(r"[\t;|]|,[^ \d]", text) or not text[:1].isalnum() or text[0].islower():
        return False
    later = [word.strip(".,:") for word in text.split()[1:]]
    has_lower_case_word = any(word.isalpha() and word.islower() and len(word) > 1 for word in later)
    return has_lower_case_word or any(word.isdecimal() or _YEAR.fullmatch(word) for word in later)


class TypicalRow(NamedTuple):
    """How the rows of a table are divided."""

    separator: str
    width: int  # in cells, without any empty ones at the end

    def could_be(self, line: str) -> bool:
        """Tell whether a line could be a row, whole or damaged. Such a line is never taken for a title.

        It could if it holds two numbers. It also could if it holds one, and has either as many cells as a row or at
        most one word. The numbers that belong to prose are not counted.
        """
        if _HEADER_OF_A_PROGRAM.fullmatch(line.strip('"')):
            return False
        items = _items(line, self.separator)
        numbers = _numbers_among(items)
        words = [item for k, item in enumerate(items) if k not in numbers and any(map(str.isalpha, item))]
        count = len(numbers) - _count_in_prose(items, numbers) if words else len(numbers)
        if count != 1:
            return count > 1
        cells = split(line, self.separator)
        is_as_wide = 1 < len(trimmed(cells)) <= self.width <= len(cells)  # a spreadsheet pads a title with empty cells
        return len(words) <= 1 or is_as_wide


def _numbers_in(line: str) -> tuple[int, int]:
    """Count a line's well-formed numbers, and the most of them that stand side by side."""
    items = [item for cell in split(line, _separator(line)) for item in cell.split()]
    runs = [len(list(run)) for are_numbers, run in groupby(items, is_number) if are_numbers]
    return sum(runs), max(runs, default=0)


def typical_row(lines: list[Line]) -> TypicalRow | None:
    """Describe the kind of line that holds most of the table's numbers, so that no title or damaged row decides."""
    start = max(len(lines) - _SAMPLED_LINES, 0) // 2
    texts = [line.text for line in lines[start : start + _SAMPLED_LINES]]
    texts.reverse()  # so that the later of two equal kinds wins
    kinds = [_numbers_in(text) for text in texts]
    counts = Counter(kinds)
    # A kind counts for more the more of its numbers stand side by side, as they do in rows and seldom in prose.
    commonest = max(counts, key=lambda kind: counts[kind] * kind[1] ** 2)
    if commonest == (0, 0):
        return None
    rows = [text for text, kind in zip(texts, kinds, strict=True) if kind == commonest]
    separator = Counter(map(_separator, rows)).most_common(1)[0][0]
    width = Counter(len(trimmed(split(row, separator))) for row in rows).most_common(1)[0][0]
    return TypicalRow(separator, width)
