"""Which column of a table holds what, and in which unit. Position counts only where no line names columns."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from .table_layout import TITLE_ADVICE, TableLayout
from .table_lines import LINKING_WORDS, SEPARATORS, Line, is_number, is_phrase, split, trimmed


class Quantity(NamedTuple):
    """A column that a reader needs. All words are in lower case."""

    name: str
    aliases: Mapping[str, str]  # other names for it, each with the unit that it implies
    units: Sequence[str]  # words that prose could give as its unit
    own_units: Sequence[str]  # those of them that it has by default


class Column(NamedTuple):
    """Where a table holds a quantity, and in which unit."""

    position: int
    unit: str  # as written, or empty
    line: int  # the number of the line that says so


_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]]')
_LABEL = re.compile(r"\s*(col(umn)?s?|fields?|header|format|names?|units?)\s*[:=]", re.IGNORECASE)
_NUMBERED = re.compile(r"\s*(col(umn)?\.?\s*)?[(\[]?\d+\s*[)\]:.=-]?\s+\w", re.IGNORECASE)
_NAMELESS = re.compile(r"(col|f|c|v|var|column ?)?(\d+)", re.IGNORECASE)
_PROSE_WORDS = {"a", *LINKING_WORDS}
_TITLE_WORDS = {"profile", "table", "coverage", "baselines", "data", "model"}  # these name a table, and not a column
_PLOT_WORDS = {"versus", "vs", "vs.", "against", "function"}  # these name the axes of a plot, not the order of columns
# Words that name columns which we do not read, and so give away a header.
_OTHER_COLUMNS = {
    *("x", "y", "z", "w", "east", "north", "theta", "phi", "rho"),
    *("amp", "amplitude", "phase", "sigma", "re", "im", "real", "imag"),
    *("date", "baseline"),
}
_TYPES = re.compile(r"\d*[ns]|null|double|float\d*|real|int\d*|long|char|", re.IGNORECASE)


def _name_and_unit(cell: str) -> tuple[str, str]:
    """Split a header's cell, such as "U (lambda)", into its name in lower case and its unit as written."""
    name, unit = re.split(r"(?=[\s(\[/_]|$)", cell.strip('" '), maxsplit=1)
    return name.lower(), re.sub(r"^in ", "", unit.strip(" ()[]/_"))


def _splittings(line: Line) -> Iterator[list[str]]:
    """Yield every way to split a line into cells, since a header need not share the separator of its rows."""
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
    return is_phrase(text) or is_setting or bool(set(text.lower().split()) & _TITLE_WORDS)


class _ColumnFinder:
    """The search of one table's lines for the columns of the `wanted` quantities."""

    def __init__(self, layout: TableLayout, wanted: Sequence[Quantity]) -> None:
        self.layout = layout
        self.wanted = wanted
        self.widths = layout.widths
        self.wanted_names = ", ".join(quantity.name for quantity in wanted)

    # Reading a line as a header

    def _rank_of(self, cell: str) -> int | None:
        """Give the index in `wanted` of the quantity that a cell names, or None."""
        name, _ = _name_and_unit(cell)
        for rank, quantity in enumerate(self.wanted):
            if name == quantity.name or name in quantity.aliases:
                return rank
        return None

    def _full_splittings(self, line: Line) -> Iterator[list[str]]:
        """Yield the ways to split a line that give a cell for each column."""
        for cells in _splittings(line):
            if len(cells) in self.widths:
                yield cells
            elif len(cells) + 1 == self.widths[0] and (self.layout.counts_rows(0) or not self.layout.rows[0][0]):
                yield ["", *cells]  # an index or a margin, without a name

    def _columns_in_cells(self, line: Line, cells: list[str], any_second_name: bool) -> list[Column] | None:
        """Find one cell for each quantity, or give None. With `any_second_name`, a pair's second may have any name."""
        ranks = [self._rank_of(cell) for cell in cells]
        positions = [[k for k in range(len(cells)) if ranks[k] == rank] for rank in range(len(self.wanted))]
        others = [k for k, cell in enumerate(cells) if cell and [k] not in positions]
        if any_second_name and len(self.wanted) == 2 and positions[0] and not positions[1] and len(others) == 1:
            # The second quantity of a pair goes by many names, but a comment such as "inner radius" is no header.
            has_prose_word = any(cell.lower() in _PROSE_WORDS | _PLOT_WORDS for cell in cells)
            is_remark = line.is_comment and (has_prose_word or positions[0][0] > others[0])
            if not is_remark:
                positions[1] = others
        columns = []
        for quantity, matches in zip(self.wanted, positions, strict=True):
            if len(matches) > 1:  # its own name wins over an alias
                matches = [k for k in matches if _name_and_unit(cells[k])[0] == quantity.name]
            if len(matches) != 1:
                return None
            position = matches[0]
            name, unit = _name_and_unit(cells[position])
            if name != quantity.name and name not in quantity.aliases:
                unit = cells[position]  # all of an unknown name, so that one such as "log10(I)" can be refused
            elif not unit:
                unit = quantity.aliases.get(name, "")
            columns.append(Column(position, unit, line.number))
        return columns

    def _columns_in_line(self, line: Line, any_second_name: bool) -> list[Column] | None:
        """Read a line as a header, by the first splitting that names every quantity, or give None."""
        for cells in self._full_splittings(line):
            columns = self._columns_in_cells(line, cells, any_second_name)
            if columns:
                return columns
        return None

    def find_header(self, lines: list[Line]) -> tuple[Line | None, list[Column]]:
        """Find the last line that names the columns. A comment or a title counts only if no other line does."""
        for in_prose, any_second_name in (False, False), (False, True), (True, False), (True, True):
            for line in reversed(lines):
                columns = self._columns_in_line(line, any_second_name) if _is_prose(line) == in_prose else None
                if columns:
                    return line, columns
        return None, []

    # Tables without a header

    def _is_nameless(self, line: Line) -> bool:
        """Tell whether a line is such as "col0, col1, col2", which programs write for columns without names."""
        for cells in self._full_splittings(line):
            matches = [_NAMELESS.fullmatch(cell) for cell in cells if cell]
            numbers = [int(match[2]) if match else None for match in matches]
            if any(numbers == list(range(start, start + len(numbers))) for start in (0, 1)):
                return True
        return False

    def _seems_to_name_columns(self, line: Line) -> bool:
        """Tell whether a line that cannot be read as a header seems meant as one, so that position is no safe guide."""
        words = _words(line)
        ranks = [rank for rank in map(self._rank_of, words) if rank is not None]
        if set(words) & _PLOT_WORDS:
            return False
        if not ranks and self.layout.typical.could_be(line.text):  # a row that was commented out
            return False
        if set(words) & LINKING_WORDS and _is_prose(line):
            return ranks != sorted(ranks) or bool(ranks and _NUMBERED.match(line.text))
        if len(set(ranks)) > 1 or (ranks and (len(words) == 1 or _NUMBERED.match(line.text))):
            return True
        for cells in self._full_splittings(line):
            names = [_name_and_unit(cell)[0] for cell in cells if cell]
            is_list = len(line.text.split()) == 1 or any(_name_and_unit(cell)[1] and "(" in cell for cell in cells)
            is_bare = not line.is_comment and not _is_title(line.text, cells)
            names_others = any(name in _OTHER_COLUMNS or name.startswith("log") for name in names)
            if ranks or is_list or is_bare or names_others:
                return not all(map(is_number, names))
        return False

    def _bad_header_error(self, line: Line) -> Exception:
        """Say why a line that seems to name columns cannot be read as the header."""
        cells = next(self._full_splittings(line), [])
        ranks = [self._rank_of(cell) for cell in cells]
        missing = [quantity.name for rank, quantity in enumerate(self.wanted) if ranks.count(rank) != 1]
        if cells and missing:
            cause = f"it must have one column named {missing[0]}"
        else:
            cause = f"they do not match the {self.widths[0]} columns below"
        message = (
            f"{line.text[:80]!r} seems to name columns, but {cause}. Write a header that names {self.wanted_names}"
        )
        if not line.is_comment:
            message += f". {TITLE_ADVICE}"
        return self.layout.error(line.number, message)

    def _columns_by_position(self, nameless: Line | None) -> list[Column]:
        """Take the columns of numbers in the order of `wanted`. `nameless` is any header that only numbers them."""
        layout = self.layout
        positions = [k for k in range(self.widths[0]) if layout.has_numbers(k)]
        if nameless and any(cells[0] == "" for cells in self._full_splittings(nameless)) and layout.counts_rows(0):
            positions = positions[1:]  # without the index
        count = len(self.wanted)
        first_line = layout.numbers[0]
        if len(positions) != count or count > 3:
            count_in_words = {2: "two", 3: "three"}.get(count)
            if count_in_words:
                advice = f"the {count_in_words} columns {self.wanted_names}, or a header"
            else:
                advice = f"a header that names {self.wanted_names}"
            raise layout.error(first_line, f"{len(positions)} columns: give {advice}")
        if layout.typical.separator == "," and len(layout.rows) > 1 and not nameless:
            rest_are_decimals = all(re.search("[.e]", cell) for row in layout.rows[1:] for cell in trimmed(row))
            if rest_are_decimals and trimmed(layout.rows[0]) == [str(k) for k in range(count)]:
                message = f"these may be numbers, or pandas' names for columns: add a header {self.wanted_names}"
                raise layout.error(first_line, message)
        return [Column(position, "", first_line) for position in positions]

    # Units that stand outside the header

    def _with_row_of_units(self, columns: list[Column], line: Line) -> list[Column]:
        """Add the units that a line between the header and the rows gives. It may also be prose, or list types."""
        cells = next(self._full_splittings(line), None)
        if cells is not None:
            stated = [cells[column.position].strip("()[]- ") for column in columns]
            is_unit = [unit.lower() in quantity.units for unit, quantity in zip(stated, self.wanted, strict=True)]
            has_prose_word = any(cell.lower() in _PROSE_WORDS for cell in cells)
            if _is_prose(line) and (has_prose_word or not any(is_unit)):
                return columns
            if all(map(_TYPES.fullmatch, stated)) and not all(is_unit):
                return columns
            above_numbers = [cell.strip("()[]-–— ") for k, cell in enumerate(cells) if self.layout.has_numbers(k)]
            is_empty_row = any(stated) and not any(above_numbers)  # a station's name with dashes for its numbers
            if not is_empty_row:
                return [self._with_unit(column, unit, line) for column, unit in zip(columns, stated, strict=True)]
        if not _is_prose(line) and not all(map(_TYPES.fullmatch, _words(line))):
            message = f"{line.text[:80]!r} is neither a row of numbers nor one of units. {TITLE_ADVICE}"
            raise self.layout.error(line.number, message)
        return columns

    def _with_unit(self, column: Column, unit: str, line: Line) -> Column:
        """Give a column the unit that `line` states, if any, and refuse one that contradicts its header."""
        if not unit:
            return column
        is_milli_and_mega = unit.lower() == "mjy" and unit[0] != column.unit[:1]
        if column.unit and (unit.lower() != column.unit.lower() or is_milli_and_mega):
            raise self.layout.error(line.number, f"the unit {unit!r} contradicts {column.unit!r} on line {column.line}")
        return Column(column.position, unit, line.number)

    def _with_ecsv_units(self, columns: list[Column]) -> list[Column]:
        """Add the units of an ECSV file. Astropy lists its columns in order, in YAML, before any other list."""
        entries: list[Line] = []
        for line in self.layout.above:
            if line.text.startswith("- "):
                entries.append(line)
            elif entries and re.match(r"(meta|schema|delimiter):", line.text) and len(entries) >= self.widths[0]:
                break
            elif entries and line.is_comment:  # an entry that runs over several lines
                entries[-1] = entries[-1]._replace(text=f"{entries[-1].text}, {line.text}")
        entries = [entry for entry in entries if re.match(r"- \{?name:", entry.text)]
        for rank, column in enumerate(columns):
            if column.position >= len(entries):
                continue
            entry = entries[column.position]
            stated = re.search(r"[{,] *unit: *([^,}]+)", entry.text)
            if stated:
                unit = stated[1].strip(" '\"")
                columns[rank] = self._with_unit(column, "metres" if unit == "m" else unit, entry)
        return columns

    def _refuse_units_in_prose(self, columns: list[Column]) -> None:
        """Refuse a title or a comment that may give another unit to a column whose header states none."""
        header_lines = {column.line for column in columns}
        titles_among = [line for line in self.layout.among if not line.is_comment]
        for line in self.layout.above + titles_among:
            if line.number in header_lines:
                continue
            stated = re.findall(r"(?:\bin|\bunits?(?: of| are)?|[(\[=:/])\s*([^\s,;.()\[\]]+)", line.text.lower())
            for column, quantity in zip(columns, self.wanted, strict=True):
                other_units = set(stated) & (set(quantity.units) - set(quantity.own_units))
                if column.unit or not other_units:
                    continue
                written = re.search(r"\b[mkuμµ]jy\b", line.text, re.IGNORECASE)  # where the case matters
                unit = written[0] if written and written[0].lower() in other_units else min(other_units)
                raise self.layout.error(
                    line.number,
                    f"this may give {quantity.name} the unit {unit!r}: say so in a header, as in "
                    f"'{quantity.name} ({unit})', or else '{quantity.name} ({quantity.own_units[0]})'",
                )

    # The whole search

    def _refuse_changed_header(self, header: Line | None, columns: list[Column]) -> None:
        """Refuse a header among the rows, as where two tables were joined, that differs from the first."""
        meaning = [(column.position, column.unit) for column in columns]
        for line in self.layout.among:
            later = self._columns_in_line(line, any_second_name=False)
            is_repeated = header is not None and line.text == header.text
            if later and not is_repeated and [(column.position, column.unit) for column in later] != meaning:
                message = "a second header orders the columns otherwise, or changes their units"
                raise self.layout.error(line.number, message)

    def columns(self, unnamed: Callable[[TableLayout], list[Column]] | None) -> list[Column]:
        """Do what `find_columns` does."""
        layout = self.layout
        is_ecsv = bool(layout.above) and layout.above[0].text.lstrip("%").startswith("ECSV")
        above = [line for line in layout.above if not (is_ecsv and line.is_comment)]
        header, columns = self.find_header(above)
        if header is None and unnamed:
            columns = unnamed(layout)
        elif header is None:
            header = next(filter(self._is_nameless, above), None)
            before_header = above[: above.index(header)] if header else above
            for line in reversed(before_header):
                if self._seems_to_name_columns(line):
                    raise self._bad_header_error(line)
            columns = self._columns_by_position(header)
        if header:
            for line in above[above.index(header) + 1 :]:
                columns = self._with_row_of_units(columns, line)
        self._refuse_changed_header(header, columns)
        if is_ecsv:
            return self._with_ecsv_units(columns)
        self._refuse_units_in_prose(columns)
        return columns


def has_header(layout: TableLayout, wanted: Sequence[Quantity]) -> bool:
    """Tell whether a line above the rows names a column for each of these quantities."""
    return _ColumnFinder(layout, wanted).find_header(layout.above)[0] is not None


def find_columns(
    layout: TableLayout, wanted: Sequence[Quantity], unnamed: Callable[[TableLayout], list[Column]] | None = None
) -> list[Column]:
    """Find each quantity's column. Without a header, `unnamed` places them, or else they are taken in order."""
    return _ColumnFinder(layout, wanted).columns(unnamed)
