"""The times that a solver must stop at: the outputs, and the features of its inputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffheat.model.problem import Problem
from diffheat.model.slots import Slot, slots
from diffheat.model.values.scope import Scope
from diffheat.numerics.arrays import AnyArray

# A few roundings of a time, as a fraction of it: the least move that surely crosses a jump.
_NUDGE = 1e-15
# Up to this many breakpoints are placed by comparing each with every output, without a loop.
_FEW_BREAKPOINTS = 32


def timed_slots(problem: Problem) -> list[Slot]:
    """The places that vary in time, parameters aside."""
    scope = problem.scope(np)
    return [
        slot
        for slot in slots((problem.body, dict(problem.boundaries)))
        if "t" in scope.reads(slot.value)
    ]


def time_breakpoints(problem: Problem, scope: Scope) -> Float[AnyArray, "breakpoints"]:
    """The times at which an input says that it has a jump or a kink, in no order."""
    return scope.breakpoints({"t"}, *(slot.value for slot in timed_slots(problem)))


class TimeBreakpoints(NamedTuple):
    """Times to add to the outputs and breakpoints, and whether they follow every input."""

    times: Float[AnyArray, "breakpoints"]
    suffice: bool | AnyArray = True


class TimeGrid(NamedTuple):
    """The outputs and breakpoints in rising order, and the index of each output among them."""

    knots: Float[Array, "knots"]
    outputs: Int[AnyArray, "times"]

    @classmethod
    def of_outputs(cls, times: Float[Array, "times"]) -> "TimeGrid":
        """The grid with no breakpoints."""
        return cls(times, np.arange(len(times)))

    @property
    def duration(self) -> Array:
        return self.knots[-1] - self.knots[0]

    def inside(self, t: Array) -> Array:
        """Just before `t`, where an input has not yet jumped; but after the start."""
        nudged = t - _NUDGE * jax.lax.stop_gradient(jnp.abs(t))
        earliest = self.knots[0] + _NUDGE * self.duration
        return jnp.where(nudged < earliest, earliest, nudged)


def build_time_grid(
    problem: Problem, times: Float[Array, "times"], added: TimeBreakpoints
) -> TimeGrid:
    """Merge the outputs with the inputs' breakpoints and the `added` ones.

    An output comes before a breakpoint at the same time. The interval of no length between them
    then carries the derivative with respect to the time of a jump.
    """
    events = jnp.concatenate([time_breakpoints(problem, problem.scope(jnp)), added.times])
    if events.size == 0:
        return TimeGrid.of_outputs(times)
    events = jnp.where(events < times[0], times[0], events)
    events = jnp.sort(jnp.where(events > times[-1], times[-1], events))
    search = "compare_all" if events.size <= _FEW_BREAKPOINTS else "scan"
    outputs = np.arange(len(times)) + jnp.searchsorted(events, times, "left", method=search)
    others = np.arange(len(events)) + jnp.searchsorted(times, events, "right", method=search)
    knots = jnp.zeros(len(times) + len(events)).at[outputs].set(times, unique_indices=True)
    return TimeGrid(knots.at[others].set(events, unique_indices=True), outputs)
