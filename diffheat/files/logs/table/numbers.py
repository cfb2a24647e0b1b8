"""Columns of cells as numbers."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from diffheat.files.logs.table.cell_patterns import Kind, Number, as_number, kind_of, shape_of
from diffheat.files.logs.table.cells import CellColumn, Group, parse_floats

# What instruments write for an open circuit or an overload, besides 9.9E37 and its like.
_CODES = np.array(
    [
        *(sign * code for sign in (1, -1) for code in (999.9, 999.99, 9999, 9999.9, 9999.99)),
        *(sign * code for sign in (1, -1) for code in (99999, 999999, 6999, 7999, 8888, 88888)),
        *(-999, -888.8, -888.88, -888.9, -127, 3276.7, -3276.8, 32767, -32768, 65535),
    ]
)
_OVERLOAD = 1e30


@dataclass
class Numbers:
    """A column's values, NaN where there is none, and the rows that hold a unit or no number."""

    values: Float[np.ndarray, "rows"]
    units: dict[str, list[Int[np.ndarray, "_"]]] = field(default_factory=dict)
    faults: list[Int[np.ndarray, "_"]] = field(default_factory=list)
    unreadable: list[Int[np.ndarray, "_"]] = field(default_factory=list)


def decimal_marks(groups: list[Group]) -> tuple[set[str], list[Group]]:
    """The decimal marks that a column's cells prove, and the cells that could have either."""
    proven: set[str] = set()
    doubtful = []
    for group in groups:
        number = as_number(group.shape)
        if number is None or len(set(number.places.values())) == len(number.places) - 1:
            continue
        # Thousands have no leading zero and no exponent.
        if (
            len(number.places) == 1
            or number.exponent
            or ord("0") in group.characters[:, group.places[0]]
        ):
            proven.add(_likelier_mark(number))
        else:
            doubtful.append(group)
    return proven, doubtful


def read_numbers(
    cells: CellColumn,
    decimal: str | None,
    missing: tuple[str | float, ...],
    cell: Callable[[int], str],
) -> Numbers:
    """The values of a column. With no `decimal`, a lone point or comma is one."""
    words = {mark.strip().casefold() for mark in missing if isinstance(mark, str)}
    shapes = {shape_of(word) for word in words}
    if cells.plain is not None and decimal != "," and not any(map(as_number, shapes)):
        result = Numbers(cells.plain)
    else:
        result = _by_shape(cells, decimal, words, cell)
    if codes := [mark for mark in missing if not isinstance(mark, str)]:
        result.values = np.where(np.isin(result.values, codes), np.nan, result.values)
    return result


def _by_shape(
    cells: CellColumn, decimal: str | None, words: set[str], cell: Callable[[int], str]
) -> Numbers:
    """`words` stand for a missing reading."""
    result = Numbers(np.full(len(cells), np.nan))
    shapes = {shape_of(word) for word in words}
    for group in cells.groups:
        if group.shape.casefold() in shapes:
            kept = np.array([cell(row).casefold() not in words for row in group.rows])
            if not kept.any():
                continue
            group = Group(group.shape, group.rows[kept], group.characters[kept], group.places)
        number = as_number(group.shape)
        if number and (mark := decimal or _likelier_mark(number)) in number.places:
            result.values[group.span] = _values(group, number, number.places[mark])
            if number.unit:
                result.units.setdefault(number.unit, []).append(group.rows)
        elif kind_of(group.shape) is Kind.FAULT:
            result.faults.append(group.rows)
        elif kind_of(group.shape) is not Kind.EMPTY:
            result.unreadable.append(group.rows)
    return result


def fault_codes(values: Float[np.ndarray, "rows"]) -> Int[np.ndarray, "faults"]:
    """The rows of `values` that hold an instrument's code for a failed reading.

    A code such as -9999 counts only far from the other readings: a flux can really be 9999.
    """
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    if not (np.isin([low, high], _CODES).any() or max(-low, high) >= _OVERLOAD):
        return np.empty(0, int)
    coded = np.isin(values, _CODES)
    overloaded = np.abs(values) >= _OVERLOAD
    others = values[~coded & ~overloaded & ~np.isnan(values)]
    if others.size:
        beyond = np.maximum(values - others.max(), others.min() - values)
        with np.errstate(over="ignore"):
            step = np.abs(np.diff(others)).max(initial=0)
        coded &= beyond > 3 * step + 0.25 * np.abs(values)
    return np.flatnonzero(coded | overloaded)


def _likelier_mark(number: Number) -> str:
    return max(number.places, key=lambda mark: number.places[mark])


def _values(group: Group, number: Number, places: int) -> Float[np.ndarray, "cells"]:
    """Each cell is spelt again as a program would write it, for Arrow to parse."""
    digits = group.places_in(*number.body).tolist()
    point = len(digits) - places
    spelling: list[int | str] = [*digits[:point], ".", *digits[point:]]
    if number.exponent:
        sign = "-" if group.shape[number.exponent[0]] == "-" else "+"
        spelling += ["e", sign, *group.places_in(*number.exponent).tolist()]
    spelt = np.empty((len(group.rows), len(spelling)), np.uint8)
    for place, part in enumerate(spelling):
        spelt[:, place] = ord(part) if isinstance(part, str) else group.characters[:, part]
    values = parse_floats(spelt)
    return -values if number.negative else values
