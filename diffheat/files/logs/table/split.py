"""All of a table's rows cut into columns, by Arrow's CSV parser."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.csv
from jaxtyping import Int

from diffheat.files.logs.table.cells import CellColumn, arrow_indices
from diffheat.files.logs.table.text import TextTable, each, whole_lines

_SAMPLED_ROWS = 100


class SplitTable:
    """The first `count` columns of a table, and the `widths` of its rows in cells.

    Arrow takes only rows of one width. Those of the usual width are parsed at once, and the others
    by their widths when they are asked for.
    """

    def __init__(self, table: TextTable, count: int) -> None:
        self._table = table
        self._count = count
        sample = range(0, len(table), len(table) // _SAMPLED_ROWS + 1)
        self._usual_width = Counter(map(table.width, sample)).most_common(1)[0][0]
        self.widths = np.full(len(table), self._usual_width, np.int32)
        self._usual = pa.concat_tables(each(self._usual_rows, whole_lines(table.data)))

    def columns(self, columns: range, rows: Int[np.ndarray, "rows"]) -> list[CellColumn]:
        """The cells of `columns` in `rows`, which ascend."""
        if not rows.size:
            return [CellColumn(pa.chunked_array([], pa.binary())) for _ in columns]
        widths = self.widths[rows]
        odd_widths = np.unique(widths[widths != self._usual_width]).tolist()
        if not odd_widths and rows[-1] - rows[0] < len(rows):
            first = np.count_nonzero(self.widths[: rows[0]] == self._usual_width)
            unbroken = self._usual.slice(int(first), len(rows))
            return each(lambda column: CellColumn(unbroken.column(column)), columns, len(rows))
        blocks = [self._usual]
        # Where each row stands, once the blocks are put one under another.
        places = np.searchsorted(np.flatnonzero(self.widths == self._usual_width), rows)
        for width in odd_widths:
            chosen = np.flatnonzero(widths == width)
            places[chosen] = sum(map(len, blocks)) + np.arange(len(chosen))
            starts = self._table.starts
            lines = (self._table.data[starts[row] : starts[row + 1]] for row in rows[chosen])
            blocks.append(self._parsed(b"".join(lines), width))

        def cells(column: int) -> CellColumn:
            chunks = [chunk for block in blocks for chunk in block.column(column).chunks]
            return CellColumn(pa.chunked_array(chunks, pa.binary()).take(arrow_indices(places)))

        return each(cells, columns, len(rows))

    def _usual_rows(self, piece: slice) -> pa.Table:
        first = int(np.searchsorted(self._table.starts, np.int32(piece.start)))
        return self._parsed(memoryview(self._table.data)[piece], self._usual_width, first)

    def _parsed(self, lines: bytes | memoryview, width: int, first_row: int = 0) -> pa.Table:
        """The rows of `width` cells. Of any other, only the width is noted."""

        def note(row: pyarrow.csv.InvalidRow) -> str:
            self.widths[first_row + row.number - 1] = row.actual_columns
            return "skip"

        wanted = list(map(str, range(self._count)))
        # Arrow numbers the rows only if it takes them in turn.
        reading = pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(lines) + 1, column_names=list(map(str, range(width)))
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self._table.separator, ignore_empty_lines=False, invalid_row_handler=note
        )
        converting = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.binary()),
            include_columns=wanted,
            include_missing_columns=True,
            null_values=[""],
            strings_can_be_null=True,
        )
        return pyarrow.csv.read_csv(pa.BufferReader(lines), reading, parsing, converting)
