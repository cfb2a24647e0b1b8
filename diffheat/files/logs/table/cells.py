"""One column of a table, held and parsed by Arrow.

A column of plain numbers is converted at once. Any other is taken in groups of cells of one
*shape*: the text with every digit made a zero, such as "-00,0" or "00:00:00". A million cells have
a handful of shapes, so a regular expression can say what each shape means.

Arrays pass between NumPy and Arrow by their buffers, since Arrow's own conversions import pandas.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int, UInt8

from diffheat.files.logs.table.cell_patterns import WIDEST, Kind, kind_of
from diffheat.files.logs.table.text import unquoted

_ZERO = ord("0")
_FIRST_CELLS = 100
_MOST_SHAPES = 400  # The rarer ones of a column with more are prose.


@dataclass(frozen=True)
class Group:
    """The cells of a column that share a shape, and the `places` of the digits in their bytes."""

    shape: str
    rows: Int[np.ndarray, "cells"]
    characters: UInt8[np.ndarray, "cells width"]
    places: Int[np.ndarray, "digits"]

    @property
    def span(self) -> Int[np.ndarray, "cells"] | slice:
        """`rows` as the quickest index."""
        first, last = self.rows[0], self.rows[-1]
        return slice(first, last + 1) if last - first < len(self.rows) else self.rows

    def places_in(self, start: int, end: int) -> Int[np.ndarray, "digits"]:
        """Those of the digits that stand in `shape[start:end]`."""
        return self.places[self.shape.count("0", 0, start) : self.shape.count("0", 0, end)]

    def integer(self, start: int, end: int) -> Int[np.ndarray, "cells"]:
        """The whole number of up to nine digits in `shape[start:end]`."""
        total = np.zeros(len(self.rows), np.int32)
        for place in self.places_in(start, end):
            total *= 10
            total += self.characters[:, place] - _ZERO
        return total


class CellColumn:
    """The texts of a column, null where a cell is empty.

    Attributes:
        plain: the values, if every cell is empty or a finite number as programs write it.
        kind: what most of the cells that are not missing hold.
    """

    def __init__(self, texts: pa.ChunkedArray) -> None:
        self._texts = texts
        self._groups: list[Group] | None = None
        self._labels: tuple[np.ndarray, list[str]] | None = None
        self.plain = self._plain()
        self.kind = self._kind()

    def __len__(self) -> int:
        return len(self._texts)

    @property
    def groups(self) -> list[Group]:
        """The cells that are not empty, by their shapes."""
        # Python 3.11's cached_property would let only one column be worked on at a time.
        if self._groups is None:
            self._groups = self._grouped()
        return self._groups

    def _plain(self) -> Float[np.ndarray, "rows"] | None:
        try:
            # Arrow is slow to fail on a whole column.
            _floats(self._texts.slice(0, _FIRST_CELLS).chunks)
            values = _floats(self._texts.chunks)
        except pa.ArrowInvalid:
            return None
        return None if np.isinf(values).any() else values

    def _grouped(self) -> list[Group]:
        if self._texts.null_count == len(self):
            return []
        texts = pa.concat_arrays(self._texts.chunks)
        nulls, offsets, characters = texts.buffers()
        values = np.frombuffer(characters, np.uint8) - np.uint8(_ZERO)
        values *= values < 10
        zeroed = pa.py_buffer(np.frombuffer(characters, np.uint8) - values)
        buffers = [nulls, offsets, zeroed]
        codes, shapes = _encoded(
            pa.Array.from_buffers(texts.type, len(texts), buffers, offset=texts.offset)
        )
        common = np.arange(len(shapes))
        if len(shapes) > _MOST_SHAPES:
            common = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_SHAPES]
        groups = []
        for code in np.sort(common).tolist():
            written = shapes[code].as_py() or b""
            if shape := unquoted(written.decode())[:WIDEST]:
                rows = np.flatnonzero(codes == code)
                alike = texts if len(shapes) == 1 else texts.take(arrow_indices(rows))
                groups.append(Group(shape, rows, *_characters(alike, written)))
        if len(shapes) > len(common):
            rows = np.flatnonzero(~np.isin(codes, common))
            groups.append(Group("various text", rows, np.empty((len(rows), 0), np.uint8), rows[:0]))
        return groups

    def _kind(self) -> Kind:
        if self.plain is not None:
            return Kind.EMPTY if np.isnan(self.plain).all() else Kind.NUMBER
        counts = {Kind.EMPTY: 0, Kind.NUMBER: 0, Kind.STAMP: 0, Kind.TEXT: 0}
        for group in self.groups:
            if (kind := kind_of(group.shape)) not in (Kind.EMPTY, Kind.FAULT):
                counts[kind] += len(group.rows)
        return max(counts, key=lambda kind: counts[kind])

    def holding(self, kind: Kind) -> Bool[np.ndarray, "rows"]:
        """True for each cell that holds a number, a stamp or text, as `kind` says."""
        if self.plain is not None:
            return ~np.isnan(self.plain) & (kind is Kind.NUMBER)
        found = np.zeros(len(self), bool)
        for group in self.groups:
            found[group.span] = kind_of(group.shape) is kind
        return found

    def filled(self) -> Bool[np.ndarray, "rows"]:
        """True for each cell that holds anything."""
        found = np.zeros(len(self), bool)
        for group in self.groups:
            found[group.span] = True
        return found

    def labels(self, most: int) -> tuple[Int[np.ndarray, "rows"], list[str]] | None:
        """Each cell as an index into the distinct texts, unless there are over `most` of those."""
        if self._labels is None:
            codes, written = _encoded(pa.concat_arrays(self._texts.chunks))
            if len(written) > most:
                return None
            texts = [unquoted((text or b"").decode()) for text in written.to_pylist()]
            places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
            self._labels = np.array([places[text] for text in texts], np.int32)[codes], list(places)
        return self._labels


def arrow_indices(rows: Int[np.ndarray, "some"]) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(rows, np.int32))
    return pa.Array.from_buffers(pa.int32(), len(rows), [None, buffer])


def parse_floats(characters: UInt8[np.ndarray, "cells width"]) -> Float[np.ndarray, "cells"]:
    """The plain numbers that `characters` spell."""
    count, width = characters.shape
    offsets = np.arange(0, width * count + 1, width, dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(np.ascontiguousarray(characters))]
    return _floats([pa.Array.from_buffers(pa.binary(), count, buffers)])


def _floats(chunks: list[pa.Array]) -> Float[np.ndarray, "rows"]:
    parts = [np.empty(0)]
    for chunk in filter(len, chunks):
        floats = chunk.cast(pa.float64())
        validity, buffer = floats.buffers()
        span = slice(floats.offset, floats.offset + len(floats))
        values = np.frombuffer(buffer, np.float64, span.stop)[span]
        if floats.null_count:
            present = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span]
            values = np.where(present, values, np.nan)
        parts.append(values)
    return np.concatenate(parts)


def _encoded(texts: pa.Array) -> tuple[Int[np.ndarray, "rows"], pa.Array]:
    """Each text as an index into the distinct ones, among which null may be one."""
    encoded = texts.dictionary_encode(null_encoding="encode")
    return np.frombuffer(encoded.indices.buffers()[1], np.int32, len(texts)), encoded.dictionary


def _characters(texts: pa.Array, shape: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of `texts`, which all have one `shape`, and the places of their digits."""
    _, offsets, characters = texts.buffers()
    start = int(np.frombuffer(offsets, np.int32, texts.offset + 1)[-1])
    cells = np.frombuffer(characters, np.uint8, len(texts) * len(shape), start)
    places = np.flatnonzero(np.frombuffer(shape, np.uint8) == _ZERO)
    return cells.reshape(len(texts), -1), places
