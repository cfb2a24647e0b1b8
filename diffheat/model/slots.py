"""The places in a problem that hold values, each with the path that names it to users."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx

from diffheat.model.values.base import VARIABLES, Quantity, Value


class Slot(NamedTuple):
    """A value, its path such as "outer.convection.coefficient", and what its place accepts."""

    path: str
    value: Value
    quantity: Quantity


PARAMETER = Quantity("", VARIABLES)
# Fields that add nothing to a path.
_SILENT = {"body", "boundaries", "material", "parameters", "value"}


def replace(node: Any, **changes: Any) -> Any:
    """A copy of a module with other fields, made without conversions or checks."""
    changed = object.__new__(type(node))
    vars(changed).update(vars(node), **changes)
    return changed


def transform(node: Any, change: Callable[[Slot], Value]) -> Any:
    """A copy of a problem or sensor, or a tuple of them, with `change` applied to each slot.

    A value's own parts, such as a grading's exponent, are slots too, and come before it.
    """
    return _walk(node, change, "", None)


def slots(node: Any) -> list[Slot]:
    """Every slot, in the order that `transform` visits them."""
    found = []

    def keep(slot: Slot) -> Value:
        found.append(slot)
        return slot.value

    transform(node, keep)
    return found


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path and name else path or name


@functools.cache
def _fields(kind: Any) -> tuple[tuple[str, Quantity | None], ...]:
    """The fields of a module that may lead to values, each with its quantity if it holds one."""
    fields = dataclasses.fields(kind) if issubclass(kind, eqx.Module) else ()
    return tuple(
        (f.name, f.metadata.get("quantity")) for f in fields if not f.metadata.get("static")
    )


def _walk(node: Any, change: Callable[[Slot], Value], path: str, kind: Quantity | None) -> Any:
    if type(node) is dict:
        items = {key: _walk(item, change, _join(path, key), kind) for key, item in node.items()}
        return node if all(map(operator.is_, items.values(), node.values())) else items
    if type(node) is tuple:
        pairs = zip(node, _item_paths(node, path), strict=True)
        parts = tuple(_walk(item, change, at, kind) for item, at in pairs)
        return node if all(map(operator.is_, parts, node)) else parts
    changes = {}
    for name, inner in _fields(node.__class__):
        if (child := vars(node)[name]) is not None:
            if inner and inner.unit is None:
                inner = dataclasses.replace(kind or PARAMETER, variables=inner.variables)
            new = _walk(child, change, path if name in _SILENT else _join(path, name), inner)
            if new is not child:
                changes[name] = new
    node = replace(node, **changes) if changes else node
    return node if kind is None or node is None else change(Slot(path, node, kind))


def _item_paths(items: tuple[Any, ...], path: str) -> list[str]:
    """Items with a `label` go by it; others are counted from 1, as layer1, layer2."""
    paths: list[str] = []
    for number, item in enumerate(items, 1):
        if hasattr(item, "label"):
            named = _join(path, item.label)
            paths.append(named if named not in paths else f"{named}{number}")
        elif path[-1:].isdigit():
            paths.append(f"{path}.{number}")
        else:
            paths.append(f"{path.removesuffix('s')}{number}" if path else "")
    return paths
