"""Text as rows, any one of which can be looked at. `split.py` cuts them all into columns."""

import csv
import math
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

import numpy as np
from jaxtyping import Int, UInt8

from diffheat.files.logs import limits

_NEWLINE, _RETURN, _QUOTE, _SPACE, _TAB = b'\n\r" \t'
# Two blanks that mean nothing to a CSV parser: one for a line break inside a quoted cell, and one
# to put before a quote that opens no cell.
_INNER_BREAK = b"\v"
_UNQUOTING = b"\f"
_LONGEST_QUOTE = 10_000
_HEAD_BYTES = 200_000
_THREADS = 8  # More than a few cores have, so that none idles through the last of five columns.
_WORTH_A_THREAD = 20_000  # rows
PIECE_BYTES = 1 << 21  # Pieces of this size stay in the processor's cache.

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def each(
    function: Callable[[Piece], Result], pieces: Sequence[Piece], rows: float = math.inf
) -> list[Result]:
    """`function` of every piece, on several cores if they are several and have many `rows`."""
    if len(pieces) < 2 or rows < _WORTH_A_THREAD:
        return [function(piece) for piece in pieces]
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(function, pieces))


def unquoted(cell: str) -> str:
    """A cell's text without its padding and quotes."""
    cell = cell.strip()
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'":
        cell = cell[1:-1].replace('""', '"').strip()
    return cell


class TextTable:
    """The rows of UTF-8 `data`. A space as `separator` stands for any run of blanks.

    Attributes:
        data: with one row on each line, and quotes only as a CSV parser expects them.
        starts: where each row starts in `data`, and then its length.
        finished: whether the last line has its end.
    """

    def __init__(self, data: bytes, separator: str, source: str) -> None:
        self.separator = separator
        self.source = source
        self.finished = data.endswith((b"\n", b"\r"))
        data = data if data.endswith(b"\n") else data + b"\n"
        self._head = []
        if separator == " ":
            self._head = data[:_HEAD_BYTES].split(b"\n")[:-1]
            data = _single_spaced(data)
        self.data = data
        self.starts = self._line_starts()
        longest = int(np.diff(self.starts).max()) - 1
        limits.check_limit(longest, limits.LINE_BYTES, "bytes on one line", source)
        if len(data) > limits.CELLS:
            cells = len(self) + self._count(ord(separator))
            limits.check_limit(cells, limits.CELLS, "cells", source)
        self._inner_breaks = np.empty(0, int)
        if b'"' in data and not self._has_regular_quotes():
            self.data = _requoted(data, separator)
            self.starts = self._line_starts()
            self._inner_breaks = np.flatnonzero(self._codes == _INNER_BREAK[0])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def text(self, row: int) -> str:
        """One row's text."""
        return self.data[self.starts[row] : self.starts[row + 1]].decode().rstrip("\r\n")

    def written(self, row: int) -> str:
        """`text`, with the runs of blanks that it had near the start of the file."""
        line = self.line(row) - 1
        return self._head[line].decode().rstrip() if line < len(self._head) else self.text(row)

    def width(self, row: int) -> int:
        """The number of a row's cells, with the empty ones."""
        return len(self._cells(row))

    def cell(self, row: int, column: int) -> str:
        """One cell's text, empty past the end of its row."""
        cells = self._cells(row)
        return unquoted(cells[column]) if column < len(cells) else ""

    def row(self, row: int) -> list[str]:
        """One row's cells, up to the last that holds anything, within the limit on columns."""
        cells = [unquoted(cell) for cell in self._cells(row)[: limits.COLUMNS + 1]]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def line(self, row: int) -> int:
        """The number that an editor shows for `row`. A quoted cell can span several lines."""
        return int(row + 1 + np.searchsorted(self._inner_breaks, self.starts[row]))

    def lines(self) -> Int[np.ndarray, "rows"]:
        """`line` of every row."""
        return np.arange(1, len(self) + 1) + np.searchsorted(self._inner_breaks, self.starts[:-1])

    def initials(self) -> UInt8[np.ndarray, "rows"]:
        """The first byte of every row."""
        return self._codes.take(self.starts[:-1])

    @property
    def _codes(self) -> UInt8[np.ndarray, "bytes"]:
        return np.frombuffer(self.data, np.uint8)

    def _cells(self, row: int) -> list[str]:
        return _split_line(self.text(row), self.separator)

    def _found(self, code: int, work: Callable[[int, np.ndarray], Result]) -> list[Result]:
        """`work` on each piece's start, and on which of its bytes are `code`."""
        codes = self._codes
        starts = range(0, len(codes), PIECE_BYTES)
        return each(lambda start: work(start, codes[start : start + PIECE_BYTES] == code), starts)

    def _count(self, code: int) -> int:
        return sum(self._found(code, lambda _, found: int(np.count_nonzero(found))))

    def _places(self, code: int) -> list[Int[np.ndarray, "_"]]:
        return self._found(
            code, lambda start, found: np.flatnonzero(found).astype(np.int32) + start
        )

    def _line_starts(self) -> Int[np.ndarray, "rows+1"]:
        if len(self.data) > limits.ROWS:
            limits.check_limit(self._count(_NEWLINE), limits.ROWS, "lines", self.source)
        return np.concatenate([np.array([-1], np.int32), *self._places(_NEWLINE)]) + 1

    def _has_regular_quotes(self) -> bool:
        """Whether all quotes come in pairs on one line, each pair starting a cell."""
        quotes = np.concatenate(self._places(_QUOTE))
        before = self._codes.take(quotes[::2] - 1)
        opens = (before == ord(self.separator)) | (before == _NEWLINE) | (before == _QUOTE)
        return bool(opens.all()) and not (np.searchsorted(quotes, self.starts) & 1).any()


@lru_cache(maxsize=8)
def _split_line(text: str, separator: str) -> list[str]:
    if '"' in text and len(text) < csv.field_size_limit():
        return next(csv.reader([text], delimiter=separator))
    return text.split(separator)


def _requoted(data: bytes, separator: str) -> bytes:
    """`data` without padding around quoted cells, line breaks in them, or quotes left open."""
    edge = re.escape(separator) + r"\n"
    padding = "[" + " \t\r".replace(separator, "") + "]*"
    inside = rf'((?:[^"]|""){{0,{_LONGEST_QUOTE}}})'
    cell = re.compile(rf'(?<![^{edge}]){padding}"(?:{inside}"{padding}(?=[{edge}]))?'.encode())

    def mended(match: re.Match[bytes]) -> bytes:
        if match[1] is None:
            return _UNQUOTING + match[0]
        return b'"' + match[1].replace(b"\r", b"").replace(b"\n", _INNER_BREAK) + b'"'

    start = data.rfind(b"\n", 0, data.find(b'"')) + 1
    end = data.find(b"\n", data.rfind(b'"')) + 1
    return data[:start] + cell.sub(mended, data[start:end]) + data[end:]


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

    return b"".join(part.data for part in each(squeeze, whole_lines(data)))


def whole_lines(data: bytes) -> list[slice]:
    """`data` in pieces that each end with a line."""
    pieces = []
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + PIECE_BYTES) + 1 or len(data)
        pieces.append(slice(start, end))
        start = end
    return pieces
