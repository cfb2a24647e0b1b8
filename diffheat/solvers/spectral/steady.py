"""The steady state, conduction(u) = loads(u)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffheat.model.idealisations import boundary_temperature
from diffheat.model.problem import Problem
from diffheat.solvers.base import Solver
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.sensors import Probes
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.fast_diagonalisation import separate
from diffheat.solvers.spectral.weak_form import Nodal, System

# Iterative refinement removes the rounding of the first pass. If the last still moves the
# temperature by this fraction, there is no steady state.
_PASSES = 3
_SETTLED = 1e-7


class Steady(Solver):
    """Any problem, by Newton's method."""

    mesh: Mesh

    def __call__(
        self, problem: Problem, times: Float[Array, "times"] | None, probes: Probes
    ) -> Solution:
        system = System(self.mesh.build(problem), problem, probes)
        u, ok = self._temperature(system)
        return system.solution(system.observe(u, 0.0), None, ok, (u, u))

    def _temperature(self, system: System) -> tuple[Nodal, Array]:
        """The steady state, and whether it was found."""
        if system.problem.initial_temperature is not None:
            return system.steady_state(0.0, system.initial())
        level = boundary_temperature(jnp, system.problem, 0.0)
        return system.steady_state(0.0, jnp.full(system.space.size, level))


class SeparatedSteady(Steady):
    """A cylinder that separates: u = d + V Λ⁻¹ Vᵀ (the imbalance at the Dirichlet values d)."""

    def _temperature(self, system: System) -> tuple[Nodal, Array]:
        separation = separate(self.mesh, system, None)
        shapes = separation.shapes

        def correct(u: Nodal, _: None) -> tuple[Nodal, Array]:
            imbalance = system.loads(u, 0.0) - system.conduction(u)
            change = shapes.to_nodes(shapes.to_modes(imbalance) / separation.rates)
            return u + change, jnp.max(jnp.abs(change))

        u, changes = jax.lax.scan(correct, system.dirichlet_values(0.0), length=_PASSES)
        return u, changes[-1] <= _SETTLED * jnp.max(jnp.abs(u))
