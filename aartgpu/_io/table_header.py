"""Which column of a table holds what, and in which unit. Position counts only where no line names columns."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .table_layout import TITLE_ADVICE, Layout
from .table_lines import LINKING_WORDS, SEPARATORS, Line, is_number, is_phrase, split, trimmed


class Quantity(NamedTuple):
    """A column that a reader needs. All words are in lower case."""

    name: str
    aliases: Mapping[str, str]  # other names for it, each with the unit that it implies
    units: Sequence[str]  # words that prose could give as its unit
    own_units: Sequence[str]  # those of them that it has by default


class Column(NamedTuple):
    position: int
    unit: str  # as written, or empty
    line: int  # that says so


_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]')
_LABEL = re.compile(r"\s*(col(umn)?s?|fields?|header|format|names?|units?)\s*[:=]", re.IGNORECASE)
_NUMBERED = re.compile(r"\s*(col(umn)?\.?\s*)?[(\[]?\d+\s*[)\]:.=-]?\s+\w", re.IGNORECASE)
_NAMELESS = re.compile(r"(col|f|c|v|var|column ?)?(\d+)", re.IGNORECASE)
_PROSE = {"a", *LINKING_WORDS}
_OF_TITLES = {"profile", "table", "coverage", "baselines", "data", "model"}  # these name a table, and not a column
_AGAINST = {"versus", "vs", "vs.", "against", "function"}  # these name the axes of a plot, not the order of columns
# Words that name columns which we do not read, and so give away a header.
_OTHER_COLUMNS = set(
    [
        "x",
        "y",
        "z",
        "w",
        "east",
        "north",
        "amp",
        "amplitude",
        "phase",
        "sigma",
        "re",
        "im",
        "real",
        "imag",
        "theta",
        "phi",
        "rho",
        "date",
        "baseline",
    ]
)
_TYPES = re.compile(r"\d*[ns]|null|double|float\d*|real|int\d*|long|char|", re.IGNORECASE)


def _name_and_unit(cell: str) -> tuple[str, str]:
    name, unit = re.split(r"(?=[\s(\[/_]|$)", cell.strip('" '), maxsplit=1)
    return name.lower(), re.sub(r"^in ", "", unit.strip(" ()[]/_"))


def _splittings(line: Line) -> Iterator[list[str]]:
    """A header need not share the separator of its rows."""
    text = _LABEL.sub("", line.text, count=1) if _LABEL.match(line.text) else line.text
    for separator in SEPARATORS[:-1]:
        if separator in text:
            cells = trimmed(split(text, separator))
            yield cells
            yield cells[1:] if cells and not cells[0] else cells  # a frame of bars
    yield [word.strip('"') for word in _WORD.findall(text)]
    yield re.split(r"\s{2,}", text.strip())


def _words(line: Line) -> list[str]:
    return [word.lower() for word in _WORD.findall(re.sub(r"[,;|:=]", " ", line.text))]


def _is_prose(line: Line) -> bool:
    """Tell whether a line is a comment or a title, either of which may say anything."""
    return line.is_comment or is_phrase(line.text)


def _is_title(text: str, cells: list[str]) -> bool:
    """Tell whether a line that happens to have a cell for each column is a title, and not a list of their names."""
    if "," in text and not any(" " in cell or is_number(cell) for cell in cells):
        return False
    is_setting = bool(re.search(r"[:=]", text))
    return is_phrase(text) or is_setting or bool(set(text.lower().split()) & _OF_TITLES)


class _Reader:
    def __init__(self, layout: Layout, wanted: Sequence[Quantity]) -> None:
        self.layout, self.wanted, self.widths = layout, wanted, layout.widths
        self.order = ", ".join(quantity.name for quantity in wanted)

    def _which(self, cell: str) -> int | None:
        name = _name_and_unit(cell)[0]
        return next((k for k, each in enumerate(self.wanted) if name == each.name or name in each.aliases), None)

    def _fitting(self, line: Line) -> Iterator[list[str]]:
        """Its splittings that have a cell for each column."""
        for cells in _splittings(line):
            if len(cells) in self.widths:
                yield cells
            elif len(cells) + 1 == self.widths[0] and (self.layout.counts_rows(0) or not self.layout.rows[0][0]):
                yield ["", *cells]  # an index or a margin, without a name

    def _columns(self, line: Line, cells: list[str], any_second_name: bool) -> list[Column] | None:
        found = [[k for k, cell in enumerate(cells) if self._which(cell) == rank] for rank in range(len(self.wanted))]
        others = [k for k, cell in enumerate(cells) if cell and [k] not in found]
        if any_second_name and len(self.wanted) == 2 and found[0] and not found[1] and len(others) == 1:
            prose = line.is_comment and {cell.lower() for cell in cells} & (_PROSE | _AGAINST)
            # The second quantity of a pair goes by many names, but a comment such as "inner radius" is no header.
            found[1] = [] if prose or (line.is_comment and found[0] > others) else others
        columns = []
        for quantity, matches in zip(self.wanted, found, strict=True):
            if len(matches) > 1:  # its own name wins over an alias
                matches = [k for k in matches if _name_and_unit(cells[k])[0] == quantity.name] or matches
            if len(matches) != 1:
                return None
            name, unit = _name_and_unit(cells[matches[0]])
            known = name == quantity.name or name in quantity.aliases
            columns.append(
                Column(
                    matches[0], (unit or quantity.aliases.get(name, "")) if known else cells[matches[0]], line.number
                )
            )
        return columns

    def _header(self, line: Line, any_second_name: bool = True) -> list[Column] | None:
        readings = (self._columns(line, cells, any_second_name) for cells in self._fitting(line))
        return next(filter(None, readings), None)

    def find_header(self, lines: list[Line]) -> tuple[Line | None, list[Column]]:
        """Find the last line that names the columns. A comment or a title counts only if no other line does."""
        for in_prose, any_second_name in (False, False), (False, True), (True, False), (True, True):
            for line in reversed(lines):
                columns = self._header(line, any_second_name) if _is_prose(line) == in_prose else None
                if columns:
                    return line, columns
        return None, []

    def _is_nameless(self, line: Line) -> bool:
        """Such as col0, col1, col2, which programs write for columns that were given no names."""
        for cells in self._fitting(line):
            numbers = [match and int(match[2]) for match in map(_NAMELESS.fullmatch, filter(None, cells))]
            if any(numbers == list(range(start, start + len(numbers))) for start in (0, 1)):
                return True
        return False

    def _names_columns(self, line: Line) -> bool:
        words = _words(line)
        ours = [rank for word in words if (rank := self._which(word)) is not None]
        if set(words) & _AGAINST or (not ours and self.layout.typical.could_be(line.text)):
            return False  # the second is a row that was commented out
        if set(words) & LINKING_WORDS and _is_prose(line):
            return ours != sorted(ours) or bool(ours and _NUMBERED.match(line.text))
        if len(set(ours)) > 1 or (ours and (len(words) == 1 or _NUMBERED.match(line.text))):
            return True
        for cells in self._fitting(line):
            names = [_name_and_unit(cell)[0] for cell in cells if cell]
            listed = len(line.text.split()) == 1 or any(_name_and_unit(cell)[1] and "(" in cell for cell in cells)
            is_bare = not line.is_comment and not _is_title(line.text, cells)
            if ours or listed or is_bare or set(names) & _OTHER_COLUMNS or any("log" in name[:3] for name in names):
                return not all(map(is_number, names))
        return False

    def _not_a_header(self, line: Line) -> Exception:
        fits = next(self._fitting(line), None)
        missing = [each.name for k, each in enumerate(self.wanted) if [*map(self._which, fits or [])].count(k) != 1]
        cause = (
            f"it must have one column named {missing[0]}"
            if fits and missing
            else f"they do not match the {self.widths[0]} columns below"
        )
        return self.layout.error(
            line.number,
            f"{line.text[:80]!r} seems to name columns, but {cause}. Write a header that names {self.order}"
            + ("" if line.is_comment else f". {TITLE_ADVICE}"),
        )

    def _by_position(self, nameless: Line | None) -> list[Column]:
        layout = self.layout
        kept = [k for k in range(self.widths[0]) if layout.has_numbers(k)]
        if nameless and any(cells[0] == "" for cells in self._fitting(nameless)) and layout.counts_rows(0):
            kept = kept[1:]
        count, start = len(self.wanted), layout.numbers[0]
        if len(kept) != count or count > 3:
            number = {2: "two", 3: "three"}.get(count)
            advice = (
                f"the {number} columns {self.order}, or a header" if number else f"a header that names {self.order}"
            )
            raise layout.error(start, f"{len(kept)} columns: give {advice}")
        if layout.typical.separator == "," and len(layout.rows) > 1 and not nameless:
            decimals = all(re.search("[.e]", cell) for row in layout.rows[1:] for cell in trimmed(row))
            if decimals and trimmed(layout.rows[0]) == [str(k) for k in range(count)]:
                raise layout.error(
                    start, f"these may be numbers, or pandas' names for columns: add a header {self.order}"
                )
        return [Column(position, "", start) for position in kept]

    def _with_row_of_units(self, columns: list[Column], line: Line) -> list[Column]:
        for cells in self._fitting(line):
            said = [cells[column.position].strip("()[]- ") for column in columns]
            is_unit = [unit.lower() in each.units for unit, each in zip(said, self.wanted, strict=True)]
            if _is_prose(line) and not (any(is_unit) and not {cell.lower() for cell in cells} & _PROSE):
                return columns
            if all(map(_TYPES.fullmatch, said)) and not all(is_unit):
                return columns
            of_numbers = [cell.strip("()[]-–— ") for k, cell in enumerate(cells) if self.layout.has_numbers(k)]
            if any(said) and not any(of_numbers):
                break  # such as a station's name with dashes for its numbers
            return [self._with_unit(column, unit, line) for column, unit in zip(columns, said, strict=True)]
        if not _is_prose(line) and not all(map(_TYPES.fullmatch, _words(line))):
            message = f"{line.text[:80]!r} is neither a row of numbers nor one of units. {TITLE_ADVICE}"
            raise self.layout.error(line.number, message)
        return columns

    def _with_unit(self, column: Column, unit: str, line: Line) -> Column:
        is_milli_and_mega = unit.lower() == "mjy" and unit[0] != column.unit[:1]
        if unit and column.unit and (unit.lower() != column.unit.lower() or is_milli_and_mega):
            raise self.layout.error(line.number, f"the unit {unit!r} contradicts {column.unit!r} on line {column.line}")
        return Column(column.position, unit, line.number) if unit else column

    def _with_ecsv_units(self, columns: list[Column]) -> list[Column]:
        """Astropy lists its columns in order, in YAML, before anything else that is a list."""
        entries: list[Line] = []
        for line in self.layout.above:
            if line.text.startswith("- "):
                entries.append(line)
            elif entries and re.match(r"(meta|schema|delimiter):", line.text) and len(entries) >= self.widths[0]:
                break
            elif entries and line.is_comment:
                entries[-1] = entries[-1]._replace(text=f"{entries[-1].text}, {line.text}")
        entries = [entry for entry in entries if re.match(r"- \{?name:", entry.text)]
        for rank, column in enumerate(columns):
            for entry in entries[column.position : column.position + 1]:
                if stated := re.search(r"[{,] *unit: *([^,}]+)", entry.text):
                    unit = stated[1].strip(" '\"")
                    columns[rank] = self._with_unit(column, "metres" if unit == "m" else unit, entry)
        return columns

    def _refuse_units_in_prose(self, columns: list[Column], used: set[int]) -> None:
        titles_among = [line for line in self.layout.among if not line.is_comment]
        for line in (line for line in self.layout.above + titles_among if line.number not in used):
            stated = re.findall(r"(?:\bin|\bunits?(?: of| are)?|[(\[=:/])\s*([^\s,;.()\[\]]+)", line.text.lower())
            for column, each in zip(columns, self.wanted, strict=True):
                if not column.unit and (other := set(stated) & set(each.units) - set(each.own_units)):
                    written = re.search(r"\b[mkuμµ]jy\b", line.text, re.IGNORECASE)  # where the case matters
                    unit = written[0] if written and written[0].lower() in other else min(other)
                    raise self.layout.error(
                        line.number,
                        f"this may give {each.name} the unit {unit!r}: say so in a header, as in "
                        f"'{each.name} ({unit})', or else '{each.name} ({each.own_units[0]})'",
                    )

    def columns(self, unnamed: Callable[[Layout], list[Column]] | None) -> list[Column]:
        layout = self.layout
        ecsv = bool(layout.above) and layout.above[0].text.lstrip("%").startswith("ECSV")
        above = [line for line in layout.above if not (ecsv and line.is_comment)]
        header, columns = self.find_header(above)
        if header is None and unnamed:
            columns = unnamed(layout)
        elif header is None:
            header = next(filter(self._is_nameless, above), None)
            for line in reversed(above[: above.index(header)] if header else above):
                if self._names_columns(line):
                    raise self._not_a_header(line)
            columns = self._by_position(header)
        for line in above[above.index(header) + 1 :] if header else ():
            columns = self._with_row_of_units(columns, line)
        for line in layout.among:
            again = self._header(line, any_second_name=False)
            is_repeated = header is not None and line.text == header.text
            if again and not is_repeated and [each[:2] for each in again] != [each[:2] for each in columns]:
                raise layout.error(line.number, "a second header orders the columns otherwise, or changes their units")
        if ecsv:
            return self._with_ecsv_units(columns)
        self._refuse_units_in_prose(columns, {column.line for column in columns})
        return columns


def has_header(layout: Layout, wanted: Sequence[Quantity]) -> bool:
    """Tell whether a line above the rows names a column for each of these quantities."""
    return _Reader(layout, wanted).find_header(layout.above)[0] is not None


def find_columns(
    layout: Layout, wanted: Sequence[Quantity], unnamed: Callable[[Layout], list[Column]] | None = None
) -> list[Column]:
    """Find each quantity's column. Without a header, `unnamed` places them, or else they are taken in order."""
    return _Reader(layout, wanted).columns(unnamed)
