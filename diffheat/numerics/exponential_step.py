"""Exact steps of z' = -λ z + f for piecewise-linear f, and the recurrence that chains them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Below this |x| the closed forms of φ1 and φ2 lose digits by cancellation, and a series serves.
_SERIES_BELOW = 0.02


def exponential_step(rate: Array, width: Array) -> tuple[Array, Array, Array]:
    """(a, b, c) in z(width) = a z(0) + b mean + c rise, for f with that mean and that rise.

    With x = λ width, φ1 = (1 - exp(-x)) / x and φ2 = (1 - φ1) / x,

        a = exp(-x),   b = width φ1,   c = width (φ2 - φ1 / 2).

    Hochbruck and Ostermann, Exponential integrators, Acta Numerica 19 (2010).
    """
    x = rate * width
    small = jnp.abs(x) < _SERIES_BELOW
    decay = jnp.exp(-x)
    reciprocal = 1 / jnp.where(small, 1.0, x)
    series = 1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x / 5040))))
    phi1 = jnp.where(small, 1 - x * series, (1 - decay) * reciprocal)
    phi2 = jnp.where(small, series, (1 - phi1) * reciprocal)
    return decay, width * phi1, width * (phi2 - phi1 / 2)


def linear_recurrence(
    start: Float[Array, "*modes"],
    decay: Float[Array, "steps *modes"],
    gain: Float[Array, "steps *modes"],
    parallel: bool,
) -> Float[Array, "steps *modes"]:
    """Every z[k] = decay[k] z[k - 1] + gain[k], along the first axis, from z[-1] = start.

    `parallel` takes an associative scan: more work, but in a logarithmic number of rounds.
    """
    if parallel:
        product, forced = jax.lax.associative_scan(
            lambda one, other: (one[0] * other[0], other[0] * one[1] + other[1]), (decay, gain)
        )
        return product * start[None] + forced

    def step(z: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        z = terms[0] * z + terms[1]
        return z, z

    return jax.lax.scan(step, start, (decay, gain))[1]
