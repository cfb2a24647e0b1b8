"""The inverse problem: unknowns from a log. This file is one fit, from top to bottom."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.inverse.methods.base import FittedModel, InverseMethod, Outcome, Task
from diffheat.inverse.methods.kalman.method import Kalman
from diffheat.inverse.methods.kalman.uncertainty import even_response
from diffheat.inverse.methods.registry import MethodChoice, choose_inverse
from diffheat.inverse.objective.blocks import has_same_range
from diffheat.inverse.objective.build import (
    Data,
    Inputs,
    SensorSets,
    Starts,
    Windows,
    build,
    cases_at,
    gather,
    with_solvers,
)
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.refinement import discretisation_warnings, refined
from diffheat.inverse.result import FitResult
from diffheat.inverse.uncertainty.build_result import build_result
from diffheat.model.checks import unit_warnings
from diffheat.model.conversion import bare
from diffheat.model.derived import GivenDerived
from diffheat.model.linearity import has_linear_boundaries
from diffheat.model.problem import Problem
from diffheat.model.sensor import checked_noise
from diffheat.model.slots import replace
from diffheat.progress import Progress, shown_in_notebooks, silent
from diffheat.solvers.base import Method
from diffheat.solvers.check import may_hide_heat, moves_a_jump, require_ok
from diffheat.solvers.registry import Wanted, with_fallback
from diffheat.solvers.request import Time
from diffheat.time_limit import exceeded_limit, is_out_of_time, limited_to
from diffheat.validation import require_positive

# A small change of an unknown, in the coordinates of the fit, which are of order one.
_PROBING_STEP = 1e-3


class FitOptions(NamedTuple):
    """The keywords of `fit`, with the noise checked."""

    method: MethodChoice | None
    noise: float | None
    solver: Wanted
    check: bool
    progress: Progress


@shown_in_notebooks
def fit(
    problem: Problem | Sequence[Problem],
    data: Data | Sequence[Data],
    sensors: SensorSets,
    *,
    start: Starts = None,
    fit_window: Windows = None,
    derived: GivenDerived | None = None,
    method: MethodChoice | None = None,
    noise: float | None = None,
    solver: Method | str | None = None,
    check: bool = True,
    progress: Progress | None = None,
    time_limit: Time | None = None,
) -> FitResult:
    """Find a problem's unknowns from measured temperatures, and say how sure they are.

    Args:
        problem: with at least one unknown.
        data: a `Log`, a data frame or a mapping of columns. A list of them is fitted together:
            with one problem they share every unknown but the histories; with a list of problems
            they share those that are named in `parameters`.
        sensors: the sensors, or one list of them for each log.
        start: when the body has its initial temperature, in s on the log's clock. It may be before
            the first row, which is the default. A list gives one for each log.
        fit_window: (from, to) in s, or a list of those. Only these readings are fitted, while the
            model runs from its start.
        derived: formulas or callables in the parameters, by name, to report with their errors.
        method: a method from `diffheat.methods`, its name, or an optax optimiser. The default is
            "levenberg_marquardt" for numbers, and "kalman" if a function is unknown.
        noise: the standard deviation of a reading, for each sensor that has none of its own; if
            their units differ, for the thermometers. By default it is found from the data.
        solver: a forward method from `diffheat.methods`, or its name.
        check: compare the fitted model with a finer solve, and refine or warn.
        progress: called with a text, and the share that is done or None.
        time_limit: in s. After it no further step is begun, and the best estimate so far is
            returned as not converged.

    Raises:
        InputError: the problem or the log cannot be used as given.
        SolverError: the model cannot be solved at the guesses.
    """
    inputs = gather(problem, data, sensors, start, fit_window, derived)
    misfit, guesses = build(inputs)
    options = FitOptions(method, checked_noise(noise), solver, check, progress or silent)
    with limited_to(checked_time_limit(time_limit)):
        return fit_misfit(inputs, misfit, guesses, options)


def checked_time_limit(given: object) -> float | None:
    if given is None:
        return None
    seconds = bare(given, "time_limit", "s")
    require_positive("time_limit", seconds)
    return float(seconds)


def fit_misfit(
    inputs: Inputs, misfit: Misfit, start: Float[np.ndarray, "size"], options: FitOptions
) -> FitResult:
    """Fit what `build` has made, with another solver if the default one fails."""
    return fit_model(inputs, misfit, start, options)[1]


def fit_model(
    inputs: Inputs, misfit: Misfit, start: Float[np.ndarray, "size"], options: FitOptions
) -> tuple[FittedModel, FitResult]:
    """`fit_misfit`, with the model that the result was made from."""
    cases = cases_at(misfit, start)
    # A solver that iterates on the faces can also fail on the way, at values that the search then
    # cannot pass.
    iterates = any(one.law.has_lag and not has_linear_boundaries(one) for one, _ in cases)
    return with_fallback(
        lambda solver: _fit_with(inputs, misfit, start, options._replace(solver=solver)),
        cases,
        options.solver,
        failed=lambda found: iterates and not (found[1].converged or exceeded_limit()),
    )


def _fit_with(
    inputs: Inputs, misfit: Misfit, start: Float[np.ndarray, "size"], options: FitOptions
) -> tuple[FittedModel, FitResult]:
    method, task = prepare(misfit, start, options)
    with np.errstate(all="ignore"):
        outcome = method.run(task)
    _require_estimate(task, outcome)
    model = FittedModel(method, task, outcome, task.misfit.solutions(outcome.x))
    model = _over_reached_temperatures(inputs, model)
    if options.check and not is_out_of_time():
        model = refined(model, options.solver)
    return model, finish(inputs, model, options)


def prepare(
    misfit: Misfit, start: Float[np.ndarray, "size"], options: FitOptions
) -> tuple[InverseMethod, Task]:
    """Choose the solvers and the inverse method."""
    misfit = with_solvers(misfit, start, options.solver)
    refuse_moving_jumps(misfit, start)
    task = Task(misfit, start, NoiseModel(misfit.records, options.noise), options.progress)
    return choose_inverse(misfit, options.method), task


def refuse_moving_jumps(misfit: Misfit, start: Float[np.ndarray, "size"]) -> None:
    """A number that moves a jump with no breakpoint would keep its guess, with a false error."""
    if not any(may_hide_heat(record.problem) for record in misfit.records):
        return
    # Off the guesses, at which a pulse may have no height.
    base = start + _PROBING_STEP
    before = misfit.filled(base, np)
    for block in misfit.numbers:
        moved = base.copy()
        moved[block.span] += _PROBING_STEP
        after = misfit.filled(moved, np)
        for record, one, other in zip(misfit.records, before, after, strict=True):
            if record.times is not None and moves_a_jump(one[0], other[0], record.times):
                raise InputError(
                    f"{block.path} moves a jump in time that the fit cannot follow. Write each "
                    "jump as a formula's plain comparison, such as (t > start) * (t < start + "
                    "width), or use a rectangular pulse."
                )


def is_estimate(task: Task, outcome: Outcome) -> bool:
    """An outcome is NaN when only rounding links the sensors to an unknown function."""
    noise_is_lost = bool(task.misfit.functions) and np.isnan(outcome.noise)
    return bool(np.isfinite(outcome.x).all()) and not noise_is_lost


def _require_estimate(task: Task, outcome: Outcome) -> None:
    if is_estimate(task, outcome):
        return
    problem, _ = task.misfit.filled(task.start, np)[0]
    slips = unit_warnings(problem, task.misfit.records[0].times)
    remedy = " ".join(slips) or "Check their positions, and the units of time and length."
    raise InputError(
        "The fitted sensors do not feel the unknowns within this record, so nothing can be "
        f"estimated. {remedy}"
    )


def _over_reached_temperatures(inputs: Inputs, model: FittedModel) -> FittedModel:
    """Fit any function of temperature again, over what the body reached and not the sensors."""
    blocks = model.task.misfit.blocks
    if not any("temperature" in block.of for block in blocks) or is_out_of_time():
        return model
    misfit, _ = build(inputs, [solution.ranges for solution in model.solutions])
    if all(map(has_same_range, blocks, misfit.blocks)):
        return model
    x = model.outcome.x.copy()
    for old, new in zip(blocks, misfit.blocks, strict=True):
        if "temperature" in new.of:
            x[new.span] = np.interp(new.axis, old.axis, x[old.span])
    # The solvers stay, with their compiled programs. The check will say if they no longer suit.
    return model.resumed(replace(misfit, records=model.task.misfit.records), x)


def finish(inputs: Inputs, model: FittedModel, options: FitOptions) -> FitResult:
    """The result, with what the check has found among its warnings."""
    if options.check:
        warnings = (*model.outcome.warnings, *discretisation_warnings(model))
        model = model._replace(outcome=dataclasses.replace(model.outcome, warnings=warnings))
    for solution in model.solutions:
        require_ok(solution)
    misfit = model.task.misfit
    if misfit.functions and model.outcome.response is None:
        arguments = model.task.noise, misfit, model.outcome.x, Kalman().priors(misfit)
        response = functools.partial(even_response, *arguments)
        model = model._replace(outcome=dataclasses.replace(model.outcome, response=response))
    return build_result(inputs, model, options.solver)
