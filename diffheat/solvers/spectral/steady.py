"""The steady state, conduction(u) = loads(u)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffheat.model.boundaries import Radiation
from diffheat.model.problem import Problem
from diffheat.numerics.roots import newton
from diffheat.solvers.base import Solver
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.sensors import Probes
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.fast_diagonalisation import separate
from diffheat.solvers.spectral.weak_form import Nodal, System

# In K: the guess where nothing better is known.
_ROOM_TEMPERATURE = 300.0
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
        prescribed = system.dirichlet_values(0.0)

        def residual(u: Nodal) -> Nodal:
            balance = system.conduction(u) - system.loads(u, 0.0)
            return jnp.where(system.is_dirichlet, u - prescribed, balance)

        return newton(residual, jax.lax.stop_gradient(_guess(system, prescribed)))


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


def _guess(system: System, prescribed: Nodal) -> Nodal:
    """The initial temperature if there is one, or else the mean of those on the boundaries."""
    problem = system.problem
    if problem.initial_temperature is not None:
        return system.initial()
    room = _ROOM_TEMPERATURE - problem.kelvin
    known = [jnp.sum(prescribed) / system.is_dirichlet.sum()] if system.dirichlet_faces else []
    for name, terms in problem.boundaries.items():
        scope = next(iter(system.space.faces[name].pieces.values())).scope(system.scope)
        for term in terms:
            if hasattr(term, "ambient"):
                # Radiation has no slope at absolute zero.
                least = room if isinstance(term, Radiation) else -jnp.inf
                known.append(jnp.maximum(jnp.mean(scope(term.ambient)), least))
    return jnp.full(system.space.size, jnp.mean(jnp.stack(known)) if known else room)
