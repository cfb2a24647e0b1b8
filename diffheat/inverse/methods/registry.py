"""The inverse methods by name."""

import importlib
from collections.abc import Callable
from typing import Protocol, TypeAlias, runtime_checkable

from diffheat.errors import InputError, suggest
from diffheat.inverse.methods.base import InverseMethod
from diffheat.inverse.objective.misfit import Misfit


@runtime_checkable
class OptaxOptimiser(Protocol):
    """What `optax.adam(0.1)` and its like return."""

    @property
    def init(self) -> Callable[..., object]: ...

    @property
    def update(self) -> Callable[..., object]: ...


MethodChoice: TypeAlias = InverseMethod | OptaxOptimiser | str
"""An inverse method as a user gives it."""

# Each is imported only when it is needed.
METHODS = {
    "kalman": "kalman.method.Kalman",
    "levenberg_marquardt": "levenberg_marquardt.method.LevenbergMarquardt",
    "lbfgs": "first_order.optimisers.LBFGS",
    "adam": "first_order.optimisers.Adam",
    "cg": "conjugate_gradient.method.ConjugateGradient",
    "tikhonov": "tikhonov.method.Tikhonov",
    "sequential": "sequential.method.Sequential",
    "weber": "weber.method.Weber",
}
_OPTAX = "first_order.optimisers.Optax"


def method_class(name: str) -> type[InverseMethod]:
    if name not in METHODS:
        raise InputError(f"No method is called {name!r}. {suggest(name, METHODS)}")
    return _imported(METHODS[name])


def _imported(target: str) -> type:
    module, attribute = target.rsplit(".", 1)
    return getattr(importlib.import_module(f"diffheat.inverse.methods.{module}"), attribute)


def choose_inverse(misfit: Misfit, wanted: MethodChoice | None) -> InverseMethod:
    """The wanted method, or else the default one. It raises if that cannot serve the misfit."""
    default = "kalman" if misfit.functions else "levenberg_marquardt"
    method = wanted or default
    if isinstance(method, str):
        method = method_class(method)()
    elif isinstance(method, OptaxOptimiser):
        method = _imported(_OPTAX)(optimiser=method)
    if not isinstance(method, InverseMethod):
        raise InputError(
            f"A method is one of {', '.join(METHODS)}, or an optax optimiser, not {wanted!r}."
        )
    if (reason := method.refusal(misfit)) is not None:
        raise InputError(
            f"The method {method.name!r} cannot be used, because {reason}. "
            f"Use {default!r}, the default."
        )
    return method
