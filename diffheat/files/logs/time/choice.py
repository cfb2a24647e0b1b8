"""Which column of a table is its time, judged by the names and by all of the rows."""

import re
from collections.abc import Sequence

import numpy as np

from diffheat.errors import InputError
from diffheat.files.logs.table import counters
from diffheat.files.logs.table.cell_patterns import Kind, as_number, shape_of
from diffheat.files.logs.table.sheet import Sheet
from diffheat.logs.column_names import (
    SECONDS,
    TEMPERATURE_UNITS,
    is_counter,
    is_time_name,
    mentions_time,
    plain,
    split_time_unit,
)
from diffheat.logs.log import listed

_SUBSECONDS = {r"ms|msec|milliseconds?": 1e-3, r"sec|frac\w*( seconds?)?": 1.0}


def time_columns(sheet: Sheet) -> list[int]:
    """The columns that hold dates or clock times, or numbers under a name for time."""
    return [
        column
        for column, name in enumerate(sheet.header.names)
        if sheet.kind(column) is Kind.STAMP
        or (sheet.kind(column) is Kind.NUMBER and (is_time_name(name) or is_date_name(name)))
    ]


def is_date_name(name: str) -> bool:
    return bool(re.match(r"[#_ ]*(date|datum|fecha)(\b|_|time)", plain(name)))


def time_unit(sheet: Sheet, column: int) -> str | None:
    """What stands for the unit of `column`, taken as a time."""
    in_name = split_time_unit(sheet.header.names[column])[1]
    if in_name in SECONDS:
        return in_name
    first = as_number(shape_of(sheet.cell(column, 0)))
    return (first and first.unit) or sheet.stated_unit(column) or in_name


def subsecond(sheet: Sheet, column: int) -> float:
    """The seconds in one, if this column has the fractions of the clock before it; or else 0."""
    if not 0 < column < len(sheet.names) or sheet.kind(column - 1) is not Kind.STAMP:
        return 0.0
    name = plain(sheet.header.names[column])
    scale = next((size for names, size in _SUBSECONDS.items() if re.fullmatch(names, name)), 0.0)
    return scale if scale and scale * np.fmax.reduce(sheet.numbers(column).values) < 1 else 0.0


def is_stopwatch(sheet: Sheet, column: int) -> bool:
    """Whether it holds numbers that only rise."""
    if sheet.kind(column) is not Kind.NUMBER or subsecond(sheet, column):
        return False
    return bool((counters.steps_of(sheet.numbers(column).values) > 0).all())


def choose_column(sheet: Sheet, named: Sequence[int]) -> int:
    """The best of the `named` time columns; without any, a guess."""
    stamped = [column for column in named if sheet.kind(column) is Kind.STAMP]
    counted = [column for column in named if column not in stamped]
    if stamped:
        # A stopwatch with a unit is finer than a wall clock, and has no time zone.
        for column in counted:
            if time_unit(sheet, column) in SECONDS and is_stopwatch(sheet, column):
                return column
        # One that stands still is the start of the run, or the date of a clock beside it.
        return next((column for column in stamped if _changes(sheet, column)), stamped[0])
    if len(counted) > 1:
        return max(counted, key=lambda column: _merit(sheet, column))
    if counted:
        return counted[0]
    for column, name in enumerate(sheet.names):
        if is_time_name(name) and sheet.kind(column) is Kind.TEXT:
            return column
    return _guess_column(sheet)


def _changes(sheet: Sheet, column: int) -> bool:
    texts = [group.characters for group in sheet.cells[column].groups]
    return any((one[-1] != one[0]).any() or (one != one[0]).any() for one in texts)


def _merit(sheet: Sheet, column: int) -> tuple[bool, bool, bool]:
    """A clock beats a setting such as a sample time, a count of rows, and a timer that restarts."""
    try:
        values = sheet.numbers(column).values
    except InputError:
        return True, True, True  # Its fault is then the one to name.
    counts = time_unit(sheet, column) is None and counters.counts_rows(values)
    others = (k for k in time_columns(sheet) if k != column and sheet.cells[k].plain is not None)
    beaten = counts and any(counters.keeps_time(values, sheet.numbers(k).values) for k in others)
    return counters.advances(values), not beaten, not (counters.steps_of(values) < 0).any()


def _guess_column(sheet: Sheet) -> int:
    """A column in a unit of time, or else the first that does not just number the rows."""
    headed = bool(sheet.header.written)
    numeric = [column for column in range(len(sheet.names)) if sheet.kind(column) is Kind.NUMBER]
    by_unit = [column for column in numeric if time_unit(sheet, column) in SECONDS]
    mentioned = [
        k for k in numeric if mentions_time(sheet.names[k]) and not is_counter(sheet.names[k])
    ]
    mentioned = [k for k in mentioned if counters.advances(sheet.numbers(k).values)]
    numbered = numeric[:1] == [0] and counters.counts_rows(sheet.numbers(0).values)
    unnamed = [0] if headed and sheet.names[0] == "1" and numbered else []
    first = [k for k in numeric if not is_counter(sheet.names[k]) and k not in unnamed]
    if not headed and len(first) > 1:  # A number that bears a scale is a temperature.
        first.sort(key=lambda column: time_unit(sheet, column) in TEMPERATURE_UNITS)
    if unnamed and first and not counters.is_even(sheet.numbers(first[0]).values):
        first = first if counters.advances(sheet.numbers(first[0]).values) else []
    for column in by_unit[:1] or mentioned[:1] or (first[:1] if len(first) > 1 else unnamed):
        values = sheet.numbers(column).values
        plausible = time_unit(sheet, column) in (None, *SECONDS)
        plausible &= bool((counters.steps_of(values) > 0).any())
        if not plausible or (headed and not by_unit and not counters.advances(values)):
            continue
        doubtful = headed
        if not (by_unit or mentioned) and len(first) > 2 and counters.counts_rows(values):
            beside = sheet.numbers(first[1]).values
            doubtful |= values[0] != 0 or counters.is_even(beside)
            column = first[1] if counters.keeps_time(values, beside) else column
        if doubtful and not by_unit:
            sheet.warnings.append(
                f"Column {sheet.names[column]!r} of {sheet.source} was taken as the time. "
                "Set time to confirm it, or to choose another."
            )
        return column
    raise InputError(
        f"No column of {sheet.source} is plainly the time. The columns found are "
        f"{listed(sheet.names)}. Set time to one of them; if it counts samples, also set time_unit "
        "to the seconds between two. For readings without times, set steady = true."
    )
