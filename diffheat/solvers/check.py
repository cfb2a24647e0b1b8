"""How far to trust a solution: its warnings, and the check against finer solves."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.errors import InputError, SolverError
from diffheat.model import checks
from diffheat.model.clock import from_start
from diffheat.model.fronts import front_warnings
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.numerics.arrays import AnyArray, Scalar
from diffheat.solvers.balance.energy import balance_warnings, heat_balance, may_hide_heat
from diffheat.solvers.base import ACCEPTED_ERROR, Method
from diffheat.solvers.failure import require_ok
from diffheat.solvers.inputs.breakpoints import moves_a_jump
from diffheat.solvers.inputs.profiles import narrow_feature_warnings
from diffheat.solvers.request import Request, run_compiled
from diffheat.solvers.sensors import calibration_of
from diffheat.solvers.solution import Solution

__all__ = [
    "ACCEPTED_ERROR",
    "balance_warnings",
    "checked",
    "distance",
    "heat_balance",
    "may_hide_heat",
    "moves_a_jump",
    "require_ok",
    "span_of",
    "warnings_about",
    "with_warnings",
]

# Each refinement doubles the nodes, and a dense solve costs their cube.
_MOST_REFINEMENTS = 3
# A plate's balance rests on its fluxes, which converge more slowly than its temperatures.
_ACCEPTED_PLATE_IMBALANCE = 0.01
# A range is taken as at least this share of the temperature, so that rounding fails no check.
_LEAST_SPAN = 1e-4


def with_warnings(solution: Solution, asked: Request) -> Solution:
    require_ok(solution, asked.problem, asked.times)
    found = warnings_about(solution, asked.problem, asked.times)
    if asked.times is not None and solution.discretisation_error is None:
        found += front_warnings(asked.problem, solution.ranges, solution.front_drop)
    return replace(solution, warnings=tuple(found))


def warnings_about(
    solution: Solution, problem: Problem, times: Float[AnyArray, "times"] | None
) -> list[str]:
    """What can be said against a solution without another solve."""
    found = checks.unit_warnings(problem, times)
    found += checks.range_warnings(problem, times, solution.ranges)
    found += narrow_feature_warnings(problem, times)
    imbalance = 0.0 if solution.heat_balance is None else abs(float(solution.heat_balance))
    if not problem.body.is_layered and imbalance > _ACCEPTED_PLATE_IMBALANCE:
        found.append(
            f"The heat flows through the edges fail to balance by {imbalance:.1%} of the total. "
            "Use more elements, or leave their number to the solver."
        )
    return [*found, *solution.warnings]


def span_of(*parts: ArrayLike) -> float:
    """The range of all the values, but no less than rounding needs."""
    values = np.concatenate([np.ravel(part) for part in parts])
    return float(max(np.ptp(values), _LEAST_SPAN * np.max(np.abs(values)), 1e-12))


def distance(one: Solution, other: Solution, weights: Scalar = 1.0) -> float:
    """The largest difference at any sensor and time, after each sensor's weight."""
    return float(np.max(np.abs(np.asarray(one.temperature) - other.temperature) * weights))


def _span_and_weights(asked: Request, solution: Solution) -> tuple[float, Scalar]:
    """The range of the temperatures in K, and the kelvins that a unit of each reading counts as.

    A flux counts as that fraction of the range which it is of the largest flux.
    """
    problem, elapsed = from_start(asked.problem, asked.times)
    calibration = calibration_of(problem, asked.sensors, elapsed, np)
    sensed = calibration.inverted(np.asarray(solution.temperature))
    named = asked.sensors if isinstance(asked.sensors, tuple) else ()
    is_flux = np.array([one.senses_flux for one in named] or [False] * sensed.shape[-1])
    initial = None if asked.times is None else checks.typical_temperature(asked.problem)
    faces = solution.surface_temperature.values()
    span = span_of(sensed[..., ~is_flux], *faces, [] if initial is None else initial)
    weights = 1.0 if calibration.gains is None else 1 / np.abs(calibration.gains)
    if is_flux.any():
        largest = span_of(0.0, sensed[..., is_flux], *solution.net_flux.values())
        weights = weights * np.where(is_flux, span / largest, 1.0)
    return span, weights


def checked(asked: Request, method: Method, solution: Solution) -> Solution:
    """Refine until two solves agree, and balance the energy of the coarser of them."""
    error: float | None = None
    accepted = 0.0
    coarser = latest = asked.solver
    for _ in range(_MOST_REFINEMENTS if method.is_automatic else 1):
        method = method.refined()
        try:
            solver = method.prepare(asked.problem, asked.times)
            finer = run_compiled(asked._replace(solver=solver))
            require_ok(finer)
        except (InputError, SolverError):  # the finer solve is too large, or failed
            break
        coarser, latest = latest, solver
        span, weights = _span_and_weights(asked, finer)
        error = distance(solution, finer, weights)
        accepted = method.accepted_error * span
        if method.is_automatic:
            solution = finer
        if error <= accepted:
            break
    warnings = list(solution.warnings)
    if error is None:
        warnings.append("The result could not be checked against a finer solve.")
    elif error > accepted:
        warnings.append(
            f"Two resolutions differ by up to {error:.2g} K, so trust the temperatures no further. "
            "The usual cause is a sensor at a jump or a front, or a resolution that was set too "
            "low."
        )
    if solution.heat_balance is None:
        balance = heat_balance(coarser, asked.problem, asked.times)
        solution = replace(solution, heat_balance=balance)
        warnings += balance_warnings(balance)
    return replace(solution, discretisation_error=error, warnings=tuple(warnings))
