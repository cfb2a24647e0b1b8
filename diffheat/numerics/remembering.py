"""Keep the results of host computations on pytrees."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class _Call:
    key: tuple[Any, ...]
    arguments: tuple[Any, ...] = dataclasses.field(compare=False)


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep a pure function's last few results, by the structure and numbers of its arguments.

    Nothing is kept for traced arguments. Callers must not change a result.
    """
    cached = functools.lru_cache(maxsize=8)(lambda call: function(*call.arguments))

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*arguments)
        return cached(
            _Call((structure, *(np.asarray(leaf).tobytes() for leaf in leaves)), arguments)
        )

    return wrapper


def primal(tree: Result) -> Result:
    """The numbers under `grad` or `jacfwd`, so that a derivative is planned as its value is."""

    def concrete(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else value

    return jax.tree.map(concrete, tree)
