"""The Gauss-Newton method for a regularised misfit, and the line search of every method.

To minimise the cost S(x) = |r(x)|² + penalty(x), each iteration

1. linearises the residuals, r(x + d) ≈ r(x) + J d, and chooses the regularisation weights anew;
2. finds the d that minimises this model of S, and the reduction of S that the model predicts;
3. ends if that reduction is small beside the noise, and else moves along d as far as helps.

Nocedal and Wright, Numerical Optimization (2nd ed., 2006), sections 3.1 and 10.3.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from diffheat.time_limit import is_out_of_time

Kept = TypeVar("Kept")

# Armijo's constant, at its usual value.
_SUFFICIENT_DECREASE = 1e-4


class Accepted(NamedTuple, Generic[Kept]):
    """Where a line search ended: the cost there, and what else its `evaluate` gave."""

    cost: float
    point: Kept


class LineSearch(NamedTuple):
    """Backtracking, through the step lengths 1, `factor`, `factor`², ..., at most `trials`."""

    factor: float
    trials: int

    def backtrack(
        self,
        evaluate: Callable[[float], tuple[float, Kept]],
        cost: float,
        slope: float | None = None,
    ) -> Accepted[Kept] | None:
        """The longest step that lowers the `cost`, or None if none does.

        `evaluate(t)` gives the cost S(t) at a step length, and whatever the caller will need of
        that point. A cost that is NaN or infinite is never accepted. Given the `slope` S'(0), the
        step must meet Armijo's condition, S(t) <= S(0) + c t S'(0).
        """
        for length in self.factor ** np.arange(self.trials):
            new_cost, point = evaluate(length)
            if slope is None:
                is_enough = new_cost < cost
            else:
                is_enough = new_cost <= cost + _SUFFICIENT_DECREASE * length * slope
            if is_enough:
                return Accepted(new_cost, point)
        return None


HALVING = LineSearch(factor=0.5, trials=10)
"""The line search along a Gauss-Newton step."""


class Status(NamedTuple):
    converged: bool
    iterations: int


class Prediction(NamedTuple):
    """The reduction of the cost by a full step, were the model linear, and σ² of the noise.

    `capped` says that continuation has kept the penalty stronger than it is to end up, so that
    the search must go on however little this step gains.
    """

    reduction: float
    noise_variance: float
    capped: bool


class Advance(NamedTuple):
    """The actual reduction of the cost, 0 if no step helped, and the iterations that it took."""

    reduction: float
    iterations: int


class RegularisedSearch(Protocol):
    """The algebra of one method. It holds the current point, linearised, and its weights."""

    def predict(self, index: int) -> Prediction:
        """Choose the weights and solve the linear problem, for the `index`th time, from 0."""

    def advance(self, limit: int) -> Advance:
        """Move toward that solution, in at most `limit` iterations, and linearise there."""


class _Tolerance(NamedTuple):
    """A reduction of the cost, in variances of the noise: `least`, or more in a long log.

    In that unit a reduction of 1 is a move of one standard error.
    """

    least: float
    per_reading: float

    def admits(self, reduction: float, noise_variance: float, readings: int) -> bool:
        return bool(reduction < noise_variance * max(self.least, self.per_reading * readings))


# Not worth another step.
_NEGLIGIBLE = _Tolerance(least=0.05, per_reading=1e-4)
# What may still be predicted when no step gains any more, in a fit that counts as converged.
_ACCEPTABLE = _Tolerance(least=4.0, per_reading=0.05)
_TRIALS_NEAR_THE_END = 3


def is_near(prediction: Prediction, readings: int) -> bool:
    return _ACCEPTABLE.admits(prediction.reduction, prediction.noise_variance, readings)


def line_search_for(prediction: Prediction, readings: int) -> LineSearch:
    """Near the end, a step that fails is lost in the solver's error, as shorter ones are."""
    return (
        HALVING._replace(trials=_TRIALS_NEAR_THE_END) if is_near(prediction, readings) else HALVING
    )


def minimise(
    search: RegularisedSearch, readings: int, max_iterations: int, *, test_last_point: bool
) -> Status:
    """Iterate until the search converges, stalls or has used up `max_iterations`.

    With `test_last_point`, the point at which the iterations run out may yet pass as converged.
    """
    iterations = 0
    index = 0
    while test_last_point or iterations < max_iterations:
        predicted, variance, capped = search.predict(index)
        if not capped and _NEGLIGIBLE.admits(predicted, variance, readings):
            return Status(True, iterations)
        if iterations >= max_iterations or is_out_of_time():
            break
        advance = search.advance(max_iterations - iterations)
        iterations += advance.iterations
        if not capped and _NEGLIGIBLE.admits(advance.reduction, variance, readings):
            return Status(_ACCEPTABLE.admits(predicted, variance, readings), iterations)
        index += 1
    return Status(False, iterations)
