"""A grid of numbers in a text file, without its preamble, its labels and its rulers."""

import collections
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.files.logs.decoding import decode, read_bytes

# A comma is tried late, since beside any of the others it is a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_MISSING = re.compile(r"(?i)|-+|#?n/?a|null|none|[+-]?1\.#\w+|#[\w/]+[!?]")
# So many lines at the end show the delimiter.
_SAMPLE = 24
# The steps of a ruler, which may be rounded, are equal to this fraction.
_EVEN = 0.05
_SHORTEST_RULER = 4
# A line scan starts nearly uniform. No pixel is further off than 1 and so many scatters.
_APART = 8.0
_WIDEST_MARGIN = 2
_RULER_NAMES = re.compile(
    r"(?i)\W*(t|time|zeit|temps|frame|row|line|index|no|sample)(\W|_|stamp|$)"
)


class NumberGrid(NamedTuple):
    """`preamble` is the lines above it. The `margin` is its first columns, of times or counts."""

    values: Float[np.ndarray, "rows columns"]
    preamble: list[str]
    margin: Float[np.ndarray, "rows cut"]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.replace(",", ".").replace('"', "").split()
    if delimiter != ",":
        return line.replace(",", ".").replace('"', "").split(delimiter)
    if '"' in line:
        return [cell.replace(",", ".") for cell in next(csv.reader([line]))]
    return line.split(",")


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return np.nan if _MISSING.fullmatch(cell.strip()) else None


def _row(line: str, delimiter: str) -> Float[np.ndarray, "columns"] | None:
    """None if it is no row of numbers. A label in its first cell counts as missing."""
    cells = _cells(line, delimiter)
    try:
        return np.array(cells, float)
    except ValueError:
        first, *others = map(_number, cells)
    if None in others or (first is None and np.sum(np.isfinite(np.array(others, float))) < 2):
        return None
    return np.array([np.nan if first is None else first, *others], float)


def _delimiter(lines: list[str]) -> str:
    """The first that cuts most of the last lines into several numbers."""
    sample = [line for line in lines if re.search(r"\d", line)][-_SAMPLE:]
    # "20,1 20,3" has decimal commas, and "20, 21" has none.
    is_spaced = sum(bool(re.search(r"\d +[-\d]", line)) for line in sample) > len(sample) / 2
    counts = {}
    for delimiter in _DELIMITERS:
        rows = (_row(line, delimiter) for line in sample)
        counts[delimiter] = sum(row is not None and len(row) > 1 for row in rows)
    if is_spaced and counts[" "] >= max(counts.values()) and not counts["\t"]:
        return " "
    best = max(counts, key=counts.__getitem__)
    return best if 2 * counts[best] >= min(len(sample), _SHORTEST_RULER) else "\t"


def _is_ruler(line: Float[np.ndarray, "cells"], beside: Float[np.ndarray, "cells"]) -> bool:
    """Whether it runs in even steps, far from the line beside it, which does not."""

    def is_even(values: Float[np.ndarray, "cells"]) -> bool:
        steps = np.diff(values[1:])
        return bool(steps[0] != 0 and np.all(np.abs(steps / steps[0] - 1) <= _EVEN))

    if len(line) < _SHORTEST_RULER or not is_even(line) or is_even(beside):
        return False
    return bool(np.abs(line - beside)[1:].max() > np.ptp(line[1:]) / 4)


def _is_heading(rows: Float[np.ndarray, "rows columns"]) -> bool:
    """Whether a line scan's first row is its pixels' positions, which may be uneven."""

    def is_ordered(row: Float[np.ndarray, "cells"]) -> bool:
        return bool(np.all(np.diff(row) > 0) or np.all(np.diff(row) < 0))

    if len(rows) < _SHORTEST_RULER or rows.shape[1] <= _SHORTEST_RULER:
        return False
    start = rows[:3, 1:]
    if not is_ordered(start[0]) or is_ordered(start[1]):
        return False
    first, second = np.median(np.nan_to_num(np.abs(np.diff(start, axis=0))), axis=1)
    return bool(first > _APART * second)


def read_lines(path: Path) -> list[str]:
    return decode(read_bytes(path), None, str(path)).data.decode().splitlines()


def read_grid(path: Path, is_line_scan: bool = False) -> NumberGrid:
    """The rows of the commonest width. Text may come before or after them, but not between."""
    lines = read_lines(path)
    delimiter = _delimiter(lines)
    rows = {number: _row(line, delimiter) for number, line in enumerate(lines) if line.strip()}
    full = {n: row for n, row in rows.items() if row is not None and np.isfinite(row).any()}
    widths = collections.Counter[int]()
    for row in full.values():
        widths[len(row)] += int(np.isfinite(row).sum())
    if not widths:
        raise InputError(f"{path} holds no table of numbers. Export the temperatures as CSV.")
    width = widths.most_common(1)[0][0]
    inside = [number for number, row in full.items() if len(row) == width]
    labelled = {n for n in full if _number(_cells(lines[n], delimiter)[0]) is None}
    if 2 * len(labelled.intersection(inside)) > len(inside):  # every row has its name
        labelled = set()
    # A spreadsheet pads a preamble such as "Size;640;480" to the full width.
    usual = np.median([np.isfinite(full[number]).sum() for number in inside])
    first = next(n for n in inside if n not in labelled or np.isfinite(full[n]).sum() >= usual - 1)
    last = max(
        n for n, row in full.items() if n not in labelled and (n in inside or np.isfinite(row[0]))
    )
    numbers = [number for number in rows if first <= number <= last]
    spacing = int(np.min(np.diff(np.array(numbers, int)), initial=len(lines)))
    for before, number in zip([first - spacing, *numbers], numbers, strict=False):
        is_parted = number - before > spacing or (number in labelled and number > first)
        if is_parted or (cells := rows[number]) is None or len(cells) != width:
            raise InputError(
                f"Line {number + 1} of {path} does not carry on its table of {width} columns. A "
                "file holds one frame, or one line scan, with no blank line or text inside."
            )
    table = np.array([rows[number] for number in numbers])
    return _without_margins(table, lines[:first], delimiter, is_line_scan)


def _without_margins(
    values: Float[np.ndarray, "rows columns"],
    preamble: list[str],
    delimiter: str,
    is_line_scan: bool,
) -> NumberGrid:
    if values.shape[1] > 1 and np.isnan(values[:, -1]).all():  # a delimiter ends each line
        values = values[:, :-1]
    if values.shape[1] > 1 and np.isnan(values[:, 0]).all():
        values = values[:, 1:]
    if min(values.shape) < 2:
        return NumberGrid(values, preamble, values[:, :0])
    if _is_ruler(values[0], values[1]) or (is_line_scan and _is_heading(values)):
        values = values[1:]
    names = _cells(next((line for line in reversed(preamble) if line.strip()), ""), delimiter)

    def is_margin(column: int) -> bool:
        own, others = values[:, column], values[0, column + 1 :]
        others = others[np.isfinite(others)]
        if _is_ruler(own, values[:, -1]):
            return True
        if not (others.size and np.all(np.diff(own) >= 0) and own[-1] > own[0]):
            return False
        scatter = np.median(np.abs(others - np.median(others)))
        is_apart = abs(own[0] - np.median(others)) > _APART * scatter + 1
        is_named = len(names) >= values.shape[1] and bool(_RULER_NAMES.match(names[column]))
        return is_named or (is_line_scan and is_apart)

    cut = 0
    while cut < min(_WIDEST_MARGIN, values.shape[1] - 1) and is_margin(cut):
        cut += 1
    return NumberGrid(values[:, cut:], preamble, values[:, :cut])
