"""Solvers for a cylinder in (r, z) that never form a matrix of the whole mesh."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.problem import Problem
from diffheat.numerics.krylov import newton_krylov
from diffheat.numerics.operators import Operator
from diffheat.solvers.method import Probes
from diffheat.solvers.modal import Modal, Modes
from diffheat.solvers.separation import Separation, Shapes
from diffheat.solvers.solution import Solution
from diffheat.solvers.space import Mesh
from diffheat.solvers.steady import Steady
from diffheat.solvers.stepper import Scheme, Stepper
from diffheat.solvers.system import System
from diffheat.solvers.tensor_mesh import TensorMesh
from diffheat.solvers.timeline import Timeline


def _separate(mesh: Mesh, system: System, timeline: Timeline | None) -> Separation:
    assert isinstance(mesh, TensorMesh)
    grid = mesh.grid(system.problem)
    if timeline is None:
        return Separation(grid, system, 0.0, None)
    return Separation(grid, system, timeline.knots[0] + timeline.duration / 2, timeline.duration)


class SeparatedSteady(Steady):
    """The steady state of a problem that separates: u = d + V Λ⁻¹ Vᵀ (the imbalance at d)."""

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        system = System(self.mesh.build(problem), problem, probes)
        separation = _separate(self.mesh, system, None)
        shapes = separation.shapes

        def correct(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            imbalance = system.loads(u, 0.0) - system.conduction(u)
            change = shapes.to_nodes(shapes.to_modes(imbalance) / separation.rates)
            return u + change, jnp.max(jnp.abs(change))

        # Later passes remove the rounding of the first, or show that there is no steady state.
        u, changes = jax.lax.scan(correct, system.prescribed(0.0), length=3)
        ok = changes[-1] <= 1e-7 * jnp.max(jnp.abs(u))
        return system.solution(system.observe(u, 0.0), None, ok, (u, u))


class SeparatedModes(Modes):
    """The same modes as its base finds, with operators in place of its matrices."""

    def __init__(self, system: System, timeline: Timeline, separation: Separation) -> None:
        self.start, self.rates = separation.initial(), separation.rates
        self._fixed = fixed = np.flatnonzero(system.is_fixed)
        size, shapes = system.space.size, separation.shapes.operator()
        spread = Operator(
            lambda d: jnp.zeros(size).at[fixed].set(d, unique_indices=True),
            lambda u: u[fixed],
            (size, len(fixed)),
        )
        content = shapes.T @ separation.mass @ spread
        self.shapes: Any = shapes
        self.lift: Any = spread - shapes @ content
        self._coupling = shapes.T @ separation.stiffness @ spread - self.rates[:, None] * content
        self._resting = -system.conduction(self.start) @ shapes
        self._lagged = system.probes.time_constants is not None
        if self._lagged:
            self._add_sensors(system, timeline)


class SeparatedModal(Modal):
    def modes(self, system: System, timeline: Timeline) -> Modes:
        return SeparatedModes(system, timeline, _separate(self.mesh, system, timeline))


class Preconditioner(eqx.Module):
    """V diag(gains) Vᵀ, which stands in for the inverse Jacobian of an implicit stage."""

    shapes: Shapes
    gains: jax.Array

    def __matmul__(self, heat: jax.Array) -> jax.Array:
        return self.shapes.to_nodes(self.gains * self.shapes.to_modes(heat))


class ProjectedSystem(System):
    """A system whose initial temperatures are already known."""

    def __init__(self, system: System, start: jax.Array) -> None:
        vars(self).update(vars(system))
        self._start = start

    def initial(self) -> jax.Array:
        return self._start


class IterativeScheme(Scheme):
    """Each stage is solved by iteration, preconditioned by the nearest problem that separates."""

    def __init__(self, separation: Separation, timeline: Timeline, tolerance: Any, terms: int):
        system = ProjectedSystem(separation.system, separation.initial())
        super().__init__(system, timeline, tolerance, terms)
        self._shapes, self._rates = jax.lax.stop_gradient((separation.shapes, separation.rates))

    def _no_inverse(self) -> Any:
        return Preconditioner(self._shapes, jnp.ones_like(self._rates))

    def _root(self, residual: Any, guess: Any, close: Any, weight: Any) -> tuple[Any, Any, Any]:
        gains = 1 / (1 + jax.lax.stop_gradient(weight) * self._rates)
        inverse, fixed = Preconditioner(self._shapes, gains), self.system.is_fixed
        # With the fixed nodes taken out, the Jacobian is nearly symmetric.
        held = guess[0] - residual(guess[0]) if self.system.held else guess[0]

        def free(u: jax.Array) -> jax.Array:
            return jnp.where(fixed, u, residual(jnp.where(fixed, held, u)))

        u, ok = newton_krylov(free, inverse.__matmul__, jnp.where(fixed, 0.0, guess[0]), 10 * close)
        return jnp.where(fixed, held, u), inverse, ok


class IterativeStepper(Stepper):
    def scheme(self, system: System, timeline: Timeline) -> Scheme:
        separation = _separate(self.mesh, system, timeline)
        return IterativeScheme(separation, timeline, self.tolerance, self.terms)
