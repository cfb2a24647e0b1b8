"""A column's unit, from its header and its cells. Where they differ, the header wins."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Int

from diffheat.files.logs.table.cell_patterns import Kind, kind_of
from diffheat.files.logs.table.sheet import Sheet
from diffheat.logs.column_names import (
    SECONDS,
    TEMPERATURE_UNITS,
    is_time_name,
    known_unit,
    mentions_time,
    split_unit,
    unit_in_cell,
)
from diffheat.logs.log import listed
from diffheat.logs.long_tables import unit_heading
from diffheat.logs.unit_symbols import OTHER_QUANTITY, evident_unit, is_thermometer, is_unit

_UNIT_HEADING = re.compile(r"(?i)^(temp\w*\.?[ _]?)?(unit|einheit)|[ _]units?$")
_STATE_HEADING = re.compile(r"(?i)stat(us|e)|typ|grade|class|flag|qual|mode|alarm")
# More kinds of text than this are notes, and not worth looking through for units.
_MOST_SPELLINGS = 20
_MOST_UNITS = 200


def chosen_unit(sheet: Sheet, column: int, in_name: str, in_cells: str) -> tuple[str, str]:
    """A column's unit or "", and another that the file plainly gives it, if any.

    `in_name` is what its name has in the place of a unit, which may be only a remark.
    """
    name = sheet.header.names[column]
    in_row = sheet.stated_unit(column) or ""
    named = evident_unit(name, in_name, sheet.header.names)
    # A row of units may hold remarks too.
    stated = in_row if in_row in (*TEMPERATURE_UNITS, *SECONDS) or is_unit(in_row) else ""
    # In a header at odds with itself, K may be a thermocouple's type, and volts a logger's default.
    header = sorted([stated, named], key=lambda u: (u not in TEMPERATURE_UNITS, u == "K"))
    # The last letter of "T_F" is only a guess at a unit.
    guessed = bool(in_name) and split_unit(name)[1] is None and not stated
    unit, rival = first_and_rival([in_cells, *header] if guessed else [*header, in_cells])
    if unit == named and not (in_name or rival):
        unit = ""  # The name goes on saying it, as "q/Wm-2" does.
    return unit or in_row or in_name, rival


def first_and_rival(claims: Iterable[str]) -> tuple[str, str]:
    """The first of the units claimed, and the first that makes other temperatures of a column."""
    first, *rest = [unit for unit in claims if unit] or [""]
    rivals = (unit for unit in rest if unit != first and {unit, first} & set(TEMPERATURE_UNITS))
    return first, next(rivals, "")


def units_in_cells(sheet: Sheet, column: int) -> set[str]:
    """The units written after a column's numbers, or in a column of their own beside it."""
    alone = column < 2 or sheet.kind(column - 2) is not Kind.NUMBER
    alone = alone or is_time_name(sheet.names[column - 2])
    for other in (column + 1, column - 1 if alone else -1):
        if 0 <= other < len(sheet.names) and not sheet.options.steady:
            units = _column_of_units(sheet, other, _is_headed_unit(sheet, other))
            if units:
                return units | set(sheet.numbers(column).units)
    return set(sheet.numbers(column).units)


def units_of_rows(
    sheet: Sheet, column: int, positions: Int[np.ndarray, "some"], readings: Iterable[int]
) -> set[str]:
    """Like `units_in_cells`, for one channel of a long table with these columns of `readings`."""
    found = {
        unit
        for unit, rows in sheet.numbers(column).units.items()
        if np.isin(np.concatenate(rows), positions).any()
    }
    heading = unit_heading(sheet.names[column], sheet.names, [sheet.names[k] for k in readings])
    beside = column + 1 if heading is None else sheet.names.index(heading)
    if beside < len(sheet.names) and (labels := sheet.cells[beside].labels(_MOST_UNITS)):
        _, firsts = np.unique(labels[0][positions], return_index=True)
        found |= {unit_beside(sheet, beside, position) for position in positions[firsts]}
    return found - {""}


def common_unit(sheet: Sheet, names: Sequence[str]) -> dict[str, str]:
    """A preamble's unit for the readings, for those of the columns `names` that it can mean."""
    stated = sheet.preamble.common_units
    if len(set(stated.values())) != 1:
        return {}
    line, unit = next(iter(stated.items()))
    names = [name for name in names if not mentions_time(name)]
    possible = [name for name in names if not OTHER_QUANTITY.search(name)]
    meant = [name for name in possible if is_thermometer(name)] or possible
    if unit not in TEMPERATURE_UNITS:
        # A length or a percentage is that of something else, such as a sensor's depth.
        is_signal = re.search("[VW]", unit)
        meant = [name for name in meant if is_signal and not is_thermometer(name)]
    if unit in ("F", "K") and (left := [name for name in possible if name not in meant]):
        sheet.warnings.append(
            f"The unit {unit} on line {line} of {sheet.source} was given to {listed(meant)}, but "
            f'not to {listed(left)}. Set units = {{ COLUMN = "{unit}" }} where it holds too, and '
            '"" where it does not.'
        )
    return dict.fromkeys(meant, unit)


def unit_beside(sheet: Sheet, column: int, position: int) -> str:
    """The unit in one cell of a table that has a row for each sensor, or ""."""
    if column >= len(sheet.names):
        return ""
    text = sheet.cell(column, position)
    expected = _is_headed_unit(sheet, column)
    if len(text) == 1 and not expected and not _STATE_HEADING.search(sheet.names[column]):
        expected = bool(_column_of_units(sheet, column, expected=True))
    return _unit(text, expected)


def _is_headed_unit(sheet: Sheet, column: int) -> bool:
    heading = sheet.names[column]
    return bool(_UNIT_HEADING.search(heading)) and not _STATE_HEADING.search(heading)


def _column_of_units(sheet: Sheet, column: int, expected: bool) -> set[str]:
    """The units in a column that holds nothing else."""
    heading = sheet.header.names[column]
    if sheet.cells[column].plain is not None:
        return set()
    groups = [group for group in sheet.cells[column].groups if kind_of(group.shape) is Kind.TEXT]
    if len(groups) > _MOST_SPELLINGS:
        return set()
    texts = {sheet.cell(column, int(group.rows[0])) for group in groups} - {heading}
    units = {_unit(text, expected) for text in texts}
    return set() if "" in units else units


def _unit(text: str, expected: bool) -> str:
    """The unit of a reading that a cell spells, or "". A heading can make one `expected`."""
    if expected and "temp" in text.lower():  # As in "T1 KTemp F".
        text = text.split()[-1]
    if (scale := known_unit(text) if expected else unit_in_cell(text)) in TEMPERATURE_UNITS:
        # A lone letter could as well be a state or a thermocouple's type.
        return scale if scale and (expected or len(text) > 1) else ""
    plainly = re.fullmatch(r".*W/.+|[mµμu]V|[hkM]Pa", text)
    lettered = len(text) == 1 and text not in "VW%"  # "Unit A" is a machine.
    return text if is_unit(text) and not lettered and (expected or plainly) else ""
