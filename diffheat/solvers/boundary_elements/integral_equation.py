"""The boundary integral equation of a plate.

With s = √k, the field v = sT obeys ∇²v = (∇²s) T. A spline through the right side at the centres
has a known particular solution û (dual reciprocity), and w = v - û is harmonic:

    c w(z₀) = ∮ G ∂w/∂n ds - ∮ w ∂G/∂n ds,     G = -ln(r / L) / 2π,     ∂v/∂n = T ∂s/∂n + q / s,

where q is the flux into the plate. L, the side of the square around the plate, is at least 1.69
times the length at which this kernel is singular. The same expression for T = 1 stands in for
c s(z₀). That gives the corners' free terms, and makes a uniform temperature exact at any level.
∇²s is not differentiated out of k but solved for, as what makes s obey the discrete equation.

The equation is imposed by collocation, at *targets*: points of the edges, and then the centres.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from diffheat.model.plate.arcs import Arcs
from diffheat.model.plate.body import Plate
from diffheat.model.problem import Problem
from diffheat.model.values.scope import Scope
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.jax_tools import stored
from diffheat.numerics.linalg import solver_for
from diffheat.solvers.boundary_elements.dual_reciprocity import Spline
from diffheat.solvers.boundary_elements.kernels import MobiusArcs, basis, dot, layer_potentials
from diffheat.solvers.boundary_elements.mesh import Centres, PlateMesh


class Sharing(NamedTuple):
    """The unknown that goes with each node. `first` and `last` are the nodes of each unknown."""

    unknown: Int[np.ndarray, "nodes"]
    first: Int[np.ndarray, "unknowns"]
    last: Int[np.ndarray, "unknowns"]

    @classmethod
    def of(cls, unknown: Int[np.ndarray, "nodes"]) -> "Sharing":
        order = np.argsort(unknown)
        every = np.arange(unknown.max() + 1)
        ranked = unknown[order]
        first = order[ranked.searchsorted(every)]
        last = order[ranked.searchsorted(every + 1) - 1]
        return cls(unknown, first, last)

    def summed(self, rows: Float[Array, "nodes columns"]) -> Float[Array, "unknowns columns"]:
        """Rows by node, added into rows by unknown. No more than two nodes share one."""
        is_shared = self.first != self.last
        return rows[self.first] + jnp.where(is_shared[:, None], rows[self.last], 0.0)


class Influence(NamedTuple):
    """The influence matrices: 0 = T @ on_temperature + q @ on_flux.

    T holds the nodes and then the centres. `defect` is how far T = 1 was from obeying the equation.
    `root_rise` is ∂s/∂n at the nodes, and `source` is ∇²s at the centres, if there are any.
    """

    on_temperature: Float[Array, "nodes+centres targets"]
    on_flux: Float[Array, "nodes targets"]
    defect: Float[Array, ""]
    root_rise: Float[Array, "nodes 1"]
    source: Float[Array, "centres 1"] | None = None


class Interior(NamedTuple):
    """The spline; s and `used` at its centres; its terms and their normal slopes at the nodes."""

    spline: Spline
    root: Float[Array, "centres"]
    used: Bool[Array, "centres"]
    values: Float[Array, "nodes terms"]
    rises: Float[Array, "nodes terms"]


class PlateSystem:
    """A mesh laid out on a plate. Lengths are in units of L, and points are complex.

    Attributes, by node, of shape (elements, degree + 1):
        nodes, normal: the point, and the outward normal.
        speed: |dz/dt|, with which `weights` integrate along the edges.
        root, root_rise: s and ∂s/∂n.
    """

    def __init__(
        self, problem: Problem, plate: Plate, mesh: PlateMesh, centres: Centres | None
    ) -> None:
        self.plate = plate
        self.mesh = mesh
        self.scope = problem.scope(jnp)
        self.shape = plate.shape(self.scope)
        self.basis = basis(mesh.degree)
        self.placed = stored(mesh.place(problem, self.shape))
        low, high = self.shape.box
        self.size = stored(jnp.asarray(self.shape.size))
        self.origin = stored(jnp.asarray(low + high) / 2)
        arcs = self.placed.arcs
        self.elements = MobiusArcs.of(
            Arcs(self.scaled(arcs.start), self.scaled(arcs.end), arcs.turn)
        )
        self.sense = stored(self.shape.sense[mesh.side][:, None])
        column = self.elements.column()
        t = self.basis.nodes[None]
        velocity = column.velocity(t)
        self.speed = stored(jnp.sqrt(dot(velocity, velocity)))
        self.nodes = stored(column.point(t))
        self.normal = stored(-1j * velocity * (self.sense / self.speed))
        self.weights = self.speed * self.basis.weights[None]

        # Values are read just inside each element, so that both sides of a jump are kept.
        self._fractions = column.fraction(t * (1 - 1e-11 / jax.lax.stop_gradient(self.speed)))
        self.root, slope = self._root_and_slope(column.point(t * (1 - 1e-9)) - 1e-13 * self.normal)
        self.root_rise = stored(dot(slope, self.normal))
        self.interior = None if centres is None else self._place(centres)

    def scaled(self, points: AnyArray) -> Array:
        """From m to units of L, counted from the middle of the plate's box."""
        return (jnp.asarray(points) - self.origin) * (1 / self.size)

    def _root(self, x: Array, y: Array) -> Array:
        x = self.origin.real + self.size * x
        y = self.origin.imag + self.size * y
        there = self.scope.at(self.shape.extent, x=x, y=y)
        return jnp.sqrt(jnp.broadcast_to(there(self.plate.conductivity), x.shape))

    def _root_and_slope(self, points: Array) -> tuple[Array, Array]:
        """s, and its gradient as a complex number."""
        x = points.real
        y = points.imag
        ones = jnp.ones(points.shape)
        root, along_x = jax.jvp(lambda x: self._root(x, y), (x,), (ones,))
        _, along_y = jax.jvp(lambda y: self._root(x, y), (y,), (ones,))
        return root, jax.lax.complex(along_x, along_y)

    def _place(self, plan: Centres) -> Interior:
        elements = self.elements.pick(plan.element)
        span = (self.shape.box[1] - self.origin) / self.size
        inward = 2j * self.sense[plan.element, 0] * elements.velocity(plan.t) * plan.depth
        free = span.real * (2 * plan.free.real - 1) + 1j * span.imag * (2 * plan.free.imag - 1)
        centres = stored(jnp.concatenate([elements.point(plan.t) + inward, free]))
        unscaled = jax.lax.stop_gradient(self.origin + self.size * centres)
        depth = self.shape.sides.column().distance(unscaled[None]).min(axis=0) / self.size
        room = jnp.concatenate([jnp.abs(inward) / 2, plan.room * jnp.minimum(span.real, span.imag)])
        used = self.shape.contains(unscaled) & (depth > room)
        safe = jnp.where(used, centres, centres[jnp.argmax(used)])
        spline = Spline.through(centres, used)
        values, slopes = spline.terms(self.nodes.ravel())
        rises = dot(slopes, self.normal.reshape(-1, 1))
        return Interior(spline, self._root(safe.real, safe.imag), used, values, rises)

    def edge_scope(self, name: str) -> tuple[Int[np.ndarray, "chosen"], Scope]:
        """The elements of the edges called `name`, and the scope at their nodes."""
        chosen = np.flatnonzero(np.isin(self.mesh.side, self.shape.sides_of(name)))
        low = self.placed.low[chosen, None]
        high = self.placed.high[chosen, None]
        fractions = low + (high - low) * self._fractions[chosen]
        return chosen, self.shape.along(self.scope, name, self.mesh.side[chosen, None], fractions)

    def influence(
        self,
        element: Int[np.ndarray, "unknowns"],
        t: Float[np.ndarray, "unknowns"],
        sharing: Sharing,
    ) -> Influence:
        """The equation at the points `t` of some elements, and then at the centres."""
        count = self.nodes.size
        shapes = self.basis.at(t) * self.root[element]
        targets = self.elements.pick(element).point(t)
        target_root = shapes.sum(axis=1)
        if (interior := self.interior) is not None:
            targets = jnp.concatenate([targets, interior.spline.centres])
            target_root = jnp.concatenate([target_root, interior.root])
        integrals = layer_potentials(self.elements, targets, self.mesh.degree)
        inner = len(targets) - len(t)
        single = (integrals.single * self.speed[..., None]).reshape(count, -1)
        double = (integrals.double * self.sense[..., None]).reshape(count, -1)
        root = self.root.reshape(-1, 1)
        rise = self.root_rise.reshape(-1, 1)
        scale = 1 / target_root[None]
        matrix = double * root + single * rise
        free_term = double.sum(axis=0)
        defect = matrix.sum(axis=0) - free_term * target_root
        # The temperature at each target, as a combination of the nodes'.
        mine = jnp.arange(len(self.nodes))[:, None] == np.append(element, [-1] * inner)[None]
        own = jnp.where(mine[:, None], jnp.pad(shapes.T, ((0, 0), (0, inner)))[None], 0.0)
        own = own.reshape(count, -1) * scale
        if interior is None:
            matrix -= own * matrix.sum(axis=0)[None]
            worst = jnp.abs(defect * scale[0]).max()
            return Influence(matrix * scale, single * (self.size / root) * scale, worst, rise)

        # A centre that is not used gets an equation of its own, which touches nothing else.
        used = jnp.concatenate([np.ones(len(t), bool), interior.used])[None]
        at_centres = jnp.eye(inner, len(targets), len(t))
        domain = free_term[:, None] * interior.spline.terms(targets)[0]
        domain -= double.T @ interior.values + single.T @ interior.rises
        domain = jnp.where(used, (domain @ interior.spline.matrix).T, at_centres)
        single = jnp.where(used, single, 0.0)
        matrix = jnp.where(used, matrix, 0.0)
        extra, source = self._balance(single, domain, jnp.where(used[0], defect, 0.0), sharing)
        matrix = jnp.concatenate([matrix + single * extra, domain * source])
        matrix -= jnp.concatenate([own, at_centres]) * jnp.where(used, matrix.sum(axis=0)[None], 1)
        on_flux = single * (self.size / root) * scale
        return Influence(matrix * scale, on_flux, jnp.zeros(()), rise + extra, source)

    def _balance(
        self,
        single: Float[Array, "nodes targets"],
        domain: Float[Array, "centres targets"],
        defect: Float[Array, "targets"],
        sharing: Sharing,
    ) -> tuple[Float[Array, "nodes 1"], Float[Array, "centres 1"]]:
        """An addition to ∂s/∂n, and ∇²s at the centres, that cancel the defect."""
        unit = jax.lax.stop_gradient(1 / self.speed.ravel()[sharing.first])
        by_unknown = sharing.summed(single) * unit[:, None]
        matrix = jnp.concatenate([by_unknown, domain]).T
        found = solver_for(matrix)(lambda x: matrix @ x, -defect)
        return (found[: len(unit)] * unit)[sharing.unknown, None], found[len(unit) :, None]
