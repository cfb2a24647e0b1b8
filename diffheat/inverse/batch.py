"""Many separate fits at once: pixels, shots or Monte Carlo draws.

Each log is built, checked and given its solvers by the code of a single fit, and only the
arithmetic is shared. A log that meets any trouble is left to `fit` itself.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffheat.errors import InputError, SolverError
from diffheat.inverse.fit import acceptable_error, fit
from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.kalman.many_logs import can_share, shared_outcomes, shared_part
from diffheat.inverse.methods.kalman.method import Kalman
from diffheat.inverse.methods.levenberg_marquardt.method import (
    LevenbergMarquardt,
    descend,
    linearise,
)
from diffheat.inverse.methods.registry import choose_inverse
from diffheat.inverse.objective.build import Inputs, build, gather, with_solvers
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise import NoiseModel, checked_noise
from diffheat.inverse.result import FitResult
from diffheat.inverse.uncertainty.build_result import assess
from diffheat.model.problem import Problem, Sensor
from diffheat.numerics.batching import Batch, alike, chunks, equal, unstack
from diffheat.progress import Progress, silent
from diffheat.solvers.base import Method
from diffheat.solvers.batch import chunk_size
from diffheat.solvers.registry import Wanted
from diffheat.solvers.solution import Solution
from diffheat.solvers.solve import distance

# Fewer logs than this do not repay a shared filter, or a compilation for their finer mesh.
_FEWEST = 4


class _Member(NamedTuple):
    """A log that can be batched, as `fit` would begin it."""

    inputs: Inputs
    task: Task
    method: Kalman | LevenbergMarquardt


def fit_many(
    problem: Problem,
    logs: Sequence[Any],
    sensors: Sequence[Sensor],
    *,
    method: Any = None,
    noise: float | None = None,
    solver: Method | str | None = None,
    check: bool = True,
    chunk: int | None = None,
    progress: Progress | None = None,
) -> list[FitResult | Exception]:
    """`fit` for each log on its own. One that fails has its error in its place.

    Under the default methods, unknown numbers, or one history in a linear problem, are batched:
    `chunk` to a device, over all devices and processes. Other fits run one after another and
    share their compiled code.
    """
    if not isinstance(logs, Sequence) or isinstance(logs, str):
        raise InputError("fit_many needs a list of logs. For one log, use fit.")
    noise, progress = checked_noise(noise), progress or silent
    found: dict[int, FitResult | Exception] = {}
    members: dict[int, _Member] = {}
    for index, log in enumerate(logs):
        with contextlib.suppress(InputError):
            if member := _member(gather(problem, log, sensors), method, solver, noise):
                members[index] = member
    for group in _groups(members):
        misfit = members[group[0]].task.misfit
        samples = len(misfit.records[0].measured) * (1 + len(misfit.numbers))
        for keys, size in chunks(group, chunk_size(misfit.records[0].problem, samples, chunk)):
            results = _fit_together([members[key] for key in keys], size, solver, check)
            found |= {keys[place]: result for place, result in results}
            progress("Fitting", len(found) / len(logs))
    for index in (index for index in range(len(logs)) if index not in found):
        try:
            found[index] = fit(
                problem,
                logs[index],
                sensors,
                method=method,
                noise=noise,
                solver=solver,
                check=check,
            )
        except (InputError, SolverError) as error:
            found[index] = error
        progress("Fitting", len(found) / len(logs))
    return [found[index] for index in range(len(logs))]


def _member(inputs: Inputs, wanted: Any, solver: Wanted, noise: float | None) -> _Member | None:
    misfit, start = build(inputs)
    misfit = with_solvers(misfit, start, solver)
    method, task = (
        choose_inverse(misfit, wanted),
        Task(misfit, start, NoiseModel(misfit.records, noise)),
    )
    if len(misfit.records) > 1:
        return None
    if isinstance(method, LevenbergMarquardt) and method.count_starts(misfit) == 1:
        return _Member(inputs, task, method)
    if isinstance(method, Kalman) and can_share(misfit):
        return _Member(inputs, task, method)
    return None


def _groups(members: Mapping[int, _Member]) -> list[list[int]]:
    """The members that can go together. For vmap they need only have the same shapes."""
    filtered = {
        key: shared_part(one.task) for key, one in members.items() if isinstance(one.method, Kalman)
    }
    others = {key: one.task.misfit for key, one in members.items() if key not in filtered}
    return alike(others) + [group for group in equal(filtered) if len(group) >= _FEWEST]


def _fit_together(
    members: Sequence[_Member], size: int, solver: Wanted, check: bool
) -> Iterator[tuple[int, FitResult]]:
    """The results of the members that converge and need no finer mesh, each with its place."""
    tasks = [member.task for member in members]
    batch = Batch([task.misfit for task in tasks], size)
    with np.errstate(all="ignore"):
        outcomes = _outcomes(members[0].method, batch, tasks)
    xs = np.stack([outcomes[i].x if i in outcomes else one.start for i, one in enumerate(tasks)])
    solutions = unstack(batch.run(Misfit.simulate, xs))
    misfits = {place: tasks[place].misfit for place in outcomes}
    finer = _finer_solutions(misfits, xs, solver, size) if check else dict(enumerate(solutions))
    for place, outcome in outcomes.items():
        own = solutions[place]
        if place not in finer or not (own[0].ok and finer[place][0].ok):
            continue
        error = distance(own[0], finer[place][0])
        if error <= min(acceptable_error(outcome, one) for one in (own, finer[place])):
            inputs, task, method = members[place]
            result = assess(inputs, task, outcome, own, method, error if check else None)
            if result.converged:
                yield place, result


def _outcomes(
    method: Kalman | LevenbergMarquardt, batch: Batch, tasks: Sequence[Task]
) -> dict[int, Outcome]:
    """Of the members that converge."""
    starts = np.stack([task.start for task in tasks])
    if isinstance(method, Kalman):
        try:
            outcomes = shared_outcomes(method, tasks, batch.run(Misfit.residuals, starts))
        except SolverError:
            return {}
        return {
            place: one
            for place, one in enumerate(outcomes)
            if np.isfinite(one.x).all() and np.isfinite(one.noise)
        }
    descent = descend(
        lambda xs, active: batch.run(linearise, xs),
        tasks[0].misfit.blocks,  # only for which bounds exist, and that is part of their shape
        starts,
        np.stack([task.misfit.fitted for task in tasks]),
        np.array([task.noise.floor for task in tasks]),
        method.max_iterations,
        silent,
    )
    done = np.flatnonzero(descent.converged).tolist()
    return {place: descent.outcome(tasks[place], place) for place in done}


def _finer_solutions(
    misfits: Mapping[int, Misfit], xs: np.ndarray, solver: Wanted, size: int
) -> dict[int, list[Solution]]:
    """Each member's solution on a finer mesh that suits its own estimate, if there can be one."""
    finer: dict[int, Misfit] = {}
    for place, misfit in misfits.items():
        with contextlib.suppress(InputError):
            finer[place] = with_solvers(misfit, xs[place], solver, refinement=1)
    found: dict[int, list[Solution]] = {}
    for group in alike(finer):
        if len(group) < min(_FEWEST, len(finer)):
            solutions = [finer[place].solutions(xs[place]) for place in group]
        else:
            batch = Batch([finer[place] for place in group], size)
            solutions = unstack(batch.run(Misfit.simulate, xs[group]))
        found.update(zip(group, solutions, strict=True))
    return found
