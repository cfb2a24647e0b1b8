"""Checks on the settings of an inverse method, which may come straight from a case file."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from diffheat.errors import InputError
from diffheat.validation import require_choice

Setting = bool | int | float | str | tuple[Any, ...]
ByFunction = tuple[tuple[str, Setting], ...]
"""Settings of single unknown functions, as pairs such as ("front.flux.order", 2)."""
UNREPORTED = {"reported": False}
"""The metadata of a method's field that is not itself a key of a result's settings."""
Kind = TypeVar("Kind", bound=type)


def plain(value: Any) -> Any:
    """A setting with Python's own numbers in place of NumPy's or JAX's, and tuples for lists."""
    if hasattr(value, "__array__") and type(value).__module__.startswith(("numpy", "jax")):
        value = np.asarray(value).tolist()
    return tuple(map(plain, value)) if type(value) in (list, tuple) else value


def takes_paths(method: Kind) -> Kind:
    """Let a method take keywords such as "front.flux.order", into its field `by_function`."""
    fields_only = method.__init__  # type: ignore[misc]

    @functools.wraps(fields_only)
    def initialise(self: object, **settings: Any) -> None:
        pairs = tuple((key, settings.pop(key)) for key in list(settings) if "." in key)
        fields_only(self, **settings, **({"by_function": pairs} if pairs else {}))

    method.__init__ = initialise  # type: ignore[misc]
    return method


def require_by_function(given: Any, checks: Mapping[str, Callable[[str, Any], None]]) -> None:
    """`checks` has the check of each setting that a single function may be given."""
    if type(given) is not tuple or not all(type(one) is tuple and len(one) == 2 for one in given):
        raise InputError('Give the setting of one function by its path, as "front.flux.order".')
    for key, value in given:
        setting = str(key).rpartition(".")[2]
        require_choice(f"The last part of {key}", setting, checks)
        checks[setting](key, value)


def stray_path(given: ByFunction, paths: Sequence[str]) -> str | None:
    """As a method's `refusal`, for a setting of a function that is not among `paths`."""
    for key, _ in given:
        if key.rpartition(".")[0] not in paths:
            return f"its setting {key!r} is for none of the unknown functions ({', '.join(paths)})"
    return None
