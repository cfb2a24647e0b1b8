"""Run one function on many pytrees at once: by vmap, in chunks, over every device there is."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def alike(items: Mapping[int, Any]) -> list[list[int]]:
    """The keys of `items`, in groups whose pytrees have the same structure and shapes."""
    groups: dict[Hashable, list[int]] = {}
    for key, item in items.items():
        leaves, structure = jax.tree.flatten(item)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        groups.setdefault((structure, shapes), []).append(key)
    return list(groups.values())


def equal(items: Mapping[int, Any]) -> list[list[int]]:
    """The keys of `items`, in groups whose pytrees are equal leaf by leaf."""
    groups: dict[Hashable, list[int]] = {}
    for key, item in items.items():
        leaves, structure = jax.tree.flatten(item)
        contents = tuple((one.shape, one.tobytes()) for one in map(np.asarray, leaves))
        groups.setdefault((structure, contents), []).append(key)
    return list(groups.values())


def chunks(keys: Sequence[int], most: int) -> Iterator[tuple[Sequence[int], int]]:
    """Runs of at most `most` keys a device, each with the one size that all are padded to."""
    devices = jax.device_count()
    size = devices * min(most, 1 << int(np.ceil(np.log2(max(len(keys) / devices, 1)))))
    for start in range(0, len(keys), size):
        yield keys[start : start + size], size


@functools.cache
def _layout() -> tuple[NamedSharding, NamedSharding]:
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    return NamedSharding(mesh, PartitionSpec("batch")), NamedSharding(mesh, PartitionSpec())


@functools.cache
def _mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    mesh, split = _layout()[0].mesh, PartitionSpec("batch")
    mapped = jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    # Every process gets the whole result, so that all of them take the same next step.
    return jax.jit(mapped, out_shardings=_layout()[1])


def _place(rows: Any, size: int) -> jax.Array:
    rows = np.asarray(rows)
    padded = np.concatenate([rows, np.repeat(rows[:1], size - len(rows), axis=0)])
    return jax.make_array_from_callback(padded.shape, _layout()[0], lambda index: padded[index])


class Batch:
    """Pytrees that are alike, stacked and spread over the devices of all processes."""

    def __init__(self, items: Sequence[Any], size: int) -> None:
        self._count, self._size = len(items), size
        columns = zip(*map(jax.tree.leaves, items), strict=True)
        self._stacked = jax.tree.unflatten(
            jax.tree.structure(items[0]), [_place(c, size) for c in columns]
        )

    def run(self, function: Callable[..., Any], *rows: np.ndarray) -> Any:
        """function(item, *row) for each item, as NumPy arrays with a first axis for the items."""
        result = _mapped(function)(self._stacked, *(_place(part, self._size) for part in rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: self._count], result)


def unstack(stacked: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(stacked)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]
