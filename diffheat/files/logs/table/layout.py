"""Finds the separator, and the row where the readings start."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from diffheat.errors import InputError
from diffheat.files.logs import limits
from diffheat.files.logs.options import SEPARATORS
from diffheat.files.logs.table.cell_patterns import Kind, kind_of, shape_of
from diffheat.files.logs.table.text import TextTable, unquoted
from diffheat.logs.column_names import is_time_name

COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/A|#NV\b|##+[,;\t])(?:[#!%]+|//+)\s*")
SUMMARY = re.compile(
    r"(?i)\W*((grand )?totals?|sum(me)?|mean|average|avg|mittel(wert)?|median|count|std"
    r"|st\.? ?dev\w*|m(in|ax)(imum)?)\W*"
)
_VALUES = (Kind.NUMBER, Kind.STAMP)
_SAMPLE_ROWS = 2000
_SAMPLE_CELLS = 30_000
_LONG_RUN = 150  # So many rows of values in a row are the table, and no preamble.
_SAMPLE_BYTES = 1_000_000

RowProfile = tuple[tuple[int, Kind], ...]
"""The columns in which a row has a number or a stamp, each with its kind."""


class Layout(NamedTuple):
    """Where a table's readings stand.

    Attributes:
        start: the first row of readings.
        profile: that of a typical row.
        top: the first row that may belong to the header.
    """

    start: int
    profile: RowProfile
    top: int

    @property
    def width(self) -> int:
        """The cells of a typical row, up to its last value."""
        return self.profile[-1][0] + 1


@dataclass
class _HeadedRows:
    """The rows of readings under one line that could be a header; `typical` is a count."""

    header: list[str]
    rows: list[int] = field(default_factory=list)
    typical: int = 0


def find_separator(data: bytes) -> str:
    """The separator that suits most lines. A line with a single value hardly counts."""
    if declared := re.match(rb'"?sep=([\t;,|])"?\r*\n', data):
        return declared[1].decode()
    head = data[:_SAMPLE_BYTES].split(b"\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
    lines = [line[:2000].decode(errors="ignore") for line in head if re.search(rb"\d", line)]
    votes = dict.fromkeys([",", *SEPARATORS.values()], 0.0)
    for line in lines[:: len(lines) // 60 + 1]:
        scores = {mark: _digits_in_values(line, mark) for mark in SEPARATORS.values()}
        best = max(scores, key=lambda mark: sum(scores[mark]))
        votes[best] += 1 if len(scores[best]) > 1 else 0.01 * len(scores[best])
    return max(votes, key=lambda mark: votes[mark])


def _digits_in_values(line: str, separator: str) -> list[float]:
    """The count of digits in each number or date that `separator` cuts out of `line`."""
    marks = r"\s" if separator == " " else separator
    if not re.search(f"[{marks}]", line.strip() if separator == " " else line):
        return []
    shapes = [shape_of(unquoted(cell)) for cell in re.findall(f' *"[^"]*"|[^{marks}]+', line)]
    # "500 121" is a number, but more likely the halves of "0,500 121,300".
    return [
        shape.count("0") - (0.5 if kind_of(shape) is Kind.NUMBER and " " in shape else 0)
        for shape in shapes
        if kind_of(shape) in _VALUES
    ]


def find_layout(table: TextTable, fewest_values: int, after: int = 0) -> Layout | None:
    """Where the readings start, from row `after`. None if no row has `fewest_values` values."""
    rows = _sample(table, after)
    kinds = {row: [kind_of(shape_of(cell)) for cell in cells] for row, cells in rows.items()}
    profiles = {
        row: tuple((column, kind) for column, kind in enumerate(found) if kind in _VALUES)
        for row, found in kinds.items()
        if not COMMENT.match(table.text(row))
        and not _names_time(rows[row][:1])
        and not SUMMARY.fullmatch(rows[row][0])
    }
    counts = Counter(
        profile
        for profile in profiles.values()
        if len(profile) >= fewest_values and any(kind is Kind.NUMBER for _, kind in profile)
    )
    if not counts:
        return None
    # On a tie the later kind of row wins, since a preamble comes first.
    profile = max(reversed(counts), key=lambda profile: counts[profile] * len(profile))
    blocks = [_HeadedRows([])]
    for row, cells in rows.items():
        if row in profiles and _holds_readings(cells, kinds[row], profile, table.width(row)):
            limits.check_limit(len(cells), limits.COLUMNS, "or more columns", table.source)
            blocks[-1].rows.append(row)
            if profiles[row] == profile:
                blocks[-1].typical += 1
        elif _could_be_header(cells, kinds[row], profile):
            blocks.append(_HeadedRows(cells))
    blocks = [block for block in blocks if block.rows]
    if not blocks:
        return None
    largest = max(reversed(blocks), key=lambda block: block.typical)
    first = next(
        block
        for block in blocks
        if block.header == largest.header or block.typical > (0 if _names_time(block.header) else 3)
    )
    numbered = rows[first.rows[0]] == [str(k) for k in range(max(3, len(profile)))]
    # A data frame saved without names has 0, 1, 2 for a header.
    skipped = numbered and not first.header and len(first.rows) > 1
    return Layout(first.rows[1 if skipped else 0], profile, after)


def no_table(table: TextTable) -> InputError:
    """The error for a file in which `find_layout` finds nothing."""
    lines = [table.text(row).strip() for row in range(min(len(table), _SAMPLE_ROWS))]
    if not (lines := [line for line in lines if line]):
        return InputError(f"{table.source} is empty. Export the log again.")
    return InputError(
        f"Found no rows of readings in {table.source}, which starts with {lines[0][:60]!r}. "
        "A log needs a time and at least one number on each line. If the lines are there, set "
        "separator or encoding; for readings without times, set steady = true."
    )


def _sample(table: TextTable, after: int) -> dict[int, list[str]]:
    rows: dict[int, list[str]] = {}
    cells = run = 0
    for row in range(after, min(len(table), after + 10 * _SAMPLE_ROWS)):
        if found := table.row(row):
            rows[row] = found
            values = sum(kind_of(shape_of(cell)) in _VALUES for cell in found)
            run = run + 1 if values > 1 else 0
        cells += len(found)
        if run == _LONG_RUN or len(rows) == _SAMPLE_ROWS or cells > _SAMPLE_CELLS + 30 * len(found):
            break
    return rows


def _names_time(cells: list[str]) -> bool:
    return any(kind_of(shape_of(cell)) is Kind.TEXT and is_time_name(cell) for cell in cells)


def _holds_readings(cells: list[str], kinds: list[Kind], profile: RowProfile, width: int) -> bool:
    """Whether a row is one of the table's, perhaps with missing or damaged cells."""
    present = [(column, kind) for column, kind in profile if column < len(cells)]
    agreeing = sum(kinds[column] is kind for column, kind in present)
    if agreeing == len(profile):
        return True
    if not agreeing or _names_time([cells[column] for column, _ in present]):
        return False
    lead = profile[0][0]
    if kinds[lead] is Kind.TEXT:
        return agreeing == len(profile) - 1 and bool(re.search(r"(?<![^\s~<>])\d", cells[lead]))
    if any(kinds[column] in _VALUES and kinds[column] is not kind for column, kind in present):
        return False
    # A lone number is a serial number or a count, and one before words is a line of a title.
    words = sum(kinds[column] is Kind.TEXT for column, _ in present)
    return width > 1 and words <= agreeing


def _could_be_header(cells: list[str], kinds: list[Kind], profile: RowProfile) -> bool:
    words = sum(kinds[column] is Kind.TEXT for column, _ in profile if column < len(cells))
    return words >= min(2, len(profile)) or (len(cells) > 1 and _names_time(cells))
