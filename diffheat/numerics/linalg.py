"""Dense inverses, linear solves and eigenproblems that are safe under vmap and differentiation.

jaxlib 0.10 shares a batch of LAPACK calls among its CPU threads and waits for them, so two such
batches at once can use up every thread and hang. Here a CPU takes the matrices one by one, and the
derivatives are plain products.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, Float

from diffheat.numerics.arrays import Map
from diffheat.numerics.implicit import Arrays, with_derivative

Result = TypeVar("Result")

_ROUNDING = 1e-16  # the relative precision of a float


def one_by_one(function: Callable[..., Result], *arguments: object) -> Result:
    """function(*arguments), as a loop under vmap on a CPU. It must not be differentiated."""
    if jax.default_backend() != "cpu":
        return function(*arguments)
    # The lambda hides any optional arguments, which would otherwise be traced too.
    return sequential_vmap(lambda *given: function(*given))(*arguments)


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    result = one_by_one(jnp.linalg.inv, jax.lax.stop_gradient(matrix))
    return with_derivative([result], [matrix], _inverse_tangent)[0]


def _inverse_tangent(results: Arrays, _: Arrays, tangents: Arrays) -> Arrays:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹."""
    return [-results[0] @ tangents[0] @ results[0]]


def inverse_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹ for the lower triangle L with L Lᵀ = matrix."""

    def factor(matrix: Array) -> Array:
        return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)

    result = one_by_one(factor, jax.lax.stop_gradient(matrix))
    return with_derivative([result], [matrix], _inverse_cholesky_tangent)[0]


def _inverse_cholesky_tangent(results: Arrays, _: Arrays, tangents: Arrays) -> Arrays:
    """d(L⁻¹) = -Φ(L⁻¹ dA L⁻ᵀ) L⁻¹, where Φ keeps the lower triangle and half the diagonal."""
    (result,) = results
    change = result @ ((tangents[0] + tangents[0].T) / 2) @ result.T
    return [-(change * (np.tri(len(result)) - np.eye(len(result)) / 2)) @ result]


def solver_for(matrix: Float[Array, "n n"]) -> Callable[[Map, Array], Array]:
    """solve(product, right), where `product` multiplies by the matrix and carries derivatives.

    The matrix is factored once, for the solve and for all of its derivatives.
    """
    factors = one_by_one(lu_factor, jax.lax.stop_gradient(matrix))

    def substitute(transposed: int, _: Map, right: Array) -> Array:
        return one_by_one(functools.partial(lu_solve, trans=transposed), factors, right)

    forward = functools.partial(substitute, 0)
    backward = functools.partial(substitute, 1)
    return lambda product, right: jax.lax.custom_linear_solve(product, right, forward, backward)


def separated_eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    """`eigh` of a positive definite matrix, with the eigenvalues moved a relative 1e-8 apart.

    The derivative of any function of the matrix then holds divided differences over that gap,
    where `eigh` has 0/0. The move and the rounding both cost about 1e-8.
    """
    values, vectors = one_by_one(jnp.linalg.eigh, jax.lax.stop_gradient(matrix))
    apart = _apart(0, values, matrix)
    values, vectors = with_derivative([apart, vectors], [matrix], _eigh_tangent)
    return values, vectors


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apart(order: int, values: Array, matrix: Array) -> Array:
    """The eigenvalues, far enough apart for derivatives of this order by the matrix.

    Moving them costs the gap, and a divided difference loses rounding / gap^order.
    """
    gap = _ROUNDING ** (1 / (1 + max(order, 1)))
    growth = (1 + gap) ** np.arange(len(values))
    floored = jnp.maximum(values, _ROUNDING * values[-1])
    return jax.lax.cummax(floored / growth) * growth


@_apart.defjvp
def _one_order_up(order: int, primals: Arrays, _: Arrays) -> tuple[Array, Array]:
    return _apart(order + 1, *primals), jnp.zeros_like(primals[0])


def _eigh_tangent(results: Arrays, _: Arrays, tangents: Arrays) -> Arrays:
    """With C = Vᵀ dA V: dλ = diag C, and dV = V Ω with Ω[i, j] = C[i, j] / (λ[j] - λ[i])."""
    values, vectors = results
    change = vectors.T @ ((tangents[0] + tangents[0].T) / 2) @ vectors
    # The rotation is as large as 1 / gap and must be antisymmetric to the last bit. So one half
    # is computed, and the barrier keeps the compiler from rounding its mirror image differently.
    gaps = values[None, :] - values[:, None] + np.eye(len(values))
    half = jax.lax.optimization_barrier(jnp.triu(1 / gaps, 1)) * change
    return [jnp.diagonal(change), vectors @ (half - half.T)]


def modes(
    stiffness: Float[Array, "n n"], mass: Float[Array, "n n"], shift: Float[Array, ""]
) -> tuple[Float[Array, "modes"], Float[Array, "n modes"]]:
    """Rates λ and columns V with K V = M V λ and VᵀM V = 1. K + shift M must be definite.

    Shift and invert: with L Lᵀ = K + shift M, the eigenvalues of L⁻¹ M L⁻ᵀ are 1 / (λ + shift). So
    the slow modes keep their digits on a graded mesh.
    """
    factor = inverse_cholesky(stiffness + shift * mass)
    times, vectors = separated_eigh(factor @ mass @ factor.T)
    return 1 / times - shift, factor.T @ vectors / jnp.sqrt(times)[None, :]
