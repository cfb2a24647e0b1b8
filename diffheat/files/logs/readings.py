"""A table's columns as readings with units, and what stands in the way of the others."""

import json
import re
from dataclasses import dataclass, field

import numpy as np

from diffheat.errors import InputError
from diffheat.files.logs.numbers import fault_codes
from diffheat.files.logs.shapes import Kind, kind_of
from diffheat.files.logs.sheet import Sheet
from diffheat.model.column_names import TEMPERATURE_UNITS, known_unit, lettered, stated_units
from diffheat.model.log import is_time_name, listed

_MOST_WARNINGS = 5


@dataclass
class Readings:
    """Values and units by name, and why each remaining column cannot be used."""

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)


def read_columns(sheet: Sheet, positions: np.ndarray, time_columns: list[int]) -> Readings:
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
        in_cells, in_name = _units_in_cells(sheet, column), in_names.get(written[column])
        if stated := [unit for unit in (*in_cells, sheet.stated_unit(column), in_name) if unit]:
            readings.units[name] = min(stated, key=lambda unit: unit not in TEMPERATURE_UNITS)
    if len(notes) > _MOST_WARNINGS:
        rest = len(notes) - _MOST_WARNINGS + 1
        notes[-rest:] = [f"There are {rest} more such findings in other columns of {sheet.source}."]
    sheet.warnings += notes
    return readings


def settle_units(readings: Readings, sheet: Sheet, given: dict[str, str]) -> None:
    """Apply the units `given` by column, and warn of a letter that may have been meant as one."""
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


def _units_in_cells(sheet: Sheet, column: int) -> set[str]:
    """The units written after a column's numbers, or in a column of their own beside it."""
    alone = column < 2 or sheet.kind(column - 2) is not Kind.NUMBER
    alone = alone or is_time_name(sheet.names[column - 2])
    for other in (column + 1, column - 1 if alone else -1):
        if 0 <= other < len(sheet.names) and not sheet.options.steady:
            texts = {g.shape for g in sheet.groups[other] if kind_of(g.shape) is Kind.TEXT}
            units = {known_unit(text) or "" for text in texts - {sheet.header.names[other]}}
            # Lone letters could as well be a state or a thermocouple's type.
            meant = (
                re.match("(?i)unit|einheit", sheet.names[other])
                or min(map(len, texts), default=0) > 1
            )
            if meant and units and units <= set(TEMPERATURE_UNITS):
                return units
    return sheet.numbers(column).units


def _values(
    sheet: Sheet, column: int, positions: np.ndarray, used: np.ndarray, notes: list[str]
) -> np.ndarray:
    def among_used(parts: list[np.ndarray]) -> np.ndarray:
        rows = np.sort(np.concatenate([np.empty(0, int), *parts]))
        return rows[used[rows]]

    numbers, name = sheet.numbers(column), sheet.names[column]
    values = numbers.values if len(positions) == len(used) else numbers.values[positions]
    unreadable = among_used(numbers.unreadable)
    if len(unreadable) > np.count_nonzero(~np.isnan(values)):
        dated = sheet.kind(column) is Kind.STAMP
        remedy = "It is a date or a time." if dated else "Check decimal, or add it to missing."
        raise InputError(f"{sheet.quote(column, int(unreadable[0]))} is not a number. {remedy}")
    if len(units := _units_in_cells(sheet, column)) > 1:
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
