"""Dates and clocks that are written as plain numbers: a column for each field, or 20240301."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.counters import only_rises, steps_of
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time.choice import time_unit
from diffheat.files.logs.time.dates import DAY, HOUR, Stamps, read_stamps
from diffheat.logs.column_names import SECONDS, is_time_name, plain, split_unit

Values = Float[np.ndarray, "rows"]


class _Field(NamedTuple):
    """Its names, its range, and the field whose column it must follow, if any."""

    names: str
    low: float
    high: float
    after: str = ""


# The finer fields come first, so that "mm" after an hour is a minute.
_FIELDS = {
    "millisecond": _Field(r"ms|msec|milliseconds?", 0, 999, "second"),
    "second": _Field(r"s|ss|secs?|seconds?|sekunde", 0, 61, "minute"),
    "minute": _Field(r"m|mm|mn|mi|mins?|minutes?", 0, 60, "hour"),
    "hour": _Field(r"h|hh|hrs?|hours?|stunde|heure|hora", 0, 24),
    "day of the year": _Field(r"doy|j(ulian)?[ _]?day|day[ _]?of[ _]?(the )?year|yday|jd", 0, 367),
    "day": _Field(r"d|dd|dy|day|tag|jour|d[ií]a", 0, 367),
    "month": _Field(r"m|mm|mo|mon|mth|month|monat|mois|mes", 1, 12),
    "year": _Field(r"y|yy|yyyy|yr|year|jahr|ann[ée]e|a[ñn]o", 0, 2100),
}
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_SECONDS = {"hour": HOUR, "minute": 60, "second": 1, "millisecond": 1e-3}
_PACKED_CLOCK = re.compile(r"hh?mm(ss)?|hour[ _/]?min(ute)?|hrmn|(\w+_)?time|zeit|uhrzeit")
_PACKED_DATE = re.compile(r"(?<![a-z])(date|datum|fecha|yyyymmdd)")
_STATISTICS = {"max", "mean", "avg", "average"}
_ALIKE = 0.8  # The share of a clock's steps that are the same.
_FIRST_ROWS = 1000
_CENTURY = 2000
_YEARS = (1970, 2100)
_COMMON_YEAR = 2001  # For dates that have none.


class Calendar(NamedTuple):
    """`stamps` from `columns`, which are `guessed` if no header says what they are."""

    stamps: Stamps
    columns: list[int]
    guessed: bool


def read_calendar(sheet: Sheet) -> Calendar | None:
    """The time of a table that spreads it over columns of numbers; None for any other."""
    guessed = not sheet.header.written
    columns = _unnamed_fields(sheet) if guessed else _named_fields(sheet)
    fields = {name: sheet.numbers(column).values for name, column in columns.items()}
    used = list(columns.values())
    if not fields.keys() & {"year", "month"} and (packed := _packed_date(sheet)):
        used.append(packed[0])
        fields = {**fields, **packed[1]}
    keys = fields.keys()
    has_date = "day of the year" in keys or ("day" in keys and keys & {"year", "month", "hour"})
    if not (has_date or keys >= {"hour", "minute"} or _follows_a_date(sheet, columns)):
        return _lone_clock(sheet)
    if "hour" not in keys and (clock := _clock_after(sheet, max(used) + 1)):
        used.append(max(used) + 1)
        fields |= clock[0]
        guessed |= not clock[1]
    return Calendar(_as_stamps(fields, len(sheet.rows)), sorted(used), guessed)


def _values(sheet: Sheet, column: int) -> Values | None:
    """A column's numbers without its gaps, if it is one of numbers."""
    if column >= len(sheet.names) or sheet.kind(column) is not Kind.NUMBER:
        return None
    try:
        values = sheet.numbers(column).values
    except InputError:  # It is an error only if it is used.
        return None
    return values[np.isfinite(values)] if np.isfinite(values).any() else None


def _fits(values: Values | None, low: float, high: float, whole: bool = True) -> bool:
    if values is None or not low <= values[0] <= high:
        return False
    return values.min() >= low and values.max() <= high and not (whole and (values % 1).any())


def _named_fields(sheet: Sheet) -> dict[str, int]:
    names = [plain(split_unit(written)[0]).strip("#_ ") for written in sheet.header.names]
    found: dict[str, int] = {}
    for column, name in enumerate(names):
        for key, field in _FIELDS.items():
            if key in found or not re.fullmatch(field.names, name):
                continue
            follows = not field.after or found.get(field.after) == column - 1
            is_minimum = name == "min" and _STATISTICS & set(names[column + 1 : column + 2])
            whole = key not in ("day of the year", "day", "hour", "second")
            if follows and not is_minimum and _fits(_values(sheet, column), *field[1:3], whole):
                found[key] = column
                break
    # A reading may be called h or y too, but does not stand among the fields.
    beside = {column + side for column in found.values() for side in (-1, 1)}
    found = {key: k for key, k in found.items() if len(names[k]) > 1 or k in beside}
    # "Hours" and "Minutes" that both count on are one time twice.
    coarser = [found[key] for key in _FIELDS if key in found][1:]
    return found if all(_fits(_values(sheet, k), 0, np.inf) for k in coarser) else {}


def _unnamed_fields(sheet: Sheet) -> dict[str, int]:
    """The first columns, from a year on, as far as they fit their fields and are needed."""
    found: dict[str, int] = {}
    rows = np.empty((0, 0))
    for column, key in enumerate(_IN_ORDER[: len(sheet.names) - 1]):
        low, high = {"year": _YEARS, "day": (1, 31)}.get(key) or _FIELDS[key][1:3]
        if not _fits(_values(sheet, column), low, high, whole=key != "second"):
            break
        values = sheet.numbers(column).values
        if key in _SECONDS:
            repeats = (np.diff(rows) == 0).all(axis=0).any()
            if not (repeats or (np.diff(values) < -high / 2).any()):
                break
        found[key] = column
        rows = np.array([sheet.numbers(k).values for k in found.values()])
    # A time in seconds that happens to start near 2000 changes in every row.
    is_date = "day" in found and np.mean(np.diff(rows[0]) != 0) < 0.5 if rows.size > 6 else False
    return found if is_date else {}


def _follows_a_date(sheet: Sheet, columns: dict[str, int]) -> bool:
    before = columns.get("hour", 0) - 1
    if before < 0 or sheet.kind(before) is not Kind.STAMP:
        return False
    return not (read_stamps(sheet.cells[before].groups, len(sheet.rows)).clock > 0).any()


def _unpacked(values: Values, keys: tuple[str, ...]) -> dict[str, Values] | None:
    """Fields of two digits each, but for the first; None if one is out of its range."""
    fields = {}
    values = np.where(np.isfinite(values), values, np.nan)
    for key in reversed(keys[1:]):
        values, fields[key] = np.divmod(values, 100)
    fields[keys[0]] = values
    for key, found in fields.items():
        low, high = {"year": _YEARS, "day": (1, 31), "minute": (0, 59)}.get(key) or _FIELDS[key][
            1:3
        ]
        if not _fits(found[np.isfinite(found)], low, high, whole=key != "second"):
            return None
    return fields


def _packed_date(sheet: Sheet) -> tuple[int, dict[str, Values]] | None:
    """A column of numbers like 20240301 or 20240301143000, and its fields."""
    for column, name in enumerate(sheet.header.names):
        is_date = bool(_PACKED_DATE.search(plain(name)))
        if not (is_date or is_time_name(name) or column == 0) or _values(sheet, column) is None:
            continue
        values = sheet.numbers(column).values
        digits = len(sheet.cell(column, 0).partition(".")[0])
        keys = _IN_ORDER[: digits // 2 - 1]
        # Eight digits under a name for time may be the milliseconds of six hours.
        fields = (
            _unpacked(values, keys) if digits in (10, 12, 14) or (digits == 8 and is_date) else None
        )
        if not fields and digits == 12:
            fields = _unpacked(values + _CENTURY * 1e10, _IN_ORDER)
        # Ten digits may also be seconds since 1970.
        if fields and (digits != 10 or is_date or _is_more_even(fields, values)):
            return column, fields
    return None


def _packed_clock(values: Values, has_seconds: bool) -> dict[str, Values] | None:
    """The fields of numbers like 1430 or 143000."""
    has_seconds |= bool(np.nanmax(values) > 2400)
    return _unpacked(values, _IN_ORDER[3 : 6 if has_seconds else 5])


def _is_more_even(fields: dict[str, Values], values: Values) -> bool:
    """Whether steps of the clock's `fields` are alike where those of the plain `values` are not."""

    def share_alike(steps: Values) -> float:
        return np.unique(steps.round(6), return_counts=True)[1].max(initial=0) / max(len(steps), 1)

    seconds = sum(fields[key] * size for key, size in _SECONDS.items() if key in fields)
    as_clock = share_alike(steps_of(np.asarray(seconds)) % DAY)
    return as_clock >= _ALIKE and as_clock > share_alike(steps_of(values))


def _clock_after(sheet: Sheet, column: int) -> tuple[dict[str, Values], bool] | None:
    """The time of day in the column after a date, and whether its form is sure."""
    if _values(sheet, column) is None:
        return None
    values = sheet.numbers(column).values
    name = sheet.header.names[column]
    unit = time_unit(sheet, column)
    if is_time_name(name) and unit in SECONDS:
        # One that never starts again is a stopwatch.
        return None if only_rises(values) else ({"second": values * SECONDS[unit]}, True)
    if not _PACKED_CLOCK.fullmatch(plain(name)) or not (
        fields := _packed_clock(values, "ss" in name.lower())
    ):
        return None
    if not is_time_name(name) or _is_more_even(fields, values):
        return fields, True
    # Plain seconds would not all have four digits, or six.
    ends = {len(sheet.cell(column, position)) for position in (0, -1)}
    return (fields, False) if ends in ({4}, {6}) or not only_rises(values) else None


def _lone_clock(sheet: Sheet) -> Calendar | None:
    """A time with no unit and no date, such as 0950 or 9.50, that skips at each sixty."""
    for column, name in enumerate(sheet.header.names):
        if not is_time_name(name):
            continue
        if time_unit(sheet, column) in SECONDS or (present := _values(sheet, column)) is None:
            return None
        values = sheet.numbers(column).values
        head = present[:_FIRST_ROWS]
        scale = 100 if (head % 1).any() and head.max() <= 24 else 1
        if not _packed_clock(np.round(scale * head, 6), False):
            return None
        values = np.round(scale * values, 6)
        fields = _packed_clock(values, False)
        if fields and _is_more_even(fields, values):
            return Calendar(_as_stamps(fields, len(sheet.rows)), [column], guessed=True)
    return None


def _as_stamps(fields: dict[str, Values], count: int) -> Stamps:
    stamps = read_stamps([], count)
    present = np.isfinite(list(fields.values())).all(axis=0)
    fields = {key: values[present] for key, values in fields.items()}
    seconds = sum(fields[key] * size for key, size in _SECONDS.items() if key in fields)
    year = fields.get("year")
    if {"month", "day"} <= fields.keys():
        month = fields["month"]
        day, part = np.divmod(fields["day"], 1)
        seconds = seconds + part * DAY
        if year is None:
            passed = np.cumsum(np.diff(month, prepend=month[:1]) < -6)
            leap = (month == 2) & (day == 29)
            year = passed + (_COMMON_YEAR - 1 - passed[leap][0] if leap.any() else _COMMON_YEAR)
        stamps.date[present] = (year * 10_000 + month) * 10_000 + day
    elif (days := fields.get("day of the year", fields.get("day"))) is not None:
        days, part = np.divmod(days, 1)
        seconds = seconds + part * DAY
        years = np.asarray(_COMMON_YEAR if year is None else year, int)
        dates = (np.where(years < 100, years + _CENTURY, years) - 1970).astype("M8[Y]") + (
            days - 1
        ).astype("m8[D]")
        months = dates.astype("M8[M]")
        since_1970, month = np.divmod(months.astype(int), 12)
        day = (dates - months).astype(int) + 1
        stamps.date[present] = ((1970 + since_1970) * 10_000 + month + 1) * 10_000 + day
    if np.any(seconds) or "hour" in fields:
        stamps.clock[present], stamps.fraction[present] = np.divmod(np.round(seconds, 6), 1)
    return stamps
