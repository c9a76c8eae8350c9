"""The lines of a typed table: which are comments, which are titles, and which could be data.

Each line is judged by its own text and by what a typical row holds, never by where it stands or by its neighbours.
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
_MISSING_NUMBER = re.compile(rf"n/?a|\?+|tbd|#{_SPREADSHEET_ERROR}", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d]\w{2,}\W*")  # long enough not to be a mistyped number
_FAILURE = re.compile(r"none|null|error|missing|unknown", re.IGNORECASE)  # which may stand for a number
_DASHES = "-", "--", "–", "—"
_YEAR_OR_COUNT = re.compile(r"\d{1,4}")
_COMMENT = re.compile(rf"#(?!{_SPREADSHEET_ERROR})|^\s*(?:%|//|```)")
_RULER = re.compile(r"[\s|+:=-]*[=-]{2}[\s|+:=-]*|[\s|]*(-[\s|]+)+-[\s|]*")
_SAMPLE = 200  # lines in the middle of a table, from which the typical row is found


class Line(NamedTuple):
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
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".", 1)))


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


class _Contents(NamedTuple):
    """What a line holds."""

    numbers: list[str]
    words: list[str]
    side_by_side: int  # the most numbers with no word between them
    first: str


def _contents(line: str, separator: str) -> _Contents:
    items = [item for cell in split(line, separator) for item in cell.split()]
    if sum(item in _DASHES for item in items) > 1 and any(map(is_number, items)):
        items = ["n/a" if item in _DASHES else item for item in items]  # one dash alone may be punctuation
    numbers: list[str] = []
    words: list[str] = []
    side_by_side = 0
    for are_numbers, group in groupby(items, lambda item: is_number(item) or bool(_MISSING_NUMBER.fullmatch(item))):
        run = list(group)
        if are_numbers:
            numbers += run
            side_by_side = max(side_by_side, len(run))
        else:
            words += run
    return _Contents(numbers, words, side_by_side, items[0] if items else "")


def is_phrase(line: str) -> bool:
    """Tell whether a line reads as the start of a sentence does, such as "Second night" or "Table 1"."""
    text = line.strip('\t,;|" ')  # a spreadsheet pads a title with empty cells
    if re.search(r"[\t;|]|,[^ \d]", text) or not text[:1].isalnum() or text[0].islower():
        return False
    later = [word.strip(".,:") for word in text.split()[1:]]
    return any((word.isalpha() and word.islower() and len(word) > 1) or word.isdecimal() for word in later)


class TypicalRow(NamedTuple):
    """What the rows of a table hold."""

    separator: str
    numbers: int
    words: int
    side_by_side: int

    def could_be(self, line: str) -> bool:
        """Tell whether a line could be a row, whole or damaged. Such a line is never taken for a title."""
        # A row may have another separator than the rest, or another one inside a cell.
        readings = (_contents(line, separator) for separator in (self.separator, _separator(line)))
        found = max(readings, key=lambda each: len(each.numbers))
        if not found.numbers:
            return False
        cells = [cell for cell in split(line, self.separator) if cell]
        if self.separator != " " and len(cells) > 1 and all(re.match(r"[^\W\d]+ \d+$", cell) for cell in cells):
            return False  # a spreadsheet's names, as in "Column 1,Column 2"
        if found.side_by_side >= max(self.side_by_side, 2):
            return True
        if set(found.words) & {*LINKING_WORDS, "="} and len(found.words) > len(found.numbers):
            return False  # a sentence, as in "Version 2.1 of the array"
        is_count = [bool(_YEAR_OR_COUNT.fullmatch(number)) for number in found.numbers]
        starts_with_number = found.first == found.numbers[0]
        starts_with_word = bool(_WORD.fullmatch(found.first)) and not _FAILURE.fullmatch(found.first)
        if is_count == [True] and starts_with_word and not starts_with_number and is_phrase(line):
            return False  # a heading, as in "Table 1" or "EHT 2017"
        is_as_long = len(found.numbers) + len(found.words) == self.numbers + self.words
        return (
            len(found.words) <= max(len(found.numbers), self.words)
            or (starts_with_number and not is_count[0] and not self.words)
            or (is_as_long and (2 * len(found.numbers) >= self.numbers or not all(is_count)))
        )


def typical_row(lines: list[Line]) -> TypicalRow | None:
    """Describe the kind of line that holds most of the table's numbers, so that no title or damaged row decides."""
    start = max(len(lines) - _SAMPLE, 0) // 2
    texts = [line.text for line in lines[start : start + _SAMPLE]]
    contents = [_contents(text, _separator(text)) for text in texts]
    kinds = [(len(each.numbers), each.side_by_side) for each in contents]
    counts = Counter(reversed(kinds))  # so that the later of two equal kinds wins
    numbers, side_by_side = max(counts, key=lambda kind: counts[kind] * kind[1] ** 2)
    if not numbers:
        return None
    rows = [k for k, kind in enumerate(kinds) if kind == (numbers, side_by_side)]
    separator = Counter(_separator(texts[k]) for k in reversed(rows)).most_common(1)[0][0]
    return TypicalRow(separator, numbers, min(len(contents[k].words) for k in rows), side_by_side)
