"""The times that a solver must stop at: the outputs, and the features of its inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.checks import typical_temperature
from diffheat.model.formulas import Formula
from diffheat.model.problem import Problem
from diffheat.model.slots import Slot, slots
from diffheat.model.tables import Table
from diffheat.model.values import Scope, Value, if_concrete

_PROBES = 16384
_MAX_ADDED = 1 << 17


def timed_slots(problem: Problem) -> list[Slot]:
    """The places that vary in time, parameters aside."""
    scope = problem.scope(np)
    return [
        slot
        for slot in slots((problem.body, dict(problem.boundaries)))
        if "t" in scope.reads(slot.value)
    ]


def time_breakpoints(problem: Problem, scope: Scope) -> Any:
    return scope.breakpoints({"t"}, *(slot.value for slot in timed_slots(problem)))


def _is_piecewise_linear(value: Value, scope: Scope) -> bool:
    """Whether straight lines between its breakpoints give a value exactly."""
    if isinstance(value, Table) or "t" not in scope.reads(value):
        return True
    if not isinstance(value, Formula) or "t" in value.names():
        return False
    timed = [name for name in value.names() if "t" in scope.reads(Formula(name))]
    return len(timed) == 1 and (
        value.is_affine(timed[0], scope) and _is_piecewise_linear(scope.parameters[timed[0]], scope)
    )


def plan_stops(problem: Problem, times: Any, tolerance: float) -> Any:
    """Times to add to the outputs and breakpoints, so that straight lines follow every input.

    `tolerance` is a share of each input's range. The count is a power of two, so that few sizes
    are ever compiled.
    """
    scope = problem.scope(np)
    curved = [slot for slot in timed_slots(problem) if not _is_piecewise_linear(slot.value, scope)]
    if not curved:
        return np.zeros(0)
    added = if_concrete(lambda: _follow(problem, curved, np.asarray(times), tolerance))
    if added is None:
        count = int(np.clip(2 / np.sqrt(tolerance), 128, 8192))
        shares = np.concatenate([np.arange(count) / count, np.geomspace(1e-9, 1, count // 4)])
        return times[0] + (times[-1] - times[0]) * shares
    size = 1 << int(np.ceil(np.log2(max(len(added), 8))))
    return np.concatenate([added, np.full(size - len(added), np.asarray(times)[0])])


def _follow(
    problem: Problem, curved: list[Slot], times: np.ndarray, tolerance: float
) -> np.ndarray:
    scope, duration = problem.scope(np), times[-1] - times[0]
    given = np.unique(np.concatenate([times, time_breakpoints(problem, scope)]))
    given = given[(given >= times[0]) & (given <= times[-1])]
    # A narrow pulse is nearly always centred on a number that its formula names.
    reached = list(scope.reached(*(slot.value for slot in curved)))
    named = [number for one in reached if isinstance(one, Formula) for number in one.constants()]
    named += [value for value in problem.parameters.values() if isinstance(value, float)]
    named += list(scope.elapsed(np.array(named)))
    # The probes straddle it, since it may be a jump.
    beside = np.add.outer(named, 2e-13 * (duration + abs(times[0])) * np.array([-1, 1])).ravel()
    shares = np.concatenate([(np.arange(_PROBES) + 0.382) / _PROBES, np.geomspace(1e-12, 1, 256)])
    probes = np.concatenate([times[0] + duration * shares, beside])
    probes = np.unique(probes[(probes > times[0]) & (probes < times[-1])])
    knots = given
    for slot in curved:
        knots = _bisect(_in_time(problem, slot), knots, probes, tolerance)
    return np.setdiff1d(knots, given)


def _in_time(problem: Problem, slot: Slot) -> Callable[[np.ndarray], np.ndarray]:
    """A slot's value against time, summed over a few places in its region."""
    scope = problem.body.samples(problem.scope(np), slot.path.split(".")[0])
    few = {name: np.ravel(at)[[0, np.size(at) // 2, -1]] for name, at in scope.variables.items()}
    # Away from the initial temperature, where a term such as h(t) (T0 - T) would vanish.
    scope = scope.at(T=1.01 * (typical_temperature(problem) or 0.0) + 0.1, **few)

    def function(t: np.ndarray) -> np.ndarray:
        values = scope.at(t=t[:, None])(slot.value) + np.zeros((len(t), 3))
        return np.nan_to_num(values @ [1.0, 0.7, 0.4], nan=0.0, posinf=0.0, neginf=0.0)

    return function


def _bisect(
    function: Callable[[np.ndarray], np.ndarray],
    knots: np.ndarray,
    probes: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Halve each interval until the line through its Gauss points is close at every probe."""
    values, limit = function(probes), len(knots) + _MAX_ADDED
    duration, span = knots[-1] - knots[0], np.ptp(values)
    # Beside a tall spike, the rest of the input is still held to its own size.
    usual = np.mean(np.abs(values[:: max(1, len(values) // 4096)])) if span else 0.0
    usual = min(span, max(10 * np.median(np.abs(values)), 1e-3 * usual, 1e-6 * span))
    for _ in range(44):
        middle, width = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
        early, centre, late = (function(middle + side * width / np.sqrt(12)) for side in (-1, 0, 1))
        mean, slope = (early + late) / 2, (late - early) * np.sqrt(3) / width
        error, size = np.abs(centre - mean), np.abs(centre)
        for side in (-0.499999, 0.499999):  # the tail of a pulse may show only at an end
            edge = function(middle + side * width) - mean - side * width * slope
            error = np.maximum(error, np.abs(edge) / 2)
        index = np.searchsorted(knots, probes) - 1
        np.maximum.at(
            error, index, np.abs(values - mean[index] - slope[index] * (probes - middle[index]))
        )
        allowed = tolerance * np.clip(10 * size, usual, span) + 1e-13 * size
        split = (error > allowed) & (width > 1e-13 * (duration + np.abs(middle)))
        if not split.any() or len(knots) + split.sum() > limit:
            break
        knots = np.sort(np.concatenate([knots, middle[split]]))
    return knots


def shortest_interval(problem: Problem, times: Any) -> Any:
    """The shortest time, in s, between the outputs and the breakpoints of the inputs."""

    def shortest(xp: Any, events: Any) -> Any:
        at = xp.asarray(times)
        gaps = xp.diff(xp.sort(xp.concatenate([at, xp.clip(events, at[0], at[-1])])))
        return xp.min(xp.where(gaps > 1e-10 * (at[-1] - at[0]), gaps, xp.inf))

    found = if_concrete(lambda: shortest(np, time_breakpoints(problem, problem.scope(np))))
    if found is None:
        return jax.lax.stop_gradient(shortest(jnp, time_breakpoints(problem, problem.scope(jnp))))
    return found


class Timeline(NamedTuple):
    """Every stop in rising order, and the index of each output among them."""

    knots: jax.Array
    outputs: Any

    @property
    def duration(self) -> jax.Array:
        return self.knots[-1] - self.knots[0]

    def inside(self, t: jax.Array) -> jax.Array:
        """Just before `t`, where an input has not yet jumped; but after the start."""
        nudged = t - 1e-15 * jax.lax.stop_gradient(jnp.abs(t))
        earliest = self.knots[0] + 1e-15 * self.duration
        return jnp.where(nudged < earliest, earliest, nudged)


def build_timeline(problem: Problem, times: jax.Array, added: Any) -> Timeline:
    """Merge the outputs with the inputs' breakpoints and the `added` stops.

    An output comes before a breakpoint at the same time. The interval of no length between them
    then carries the derivative with respect to the time of a jump.
    """
    events = jnp.concatenate([time_breakpoints(problem, problem.scope(jnp)), added])
    if events.size == 0:
        return Timeline(times, np.arange(len(times)))
    events = jnp.where(events < times[0], times[0], events)
    events = jnp.sort(jnp.where(events > times[-1], times[-1], events))
    search = "compare_all" if events.size <= 32 else "scan"
    outputs = np.arange(len(times)) + jnp.searchsorted(events, times, "left", method=search)
    others = np.arange(len(events)) + jnp.searchsorted(times, events, "right", method=search)
    knots = jnp.zeros(len(times) + len(events)).at[outputs].set(times, unique_indices=True)
    return Timeline(knots.at[others].set(events, unique_indices=True), outputs)
