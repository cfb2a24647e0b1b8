"""The boundary integral equation of a plate.

With s = √k, the field v = sT obeys ∇²v = (∇²s) T. A spline through the right side at the centres
has a known particular solution û (dual reciprocity), and w = v - û is harmonic:

    c w(z₀) = ∮ G ∂w/∂n ds - ∮ w ∂G/∂n ds,     G = -ln(r / L) / 2π,     ∂v/∂n = T ∂s/∂n + q / s,

where q is the flux into the plate. L, the side of the square around the plate, is at least 1.69
times the length at which this kernel is singular. The same expression for T = 1 stands in for
c s(z₀). That gives the corners' free terms, and makes a uniform temperature exact at any level.
∇²s is not differentiated out of k but solved for, as what makes s obey the discrete equation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.plate.arcs import Arcs
from diffheat.model.plate.body import Plate
from diffheat.model.plate.shape import SLACK
from diffheat.model.problem import Problem
from diffheat.model.values.base import Scope
from diffheat.numerics.factored import solver_for
from diffheat.numerics.fusion import stored
from diffheat.solvers.boundary_elements.dual_reciprocity import Spline
from diffheat.solvers.boundary_elements.kernels import Panels, basis, layers
from diffheat.solvers.boundary_elements.mesh import Centres, PlateMesh

# Nearer to an edge than this share of the plate's size, its own values are used.
_ON_EDGE = 1e-7
_BATCH = 2048


class Sharing(NamedTuple):
    """The unknown that goes with each node. `first` and `last` are the nodes of each unknown."""

    unknown: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, unknown: np.ndarray) -> "Sharing":
        order, every = np.argsort(unknown), np.arange(unknown.max() + 1)
        ranked = unknown[order]
        return cls(
            unknown, order[ranked.searchsorted(every)], order[ranked.searchsorted(every + 1) - 1]
        )

    def summed(self, rows: jax.Array) -> jax.Array:
        """Rows by node, added into rows by unknown. No more than two nodes share one."""
        return rows[self.first] + jnp.where(
            (self.first != self.last)[:, None], rows[self.last], 0.0
        )


class Operator(NamedTuple):
    """0 = T @ on_temperature + q @ on_flux, with a column for each target.

    T holds the nodes and then the centres. `defect` is how far T = 1 was from obeying the equation.
    `root_rise` is ∂s/∂n at the nodes, and `source` is ∇²s at the centres.
    """

    on_temperature: jax.Array
    on_flux: jax.Array
    defect: jax.Array
    root_rise: jax.Array
    source: Any = None


class Interior(NamedTuple):
    """The spline; s and `used` at its centres; its terms and their normal slopes at the nodes."""

    spline: Spline
    root: jax.Array
    used: jax.Array
    values: jax.Array
    rises: jax.Array


def _dot(one: jax.Array, other: jax.Array) -> jax.Array:
    return one.real * other.real + one.imag * other.imag


class PlateSystem:
    """Arrays by node have shape (elements, degree + 1). Lengths are in units of L."""

    def __init__(
        self, problem: Problem, plate: Plate, mesh: PlateMesh, centres: Centres | None
    ) -> None:
        self.plate, self.mesh, self.scope = plate, mesh, problem.scope(jnp)
        self.shape, self.basis = plate.shape(self.scope), basis(mesh.degree)
        self.placed = stored(mesh.place(problem, self.shape))
        self.size, self.origin = stored((self.shape.size, sum(self.shape.box) / 2))
        arcs = self.placed.arcs
        self.panels = Panels.of(Arcs(self.scaled(arcs.start), self.scaled(arcs.end), arcs.turn))
        self.sense = stored(self.shape.sense[mesh.side][:, None])
        column, t = self.panels.pick((slice(None), None)), self.basis.nodes[None]
        velocity = column.velocity(t)
        self.speed, self.nodes = stored((jnp.sqrt(_dot(velocity, velocity)), column.point(t)))
        self.normal = stored(-1j * velocity * (self.sense / self.speed))
        self.weights = self.speed * self.basis.weights[None]

        # Values are read just inside each element, so that both sides of a jump are kept.
        self._shares = column.share(t * (1 - 1e-11 / jax.lax.stop_gradient(self.speed)))
        self.root, slope = self._root_and_slope(column.point(t * (1 - 1e-9)) - 1e-13 * self.normal)
        self.root_rise = stored(_dot(slope, self.normal))
        self.interior = None if centres is None else self._place(centres)

    def scaled(self, points: jax.Array) -> jax.Array:
        return (points - self.origin) * (1 / self.size)

    def _root(self, x: jax.Array, y: jax.Array) -> jax.Array:
        x, y = self.origin.real + self.size * x, self.origin.imag + self.size * y
        there = self.scope.at(self.shape.extent, x=x, y=y)
        return jnp.sqrt(jnp.broadcast_to(there(self.plate.conductivity), x.shape))

    def _root_and_slope(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, y, ones = points.real, points.imag, jnp.ones(points.shape)
        root, along_x = jax.jvp(lambda x: self._root(x, y), (x,), (ones,))
        return root, jax.lax.complex(along_x, jax.jvp(lambda y: self._root(x, y), (y,), (ones,))[1])

    def _place(self, plan: Centres) -> Interior:
        panels, span = self.panels.pick(plan.element), (self.shape.box[1] - self.origin) / self.size
        inward = 2j * self.sense[plan.element, 0] * panels.velocity(plan.t) * plan.depth
        free = span.real * (2 * plan.free.real - 1) + 1j * span.imag * (2 * plan.free.imag - 1)
        centres = stored(jnp.concatenate([panels.point(plan.t) + inward, free]))
        unscaled = jax.lax.stop_gradient(self.origin + self.size * centres)
        depth = self.shape.sides.column().distance(unscaled[None]).min(axis=0) / self.size
        room = jnp.concatenate([jnp.abs(inward) / 2, plan.room * jnp.minimum(span.real, span.imag)])
        used = self.shape.contains(unscaled) & (depth > room)
        safe = jnp.where(used, centres, centres[jnp.argmax(used)])
        spline = Spline.through(centres, used)
        values, slopes = spline.terms(self.nodes.ravel())
        rises = _dot(slopes, self.normal.reshape(-1, 1))
        return Interior(spline, self._root(safe.real, safe.imag), used, values, rises)

    def edge_scope(self, name: str) -> tuple[np.ndarray, Scope]:
        """The elements of the edges called `name`, and the scope at their nodes."""
        chosen = np.flatnonzero(np.isin(self.mesh.side, self.shape.sides_of(name)))
        low, high = self.placed.low[chosen, None], self.placed.high[chosen, None]
        shares = low + (high - low) * self._shares[chosen]
        return chosen, self.shape.along(self.scope, name, self.mesh.side[chosen, None], shares)

    def operator(self, element: np.ndarray, t: np.ndarray, sharing: Sharing) -> Operator:
        """The equation at the points `t` of some elements, and then at the centres."""
        count, shapes = self.nodes.size, self.basis.at(t) * self.root[element]
        targets, here = self.panels.pick(element).point(t), shapes.sum(axis=1)
        if (interior := self.interior) is not None:
            targets = jnp.concatenate([targets, interior.spline.centres])
            here = jnp.concatenate([here, interior.root])
        integrals, inner = layers(self.panels, targets, self.mesh.degree), len(targets) - len(t)
        single = (integrals.single * self.speed[..., None]).reshape(count, -1)
        double = (integrals.double * self.sense[..., None]).reshape(count, -1)
        root, rise, scale = self.root.reshape(-1, 1), self.root_rise.reshape(-1, 1), 1 / here[None]
        matrix, free_term = double * root + single * rise, double.sum(axis=0)
        defect = matrix.sum(axis=0) - free_term * here
        # The temperature at each target, as a combination of the nodes'.
        mine = jnp.arange(len(self.nodes))[:, None] == np.append(element, [-1] * inner)[None]
        own = jnp.where(mine[:, None], jnp.pad(shapes.T, ((0, 0), (0, inner)))[None], 0.0)
        own = own.reshape(count, -1) * scale
        if interior is None:
            matrix -= own * matrix.sum(axis=0)[None]
            worst = jnp.abs(defect * scale[0]).max()
            return Operator(matrix * scale, single * (self.size / root) * scale, worst, rise)

        used = jnp.concatenate([np.ones(len(t), bool), interior.used])[None]
        at_centres = jnp.eye(inner, len(targets), len(t))
        domain = free_term[:, None] * interior.spline.terms(targets)[0]
        domain -= double.T @ interior.values + single.T @ interior.rises
        domain = jnp.where(used, (domain @ interior.spline.matrix).T, at_centres)
        single, matrix = jnp.where(used, single, 0.0), jnp.where(used, matrix, 0.0)
        extra, source = self._balance(single, domain, jnp.where(used[0], defect, 0.0), sharing)
        matrix = jnp.concatenate([matrix + single * extra, domain * source])
        matrix -= jnp.concatenate([own, at_centres]) * jnp.where(used, matrix.sum(axis=0)[None], 1)
        on_flux = single * (self.size / root) * scale
        return Operator(matrix * scale, on_flux, jnp.zeros(()), rise + extra, source)

    def _balance(
        self, single: jax.Array, domain: jax.Array, defect: jax.Array, sharing: Sharing
    ) -> tuple[jax.Array, jax.Array]:
        """An addition to ∂s/∂n, and ∇²s at the centres, that cancel the defect: two columns."""
        unit = jax.lax.stop_gradient(1 / self.speed.ravel()[sharing.first])
        by_unknown = sharing.summed(single) * unit[:, None]
        matrix = jnp.concatenate([by_unknown, domain]).T
        found = solver_for(matrix)(lambda x: matrix @ x, -defect)
        return (found[: len(unit)] * unit)[sharing.unknown, None], found[len(unit) :, None]

    def read(
        self, operator: Operator, temperatures: jax.Array, flux: jax.Array, points: jax.Array
    ) -> tuple[Any, Any]:
        """The temperature and the complex heat flux at `points`, in m, from the solved values.

        T is the ratio of v for the solution to v for T = 1. The two share a last axis.
        """
        count, level, shape = self.nodes.size, temperatures[0], (*self.nodes.shape, 2)
        both = jnp.stack([temperatures - level, jnp.ones_like(temperatures)], axis=-1)
        loads = jnp.stack([flux * self.size / self.root.ravel(), 0 * flux], axis=-1)
        v = (both[:count] * self.root.reshape(-1, 1)).reshape(shape)
        rise = (both[:count] * operator.root_rise + loads).reshape(shape)
        w, w_rise, terms = v, rise, None
        if self.interior is not None:
            terms = self.interior.spline.matrix @ (operator.source * both[count:])
            w = v - (self.interior.values @ terms).reshape(shape)
            w_rise = rise - (self.interior.rises @ terms).reshape(shape)

        def at(points: jax.Array) -> tuple[jax.Array, jax.Array]:
            inside = self._inside(w, w_rise, terms, points)
            *edge, distance = self._on_edge(v, rise, points)
            unscaled = jax.lax.stop_gradient(self.origin + self.size * points)
            deep = ((distance > _ON_EDGE) & self.shape.contains(unscaled))[:, None]
            value, slope = (jnp.where(deep, *pair) for pair in zip(inside, edge, strict=True))
            ratio = value[:, 0] / value[:, 1]
            flow = (ratio * slope[:, 1] - slope[:, 0]) * value[:, 1] / self.size
            there = deep[:, 0] | (distance < 2 * SLACK)
            return jnp.where(there, level + ratio, jnp.nan), jnp.where(there, flow, jnp.nan)

        points, (v, rise, w, w_rise) = self.scaled(points), stored((v, rise, w, w_rise))
        if len(points) <= _BATCH:
            return at(points)
        padded = jnp.resize(points, (-(-len(points) // _BATCH), _BATCH))
        return jax.tree.map(lambda part: part.ravel()[: len(points)], jax.lax.map(at, padded))

    def _inside(self, w: jax.Array, rise: jax.Array, terms: Any, points: jax.Array) -> tuple:
        """v and its gradient. The gradient of w is the Cauchy integral of its boundary values."""
        integrals, sense = layers(self.panels, points, self.mesh.degree), self.sense[..., None]
        across = rise * self.speed[..., None]
        along = jnp.einsum("ij,ejc->eic", self.basis.at(self.basis.nodes, True), w)
        value = jnp.einsum("ejp,ejc->pc", integrals.single, across)
        value += jnp.einsum("ejp,ejc->pc", integrals.double, sense * w)
        density = jax.lax.complex(sense * along, across)
        slope = jnp.conj(jnp.einsum("ejp,ejc->pc", integrals.cauchy, density))
        if self.interior is None:
            return value, slope
        values, slopes = self.interior.spline.terms(points)
        return value + values @ terms, slope + slopes @ terms.astype(complex)

    def _on_edge(self, v: jax.Array, rise: jax.Array, points: jax.Array) -> tuple:
        """v and its gradient from the nearest element, to first order; and the distance to it."""
        column = jax.lax.stop_gradient(self.panels.pick((slice(None), None)))
        still = jax.lax.stop_gradient(points)[None]
        n, d = column.preimage(still)
        every = jnp.clip(_dot(n, d) / (_dot(d, d) + 1e-300), -1, 1)
        gaps = jnp.abs(column.point(every) - still)
        element = jnp.argmin(gaps, axis=0)
        t, panels = every[element, np.arange(len(points))], self.panels.pick(element)
        shapes, velocity = self.basis.at(t)[..., None], panels.velocity(t)[:, None]
        along = (self.basis.at(t, True)[..., None] * v[element]).sum(axis=1)
        across = (shapes * (rise * (self.speed * self.sense)[..., None])[element]).sum(axis=1)
        slope = jax.lax.complex(along, -across) * velocity / _dot(velocity, velocity)
        step = _dot(slope, (points - panels.point(t))[:, None])
        return (shapes * v[element]).sum(axis=1) + step, slope, gaps.min(axis=0)
