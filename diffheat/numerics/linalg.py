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

from diffheat.numerics.implicit import Arrays, with_derivative


def one_by_one(function: Callable[..., Any], *arguments: Any) -> Any:
    """function(*arguments), as a loop under vmap on a CPU. It must not be differentiated."""
    if jax.default_backend() != "cpu":
        return function(*arguments)
    # The lambda hides any optional arguments, which would otherwise be traced too.
    return sequential_vmap(lambda *given: function(*given))(*arguments)


def inverse(matrix: jax.Array) -> jax.Array:
    result = one_by_one(jnp.linalg.inv, jax.lax.stop_gradient(matrix))
    return with_derivative([result], [matrix], _inverse_tangent)[0]


def _inverse_tangent(results: Arrays, _: Arrays, tangents: Arrays) -> Arrays:
    return [-results[0] @ tangents[0] @ results[0]]


def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """L⁻¹ for the lower triangle L with L Lᵀ = matrix."""

    def factor(matrix: jax.Array) -> jax.Array:
        return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)

    result = one_by_one(factor, jax.lax.stop_gradient(matrix))
    return with_derivative([result], [matrix], _inverse_cholesky_tangent)[0]


def _inverse_cholesky_tangent(results: Arrays, _: Arrays, tangents: Arrays) -> Arrays:
    (result,) = results
    change = result @ ((tangents[0] + tangents[0].T) / 2) @ result.T
    return [-(change * (np.tri(len(result)) - np.eye(len(result)) / 2)) @ result]
