"""Linear solves that factor their matrix once, for every derivative, and are safe under vmap."""

import functools
from collections.abc import Callable

import jax
from jax.scipy.linalg import lu_factor, lu_solve

from diffheat.numerics.linalg import one_by_one

Linear = Callable[[jax.Array], jax.Array]


def solver_for(matrix: jax.Array) -> Callable[[Linear, jax.Array], jax.Array]:
    """solve(product, right), where `product` multiplies by the matrix and carries derivatives."""
    factors = one_by_one(lu_factor, jax.lax.stop_gradient(matrix))

    def substitute(transposed: int, _: Linear, right: jax.Array) -> jax.Array:
        return one_by_one(functools.partial(lu_solve, trans=transposed), factors, right)

    forward, backward = (functools.partial(substitute, transposed) for transposed in (0, 1))
    return lambda product, right: jax.lax.custom_linear_solve(product, right, forward, backward)
