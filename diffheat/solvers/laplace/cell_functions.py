"""The solutions of u'' = x u on [0, 1], for complex x, with no overflow and no cancellation.

Every function works entry by entry, on arrays that broadcast together.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The Taylor series in x of k coth k - 1 and k / sinh k - 1, with k² = x, from the first power.
_OWN = np.array([1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875])
_OTHER = _OWN * (2.0 ** (1 - 2 * np.arange(1, 7)) - 1)
_INVERSE_FACTORIALS = 1 / np.cumprod([1.0, *range(1, 26)])
# Below these values of |x|² the closed forms cancel, and series take their place.
_SMALL_FOR_SLOPES = 4e-4
_SMALL_FOR_SHAPES = 1e-8


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def end_slopes(x: Array) -> tuple[Array, Array, Array]:
    """k coth k - 1, k / sinh k - 1 and k / sinh k, with k² = x."""
    small = x.real**2 + x.imag**2 < _SMALL_FOR_SLOPES
    near = jnp.where(small, x, 0.0)
    k = jnp.sqrt(jnp.where(small, 1.0, x))
    decay = jnp.exp(-k)
    scale = k / (1 - decay**2)
    own = near * _polynomial(_OWN, near)
    other = near * _polynomial(_OTHER, near)
    return (
        jnp.where(small, own, scale * (1 + decay**2) - 1),
        jnp.where(small, other, 2 * scale * decay - 1),
        jnp.where(small, 1 + other, 2 * scale * decay),
    )


def _sinhc(x: Array) -> Array:
    """sinh k / k, with k² = x."""
    return _polynomial(_INVERSE_FACTORIALS[1::2], x)


def resting_end_slopes(x: Array) -> tuple[Array, Array]:
    """The first two of `end_slopes`, for real x with |x| < 6."""
    own = _polynomial(_INVERSE_FACTORIALS[2::2] - _INVERSE_FACTORIALS[3::2], x)
    other = -_polynomial(_INVERSE_FACTORIALS[3::2], x)
    return x * own / _sinhc(x), x * other / _sinhc(x)


def fit_curvature(first: Array, last: Array, mean_square: Array) -> Array:
    """The x for which the solution with these end values has this mean square."""
    powers = np.arange(1, 7)
    own = first**2 + last**2
    other = -2 * first * last
    # The mean square is the derivative in x of the energy, own * k coth k + other * k / sinh k.
    terms = [n * (own * a + other * b) for n, a, b in zip(powers, _OWN, _OTHER, strict=True)]
    linear = (mean_square - terms[0]) / terms[1]
    linear = jnp.clip(linear, -3.0, 2.0)
    # The series, reverted to the third order.
    second = terms[2] / terms[1]
    third = terms[3] / terms[1]
    return linear * (1 - linear * (second - linear * (2 * second**2 - third)))


class ShapeFunctions(NamedTuple):
    """The solutions that are 1 at the first end and at the last end, and their slopes."""

    first: Array
    last: Array
    first_slope: Array
    last_slope: Array


def resting_shapes(x: Array, at: Array) -> ShapeFunctions:
    """`shapes` for real x with |x| < 6."""
    y = jnp.stack([1 - at, at])
    scale = 1 / _sinhc(x)[None]
    values = y * _sinhc(x[None] * y**2) * scale
    slopes = _polynomial(_INVERSE_FACTORIALS[::2], x[None] * y**2) * scale
    return ShapeFunctions(values[0], values[1], -slopes[0], slopes[1])


def shapes(x: Array, at: Array) -> ShapeFunctions:
    """sinh(k (1 - at)) / sinh k and sinh(k at) / sinh k, with k² = x."""
    small = x.real**2 + x.imag**2 < _SMALL_FOR_SHAPES
    near = jnp.where(small, x, 0.0)
    k = jnp.sqrt(jnp.where(small, 1.0, x))
    before = jnp.expm1(-k * at)
    after = jnp.expm1(-k * (1 - at))
    # 1 - exp(-2 k y), for the distance y to each end.
    lost_before = -before * (2 + before)
    lost_after = -after * (2 + after)
    scale = 1 / (lost_before + lost_after - lost_before * lost_after)

    def rising(y: Array, lost: Array, rest: Array) -> tuple[Array, Array]:
        value = y * (1 + near * ((y**2 - 1) / 6 + near * (3 * y**4 - 10 * y**2 + 7) / 360))
        slope = 1 + near * ((3 * y**2 - 1) / 6 + near * (15 * y**4 - 30 * y**2 + 7) / 360)
        common = (1 + rest) * scale
        value = jnp.where(small, value, common * lost)
        slope = jnp.where(small, slope, common * k * (2 - lost))
        return value, slope

    last, last_slope = rising(at, lost_before, after)
    first, first_slope = rising(1 - at, lost_after, before)
    return ShapeFunctions(first, last, -first_slope, last_slope)
