"""From a log to a `Record`: the readings at the model's times, in one unit of noise.

Every method takes the readings as one vector. So a sensor whose unit is not that of the fit has its
readings divided by a scale, which makes its noise as large as that of the others.
"""

from collections.abc import Sequence

import numpy as np

from diffheat.errors import InputError
from diffheat.inverse.objective.misfit import Record, unit_of_fit
from diffheat.logs.binding import bind_columns, keys_of, read_sensors
from diffheat.logs.log import Log
from diffheat.logs.period import Period
from diffheat.logs.spikes import estimate_noise
from diffheat.model import checks
from diffheat.model.bodies import Layered
from diffheat.model.idealisations import made_finite
from diffheat.model.problem import Problem
from diffheat.model.sensor import LoggedSensor, Sensor
from diffheat.model.slots import replace, slots
from diffheat.model.unknowns import Column, UnknownFunction

_FEWEST_SAMPLES = 3
# Fewer readings than this show nothing of their noise.
_FEWEST_FOR_NOISE = 5
# Readings with no noise count as if they had this fraction of their range.
_LEAST_NOISE = 1e-4
# That of the fit's own sensors, if nothing tells. Only its ratio to the others' matters.
_USUAL_NOISE = 0.1


def read_record(problem: Problem, log: Log, sensors: tuple[Sensor, ...], period: Period) -> Record:
    """With no solver yet, and every reading in its own unit."""
    unknown = [slot.value for slot in slots(problem) if isinstance(slot.value, UnknownFunction)]
    times = period.model_times(log, has_history=any("time" in one.of for one in unknown))
    sensors, measured = read_sensors(sensors, log, times, problem.temperature_unit)
    for sensor, column in zip(sensors, measured.T, strict=True):
        if np.isnan(column).all():
            raise InputError(
                f"The column {sensor.columns!r} of {log.source} has no readings. Use another."
            )
    counts = np.ones(1, bool) if times is None else period.counts(times)
    measured[~counts] = np.nan
    fitted = np.isfinite(measured) & np.array([bool(sensor.fit) for sensor in sensors])
    if not any(sensor.fit for sensor in sensors):
        raise InputError("Every sensor has fit = false. At least one must be fitted.")
    if times is not None and fitted.any(axis=1).sum() < _FEWEST_SAMPLES:
        where = log.source if period == Period() else f"the fitted part of {log.source}"
        raise InputError(
            f"There are fewer than {_FEWEST_SAMPLES} readings in {where}. Give a longer record."
        )
    starts_unseen = False
    if times is not None and log.times is not None:
        first_row = int(np.searchsorted(times, log.times[log.times >= times[0]][0]))
        starts_unseen = max(first_row, int(np.argmax(counts))) > 1
        if isinstance(start := problem.initial_temperature, Column):
            # The model starts from this reading, so matching it says nothing of the noise.
            fitted[first_row] &= [
                keys_of(log, one.columns) != keys_of(log, start.name) for one in sensors
            ]
    has_columns = any(isinstance(slot.value, Column) for slot in slots(problem))
    problem, sensors = bind_columns((problem, sensors), problem, log, times)
    checks.check_structure(problem, sensors, slots((problem, sensors)), times is None)
    _refuse_unknown_offsets(problem, sensors)
    problem = made_finite(problem, times, sensors)
    if times is not None and not has_columns:  # logged inputs have mostly been acting before
        is_unsure = [_jumps_at_the_start(problem, one) for one in sensors]
        measured[0, is_unsure] = np.nan
        fitted[0, is_unsure] = False
    return Record(problem, sensors, times, measured, fitted, None, starts_unseen=starts_unseen)


def _jumps_at_the_start(problem: Problem, sensor: Sensor) -> bool:
    """A flux sensor on a face that the test begins to heat may first read either side of that."""
    body = problem.body
    if not sensor.senses_flux or problem.starts_steady or not isinstance(body, Layered):
        return False
    scope = problem.scope(np)
    at = sensor.location(scope)
    ends = body.extent(scope)
    return any(
        np.isclose(at[body.coordinates.index(axis)], ends[axis][side], atol=0)
        for axis, side in map(body.face, problem.boundaries)
    )


def _refuse_unknown_offsets(problem: Problem, sensors: Sequence[Sensor]) -> None:
    for sensor in sensors:
        reached = problem.scope(np).reached(sensor.offset)
        if any(isinstance(one, UnknownFunction) for one in reached):
            raise InputError(
                f"{sensor.name}.offset cannot follow an unknown history. Give it unknown numbers, "
                "as with a drift, or a column of the log."
            )


def in_one_unit(records: Sequence[Record]) -> tuple[Record, ...]:
    """With a scale for each sensor whose unit is not that of the fit."""
    unit = unit_of_fit(records)
    if all(sensor.unit == unit for record in records for sensor in record.sensors):
        return tuple(records)
    levels = [
        _noise_level(record, column)
        for record in records
        for column, sensor in enumerate(record.sensors)
        if sensor.unit == unit and sensor.fit
    ]
    known = [level for level in levels if level]
    reference = float(np.sqrt(np.mean(np.square(known)))) if known else _USUAL_NOISE
    return tuple(_scaled(record, unit, reference) for record in records)


def _scaled(record: Record, unit: str, reference: float) -> Record:
    sensors = []
    for column, sensor in enumerate(record.sensors):
        if sensor.unit != unit:
            level = _noise_level(record, column)
            if level is None and sensor.fit:
                raise InputError(
                    f"{sensor.name} reads {sensor.unit}, and others {unit}. Its readings are too "
                    "few or too even to show how to weigh it against them. Give it its `noise`."
                )
            size = np.nanmax(np.abs(record.measured[:, column]), initial=0.0) or 1.0
            sensor = LoggedSensor.of(sensor, sensor.unit, float(level or size) / reference)
        sensors.append(sensor)
    measured = record.measured / np.array([sensor.scale for sensor in sensors])
    return replace(record, sensors=tuple(sensors), measured=measured)


def _noise_level(record: Record, column: int) -> float | None:
    readings = record.measured[:, column]
    present = readings[np.isfinite(readings)]
    if record.sensors[column].noise or len(present) < _FEWEST_FOR_NOISE:
        return record.sensors[column].noise
    return (
        float(max(estimate_noise(record.times, readings), _LEAST_NOISE * np.ptp(present))) or None
    )
