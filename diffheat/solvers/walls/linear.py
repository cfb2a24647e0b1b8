"""A linear slab with a flux on one face that is a cosine across that face.

With insulated edges, a flux q(t) cos(κ_y y) cos(κ_z z) gives a temperature of the same shape, whose
amplitude obeys the equation of one dimension with a sink:

    ρc ∂T/∂t = ∂/∂x (k ∂T/∂x) - k κ² T,    κ² = κ_y² + κ_z².
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.boundaries import Flux
from diffheat.model.clock import from_start
from diffheat.model.materials import Material, Mixture
from diffheat.model.problem import Problem
from diffheat.model.slots import Node, replace
from diffheat.model.values.scope import Scope, Value, Varying
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import AnyArray, XpArray
from diffheat.numerics.state_space import StateSpace, Steps
from diffheat.numerics.stored_programs import compiled
from diffheat.solvers.base import Histories, Solver, simulate
from diffheat.solvers.sensors import Probes
from diffheat.solvers.spectral.method import Spectral

SEEN, HEATED = 0, 1
"""The two outputs of a wall: the temperatures of the face that is seen, and of the heated one."""

# The response is then right to 1e-3 or better, with half the states of the default degree.
_DEGREE = 6
# A mode that decays to this fraction between two frames needs no state of its own.
_FORGOTTEN = 1e-4


class SidewaysSink(Varying):
    """A layer's own `source`, less k κ² T."""

    source: Value
    material: Material | Mixture
    wavenumber_squared: Float[Array, ""]

    def evaluate(self, scope: Scope) -> XpArray:
        sink = self.material.conductivity_at(scope) * self.wavenumber_squared * scope["T"]
        return scope(0.0 if self.source is None else self.source) - sink

    def names(self) -> frozenset[str]:
        return frozenset({"T"})

    def is_affine(self, name: str, scope: Scope) -> bool:
        return True


class LinearWall(Node):
    """A linear `problem` that is `made_finite`, with all its loads but the unknown flux.

    Only its `slow` slowest modes have states. One more state sums the others.
    """

    problem: Problem
    solver: Solver
    times: Float[AnyArray, "times"]
    seen: str = eqx.field(static=True)
    heated: str = eqx.field(static=True)
    slow: int = eqx.field(static=True, default=0)

    def _positions(self) -> Float[Array, "2 1"]:
        edges = self.problem.layered_body.interfaces(self.problem.scope(jnp))
        ends = {"front": edges[0], "back": edges[-1]}
        return jnp.stack([ends[self.seen], ends[self.heated]])[:, None]

    def unheated(self) -> Float[Array, "times 2"]:
        """The two outputs without the unknown flux."""
        return simulate(self.solver, self.problem, self.times, self._positions()).temperature

    def modal(self, wavenumber_squared: Float[Array, ""]) -> StateSpace:
        """The response to the flux in W/m², with a state for every mode, the fastest first."""
        problem, elapsed = from_start(self.problem, self.times)
        layers = tuple(
            replace(one, source=SidewaysSink(one.source, one.material, wavenumber_squared))
            for one in problem.layers
        )
        problem = replace(problem, body=replace(problem.body, layers=layers))

        def between(ends: Float[Array, "2"], rows: Float[Array, "2 1"]) -> Problem:
            flux = Flux(Table(time=self.times[0] + ends, value=rows[:, 0]))
            terms = (*problem.boundaries[self.heated], flux)
            return replace(problem, boundaries={**problem.boundaries, self.heated: terms})

        histories = Histories(jnp.zeros((len(elapsed), 1)), between, time_invariant=True)
        probes = Probes(self._positions())
        return self.solver.state_space(problem, jnp.asarray(elapsed), probes, histories)

    def response(self, wavenumber_squared: Float[Array, ""]) -> StateSpace:
        """As `modal`, with the fast modes in one state for each output."""
        (width, decay, before, after, direct), output, observed, _ = self.modal(wavenumber_squared)
        fast = output.shape[1] - self.slow

        def folded(gains: Float[AnyArray, "times modes 1"]) -> Array:
            return jnp.concatenate([output[:, :fast] @ gains[:, :fast], gains[:, fast:]], axis=1)

        decay = jnp.pad(decay[:, fast:], ((0, 0), (len(output), 0)))
        direct = jnp.broadcast_to(direct, (len(width), *direct.shape[1:]))
        steps = Steps(width, decay, folded(before), folded(after), direct)
        return StateSpace(steps, jnp.hstack([jnp.eye(len(output)), output[:, fast:]]), observed)


@compiled
def responses(wall: LinearWall, wavenumbers_squared: Float[AnyArray, "waves"]) -> StateSpace:
    """`LinearWall.response` for each, on a first axis."""
    return jax.lax.map(wall.response, wavenumbers_squared)


@compiled
def _decays_and_unheated(wall: LinearWall) -> tuple[Array, Float[Array, "times 2"]]:
    return wall.modal(jnp.zeros(())).steps.transition[1:].max(axis=0), wall.unheated()


def prepared_wall(
    problem: Problem, times: Float[np.ndarray, "times"], seen: str, heated: str, shortest: float
) -> tuple[LinearWall, Float[np.ndarray, "times 2"]]:
    """The wall, and its `unheated` outputs. Its mesh follows changes in the `shortest` time."""
    resolved = np.union1d(times, times[0] + min(shortest, times[1] - times[0]))
    solver = Spectral(degree=_DEGREE).prepare(problem, resolved)
    wall = LinearWall(problem, solver, times, seen, heated)
    decays, unheated = jax.device_get(_decays_and_unheated(wall))
    return replace(wall, slow=int(np.sum(decays > _FORGOTTEN))), unheated
