"""The columns' names and units, from the rows above the readings."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from diffheat.files.logs import limits
from diffheat.files.logs.table import counters
from diffheat.files.logs.table.cell_patterns import Kind, kind_of, shape_of
from diffheat.files.logs.table.layout import COMMENT, Layout
from diffheat.files.logs.table.text import TextTable, unquoted
from diffheat.logs.column_names import (
    SECONDS,
    TEMPERATURE_UNITS,
    is_counter,
    is_time_name,
    known_unit,
    plain,
    split_unit,
    unit_in_cell,
)
from diffheat.logs.unit_symbols import OTHER_QUANTITY, is_unit

_DEPTH = 8  # Rows of names, units and remarks that a header may have.
_FARTHEST = 200  # Rows above the readings that are searched for a header.
_RULER = re.compile(r"[-=_*+~#|:,;`\s]*")
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?:?|einheit(en)?|ts|rn|-|%.*|[hms]+(:[hms.0]+)+|[ymd]+([-/.][ymd]+){2}.*"
    r"|[mk]?(v|volts?|w|pa|bar|g|j)|[mk]?w/.+|[cm]m|psi|ohms?|ma|hz"
)
_FIELDS = {"day", "hour", "minute", "min", "second", "sec"}  # Names of columns, and units too.
_LONGEST_NAME = 300
_FIRST_ROWS = 50  # By which a column is judged to be a counter or a clock.


@dataclass
class Header:
    """A name for each column, and the units that `unit_rows` of their own give, by column.

    `written` are the names as they stand in `row`, and none if the columns go by number.
    """

    names: list[str]
    units: dict[int, str] = field(default_factory=dict)
    row: int | None = None
    written: list[str] = field(default_factory=list)
    unit_rows: list[int] = field(default_factory=list)
    doubt: str = ""


def find_header(table: TextTable, layout: Layout, width: int) -> Header:
    """The header of a table whose rows of readings have `width` cells."""
    stack = _rows_above(table, layout, width)
    columns = [column for column, _ in layout.profile]
    unit_rows = [row for row, cells in stack.items() if _is_units(cells, stack.get(row - 1, []))]
    name_rows = [row for row in stack if row not in unit_rows] or unit_rows[-1:]

    def merit(row: int) -> tuple[float, bool, int]:
        """Distinct names count for a row, a name for time more so, and numbers against it."""
        cells = stack[row]
        distinct = {cells[column] for column in columns if column < len(cells)} - {""}
        # In a header of two rows, the time's name may stand in the upper one only.
        above = zip(cells, stack.get(row - 1, []), strict=False)
        timed = any(map(is_time_name, cells + [upper for cell, upper in above if not cell]))
        numbers = sum(kind_of(shape_of(cell)) in (Kind.NUMBER, Kind.STAMP) for cell in cells)
        score = len(distinct) + (1.5 if timed else 0) - 0.25 * numbers
        return score, len(cells) <= width, row

    row = max(name_rows, key=merit, default=None)
    titled = row is not None and 2 * sum(map(bool, stack[row])) < len(columns)
    if row is None or (titled and not any(map(is_time_name, stack[row]))):
        return Header([str(column + 1) for column in range(width)])
    stack, doubt = _past_a_counter(stack, row, table, layout, width)
    written = stack[row]
    limits.check_limit(len(written), limits.COLUMNS, "or more columns", table.source)
    names = written + [""] * (width - len(written))
    for other in (row - 1, row + 1, row - 2, row + 2):
        if other in name_rows and (other + row) // 2 in stack:
            names = _completed(names, stack[other])
    units: dict[int, str] = {}
    used = []
    for other, cells in stack.items():
        labelled = bool(re.match("unit|einheit|y_unit", plain(cells[0])))
        # "Unit: °F" is said of the whole table, and not of its second column.
        is_setting = len(cells) == 2 < width and (":" in cells[0] or table.width(other) < width)
        if len(cells) == width - 1 and _starts_with_time(cells, names[1:]) and is_counter(names[0]):
            cells = ["", *cells]
        is_just_above = other == row - 1 and len(cells) == width and _starts_with_time(cells, names)
        if (labelled and not is_setting) or (
            other in unit_rows and (other >= row or is_just_above)
        ):
            units = {**_units(cells[: len(names)], labelled), **units}
            used.append(other)
    spanning = row - 1 if row - 1 in name_rows else row
    for column, unit in _spanned_units(stack[spanning], names, spanning == row).items():
        name = names[column] or units.get(column, "")
        is_other = split_unit(name)[1] or is_unit(units.get(column, "")) or is_time_name(name)
        if name and not is_other and not OTHER_QUANTITY.search(name):
            names[column] = name
            units[column] = units[column] if units.get(column) in TEMPERATURE_UNITS else unit
    units |= {k: known_unit(name) or "" for k, name in enumerate(names) if _has_degrees([name])}
    names = [name or str(k + 1) for k, name in enumerate(names)]
    return Header(names, units, row, written, used, doubt)


def _starts_with_time(units: list[str], names: list[str]) -> bool:
    return known_unit(units[0]) in SECONDS and any(map(is_time_name, names[:1]))


def _spanned_units(cells: list[str], names: list[str], are_names: bool) -> dict[int, str]:
    """The scale of a heading such as "Temperature (°F)", for the columns that it stands over."""
    found = {}
    unit = None
    for column, cell in enumerate((cells + [""] * len(names))[: len(names)]):
        unit = split_unit(cell)[1] if cell else unit
        # In a row of names, a blank is spanned only if another row names its column.
        if unit in TEMPERATURE_UNITS and unit and not (are_names and cell):
            found[column] = unit
    return found


def _first_values(table: TextTable, layout: Layout, column: int) -> np.ndarray:
    """The numbers of a column, as far down from its top as there are plain ones."""
    values = []
    for row in range(layout.start, min(layout.start + _FIRST_ROWS, len(table))):
        try:
            values.append(float(table.cell(row, column).replace(",", ".")))
        except ValueError:
            break
    return np.array(values)


def _past_a_counter(
    stack: dict[int, list[str]], row: int, table: TextTable, layout: Layout, width: int
) -> tuple[dict[int, list[str]], str]:
    """`stack` moved right if the first column counts the rows and has no name; and any doubt."""
    names = stack[row]
    if len(names) != width - 1:
        return stack, ""
    # R gives its quoted row numbers no heading.
    is_sure = bool(re.match(r'"\d+"[^"]*$', table.text(layout.start)))
    if not is_sure:
        counter = _first_values(table, layout, 0)
        time = next((k + 1 for k, name in enumerate(names) if is_time_name(name)), None)
        if time is None or is_counter(names[0]) or not counters.counts_rows(counter):
            return stack, ""
        values = _first_values(table, layout, time)
        is_sure = (time, Kind.STAMP) in layout.profile or counters.keeps_time(counter, values)
        if not (is_sure or counters.is_even(values)):
            return stack, ""
    moved = {
        other: ["", *cells]
        if len(cells) < width and (table.separator == " " or table.width(other) <= table.width(row))
        else cells
        for other, cells in stack.items()
    }
    doubt = (
        f"The header on line {table.line(row)} of {table.source} lacks a name, and the first "
        "column was taken as an unnamed count of the rows. If it is the time, set time = 1, and "
        "choose the sensors by their columns' numbers."
    )
    return moved, "" if is_sure else doubt


def distinct(names: list[str]) -> list[str]:
    """`names`, with its number added to each that occurs twice."""
    counts = Counter(names)
    return [f"{name} (column {k})" if counts[name] > 1 else name for k, name in enumerate(names, 1)]


def _rows_above(table: TextTable, layout: Layout, width: int) -> dict[int, list[str]]:
    """The rows that may belong to the header, nearest first."""
    stack: dict[int, list[str]] = {}
    for row in range(layout.start - 1, max(layout.top - 1, layout.start - _FARTHEST), -1):
        text = table.written(row)[: limits.COLUMNS * _LONGEST_NAME]
        cells = [] if _RULER.fullmatch(text) else _cells(text, table, layout, width)
        if len(cells) >= min(2, width):
            stack[row] = cells
        found = any(is_time_name(cell) for cells in stack.values() for cell in cells)
        if len(stack) == _DEPTH or (found and row not in stack):
            break
    return stack


def _cells(text: str, table: TextTable, layout: Layout, width: int) -> list[str]:
    """One row of a header, which people space and comment more freely than readings."""
    comment = COMMENT.match(text)
    bare = re.sub(
        r"(?i)^(columns?|fields|variables) ?[:=]\s*", "", text[comment.end() :] if comment else text
    )
    bare = re.sub(r'^\((".*")\)$', r"\1", bare)  # Fluent's list of names.
    cells = _split(bare, table.separator)
    if comment and (marked := _split(text, table.separator))[:1] in (["#"], ["%"]):
        # The sign may itself be the name of a column, such as one of row numbers.
        as_wide = TextTable(text.encode(), table.separator, "").width(0) == table.width(
            layout.start
        )
        cells = marked if as_wide or len(marked) <= width else cells
    if table.separator == " ":
        readings = table.written(layout.start)
        if len(cells) != width and (placed := _names_in_place(text, readings, width)):
            return [COMMENT.sub("", placed[0], count=1) if comment else placed[0], *placed[1:]]
        names = _spaced_names(bare, cells, layout, width)
        if len(names) != width and counters.counts_rows(_first_values(table, layout, 0)):
            fewer = _spaced_names(bare, cells, layout._replace(profile=()), width - 1)
            names = fewer if len(fewer) == width - 1 else names
        return names or _units_in_place(text, readings, width)
    if len(cells) == 1 < width:
        for separator in "\t;, ":
            other = _split(bare, separator)
            other = _spaced_names(bare, other, layout, width) if separator == " " else other
            if len(other) == width and any(map(is_time_name, other)):
                return other
    return _aligned(cells, layout, width) if table.separator == "\t" else cells


def _names_in_place(text: str, readings: str, width: int) -> list[str]:
    """Names that each start just where a cell of a widely spaced row of `readings` does."""
    starts = [cell.start() for cell in re.finditer(r"(?<!\S)\S", readings)]
    words = {word.start() for word in re.finditer(r"(?<!\S)\S", text)}
    if len(starts) != width or width < 2 or re.search(r"\t|\S \S", readings) or set(starts) - words:
        return []
    names = [" ".join(text[a:b].split()) for a, b in pairwise([*starts, len(text)])]
    return names if any(is_time_name(COMMENT.sub("", name, count=1)) for name in names) else []


def _units_in_place(text: str, readings: str, width: int) -> list[str]:
    """Units for only some columns, each by the one of a row of `readings` that it stands over."""
    words = list(re.finditer(r"\S+", text))
    cells = list(re.finditer(r"\S+", readings))
    units = [""] * width
    for word in words if len(cells) == width and "  " in text else ():
        under = [
            k for k, c in enumerate(cells) if c.start() < word.end() and word.start() < c.end()
        ]
        is_known = known_unit(word[0]) or _UNIT.fullmatch(plain(word[0]))
        if len(under) != 1 or units[under[0]] or not is_known:
            return []
        units[under[0]] = word[0]
    return units if any(units) else []


def _aligned(cells: list[str], layout: Layout, width: int) -> list[str]:
    """Names over their values, where runs of tabs line up one or the other on the screen."""
    columns = [column for column, _ in layout.profile]
    filled = [cell for cell in cells if cell]
    padded_names = len(cells) > width == len(columns)
    padded_values = len(cells) < columns[-1] + 1 and columns[0] == 0
    if len(filled) != len(columns) or not (padded_names or padded_values):
        return cells
    places = dict(zip(columns, filled, strict=True))
    return [places.get(column, "") for column in range(width)]


def _split(text: str, separator: str) -> list[str]:
    cells = TextTable(text.encode(), separator, "The header").row(0)
    return [unicodedata.normalize("NFC", " ".join(c.split()))[:_LONGEST_NAME] for c in cells]


def _spaced_names(text: str, words: list[str], layout: Layout, width: int) -> list[str]:
    """Names separated by spaces, though they may hold spaces too."""
    stamps = [column for column, kind in layout.profile if kind is Kind.STAMP]
    # A date and its clock time are two cells, but often have one name.
    paired = len(stamps) > 1 and stamps[1] == stamps[0] + 1
    joined = " ".join(word.replace(" ", "\xa0") for word in words)
    with_units = re.split(r" (?![(\[°/]|[^(\[]{0,40}[)\]])(?<!/ )", joined)
    with_tags = re.split(r" (?![(\[°/]|[^(\[]{0,40}[)\]]|(?:\d+|[A-Z])(?: |$))(?<!/ )", joined)
    bracketed = re.split(r" (?![^(\[]{0,40}[)\]])", joined)
    aligned = [" ".join(name.split()) for name in re.split(r"\t\s*|\s\s+", text.strip())]
    if len(aligned) == width and not {"/", "|"} & set(aligned):
        return [unquoted(name)[:_LONGEST_NAME] for name in aligned]
    ways = [words, bracketed, with_units, with_tags, _split(text, ","), _split(text, ";")]
    dashed = [" ".join(name.split()) for name in re.split(r"\s[-/|]\s", text.strip())]
    if len(words) == width and len(with_units) > 1 and any(map(is_time_name, with_units)):
        ways.reverse()
    for wanted in (width, width - 1) if paired else (width,):
        for names in [*ways, dashed]:
            if len(names) == wanted:
                names = [name.replace("\xa0", " ").rstrip(",") for name in names]
                return names if wanted == width else [*names[: stamps[1]], "", *names[stamps[1] :]]
    # With words to spare there is no telling which column has which, unless they are just more.
    spare = len(with_units) > width and any(map(is_time_name, with_units[:1]))
    return with_units if spare and with_units == with_tags else []


def _is_units(cells: list[str], above: list[str]) -> bool:
    if any(is_time_name(cell) and not known_unit(cell) for cell in cells):
        return _has_degrees(cells) and any(map(is_time_name, above))
    if any(
        stem and unit in TEMPERATURE_UNITS and not _is_bare(stem)
        for stem, unit in map(split_unit, cells)
    ):
        return False  # "Temperature (C)" is a name, whatever stands beside it.
    if len(_FIELDS & set(map(plain, cells))) > 1 and not any(map(is_time_name, above)):
        return False
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if known_unit(cell) or _UNIT.fullmatch(plain(cell))]
    timed = any(
        is_time_name(name) and known_unit(cell) in SECONDS
        for name, cell in zip(above, cells, strict=False)
    )
    # A row such as "Type,K,K" is told by its label.
    led = not cells[0] or cells[0] in units
    known = not cells[0] and all(map(is_time_name, above[:1])) and any(map(known_unit, cells))
    return timed or known or _has_degrees(cells) or (led and 2 * len(units) > len(filled))


def _is_bare(stem: str) -> bool:
    """Whether what stands before a unit is only a part of it, as in "deg (C)"."""
    return bool(re.fullmatch(r"\W*(deg\w*|grad|in|units?)?\W*", plain(stem)))


def _has_degrees(cells: list[str]) -> bool:
    return any(unit_in_cell(cell) in TEMPERATURE_UNITS and len(cell) > 1 for cell in cells)


def _units(cells: list[str], labelled: bool) -> dict[int, str]:
    if labelled and (first := cells[0].partition(":")[2].strip()):  # As in "Units: min".
        return _units([first, *cells[1:]], labelled=False)
    return {
        column: known_unit(cell) or split_unit(f"unit {cell}")[1] or cell
        for column, cell in enumerate(cells)
        if cell.strip("-[]() ") and not (labelled and column == 0)
    }


def _completed(names: list[str], other: list[str]) -> list[str]:
    """`names` with gaps filled and twins told apart by the header's other row."""
    counts = Counter(names)
    result = []
    group = ""
    for name, cell in zip(names, other + [""] * len(names), strict=False):
        group = cell or group
        result.append(cell if not name else f"{group} {name}".strip() if counts[name] > 1 else name)
    return result if len(set(result)) > len(counts) or "" in counts else names
