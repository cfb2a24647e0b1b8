"""From problems, logs and sensors to a `Misfit` and the vector to start from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.inverse.objective.parameters import Block, Scale
from diffheat.logs.binding import bind_columns, quantities
from diffheat.logs.log import Log, as_log
from diffheat.logs.spikes import estimate_noise
from diffheat.model import checks
from diffheat.model.bodies import Layered
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import Slot, replace, slots
from diffheat.model.unknowns import Column, Uncertain, Unknown, UnknownFunction
from diffheat.model.values.base import Quantity
from diffheat.model.values.callables import as_of_now
from diffheat.solvers.registry import Wanted, choose_method

MAX_NUMBERS = 200
_POINTS = 21
# Where a function starts when it has no guess, by its unit.
_GUESSES = {"W/(m² K)": 100.0, "W/(m K)": 10.0, "kg/m³": 3000.0, "J/(kg K)": 700.0}


class Inputs(NamedTuple):
    """One problem, log and set of sensors for each run. `shared`: they are all one problem."""

    problems: list[Problem]
    logs: list[Log]
    sensors: list[tuple[Sensor, ...]]
    shared: bool

    def prefix(self, run: int) -> str:
        return f"log{run + 1}." if len(self.logs) > 1 else ""


def gather(problem: Any, data: Any, sensors: Any) -> Inputs:
    """Bring the forms that `fit` accepts into one, with each callable as it is now."""
    logs = [as_log(one) for one in (data if isinstance(data, list | tuple) else [data])]
    shared = not isinstance(problem, list | tuple)
    problems = [problem] * len(logs) if shared else list(problem)
    sets: list[Any] = [sensors] if isinstance(sensors, Sensor) else list(sensors or ())
    sets = sets if sets and isinstance(sets[0], list | tuple) else [sets] * len(logs)
    if not logs or len(problems) != len(logs) or len(sets) != len(logs):
        raise InputError("Give one problem and one list of sensors, or one of each for every log.")
    if not all(isinstance(one, Problem) for one in problems):
        raise InputError("fit needs a Problem first, then the log, then the sensors.")
    if not all(one and all(isinstance(sensor, Sensor) for sensor in one) for one in sets):
        raise InputError('A fit needs sensors, such as [Sensor("TC1", position=0.004)].')
    runs = [as_of_now((one, tuple(own))) for one, own in zip(problems, sets, strict=True)]
    return Inputs([one for one, _ in runs], logs, [own for _, own in runs], shared)


def read_record(problem: Problem, log: Log, sensors: tuple[Sensor, ...]) -> Record:
    """A log's readings beside its problem, with no solver yet."""
    columns = [sensor.name if sensor.column is None else sensor.column for sensor in sensors]
    measured = np.stack(
        [log.temperatures(name, problem.temperature_unit) for name in columns], axis=1
    )
    present = np.isfinite(measured)
    for name, column in zip(columns, present.T, strict=True):
        if not column.any():
            raise InputError(f"The column {name!r} of {log.source} has no readings. Use another.")
    fitted = present & np.array([bool(sensor.fit) for sensor in sensors])
    if not fitted.any():
        raise InputError("Every sensor has fit = false. At least one must be fitted.")
    if log.times is not None and fitted.any(axis=1).sum() < 3:
        raise InputError(f"There are fewer than 3 readings in {log.source}. Give a longer record.")
    if isinstance(start := problem.initial_temperature, Column) and log.times is not None:
        # The model starts from this reading, so matching it says nothing of the noise.
        fitted[0] &= [log.find(name) != log.find(start.name) for name in columns]
    bound = bind_columns((problem, sensors), problem, log, on_samples=True)
    return Record(bound[0], bound[1], log.times, measured, fitted, None)


def build(
    inputs: Inputs, ranges: Sequence[Mapping[str, Any]] | None = None
) -> tuple[Misfit, np.ndarray]:
    """A checked misfit with no solvers yet. `ranges` are the temperatures that a fit reached."""
    records = tuple(map(read_record, *inputs[:3]))
    found: dict[str, list[tuple[int, Slot]]] = {}
    for run, record in enumerate(records):
        everything = slots((record.problem, record.sensors))
        checks.check_names(record.problem, everything, record.times is None)
        kinds = quantities(record.problem, everything)
        for slot in everything:
            if isinstance(slot.value, Unknown | UnknownFunction | Uncertain):
                _check_used(record.problem, slot, everything, len(records))
                common = inputs.shared or slot.path in record.problem.parameters
                own = "t" in slot.value.names() or not common
                path = inputs.prefix(run) * own + slot.path
                found.setdefault(path, []).append((run, slot._replace(quantity=kinds[slot.path])))
    blocks: list[Block] = []
    tolerances: list[Block] = []
    starts = []
    for path, places in sorted(found.items(), key=lambda item: len(item[1][0][1].value.names())):
        value, unit = places[0][1].value, places[0][1].quantity.unit or ""
        if any(type(slot.value) is not type(value) for _, slot in places):
            raise InputError(f"The problems disagree on what {path} is. Declare it alike in each.")
        targets = tuple((run, slot.path) for run, slot in places)
        if isinstance(value, Uncertain):
            tolerances.append(_tolerance(path, targets, value.std, len(tolerances)))
            continue
        scale, guess = _scale(records[places[0][0]], places[0][1])
        points = _points(records, places, ranges) if isinstance(value, UnknownFunction) else ()
        if unit == "T":
            unit = "°C" if records[0].problem.temperature_unit == "C" else "K"
        start, sharp = blocks[-1].span.stop if blocks else 0, getattr(value, "sharp", False)
        of, along = getattr(value, "of", ()), getattr(value, "along", None)
        blocks.append(Block(scale, points, path, targets, of, start, unit, sharp, along=along))
        starts.append(np.full(blocks[-1].size, scale.coordinate(guess)))
    _check_count(blocks, records)
    tolerances += _first_readings(inputs, len(tolerances))
    misfit, x = Misfit(records, tuple(blocks), tuple(tolerances)), np.concatenate(starts)
    for record, (problem, sensors) in zip(records, misfit.filled(x, np), strict=True):
        checks.check(problem, record.times, sensors)
    return misfit, x


def _check_used(problem: Problem, slot: Slot, everything: list[Slot], runs: int) -> None:
    if slot.path in problem.parameters and runs == 1 and not isinstance(slot.value, Uncertain):
        places = [other.value for other in everything if other.path not in problem.parameters]
        if slot.path not in problem.scope(np).reads(*places):
            raise InputError(f"No value uses the unknown {slot.path!r}. Use it, or remove it.")


def _check_count(blocks: list[Block], records: tuple[Record, ...]) -> None:
    if not blocks:
        raise InputError(
            "Nothing is unknown, so there is nothing to fit. Mark a number or a history as "
            "unknown, or use solve."
        )
    numbers, readings = sum(not one.of for one in blocks), sum(one.fitted.sum() for one in records)
    if numbers > MAX_NUMBERS:
        raise InputError(f"There are over {MAX_NUMBERS} unknown numbers. Use an unknown function.")
    if len(blocks) > readings:
        raise InputError(
            f"There are {len(blocks)} unknowns and only {readings} reading(s). Add sensors, or "
            "give values for some unknowns."
        )


def _tolerance(path: str, targets: Any, std: float, index: int) -> Block:
    return Block(Scale(None, None, std), (), path, targets, (), index, "")


def _first_readings(inputs: Inputs, count: int) -> list[Block]:
    """An initial temperature that is one reading of the log carries that reading's noise."""
    found: list[Block] = []
    for run, (problem, log) in enumerate(zip(inputs.problems, inputs.logs, strict=True)):
        if isinstance(start := problem.initial_temperature, Column) and log.times is not None:
            readings = log.temperatures(start.name, problem.temperature_unit)
            least = 1e-7 * np.nanmax(np.abs(readings)) + 1e-12
            std = float(np.fmax(estimate_noise(log.times, readings), least))
            path = "initial_temperature"
            found.append(
                _tolerance(inputs.prefix(run) + path, ((run, path),), std, count + len(found))
            )
    return found


def _scale(record: Record, slot: Slot) -> tuple[Scale, float]:
    """The scale of an unknown and its guess, inside both its own and its physical bounds."""
    value, quantity = slot.value, slot.quantity
    low, high = _physical_range(record, slot)
    if value.bounds is not None:
        low, high = max(low, value.bounds[0]), min(high, value.bounds[1])
    guess = _default_guess(record, quantity, low, high) if value.guess is None else value.guess
    if not (low < high and low <= guess <= high) or (quantity.positive and guess <= 0):
        raise InputError(
            f"The guess {guess:g} or the bounds of {slot.path} are outside its range, {low:g} to "
            f"{high:g}. Give a guess inside it, of roughly the right size."
        )
    return Scale.within(low, high, abs(guess) or 1.0), guess


def _physical_range(record: Record, slot: Slot) -> tuple[float, float]:
    body = record.problem.body
    owners = [f"{sensor.name}.position" for sensor in record.sensors]
    if slot.path in owners and isinstance(body, Layered):
        scope = record.problem.scope(np)
        if not any(
            isinstance(one, Unknown)
            for one in scope.reached(*(layer.thickness for layer in body.layers))
        ):
            low, high = body.extent(scope)[body.axis]
            return float(low), float(high)
    return slot.quantity.lower, slot.quantity.upper


def _default_guess(record: Record, quantity: Quantity, low: float, high: float) -> float:
    guess = _GUESSES.get(quantity.unit or "", 0.0)
    if quantity.unit == "T":
        guess = float(record.measured[record.fitted][0])
    if low < guess < high:
        return guess
    if np.isfinite(high - low):
        return float(np.clip(guess, low + 0.1 * (high - low), high - 0.1 * (high - low)))
    return low + max(1.0, 0.1 * abs(low)) if np.isfinite(low) else high - max(1.0, 0.1 * abs(high))


def _points(
    records: tuple[Record, ...],
    places: list[tuple[int, Slot]],
    ranges: Sequence[Mapping[str, Any]] | None,
) -> tuple[np.ndarray, ...]:
    run, slot = places[0]
    record, value = records[run], slot.value
    axes = [record.times] if "time" in value.of else []
    if value.of == ("time",):
        return tuple(axes)
    if isinstance(value.points, tuple):
        return (*axes, np.array(value.points))
    region, scope = _region(record, slot), record.problem.scope(np)
    if "temperature" in value.of:
        reached = [records[at].measured for at, _ in places]
        if ranges is not None and all(region in ranges[at] for at, _ in places):
            reached = [ranges[at][region] for at, _ in places]
        low, high = min(map(np.nanmin, reached)), max(map(np.nanmax, reached))
    else:
        low, high = record.problem.body.samples(scope, region).extent[value.along or "position"]
    if not low < high:
        raise InputError(f"{slot.path} has no range of {value.of[-1]} to vary over. Fit a number.")
    heights = (
        _heights(record, region, value.along) if axes and value.points is None else np.zeros(0)
    )
    if len(heights) > 1:
        return (*axes, heights)
    return (*axes, np.linspace(low, high, value.points or (2 if axes else _POINTS)))


def _region(record: Record, slot: Slot) -> str:
    """The face or layer of an unknown; for a parameter, that of the first place to use it."""
    problem = record.problem
    if slot.path in problem.parameters:
        users = (one for one in slots(problem) if one.path not in problem.parameters)
        slot = next((one for one in users if slot.path in problem.scope(np).reads(one.value)), slot)
    region = slot.path.split(".")[0]
    on_face = region in problem.body.faces and problem.body.dimensions == 1
    if on_face and "position" in problem.scope(np).reads(slot.value):
        raise InputError(f"{slot.path} cannot vary along the face of a one-dimensional body.")
    return region


def _heights(record: Record, region: str, along: str | None) -> np.ndarray:
    """Where the fitted sensors are along a face."""
    body, scope = record.problem.body, record.problem.scope(np)
    if not isinstance(body, Layered):
        return np.zeros(0)
    axis = body.coordinates.index(along or body.axis)
    if region in body.faces and along is None:
        axis = 1 - body.coordinates.index(body.face(region)[0])
    return np.unique([sensor.location(scope)[axis] for sensor in record.sensors if sensor.fit])


def cases_at(misfit: Misfit, x: np.ndarray) -> list[tuple[Problem, bool]]:
    """What the choice of a solver looks at: each record's problem, and whether it is steady."""
    pairs = zip(misfit.filled(x, np), misfit.records, strict=True)
    return [(problem, record.times is None) for (problem, _), record in pairs]


def with_solvers(misfit: Misfit, x: np.ndarray, wanted: Wanted, refinement: int = 0) -> Misfit:
    """The misfit with solvers whose resolution suits the unknowns `x`."""
    records = []
    for record, (problem, _) in zip(misfit.records, misfit.filled(x, np), strict=True):
        method = choose_method(problem, record.times is None, wanted)
        if any(block.is_history for block in misfit.blocks):
            method = method.lean(problem)
        for _ in range(refinement):
            method = method.refined()
        records.append(replace(record, solver=method.prepare(problem, record.times)))
    return replace(misfit, records=tuple(records))
