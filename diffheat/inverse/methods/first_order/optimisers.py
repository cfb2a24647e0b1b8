"""Optimisers from optax, on reverse-mode gradients.

An optimiser assumes unknowns of unit scale that are not entangled, and heat conduction gives
neither. So it works in rounds, each in preconditioned coordinates z: in them the Gauss-Newton
Hessian at the round's start is the identity, and the minimum is up to about 1 away along each axis.

Nocedal and Wright, Numerical Optimization (2nd ed., 2006), section 7.2, for L-BFGS; Kingma and Ba,
"Adam: a method for stochastic optimization" (2015).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int

from diffheat.errors import InputError
from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.gauss_newton import LineSearch
from diffheat.inverse.methods.restarts import Improvement, Restart, minimise_with_restarts
from diffheat.inverse.methods.settings import UNREPORTED, takes_paths
from diffheat.inverse.methods.tikhonov.linear_problem import LinearisedLoss
from diffheat.inverse.methods.tikhonov.method import Penalised
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar
from diffheat.numerics.stored_programs import compiled
from diffheat.time_limit import is_out_of_time
from diffheat.validation import require_positive

# A round ends early once its gradient has fallen to this fraction,
_SETTLED = 0.01
# or once a logarithm has moved this far, beyond which the preconditioner does not hold.
_TRUSTED = 1.5
# Along one axis a number moves as far as the Gauss-Newton step would take it, or this far.
_LEAST_REACH = 0.1
# Over the rms distance to the minimum.
_SHORTEST_AXIS = 0.3
# For functions, a round that finds nothing better is tried again with shorter steps.
_STEP_SCALES = (1.0, 0.1, 0.01)
_LBFGS_LINE_SEARCH = LineSearch(factor=0.3, trials=6)


class _QuadraticPenalty(NamedTuple):
    """|matrix x[entries] - offsets|²."""

    matrix: Float[np.ndarray, "rows coefficients"]
    entries: Int[np.ndarray, "coefficients"]
    offsets: Float[np.ndarray, "rows"]


_NO_PENALTY = _QuadraticPenalty(np.zeros((0, 0)), np.zeros(0, int), np.zeros(0))


class _PreconditionedLoss(eqx.Module):
    """(|residuals(x)|² + penalty(x)) / (2 unit²), for x near anchor + preconditioner z."""

    misfit: Misfit
    anchor: Vector
    preconditioner: Float[np.ndarray, "size coefficients"]
    unit: float
    penalty: _QuadraticPenalty

    def point(self, z: Float[AnyArray, "coefficients"], xp: ArrayModule) -> Float[AnyArray, "size"]:
        return self.anchor + self.misfit.limit_log_step(xp.asarray(self.preconditioner) @ z, xp)

    def __call__(self, z: Float[Array, "coefficients"]) -> Float[Array, ""]:
        x = self.point(z, jnp)
        residuals = self.misfit.residuals(x)
        penalties = self.penalty.matrix @ x[self.penalty.entries] - self.penalty.offsets
        return (residuals @ residuals + penalties @ penalties) / (2 * self.unit**2)


class _Evaluation(NamedTuple):
    """The loss and its gradient at z. The loss is infinite where either cannot be computed."""

    z: Float[np.ndarray, "coefficients"]
    value: float
    gradient: Float[np.ndarray, "coefficients"]


@compiled
def _value_and_gradient(
    loss: _PreconditionedLoss, z: Float[Array, "coefficients"]
) -> tuple[Float[Array, ""], Float[Array, "coefficients"]]:
    return jax.value_and_grad(lambda z: loss(z))(z)


def _evaluate(loss: _PreconditionedLoss, z: Float[np.ndarray, "coefficients"]) -> _Evaluation:
    value, gradient = jax.device_get(_value_and_gradient(loss, z))
    usable = np.isfinite(value) and np.isfinite(gradient).all()
    return _Evaluation(z, float(value) if usable else np.inf, gradient)


@functools.partial(jax.jit, static_argnums=0)
def _begin(
    optimiser: optax.GradientTransformation, z: Float[Array, "coefficients"]
) -> optax.OptState:
    return optimiser.init(z)


def _step(
    optimiser: optax.GradientTransformation,
    loss: Callable[[Array], Array],
    at: tuple[AnyArray, Scalar, AnyArray],
    state: optax.OptState,
) -> tuple[Float[Array, "coefficients"], optax.OptState]:
    """The optimiser's update, given z, the loss and its gradient `at` the present point."""
    z, value, gradient = at
    extras = {"value": value, "grad": gradient, "value_fn": lambda z: loss(z)}
    return optax.with_extra_args_support(optimiser).update(gradient, state, z, **extras)


_update = jax.jit(_step, static_argnums=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _FirstOrder(Penalised):
    """`order`, `strength` and `rule` are those of `Tikhonov`, and serve unknown functions."""

    round_length: ClassVar[int]
    max_iterations: int = 5000

    def transformation(self) -> optax.GradientTransformation:
        raise NotImplementedError

    def axis_lengths(self, distances: Float[np.ndarray, "axes"]) -> Float[np.ndarray, "axes"]:
        """The unit of each z, from the distance to the minimum. Equal ones keep the Hessian."""
        return np.full_like(distances, distances.max())

    def move(
        self, loss: _PreconditionedLoss, at: _Evaluation, update: Float[np.ndarray, "coefficients"]
    ) -> _Evaluation:
        """Apply the optimiser's update. An infinite loss ends the round."""
        return _evaluate(loss, at.z + update)

    def one_round(self, loss: _PreconditionedLoss, limit: int) -> Improvement:
        """The best vector within `limit` steps."""
        optimiser = self.transformation()
        on_device = jax.device_put(loss)
        at = _evaluate(on_device, np.zeros(loss.preconditioner.shape[1]))
        state = _begin(optimiser, at.z)
        settled = _SETTLED * np.linalg.norm(at.gradient)
        logarithms = loss.misfit.is_logarithmic
        best = None
        least = at.value
        steps = 0
        while steps < min(limit, self.round_length) and np.isfinite(at.value):
            update, state = _update(optimiser, on_device, at, state)
            at = self.move(on_device, at, np.asarray(update))
            steps += 1
            if at.value < least:
                best = np.asarray(loss.point(at.z, np))
                least = at.value
                is_far = np.any(np.abs(best - loss.anchor)[logarithms] > _TRUSTED)
                if is_far or np.linalg.norm(at.gradient) < settled or is_out_of_time():
                    break
        return Improvement(best, steps)

    def run(self, task: Task) -> Outcome:
        if task.misfit.functions:
            return super().run(task)
        one_round = functools.partial(self._improve_numbers, task.misfit)
        return minimise_with_restarts(task, one_round, self.max_iterations)

    def improve(self, linearised: LinearisedLoss, weight: float, limit: int) -> Improvement:
        penalty = linearised.penalty
        matrix = np.sqrt(weight) * penalty.matrix
        terms = _QuadraticPenalty(matrix, penalty.entries, matrix @ penalty.guess[penalty.entries])
        roots = np.sqrt(linearised.ridge.curvature(weight))
        distances = np.abs(roots * linearised.ridge.solve(weight))
        unit = distances.max()
        axes = linearised.directions * (self.axis_lengths(distances) / roots)
        # Under a guess of no flux a number has no effect, and its axis would have no end.
        numbers = len(penalty.misfit.numbers)
        reach = np.maximum(np.abs(linearised.step(weight)[:numbers, None]), _LEAST_REACH)
        axes /= np.max(np.abs(axes[:numbers]) / reach, axis=0, initial=1.0)
        steps = 0
        for step_scale in _STEP_SCALES:
            preconditioner = step_scale * axes
            loss = _PreconditionedLoss(penalty.misfit, linearised.x, preconditioner, unit, terms)
            found = self.one_round(loss, limit - steps)
            steps += found.iterations
            if found.x is not None:
                break
        return Improvement(found.x, steps)

    def _improve_numbers(self, misfit: Misfit, restart: Restart) -> Improvement:
        unit = np.sqrt(restart.predicted_reduction / len(restart.x))
        triangle = np.linalg.qr(restart.columns, mode="r")
        preconditioner = restart.step_scale * unit * np.linalg.inv(triangle)
        loss = _PreconditionedLoss(misfit, restart.x, preconditioner, unit, _NO_PENALTY)
        return self.one_round(loss, restart.limit)


_TWO_LOOPS = optax.chain(optax.scale_by_lbfgs(scale_init_precond=False), optax.scale(-1.0))


@takes_paths
@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(_FirstOrder):
    """Limited-memory BFGS with a backtracking line search.

    Args:
        order, strength, rule: as for `Tikhonov`, whose loss it minimises for unknown functions.
        max_iterations: steps, over all rounds.
    """

    name: ClassVar[str] = "lbfgs"
    round_length: ClassVar[int] = 10
    max_iterations: int = 1000

    def transformation(self) -> optax.GradientTransformation:
        return _TWO_LOOPS

    def move(
        self, loss: _PreconditionedLoss, at: _Evaluation, update: Float[np.ndarray, "coefficients"]
    ) -> _Evaluation:
        # The preconditioner holds no further than the minimum that it foresaw.
        step = update / max(1.0, float(np.linalg.norm(update)) / (2 * np.sqrt(len(at.z))))
        slope = float(step @ at.gradient)

        def evaluate(length: float) -> tuple[float, _Evaluation]:
            tried = _evaluate(loss, at.z + length * step)
            return tried.value, tried

        accepted = _LBFGS_LINE_SEARCH.backtrack(evaluate, at.value, slope) if slope < 0 else None
        return at._replace(value=np.inf) if accepted is None else accepted.point


@functools.lru_cache(maxsize=8)
def _adam(learning_rate: float, steps: int) -> optax.GradientTransformation:
    """Kept, since each new optimiser is compiled anew. A short round needs a short memory."""
    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps), b1=0.6, b2=0.99)


@takes_paths
@dataclasses.dataclass(frozen=True, kw_only=True)
class Adam(_FirstOrder):
    """Adam, with a learning rate that falls to zero over each round.

    Args:
        learning_rate: at the start of a round, as a share of the distance to the minimum.
        order, strength, rule: as for `Tikhonov`, whose loss it minimises for unknown functions.
        max_iterations: steps, over all rounds.
    """

    name: ClassVar[str] = "adam"
    round_length: ClassVar[int] = 30
    learning_rate: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("learning_rate", self.learning_rate, optional=False)

    def transformation(self) -> optax.GradientTransformation:
        return _adam(float(self.learning_rate), self.round_length)

    def axis_lengths(self, distances: Float[np.ndarray, "axes"]) -> Float[np.ndarray, "axes"]:
        """Adam steps alike along every axis, and would leave hundreds that are already right."""
        return np.maximum(distances, _SHORTEST_AXIS * np.sqrt(np.mean(distances**2)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optax(_FirstOrder):
    """Any optax optimiser, started afresh in each round of at most 200 steps."""

    name: ClassVar[str] = "optax"
    round_length: ClassVar[int] = 200
    optimiser: optax.GradientTransformation = dataclasses.field(metadata=UNREPORTED)
    max_iterations: int = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.optimiser, "init") and hasattr(self.optimiser, "update")):
            raise InputError("The optimiser must be one from optax, such as optax.adam(0.1).")
        try:
            jax.eval_shape(self._trial_step, jnp.zeros(2))
        except Exception as error:  # each optimiser complains in a way of its own
            raise InputError(
                "This optimiser cannot be used: a fit gives it one flat vector, with the loss and "
                "its gradient, and it needs something else, as lookahead needs its pair of fast "
                "and slow parameters. Use one such as optax.adam(0.1), or run it in a loop of "
                f"your own on diffheat.Loss. It said: {type(error).__name__}: {error}"
            ) from error

    def _trial_step(self, z: Float[Array, "2"]) -> Float[Array, "2"]:
        """One step on a parabola, made as a fit makes it."""
        state = self.optimiser.init(z)
        update, _ = _step(self.optimiser, lambda z: z @ z, (z, z @ z, 2 * z), state)
        return z + update.reshape(z.shape)

    def transformation(self) -> optax.GradientTransformation:
        return self.optimiser
