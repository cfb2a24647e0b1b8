"""The solvers for `solve(method=)` and `fit(solver=)`, and the methods for `fit(method=)`."""

from typing import Any

from diffheat.inverse import choice as _inverse
from diffheat.solvers import choice as _solvers

_HOMES = {
    target.split(".")[1]: (choice, name)
    for choice in (_solvers, _inverse)
    for name, target in choice.METHODS.items()
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    choice, key = _HOMES[name]
    return choice.method_class(key)


def __dir__() -> list[str]:
    return __all__
