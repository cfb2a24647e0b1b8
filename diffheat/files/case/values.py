"""From a case's TOML tables to the model's objects. A class's signature says what its keys are."""

import contextlib
import dataclasses
import importlib
import inspect
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from diffheat.errors import InputError, suggest
from diffheat.model.unknowns import Column, Uncertain, Unknown, UnknownFunction
from diffheat.model.values.base import Value, as_value
from diffheat.model.values.tables import Table

Reader = Callable[[Any, str], Any]
"""Reads what stands at a key. The key is for messages."""

_DEEPEST = 16
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
_SEQUENCES = (tuple, list, Sequence)
_FORMS = (
    'a number, a formula in quotes, a table { time = [...], value = [...] }, { column = "NAME" }, '
    '{ guess = 1 }, { value = 1, std = 0.1 } or { unknown = "time" }'
)


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Start the message of any `InputError` with the file or key that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def join(key: str, name: str) -> str:
    return f"{key}.{name}" if key else name


def wrong(key: str, expected: str, raw: Any) -> InputError:
    shown = str(raw).lower() if isinstance(raw, bool) else repr(raw)
    shown = shown if isinstance(raw, str | int | float | list) else "a date or time"
    shown = "a table" if isinstance(raw, dict) else shown
    return InputError(f"{key} must be {expected}, not {shown[:60]}{'...' * (len(shown) > 60)}.")


def read_table(
    raw: Any, key: str, known: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, Any]:
    """A copy of a table that has only `known` keys, and all the `required` ones."""
    names = None if known is None else list(known)
    if not isinstance(raw, dict):
        raise wrong(key, "a table" + (f" with the keys {', '.join(names)}" if names else ""), raw)
    for name in raw:
        if names is not None and name not in names:
            raise InputError(f"{key or 'A case'} has no key {name[:60]!r}. {suggest(name, names)}")
    for name in required:
        if name not in raw:
            raise InputError(f"{join(key, name)} is missing. Add it.")
    return dict(raw)


def read_list(raw: Any, key: str, read: Reader, item: str) -> list[Any]:
    """Each table of a list, which messages call `item` with its number. One table is a list too."""
    tables = [raw] if isinstance(raw, dict) else raw
    if not isinstance(tables, list):
        raise wrong(key, "a list of tables, each started with double brackets", raw)
    return [read(table, f"{item}{number}") for number, table in enumerate(tables, 1)]


def read_choice(table: dict[str, Any], key: str, name: str, choices: Iterable[str]) -> str:
    """Take out of `table` the key `name`, which says what kind of thing the rest describes."""
    names = list(choices)
    if name not in table:
        slips = [other for other in table if suggest(other, [name]).startswith("Did")]
        read_table(dict.fromkeys(slips), key, [name])
        raise InputError(f"{join(key, name)} is missing. Set it to one of: {', '.join(names)}.")
    chosen = table.pop(name)
    if not isinstance(chosen, str):
        raise wrong(join(key, name), f"one of {', '.join(names)}, in quotes", chosen)
    for choice in names:
        if choice.lower() == chosen.strip().lower():
            return choice
    raise InputError(f"{join(key, name)} cannot be {chosen[:60]!r}. {suggest(chosen, names)}")


def read_plain(raw: Any, key: str, kind: Any) -> Any:
    """A setting that is no value: it must fit the annotation `kind`. Lists become tuples."""
    if not _fits(raw, kind):
        raise wrong(key, _described(kind), raw)
    return _frozen(raw)


def read_number(raw: Any, key: str, *, positive: bool = False) -> float:
    if not _fits(raw, float) or not abs(raw) < 1e308:
        raise wrong(key, "a finite number", raw)
    if positive and raw <= 0:
        raise wrong(key, "positive", raw)
    return float(raw)


def keys_of(cls: type) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])  # type: ignore[misc]


def build(
    cls: Any, raw: Any, key: str, readers: Mapping[str, Reader] | None = None, **given: Any
) -> Any:
    """An instance from a table of its arguments, but for those already `given`.

    An argument is read by its entry in `readers`, else as a value if the field holds one, else as
    a plain setting of its annotated type.
    """
    keys = {name: each for name, each in keys_of(cls).items() if name not in given}
    required = [name for name, each in keys.items() if each.default is each.empty]
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for name, item in read_table(raw, key, keys, required).items():
        field, at = fields.get(name), join(key, name)
        if readers and name in readers:
            given[name] = readers[name](item, at)
        elif field and "quantity" in field.metadata:
            given[name] = read_value(item, at)
        else:
            kind = keys[name].annotation
            loose = field and (kind is Any or isinstance(kind, str))
            given[name] = read_plain(item, at, field.type if field and loose else kind)
    with naming(key):
        return cls(**given)


def read_value(raw: Any, key: str) -> Value:
    """Any of the forms that a value may take."""
    if isinstance(raw, str):
        with naming(key):
            return as_value(raw)
    if isinstance(raw, int | float) and not isinstance(raw, bool):
        return read_number(raw, key)
    if not isinstance(raw, dict) or raw.keys() <= {"value"}:
        raise wrong(key, _FORMS, raw)
    if key.count(".") > _DEEPEST:
        raise InputError(f"{key} is nested too deep. Name its parts in [parameters].")
    for mark, read in _MARKED.items():
        if mark in raw:
            return read(dict(raw), key)
    if raw.keys() & keys_of(Table).keys() - {"value"}:
        return build(Table, raw, key, dict.fromkeys(keys_of(Table), _numbers))
    read_table(raw, key, [*_MARKED, *keys_of(Table), *keys_of(UnknownFunction).keys() - {"of"}])
    raise InputError(f"{key} is incomplete. Add guess for a number, or unknown for a function.")


def _column(table: dict[str, Any], key: str) -> Column:
    name = read_table(table, key, ["column"])["column"]
    return Column(read_plain(name, join(key, "column"), str | int))


def _function(table: dict[str, Any], key: str) -> UnknownFunction:
    axes = read_plain(table.pop("unknown"), join(key, "unknown"), str | Sequence[str])
    return build(UnknownFunction, table, key, of=axes)


def _shape(mark: str) -> Reader:
    """The reader of gradings or pulses, whose modules list them by name."""

    def read(table: dict[str, Any], key: str) -> Value:
        shapes = getattr(
            importlib.import_module(f"diffheat.model.values.{mark}s"), f"{mark.upper()}S"
        )
        return build(shapes[read_choice(table, key, mark, shapes)], table, key)

    return read


# The key that marks each form, in the order that they are looked for.
_MARKED: dict[str, Reader] = {
    "grading": _shape("grading"),
    "pulse": _shape("pulse"),
    "column": _column,
    "unknown": _function,
    "guess": lambda table, key: build(Unknown, table, key),
    "std": lambda table, key: build(Uncertain, table, key),
}


def _numbers(raw: Any, key: str) -> Any:
    if not _fits(raw, Sequence[float] | Sequence[Sequence[float]]):
        raise wrong(key, "a list of numbers", raw)
    return raw


def _options(kind: Any) -> tuple[Any, ...]:
    union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return typing.get_args(kind) if union else (kind,)


def _fits(raw: Any, kind: Any) -> bool:
    if kind is float:
        return type(raw) is float or (type(raw) is int and abs(raw) < 1e308)
    if len(options := _options(kind)) > 1:
        return any(_fits(raw, option) for option in options)
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Literal:
        return any(type(raw) is type(part) and raw == part for part in parts)
    if origin in _SEQUENCES:
        return isinstance(raw, list) and all(_fits(item, parts[0]) for item in raw)
    if kind is Any:
        return type(raw) in _WORDS or (type(raw) is list and all(type(x) in _WORDS for x in raw))
    return type(raw) is kind


def _described(kind: Any) -> str:
    words = []
    for option in _options(kind):
        origin, parts = typing.get_origin(option), typing.get_args(option)
        if origin is typing.Literal:
            words.append(" or ".join(map(repr, parts)))
        elif origin in _SEQUENCES:
            words.append(f"a list with {_described(parts[0])} in each place")
        elif option in _WORDS or option is Any:
            words.append(_WORDS.get(option, "a number, text or a list"))
    return " or ".join(words) or "given in Python"


def _frozen(raw: Any) -> Any:
    return tuple(map(_frozen, raw)) if isinstance(raw, list) else raw
