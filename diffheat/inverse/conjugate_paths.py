"""The iterates of conjugate gradients on S = |residuals|², with x = start + frame P:

P <- P - β d,   d = ∇S + γ d,   β = (J d)·residuals / |J d|².

Each takes one vector-Jacobian and one Jacobian-vector product; J is never formed.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from diffheat.inverse.bands import curved_entries
from diffheat.inverse.misfit import Misfit


@jax.jit
def _pull_back(misfit: Misfit, x: jax.Array, cotangent: Any, own: Any) -> Any:
    """The residuals, and Jᵀ of `cotangent` plus `own` times them."""
    residuals, back = jax.vjp(misfit.residuals, x)
    return residuals, back(cotangent + own * residuals)[0]


def push(misfit: Misfit, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """J `direction`."""
    return np.asarray(_push_forward(misfit, x, direction))


@jax.jit
def _push_forward(misfit: Misfit, x: jax.Array, direction: jax.Array) -> jax.Array:
    return jax.jvp(misfit.residuals, (x,), (direction,))[1]


class Iterate(NamedTuple):
    """A point, the `direction` d that leaves it, J d, and the fall in S that the step promises."""

    x: np.ndarray
    residuals: np.ndarray
    direction: np.ndarray
    effect: np.ndarray
    promised: float

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)


def _leaving(x: np.ndarray, residuals: np.ndarray, direction: Any, effect: Any) -> Iterate:
    """The iterate whose direction is scaled to be the exact step of the tangent, β d."""
    step = effect @ residuals / max(effect @ effect, 1e-300)
    return Iterate(x, residuals, step * direction, step * effect, step * effect @ residuals)


def linear_path(
    misfit: Misfit, at: np.ndarray, frame: Any, x: np.ndarray, residuals: np.ndarray
) -> Iterator[Iterate]:
    """The iterates for the tangent `at` a point, on which both formulas for γ agree.

    Its gradients are orthogonal in exact arithmetic. Keeping them so saves most iterations.
    """
    earlier, direction, last = np.zeros((0, frame.shape[1])), 0.0, np.inf
    for index in range(frame.shape[1] + 1):
        gradient = frame.T @ np.asarray(_pull_back(misfit, at, residuals, 0.0)[1])
        for _ in range(2):
            gradient -= earlier[:index] @ gradient @ earlier[:index]
        size = max(gradient @ gradient, 1e-300)
        if index == len(earlier):
            earlier = np.pad(earlier, ((0, index + 16), (0, 0)))
        earlier[index] = gradient / np.sqrt(size)
        direction, last = frame @ gradient + size / last * direction, size
        iterate = _leaving(x, residuals, direction, push(misfit, at, direction))
        yield iterate
        x, residuals = x - iterate.direction, residuals - iterate.effect


def nonlinear_path(misfit: Misfit, frame: Any, x: np.ndarray, formula: str) -> Iterator[Iterate]:
    """The iterates of the full problem, until no step helps. A cut step starts it afresh."""
    curved, nothing = curved_entries(misfit), np.zeros(len(misfit.fitted))
    residuals, slope = jax.device_get(_pull_back(misfit, x, nothing, 1.0))
    direction, last = 0.0, None
    while True:
        gradient, weight = frame.T @ slope, 0.0
        if last is not None:
            change = gradient - last if formula == "polak_ribiere" else gradient
            weight = max(gradient @ change / max(last @ last, 1e-300), 0.0)
        direction = frame @ gradient + weight * direction
        iterate = _leaving(x, residuals, direction, push(misfit, x, direction))
        yield iterate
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
