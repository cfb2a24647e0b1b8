"""The inverse methods by name."""

import importlib
from typing import Any

from diffheat.errors import InputError, suggest

# Each is imported only when it is needed.
METHODS = {
    "kalman": "kalman.Kalman",
    "levenberg_marquardt": "levenberg_marquardt.LevenbergMarquardt",
    "lbfgs": "gradient.LBFGS",
    "adam": "gradient.Adam",
    "cg": "conjugate_gradient.ConjugateGradient",
    "tikhonov": "tikhonov.Tikhonov",
    "sequential": "sequential.Sequential",
    "weber": "weber.Weber",
}


def method_class(name: str) -> Any:
    if name not in METHODS:
        raise InputError(f"No method is called {name!r}. {suggest(name, METHODS)}")
    module, attribute = METHODS[name].split(".")
    return getattr(importlib.import_module(f"diffheat.inverse.{module}"), attribute)
