"""The arguments of a solve: checked, in one form, and with their solver."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.errors import InputError
from diffheat.model import checks
from diffheat.model.conversion import bare
from diffheat.model.idealisations import made_finite
from diffheat.model.limits import MAX_TIMES
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import Slot, slots
from diffheat.model.unknowns import Column, Unknown, UnknownFunction
from diffheat.model.values.callables import Function, as_of_now
from diffheat.numerics.arrays import AnyArray, Scalar
from diffheat.numerics.jax_tools import if_concrete
from diffheat.numerics.stored_programs import compiled
from diffheat.solvers.base import Solver, simulate
from diffheat.solvers.registry import Wanted, choose_method
from diffheat.solvers.solution import Solution, without_start

MAX_OUTPUTS = 200_000_000

Time: TypeAlias = Scalar | datetime.timedelta | np.timedelta64
Numbers: TypeAlias = ArrayLike | jax.Array | Sequence[Time]
Sensors: TypeAlias = Sensor | Sequence[Sensor] | Numbers | None
"""As a user gives them: sensors, bare positions in m, or None for a grid over the body."""
Placed: TypeAlias = tuple[Sensor, ...] | Float[AnyArray, "sensors dimensions"] | None


class Request(NamedTuple):
    """A checked problem with its solver. `times` has the start put before it."""

    solver: Solver
    problem: Problem
    times: Float[AnyArray, "times"] | None
    sensors: Placed


def request(
    problem: Problem, times: Numbers | None, sensors: Sensors, start: Time, method: Wanted
) -> Request:
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem first, not a {type(problem).__name__}.")
    clock = None if times is None else with_start(times, start)
    placed = _as_sensors(problem, sensors)
    named = placed if isinstance(placed, tuple) else ()
    everything = slots((problem, named))
    _refuse_placeholders(everything)
    if any(isinstance(slot.value, Function) for slot in everything):
        problem, named = as_of_now((problem, named))
        placed = named or placed
    checks.check(problem, clock, named)
    if placed is not None and not named:
        if_concrete(lambda: _check_inside(problem, np.asarray(placed)))
    if placed is not None and clock is not None and len(clock) * len(placed) > MAX_OUTPUTS:
        raise InputError(f"That is over {MAX_OUTPUTS:,} temperatures. Ask for fewer times.")
    problem = made_finite(problem, clock, placed)
    solver = choose_method(problem, clock is None, method).prepare(problem, clock)
    return Request(solver, problem, clock, placed)


def run_request(asked: Request) -> Solution:
    """The solution at the times that were asked for, without the start."""
    solution = simulate(*asked)
    return solution if asked.times is None else without_start(solution)


run_compiled = compiled(run_request)


def _is_traced(given: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))


def with_start(times: Numbers, start: Time) -> Float[AnyArray, "times"]:
    seconds = bare(times, "The times", "s")
    first = bare(start, "The start", "s")
    if np.ndim(first) != 0 or first is None or isinstance(first, str):
        raise InputError(f"The start must be one number, in seconds, not {first!r}.")
    xp = jnp if _is_traced((seconds, first)) else np
    try:
        given = xp.atleast_1d(xp.asarray(seconds, float))
    except (TypeError, ValueError):
        raise InputError("The times must be numbers, in seconds. Sensors come third.") from None
    if given.ndim != 1 or not 1 <= given.size <= MAX_TIMES:
        raise InputError(f"The times must be a flat list of 1 to {MAX_TIMES:,} numbers.")
    joined = xp.concatenate([xp.reshape(xp.asarray(first, float), 1), given])
    if xp is np:
        if not np.isfinite(joined).all():
            raise InputError("The times hold NaN or infinity. Remove those entries.")
        if given[0] < first or joined[-1] == first:
            raise InputError(f"The times must go on from start = {first:g}. Set `start` earlier.")
        if (back := given[1:] < given[:-1]).any():
            raise InputError(f"The times go back after {given[np.argmax(back)]:g} s. Sort them.")
    return joined


def _as_sensors(problem: Problem, sensors: Sensors) -> Placed:
    if sensors is None:
        return None
    if isinstance(sensors, Sensor):
        return (sensors,)
    if isinstance(sensors, list | tuple):
        named = tuple(one for one in sensors if isinstance(one, Sensor))
        if named and len(named) == len(sensors):
            return named
    dimensions = problem.body.dimensions
    given = bare(sensors, "The sensors' positions", "m")
    try:
        positions = (jnp if _is_traced(given) else np).asarray(given, float)
    except (TypeError, ValueError):
        raise InputError("The sensors must be all Sensor objects or all positions.") from None
    if positions.size == 0 or (dimensions > 1 and positions.shape[-1:] != (dimensions,)):
        raise InputError(f"Give positions as a list of ({', '.join(problem.body.coordinates)}).")
    return positions.reshape(-1, dimensions)


def _check_inside(problem: Problem, positions: np.ndarray) -> None:
    named = {f"Position {number}": row for number, row in enumerate(positions, 1)}
    problem.body.check(problem.scope(np), named, True)


def _refuse_placeholders(everything: list[Slot]) -> None:
    for path, value, _ in everything:
        if isinstance(value, Unknown | UnknownFunction):
            raise InputError(
                f"{path} is unknown, so it cannot be solved. Give a value, or use fit."
            )
        if isinstance(value, Column):
            raise InputError(f"{path} reads the column {value.name!r}, but there is no log.")
