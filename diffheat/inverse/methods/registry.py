"""The inverse methods by name."""

import importlib
from typing import Any

from diffheat.errors import InputError, suggest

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
