"""Particular solutions of Poisson's equation from scattered values of its source.

The solution is Σ aⱼ ρⱼ³ + a polynomial, with ρⱼ² = |z - cⱼ|² + wⱼ², and its Laplacian interpolates
the source at the centres c. Each width w follows the local spacing, which keeps a sharp feature
from ringing through the coarser centres. Points are complex, and should span about one unit.

For the method, see Partridge, Brebbia and Wrobel, The Dual Reciprocity Boundary Element Method
(1992).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from diffheat.numerics import linalg
from diffheat.solvers.boundary_elements.kernels import squared_modulus

# The powers of x and y in the source's polynomial.
_POWERS = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2)]
# In spacings. Wider is more accurate for a gentle source, and less stable for a sharp one.
_WIDTH = 1.5
# Across a thin strip the centres say little about the polynomial, which this keeps small.
_RIDGE = 1e-3


class Spline(NamedTuple):
    """`matrix` takes the source at the centres to the coefficients of the solution's terms.

    There is a term for each centre, and then one for each power of the polynomial.
    """

    centres: Complex[Array, "centres"]
    squared_widths: Float[Array, "centres"]
    matrix: Float[Array, "terms centres"]

    @classmethod
    def through(cls, centres: Complex[Array, "centres"], used: Bool[Array, "centres"]) -> "Spline":
        """Centres that are not `used` have no influence."""
        count = len(centres)
        squares = squared_modulus(centres[:, None] - centres[None])
        pairs = used[:, None] & used[None]
        others = pairs & ~jnp.eye(count, dtype=bool)
        # On a square grid of spacing h, the sum of 1 / distance⁴ is 6 / h⁴.
        crowding = jnp.where(others, jnp.where(others, squares, 1.0) ** -2, 0.0).sum(axis=0)
        widths = _WIDTH**2 * jnp.sqrt(6 / (crowding + 6))
        # ∇²ρ³, with ρ² = squares + widths.
        radial = (9 * squares + 6 * widths[None]) * jax.lax.rsqrt(squares + widths[None])
        radial = jnp.where(pairs, radial, jnp.eye(count))
        monomials = jnp.stack([centres.real**a * centres.imag**b for a, b in _POWERS], axis=1)
        monomials = jnp.where(used[:, None], monomials, 0.0)
        system = jnp.block([[radial, monomials], [monomials.T, _RIDGE * jnp.eye(len(_POWERS))]])
        return cls(centres, widths, jnp.where(used[None], linalg.inverse(system)[:, :count], 0.0))

    def terms(
        self, points: Complex[Array, "points"]
    ) -> tuple[Float[Array, "points terms"], Complex[Array, "points terms"]]:
        """The solution's terms, and their gradients as complex numbers."""
        offset = points[:, None] - self.centres[None]
        rho = jnp.sqrt(squared_modulus(offset) + self.squared_widths[None])
        x = points.real
        y = points.imag
        # The Laplacians of these are the monomials of `_POWERS`.
        values = [x**2 / 2, x**3 / 6, y**3 / 6, x**3 * y / 6, x**4 / 12, y**4 / 12]
        slopes = [x + 0j, x**2 / 2 + 0j, 0.5j * y**2, x**2 * (y / 2 + 1j * x / 6)]
        slopes += [x**3 / 3 + 0j, 1j * y**3 / 3]
        return (
            jnp.concatenate([rho**3, jnp.stack(values, axis=1)], axis=1),
            jnp.concatenate([3 * rho * offset, jnp.stack(slopes, axis=1)], axis=1),
        )
