"""The settings of an inverse method: their plain form, and those for a single function."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from diffheat.errors import InputError
from diffheat.validation import require_choice

Setting: TypeAlias = bool | int | float | str | tuple["Setting", ...]
ByFunction: TypeAlias = tuple[tuple[str, Setting], ...]
"""Settings of single unknown functions, as pairs such as ("front.flux.order", 2)."""
UNREPORTED = {"reported": False}
"""The metadata of a method's field that is not itself a key of a result's settings."""
Kind = TypeVar("Kind", bound=type)


def plain(value: object) -> object:
    """A setting with Python's own numbers in place of NumPy's or JAX's, and tuples for lists."""
    if hasattr(value, "__array__") and type(value).__module__.startswith(("numpy", "jax")):
        value = np.asarray(value).tolist()
    # A named tuple, such as an optax optimiser, stays what it is.
    if type(value) is list or type(value) is tuple:
        return tuple(map(plain, value))
    return value


def takes_paths(method: Kind) -> Kind:
    """Let a method take keywords such as "front.flux.order", into its field `by_function`."""
    fields_only = inspect.getattr_static(method, "__init__")

    @functools.wraps(fields_only)
    def initialise(self: object, **settings: object) -> None:
        pairs = tuple((key, settings.pop(key)) for key in list(settings) if "." in key)
        by_function = {"by_function": pairs} if pairs else {}
        fields_only(self, **settings, **by_function)

    type.__setattr__(method, "__init__", initialise)
    return method


def require_by_function(given: object, checks: Mapping[str, Callable[..., None]]) -> None:
    """`checks` has a check(name, value) for each setting that a single function may be given."""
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
