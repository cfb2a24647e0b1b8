"""One Kalman filter for many logs of one linear problem, such as the pixels of a camera.

Logs with the same model, times and gaps share their gains, so they go through the filter
together, as columns. That is done on a lattice of freedoms, and each log's own search interpolates
on it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.kalman.linear_problem import Evidence, Linearised, Posterior
from diffheat.inverse.methods.kalman.method import Kalman
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.prior import Prior
from diffheat.inverse.objective.state_space import is_linear_fit
from diffheat.model.slots import replace

_SPACING = 0.5


def can_share(misfit: Misfit) -> bool:
    single = (
        len(misfit.blocks) == 1 and not misfit.blocks[0].sharp and misfit.only_start_is_uncertain
    )
    return single and is_linear_fit(misfit)


def shared_part(task: Task) -> tuple[Misfit, np.ndarray]:
    """What must be equal for two logs to share a filter: all but what only moves the residuals.

    In a linear problem those are the readings, and a uniform initial temperature with its error.
    """
    record = task.misfit.records[0]
    problem = record.problem
    if isinstance(problem.initial_temperature, float):
        problem = replace(problem, initial_temperature=None)
    records = (replace(record, problem=problem, measured=None),)
    tolerances = tuple(replace(one, scale=None) for one in task.misfit.nuisances)
    return replace(task.misfit, records=records, tolerances=tolerances), task.start


def shared_outcomes(method: Kalman, tasks: Sequence[Task], residuals: np.ndarray) -> list[Outcome]:
    """`residuals` (logs, readings) are those at the start. Every `shared_part` must be equal."""
    first = tasks[0]
    priors = method.priors(first.misfit)
    shared = Linearised(first.misfit, first.start, residuals[0], priors, others=residuals.T)
    shared.complete()
    lattice: dict[Any, Any] = {}
    members = (_Member(shared, lattice, index, task.misfit) for index, task in enumerate(tasks))
    return [method.run_on(task, member) for task, member in zip(tasks, members, strict=True)]


class _Member(Linearised):
    """One log's view of the shared problem."""

    def __init__(
        self, shared: Linearised, lattice: dict[Any, Any], index: int, own: Misfit
    ) -> None:
        vars(self).update(vars(shared))
        self._shared, self._lattice, self._index = shared, lattice, len(own.nuisances) + index
        pairs = zip(own.nuisances, shared.misfit.nuisances, strict=True)
        self._ratios = np.array(
            [mine.scale.size / (first.scale.size or 1) for mine, first in pairs]
        )

    def _around(
        self, compute: Callable[..., Any], priors: Sequence[Prior], freedoms: np.ndarray
    ) -> list[tuple[float, Any]]:
        """The weights of cubic interpolation, each with what `compute` gives at its point."""
        place = float(freedoms[0]) / _SPACING
        low = math.floor(place)
        s = place - low
        weights = (
            -s * (s - 1) * (s - 2) / 6,
            (s + 1) * (s - 1) * (s - 2) / 2,
            -(s + 1) * s * (s - 2) / 2,
            (s + 1) * s * (s - 1) / 6,
        )
        found = []
        for point, weight in enumerate(weights, low - 1):
            key = compute.__name__, priors[0].order, point
            if key not in self._lattice:
                self._lattice[key] = compute(priors, np.array([point * _SPACING]))
            found.append((weight, self._lattice[key]))
        return found

    def evidence(self, priors: Sequence[Prior], freedoms: np.ndarray) -> Evidence:
        points = self._around(self._shared.costs, priors, freedoms)
        cost = sum(w * math.log(costs[1 + self._index] + 1e-300) for w, (costs, _) in points)
        return Evidence(math.exp(cost), sum(w * logdet for w, (_, logdet) in points))

    def posterior(self, priors: Sequence[Prior], freedoms: np.ndarray) -> Posterior:
        points = self._around(self._shared.posterior, priors, freedoms)
        x = self.x - sum(w * one.shifts[:, self._index] for w, one in points)
        shifts = sum(w * one.shifts[:, : len(self._ratios)] for w, one in points) * self._ratios
        return Posterior(x, np.sum([w * one.variance for w, one in points], axis=0), shifts)
