"""The forward methods by name, and the default for a problem."""

import importlib

from diffheat.errors import InputError, suggest
from diffheat.model.laws import Fourier
from diffheat.model.problem import Problem
from diffheat.solvers.method import Method

# Each is imported only when it is needed.
METHODS = {
    "spectral": "spectral.Spectral",
    "laplace": "laplace.Laplace",
    "riemann": "riemann.Riemann",
    "finite_difference": "finite_difference.FiniteDifference",
    "compact": "compact.Compact",
    "boundary_elements": "plate.BoundaryElements",
}


def method_class(name: str) -> type[Method]:
    if name not in METHODS:
        raise InputError(f"No solver is called {name!r}. {suggest(name, METHODS)}")
    module, attribute = METHODS[name].split(".")
    return getattr(importlib.import_module(f"diffheat.solvers.{module}"), attribute)


def choose_method(problem: Problem, steady: bool, wanted: Method | str | None = None) -> Method:
    """The wanted method if it can solve the problem, or else the default one."""
    if wanted is None:
        lagged = not steady and not isinstance(problem.law, Fourier)
        for name in ["laplace"] * lagged + ["spectral", "boundary_elements"]:
            method = method_class(name)()
            if (reason := method.refusal(problem, steady)) is None:
                return method
        raise InputError(f"This problem cannot be solved, because {reason}.")
    method = method_class(wanted)() if isinstance(wanted, str) else wanted
    if not isinstance(method, Method):
        raise InputError(f"A solver is one of {', '.join(METHODS)}, not {wanted!r}.")
    if (reason := method.refusal(problem, steady)) is not None:
        raise InputError(
            f"The solver {method.name!r} cannot be used, because {reason}. "
            f"Use {choose_method(problem, steady).name!r}, the default."
        )
    return method
