"""One Kalman filter for many logs of one linear problem, such as the pixels of a camera.

Logs with the same model, times and gaps share their gains, so they go through the filter
together, as columns. That is done on a lattice of log prior variances, and each log's own search
interpolates on it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.kalman.linear_problem import Evidence, Linearised, Posterior
from diffheat.inverse.methods.kalman.method import Kalman
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.prior import LogVariances, Prior
from diffheat.inverse.objective.state_space import is_linear_fit
from diffheat.model.slots import replace

Computed = TypeVar("Computed")

# Of the lattice, in log λ.
_SPACING = 0.5


def can_share(misfit: Misfit) -> bool:
    one_smooth_unknown = len(misfit.blocks) == 1 and not misfit.blocks[0].sharp
    return one_smooth_unknown and misfit.only_start_is_uncertain and is_linear_fit(misfit)


def shared_part(task: Task) -> tuple[Misfit, Vector]:
    """What must be equal for two logs to share a filter: all but what only moves the residuals.

    In a linear problem those are the readings, and a uniform initial temperature with its error.
    """
    record = task.misfit.records[0]
    problem = record.problem
    if isinstance(problem.initial_temperature, float):
        problem = replace(problem, initial_temperature=None)
    records = (replace(record, problem=problem, measured=None),)
    nuisances = tuple(replace(one, scale=None) for one in task.misfit.nuisances)
    return replace(task.misfit, records=records, nuisances=nuisances), task.start


def shared_outcomes(
    method: Kalman, tasks: Sequence[Task], residuals: Float[np.ndarray, "logs readings"]
) -> list[Outcome]:
    """`residuals` are those at the start. Every `shared_part` must be equal."""
    first = tasks[0]
    priors = method.priors(first.misfit)
    linearised = Linearised(first.misfit, first.start, residuals[0], priors, others=residuals.T)
    linearised.complete()
    shared = _SharedProblem(linearised)
    return [
        method.run_on(task, _OneLog(shared, index, task.misfit)) for index, task in enumerate(tasks)
    ]


class _Lattice(Generic[Computed]):
    """A function of one prior and its log variance, computed once at each point that is needed."""

    def __init__(self, compute: Callable[[Sequence[Prior], LogVariances], Computed]) -> None:
        self._compute = compute
        self._known: dict[tuple[int, int], Computed] = {}

    def around(
        self, priors: Sequence[Prior], log_variances: LogVariances
    ) -> list[tuple[float, Computed]]:
        """The four weights of cubic Lagrange interpolation, each with the value at its point."""
        place = float(log_variances[0]) / _SPACING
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
            key = priors[0].order, point
            if key not in self._known:
                self._known[key] = self._compute(priors, np.array([point * _SPACING]))
            found.append((weight, self._known[key]))
        return found


class _SharedProblem:
    def __init__(self, linearised: Linearised) -> None:
        self.linearised = linearised
        self.costs = _Lattice(linearised.costs)
        self.posteriors = _Lattice(linearised.posterior)


class _OneLog(Linearised):
    """One log's view of the shared problem, which carries its residuals as a further nuisance."""

    def __init__(self, shared: _SharedProblem, index: int, own: Misfit) -> None:
        vars(self).update(vars(shared.linearised))
        self._shared = shared
        self._column = len(own.nuisances) + index
        pairs = zip(own.nuisances, shared.linearised.misfit.nuisances, strict=True)
        self._nuisance_ratios = np.array(
            [mine.scale.size / (first.scale.size or 1) for mine, first in pairs]
        )

    def evidence(self, priors: Sequence[Prior], log_variances: LogVariances) -> Evidence:
        points = self._shared.costs.around(priors, log_variances)
        log_cost = sum(w * math.log(costs[1 + self._column] + 1e-300) for w, (costs, _) in points)
        return Evidence(math.exp(log_cost), sum(w * logdet for w, (_, logdet) in points))

    def posterior(self, priors: Sequence[Prior], log_variances: LogVariances) -> Posterior:
        points = self._shared.posteriors.around(priors, log_variances)
        ratios = self._nuisance_ratios
        x = self.x - sum(w * one.nuisance_sensitivities[:, self._column] for w, one in points)
        variance = np.sum([w * one.variance for w, one in points], axis=0)
        first_log = sum(w * one.nuisance_sensitivities[:, : len(ratios)] for w, one in points)
        return Posterior(x, variance, first_log * ratios)
