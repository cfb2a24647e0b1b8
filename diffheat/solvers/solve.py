"""The forward problem: temperatures from a description."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from diffheat.errors import InputError, SolverError
from diffheat.model import checks
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import replace
from diffheat.solvers.balance.energy import balance_warnings, heat_balance
from diffheat.solvers.base import Method, simulate
from diffheat.solvers.inputs.profiles import narrow_feature_warnings
from diffheat.solvers.registry import choose_method, fallback
from diffheat.solvers.request import Request, prepared, request
from diffheat.solvers.solution import Solution

# The discretisation error that a check accepts, as a share of the range of temperature.
ACCEPTED_ERROR = 1e-4


def solve(
    problem: Problem,
    times: Any = None,
    sensors: Sequence[Sensor] | Any = None,
    *,
    start: float = 0.0,
    method: Method | str | None = None,
    check: bool = False,
) -> Solution:
    """Solve a problem that has no unknowns. Pure, and usable under jit, grad, jacfwd and vmap.

    Args:
        problem: what to solve.
        times: rising output times in s, evenly spaced or not; None for the steady state.
        sensors: `Sensor`s or plain positions in m; None for a grid over the whole body.
        start: the time at which the body has its initial temperature.
        method: a solver from `diffheat.methods`, or its name. The default suits the problem.
        check: compare with finer solves, refine or warn, and report `discretisation_error` and
            `heat_balance`. It needs concrete numbers.

    Raises:
        InputError: the problem cannot be solved as given.
        SolverError: the solver failed. Under a JAX transform it gives NaN and `ok=False` instead.
    """
    asked = request(problem, times, sensors, start, method)
    solution = _compiled(asked)
    if isinstance(solution.temperature, jax.core.Tracer):
        if check:
            raise InputError("check=True cannot be traced. Check once outside jit, grad and vmap.")
        return solution
    if not solution.ok and (spare := fallback([(problem, times is None)], method)):
        return solve(problem, times, sensors, start=start, method=spare, check=check)
    if check and solution.ok:
        solution = _checked(asked, choose_method(problem, times is None, method), solution)
    return with_warnings(solution, asked)


def run_request(asked: Request) -> Solution:
    solution = simulate(*asked)
    if asked.times is None:
        return solution
    series = ("times", "temperature", "heat_flux", "surface_temperature", "net_flux")
    rows = {name: jax.tree.map(lambda x: x[1:], getattr(solution, name)) for name in series}
    return replace(solution, **rows)


_compiled = jax.jit(run_request)


def with_warnings(solution: Solution, asked: Request) -> Solution:
    require_ok(solution)
    return replace(solution, warnings=tuple(warnings_about(solution, asked.problem, asked.times)))


def warnings_about(solution: Solution, problem: Problem, times: Any) -> list[str]:
    doubts = checks.unit_warnings(problem, times)
    doubts += checks.range_warnings(problem, times, solution.ranges)
    doubts += narrow_feature_warnings(problem, times)
    if not problem.body.is_layered and (excess := abs(solution.heat_balance)) > 0.01:
        doubts.append(
            f"The heat flows through the edges fail to balance by {excess:.1%} of the total. Use "
            "more elements, or leave their number to the solver."
        )
    return [*doubts, *solution.warnings]


def require_ok(solution: Solution) -> None:
    if not np.asarray(solution.ok):
        plate = " In a plate, look too for a conductivity that is not smooth or changes too fast."
        raise SolverError(
            "The solver did not converge. Look for a property that becomes negative or undefined "
            "at the temperatures reached, a source that runs away, or a steady problem in which "
            "the heat has no way out." + plate * (solution.heat_balance is not None)
        )


def temperature_span(solution: Solution, initial: float | None = None) -> float:
    """The range of every temperature in a solution, but no less than its rounding error."""
    parts = [solution.temperature, *solution.surface_temperature.values()]
    parts += [] if initial is None else [initial]
    values = np.concatenate([np.ravel(part) for part in parts])
    return float(max(np.ptp(values), 1e-4 * np.max(np.abs(values)), 1e-12))


def distance(one: Solution, other: Solution) -> float:
    return float(np.max(np.abs(np.asarray(one.temperature) - np.asarray(other.temperature))))


def _checked(asked: Request, method: Method, solution: Solution) -> Solution:
    """Refine until two solves agree, and balance the energy of the coarser of them."""
    error, accepted, coarser, solver = None, 0.0, asked.solver, asked.solver
    initial = None if asked.times is None else checks.typical_temperature(asked.problem)
    for _ in range(3 if method.is_automatic else 1):
        method = method.refined()
        try:
            refined = prepared(method, *asked[1:])
            finer = _compiled(refined)
            require_ok(finer)
        except (InputError, SolverError):  # the finer solve is too large, or failed
            break
        error, coarser, solver = distance(solution, finer), solver, refined.solver
        solution = finer if method.is_automatic else solution
        accepted = ACCEPTED_ERROR * temperature_span(finer, initial)
        if error <= accepted:
            break
    doubts = list(solution.warnings)
    if error is None:
        doubts.append("The result could not be checked against a finer solve.")
    elif error > accepted:
        doubts.append(
            f"Two resolutions differ by up to {error:.2g} K, so trust the temperatures no further. "
            "The usual cause is a sensor at a jump or a front, or a resolution that was set too "
            "low."
        )
    if solution.heat_balance is None:
        balance = heat_balance(coarser, asked.problem, asked.times)
        solution = replace(solution, heat_balance=balance)
        doubts += balance_warnings(balance)
    return replace(solution, discretisation_error=error, warnings=tuple(doubts))
