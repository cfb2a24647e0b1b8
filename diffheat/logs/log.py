"""Readings over time, as a fit takes them."""

import datetime
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.errors import InputError, suggest
from diffheat.logs.column_names import (
    SECONDS,
    TEMPERATURE_UNITS,
    known_unit,
    matches,
    plain,
    split_time_unit,
    stated_units,
)
from diffheat.logs.unit_symbols import evident_unit
from diffheat.model.conversion import bare, elapsed_seconds
from diffheat.validation import refuse

_ZERO_CELSIUS = 273.15  # K
_LONGEST_NAME = 60  # in a message
_TIME_NAME = re.compile(
    r"((elapsed|rel|relative|test|run|scan|total|log|sample)[ _.]*)?"
    r"(time|zeit|temps|tiempo|tempo|tijd|tid|czas|čas|время|时间|時間|時刻|date[ _/&]*time|uhrzeit)"
    r"([ _]*(stamp|elapsed))?|elapsed|x_value|seconds|secs?|minutes|hours|millis|ms"
)


class Log:
    """Columns of readings against time.

    Args:
        times: seconds, durations or dates, strictly increasing, shape (samples,). Dates count
            from the first. None for steady readings.
        columns: name -> readings of shape (samples,), with NaN where one is missing. Steady
            readings are one number a column.
        units: name -> "C", "K", "F" or other text. A name like "T1 (°F)" states its own unit,
            unless it is given another here, or "" for none.
        source: what messages call the log.
        warnings: what was dropped, merged or guessed on the way here.
        header: every column of the source in order, so that one can be chosen by its number.
        unreadable: name -> why that column could not be read. Only its use is an error.
    """

    def __init__(
        self,
        times: ArrayLike | None,
        columns: Mapping[Any, ArrayLike],
        *,
        units: Mapping[str, str] | None = None,
        source: str = "the log",
        warnings: Iterable[str] = (),
        header: Sequence[str] = (),
        unreadable: Mapping[str, str] | None = None,
    ) -> None:
        if not hasattr(columns, "items"):
            raise InputError("A log's columns are a mapping from names to arrays of readings.")
        self.source = source
        self.warnings = tuple(warnings)
        self.header = tuple(header)
        self.unreadable = dict(unreadable or {})
        self.times = None if times is None else _checked_times(times, source)
        self.columns = {
            str(name): self._checked_column(str(name), values) for name, values in columns.items()
        }
        stated = stated_units(self.columns)
        for name, unit in (units or {}).items():
            stated[self.find(name)] = known_unit(unit) or unit
        self.units = {name: unit for name, unit in stated.items() if unit}

    def __len__(self) -> int:
        return 1 if self.times is None else len(self.times)

    def __repr__(self) -> str:
        span = "steady readings"
        if self.times is not None:
            span = f"{len(self):,} samples from {self.times[0]:g} to {self.times[-1]:g} s"
        return f"<Log of {self.source}: {span}; columns {listed(self.columns)}>"

    def __getitem__(self, name: str | int) -> Float[np.ndarray, "samples"]:
        return self.column(name)

    def __contains__(self, name: str | int) -> bool:
        return len(matches(str(name), self.columns)) == 1

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def find(self, name: str | int) -> str:
        """The key in `columns` that `name` means, whatever its padding, case or unit suffix."""
        names = [*self.columns, *self.unreadable]
        found = find_column(name, names, self.source, self.header)
        if found in self.unreadable:
            raise InputError(self.unreadable[found])
        if found not in self.columns:
            raise InputError(
                f"Column {name!r} of {self.source} is its time. "
                f"The readings are in {listed(self.columns)}."
            )
        return found

    def column(self, name: str | int, unit: str | None = None) -> Float[np.ndarray, "samples"]:
        """One column's readings, converted to `unit` ("C" or "K") if it states a temperature's."""
        if unit not in (None, "C", "K"):
            refuse("The temperature unit", '"C" or "K"', unit)
        found = self.find(name)
        values = self.columns[found]
        stated = self.units.get(found)
        if unit is None or stated == unit or stated not in TEMPERATURE_UNITS:
            return values
        if stated == "K":
            return values - _ZERO_CELSIUS
        celsius = (values - 32) / 1.8 if stated == "F" else values
        return celsius + _ZERO_CELSIUS if unit == "K" else celsius

    def temperatures(self, name: str | int, unit: str) -> Float[np.ndarray, "samples"]:
        """One column's readings in `unit` ("C" or "K"), unless it plainly holds no temperature."""
        stated = self.evident_unit(name)
        if stated and stated not in TEMPERATURE_UNITS:
            found = self.find(name)
            key = json.dumps(found, ensure_ascii=False)
            raise InputError(
                f"Column {found!r} of {self.source} is in {stated}, but a temperature in °C, K or "
                "°F is needed. Choose another column. If it does hold such temperatures, say so "
                f'in the log\'s units: units = {{ {key} = "{unit}" }}.'
            )
        return self.column(name, unit)

    def evident_unit(self, name: str | int) -> str:
        """The unit that a column is plainly in, or "". The "front" of "TC1 (front)" is none."""
        found = self.find(name)
        return evident_unit(found, self.units.get(found, ""), self.columns)

    def _checked_column(self, name: str, given: ArrayLike) -> np.ndarray:
        values = _numbers(given, f"Column {name!r} of {self.source}", switches=True)
        if len(values) != len(self):
            remedy = (
                "Steady readings are one number a column; otherwise give the times."
                if self.times is None
                else f"There are {len(self)} times: give a reading for each, NaN if it is missing."
            )
            raise InputError(f"Column {name!r} of {self.source} has {len(values)} values. {remedy}")
        infinite = np.isinf(values)
        return np.where(infinite, np.nan, values) if infinite.any() else values


def listed(names: Iterable[str], most: int = 20) -> str:
    """`names` quoted for a message, cut short where they are many or long."""
    shown = [
        repr(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "...")
        for name in names
    ]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return (", ".join(shown[:most]) + more) or "none"


def find_column(
    wanted: str | int, names: Sequence[str], source: str, header: Sequence[str] = ()
) -> str:
    """The one of `names` that `wanted` means. A number counts along `header`, from 1."""
    text = str(wanted)
    found = matches(text, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{wanted!r} fits several columns of {source}: {listed(found)}. Give the whole name."
        )
    if re.fullmatch(r"\d{1,9}", text.strip()) and 1 <= int(text) <= len(header):
        return header[int(text) - 1]
    hint = suggest(text, names)
    if names and all(name.isdigit() for name in names):
        hint = "It has no header, so choose a column by its number."
    raise InputError(
        f"There is no column {wanted!r} in {source}. The columns found are {listed(names)}. "
        f"{'' if hint.startswith('Choose') else hint}".strip()
    )


def is_time_name(name: str) -> bool:
    """Whether `name` is a usual name for time. A capital T alone is a temperature."""
    stem, unit = split_time_unit(name.strip())
    if unit in TEMPERATURE_UNITS:
        return False
    return stem == "t" or bool(_TIME_NAME.fullmatch(plain(stem.split(",")[0])))


def as_log(data: object, time: str | None = None) -> Log:
    """`data` as a log: a `Log`, a pandas DataFrame or a mapping from names to arrays.

    `time` names the time column. Without it, the time is the column with a usual name, or a data
    frame's index. A mapping of single numbers is a set of steady readings.
    """
    if isinstance(data, Log):
        return data
    if not hasattr(data, "items"):
        raise InputError(
            "The readings must be a Log, a data frame or a mapping from names to arrays, "
            f"not {type(data).__name__}. Read a file with read_log(path)."
        )
    pairs = [(str(name), values) for name, values in data.items()]
    columns = dict(pairs)
    if len(columns) < len(pairs):
        raise InputError("Two columns of the data have the same name. Rename or drop one.")
    if time is None and all(_is_single(values) for values in columns.values()):
        return Log(None, columns)
    name, times = _take_time(data, columns, time)
    unreadable = {}
    for key in list(columns):
        try:
            columns[key] = _numbers(columns[key], f"Column {key!r} of the data", switches=True)
        except InputError as error:
            unreadable[key] = str(error)
            del columns[key]
    seconds = None if times is None else _seconds(times, name)
    units = stated_units(columns, name)
    warnings = []
    if (
        (unit := split_time_unit(name)[1])
        and unit not in SECONDS
        and np.asarray(times).dtype.kind in "fiu"
    ):
        warnings.append(
            f"The time {name!r} is taken to be in seconds, since {unit!r} is no known unit. "
            f"If it is in another, convert it, or name one of {', '.join(SECONDS)}."
        )
    return Log(
        seconds, columns, units=units, source="the data", warnings=warnings, unreadable=unreadable
    )


def _take_time(data: object, columns: dict[str, Any], time: str | None) -> tuple[str, Any]:
    """The name and values of the time, which leaves `columns`; no values for one steady row."""
    index = getattr(data, "index", None)
    index_name = str(getattr(index, "name", None) or "")
    if time is not None:
        name = find_column(time, [*columns, index_name] if index_name else [*columns], "the data")
        return name, columns.pop(name, index)
    dated = [name for name, values in columns.items() if _kind(values) in "Mm"]
    if named := [name for name in columns if is_time_name(name)] or dated:
        return named[0], columns.pop(named[0])
    # Whole numbers in an index with no name for time only count the rows.
    if index is not None and (_kind(index) in "Mmf" or is_time_name(index_name)):
        return index_name, index
    if all(np.size(values) == 1 for values in columns.values()):
        return "", None
    raise InputError(
        f"No column of the data is plainly the time. The columns found are {listed(columns)}. "
        'Call one "time", or build a Log(times, columns).'
    )


def _is_single(values: Any) -> bool:
    # NumPy cannot tell the shape of a list of quantities.
    return not isinstance(values, list | tuple) and np.ndim(values) == 0


def _kind(values: object) -> str:
    """NumPy's letter for the kind of a column: "M" dates, "m" durations, "f" floats."""
    return getattr(getattr(values, "dtype", None), "kind", "O")


def _seconds(times: Any, name: str) -> np.ndarray:
    """A column of times in s. Bare numbers are in the unit that its name states."""
    what = f"The times in {name!r}"
    first = next(iter(times), None) if not _is_single(times) else None
    if isinstance(first, str) and re.match(r"\d{4}-\d\d-\d\d", first):
        try:
            times = [datetime.datetime.fromisoformat(text.strip()) for text in times]
        except (AttributeError, ValueError) as error:
            raise InputError(f"{what} are not all dates: {error}.") from None
    try:
        return _numbers(times, what) * SECONDS.get(split_time_unit(name)[1] or "", 1)
    except InputError:  # dates, durations and quantities have a unit of their own
        return _times(times, what)


def _times(given: object, what: str) -> np.ndarray:
    elapsed = elapsed_seconds(given, what)
    return _numbers(given if elapsed is None else elapsed, what, "s")


def _numbers(
    given: object, what: str, unit: str | None = None, switches: bool = False
) -> np.ndarray:
    numbers = bare(given, what, unit, gaps=True, switches=switches)
    try:
        values = np.atleast_1d(np.asarray(numbers, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold real numbers ({error}).") from None
    if values.ndim != 1:
        raise InputError(f"{what} must be one-dimensional, not of shape {values.shape}.")
    return values


def _checked_times(given: ArrayLike, source: str) -> np.ndarray:
    times = _times(given, f"The times of {source}")
    if not times.size:
        raise InputError(f"There are no samples in {source}.")
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times)))
        raise InputError(f"The time in row {row + 1} of {source} is {times[row]}. Drop that row.")
    if not (rising := times[1:] > times[:-1]).all():
        row = int(np.argmin(rising)) + 1
        raise InputError(
            f"The time in row {row + 1} of {source} is {times[row]:.12g} s, after "
            f"{times[row - 1]:.12g} s. Times must increase: sort the rows and drop repeats."
        )
    return times
