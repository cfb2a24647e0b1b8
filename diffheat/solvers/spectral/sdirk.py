"""Any transient problem, by Alexander's three-stage implicit Runge-Kutta scheme.

The scheme is L-stable and of order 3, and its embedded scheme of order 2 chooses the step. It is
applied to the heat content and not to the temperature, so it conserves energy when ρc varies.

Under a law with memory the lagged conduction p follows Fourier's c by a' = c - p, with
a = τ^α I^(1-α) p - δ c. The fractional integral I is a sum of exponentials y' = p - x y.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from diffheat.model.problem import Problem
from diffheat.numerics import safe_math
from diffheat.numerics.adaptive_steps import march
from diffheat.numerics.newton import chord
from diffheat.solvers.base import Probes, Solver
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.fractional_kernel import fractional_integral
from diffheat.solvers.spectral.hidden_heat import hidden_heat
from diffheat.solvers.spectral.weak_form import Reading, System
from diffheat.solvers.time_grid import TimeGrid, build_time_grid

_GAMMA = 0.435866521508459
_NODES = np.array([_GAMMA, (1 + _GAMMA) / 2, 1.0])
_LAST = np.array([-6 * _GAMMA**2 + 16 * _GAMMA - 1, 6 * _GAMMA**2 - 20 * _GAMMA + 5, 0]) / 4
_EARLIER = np.array([[0, 0, 0], [(1 - _GAMMA) / 2, 0, 0], _LAST])
_ERROR = _LAST + np.array([-_GAMMA / (1 - _GAMMA), (2 * _GAMMA - 1) / (1 - _GAMMA), _GAMMA])
# The error is a share of the change so far, but never of less than this many kelvin.
_LEAST_SPAN = 1e-3


class State(NamedTuple):
    """The nodal temperatures; lagging sensors' readings; (a, y) and p; the time; the change."""

    temperature: jax.Array
    readings: jax.Array | None
    memory: Any
    lagged: jax.Array | None
    time: jax.Array
    span: jax.Array


class Scheme:
    """One step of a system."""

    def __init__(self, system: System, time_grid: TimeGrid, tolerance: Any, terms: int = 0) -> None:
        self.system, self.time_grid, self.tolerance = system, time_grid, tolerance
        self.start = system.initial()
        self.has_memory = system.problem.law.has_lag
        if self.has_memory:
            tau, self._delta, alpha = system.problem.law.lags(system.scope)
            self._scale = safe_math.power(jnp, tau, alpha)
            duration = jax.lax.stop_gradient(time_grid.duration)
            plain = jnp.ones(()), jnp.zeros(0), jnp.zeros(0)
            self._kernel = fractional_integral(1 - alpha, duration, terms) if terms else plain
            self._unravel = ravel_pytree(system.gradient_fluxes(self.start))[1]

    def _fourier(self, u: jax.Array) -> jax.Array:
        """c: the conduction at the nodes, followed by the fluxes that are reported."""
        reported = ravel_pytree(self.system.gradient_fluxes(u))[0]
        return jnp.concatenate([self.system.conduction(u), reported])

    def initial(self) -> State:
        lagging = self.system.probes.time_constants is not None
        readings = self.system.probe_basis @ self.start if lagging else None
        memory = lagged = None
        if self.has_memory:
            lagged = jnp.zeros_like(self._fourier(self.start))
            memory = lagged, jnp.zeros((len(self._kernel[1]), len(lagged)))
        return State(self.start, readings, memory, lagged, self.time_grid.knots[0], jnp.zeros(()))

    def observe(self, state: State) -> Reading:
        u = state.temperature
        fluxes = None if state.lagged is None else self._unravel(state.lagged[len(u) :])
        reading = self.system.observe(u, self.time_grid.inside(state.time), fluxes)
        return reading if state.readings is None else reading._replace(temperature=state.readings)

    def _lag(self, memory: Any, h: jax.Array) -> tuple[Any, Any]:
        """(gain, offset) in p = gain c + offset, after an implicit Euler step of length h."""
        at_once, weights, rates = self._kernel
        weights = weights / (1 + h * rates)
        inertia = h + self._scale * (at_once + h * jnp.sum(weights))
        return (h + self._delta) / inertia, (
            memory[0] - self._scale * weights @ memory[1]
        ) / inertia

    def _stage(self, old: State, known: Any, t: Any, h: Any, guess: Any) -> tuple[State, Any, Any]:
        """Solve Y = known + h Y' for Y = (heat content, readings, memory)."""
        system, (content, readings, memory) = self.system, known
        size = len(content)
        gain, offset = self._lag(memory, h) if self.has_memory else (1.0, jnp.zeros(size))
        prescribed = system.prescribed(t)

        def residual(u: jax.Array) -> jax.Array:
            rate = system.loads(u, t) - gain * system.conduction(u) - offset[:size]
            balance = system.content(u, old.temperature) - content - h * rate
            return jnp.where(system.is_fixed, u - prescribed, balance) if system.held else balance

        close = 1e-3 * self._allowed(old.span, guess[0]) + 1e-13 * jnp.max(jnp.abs(guess[0]))
        u, inverse, ok = self._root(residual, guess, jax.lax.stop_gradient(close), h * gain)
        lagged = None
        if readings is not None:
            tau = system.probes.time_constants
            readings = (tau * readings + h * system.probe_basis @ u) / (tau + h)
        if self.has_memory:
            fourier = self._fourier(u)
            lagged = gain * fourier + offset
            terms = (memory[1] + h * lagged[None]) / (1 + h * self._kernel[2][:, None])
            memory = memory[0] + h * (fourier - lagged), terms
        return (
            old._replace(temperature=u, readings=readings, memory=memory, lagged=lagged),
            inverse,
            ok,
        )

    def _root(self, residual: Any, guess: Any, close: Any, weight: Any) -> tuple[Any, Any, Any]:
        """Solve a stage. `weight` multiplies the conduction in the residual."""
        return chord(residual, guess[0], guess[1], guess[2], close)

    def _no_inverse(self) -> Any:
        return jnp.zeros((len(self.start),) * 2)

    def _span(self, span: jax.Array, u: jax.Array) -> jax.Array:
        return jax.lax.stop_gradient(jnp.maximum(span, jnp.max(jnp.abs(u - self.start))))

    def _allowed(self, span: jax.Array, u: jax.Array) -> jax.Array:
        return self.tolerance * (self._span(span, u) + _LEAST_SPAN)

    def step(self, old: State, start: jax.Array, width: jax.Array) -> tuple[State, jax.Array]:
        """The state after `width` seconds, and the estimated error over the allowed one."""
        size = len(old.temperature)
        first = (jnp.zeros(size), old.readings, old.memory)
        h = _GAMMA * width + 1e-30 * self.time_grid.duration

        def stage(carry: Any, index: jax.Array) -> tuple[Any, jax.Array]:
            state, inverse, slopes = carry
            earlier = jnp.asarray(_EARLIER)[index]
            known = jax.tree.map(lambda y, k: y + jnp.tensordot(earlier, k, 1), first, slopes)
            t = self.time_grid.inside(start + jnp.asarray(_NODES)[index] * width)
            guess = jax.lax.stop_gradient(state.temperature), inverse, index == 0
            state, inverse, ok = self._stage(old, known, t, h, guess)
            content = self.system.content(state.temperature, old.temperature)
            slopes = jax.tree.map(
                lambda k, y, base: k.at[index].set((y - base) / _GAMMA),
                slopes,
                (content, state.readings, state.memory),
                known,
            )
            return (state, inverse, slopes), ok

        empty = jax.tree.map(lambda y: jnp.zeros((3, *y.shape)), first)
        carry = (old, self._no_inverse(), empty)
        (new, inverse, slopes), ok = jax.lax.scan(stage, carry, jnp.arange(3))
        # The stage's own matrix damps the stiff part of the estimate, and turns heat into kelvin.
        error = inverse @ jnp.where(self.system.is_fixed, 0.0, _ERROR @ slopes[0])
        middle = self.time_grid.inside(start + width / 2)
        hidden = hidden_heat(self.system, old.temperature, new.temperature, middle, width)
        if hidden is not None:
            unseen = inverse @ jnp.where(self.system.is_fixed, 0.0, hidden)
            error = jnp.maximum(jnp.abs(error), jnp.abs(unseen))
        if old.readings is not None:
            tau = self.system.probes.time_constants
            error = jnp.concatenate([error, _ERROR @ slopes[1] * tau / (tau + h)])
        ratio = jnp.max(jnp.abs(error)) / self._allowed(old.span, new.temperature)
        new = new._replace(time=start + width, span=self._span(old.span, new.temperature))
        return new, jax.lax.stop_gradient(jnp.where(jnp.all(ok), ratio, jnp.inf))


class Stepper(Solver):
    """`terms` exponentials carry a fractional memory. A derivative has `room` for so many steps."""

    mesh: Mesh
    tolerance: float
    terms: int = eqx.field(static=True, default=0)
    room: int = eqx.field(static=True, default=4000)

    def scheme(self, system: System, time_grid: TimeGrid) -> Scheme:
        return Scheme(system, time_grid, self.tolerance, self.terms)

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        system = System(self.mesh.build(problem), problem, probes)
        time_grid = build_time_grid(problem, times, self.added_breakpoints)
        scheme = self.scheme(system, time_grid)

        def observe(state: State) -> tuple[Reading, jax.Array]:
            return scheme.observe(state), jax.lax.stop_gradient(state.temperature)

        room = self.room + 2 * len(time_grid.knots)
        (readings, fields), ok = march(scheme.step, observe, scheme.initial(), *time_grid, room)
        return system.solution(readings, times, ok, (fields.min(axis=0), fields.max(axis=0)))
