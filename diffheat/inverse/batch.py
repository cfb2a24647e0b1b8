"""Many separate fits at once: pixels, shots or Monte Carlo draws."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffheat.errors import InputError, SolverError
from diffheat.inverse.assessment import assess
from diffheat.inverse.fit import acceptable_error, checked_noise, choose_inverse, fit
from diffheat.inverse.kalman import Kalman
from diffheat.inverse.levenberg_marquardt import LevenbergMarquardt, descend, linearise
from diffheat.inverse.method import Outcome, Task
from diffheat.inverse.misfit import Misfit
from diffheat.inverse.result import FitResult
from diffheat.inverse.setup import Inputs, build, gather, with_log, with_solvers
from diffheat.inverse.shared_filter import can_share, shared_outcomes
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import replace
from diffheat.numerics.batching import Batch, alike, chunks, unstack
from diffheat.progress import Progress, silent
from diffheat.solvers.batch import chunk_size
from diffheat.solvers.method import Method
from diffheat.solvers.solve import distance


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
    members = _Members(method, solver, noise, check)
    for index, log in enumerate(logs):
        try:
            members.add(index, gather(problem, log, sensors))
        except InputError as error:
            found[index] = error
    for group in members.groups():
        misfit = members.tasks[group[0]].misfit
        samples = len(misfit.records[0].measured) * (1 + len(misfit.numbers))
        for keys, size in chunks(group, chunk_size(problem, samples, chunk)):
            found |= members.fit(keys, size)
            progress("Fitting", len(found) / len(logs))
    # Whatever the batch could not take, or could not settle, gets the whole care of a single fit.
    alone = functools.partial(fit, method=method, noise=noise, solver=solver, check=check)
    for index in (index for index in range(len(logs)) if index not in found):
        try:
            found[index] = alone(problem, logs[index], sensors)
        except (InputError, SolverError) as error:
            found[index] = error
        progress("Fitting", len(found) / len(logs))
    return [found[index] for index in range(len(logs))]


class _Members:
    """The logs that can be batched. Logs with the same times share their solvers."""

    def __init__(self, method: Any, solver: Any, noise: float | None, check: bool) -> None:
        self._method, self._solver, self._noise, self._check = method, solver, noise, check
        self.tasks: dict[int, Task] = {}
        self._inputs: dict[int, Inputs] = {}
        self._finer: dict[int, Any] = {}
        self._plans: dict[bytes, tuple[Misfit, np.ndarray, Any] | None] = {}

    def _plan(self, inputs: Inputs) -> tuple[Misfit, np.ndarray, Any] | None:
        misfit, start = build(inputs)
        misfit = with_solvers(misfit, start, self._solver)
        self._method = method = choose_inverse(misfit, self._method)
        numbers = isinstance(method, LevenbergMarquardt) and method.count_starts(misfit) == 1
        if not numbers and not (isinstance(method, Kalman) and can_share(misfit)):
            return None
        return (
            misfit,
            start,
            with_solvers(misfit, start, self._solver, int(self._check)).records[0].solver,
        )

    def add(self, index: int, inputs: Inputs) -> None:
        times = inputs.logs[0].times
        key = b"" if times is None else times.tobytes()
        if key not in self._plans:
            self._plans[key] = self._plan(inputs)
        if (plan := self._plans[key]) is not None:
            self.tasks[index] = Task(with_log(plan[0], inputs), plan[1], self._noise)
            self._inputs[index], self._finer[index] = inputs, plan[2]

    def fit(self, keys: Sequence[int], size: int) -> dict[int, FitResult]:
        tasks = [self.tasks[key] for key in keys]
        batch = Batch([task.misfit for task in tasks], size)
        outcomes = self._outcomes(batch, tasks)
        xs = np.stack(
            [(outcomes[i].x if i in outcomes else one.start) for i, one in enumerate(tasks)]
        )
        solutions = finer = unstack(batch.run(Misfit.simulate, xs))
        if self._check:
            solvers = [self._finer[key] for key in keys]
            if len(alike(dict(enumerate(solvers)))) > 1:
                return {}
            pairs = [(task.misfit, solver) for task, solver in zip(tasks, solvers, strict=True)]
            finer = unstack(Batch(pairs, size).run(_simulate_with, xs))
        found = {}
        for member, outcome in outcomes.items():
            key, own = keys[member], solutions[member]
            error = distance(own[0], finer[member][0])
            if error <= acceptable_error(outcome, own):
                name, shown = self._method.name, error if self._check else None
                found[key] = assess(self._inputs[key], tasks[member], outcome, own, name, shown)
        return found

    def _outcomes(self, batch: Batch, tasks: list[Task]) -> dict[int, Outcome]:
        """Of the members that converge."""
        starts = np.stack([task.start for task in tasks])
        if isinstance(self._method, Kalman):
            residuals = batch.run(Misfit.residuals, starts)
            if not np.isfinite(residuals).all():
                return {}
            return dict(enumerate(shared_outcomes(self._method, tasks, residuals)))
        descent = descend(
            lambda xs, active: batch.run(linearise, xs),
            tasks[0].misfit.blocks,
            starts,
            np.stack([task.misfit.fitted for task in tasks]),
            np.array([task.least_noise for task in tasks]),
            self._method.max_iterations,
            silent,
        )
        done = np.flatnonzero(descent.converged).tolist()
        return {member: descent.outcome(tasks[member], member) for member in done}

    def groups(self) -> list[list[int]]:
        """The members that can go in one batch. A shared filter needs the same times and gaps."""
        exact = isinstance(self._method, Kalman)
        kinds = {
            index: {
                task.misfit.records[0].times.tobytes() + task.misfit.fitted.tobytes(): task.misfit
            }
            if exact
            else task.misfit
            for index, task in self.tasks.items()
        }
        return [group for group in alike(kinds) if len(group) > 3 or not exact]


def _simulate_with(pair: tuple[Misfit, Any], x: Any) -> Any:
    misfit, solver = pair
    return replace(misfit, records=(replace(misfit.records[0], solver=solver),)).simulate(x)
