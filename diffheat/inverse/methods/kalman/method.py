"""The default for unknown functions: a Kalman smoother, iterated by the Gauss-Newton method.

It minimises |W residuals|² + Σ |Lᵢ uᵢ|² / λᵢ, where W whitens the noise, with a random-walk prior
on each function uᵢ. `search.py` runs the fit, and `least_squares.py` solves each step.
"""

import dataclasses
from typing import ClassVar

from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.kalman.linear_problem import DENSE_POINTS, Linearised, is_realised
from diffheat.inverse.methods.kalman.local_smoothing import can_adapt
from diffheat.inverse.methods.kalman.search import KalmanSearch, Plan, ProblemMaker
from diffheat.inverse.methods.kalman.smoothing import GivenSmoothing
from diffheat.inverse.methods.settings import (
    UNREPORTED,
    ByFunction,
    require_by_function,
    stray_path,
    takes_paths,
)
from diffheat.inverse.objective.convolution import TooManyStates
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.prior import Prior, default_order
from diffheat.inverse.objective.state_space import has_states
from diffheat.validation import is_number, require_count, require_positive, require_switch

# A dense history that varies along a face keeps at least so many times.
_FEWEST_KNOTS = 50


def _require_order(name: str, value: int | None) -> None:
    require_count(name, value, 1, 2)


@takes_paths
@dataclasses.dataclass(frozen=True, kw_only=True)
class Kalman(InverseMethod):
    """Least squares with a smoothness penalty on each unknown function, and any numbers too.

    Args:
        smoothing: the weight of the penalty, as a result's `settings` report it. By default it
            is chosen from the data. With `local`, or if a function is sharp, it is that of the
            even estimate from which those start.
        order: 1 penalises a function's slope and 2 its curvature. By default a history without
            bounds takes 2 unless 1 is far more likely, other histories 1, and other functions 2.
        max_iterations: of Gauss-Newton's method.
        local: let the data choose where a history may be rough.
        whiten: find the kind of noise, and weigh the readings by it. Otherwise the noise is taken
            to be white, and of one size unless each sensor's is given.

    `local` and `whiten` are true by default, unless a `smoothing` is given. That alone is the one
    weight of plain penalised least squares.

    "PATH.smoothing" and "PATH.order" set those of one function. Settings that equal the data's
    own choice give the fit that they would have given unasked, with its band.
    """

    name: ClassVar[str] = "kalman"
    smoothing: float | None = None
    order: int | None = None
    max_iterations: int = 80
    local: bool | None = None
    whiten: bool | None = None
    by_function: ByFunction = dataclasses.field(default=(), metadata=UNREPORTED)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("smoothing", self.smoothing)
        _require_order("order", self.order)
        require_count("max_iterations", self.max_iterations, 1, 100_000, optional=False)
        for name in ("local", "whiten"):
            if getattr(self, name) is not None:
                require_switch(name, getattr(self, name))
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

    def switches(self, misfit: Misfit) -> dict[str, bool]:
        """`local` and `whiten`, with their defaults filled in."""
        default = not any(self.given(block).smoothing for block in misfit.functions)
        given = {"local": self.local, "whiten": self.whiten}
        return {name: default if value is None else value for name, value in given.items()}

    def priors(self, misfit: Misfit, may_realise: bool = False) -> list[Prior]:
        """Those that a fit starts with. Realising a state space may raise `TooManyStates`."""
        priors = []
        for block in misfit.functions:
            order = self.given(block).order or default_order(block)
            # A jump is a step of the function itself, and two points have no curvature.
            prior = Prior.at_every_point(block, 1 if block.sharp or block.length < 3 else order)
            is_dense = block.is_history and not has_states(misfit, block.run)
            if is_dense and not (may_realise and is_realised(misfit, prior)):
                prior = prior.thinned(max(DENSE_POINTS // prior.width, _FEWEST_KNOTS))
            priors.append(prior)
        return priors

    def _plan(self, misfit: Misfit, may_realise: bool = False) -> Plan:
        switches = self.switches(misfit)
        priors = self.priors(misfit, may_realise)
        is_sharp = any(block.sharp for block in misfit.functions)
        is_local = switches["local"] and not is_sharp and any(map(can_adapt, priors))
        return Plan(
            priors=Kalman().priors(misfit, may_realise) if is_local else priors,
            given=[self.given(block) for block in misfit.functions],
            switches=switches,
            is_local=is_local,
            max_iterations=self.max_iterations,
        )

    def run(self, task: Task) -> Outcome:
        return self._search(task, None)

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        return self._search(task, earlier)

    def _search(self, task: Task, earlier: Outcome | None) -> Outcome:
        try:
            return KalmanSearch(self._plan(task.misfit, may_realise=True), task).run(earlier)
        except TooManyStates:
            return KalmanSearch(self._plan(task.misfit), task).run(earlier)

    def run_on(self, task: Task, linearised: Linearised, problem_for: ProblemMaker) -> Outcome:
        """Run a linear task whose misfit has already been linearised at its start."""
        return KalmanSearch(self._plan(task.misfit), task, linearised, problem_for).run()
