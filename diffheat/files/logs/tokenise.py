"""Text cut into rows and cells.

A column is handed out as groups of cells of one *shape*: the text with every digit made a zero,
such as "-00.0" or "00:00:00". A million cells have a handful of shapes, so a regular expression
can say what each shape means, while NumPy does the arithmetic on the digits.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from os import cpu_count
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Int, UInt, UInt8, UInt64

from diffheat.files.logs import limits

_NEWLINE, _RETURN, _QUOTE, _SPACE, _TAB, _ZERO = b'\n\r" \t0'
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_WIDEST = 80  # A longer cell is a remark, and only its start is looked at.
_MOST_SHAPES = 400  # A column with more is prose.
_LONGEST_QUOTE = 10_000
# Pieces of these sizes stay in the processor's cache, where NumPy is much faster.
_PIECE_BYTES = 1 << 21
_PIECE_ROWS = 1 << 17
_WORD = np.dtype("<u8")
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], _WORD)

Piece = TypeVar("Piece")
Result = TypeVar("Result")


class Group(NamedTuple):
    """The cells of a column that share a shape."""

    shape: str
    rows: Int[np.ndarray, "cells"]
    digits: UInt8[np.ndarray, "digits cells"]

    @property
    def span(self) -> Int[np.ndarray, "cells"] | slice:
        """`rows` as the quickest index."""
        first, last = self.rows[0], self.rows[-1]
        unbroken = last - first < len(self.rows)
        return slice(first, last + 1) if unbroken else self.rows.astype(np.intp)

    def digits_in(self, start: int, end: int) -> UInt8[np.ndarray, "digits cells"]:
        """The digits that stand in `shape[start:end]`."""
        return self.digits[self.shape.count("0", 0, start) : self.shape.count("0", 0, end)]

    def integer(self, start: int, end: int) -> Int[np.ndarray, "cells"]:
        """The whole number of up to 18 digits in `shape[start:end]`."""
        return whole(self.digits_in(start, end)).astype(np.int64)


def whole(digits: UInt8[np.ndarray, "digits cells"]) -> UInt[np.ndarray, "cells"]:
    """The unsigned numbers that up to 19 digits spell."""
    total: np.ndarray = np.zeros(digits.shape[1], np.uint32 if len(digits) < 10 else np.uint64)
    if odd := len(digits) % 2:
        total += digits[0]
    for pair in digits[odd::2] * np.uint8(10) + digits[odd + 1 :: 2]:
        total *= 100
        total += pair
    return total


def unquoted(cell: str) -> str:
    """A cell's text without its padding and quotes."""
    cell = cell.strip()
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'":
        cell = cell[1:-1].replace('""', '"').strip()
    return cell


def shape_of(cell: str) -> str:
    """`cell` with every digit made a zero."""
    return cell[:_WIDEST].encode().translate(_ZEROS).decode()


def each(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """`function` of every piece, on several cores if there are several pieces."""
    if len(pieces) < 2:
        return [function(piece) for piece in pieces]
    with ThreadPoolExecutor(min(4, cpu_count() or 1)) as pool:
        return list(pool.map(function, pieces))


class TextTable:
    """The cells of UTF-8 `data`. A space as `separator` stands for any run of blanks."""

    def __init__(self, data: bytes, separator: str, source: str) -> None:
        self.separator, self.source = separator, source
        self.finished = data.endswith((b"\n", b"\r"))
        data = data if data.endswith(b"\n") else data + b"\n"
        pieces = _pieces(data)
        for piece in pieces:
            # A line longer than a piece always ends one.
            length = piece.stop - data.rfind(b"\n", 0, piece.stop - 1) - 2
            limits.check_limit(length, limits.LINE_BYTES, "bytes on one line", source)
        self._data = _single_spaced(data) if separator == " " else data
        self._head = data[:200_000].split(b"\n")[:-1] if separator == " " else []
        self._bytes = np.frombuffer(self._data, np.uint8)
        pieces = _pieces(self._data) if separator == " " else pieces
        if len(self._data) > limits.CELLS:
            self._check_size(pieces)
        ends, at_line_end = zip(*each(self._cell_ends, pieces), strict=True)
        lines = sum(int(np.count_nonzero(part)) for part in at_line_end)
        limits.check_limit(lines, limits.ROWS, "lines", source)
        last = np.flatnonzero(np.concatenate(at_line_end)).astype(np.int32)
        # Cell k lies between _bounds[k] and _bounds[k + 1].
        self._bounds = np.concatenate([np.array([-1], np.int32), *ends])
        self.widths = np.diff(last, prepend=np.int32(-1))
        self._first = last + 1 - self.widths

    def __len__(self) -> int:
        return len(self.widths)

    def written(self, row: int) -> str:
        """`text`, with the runs of blanks that it had near the start of the file."""
        line = self.line(row) - 1 if self._head else 0
        return self._head[line].decode().rstrip() if line < len(self._head) else self.text(row)

    def text(self, row: int) -> str:
        """One row's text."""
        first = self._first[row]
        return self._between(first, first + self.widths[row]).rstrip("\r")

    def cell(self, row: int, column: int) -> str:
        """One cell's text, empty past the end of its row."""
        index = self._first[row] + column
        return unquoted(self._between(index, index + 1)) if column < self.widths[row] else ""

    def row(self, row: int) -> list[str]:
        """One row's cells, up to the last that holds anything, within the limit on columns."""
        first, width = self._first[row], min(self.widths[row], limits.COLUMNS + 1)
        bounds = self._bounds[first : first + width + 1].tolist()
        cells = [unquoted(self._data[bounds[k] + 1 : bounds[k + 1]].decode()) for k in range(width)]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def line(self, row: int) -> int:
        """The number that an editor shows for `row`. A quoted cell can span several lines."""
        return int(np.count_nonzero(self._bytes[: self._start(row)] == _NEWLINE)) + 1

    def lines(self) -> Int[np.ndarray, "rows"]:
        """`line` of every row."""
        breaks = np.flatnonzero(self._bytes == _NEWLINE)
        return np.searchsorted(breaks, self._bounds[self._first] + 1) + 1

    def initials(self) -> UInt8[np.ndarray, "rows"]:
        """The first byte of every row."""
        return self._bytes.take(self._bounds.take(self._first) + 1)

    def groups(self, columns: Sequence[int], rows: Int[np.ndarray, "rows"]) -> list[list[Group]]:
        """Each column's cells that are not empty. A group's rows index `rows`, which ascend."""
        found = each(partial(self._groups, columns, rows), range(0, len(rows), _PIECE_ROWS))
        return [[group for piece in found for group in piece[k]] for k in range(len(columns))]

    def _groups(
        self, columns: Sequence[int], rows: Int[np.ndarray, "rows"], offset: int
    ) -> list[list[Group]]:
        rows = rows[offset : offset + _PIECE_ROWS]
        first, widths = self._first.take(rows).astype(np.intp), self.widths.take(rows)
        bounds = self._bounds[first[0] : first[-1] + widths[-1] + 1]
        text = np.concatenate(
            [self._bytes[bounds[0] + 1 : bounds[-1]], np.zeros(_WIDEST + 8, np.uint8)]
        )
        # The eight bytes that follow each byte, as one number.
        words = np.ndarray((len(text) - 7,), _WORD, text, strides=(1,))
        first -= first[0]
        bounds = np.subtract(bounds, bounds[0], dtype=np.intp)
        found = []
        for column in columns:
            starts = bounds[min(column, len(bounds) - 1) :].take(first, mode="clip")
            lengths = bounds[min(column + 1, len(bounds) - 1) :].take(first, mode="clip")
            lengths -= starts + 1
            lengths *= widths > column
            cells = [
                words[k:][starts] & _FIRST_BYTES.take(lengths - k, mode="clip")
                for k in range(0, min(lengths.max(), _WIDEST), 8)
            ]
            found.append(list(_by_shape(np.stack(cells), offset)) if cells else [])
        return found

    def _start(self, row: int) -> int:
        return self._bounds[self._first[row]] + 1

    def _between(self, first: int, last: int) -> str:
        return self._data[self._bounds[first] + 1 : self._bounds[last]].decode()

    def _check_size(self, pieces: list[slice]) -> None:
        lines, separators = (
            sum(int(np.count_nonzero(self._bytes[piece] == mark)) for piece in pieces)
            for mark in (_NEWLINE, ord(self.separator))
        )
        limits.check_limit(lines, limits.ROWS, "lines", self.source)
        limits.check_limit(lines + separators, limits.CELLS, "cells", self.source)

    def _cell_ends(
        self, piece: slice
    ) -> tuple[Int[np.ndarray, "cells"], Bool[np.ndarray, "cells"]]:
        codes, separator = self._bytes[piece], ord(self.separator)
        if self._data.find(b'"', piece.start, piece.stop) >= 0:
            ends = _outside_quotes(codes, separator)
        else:
            ends = np.flatnonzero((codes == _NEWLINE) | (codes == separator))
        return ends.astype(np.int32) + piece.start, codes.take(ends) == _NEWLINE


def _pieces(data: bytes) -> list[slice]:
    """Runs of whole lines that do not end inside a quoted cell."""
    pieces, start = [], 0
    while start < len(data):
        end = data.find(b"\n", start + _PIECE_BYTES) + 1 or len(data)
        if data.find(b'"', max(start, end - _LONGEST_QUOTE), end) >= 0:
            quotes = np.count_nonzero(np.frombuffer(data, np.uint8, end - start, start) == _QUOTE)
            closing = data.find(b'"', end, end + _LONGEST_QUOTE) if quotes % 2 else -1
            end = end if closing < 0 else data.find(b"\n", closing) + 1
        pieces.append(slice(start, end))
        start = end
    return pieces


def _by_shape(cells: UInt64[np.ndarray, "words cells"], offset: int) -> Iterator[Group]:
    """Group cells, which hold eight bytes to a word and zeros past their ends."""
    values = cells.view(np.uint8) - np.uint8(_ZERO)
    values *= (values < 10).view(np.uint8)
    shapes, values = cells - values.view(_WORD), values.view(_WORD)
    rows = np.arange(offset, offset + cells.shape[1], dtype=np.int32)
    left = np.ones(len(rows), bool)
    for count in range(1, _MOST_SHAPES):
        first = shapes[:, left.argmax()]
        same = np.logical_and.reduce(shapes == first[:, None])
        chosen = np.flatnonzero(same)
        written = first.tobytes().rstrip(b"\0")
        if shape := unquoted(written.decode(errors="ignore")):
            places = np.flatnonzero(np.frombuffer(written, np.uint8) == _ZERO)
            digits = values.take(chosen, axis=1).view(np.uint8).reshape(len(values), -1, 8)
            yield Group(shape, rows.take(chosen), digits[places // 8, :, places % 8])
        left ^= same
        if not left.any():
            return
        if count % 16 == 0:
            shapes, values, rows, left = (
                a.compress(left, -1) for a in (shapes, values, rows, left)
            )
    yield Group("various text", rows[left], np.empty((0, left.sum()), np.uint8))


def _single_spaced(data: bytes) -> bytes:
    """`data` with one space between cells, and none around a line or before AM and PM."""
    half_day = re.compile(rb" (?<=\d )(?=[AaPp][Mm]\s)")
    if half_day.search(data[:100_000] + data[-100_000:]):
        data = half_day.sub(b"", data)

    def squeeze(piece: slice) -> np.ndarray:
        codes = np.frombuffer(data, np.uint8)[piece]
        blank = (codes == _SPACE) | (codes == _TAB) | (codes == _RETURN)
        kept = ~blank
        kept[1:] |= (codes[:-1] > _SPACE) & blank[1:]
        codes = codes.compress(kept)
        codes[(codes == _TAB) | (codes == _RETURN)] = _SPACE
        trailing = (codes[:-1] == _SPACE) & (codes[1:] == _NEWLINE)
        return codes.compress(np.append(~trailing, True)) if trailing.any() else codes

    return b"".join(part.data for part in each(squeeze, _pieces(data)))


def _outside_quotes(codes: UInt8[np.ndarray, "bytes"], separator: int) -> Int[np.ndarray, "cells"]:
    """Where cells end in whole lines with quotes. An inch mark in a remark opens no cell."""
    quoting = codes == _QUOTE
    doubled = quoting[1:] & quoting[:-1]
    if doubled.any():
        codes = np.frombuffer(codes.tobytes().replace(b'""', b"  "), np.uint8)
        quoting = codes == _QUOTE
    marks = np.flatnonzero(quoting | (codes == _NEWLINE) | (codes == separator))
    is_end = ~quoting.take(marks)
    order = np.flatnonzero(~is_end)
    quotes = marks.take(order)
    edge = np.zeros(256, bool)
    edge[[separator, _NEWLINE, _RETURN, _SPACE, _TAB]] = True
    opens, closes = quotes[:-1], quotes[1:]
    pairs = edge.take(codes.take(opens - 1)) & edge.take(codes.take(closes + 1))
    pairs &= closes - opens < _LONGEST_QUOTE
    if (pairs[1:] & pairs[:-1]).any():
        # A quote that closes one cell cannot open the next: take every other pair of a chain.
        count = np.arange(len(pairs))
        pairs &= (count - np.maximum.accumulate(np.where(pairs, -1, count))) % 2 == 1
    pairs &= np.diff(order) > 1
    if pairs.any():
        toggles = np.zeros(len(marks), bool)
        toggles[order[:-1][pairs]] = toggles[order[1:][pairs]] = True
        is_end &= ~np.logical_xor.accumulate(toggles)
    return marks.compress(is_end)
