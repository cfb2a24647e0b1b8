"""Run one function on many pytrees at once: by vmap, in chunks, over every device there is."""

import functools
import inspect
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from diffheat.numerics.stored_programs import compiled

Tree = TypeVar("Tree")
Item = TypeVar("Item")

# Each holds the memory of a whole solve.
_MOST_THREADS = 4


def side_by_side(function: Callable[[Item], Tree], items: Iterable[Item]) -> list[Tree]:
    """`map` on threads, for calls of one program that is already compiled and uses one core."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(function, items))


def alike(items: Mapping[int, object]) -> list[list[int]]:
    """The keys of `items`, in groups whose pytrees have the same structure and shapes."""
    groups: dict[Hashable, list[int]] = {}
    for key, item in items.items():
        leaves, structure = jax.tree.flatten(item)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        groups.setdefault((structure, shapes), []).append(key)
    return list(groups.values())


def equal(items: Mapping[int, object]) -> list[list[int]]:
    """The keys of `items`, in groups whose pytrees are equal leaf by leaf."""
    groups: dict[Hashable, list[int]] = {}
    for key, item in items.items():
        leaves, structure = jax.tree.flatten(item)
        contents = tuple((one.shape, one.tobytes()) for one in map(np.asarray, leaves))
        groups.setdefault((structure, contents), []).append(key)
    return list(groups.values())


def chunks(keys: Sequence[int], most: int) -> Iterator[tuple[Sequence[int], int]]:
    """Runs of at most `most` keys a device, each with the one size that all are padded to.

    Short of `most`, a device's part of that size is a power of two, since each size is compiled.
    """
    devices = jax.device_count()
    size = devices * min(most, 1 << int(np.ceil(np.log2(max(len(keys) / devices, 1)))))
    for start in range(0, len(keys), size):
        yield keys[start : start + size], size


@functools.cache
def _split_over_devices() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch"))


@functools.cache
def _mapped(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    mesh = _split_over_devices().mesh
    split = PartitionSpec("batch")
    mapped = jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    # Every process gets the whole result, so that all of them take the same next step.
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, PartitionSpec()))


def over_devices(function: Callable[..., Tree], shared: object, rows: object) -> Tree:
    """function(shared, rows), in which each device takes its part of the first axis of `rows`.

    The function must treat each row by itself. This is for traced code, and can be differentiated.
    """
    if (devices := jax.device_count()) == 1:
        return function(shared, rows)
    count = len(jax.tree.leaves(rows)[0])
    padded = np.arange(count + -count % devices) % count
    mesh = _split_over_devices().mesh
    whole, split = PartitionSpec(), PartitionSpec("batch")
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    if len(padded) == count:
        return mapped(shared, rows)
    found = mapped(shared, jax.tree.map(lambda leaf: leaf[padded], rows))
    return jax.tree.map(lambda leaf: leaf[:count], found)


def on_every_host(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A `compiled` function whose results are whole NumPy arrays in every process."""
    on_one_device = compiled(function)
    parameters = inspect.signature(function).parameters.values()
    static = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]

    @functools.cache
    def chosen() -> Callable[..., Tree]:
        if jax.device_count() == 1:
            return on_one_device
        whole = NamedSharding(_split_over_devices().mesh, PartitionSpec())
        return jax.jit(function, static_argnames=static, out_shardings=whole)

    return lambda *arguments, **settings: jax.device_get(chosen()(*arguments, **settings))


def _place(rows: ArrayLike, size: int) -> jax.Array:
    """The rows on the devices, padded to `size` with copies of the first."""
    rows = np.asarray(rows)
    padded = np.concatenate([rows, np.repeat(rows[:1], size - len(rows), axis=0)])
    return jax.make_array_from_callback(
        padded.shape, _split_over_devices(), lambda index: padded[index]
    )


class Batch:
    """Pytrees that are alike, stacked and spread over the devices of all processes."""

    def __init__(self, items: Sequence[object], size: int) -> None:
        self._count = len(items)
        self._size = size
        columns = zip(*map(jax.tree.leaves, items), strict=True)
        self._stacked = jax.tree.unflatten(
            jax.tree.structure(items[0]), [_place(column, size) for column in columns]
        )

    def run(self, function: Callable[..., PyTree], *rows: np.ndarray) -> PyTree:
        """function(item, *row) for each item, as NumPy arrays with a first axis for the items."""
        result = _mapped(function)(self._stacked, *(_place(part, self._size) for part in rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: self._count], result)


def unstack(stacked: Tree) -> list[Tree]:
    """A pytree for each index along the first axis of the leaves."""
    leaves, structure = jax.tree.flatten(stacked)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]
