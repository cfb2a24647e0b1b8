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
    TEMPERATURE_UNITS,
    is_count,
    is_counter,
    is_time_name,
    mentions_time,
    plain,
    split_time_unit,
)
from diffheat.logs.log import listed

Clock = tuple[RowTimes, list[int]]
"""Times, and the columns that were read at them."""
Runs = tuple[list[list[int]], list[list[int]]]
"""For each clock, its columns, and those that it times."""

_NUMBERED_TIME = re.compile(r"t[ _.]?\d+")  # Thermocouples are called so too.


def find_clocks(sheet: Sheet) -> list[Clock]:
    """Times that count from a date all count from the same one."""
    chosen = [sheet.index(name) for name in sheet.options.time]
    if sheet.export.segments and chosen in ([], [0]):
        return segment_clocks(sheet)
    try:
        clocks = _stated_clocks(sheet) if sheet.export.clocks else _side_by_side(sheet)
    except InputError:
        if not chosen:
            raise
        clocks = []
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
    telling = [k for k in every if _tells_time(sheet, k)]
    if len(telling) < 2:
        return []
    readings = [
        k
        for k in every
        if k not in telling
        and sheet.kind(k) is Kind.NUMBER
        and not (is_counter(sheet.names[k]) and is_count(sheet.names[k], sheet.numbers(k).values))
    ]
    runs, timed = (
        _by_place(sheet, telling, readings) or _by_tag(sheet, telling, readings) or ([], [])
    )
    with sheet.on_trial() as warnings:
        found = [
            (read_times(sheet, [choose_column(sheet, run)], run), columns)
            for run, columns in zip(runs, timed, strict=True)
            if set(columns) & set(readings)
        ]
    if len(found) > 1 and not all(_agree(sheet, found[0], other) for other in found[1:]):
        sheet.warnings += warnings
        return found
    return []


def _by_place(sheet: Sheet, telling: list[int], readings: list[int]) -> Runs | None:
    """Time columns of one name, but for numbers, each time the columns up to the next."""
    every = range(len(sheet.names))
    runs = [list(run) for timed, run in groupby(every, telling.__contains__) if timed]
    if len(runs) < 2 or not _are_alike(sheet, [run[-1] for run in runs]):
        return None
    # Some scanners write each time after its reading.
    trailing = bool(readings) and readings[0] < runs[0][0] and readings[-1] < runs[-1][0]
    edges = [run[-1] + 1 for run in runs[:-1]] if trailing else [run[0] for run in runs[1:]]
    spans = map(range, [0, *edges], [*edges, len(every)])
    return runs, [[k for k in span if k not in run] for span, run in zip(spans, runs, strict=True)]


def _by_tag(sheet: Sheet, telling: list[int], readings: list[int]) -> Runs | None:
    """Or each has a word of its own, such as "wall" or "2", that its readings have too."""
    words = [_words(sheet, column) for column in telling]
    common = set.intersection(*words)
    owners = {
        k: [place for place, own in enumerate(words) if own - common <= _words(sheet, k)]
        for k in readings
    }
    is_tagged = common and all(own != common for own in words)
    if not is_tagged or any(len(found) != 1 for found in owners.values()):
        return None
    others = [k for k in range(len(sheet.names)) if k not in telling and k not in readings]
    timed = [[k for k in readings if owners[k] == [place]] for place in range(len(telling))]
    timed[0] = sorted(timed[0] + others)
    return ([[k] for k in telling], timed) if all(timed) else None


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


def _words(sheet: Sheet, column: int) -> set[str]:
    """Those of a column's name, and its numbers, without a unit of time or temperature."""
    name = sheet.header.names[column]
    stem, unit = split_time_unit(name)
    bare = stem if unit in (*SECONDS, *TEMPERATURE_UNITS) else name
    return set(re.findall(r"[^\W\d_]+|\d+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare))))


def _are_alike(sheet: Sheet, columns: Sequence[int]) -> bool:
    """Whether they are of one kind, and have one name but for numbers."""
    kinds = {
        (
            sheet.kind(k),
            frozenset(word for word in _words(sheet, k) if not word.isdigit()),
            bool(_NUMBERED_TIME.fullmatch(sheet.header.names[k])),
        )
        for k in columns
    }
    return len(kinds) == 1


def _agree(sheet: Sheet, first: Clock, second: Clock) -> bool:
    """Whether two clocks are one, perhaps in two units."""
    one, other = _aligned(sheet, [first, second])
    if one.form == other.form or one.origins or not np.array_equal(one.positions, other.positions):
        return one.is_like(other)
    rounding = _longest_step(one, other)
    return bool(np.abs(one.seconds - other.seconds).max() <= rounding)


def _longest_step(*clocks: RowTimes) -> float:
    """By which two columns of one time may differ, through their rounding."""
    return max(np.abs(np.diff(one.seconds)).max(initial=0) for one in clocks)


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
    """Warn of another column of numbers that seems to be a time too, and does not agree."""
    chosen = times.columns[0]
    if sheet.kind(chosen) is not Kind.NUMBER or len(times.columns) > 1 or len(times.seconds) < 3:
        return
    for column in range(len(sheet.names)):
        if column == chosen or not _is_rival(sheet, chosen, column):
            continue
        with sheet.on_trial():
            other = read_times(sheet, [column])
        _, here, there = np.intersect1d(times.positions, other.positions, return_indices=True)
        apart = times.seconds[here] - other.seconds[there]
        if len(here) > 1 and np.ptp(apart) > 2 * _longest_step(times, other):
            sheet.warnings.append(
                f"{sheet.source} has time columns that differ, and {sheet.names[chosen]!r} was "
                f"used for every channel. Set time = {chosen + 1} to confirm it, or "
                f"time = {column + 1} for {sheet.names[column]!r}."
            )
            return


def _is_rival(sheet: Sheet, chosen: int, column: int) -> bool:
    if sheet.kind(column) is not Kind.NUMBER:
        return False
    name = sheet.header.names[column]
    if _tells_time(sheet, column) and _are_alike(sheet, [chosen, column]):
        return True
    # With no name to go by, a second run starts as the first does, at a like place in the row.
    width = len(sheet.names)
    repeats = 1 < column - chosen < width - 1 and width % (column - chosen) == 0
    repeats = repeats and sheet.cell(column, 0) == sheet.cell(chosen, 0)
    if not (repeats or mentions_time(name)):
        return False
    try:
        values = sheet.numbers(column).values
    except InputError:
        return False
    if is_time_name(name):
        return counters.only_rises(values)
    return not is_counter(name) and column < width - 1 and counters.is_even(values)
