"""The parts of a problem, and their slots: the places that hold values.

Each slot has a path that names it to users. Checks, unknowns, columns and the report all find
slots by the one walk here, so a new field made with `quantity(...)` can be fitted at once.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, dataclass_transform

import equinox as eqx

if TYPE_CHECKING:
    from diffheat.model.values.fields import converted, quantity
    from diffheat.model.values.scope import Value

    # Type checkers must know our kinds of field to tell a required argument from a default.
    # Pyright would take Equinox's list of them over ours, so they are not shown that base.
    @dataclass_transform(eq_default=False, field_specifiers=(quantity, converted, eqx.field))
    class Node:
        """The base of every part of a problem: an `equinox.Module`, so an immutable pytree."""

else:

    class Node(eqx.Module):
        """The base of every part of a problem: an immutable pytree with plain bound methods.

        Equinox makes a new pytree at each use of a method, which costs more than a small solve.
        """

        __getattribute__ = object.__getattribute__


Tree = TypeVar("Tree")


@dataclasses.dataclass(frozen=True)
class Quantity:
    """What a slot accepts: its unit, what it may vary with, and its range.

    The unit "T" stands for the problem's temperature unit, and None for the unit of the value
    that this one is a part of. With `BY_OWNER`, the owner's `unit_of` says what it is.
    """

    unit: str | None = None
    variables: frozenset[str] = frozenset()
    lower: float = -math.inf
    upper: float = math.inf
    positive: bool = False


class Slot(NamedTuple):
    """A value, its path such as "outer.convection.coefficient", and what its place accepts."""

    path: str
    value: "Value"
    quantity: Quantity


BY_OWNER = "?"
_UNITLESS = Quantity("")
# Fields that add nothing to a path.
_SILENT = {"body", "boundaries", "material", "parameters", "value"}


def replace(node: Tree, **changes: object) -> Tree:
    """A copy of a module with other fields, made without conversions or checks."""
    changed = object.__new__(type(node))
    vars(changed).update(vars(node), **changes)
    return changed


def transform(node: Tree, change: "Callable[[Slot], Value]") -> Tree:
    """A copy of a problem or sensor, or a tuple of them, with `change` applied to each slot.

    A value's own parts, such as a grading's exponent, are slots too, and come before it.
    """
    return _walk(node, change, "", None)


def slots(node: object, path: str = "", kind: Quantity | None = None) -> list[Slot]:
    """Every slot, in the order that `transform` visits them. A lone value needs its place."""
    found = []

    def keep(slot: Slot) -> "Value":
        found.append(slot)
        return slot.value

    _walk(node, keep, path, kind)
    return found


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path and name else path or name


@functools.cache
def _fields(kind: type) -> tuple[tuple[str, Quantity | None], ...]:
    """The fields of a module that may lead to values, each with its quantity if it holds one."""
    fields = dataclasses.fields(kind) if issubclass(kind, eqx.Module) else ()
    return tuple(
        (f.name, f.metadata.get("quantity")) for f in fields if not f.metadata.get("static")
    )


def _walk(node: Any, change: "Callable[[Slot], Value]", path: str, kind: Quantity | None) -> Any:
    """`node` after the changes, or itself if there are none. `kind` is None outside any slot."""
    if type(node) is float:  # by far the most common case
        return node if kind is None else change(Slot(path, node, kind))
    if type(node) is dict:
        items = {key: _walk(item, change, _join(path, key), kind) for key, item in node.items()}
        return node if all(map(operator.is_, items.values(), node.values())) else items
    if type(node) is tuple:
        if not node:
            return node
        pairs = zip(node, _item_paths(node, path), strict=True)
        parts = tuple([_walk(item, change, at, kind) for item, at in pairs])
        return node if all(map(operator.is_, parts, node)) else parts
    changes = {}
    for name, inner in _fields(node.__class__):
        if (child := vars(node)[name]) is not None:
            if inner and inner.unit is None:
                inner = dataclasses.replace(kind or _UNITLESS, variables=inner.variables)
            elif inner and inner.unit == BY_OWNER:
                whole = (kind or _UNITLESS).unit
                inner = dataclasses.replace(inner, unit=node.unit_of(name, whole))
            new = _walk(child, change, path if name in _SILENT else _join(path, name), inner)
            if new is not child:
                changes[name] = new
    node = replace(node, **changes) if changes else node
    return node if kind is None or node is None else change(Slot(path, node, kind))


def _item_paths(items: tuple[object, ...], path: str) -> list[str]:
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
