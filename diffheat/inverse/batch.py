"""Many separate fits at once: pixels, shots or Monte Carlo draws.

Each log is built, prepared, checked and finished by the code of a single fit, and only the
arithmetic is shared. A log that meets any trouble is left to `fit` itself.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError, SolverError
from diffheat.inverse.fit import FitOptions, checked_time_limit, finish, fit, is_estimate, prepare
from diffheat.inverse.methods.base import FittedModel, Outcome, Task
from diffheat.inverse.methods.kalman.many_logs import can_share, shared_outcomes, shared_part
from diffheat.inverse.methods.kalman.method import Kalman
from diffheat.inverse.methods.levenberg_marquardt.method import (
    LevenbergMarquardt,
    descend,
    linearise,
)
from diffheat.inverse.methods.registry import MethodChoice
from diffheat.inverse.objective.build import Data, Inputs, Starts, Windows, build, gather
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.weights import Weights
from diffheat.inverse.refinement import compared, finer_misfit, needs_refit
from diffheat.inverse.result import FitResult
from diffheat.logs.period import periods_of
from diffheat.model.derived import GivenDerived
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor, checked_noise
from diffheat.numerics.batching import Batch, alike, chunks, equal, unstack
from diffheat.progress import Progress, shown_in_notebooks, silent
from diffheat.solvers.base import Method
from diffheat.solvers.batch import chunk_size
from diffheat.solvers.registry import Wanted
from diffheat.solvers.request import Time
from diffheat.solvers.solution import Solution

# Fewer logs than this do not repay a shared filter, or a compilation for their finer mesh.
_FEWEST = 4


class _BatchedFit(NamedTuple):
    """A log that can be batched, as `fit` would begin it."""

    inputs: Inputs
    method: Kalman | LevenbergMarquardt
    task: Task


@shown_in_notebooks
def fit_many(
    problem: Problem,
    logs: Sequence[Data | Sequence[Data]],
    sensors: Sensor | Sequence[Sensor],
    *,
    start: Starts = None,
    fit_window: Windows = None,
    derived: GivenDerived | None = None,
    method: MethodChoice | None = None,
    noise: float | None = None,
    solver: Method | str | None = None,
    check: bool = True,
    chunk: int | None = None,
    progress: Progress | None = None,
    time_limit: Time | None = None,
) -> list[FitResult | Exception]:
    """`fit` for each log on its own. One that fails has its error in its place.

    Under the default methods, unknown numbers, or one history in a linear problem, are batched:
    `chunk` to a device, over all devices and processes. Other fits run one after another and
    share their compiled code. A `time_limit` is that of each log, so it keeps them apart too.
    """
    if not isinstance(logs, Sequence) or isinstance(logs, str):
        raise InputError("fit_many needs a list of logs. For one log, use fit.")
    options = FitOptions(method, checked_noise(noise), solver, check, silent)
    progress = progress or silent
    # One start or window for each log, unless a fit has several logs and so a list of its own.
    periods = [(start, fit_window)] * len(logs)
    if not any(isinstance(log, Sequence) for log in logs):
        periods = [*periods_of(start, fit_window, len(logs))]
    fits: dict[int, _BatchedFit] = {}
    for index, log in enumerate(logs if checked_time_limit(time_limit) is None else ()):
        with contextlib.suppress(InputError):
            if batched := _batched(
                gather(problem, log, sensors, *periods[index], derived), options
            ):
                fits[index] = batched

    found: dict[int, FitResult | Exception] = {}
    for group in _groups(fits):
        misfit = fits[group[0]].task.misfit
        samples = len(misfit.records[0].measured) * (1 + len(misfit.numbers))
        for keys, size in chunks(group, chunk_size(misfit.records[0].problem, samples, chunk)):
            results = _fit_together([fits[key] for key in keys], size, options)
            found |= {keys[place]: result for place, result in results.items()}
            progress("Fitting", len(found) / len(logs))

    for index, log in enumerate(logs):
        if index in found:
            continue
        try:
            found[index] = fit(
                problem,
                log,
                sensors,
                start=periods[index][0],
                fit_window=periods[index][1],
                derived=derived,
                time_limit=time_limit,
                **options._asdict(),
            )
        except (InputError, SolverError) as error:
            found[index] = error
        progress("Fitting", len(found) / len(logs))
    return [found[index] for index in range(len(logs))]


def _batched(inputs: Inputs, options: FitOptions) -> _BatchedFit | None:
    misfit, start = build(inputs)
    method, task = prepare(misfit, start, options)
    if len(misfit.records) > 1:
        return None
    if isinstance(method, LevenbergMarquardt) and method.count_starts(task.misfit) == 1:
        return _BatchedFit(inputs, method, task)
    if isinstance(method, Kalman) and can_share(task.misfit):
        return _BatchedFit(inputs, method, task)
    return None


def _groups(fits: Mapping[int, _BatchedFit]) -> list[list[int]]:
    """The fits that can go together. For vmap they need only have the same shapes."""
    filtered = {
        key: shared_part(one.task) for key, one in fits.items() if isinstance(one.method, Kalman)
    }
    others = {key: one.task.misfit for key, one in fits.items() if key not in filtered}
    return alike(others) + [group for group in equal(filtered) if len(group) >= _FEWEST]


def _fit_together(
    fits: Sequence[_BatchedFit], size: int, options: FitOptions
) -> dict[int, FitResult]:
    """By their place among `fits`, the results that converge and need no fit on a finer mesh."""
    tasks = [one.task for one in fits]
    batch = Batch([task.misfit for task in tasks], size)
    with np.errstate(all="ignore"):
        outcomes = _outcomes(fits[0].method, batch, tasks)
    xs = np.stack([outcomes[i].x if i in outcomes else one.start for i, one in enumerate(tasks)])
    solutions = unstack(batch.run(Misfit.simulate, xs))
    models = {
        place: FittedModel(fits[place].method, tasks[place], outcome, solutions[place])
        for place, outcome in outcomes.items()
        if all(solution.ok for solution in solutions[place])
    }
    if options.check:
        models = _passing_check(models, xs, options.solver, size)
    results = {place: finish(fits[place].inputs, one, options) for place, one in models.items()}
    return {place: result for place, result in results.items() if result.converged}


def _outcomes(
    method: Kalman | LevenbergMarquardt, batch: Batch, tasks: Sequence[Task]
) -> dict[int, Outcome]:
    """By their place, the outcomes of the tasks that reach an estimate."""
    starts = np.stack([task.start for task in tasks])
    if isinstance(method, Kalman):
        try:
            outcomes = shared_outcomes(method, tasks, batch.run(Misfit.residuals, starts))
        except SolverError:
            return {}
        return {place: one for place, one in enumerate(outcomes) if is_estimate(tasks[place], one)}
    descent = descend(
        lambda xs, active: batch.run(linearise, xs),
        tasks[0].misfit.blocks,  # only for which bounds exist, and that is part of their shape
        starts,
        Weights.equal(np.stack([task.misfit.fitted for task in tasks])),
        np.array([task.noise.floor for task in tasks]),
        method.max_iterations,
        silent,
    )
    done = np.flatnonzero(descent.converged).tolist()
    return {place: method.finish(tasks[place], descent, place) for place in done}


def _passing_check(
    models: Mapping[int, FittedModel], xs: Float[np.ndarray, "fits size"], solver: Wanted, size: int
) -> dict[int, FittedModel]:
    """The models that `refinement.refined` would leave as they are, each with its error."""
    finer = {
        place: misfit
        for place, model in models.items()
        if (misfit := finer_misfit(model, solver, refinement=1)) is not None
    }
    passing = {}
    for place, solutions in _solve_together(finer, xs, size).items():
        model = compared(models[place], solutions)
        if model is not None and not needs_refit(model, solutions, solver):
            passing[place] = model
    return passing


def _solve_together(
    misfits: Mapping[int, Misfit], xs: Float[np.ndarray, "fits size"], size: int
) -> dict[int, list[Solution]]:
    """Each misfit's solutions at its row of `xs`. Their meshes may differ."""
    found: dict[int, list[Solution]] = {}
    for group in alike(misfits):
        if len(group) < min(_FEWEST, len(misfits)):
            solutions = [misfits[place].solutions(xs[place]) for place in group]
        else:
            batch = Batch([misfits[place] for place in group], size)
            solutions = unstack(batch.run(Misfit.simulate, xs[group]))
        found.update(zip(group, solutions, strict=True))
    return found
