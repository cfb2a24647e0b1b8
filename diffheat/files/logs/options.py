"""The options of `read_log`, checked. They arrive as typed in a case file."""

import codecs
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NoReturn

from diffheat.errors import InputError
from diffheat.logs.column_names import SECONDS, known_unit
from diffheat.model.conversion import bare

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Options:
    """See `read_log`. `time_unit` is in seconds here, and `time` has up to two columns."""

    time: tuple[str | int, ...]
    time_unit: float | None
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


def check_options(**given: Any) -> Options:
    """The options in their working form, or an error that shows a valid value."""
    time, sheet, spikes = _several(given["time"]), given["sheet"], given["drop_spikes"]
    if len(time) > 2 or not all(map(_is_name, time)):
        _refuse("time", "a column's name or number, or a [date, time] pair", given["time"])
    if sheet is not None and not _is_name(sheet):
        _refuse("sheet", "a sheet's name or its number", sheet)
    if not isinstance(spikes, bool) and not all(map(_is_name, spikes := _several(spikes))):
        _refuse("drop_spikes", "true, false or a list of columns", given["drop_spikes"])
    if not isinstance(given["steady"], bool):
        _refuse("steady", "true or false", given["steady"])
    missing = _several(given["missing"])
    if not all(isinstance(mark, str) or _is_number(mark) for mark in missing):
        _refuse("missing", 'a list of marks, such as ["broken", -1]', given["missing"])
    if given["decimal"] not in (None, ".", ","):
        _refuse("decimal", '"." or ","', given["decimal"])
    if given["date_order"] not in (None, *DATE_ORDERS):
        _refuse("date_order", '"dmy", "mdy" or "ymd"', given["date_order"])
    working = {
        "time": time,
        "time_unit": _time_unit(_bare(given, "time_unit", "s")),
        "units": _units(given["units"]),
        "separator": _separator(given["separator"]),
        "encoding": _encoding(given["encoding"]),
        "missing": missing,
        "lines": _span("lines", given["lines"], "[first, last], line numbers of the file"),
        "window": _span(
            "window", _bare(given, "window", "s"), "[start, end] in seconds, start first"
        ),
        "drop_spikes": spikes,
    }
    return Options(**{**given, **working})


def _bare(given: Mapping[str, Any], key: str, unit: str) -> Any:
    return bare(given[key], f"The log's option {key}", unit, switches=True)


def _refuse(key: str, expected: str, value: object) -> NoReturn:
    raise InputError(f"The log's option {key} must be {expected}, not {value!r:.80}.")


def _several(value: Any) -> tuple[Any, ...]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None:
        return ()
    return tuple(value) if isinstance(value, list | tuple | set) else (value,)


def _is_name(value: object) -> bool:
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    too_large = isinstance(value, int) and abs(value) > 10**300
    return isinstance(value, Real) and not isinstance(value, bool) and not too_large


def _time_unit(value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, str) and (unit := known_unit(value)) in SECONDS:
        return SECONDS[unit]
    if not _is_number(value) or not 0 < value < math.inf:
        _refuse("time_unit", f"one of {', '.join(SECONDS)} or a number of seconds", value)
    return float(value)


def _units(value: Any) -> dict[str, str]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(u, str) for u in value.values()):
        _refuse("units", 'a table from columns to units, such as { TC1 = "F" }', value)
    return {str(name): known_unit(unit) or unit for name, unit in value.items()}


def _separator(value: Any) -> str | None:
    if value is None:
        return None
    mark = SEPARATORS.get(value.replace("\\t", "tab"), value) if isinstance(value, str) else ""
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        _refuse("separator", f"one character or one of {', '.join(SEPARATORS)}", value)
    return mark


def _encoding(value: Any) -> str | None:
    if value is None:
        return None
    try:
        "a".encode(value)
        return codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        _refuse("encoding", 'the name of one, such as "utf-8", "cp1252" or "shift_jis"', value)


def _span(key: str, value: Any, expected: str) -> tuple[float, float] | None:
    if value is None:
        return None
    ends = _several(value)
    if len(ends) != 2 or not all(map(_is_number, ends)) or not ends[0] <= ends[1]:
        _refuse(key, expected, value)
    return float(ends[0]), float(ends[1])
