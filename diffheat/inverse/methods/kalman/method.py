"""The default for unknown functions: a Kalman smoother, iterated by the Gauss-Newton method.

It minimises |residuals|² + Σ |Lᵢ uᵢ|² / λᵢ, with a random-walk prior on each function uᵢ.
`linear_problem.py` solves each step, and `reml.py` chooses the smoothing, λᵢ.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from diffheat.inverse.methods import gauss_newton
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.gauss_newton import HALVING, Advance, Prediction, Status
from diffheat.inverse.methods.kalman.linear_problem import Linearised, is_filtered
from diffheat.inverse.methods.kalman.reml import Reml
from diffheat.inverse.methods.kalman.smoothing import GivenSmoothing, Smoothing
from diffheat.inverse.methods.kalman.uncertainty import outcome_at
from diffheat.inverse.methods.settings import (
    UNREPORTED,
    ByFunction,
    require_by_function,
    stray_path,
    takes_paths,
)
from diffheat.inverse.objective.jacobian import Residuals, Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.prior import Prior, default_order
from diffheat.inverse.objective.state_space import is_linear_fit
from diffheat.inverse.uncertainty.identifiability import difference_over_error
from diffheat.solvers.check import require_ok
from diffheat.solvers.solution import Solution
from diffheat.validation import is_number, require_count, require_positive

# A history with no state space has at most this many points, since its cost is cubic in them,
# unless that would leave one that varies along a face with fewer times than the second.
_DENSE_POINTS = 400
_FEWEST_KNOTS = 50
# After this step the smoothing stays as it is, so that the search must settle.
_LAST_CHOICE = 30
# Sharpening is done when it moves x by this fraction of its range, and fails after so many tries.
_STANDSTILL = 1e-3
_SHARPENINGS = 100


def _require_order(name: str, value: int | None) -> None:
    require_count(name, value, 1, 2)


@takes_paths
@dataclasses.dataclass(frozen=True, kw_only=True)
class Kalman(InverseMethod):
    """Least squares with a smoothness penalty on each unknown function, and any numbers too.

    Args:
        smoothing: the weight of the penalty, as a result's `settings` report it. By default it
            is chosen from the data. If a function is sharp, it is that of the smooth estimate
            from which the sharpening starts.
        order: 1 penalises a function's slope and 2 its curvature. By default a history in a
            linear problem takes 2 unless 1 is far more likely, other histories 1, and other
            functions 2.
        max_iterations: of Gauss-Newton's method.

    "PATH.smoothing" and "PATH.order" set those of one function. Settings that equal the data's
    own choice give the fit that they would have given unasked, with its band.
    """

    name: ClassVar[str] = "kalman"
    smoothing: float | None = None
    order: int | None = None
    max_iterations: int = 80
    by_function: ByFunction = dataclasses.field(default=(), metadata=UNREPORTED)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("smoothing", self.smoothing)
        _require_order("order", self.order)
        require_count("max_iterations", self.max_iterations, 1, 100_000, optional=False)
        require_by_function(
            self.by_function, {"smoothing": require_positive, "order": _require_order}
        )

    def refusal(self, misfit: Misfit) -> str | None:
        if not misfit.functions:
            return "it finds functions, and only numbers are unknown"
        return stray_path(self.by_function, [block.path for block in misfit.functions])

    def given(self, block: Block) -> GivenSmoothing:
        own = dict(self.by_function)
        smoothing = own.get(f"{block.path}.smoothing", self.smoothing)
        order = own.get(f"{block.path}.order", self.order)
        return GivenSmoothing(
            smoothing if is_number(smoothing) else None, order if isinstance(order, int) else None
        )

    def priors(self, misfit: Misfit) -> list[Prior]:
        """Those that a fit starts with."""
        priors = []
        for block in misfit.functions:
            order = self.given(block).order or default_order(block)
            # A jump is a step of the function itself, and two points have no curvature.
            prior = Prior.at_every_point(block, 1 if block.sharp or block.length < 3 else order)
            if block.is_history and not is_filtered(misfit, prior):
                prior = prior.thinned(max(_DENSE_POINTS // prior.width, _FEWEST_KNOTS))
            priors.append(prior)
        return priors

    def run(self, task: Task) -> Outcome:
        return _KalmanSearch(self, task, continuation=True).run()

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        return _KalmanSearch(self, task, continuation=False).run()

    def run_on(self, task: Task, linearised: Linearised) -> Outcome:
        """Run a linear task whose misfit has already been linearised at its start."""
        return _KalmanSearch(self, task, continuation=False, linearised=linearised).run()


class _KalmanSearch:
    """The state of one fit: a `RegularisedSearch`. Each linear problem solved is an iteration."""

    def __init__(
        self, method: Kalman, task: Task, continuation: bool, linearised: Linearised | None = None
    ) -> None:
        self._task = task
        self._max_iterations = method.max_iterations
        self._linear = linearised is not None or is_linear_fit(task.misfit)
        self._continuation = continuation and not self._linear
        given = [method.given(block) for block in task.misfit.functions]
        self._smoothing = Smoothing(task, method.priors(task.misfit), given, self._linear)
        self._iterations = 0
        self._x = task.start
        self._target = task.start
        if linearised is None:
            task.progress("Solving at the guess", None)
            solutions = task.misfit.solutions(task.start)
            for solution in solutions:
                require_ok(solution)
            self._move_to(task.start, solutions)
        else:
            self._linearised: Linearised = linearised

    def run(self) -> Outcome:
        converged = self._converge()
        settings = self._smoothing.settings()
        if any(block.sharp for block in self._task.misfit.functions):
            converged = self._sharpen()
        status = Status(converged, self._iterations)
        outcome = outcome_at(self._task, self._linearised, self._smoothing, self._x, status)
        return dataclasses.replace(outcome, settings=settings)

    def _converge(self) -> bool:
        if self._linear:
            self._take_exact_step()
            return True
        count = self._task.count
        status = gauss_newton.minimise(self, count, self._max_iterations, test_last_point=False)
        return status.converged

    def _sharpen(self) -> bool:
        """Reweight the sharp functions until they stand still, and say whether they did."""
        for _ in range(_SHARPENINGS):
            before = self._x
            self._smoothing.sharpen(before)
            converged = self._converge()
            if np.max(np.abs(self._x - before)) <= _STANDSTILL * np.ptp(self._x):
                return converged
        return False

    def _take_exact_step(self) -> None:
        misfit = self._task.misfit
        self._iterations += 1
        self._task.progress("Fitting", None)
        self._smoothing.choose(self._linearised, continuation=False)
        self._x = self._minimiser()
        if not misfit.only_start_is_uncertain:  # other nuisances act through the history
            self._move_to(self._x, misfit.solutions(self._x))

    def predict(self, index: int) -> Prediction:
        self._iterations += 1
        rms = np.sqrt(self._linearised.residuals @ self._linearised.residuals / self._task.count)
        self._task.progress(f"Fitting: step {self._iterations}, {rms:.3g} K rms", None)
        if index <= _LAST_CHOICE:
            reml, capped = self._smoothing.choose(self._linearised, self._continuation)
        else:
            reml = Reml(self._task, self._linearised, self._smoothing.priors)
            capped = False
        self._target = self._minimiser()
        log_variances = self._smoothing.log_variances
        cost = self._cost(self._x, self._linearised.residuals)
        reduction = cost - reml.evidence(log_variances).cost
        return Prediction(reduction, reml.noise_variance(log_variances), capped)

    def advance(self, limit: int) -> Advance:
        misfit = self._task.misfit
        step = self._target - self._x

        def evaluate(length: float) -> tuple[float, tuple[Vector, list[Solution]]]:
            x = self._x + misfit.limit_log_step(length * step)
            solutions = misfit.solutions(x)
            return self._cost(x, misfit.residuals_of(solutions)), (x, solutions)

        cost = self._cost(self._x, self._linearised.residuals)
        accepted = HALVING.backtrack(evaluate, cost)
        if accepted is None:
            return Advance(0.0, iterations=1)
        x, solutions = accepted.point
        self._move_to(x, solutions)
        self._restrain(solutions)
        return Advance(cost - accepted.cost, iterations=1)

    def _minimiser(self) -> Vector:
        """Of the linear problem."""
        return self._linearised.posterior(self._smoothing.priors, self._smoothing.log_variances).x

    def _cost(self, x: Vector, residuals: Residuals) -> float:
        with np.errstate(over="ignore"):
            return float(residuals @ residuals + self._smoothing.penalty(x))

    def _move_to(self, x: Vector, solutions: list[Solution]) -> None:
        misfit = self._task.misfit
        residuals = misfit.residuals_of(solutions)
        self._x = x
        self._linearised = Linearised(misfit, x, residuals, self._smoothing.priors)

    def _restrain(self, solutions: Sequence[Solution]) -> None:
        """Hold an unknown h(t) still where the surface is at the temperature of the fluid."""
        filled = self._task.misfit.filled(self._x, np)
        priors = self._smoothing.priors
        for index, prior in enumerate(priors):
            block = prior.block
            if block.is_history:
                problem, _ = filled[block.run]
                surface = solutions[block.run].surface_temperature
                priors[index] = prior.restrained(difference_over_error(block, problem, surface))
