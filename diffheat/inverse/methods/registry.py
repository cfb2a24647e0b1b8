"""The inverse methods by name."""

import importlib
from typing import Any

from diffheat.errors import InputError, suggest
from diffheat.inverse.methods.base import InverseMethod
from diffheat.inverse.objective.misfit import Misfit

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


def method_class(name: str) -> Any:
    if name not in METHODS:
        raise InputError(f"No method is called {name!r}. {suggest(name, METHODS)}")
    module, attribute = METHODS[name].rsplit(".", 1)
    return getattr(importlib.import_module(f"diffheat.inverse.methods.{module}"), attribute)


def choose_inverse(misfit: Misfit, wanted: Any) -> InverseMethod:
    default = "kalman" if misfit.functions else "levenberg_marquardt"
    method = wanted or default
    if isinstance(method, str):
        method = method_class(method)()
    elif hasattr(method, "init") and hasattr(method, "update"):
        from diffheat.inverse.methods.first_order.optimisers import Optax

        method = Optax(optimiser=method)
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
