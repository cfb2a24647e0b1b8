"""Put a log's columns where a problem asks for them."""

import json
import re
from typing import TypeVar

import numpy as np

from diffheat.errors import InputError
from diffheat.logs.column_names import TEMPERATURE_UNITS
from diffheat.logs.log import Log
from diffheat.model.problem import Problem
from diffheat.model.slots import Quantity, Slot, slots, transform
from diffheat.model.unknowns import Column
from diffheat.model.values.formulas import Formula
from diffheat.model.values.scope import Value
from diffheat.model.values.tables import SampledTable, Table

Tree = TypeVar("Tree")

_NOT_SI = re.compile(r"[kKMm]W|W[/ ._·]?[cm]m|(?i:btu)")
_SIGNAL = re.compile(r"(?i)[mµμu]?v|(milli|micro)?volts?|ma|%")


def quantities(problem: Problem, everything: list[Slot]) -> dict[str, Quantity]:
    """Each slot's quantity. A parameter takes that of a place where it stands alone."""
    found = {slot.path: slot.quantity for slot in everything}
    for _, value, quantity in everything:
        name = value.bare_name() if isinstance(value, Formula) else None
        if name is None or name not in problem.parameters:
            continue
        gains_unit = quantity.unit and found[name].unit == ""
        if gains_unit or found[name].lower < quantity.lower:
            found[name] = quantity
    return found


def bind_columns(node: Tree, problem: Problem, log: Log, *, on_samples: bool = False) -> Tree:
    """A copy of `node` (the problem, or a tuple of it and its sensors) with no `Column` left.

    Gaps are bridged by straight lines. `on_samples` promises a solve at the log's own times.
    """
    everything = slots(node)
    if not any(type(slot.value) is Column for slot in everything):
        return node
    kinds = quantities(problem, everything)
    kind: type[Table] = SampledTable if on_samples else Table

    def change(slot: Slot) -> Value:
        if not isinstance(slot.value, Column):
            return slot.value
        quantity = kinds[slot.path]
        try:
            readings = _readings(log, slot.value.name, quantity.unit, problem.temperature_unit)
        except InputError as error:
            raise InputError(f"{slot.path} reads a column. {error}") from None
        present = np.isfinite(readings)
        if not present.any():
            raise InputError(f"{slot.path} reads the column {slot.value.name!r}, which is empty.")
        if log.times is None or "t" not in quantity.variables:
            return float(readings[present][0])
        filled = np.interp(log.times, log.times[present], readings[present])
        return kind(time=log.times, value=filled)

    return transform(node, change)


def _readings(log: Log, name: str | int, wanted: str | None, temperature_unit: str) -> np.ndarray:
    """A column for a place whose unit is `wanted`, unless it is plainly in another."""
    if wanted == "T":
        return log.temperatures(name, temperature_unit)
    found = log.find(name)
    stated = log.evident_unit(name)
    # A formula may do any conversion to its parameter, which therefore has no unit of its own.
    written = stated if wanted and stated else log.units.get(found, "")
    if _NOT_SI.match(written):
        raise InputError(
            f"Column {found!r} of {log.source} is in {written}. Convert it to SI units."
        )
    if not wanted:
        return log.column(name, temperature_unit)
    # A difference of temperature is the same number in °C and in K.
    difference = wanted == "K" and stated in ("C", "K")
    if (stated in TEMPERATURE_UNITS and not difference) or _SIGNAL.fullmatch(stated):
        shown = f"°{stated}" if stated in ("C", "F") else stated
        key = json.dumps(found, ensure_ascii=False)
        raise InputError(
            f"Column {found!r} of {log.source} is in {shown}, but {wanted} is needed. Choose "
            f"another column or convert it. If it is in {wanted}, say so in the log's units: "
            f'units = {{ {key} = "{wanted}" }}.'
        )
    return log.column(name)
