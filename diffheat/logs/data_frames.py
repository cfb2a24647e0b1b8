"""A log from the tables of pandas, Polars, Arrow and xarray, or from a mapping of arrays.

Their objects are known by their attributes alone, since none of them is imported: hence `Any`.
"""

import contextlib
import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.logs import long_tables
from diffheat.logs.column_names import (
    SECONDS,
    is_time_name,
    known_unit,
    split_time_unit,
    stated_units,
)
from diffheat.logs.log import Log, as_numbers, as_seconds, find_column, listed
from diffheat.logs.long_tables import Labels

_SOURCE = "the data"
_LATEST_SECONDS = 1e11  # Since 1970. Larger numbers count milliseconds or less.
_UNNAMED = "1"  # A column without a name goes by its number.


class _Parts(NamedTuple):
    """A table's columns, its index if it has one, and the units that it keeps apart from names."""

    columns: list[tuple[str, Any]]
    index: Any = None
    index_name: str = ""
    units: tuple[tuple[str, str], ...] = ()


def as_log(data: object, time: str | None = None) -> Log:
    """`data` as a log: a `Log`, a data frame, a series or a mapping from names to arrays.

    `time` names the time column. Without it, the time is the column with a usual name, or a data
    frame's index. A mapping of single numbers is a set of steady readings.
    """
    if isinstance(data, Log):
        return data
    parts = _parts(data)
    columns = dict(parts.columns)
    if len(columns) < len(parts.columns):
        raise InputError("Two columns of the data have the same name. Rename or drop one.")
    units = dict(parts.units)
    if time is None and all(_is_single(values) for values in columns.values()):
        return Log(None, columns, units=units)
    name, times = _take_time(parts, columns, time)
    numbers = {}
    unreadable = {}
    for key, values in columns.items():
        try:
            numbers[key] = as_numbers(values, f"Column {key!r} of the data", switches=True)
        except InputError as error:
            unreadable[key] = str(error)
    unit = units.get(name) or split_time_unit(name)[1]
    seconds = None if times is None else _seconds(times, name, unit)
    units = {
        key: unit for key, unit in (stated_units(numbers, name) | units).items() if key in numbers
    }
    warnings: list[str] = []
    clock = f"column {name!r}" if name else "the index"
    if times is not None and np.asarray(times).dtype.kind in "fiu":
        clock += f" in {unit}" if unit in SECONDS else " taken as seconds"
        warnings += _time_warnings(name, unit, np.asarray(times), numbers)
    candidates = [] if seconds is None else _candidates(seconds, columns, numbers)
    if seconds is not None and (labels := long_tables.channel_labels(seconds, candidates, numbers)):
        seconds, numbers, units = _by_channel(seconds, labels, columns, numbers, units)
        clock += f", with a channel for each value of {listed(labels.headings)}"
        if not labels.is_named:
            warnings.append(
                f"The data were read with a channel for each value of {listed(labels.headings)}. "
                'Call that column "channel" to confirm it, or drop it.'
            )
    elif labels := long_tables.doubtful_labels(candidates):
        warnings.append(
            f"The rows of the data were read as one series, whatever their {labels.headings[0]!r}. "
            "Drop that column to confirm it, or pivot the data if each of its values is a channel."
        )
    return Log(
        seconds,
        numbers,
        units=units,
        source=_SOURCE,
        warnings=warnings,
        unreadable=unreadable,
        clock=clock if seconds is not None else "",
    )


def _time_warnings(
    name: str, unit: str | None, times: np.ndarray, numbers: dict[str, np.ndarray]
) -> Iterator[str]:
    """For a time in bare numbers."""
    taken = f"The time {name!r} is taken to be in seconds"
    remedy = f"If it is in another unit, convert it, or name one of {', '.join(SECONDS)}."
    if unit and unit not in SECONDS:
        yield f"{taken}, since {unit!r} is no known unit. {remedy}"
    elif not unit and times.size and times.flat[0] > _LATEST_SECONDS:
        yield f"{taken}, but is too large for a date in those. {remedy}"
    stem = _without_numbers(name)
    for other, values in numbers.items():
        is_twin = is_time_name(name) and _without_numbers(other) == stem and len(stem) > 1
        if is_twin and not np.array_equal(values, times):
            yield (
                f"Every column of the data is given the time {name!r}, though {other!r} differs. "
                "Make a frame of each run, or join them on one index."
            )


def _without_numbers(name: str) -> str:
    return re.sub(r"[\d._ #]", "", name)


def _parts(data: Any) -> _Parts:
    if hasattr(data, "coords"):
        return _of_xarray(data)
    if hasattr(data, "collect_schema") and not hasattr(data, "height"):  # a lazy frame of Polars
        data = data.collect()
    if hasattr(data, "get_columns"):  # Polars
        return _Parts([(one.name, one.to_numpy()) for one in data.get_columns()])
    if hasattr(data, "column_names"):  # Arrow
        stated = [
            (one.name, (one.metadata or {}).get(b"units", b"").decode()) for one in data.schema
        ]
        columns = list(zip(data.column_names, map(np.asarray, data.columns), strict=True))
        return _Parts(columns, units=tuple((name, known_unit(u) or u) for name, u in stated if u))
    if getattr(getattr(data, "dtype", None), "names", None):  # NumPy's records
        return _Parts([(name, data[name]) for name in data.dtype.names])
    if not hasattr(data, "items"):
        raise InputError(
            "The readings must be a Log, a data frame or a mapping from names to arrays, with "
            f"their times, not {type(data).__name__}. Read a file with read_log(path)."
        )
    if getattr(getattr(data, "index", None), "nlevels", 1) > 1:  # pandas, with a label in its index
        data = data.reset_index()
    if hasattr(getattr(data, "index", None), "to_timestamp"):  # pandas, by periods
        data = data.to_timestamp()
    index = getattr(data, "index", None)
    index_name = str(getattr(index, "name", None) or "")
    # A series whose index holds names is a set of steady readings.
    if getattr(data, "ndim", None) == 1 and _is_time(index, index_name):
        return _Parts([(str(data.name or _UNNAMED), data)], index, index_name)
    if getattr(data, "ndim", None) == 1 and _kind(index) in "iu" and 0 in data.index:
        raise InputError(
            "The index of the series only counts its rows. Make it the times, and call it time."
        )
    return _Parts([(str(name), values) for name, values in data.items()], index, index_name)


def _of_xarray(data: Any) -> _Parts:
    """An array with a second dimension has a column for each of its labels."""
    arrays = dict(data.data_vars) if hasattr(data, "data_vars") else {data.name or "": data}
    has_time = any(is_time_name(str(name)) for name in data.dims if name in data.coords)
    for name, coordinate in data.coords.items():
        # A time that runs along a dimension of another name takes that one's place.
        if coordinate.ndim == 1 and is_time_name(str(name)) and not has_time:
            return _of_xarray(data.swap_dims({coordinate.dims[0]: name}))
    dimensions = [name for name in data.dims if name in data.coords]
    timed = [name for name in dimensions if is_time_name(str(name))]
    timed += [name for name in dimensions if _kind(data[name]) in "Mm"]
    time = next(iter(timed or (dimensions if len(data.dims) == 1 else ())), None)
    if time is not None and _kind(data[time]) in "OU" and not is_time_name(str(time)):
        time = None
    if time is None and any(is_time_name(str(name)) for name in data.dims):
        raise InputError("The data's dimension of time has no coordinate. Assign it the times.")
    columns: list[tuple[str, Any]] = []
    units = []
    for name, array in arrays.items():
        others = [dimension for dimension in array.dims if dimension != time]
        if len(others) > 1:
            raise InputError(
                f"The array {name!r} has the dimensions {listed(map(str, array.dims))}. A log has "
                "the time and at most one more, for its sensors. For frames, use fit_frames."
            )
        if time is not None and time not in array.dims:
            continue
        parts = {str(name or _UNNAMED): array}
        if others:
            lead = f"{name} " if len(arrays) > 1 else ""
            labels = enumerate(array[others[0]].values.tolist())
            parts = {f"{lead}{label}": array.isel({others[0]: k}) for k, label in labels}
        columns += parts.items()
        units += [(key, unit) for key in parts if (unit := _stated(array))]
    if time is None:
        return _Parts(columns, units=tuple(units))
    units += [(str(time), unit)] if (unit := _stated(data[time])) else []
    return _Parts(columns, data[time].values, str(time), tuple(units))


def _stated(array: Any) -> str:
    unit = str(array.attrs.get("units", array.attrs.get("unit", ""))).partition(" since ")[0]
    return known_unit(unit) or unit


def _is_time(index: Any, name: str) -> bool:
    """Whole numbers in an index with no name for time only count the rows."""
    return index is not None and (_kind(index) in "Mmf" or is_time_name(name))


def _take_time(parts: _Parts, columns: dict[str, Any], time: str | None) -> tuple[str, Any]:
    """The name and values of the time, which leaves `columns`; no values for one steady row."""
    index_name = parts.index_name
    if time is not None:
        name = find_column(time, [*columns, index_name] if index_name else [*columns], _SOURCE)
        return name, columns.pop(name, parts.index)
    dated = [name for name, values in columns.items() if _kind(values) in "Mm"]
    named = [name for name in columns if is_time_name(name)]
    # Dates that stand still say when the run began.
    if not named and not (
        is_time_name(index_name) and all(len(set(columns[k])) == 1 for k in dated)
    ):
        named = dated
    if named:
        return named[0], columns.pop(named[0])
    if _is_time(parts.index, index_name):
        return index_name, parts.index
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


def _seconds(times: Any, name: str, unit: str | None) -> np.ndarray:
    """A column of times in s. Bare numbers are in `unit`, if that is one of time."""
    what = f"The times in {name!r}"
    first = next(iter(times), None) if not _is_single(times) else None
    if isinstance(first, str) and re.match(r"\d{4}-\d\d-\d\d", first):
        try:
            times = [datetime.datetime.fromisoformat(text.strip()) for text in times]
        except (AttributeError, ValueError) as error:
            raise InputError(f"{what} are not all dates: {error}.") from None
    try:
        return as_numbers(times, what) * SECONDS.get(unit or "", 1)
    except InputError:  # dates, durations and quantities have a unit of their own
        return as_seconds(times, what)


def _candidates(
    seconds: np.ndarray, columns: dict[str, Any], numbers: dict[str, np.ndarray]
) -> list[Labels]:
    """The columns that could name channels, if the table has a row for each reading."""
    if any(len(values) != len(seconds) for values in numbers.values()):
        return []
    candidates = []
    for name, given in columns.items() if len(columns) > 1 else ():
        if _kind(given) not in "OUSiu" or isinstance(given, range):
            continue
        with contextlib.suppress(TypeError, ValueError):
            values = np.asarray(given)
            if values.shape == seconds.shape and values.dtype.kind in "OUSiu":
                names, codes = np.unique(
                    values.astype(str) if name not in numbers else values, return_inverse=True
                )
                if len(names) <= long_tables.MOST_CHANNELS:
                    candidates.append(
                        Labels((name,), codes, list(map(str, names)), name in numbers)
                    )
    return candidates


def _by_channel(
    seconds: np.ndarray,
    labels: Labels,
    columns: dict[str, Any],
    numbers: dict[str, np.ndarray],
    units: dict[str, str],
) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, str]]:
    """The times, columns and units of a long table."""
    endings = long_tables.channel_names(labels, numbers)
    parts = []
    own_units: dict[str, str] = {}
    for label, rows in labels.rows_by_name().items():
        if len(np.unique(seconds[rows])) < len(rows):
            raise InputError(f"The data have two readings of {label!r} at one time. Drop one.")
        parts.append((seconds[rows], {label + end: numbers[k][rows] for k, end in endings.items()}))
        for key, ending in endings.items():
            heading = long_tables.unit_heading(key, list(columns), list(endings))
            texts = set(np.asarray(columns[heading])[rows]) if heading else set()
            found = {known_unit(text) or text for text in texts if isinstance(text, str)}
            if len(found) > 1:
                raise InputError(f"{label!r} mixes the units {listed(sorted(found))}. Convert it.")
            if unit := units.get(key) or next(iter(found), ""):
                own_units[label + ending] = unit
    times = np.unique(seconds)
    return times, long_tables.on_one_clock(parts, times), own_units
