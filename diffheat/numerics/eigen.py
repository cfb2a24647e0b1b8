"""Modes of a symmetric pencil, with derivatives that survive repeated eigenvalues."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.numerics import linalg
from diffheat.numerics.implicit import Arrays, with_derivative

_ROUNDING = 1e-16


def separated_eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`eigh` of a positive definite matrix, with the eigenvalues moved a relative 1e-8 apart.

    The derivative of any function of the matrix then holds divided differences over that gap,
    where `eigh` has 0/0. The move and the rounding both cost about 1e-8.
    """
    values, vectors = linalg.one_by_one(jnp.linalg.eigh, jax.lax.stop_gradient(matrix))
    apart = _apart(0, values, matrix)
    values, vectors = with_derivative([apart, vectors], [matrix], _eigh_tangent)
    return values, vectors


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apart(order: int, values: jax.Array, matrix: jax.Array) -> jax.Array:
    """The eigenvalues, far enough apart for derivatives of this order by the matrix.

    Moving them costs the gap, and a divided difference loses rounding / gap^order.
    """
    gap = _ROUNDING ** (1 / (1 + max(order, 1)))
    ladder = (1 + gap) ** np.arange(len(values))
    floored = jnp.maximum(values, _ROUNDING * values[-1])
    return jax.lax.cummax(floored / ladder) * ladder


@_apart.defjvp
def _one_order_up(order: int, primals: Arrays, _: Arrays) -> tuple[jax.Array, jax.Array]:
    return _apart(order + 1, *primals), jnp.zeros_like(primals[0])


def _eigh_tangent(results: Arrays, _: Arrays, tangents: Arrays) -> Arrays:
    values, vectors = results
    change = vectors.T @ ((tangents[0] + tangents[0].T) / 2) @ vectors
    # The rotation is as large as 1 / gap and must be antisymmetric to the last bit. So one half
    # is computed, and the barrier keeps the compiler from rounding its mirror image differently.
    gaps = values[None, :] - values[:, None] + np.eye(len(values))
    half = jax.lax.optimization_barrier(jnp.triu(1 / gaps, 1)) * change
    return [jnp.diagonal(change), vectors @ (half - half.T)]


def modes(stiffness: jax.Array, mass: jax.Array, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rates λ and columns V with K V = M V λ and VᵀM V = 1. K + shift M must be definite.

    It solves for 1 / (λ + shift), so that the slow modes keep their digits on a graded mesh.
    """
    inverse = linalg.inverse_cholesky(stiffness + shift * mass)
    times, vectors = separated_eigh(inverse @ mass @ inverse.T)
    return 1 / times - shift, inverse.T @ vectors / jnp.sqrt(times)[None, :]
