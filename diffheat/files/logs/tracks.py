"""A table as tracks: the readings that share their times. Most tables are one."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time.choice import time_unit
from diffheat.files.logs.time.clocks import find_clocks
from diffheat.files.logs.time.column import RowTimes
from diffheat.files.logs.time.dates import DAY, UNDATED
from diffheat.logs import long_tables
from diffheat.logs.column_names import SECONDS, mentions_time
from diffheat.logs.log import listed
from diffheat.logs.long_tables import MOST_CHANNELS, Labels

_FIRST_ROWS = 200  # In which a column of numbers must be whole, to be looked at as labels.


class Track(NamedTuple):
    """The sheet's `columns`, by the names that they get, at `times`.

    `label` is the channel's in a long table, and `label_columns` are where that stands.
    """

    times: RowTimes
    columns: dict[str, int]
    label: str | None = None
    label_columns: tuple[str, ...] = ()


def find_tracks(sheet: Sheet) -> list[Track]:
    sheet.read_ahead([k for k in range(len(sheet.names)) if sheet.kind(k) is Kind.NUMBER])
    clocks = find_clocks(sheet)
    if len(clocks) == 1 and sheet.options.channel is not False:
        tracks = _of_long_table(sheet, *clocks[0])
        if tracks:
            return tracks
    return [Track(times, {sheet.names[k]: k for k in columns}) for times, columns in clocks]


def _of_long_table(sheet: Sheet, times: RowTimes, columns: list[int]) -> list[Track]:
    """One for each channel, if the table has a row for each reading."""
    named = sheet.options.channel
    labels = _given_labels(sheet, times, named) if named else None
    candidates = [] if named else list(_candidates(sheet, times, columns))
    if labels is None and not candidates:
        return []
    values = {}
    for column in columns:
        if sheet.cells[column].holding(Kind.NUMBER).any():
            try:
                values[sheet.names[column]] = sheet.numbers(column).values[times.positions]
            except InputError:
                values[sheet.names[column]] = np.arange(len(times.positions), dtype=float)
    labels = labels or long_tables.channel_labels(times.seconds, candidates, values)
    if labels is None:
        if doubted := long_tables.doubtful_labels(candidates):
            key = json.dumps(doubted.headings[0], ensure_ascii=False)
            sheet.warnings.append(
                f"The rows of {sheet.source} were read as one series, whatever their "
                f"{doubted.headings[0]!r}. Set channel = false to confirm it, or channel = {key} "
                "if each of its values is a channel."
            )
        return []
    if not (named or labels.is_named):
        key = json.dumps(list(labels.headings), ensure_ascii=False)
        sheet.warnings.append(
            f"{sheet.source} was read as a row for each reading, with a channel for each value of "
            f"{listed(labels.headings)}. Set channel = {key} to confirm it, or channel = false."
        )
    endings = long_tables.channel_names(labels, values)
    comes_round = labels.is_in_blocks and UNDATED in times.origins
    first_end = times.seconds[labels.codes == labels.codes[0]].max()
    tracks = []
    for label, rows in labels.rows_by_name().items():
        seconds = times.seconds[rows]
        # A clock that starts again with each block has not passed midnight.
        earlier = seconds - DAY * np.round(seconds[0] / DAY)
        if comes_round and earlier[0] <= first_end and earlier[-1] >= 0:
            seconds = earlier
        own = times._replace(seconds=seconds, positions=times.positions[rows])
        label = label or "no label"
        names = {label + ending: sheet.names.index(name) for name, ending in endings.items()}
        tracks.append(Track(own, names, label, labels.headings))
    return tracks


def _labels(sheet: Sheet, times: RowTimes, column: int) -> Labels | None:
    found = sheet.cells[column].labels(MOST_CHANNELS)
    if found is None:
        return None
    # A header that is repeated further down is no label.
    used, codes = np.unique(found[0][times.positions], return_inverse=True)
    names = [found[1][code] for code in used]
    return Labels((sheet.names[column],), codes, names, sheet.kind(column) is Kind.NUMBER)


def _given_labels(sheet: Sheet, times: RowTimes, named: tuple[str | int, ...]) -> Labels | None:
    labels = None
    for column in map(sheet.index, named):
        if (own := _labels(sheet, times, column)) is None:
            raise InputError(
                f"Column {sheet.names[column]!r} of {sheet.source} has over {MOST_CHANNELS:,} "
                "different values, so it names no channels. Set channel to another."
            )
        labels = own if labels is None else labels.joined(own)
    return labels


def _candidates(sheet: Sheet, times: RowTimes, columns: list[int]) -> Iterator[Labels]:
    for column in columns if len(columns) > 1 else ():
        if sheet.kind(column) is Kind.NUMBER:
            first = [sheet.cell(column, k) for k in times.positions[:_FIRST_ROWS:7]]
            is_time = mentions_time(sheet.names[column]) or time_unit(sheet, column) in SECONDS
            # The addresses of digital sensors are numbers in part.
            if is_time or not all(cell.isalnum() for cell in first):
                continue
        elif sheet.kind(column) is not Kind.TEXT:
            continue
        if (labels := _labels(sheet, times, column)) is not None:
            yield labels
