"""Roots of large systems by a preconditioned iteration, differentiated implicitly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from diffheat.numerics.implicit import as_root, find_root

Map = Callable[[jax.Array], jax.Array]
_TOLERANCE = 1e-9
_MAX_ITERATIONS = 5000


def _iterate(correction: Map, start: jax.Array, floor: Any) -> tuple[jax.Array, Any]:
    """Subtract corrections until they vanish. Gives the last one over the allowed one, too."""

    def improve(carry: Any) -> Any:
        x, _, count = carry
        step = correction(x)
        allowed = _TOLERANCE * jnp.max(jnp.abs(x - step)) + floor
        return x - step, jnp.max(jnp.abs(step)) / allowed, count + 1

    def goes_on(carry: Any) -> jax.Array:
        return (carry[1] > 1) & (carry[2] < _MAX_ITERATIONS)

    return jax.lax.while_loop(goes_on, improve, (start, jnp.inf, 0))[:2]


def relax(
    residual: Map, precondition: Callable[[jax.Array], Map], start: jax.Array, floor: Any
) -> tuple[jax.Array, jax.Array]:
    """A root of `residual`, and whether it was found, to 1e-9 of its size plus `floor`.

    `precondition(x)` is a linear map near the inverse of the Jacobian at x.
    """

    def search(function: Map, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _iterate(lambda x: precondition(x)(function(x)), x, floor)

    root, error = find_root(residual, start, search)
    inverse = precondition(root)

    def solver(inverse: Map) -> Callable[[Map, jax.Array], jax.Array]:
        def solve(matrix: Map, right: jax.Array) -> jax.Array:
            x, error = _iterate(lambda x: inverse(matrix(x) - right), 0 * right, 1e-300)
            return jnp.where(error < 1e3, x, jnp.nan)

        return solve

    def tangent_solve(matrix: Map, right: jax.Array) -> jax.Array:
        def transposed(y: jax.Array) -> jax.Array:
            return jax.linear_transpose(inverse, y)(y)[0]

        return jax.lax.custom_linear_solve(matrix, right, solver(inverse), solver(transposed))

    return as_root(residual, root, tangent_solve), error < 10
