"""Fits that have come to rest, but not at an answer. They do not count as converged.

From poor guesses a search can end on a plateau where the unknowns have lost their effect, or in a
far minimum. No step helps there, so only the result itself shows it.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.result import Estimate, Run
from diffheat.inverse.uncertainty import statistics
from diffheat.inverse.uncertainty.covariance import AT_BOUND, INSEPARABLE, listing
from diffheat.inverse.uncertainty.residual_checks import fitted_series
from diffheat.model.slots import slots
from diffheat.model.values.pulses import Pulse
from diffheat.model.values.scope import VARIABLES

# The fraction of the signal's variance that a fit must explain: any fit, and one that has also lost
# hold of an unknown. A rough model whose numbers are well determined is still an answer.
_LEAST_EXPLAINED = 0.1
_LEAST_EXPLAINED_IF_LOOSE = 0.9
# A number with no effect is moved by up to so many powers of ten, until the sum of the squared
# residuals has changed by this fraction.
_DECADES = 10
_NOTICED_CHANGE = 0.02
# The factor from its guess beyond which a number with no effect is on its way to infinity.
_FAR = 100.0
# A value within this fraction of a bound is held by it.
_NEAR_BOUND = 1e-2
# The standard errors from 0 at which a number's sign is beyond doubt.
_SURE_SIGN = 3
# A signal must lower χ² by more than a handful of unknowns can by chance, among so many readings.
_LEAST_CHI_SQUARE_GAIN = 25.0
_LEAST_READINGS = 20


def objections(
    task: Task, outcome: Outcome, runs: Sequence[Run], estimates: Mapping[str, Estimate]
) -> list[str]:
    """Why the result is no answer, as warnings; none if it may be one, or nothing was sought."""
    if not task.misfit.blocks:
        return []
    found = []
    explained = _explained_fraction(task, runs)
    if explained < 1:
        found = _unexplained(task, explained, estimates) or _on_plateaus(task, outcome, estimates)
    return [*found, *_reversed_pulses(task, runs, estimates)]


def flat_signal_warnings(task: Task, runs: Sequence[Run]) -> list[str]:
    """A detector that saw nothing is fitted by a gain of 0, and any other numbers will do."""
    if not {"gain", "baseline"} <= {block.calibrates for block in task.misfit.numbers}:
        return []
    found = []
    for run in runs:
        for sensor in (one for one in run.sensors if one.fit):
            readings = run.counted[sensor.name]
            is_read = np.isfinite(readings)
            if run.times is None or is_read.sum() < _LEAST_READINGS:
                continue
            degree = int(np.any(run.problem.scope(np).at(t=run.times)(sensor.drift or 0.0)))
            line = np.polynomial.Polynomial.fit(run.times[is_read], readings[is_read], degree)
            about_line = np.sum((readings[is_read] - line(run.times[is_read])) ** 2)
            about_model = np.sum((readings - run.modelled[sensor.name])[is_read] ** 2)
            if about_line < about_model * (1 + _LEAST_CHI_SQUARE_GAIN / is_read.sum()):
                found.append(
                    f"A straight line fits {run.prefix}{sensor.name} as well as the model does, so "
                    "it shows no signal to fit. Check its column, and the time of the test."
                )
    return found


def _explained_fraction(task: Task, runs: Sequence[Run]) -> float:
    """R², with the noise taken out of both sums; 1 if the residuals are no more than noise."""
    series = list(fitted_series(runs).values())
    count = sum(map(len, series))
    squares = statistics.sum_of_squares(series)
    noise = np.fmax(statistics.scatter(series), task.noise.given or np.nan)
    noise_squares = count * np.maximum(noise, task.noise.solver_error) ** 2
    if not squares > statistics.chi_square_limit(count) * noise_squares:
        return 1.0
    readings = [record.measured[record.fitted] for record in task.misfit.records]
    signal = sum(len(one) * np.var(one) for one in readings) - noise_squares
    return float(1 - (squares - noise_squares) / max(signal, squares - noise_squares))


def _unexplained(task: Task, explained: float, estimates: Mapping[str, Estimate]) -> list[str]:
    loose = [
        block.path
        for block in task.misfit.numbers
        if _is_loose(estimates[block.path], block.scale.bounds)
    ]
    # Steady readings that are all alike may be well explained, and have no variance to show it.
    if all(record.is_steady for record in task.misfit.records) and not loose:
        return []
    if explained >= (_LEAST_EXPLAINED_IF_LOOSE if loose else _LEAST_EXPLAINED):
        return []
    amount = "next to none" if explained < _LEAST_EXPLAINED else f"only {explained:.0%}"
    lost = f", and the readings do not determine {listing(loose)} there" if loose else ""
    return [
        f"The fit ended where the model explains {amount} of the change in the readings{lost}. "
        "It does not count as converged, and its numbers mean nothing. Start from guesses nearer "
        "the truth, give bounds, or check the model and its units."
    ]


def _is_loose(estimate: Estimate, bounds: tuple[float, float]) -> bool:
    """Whether it has lost its effect, or is a positive quantity whose error exceeds its size.

    One that the user's own bound holds, or that only acts together with another, is neither.
    """
    if estimate.note:
        held = any(np.isclose(estimate.value, bound, rtol=_NEAR_BOUND, atol=0) for bound in bounds)
        return not held and not estimate.note.startswith(INSEPARABLE)
    return bounds[0] == 0 and estimate.std > estimate.value


def _on_plateaus(task: Task, outcome: Outcome, estimates: Mapping[str, Estimate]) -> list[str]:
    """For residuals that are more than noise. A best value that is on a bound is no plateau."""
    return [
        f"The fit ended at {block.path} = {estimates[block.path].value:.3g}, where that has next "
        "to no effect, and the residuals are more than noise. It does not count as converged. "
        "Start from a guess nearer the truth, give bounds, or check the model."
        for block in task.misfit.numbers
        if estimates[block.path].note.startswith(AT_BOUND) and _has_run_off(task, outcome, block)
    ]


def _has_run_off(task: Task, outcome: Outcome, block: Block) -> bool:
    """Whether it has gone toward infinity, or the way downhill leads there or to a better fit."""
    misfit = task.misfit
    record = misfit.records[block.run]
    everything = slots((record.problem, record.sensors))
    guess = next(slot.value.guess for slot in everything if slot.path == block.slot_path)
    x = outcome.x.copy()
    travelled = x[block.start] - block.scale.coordinate(guess)
    # So far out, the slope that is left may be the solver's rounding, and point either way.
    if abs(travelled) > np.log(_FAR) and _is_unbounded(block, travelled):
        return True
    residuals = misfit.residuals_of(misfit.solutions(x))
    downhill = -np.sign(outcome.sensitivities[:, block.start] @ residuals)
    for _ in range(_DECADES):
        x[block.start] += downhill * np.log(10)
        ratio = np.sum(misfit.residuals_of(misfit.solutions(x)) ** 2) / (residuals @ residuals)
        if np.isnan(ratio):
            break
        if abs(ratio - 1) > _NOTICED_CHANGE:
            return bool(ratio < 1)
    return bool(downhill != 0) and _is_unbounded(block, downhill)


def _is_unbounded(block: Block, direction: float) -> bool:
    lower, upper = block.scale.bounds
    return bool(np.isinf(upper if direction > 0 else lower))


def _reversed_pulses(
    task: Task, runs: Sequence[Run], estimates: Mapping[str, Estimate]
) -> list[str]:
    """A pulse that was guessed to heat and is found to cool, beyond doubt."""
    found = []
    for index, (record, run) in enumerate(zip(task.misfit.records, runs, strict=True)):
        scope = record.problem.scope(np)
        guessed = {slot.path: slot.value for slot in slots(record.problem)}
        pulses = [path for path, value in guessed.items() if isinstance(value, Pulse)]
        for path in (f"{pulse}.{size}" for pulse in pulses for size in ("energy", "peak")):
            if path not in guessed or (names := scope.reads(guessed[path])) & VARIABLES:
                continue
            sources = {(index, name) for name in (path, *names)}
            own = [estimates[b.path] for b in task.misfit.numbers if sources & set(b.targets)]
            fitted = next(slot.value for slot in slots(run.problem) if slot.path == path)
            value = float(run.problem.scope(np)(fitted))
            doubtful = any(abs(one.value) < _SURE_SIGN * one.std for one in own)
            if value < 0 < float(scope(guessed[path])) and not doubtful:
                found.append(
                    f"The fit ended with {run.prefix}{path} = {value:.4g}, a pulse that cools, "
                    "from a guess of one that heats. It does not count as converged. Start from "
                    "guesses nearer the truth, or from a negative one if the pulse does cool."
                )
    return found
