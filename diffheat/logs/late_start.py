"""Signs that something happened to the body before its model starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.logs.period import Period
from diffheat.model.checks import typical_temperature
from diffheat.model.problem import Problem
from diffheat.model.slots import Slot, slots
from diffheat.model.values.pulses import Pulse
from diffheat.model.values.scope import SPACE

# A clock beyond this many seconds, three years, tells the date. Its zero means nothing.
_CALENDAR = 1e8
# What is left out of an input, or of the duration, counts from this fraction on.
_NEGLIGIBLE = 1e-3
# Many a logger stamps its first row one step after 0. That is late only in a short log.
_FIRST_STEP = 1.5
_SHORT_LOG = 5e-3
_SAMPLES = 256
# A slope shows motion at so many standard errors, if it also moves the readings by as many
# deviations, and would move them by this fraction of their range over the whole log.
_SURE = 4.0
_NOTICEABLE = 0.05
# Heating that begins with the log gathers pace: its slope grows by more than this factor.
_GATHERING = 1.5
# The stretches that are tried, in readings, up to this fraction of the log.
_STRETCHES = np.unique(np.round(3 * np.sqrt(2) ** np.arange(30)).astype(int))
_LONGEST_STRETCH = 0.05


def late_start_warnings(
    problem: Problem, times: Float[np.ndarray, "times"], period: Period, moving: str | None = None
) -> list[str]:
    """`times` begin with the model's start. `moving` names a sensor that is not at rest then."""
    first = float(times[0])
    early = _early_inputs(problem, times, only_pulses=period.start is not None)
    if period.start is not None:
        return [
            f"{sign}, but the model starts at {first:.10g} s, and leaves out what came before. Set "
            "time.start earlier."
            for sign in early
        ]
    signs = early or (["its clock starts well after 0"] if _is_late(times) else [])
    if moving is not None:
        signs.append(f"the readings of {moving} are already moving")
    if not signs:
        return []
    state = "in a steady state" if problem.starts_steady else "at its initial temperature"
    return [
        f"The model starts at the log's first row, {first:.10g} s, but {' and '.join(signs)}. "
        "Whatever came before that row is left out, and the results may be far off. Set time.start "
        f"(in Python, start) to when the body was {state}; {first:.10g} confirms the first row. To "
        "leave out early readings use data.fit_window, since data.window restarts the model too."
    ]


def _is_late(times: Float[np.ndarray, "times"]) -> bool:
    duration = times[-1] - times[0]
    usual = min(_FIRST_STEP * np.median(np.diff(times)), _SHORT_LOG * duration)
    return bool(max(usual, _NEGLIGIBLE * duration) < times[0] < _CALENDAR)


def _early_inputs(
    problem: Problem, times: Float[np.ndarray, "times"], only_pulses: bool
) -> list[str]:
    scope = problem.scope(np)
    found = []
    for slot in slots((problem.body, dict(problem.boundaries))):
        is_pulse = any(isinstance(one, Pulse) for one in scope.reached(slot.value))
        if "t" in scope.reads(slot.value) and (is_pulse or not only_pulses):
            since = _acts_since(problem, slot, times[0], times[-1])
            found += [] if since is None else [f"{slot.path} acts from {since:.6g} s"]
    return found


def _acts_since(problem: Problem, slot: Slot, first: float, last: float) -> float | None:
    """When an input left its earliest value, if a part of its course that counts is too early."""
    scope = problem.scope(np)
    breakpoints = scope.breakpoints({"t"}, slot.value)
    breakpoints = breakpoints[np.isfinite(breakpoints) & (breakpoints < last)]
    earliest = np.min(breakpoints, initial=0.0 if 0 < first < _CALENDAR else first)
    if earliest >= first:
        return None
    if scope.reads(slot.value) & SPACE:
        scope = problem.body.samples(scope, slot.path.split(".")[0])
    even = [np.linspace(low, high, _SAMPLES) for low, high in ((earliest, first), (first, last))]
    knots = np.unique(np.concatenate([*even, breakpoints[: _SAMPLES**2 // 64]]))
    before = earliest - _NEGLIGIBLE * (knots[1] - knots[0])
    t = np.append(before, (knots[1:] + knots[:-1]) / 2)[:, None]
    values = scope.at(t=t, T=typical_temperature(problem))(slot.value) + 0 * t
    rest = np.nan_to_num(values[0], posinf=0, neginf=0)
    amounts = np.nan_to_num(np.abs(values[1:] - rest)).mean(axis=1) * np.diff(knots)
    lost = np.cumsum(amounts * (knots[:-1] < first))
    if not lost[-1] > _NEGLIGIBLE * amounts.sum():
        return None
    return float(knots[np.argmax(lost > _NEGLIGIBLE**2 * lost[-1])])


class Motion(NamedTuple):
    """The `slope` of a series' first `length` readings, per s, with its standard error."""

    length: int
    slope: float
    std: float


def motion_of(
    times: Float[np.ndarray, "n"], values: Float[np.ndarray, "n"], count: int, noise: float
) -> Motion:
    centred = times[:count] - np.mean(times[:count])
    slope = centred @ (values[:count] - values[0]) / (centred @ centred)
    return Motion(count, float(slope), float(noise / np.linalg.norm(centred)))


def initial_motion(
    times: Float[np.ndarray, "n"], values: Float[np.ndarray, "n"], noise: float
) -> Motion | None:
    """That of readings which move from the very first, and no slower than they then go on."""
    longest = max(_LONGEST_STRETCH * len(times), _STRETCHES[0])
    for count in _STRETCHES[(longest >= _STRETCHES) & (len(times) >= 2 * _STRETCHES)].tolist():
        first = motion_of(times, values, count, noise)
        speed = abs(first.slope)
        if speed > _SURE * first.std and speed * (times[count - 1] - times[0]) > _SURE * noise:
            following = motion_of(times[count - 1 :], values[count - 1 :], count, noise)
            is_steady = 0 < following.slope / first.slope <= _GATHERING
            return (
                first
                if is_steady and speed * np.ptp(times) > _NOTICEABLE * np.ptp(values)
                else None
            )
    return None
