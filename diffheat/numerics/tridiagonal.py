"""Newton's method where each equation ties an unknown only to its two neighbours."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffheat.numerics.arrays import Map, Scalar
from diffheat.numerics.implicit import as_root, find_root

# A node may need an iteration for each stop that it passes.
_ITERATIONS = 20
# How far beyond a stop a node is put, relative to its size, so that it feels the other side.
_PAST = 1e-8


class TridiagonalInverse(NamedTuple):
    """The inverse of the matrix with these diagonals. Each entry stands at its row."""

    lower: Float[Array, "n"]
    diagonal: Float[Array, "n"]
    upper: Float[Array, "n"]

    @classmethod
    def of(cls, linear: Map, size: int) -> "TridiagonalInverse":
        """From three products, with every third column at once (Curtis, Powell and Reid, 1974)."""
        rows = np.arange(size)
        colours = np.arange(3)[:, None]
        sums = jax.vmap(linear)((rows % 3 == colours).astype(float))
        inside = [(rows + side >= 0) & (rows + side < size) for side in (-1, 0, 1)]
        masks = [((rows + side) % 3 == colours) & inside[side + 1] for side in (-1, 0, 1)]
        return cls(*(jnp.select(list(mask), list(sums)) for mask in masks))

    def __matmul__(self, right: Float[Array, "n"]) -> Float[Array, "n"]:
        return jax.lax.linalg.tridiagonal_solve(*self, right[:, None])[:, 0]


class _Iterate(NamedTuple):
    x: Float[Array, "n"]
    inverse: TridiagonalInverse
    error: Scalar
    iteration: int | Array


def newton_with_stops(
    residual: Map, guess: Float[Array, "n"], stops: Float[Array, "stops"], tolerance: Array
) -> tuple[Float[Array, "n"], TridiagonalInverse, Bool[Array, ""]]:
    """A root, the inverse Jacobian last used, and whether it converged.

    The slope of the residual may jump where an unknown passes one of the `stops`. Plain Newton
    steps would leap to and fro over a steep stretch, so none goes past a stop by more than a hair.
    """
    stops, tolerance = jax.lax.stop_gradient((stops[:, None], tolerance))
    size = len(guess)

    def search(function: Map, start: Array) -> tuple[Array, tuple[TridiagonalInverse, Scalar]]:
        def improve(now: _Iterate) -> _Iterate:
            value, linear = jax.linearize(function, now.x)
            inverse = TridiagonalInverse.of(linear, size)
            step = inverse @ value
            x = now.x - step
            hair = _PAST * (1 + jnp.abs(stops))
            ceiling = jnp.min(
                jnp.where(stops >= now.x[None], stops + hair, jnp.inf), 0, initial=jnp.inf
            )
            floor = jnp.max(
                jnp.where(stops <= now.x[None], stops - hair, -jnp.inf), 0, initial=-jnp.inf
            )
            # However short a step is, it says nothing of what lies beyond a stop.
            is_stopped = jnp.maximum(floor - x, x - ceiling) > _PAST * (1 + jnp.abs(x))
            error = jnp.max(jnp.where(is_stopped, jnp.inf, jnp.abs(step)))
            return _Iterate(jnp.clip(x, floor, ceiling), inverse, error, now.iteration + 1)

        def goes_on(now: _Iterate) -> Array:
            return jnp.greater(now.error, tolerance) & (now.iteration < _ITERATIONS)

        first = _Iterate(start, TridiagonalInverse(start, start, start), jnp.inf, 0)
        last = jax.lax.while_loop(goes_on, improve, first)
        return last.x, (last.inverse, last.error)

    def solve(linear: Map, right: Array) -> Array:
        return TridiagonalInverse.of(linear, size) @ right

    root, (inverse, error) = find_root(residual, guess, search)
    return as_root(residual, root, solve), inverse, jnp.less_equal(error, tolerance)
