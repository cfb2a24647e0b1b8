"""The solutions of u'' = x u on [0, 1], for complex x, with no overflow and no cancellation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# The Taylor series in x of k coth k - 1 and k / sinh k - 1, with k² = x, from the first power.
_OWN = np.array([1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875])
_OTHER = _OWN * (2.0 ** (1 - 2 * np.arange(1, 7)) - 1)
_SERIES = 1 / np.cumprod([1.0, *range(1, 26)])


def _polynomial(coefficients: np.ndarray, x: jax.Array) -> jax.Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def end_slopes(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """k coth k - 1, k / sinh k - 1 and k / sinh k, with k² = x."""
    small = x.real**2 + x.imag**2 < 4e-4
    near, k = jnp.where(small, x, 0.0), jnp.sqrt(jnp.where(small, 1.0, x))
    decay = jnp.exp(-k)
    scale = k / (1 - decay**2)
    own, other = (near * _polynomial(series, near) for series in (_OWN, _OTHER))
    return (
        jnp.where(small, own, scale * (1 + decay**2) - 1),
        jnp.where(small, other, 2 * scale * decay - 1),
        jnp.where(small, 1 + other, 2 * scale * decay),
    )


def _sinhc(x: jax.Array) -> jax.Array:
    return _polynomial(_SERIES[1::2], x)


def resting_end_slopes(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first two of `end_slopes`, for real x with |x| < 6."""
    own, other = _polynomial(_SERIES[2::2] - _SERIES[3::2], x), -_polynomial(_SERIES[3::2], x)
    return x * own / _sinhc(x), x * other / _sinhc(x)


def fit_curvature(first: jax.Array, last: jax.Array, mean_square: jax.Array) -> jax.Array:
    """The x for which the solution with these end values has this mean square."""
    powers = np.arange(1, 7)
    own, other = first**2 + last**2, -2 * first * last
    # The mean square is the derivative in x of the energy, own * k coth k + other * k / sinh k.
    terms = [n * (own * a + other * b) for n, a, b in zip(powers, _OWN, _OTHER, strict=True)]
    linear = (mean_square - terms[0]) / terms[1]
    linear = jnp.clip(linear, -3.0, 2.0)
    # The series, reverted to the third order.
    second, third = terms[2] / terms[1], terms[3] / terms[1]
    return linear * (1 - linear * (second - linear * (2 * second**2 - third)))


class Shapes(NamedTuple):
    """The solutions that are 1 at the first end and at the last end, and their slopes."""

    first: jax.Array
    last: jax.Array
    first_slope: jax.Array
    last_slope: jax.Array


def resting_shapes(x: jax.Array, at: jax.Array) -> Shapes:
    """`shapes` for real x with |x| < 6."""
    y, scale = jnp.stack([1 - at, at]), 1 / _sinhc(x)[None]
    values = y * _sinhc(x[None] * y**2) * scale
    slopes = _polynomial(_SERIES[::2], x[None] * y**2) * scale
    return Shapes(values[0], values[1], -slopes[0], slopes[1])


def shapes(x: jax.Array, at: jax.Array) -> Shapes:
    """sinh(k (1 - at)) / sinh k and sinh(k at) / sinh k, with k² = x."""
    small = x.real**2 + x.imag**2 < 1e-8
    near, k = jnp.where(small, x, 0.0), jnp.sqrt(jnp.where(small, 1.0, x))
    before, after = jnp.expm1(-k * at), jnp.expm1(-k * (1 - at))
    lost_before, lost_after = -before * (2 + before), -after * (2 + after)
    scale = 1 / (lost_before + lost_after - lost_before * lost_after)

    def rising(y: jax.Array, lost: jax.Array, rest: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = y * (1 + near * ((y**2 - 1) / 6 + near * (3 * y**4 - 10 * y**2 + 7) / 360))
        slope = 1 + near * ((3 * y**2 - 1) / 6 + near * (15 * y**4 - 30 * y**2 + 7) / 360)
        common = (1 + rest) * scale
        return jnp.where(small, value, common * lost), jnp.where(
            small, slope, common * k * (2 - lost)
        )

    last, last_slope = rising(at, lost_before, after)
    first, first_slope = rising(1 - at, lost_after, before)
    return Shapes(first, last, -first_slope, last_slope)
