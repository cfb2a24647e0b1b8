"""One Kalman filter for many logs of one linear problem, such as the pixels of a camera.

Logs with the same model, times and gaps share their linearisation. If their noise is plain, they
share their gains too as long as the smoothing is even, and go through the filter together, as
columns, at each smoothing that more than one of their searches tries.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.kalman.least_squares import Evidence, LeastSquares
from diffheat.inverse.methods.kalman.linear_problem import Linearised
from diffheat.inverse.methods.kalman.method import Kalman
from diffheat.inverse.objective.convolution import is_exactly_linear
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.whitening import Whitening
from diffheat.inverse.objective.prior import LogVariances, Prior
from diffheat.model.slots import replace


def can_share(misfit: Misfit) -> bool:
    one_smooth_unknown = len(misfit.blocks) == 1 and not misfit.blocks[0].sharp
    return one_smooth_unknown and misfit.only_start_is_uncertain and is_exactly_linear(misfit)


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
    common = _SharedEvidence(LeastSquares(shared.with_sides(-residuals.T), first.noise.whitening))
    return [
        method.run_on(
            task, _own(shared, task.misfit, own), functools.partial(_problem_for, common, index)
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


class _SharedEvidence:
    """Every log's evidence under even priors. The searches start on one grid, and part later."""

    def __init__(self, problem: LeastSquares) -> None:
        self.problem = problem
        self._first_to_ask: dict[tuple[int, float], int] = {}
        self._known: dict[tuple[int, float], tuple[Float[np.ndarray, "logs"], float]] = {}

    def evidence(
        self, log: int, priors: Sequence[Prior], log_variances: LogVariances
    ) -> Evidence | None:
        """None while no other log has asked for the same."""
        key = priors[0].order, round(float(log_variances[0]), 9)
        if self._first_to_ask.setdefault(key, log) == log:
            return None
        if key not in self._known:
            self._known[key] = self.problem.costs(priors, log_variances)
        costs, logdet = self._known[key]
        return Evidence(float(costs[log]), logdet)


class _OneOfMany(LeastSquares):
    """One log's problem, which looks up the evidence of even priors."""

    def __init__(
        self, linearised: Linearised, whitening: Whitening, common: _SharedEvidence, log: int
    ) -> None:
        super().__init__(linearised, whitening)
        self._common = common
        self._log = log

    def evidence(self, priors: Sequence[Prior], log_variances: LogVariances) -> Evidence:
        is_even = np.ndim(priors[0].weights) == 0
        known = self._common.evidence(self._log, priors, log_variances) if is_even else None
        return known or super().evidence(priors, log_variances)


def _problem_for(
    common: _SharedEvidence, log: int, linearised: Linearised, whitening: Whitening
) -> LeastSquares:
    is_plain = np.array_equal(whitening.taps, common.problem.whitening.taps)
    if is_plain and not whitening.hum.any():
        return _OneOfMany(linearised, whitening, common, log)
    return LeastSquares(linearised, whitening)
