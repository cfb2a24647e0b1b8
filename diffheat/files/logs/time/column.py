"""A table's time columns as seconds."""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffheat.errors import InputError
from diffheat.files.logs.table import counters
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.counters import DAY_NUMBERS, SERIAL_DAYS, TICKS
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time import choice
from diffheat.files.logs.time.calendar import Calendar, read_calendar
from diffheat.files.logs.time.dates import DAY, Stamps, elapsed, read_stamps
from diffheat.logs.column_names import SECONDS, is_counter, is_time_name
from diffheat.logs.log import listed
from diffheat.logs.spikes import resolution

_CLOCK_FORMAT = re.compile(r"(?i)(?P<hours>hh?:mm?(in)?)|(?P<minutes>m(m|in)?:s)")
_USUAL_STEPS = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600)  # s
_UNSTATED = "taken as seconds"
_DRIFT = 0.01  # By which two clocks of one time may run apart.
_HUNDREDTHS = re.compile(r"(?i)(?<![h:])\bm+:s+:(c+|f+|ms)\b")
_MOST_LOOKED_AT = 1000  # Rows without a time that are examined one by one.


class RowTimes(NamedTuple):
    """The `seconds` at the sheet's `positions`, the `columns` they come from, and their form.

    Dates count from the first row, and `origins` has that row's own time in s, for each order
    that its date may have. Other times have none.
    """

    seconds: Float[np.ndarray, "samples"]
    positions: Int[np.ndarray, "samples"]
    columns: list[int]
    form: str
    origins: Mapping[str, float] = MappingProxyType({})

    def is_like(self, other: "RowTimes") -> bool:
        """Whether both give the same rows the same times."""
        same_rows = np.array_equal(self.positions, other.positions)
        return same_rows and np.array_equal(self.seconds, other.seconds)


def find_row_times(sheet: Sheet) -> RowTimes:
    """The time of each row that has one, by the columns that are given or else the best."""
    columns = [sheet.index(name) for name in sheet.options.time]
    named = choice.time_columns(sheet)
    calendar = None if sheet.options.time_unit else read_calendar(sheet)
    if calendar and not (columns or _has_better_time(sheet, calendar, named)):
        return _from_calendar(sheet, calendar, named, warn=calendar.guessed)
    if calendar and columns == calendar.columns[:1]:
        return _from_calendar(sheet, calendar, named, warn=False)
    times = read_times(sheet, columns or [choice.choose_column(sheet, named)], named)
    return times if columns else _checked_by_clock(sheet, times, named)


def _checked_by_clock(sheet: Sheet, times: RowTimes, named: Sequence[int]) -> RowTimes:
    """A stopwatch gives way to a wall clock that is finer, or that tells of another time."""
    stamped = [column for column in named if sheet.kind(column) is Kind.STAMP]
    if times.origins or not stamped or times.form == _UNSTATED or len(times.seconds) < 3:
        return times
    try:
        with sheet.on_trial() as doubts:
            clock = _from_stamps(sheet, [choice.choose_column(sheet, stamped)], stamped)
    except InputError:
        return times
    steps = np.diff(clock.seconds)
    if doubts or not (np.array_equal(clock.positions, times.positions) and (steps > 0).all()):
        return times
    values = sheet.numbers(times.columns[0]).values[times.positions]
    unit = round(np.ptp(times.seconds) / np.ptp(values), 12)
    rounding = resolution(values) * unit
    apart = np.ptp(times.seconds - clock.seconds)
    # A clock without seconds is rounded too.
    coarse = 60 if not (clock.seconds % 60).any() else 1
    if apart > 2 * max(rounding, coarse) + _DRIFT * clock.seconds[-1]:
        sheet.warnings.append(
            f"Columns {sheet.names[times.columns[0]]!r} and {sheet.names[clock.columns[0]]!r} of "
            f"{sheet.source} tell different times, and the second was used. Set time to choose."
        )
        return clock
    is_rounded = rounding > 1 or (unit > 1 and apart < 2 * rounding)
    if apart > 0 and is_rounded and np.ptp(steps) < np.ptp(np.diff(times.seconds)):
        return clock._replace(seconds=clock.seconds + times.seconds[0], origins={})
    return times


def read_times(sheet: Sheet, columns: list[int], beside: Sequence[int] = ()) -> RowTimes:
    """The times in `columns`. The time columns `beside` them may add a date or a clock."""
    if sheet.kind(columns[0]) is Kind.STAMP:
        return _refined(sheet, _from_stamps(sheet, columns, beside), beside)
    if len(columns) == 2:
        raise InputError(
            f"{sheet.quote(columns[0], 0)} is not a date. As a pair, time is [date, clock time]."
        )
    return from_numbers(sheet, columns[0])


def has_readings(sheet: Sheet, columns: Sequence[int]) -> Bool[np.ndarray, "rows"]:
    """True for each row with a number in any of `columns`."""
    found = np.zeros(len(sheet.rows), bool)
    for column in columns:
        found |= sheet.cells[column].holding(Kind.NUMBER)
    return found


def _has_better_time(sheet: Sheet, calendar: Calendar, named: Sequence[int]) -> bool:
    """Whether the table also has a stopwatch, or its date and clock in one column."""
    for column in set(named) - set(calendar.columns):
        if sheet.kind(column) is Kind.STAMP:
            stamps = read_stamps(sheet.cells[column].groups, len(sheet.rows))
            if (stamps.date >= 0).any() and (stamps.clock > 0).any():
                return True
        elif counters.only_rises(sheet.numbers(column).values):
            return True
    return False


def _from_calendar(sheet: Sheet, calendar: Calendar, named: Sequence[int], warn: bool) -> RowTimes:
    stamps, used, _ = calendar
    for column in named:
        if sheet.kind(column) is Kind.STAMP and _complete(stamps, sheet, column):
            used = sorted([*used, column])
    if warn:
        sheet.warnings.append(
            f"The numbers in {listed(sheet.names[k] for k in used)} of {sheet.source} were taken "
            f"as the fields of a date or a clock. Set time = {used[0] + 1} to confirm it; if they "
            "are not, set time and time_unit."
        )
    timed = stamps.clock >= 0 if (stamps.clock >= 0).any() else stamps.date >= 0
    return _counted(sheet, stamps, timed, used, used[0])


def from_numbers(sheet: Sheet, column: int) -> RowTimes:
    """Numbers in a unit of time, or the days or fractions of a second since some date."""
    numbers = sheet.numbers(column)
    positions = np.flatnonzero(np.isfinite(numbers.values))
    if sheet.kind(column) is not Kind.NUMBER or not positions.size:
        raise InputError(
            f"{sheet.quote(column, 0)} is not a time that can be read. Times are numbers, clock "
            "times such as 14:05:30, or dates such as 2024-03-01 14:05:30. Check time and decimal."
        )
    if len(numbers.units) > 1:
        raise InputError(f"The times of {sheet.source} mix the units {listed(numbers.units)}.")
    values = numbers.values[positions]
    unit = (
        next(iter(numbers.units), None)
        or choice.time_unit(sheet, column)
        or sheet.preamble.time_unit
    )
    example = sheet.quote(column, int(positions[0]))
    if sheet.options.time_unit or unit in SECONDS:
        scale = sheet.options.time_unit or SECONDS[unit or "s"]
        form = next((key for key, size in SECONDS.items() if size == scale), f"{scale:g} s")
        # Dividing keeps 100 ms exactly 0.1 s.
        with np.errstate(over="ignore"):
            seconds = values / round(1 / scale) if form in ("ms", "us", "ns") else values * scale
        return RowTimes(seconds, positions, [column], f"in {form}")
    if _are_serial_days(values, sheet.header.names[column]):
        sheet.warnings.append(
            f"{example} was read as a date that counts days, as a spreadsheet's does. "
            "Set time_unit if it is something else."
        )
        seconds = np.round((values - values[0]) * DAY, 3)
        origins = {"dmy": values[0] * DAY}
        return RowTimes(seconds, positions, [column], "as dates that count days", origins)
    for form, (size, earliest, latest) in TICKS.items():
        if earliest < values.min() / size and values.max() / size < latest:
            sheet.warnings.append(
                f"{example} was read as {form}. Set time_unit if it is something else."
            )
            seconds = (values - values[0]) / size
            return RowTimes(seconds, positions, [column], f"in {form}", {"dmy": values[0] / size})
    unit = None if is_time_name(unit or "") else unit
    if unit or is_counter(sheet.names[column]) or choice.is_date_name(sheet.names[column]):
        stated = f"is in {unit!r}, which is no known unit of time" if unit else "states no unit"
        sheet.warnings.append(
            f"Column {sheet.names[column]!r} of {sheet.source} {stated}, and was read as seconds. "
            "Set time_unit to its unit, or to the seconds in one."
        )
    elif _may_be_days(values):
        sheet.warnings.append(
            f"{example} was read as seconds, but may be a spreadsheet's time, which counts days. "
            'Set time_unit = "s" to confirm it, or "d".'
        )
    return RowTimes(values, positions, [column], _UNSTATED)


def _may_be_days(values: Float[np.ndarray, "samples"]) -> bool:
    """Whether the step is a usual one only in days, or the numbers look like recent dates."""
    if len(values) < 3:
        return False
    head = values[:_MOST_LOOKED_AT]
    step = abs(float(np.median(np.diff(head))))
    if SERIAL_DAYS[0] < values.min() and values.max() < SERIAL_DAYS[1] and 1 / 25 < step < 1:
        return bool(np.isclose(step * 24, round(step * 24), rtol=1e-3))
    is_round = np.isclose(step, float(f"{step:.2g}"), rtol=1e-4, atol=0)
    return not is_round and step < 0.01 and any(np.isclose(step * DAY, _USUAL_STEPS, rtol=1e-4))


def _are_serial_days(values: Float[np.ndarray, "samples"], name: str) -> bool:
    """Whether numbers like 45352.41667 are days since some date, not seconds since midnight."""
    if not any(
        earliest < values.min() and values.max() < latest for earliest, latest in DAY_NUMBERS
    ):
        return False
    if choice.is_date_name(name) or len(values) < 2:
        return choice.is_date_name(name)
    step = abs(float(np.median(np.diff(values))))
    round_in_seconds = np.isclose(step, float(f"{step:.2g}"), rtol=1e-4, atol=0)
    return 0 < step < 0.05 and not round_in_seconds and np.ptp(values) < 400


def _from_stamps(sheet: Sheet, columns: list[int], beside: Sequence[int]) -> RowTimes:
    count = len(sheet.rows)
    stamps = read_stamps(sheet.cells[columns[0]].groups, count)
    others = columns[1:] or [k for k in beside if sheet.kind(k) is Kind.STAMP]
    used = columns[:1]
    for column in sorted(others, key=lambda column: abs(column - columns[0])):
        if column not in used and _complete(stamps, sheet, column):
            used = sorted([*used, column])
    if len(used) < len(columns):
        raise InputError(
            f"Columns {listed(sheet.names[k] for k in columns)} of {sheet.source} are not a date "
            "and a clock time. Set time to one column, or to such a pair."
        )
    shown = columns[0] if len(used) == 1 else used[0]
    if scale := choice.subsecond(sheet, used[-1] + 1):
        used.append(used[-1] + 1)
        stamps.fraction += np.nan_to_num(sheet.numbers(used[-1]).values) / round(1 / scale)
    if _add_half_days(stamps, sheet, used[-1] + 1):
        used.append(used[-1] + 1)
    # In one column, a date alone among clock times is how a spreadsheet writes midnight.
    timed = stamps.clock >= 0
    if not timed.all() and (len(used) == 1 or not timed.any()):
        timed |= (stamps.date >= 0) & ~_has_colon(sheet, used[0])
    return _counted(sheet, stamps, timed, used, shown)


def _counted(
    sheet: Sheet, stamps: Stamps, timed: Bool[np.ndarray, "rows"], used: list[int], shown: int
) -> RowTimes:
    """The `timed` ones of `stamps` from the columns `used`. Messages quote the one `shown`."""
    positions = np.flatnonzero(timed)
    if not positions.size:
        raise InputError(f"{sheet.quote(shown, 0)} is not a valid time. Correct it, or set time.")
    heading = f"{sheet.names[shown]} {sheet.stated_unit(shown)}"
    if _HUNDREDTHS.search(heading):
        raise InputError(
            f"{sheet.quote(shown, int(positions[0]))} has a colon before its fraction of a second, "
            "and would be read as hours, minutes and seconds. Make that colon a point."
        )
    hint = _CLOCK_FORMAT.search(heading)
    stated = (60 if hint["hours"] else 1) if hint else None
    seconds, origins = elapsed(
        stamps if timed.all() else stamps.taken(positions),
        sheet.options.date_order,
        sheet.options.time_unit or stated,
        lambda row: sheet.quote(shown, int(positions[row])),
        sheet.warnings,
    )
    first = " ".join(sheet.cell(column, int(positions[0])) for column in used)
    return RowTimes(seconds, positions, used, f"in seconds from {first}", origins)


def _refined(sheet: Sheet, row_times: RowTimes, beside: Sequence[int]) -> RowTimes:
    """A clock too coarse to tell rows apart gives way to a stopwatch that agrees with it."""
    steps = np.diff(row_times.seconds)
    if sheet.options.time or steps.all():
        return row_times
    for column in beside:
        if sheet.kind(column) is Kind.NUMBER and column not in row_times.columns:
            values = sheet.numbers(column).values[row_times.positions]
            if (np.diff(values) > 0).all() and np.ptp(values - row_times.seconds) <= steps.max():
                return RowTimes(values, row_times.positions, [column], _UNSTATED)
    return row_times


def _add_half_days(stamps: Stamps, sheet: Sheet, column: int) -> bool:
    """Correct the clock if `column` says AM or PM."""
    groups = (
        sheet.cells[column].groups
        if column < len(sheet.names) and sheet.kind(column) is Kind.TEXT
        else []
    )
    halves = [group for group in groups if group.shape.lower() in ("am", "pm")]
    for group in halves:
        clock = stamps.clock[group.rows]
        since_noon = clock % (DAY // 2) + (DAY // 2 if group.shape.lower() == "pm" else 0)
        stamps.clock[group.rows] = np.where(clock < 0, clock, since_noon)
    return bool(halves)


def _has_colon(sheet: Sheet, column: int) -> Bool[np.ndarray, "rows"]:
    found = np.zeros(len(sheet.rows), bool)
    for group in sheet.cells[column].groups:
        found[group.span] = ":" in group.shape
    return found


def _complete(stamps: Stamps, sheet: Sheet, column: int) -> bool:
    """Take from `column` the date or the clock time that `stamps` lack, if it has that."""
    has_date = (stamps.date >= 0).any()
    has_clock = (stamps.clock > 0).any()
    if has_date and has_clock:
        return False
    other = read_stamps(sheet.cells[column].groups, len(sheet.rows))
    if has_date and (other.clock >= 0).any():
        stamps.clock = other.clock
        stamps.fraction = other.fraction
        stamps.offset = other.offset
        return True
    if not has_date and (other.date >= 0).any() and not (other.clock > 0).any():
        stamps.date = other.date
        stamps.loose = other.loose
        stamps.dotted = other.dotted
        return True
    return False


def report_untimed(sheet: Sheet, row_times: RowTimes, columns: Sequence[int]) -> None:
    """Warn of readings in `columns` that have no time. Remarks and totals go unmentioned."""
    if len(row_times.positions) == len(sheet.rows):
        return
    untimed = np.ones(len(sheet.rows), bool)
    untimed[row_times.positions] = False
    numeric = has_readings(sheet, columns)
    worded = sheet.cells[row_times.columns[0]].holding(Kind.TEXT)
    inner = np.flatnonzero((untimed & worded & ~numeric)[: row_times.positions[-1]])
    if inner.size:
        sheet.check_words(inner)
    lost = np.flatnonzero(untimed & numeric)

    def is_label(position: int) -> bool:
        footer = position > row_times.positions[-1]
        label = not re.search(r"(?<![A-Z])\d", sheet.cell(row_times.columns[0], position))
        return sheet.is_summary(sheet.rows[position]) or bool(footer and label and worded[position])

    looked_at = [position for position in lost[:_MOST_LOOKED_AT] if not is_label(position)]
    lost = np.array([*looked_at, *lost[_MOST_LOOKED_AT:]], int)
    if lost.size:
        example = sheet.cell(row_times.columns[0], int(lost[0]))[:40]
        sheet.warnings.append(
            f"Left out {sheet.where(lost)} of {sheet.source}, where the time "
            + (f"cannot be read ({example!r})." if example else "is missing.")
        )
