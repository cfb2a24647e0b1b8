"""From a case's TOML tables to the model's objects. A class's signature says what its keys are."""

import contextlib
import dataclasses
import inspect
import math
import os
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard, TypeVar

from diffheat.errors import InputError, suggest
from diffheat.model.unknowns import Column, ColumnNames, Uncertain, Unknown, UnknownFunction
from diffheat.model.values.fields import as_value
from diffheat.model.values.scope import Value
from diffheat.model.values.tables import Table

Read = TypeVar("Read")
Reader: TypeAlias = Callable[[object, str], Read]
"""Reads what stands at a key. The key is for messages."""

_DEEPEST = 16  # Dots in the key of a value.
_LARGEST = 1e308  # TOML's integers can be too large for a float.
_LONGEST_SHOWN = 60  # Characters of the user's text in a message.
_WORDS: dict[object, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
}
_MAY_BE_INFINITE = ("thickness", "conductivity")  # Of a layer.
_SEQUENCES = (tuple, list, Sequence)
_UNTYPED = (Any, object)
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


def wrong(key: str, expected: str, raw: object) -> InputError:
    """The error for `raw`, which it shows as TOML does."""
    if isinstance(raw, bool):
        shown = str(raw).lower()
    elif isinstance(raw, str | int | float | list):
        shown = repr(raw)
    else:
        shown = "a table" if isinstance(raw, dict) else "a date or time"
    if len(shown) > _LONGEST_SHOWN:
        shown = shown[:_LONGEST_SHOWN] + "..."
    return InputError(f"{key} must be {expected}, not {shown}.")


def read_table(
    raw: object, key: str, known: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, object]:
    """A copy of a table that has only `known` keys, and all the `required` ones."""
    names = None if known is None else list(known)
    if not isinstance(raw, dict):
        raise wrong(key, "a table" + (f" with the keys {', '.join(names)}" if names else ""), raw)
    for name in raw:
        if names is not None and name not in names:
            shown = name[:_LONGEST_SHOWN]
            raise InputError(f"{key or 'A case'} has no key {shown!r}. {suggest(name, names)}")
    for name in required:
        if name not in raw:
            raise InputError(f"{join(key, name)} is missing. Add it.")
    return dict(raw)


def read_list(raw: object, key: str, read: Reader[Read], item: str) -> list[Read]:
    """Each table of a list, which messages call `item` with its number. One table is a list too."""
    tables = [raw] if isinstance(raw, dict) else raw
    if not isinstance(tables, list):
        raise wrong(key, "a list of tables, each started with double brackets", raw)
    return [read(table, f"{item}{number}") for number, table in enumerate(tables, 1)]


def read_choice(table: dict[str, object], key: str, name: str, choices: Iterable[str]) -> str:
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
    shown = chosen[:_LONGEST_SHOWN]
    raise InputError(f"{join(key, name)} cannot be {shown!r}. {suggest(chosen, names)}")


def read_plain(raw: object, key: str, kind: object) -> Any:
    """A setting that is no value: it must fit the annotation `kind`. Lists become tuples."""
    if not _fits(raw, kind):
        raise wrong(key, _described(kind), raw)
    return _frozen(raw)


def read_number(raw: object, key: str, *, positive: bool = False) -> float:
    if not _is_number(raw) or not abs(raw) < _LARGEST:
        raise wrong(key, "a finite number", raw)
    if positive and raw <= 0:
        raise wrong(key, "positive", raw)
    return float(raw)


def read_path(raw: object, key: str, folder: Path) -> Path:
    """A file's path, which may be relative to the case's `folder`."""
    name = read_plain(raw, key, str).strip().replace("\\", "/")
    if not name or "\0" in name:
        raise InputError(f"{key} names no file. Give its path, relative to the case.")
    return folder / os.path.expanduser(name)


def keys_of(cls: type[object]) -> dict[str, inspect.Parameter]:
    """The arguments that make an instance, by name."""
    return dict(list(inspect.signature(cls.__init__).parameters.items())[1:])


def build(
    cls: type[Read],
    raw: object,
    key: str,
    readers: Mapping[str, Reader[object]] | None = None,
    **given: object,
) -> Read:
    """An instance from a table of its arguments, but for those already `given`.

    An argument is read by its entry in `readers`, else as a value if the field holds one, else as
    a plain setting of its annotated type.
    """
    keys = {name: each for name, each in keys_of(cls).items() if name not in given}
    required = [name for name, each in keys.items() if each.default is each.empty]
    fields = _fields_of(cls)
    for name, item in read_table(raw, key, keys, required).items():
        field = fields.get(name)
        at = join(key, name)
        if readers and name in readers:
            given[name] = readers[name](item, at)
        elif field and "quantity" in field.metadata:
            given[name] = read_value(item, at)
        else:
            kind = keys[name].annotation
            # A converter's argument takes the place of the field's type in the signature.
            if field and (kind in _UNTYPED or isinstance(kind, str)):
                kind = field.type
            given[name] = read_plain(item, at, kind)
    with naming(key):
        return cls(**given)


def _fields_of(cls: type) -> dict[str, dataclasses.Field[object]]:
    return {field.name: field for field in dataclasses.fields(cls)}


def read_value(raw: object, key: str) -> Value:
    """Any of the forms that a value may take."""
    if isinstance(raw, str):
        with naming(key):
            return as_value(raw)
    if isinstance(raw, int | float) and not isinstance(raw, bool):
        may_be_infinite = key.rpartition(".")[2] in _MAY_BE_INFINITE and key.startswith("layer")
        return raw if may_be_infinite and raw == math.inf else read_number(raw, key)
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


def _column(table: dict[str, object], key: str) -> Column:
    name = read_columns(read_table(table, key, ["column"])["column"], join(key, "column"))
    with naming(key):
        return Column(name)


def read_columns(raw: object, key: str) -> ColumnNames:
    return read_plain(raw, key, str | int | Sequence[str | int])


def _function(table: dict[str, object], key: str) -> UnknownFunction:
    axes = read_plain(table.pop("unknown"), join(key, "unknown"), str | Sequence[str])
    return build(UnknownFunction, table, key, of=axes)


def _grading(table: dict[str, object], key: str) -> Value:
    from diffheat.model.values.gradings import GRADINGS

    return build(GRADINGS[read_choice(table, key, "grading", GRADINGS)], table, key)


def _pulse(table: dict[str, object], key: str) -> Value:
    from diffheat.model.values.pulses import PULSES

    return build(PULSES[read_choice(table, key, "pulse", PULSES)], table, key)


# The key that marks each form, in the order that they are looked for.
_MARKED: dict[str, Callable[[dict[str, object], str], Value]] = {
    "grading": _grading,
    "pulse": _pulse,
    "column": _column,
    "unknown": _function,
    "guess": lambda table, key: build(Unknown, table, key),
    "std": lambda table, key: build(Uncertain, table, key),
}


def _numbers(raw: object, key: str) -> object:
    if not _fits(raw, Sequence[float] | Sequence[Sequence[float]]):
        raise wrong(key, "a list of numbers", raw)
    return raw


def _options(kind: object) -> tuple[object, ...]:
    """The members of a union, or else the one type."""
    union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return typing.get_args(kind) if union else (kind,)


def _is_number(raw: object) -> TypeGuard[float]:
    return type(raw) is float or (type(raw) is int and abs(raw) < _LARGEST)


def _fits(raw: object, kind: object) -> bool:
    """Whether what TOML gave is of the annotation `kind`."""
    if kind is float:
        return _is_number(raw)
    if len(options := _options(kind)) > 1:
        return any(_fits(raw, option) for option in options)
    origin = typing.get_origin(kind)
    parts = typing.get_args(kind)
    if origin is typing.Literal:
        return any(type(raw) is type(part) and raw == part for part in parts)
    if origin in _SEQUENCES:
        return isinstance(raw, list) and all(_fits(item, parts[0]) for item in raw)
    if kind in _UNTYPED:
        return type(raw) in _WORDS or (type(raw) is list and all(type(x) in _WORDS for x in raw))
    return type(raw) is kind


def _described(kind: object) -> str:
    words = []
    for option in _options(kind):
        origin = typing.get_origin(option)
        parts = typing.get_args(option)
        if origin is typing.Literal:
            words.append(" or ".join(map(repr, parts)))
        elif origin in _SEQUENCES:
            words.append(f"a list with {_described(parts[0])} in each place")
        elif option in _WORDS or option in _UNTYPED:
            words.append(_WORDS.get(option, "a number, text or a list"))
    return " or ".join(words) or "given in Python"


def _frozen(raw: object) -> object:
    return tuple(map(_frozen, raw)) if isinstance(raw, list) else raw
