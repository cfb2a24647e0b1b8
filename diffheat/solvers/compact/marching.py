"""The compact solver's march in time, by explicit steps that are as long as stability allows."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.linearity import is_linear
from diffheat.model.problem import Problem
from diffheat.solvers.base import Reading, Solver
from diffheat.solvers.compact.grid import Intervals, Nodes
from diffheat.solvers.compact.runge_kutta import (
    STABILITY_LIMIT,
    bounded_loop,
    spectral_radius,
    wray_step,
)
from diffheat.solvers.sensors import Probes, SensorLag
from diffheat.solvers.solution import Solution
from diffheat.solvers.time_grid import TimeGrid, build_time_grid

BURST = 16
"""The stable step is found again after this many steps, if it can change."""
# The fraction of the stable step that is taken. The power method may fall short of the fastest
# rate, and a nonlinear problem's may rise within a burst.
_LINEAR_SAFETY = 0.9
_NONLINEAR_SAFETY = 0.7
# Of the power method: from a random vector, and from the last burst's mode.
_FIRST_ITERATIONS = 100
_LATER_ITERATIONS = 8
# A gradient keeps the state at every knot of a record that has no more than this many.
_SHORT_RECORD = 2000


class ExplicitState(NamedTuple):
    """`readings` is None unless a sensor lags. `fastest_mode` is what sets the `stable_step`."""

    temperature: Float[Array, "nodes"]
    readings: Float[Array, "sensors"] | None
    time: Float[Array, ""]
    stable_step: Float[Array, ""]
    fastest_mode: Float[Array, "nodes"]


class March:
    """Explicit steps from one knot to the next, none of more than `longest` s."""

    def __init__(
        self, nodes: Nodes, time_grid: TimeGrid, lag: SensorLag | None, longest: float
    ) -> None:
        self._nodes = nodes
        self._time_grid = time_grid
        self._lag = lag
        self._longest = longest
        self._is_linear = is_linear(nodes.problem)
        self._start = nodes.initial()
        self._seed = np.random.default_rng(0).normal(size=len(self._start))

    def _rate(self, u: Float[Array, "nodes"], t: Array) -> Float[Array, "nodes"]:
        return self._nodes.rate(u, self._time_grid.inside(t))

    def _impose(self, u: Float[Array, "nodes"], t: Array) -> Float[Array, "nodes"]:
        return self._nodes.impose(u, self._time_grid.inside(t))

    def _stabilised(self, state: ExplicitState, t: Array, iterations: int) -> ExplicitState:
        """The state with its stable step at time `t`, from the Jacobian's largest eigenvalue."""
        u, t = jax.lax.stop_gradient((state.temperature, t))
        linear = jax.linearize(lambda u: self._rate(self._impose(u, t), t), u)[1]
        # The seed lets a mode be found that has only now become the fastest.
        vector = state.fastest_mode + 0.1 * self._seed / np.linalg.norm(self._seed)
        radius, mode = jax.lax.stop_gradient(spectral_radius(linear, vector, iterations))
        safety = _LINEAR_SAFETY if self._is_linear else _NONLINEAR_SAFETY
        step = jnp.minimum(safety * STABILITY_LIMIT / radius, self._longest)
        return state._replace(stable_step=step, fastest_mode=mode)

    def initial(self) -> ExplicitState:
        readings = None if self._lag is None else self._nodes.initial_readings()
        t = self._time_grid.knots[0]
        state = ExplicitState(self._start, readings, t, jnp.zeros(()), jnp.zeros_like(self._start))
        return self._stabilised(state, t, _FIRST_ITERATIONS)

    def _step(self, state: ExplicitState, width: Array, end: Array) -> ExplicitState:
        # From just after a knot, where an input has already jumped, to just before the next.
        t = state.time + 3e-15 * jax.lax.stop_gradient(jnp.abs(state.time))
        old = self._impose(state.temperature, t)
        new = wray_step(self._rate, self._impose, old, t, width * (1 - 1e-15) - (t - state.time))
        readings = state.readings
        if readings is not None and self._lag is not None:
            ends = self._nodes.sensed(old), self._nodes.sensed(new)
            readings = self._lag.exact_step(readings, ends, width, self._time_grid.duration)
        return state._replace(temperature=new, readings=readings, time=end)

    def burst(self, state: ExplicitState, knot: Array) -> ExplicitState:
        """Up to `BURST` of the equal steps that would reach `knot`."""
        if not self._is_linear:
            end = jnp.minimum(state.time + BURST * state.stable_step, knot)
            just_begun = state.time + 1e-6 * (end - state.time)
            sooner = self._stabilised(state, just_begun, _LATER_ITERATIONS)
            later = self._stabilised(sooner, end, _LATER_ITERATIONS)
            state = later._replace(stable_step=jnp.minimum(sooner.stable_step, later.stable_step))
        count = jnp.maximum(1.0, jnp.ceil((knot - state.time) / state.stable_step - 1e-9))
        width = (knot - state.time) / count

        def step(carry: tuple[ExplicitState, Array]) -> tuple[ExplicitState, Array]:
            state, left = carry
            return self._step(state, width, knot - (left - 1) * width), left - 1

        return bounded_loop(lambda carry: carry[1] > 0, step, (state, count), (BURST,))[0]


class Marched(NamedTuple):
    """The state at a knot, whether every knot was reached, and each node's extremes so far."""

    state: ExplicitState
    ok: bool | Array
    lowest: Float[Array, "nodes"]
    highest: Float[Array, "nodes"]


class CompactSolver(Solver):
    """The product of `levels` bounds the bursts of steps between two knots."""

    longest: float
    intervals: Intervals = eqx.field(static=True)
    order: int = eqx.field(static=True)
    levels: tuple[int, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    def __call__(
        self, problem: Problem, times: Float[Array, "times"] | None, probes: Probes
    ) -> Solution:
        assert times is not None
        nodes = Nodes(problem, probes, self.intervals, self.order)
        time_grid = build_time_grid(problem, times, self.added_breakpoints)
        march = March(nodes, time_grid, probes.lag, self.longest)

        def reach(past: Marched, knot: Array) -> tuple[Marched, Reading]:
            # Even an interval of no length takes a step, to carry the derivative of its ends.
            def proceed(now: tuple[ExplicitState, Array]) -> Array:
                state, is_first = now
                return is_first | (state.time < knot)

            def burst(now: tuple[ExplicitState, Array]) -> tuple[ExplicitState, Array]:
                return march.burst(now[0], knot), jnp.array(False)

            state, _ = bounded_loop(proceed, burst, (past.state, jnp.array(True)), self.levels)
            u = jax.lax.stop_gradient(state.temperature)
            reading = nodes.observe(state.temperature, time_grid.inside(knot))
            if state.readings is not None:
                reading = reading._replace(temperature=state.readings)
            ok = past.ok & (state.time >= knot)
            extremes = jnp.minimum(past.lowest, u), jnp.maximum(past.highest, u)
            return Marched(state, ok, *extremes), reading

        state = march.initial()
        start = jax.lax.stop_gradient(state.temperature)
        last, readings = _scan(reach, Marched(state, True, start, start), time_grid.knots)
        readings = jax.tree.map(lambda x: x[time_grid.outputs], readings)
        at_start = (times <= times[0])[:, None]
        temperature = jnp.where(at_start, nodes.initial_readings()[None], readings.temperature)
        ranges = nodes.ranges(last.lowest, last.highest)
        fields = readings._replace(temperature=temperature)._asdict()
        return Solution(**fields, ok=last.ok, ranges=ranges, warnings=self.warnings)


def _scan(
    reach: Callable[[Marched, Array], tuple[Marched, Reading]],
    start: Marched,
    knots: Float[Array, "knots"],
) -> tuple[Marched, Reading]:
    """A scan whose gradient keeps about 2 √n states of a long record."""
    step = jax.checkpoint(reach, prevent_cse=False)
    if len(knots) <= _SHORT_RECORD:
        return jax.lax.scan(step, start, knots)
    piece = int(np.sqrt(len(knots)))
    pieces = jnp.pad(knots, (0, -len(knots) % piece), mode="edge").reshape(-1, piece)
    last, seen = jax.lax.scan(jax.checkpoint(lambda c, x: jax.lax.scan(step, c, x)), start, pieces)
    return last, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), seen)
