"""Apply a plate's boundary conditions to its integral equation, and solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from diffheat.model.boundaries import Radiation
from diffheat.model.plate.body import Plate
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.implicit import as_root
from diffheat.numerics.linalg import solver_for
from diffheat.numerics.roots import newton
from diffheat.solvers.base import Solver
from diffheat.solvers.boundary_elements.integral_equation import PlateSystem, Sharing
from diffheat.solvers.boundary_elements.kernels import basis
from diffheat.solvers.boundary_elements.mesh import Centres, PlateMesh
from diffheat.solvers.boundary_elements.readings import PlateField
from diffheat.solvers.sensors import Probes
from diffheat.solvers.solution import Solution

# A conductivity that the mesh misses by more than this gives no result at all.
_WORST_DEFECT = 0.1
# In K: the start of the iteration if the problem names no temperature.
_ROOM_TEMPERATURE = 300.0


class Numbering(NamedTuple):
    """Which unknown each node has, and where its equation is imposed. Nodes are flattened.

    A `dirichlet` node has an unknown flux. Any other has an unknown temperature, unless it touches
    a Dirichlet edge: it is then `known` too, from the node `source`, whose unknown it leaves alone.
    The collocation point of unknown i is at `t[i]` of `element[i]`.
    """

    dirichlet: Bool[np.ndarray, "nodes"]
    known: Bool[np.ndarray, "nodes"]
    source: Int[np.ndarray, "nodes"]
    sharing: Sharing
    element: Int[np.ndarray, "unknowns"]
    t: Float[np.ndarray, "unknowns"]


def number(mesh: PlateMesh, shape: Shape, dirichlet_sides: Bool[np.ndarray, "sides"]) -> Numbering:
    """Neighbours share a temperature. They share a flux too, except at a corner or a knot."""
    nodes = basis(mesh.degree).nodes
    width = len(nodes)
    dirichlet = dirichlet_sides[mesh.side]
    count = len(dirichlet)
    per_loop = np.bincount(shape.loop_of[mesh.side])
    after = Shape.successors(tuple(("",) * elements for elements in per_loop))
    # At the end of each element, its last node meets the first node of the next.
    last = np.arange(count) * width + width - 1
    first = after * width
    entering = ~dirichlet & dirichlet[after]
    leaving = dirichlet & ~dirichlet[after]
    source = np.arange(count * width)
    source[last[entering]] = first[entering]
    source[first[leaving]] = last[leaving]
    two_fluxes = dirichlet & dirichlet[after] & (mesh.piece != mesh.piece[after])
    shared = (dirichlet == dirichlet[after]) & ~two_fluxes
    owner = np.arange(count * width)
    owner[last[shared]] = first[shared]
    # Two fluxes need two equations, so each moves a little into its own element.
    t = np.tile(nodes, count)
    shift = (nodes[1] - nodes[0]) / (4 if width == 2 else 3)
    t[last[two_fluxes]] -= shift
    t[first[two_fluxes]] += shift
    by_node = np.repeat(dirichlet, width)
    owners, unknown = np.unique(owner[source], return_inverse=True)
    return Numbering(
        by_node, by_node[source], source, Sharing.of(unknown), owners // width, t[owners]
    )


class EdgeConditions:
    """The boundary conditions at every node, flattened."""

    def __init__(self, problem: Problem, system: PlateSystem) -> None:
        self.problem = problem
        self.system = system
        self.scopes = {name: system.edge_scope(name) for name in problem.body.faces}
        self._order = np.argsort(np.concatenate([chosen for chosen, _ in self.scopes.values()]))
        self.dirichlet = [
            name for name in self.scopes if problem.fixed_temperature(name) is not None
        ]
        self.is_linear = all(
            term.is_linear(system.scope) for terms in problem.boundaries.values() for term in terms
        )

    def _joined(self, by_name: dict[str, Array]) -> Float[Array, "nodes"]:
        """Values on the named edges, as one array; 0 on any other."""
        width = self.system.nodes.shape[1]
        parts = [
            jnp.broadcast_to(by_name.get(name, 0.0), (len(chosen), width))
            for name, (chosen, _) in self.scopes.items()
        ]
        return jnp.concatenate(parts)[self._order].ravel()

    def prescribed(self) -> Float[Array, "nodes"]:
        fixed = self.problem.fixed_temperature
        return self._joined({name: self.scopes[name][1](fixed(name)) for name in self.dirichlet})

    def inflow(self, temperature: Float[Array, "nodes"]) -> Float[Array, "nodes"]:
        by_node = temperature.reshape(self.system.nodes.shape)
        return self._joined(
            {
                name: self.problem.inflow(name, scope.at(T=by_node[chosen]))
                for name, (chosen, scope) in self.scopes.items()
                if name not in self.dirichlet
            }
        )

    def guess(self) -> Float[Array, ""]:
        """One temperature to start from: the initial one, or the mean of those on the edges."""
        problem = self.problem
        room = _ROOM_TEMPERATURE - problem.kelvin
        known = []
        for name, (_, scope) in self.scopes.items():
            if problem.initial_temperature is not None:
                known.append(jnp.mean(scope(problem.initial_temperature)))
                continue
            if name in self.dirichlet:
                known.append(jnp.mean(scope(problem.fixed_temperature(name))))
            for term in problem.boundaries.get(name, ()):
                if hasattr(term, "ambient"):
                    # Radiation has no slope at absolute zero.
                    least = room if isinstance(term, Radiation) else -jnp.inf
                    known.append(jnp.maximum(jnp.mean(scope(term.ambient)), least))
        mean = jnp.mean(jnp.stack(known)) if known else jnp.asarray(room)
        return jax.lax.stop_gradient(mean)

    def means(self, values: Float[Array, "nodes"]) -> dict[str, Float[Array, ""]]:
        weights = self.system.weights
        sums = (values.reshape(weights.shape) * weights).sum(axis=1)
        lengths = weights.sum(axis=1)
        return {name: sums[at].sum() / lengths[at].sum() for name, (at, _) in self.scopes.items()}

    def ranges(self, temperature: Float[Array, "nodes"]) -> dict[str, Float[Array, "2"]]:
        by_node = jax.lax.stop_gradient(temperature).reshape(self.system.nodes.shape)
        parts = {name: by_node[at] for name, (at, _) in self.scopes.items()}
        return {name: jnp.stack([part.min(), part.max()]) for name, part in parts.items()}


class NodalValues(NamedTuple):
    """The temperatures of the nodes and then the centres, the flux into each node, and the leak."""

    temperatures: Float[Array, "nodes+centres"]
    flux: Float[Array, "nodes"]
    leak: Float[Array, ""]


class CollocationSystem:
    """The square system. Its unknowns are the nodes', the centres' and perhaps a leak.

    With no Dirichlet edge, the level of temperature rests on the heat balance alone, and weak
    cooling would magnify the discretisation's small imbalance. The balance is then an equation of
    its own, and a uniform leak through the edges takes up the imbalance.
    """

    def __init__(self, system: PlateSystem, edges: EdgeConditions) -> None:
        dirichlet = np.isin(system.shape.names, edges.dirichlet)
        self.edges = edges
        self.numbering = number(system.mesh, system.shape, dirichlet)
        self.sharing = self.numbering.sharing
        self.influence = system.influence(self.numbering.element, self.numbering.t, self.sharing)
        self.weights = system.weights.ravel()
        self.leaks = not edges.dirichlet
        self.prescribed = edges.prescribed()[self.numbering.source]
        self.on_edges = len(self.numbering.t)
        self.targets = self.influence.on_flux.shape[1]
        self.size = self.targets + 1 if self.leaks else self.targets
        # An unknown flux is stored as the temperature drop that it makes across its element.
        conductance = (system.root**2 / (system.size * system.speed)).ravel()
        owners = self.sharing.first[self.sharing.unknown]
        self.flux_unit = jax.lax.stop_gradient(conductance[owners])
        self.leak_unit = jax.lax.stop_gradient(jnp.mean(system.root) ** 2 / system.size)

    def values(self, x: Float[Array, "unknowns"]) -> NodalValues:
        own = x[self.sharing.unknown]
        temperature = jnp.where(self.numbering.known, self.prescribed, own)
        flux = jnp.where(
            self.numbering.dirichlet, own * self.flux_unit, self.edges.inflow(temperature)
        )
        inner = x[self.on_edges : self.targets]
        leak = x[-1] * self.leak_unit if self.leaks else jnp.zeros(())
        return NodalValues(jnp.concatenate([temperature, inner]), flux, leak)

    def residual(self, x: Float[Array, "unknowns"]) -> Float[Array, "unknowns"]:
        temperatures, flux, leak = self.values(x)
        left = (temperatures - temperatures[0]) @ self.influence.on_temperature
        left += (flux + leak) @ self.influence.on_flux
        return jnp.append(left, self.weights @ flux / self.leak_unit) if self.leaks else left

    def jacobian(self, x: Float[Array, "unknowns"]) -> Float[Array, "unknowns unknowns"]:
        """Each node's values depend on one unknown, so one directional derivative gives it all."""
        _, slopes = jax.jvp(self.values, (x,), (jnp.ones_like(x),))
        nodes = len(slopes.flux)
        rows = slopes.temperatures[:, None] * self.influence.on_temperature
        by_node = rows[:nodes] + slopes.flux[:, None] * self.influence.on_flux
        inner = rows[nodes:]
        if self.leaks:
            balance = self.weights * slopes.flux / self.leak_unit
            by_node = jnp.concatenate([by_node, balance[:, None]], axis=1)
            leak = self.leak_unit * self.influence.on_flux.sum(axis=0)
            inner = jnp.pad(jnp.concatenate([inner, leak[None]]), ((0, 0), (0, 1)))
        return jnp.concatenate([self.sharing.summed(by_node), inner]).T

    def solve(self) -> tuple[Float[Array, "unknowns"], bool | Bool[Array, ""]]:
        """The unknowns, and whether they converged."""
        is_temperature = np.arange(self.size) < self.targets
        is_temperature[self.sharing.unknown[self.numbering.dirichlet]] = False
        start = jnp.where(is_temperature, self.edges.guess(), 0.0)
        if not self.edges.is_linear:
            return newton(self.residual, start)
        matrix, left = jax.lax.stop_gradient((self.jacobian(start), self.residual(start)))
        solve = solver_for(matrix)
        x = start - solve(lambda step: matrix @ step, left)
        return as_root(self.residual, x, solve), True


class PlateSolver(Solver):
    mesh: PlateMesh
    centres: Centres | None

    def __call__(self, problem: Problem, times: AnyArray | None, probes: Probes) -> Solution:
        assert isinstance(problem.body, Plate)
        system = PlateSystem(problem, problem.body, self.mesh, self.centres)
        edges = EdgeConditions(problem, system)
        equations = CollocationSystem(system, edges)
        x, converged = equations.solve()
        temperatures, flux, leak = equations.values(x)
        points = jax.lax.complex(probes.positions[:, 0], probes.positions[:, 1])
        field = PlateField(system, equations.influence, temperatures, flux + leak)
        readings, flow = field.read(points)
        ok = converged & system.shape.is_possible() & (equations.influence.defect < _WORST_DEFECT)
        surface = temperatures[: len(flux)]
        weights = equations.weights
        # A plate at one temperature has no flow but rounding, and is in balance.
        rounding = 1e-9 * equations.leak_unit * jnp.abs(surface).max() + 1e-150
        balance = weights @ (flux + leak) / (weights @ jnp.abs(flux) / 2 + rounding)
        heat_flux = jnp.stack([flow.real, flow.imag], axis=-1)
        return Solution(
            probes.sensed(readings, heat_flux),
            heat_flux,
            edges.means(jnp.where(ok, surface, jnp.nan)),
            edges.means(jnp.where(ok, flux, jnp.nan)),
            ok=ok,
            heat_balance=balance,
            ranges={} if edges.is_linear else edges.ranges(surface),
        )
