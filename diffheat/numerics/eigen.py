"""Modes of a symmetric pencil, with derivatives that survive repeated eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.numerics import dense

_GAP = 1e-8


@jax.custom_jvp
def separated_eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`eigh` of a positive definite matrix, with the eigenvalues moved a relative 1e-8 apart.

    The derivative of any function of the matrix then holds divided differences over that gap,
    where `eigh` has 0/0. The move and the rounding both cost about 1e-8.
    """
    values, vectors = dense.one_by_one(jnp.linalg.eigh, matrix)
    ladder = (1 + _GAP) ** np.arange(len(values))
    floored = jnp.maximum(values, 1e-16 * values[-1])
    return jax.lax.cummax(floored / ladder) * ladder, vectors


@separated_eigh.defjvp
def _separated_eigh_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    values, vectors = separated_eigh(*primals)
    change = vectors.T @ ((tangents[0] + tangents[0].T) / 2) @ vectors
    # The rotation is as large as 1 / gap and must be antisymmetric to the last bit. So one half
    # is computed, and the barrier keeps the compiler from rounding its mirror image differently.
    gaps = values[None, :] - values[:, None] + np.eye(len(values))
    half = jax.lax.optimization_barrier(jnp.triu(1 / gaps, 1)) * change
    return (values, vectors), (jnp.diagonal(change), vectors @ (half - half.T))


def modes(stiffness: jax.Array, mass: jax.Array, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rates λ and columns V with K V = M V λ and VᵀM V = 1. K + shift M must be definite.

    It solves for 1 / (λ + shift), so that the slow modes keep their digits on a graded mesh.
    """
    inverse = dense.inverse_cholesky(stiffness + shift * mass)
    times, vectors = separated_eigh(inverse @ mass @ inverse.T)
    return 1 / times - shift, inverse.T @ vectors / jnp.sqrt(times)[None, :]
