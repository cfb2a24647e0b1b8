"""Dates and clocks that are written as plain numbers: a column for each field, or 20240301."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time.choice import is_date_name
from diffheat.files.logs.time.dates import DAY, HOUR, Stamps, read_stamps
from diffheat.logs.column_names import is_time_name, plain, split_unit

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
_PACKED_CLOCK = re.compile(r"hh?mm(ss)?|hour[ _/]?min(ute)?|hrmn|time|zeit|uhrzeit")
_YEARS = (1970, 2100)
_COMMON_YEAR = 2001  # For dates that have none.


class Calendar(NamedTuple):
    """`stamps` from `columns`, which are `guessed` if no header names them."""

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
    has_date = {"month", "day"} <= fields.keys() or "day of the year" in fields
    has_date |= {"year", "day"} <= fields.keys()
    if not (has_date or {"hour", "minute"} <= fields.keys() or _follows_a_date(sheet, columns)):
        return None
    if "hour" not in fields and (packed := _packed_clock(sheet, max(used) + 1)):
        used.append(packed[0])
        fields |= packed[1]
    return Calendar(_as_stamps(fields, len(sheet.rows)), sorted(used), guessed)


def _values(sheet: Sheet, column: int) -> Values | None:
    """A column's numbers without its gaps, if it is one of numbers."""
    if column >= len(sheet.names) or sheet.kind(column) is not Kind.NUMBER:
        return None
    values = sheet.numbers(column).values
    return values[np.isfinite(values)] if np.isfinite(values).any() else None


def _fits(values: Values | None, low: float, high: float, whole: bool = True) -> bool:
    if values is None or not low <= values[0] <= high:
        return False
    return values.min() >= low and values.max() <= high and not (whole and (values % 1).any())


def _named_fields(sheet: Sheet) -> dict[str, int]:
    found: dict[str, int] = {}
    for column, written in enumerate(sheet.header.names):
        name = plain(split_unit(written)[0]).strip("#_ ")
        for key, field in _FIELDS.items():
            if key in found or not re.fullmatch(field.names, name):
                continue
            follows = not field.after or found.get(field.after) == column - 1
            # Only the finest field that a table has can hold a fraction.
            is_whole = field.after and _fits(_values(sheet, column - 1), 0, np.inf)
            fits = _fits(_values(sheet, column), field.low, field.high, key in ("year", "month"))
            if follows and fits and (is_whole or not field.after):
                found[key] = column
                break
    # A reading may be called h or y too, but does not stand among the fields.
    beside = {column + side for column in found.values() for side in (-1, 1)}
    lettered = {key for key, column in found.items() if len(sheet.header.names[column]) == 1}
    return {
        key: column
        for key, column in found.items()
        if key not in lettered or (column in beside and _fits(_values(sheet, column), 0, np.inf))
    }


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
        named = is_date_name(name) or is_time_name(name)
        if not (named or column == 0) or sheet.kind(column) is not Kind.NUMBER:
            continue
        digits = len(sheet.cell(column, 0).partition(".")[0])
        # Eight digits under a name for time may be the milliseconds of six hours.
        if digits in (12, 14) or (digits == 8 and is_date_name(name)):
            fields = _unpacked(sheet.numbers(column).values, _IN_ORDER[: digits // 2 - 1])
            if fields:
                return column, fields
    return None


def _packed_clock(sheet: Sheet, column: int) -> tuple[int, dict[str, Values]] | None:
    """The fields of a column of numbers like 1430 or 143000 that follows a date."""
    values = _values(sheet, column)
    if values is None or not _PACKED_CLOCK.fullmatch(plain(sheet.header.names[column])):
        return None
    name = plain(sheet.header.names[column])
    has_seconds = values.max() > 2400 or "ss" in name
    fields = _unpacked(sheet.numbers(column).values, _IN_ORDER[3 : 6 if has_seconds else 5])
    # Under a name for time they may be plain seconds, unless an hour's or a minute's end shows.
    steps = np.diff(values)
    skips = steps.size and ((steps < 0) | (steps >= steps.min() + 40)).any()
    return (column, fields) if fields and (skips or not is_time_name(name)) else None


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
        seconds = seconds + days * DAY
        stamps.date[present] = ((_COMMON_YEAR if year is None else year) * 10_000 + 1) * 10_000 + 1
    if np.any(seconds) or "hour" in fields:
        stamps.clock[present], stamps.fraction[present] = np.divmod(np.round(seconds, 6), 1)
    return stamps
