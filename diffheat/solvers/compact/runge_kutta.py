"""Explicit time steps: Wray's scheme, its stable step, and long loops that run backward."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Float

STABILITY_LIMIT = 2.51
"""A step is stable while its length times the fastest rate of decay is below this."""
# For each stage: the weights of the new and of the previous slope, and the time that it reaches.
_WRAY = ((8 / 15, 0.0, 8 / 15), (5 / 12, -17 / 60, 2 / 3), (3 / 4, -5 / 12, 1.0))

InTime = Callable[[Float[Array, "n"], Array], Float[Array, "n"]]
Carry = TypeVar("Carry")


def wray_step(
    rate: InTime, impose: InTime, u: Float[Array, "n"], t: Array, width: Array
) -> Float[Array, "n"]:
    """One step of u' = rate(u, t). `impose(u, t)` sets the Dirichlet values.

    Wray's low-storage Runge-Kutta scheme of order 3, as in P. R. Spalart, R. D. Moser and
    M. M. Rogers, Journal of Computational Physics 96 (1991), 297-324.
    """

    def stage(
        carry: tuple[Array, Array, Array], weights: Float[Array, "3"]
    ) -> tuple[tuple[Array, Array, Array], None]:
        u, previous, now = carry
        slope = rate(u, now)
        then = t + weights[2] * width
        u = impose(u + width * (weights[0] * slope + weights[1] * previous), then)
        return (u, slope, then), None

    return jax.lax.scan(stage, (u, jnp.zeros_like(u), t), jnp.array(_WRAY))[0][0]


def spectral_radius(
    linear: Callable[[Array], Array], vector: Float[Array, "n"], iterations: int
) -> tuple[Float[Array, ""], Float[Array, "n"]]:
    """The largest eigenvalue's size by the power method, and the vector that it has reached."""

    def iterate(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = linear(carry[1] / jnp.linalg.norm(carry[1]))
        return jnp.linalg.norm(image), image

    radius, image = jax.lax.fori_loop(0, iterations, iterate, (jnp.zeros(()), vector))
    return radius, image / radius


def bounded_loop(
    proceed: Callable[[Carry], Array],
    body: Callable[[Carry], Carry],
    state: Carry,
    levels: tuple[int, ...],
) -> Carry:
    """A while loop of at most the product of `levels` turns, differentiable in both modes.

    A gradient keeps only as many states as the sum of `levels`, and computes the others again.
    """

    def inner(state: Carry) -> Carry:
        return bounded_loop(proceed, body, state, levels[1:]) if levels[1:] else body(state)

    def turn(state: Carry, _: None) -> tuple[Carry, None]:
        active = proceed(state)

        def take(state: Carry) -> Carry:
            return jax.tree.map(lambda new, old: jnp.where(active, new, old), inner(state), state)

        # Asking for the whole batch keeps the unused turns free under vmap too.
        return jax.lax.cond(unvmap_any(active), take, lambda state: state, state), None

    return jax.lax.scan(jax.checkpoint(turn, prevent_cse=False), state, length=levels[0])[0]
