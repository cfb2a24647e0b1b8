"""The implicit finite-difference scheme of Azimi and Gholami (2014), for every law.

Central differences in space, in conservation form. The three-level backward formula gives dT/dt,
and the derivative of order 1 + α is the direct sum

    Σ (j^(1-α) - (j - 1)^(1-α)) (j-th last second difference) / (Γ(2 - α) Δt^(1+α)).

It is of first order in time under a law with lag, and of second order under Fourier's.
"""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from diffheat.errors import InputError
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.base import if_concrete
from diffheat.numerics import safe_math
from diffheat.numerics.newton import chord
from diffheat.solvers.base import Method, Probes, Solver
from diffheat.solvers.inputs.breakpoints import plan_breakpoints
from diffheat.solvers.mesh.axis import plan_division
from diffheat.solvers.mesh.line import MAX_NODES, LineMesh, marks
from diffheat.solvers.mesh.quadrature import Space
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.steady import Steady
from diffheat.solvers.spectral.weak_form import Reading, System
from diffheat.solvers.time_grid import TimeGrid, time_breakpoints
from diffheat.validation import require_count

_MAX_HISTORY = 1 << 26


class Grid(LineMesh):
    """Even intervals, each half of which counts at its own node: the three-point stencil."""

    def build(self, problem: Problem) -> Space:
        space, layers = super().build(problem), []
        for index, division in enumerate(self.divisions):
            edges = division.edges(jnp, *marks(problem, index, jnp))
            halves = jnp.diff(edges)[:, None] * np.full((1, 2), 0.5)
            middles = edges[:-1, None] + halves * np.array([[0.5, 1.5]])
            points = space.locate(middles.reshape(-1, 1))[index][0]
            nearest = (points.basis > 0.5).astype(float)
            layers.append(points._replace(basis=nearest, weights=points.weights * halves.ravel()))
        return space._replace(layers=layers)


class Level(NamedTuple):
    """One level of time.

    `rate` is the heat gained over the last step, per second. `fourier` and `lagged` are the
    conduction at the nodes followed by the reported fluxes, without and with the law's lag.
    `readings` are the lagging sensors' at this level and the one before.
    """

    temperature: jax.Array
    rate: jax.Array
    fourier: jax.Array
    lagged: jax.Array
    readings: jax.Array
    inverse: jax.Array


class Scheme:
    def __init__(self, system: System, times: jax.Array, steps: int) -> None:
        self.system, self.time_grid, self.steps = system, TimeGrid(times, None), steps
        self.step = self.time_grid.duration / steps
        tau, delta, self.order = system.problem.law.lags(system.scope)
        gamma = jnp.exp(jax.lax.lgamma(2 - self.order))
        self.inertia, self.lead = (
            safe_math.power(jnp, tau / self.step, self.order) / gamma,
            delta / self.step,
        )
        self.start = system.initial()
        self._unravel = ravel_pytree(system.gradient_fluxes(self.start))[1]

    def weights(self, back: jax.Array) -> jax.Array:
        """Of the difference that is `back` steps before the newest; 0 unless `back` is positive."""
        j, power = jnp.maximum(back, 1.0), 1 - self.order
        return jnp.where(back > 0, (j + 1) ** power - j**power, 0.0)

    def _fourier(self, u: jax.Array) -> jax.Array:
        reported = ravel_pytree(self.system.gradient_fluxes(u))[0]
        return jnp.concatenate([self.system.conduction(u), reported])

    def initial(self) -> Level:
        u, rest = self.start, jnp.zeros_like(self._fourier(self.start))
        readings = jnp.stack([self.system.probe_basis @ u] * 2)
        return Level(u, 0 * u, rest, rest, readings, jnp.zeros((len(u), len(u))))

    def time(self, number: Any) -> jax.Array:
        return self.time_grid.inside(self.time_grid.knots[0] + number * self.step)

    def advance(self, old: Level, number: jax.Array, memory: Any) -> tuple[Level, jax.Array]:
        """Level `number`, and whether it was found. `memory` is the sum over the earlier ones."""
        system, size, t = self.system, len(self.start), self.time(number)
        # The first step has only two levels.
        extra = jnp.where(number > 1, 0.5, 0.0)
        known = self.lead * old.fourier - self.inertia * (old.lagged - memory)
        prescribed = system.prescribed(t)

        def residual(u: jax.Array) -> jax.Array:
            rate = system.content(u, old.temperature) / self.step
            balance = (1 + self.inertia) * (rate - system.loads(u, t)) + extra * (rate - old.rate)
            balance += (1 + self.lead) * system.conduction(u) - known[:size]
            return jnp.where(system.is_fixed, u - prescribed, balance)

        guess = jax.lax.stop_gradient(jnp.where(system.is_fixed, prescribed, old.temperature))
        close = 1e-10 * jnp.max(jnp.abs(guess - jax.lax.stop_gradient(self.start)))
        close += 1e-12 * jnp.max(jnp.abs(guess)) + 1e-12
        u, inverse, ok = chord(residual, guess, old.inverse, number <= 2, close)
        rate, fourier = system.content(u, old.temperature) / self.step, self._fourier(u)
        reported = ((1 + self.lead) * fourier - known)[size:] / (1 + self.inertia)
        lagged = jnp.concatenate([system.loads(u, t) - rate, reported])
        return Level(u, rate, fourier, lagged, self._sense(old, u, extra), inverse), ok

    def _sense(self, old: Level, u: jax.Array, extra: jax.Array) -> jax.Array:
        lags, (last, before) = self.system.probes.time_constants, old.readings
        ratio = 0.0 if lags is None else lags / self.step
        new = self.system.probe_basis @ u + ratio * (last + extra * (2 * last - before))
        return jnp.stack([new / (1 + ratio * (1 + extra)), last])

    def observe(self, level: Level, number: Any) -> Reading:
        fluxes = self._unravel(level.lagged[len(self.start) :])
        reading = self.system.observe(level.temperature, self.time(number), fluxes)
        return reading._replace(temperature=level.readings[0])

    def march(self) -> tuple[Reading, jax.Array, jax.Array]:
        """The readings at every level, whether all were found, and each node's extremes.

        The steps go in blocks, so that a derivative need not keep the history at every step.
        """
        length = math.isqrt(self.steps - 1) + 1
        blocks, first = -(-self.steps // length), self.initial()
        kept = length * self.system.problem.law.is_fractional

        def block(carry: Any, index: jax.Array) -> Any:
            level, history = carry
            counts = index * length + jnp.arange(length)
            earlier = self.weights(counts[:, None] - jnp.arange(len(history))[None]) @ history

            def step(carry: Any, row: Any) -> Any:
                (old, recent), (at, past) = carry, row
                number = jnp.minimum(index * length + at + 1, self.steps)
                new, ok = self.advance(
                    old, number, past + self.weights(at - np.arange(kept)) @ recent
                )
                recent = recent.at[at].set(new.lagged - old.lagged) if kept else recent
                spare = index * length + at >= self.steps
                u = jax.lax.stop_gradient(jnp.where(spare, self.start, new.temperature))
                return (new, recent), (self.observe(new, number), ok | spare, u)

            rows = jnp.arange(length), earlier
            (level, recent), (readings, ok, u) = jax.lax.scan(
                step, (level, 0 * history[:kept]), rows
            )
            history = jax.lax.dynamic_update_slice_in_dim(history, recent, index * kept, 0)
            return (level, history), (readings, ok, u.min(axis=0), u.max(axis=0))

        carry = first, jnp.zeros((blocks * kept, len(first.lagged)))
        readings, ok, low, high = jax.lax.scan(jax.checkpoint(block), carry, jnp.arange(blocks))[1]
        readings = jax.tree.map(
            lambda head, rest: jnp.concatenate([head[None], rest.reshape(-1, *head.shape)]),
            self.observe(first, 0),
            readings,
        )
        return readings, jnp.all(ok), jnp.stack([low.min(axis=0), high.max(axis=0)])


class Differences(Solver):
    grid: Grid
    steps: int = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        system = System(self.grid.build(problem), problem, probes)
        scheme = Scheme(system, times, self.steps)
        readings, ok, limits = scheme.march()
        level = (times - times[0]) / scheme.step
        below = jnp.clip(level.astype(int), 0, self.steps - 1)

        def between(x: jax.Array) -> jax.Array:
            share = (level - below).reshape(-1, *[1] * (x.ndim - 1))
            return x[below] + share * (x[below + 1] - x[below])

        solution = system.solution(jax.tree.map(between, readings), times, ok, limits)
        return replace(solution, warnings=self.warnings)


class FiniteDifference(Method):
    """The published implicit scheme on even grids. A fractional law costs steps².

    Args:
        intervals: in each layer, or in each of its stretches between plane sources and jumps.
        steps: from the start to the last output. Outputs between them are interpolated.
    """

    name: ClassVar[str] = "finite_difference"
    intervals: int = eqx.field(static=True, default=50, kw_only=True)
    steps: int = eqx.field(static=True, default=1000, kw_only=True)

    def __check_init__(self) -> None:
        require_count("intervals", self.intervals or 0, 1, MAX_NODES)
        require_count("steps", self.steps or 0, 1, 10_000_000)

    @property
    def is_automatic(self) -> bool:
        return False

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        plain = problem.body.is_layered and problem.body.dimensions == 1
        return None if plain else "the body is not one-dimensional"

    def _prepare(self, problem: Problem, times: Any) -> Solver:
        divisions = []
        for index in range(len(problem.layers)):
            describe = functools.partial(marks, problem, index)
            stretches = plan_division(describe, np.ones(3), (False, False), 1)
            divisions.append(replace(stretches, split=self.intervals << self.refinement))
        nodes, steps = sum(one.elements for one in divisions), self.steps << self.refinement
        history = nodes * steps * problem.law.is_fractional
        if nodes > MAX_NODES or history > _MAX_HISTORY:
            raise InputError(
                f"{nodes:,} intervals and {steps:,} steps are too many for the finite differences. "
                "Set fewer `intervals` or `steps`, or use the default solver."
            )
        grid = Grid(tuple(divisions), 1)
        if times is None:
            return Steady(grid)
        return Differences(grid, steps, if_concrete(lambda: _missed(problem, times, steps)) or ())


def _missed(problem: Problem, times: Any, steps: int) -> tuple[str, ...]:
    """A warning if an input does something between two levels, where the scheme cannot see it."""
    ends = np.asarray(times)[[0, -1]]
    events = [
        time_breakpoints(problem, problem.scope(np)),
        plan_breakpoints(problem, ends, 0.1).times,
    ]
    at = (np.unique(np.concatenate(events)) - ends[0]) / np.ptp(ends) * steps
    gaps = np.diff(at[(at >= 0) & (at <= steps)])
    if not np.any((gaps > 1e-9) & (gaps < 0.99)):
        return ()
    return (
        f"An input changes within one time step of {np.ptp(ends) / steps:.3g} s, so the finite "
        "differences miss part of it. Set more `steps`, or use the default solver.",
    )
