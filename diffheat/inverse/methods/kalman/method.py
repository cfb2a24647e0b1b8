"""The default for unknown functions: a Kalman smoother, iterated as Gauss-Newton's method."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.kalman.linear_problem import Linearised, is_filtered
from diffheat.inverse.methods.kalman.reml import Smoothing
from diffheat.inverse.methods.settings import (
    UNREPORTED,
    ByFunction,
    Setting,
    require_by_function,
    stray_path,
    takes_paths,
)
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.prior import Prior
from diffheat.inverse.objective.state_space import is_linear_fit
from diffheat.inverse.uncertainty.covariance import bound_notes, invert_information
from diffheat.inverse.uncertainty.identifiability import drive
from diffheat.solvers.solution import Solution
from diffheat.solvers.solve import require_ok
from diffheat.validation import require_count, require_positive

# A history with no state space has at most this many points, since its cost is cubic in them.
DENSE_POINTS = 400
_SHARPENINGS = 100
# A given smoothing whose logarithm is this near to that of the data's choice is that choice.
_SAME = 0.3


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

    def given(self, block: Block, setting: str) -> Any:
        """A function's "smoothing" or "order", or None if it is left to the data."""
        return dict(self.by_function).get(f"{block.path}.{setting}", getattr(self, setting))

    def priors(self, misfit: Misfit) -> list[Prior]:
        found = []
        for block in misfit.functions:
            count = block.shape[0]
            order = self.given(block, "order") or (1 if block.is_history else 2)
            order = 1 if block.sharp or count < 3 else order
            prior = Prior(block, np.arange(count), order)
            most = max(DENSE_POINTS // prior.width, 50)
            if block.is_history and not is_filtered(misfit, prior) and count > most:
                knots = np.linspace(0, count - 1, most).round().astype(int)
                prior = dataclasses.replace(prior, knots=knots)
            found.append(prior)
        return found

    def run(self, task: Task) -> Outcome:
        return self._finish(_Search(self, task, gently=True))

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        return self._finish(_Search(self, task, gently=False))

    def run_on(self, task: Task, linearised: Linearised) -> Outcome:
        """Run a linear task whose misfit has already been linearised at its start."""
        return self._finish(_Search(self, task, gently=False, linearised=linearised))

    def _finish(self, search: "_Search") -> Outcome:
        converged = search.converge()
        settings = _settings(search.priors, search.freedoms)
        if any(prior.block.sharp for prior in search.priors):
            converged = search.sharpen()
        reached = search.x, converged, search.iterations
        chosen = search.task, search.linearised, search.priors, search.freedoms
        outcome = outcome_at(*chosen, *reached, search.beliefs)
        warnings = (*search.warnings, *outcome.warnings)
        return dataclasses.replace(outcome, settings=settings, warnings=warnings)


def _log_unit(block: Block) -> float:
    """log(smoothing) + freedom, which turns the one into the other."""
    return -2 * float(np.log(block.scale.size)) if block.scale.is_linear else 0.0


def _settings(priors: Sequence[Prior], freedoms: np.ndarray) -> dict[str, Setting]:
    found: dict[str, Setting] = {}
    for prior, freedom in zip(priors, freedoms, strict=True):
        start = f"{prior.block.path}." * (len(priors) > 1)
        found[f"{start}smoothing"] = float(np.exp(_log_unit(prior.block) - freedom))
        found[f"{start}order"] = prior.order
    return found


class Belief(NamedTuple):
    """Priors at their most likely freedoms, and their probability among the others."""

    probability: float
    priors: Sequence[Prior]
    freedoms: np.ndarray


class _Search:
    """Gauss-Newton steps, with the smoothing chosen anew for each."""

    def __init__(
        self, method: Kalman, task: Task, gently: bool, linearised: Linearised | None = None
    ) -> None:
        self.method, self.task, self.x, self.iterations = method, task, task.start, 0
        self.priors = method.priors(task.misfit)
        self._linear = linearised is not None or is_linear_fit(task.misfit)
        if linearised is None:
            task.progress("Solving at the guess", None)
            solutions = task.misfit.solutions(self.x)
            for solution in solutions:
                require_ok(solution)
            self._move_to(self.x, solutions)
        else:
            self.linearised, self._residuals = linearised, np.zeros(0)
        self._likely: np.ndarray | None = None
        self._sharpening, self._gently = False, gently and not self._linear
        self.beliefs: list[Belief] = []
        self.warnings: list[str] = []
        self.freedoms = np.zeros(len(self.priors))
        blocks = task.misfit.functions
        self._given = np.array(
            [_log_unit(b) - np.log(method.given(b, "smoothing") or np.nan) for b in blocks]
        )
        """The freedoms that the method sets, and NaN for the others."""

    def _choose(self, gently: bool) -> tuple[Smoothing, bool]:
        """Set the freedoms, and say whether they were held back for the sake of a gentle path."""
        smoothing = Smoothing(self.task, self.linearised, self.priors)
        ceiling = None
        if gently:  # far from the answer, a rough function would only fit the error of the tangent
            ceiling = (smoothing.stiffest + 2 if self._likely is None else self._likely) + 4
        if self._linear and self._likely is None:
            smoothing, likely = self._choose_order()
        else:
            likely = smoothing.most_likely(self._likely, ceiling)
            self.beliefs = [Belief(1.0, self.priors, likely)]
        held = ceiling is not None and bool(np.any(likely > ceiling - 0.01))
        if self._sharpening:
            # The likelihood does not charge a jump for having chosen its place. This does, as BIC.
            costs = [np.log(max(len(p.knots), 3)) if p.block.sharp else 1 for p in self.priors]
            freedoms, self.beliefs = likely - np.log(costs), []
        else:
            freedoms = smoothing.cross_validated(likely)
        if self._likely is None or np.max(np.abs(freedoms - self.freedoms)) > 0.15:
            self.freedoms = freedoms
        self._likely = likely
        if self._sharpening or np.isnan(self._given).all():
            return smoothing, held
        if not self._is_given(freedoms):
            self.beliefs = []
        free = np.isnan(self._given)
        held = held and bool(np.any(free | (freedoms < self._given)))
        given = np.fmin(self._given, freedoms) if held else self._given
        self.freedoms = np.where(free, self.freedoms, given)
        return smoothing, held

    def _is_given(self, freedoms: np.ndarray) -> bool:
        """Whether no smoothing that the method sets is far from these freedoms."""
        return not np.any(np.abs(freedoms - self._given) > _SAME)

    def _choose_order(self) -> tuple[Smoothing, np.ndarray]:
        """Set the priors and beliefs of a linear problem, and find the most likely freedoms."""
        options = [
            [dataclasses.replace(p, order=1 if p.block.sharp else order) for p in self.priors]
            for order in (1, 2)
        ]
        searches = [Smoothing(self.task, self.linearised, priors) for priors in options]
        likely = [search.most_likely(None) for search in searches]
        lead = np.nan_to_num(searches[0].deviance(likely[0]) - searches[1].deviance(likely[1]))
        chance = (1 + np.tanh(lead / 4)) / 2
        # Order 2 loses a few per cent where it is wrong and gains up to half where it is right.
        best = int(chance > 0.05)
        if self._may_take(options[best], searches[best], likely[best]):
            self.priors = options[best]
            self.beliefs = list(map(Belief, (1 - chance, chance), options, likely))
            return searches[best], likely[best]
        search = Smoothing(self.task, self.linearised, self.priors)
        found = search.most_likely(None)
        self.beliefs = [Belief(1.0, self.priors, found)]
        return search, found

    def _may_take(self, priors: Sequence[Prior], search: Smoothing, likely: np.ndarray) -> bool:
        """Whether the method's settings allow the orders that the data prefer."""
        if all(new.order == old.order for new, old in zip(priors, self.priors, strict=True)):
            return True
        if any(self.method.given(prior.block, "order") for prior in priors):
            return False
        # A smoothing means nothing without its order. Only the data's own implies theirs.
        if np.isnan(self._given).all() or self._is_given(search.cross_validated(likely)):
            return True
        self.warnings.append(
            "The smoothing was given without an order, so it weighs the slope (order 1), though "
            "the data prefer order 2. Give the order too, as a result's settings report it."
        )
        return False

    def _cost(self, x: np.ndarray, residuals: np.ndarray) -> float:
        penalties = [prior.penalty(x) for prior in self.priors]
        with np.errstate(over="ignore"):
            return float(residuals @ residuals + penalties @ np.exp(-self.freedoms))

    def _step(self, target: np.ndarray, cost: float) -> float:
        """Move toward `target` as far as helps, and return the fall in cost."""
        misfit, change = self.task.misfit, target - self.x
        curved = np.concatenate([np.full(b.size, not b.scale.is_linear) for b in misfit.blocks])
        for share in 0.5 ** np.arange(10):
            # A bounded value's coordinate is a logarithm, where a long step would overshoot.
            move = share * change
            x = self.x + np.where(curved, np.arcsinh(move), move)
            solutions = misfit.solutions(x)
            if (fall := cost - self._cost(x, misfit.residuals_of(solutions))) > 0:
                self._move_to(x, solutions)
                self._restrain(solutions)
                return fall
        return 0.0

    def _move_to(self, x: np.ndarray, solutions: list[Solution]) -> None:
        self.x, self._residuals = x, self.task.misfit.residuals_of(solutions)
        self.linearised = Linearised(self.task.misfit, x, self._residuals, self.priors)

    def _restrain(self, solutions: Sequence[Solution]) -> None:
        filled = self.task.misfit.filled(self.x, np)
        for index, prior in enumerate(self.priors):
            if (block := prior.block).is_history:
                surface = solutions[block.run].surface_temperature
                self.priors[index] = prior.restrained(drive(block, filled[block.run][0], surface))

    def converge(self) -> bool:
        count = self.task.count
        for iteration in range(self.method.max_iterations):
            self.iterations += 1
            rms = np.sqrt(self._residuals @ self._residuals / count)
            state = "" if self._linear else f": step {self.iterations}, {rms:.3g} K rms"
            self.task.progress(f"Fitting{state}", None)
            # Late on, the smoothing stays as it is, so that the search must settle.
            if iteration <= 30:
                smoothing, held = self._choose(self._gently)
            else:
                smoothing, held = Smoothing(self.task, self.linearised, self.priors), False
            target = self.linearised.posterior(self.priors, self.freedoms).x
            if self._linear:
                self.x = target
                if not self.task.misfit.only_start_is_uncertain:  # others act through the history
                    self._move_to(target, self.task.misfit.solutions(target))
                return True
            cost, variance = self._cost(self.x, self._residuals), smoothing.variance(self.freedoms)
            promised = cost - smoothing.evidence(self.freedoms).cost
            small = variance * max(0.05, 1e-4 * count)
            if promised < small and not held:
                return True
            if self._step(target, cost) < small and not held:
                return bool(promised < variance * max(4.0, 0.05 * count))
        return False

    def sharpen(self) -> bool:
        """Reweight the sharp functions until they stand still, and say whether they did."""
        self._sharpening = True
        for _ in range(_SHARPENINGS):
            before = self.x
            self.priors = [p.sharpened(self.x) if p.block.sharp else p for p in self.priors]
            converged = self.converge()
            if np.max(np.abs(self.x - before)) <= 1e-3 * np.ptp(self.x):
                return converged
        return False


def outcome_at(
    task: Task,
    linearised: Linearised,
    priors: Sequence[Prior],
    freedoms: np.ndarray,
    x: np.ndarray,
    converged: bool,
    iterations: int,
    beliefs: Sequence[Belief] = (),
) -> Outcome:
    """The outcome of any method that has brought this penalised problem to `x`.

    The variance is the expected squared error of `x` over the `beliefs`, if there are any.
    """
    misfit = task.misfit
    linearised.complete()
    fit = Smoothing(task, linearised, priors).fit(freedoms)
    variance, shifts, total = np.zeros(misfit.size), np.zeros(0), 0.0
    for chance, own, likely in sorted(
        beliefs or [Belief(1.0, priors, freedoms)], key=lambda b: b[0]
    ):
        if chance > 0.01:
            # Holding a function still is no knowledge of it, so the band is that of the free one.
            free = [dataclasses.replace(prior, restraint=1.0) for prior in own]
            posterior = linearised.posterior(free, likely)
            variance += chance * (posterior.variance * fit.noise**2 + (posterior.x - x) ** 2)
            shifts, total = posterior.shifts, total + chance
    covariance, notes = np.zeros((0, 0)), dict[str, str]()
    if misfit.numbers:
        covariance, notes = _number_errors(linearised, priors, freedoms, x, fit.noise)
    warnings = []
    for prior in priors:
        block = prior.block
        if len(prior.knots) < block.shape[0]:
            warnings.append(
                f"With this law or solver {block.path} is found at {len(prior.knots)} times, not "
                "at every sample. Fit a shorter window of the log to see finer detail."
            )
        if block.sharp:
            warnings.append(f"The band of {block.path} takes the places of its jumps as certain.")
    return Outcome(
        x=x,
        converged=converged,
        iterations=iterations,
        noise=fit.noise,
        degrees_of_freedom=fit.degrees_of_freedom,
        variance=variance / total,
        covariance=covariance,
        nuisance_sensitivities=shifts,
        sensitivities=linearised.sensitivities,
        notes=notes,
        step_responses=linearised.step_responses,
        warnings=tuple(warnings),
    )


def _number_errors(
    linearised: Linearised,
    priors: Sequence[Prior],
    freedoms: np.ndarray,
    x: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, dict[str, str]]:
    blocks: Sequence[Block] = linearised.misfit.numbers
    inverse, _, notes = invert_information(linearised.number_columns(priors, freedoms), blocks)
    # An error that grows with the functions' freedom was held in by the penalty alone.
    freer = invert_information(linearised.number_columns(priors, freedoms + np.log(1e4)), blocks)[0]
    alone = np.sum(linearised.sensitivities[linearised.misfit.fitted] ** 2, axis=0)
    for index, block in enumerate(blocks):
        if (
            freer[index, index] > 1e3 * inverse[index, index]
            or inverse[index, index] * alone[index] > 1e12
        ):
            notes[block.path] = "the data cannot separate it from the unknown function"
    std = noise * np.sqrt(np.diag(inverse))
    return inverse * noise**2, bound_notes(blocks, x, std, 0 * std) | notes
