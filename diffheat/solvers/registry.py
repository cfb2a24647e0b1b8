"""The forward methods by name, and the default for a problem."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from diffheat.errors import InputError, SolverError, suggest
from diffheat.model.fronts import has_front
from diffheat.model.problem import Problem
from diffheat.solvers.base import Method

Result = TypeVar("Result")
Wanted = Method | str | None
"""A solver as a user gives it: a method, its name, or None for the default."""

# Each is imported only when it is needed.
METHODS = {
    "spectral": "spectral.method.Spectral",
    "finite_volume": "finite_volume.method.FiniteVolume",
    "laplace": "laplace.method.Laplace",
    "riemann": "laplace.riemann.Riemann",
    "finite_difference": "finite_difference.FiniteDifference",
    "compact": "compact.method.Compact",
    "boundary_elements": "boundary_elements.method.BoundaryElements",
}


def method_class(name: str) -> type[Method]:
    if name not in METHODS:
        raise InputError(f"No solver is called {name!r}. {suggest(name, METHODS)}")
    module, attribute = METHODS[name].rsplit(".", 1)
    return getattr(importlib.import_module(f"diffheat.solvers.{module}"), attribute)


@functools.cache
def _with_defaults(name: str) -> Method:
    """A method cannot change, and making one is a twentieth of a small solve."""
    return method_class(name)()


def choose_method(problem: Problem, steady: bool, wanted: Wanted = None) -> Method:
    """The wanted method if it can solve the problem, or else the default one."""
    if wanted is None:
        lagged = not steady and problem.law.has_lag
        sharp = not steady and problem.body.is_layered and has_front(problem)
        special = ["finite_volume"] * sharp + ["laplace"] * lagged
        for name in [*special, "spectral", "boundary_elements"]:
            method = _with_defaults(name)
            if (reason := method.refusal(problem, steady)) is None:
                return method
        raise InputError(f"This problem cannot be solved, because {reason}.")
    method = _with_defaults(wanted) if isinstance(wanted, str) else wanted
    if not isinstance(method, Method):
        raise InputError(f"A solver is one of {', '.join(METHODS)}, not {wanted!r}.")
    if (reason := method.refusal(problem, steady)) is not None:
        raise InputError(
            f"The solver {method.name!r} cannot be used, because {reason}. "
            f"Use {choose_method(problem, steady).name!r}, the default."
        )
    return method


def fallback(cases: Sequence[tuple[Problem, bool]], wanted: Wanted) -> str | None:
    """The solver to try when the default has failed on `cases`, each (problem, steady), if any.

    The Laplace solver's iteration on the faces stalls where h changes by orders of magnitude.
    Time steps do not. Polynomials undershoot beside a front, to where a property may be undefined,
    and cells do not. A solver that the user has named is never replaced.
    """
    if wanted is not None:
        return None
    defaults = {choose_method(*case).name for case in cases}
    if "laplace" in defaults:
        return "spectral"
    return (
        "finite_volume" if defaults == {"spectral"} and all(map(_may_undershoot, cases)) else None
    )


def _may_undershoot(case: tuple[Problem, bool]) -> bool:
    problem, steady = case
    properties = [value for layer in problem.layers for value in layer.material.values()]
    is_line = problem.body.dimensions == 1 and not steady
    return is_line and "T" in problem.scope(np).reads(*properties)


def with_fallback(
    attempt: Callable[[Wanted], Result],
    cases: Sequence[tuple[Problem, bool]],
    wanted: Wanted,
    failed: Callable[[Result], bool] = lambda result: False,
) -> Result:
    """`attempt(wanted)`, or else `attempt` with the `fallback`, if there is one.

    An attempt fails by raising `SolverError`, or by a result for which `failed` is true.
    """
    try:
        result = attempt(wanted)
    except SolverError:
        if (spare := fallback(cases, wanted)) is None:
            raise
        with contextlib.suppress(InputError):  # as when its mesh would be too large
            return attempt(spare)
        raise
    if (spare := fallback(cases, wanted)) is None or not failed(result):
        return result
    try:
        return attempt(spare)
    except SolverError:
        return result
