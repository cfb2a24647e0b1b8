"""Optimisers from optax, on reverse-mode gradients.

An optimiser assumes unknowns of unit scale that are not entangled, and heat conduction gives
neither. So it works in rounds, each in coordinates z in which the Gauss-Newton Hessian at the
round's start is the identity, and the minimum is up to about 1 away along each axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from diffheat.errors import InputError
from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.first_order.restarts import Round, in_rounds
from diffheat.inverse.methods.settings import UNREPORTED, takes_paths
from diffheat.inverse.methods.tikhonov.linear_problem import Tangent
from diffheat.inverse.methods.tikhonov.method import Penalised
from diffheat.inverse.objective.misfit import Misfit
from diffheat.validation import require_positive

# A round ends early once its gradient has fallen to this share, or a logarithm has moved this far.
_SETTLED, _TRUSTED = 0.01, 1.5


class _Loss(eqx.Module):
    """(|residuals(x)|² + |rows x[knots] - offsets|²) / (2 unit²), for x near anchor + frame z."""

    misfit: Misfit
    anchor: Any
    frame: Any
    unit: Any
    rows: Any
    knots: Any
    offsets: Any

    def point(self, z: Any, xp: Any = np) -> Any:
        return self.anchor + self.misfit.limit_log_step(xp.asarray(self.frame) @ z, xp)

    def __call__(self, z: jax.Array) -> jax.Array:
        x = self.point(z, jnp)
        residuals, penalties = self.misfit.residuals(x), self.rows @ x[self.knots] - self.offsets
        return (residuals @ residuals + penalties @ penalties) / (2 * self.unit**2)


@jax.jit
def _value_and_gradient(loss: _Loss, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(lambda z: loss(z))(z)


def _look(loss: _Loss, z: np.ndarray) -> tuple[float, np.ndarray]:
    """The loss and its gradient; the loss is infinite where either cannot be computed."""
    value, gradient = jax.device_get(_value_and_gradient(loss, z))
    usable = np.isfinite(value) and np.isfinite(gradient).all()
    return float(value) if usable else np.inf, gradient


@functools.partial(jax.jit, static_argnums=0)
def _begin(optimiser: Any, z: jax.Array) -> Any:
    return optimiser.init(z)


def _step(
    optimiser: Any, loss: Callable[[Any], Any], z: Any, value: Any, gradient: Any, state: Any
) -> Any:
    extras = {"value": value, "grad": gradient, "value_fn": lambda z: loss(z)}
    return optax.with_extra_args_support(optimiser).update(gradient, state, z, **extras)


_update = jax.jit(_step, static_argnums=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Gradient(Penalised):
    """`order`, `strength` and `rule` are those of `Tikhonov`, and serve unknown functions."""

    round_length: ClassVar[int]
    max_iterations: int = 5000

    def transformation(self) -> Any:
        raise NotImplementedError

    def move(
        self, loss: _Loss, z: np.ndarray, update: np.ndarray, value: float, gradient: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The next z, with its loss and gradient."""
        return z + update, *_look(loss, z + update)

    def one_round(self, loss: _Loss, limit: int) -> tuple[np.ndarray | None, int]:
        """The best vector within `limit` steps, or None if none is better; and the steps taken."""
        optimiser, z, placed = (
            self.transformation(),
            np.zeros(loss.frame.shape[1]),
            jax.device_put(loss),
        )
        state, (value, gradient) = _begin(optimiser, z), _look(placed, z)
        best, least, settled, steps = None, value, _SETTLED * np.linalg.norm(gradient), 0
        curved = loss.misfit.is_logarithmic
        while steps < min(limit, self.round_length) and np.isfinite(value):
            update, state = _update(optimiser, placed, z, value, gradient, state)
            z, value, gradient = self.move(placed, z, np.asarray(update), value, gradient)
            steps += 1
            if value < least:
                best, least = loss.point(z), value
                far = np.any(np.abs(best - loss.anchor)[curved] > _TRUSTED)
                if far or np.linalg.norm(gradient) < settled:
                    break
        return best, steps

    def run(self, task: Task) -> Outcome:
        if task.misfit.functions:
            return super().run(task)
        one_round = functools.partial(self._improve_numbers, task.misfit)
        return in_rounds(task, one_round, self.max_iterations)

    def improve(
        self, tangent: Tangent, strength: float, limit: int
    ) -> tuple[np.ndarray | None, int]:
        ridge, penalty, steps = tangent.ridge, tangent.penalty, 0
        roots, rows = np.sqrt(ridge.curvature(strength)), np.sqrt(strength) * penalty.rows
        unit = np.abs(roots * ridge.solve(strength)).max()
        terms = unit, rows, penalty.knots, rows @ penalty.guess[penalty.knots]
        for caution in (1.0, 0.1, 0.01):
            frame = tangent.frame * (caution * unit / roots)
            found, taken = self.one_round(
                _Loss(penalty.misfit, tangent.x, frame, *terms), limit - steps
            )
            steps += taken
            if found is not None:
                break
        return found, steps

    def _improve_numbers(self, misfit: Misfit, at: Round) -> tuple[np.ndarray | None, int]:
        unit = np.sqrt(at.left / len(at.x))
        frame = at.caution * unit * np.linalg.inv(np.linalg.qr(at.columns, mode="r"))
        no_penalty = np.zeros((0, 0)), np.zeros(0, int), np.zeros(0)
        return self.one_round(_Loss(misfit, at.x, frame, unit, *no_penalty), at.limit)


_TWO_LOOPS = optax.chain(optax.scale_by_lbfgs(scale_init_precond=False), optax.scale(-1.0))


@takes_paths
@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(_Gradient):
    """Limited-memory BFGS with a backtracking line search.

    Args:
        order, strength, rule: as for `Tikhonov`, whose loss it minimises for unknown functions.
        max_iterations: steps, over all rounds.
    """

    name: ClassVar[str] = "lbfgs"
    round_length: ClassVar[int] = 10
    max_iterations: int = 1000

    def transformation(self) -> Any:
        return _TWO_LOOPS

    def move(
        self, loss: _Loss, z: np.ndarray, update: np.ndarray, value: float, gradient: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        # The preconditioner holds no further than the minimum that it foresaw.
        update = update / max(1.0, np.linalg.norm(update) / (2 * np.sqrt(len(z))))
        slope = float(update @ gradient)
        for share in 0.3 ** np.arange(6 * (slope < 0)):
            tried = _look(loss, z + share * update)
            if tried[0] <= value + 1e-4 * share * slope:
                return z + share * update, *tried
        return z, np.inf, gradient


@functools.lru_cache(maxsize=8)
def _adam(learning_rate: float, steps: int) -> Any:
    """Kept, since each new optimiser is compiled anew. A short round needs a short memory."""
    return optax.adam(optax.cosine_decay_schedule(learning_rate, steps), b1=0.6, b2=0.99)


@takes_paths
@dataclasses.dataclass(frozen=True, kw_only=True)
class Adam(_Gradient):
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

    def transformation(self) -> Any:
        return _adam(float(self.learning_rate), self.round_length)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optax(_Gradient):
    """Any optax optimiser, started afresh in each round of at most 200 steps."""

    name: ClassVar[str] = "optax"
    round_length: ClassVar[int] = 200
    optimiser: Any = dataclasses.field(metadata=UNREPORTED)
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

    def _trial_step(self, z: jax.Array) -> jax.Array:
        """One step on a parabola, made as a fit makes it."""
        state = self.optimiser.init(z)
        update = _step(self.optimiser, lambda z: z @ z, z, z @ z, 2 * z, state)[0]
        return z + update.reshape(z.shape)

    def transformation(self) -> Any:
        return self.optimiser
