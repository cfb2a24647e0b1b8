"""A table's columns as readings with units, and what stands in the way of the others."""

import json
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from diffheat.errors import InputError
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.numbers import fault_codes
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.units import chosen_unit, units_in_cells
from diffheat.logs.column_names import SECONDS, TEMPERATURE_UNITS, lettered, stated_units
from diffheat.logs.log import listed
from diffheat.logs.unit_symbols import is_unit

_MOST_WARNINGS = 5


@dataclass
class Readings:
    """Values and units by name, and why each remaining column cannot be used.

    `overruled` has the unit that a column is also said to be in, where the file contradicts itself.
    """

    columns: dict[str, Float[np.ndarray, "samples"]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    overruled: dict[str, str] = field(default_factory=dict)


def read_columns(
    sheet: Sheet, positions: Int[np.ndarray, "samples"], time_columns: list[int]
) -> Readings:
    """Every column but the time's, at `positions`. A bad one fails only when it is asked for."""
    readings = Readings()
    used = np.zeros(len(sheet.rows), bool)
    used[positions] = True
    written = sheet.header.names
    in_names = stated_units(written, written[time_columns[0]] if time_columns else "")
    notes: list[str] = []
    sheet.read_ahead([column for column in range(len(written)) if column not in time_columns])
    for column, name in enumerate(sheet.names):
        if column in time_columns:
            continue
        try:
            readings.columns[name] = _values(sheet, column, positions, used, notes)
        except InputError as error:
            readings.unreadable[name] = str(error)
            continue
        unit, overruled = chosen_unit(sheet, column, in_names.get(written[column], ""))
        if unit:
            readings.units[name] = unit
        if overruled:
            readings.overruled[name] = overruled
    if len(notes) > _MOST_WARNINGS:
        rest = len(notes) - _MOST_WARNINGS + 1
        notes[-rest:] = [f"There are {rest} more such findings in other columns of {sheet.source}."]
    sheet.warnings += notes
    return readings


def settle_units(readings: Readings, sheet: Sheet, given: dict[str, str]) -> None:
    """Apply the units `given` by column, and warn of each unit that remains in doubt."""
    for name, unit in given.items():
        if unit and unit not in (*TEMPERATURE_UNITS, *SECONDS) and not is_unit(unit):
            sheet.warnings.append(
                f"{unit!r}, given for column {name!r} of {sheet.source}, is no unit that diffheat "
                'knows, so nothing is converted. A temperature is in "C", "K" or "F".'
            )
    for name, other in readings.overruled.items():
        if name not in given:
            key = json.dumps(name, ensure_ascii=False)
            unit = readings.units[name]
            sheet.warnings.append(
                f"Column {name!r} of {sheet.source} is read in {unit}, as its header says, but the "
                f'file also gives it as {other}. Set units = {{ {key} = "{other}" }} if that is '
                f'right, or "{unit}" if the header is.'
            )
    readings.units.update(given)
    if sheet.preamble.loose_unit and not set(readings.units.values()) & set(TEMPERATURE_UNITS):
        line, unit = sheet.preamble.loose_unit
        sheet.warnings.append(
            f"Line {line} of {sheet.source} gives the unit {unit}, but not for which columns, so "
            f'none is converted. Set units = {{ COLUMN = "{unit}" }}.'
        )
    doubtful = lettered(name for name in readings.columns if name not in readings.units)
    for name, letter in doubtful.items():
        key = json.dumps(name, ensure_ascii=False)
        sheet.warnings.append(
            f"The last letter of column {name!r} of {sheet.source} was not taken as its unit. "
            f'Set units = {{ {key} = "{letter}" }} if it is one, or "" if it is not.'
        )
    readings.units = {
        name: unit for name, unit in readings.units.items() if unit and name in readings.columns
    }


def _values(
    sheet: Sheet,
    column: int,
    positions: Int[np.ndarray, "samples"],
    used: Bool[np.ndarray, "rows"],
    notes: list[str],
) -> Float[np.ndarray, "samples"]:
    """A column's readings at `positions`, the rows that are `used`. Faults go in `notes`."""

    def among_used(parts: list[np.ndarray]) -> np.ndarray:
        rows = np.sort(np.concatenate([np.empty(0, int), *parts]))
        return rows[used[rows]]

    numbers = sheet.numbers(column)
    name = sheet.names[column]
    values = numbers.values if len(positions) == len(used) else numbers.values[positions]
    unreadable = among_used(numbers.unreadable)
    if len(unreadable) > np.count_nonzero(~np.isnan(values)):
        dated = sheet.kind(column) is Kind.STAMP
        remedy = "It is a date or a time." if dated else "Check decimal, or add it to missing."
        raise InputError(f"{sheet.quote(column, int(unreadable[0]))} is not a number. {remedy}")
    if len(units := units_in_cells(sheet, column)) > 1:
        raise InputError(
            f"Column {name!r} of {sheet.source} mixes the units {listed(sorted(units))}. "
            "Export it in one unit."
        )
    coded = fault_codes(values)
    values[coded] = np.nan
    faults = among_used([*numbers.faults, positions[coded]])
    if np.isnan(values).all():
        only = f", only marks such as {sheet.cell(column, faults[0])!r}" if faults.size else ""
        raise InputError(
            f"Column {name!r} of {sheet.source} has no readings{only}. Choose another column."
        )
    for rows, what in ((faults, "marks a failed reading"), (unreadable, "is not a number")):
        if rows.size:
            more = f", like {len(rows) - 1:,} more in that column" if len(rows) > 1 else ""
            notes.append(
                f"{sheet.quote(column, int(rows[0]))} {what}, and counts as missing{more}."
            )
    return values
