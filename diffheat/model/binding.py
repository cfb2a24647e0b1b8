"""Put a log's columns where a problem asks for them."""

import re
from typing import Any

import numpy as np

from diffheat.errors import InputError
from diffheat.model.log import Log
from diffheat.model.problem import Problem
from diffheat.model.slots import Slot, slots, transform
from diffheat.model.tables import SampledTable, Table
from diffheat.model.unknowns import Column
from diffheat.model.values import Quantity, Value


def quantities(problem: Problem, everything: list[Slot]) -> dict[str, Quantity]:
    """Each slot's quantity. A parameter takes that of a place where it stands alone."""
    found = {slot.path: slot.quantity for slot in everything}
    for _, value, quantity in everything:
        name = getattr(value, "bare_name", lambda: None)() or ""
        if (name in problem.parameters and quantity.unit and found[name].unit == "") or (
            name in problem.parameters and found[name].lower < quantity.lower
        ):
            found[name] = quantity
    return found


def bind_columns(node: Any, problem: Problem, log: Log, *, on_samples: bool = False) -> Any:
    """A copy of `node` (the problem, or a tuple of it and its sensors) with no `Column` left.

    Gaps are bridged by straight lines. `on_samples` promises a solve at the log's own times.
    """
    everything = slots(node)
    if not any(type(slot.value) is Column for slot in everything):
        return node
    kinds = quantities(problem, everything)
    kind: Any = SampledTable if on_samples else Table

    def change(slot: Slot) -> Value:
        if not isinstance(slot.value, Column):
            return slot.value
        quantity = kinds[slot.path]
        unit = problem.temperature_unit if quantity.unit in ("T", "") else None
        readings = log.column(slot.value.name, unit)
        stated = log.units.get(log.find(slot.value.name), "")
        if re.match(r"[kMm]W|W/[cm]m|(?i:btu)", stated):
            raise InputError(
                f"{slot.path} reads the column {slot.value.name!r}, which is in {stated}. Convert "
                "it to SI units."
            )
        present = np.isfinite(readings)
        if not present.any():
            raise InputError(f"{slot.path} reads the column {slot.value.name!r}, which is empty.")
        if log.times is None or "t" not in quantity.variables:
            return float(readings[present][0])
        filled = np.interp(log.times, log.times[present], readings[present])
        return kind(time=log.times, value=filled)

    return transform(node, change)
