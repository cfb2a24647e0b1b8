"""From problems, logs and sensors to a `Misfit` and the vector to start from."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.inverse.objective.blocks import Occurrence, Ranges, nuisance_block, unknown_block
from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.records import in_one_unit, read_record
from diffheat.logs.binding import keys_of, quantities
from diffheat.logs.data_frames import as_log
from diffheat.logs.log import Log
from diffheat.logs.period import Period, periods_of
from diffheat.logs.spikes import estimate_noise
from diffheat.model import checks
from diffheat.model.derived import Derived, GivenDerived
from diffheat.model.dimensional_analysis import units_by_path
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import Slot, replace, slots
from diffheat.model.unknowns import Column, Uncertain, Unknown, UnknownFunction
from diffheat.model.values.callables import as_of_now
from diffheat.output.origin import Origin
from diffheat.solvers.base import ACCEPTED_ERROR
from diffheat.solvers.registry import Wanted, choose_method
from diffheat.solvers.request import Time

MAX_NUMBERS = 200
# The error of a first reading in a log with no noise: a fraction of the largest, and some K more.
_LEAST_RELATIVE_ERROR = 1e-7
_LEAST_ERROR = 1e-12
# In a shorter log the curvature of the signal would pass for noise.
_FEWEST_FOR_NOISE = 50


class NamedColumns(Protocol):
    """A data frame, or a mapping from names to arrays."""

    def items(self) -> Iterable[tuple[Hashable, object]]: ...


Data: TypeAlias = Log | NamedColumns
SensorSets: TypeAlias = Sensor | Sequence[Sensor] | Sequence[Sequence[Sensor]]
"""The sensors of every log, or a list of them for each."""
Starts: TypeAlias = Time | Sequence[Time | None] | None
Windows: TypeAlias = Sequence[Time] | Sequence[Sequence[Time] | None] | None


class Inputs(NamedTuple):
    """A problem, a log, sensors and a period for each run. `shared`: all are one problem."""

    problems: list[Problem]
    logs: list[Log]
    sensors: list[tuple[Sensor, ...]]
    shared: bool
    periods: list[Period]
    derived: Derived

    def origin(self, solver: Wanted) -> Origin:
        """What a report says of them."""
        files = [log.path for log in self.logs if log.path is not None]
        return Origin(self.problems[0], self.sensors[0], solver, files)

    def prefix(self, run: int) -> str:
        """What the paths of a run's own unknowns start with."""
        return f"log{run + 1}." if len(self.logs) > 1 else ""


def gather(
    problem: Problem | Sequence[Problem],
    data: Data | Sequence[Data],
    sensors: SensorSets,
    start: Starts = None,
    fit_window: Windows = None,
    derived: GivenDerived | None = None,
) -> Inputs:
    """Bring the forms that `fit` accepts into one, with each callable as it is now."""
    logs = [as_log(one) for one in (data if isinstance(data, Sequence) else [data])]
    shared = not isinstance(problem, list | tuple)
    given = [problem] * len(logs) if shared else _items(problem)
    sets = _items(sensors)
    if not (sets and isinstance(sets[0], list | tuple)):
        sets = [sets] * len(logs)
    if not logs or len(given) != len(logs) or len(sets) != len(logs):
        raise InputError("Give one problem and one list of sensors, or one of each for every log.")
    problems = [one for one in given if isinstance(one, Problem)]
    if len(problems) < len(given):
        raise InputError("fit needs a Problem first, then the log, then the sensors.")
    pairs = list(zip(problems, map(_checked_sensors, sets), strict=True))
    runs = [as_of_now(pair) for pair in pairs]
    formulas = Derived.checked(derived)
    periods = periods_of(start, fit_window, len(logs))
    problems = [one for one, _ in runs]
    return Inputs(problems, logs, [own for _, own in runs], shared, periods, formulas)


def _items(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) else [given]


def _checked_sensors(given: object) -> tuple[Sensor, ...]:
    items = _items(given)
    sensors = tuple(one for one in items if isinstance(one, Sensor))
    if not sensors or len(sensors) < len(items):
        raise InputError('A fit needs sensors, such as [Sensor("TC1", position=0.004)].')
    return sensors


def read_records(inputs: Inputs) -> tuple[Record, ...]:
    """Each log's readings beside its problem, with no solver yet."""
    each = inputs.problems, inputs.logs, inputs.sensors, inputs.periods
    records = in_one_unit(list(map(read_record, *each)))
    inputs.derived.check([record.problem for record in records])
    return records


def build(
    inputs: Inputs, ranges: Ranges | None = None, *, needs_unknowns: bool = True
) -> tuple[Misfit, Float[np.ndarray, "size"]]:
    """A checked misfit with no solvers yet, and its vector at the guesses.

    A function of temperature spans the `ranges` that a fit has reached, or else the readings.
    """
    records = read_records(inputs)
    blocks: list[Block] = []
    nuisances: list[Block] = []
    start = np.zeros(0)
    for path, occurrences in _occurrences(inputs, records).items():
        value = occurrences[0].slot.value
        if any(type(one.slot.value) is not type(value) for one in occurrences):
            raise InputError(f"The problems disagree on what {path} is. Declare it alike in each.")
        if isinstance(value, Uncertain):
            targets = tuple(one.target for one in occurrences)
            nuisances.append(nuisance_block(path, targets, value.std, len(nuisances)))
        else:
            block, guess = unknown_block(path, occurrences, records, len(start), ranges)
            blocks.append(block)
            start = np.concatenate([start, guess])
    if needs_unknowns and not blocks:
        raise InputError(
            "Nothing is unknown, so there is nothing to fit. Mark a number or a history as "
            "unknown, or use solve."
        )
    _check_count(blocks, records)
    nuisances += _first_readings(inputs, len(nuisances))
    misfit = Misfit(records, tuple(blocks), tuple(nuisances))
    for record, (problem, sensors) in zip(records, misfit.filled(start, np), strict=True):
        checks.check(problem, record.times, sensors)
    return misfit, start


def _occurrences(inputs: Inputs, records: Sequence[Record]) -> dict[str, list[Occurrence]]:
    """Where each unknown and uncertain number occurs, by its path in a result; numbers first.

    A history belongs to its own run. Anything else is common to the runs of one problem, and among
    separate problems if it is one of their `parameters`.
    """
    found: dict[str, list[Occurrence]] = {}
    for run, record in enumerate(records):
        everything = slots((record.problem, record.sensors))
        units = units_by_path(record.problem, record.sensors)
        inputs.derived.within(record.problem).units(record.problem, units)  # for a wrong label
        kinds = quantities(record.problem, everything)
        for slot in everything:
            if not isinstance(slot.value, Unknown | UnknownFunction | Uncertain):
                continue
            if len(records) == 1 and not isinstance(slot.value, Uncertain):
                _check_used(record.problem, slot.path, everything)
            is_history = "t" in slot.value.names()
            is_common = not is_history and (inputs.shared or slot.path in record.problem.parameters)
            path = slot.path if is_common else inputs.prefix(run) + slot.path
            occurrence = Occurrence(
                run, slot._replace(quantity=kinds[slot.path]), units.get(slot.path, "")
            )
            found.setdefault(path, []).append(occurrence)
    variables = {path: len(found[path][0].slot.value.names()) for path in found}
    return {path: found[path] for path in sorted(found, key=variables.__getitem__)}


def _check_used(problem: Problem, path: str, everything: Sequence[Slot]) -> None:
    if path in problem.parameters:
        users = [slot.value for slot in everything if slot.path not in problem.parameters]
        if path not in problem.scope(np).reads(*users):
            raise InputError(f"No value uses the unknown {path!r}. Use it, or remove it.")


def _check_count(blocks: Sequence[Block], records: Sequence[Record]) -> None:
    if sum(not block.of for block in blocks) > MAX_NUMBERS:
        raise InputError(f"There are over {MAX_NUMBERS} unknown numbers. Use an unknown function.")
    readings = sum(record.fitted.sum() for record in records)
    if len(blocks) > readings:
        raise InputError(
            f"There are {len(blocks)} unknowns and only {readings} reading(s). Add sensors, or "
            "give values for some unknowns."
        )


def _first_readings(inputs: Inputs, first_index: int) -> list[Block]:
    """The nuisance parameters of initial temperatures that are one noisy reading of a log."""
    found: list[Block] = []
    path = "initial_temperature"
    for run, (problem, log) in enumerate(zip(inputs.problems, inputs.logs, strict=True)):
        if isinstance(start := problem.initial_temperature, Column) and log.times is not None:
            each = [
                log.temperatures(one, problem.temperature_unit) for one in keys_of(log, start.name)
            ]
            readings = np.mean(each, axis=0)
            least = _LEAST_RELATIVE_ERROR * np.nanmax(np.abs(readings)) + _LEAST_ERROR
            std = float(np.fmax(estimate_noise(log.times, readings), least))
            index = first_index + len(found)
            found.append(nuisance_block(inputs.prefix(run) + path, ((run, path),), std, index))
    return found


def cases_at(misfit: Misfit, x: Float[np.ndarray, "size"]) -> list[tuple[Problem, bool]]:
    """What the choice of a solver looks at: each record's problem, and whether it is steady."""
    pairs = zip(misfit.filled(x, np), misfit.records, strict=True)
    return [(problem, record.is_steady) for (problem, _), record in pairs]


def with_solvers(
    misfit: Misfit, x: Float[np.ndarray, "size"], wanted: Wanted, refinement: int = 0
) -> Misfit:
    """The misfit with solvers whose resolution suits the unknowns `x`."""
    records = []
    for record, (problem, steady) in zip(misfit.records, cases_at(misfit, x), strict=True):
        method = choose_method(problem, steady, wanted)
        if misfit.has_history:
            method = method.lean(problem)
        noise = _relative_noise(record) if misfit.functions and not steady else 0.0
        method = method.sufficient(problem, noise)
        for _ in range(refinement):
            method = method.refined()
        solver = method.prepare(problem, record.times)
        if noise > ACCEPTED_ERROR:
            solver = solver.expecting(_range_of_temperatures(record))
        records.append(replace(record, solver=solver))
    return replace(misfit, records=tuple(records))


def _range_of_temperatures(record: Record) -> float:
    """The least among the fitted thermometers, in K; 0 if there is none."""
    columns = zip(record.sensors, record.measured.T, record.fitted.T, strict=True)
    ranges = [
        _bulk_range(readings[fitted]) * sensor.scale
        for sensor, readings, fitted in columns
        if sensor.reads_temperature and fitted.any()
    ]
    return float(min(ranges, default=0.0))


def _relative_noise(record: Record) -> float:
    """The least of the sensors' noises, each over its own range; 0 if that is not to be had."""
    shares = []
    for sensor, column, fitted in zip(
        record.sensors, record.measured.T, record.fitted.T, strict=True
    ):
        readings = column[fitted]
        if len(readings) >= _FEWEST_FOR_NOISE and (span := _bulk_range(readings)) > 0:
            found = estimate_noise(record.sample_times[fitted], readings)
            shares.append(min(found, (sensor.noise or np.inf) / sensor.scale) / span)
    return float(np.nan_to_num(np.min(shares or [0.0])))


def _bulk_range(readings: Float[np.ndarray, "n"]) -> float:
    """That of a running median of five, which a spike does not widen."""
    windows = np.lib.stride_tricks.sliding_window_view(readings, min(5, len(readings)))
    return float(np.ptp(np.median(windows, axis=1)))
