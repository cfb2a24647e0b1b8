"""Lele's compact differences, and interpolation, on nodes one unit apart.

With Dm = f[i+m] - f[i-m] and Em = f[i+m] - 2 f[i] + f[i-m], the inner rows are

    β (f'[i-2] + f'[i+2]) + α (f'[i-1] + f'[i+1]) + f'[i] = a D1/2 + b D2/4 + c D3/6,
    the same left side in f''                             = a E1 + b E2/4 + c E3/9.

S. K. Lele, "Compact finite difference schemes with spectral-like resolution", Journal of
Computational Physics 103 (1992), 16-42.
"""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

End = Literal["free", "slope", "mirror", "periodic"]
"""Nothing is known at an end; or its slope is; or f is even about it; or f repeats."""

# (α, β, a, b, c) by derivative and order.
COEFFICIENTS = {
    1: {
        4: (1 / 4, 0, 3 / 2, 0, 0),
        6: (1 / 3, 0, 14 / 9, 1 / 9, 0),
        8: (4 / 9, 1 / 36, 40 / 27, 25 / 54, 0),
        10: (1 / 2, 1 / 20, 17 / 12, 101 / 150, 1 / 100),
    },
    2: {
        4: (1 / 10, 0, 6 / 5, 0, 0),
        6: (2 / 11, 0, 12 / 11, 3 / 11, 0),
        8: (344 / 1179, 23 / 2358, 320 / 393, 310 / 393, 0),
        10: (334 / 899, 43 / 1798, 1065 / 1798, 1038 / 899, 79 / 1798),
    },
}
# The row of a low end: its left side, its right side, and the factor of the known slope.
_CLOSURES: dict[tuple[int, End], tuple[list[float], list[float], int]] = {
    (1, "free"): ([1, 2], [-5 / 2, 2, 1 / 2], 0),
    (1, "slope"): ([1], [0], 1),
    (2, "free"): ([1, 11], [13, -27, 15, -1], 0),
    (2, "slope"): ([1, 2], [-3 / 2, 0, 3 / 2], -3),
}
MIN_INTERVALS = 6


class Stencil(NamedTuple):
    """The derivative is `values` @ f + `slopes` @ (f' at the two ends)."""

    values: Float[np.ndarray, "nodes nodes"]
    slopes: Float[np.ndarray, "nodes 2"]


def _inner_row(
    derivative: int, order: int
) -> tuple[Float[np.ndarray, "7"], Float[np.ndarray, "7"]]:
    """Both sides of a row, over the offsets -3 to 3."""
    alpha, beta, *weights = COEFFICIENTS[derivative][order]
    m = np.arange(1, 4)
    if derivative == 1:
        ahead = weights / (2 * m)
        right = np.concatenate([-ahead[::-1], [0], ahead])
    else:
        ahead = weights / m**2
        right = np.concatenate([ahead[::-1], [-2 * ahead.sum()], ahead])
    return np.array([0, beta, alpha, 1, alpha, beta, 0]), right


@functools.cache
def stencil(derivative: int, order: int, intervals: int, ends: tuple[End, End]) -> Stencil:
    """The first or second derivative. A periodic line does not repeat its first node.

    Toward a closed end the order falls, to 4 beside the end and 3 on it. A mirror keeps the order,
    and may only be the low end.
    """
    size = intervals if ends[0] == "periodic" else intervals + 1
    left = np.zeros((size, size))
    right = np.zeros((size, size))
    slopes = np.zeros((size, 2))
    closed = [side for side in (0, 1) if ends[side] in ("free", "slope")]
    for row in range(size):
        room, side = min((((row, intervals - row)[s], s) for s in closed), default=(size, 0))
        if room == 0:
            end_left, end_right, factor = _CLOSURES[derivative, ends[side]]
            way = -1 if side else 1
            left[row, row + way * np.arange(len(end_left))] = end_left
            right[row, row + way * np.arange(len(end_right))] = way**derivative * np.array(
                end_right
            )
            slopes[row, side] = way ** (derivative - 1) * factor
            continue
        on_left, on_right = _inner_row(derivative, min(order, 2 * room + 2))
        columns = row + np.arange(-3, 4)
        if ends[0] == "mirror":
            on_left = on_left * np.where(columns < 0, -1, 1) ** derivative
            columns = abs(columns)
        np.add.at(left[row], columns % size, on_left)
        np.add.at(right[row], columns % size, on_right)
    return Stencil(np.linalg.solve(left, right), np.linalg.solve(left, slopes))


def interpolation(
    x: Float[Array, "points"], intervals: int, periodic: bool, width: int
) -> tuple[Float[Array, "points nodes"], Float[Array, "points nodes"]]:
    """The matrices that give a value and a slope at `x` from `width` nodes nearby."""
    size = intervals if periodic else intervals + 1
    width = min(width, size)
    first = jnp.floor(jax.lax.stop_gradient(x)).astype(int) - (width - 1) // 2
    first = first if periodic else jnp.clip(first, 0, size - width)
    centre = (width - 1) / 2
    orders = np.arange(width)
    monomials = np.linalg.inv(np.vander(orders / centre - 1, increasing=True))
    powers = ((x - first) / centre - 1)[:, None] ** orders[None]
    slopes = powers[:, :-1] @ (orders[:, None] * monomials)[1:] / centre
    spread = ((first[:, None] + orders[None]) % size)[:, :, None] == np.arange(size)[None, None]
    value, slope = (
        jnp.sum(jnp.where(spread, local[:, :, None], 0), axis=1)
        for local in (powers @ monomials, slopes)
    )
    return value, slope
