"""A fractional integral as a sum of exponentials, so that its cost is linear in the steps."""

import jax
import jax.numpy as jnp
import numpy as np

_SPACING = 0.9


def exponentials_needed(duration_over_step: float) -> int:
    return int(np.ceil(np.log(1e8 * duration_over_step) / _SPACING)) + 1


def fractional_integral(
    order: jax.Array, duration: jax.Array, count: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(c, w, x) with s^-β ≈ c + Σ w / (s + x), for an order 0 <= β < 1.

    This is the trapezoidal rule in log x on s^-β = sin(πβ)/π ∫ x^-β / (s + x) dx. Its two
    geometric tails are summed in closed form, which keeps it smooth in β down to 0.
    """
    rates = 1e-4 / duration * np.exp(_SPACING * np.arange(count))
    weights = order * jnp.sinc(order) * _SPACING * rates ** (1 - order)
    # The slow tail joins the slowest term, and the fast tail acts at once.
    weights = weights.at[0].divide(-jnp.expm1(-(1 - order) * _SPACING))
    y = order * _SPACING
    small = jnp.abs(y) < 1e-3
    tail = jnp.where(small, 1 - y / 2 + y**2 / 12, y / jnp.expm1(jnp.where(small, 1.0, y)))
    return jnp.sinc(order) * rates[-1] ** -order * tail, weights, rates
