"""Tools for JAX itself: to tell concrete numbers from traced ones, and to avoid repeated work."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Result = TypeVar("Result")
Tree = TypeVar("Tree")

_REMEMBERED_CALLS = 8


def if_concrete(compute: Callable[[], Result]) -> Result | None:
    """The result of a computation on the host, or None if it meets a traced number."""
    try:
        with np.errstate(all="ignore"):
            return compute()
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return None


def primal(tree: Tree) -> Tree:
    """The numbers under `grad` or `jacfwd`, so that a derivative is planned as its value is."""

    def concrete(leaf: object) -> object:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else value

    return jax.tree.map(concrete, tree)


@dataclasses.dataclass(frozen=True)
class _KeyedCall:
    key: Hashable
    arguments: tuple[object, ...] = dataclasses.field(compare=False)


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep a pure function's last few results, by the structure and numbers of its arguments.

    Nothing is kept for traced arguments. Callers must not change a result.
    """

    @functools.lru_cache(maxsize=_REMEMBERED_CALLS)
    def cached(call: _KeyedCall) -> Result:
        return function(*call.arguments)

    @functools.wraps(function)
    def wrapper(*arguments: object) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*arguments)
        key = (structure, *(np.asarray(leaf).tobytes() for leaf in leaves))
        return cached(_KeyedCall(key, arguments))

    return wrapper


def stored(tree: Tree) -> Tree:
    """The same finite arrays, computed once. NumPy arrays pass through.

    XLA copies a chain of elementwise operations into every loop that reads its result, and on the
    CPU it drops `optimization_barrier` first. It never copies a division, here by a hidden 1.
    """

    def keep(array: object) -> object:
        if not isinstance(array, jax.Array):
            return array
        if jnp.iscomplexobj(array):
            return jax.lax.complex(_divided_by_one(array.real), _divided_by_one(array.imag))
        return _divided_by_one(array)

    return jax.tree.map(keep, tree)


def _divided_by_one(array: jax.Array) -> jax.Array:
    return array / (1 + 0 * jax.lax.stop_gradient(array))
