"""Warnings from the first readings: a wrong initial temperature, or a body not at rest."""

from collections.abc import Mapping

import numpy as np

from diffheat.inverse.result import Run
from diffheat.inverse.uncertainty.statistics import Series
from diffheat.inverse.uncertainty.steady_start import forgets_start
from diffheat.logs.late_start import initial_motion, late_start_warnings, motion_of
from diffheat.logs.period import Period
from diffheat.model.clock import from_start
from diffheat.model.sensor import Sensor
from diffheat.solvers.sensors import calibration_of

# A wrong start is one that is both beyond the noise, and a visible fraction of the readings' range.
_START_DEVIATIONS = 5
_START_FRACTION = 0.02
# A model has copied a first reading if it is within this fraction of the noise. That reading is
# judged by so many after it.
_SAME_START = 1e-3
_LEVEL_READINGS = 8
# A gap within this many K of 0 °C in kelvin suggests the other unit.
_ZERO_CELSIUS = 273.15
_UNIT_SLIP_MARGIN = 20
# A model explains a first slope unless it is off by this fraction and so many standard errors.
_UNEXPLAINED = 0.2
_SURE = 3


def first_reading_warnings(run: Run, noise: float) -> list[str]:
    """A first reading far from the initial temperature is a wrong unit or a wrong start."""
    if run.times is None:
        return []
    found = []
    for sensor in (sensor for sensor in run.sensors if sensor.fit):
        name = sensor.name
        own = noise * run.scales[name]
        measured = run.counted[name]
        modelled = run.modelled[name]
        gap = abs(measured[0] - modelled[0])
        span = np.nanmax(run.measured[name]) - np.nanmin(run.measured[name])
        if gap > _START_DEVIATIONS * own and gap > _START_FRACTION * span:
            found.append(
                f"{run.prefix}{name} starts at {measured[0]:.5g}, but the model at "
                f"{modelled[0]:.5g}. {_remedy(run, sensor, gap)}"
            )
        elif (
            sensor.reads_temperature
            and gap < _SAME_START * own
            and (off := _lone_start(measured, own))
        ):
            found.append(
                f"The model starts from the first reading of {run.prefix}{name}, but that is "
                f"{off:.2g} K from those that follow. Give initial_temperature as a number."
            )
    return found


def _remedy(run: Run, sensor: Sensor, gap: float) -> str:
    if sensor.senses_flux and not run.problem.starts_steady:
        return 'If heat was flowing already, use initial_temperature = "steady".'
    if sensor.gain is not None:
        return "Check its offset."
    is_unit_slip = abs(gap - _ZERO_CELSIUS) < _UNIT_SLIP_MARGIN
    return f"Check {'temperature_unit' if is_unit_slip else 'initial_temperature'}."


def _lone_start(readings: Series, noise: float) -> float:
    """How far the first reading is from a level stretch after it; 0 if that is within the noise."""
    following = readings[1:][np.isfinite(readings[1:])][:_LEVEL_READINGS]
    if len(following) < _LEVEL_READINGS or np.std(following) > 2 * noise:
        return 0.0
    off = float(abs(readings[0] - following.mean()))
    return off if off > _START_DEVIATIONS * noise else 0.0


def late_warnings(
    run: Run, period: Period, noise: Mapping[str, float], has_history: bool, copies_start: bool
) -> list[str]:
    """`noise` is each fitted sensor's. `copies_start`: the initial temperature is a column's."""
    if run.times is None:
        return []
    moving = None
    if period.start is None:
        moving = _moving_sensor(run, noise, judges_model=not has_history)
    if moving and forgets_start(run):
        moving = None
    found = late_start_warnings(run.problem, run.times, period, moving)
    is_before_log = all(np.isnan(values[0]) for values in run.measured.values())
    if copies_start and is_before_log and (moving := _moving_sensor(run, noise, False)):
        found.append(
            f"The initial temperature is a first reading, but the model starts before the log, and "
            f"{moving} is already moving there. Give initial_temperature as a number or an unknown."
        )
    if copies_start:
        found += _uncalibrated_start_warnings(run, noise)
    return [f"{run.source}: {one}" for one in found] if run.prefix else found


def _uncalibrated_start_warnings(run: Run, noise: Mapping[str, float]) -> list[str]:
    """A column is copied as it stands, though its sensor's gain and offset say that it is off."""
    problem, elapsed = from_start(run.problem, run.times)
    assert elapsed is not None
    scope = problem.scope(np)
    found = []
    for sensor in (one for one in run.sensors if one.name in noise and not one.senses_flux):
        readings = run.measured[sensor.name]
        present = np.isfinite(readings)
        # An offset that follows a heater's power has not built up by the first reading.
        if not present.any() or "t" in scope.reads(sensor.offset):
            continue
        first = np.interp(0.0, elapsed[present], readings[present])
        is_copied = (
            abs(first - scope(problem.initial_temperature)) < _SAME_START * noise[sensor.name]
        )
        gain = scope(1.0 if sensor.gain is None else sensor.gain)
        off = abs((gain - 1) * first + scope(0.0 if sensor.offset is None else sensor.offset))
        if is_copied and off > _SURE * noise[sensor.name] and not forgets_start(run):
            found.append(
                f"The initial temperature is the raw first reading of {sensor.name}, but by its "
                f"gain and offset that is {off / abs(gain):.2g} K off. Give initial_temperature "
                "as a number or an unknown."
            )
    return found


def _moving_sensor(run: Run, noise: Mapping[str, float], judges_model: bool) -> str | None:
    """One whose first readings move. An unknown history can mimic that, and numbers seldom can."""
    problem, elapsed = from_start(run.problem, run.times)
    assert elapsed is not None
    for sensor in (one for one in run.sensors if one.name in noise):
        baseline = calibration_of(problem, (sensor,), elapsed, np).baselines
        readings = run.measured[sensor.name] - (0 if baseline is None else baseline[:, 0])
        present = np.isfinite(readings)
        motion = initial_motion(elapsed[present], readings[present], noise[sensor.name])
        if motion is None:
            continue
        missed = (run.measured[sensor.name] - run.modelled[sensor.name])[present]
        left = motion_of(elapsed[present], missed, motion.length, noise[sensor.name])
        is_explained = abs(left.slope) < max(_UNEXPLAINED * abs(motion.slope), _SURE * left.std)
        if not (judges_model and is_explained):
            return sensor.name
    return None
