"""The named channels of a binary file as a table. A "line" of it is then a sample's number."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from diffheat.errors import InputError
from diffheat.files.arrays import DAMAGE, as_text
from diffheat.files.logs import limits
from diffheat.files.logs.decoding import tidy
from diffheat.files.logs.formats.export import Export, chosen_sheets
from diffheat.logs.column_names import is_time_name, known_unit, mentions_time
from diffheat.logs.log import listed

_BATCH_ROWS = 1 << 14


class ChannelArray(NamedTuple):
    """One array of a file. Those of one `group` and length share a time, which `is_time` marks."""

    group: str
    name: str
    values: np.ndarray | pa.ChunkedArray
    unit: str = ""
    is_time: bool = False


@contextlib.contextmanager
def explaining(kind: str, source: str) -> Iterator[None]:
    """Put in words whatever a library raises for a damaged file of this `kind`."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"Cannot read {source} as {kind}: {error}. Export it again.") from None


def check_size(lengths: Sequence[int], source: str) -> None:
    """Refuse channels of these `lengths`, before they are read."""
    limits.check_limit(len(lengths), limits.COLUMNS, "channels", source)
    limits.check_limit(max(lengths, default=0), limits.ROWS, "samples", source)
    limits.check_limit(max(lengths, default=0) * len(lengths), limits.CELLS, "cells", source)


def as_export(
    channels: Sequence[ChannelArray], wanted: str | int | None, kind: str, source: str
) -> Export:
    """The channels of the group that is `wanted`, or else of all, side by side."""
    groups = chosen_sheets(wanted, list(dict.fromkeys(one.group for one in channels)), source)
    tables, untimed = _tables(channels, groups)
    if not tables:
        raise InputError(
            f"{source} holds no array of readings. Save them as a list of numbers for each "
            "channel, beside one called time."
        )
    chosen = [one for table in tables for one in table]
    counts = Counter(one.name for one in chosen)
    names = [
        f"{one.group}/{one.name}".lstrip("/") if counts[one.name] > 1 else one.name
        for one in chosen
    ]
    clocks = {}
    first = 0
    for table in tables:
        if (clock := _clock_among(table)) is not None and (len(tables) > 1 or table[clock].is_time):
            clocks[first + clock] = [first + k for k in range(len(table)) if k != clock]
        first += len(table)
    columns, units = zip(*map(_printable, chosen), strict=True)
    warnings = []
    if untimed:
        warnings.append(
            f"Left out {listed(one.name for one in untimed)} of {source}, for want of a time of "
            "the same length. Set sheet to read another group."
        )
    return Export(
        _written(columns, source),
        kind,
        separator="\t",
        decimal=".",
        names=names,
        units={k: known_unit(unit) or unit for k, unit in enumerate(units) if unit},
        clocks=clocks,
        warnings=warnings,
    )


def _clock_among(table: Sequence[ChannelArray]) -> int | None:
    ranks = [
        (one.is_time, is_time_name(one.name), _is_dated(one), mentions_time(one.name))
        for one in table
    ]
    return ranks.index(max(ranks)) if any(max(ranks)) else None


def _is_dated(channel: ChannelArray) -> bool:
    values = channel.values
    if isinstance(values, np.ndarray):
        return values.dtype.kind in "mM"
    return pa.types.is_temporal(values.type)


def _tables(
    channels: Sequence[ChannelArray], groups: Sequence[str]
) -> tuple[list[list[ChannelArray]], list[ChannelArray]]:
    """The channels of `groups` that share a time, and those that have none."""
    alike: dict[tuple[str, int], list[ChannelArray]] = {}
    for one in channels:
        alike.setdefault((one.group, len(one.values)), []).append(one)
    timed = {key: table for key, table in alike.items() if _clock_among(table) is not None}
    found = {key: list(table) for key, table in timed.items() if key[0] in groups}
    untimed: dict[int, list[ChannelArray]] = {}
    for (group, length), table in alike.items():
        if group not in groups or (group, length) in timed:
            continue
        # A group with no time of its own may use the only one that fits.
        fitting = [key for key in timed if key[1] == length]
        if len(fitting) == 1:
            lender = timed[fitting[0]]
            found.setdefault(fitting[0], [lender[_clock_among(lender) or 0]]).extend(table)
        else:
            untimed.setdefault(length, []).extend(table)
    tables = [table for table in found.values() if len(table) > 1]
    if not tables and untimed:
        tables = [untimed.pop(max(untimed))]
    return tables, [one for table in untimed.values() for one in table]


def _printable(channel: ChannelArray) -> tuple[pa.ChunkedArray, str]:
    """The values in a type whose text the reader knows, and their unit."""
    values = channel.values
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "SO":
            values = np.array([as_text(one) for one in values])
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        values = pa.chunked_array([values.astype(np.float32) if values.dtype == "f2" else values])
    kind = values.type
    if pa.types.is_duration(kind):
        return values.cast(pa.int64()), kind.unit
    if pa.types.is_timestamp(kind):
        return values.cast(pa.timestamp(kind.unit)), ""  # In UTC, if it has a zone.
    return values.cast(pa.int8()) if pa.types.is_boolean(kind) else values, channel.unit


def _written(columns: Sequence[pa.ChunkedArray], source: str) -> bytes:
    check_size([len(column) for column in columns], source)
    rows = max(map(len, columns))
    padded = [
        pa.chunked_array([*column.chunks, pa.nulls(rows - len(column), column.type)])
        for column in columns
    ]
    table = pa.Table.from_arrays(padded, list(map(str, range(len(columns)))))
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t")
    text = pa.BufferOutputStream()
    for batch in table.to_batches(_BATCH_ROWS):
        pyarrow.csv.write_csv(batch, text, options)
        limits.check_limit(text.tell(), limits.TEXT_BYTES, "or more bytes as text", source)
    return tidy(text.getvalue().to_pybytes())
