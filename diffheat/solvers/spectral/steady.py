"""The steady state, by Newton's method."""

from typing import Any

import jax
import jax.numpy as jnp

from diffheat.model.boundaries import Radiation
from diffheat.model.problem import Problem
from diffheat.numerics.newton import newton
from diffheat.solvers.base import Probes, Solver
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.weak_form import System


class Steady(Solver):
    mesh: Mesh

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        system = System(self.mesh.build(problem), problem, probes)
        prescribed = system.prescribed(0.0)

        def residual(u: jax.Array) -> jax.Array:
            balance = system.conduction(u) - system.loads(u, 0.0)
            return jnp.where(system.is_fixed, u - prescribed, balance)

        u, ok = newton(residual, jax.lax.stop_gradient(_guess(system, prescribed)))
        return system.solution(system.observe(u, 0.0), None, ok, (u, u))


def _guess(system: System, prescribed: jax.Array) -> jax.Array:
    """The initial temperature if there is one, or else the mean of those on the boundaries."""
    problem, size = system.problem, system.space.size
    if problem.initial_temperature is not None:
        return system.initial()
    known = [jnp.sum(prescribed) / system.is_fixed.sum()] if system.held else []
    for name, terms in problem.boundaries.items():
        scope = next(iter(system.space.faces[name].pieces.values())).scope(system.scope)
        for term in terms:
            if hasattr(term, "ambient"):
                # Radiation has no slope at absolute zero.
                least = 300 - problem.kelvin if isinstance(term, Radiation) else -jnp.inf
                known.append(jnp.maximum(jnp.mean(scope(term.ambient)), least))
    return jnp.full(size, jnp.mean(jnp.stack(known)) if known else 300.0 - problem.kelvin)
