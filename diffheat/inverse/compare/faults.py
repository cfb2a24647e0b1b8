"""Fourier's law with the ordinary faults of a test, each of which can pass for a lag.

The faults that the readings ask for are chosen by forward selection under the BIC. One misfit has
them all, and those that are not being tried are held, so the selection compiles once.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffheat.errors import InputError, SolverError
from diffheat.inverse.compare.law_search import TimeScales, under_law, with_guesses
from diffheat.inverse.fit import FitOptions, fit_misfit
from diffheat.inverse.methods.levenberg_marquardt.method import descend_holding
from diffheat.inverse.objective.build import Inputs, build, read_records, with_solvers
from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.inverse.result import FitResult
from diffheat.model.clock import DelayedProblem
from diffheat.model.laws import Fourier
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import Slot, replace, slots, transform
from diffheat.model.unknowns import Unknown, UnknownFunction
from diffheat.model.values.pulses import Pulse
from diffheat.model.values.scope import Value

FOURIER_WITH_FAULTS = "fourier_with_faults"

_PULSE_LENGTHS = ("duration", "rise_time", "width")
# A delay or a lag is sought from one step of the log, and from this fraction of its duration.
_LONG_FRACTION = 0.02
# A sensor is sought from this fraction of the body, or of a half space's cut, toward its middle.
_DISPLACEMENT = 0.03
_DISPLACEMENT_IN_HALF_SPACE = 0.002
# It stays within a fifth of the body, in those steps: a sensor farther off is no ordinary fault.
_FARTHEST = 0.2 / _DISPLACEMENT
# As a fraction of its trial value, how far from a bound a number is held that belongs on it.
_NEARLY = 1e-9
_ITERATIONS = 25


class Suspect(NamedTuple):
    """A number that a fault would change: what the user has stated, and two values to try."""

    fault: str
    stated: float
    trials: tuple[float, float]
    bounds: tuple[float, float] | None = None

    def trial(self, index: int) -> float:
        return self.trials[index]


Suspects = dict[tuple[int, str], Suspect]
"""By run and path."""


def fit_faults(inputs: Inputs, fourier: FitResult | None, options: FitOptions) -> FitResult:
    """The best fit with one fault or more. It starts from that with none, if there is one."""
    inputs, _ = under_law(inputs, Fourier())
    suspects = _suspects(inputs, read_records(inputs))
    if (apart := _named_apart(inputs, suspects)) is not inputs:
        inputs, suspects = apart, _suspects(apart, read_records(apart))
    if not suspects:
        raise InputError("Every ordinary fault is an unknown already, so this is Fourier's law.")
    misfit, start = build(_freed(inputs, suspects))
    for block in misfit.numbers if fourier else ():
        if fourier and block.path in fourier.parameters:
            start[block.start] = block.scale.coordinate(fourier.parameters[block.path].value)
    if misfit.functions:
        return _best_whole_fit(inputs, suspects, options)
    options.progress("Choosing among the faults", None)
    selection = _Selection(with_solvers(misfit, start, options.solver), start, suspects)
    faults, x = selection.forward()
    chosen = _freed(inputs, {at: one for at, one in suspects.items() if one.fault in faults})
    chosen = with_guesses(chosen, misfit, x)
    return fit_misfit(chosen, *build(chosen), options)


def _suspects(inputs: Inputs, records: Sequence[Record]) -> Suspects:
    step, duration = TimeScales.of(inputs)
    lags = (step, max(3 * step, _LONG_FRACTION * duration))
    found: Suspects = {}
    for run, record in enumerate(records):
        values = {slot.path: slot.value for slot in slots(record.problem)}
        is_given = functools.partial(_is_given, record.problem)
        scope = record.problem.scope(np)
        # An unknown history has its own timing.
        if not any(
            isinstance(one, UnknownFunction) and "time" in one.of for one in values.values()
        ):
            found[run, "input_delay"] = Suspect("late input", 0.0, lags)
        pulses = [path for path, value in values.items() if isinstance(value, Pulse)]
        for path in (f"{pulse}.{name}" for pulse in pulses for name in _PULSE_LENGTHS):
            if path in values and is_given(values[path]):
                length = float(scope(values[path]))
                found[run, path] = Suspect("slow input", length, (length, length + lags[1]))
        for sensor in (one for one in record.sensors if one.fit):
            if is_given(sensor.time_constant):
                lag = float(scope(0.0 if sensor.time_constant is None else sensor.time_constant))
                trials = (lag + lags[0], lag + lags[1])
                found[run, f"{sensor.name}.time_constant"] = Suspect("slow sensor", lag, trials)
            found |= {(run, path): one for path, one in _displacements(record, sensor).items()}
    return found


def _named_apart(inputs: Inputs, suspects: Suspects) -> Inputs:
    """Logs of one problem share an unknown by its path, so unlike sensors need unlike names."""
    unlike = {
        (run, path.rpartition(".")[0])
        for (run, path), one in suspects.items()
        if inputs.shared
        and one.stated != next(s for at, s in suspects.items() if at[1] == path).stated
    }
    sensors = [
        tuple(
            replace(one, name=f"{one.name}_log{run + 1}", column=one.columns)
            if (run, one.name) in unlike
            else one
            for one in own
        )
        for run, own in enumerate(inputs.sensors)
    ]
    return inputs._replace(sensors=sensors) if unlike else inputs


def _is_given(problem: Problem, value: Value) -> bool:
    return not any(isinstance(one, Unknown) for one in problem.scope(np).reached(value))


def _displacements(record: Record, sensor: Sensor) -> dict[str, Suspect]:
    """Across the layers. One along them, in two dimensions, does not act as a lag."""
    body = record.problem.layered_body
    path, value, _ = slots((sensor,))[body.coordinates.index(body.axis)]
    if not _is_given(record.problem, value):
        return {}
    scope = record.problem.scope(np)
    at = float(scope(value))
    low, high = map(float, body.extent(scope)[body.axis])
    fraction = _DISPLACEMENT_IN_HALF_SPACE if body.layers[-1].is_unbounded else _DISPLACEMENT
    move = fraction * (high - low) * (1 if at < (low + high) / 2 else -1)
    reach = _FARTHEST * abs(move)
    bounds = (max(low, at - reach), min(high, at + reach))
    return {path: Suspect("misplaced sensor", at, (at + move, at + 4 * move), bounds)}


def _freed(inputs: Inputs, suspects: Suspects) -> Inputs:
    """The inputs with each suspect as an unknown, at its first trial."""

    def freed(run: int) -> tuple[Problem, tuple[Sensor, ...]]:
        def change(slot: Slot) -> Value:
            suspect = suspects.get((run, slot.path))
            return slot.value if suspect is None else Unknown(suspect.trials[0], suspect.bounds)

        problem = inputs.problems[run]
        if (run, "input_delay") in suspects:
            problem = DelayedProblem.of(problem)
        sensors = tuple(
            replace(one, time_constant=0.0)
            if (run, f"{one.name}.time_constant") in suspects
            else one
            for one in inputs.sensors[run]
        )
        return transform((problem, sensors), change)

    problems, sensors = zip(*map(freed, range(len(inputs.logs))), strict=True)
    return inputs._replace(problems=list(problems), sensors=list(sensors))


class _Tried(NamedTuple):
    score: float
    faults: frozenset[str]
    x: Float[np.ndarray, "numbers"]


class _Selection:
    def __init__(
        self, misfit: Misfit, start: Float[np.ndarray, "numbers"], suspects: Suspects
    ) -> None:
        self._misfit = misfit
        self._suspects = {
            block.start: suspects[block.targets[0]]
            for block in misfit.blocks
            if block.targets[0] in suspects
        }
        self._faultless = self._moved(
            start, None, lambda one: one.stated + _NEARLY * (one.trials[1] - one.stated)
        )

    def _moved(
        self,
        x: Float[np.ndarray, "numbers"],
        faults: frozenset[str] | None,
        value: Callable[[Suspect], float],
    ) -> Float[np.ndarray, "numbers"]:
        """With other values for the suspects of some faults, or of all."""
        moved = x.copy()
        for index, suspect in self._suspects.items():
            if faults is None or suspect.fault in faults:
                moved[index] = self._misfit.blocks[index].scale.coordinate(value(suspect))
        return moved

    def _held(self, faults: frozenset[str]) -> Bool[np.ndarray, "numbers"]:
        idle = [index for index, one in self._suspects.items() if one.fault not in faults]
        return np.isin(np.arange(self._misfit.size), idle)

    def _with(self, base: _Tried, added: frozenset[str]) -> _Tried:
        faults = base.faults | added
        held = self._held(faults)
        count = self._misfit.fitted.sum()
        ends = []
        for trial in (0, 1):
            start = self._moved(base.x, added, operator.methodcaller("trial", trial))
            x, cost = descend_holding(self._misfit, start, held, _ITERATIONS)
            score = count * np.log(cost + 1e-300) + np.sum(~held) * np.log(count)
            ends.append(_Tried(float(score), faults, x))
        return min(ends, key=lambda one: one.score)

    def forward(self) -> tuple[frozenset[str], Float[np.ndarray, "numbers"]]:
        """The faults that are worth their cost, but at least one, and the numbers with them."""
        every = dict.fromkeys(one.fault for one in self._suspects.values())
        best = current = _Tried(np.inf, frozenset(), self._faultless)
        # It goes on to the end, since two faults may show only together.
        while others := [fault for fault in every if fault not in current.faults]:
            tried = [self._with(current, frozenset({fault})) for fault in others]
            current = min(tried, key=lambda one: one.score)
            best = min(best, current, key=lambda one: one.score)
        if not best.faults:
            raise SolverError("The model cannot be solved with any of the ordinary faults.")
        return best.faults, best.x


def _best_whole_fit(inputs: Inputs, suspects: Suspects, options: FitOptions) -> FitResult:
    """Beside an unknown function nothing can be held, so each fault is fitted alone, and all."""
    faults = list(dict.fromkeys(one.fault for one in suspects.values()))
    results = []
    failure = None
    for subset in [*([fault] for fault in faults), *[faults] * (len(faults) > 1)]:
        chosen = _freed(inputs, {at: one for at, one in suspects.items() if one.fault in subset})
        try:
            results.append(fit_misfit(chosen, *build(chosen), options))
        except SolverError as error:
            failure = error
    if failure is not None and not results:
        raise failure
    return min(results, key=lambda one: one.aic)
