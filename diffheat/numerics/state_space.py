"""A linear system in discrete time, with n states, w inputs and m outputs:

x[k] = A x[k-1] + B0 u[k-1] + B1 u[k],   y[k] = C x[k] + D u[k].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffheat.numerics.arrays import XpArray

# Up to this many multiplications, a product is written as a sum.
_LARGEST_FUSED_PRODUCT = 4096


class Steps(NamedTuple):
    """The matrices that change from sample to sample. Inside a scan the first axis is gone."""

    width: Float[XpArray, "samples"]
    """The time since the sample before."""
    transition: Float[XpArray, "samples n ..."]
    """A, or only its diagonal if it has nothing else. It is empty if the model has a fixed one."""
    before: Float[XpArray, "samples n w"]
    """B0."""
    after: Float[XpArray, "samples n w"]
    """B1."""
    direct: Float[XpArray, "samples m w"]
    """D."""


class StateSpace(NamedTuple):
    steps: Steps
    output: Float[XpArray, "m n"]
    """C."""
    observed: Bool[XpArray, "samples m"]
    """False where y is missing."""
    fixed_transition: Float[XpArray, "n n"] | None = None


def product(left: Float[Array, "i j"], right: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """left @ right. Small products fuse into their neighbours when written as sums."""
    if left.size * right.shape[1] > _LARGEST_FUSED_PRODUCT:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def next_states(
    model: StateSpace,
    step: Steps,
    x: Float[Array, "n columns"],
    old: Float[Array, "w columns"],
    new: Float[Array, "w columns"],
) -> Float[Array, "n columns"]:
    """x[k], from x[k-1] and the inputs u[k-1] and u[k]."""
    transition = step.transition if model.fixed_transition is None else model.fixed_transition
    own = transition[:, None] * x if transition.ndim == 1 else transition @ x
    return own + product(step.before, old) + product(step.after, new)


def respond(
    model: StateSpace, inputs: Float[Array, "samples w columns"]
) -> Float[Array, "samples m columns"]:
    """The noise-free y for each column of u, from x = 0."""

    def advance(
        last: tuple[Array, Array], row: tuple[Steps, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        last_x, last_u = last
        step, u = row
        x = next_states(model, step, last_x, last_u, u)
        return (x, u), product(model.output, x) + product(step.direct, u)

    rest = jnp.zeros((model.output.shape[1], inputs.shape[2])), inputs[0]
    return jax.lax.scan(advance, rest, (model.steps, inputs))[1]
