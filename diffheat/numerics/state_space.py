"""A linear system in discrete time, with n states, w inputs and m outputs:

x[k] = A x[k-1] + B0 u[k-1] + B1 u[k],   y[k] = C x[k] + D u[k].
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Steps(NamedTuple):
    """One row a sample: dt, A (n,) if diagonal or (n, n), B0 and B1 (n, w), and D (m, w)."""

    width: Any
    transition: Any
    before: Any
    after: Any
    direct: Any


class StateSpace(NamedTuple):
    """`output` is C, shape (m, n); `observed` (samples, m) is False where y is missing."""

    steps: Steps
    output: Any
    observed: Any


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """left @ right. Small products fuse into their neighbours when written as sums."""
    if left.size * right.shape[1] > 4096:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def next_states(step: Steps, x: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    own = step.transition[:, None] * x if step.transition.ndim == 1 else step.transition @ x
    return own + product(step.before, old) + product(step.after, new)


def respond(model: StateSpace, inputs: jax.Array) -> jax.Array:
    """The noise-free y (samples, m, c) for columns of u (samples, w, c)."""

    def one(carry: Any, row: Any) -> tuple[Any, jax.Array]:
        step, u = row
        x = next_states(step, carry[0], carry[1], u)
        return (x, u), product(model.output, x) + product(step.direct, u)

    rest = jnp.zeros((model.output.shape[1], inputs.shape[2])), inputs[0]
    return jax.lax.scan(one, rest, (model.steps, inputs))[1]
