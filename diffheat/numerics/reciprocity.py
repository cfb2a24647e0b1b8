"""Particular solutions of Poisson's equation from scattered values of its source.

The source is interpolated by the spline Σ aⱼ |z - cⱼ|³ + a quadratic, each term of which is the
Laplacian of a known function. Points are complex, and should span about one unit.
"""

import jax
import jax.numpy as jnp

# The powers of x and y in the quadratic.
_POWERS = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2)]
# Keeps centres that all but coincide, or that lie on one conic, from making the spline singular.
_RIDGE = 1e-12


def _offsets(points: jax.Array, centres: jax.Array) -> tuple[jax.Array, jax.Array]:
    offset = points[:, None] - centres[None]
    return offset, jnp.sqrt(offset.real**2 + offset.imag**2 + 1e-40)


def coefficients(centres: jax.Array, used: jax.Array) -> jax.Array:
    """The matrix that takes values at the centres to the spline's coefficients: (n + 6, n).

    Centres that are not `used` have no influence.
    """
    count, extra = len(centres), len(_POWERS)
    radial = jnp.where(used[:, None] & used[None], _offsets(centres, centres)[1] ** 3, 0.0)
    radial += jnp.diag(jnp.where(used, _RIDGE, 1.0))
    plain = jnp.stack([centres.real**a * centres.imag**b for a, b in _POWERS], axis=1)
    plain = jnp.where(used[:, None], plain, 0.0)
    matrix = jnp.block([[radial, plain], [plain.T, -_RIDGE * jnp.eye(extra)]])
    return jnp.linalg.solve(matrix, jnp.eye(count + extra, count) * used[None].astype(float))


def particular(points: jax.Array, centres: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The functions whose Laplacians are the spline's terms, and their gradients as complex
    numbers: each of shape (points, n + 6)."""
    offset, distance = _offsets(points, centres)
    x, y = points.real, points.imag
    values = [x**2 / 2, x**3 / 6, y**3 / 6, x**3 * y / 6, x**4 / 12, y**4 / 12]
    slopes = [x + 0j, x**2 / 2 + 0j, 0.5j * y**2, x**2 * (y / 2 + 1j * x / 6)]
    slopes += [x**3 / 3 + 0j, 1j * y**3 / 3]
    return (
        jnp.concatenate([distance**5 / 25, jnp.stack(values, axis=1)], axis=1),
        jnp.concatenate([distance**3 / 5 * offset, jnp.stack(slopes, axis=1)], axis=1),
    )
