"""Steady readings: a row under a header, rows to average, or rows of a name and a value."""

import dataclasses
import re

import numpy as np
from jaxtyping import Int

from diffheat.errors import InputError
from diffheat.files.logs.columns import Readings
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.time.choice import time_columns
from diffheat.files.logs.units import first_and_rival, unit_beside
from diffheat.logs.column_names import plain, split_unit, stated_units
from diffheat.logs.log import listed
from diffheat.logs.unit_symbols import evident_unit

_NAME = re.compile(r"(sensor|name|probe|channel|thermocouple|tc|point|id|label)( ?(name|id))?")
_VALUE = re.compile(r"t|temp.*|value|reading|measured.*|mean")


def rows_with_readings(sheet: Sheet) -> Int[np.ndarray, "samples"]:
    """The positions of the rows that hold a number."""
    return np.flatnonzero(np.any([cells.holding(Kind.NUMBER) for cells in sheet.cells], axis=0))


def averaged(readings: Readings, sheet: Sheet, positions: Int[np.ndarray, "samples"]) -> Readings:
    """One value for each sensor, whether sensors are the table's columns or its rows."""
    value = _value_column(readings, sheet)
    if value is not None:
        readings = _by_row(readings, sheet, positions, value)
    columns = {
        name: np.nanmean(values, keepdims=True)
        for name, values in readings.columns.items()
        if not np.isnan(values).all()
    }
    for name in readings.columns.keys() - columns.keys():
        readings.unreadable[name] = f"There is no reading for {name!r} in {sheet.source}."
    if (most := max(map(len, readings.columns.values()), default=0)) > 1:
        sheet.warnings.append(
            f"The steady readings are means over {most:,} rows of {sheet.source}."
        )
    return dataclasses.replace(readings, columns=columns)


def _value_column(readings: Readings, sheet: Sheet) -> str | None:
    """The column of values, if the first column names a sensor on each row."""
    labelled = bool(_NAME.fullmatch(plain(sheet.names[0])))
    names = [name for name in readings.columns if name != sheet.names[0]]
    if not labelled and (sheet.kind(0) is not Kind.TEXT or len(names) > 1 or time_columns(sheet)):
        return None
    named = [name for name in names if _VALUE.fullmatch(plain(split_unit(name)[0]))]
    if len(named or names) == 1:
        return (named or names)[0]
    if not names and len(sheet.names) > 1:
        raise InputError(readings.unreadable[sheet.names[1]])
    if not names or sheet.kind(0) is not Kind.TEXT:
        return None
    raise InputError(
        f"{sheet.source} has a row for each sensor, but its reading could be in any of "
        f'{listed(names)}. Call that column "temperature".'
    )


def _by_row(
    readings: Readings, sheet: Sheet, positions: Int[np.ndarray, "samples"], value: str
) -> Readings:
    grouped: dict[str, list[float]] = {}
    beside = {}
    for position, number in zip(positions, readings.columns[value], strict=True):
        name = sheet.cell(0, position).rstrip(":= ")
        grouped.setdefault(name, []).append(number)
        if unit := unit_beside(sheet, sheet.names.index(value) + 1, position):
            beside[name] = unit
    columns = {name: np.array(numbers) for name, numbers in grouped.items()}
    found = Readings(columns, notes=readings.notes)
    in_names = stated_units(found.columns)
    in_header = evident_unit(value, readings.units.get(value, ""), readings.columns)
    for name in found.columns:
        in_name = in_names.get(name, "")
        claims = [evident_unit(name, in_name, grouped), in_header, beside.get(name, "")]
        unit, overruled = first_and_rival(claims)
        if unit or in_name:
            found.units[name] = unit or in_name
        if overruled:
            found.overruled[name] = overruled
    return found
