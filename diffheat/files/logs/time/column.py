"""Finds a table's time, and turns it into seconds."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffheat.errors import InputError
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.layout import no_table
from diffheat.files.logs.table.preamble import is_labview
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time.dates import DAY, Stamps, elapsed, read_stamps
from diffheat.logs.column_names import SECONDS, plain, split_time_unit
from diffheat.logs.log import is_time_name, listed

_COUNTER = re.compile(
    r"#|n[or]?\.?|i|id|idx|index|row|line|count|number|unnamed: 0"
    r"|(record|scan|sample|reading|sweep|point)s? ?(#|n[or]\.?|number)?"
)
_CLOCK_FORMAT = re.compile(r"(?i)(?P<hours>hh?:mm?(in)?)|(?P<minutes>m(m|in)?:s)")
_MOST_FALLING = 0.1  # A column taken as the time falls in less than this fraction of its steps.
# Numbers in these ranges may be dates.
_UNIX_SECONDS = (1e9, 4e9)  # From 2001 to 2096.
_SERIAL_DAYS = (30_000, 60_000)  # From 1982 to 2064.
_MOST_LOOKED_AT = 1000  # Rows without a time that are examined one by one.


class RowTimes(NamedTuple):
    """The `seconds` at the sheet's `positions`, the `columns` they come from, and their form.

    `relative` times count from the earliest row, as dates do.
    """

    seconds: Float[np.ndarray, "samples"]
    positions: Int[np.ndarray, "samples"]
    columns: list[int]
    form: str
    relative: bool = False


def find_row_times(sheet: Sheet) -> RowTimes:
    """The time of each row that has one."""
    columns = [sheet.index(name) for name in sheet.options.time]
    if sheet.preamble.clock and columns in ([], [0]):
        return _from_step(sheet, *sheet.preamble.clock)
    columns = columns or [_choose_column(sheet)]
    if sheet.kind(columns[0]) is Kind.STAMP:
        row_times = _refined(sheet, _from_stamps(sheet, columns))
    elif len(columns) == 2:
        raise InputError(
            f"{sheet.quote(columns[0], 0)} is not a date. As a pair, time is [date, clock time]."
        )
    else:
        row_times = _from_numbers(sheet, columns[0])
    _report_untimed(sheet, row_times)
    return row_times


def time_columns(sheet: Sheet) -> list[int]:
    """The columns that hold dates or clock times, or numbers under a name for time."""
    return [
        column
        for column, name in enumerate(sheet.header.names)
        if sheet.kind(column) is Kind.STAMP
        or (sheet.kind(column) is Kind.NUMBER and (is_time_name(name) or _is_date_name(name)))
    ]


def is_counter(name: str) -> bool:
    """Whether `name` is a usual one for a column of row numbers."""
    return bool(_COUNTER.fullmatch(plain(name)))


def _is_date_name(name: str) -> bool:
    return bool(re.match(r"(date|datum|fecha)(\b|_|time)", plain(name)))


def _holds_text(sheet: Sheet, column: int) -> Bool[np.ndarray, "rows"]:
    return sheet.cells[column].holding(Kind.TEXT)


def _has_readings(sheet: Sheet, but: list[int]) -> Bool[np.ndarray, "rows"]:
    found = np.zeros(len(sheet.rows), bool)
    for column, cells in enumerate(sheet.cells):
        if column not in but:
            found |= cells.holding(Kind.NUMBER)
    return found


def _unit(sheet: Sheet, column: int) -> str | None:
    in_name = split_time_unit(sheet.header.names[column])[1]
    return in_name if in_name in SECONDS else sheet.stated_unit(column) or in_name


def _choose_column(sheet: Sheet) -> int:
    named = time_columns(sheet)
    stamped = [column for column in named if sheet.kind(column) is Kind.STAMP]
    counted = [column for column in named if column not in stamped]
    # A stopwatch with a unit is finer than a wall clock, and has no time zone.
    for column in counted:
        if _unit(sheet, column) in SECONDS and not _is_subsecond(sheet, column) and stamped:
            values = sheet.numbers(column).values
            if (np.diff(values[~np.isnan(values)]) > 0).all():
                return column
    if stamped:
        return stamped[0]
    if counted:
        _note_other_times(sheet, counted)
        return counted[0]
    for column, name in enumerate(sheet.names):
        if is_time_name(name) and sheet.kind(column) is Kind.TEXT:
            return column
    return _guess_column(sheet)


def _guess_column(sheet: Sheet) -> int:
    """A column in a unit of time, or else the first that does not just number the rows."""
    headed = sheet.header.row is not None
    numeric = [column for column in range(len(sheet.names)) if sheet.kind(column) is Kind.NUMBER]
    by_unit = [column for column in numeric if _unit(sheet, column) in SECONDS]
    numbered = numeric[:1] == [0] and (np.diff(sheet.numbers(0).values) == 1).all()
    unnamed = [0] if headed and sheet.names[0] == "1" and numbered else []
    first = [k for k in numeric if not is_counter(sheet.names[k]) and k not in unnamed]
    for column in by_unit[:1] or (first[:1] if len(first) > 1 else unnamed):
        values = sheet.numbers(column).values
        steps = np.diff(values[~np.isnan(values)])
        plausible = _unit(sheet, column) in (None, *SECONDS) and (steps > 0).sum() > 0
        if plausible and (not headed or by_unit or (steps < 0).mean() < _MOST_FALLING):
            counts_rows = len(numeric) > 2 and values[0] == 1 and (steps == 1).all()
            if not by_unit and (headed or counts_rows):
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


def _note_other_times(sheet: Sheet, columns: list[int]) -> None:
    """Channels that each have their own time column need not share the first one's."""
    first = columns[0]
    for other in columns[1:]:
        if sheet.header.names[other] == sheet.header.names[first] and not np.array_equal(
            sheet.numbers(first).values, sheet.numbers(other).values, equal_nan=True
        ):
            sheet.warnings.append(
                f"{sheet.source} has time columns that differ, and {sheet.names[first]!r} was used "
                f"for every channel. Set time = {other + 1} for the channels after that column."
            )
            return


def _is_subsecond(sheet: Sheet, column: int) -> bool:
    """Whether this is the "ms" column that some loggers put after a clock time."""
    return (
        0 < column < len(sheet.names)
        and plain(sheet.names[column]) in ("ms", "msec", "millisecond", "milliseconds")
        and sheet.kind(column - 1) is Kind.STAMP
        and bool(np.fmax.reduce(sheet.numbers(column).values) < 1000)
    )


def _from_step(sheet: Sheet, start: float, step: float) -> RowTimes:
    """The times of a LabVIEW table that has none, where each segment states its start and step."""
    labelled = _holds_text(sheet, 0)
    positions = np.flatnonzero(_has_readings(sheet, [0]) & ~labelled)
    if not positions.size:
        raise no_table(sheet.table)
    segments = {0: {"X0": start, "Delta_X": step}}
    for position in np.flatnonzero(labelled).tolist():
        key = sheet.cell(0, position)
        value = sheet.numbers(1).values[position]
        if key in ("X0", "Delta_X") and np.isfinite(value):
            first = int(np.searchsorted(positions, position))
            segments.setdefault(first, {"X0": start, "Delta_X": step})[key] = value
    seconds = np.empty(len(positions))
    joined = False
    for first, end in pairwise([*segments, len(positions)]):
        start = segments[first]["X0"]
        step = segments[first]["Delta_X"]
        if 0 < first < end and start <= seconds[first - 1]:
            start = seconds[first - 1] + step
            joined = True
        seconds[first:end] = start + step * np.arange(end - first)
    if joined:
        sheet.warnings.append(
            f"The segments of {sheet.source} restart their clock, and were joined without a pause. "
            "If there were pauses, set lines to read one segment."
        )
    return RowTimes(seconds, positions, [0], "from X0 and Delta_X")


def _from_numbers(sheet: Sheet, column: int) -> RowTimes:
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
    unit = next(iter(numbers.units), None) or _unit(sheet, column) or sheet.preamble.time_unit
    example = sheet.quote(column, int(positions[0]))
    if sheet.options.time_unit or unit in SECONDS:
        scale = sheet.options.time_unit or SECONDS[unit or "s"]
        form = next((key for key, size in SECONDS.items() if size == scale), f"{scale:g} s")
        # Dividing keeps 100 ms exactly 0.1 s.
        with np.errstate(over="ignore"):
            seconds = values / round(1 / scale) if form in ("ms", "us", "ns") else values * scale
        return RowTimes(seconds, positions, [column], f"in units of {form}")
    if _are_serial_days(values, sheet.header.names[column]):
        sheet.warnings.append(
            f"{example} was read as a spreadsheet's date, which counts days. "
            "Set time_unit if it is something else."
        )
        seconds = np.round((values - values[0]) * DAY, 3)
        return RowTimes(seconds, positions, [column], "a spreadsheet's dates", relative=True)
    earliest, latest = _UNIX_SECONDS
    for key, size in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if earliest * size < values.min() and values.max() < latest * size:
            sheet.warnings.append(
                f"{example} was read as {key} since 1970. Set time_unit if it is something else."
            )
            return RowTimes(
                (values - values[0]) / size, positions, [column], f"{key} since 1970", relative=True
            )
    unit = None if is_time_name(unit or "") else unit
    if unit or is_counter(sheet.names[column]) or _is_date_name(sheet.names[column]):
        stated = f"is in {unit!r}, which is no known unit of time" if unit else "states no unit"
        sheet.warnings.append(
            f"Column {sheet.names[column]!r} of {sheet.source} {stated}, and was read as seconds. "
            "Set time_unit to its unit, or to the seconds in one."
        )
    return RowTimes(values, positions, [column], "taken as seconds")


def _are_serial_days(values: Float[np.ndarray, "samples"], name: str) -> bool:
    """Whether numbers like 45352.41667 are days since 1900, not seconds since midnight."""
    earliest, latest = _SERIAL_DAYS
    if not (values.min() > earliest and values.max() < latest):
        return False
    if _is_date_name(name) or len(values) < 2:
        return _is_date_name(name)
    step = abs(float(np.median(np.diff(values))))
    round_in_seconds = np.isclose(step, float(f"{step:.2g}"), rtol=1e-4, atol=0)
    return 0 < step < 0.05 and not round_in_seconds and np.ptp(values) < 400


def _from_stamps(sheet: Sheet, columns: list[int]) -> RowTimes:
    count = len(sheet.rows)
    stamps = read_stamps(sheet.cells[columns[0]].groups, count)
    others = columns[1:] or [k for k in time_columns(sheet) if sheet.kind(k) is Kind.STAMP]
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
    if _is_subsecond(sheet, used[-1] + 1):
        used.append(used[-1] + 1)
        stamps.fraction += np.nan_to_num(sheet.numbers(used[-1]).values) / 1000
    # In one column, a date alone among clock times is how a spreadsheet writes midnight.
    timed = stamps.clock >= 0
    if not timed.all() and (len(used) == 1 or not timed.any()):
        timed |= (stamps.date >= 0) & ~_has_colon(sheet, used[0])
    positions = np.flatnonzero(timed)
    if not positions.size:
        raise InputError(f"{sheet.quote(shown, 0)} is not a valid time. Correct it, or set time.")
    hint = _CLOCK_FORMAT.search(f"{sheet.names[shown]} {sheet.stated_unit(shown)}")
    stated = (60 if hint["hours"] else 1) if hint else None
    seconds = elapsed(
        stamps if timed.all() else stamps.taken(positions),
        sheet.options.date_order,
        sheet.options.time_unit or stated,
        lambda row: sheet.quote(shown, int(positions[row])),
        sheet.warnings,
    )
    first = " ".join(sheet.cell(column, int(positions[0])) for column in used[:2])
    return RowTimes(seconds, positions, used, f"seconds from {first}", relative=True)


def _refined(sheet: Sheet, row_times: RowTimes) -> RowTimes:
    """A clock too coarse to tell rows apart gives way to a stopwatch that agrees with it."""
    steps = np.diff(row_times.seconds)
    if sheet.options.time or steps.all():
        return row_times
    for column in time_columns(sheet):
        if sheet.kind(column) is Kind.NUMBER and column not in row_times.columns:
            values = sheet.numbers(column).values[row_times.positions]
            if (np.diff(values) > 0).all() and np.ptp(values - row_times.seconds) <= steps.max():
                return RowTimes(values, row_times.positions, [column], "taken as seconds")
    return row_times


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


def _report_untimed(sheet: Sheet, row_times: RowTimes) -> None:
    """Warn of readings lost for want of a time. Remarks, totals and footers go unmentioned."""
    if len(row_times.positions) == len(sheet.rows):
        return
    untimed = np.ones(len(sheet.rows), bool)
    untimed[row_times.positions] = False
    numeric = _has_readings(sheet, row_times.columns)
    worded = _holds_text(sheet, row_times.columns[0])
    inner = np.flatnonzero((untimed & worded & ~numeric)[: row_times.positions[-1]])
    if inner.size and not is_labview(sheet.table):
        sheet.check_words(inner)
    lost = np.flatnonzero(untimed & numeric)

    def is_label(position: int) -> bool:
        footer = position > row_times.positions[-1] or is_labview(sheet.table)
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
