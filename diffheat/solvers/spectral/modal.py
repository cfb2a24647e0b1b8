"""Linear Fourier conduction: diagonalise once, and integrate every mode exactly.

With u = u0 + V z + L d(t), where d is the change of the fixed nodes and L the lift that leaves
the heat content of the others alone, each mode obeys z' = -λ z + f(t). The load f is taken as
the straight line through its two Gauss points on each interval, which is exact for tables.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.linearity import boundary_values, sources_of
from diffheat.model.problem import Problem
from diffheat.numerics import eigen, linalg
from diffheat.numerics.exponential_step import exponential_step, linear_recurrence
from diffheat.solvers.base import Probes, Solver
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.weak_form import Reading, System
from diffheat.solvers.time_grid import TimeGrid, build_time_grid


class Modes:
    """The modes of a system, followed by one more for each sensor if sensors lag."""

    def __init__(self, system: System, time_grid: TimeGrid) -> None:
        self.start = start = system.initial()
        t = time_grid.inside(time_grid.knots[-1])
        stiffness = jax.jacfwd(lambda u: system.conduction(u) - system.loads(u, t))(start)
        mass = jax.jacfwd(system.content)(start, start)
        free, fixed = np.flatnonzero(~system.is_fixed), np.flatnonzero(system.is_fixed)
        inner = (
            (stiffness, mass)
            if not system.held
            else (stiffness[free][:, free], mass[free][:, free])
        )
        shift = 1 / time_grid.duration
        if _may_run_away(system.problem):
            shift += 2 * _growth_rate(*jax.lax.stop_gradient(inner))
        self.rates, self.shapes = eigen.modes(*inner, jax.lax.stop_gradient(shift))
        self.lift = jnp.eye(len(start))[:, fixed]
        if system.held:
            self.shapes = jnp.eye(len(start))[:, free] @ self.shapes
            self.lift -= self.shapes @ (self.shapes.T @ mass[:, fixed])
        self._fixed, self._coupling = fixed, self.shapes.T @ stiffness @ self.lift
        self._resting = -system.conduction(start) @ self.shapes
        self._lagged = system.probes.time_constants is not None
        if self._lagged:
            self._add_sensors(system, time_grid)

    def _add_sensors(self, system: System, time_grid: TimeGrid) -> None:
        """By partial fractions, a sensor reads z / (1 - λτ) of each mode, and a mode of its own."""
        tau = system.probes.time_constants + 1e-12 * time_grid.duration
        resonant = jnp.any(jnp.abs(1 - tau[:, None] * self.rates[None]) < 1e-7, axis=1)
        tau = tau * jnp.where(resonant, 1 + 3e-7, 1.0)
        self._gains = system.probe_basis @ self.shapes / (1 - tau[:, None] * self.rates[None])
        self._direct = system.probe_basis @ self.lift / tau[:, None]
        self.rates = jnp.concatenate([self.rates, 1 / tau])

    def held_change(self, system: System, t: jax.Array) -> jax.Array:
        return (system.prescribed(t) - self.start)[self._fixed]

    def load(self, system: System, t: jax.Array) -> jax.Array:
        """f(t). `system` may differ from the diagonalised one in its inputs."""
        load, change = self._resting, self.held_change(system, t)
        for matrix, heat in system.load_terms(self.start, t):
            load += _apply((matrix @ self.shapes).T, heat)
        if system.held:
            load -= _apply(self._coupling, change)
        if self._lagged:
            return jnp.concatenate([load, self._direct @ change - self._gains @ load])
        return load

    def observe(self, system: System, z: jax.Array, t: jax.Array, held: Any = None) -> Reading:
        """`held` is the d that the modes saw, if it is not that at `t`."""
        count = self.shapes.shape[1]
        u = self.start + self.shapes @ z[:count]
        if system.held:
            u += _apply(self.lift, self.held_change(system, t) if held is None else held)
            u = jnp.where(system.is_fixed, system.prescribed(t), u)
        reading = system.observe(u, t)
        if not self._lagged:
            return reading
        lagged = system.probe_basis @ self.start + self._gains @ z[:count] + z[count:]
        return reading._replace(temperature=lagged)


def _apply(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """A product that fuses with its neighbours when the vector has one entry, as a face's has."""
    return matrix[:, 0] * vector[0] if len(vector) == 1 else matrix @ vector


def _may_run_away(problem: Problem) -> bool:
    values = [value for layer in problem.layers for value in sources_of(layer)]
    values += [value for face in problem.boundaries for value in boundary_values(problem, face)]
    return "T" in problem.scope(np).reads(*values)


def _growth_rate(stiffness: jax.Array, mass: jax.Array) -> jax.Array:
    inverse = linalg.inverse_cholesky(mass)
    return jnp.maximum(
        0.0, -linalg.one_by_one(jnp.linalg.eigvalsh, inverse @ stiffness @ inverse.T)[0]
    )


class Modal(Solver):
    mesh: Mesh
    parallel: bool = eqx.field(static=True, default=False)

    def modes(self, system: System, time_grid: TimeGrid) -> Modes:
        return Modes(system, time_grid)

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        system = System(self.mesh.build(problem), problem, probes)
        time_grid = build_time_grid(problem, times, self.added_breakpoints)
        modes = self.modes(system, time_grid)

        def advance(z: jax.Array, ends: jax.Array) -> tuple[jax.Array, Reading]:
            middle, width = (ends[0] + ends[1]) / 2, ends[1] - ends[0]
            points = [time_grid.inside(middle + side * width / np.sqrt(12)) for side in (-1, 1)]
            early, late = (jax.vmap(lambda t: modes.load(system, t))(at) for at in points)
            # The lift must end on the same straight line that the modes saw; else the mesh rings.
            first, second = (jax.vmap(lambda t: modes.held_change(system, t))(at) for at in points)
            held = (first + second) / 2 + (second - first) * np.sqrt(3) / 2
            decay, mean, rise = exponential_step(modes.rates[None], width[:, None])
            gain = mean * (early + late) / 2 + rise * (late - early) * np.sqrt(3)
            states = linear_recurrence(z, decay, gain, self.parallel)
            observe = jax.vmap(lambda z, t, held: modes.observe(system, z, t, held))
            return states[-1], observe(states, time_grid.inside(ends[1]), held)

        # A first interval of no length gives the reading at the start.
        knots, rest = time_grid.knots, jnp.zeros_like(modes.rates)
        ends = jnp.stack([jnp.concatenate([knots[:1], knots[:-1]]), knots])
        # Long records go in pieces, which bounds the memory.
        piece = int(np.clip(2**20 // len(rest), 32, 8192))
        if len(knots) <= piece or self.parallel:
            readings = advance(rest, ends)[1]
        else:
            padded = jnp.pad(ends, ((0, 0), (0, -len(knots) % piece)), mode="edge")
            pieces = padded.reshape(2, -1, piece).swapaxes(0, 1)
            readings = jax.lax.scan(jax.checkpoint(advance), rest, pieces)[1]
            readings = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), readings)
        return system.solution(jax.tree.map(lambda x: x[time_grid.outputs], readings), times)
