"""One Kalman filter for many logs of one linear problem, such as the pixels of a camera.

Logs with the same model, times and gaps share their linearisation. If their noise is plain, they
share their gains too as long as the smoothing is even, and go through the filter together, as
columns. That is done on a lattice of log prior variances, on which each log's search interpolates.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.kalman.least_squares import Evidence, LeastSquares
from diffheat.inverse.methods.kalman.linear_problem import Linearised
from diffheat.inverse.methods.kalman.method import Kalman
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.whitening import Whitening
from diffheat.inverse.objective.prior import LogVariances, Prior
from diffheat.inverse.objective.state_space import is_linear_fit
from diffheat.model.slots import replace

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
    shared = Linearised(first.misfit, first.start, residuals[0], priors)
    shared.complete()
    lattice = _Lattice(LeastSquares(shared.with_sides(-residuals.T), first.noise.whitening))
    return [
        method.run_on(
            task, _own(shared, task.misfit, own), functools.partial(_problem_for, lattice, index)
        )
        for index, (task, own) in enumerate(zip(tasks, residuals, strict=True))
    ]


def _own(
    shared: Linearised, misfit: Misfit, residuals: Float[np.ndarray, "readings"]
) -> Linearised:
    pairs = zip(misfit.nuisances, shared.misfit.nuisances, strict=True)
    ratios = np.array([mine.scale.size / (first.scale.size or 1) for mine, first in pairs])
    by_nuisance = shared.augmented[:, shared.layout.nuisances] * ratios
    own = shared.with_sides(np.column_stack([-residuals, by_nuisance]))
    own.misfit = misfit
    own.residuals = residuals
    return own


class _Lattice:
    """Every log's evidence, computed once at each point that is needed."""

    def __init__(self, problem: LeastSquares) -> None:
        self.problem = problem
        self._known: dict[tuple[int, int], tuple[Float[np.ndarray, "logs"], float]] = {}

    def evidence(self, log: int, priors: Sequence[Prior], log_variances: LogVariances) -> Evidence:
        """By cubic Lagrange interpolation."""
        place = float(log_variances[0]) / _SPACING
        low = math.floor(place)
        s = place - low
        weights = (
            -s * (s - 1) * (s - 2) / 6,
            (s + 1) * (s - 1) * (s - 2) / 2,
            -(s + 1) * s * (s - 2) / 2,
            (s + 1) * s * (s - 1) / 6,
        )
        log_cost = 0.0
        logdet = 0.0
        for point, weight in enumerate(weights, low - 1):
            key = priors[0].order, point
            if key not in self._known:
                self._known[key] = self.problem.costs(priors, np.array([point * _SPACING]))
            costs, own_logdet = self._known[key]
            log_cost += weight * math.log(costs[log] + 1e-300)
            logdet += weight * own_logdet
        return Evidence(math.exp(log_cost), logdet)


class _OnLattice(LeastSquares):
    """One log's problem, which looks up the evidence of even priors."""

    def __init__(
        self, linearised: Linearised, whitening: Whitening, lattice: _Lattice, log: int
    ) -> None:
        super().__init__(linearised, whitening)
        self._lattice = lattice
        self._log = log

    def evidence(self, priors: Sequence[Prior], log_variances: LogVariances) -> Evidence:
        if np.ndim(priors[0].weights):
            return super().evidence(priors, log_variances)
        return self._lattice.evidence(self._log, priors, log_variances)


def _problem_for(
    lattice: _Lattice, log: int, linearised: Linearised, whitening: Whitening
) -> LeastSquares:
    is_plain = np.array_equal(whitening.taps, lattice.problem.whitening.taps)
    if is_plain and not whitening.hum.any():
        return _OnLattice(linearised, whitening, lattice, log)
    return LeastSquares(linearised, whitening)
