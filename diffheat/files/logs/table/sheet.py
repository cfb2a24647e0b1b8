"""A file opened as named columns, with everything but its rows of readings set aside."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial

import numpy as np
from jaxtyping import Int

from diffheat.errors import InputError
from diffheat.files.logs import limits
from diffheat.files.logs.formats.export import Export
from diffheat.files.logs.options import Options
from diffheat.files.logs.table.cell_patterns import Kind, as_number, kind_of, shape_of
from diffheat.files.logs.table.header import Header, distinct, find_header
from diffheat.files.logs.table.layout import (
    COMMENT,
    SUMMARY,
    Layout,
    no_table,
)
from diffheat.files.logs.table.numbers import Numbers, decimal_marks, read_numbers
from diffheat.files.logs.table.preamble import listed_header, read_preamble
from diffheat.files.logs.table.split import SplitTable
from diffheat.files.logs.table.text import TextTable, each
from diffheat.logs.column_names import plain
from diffheat.logs.log import find_column, listed

_MOST_LOOKED_AT = 5000  # Odd rows that are examined one by one.
_SPARE_COLUMNS = 2  # Past the named ones, in which numbers show that a row is damaged.
_FOOTER_ROWS = 10  # The last rows, among which totals and means are looked for.
_ROWS_ALIKE = 50  # After so many with the same decimals, a last row with fewer was cut short.


class Sheet:
    """The columns of a log's table. A position counts along `rows`, the table's rows in use."""

    def __init__(self, export: Export, table: TextTable, layout: Layout, options: Options) -> None:
        self.export = export
        self.table = table
        self.layout = layout
        self.options = options
        self.source = table.source
        self.warnings = list(export.warnings)
        self.rows = self._candidate_rows()
        self.width = self._typical_width()
        self.header = self._header()
        self.preamble = read_preamble(table, self.header, layout.start)
        self.names = distinct(self.header.names)
        limits.check_limit(len(self.rows) * len(self.names), limits.CELLS, "cells", self.source)
        self.warnings += filter(None, [self.header.doubt])
        if export.guessed and not all(name.isascii() for name in self.names):
            self.warnings.append(
                f"{self.source} is not UTF-8, and was read as {export.format}. If the names "
                f"{listed(n for n in self.names if not n.isascii())} look wrong, set encoding."
            )
        self._check_header_width()
        split = SplitTable(table, len(self.names) + _SPARE_COLUMNS)
        self._drop_misshapen_rows(split)
        self.cells = split.columns(range(len(self.names)), self.rows)
        self._numbers: dict[int, Numbers] = {}

    @contextmanager
    def on_trial(self) -> Iterator[list[str]]:
        """The warnings of a reading that may not be used go to this list, and not the sheet's."""
        kept = self.warnings
        self.warnings = []
        try:
            yield self.warnings
        finally:
            self.warnings = kept

    def index(self, wanted: str | int) -> int:
        """The column that a name or a number means."""
        return self.names.index(find_column(wanted, self.names, self.source, self.names))

    def stated_unit(self, column: int) -> str | None:
        """The unit that the header's rows or the preamble give for `column`."""
        return self.header.units.get(column) or self.preamble.units.get(column)

    def kind(self, column: int) -> Kind:
        """What most of the cells that are not missing hold."""
        return self.cells[column].kind

    def cell(self, column: int, position: int) -> str:
        """The text of one cell."""
        return self.table.cell(self.rows[position], column)

    def line(self, position: int) -> int:
        """The line of the file, or the row of the workbook."""
        return self.table.line(self.rows[position])

    def quote(self, column: int, position: int) -> str:
        """A cell and its place, to open a message."""
        return (
            f"{self.cell(column, position)[:40]!r} in column {self.names[column]!r}, "
            f"line {self.line(position)} of {self.source},"
        )

    def where(self, positions: Int[np.ndarray, "some"]) -> str:
        """The lines of some `positions`, in words."""
        return self._lines(self.rows[positions])

    def numbers(self, column: int) -> Numbers:
        """The values of `column`. An error if they are ambiguous."""
        if column not in self._numbers:
            cell = partial(self.cell, column)
            self._numbers[column] = read_numbers(
                self.cells[column], self._decimal(column), self.options.missing, cell
            )
        return self._numbers[column]

    def read_ahead(self, columns: list[int]) -> None:
        """Work out the `numbers` of `columns` side by side."""

        def read(column: int) -> None:
            with suppress(InputError):
                self.numbers(column)

        each(read, columns, len(self.rows))

    def decimal_marks(self) -> set[str]:
        """The decimal marks that the file's numbers prove."""
        return {mark for cells in self.cells for mark in decimal_marks(cells.groups)[0]}

    @cached_property
    def may_have_decimal_commas(self) -> bool:
        """Whether any number has a comma, or points between its thousands."""
        marks = [decimal_marks(cells.groups) for cells in self.cells if cells.plain is None]
        return any(
            "," in proven or any("," in group.shape for group in doubtful)
            for proven, doubtful in marks
        )

    def is_summary(self, row: int) -> bool:
        """Whether a row of the table is labelled as a total, a mean or the like."""
        return bool(SUMMARY.fullmatch(self.table.cell(row, 0)))

    def _decimal(self, column: int) -> str | None:
        """The decimal mark of `column`, or None where a lone point or comma is one."""
        stated = self.options.decimal or self.export.decimal
        if stated or not self.may_have_decimal_commas:
            return stated
        proven, doubtful = decimal_marks(self.cells[column].groups)
        if not doubtful:
            return None
        used = {mark for group in doubtful for mark in ".," if mark in group.shape}
        evidence = proven or self.decimal_marks()
        if used == evidence == {","} or (used == {"."} and "," not in evidence):
            return None
        if len(proven) == 1:
            return next(iter(proven))
        example = self.quote(column, int(doubtful[0].rows[0]))
        counts = [len(g.rows) for g in self.cells[column].groups if as_number(g.shape)]
        uniform = len(used) == 1 and sum(counts) == sum(len(group.rows) for group in doubtful)
        if len(evidence) == 1 and not uniform:
            return next(iter(evidence))
        if uniform and not evidence and self.table.separator == ";":
            self.warnings.append(
                f"{example} was read with a decimal comma, as is usual between semicolons. "
                'Set decimal = "," to confirm it, or decimal = "." if commas group thousands.'
            )
            return None
        raise InputError(
            f"{example} is ambiguous: its mark could be a decimal one or group thousands. "
            'Set decimal = "," or decimal = ".".'
        )

    def _header(self) -> Header:
        if self.export.names is not None:
            names = list(self.export.names)
            limits.check_limit(len(names), limits.COLUMNS, "or more columns", self.source)
            return Header(names, dict(self.export.units), written=names)
        found = find_header(self.table, self.layout, self.width)
        return listed_header(self.table, self.layout.start, self.width, found)

    def _candidate_rows(self) -> Int[np.ndarray, "rows"]:
        table = self.table
        kept = np.arange(len(table)) >= self.layout.start
        if self.options.lines:
            lines = table.lines()
            first, last = self.options.lines
            kept &= (lines >= first) & (lines <= last)
        initials = table.initials()
        kept &= (initials != ord("\n")) & (initials != ord("\r"))
        marked = np.logical_or.reduce([initials == mark for mark in b"#!%/"])
        for row in np.flatnonzero(kept & marked).tolist():
            kept[row] = not COMMENT.match(table.text(row))
        if not kept.any():
            raise InputError(
                f"The option lines leaves no readings of {self.source}, whose table is on lines "
                f"{table.line(self.layout.start)} to {table.line(len(table) - 1)}."
            )
        return np.flatnonzero(kept)

    def _typical_width(self) -> int:
        """The cells of a usual row of readings, without the empty ones at its end."""
        sample = self.rows[:: len(self.rows) // 100 + 1]
        least = self.layout.width
        widths = [width for row in sample if (width := len(self.table.row(row))) >= least]
        if self.table.separator == " ":
            # Words after the last number are one remark, not a column each.
            widths = [min(width, least + 1) for width in widths]
        return int(np.bincount(widths or [least]).argmax())

    def _check_header_width(self) -> None:
        """Names cannot be trusted where the rows have more numbers than the header has cells."""
        row = self.header.row
        named = len(self.header.written)
        if row is None or self.layout.width <= max(named, self.table.width(row)):
            return
        example = self.table.text(self.layout.start)
        cause = (
            f"The header on line {self.table.line(row)} of {self.source} names {named} columns, "
            f"but rows such as {example[:60]!r} have {self.width}."
        )
        if self.table.separator == "," and "." not in example and not self.options.separator:
            raise InputError(
                f"{cause} If commas are also its decimal marks, export it again with semicolons. "
                'If the last columns just have no names, set separator = ",".'
            )
        self.warnings.append(
            f"{cause} The names were given to the first columns. If they belong to others, "
            "choose the time and the sensors by their columns' numbers."
        )

    def _drop_misshapen_rows(self, split: SplitTable) -> None:
        table = self.table
        widths = split.widths[self.rows]
        known = len(self.names)
        least = self.layout.width
        overlong = self.rows[widths > known]
        extra = np.zeros(len(overlong), bool)
        for cells in split.columns(range(known, known + _SPARE_COLUMNS), overlong):
            extra |= cells.holding(Kind.NUMBER)
        # Numbers in a remark at the end of a row shift nothing.
        remarks = range(least, known + 1)
        self._drop(
            overlong[extra],
            lambda row: not any(self._kind_at(row, k) is Kind.TEXT for k in remarks),
            "more numbers than there are columns",
        )
        if table.separator == " ":
            short = self.rows[split.widths[self.rows] < least]
            self._drop(short, self._has_readings, "too few cells to tell which column is missing")
        if not table.finished and self.rows.size and self._is_cut_short(least):
            self._drop(self.rows[-1:], self._has_readings, "been cut short")
        # A count or a date on a line of its own after the table would pass for one more time.
        if least > 1 and (full := split.widths[self.rows] > 1).any():
            self.rows = self.rows[: len(full) - np.argmax(full[::-1])]
        totals = [row for row in self.rows[-_FOOTER_ROWS:] if self.is_summary(row)]
        if 0 < len(totals) < min(_FOOTER_ROWS, len(self.rows)):
            self.rows = self.rows[~np.isin(self.rows, totals)]
        if not self.rows.size:
            raise no_table(table)

    def _is_cut_short(self, least: int) -> bool:
        """Whether the last row lacks cells, or decimals that many rows before it all have."""
        table = self.table
        last = self.rows[-1]
        if last < len(table) - 1 or table.width(last) != least:
            return last == len(table) - 1 and table.width(last) < least
        cells = [
            table.cell(row, least - 1).replace(",", ".") for row in self.rows[-_ROWS_ALIKE - 1 :]
        ]
        *before, places = (len(cell.partition(".")[2]) for cell in cells)
        return (
            len(before) == _ROWS_ALIKE and bool(cells[-1]) and places < min(before) == max(before)
        )

    def _kind_at(self, row: int, column: int) -> Kind:
        return kind_of(shape_of(self.table.cell(row, column)))

    def _has_readings(self, row: int) -> bool:
        column, kind = self.layout.profile[0]
        return self._kind_at(row, column) is kind

    def _drop(
        self, rows: Int[np.ndarray, "some"], applies: Callable[[int], bool], reason: str
    ) -> None:
        looked_at = [row for row in rows[:_MOST_LOOKED_AT] if applies(row)]
        if looked_at:
            rows = np.concatenate([looked_at, rows[_MOST_LOOKED_AT:]])
            self.rows = np.setdiff1d(self.rows, rows, assume_unique=True)
            verb = "has" if len(rows) == 1 else "have"
            self.warnings.append(
                f"Left out {self._lines(rows)} of {self.source}, which {verb} {reason}."
            )

    def _lines(self, rows: Int[np.ndarray, "some"]) -> str:
        shown = [str(self.table.line(row)) for row in rows[:4]]
        if len(rows) == 1:
            return f"line {shown[0]}"
        last = f"{len(rows) - 3:,} more" if len(rows) > 4 else shown[-1]
        return f"lines {', '.join(shown[:-1])} and {last}"

    def check_words(self, positions: Int[np.ndarray, "some"]) -> None:
        """Object to rows of words inside the table that may head a table with other columns."""
        written = [plain(name) for name in self.header.written]
        above = [
            self.table.row(row)
            for row in range(self.layout.top, self.layout.start)[-_MOST_LOOKED_AT:]
        ]
        known = {tuple(map(plain, cells)) for cells in above} | {tuple(written)}
        for position in positions[:_MOST_LOOKED_AT]:
            row = self.rows[position]
            cells = tuple(map(plain, self.table.row(row)))
            words = [self._kind_at(row, column) is Kind.TEXT for column, _ in self.layout.profile]
            if cells in known or sum(words) < 2:
                continue
            line = self.line(position)
            remedy = f"read one with lines = [1, {line - 1}] or lines = [{line}, inf]."
            # Between spaces, one word of a remark may be a column's name by chance.
            by_chance = 1 if self.table.separator == " " else 0
            if len(set(cells) & set(written) - {""}) > by_chance:
                raise InputError(
                    f"Line {line} of {self.source} heads a second table with other columns: "
                    + remedy
                )
            if all(words) and len(cells) <= len(self.names):
                self.warnings.append(
                    f"Line {line} of {self.source} holds words, and was skipped. If it heads a "
                    f"second table, {remedy}"
                )
                return
