"""Modes of a symmetric pencil, with derivatives that survive repeated eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

_GAP = 1e-8


@jax.custom_jvp
def separated_eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`eigh` of a positive definite matrix, with the eigenvalues moved a relative 1e-8 apart.

    The derivative of any function of the matrix then holds divided differences over that gap,
    where `eigh` has 0/0. The move and the rounding both cost about 1e-8.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    ladder = (1 + _GAP) ** np.arange(len(values))
    floored = jnp.maximum(values, 1e-16 * values[-1])
    return jax.lax.cummax(floored / ladder) * ladder, vectors


@separated_eigh.defjvp
def _separated_eigh_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    values, vectors = separated_eigh(*primals)
    change = vectors.T @ ((tangents[0] + tangents[0].T) / 2) @ vectors
    identity = np.eye(len(values))
    reciprocal = (1 - identity) / (values[None, :] - values[:, None] + identity)
    return (values, vectors), (jnp.diagonal(change), vectors @ (reciprocal * change))


def modes(stiffness: jax.Array, mass: jax.Array, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rates λ and columns V with K V = M V λ and VᵀM V = 1. K + shift M must be definite.

    It solves for 1 / (λ + shift), so that the slow modes keep their digits on a graded mesh.
    """
    factor = jnp.linalg.cholesky(stiffness + shift * mass)
    inverse = solve_triangular(factor, np.eye(len(mass)), lower=True)
    times, vectors = separated_eigh(inverse @ mass @ inverse.T)
    return 1 / times - shift, inverse.T @ vectors / jnp.sqrt(times)[None, :]
