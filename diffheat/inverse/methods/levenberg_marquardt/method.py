"""Unknown numbers by Levenberg and Marquardt's method, on forward-mode Jacobians.

The iteration runs on the host for a whole batch at once: several starts, or several logs.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import SolverError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.levenberg_marquardt import continuation
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.uncertainty.covariance import numbers_outcome
from diffheat.progress import Progress
from diffheat.validation import require_count


class Point(NamedTuple):
    """Residuals (batch, readings), and the derivatives of `predict` by x, then the tolerances."""

    residuals: Any
    derivatives: Any


class Descent(NamedTuple):
    """Where each member of a batch ended. The cost, |residuals|², is infinite if it never began."""

    x: np.ndarray
    cost: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    point: Point

    def outcome(self, task: Task, member: int) -> Outcome:
        if not np.isfinite(self.cost[member]):
            raise SolverError(
                "The model or its derivative cannot be computed at the guesses. Check that the "
                "problem can be solved with them, and move them closer to the truth."
            )
        columns = np.split(self.point.derivatives[member].T, [task.misfit.size], axis=1)
        status = bool(self.converged[member]), int(self.iterations[member])
        linearised = self.point.residuals[member], columns[0], columns[1]
        return numbers_outcome(task, self.x[member], *status, linearised)


def linearise(misfit: Misfit, x: jax.Array) -> Point:
    predicted, derivatives = misfit.along(x, np.eye(misfit.size + len(misfit.nuisances)))
    return Point(misfit.compare(predicted, jnp), derivatives)


@jax.jit
def _linearise_starts(misfit: Misfit, xs: jax.Array, active: jax.Array) -> Point:
    if len(xs) == 1:
        return jax.tree.map(lambda part: part[None], linearise(misfit, xs[0]))
    if jax.default_backend() != "cpu":
        return jax.vmap(lambda x: linearise(misfit, x))(xs)
    # A CPU gains little from lanes, and much from skipping the starts that have ended.
    readings = sum(record.measured.size for record in misfit.records)
    idle = Point(jnp.zeros(readings), jnp.zeros((misfit.size + len(misfit.nuisances), readings)))
    return jax.lax.map(
        lambda one: jax.lax.cond(one[1], lambda: linearise(misfit, one[0]), lambda: idle),
        (xs, active),
    )


def _bounded_step(
    normal: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Solve normal @ step = -gradient; entries that leave [low, high] stay on that limit."""
    held, step = np.zeros(gradient.shape, bool), np.zeros(gradient.shape)
    for _ in range(gradient.shape[1] + 1):
        matrix = np.where(held[:, :, None], np.eye(gradient.shape[1]), normal)
        step = np.linalg.solve(matrix, np.where(held, step, -gradient)[..., None])[..., 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.where(held, 0, np.nan_to_num(np.maximum(step / low, step / high)))
        worst = (excess > 1) & (excess == excess.max(axis=1, keepdims=True))
        if not worst.any():
            break
        held, step = held | worst, np.clip(step, low, high)
    return np.clip(step, low, high)


def propose(
    blocks: Sequence[Block], x: np.ndarray, columns: np.ndarray, residuals: np.ndarray, damping: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The next x, and the fall in cost that the linear model promises for it.

    The step is straight in the physical values, and goes at most 90% of the way to a bound.
    """
    below, above = np.stack([b.scale.nearness(x[:, i]) for i, b in enumerate(blocks)], axis=-1)
    norms = np.maximum(np.linalg.norm(columns, axis=2), 1e-100)
    scaled = columns / norms[..., None]
    normal, gradient = scaled @ scaled.swapaxes(1, 2), (scaled @ residuals[..., None])[..., 0]
    linear = np.array([block.scale.is_linear for block in blocks])
    with np.errstate(divide="ignore"):
        # Away from a single bound the distance may grow tenfold.
        low = -np.where(below > 0, 0.9 / below, np.where(linear, np.inf, 9.0)) * norms
        high = np.where(above > 0, 0.9 / above, np.where(linear, np.inf, 9.0)) * norms
    damped = normal + damping[:, None, None] * np.eye(len(blocks))
    step = _bounded_step(damped, gradient, low, high)
    promised = -np.sum(step * (2 * gradient + (normal @ step[..., None])[..., 0]), axis=1)
    step = step / norms
    moved = np.where(linear, step, np.log1p(below * step) - np.log1p(-above * step))
    return x + moved, promised


def descend(
    evaluate: Callable[[np.ndarray, np.ndarray], Point],
    blocks: Sequence[Block],
    x: np.ndarray,
    fitted: np.ndarray,
    least_noise: Any,
    limit: int,
    progress: Progress,
) -> Descent:
    """Minimise from each row of `x`. `evaluate(x, active)` may skip the inactive rows."""

    def look(x: np.ndarray, active: np.ndarray) -> tuple[Point, np.ndarray]:
        point = Point(*map(np.array, evaluate(x, active)))
        usable = np.isfinite(point.residuals).all(axis=1) & np.isfinite(point.derivatives).all(
            axis=(1, 2)
        )
        point.residuals[~usable], point.derivatives[~usable] = 0, 0
        with np.errstate(over="ignore"):
            return point, np.where(usable, np.sum(point.residuals**2, axis=1), np.inf)

    x, count = x.copy(), np.maximum(fitted.sum(axis=1) - len(blocks), 1)
    point, cost = look(x, np.ones(len(x), bool))
    active, converged = np.isfinite(cost), np.zeros(len(x), bool)
    damping, iterations = np.full(len(x), 1e-4), np.zeros(len(x), int)
    for _ in range(limit + 1):
        columns = point.derivatives[:, : len(blocks)] * fitted[:, None]
        variance = np.maximum(np.where(np.isfinite(cost), cost, 0) / count, 1e-4 * least_noise**2)
        # Done when a full step would move the numbers by under 1% of their standard errors, or by
        # under one of them once the solver's own error keeps every step from helping.
        left = propose(blocks, x, columns, point.residuals, np.full(len(x), 1e-12))[1]
        stalled = damping > 1e5
        enough = np.where(
            stalled, np.maximum(variance, count * least_noise**2) + 1e-3 * cost, 1e-4 * variance
        )
        converged |= active & (left <= enough)
        active &= ~converged & ~stalled & (iterations < limit)
        if not active.any():
            break
        progress(f"Fitting: {np.sqrt(np.min(cost / count)):.3g} K rms", None)
        trial, promised = propose(blocks, x, columns, point.residuals, damping)
        trial = np.where(active[:, None], trial, x)
        tried, new_cost = look(trial, active)
        better = active & (new_cost < cost)
        with np.errstate(all="ignore"):
            gain = (cost - new_cost) / promised
        factor = np.where(better, np.where(gain > 0.75, 0.1, np.where(gain > 0.25, 0.5, 2.0)), 10.0)
        damping = np.where(
            active, np.maximum(damping * factor, np.where(better, 1e-12, 1e-6)), damping
        )
        for kept, new in zip((x, cost, *point), (trial, new_cost, *tried), strict=True):
            kept[better] = new[better]
        iterations += active
    return Descent(x, cost, converged, iterations, point)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(InverseMethod):
    """The default for unknown numbers.

    Args:
        starts: how many points to start from, spread around the guesses. By default one, and six
            under a law with lag, whose misfit has local minima.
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
        waves = any(one.problem.law.has_lag for one in misfit.records)
        return self.starts or (6 if waves else 1)

    def run(self, task: Task) -> Outcome:
        misfit = task.misfit
        starts = _spread(misfit.blocks, task.start, self.count_starts(misfit))
        for soft in continuation.softened(misfit) if len(starts) > 1 else ():
            limits = misfit.fitted[None], task.noise.floor, continuation.ITERATIONS, task.progress
            evaluate = functools.partial(_linearise_starts, soft)
            starts = descend(evaluate, misfit.blocks, starts, *limits).x
        descent = descend(
            functools.partial(_linearise_starts, misfit),
            misfit.blocks,
            starts,
            misfit.fitted[None],
            task.noise.floor,
            self.max_iterations,
            task.progress,
        )
        variance = max(descent.cost.min() / task.count, task.noise.floor**2)
        # Among equally good ends, a converged one, and then the one from the user's own guess.
        rank = descent.cost + 0.1 * variance * (
            2.0 * ~descent.converged + (np.arange(len(starts)) > 0)
        )
        best = int(np.argmin(rank))
        outcome = descent.outcome(task, best)
        if len(starts) == 1:
            return outcome
        warnings = outcome.warnings + _disagreement(
            task, descent, outcome, descent.cost[best] + variance
        )
        return dataclasses.replace(outcome, settings={"starts": len(starts)}, warnings=warnings)

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        outcome = dataclasses.replace(self, starts=1).run(task)
        return dataclasses.replace(
            outcome, settings=earlier.settings, warnings=earlier.warnings + outcome.warnings
        )


def _spread(blocks: Sequence[Block], x: np.ndarray, count: int) -> np.ndarray:
    """`x`, and a Latin hypercube around it: a factor of ten either way, or half a linear guess."""
    generator = np.random.default_rng(0)
    levels = np.linspace(-1, 1, count - 1) + 0.1
    reach = np.array([0.5 if block.scale.is_linear else 2.3 for block in blocks])
    offsets = np.stack([generator.permutation(levels) for _ in blocks], axis=1) * reach
    return np.concatenate([x[None], x + offsets])


def _disagreement(task: Task, descent: Descent, best: Outcome, level: float) -> tuple[str, ...]:
    told = np.array([block.path not in best.notes for block in task.misfit.blocks])
    apart = (np.abs(descent.x - best.x) > 3 * np.sqrt(best.variance) + 1e-3) & told
    others = np.flatnonzero(descent.converged & (apart.any(axis=1) | (descent.cost > 1.1 * level)))
    if not len(others):
        return ()
    second = others[np.argmin(descent.cost[others])]
    values = ", ".join(f"{b.path} = {b.values(descent.x[second]):.4g}" for b in task.misfit.blocks)
    rms = np.sqrt(np.array([descent.cost[second], descent.cost.min()]) / task.count)
    return (
        f"The starts disagree: {len(others)} of {len(descent.x)} ended in another minimum. The "
        f"next best, {values}, leaves {rms[0]:.3g} K rms against {rms[1]:.3g} K. More starts "
        "make it surer that the best one has been found.",
    )
