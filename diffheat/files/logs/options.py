"""The options of `read_log`, checked. They arrive as typed in a case file."""

import codecs
import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, TypeGuard

from diffheat.logs.column_names import SECONDS, known_unit
from diffheat.model.conversion import bare
from diffheat.validation import is_number, refuse, require_switch

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Options:
    """See `read_log`. `time_unit` is in seconds here, and `time` has up to two columns."""

    time: tuple[str | int, ...]
    time_unit: float | None
    channel: tuple[str | int, ...] | Literal[False]
    units: dict[str, str]
    decimal: str | None
    separator: str | None
    encoding: str | None
    date_order: str | None
    sheet: str | int | None
    missing: tuple[str | float, ...]
    lines: tuple[float, float] | None
    window: tuple[float, float] | None
    drop_spikes: bool | tuple[str | int, ...]
    steady: bool


def check_options(given: Mapping[str, object]) -> Options:
    """Every option in its working form, or an error that shows a valid value."""
    return Options(
        time=_time(given["time"]),
        channel=_channel(given["channel"]),
        sheet=_sheet(given["sheet"]),
        drop_spikes=_drop_spikes(given["drop_spikes"]),
        steady=_steady(given["steady"]),
        missing=_missing(given["missing"]),
        decimal=_one_of("decimal", given["decimal"], (".", ",")),
        date_order=_one_of("date_order", given["date_order"], DATE_ORDERS),
        time_unit=_time_unit(_in_seconds("time_unit", given["time_unit"])),
        units=_units(given["units"]),
        separator=_separator(given["separator"]),
        encoding=_encoding(given["encoding"]),
        lines=_span("lines", given["lines"], "[first, last], line numbers of the file"),
        window=_span(
            "window", _in_seconds("window", given["window"]), "[start, end] in seconds, start first"
        ),
    )


def _option(key: str) -> str:
    """How a message names an option."""
    return f"The log's option {key}"


def _in_seconds(key: str, value: object) -> object:
    return bare(value, _option(key), "s", switches=True)


def _several(value: object) -> tuple[object, ...]:
    """None, one item or a collection, as a tuple."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list | tuple | set) else (value,)


def _is_name(value: object) -> TypeGuard[str | int]:
    """Whether it can name or number a column or a sheet."""
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _are_names(values: tuple[object, ...]) -> TypeGuard[tuple[str | int, ...]]:
    return all(map(_is_name, values))


def _are_marks(values: tuple[object, ...]) -> TypeGuard[tuple[str | float, ...]]:
    return all(isinstance(mark, str) or is_number(mark) for mark in values)


def _time(value: object) -> tuple[str | int, ...]:
    columns = _several(value)
    if len(columns) <= 2 and _are_names(columns):
        return columns
    refuse(_option("time"), "a column's name or number, or a [date, time] pair", value)


def _channel(value: object) -> tuple[str | int, ...] | Literal[False]:
    if value is False:
        return False
    columns = _several(value)
    if _are_names(columns):
        return columns
    refuse(_option("channel"), "the column that names each row's channel, or false", value)


def _sheet(value: object) -> str | int | None:
    if value is None or _is_name(value):
        return value
    refuse(_option("sheet"), "a sheet's name or its number", value)


def _drop_spikes(value: object) -> bool | tuple[str | int, ...]:
    if isinstance(value, bool):
        return value
    columns = _several(value)
    if _are_names(columns):
        return columns
    refuse(_option("drop_spikes"), "true, false or a list of columns", value)


def _steady(value: object) -> bool:
    require_switch(_option("steady"), value)
    return bool(value)


def _missing(value: object) -> tuple[str | float, ...]:
    marks = _several(value)
    if _are_marks(marks):
        return marks
    refuse(_option("missing"), 'a list of marks, such as ["broken", -1]', value)


def _one_of(key: str, value: object, choices: tuple[str, ...]) -> str | None:
    if value is None or (isinstance(value, str) and value in choices):
        return value
    *others, last = (f'"{choice}"' for choice in choices)
    refuse(_option(key), f"{', '.join(others)} or {last}", value)


def _time_unit(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, str) and (unit := known_unit(value)) in SECONDS:
        return SECONDS[unit]
    if is_number(value) and 0 < value < math.inf:
        return float(value)
    refuse(_option("time_unit"), f"one of {', '.join(SECONDS)} or a number of seconds", value)


def _units(value: object) -> dict[str, str]:
    if value is None:
        return {}
    if isinstance(value, Mapping) and all(isinstance(unit, str) for unit in value.values()):
        return {str(name): known_unit(unit) or unit for name, unit in value.items()}
    refuse(_option("units"), 'a table from columns to units, such as { TC1 = "F" }', value)


def _separator(value: object) -> str | None:
    if value is None:
        return None
    mark = SEPARATORS.get(value.replace("\\t", "tab"), value) if isinstance(value, str) else ""
    if len(mark) == 1 and mark.isascii() and not mark.isalnum() and mark not in '"\r\n\0':
        return mark
    refuse(_option("separator"), f"one character or one of {', '.join(SEPARATORS)}", value)


def _encoding(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, str):
        with contextlib.suppress(LookupError, TypeError, ValueError):
            "a".encode(value)  # Some codecs, such as "hex", are not for text.
            return codecs.lookup(value).name
    expected = 'the name of one, such as "utf-8", "cp1252" or "shift_jis"'
    refuse(_option("encoding"), expected, value)


def _span(key: str, value: object, expected: str) -> tuple[float, float] | None:
    if value is None:
        return None
    ends = _several(value)
    if len(ends) == 2:
        first, last = ends
        if is_number(first) and is_number(last) and first <= last:
            return float(first), float(last)
    refuse(_option(key), expected, value)
