"""The default for unknown functions: a Kalman smoother, iterated as Gauss-Newton's method."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.inverse import state_space
from diffheat.inverse.blind_spots import drive
from diffheat.inverse.coordinates import Block
from diffheat.inverse.linearised import Linearised, is_filtered
from diffheat.inverse.method import InverseMethod, Outcome, Task
from diffheat.inverse.misfit import Misfit
from diffheat.inverse.prior import Prior
from diffheat.inverse.smoothing import Smoothing
from diffheat.inverse.uncertainty import bound_notes, invert_information
from diffheat.solvers.method import require_count
from diffheat.solvers.solution import Solution
from diffheat.solvers.solve import require_ok

# A history with no state space has at most this many points, since its cost is cubic in them.
DENSE_POINTS = 400
_SHARPENINGS = 25


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kalman(InverseMethod):
    """Least squares with a smoothness penalty on each unknown function, and any numbers too.

    Args:
        smoothing: the weight of the penalty, as a result's `settings` report it. By default it
            is chosen from the data.
        order: 1 penalises a function's slope and 2 its curvature. By default a history in a
            linear problem takes 2 unless 1 is far more likely, other histories 1, and other
            functions 2.
        max_iterations: of Gauss-Newton's method.
    """

    name: ClassVar[str] = "kalman"
    smoothing: float | None = None
    order: int | None = None
    max_iterations: int = 80

    def __post_init__(self) -> None:
        require_count("order", self.order, 1, 2)
        require_count("max_iterations", self.max_iterations, 1, 100_000)
        given = self.smoothing
        if given is not None and not (isinstance(given, int | float) and 0 < given < np.inf):
            raise InputError(f"smoothing must be a positive number, not {given!r}.")

    def refusal(self, misfit: Misfit) -> str | None:
        return None if misfit.functions else "it finds functions, and only numbers are unknown"

    def priors(self, misfit: Misfit) -> list[Prior]:
        found = []
        for block in misfit.functions:
            count = block.shape[0]
            order = 1 if block.sharp or count < 3 else self.order or (1 if block.is_history else 2)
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
        for _ in range(_SHARPENINGS * any(prior.block.sharp for prior in search.priors)):
            before = search.x
            converged = search.sharpen()
            if np.max(np.abs(search.x - before)) < 1e-3 * np.ptp(search.x):
                break
        reached = search.x, converged, search.iterations
        chosen = search.task, search.linearised, search.priors, search.freedoms
        return outcome_at(*chosen, *reached, search.beliefs)


class Belief(NamedTuple):
    """Priors at their most likely freedoms, and their probability among the others."""

    probability: float
    priors: Sequence[Prior]
    freedoms: np.ndarray


def is_linear(misfit: Misfit) -> bool:
    """Whether the residuals are linear in the vector, so that one step is exact."""
    return all(block.is_history and block.scale.is_linear for block in misfit.blocks) and all(
        state_space.is_time_invariant(misfit, run) for run in range(len(misfit.records))
    )


class _Search:
    """Gauss-Newton steps, with the smoothing chosen anew for each."""

    def __init__(
        self, method: Kalman, task: Task, gently: bool, linearised: Linearised | None = None
    ) -> None:
        self.method, self.task, self.x, self.iterations = method, task, task.start, 0
        self.priors = method.priors(task.misfit)
        self._linear = linearised is not None or is_linear(task.misfit)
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
        self.freedoms = np.zeros(len(self.priors))

    def _choose(self, gently: bool) -> tuple[Smoothing, bool]:
        """Set the freedoms, and say whether they were held back for the sake of a gentle path."""
        smoothing = Smoothing(self.task, self.linearised, self.priors)
        if self.method.smoothing is not None and not self._sharpening:
            sizes = [
                prior.block.scale.size if prior.block.scale.is_linear else 1
                for prior in self.priors
            ]
            self.freedoms = -np.log(self.method.smoothing * np.square(sizes))
            return smoothing, False
        ceiling = None
        if gently:  # far from the answer, a rough function would only fit the error of the tangent
            ceiling = (smoothing.stiffest + 2 if self._likely is None else self._likely) + 4
        likely = smoothing.most_likely(self._likely, ceiling)
        self.beliefs = [Belief(1.0, self.priors, likely)]
        if self._linear and self._likely is None and self.method.order is None:
            smoothing, likely = self._try_second_order(smoothing, likely)
        if self._sharpening:
            # The likelihood does not charge a jump for having chosen its place. This does, as BIC.
            costs = [np.log(max(len(p.knots), 3)) if p.block.sharp else 1 for p in self.priors]
            freedoms, self.beliefs = likely - np.log(costs), []
        else:
            freedoms = smoothing.cross_validated(likely)
        if self._likely is None or np.max(np.abs(freedoms - self.freedoms)) > 0.15:
            self.freedoms = freedoms
        self._likely = likely
        return smoothing, ceiling is not None and bool(np.any(likely > ceiling - 0.01))

    def _try_second_order(
        self, first: Smoothing, likely: np.ndarray
    ) -> tuple[Smoothing, np.ndarray]:
        priors = [p if p.block.sharp else dataclasses.replace(p, order=2) for p in self.priors]
        second = Smoothing(self.task, self.linearised, priors)
        found = second.most_likely(None)
        lead = np.nan_to_num(first.deviance(likely) - second.deviance(found))
        chance = (1 + np.tanh(lead / 4)) / 2
        self.beliefs = [Belief(1 - chance, self.priors, likely), Belief(chance, priors, found)]
        # Order 2 loses a few per cent where it is wrong and gains up to half where it is right.
        if chance > 0.05:
            self.priors = priors
            return second, found
        return first, likely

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
                if not self.task.misfit.doubts_only_its_start:  # others act through the history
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
        self._sharpening = True
        self.priors = [p.sharpened(self.x) if p.block.sharp else p for p in self.priors]
        return self.converge()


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
    settings: dict[str, float | int | str] = {}
    warnings = []
    for prior, freedom in zip(priors, freedoms, strict=True):
        block, start = prior.block, f"{prior.block.path}." * (len(priors) > 1)
        size = block.scale.size if block.scale.is_linear else 1.0
        settings |= {
            f"{start}smoothing": float(np.exp(-freedom) / size**2),
            f"{start}order": prior.order,
        }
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
        shifts=shifts,
        sensitivities=linearised.sensitivities,
        notes=notes,
        step_responses=linearised.step_responses,
        settings=settings,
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
