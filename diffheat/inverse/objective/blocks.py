"""From a declared unknown to its `Block`: its bounds, its guess, and the points of a function."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.inverse.objective.misfit import Record
from diffheat.inverse.objective.parameters import Block, Scale, Target
from diffheat.model.bodies import Layered
from diffheat.model.checks import typical_temperature
from diffheat.model.idealisations import boundary_temperature
from diffheat.model.slots import Slot, replace, slots
from diffheat.model.unknowns import Unknown, UnknownFunction
from diffheat.model.values.formulas import Formula, degree_in, parse_formula
from diffheat.model.values.scope import Scope, Value

Ranges: TypeAlias = Sequence[Mapping[str, Float[np.ndarray, "2"]]]
"""For each run, the lowest and highest temperature of each layer and face."""

# The points of a function, unless the user says. A boiling curve has corners that fewer would cut.
_DEFAULT_POINTS = {"position": 21, "temperature": 41}
# A function of temperature reaches this fraction of the range beyond each end of it. The next fit
# will go a little further or less far, and should stay inside.
_RANGE_MARGIN = 0.005
# Where a function starts when it has no guess, by its unit.
_GUESSES = {"W/(m² K)": 100.0, "W/(m K)": 10.0, "kg/m³": 3000.0, "J/(kg K)": 700.0}
# If that is out of bounds, it starts inside by this fraction of their range, or of the one bound.
_INSIDE = 0.1


class Occurrence(NamedTuple):
    """A slot that holds an unknown or an uncertain number, the run that it is in, and its unit."""

    run: int
    slot: Slot
    unit: str

    @property
    def target(self) -> Target:
        return self.run, self.slot.path


def unknown_block(
    path: str,
    occurrences: Sequence[Occurrence],
    records: Sequence[Record],
    start: int,
    ranges: Ranges | None,
) -> tuple[Block, Float[np.ndarray, "size"]]:
    """The block that begins at `start` in the vector, and its coordinates at the guess."""
    run, slot, unit = occurrences[0]
    scale, guess = _scale(records[run], slot)
    if unit == "T":
        unit = "°C" if records[0].problem.temperature_unit == "C" else "K"
    targets = tuple(one.target for one in occurrences)
    value = slot.value
    if isinstance(value, UnknownFunction):
        points = _points(value, occurrences, records, ranges)
        block = Block(
            scale, points, path, targets, value.of, start, unit, value.sharp, along=value.along
        )
    else:
        role = _calibration_role(records[run], slot.path)
        block = Block(scale, (), path, targets, (), start, unit, calibrates=role)
    return block, np.full(block.size, scale.coordinate(guess))


def has_same_range(one: Block, other: Block) -> bool:
    """Whether their points differ by less than the margin of a function of temperature."""
    pairs = zip(one.points, other.points, strict=True)
    return all(np.abs(a - b).max() <= _RANGE_MARGIN / 2 * np.ptp(a) for a, b in pairs)


def _calibration_role(record: Record, path: str) -> str:
    scope = record.problem.scope(np)
    users = {
        slot.path: slot.value
        for slot in slots((replace(record.problem, parameters={}), record.sensors))
        if slot.path == path or path in scope.reads(slot.value)
    }
    gains = {f"{one.name}.gain" for one in record.sensors}
    baselines = {f"{one.name}.{part}" for one in record.sensors for part in ("offset", "drift")}
    if not users or not users.keys() <= gains | baselines:
        return ""
    if not all(_is_linear_in(value, path, scope) for value in users.values()):
        return ""
    return "gain" if users.keys() & gains else "baseline"


def _is_linear_in(value: Value, name: str, scope: Scope) -> bool:
    if isinstance(value, Formula):
        return degree_in(parse_formula(value.text), name, scope, steady=False) <= 1
    return scope.is_affine(value, name)


def nuisance_block(path: str, targets: tuple[Target, ...], std: float, index: int) -> Block:
    """A nuisance parameter, whose coordinate is its shift in standard deviations."""
    scale = Scale(None, None, std)
    return Block(scale, points=(), path=path, targets=targets, of=(), start=index, unit="")


def _scale(record: Record, slot: Slot) -> tuple[Scale, float]:
    """The scale of an unknown and its guess, inside both its own and its physical bounds."""
    unknown = slot.value
    low, high = _physical_range(record, slot)
    if unknown.bounds is not None:
        low = max(low, unknown.bounds[0])
        high = min(high, unknown.bounds[1])
    guess = unknown.guess
    if guess is None:
        guess = _default_guess(record, slot.quantity.unit or "", low, high)
    if not (low < high and low <= guess <= high) or (slot.quantity.positive and guess <= 0):
        raise InputError(
            f"The guess {guess:g} or the bounds of {slot.path} are outside its range, {low:g} to "
            f"{high:g}. Give a guess inside it, of roughly the right size."
        )
    return Scale.within(low, high, abs(guess) or 1.0), guess


def _physical_range(record: Record, slot: Slot) -> tuple[float, float]:
    """That of the slot's quantity. A sensor keeps inside a body whose size is known."""
    body = record.problem.body
    positions = [f"{sensor.name}.position" for sensor in record.sensors]
    if slot.path in positions and isinstance(body, Layered):
        scope = record.problem.scope(np)
        thicknesses = scope.reached(*(layer.thickness for layer in body.layers))
        if not any(isinstance(one, Unknown) for one in thicknesses):
            low, high = body.extent(scope)[body.axis]
            return float(low), np.inf if body.layers[-1].is_unbounded else float(high)
    return slot.quantity.lower, slot.quantity.upper


def _temperatures(record: Record, among: np.ndarray | bool = True) -> Float[np.ndarray, "n"]:
    """Those that were read. With no thermometer, a range about those that the problem states."""
    is_temperature = np.array([one.reads_temperature for one in record.sensors])
    unscaled = record.measured * np.array([one.scale for one in record.sensors])
    found = unscaled[among & is_temperature & np.isfinite(unscaled)]
    if found.size:
        return found
    start = 0.0 if record.is_steady else record.sample_times[0]
    levels = [typical_temperature(record.problem), boundary_temperature(np, record.problem, start)]
    known = [float(one) for one in levels if one is not None and np.isfinite(one)] or [0.0]
    return np.array([*known, known[0] + 1.0])


def _default_guess(record: Record, unit: str, low: float, high: float) -> float:
    guess = (
        float(_temperatures(record, record.fitted)[0]) if unit == "T" else _GUESSES.get(unit, 0.0)
    )
    if low < guess < high:
        return guess
    if np.isfinite(high - low):
        margin = _INSIDE * (high - low)
        return float(np.clip(guess, low + margin, high - margin))
    if np.isfinite(low):
        return low + max(1.0, _INSIDE * abs(low))
    return high - max(1.0, _INSIDE * abs(high))


def _points(
    function: UnknownFunction,
    occurrences: Sequence[Occurrence],
    records: Sequence[Record],
    ranges: Ranges | None,
) -> tuple[Float[np.ndarray, "points"], ...]:
    """An axis for each variable. In time there is a point at each sample."""
    run, slot, _ = occurrences[0]
    record = records[run]
    in_time = (record.sample_times,) if "time" in function.of else ()
    if function.of == ("time",):
        return in_time
    if isinstance(function.points, tuple):
        return (*in_time, np.array(function.points))
    region = _region(record, slot)
    if "temperature" in function.of:
        reached = [_temperatures(records[one.run]) for one in occurrences]
        if ranges is not None and all(region in ranges[one.run] for one in occurrences):
            reached = [ranges[one.run][region] for one in occurrences]
        low = min(np.nanmin(one) for one in reached)
        high = max(np.nanmax(one) for one in reached)
        low, high = low - _RANGE_MARGIN * (high - low), high + _RANGE_MARGIN * (high - low)
    else:
        places = record.problem.body.samples(record.problem.scope(np), region)
        low, high = places.extent[function.along or "position"]
    if not low < high:
        raise InputError(
            f"{slot.path} has no range of {function.of[-1]} to vary over. Fit a number."
        )
    if in_time and function.points is None:
        # Each sensor can tell one history. With a single one, the two ends have a point each.
        at_sensors = _sensor_positions(record, region, function.along)
        return (*in_time, at_sensors if len(at_sensors) > 1 else np.linspace(low, high, 2))
    return (*in_time, np.linspace(low, high, function.points or _DEFAULT_POINTS[function.of[-1]]))


def _region(record: Record, slot: Slot) -> str:
    """The face or layer of an unknown; for a parameter, that of the first place to use it."""
    problem = record.problem
    scope = problem.scope(np)
    if slot.path in problem.parameters:
        users = (one for one in slots(problem) if one.path not in problem.parameters)
        slot = next((one for one in users if slot.path in scope.reads(one.value)), slot)
    region = slot.path.split(".")[0]
    is_point = region in problem.body.faces and problem.body.dimensions == 1
    if is_point and "position" in scope.reads(slot.value):
        raise InputError(f"{slot.path} cannot vary along the face of a one-dimensional body.")
    return region


def _sensor_positions(
    record: Record, region: str, along: str | None
) -> Float[np.ndarray, "positions"]:
    """Where the fitted sensors are along a face."""
    body = record.problem.body
    if not isinstance(body, Layered):
        return np.zeros(0)
    axis = body.coordinates.index(along or body.axis)
    if region in body.faces and along is None:
        axis = 1 - body.coordinates.index(body.face(region)[0])
    scope = record.problem.scope(np)
    return np.unique([sensor.location(scope)[axis] for sensor in record.sensors if sensor.fit])
