"""Unknown numbers by Levenberg and Marquardt's method, on forward-mode Jacobians.

Each step d solves (JᵀJ + μ diag JᵀJ) d = -Jᵀr. The damping μ follows the gain ratio: the actual
reduction of |r|² over the predicted one. The iteration runs on the host for a whole batch at once:
several starts, or several logs. At each point the sensors' gains, offsets and drifts are first set
to their best values, which is variable projection, so their guesses hardly matter.

Marquardt, "An algorithm for least-squares estimation of nonlinear parameters" (1963).
Golub and Pereyra, SIAM Journal on Numerical Analysis 10 (1973), 413-432.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from diffheat.errors import SolverError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.methods.levenberg_marquardt import continuation
from diffheat.inverse.methods.levenberg_marquardt.reweighing import weights_for
from diffheat.inverse.methods.number_steps import (
    CANNOT_START,
    LEAST_DAMPING,
    LinearFits,
    has_converged,
    propose,
    remaining_reduction,
)
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.weights import Weights
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.uncertainty.covariance import (
    ResidualsAndDerivatives,
    invert_information,
    numbers_outcome,
)
from diffheat.numerics.stored_programs import compiled
from diffheat.progress import Progress, silent
from diffheat.time_limit import is_out_of_time
from diffheat.validation import require_count

Stored = TypeVar("Stored", Array, np.ndarray)

_FIRST_DAMPING = 1e-4
# After a step that failed, a smaller damping would only propose it again.
_LEAST_DAMPING_AFTER_FAILURE = 1e-6
# Above this the steps are too short to matter, and the fit has stalled.
_STALLED_DAMPING = 1e5
# The usual gain ratios of a trust region, above which the linear model is good, and fair.
_GOOD_GAIN = 0.75
_FAIR_GAIN = 0.25
# Under a law with lag, or with a gain that may take either sign, the misfit has local minima.
_SEVERAL_STARTS = 6
# How far the starts spread: half of a linear guess, or a factor of ten in a logarithm.
_LINEAR_REACH = 0.5
_LOG_REACH = 2.3
# Ends whose costs differ by this many variances of the noise are equally good.
_TIE = 0.1
# Another minimum is this many standard errors away, and not by rounding; or this much more costly.
_APART = 3
_LEAST_APART = 1e-3
_COSTLIER = 1.1
# The weights follow the residuals up to so many times.
_REWEIGHINGS = 3


class Linearisation(NamedTuple, Generic[Stored]):
    """The residuals, and the derivatives of `predict` by the numbers and then the nuisances."""

    residuals: Float[Stored, "*batch readings"]
    derivatives: Float[Stored, "*batch numbers+nuisances readings"]


Evaluate: TypeAlias = Callable[
    [Float[np.ndarray, "batch numbers"], Bool[np.ndarray, "batch"]], Linearisation
]
"""Linearises at each row of x. It may skip those that are not marked as active."""


class Descent(NamedTuple):
    """Where each member of a batch ended. The cost is infinite if it never began."""

    x: Float[np.ndarray, "batch numbers"]
    cost: Float[np.ndarray, "batch"]
    converged: Bool[np.ndarray, "batch"]
    iterations: Int[np.ndarray, "batch"]
    linearisation: Linearisation[np.ndarray]

    def linearised(self, member: int) -> ResidualsAndDerivatives:
        columns = self.linearisation.derivatives[member].T
        sensitivities, by_nuisance = np.split(columns, [self.x.shape[1]], axis=1)
        return self.linearisation.residuals[member], sensitivities, by_nuisance


def linearise(misfit: Misfit, x: Float[Array, "numbers"]) -> Linearisation[Array]:
    predicted, derivatives = misfit.along(x, np.eye(misfit.size + len(misfit.nuisances)))
    return Linearisation(misfit.compare(predicted, jnp), derivatives)


@compiled
def _linearise_starts(
    misfit: Misfit, xs: Float[Array, "batch numbers"], active: Bool[Array, "batch"]
) -> Linearisation[Array]:
    if len(xs) == 1:
        return jax.tree.map(lambda part: part[None], linearise(misfit, xs[0]))
    if jax.default_backend() != "cpu":
        return jax.vmap(lambda x: linearise(misfit, x))(xs)
    # A CPU gains little from lanes, and much from skipping the starts that have ended.
    readings = sum(record.measured.size for record in misfit.records)
    directions = misfit.size + len(misfit.nuisances)
    idle = Linearisation(jnp.zeros(readings), jnp.zeros((directions, readings)))

    def if_active(start: tuple[Array, Array]) -> Linearisation[Array]:
        x, is_active = start
        return jax.lax.cond(is_active, lambda: linearise(misfit, x), lambda: idle)

    return jax.lax.map(if_active, (xs, active))


def _with_cost(
    found: Linearisation, weights: Weights
) -> tuple[Linearisation[np.ndarray], Float[np.ndarray, "batch"]]:
    """A copy on the host. A member that is not finite has zeros, and an infinite cost."""
    residuals = np.array(found.residuals)
    derivatives = np.array(found.derivatives)
    usable = np.isfinite(residuals).all(axis=1) & np.isfinite(derivatives).all(axis=(1, 2))
    residuals[~usable] = 0
    derivatives[~usable] = 0
    with np.errstate(over="ignore"):
        cost = np.where(usable, np.sum(weights.residuals(residuals) ** 2, axis=1), np.inf)
    return Linearisation(residuals, derivatives), cost


def _next_damping(
    damping: Float[np.ndarray, "batch"],
    gain: Float[np.ndarray, "batch"],
    accepted: Bool[np.ndarray, "batch"],
) -> Float[np.ndarray, "batch"]:
    factor = np.select([~accepted, gain > _GOOD_GAIN, gain > _FAIR_GAIN], [10.0, 0.1, 0.5], 2.0)
    least = np.where(accepted, LEAST_DAMPING, _LEAST_DAMPING_AFTER_FAILURE)
    return np.maximum(damping * factor, least)


def _calibrated(
    evaluate: Evaluate,
    blocks: Sequence[Block],
    x: Float[np.ndarray, "batch numbers"],
    active: Bool[np.ndarray, "batch"],
    weights: Weights,
) -> tuple[
    Float[np.ndarray, "batch numbers"], Float[np.ndarray, "batch"], Linearisation[np.ndarray]
]:
    """`x` with the best calibration for its other numbers, its cost, and its linearisation."""
    found, cost = _with_cost(evaluate(x, active), weights)
    calibrates = np.array([bool(block.calibrates) for block in blocks])
    if not calibrates.any():
        return x, cost, found
    columns = found.derivatives[:, : len(blocks)] * weights.factors[..., None, :]
    fits = LinearFits(x, columns * calibrates[:, None], weights.residuals(found.residuals))
    moved = propose(blocks, fits, np.full(len(x), LEAST_DAMPING)).x
    again, new_cost = _with_cost(evaluate(moved, active), weights)
    is_worse = ~(new_cost <= cost)
    for new, old in zip((moved, new_cost, *again), (x, cost, *found), strict=True):
        new[is_worse] = old[is_worse]
    return moved, new_cost, again


def descend(
    evaluate: Evaluate,
    blocks: Sequence[Block],
    x: Float[np.ndarray, "batch numbers"],
    weights: Weights,
    noise_floor: Float[np.ndarray, "batch"] | float,
    limit: int,
    progress: Progress,
) -> Descent:
    """Minimise from each row of `x`, in at most `limit` iterations."""
    degrees_of_freedom = np.maximum(np.count_nonzero(weights.factors, axis=-1) - len(blocks), 1)
    x, cost, current = _calibrated(evaluate, blocks, x.copy(), np.ones(len(x), bool), weights)
    active = np.isfinite(cost)
    converged = np.zeros(len(x), bool)
    damping = np.full(len(x), _FIRST_DAMPING)
    iterations = np.zeros(len(x), int)
    for _ in range(limit + 1):
        columns = current.derivatives[:, : len(blocks)] * weights.factors[..., None, :]
        fits = LinearFits(x, columns, weights.residuals(current.residuals))
        remaining = remaining_reduction(blocks, fits)
        stalled = damping > _STALLED_DAMPING
        converged |= active & has_converged(
            remaining, cost, degrees_of_freedom, noise_floor, stalled
        )
        active &= ~converged & ~stalled & (iterations < limit)
        if not active.any() or is_out_of_time():
            break
        progress(f"Fitting: residual {np.sqrt(np.min(cost / degrees_of_freedom)):.3g} rms", None)

        proposal = propose(blocks, fits, damping)
        trial = np.where(active[:, None], proposal.x, x)
        trial, new_cost, tried = _calibrated(evaluate, blocks, trial, active, weights)
        accepted = active & (new_cost < cost)
        with np.errstate(all="ignore"):
            gain = (cost - new_cost) / proposal.predicted_reduction
        damping = np.where(active, _next_damping(damping, gain, accepted), damping)
        for kept, new in zip((x, cost, *current), (trial, new_cost, *tried), strict=True):
            kept[accepted] = new[accepted]
        iterations += active
    return Descent(x, cost, converged, iterations, current)


def _descend_from(
    task: Task,
    misfit: Misfit,
    starts: Float[np.ndarray, "batch numbers"],
    limit: int,
    weights: Weights | None = None,
) -> Descent:
    """On the task's own `misfit`, or a softened form of it. The weights are equal by default."""
    evaluate = functools.partial(_linearise_starts, misfit)
    weights = weights or Weights.equal(misfit.fitted)
    return descend(evaluate, misfit.blocks, starts, weights, task.noise.floor, limit, task.progress)


def descend_holding(
    misfit: Misfit, start: Vector, held: Bool[np.ndarray, "numbers"], limit: int
) -> tuple[Vector, float]:
    """Where a descent ends that leaves the `held` numbers alone, and its cost."""
    is_free = np.append(~held, np.zeros(len(misfit.nuisances), bool))[:, None]

    def evaluate(xs: np.ndarray, active: np.ndarray) -> Linearisation:
        residuals, derivatives = _linearise_starts(misfit, xs, active)
        return Linearisation(residuals, np.where(is_free, derivatives, 0.0))

    floor = NoiseModel(misfit.records).floor
    weights = Weights.equal(misfit.fitted)
    descent = descend(evaluate, misfit.blocks, start[None], weights, floor, limit, silent)
    return descent.x[0], float(descent.cost[0])


@dataclasses.dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(InverseMethod):
    """The default for unknown numbers.

    Args:
        starts: how many points to start from, spread around the guesses. By default one, and six
            under a law with lag or with an unknown gain, where the misfit has local minima.
        max_iterations: from each start.
    """

    name: ClassVar[str] = "levenberg_marquardt"
    starts: int | None = None
    max_iterations: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("starts", self.starts, 1, 1000)
        require_count("max_iterations", self.max_iterations, 1, 100_000, optional=False)

    def refusal(self, misfit: Misfit) -> str | None:
        return "it finds numbers, and a function is unknown" if misfit.functions else None

    def count_starts(self, misfit: Misfit) -> int:
        has_gain = any(block.calibrates == "gain" for block in misfit.blocks)
        return self.starts or (_SEVERAL_STARTS if has_gain or _has_lag(misfit) else 1)

    def run(self, task: Task) -> Outcome:
        misfit = task.misfit
        starts = _spread(misfit.blocks, task.start, self.count_starts(misfit))
        if len(starts) == 1:
            return self.finish(task, _descend_from(task, misfit, starts, self.max_iterations), 0)
        for soft in continuation.softened(misfit):
            starts = _descend_from(task, soft, starts, continuation.ITERATIONS).x
        descent = _descend_from(task, misfit, starts, self.max_iterations)
        variance = max(descent.cost.min() / task.count, task.noise.floor**2)
        # Among equally good ends, a converged one, and then the one from the user's own guess.
        handicap = np.where(descent.converged, 0.0, 2.0)
        handicap[1:] += 1
        best = int(np.argmin(descent.cost + _TIE * variance * handicap))
        outcome = self.finish(task, descent, best, len(starts))
        if not (self.starts or _has_lag(misfit)):
            # A gain's false minima are few and poor. Only one that is nearly as good is news.
            is_rival = descent.cost < _COSTLIER * descent.cost[best]
            descent = descent._replace(converged=descent.converged & is_rival)
        disagreement = _disagreement(task, descent, best, outcome, variance)
        return dataclasses.replace(
            outcome, settings={"starts": len(starts)}, warnings=outcome.warnings + disagreement
        )

    def finish(self, task: Task, descent: Descent, member: int, starts: int = 1) -> Outcome:
        """Find the noise where a descent with equal weights has ended, and go on with its weights.

        As many `starts` as before share the earlier compilation.
        """
        if not np.isfinite(descent.cost[member]):
            task.misfit.required_solutions(task.start)
            raise SolverError(CANNOT_START)
        weights = Weights.equal(task.misfit.fitted)
        iterations = int(descent.iterations[member])
        noise = task.noise
        for rounds_left in range(_REWEIGHINGS, -1, -1):
            residuals, sensitivities, _ = descent.linearised(member)
            noise = noise.left_by_fit(residuals)
            wanted = weights_for(noise, residuals, sensitivities)
            if not (rounds_left and descent.converged[member]) or wanted.is_like(
                weights, noise.rms
            ):
                break
            weights = wanted
            x = np.repeat(descent.x[member, None], starts, axis=0)
            descent = _descend_from(task, task.misfit, x, self.max_iterations, weights)
            member = 0
            iterations += int(descent.iterations[member])
        status = Status(bool(descent.converged[member]), iterations)
        linearised = descent.linearised(member)
        return numbers_outcome(task, descent.x[member], status, linearised, (noise, weights))

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        outcome = dataclasses.replace(self, starts=1).run(task)
        return dataclasses.replace(
            outcome, settings=earlier.settings, warnings=earlier.warnings + outcome.warnings
        )


def _has_lag(misfit: Misfit) -> bool:
    return any(record.problem.law.has_lag for record in misfit.records)


def _spread(blocks: Sequence[Block], x: Vector, count: int) -> Float[np.ndarray, "count numbers"]:
    """`x`, and a Latin hypercube around it."""
    generator = np.random.default_rng(0)
    levels = np.linspace(-1, 1, count - 1) + 0.1  # off centre, or the middle one would be the guess
    reach = np.array([_LINEAR_REACH if block.scale.is_linear else _LOG_REACH for block in blocks])
    offsets = np.stack([generator.permutation(levels) for _ in blocks], axis=1) * reach
    return np.concatenate([x[None], x + offsets])


def _disagreement(
    task: Task, descent: Descent, best: int, outcome: Outcome, variance: float
) -> tuple[str, ...]:
    """A warning if some starts converged away from the `best`, or to a cost well above its own."""
    determined = np.array([block.path not in outcome.notes for block in task.misfit.blocks])
    # The starts had equal weights, and with those the errors may be larger than the outcome's.
    columns = descent.linearised(best)[1] * task.misfit.fitted[:, None]
    unweighed = variance * np.diag(invert_information(columns, task.misfit.blocks)[0])
    std = np.sqrt(np.maximum(outcome.variance, unweighed))
    apart = np.abs(descent.x - descent.x[best]) > _APART * std + _LEAST_APART
    is_costlier = descent.cost > _COSTLIER * (descent.cost[best] + variance)
    elsewhere = (apart & determined).any(axis=1) | is_costlier
    others = np.flatnonzero(descent.converged & elsewhere)
    if not len(others):
        return ()
    second = others[np.argmin(descent.cost[others])]
    values = ", ".join(f"{b.path} = {b.values(descent.x[second]):.4g}" for b in task.misfit.blocks)
    rms = np.sqrt(np.array([descent.cost[second], descent.cost.min()]) / task.count)
    unit = task.misfit.unit
    return (
        f"The starts disagree: {len(others)} of {len(descent.x)} ended in another minimum. The "
        f"next best, {values}, leaves {rms[0]:.3g} {unit} rms against {rms[1]:.3g} {unit}. More "
        "starts make it surer that the best one has been found.",
    )
