"""What files such as those of LabVIEW and Solinst state in a preamble, not in the table."""

import re
from dataclasses import dataclass, field

from diffheat.files.logs.table.header import Header
from diffheat.files.logs.table.text import TextTable
from diffheat.logs.column_names import SECONDS, known_unit, plain

_UNIT_LINE = re.compile(r"(?i)\W*(?:temp\w*\.? )?units?\s*[:=,;\t]\s*([^,;\t]{1,30})[,;\s]*")
_TIME_UNIT = re.compile(r"(?i)^\W*times?(?: units?\s*[:=,;\t]| in )\s*(\w+)")
_FAHRENHEIT = re.compile(r"(?i)(?<!\d)(?<!\d )(°|\bdeg\.? ?)F\b|fahrenheit")


@dataclass
class Preamble:
    """What a preamble states.

    `clock` is the first time and the step of a table without times. `loose_unit` is the line and
    the name of a temperature unit that is given for no column in particular.
    """

    units: dict[int, str] = field(default_factory=dict)
    time_unit: str | None = None
    decimal: str | None = None
    clock: tuple[float, float] | None = None
    loose_unit: tuple[int, str] | None = None
    warnings: list[str] = field(default_factory=list)


def is_labview(table: TextTable) -> bool:
    """Whether this is a LabVIEW measurement file, whose rows may hold one number and no time."""
    return table.cell(0, 0) == "LabVIEW Measurement"


def labview_header(table: TextTable) -> int | None:
    """The row of names in a LabVIEW file, whose preamble looks much like readings."""
    rows = range(min(len(table), 500) if is_labview(table) else 0)
    return next((row for row in rows if table.cell(row, 0) == "X_Value"), None)


def read_preamble(table: TextTable, header: Header, start: int) -> Preamble:
    """What the rows before `start` say about the table."""
    if is_labview(table):
        rows = range(header.row or 0)
        return _labview({table.cell(row, 0): table.row(row)[1:] for row in rows}, table.source)
    preamble = Preamble()
    names = [plain(name) for name in header.names]
    for row in range(start):
        text = "" if row == header.row else table.text(row)[:200]
        stated = _UNIT_LINE.fullmatch(text)
        unit = stated and (known_unit(stated[1]) or stated[1].strip())
        # Solinst gives each channel's name, and its unit on the next line.
        if unit and row and (channel := plain(table.cell(row - 1, 0))) in names:
            preamble.units[names.index(channel)] = unit
        elif (timed := _TIME_UNIT.search(text)) and known_unit(timed[1]) in SECONDS:
            preamble.time_unit = known_unit(timed[1])
        elif unit in ("F", "K") or _FAHRENHEIT.search(text):
            preamble.loose_unit = (table.line(row), "K" if unit == "K" else "F")
    return preamble


def _labview(keys: dict[str, list[str]], source: str) -> Preamble:
    def numbers(key: str) -> list[float]:
        cells = [cell.replace(",", ".") for cell in keys.get(key, [])]
        return [float(c) for c in cells if re.fullmatch(r"-?\d{1,20}\.?\d{0,40}([eE][-+]?\d+)?", c)]

    labels = enumerate(keys.get("Y_Unit_Label", []), 1)
    preamble = Preamble({column: known_unit(unit) or unit for column, unit in labels if unit})
    if keys.get("Decimal_Separator") in (["."], [","]):
        preamble.decimal = keys["Decimal_Separator"][0]
    if keys.get("X_Columns") == ["No"] and (steps := numbers("Delta_X")):
        preamble.clock = ((numbers("X0") or [0.0])[0], steps[0])
        if len(set(steps)) > 1:
            preamble.warnings.append(
                f"The channels of {source} have different steps (Delta_X). The times are those "
                "of the first channel, and wrong for the others: export them separately."
            )
    return preamble
