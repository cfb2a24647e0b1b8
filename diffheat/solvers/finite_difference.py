"""The implicit finite-difference scheme of Azimi and Gholami (2014), for every law.

Central differences in space, in conservation form. The three-level backward formula (BDF2) gives
dT/dt, and the derivative of order 1 + α is the direct sum

    Σ (j^(1-α) - (j - 1)^(1-α)) (j-th last second difference) / (Γ(2 - α) Δt^(1+α)).

It is of first order in time under a law with lag, and of second order under Fourier's.
"""

import functools
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.errors import InputError
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.numerics import safe_math
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.jax_tools import if_concrete
from diffheat.numerics.roots import chord
from diffheat.solvers.base import Method, Reading, Solver, Times
from diffheat.solvers.inputs.breakpoints import plan_breakpoints
from diffheat.solvers.mesh.axis import plan_segments
from diffheat.solvers.mesh.cells import CellMesh
from diffheat.solvers.mesh.line import MAX_NODES
from diffheat.solvers.mesh.stretches import layer_landmarks
from diffheat.solvers.sensors import Probes
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.steady import Steady
from diffheat.solvers.spectral.weak_form import FourierTerms, Nodal, System
from diffheat.solvers.time_grid import TimeGrid, time_breakpoints
from diffheat.validation import require_count

# Nodes times steps: the floats that a fractional law's history may take, which is 512 MB.
_MAX_HISTORY = 1 << 26
# A level is solved to this fraction of the change so far; but no closer than rounding allows, as a
# fraction of the temperature and in K.
_TOLERANCE = 1e-10
_ROUNDING = 1e-12


class Level(NamedTuple):
    """One level of time.

    `rate` is the enthalpy gained over the last step, per second. `fourier` and `lagged` are
    without and with the law's lag. `readings` are the sensors' at this level and the one before.
    `inverse` is that of the Jacobian which was last used.
    """

    temperature: Nodal
    rate: Nodal
    fourier: FourierTerms
    lagged: FourierTerms
    readings: Float[Array, "2 sensors"]
    inverse: Float[Array, "nodes nodes"]


class BackwardDifferences:
    """The levels of one system, numbered from 0 at the start."""

    def __init__(self, system: System, times: Float[Array, "times"], steps: int) -> None:
        self._system = system
        self._time_grid = TimeGrid.of_outputs(times)
        self._steps = steps
        self.step = self._time_grid.duration / steps
        tau, delta, self._alpha = system.problem.law.lags(system.scope)
        gamma = jnp.exp(jax.lax.lgamma(2 - self._alpha))
        self._inertia = safe_math.power(jnp, tau / self.step, self._alpha) / gamma
        self._lead = delta / self.step
        self._start = system.initial()

    def _weights(self, back: Array) -> Array:
        """Of the difference that is `back` steps before the newest; 0 unless `back` is positive."""
        j = jnp.maximum(back, 1.0)
        power = 1 - self._alpha
        return jnp.where(back > 0, (j + 1) ** power - j**power, 0.0)

    def _initial(self) -> Level:
        u = self._start
        at_rest = self._system.resting_terms(u)
        readings = jnp.stack(
            [self._system.sensed(u, at_rest if self._system.problem.law.has_lag else None)] * 2
        )
        return Level(u, 0 * u, at_rest, at_rest, readings, jnp.zeros((len(u), len(u))))

    def _time(self, number: int | Array) -> Array:
        return self._time_grid.inside(self._time_grid.knots[0] + number * self.step)

    def _advance(self, old: Level, number: Array, memory: FourierTerms) -> tuple[Level, Array]:
        """Level `number`, and whether it was found. `memory` is the sum over the earlier ones."""
        system = self._system
        size = system.space.size
        t = self._time(number)
        # BDF2 adds half the second difference to backward Euler. The first step has none.
        second = jnp.where(number > 1, 0.5, 0.0)
        known = self._lead * old.fourier - self._inertia * (old.lagged - memory)
        prescribed = system.dirichlet_values(t)

        def residual(u: Nodal) -> Nodal:
            rate = system.enthalpy_gain(u, old.temperature) / self.step
            balance = (1 + self._inertia) * (rate - system.loads(u, t)) + second * (rate - old.rate)
            balance += (1 + self._lead) * system.conduction(u) - known[:size]
            return jnp.where(system.is_dirichlet, u - prescribed, balance)

        guess = jax.lax.stop_gradient(jnp.where(system.is_dirichlet, prescribed, old.temperature))
        tolerance = _TOLERANCE * jnp.max(jnp.abs(guess - jax.lax.stop_gradient(self._start)))
        tolerance += _ROUNDING * jnp.max(jnp.abs(guess)) + _ROUNDING
        u, inverse, ok = chord(residual, guess, old.inverse, number <= 2, tolerance)
        rate = system.enthalpy_gain(u, old.temperature) / self.step
        fourier = system.fourier_terms(u)
        fluxes = ((1 + self._lead) * fourier - known)[size:] / (1 + self._inertia)
        lagged = jnp.concatenate([system.loads(u, t) - rate, fluxes])
        readings = self._readings(old, system.sensed(u, lagged), second)
        return Level(u, rate, fourier, lagged, readings, inverse), ok

    def _readings(
        self, old: Level, new: Float[Array, "sensors"], second: Array
    ) -> Float[Array, "2 sensors"]:
        last, before = old.readings
        if (lag := self._system.probes.lag) is not None:
            known = (last + second * (2 * last - before)) / (1 + second)
            new = lag.implicit_step(known, new, self.step / (1 + second))
        return jnp.stack([new, last])

    def _observe(self, level: Level, number: int | Array) -> Reading:
        reading = self._system.observe(level.temperature, self._time(number), level.lagged)
        return reading._replace(temperature=level.readings[0])

    def march(self) -> tuple[Reading, Array, tuple[Nodal, Nodal]]:
        """The readings at every level, whether all were found, and each node's extremes.

        The steps go in blocks, so that a derivative need not keep the history at every step. The
        history is the differences of `lagged`: `recent` ones in this block, and earlier ones.
        """
        length = math.isqrt(self._steps - 1) + 1
        blocks = -(-self._steps // length)
        first = self._initial()
        kept = length if self._system.problem.law.is_fractional else 0

        def block(
            carry: tuple[Level, Float[Array, "levels terms"]], index: Array
        ) -> tuple[tuple[Level, Array], tuple[Reading, Array, Nodal, Nodal]]:
            level, history = carry
            counts = index * length + jnp.arange(length)
            earlier = self._weights(counts[:, None] - jnp.arange(len(history))[None]) @ history

            def step(
                carry: tuple[Level, Float[Array, "kept terms"]], row: tuple[Array, FourierTerms]
            ) -> tuple[tuple[Level, Array], tuple[Reading, Array, Nodal]]:
                old, recent = carry
                at, past = row
                number = jnp.minimum(index * length + at + 1, self._steps)
                memory = past + self._weights(at - np.arange(kept)) @ recent
                new, ok = self._advance(old, number, memory)
                recent = recent.at[at].set(new.lagged - old.lagged) if kept else recent
                is_padding = index * length + at >= self._steps
                u = jax.lax.stop_gradient(jnp.where(is_padding, self._start, new.temperature))
                return (new, recent), (self._observe(new, number), ok | is_padding, u)

            begun = level, 0 * history[:kept]
            rows = jnp.arange(length), earlier
            (level, recent), (readings, ok, u) = jax.lax.scan(step, begun, rows)
            history = jax.lax.dynamic_update_slice_in_dim(history, recent, index * kept, 0)
            return (level, history), (readings, ok, u.min(axis=0), u.max(axis=0))

        carry = first, jnp.zeros((blocks * kept, len(first.lagged)))
        readings, ok, low, high = jax.lax.scan(jax.checkpoint(block), carry, jnp.arange(blocks))[1]
        readings = jax.tree.map(
            lambda head, rest: jnp.concatenate([head[None], rest.reshape(-1, *head.shape)]),
            self._observe(first, 0),
            readings,
        )
        return readings, jnp.all(ok), (low.min(axis=0), high.max(axis=0))


class FiniteDifferenceSolver(Solver):
    grid: CellMesh
    steps: int = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)

    def __call__(
        self, problem: Problem, times: Float[Array, "times"] | None, probes: Probes
    ) -> Solution:
        assert times is not None
        system = System(self.grid.build(problem), problem, probes)
        scheme = BackwardDifferences(system, times, self.steps)
        readings, ok, limits = scheme.march()
        level = (times - times[0]) / scheme.step
        below = jnp.clip(level.astype(int), 0, self.steps - 1)

        def at_outputs(x: Float[Array, "levels ..."]) -> Float[Array, "times ..."]:
            fraction = (level - below).reshape(-1, *[1] * (x.ndim - 1))
            return x[below] + fraction * (x[below + 1] - x[below])

        solution = system.solution(jax.tree.map(at_outputs, readings), times, ok, limits)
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
        require_count("intervals", self.intervals, 1, MAX_NODES, optional=False)
        require_count("steps", self.steps, 1, 10_000_000, optional=False)

    @property
    def is_automatic(self) -> bool:
        return False

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        plain = problem.body.is_layered and problem.body.dimensions == 1
        return None if plain else "the body is not one-dimensional"

    def _prepare(self, problem: Problem, times: Times) -> Solver:
        divisions = []
        for index in range(len(problem.layers)):
            describe = functools.partial(layer_landmarks, problem, index)
            segments = plan_segments(describe)
            divisions.append(replace(segments, split=self.intervals << self.refinement))
        nodes = sum(one.elements for one in divisions)
        steps = self.steps << self.refinement
        history = nodes * steps if problem.law.is_fractional else 0
        if nodes > MAX_NODES or history > _MAX_HISTORY:
            raise InputError(
                f"{nodes:,} intervals and {steps:,} steps are too many for the finite differences. "
                "Set fewer `intervals` or `steps`, or use the default solver."
            )
        grid = CellMesh(tuple(divisions), 1)
        if times is None:
            return Steady(grid)
        warnings = if_concrete(lambda: _missed(problem, times, steps))
        return FiniteDifferenceSolver(grid, steps, warnings or ())


def _missed(problem: Problem, times: Float[AnyArray, "times"], steps: int) -> tuple[str, ...]:
    """A warning if an input does something between two levels, where the scheme cannot see it."""
    ends = np.asarray(times)[[0, -1]]
    events = [
        time_breakpoints(problem, problem.scope(np)),
        plan_breakpoints(problem, ends, 0.1).times,
    ]
    at = (np.unique(np.concatenate(events)) - ends[0]) / np.ptp(ends) * steps
    gaps = np.diff(at[(at >= 0) & (at <= steps)])
    # Two events are missed if they are distinct, and less than a step apart beyond rounding.
    if not np.any((gaps > 1e-9) & (gaps < 0.99)):
        return ()
    return (
        f"An input changes within one time step of {np.ptp(ends) / steps:.3g} s, so the finite "
        "differences miss part of it. Set more `steps`, or use the default solver.",
    )
