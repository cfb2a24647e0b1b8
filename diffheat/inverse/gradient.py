"""Optimisers from optax, on reverse-mode gradients.

An optimiser assumes unknowns of unit scale that are not entangled, and heat conduction gives
neither. So it works in rounds, each in coordinates z in which the Gauss-Newton Hessian at the
round's start is the identity, and the minimum is about 1 away along each axis.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from diffheat.errors import InputError, SolverError
from diffheat.inverse.levenberg_marquardt import _propose
from diffheat.inverse.method import InverseMethod, Outcome, Task
from diffheat.inverse.misfit import Misfit
from diffheat.inverse.settings import require_positive, require_whole
from diffheat.inverse.uncertainty import numbers_outcome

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
class _Gradient(InverseMethod):
    round_length: ClassVar[int]
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        require_whole("max_iterations", self.max_iterations, 1, 10_000_000)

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
        return self._numbers(task)

    def _numbers(self, task: Task) -> Outcome:
        """The test of convergence is that of Levenberg and Marquardt's method."""
        misfit, x, steps, caution = task.misfit, task.start, 0, 1.0
        spare = max(task.count - misfit.size, 1)
        while True:
            linearised = _linearised(misfit, x)
            residuals, columns = linearised[0], linearised[1] * misfit.fitted[:, None]
            cost = float(residuals @ residuals)
            task.progress(f"Fitting: step {steps}, {np.sqrt(cost / spare):.3g} K rms", None)
            batch = x[None], columns.T[None], residuals[None], np.full(1, 1e-12)
            left = float(_propose(misfit.blocks, *batch)[1][0])
            variance = max(cost / spare, 1e-4 * task.least_noise**2)
            stalled, enough = caution < 1e-3, 1e-4 * variance
            if stalled:  # the solver's own error keeps every step from helping
                enough = max(variance, spare * task.least_noise**2) + 1e-3 * cost
            if left <= enough or stalled or steps >= self.max_iterations:
                return numbers_outcome(task, x, left <= enough, steps, linearised)
            loss = _preconditioned(misfit, x, columns, left, caution)
            z, taken = self.one_round(loss, self.max_iterations - steps)
            steps += taken
            x, caution = (x, caution / 8) if z is None else (loss.point(z), min(1.0, 2 * caution))


def _linearised(misfit: Misfit, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    found = misfit.residuals_of(misfit.solutions(x)), *misfit.derivatives(x, np.eye(misfit.size))
    if not all(np.isfinite(part).all() for part in found):
        raise SolverError(
            "The model or its derivative cannot be computed at the guesses. Check that the "
            "problem can be solved with them, and move them closer to the truth."
        )
    return found


def _preconditioned(
    misfit: Misfit, x: np.ndarray, columns: np.ndarray, left: float, caution: float
) -> Loss:
    """The loss around `x`, from which the tangent promises a fall of `left`."""
    curved = np.array([not block.scale.is_linear for block in misfit.blocks])
    norms = np.linalg.norm(columns, axis=0)
    # A bounded number's coordinate is a logarithm, whose tangent holds for a step of about 1.
    damping = np.sqrt(left) * curved + norms * max(1e-6, 1e-2 * (1 - caution)) + (norms == 0)
    triangle = np.linalg.qr(np.concatenate([columns, np.diag(damping)]), mode="r")
    unit, nothing = np.sqrt(left / len(x)), np.zeros(len(x))
    return Loss(misfit, x, caution * unit * np.linalg.inv(triangle), nothing, nothing, unit)


_TWO_LOOPS = optax.chain(optax.scale_by_lbfgs(scale_init_precond=False), optax.scale(-1.0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(_Gradient):
    """Limited-memory BFGS with a backtracking line search.

    Args:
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
