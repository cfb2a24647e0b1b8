"""Put a log's columns where a problem and its sensors ask for them, and say how."""

import json
import re
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.logs.column_names import TEMPERATURE_UNITS
from diffheat.logs.log import Log, listed
from diffheat.model import units
from diffheat.model.problem import Problem
from diffheat.model.sensor import UNNAMED_UNIT, LoggedSensor, Sensor
from diffheat.model.slots import Quantity, Slot, slots, transform
from diffheat.model.unknowns import Column, ColumnNames
from diffheat.model.values.formulas import Formula
from diffheat.model.values.scope import Value
from diffheat.model.values.tables import SampledTable, Table

Tree = TypeVar("Tree")

_DEGREES = {"C": "°C", "F": "°F"}
_MOST_NAMES = 4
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


def bind_columns(
    node: Tree, problem: Problem, log: Log, times: Float[np.ndarray, "times"] | None = None
) -> Tree:
    """A copy of `node` (the problem, or a tuple of it and its sensors) with no `Column` left.

    Gaps are bridged by straight lines, and a column keeps its end values beyond the log. `times`
    promise a solve at just those times, which hold every row of the log between their ends.
    """
    everything = slots(node)
    if not any(type(slot.value) is Column for slot in everything):
        return node
    kinds = quantities(problem, everything)
    kind: type[Table] = Table if times is None else SampledTable
    at = log.times if times is None else times

    def change(slot: Slot) -> Value:
        if not isinstance(slot.value, Column):
            return slot.value
        quantity = kinds[slot.path]
        names = _listed(slot.value.name)
        try:
            each = [_readings(log, one, quantity.unit, problem.temperature_unit) for one in names]
        except InputError as error:
            raise InputError(f"{slot.path} reads a column. {error}") from None
        readings = np.mean(each, axis=0)
        present = np.isfinite(readings)
        if not present.any():
            raise InputError(f"{slot.path} reads the column {slot.value.name!r}, which is empty.")
        if log.times is None or at is None:
            return float(readings[0])
        filled = np.interp(at, log.times[present], readings[present])
        return kind(time=at, value=filled) if "t" in quantity.variables else float(filled[0])

    return transform(node, change)


def _listed(columns: ColumnNames) -> Sequence[str | int]:
    return [columns] if isinstance(columns, str | int) else columns


def keys_of(log: Log, columns: ColumnNames) -> set[str]:
    """Those in `log.columns` that a name, a number or a list of them means."""
    return set(map(log.find, _listed(columns)))


def read_sensors(
    sensors: Sequence[Sensor],
    log: Log,
    times: Float[np.ndarray, "times"] | None,
    temperature_unit: str,
) -> tuple[tuple[Sensor, ...], Float[np.ndarray, "times sensors"]]:
    """The sensors, with the units that the log tells, and their readings at `times`, or NaN.

    A mean of columns is missing wherever one of them is, since it would jump there.
    """
    logged = []
    columns = []
    for sensor in sensors:
        names = _listed(sensor.columns)
        if len(keys_of(log, names)) < len(names):
            raise InputError(f"The columns of {sensor.name} name one column twice. List each once.")
        found, each = zip(
            *(_signal(log, one, sensor, temperature_unit) for one in names), strict=True
        )
        stated = sorted(set(found) - {UNNAMED_UNIT}) or [UNNAMED_UNIT]
        if len(stated) > 1:
            raise InputError(
                f"The columns of {sensor.name} are in {' and '.join(stated)}, so they have no "
                "mean. Convert them to one unit."
            )
        logged.append(sensor if sensor.gain is None else LoggedSensor.of(sensor, stated[0]))
        columns.append(np.mean(each, axis=0))
    readings = np.stack(columns, axis=1)
    if times is not None and log.times is not None and times is not log.times:
        rows = np.searchsorted(log.times, times).clip(max=len(log) - 1)
        readings = np.where((log.times[rows] == times)[:, None], readings[rows], np.nan)
    return tuple(logged), readings


def _signal(
    log: Log, name: str | int, sensor: Sensor, temperature_unit: str
) -> tuple[str, Float[np.ndarray, "samples"]]:
    """The unit and the readings of one of a sensor's columns."""
    stated = log.evident_unit(name)
    if sensor.gain is None:
        try:
            wanted = "W/m²" if sensor.senses_flux else "T"
            return sensor.unit, _readings(log, name, wanted, temperature_unit)
        except InputError as error:
            raise InputError(f"{error} For a signal, give the sensor a gain.") from None
    if stated in TEMPERATURE_UNITS and not sensor.senses_flux:
        return "K", log.temperatures(name, temperature_unit)
    if units.powers_of(stated) == units.powers_of("W/m²"):
        stated = "W/m²"
    return {"C": "K", "F": "°F"}.get(stated, stated) or UNNAMED_UNIT, log.column(name)


def _readings(log: Log, name: str | int, wanted: str | None, temperature_unit: str) -> np.ndarray:
    """A column for a place whose unit is `wanted`, unless it is plainly in another."""
    if wanted == "T":
        return log.temperatures(name, temperature_unit)
    found = log.find(name)
    stated = log.evident_unit(name)
    if wanted == UNNAMED_UNIT or wanted == stated != "":  # the offset of a signal
        return log.column(name)
    # A formula may do any conversion to its parameter, which therefore has no unit of its own.
    written = stated if wanted and stated else log.units.get(found, "")
    if _NOT_SI.match(written):
        raise InputError(
            f"Column {found!r} of {log.source} is in {written}. Convert it to SI units; or name it "
            "in the parameters, multiply that in a formula, and let it in as it is with units = "
            f'{{ {json.dumps(found, ensure_ascii=False)} = "W" }}.'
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


def usage(log: Log, problem: Problem, sensors: Sequence[Sensor]) -> str:
    """In one line, which time, step and units of a log a fit takes."""
    by_unit: dict[str, list[str]] = {}
    inputs = [slot.value.name for slot in slots((problem, sensors)) if type(slot.value) is Column]
    thermometers = {
        key for one in sensors if one.reads_temperature for key in keys_of(log, one.columns)
    }
    used = [
        log.find(name) for one in [*(s.columns for s in sensors), *inputs] for name in _listed(one)
    ]
    for name in dict.fromkeys(used):
        unit = log.evident_unit(name)
        if unit:
            words = f"in {_DEGREES.get(unit, unit)}"
        elif name in thermometers:
            words = f"taken as {_DEGREES.get(problem.temperature_unit, 'K')}"
        else:
            words = "with no unit stated"
        by_unit.setdefault(words, []).append(name)
    parts = [f"{listed(names, _MOST_NAMES)} {words}" for words, names in by_unit.items()]
    if log.times is not None:
        steps = np.diff(log.times[np.isfinite(log.columns[used[0]])])
        step = f"step {np.median(steps):.6g} s" if steps.size else ""
        parts.insert(0, ", ".join(filter(None, [log.clock and f"time from {log.clock}", step])))
    return "; ".join(filter(None, parts))
