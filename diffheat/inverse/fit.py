"""The inverse problem: unknowns from a log."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffheat.errors import InputError, SolverError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.registry import choose_inverse
from diffheat.inverse.objective.build import Inputs, build, cases_at, gather, with_solvers
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise import NoiseModel, checked_noise
from diffheat.inverse.result import FitResult
from diffheat.inverse.uncertainty.build_result import assess
from diffheat.model.bodies import Cylinder
from diffheat.model.checks import unit_warnings
from diffheat.model.linearity import has_linear_boundaries
from diffheat.model.problem import Problem, Sensor
from diffheat.numerics.batching import alike
from diffheat.progress import Progress, silent
from diffheat.solvers.base import Method
from diffheat.solvers.registry import Wanted, choose_method, with_fallback
from diffheat.solvers.solution import Solution
from diffheat.solvers.solve import ACCEPTED_ERROR, distance, require_ok, temperature_span


def fit(
    problem: Problem | Sequence[Problem],
    data: Any,
    sensors: Sequence[Sensor] | Sequence[Sequence[Sensor]],
    *,
    method: Any = None,
    noise: float | None = None,
    solver: Method | str | None = None,
    check: bool = True,
    progress: Progress | None = None,
) -> FitResult:
    """Find a problem's unknowns from measured temperatures, and say how sure they are.

    Args:
        problem: with at least one unknown. The model starts at the log's first sample.
        data: a `Log`, a data frame or a mapping of columns. A list of them is fitted together:
            with one problem they share every unknown but the histories; with a list of problems
            they share those that are named in `parameters`.
        sensors: the thermometers, or one list of them for each log.
        method: a method from `diffheat.methods`, its name, or an optax optimiser. The default is
            "levenberg_marquardt" for numbers, and "kalman" if a function is unknown.
        noise: the standard deviation of a reading in K. By default it is found from the data.
        solver: a forward method from `diffheat.methods`, or its name.
        check: compare the fitted model with a finer solve, and refine or warn.
        progress: called with a text, and the share that is done or None.

    Raises:
        InputError: the problem or the log cannot be used as given.
        SolverError: the model cannot be solved at the guesses.
    """
    inputs = gather(problem, data, sensors)
    misfit, start = build(inputs)
    unsolved = Task(
        misfit, start, NoiseModel(misfit.records, checked_noise(noise)), progress or silent
    )
    cases = cases_at(misfit, start)
    # The default can also fail on the way, at values that the search then cannot pass.
    iterates = not all(has_linear_boundaries(problem) for problem, _ in cases)
    return with_fallback(
        lambda wanted: _fit_with(inputs, unsolved, method, wanted, check),
        cases,
        solver,
        failed=lambda result: iterates and not result.converged,
    )


def _fit_with(
    inputs: Inputs, unsolved: Task, wanted: Any, solver: Wanted, check: bool
) -> FitResult:
    start = unsolved.start
    misfit = with_solvers(unsolved.misfit, start, solver)
    task = dataclasses.replace(unsolved, misfit=misfit)
    method = choose_inverse(misfit, wanted)
    with np.errstate(all="ignore"):
        outcome = method.run(task)
    _require_response(misfit, start, outcome)
    solutions = misfit.solutions(outcome.x)
    if (wider := _over_reached_range(inputs, task, outcome, solutions, solver)) is not None:
        task, outcome, solutions = _again(method, wider, outcome)
    error, doubts = None, tuple[str, ...]()
    if check:
        task, outcome, solutions, error = _refined(method, task, outcome, solutions, solver)
        doubts = discretisation_warnings(error, outcome, solutions)
    outcome = dataclasses.replace(outcome, warnings=(*outcome.warnings, *doubts))
    for solution in solutions:
        require_ok(solution)
    return assess(inputs, task, outcome, solutions, method, error)


def _require_response(misfit: Misfit, start: np.ndarray, outcome: Outcome) -> None:
    """An estimate is NaN when only rounding links the sensors to an unknown function."""
    if not np.isfinite(outcome.x).all() or (misfit.functions and np.isnan(outcome.noise)):
        slips = unit_warnings(misfit.filled(start, np)[0][0], misfit.records[0].times)
        remedy = " ".join(slips) or "Check their positions, and the units of time and length."
        raise InputError(
            "The fitted sensors do not feel the unknowns within this record, so nothing can be "
            f"estimated. {remedy}"
        )


def _again(
    method: InverseMethod, task: Task, first: Outcome
) -> tuple[Task, Outcome, list[Solution]]:
    """Go on from an earlier outcome, on a changed misfit."""
    outcome = method.resumed(task, first)
    outcome = dataclasses.replace(outcome, iterations=first.iterations + outcome.iterations)
    return task, outcome, task.misfit.solutions(outcome.x)


def _over_reached_range(
    inputs: Inputs, task: Task, outcome: Outcome, solutions: list[Solution], solver: Any
) -> Task | None:
    """A task whose functions of temperature span what the body reached, and not the sensors."""
    if not any("temperature" in block.of for block in task.misfit.blocks):
        return None
    # A margin keeps the next fit, which will reach a little further or less far, inside.
    ranges = [
        {name: pair + 0.005 * np.ptp(pair) * np.array([-1, 1]) for name, pair in one.ranges.items()}
        for one in solutions
    ]
    misfit, x = build(inputs, ranges)[0], outcome.x.copy()
    for old, new in zip(task.misfit.blocks, misfit.blocks, strict=True):
        if "temperature" in new.of:
            x[new.span] = np.interp(new.points[0], old.points[0], x[old.span])
    return dataclasses.replace(task, misfit=with_solvers(misfit, x, solver), start=x)


def acceptable_error(outcome: Outcome, solutions: Sequence[Solution]) -> float:
    span = max(map(temperature_span, solutions))
    return float(np.fmax(ACCEPTED_ERROR * span, 0.2 * outcome.noise))


def _refined(
    method: InverseMethod, task: Task, outcome: Outcome, solutions: list[Solution], solver: Any
) -> tuple[Task, Outcome, list[Solution], float | None]:
    """Fit again at a finer resolution, while that changes the temperatures enough to matter."""
    record, error = task.misfit.records[0], None
    problem = task.misfit.filled(outcome.x, np)[0][0]
    automatic = choose_method(problem, record.times is None, solver).is_automatic
    for refinement in (1, 2):
        task.progress("Checking against a finer solve", None)
        try:
            finer = with_solvers(task.misfit, outcome.x, solver, refinement)
            checked = finer.solutions(outcome.x)
            for solution in checked:
                require_ok(solution)
        except (InputError, SolverError):  # the finer solve is too large, or failed
            break
        error = max(map(distance, solutions, checked))
        settled = error <= acceptable_error(outcome, checked) or not outcome.converged
        # A finer mesh in two dimensions costs many times the whole fit so far; a warning remains.
        settled |= (
            isinstance(problem.body, Cylinder)
            and problem.body.dimensions == 2
            and error <= outcome.noise
        )
        if settled or not automatic or refinement == 2:
            break
        # The resolution came from the guesses, and the one for the estimates may be enough.
        renewed = with_solvers(task.misfit, outcome.x, solver)
        if len(alike({0: renewed, 1: task.misfit})) > 1:
            gap = max(map(distance, renewed.solutions(outcome.x), checked))
            finer = renewed if gap <= acceptable_error(outcome, checked) else finer
        task = dataclasses.replace(task, misfit=finer, start=outcome.x)
        task, outcome, solutions = _again(method, task, outcome)
    return task, outcome, solutions, error


def discretisation_warnings(
    error: float | None, outcome: Outcome, solutions: Sequence[Solution]
) -> tuple[str, ...]:
    if error is None or np.isnan(error):
        return ("The fitted model could not be checked against a finer solve.",)
    if error <= acceptable_error(outcome, solutions):
        return ()
    return (
        f"A finer solve differs by up to {error:.2g} K, which is not small beside the noise. The "
        "error bars do not include it. Give the solver a higher refinement.",
    )
