"""Newton's method without a matrix, for systems whose Jacobian is nearly symmetric and definite."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from diffheat.numerics.implicit import as_root, find_root

Map = Callable[[jax.Array], jax.Array]

_MEMORY = 6


def _size(vector: jax.Array) -> jax.Array:
    return jnp.max(jnp.abs(vector))


def conjugate_residuals(
    apply: Map, precondition: Map, right: jax.Array, share: float, enough: Any, limit: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """x with apply(x) = right, the size of the preconditioned residual at first, and success.

    It stops when that size has fallen to `share` of the first, or to `enough`. Each direction is
    made orthogonal to the last few, in the inner product of the definite preconditioner.
    """
    scaled = precondition(right)
    goal = jnp.maximum(share * _size(scaled), enough)

    def improve(carry: Any) -> Any:
        x, scaled, past, count = carry
        image = apply(scaled)
        new = jnp.stack([scaled, image, precondition(image)])
        new -= jnp.tensordot(past[:, 2] @ image, past, 1)
        new *= jax.lax.rsqrt(new[1] @ new[2])
        length = new[1] @ scaled
        past = past.at[count % _MEMORY].set(new)
        return x + length * new[0], scaled - length * new[2], past, count + 1

    x, left, _, _ = jax.lax.while_loop(
        lambda carry: (_size(carry[1]) > goal) & (carry[3] < limit),
        improve,
        (jnp.zeros_like(right), scaled, jnp.zeros((_MEMORY, 3, len(right))), 0),
    )
    return x, _size(scaled), _size(left) <= goal


def newton_krylov(
    residual: Map, precondition: Map, guess: jax.Array, tolerance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A root from a good guess, and whether it was found. Derivatives that fail are NaN."""

    def iterate(function: Map, start: jax.Array) -> tuple[jax.Array, Any]:
        def improve(carry: Any) -> Any:
            x, _, count = carry
            value, linear = jax.linearize(function, x)
            step, error, _ = conjugate_residuals(
                linear, precondition, value, 1e-3, tolerance / 2, 200
            )
            return x - step, error, count + 1

        root, error, _ = jax.lax.while_loop(
            lambda carry: (carry[1] > tolerance) & (carry[2] < 12), improve, (start, jnp.inf, 0)
        )
        return root, error

    def solve(linear: Map, right: jax.Array) -> jax.Array:
        x, _, ok = conjugate_residuals(linear, precondition, right, 1e-9, 0.0, 3000)
        return jnp.where(ok, x, jnp.nan)

    def tangent_solve(linear: Map, right: jax.Array) -> jax.Array:
        return jax.lax.custom_linear_solve(linear, right, solve, solve)

    root, error = find_root(residual, guess, iterate)
    return as_root(residual, root, tangent_solve), error <= tolerance
