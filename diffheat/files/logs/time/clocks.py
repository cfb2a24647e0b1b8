"""The clocks of a table: one for all its columns, or one for each of several runs side by side."""

import re
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from diffheat.errors import InputError
from diffheat.files.logs.table import counters
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time.choice import choose_column, time_unit
from diffheat.files.logs.time.column import RowTimes, find_row_times, read_times, report_untimed
from diffheat.files.logs.time.dates import DAY, UNDATED, ambiguous
from diffheat.files.logs.time.segments import segment_clocks
from diffheat.logs.column_names import (
    SECONDS,
    is_count,
    is_counter,
    is_time_name,
    mentions_time,
    plain,
    split_time_unit,
    split_unit,
)
from diffheat.logs.log import listed

Clock = tuple[RowTimes, list[int]]
"""Times, and the columns that were read at them."""

_NUMBERED_TIME = re.compile(r"t[ _.]?\d+")  # Thermocouples are called so too.
_FILLERS = {"run", "column", "time", "stamp", "timestamp", "date", "zeit", "t"}


def find_clocks(sheet: Sheet) -> list[Clock]:
    """Times that count from a date all count from the same one."""
    chosen = [sheet.index(name) for name in sheet.options.time]
    if sheet.export.segments and chosen in ([], [0]):
        return segment_clocks(sheet)
    clocks = _stated_clocks(sheet) if sheet.export.clocks else _side_by_side(sheet)
    if clocks and not chosen:
        for times, columns in clocks:
            report_untimed(sheet, times, columns)
        return list(zip(_aligned(sheet, clocks), (columns for _, columns in clocks), strict=True))
    times = find_row_times(sheet)
    columns = [k for k in range(len(sheet.names)) if k not in times.columns]
    report_untimed(sheet, times, columns)
    others = [k for own, timed in clocks if not own.is_like(times) for k in timed]
    if others and len(clocks) > 1:
        sheet.warnings.append(
            f"The columns {listed(sheet.names[k] for k in others)} of {sheet.source} have times of "
            f"their own, but were given those of {sheet.names[times.columns[0]]!r}. Leave out the "
            "option time to read each on its own clock."
        )
    elif not chosen:
        _note_rival(sheet, times)
    return [(times, columns)]


def _stated_clocks(sheet: Sheet) -> list[Clock]:
    return [(read_times(sheet, [k]), list(timed)) for k, timed in sheet.export.clocks.items()]


def _side_by_side(sheet: Sheet) -> list[Clock]:
    """The clocks of runs that each have a time column, if those differ; otherwise none."""
    every = range(len(sheet.names))
    runs = [list(run) for timed, run in groupby(every, lambda k: _tells_time(sheet, k)) if timed]
    if len(runs) < 2:
        return []
    readings = [
        k
        for k in every
        if not any(k in run for run in runs)
        and sheet.kind(k) is Kind.NUMBER
        and not (is_counter(sheet.names[k]) and is_count(sheet.names[k], sheet.numbers(k).values))
    ]
    # Some scanners write each time after its reading.
    trailing = bool(readings) and readings[0] < runs[0][0] and readings[-1] < runs[-1][0]
    edges = [run[-1] + 1 for run in runs[:-1]] if trailing else [run[0] for run in runs[1:]]
    spans = list(map(range, [0, *edges], [*edges, len(every)]))
    timed = [[k for k in span if k not in run] for span, run in zip(spans, runs, strict=True)]
    if not all(timed) or not _are_alike(sheet, runs, timed):
        return []
    known = len(sheet.warnings)
    found = []
    for run, columns in zip(runs, timed, strict=True):
        if set(columns) & set(readings):
            found.append((read_times(sheet, [choose_column(sheet, run)], run), columns))
    if len(found) > 1 and not all(_agree(sheet, found[0], other) for other in found[1:]):
        return found
    del sheet.warnings[known:]
    return []


def _tells_time(sheet: Sheet, column: int) -> bool:
    if sheet.kind(column) is not Kind.NUMBER:
        return sheet.kind(column) is Kind.STAMP
    name = sheet.header.names[column]
    named = mentions_time(name) or time_unit(sheet, column) in SECONDS
    if not (named or _NUMBERED_TIME.fullmatch(name)):
        return False
    try:
        values = sheet.numbers(column).values
    except InputError:
        return False
    if not named:
        return counters.is_even(values)
    return counters.advances(values) or counters.advances(-values)


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|\d+", plain(name))) - _FILLERS


def _are_alike(sheet: Sheet, runs: Sequence[list[int]], timed: Sequence[list[int]]) -> bool:
    """Whether the time columns have one name but for numbers, or each that of its readings."""
    names = sheet.header.names
    stems = [split_time_unit(names[run[-1]]) for run in runs]
    # "101 (Time stamp)" has no unit in its brackets.
    words = [_words(stem if unit in SECONDS else f"{stem} {unit or ''}") for stem, unit in stems]
    if len({sheet.kind(run[-1]) for run in runs}) > 1:
        return False
    if len({frozenset(word for word in own if not word.isdigit()) for own in words}) == 1:
        return True
    common = set.intersection(*words)
    return all(
        any(own - common <= _words(split_unit(names[k])[0]) for k in columns)
        for own, columns in zip(words, timed, strict=True)
    )


def _agree(sheet: Sheet, first: Clock, second: Clock) -> bool:
    """Whether two clocks are one, perhaps in two units."""
    one, other = _aligned(sheet, [first, second])
    if one.form == other.form or one.origins or not np.array_equal(one.positions, other.positions):
        return one.is_like(other)
    rounding = np.median(np.abs(np.diff(one.seconds))) / 2 if len(one.seconds) > 1 else 0
    return bool(np.abs(one.seconds - other.seconds).max() <= rounding)


def _aligned(sheet: Sheet, clocks: Sequence[Clock]) -> list[RowTimes]:
    """With dates counted from the first clock's first."""
    every = [times for times, _ in clocks]
    dated = [times for times in every if times.origins]
    if len(dated) < 2:
        return every
    orders = [key for key in dated[0].origins if all(key in times.origins for times in dated)]
    # Year first is rare with two digits.
    orders = [key for key in orders if key != "ymd"] or orders
    starts = {tuple(one.origins[key] - dated[0].origins[key] for one in dated) for key in orders}
    if len(starts) != 1:
        where = sheet.quote(dated[1].columns[0], int(dated[1].positions[0]))
        raise ambiguous(where, orders or ["dmy", "mdy"])
    shifts = np.round(starts.pop(), 6)
    if orders == [UNDATED]:
        shifts = (shifts + DAY / 2) % DAY - DAY / 2
    moved = {
        id(times): times._replace(seconds=np.round(times.seconds + shift, 9))
        for times, shift in zip(dated, shifts, strict=True)
    }
    return [moved.get(id(times), times) for times in every]


def _note_rival(sheet: Sheet, times: RowTimes) -> None:
    """Warn of another column of numbers that is called the time too, and does not agree."""
    chosen = times.columns[0]
    if sheet.kind(chosen) is not Kind.NUMBER or len(times.columns) > 1 or len(times.seconds) < 3:
        return
    for column in range(len(sheet.names)):
        if column == chosen or not _tells_time(sheet, column):
            continue
        name = sheet.header.names[column]
        alike = _are_alike(sheet, [[chosen], [column]], [[], []])
        if sheet.kind(column) is not Kind.NUMBER or not (alike or is_time_name(name)):
            continue
        known = len(sheet.warnings)
        other = read_times(sheet, [column])
        del sheet.warnings[known:]
        _, here, there = np.intersect1d(times.positions, other.positions, return_indices=True)
        # They may differ in their start, and by their rounding.
        rounding = max(np.abs(np.diff(one.seconds)).max(initial=0) for one in (times, other))
        if len(here) > 1 and np.ptp(times.seconds[here] - other.seconds[there]) > 2 * rounding:
            sheet.warnings.append(
                f"{sheet.source} has time columns that differ, and {sheet.names[chosen]!r} was "
                f"used for every channel. Set time = {chosen + 1} to confirm it, or "
                f"time = {column + 1} for {sheet.names[column]!r}."
            )
            return
