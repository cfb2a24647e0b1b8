"""Newton's method, differentiated through the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from diffheat.numerics import linalg
from diffheat.numerics.implicit import as_root, find_root

Residual = Callable[[jax.Array], jax.Array]


def _tangent_solve(linear: Residual, right: jax.Array) -> jax.Array:
    return linalg.inverse(jax.jacfwd(linear)(jnp.zeros_like(right))) @ right


def _size(vector: jax.Array) -> jax.Array:
    return jnp.max(jnp.abs(vector))


def newton(residual: Residual, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A root from a poor guess, and whether it was found. Steps are halved until they help."""

    def iterate(function: Residual, start: jax.Array) -> tuple[jax.Array, Any]:
        def improve(carry: Any) -> Any:
            x, _, count = carry
            inverse = linalg.inverse(jax.jacfwd(function)(x))

            def correction(at: jax.Array) -> jax.Array:
                return inverse @ function(at)

            step = correction(x)
            error = _size(step) / (_size(x) + _size(step) + 1e-30)
            share = jax.lax.while_loop(
                lambda share: (
                    ~(_size(correction(x - share * step)) <= (1 - share / 4) * _size(step))
                    & (share > 1e-9)
                    & (error > 1e-7)
                ),
                lambda share: share / 2,
                1.0,
            )
            return x - share * step, error, count + 1

        root, error, _ = jax.lax.while_loop(
            lambda carry: (carry[1] > 1e-8) & (carry[2] < 100), improve, (start, jnp.inf, 0)
        )
        return root, error

    root, error = find_root(residual, guess, iterate)
    return as_root(residual, root, _tangent_solve), error <= 1e-7


def chord(
    residual: Residual, guess: jax.Array, inverse: jax.Array, stale: Any, tolerance: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A root from a good guess, the inverse Jacobian last used, and whether it converged.

    The given `inverse` is reused unless it is `stale` or convergence is slow.
    """
    inverse, tolerance = jax.lax.stop_gradient((inverse, tolerance))

    def iterate(function: Residual, start: jax.Array) -> tuple[jax.Array, Any]:
        def improve(carry: Any) -> Any:
            x, inverse, refresh, last, _, count = carry
            inverse = jax.lax.cond(
                refresh, lambda: linalg.inverse(jax.jacfwd(function)(x)), lambda: inverse
            )
            step = inverse @ function(x)
            rate = jnp.where(count > 0, _size(step) / last, 1.0)
            left = _size(step) * jnp.minimum(1.0, 2 * rate)
            return x - step, inverse, (count > 0) & (rate > 0.1), _size(step), left, count + 1

        root, used, _, _, left, _ = jax.lax.while_loop(
            lambda carry: (carry[4] > tolerance) & (carry[5] < 12),
            improve,
            (start, inverse, jnp.asarray(stale), jnp.inf, jnp.inf, 0),
        )
        return root, (used, left)

    root, (used, left) = find_root(residual, guess, iterate)
    return as_root(residual, root, _tangent_solve), used, left <= tolerance
