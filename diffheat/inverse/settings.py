"""Checks on the settings of an inverse method, which may come straight from a case file."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.solvers.method import require_count


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def require_positive(name: str, value: Any, optional: bool = True) -> None:
    if not (value is None and optional) and not (is_number(value) and 0 < value < np.inf):
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def require_whole(name: str, value: Any, low: int, high: int) -> None:
    """As `require_count`, for a setting that has no automatic value."""
    require_count(name, "none" if value is None else value, low, high)


def require_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")
