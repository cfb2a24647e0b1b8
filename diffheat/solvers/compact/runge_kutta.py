"""Explicit time steps: Wray's scheme, its stable step, and long loops that run backward."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any

# A step is stable while its length times the fastest rate of decay is below this.
STABILITY_LIMIT = 2.51
# The weights of the new and of the previous slope, and the time that the stage reaches.
_STAGES = ((8 / 15, 0.0, 8 / 15), (5 / 12, -17 / 60, 2 / 3), (3 / 4, -5 / 12, 1.0))

InTime = Callable[[jax.Array, Any], jax.Array]


def wray_step(rate: InTime, impose: InTime, u: jax.Array, t: Any, width: Any) -> jax.Array:
    """One step of order 3 of u' = rate(u, t). `impose(u, t)` sets the prescribed values."""

    def stage(carry: Any, weights: jax.Array) -> tuple[Any, None]:
        u, previous, now = carry
        slope, then = rate(u, now), t + weights[2] * width
        u = impose(u + width * (weights[0] * slope + weights[1] * previous), then)
        return (u, slope, then), None

    return jax.lax.scan(stage, (u, jnp.zeros_like(u), t), jnp.array(_STAGES))[0][0]


def spectral_radius(
    linear: Callable[[jax.Array], jax.Array], vector: jax.Array, iterations: int
) -> tuple[jax.Array, jax.Array]:
    """The largest eigenvalue's size by the power method, and the vector that it has reached."""

    def iterate(_: int, carry: Any) -> Any:
        image = linear(carry[1] / jnp.linalg.norm(carry[1]))
        return jnp.linalg.norm(image), image

    radius, image = jax.lax.fori_loop(0, iterations, iterate, (jnp.zeros(()), vector))
    return radius, image / radius


def bounded_loop(
    proceed: Callable[[Any], jax.Array],
    body: Callable[[Any], Any],
    state: Any,
    levels: tuple[int, ...],
) -> Any:
    """A while loop of at most the product of `levels` turns, differentiable in both modes.

    A gradient keeps only as many states as the sum of `levels`, and computes the others again.
    """

    def inner(state: Any) -> Any:
        return bounded_loop(proceed, body, state, levels[1:]) if levels[1:] else body(state)

    def turn(state: Any, _: None) -> tuple[Any, None]:
        active = proceed(state)

        def take(state: Any) -> Any:
            return jax.tree.map(lambda new, old: jnp.where(active, new, old), inner(state), state)

        # Asking for the whole batch keeps the unused turns free under vmap too.
        return jax.lax.cond(unvmap_any(active), take, lambda state: state, state), None

    return jax.lax.scan(jax.checkpoint(turn, prevent_cse=False), state, length=levels[0])[0]
