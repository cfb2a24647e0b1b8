"""Checks on a setting, which may come from Python or straight from a case file.

Each raises `InputError` with the setting's name and what it may be. None passes only where the
setting is `optional`, which means that diffheat then chooses it.
"""

import sys
from collections.abc import Iterable
from numbers import Real
from typing import NoReturn, TypeGuard

from diffheat.errors import InputError, suggest


def refuse(name: str, expected: str, value: object) -> NoReturn:
    raise InputError(f"{name} must be {expected}, not {value!r:.80}.")


def is_number(value: object) -> TypeGuard[float]:
    """Whether it is a real number that a float can hold; infinity and NaN count, a bool not."""
    too_large = isinstance(value, int) and abs(value) > sys.float_info.max
    return isinstance(value, Real) and not isinstance(value, bool) and not too_large


def require_count(name: str, value: object, low: int, high: int, optional: bool = True) -> None:
    if value is None and not optional:
        raise InputError(f"{name} cannot be None. Give a whole number, or leave it out.")
    if value is not None and (type(value) is not int or not low <= value <= high):
        refuse(name, f"a whole number from {low} to {high:,}", value)


def require_positive(name: str, value: object, optional: bool = True) -> None:
    if not (value is None and optional) and not (is_number(value) and 0 < value < float("inf")):
        refuse(name, "a positive number", value)


def require_between(name: str, value: object, low: float, high: float) -> None:
    if not (is_number(value) and low <= value <= high):
        refuse(name, f"a number from {low:g} to {high:g}", value)


def require_switch(name: str, value: object) -> None:
    if not isinstance(value, bool):
        refuse(name, "true or false", value)


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")
