"""Kharghani's method: Lele's compact differences in space, and Wray's explicit scheme in time."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import InputError
from diffheat.model.checks import typical_temperature
from diffheat.model.linearity import is_linear
from diffheat.model.problem import Problem
from diffheat.model.slots import slots
from diffheat.model.values.base import SPACE, Varying, if_concrete
from diffheat.model.values.tables import Table
from diffheat.numerics.exponential_step import exponential_step
from diffheat.solvers.base import Method, Probes, Solver
from diffheat.solvers.compact.grid import Nodes
from diffheat.solvers.compact.runge_kutta import (
    STABILITY_LIMIT,
    bounded_loop,
    spectral_radius,
    wray_step,
)
from diffheat.solvers.compact.stencils import COEFFICIENTS, MIN_INTERVALS
from diffheat.solvers.inputs.breakpoints import plan_breakpoints
from diffheat.solvers.solution import Solution
from diffheat.solvers.time_grid import TimeGrid, build_time_grid
from diffheat.validation import require_count

_INTERVALS = 30
_MAX_INTERVALS = 1000
# Steps times nodes, with a floor on the nodes for what a step costs anyway: a few minutes.
_MAX_WORK = 3e9
# The stable step is found again after this many steps, if it can change.
_BURST = 16


class Compact(Method):
    """Compact differences on evenly spaced nodes, with explicit steps that are always stable.

    Args:
        order: 4, 6, 8 or 10, away from faces and joints.
        intervals: between nodes across each layer, or a pair: along r and along z. By default
            there are about 30 in each direction.
        step: the longest time step in s. A shorter one is taken where stability needs it.
    """

    name: ClassVar[str] = "compact"
    order: int = eqx.field(static=True, default=6, kw_only=True)
    intervals: int | tuple[int, int] | None = eqx.field(static=True, default=None, kw_only=True)
    step: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.order not in list(COEFFICIENTS[1]):
            raise InputError(f"The order must be 4, 6, 8 or 10, not {self.order!r}.")
        pair = isinstance(self.intervals, tuple) and len(self.intervals) == 2
        for count in self.intervals if pair else [self.intervals]:  # type: ignore[union-attr]
            require_count("intervals", count, MIN_INTERVALS, _MAX_INTERVALS)
        if self.step is not None and not (isinstance(self.step, int | float) and self.step > 0):
            raise InputError(f"The step must be a positive number of seconds, not {self.step!r}.")

    @property
    def is_automatic(self) -> bool:
        return False  # a second refinement would cost up to 256 times the solve

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        reasons = {
            "the body is not made of layers": not problem.body.is_layered,
            "it steps through time, and the problem is steady": steady,
            "it knows only Fourier's law": problem.law.has_lag,
            "it has no plane sources": any(layer.plane_sources for layer in problem.layers),
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def _prepare(self, problem: Problem, times: Any) -> Solver:
        intervals = self._intervals(problem)
        longest = np.inf if self.step is None else self.step / 2**self.refinement
        steps = if_concrete(lambda: _count_steps(problem, np.asarray(times), intervals, longest))
        nodes = sum(np.prod(np.add(own, 1)) for own in intervals)
        work = 0 if steps is None else steps.sum() * max(nodes, 200)
        if work > _MAX_WORK or np.max(intervals) > _MAX_INTERVALS or nodes > 200_000:
            needs = "" if steps is None else f" and about {steps.sum():.2g} explicit steps"
            raise InputError(
                f"The compact solver would need {nodes:,} nodes{needs}, which is too many. Use "
                "fewer intervals or a shorter time, or the default solver."
            )
        # A fit, or a rise in temperature, may shorten the step well below today's.
        bursts = 2**18 if steps is None else 2 ** np.ceil(np.log2(64 * steps.max() / _BURST + 4))
        depth = 1 if bursts <= 64 else 2
        levels = (int(np.ceil(bursts ** (1 / depth))),) * depth
        stops = plan_breakpoints(problem, times, 0.01 * 4.0**-self.refinement)
        return CompactSolver(
            longest, intervals, self.order, levels, _doubts(problem), added_breakpoints=stops
        )

    def _intervals(self, problem: Problem) -> tuple[tuple[int, ...], ...]:
        """For each layer, the intervals along the stack and, in two dimensions, across it."""
        body, given = problem.layered_body, self.intervals
        count = len(body.layers)
        if isinstance(given, tuple) and body.dimensions == 1:
            raise InputError("This body has one dimension. Give intervals as one number.")
        pair = given if isinstance(given, tuple) else (given, given)
        along, across = pair[::-1] if body.axis == "z" else pair
        own = np.full(count, along or _INTERVALS // count)
        if along is None:
            # Equal times for heat to cross each interval give the longest stable step.
            crossing = if_concrete(lambda: np.sqrt([one[0] for one in _diffusion_times(problem)]))
            own = own if crossing is None else np.round(_INTERVALS * crossing / crossing.sum())
            own = np.maximum(own, MIN_INTERVALS + 2)
        rest = [across or _INTERVALS] * (body.dimensions - 1)
        return tuple(tuple(int(n) << self.refinement for n in (first, *rest)) for first in own)


def _diffusion_times(problem: Problem) -> list[np.ndarray]:
    """Each layer's length² over its largest diffusivity, along the stack and then across it."""
    body, found = problem.layered_body, []
    names = sorted(body.coordinates, key=lambda name: name != body.axis)
    for index, layer in enumerate(body.layers):
        path = f"layer{index + 1}"
        scope = body.samples(problem.scope(np), path).at(T=typical_temperature(problem, path))
        diffusivity = layer.material.conductivity_at(scope) / layer.material.capacity_at(scope)
        found.append(np.array([np.ptp(scope.extent[n]) ** 2 for n in names]) / np.max(diffusivity))
    return found


def _count_steps(problem: Problem, times: np.ndarray, intervals: Any, longest: float) -> np.ndarray:
    """About how many steps lie between each two times."""
    fastest = 10 * np.max(np.sum(np.square(intervals) / _diffusion_times(problem), axis=1))
    return np.ceil(np.diff(times) / min(STABILITY_LIMIT / fastest, longest))


def _doubts(problem: Problem) -> tuple[str, ...]:
    """Warn of the values that jump between nodes."""
    scope = problem.scope(np)

    def jumps(path: str, value: Varying) -> bool:
        if isinstance(value, Table):
            points = value.breakpoints("position", scope)
            return any(np.any(np.diff(np.asarray(x)) == 0) for x in points)
        inside = problem.body.samples(scope, path.split(".")[0])
        return any(value.breakpoints(name, inside) for name in value.names() & SPACE)

    return tuple(
        f"{path} has a jump or a kink in space, which evenly spaced nodes follow only to first "
        "order. Check the result against a finer solve, or use the default solver."
        for path, value, _ in slots(problem)
        if isinstance(value, Varying) and if_concrete(lambda p=path, v=value: jumps(p, v))  # type: ignore[misc]
    )


class State(NamedTuple):
    """The nodes; lagging sensors; the time; the stable step, and the mode that sets it."""

    temperature: jax.Array
    readings: jax.Array | None
    time: jax.Array
    stable: jax.Array
    fastest: jax.Array


class March:
    """Explicit steps from one stop to the next."""

    def __init__(
        self, nodes: Nodes, time_grid: TimeGrid, time_constants: Any, longest: Any
    ) -> None:
        self.nodes, self.time_grid, self.longest = nodes, time_grid, longest
        self.lags = None if time_constants is None else time_constants + 1e-12 * time_grid.duration
        self.is_linear, self._start = is_linear(nodes.problem), nodes.initial()
        self._seed = np.random.default_rng(0).normal(size=len(self._start))

    def _rate(self, u: jax.Array, t: Any) -> jax.Array:
        return self.nodes.rate(u, self.time_grid.inside(t))

    def _impose(self, u: jax.Array, t: Any) -> jax.Array:
        return self.nodes.impose(u, self.time_grid.inside(t))

    def _stabilised(self, state: State, t: Any, iterations: int) -> State:
        """The state with its stable step at time `t`, from the Jacobian's largest eigenvalue."""
        u, t = jax.lax.stop_gradient((state.temperature, t))
        linear = jax.linearize(lambda u: self._rate(self._impose(u, t), t), u)[1]
        # The seed lets a mode be found that has only now become the fastest.
        vector = state.fastest + 0.1 * self._seed / np.linalg.norm(self._seed)
        radius, fastest = jax.lax.stop_gradient(spectral_radius(linear, vector, iterations))
        safe = (0.9 if self.is_linear else 0.7) * STABILITY_LIMIT / radius
        return state._replace(stable=jnp.minimum(safe, self.longest), fastest=fastest)

    def initial(self) -> State:
        readings = None if self.lags is None else self.nodes.initial_readings()
        t = self.time_grid.knots[0]
        state = State(self._start, readings, t, jnp.zeros(()), jnp.zeros_like(self._start))
        return self._stabilised(state, t, 100)

    def _step(self, state: State, width: jax.Array, end: jax.Array) -> State:
        # Just after a stop, where an input has already jumped.
        t = state.time + 3e-15 * jax.lax.stop_gradient(jnp.abs(state.time))
        old = self._impose(state.temperature, t)
        new = wray_step(self._rate, self._impose, old, t, width * (1 - 1e-15) - (t - state.time))
        readings = state.readings
        if readings is not None and self.lags is not None:
            before, after = self.nodes.temperatures(old), self.nodes.temperatures(new)
            decay, mean, rise = exponential_step(1 / self.lags, width)
            gain = mean * (before + after) / 2 + rise * (after - before)
            readings = decay * readings + gain / self.lags
        return state._replace(temperature=new, readings=readings, time=end)

    def burst(self, state: State, stop: jax.Array) -> State:
        """Up to `_BURST` of the equal steps that would reach `stop`."""
        if not self.is_linear:
            ahead = jnp.minimum(state.time + _BURST * state.stable, stop)
            sooner = self._stabilised(state, state.time + 1e-6 * (ahead - state.time), 8)
            later = self._stabilised(sooner, ahead, 8)
            state = later._replace(stable=jnp.minimum(sooner.stable, later.stable))
        count = jnp.maximum(1.0, jnp.ceil((stop - state.time) / state.stable - 1e-9))
        width = (stop - state.time) / count

        def step(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
            state, left = carry
            return self._step(state, width, stop - (left - 1) * width), left - 1

        return bounded_loop(lambda carry: carry[1] > 0, step, (state, count), (_BURST,))[0]


class CompactSolver(Solver):
    """The product of `levels` bounds the bursts of steps between two stops."""

    longest: float
    intervals: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    levels: tuple[int, ...] = eqx.field(static=True)
    doubts: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        nodes = Nodes(problem, probes.positions, self.intervals, self.order)
        time_grid = build_time_grid(problem, times, self.added_breakpoints)
        march = March(nodes, time_grid, probes.time_constants, self.longest)

        def reach(carry: Any, stop: jax.Array) -> tuple[Any, Any]:
            # Even an interval of no length takes a step, to carry the derivative of its ends.
            def proceed(now: tuple[State, jax.Array]) -> jax.Array:
                return now[1] | (now[0].time < stop)

            def burst(now: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
                return march.burst(now[0], stop), jnp.array(False)

            state = bounded_loop(proceed, burst, (carry[0], jnp.array(True)), self.levels)[0]
            u = jax.lax.stop_gradient(state.temperature)
            reading = nodes.observe(state.temperature, time_grid.inside(stop))
            if state.readings is not None:
                reading = reading._replace(temperature=state.readings)
            ok = carry[1] & (state.time >= stop)
            return (state, ok, jnp.minimum(carry[2], u), jnp.maximum(carry[3], u)), reading

        state = march.initial()
        start = jax.lax.stop_gradient(state.temperature)
        (_, ok, low, high), readings = _scan(reach, (state, True, start, start), time_grid.knots)
        readings = jax.tree.map(lambda x: x[time_grid.outputs], readings)
        at_start = (times <= times[0])[:, None]
        temperature = jnp.where(at_start, nodes.initial_readings()[None], readings.temperature)
        ranges = nodes.ranges(low, high)
        fields = readings._replace(temperature=temperature)._asdict()
        return Solution(**fields, ok=ok, ranges=ranges, warnings=self.doubts)


def _scan(function: Any, carry: Any, knots: jax.Array) -> tuple[Any, Any]:
    """A scan whose gradient keeps about 2 √n states of a long record."""
    step = jax.checkpoint(function, prevent_cse=False)
    if len(knots) <= 2000:
        return jax.lax.scan(step, carry, knots)
    piece = int(np.sqrt(len(knots)))
    pieces = jnp.pad(knots, (0, -len(knots) % piece), mode="edge").reshape(-1, piece)
    carry, seen = jax.lax.scan(jax.checkpoint(lambda c, x: jax.lax.scan(step, c, x)), carry, pieces)
    return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), seen)
