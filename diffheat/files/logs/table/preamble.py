"""What a file states about its columns in the lines before its table."""

import re
from dataclasses import dataclass, field

from diffheat.files.logs.table.cell_patterns import Kind, kind_of, shape_of
from diffheat.files.logs.table.header import Header
from diffheat.files.logs.table.layout import COMMENT
from diffheat.files.logs.table.text import TextTable, unquoted
from diffheat.logs.column_names import (
    SECONDS,
    TEMPERATURE_UNITS,
    is_time_name,
    known_unit,
    plain,
    unit_in_cell,
)
from diffheat.logs.unit_symbols import is_unit

_UNIT_KEY = re.compile(r"(?i)(.*?)[ _.]*(?:units?|scale|einheit|unité)")
_ANY_COLUMN = re.compile(r"(?i)|temp\w*|data|values?|measurement|display|y")
_KEYED = re.compile(r"([^:=,;\t]{1,60}?)\s*[:=,;\t][:=,;\s]*(\S.*?)[,;\s]*")
_NUMBERED = re.compile(r"(\D*[^\W\d]\D*)(\d{1,4})(\D*)")
_OF_A_COLUMN = re.compile(r"(?i)col|sig|ch|name|field|var|spalte|kanal|label|title")
_TIME_UNIT = re.compile(r"(?i)^\W*times?(?: units?\s*[:=,;\t]| in )\s*(\w+)")
_IN_WORDS = re.compile(r"(?i)\btemperatures (?:are )?in ((?:deg\w*\.? ?|°)?\w+)")
_FAHRENHEIT = re.compile(r"(?i)(?<!\d)(?<!\d )(°|\bdeg\.? ?)F\b|fahrenheit")
_LONGEST_LINE = 200


@dataclass
class Preamble:
    """What a preamble states.

    Attributes:
        units: by column.
        common_units: by line, the units that are given as those of the readings in general.
        loose_unit: the line and the name of a temperature's unit that is only mentioned.
    """

    units: dict[int, str] = field(default_factory=dict)
    time_unit: str | None = None
    common_units: dict[int, str] = field(default_factory=dict)
    loose_unit: tuple[int, str] | None = None


def read_preamble(table: TextTable, header: Header, start: int) -> Preamble:
    """What the rows before `start` say about the table."""
    preamble = Preamble()
    names = [plain(name) for name in header.names]
    for row in range(start):
        text = "" if row == header.row else table.text(row)[:_LONGEST_LINE]
        key, value = _key_and_value(text)
        of_unit = _UNIT_KEY.fullmatch(key)
        subject = plain(of_unit[1] if of_unit else key)
        unit = (known_unit(value) or value) if of_unit else unit_in_cell(value) or ""
        if (said := _IN_WORDS.search(text)) and known_unit(said[1]) in TEMPERATURE_UNITS:
            preamble.common_units[table.line(row)] = known_unit(said[1]) or ""
        if (timed := _TIME_UNIT.search(text)) and known_unit(timed[1]) in SECONDS:
            preamble.time_unit = known_unit(timed[1])
        # Solinst gives each channel's name, and its unit on the next line.
        elif of_unit and not subject and row and plain(table.cell(row - 1, 0)) in names:
            preamble.units[names.index(plain(table.cell(row - 1, 0)))] = unit
        # After a channel's bare name, a lone K is as likely a thermocouple's type.
        elif subject in names and _is_any_unit(unit) and (of_unit or len(value) > 1):
            preamble.units[names.index(subject)] = unit
        elif of_unit and _ANY_COLUMN.fullmatch(subject) and _is_any_unit(unit):
            if row not in header.unit_rows and unit not in SECONDS:
                preamble.common_units[table.line(row)] = unit
        elif _FAHRENHEIT.search(text):
            preamble.loose_unit = (table.line(row), "F")
    return preamble


def listed_header(table: TextTable, start: int, width: int, found: Header) -> Header:
    """The header that a preamble gives as a numbered list, unless the one `found` is better."""
    lists: dict[str, dict[int, tuple[int, str]]] = {}
    for row in range(start):
        key, value = _key_and_value(table.text(row)[:_LONGEST_LINE])
        if numbered := _NUMBERED.fullmatch(key):
            lists.setdefault(plain(f"{numbered[1]}#{numbered[3]}"), {})[int(numbered[2])] = (
                row,
                value,
            )
    whole = {
        key: [entries[number] for number in sorted(entries)]
        for key, entries in lists.items()
        if min(entries) <= 1 and max(entries) - min(entries) + 1 == len(entries)
    }
    listed_rows = {row for entries in lists.values() for row, _ in entries.values()}
    if found.row is not None and found.row not in listed_rows and _is_full(found, width):
        return found
    for key, entries in whole.items():
        names = [value for _, value in entries]
        timed = any(map(is_time_name, names))
        # A list of the channels leaves out the time before them.
        lead = [] if timed or len(names) == width else ["1"]
        is_of_names = (timed or _OF_A_COLUMN.search(key)) and not _UNIT_KEY.fullmatch(key)
        if is_of_names and len(lead + names) == width and _are_names(names):
            of_units = (one for other, one in whole.items() if _UNIT_KEY.fullmatch(other))
            units = next((one for one in of_units if len(one) == len(names)), [])
            by_column = {
                k: known_unit(unit) or unit for k, (_, unit) in enumerate(units, len(lead))
            }
            return Header(lead + names, by_column, entries[0][0], lead + names)
    return found


def _key_and_value(text: str) -> tuple[str, str]:
    comment = COMMENT.match(text)
    keyed = _KEYED.fullmatch(text[comment.end() if comment else 0 :].replace('"', "").strip())
    return (keyed[1], unquoted(keyed[2])) if keyed else ("", "")


def _is_any_unit(text: str) -> bool:
    """ "Unit: A" is a machine."""
    return text in (*TEMPERATURE_UNITS, *SECONDS) or (is_unit(text) and text != "A")


def _are_names(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(kind_of(shape_of(c)) is Kind.TEXT for c in cells)


def _is_full(header: Header, width: int) -> bool:
    """Whether it is a row of names, and no setting such as "Time, 09:00"."""
    has_stamp = any(kind_of(shape_of(cell)) is Kind.STAMP for cell in header.written)
    return len(header.written) >= width and not has_stamp
