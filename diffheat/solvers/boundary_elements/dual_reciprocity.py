"""Particular solutions of Poisson's equation from scattered values of its source.

The solution is Σ aⱼ ρⱼ³ + a polynomial, with ρⱼ² = |z - cⱼ|² + wⱼ², and its Laplacian interpolates
the source at the centres c. Each width w follows the local spacing, which keeps a sharp feature
from ringing through the coarser centres. Points are complex, and should span about one unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from diffheat.numerics import linalg

# The powers of x and y in the source's polynomial.
_POWERS = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2)]
# In spacings. Wider is more accurate for a gentle source, and less stable for a sharp one.
_WIDTH = 1.5
# Across a thin strip the centres say little about the polynomial, which this keeps small.
_RIDGE = 1e-3


def _squares(offset: jax.Array) -> jax.Array:
    return offset.real**2 + offset.imag**2


class Spline(NamedTuple):
    """`matrix`, of shape (n + 6, n), takes the source at the n centres to the coefficients."""

    centres: jax.Array
    squared_widths: jax.Array
    matrix: jax.Array

    @classmethod
    def through(cls, centres: jax.Array, used: jax.Array) -> "Spline":
        """Centres that are not `used` have no influence."""
        count, extra = len(centres), len(_POWERS)
        squares, pairs = _squares(centres[:, None] - centres[None]), used[:, None] & used[None]
        others = pairs & ~jnp.eye(count, dtype=bool)
        # On a square grid of spacing h, the sum of 1 / distance⁴ is 6 / h⁴.
        crowding = jnp.where(others, jnp.where(others, squares, 1.0) ** -2, 0.0).sum(axis=0)
        widths = _WIDTH**2 * jnp.sqrt(6 / (crowding + 6))
        radial = (9 * squares + 6 * widths[None]) * jax.lax.rsqrt(squares + widths[None])
        radial = jnp.where(pairs, radial, jnp.eye(count))
        plain = jnp.stack([centres.real**a * centres.imag**b for a, b in _POWERS], axis=1)
        plain = jnp.where(used[:, None], plain, 0.0)
        system = jnp.block([[radial, plain], [plain.T, _RIDGE * jnp.eye(extra)]])
        return cls(centres, widths, jnp.where(used[None], linalg.inverse(system)[:, :count], 0.0))

    def terms(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The solution's terms, and their gradients as complex numbers: each (points, n + 6)."""
        offset = points[:, None] - self.centres[None]
        reach = jnp.sqrt(_squares(offset) + self.squared_widths[None])
        x, y = points.real, points.imag
        values = [x**2 / 2, x**3 / 6, y**3 / 6, x**3 * y / 6, x**4 / 12, y**4 / 12]
        slopes = [x + 0j, x**2 / 2 + 0j, 0.5j * y**2, x**2 * (y / 2 + 1j * x / 6)]
        slopes += [x**3 / 3 + 0j, 1j * y**3 / 3]
        return (
            jnp.concatenate([reach**3, jnp.stack(values, axis=1)], axis=1),
            jnp.concatenate([3 * reach * offset, jnp.stack(slopes, axis=1)], axis=1),
        )
