"""The times that a solver must stop at: the outputs, and the features of its inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.problem import Problem
from diffheat.model.slots import Slot, slots
from diffheat.model.values.base import Scope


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


class TimeBreakpoints(NamedTuple):
    """Times to add to the outputs and breakpoints, and whether they follow every input."""

    times: Any
    suffice: Any = True


class TimeGrid(NamedTuple):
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


def build_time_grid(problem: Problem, times: jax.Array, added: TimeBreakpoints) -> TimeGrid:
    """Merge the outputs with the inputs' breakpoints and the `added` stops.

    An output comes before a breakpoint at the same time. The interval of no length between them
    then carries the derivative with respect to the time of a jump.
    """
    events = jnp.concatenate([time_breakpoints(problem, problem.scope(jnp)), added.times])
    if events.size == 0:
        return TimeGrid(times, np.arange(len(times)))
    events = jnp.where(events < times[0], times[0], events)
    events = jnp.sort(jnp.where(events > times[-1], times[-1], events))
    search = "compare_all" if events.size <= 32 else "scan"
    outputs = np.arange(len(times)) + jnp.searchsorted(events, times, "left", method=search)
    others = np.arange(len(events)) + jnp.searchsorted(times, events, "right", method=search)
    knots = jnp.zeros(len(times) + len(events)).at[outputs].set(times, unique_indices=True)
    return TimeGrid(knots.at[others].set(events, unique_indices=True), outputs)
