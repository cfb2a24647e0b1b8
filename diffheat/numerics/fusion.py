"""Keep the compiler from repeating work."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def stored(tree: Tree) -> Tree:
    """The same finite arrays, computed once. NumPy arrays pass through.

    XLA copies a chain of elementwise operations into every loop that reads its result, and on the
    CPU it drops `optimization_barrier` first. It never copies a division, here by a hidden 1.
    """

    def keep(array: Any) -> Any:
        if not isinstance(array, jax.Array):
            return array
        if jnp.iscomplexobj(array):
            return jax.lax.complex(_divided(array.real), _divided(array.imag))
        return _divided(array)

    return jax.tree.map(keep, tree)


def _divided(array: jax.Array) -> jax.Array:
    return array / (1 + 0 * jax.lax.stop_gradient(array))
