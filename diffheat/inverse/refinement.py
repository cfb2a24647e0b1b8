"""The check of a fitted model against a finer solve, and the second fit that may follow it."""

from collections.abc import Sequence

import numpy as np

from diffheat.errors import InputError, SolverError
from diffheat.inverse.methods.base import FittedModel
from diffheat.inverse.objective.build import cases_at, with_solvers
from diffheat.inverse.objective.misfit import Misfit, Record
from diffheat.model.problem import Problem
from diffheat.numerics.batching import alike
from diffheat.solvers.check import ACCEPTED_ERROR, distance, span_of
from diffheat.solvers.registry import Wanted, choose_method
from diffheat.solvers.solution import Solution

# An error of this fraction of the noise adds at most 4% to the mean squared residual.
_NEGLIGIBLE_BESIDE_NOISE = 0.2
# A fit is repeated once at most, and then checked against the next refinement.
_LAST_REFINEMENT = 2


def refined(model: FittedModel, solver: Wanted) -> FittedModel:
    """The model with its discretisation error, after a finer fit if that `needs_refit`."""
    for refinement in range(1, _LAST_REFINEMENT + 1):
        model.task.progress("Checking against a finer solve", None)
        finer = finer_misfit(model, solver, refinement)
        if finer is None:
            break
        solutions = finer.solutions(model.outcome.x)
        checked = compared(model, solutions)
        if checked is None:
            break
        model = checked
        if refinement == _LAST_REFINEMENT or not needs_refit(model, solutions, solver):
            break
        misfit = _replanned(model, solutions, solver) or finer
        model = model.resumed(misfit, model.outcome.x)
    return model


def finer_misfit(model: FittedModel, solver: Wanted, refinement: int) -> Misfit | None:
    """The misfit with finer solvers that suit the estimate; None if they would be too large."""
    try:
        return with_solvers(model.task.misfit, model.outcome.x, solver, refinement)
    except (InputError, SolverError):
        return None


def compared(model: FittedModel, finer: Sequence[Solution]) -> FittedModel | None:
    """The model with its distance from `finer` solutions; None if one of those has failed."""
    if not all(solution.ok for solution in finer):
        return None
    return model._replace(discretisation_error=max(map(distance, model.solutions, finer)))


def needs_refit(model: FittedModel, finer: Sequence[Solution], solver: Wanted) -> bool:
    """Whether a `compared` model is worth fitting again on a finer mesh.

    Where that is cheap, it is done for any error that is not negligible. Where it is dear, it is
    done only for an error over the noise, and a smaller one is left to a warning.
    """
    error = model.discretisation_error
    if error is None or error <= _negligible_error(model, finer) or not model.outcome.converged:
        return False
    problem, steady = cases_at(model.task.misfit, model.outcome.x)[0]
    if error <= model.outcome.noise and _is_dear_to_refine(problem):
        return False
    return choose_method(problem, steady, solver).is_automatic


def _is_dear_to_refine(problem: Problem) -> bool:
    """Whether a fit on a finer mesh would cost many times the whole fit so far.

    A mesh with n nodes each way has nᵈ in all, and the dense algebra of a fit grows as their cube.
    With d = 1 that is still small. A plate is meshed only along its edges.
    """
    body = problem.body
    meshed_dimensions = body.dimensions if body.is_layered else body.dimensions - 1
    return meshed_dimensions > 1


def _replanned(model: FittedModel, finer: Sequence[Solution], solver: Wanted) -> Misfit | None:
    """The misfit with unrefined solvers that suit the estimate, if they are new and good enough.

    The present ones were chosen for the guesses, which may be all that is wrong with them.
    """
    misfit = with_solvers(model.task.misfit, model.outcome.x, solver)
    if len(alike({0: misfit, 1: model.task.misfit})) == 1:
        return None
    error = max(map(distance, misfit.solutions(model.outcome.x), finer))
    return misfit if error <= _negligible_error(model, finer) else None


def _negligible_error(model: FittedModel, solutions: Sequence[Solution]) -> float:
    """What a checked solve accepts, or what the noise hides if that is more."""
    span = max(map(_span, model.task.misfit.records, solutions))
    return float(np.fmax(ACCEPTED_ERROR * span, _NEGLIGIBLE_BESIDE_NOISE * model.outcome.noise))


def _span(record: Record, solution: Solution) -> float:
    """The range of the body's temperatures, or of any other reading, in the unit of the fit."""
    columns = np.atleast_2d(solution.temperature).T
    pairs = list(zip(record.sensors, columns, strict=True))
    spans = [span_of(own) for one, own in pairs if not one.reads_temperature]
    temperatures = [own for one, own in pairs if one.reads_temperature and one.scale == 1]
    if temperatures:
        spans.append(span_of(*temperatures, *solution.surface_temperature.values()))
    return max(spans or [span_of(columns)])


def discretisation_warnings(model: FittedModel) -> tuple[str, ...]:
    """For a model that was to be checked."""
    error = model.discretisation_error
    if error is None or np.isnan(error):
        return ("The fitted model could not be checked against a finer solve.",)
    if error <= _negligible_error(model, model.solutions):
        return ()
    return (
        f"A finer solve differs by up to {error:.2g} {model.task.misfit.unit}, which is not small "
        "beside the noise. The error bars do not include it. Give the solver a higher refinement.",
    )
