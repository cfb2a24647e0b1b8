"""A table's columns as readings with units, and what stands in the way of the others."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from diffheat.errors import InputError
from diffheat.files.logs.table.cell_patterns import Kind
from diffheat.files.logs.table.numbers import fault_codes
from diffheat.files.logs.table.sheet import Sheet
from diffheat.files.logs.units import chosen_unit, common_unit, units_in_cells, units_of_rows
from diffheat.logs.column_names import SECONDS, TEMPERATURE_UNITS, is_count, lettered, stated_units
from diffheat.logs.log import listed
from diffheat.logs.unit_symbols import evident_unit, is_unit

_MOST_WARNINGS = 5


@dataclass
class Readings:
    """Values and units by name, and why each remaining column cannot be used.

    `overruled` has the unit that a column is also said to be in, where the file contradicts itself.
    `notes` are about the readings that count as missing.
    """

    columns: dict[str, Float[np.ndarray, "samples"]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    overruled: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, other: "Readings") -> None:
        self.columns |= other.columns
        self.units |= other.units
        self.unreadable |= other.unreadable
        self.overruled |= other.overruled
        self.notes += other.notes


def read_columns(
    sheet: Sheet,
    columns: Mapping[str, int],
    positions: Int[np.ndarray, "samples"],
    time_name: str = "",
    label: str | None = None,
) -> Readings:
    """The `columns` at `positions`, which in a long table are those of one `label`.

    A bad column fails only when it is asked for.
    """
    readings = Readings()
    used = np.zeros(len(sheet.rows), bool)
    used[positions] = True
    written = sheet.header.names
    in_names = stated_units(written, time_name)
    sheet.read_ahead(list(columns.values()))
    for name, column in columns.items():
        try:
            values = _values(sheet, name, column, positions, used, readings.notes)
            found = (
                units_in_cells(sheet, column)
                if label is None
                else units_of_rows(sheet, column, positions, columns.values())
            )
            if len(found) > 1:
                raise InputError(
                    f"Column {name!r} of {sheet.source} mixes the units {listed(sorted(found))}. "
                    "Export it in one unit."
                )
        except InputError as error:
            readings.unreadable[name] = str(error)
            continue
        readings.columns[name] = values
        # A label may state its channel's unit, as "Wall (°F)" does.
        in_label = stated_units([name]).get(name, "") if name == label else ""
        in_cells = next(iter(found), in_label)
        unit, overruled = chosen_unit(sheet, column, in_names.get(written[column], ""), in_cells)
        if unit:
            readings.units[name] = unit
        if overruled:
            readings.overruled[name] = overruled
    return readings


def settle_units(readings: Readings, sheet: Sheet, given: dict[str, str]) -> None:
    """Apply the units `given` by column, and warn of faults and of each unit in doubt."""
    notes = readings.notes
    if len(notes) > _MOST_WARNINGS:
        rest = len(notes) - _MOST_WARNINGS + 1
        notes[-rest:] = [f"There are {rest} more such findings in other columns of {sheet.source}."]
    sheet.warnings += notes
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
    unstated = [
        name
        for name, values in readings.columns.items()
        if name not in given
        and not is_count(name, values)
        and not evident_unit(name, readings.units.get(name, ""), readings.columns)
    ]
    readings.units |= common_unit(sheet, unstated)
    unused = [pair for pair in sheet.preamble.common_units.items() if pair[1] in ("F", "K")]
    loose = sheet.preamble.loose_unit or next(iter(unused), None)
    if loose and not set(readings.units.values()) & set(TEMPERATURE_UNITS):
        line, unit = loose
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
    name: str,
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
    values = numbers.values if len(positions) == len(used) else numbers.values[positions]
    unreadable = among_used(numbers.unreadable)
    if len(unreadable) > np.count_nonzero(~np.isnan(values)):
        dated = sheet.kind(column) is Kind.STAMP
        remedy = "It is a date or a time." if dated else "Check decimal, or add it to missing."
        raise InputError(f"{sheet.quote(column, int(unreadable[0]))} is not a number. {remedy}")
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
