"""The `[body]` table of a plate's case file."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from diffheat.errors import InputError, suggest
from diffheat.model.plate.body import Hole, Plate
from diffheat.model.values.scope import Value

ReadValue = Callable[[object, str], Value]

_REQUIRED = ("outline", "edges", "conductivity")
_PLATE_KEYS = (*_REQUIRED, "arc_degrees", "holes")
_HOLE_KEYS = ("name", "centre", "radius", "outline", "edges", "arc_degrees")


def read_plate(table: Mapping[str, object], read_value: ReadValue) -> Plate:
    """`table` is `[body]` without its shape. `read_value(raw, key)` reads any one value."""
    fields = _fields(table, _PLATE_KEYS, "body", read_value)
    for key in _REQUIRED:
        if key not in fields:
            raise InputError(f"The plate has no {key}. Give [body] {', '.join(_REQUIRED)}.")
    return Plate(**fields)


def _fields(
    table: Mapping[str, object], keys: Sequence[str], path: str, read_value: ReadValue
) -> dict[str, Any]:
    """The arguments of a `Plate` or a `Hole`, which checks their types itself."""
    fields: dict[str, Any] = {}
    for key, raw in table.items():
        at = f"{path}.{key}"
        if key not in keys:
            raise InputError(f"{at} is not a key of a plate. {suggest(key, keys)}")
        if key == "holes":
            fields[key] = _holes(raw, at, read_value)
        elif key in ("name", "edges"):
            fields[key] = raw
        elif key in ("conductivity", "radius"):
            fields[key] = read_value(raw, at)
        elif key == "outline":
            corners = _list(raw, at, "corners, as [[0, 0], [1, 0], [0, 1]]")
            fields[key] = [_values(corner, at, "pairs [x, y]", read_value) for corner in corners]
        else:
            what = "two numbers, [x, y]" if key == "centre" else "angles, one for each edge"
            fields[key] = _values(raw, at, what, read_value)
    return fields


def _holes(raw: object, at: str, read_value: ReadValue) -> list[Hole]:
    if not isinstance(raw, list) or not all(isinstance(table, Mapping) for table in raw):
        raise InputError(f"Write each hole as a table of its own, under [[{at}]].")
    return [Hole(**_fields(table, _HOLE_KEYS, at, read_value)) for table in raw]


def _list(raw: object, at: str, what: str) -> list[object]:
    if not isinstance(raw, list):
        raise InputError(f"{at} must be a list of {what}, but holds {raw!r}.")
    return raw


def _values(raw: object, at: str, what: str, read_value: ReadValue) -> list[Value]:
    return [read_value(item, at) for item in _list(raw, at, what)]
