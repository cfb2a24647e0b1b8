"""The iterates of conjugate gradients on S = |residuals|², with x = start + frame P:

P <- P - β d,   d = ∇S + γ d,   β = (J d)·residuals / |J d|².

Each takes one vector-Jacobian and one Jacobian-vector product; J is never formed.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.numerics.state_space import StateSpace, respond

# How many iterations relinearise at every step.
_PLAIN = 15


@jax.jit
def _pull_back(misfit: Misfit, x: jax.Array, cotangent: Any, own: Any) -> Any:
    """The residuals, and Jᵀ of `cotangent` plus `own` times them."""
    residuals, back = jax.vjp(misfit.residuals, x)
    return residuals, back(cotangent + own * residuals)[0]


@jax.jit
def _push_forward(misfit: Misfit, x: jax.Array, direction: jax.Array) -> jax.Array:
    return jax.jvp(misfit.residuals, (x,), (direction,))[1]


def _inputs(misfit: Misfit, run: int, vector: Any, xp: Any) -> Any:
    parts = [
        vector[b.span].reshape(b.shape[0], -1, 1) for b in state_space.histories_of(misfit, run)
    ]
    return xp.concatenate(parts, axis=1)


@jax.jit
def _respond(misfit: Misfit, models: list[StateSpace], direction: jax.Array) -> jax.Array:
    found = [
        respond(model, _inputs(misfit, run, direction, jnp))[:, :, 0] * model.observed
        for run, model in enumerate(models)
    ]
    return jnp.concatenate([one.ravel() for one in found])


@jax.jit
def _respond_back(misfit: Misfit, models: list[StateSpace], cotangent: jax.Array) -> jax.Array:
    return jax.vjp(lambda d: _respond(misfit, models, d), jnp.zeros(misfit.size))[1](cotangent)[0]


class Products:
    """J d and Jᵀ r at `x`. A state space, where there is one, gives them without a new solve."""

    def __init__(self, misfit: Misfit, x: np.ndarray) -> None:
        self._misfit, self._x, self._models = jax.device_put(misfit), x, []
        runs = range(len(misfit.records))
        if all(block.is_history for block in misfit.blocks) and all(
            state_space.has_states(misfit, run) and state_space.histories_of(misfit, run)
            for run in runs
        ):
            self._models = [
                state_space.linearise(misfit, x, _inputs(misfit, run, x, np), run)[0]
                for run in runs
            ]
            state_space.require_finite(*jax.tree.leaves(self._models))

    def forward(self, direction: np.ndarray) -> np.ndarray:
        if self._models:
            return np.asarray(_respond(self._misfit, self._models, direction))
        return np.asarray(_push_forward(self._misfit, self._x, direction))

    def backward(self, residuals: np.ndarray) -> np.ndarray:
        if self._models:
            return np.asarray(_respond_back(self._misfit, self._models, residuals))
        return np.asarray(_pull_back(self._misfit, self._x, residuals, 0.0)[1])


class Iterate(NamedTuple):
    """A point, the `direction` d that leaves it, J d, and the fall in S that the step promises."""

    x: np.ndarray
    residuals: np.ndarray
    direction: np.ndarray
    effect: np.ndarray
    promised: float
    steps: int = 0

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)


def _leaving(x: np.ndarray, residuals: np.ndarray, direction: Any, effect: Any) -> Iterate:
    """The iterate whose direction is scaled to be the exact step of the tangent, β d."""
    step = effect @ residuals / max(effect @ effect, 1e-300)
    return Iterate(x, residuals, step * direction, step * effect, step * effect @ residuals)


def linear_path(
    products: Products, frame: Any, x: np.ndarray, residuals: np.ndarray
) -> Iterator[Iterate]:
    """The iterates for a tangent, on which both formulas for γ agree.

    Its gradients are orthogonal in exact arithmetic. Keeping them so saves most iterations.
    """
    earlier, direction, last = np.zeros((0, frame.shape[1])), 0.0, np.inf
    for index in range(frame.shape[1] + 1):
        gradient = frame.T @ products.backward(residuals)
        for _ in range(2):
            gradient -= earlier[:index] @ gradient @ earlier[:index]
        size = max(gradient @ gradient, 1e-300)
        if index == len(earlier):
            earlier = np.pad(earlier, ((0, index + 16), (0, 0)))
        earlier[index] = gradient / np.sqrt(size)
        direction, last = frame @ gradient + size / last * direction, size
        iterate = _leaving(x, residuals, direction, products.forward(direction))
        yield iterate._replace(steps=index)
        x, residuals = x - iterate.direction, residuals - iterate.effect


def nonlinear_path(misfit: Misfit, frame: Any, x: np.ndarray, formula: str) -> Iterator[Iterate]:
    """The iterates of the full problem, until no step helps. A cut step starts it afresh."""
    curved, nothing = misfit.is_logarithmic, np.zeros(len(misfit.fitted))
    residuals, slope = jax.device_get(_pull_back(misfit, x, nothing, 1.0))
    direction, last = 0.0, None
    for steps in itertools.count():
        gradient, weight = frame.T @ slope, 0.0
        if last is not None:
            change = gradient - last if formula == "polak_ribiere" else gradient
            weight = max(gradient @ change / max(last @ last, 1e-300), 0.0)
        direction = frame @ gradient + weight * direction
        iterate = _leaving(x, residuals, direction, np.asarray(_push_forward(misfit, x, direction)))
        yield iterate._replace(steps=steps)
        # A bounded value's coordinate is a logarithm, where a long step would overshoot.
        for share in 0.4 ** np.arange(8) / np.abs(iterate.direction[curved]).max(initial=1.0):
            trial = x - share * iterate.direction
            tried = jax.device_get(_pull_back(misfit, trial, nothing, 1.0))
            if tried[0] @ tried[0] < iterate.squares and np.isfinite(tried[1]).all():
                x, (residuals, slope), last = trial, tried, gradient if share == 1 else None
                break
        else:
            if weight == 0:
                return
            last = None


def long_path(
    misfit: Misfit, frame: Any, x: np.ndarray, formula: str, ends: Callable[[Iterate], Any]
) -> Iterator[Iterate]:
    """The nonlinear path, which soon loses its conjugacy; and then one tangent after another.

    Each is kept until it has taken S to a quarter, or the path `ends` (Hanke, 1997).
    """
    for reached in itertools.islice(nonlinear_path(misfit, frame, x, formula), _PLAIN + 1):
        yield reached
    while True:
        for inner in linear_path(Products(misfit, reached.x), frame, reached.x, reached.residuals):
            inner = inner._replace(steps=reached.steps + inner.steps)
            spent = inner.promised < 1e-5 * (reached.squares - inner.squares)
            if inner.steps > reached.steps and (
                inner.squares < reached.squares / 4 or spent or ends(inner)
            ):
                break
        for share in 0.5 ** np.arange(8):
            x = reached.x + misfit.limit_log_step(share * (inner.x - reached.x))
            residuals = misfit.residuals_of(misfit.solutions(x))
            if residuals @ residuals < reached.squares:
                break
        else:
            return
        reached = inner._replace(x=x, residuals=residuals)
        yield reached
