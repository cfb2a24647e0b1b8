"""The forward problem: temperatures from a description."""

import jax

from diffheat.errors import InputError
from diffheat.model.problem import Problem
from diffheat.solvers.base import Method
from diffheat.solvers.check import (
    checked,
    with_warnings,
)
from diffheat.solvers.registry import choose_method, fallback
from diffheat.solvers.request import Numbers, Sensors, Time, request, run_compiled
from diffheat.solvers.solution import Solution


def solve(
    problem: Problem,
    times: Numbers | None = None,
    sensors: Sensors = None,
    *,
    start: Time = 0.0,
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
    solution = run_compiled(asked)
    if isinstance(solution.temperature, jax.core.Tracer):
        if check:
            raise InputError("check=True cannot be traced. Check once outside jit, grad and vmap.")
        return solution
    if not solution.ok and (spare := fallback([(problem, times is None)], method)):
        return solve(problem, times, sensors, start=start, method=spare, check=check)
    if check and solution.ok:
        solution = checked(asked, choose_method(problem, times is None, method), solution)
    return with_warnings(solution, asked)
