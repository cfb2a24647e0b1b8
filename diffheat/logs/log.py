"""Readings over time, as a fit takes them."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.data_frame import data_frame
from diffheat.errors import InputError, suggest
from diffheat.logs.column_names import (
    TEMPERATURE_UNITS,
    known_unit,
    matches,
    stated_units,
)
from diffheat.logs.unit_symbols import evident_unit
from diffheat.model.conversion import bare, elapsed_seconds
from diffheat.validation import refuse

if TYPE_CHECKING:
    from pandas import DataFrame

_ZERO_CELSIUS = 273.15  # K
_LONGEST_NAME = 60  # in a message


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
        clock: where the times come from, in words, for the summary of a fit.
        path: the file that it was read from, which no result is then saved over.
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
        clock: str = "",
        path: Path | None = None,
    ) -> None:
        if hasattr(columns, "get_columns"):  # Polars
            columns = {one.name: one for one in columns.get_columns()}
        if not hasattr(columns, "items"):
            raise InputError("A log's columns are a mapping from names to arrays of readings.")
        self.source = source
        self.warnings = tuple(warnings)
        self.header = tuple(header)
        self.clock = clock
        self.path = path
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

    def to_frame(self) -> "DataFrame":
        """The readings as they were read, by time in s."""
        return data_frame(self.columns, {} if self.times is None else {"time": self.times})

    def _checked_column(self, name: str, given: ArrayLike) -> np.ndarray:
        values = as_numbers(given, f"Column {name!r} of {self.source}", switches=True)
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


def as_seconds(given: object, what: str) -> np.ndarray:
    """Numbers, durations or quantities in s, and dates in s from the first."""
    elapsed = elapsed_seconds(given, what)
    return as_numbers(given if elapsed is None else elapsed, what, "s")


def as_numbers(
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
    times = as_seconds(given, f"The times of {source}")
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
