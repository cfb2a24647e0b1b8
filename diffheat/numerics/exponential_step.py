"""Exact steps of z' = -λ z + f for piecewise-linear f, and the recurrence that chains them."""

import jax
import jax.numpy as jnp


def exponential_step(rate: jax.Array, width: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(a, b, c) in z(width) = a z(0) + b mean + c rise, for f with that mean and that rise."""
    x = rate * width
    small = jnp.abs(x) < 0.02
    decay, reciprocal = jnp.exp(-x), 1 / jnp.where(small, 1.0, x)
    series = 1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x / 5040))))
    first = jnp.where(small, 1 - x * series, (1 - decay) * reciprocal)
    second = jnp.where(small, series, (1 - first) * reciprocal)
    return decay, width * first, width * (second - first / 2)


def linear_recurrence(
    start: jax.Array, decay: jax.Array, gain: jax.Array, parallel: bool
) -> jax.Array:
    """Every z[k] = decay[k] z[k - 1] + gain[k], along the first axis, from z[-1] = start.

    `parallel` takes an associative scan: more work, but in a logarithmic number of rounds.
    """
    if parallel:
        product, forced = jax.lax.associative_scan(
            lambda one, other: (one[0] * other[0], other[0] * one[1] + other[1]), (decay, gain)
        )
        return product * start[None] + forced

    def step(z: jax.Array, terms: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        z = terms[0] * z + terms[1]
        return z, z

    return jax.lax.scan(step, start, (decay, gain))[1]
