"""Optimisers from optax, on reverse-mode gradients.

An optimiser assumes unknowns of unit scale that are not entangled, and heat conduction gives
neither. So it works in rounds, each in coordinates z in which the Gauss-Newton Hessian at the
round's start is the identity, and the minimum is up to about 1 away along each axis.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
import optax

from diffheat.errors import InputError
from diffheat.inverse.bands import curved_entries
from diffheat.inverse.method import Outcome, Task
from diffheat.inverse.misfit import Misfit
from diffheat.inverse.penalised import Tangent
from diffheat.inverse.rounds import Round, in_rounds
from diffheat.inverse.settings import require_positive
from diffheat.inverse.tikhonov import Penalised

# A round ends early once its gradient has fallen to this share.
_SETTLED = 0.01


class Loss(eqx.Module):
    """(|residuals(anchor + frame z)|² + |weights z + offsets|²) / (2 unit²)."""

    misfit: Misfit
    anchor: Any
    frame: Any
    weights: Any
    offsets: Any
    unit: Any

    def point(self, z: Any) -> Any:
        return self.anchor + self.frame @ z

    def __call__(self, z: jax.Array) -> jax.Array:
        residuals, penalties = self.misfit.residuals(self.point(z)), self.weights * z + self.offsets
        return (residuals @ residuals + penalties @ penalties) / (2 * self.unit**2)


@jax.jit
def _value_and_gradient(loss: Loss, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(lambda z: loss(z))(z)


def _look(loss: Loss, z: np.ndarray) -> tuple[float, np.ndarray]:
    """The loss and its gradient; the loss is infinite where either cannot be computed."""
    value, gradient = jax.device_get(_value_and_gradient(loss, z))
    usable = np.isfinite(value) and np.isfinite(gradient).all()
    return float(value) if usable else np.inf, gradient


@functools.partial(jax.jit, static_argnums=0)
def _begin(optimiser: Any, z: jax.Array) -> Any:
    return optimiser.init(z)


@functools.partial(jax.jit, static_argnums=0)
def _update(optimiser: Any, loss: Loss, z: Any, value: Any, gradient: Any, state: Any) -> Any:
    extras = {"value": value, "grad": gradient, "value_fn": lambda z: loss(z)}
    return optax.with_extra_args_support(optimiser).update(gradient, state, z, **extras)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Gradient(Penalised):
    """`order`, `strength` and `rule` are those of `Tikhonov`, and serve unknown functions."""

    round_length: ClassVar[int]
    max_iterations: int = 5000

    def transformation(self) -> Any:
        raise NotImplementedError

    def move(
        self, loss: Loss, z: np.ndarray, update: np.ndarray, value: float, gradient: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The next z, with its loss and gradient."""
        return z + update, *_look(loss, z + update)

    def one_round(self, loss: Loss, limit: int) -> tuple[np.ndarray | None, int]:
        """The best z within `limit` steps, or None if none beats 0; and the steps taken."""
        optimiser, z, loss = (
            self.transformation(),
            np.zeros(len(loss.weights)),
            jax.device_put(loss),
        )
        state, (value, gradient) = _begin(optimiser, z), _look(loss, z)
        best, least, settled, steps = None, value, _SETTLED * np.linalg.norm(gradient), 0
        while steps < min(limit, self.round_length) and np.isfinite(value):
            update, state = _update(optimiser, loss, z, value, gradient, state)
            z, value, gradient = self.move(loss, z, np.asarray(update), value, gradient)
            steps += 1
            if value < least:
                best, least = z, value
                if np.linalg.norm(gradient) < settled:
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
        misfit, ridge, steps = tangent.task.misfit, tangent.ridge, 0
        unit = np.abs(np.sqrt(ridge.curvature(strength)) * ridge.solve(strength)).max()
        # A bounded value's coordinate is a logarithm, whose tangent holds for a step of about 1.
        change = (tangent.frame @ ridge.solve(strength))[curved_entries(misfit)]
        reach, root = np.abs(change).max(initial=1.0), np.sqrt(strength * ridge.roughness)
        for caution in (1 / reach, 0.1 / reach, 0.01 / reach):
            lengths = caution * unit / np.sqrt(ridge.curvature(strength))
            penalty = root * lengths, root * ridge.position
            loss = Loss(misfit, tangent.x, tangent.frame * lengths, *penalty, unit)
            z, taken = self.one_round(loss, limit - steps)
            steps += taken
            if z is not None:
                return loss.point(z), steps
        return None, steps

    def _improve_numbers(self, misfit: Misfit, at: Round) -> tuple[np.ndarray | None, int]:
        unit, nothing = np.sqrt(at.left / len(at.x)), np.zeros(len(at.x))
        frame = at.caution * unit * np.linalg.inv(np.linalg.qr(at.columns, mode="r"))
        loss = Loss(misfit, at.x, frame, nothing, nothing, unit)
        z, steps = self.one_round(loss, at.limit)
        return None if z is None else loss.point(z), steps


_TWO_LOOPS = optax.chain(optax.scale_by_lbfgs(scale_init_precond=False), optax.scale(-1.0))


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
        self, loss: Loss, z: np.ndarray, update: np.ndarray, value: float, gradient: np.ndarray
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
    optimiser: Any
    max_iterations: int = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.optimiser, "init") and hasattr(self.optimiser, "update")):
            raise InputError("The optimiser must be one from optax, such as optax.adam(0.1).")

    def transformation(self) -> Any:
        return self.optimiser
