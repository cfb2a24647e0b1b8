"""Apply a plate's boundary conditions to its integral equation, and solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.boundaries import Radiation
from diffheat.model.plate.body import Plate
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.numerics.factored import solver_for
from diffheat.numerics.implicit import as_root
from diffheat.numerics.newton import newton
from diffheat.solvers.base import Probes, Solver
from diffheat.solvers.boundary_elements.integral_equation import PlateSystem, Sharing
from diffheat.solvers.boundary_elements.kernels import basis
from diffheat.solvers.boundary_elements.mesh import Centres, PlateMesh
from diffheat.solvers.solution import Solution

# A conductivity that the mesh misses by more than this gives no result at all.
_WORST_DEFECT = 0.1


class Numbering(NamedTuple):
    """Which unknown each node has, and where its equation is imposed. Nodes are flattened.

    A `held` node has an unknown flux. Any other has an unknown temperature, unless it touches a
    held edge: it is then `known` too, from the node `source`, whose unknown it leaves alone.
    Unknown i has its equation at `t[i]` of `element[i]`.
    """

    held: np.ndarray
    known: np.ndarray
    source: np.ndarray
    sharing: Sharing
    element: np.ndarray
    t: np.ndarray


def number(mesh: PlateMesh, shape: Shape, held_sides: np.ndarray) -> Numbering:
    """Neighbours share a temperature. They share a flux too, except at a corner or a knot."""
    nodes, loop_of = basis(mesh.degree).nodes, shape.loop_of[mesh.side]
    width, held = len(nodes), held_sides[mesh.side]
    after = Shape.successors(tuple(("",) * count for count in np.bincount(loop_of)))
    last, first = np.arange(len(held)) * width + width - 1, after * width
    source, owner = np.arange(len(held) * width), np.arange(len(held) * width)
    source[last[~held & held[after]]] = first[~held & held[after]]
    source[first[held & ~held[after]]] = last[held & ~held[after]]
    two_fluxes = held & held[after] & (mesh.piece != mesh.piece[after])
    shared = (held == held[after]) & ~two_fluxes
    owner[last[shared]] = first[shared]
    # Two fluxes need two equations, so each moves a little into its own element.
    t, shift = np.tile(nodes, len(held)), (nodes[1] - nodes[0]) / (4 if width == 2 else 3)
    t[last[two_fluxes]] -= shift
    t[first[two_fluxes]] += shift
    by_node = np.repeat(held, width)
    owners, unknown = np.unique(owner[source], return_inverse=True)
    return Numbering(
        by_node, by_node[source], source, Sharing.of(unknown), owners // width, t[owners]
    )


class Edges:
    """The boundary conditions at every node, flattened."""

    def __init__(self, problem: Problem, system: PlateSystem) -> None:
        self.problem, self.system = problem, system
        self.scopes = {name: system.edge_scope(name) for name in problem.body.faces}
        self._order = np.argsort(np.concatenate([chosen for chosen, _ in self.scopes.values()]))
        self.held = [name for name in self.scopes if problem.fixed_temperature(name) is not None]
        self.is_linear = all(
            term.is_linear(system.scope) for terms in problem.boundaries.values() for term in terms
        )

    def _joined(self, by_name: dict[str, Any]) -> jax.Array:
        width = self.system.nodes.shape[1]
        parts = [
            jnp.broadcast_to(by_name.get(name, 0.0), (len(chosen), width))
            for name, (chosen, _) in self.scopes.items()
        ]
        return jnp.concatenate(parts)[self._order].ravel()

    def prescribed(self) -> jax.Array:
        fixed = self.problem.fixed_temperature
        return self._joined({name: self.scopes[name][1](fixed(name)) for name in self.held})

    def inflow(self, temperature: jax.Array) -> jax.Array:
        by_node = temperature.reshape(self.system.nodes.shape)
        return self._joined(
            {
                name: self.problem.inflow(name, scope.at(T=by_node[chosen]))
                for name, (chosen, scope) in self.scopes.items()
                if name not in self.held
            }
        )

    def guess(self) -> jax.Array:
        """One temperature to start from: the initial one, or the mean of those on the edges."""
        problem, known = self.problem, []
        for name, (_, scope) in self.scopes.items():
            if problem.initial_temperature is not None:
                known.append(jnp.mean(scope(problem.initial_temperature)))
                continue
            if name in self.held:
                known.append(jnp.mean(scope(problem.fixed_temperature(name))))
            for term in problem.boundaries.get(name, ()):
                if hasattr(term, "ambient"):
                    # Radiation has no slope at absolute zero.
                    least = 300 - problem.kelvin if isinstance(term, Radiation) else -jnp.inf
                    known.append(jnp.maximum(jnp.mean(scope(term.ambient)), least))
        mean = jnp.mean(jnp.stack(known)) if known else jnp.asarray(300.0 - problem.kelvin)
        return jax.lax.stop_gradient(mean)

    def means(self, values: jax.Array) -> dict[str, jax.Array]:
        weights = self.system.weights
        sums, lengths = (values.reshape(weights.shape) * weights).sum(axis=1), weights.sum(axis=1)
        return {name: sums[at].sum() / lengths[at].sum() for name, (at, _) in self.scopes.items()}

    def ranges(self, temperature: jax.Array) -> dict[str, jax.Array]:
        by_node = jax.lax.stop_gradient(temperature).reshape(self.system.nodes.shape)
        parts = {name: by_node[at] for name, (at, _) in self.scopes.items()}
        return {name: jnp.stack([part.min(), part.max()]) for name, part in parts.items()}


class Equations:
    """The square system. Its unknowns are the nodes', the centres' and perhaps a leak.

    With no held edge, the level of temperature rests on the heat balance alone, and weak cooling
    would magnify the discretisation's small imbalance. The balance is then an equation of its own,
    and a uniform leak through the edges takes up the imbalance.
    """

    def __init__(self, system: PlateSystem, edges: Edges) -> None:
        held = np.isin(system.shape.names, edges.held)
        self.edges, self.numbering = edges, number(system.mesh, system.shape, held)
        self.sharing = self.numbering.sharing
        self.operator = system.operator(self.numbering.element, self.numbering.t, self.sharing)
        self.weights, self.leaks = system.weights.ravel(), not edges.held
        self.prescribed = edges.prescribed()[self.numbering.source]
        self.count, self.size = len(self.numbering.t), self.operator.on_flux.shape[1] + self.leaks
        # An unknown flux is held as the temperature drop that it makes across its element.
        conductance = (system.root**2 / (system.size * system.speed)).ravel()
        owners = self.sharing.first[self.sharing.unknown]
        self.flux_unit = jax.lax.stop_gradient(conductance[owners])
        self.leak_unit = jax.lax.stop_gradient(jnp.mean(system.root) ** 2 / system.size)

    def values(self, x: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
        """The temperatures of the nodes and centres, the flux into each node, and the leak."""
        own = x[self.sharing.unknown]
        temperature = jnp.where(self.numbering.known, self.prescribed, own)
        flux = jnp.where(self.numbering.held, own * self.flux_unit, self.edges.inflow(temperature))
        inner, leak = x[self.count : self.size - self.leaks], x[-1] * self.leak_unit * self.leaks
        return jnp.concatenate([temperature, inner]), flux, leak

    def residual(self, x: jax.Array) -> jax.Array:
        temperatures, flux, leak = self.values(x)
        left = (temperatures - temperatures[0]) @ self.operator.on_temperature
        left += (flux + leak) @ self.operator.on_flux
        return jnp.append(left, self.weights @ flux / self.leak_unit) if self.leaks else left

    def jacobian(self, x: jax.Array) -> jax.Array:
        """Each node's values depend on one unknown, so one directional derivative gives it all."""
        warming, loading, _ = jax.jvp(self.values, (x,), (jnp.ones_like(x),))[1]
        rows, nodes = warming[:, None] * self.operator.on_temperature, len(loading)
        by_node, inner = rows[:nodes] + loading[:, None] * self.operator.on_flux, rows[nodes:]
        if self.leaks:
            balance = self.weights * loading / self.leak_unit
            by_node = jnp.concatenate([by_node, balance[:, None]], axis=1)
            leak = self.leak_unit * self.operator.on_flux.sum(axis=0)
            inner = jnp.pad(jnp.concatenate([inner, leak[None]]), ((0, 0), (0, 1)))
        return jnp.concatenate([self.sharing.summed(by_node), inner]).T

    def solve(self) -> tuple[jax.Array, Any]:
        is_temperature = np.arange(self.size) < self.size - self.leaks
        is_temperature[self.sharing.unknown[self.numbering.held]] = False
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

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        assert isinstance(problem.body, Plate)
        system = PlateSystem(problem, problem.body, self.mesh, self.centres)
        edges = Edges(problem, system)
        equations = Equations(system, edges)
        x, converged = equations.solve()
        temperatures, flux, leak = equations.values(x)
        points = jax.lax.complex(probes.positions[:, 0], probes.positions[:, 1])
        readings, flow = system.read(equations.operator, temperatures, flux + leak, points)
        ok = converged & system.shape.is_possible() & (equations.operator.defect < _WORST_DEFECT)
        surface, weights = temperatures[: len(flux)], equations.weights
        # A plate at one temperature has no flow but rounding, and is in balance.
        rounding = 1e-9 * equations.leak_unit * jnp.abs(surface).max() + 1e-150
        balance = weights @ (flux + leak) / (weights @ jnp.abs(flux) / 2 + rounding)
        means = (
            edges.means(jnp.where(ok, surface, jnp.nan)),
            edges.means(jnp.where(ok, flux, jnp.nan)),
        )
        return Solution(
            readings,
            jnp.stack([flow.real, flow.imag], axis=-1),
            *means,
            ok=ok,
            heat_balance=balance,
            ranges={} if edges.is_linear else edges.ranges(surface),
        )
