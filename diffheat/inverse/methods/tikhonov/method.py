"""Tikhonov's regularisation over the whole record, by the Gauss-Newton method.

It minimises |residuals|² + α ∫ (dⁿu/dtⁿ)² dt. Users know the regularisation weight α as
`strength`, and `rules.py` chooses it.

Tikhonov and Arsenin, Solutions of Ill-Posed Problems (1977).
"""

import dataclasses
from typing import ClassVar

import numpy as np

from diffheat.errors import InputError
from diffheat.inverse.methods import gauss_newton
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.gauss_newton import HALVING, Advance, Prediction
from diffheat.inverse.methods.restarts import Improvement
from diffheat.inverse.methods.settings import (
    UNREPORTED,
    ByFunction,
    Setting,
    require_by_function,
    stray_path,
    takes_paths,
)
from diffheat.inverse.methods.tikhonov.linear_problem import LinearisedLoss, Penalty
from diffheat.inverse.methods.tikhonov.rules import RULES, choose_weight, l_curve
from diffheat.inverse.methods.tikhonov.uncertainty import outcome_at
from diffheat.inverse.objective import convolution, state_space
from diffheat.inverse.objective.jacobian import Residuals, Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.prior import dense_priors
from diffheat.inverse.uncertainty import bands
from diffheat.validation import require_choice, require_count, require_positive

# Far from the answer a rough function would only fit the error of the linearisation. So
# continuation lets the weight fall by at most this factor a step, from this far below the stiffest.
_CONTINUATION_FALL = 50.0
_CONTINUATION_START = 10
# A smaller change of log α is not made, so that the iteration has a fixed cost to settle on.
_LEAST_CHANGE = 0.3
# After this many steps the weight stays as it is, so that the search must settle.
_CHOICES = 30
# The points of all histories together: where one cheap Jacobian will do, and elsewhere.
_POINTS_IF_CHEAP = 1000
_POINTS = 400
# The rule that a result reports when its strength was not chosen.
_GIVEN = "given"


def _require_order(name: str, value: int | None) -> None:
    require_count(name, value, 0, 2)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Penalised(InverseMethod):
    """A method that minimises Tikhonov's loss. Its kinds differ in how they `improve`."""

    order: int | None = None
    strength: float | None = None
    rule: str = "cross_validation"
    max_iterations: int = 80
    by_function: ByFunction = dataclasses.field(default=(), metadata=UNREPORTED)

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_order("order", self.order)
        require_by_function(self.by_function, {"order": _require_order})
        require_positive("strength", self.strength)
        if self.rule == _GIVEN and self.strength is None:
            raise InputError(f"The rule {_GIVEN!r} needs a strength. Give one, or leave out rule.")
        if self.rule != _GIVEN:
            require_choice("rule", self.rule, RULES)
        require_count("max_iterations", self.max_iterations, 1, 10_000_000, optional=False)

    def refusal(self, misfit: Misfit) -> str | None:
        return stray_path(self.by_function, [block.path for block in misfit.functions])

    def given_order(self, block: Block) -> int | None:
        order = dict(self.by_function).get(f"{block.path}.order", self.order)
        return order if isinstance(order, int) else None

    def improve(self, linearised: LinearisedLoss, weight: float, limit: int) -> Improvement:
        """Lower the loss at this weight, in at most `limit` iterations."""
        raise NotImplementedError

    def run(self, task: Task) -> Outcome:
        return _TikhonovSearch(self, task, task.start, None).run()

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        if not isinstance(earlier, bands.Anchored):
            return self.run(task)
        weight = earlier.settings["strength"]
        assert isinstance(weight, float)
        return _TikhonovSearch(self, task, earlier.guess, weight).run()


class _TikhonovSearch:
    """The state of one fit: a `RegularisedSearch`. Continuation starts from `weight`, if any."""

    def __init__(self, method: Penalised, task: Task, guess: Vector, weight: float | None) -> None:
        misfit = task.misfit
        self._method = method
        self._task = task
        self._linear = convolution.is_exactly_linear(misfit)
        task.progress("Finding the sensitivities", None)
        runs = range(len(misfit.records))
        is_cheap = self._linear and all(state_space.has_states(misfit, run) for run in runs)
        orders = [method.given_order(block) for block in misfit.functions]
        priors = dense_priors(misfit, orders, _POINTS_IF_CHEAP if is_cheap else _POINTS)
        penalty = Penalty(misfit, guess, priors)
        residuals = _residuals(misfit, task.start)
        self._linearised = LinearisedLoss(task, penalty, task.start, residuals, balance=True)
        self._weight = weight or self._linearised.stiffest / _CONTINUATION_START

    def run(self) -> Outcome:
        method = self._method
        count = self._task.count
        status = gauss_newton.minimise(self, count, method.max_iterations, test_last_point=True)
        settings: dict[str, Setting] = {
            "strength": self._weight,
            **self._linearised.penalty.orders,
            "rule": _GIVEN if method.strength else method.rule,
        }
        outcome = outcome_at(self._linearised, self._weight, status)
        return dataclasses.replace(outcome, settings=settings, l_curve=l_curve(self._linearised))

    def predict(self, index: int) -> Prediction:
        given = self._method.strength
        wanted = float(given or choose_weight(self._linearised, self._method.rule))
        may_change = index < _CHOICES
        least = self._weight / _CONTINUATION_FALL
        capped = not self._linear and may_change and wanted < least
        is_far = abs(np.log(wanted / self._weight)) > _LEAST_CHANGE
        if given or index == 0 or (may_change and is_far):
            self._weight = least if capped else wanted
        reduction = self._linearised.predicted_reduction(self._weight)
        return Prediction(reduction, self._linearised.noise(self._weight) ** 2, capped)

    def advance(self, limit: int) -> Advance:
        before = self._linearised
        found = self._method.improve(before, self._weight, limit)
        if found.x is not None:
            residuals = _residuals(self._task.misfit, found.x)
            self._linearised = before.moved(found.x, residuals, self._linear)
        done = self._method.max_iterations - limit + found.iterations
        self._task.progress(
            f"Fitting: step {done}, residual {before.noise(self._weight):.3g} rms", None
        )
        reduction = before.cost(self._weight) - self._linearised.cost(self._weight)
        return Advance(reduction, found.iterations)


def _residuals(misfit: Misfit, x: Vector) -> Residuals:
    return misfit.residuals_of(misfit.required_solutions(x))


@takes_paths
@dataclasses.dataclass(frozen=True, kw_only=True)
class Tikhonov(Penalised):
    """Minimise |residuals|² + α ∫ (dⁿu/dtⁿ)² dt, by Gauss-Newton steps if it is nonlinear.

    Args:
        order: n. 0 pulls a function toward its guess, 1 flattens it and 2 straightens it. By
            default it is 1 for a history and 2 for any other function. "PATH.order" sets that
            of one function.
        strength: α, in K² and SI units; for a bounded function u is a logarithm. Further
            functions are weighted to match the first. By default `rule` chooses it.
        rule: "cross_validation", "l_curve" or "discrepancy".
        max_iterations: of Gauss-Newton's method.
    """

    name: ClassVar[str] = "tikhonov"

    def refusal(self, misfit: Misfit) -> str | None:
        if not misfit.functions:
            return "it finds functions, and only numbers are unknown"
        return super().refusal(misfit)

    def improve(self, linearised: LinearisedLoss, weight: float, limit: int) -> Improvement:
        misfit = linearised.task.misfit
        step = linearised.step(weight)

        def evaluate(length: float) -> tuple[float, Vector]:
            x = linearised.x + misfit.limit_log_step(length * step)
            residuals = misfit.residuals_of(misfit.solutions(x))
            return float(residuals @ residuals + weight * linearised.penalty(x)), x

        accepted = HALVING.backtrack(evaluate, linearised.cost(weight))
        return Improvement(None if accepted is None else accepted.point, iterations=1)
