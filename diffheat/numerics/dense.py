"""Dense factorisations that are safe under vmap.

jaxlib 0.10 shares a batch of LAPACK calls among its CPU threads and waits for them, so two such
batches at once can use up every thread and hang. Here a CPU takes the matrices one by one, and the
derivatives are plain products.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular


def one_by_one(function: Callable[..., Any], *arguments: Any) -> Any:
    """function(*arguments), as a loop under vmap on a CPU. It must not be differentiated."""
    if jax.default_backend() != "cpu":
        return function(*arguments)
    # The lambda hides any optional arguments, which would otherwise be traced too.
    return sequential_vmap(lambda *given: function(*given))(*arguments)


@jax.custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    return one_by_one(jnp.linalg.inv, matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


@jax.custom_jvp
def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """L⁻¹ for the lower triangle L with L Lᵀ = matrix."""

    def factor(matrix: jax.Array) -> jax.Array:
        return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)

    return one_by_one(factor, matrix)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    result = inverse_cholesky(*primals)
    change = result @ ((tangents[0] + tangents[0].T) / 2) @ result.T
    return result, -(change * (np.tri(len(result)) - np.eye(len(result)) / 2)) @ result
