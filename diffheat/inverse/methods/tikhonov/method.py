"""Tikhonov's regularisation over the whole record."""

import dataclasses
from typing import Any, ClassVar, cast

import numpy as np

from diffheat.errors import InputError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.settings import (
    UNREPORTED,
    ByFunction,
    require_by_function,
    stray_path,
    takes_paths,
)
from diffheat.inverse.methods.tikhonov.linear_problem import RULES, Penalty, Tangent
from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.state_space import is_linear_fit
from diffheat.inverse.uncertainty import bands
from diffheat.solvers.solve import require_ok
from diffheat.validation import require_choice, require_count, require_positive

# Far from the answer a rough function would only fit the error of the tangent, so the strength
# falls by at most this factor from one tangent to the next.
_GENTLE = 50.0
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

    def improve(
        self, tangent: Tangent, strength: float, limit: int
    ) -> tuple[np.ndarray | None, int]:
        """A vector of lower cost, or None; and the iterations taken, at most `limit`."""
        raise NotImplementedError

    def run(self, task: Task) -> Outcome:
        return self._minimise(task, task.start, None)

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        if not isinstance(earlier, bands.Anchored):
            return self.run(task)
        return self._minimise(task, earlier.guess, cast(float, earlier.settings["strength"]))

    def _minimise(self, task: Task, guess: np.ndarray, strength: float | None) -> Outcome:
        misfit, x, linear = task.misfit, task.start, is_linear_fit(task.misfit)
        task.progress("Finding the sensitivities", None)
        own: dict[str, Any] = dict(self.by_function)
        orders = [own.get(f"{block.path}.order", self.order) for block in misfit.functions]
        penalty = Penalty(misfit, guess, orders, 1000 if _is_cheap(misfit) else 400)
        tangent = Tangent(task, penalty, x, _residuals(misfit, x), balance=True)
        strength, steps, tangents = strength or tangent.stiffest / 10, 0, 0
        while True:
            wanted = float(self.strength or tangent.choose(self.rule))
            held = not linear and tangents < 30 and wanted < strength / _GENTLE
            # Late on, the strength stays as it is, so that the search must settle.
            if (
                self.strength
                or not tangents
                or (tangents < 30 and abs(np.log(wanted / strength)) > 0.3)
            ):
                strength = strength / _GENTLE if held else wanted
            variance, promised = tangent.noise(strength) ** 2, tangent.promised(strength)
            small = variance * max(0.05, 1e-4 * task.count)
            converged = promised < small and not held
            if converged or steps >= self.max_iterations:
                break
            before, (found, taken) = (
                tangent,
                self.improve(tangent, strength, self.max_iterations - steps),
            )
            steps, tangents = steps + taken, tangents + 1
            if found is not None:
                x, tangent = found, tangent.moved(found, _residuals(misfit, found), linear)
            task.progress(f"Fitting: step {steps}, {np.sqrt(variance):.3g} K rms", None)
            if before.cost(strength) - tangent.cost(strength) < small and not held:
                converged = promised < variance * max(4.0, 0.05 * task.count)
                break
        outcome = tangent.outcome(strength, converged=converged, iterations=steps)
        rule = _GIVEN if self.strength else self.rule
        settings = {**outcome.settings, "rule": rule}
        return dataclasses.replace(outcome, settings=settings, l_curve=tangent.l_curve())


def _is_cheap(misfit: Misfit) -> bool:
    """Whether one Jacobian will do, and a state space gives it."""
    runs = range(len(misfit.records))
    return is_linear_fit(misfit) and all(state_space.has_states(misfit, run) for run in runs)


def _residuals(misfit: Misfit, x: np.ndarray) -> np.ndarray:
    solutions = misfit.solutions(x)
    for solution in solutions:
        require_ok(solution)
    return misfit.residuals_of(solutions)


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

    def improve(
        self, tangent: Tangent, strength: float, limit: int
    ) -> tuple[np.ndarray | None, int]:
        misfit, cost = tangent.task.misfit, tangent.cost(strength)
        change = tangent.frame @ tangent.ridge.solve(strength)
        for share in 0.5 ** np.arange(10):
            x = tangent.x + misfit.limit_log_step(share * change)
            residuals = misfit.residuals_of(misfit.solutions(x))
            if residuals @ residuals + strength * tangent.penalty(x) < cost:
                return x, 1
        return None, 1
