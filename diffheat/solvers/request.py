"""The arguments of a solve: checked, in one form, and with their solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import InputError
from diffheat.model import checks
from diffheat.model.conversion import bare
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import Slot, slots
from diffheat.model.unknowns import Column, Unknown, UnknownFunction
from diffheat.model.values.base import if_concrete
from diffheat.model.values.callables import Function, as_of_now
from diffheat.solvers.base import Method, Solver
from diffheat.solvers.registry import choose_method

MAX_TIMES = 10_000_000
MAX_OUTPUTS = 200_000_000


class Request(NamedTuple):
    """A checked problem with its solver. `times` has the start put before it."""

    solver: Solver
    problem: Problem
    times: Any
    sensors: Any


def request(problem: Problem, times: Any, sensors: Any, start: Any, method: Any) -> Request:
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem first, not a {type(problem).__name__}.")
    times, sensors = with_start(times, start), _as_sensors(problem, sensors)
    named = sensors if isinstance(sensors, tuple) else ()
    everything = slots((problem, named))
    _refuse_placeholders(everything)
    if any(isinstance(slot.value, Function) for slot in everything):
        problem, named = as_of_now((problem, named))
        sensors = named or sensors
    checks.check(problem, times, named)
    if sensors is not None and not named:
        if_concrete(lambda: _check_inside(problem, np.asarray(sensors)))
    if sensors is not None and times is not None and len(times) * len(sensors) > MAX_OUTPUTS:
        raise InputError(f"That is over {MAX_OUTPUTS:,} temperatures. Ask for fewer times.")
    return prepared(choose_method(problem, times is None, method), problem, times, sensors)


def prepared(method: Method, problem: Problem, times: Any, sensors: Any) -> Request:
    return Request(method.prepare(problem, times), problem, times, sensors)


def _is_traced(given: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))


def with_start(times: Any, start: Any) -> Any:
    if times is None:
        return None
    times, start = bare(times, "The times", "s"), bare(start, "The start", "s")
    if np.ndim(start) != 0 or start is None or isinstance(start, str):
        raise InputError(f"The start must be one number, in seconds, not {start!r}.")
    xp: Any = jnp if _is_traced((times, start)) else np
    try:
        given = xp.atleast_1d(xp.asarray(times, float))
    except (TypeError, ValueError):
        raise InputError("The times must be numbers, in seconds. Sensors come third.") from None
    if given.ndim != 1 or not 1 <= given.size <= MAX_TIMES:
        raise InputError(f"The times must be a flat list of 1 to {MAX_TIMES:,} numbers.")
    joined = xp.concatenate([xp.reshape(xp.asarray(start, float), 1), given])
    if xp is np:
        if not np.all(np.isfinite(joined)):
            raise InputError("The times hold NaN or infinity. Remove those entries.")
        if given[0] < start or joined[-1] == start:
            raise InputError(f"The times must go on from start = {start:g}. Set `start` earlier.")
        if np.any(back := np.diff(given) < 0):
            raise InputError(f"The times go back after {given[np.argmax(back)]:g} s. Sort them.")
    return joined


def _as_sensors(problem: Problem, sensors: Any) -> Any:
    if sensors is None:
        return None
    given = [sensors] if isinstance(sensors, Sensor) else sensors
    if isinstance(given, list | tuple) and given and all(isinstance(s, Sensor) for s in given):
        return tuple(given)
    dimensions = problem.body.dimensions
    given = bare(given, "The sensors' positions", "m")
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
