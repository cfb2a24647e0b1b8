"""The boundary integral equation of a plate.

With s = √k, the field v = sT obeys ∇²v = (∇²s) T. A spline through the right side at the centres
has a known particular solution û, and w = v - û is harmonic:

    c w(z₀) = ∮ G ∂w/∂n ds - ∮ w ∂G/∂n ds,     G = -ln(r / L) / 2π,     ∂v/∂n = T ∂s/∂n + q / s,

where q is the flux into the plate. L, the side of the square around the plate, is at least 1.69
times the length at which this kernel is singular. The same expression for T = 1 stands in for
c s(z₀). That gives the corners' free terms, and makes a uniform temperature exact at any level.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.plate import Plate
from diffheat.model.problem import Problem
from diffheat.model.values import Scope
from diffheat.numerics import reciprocity
from diffheat.numerics.arcs import Arcs
from diffheat.numerics.potentials import Panels, basis, layers
from diffheat.solvers.plate_mesh import Centres, PlateMesh

# Nearer to an edge than this share of the plate's size, its own values are used.
_ON_EDGE = 1e-7
_BATCH = 2048


class Operator(NamedTuple):
    """0 = T @ on_temperature + q @ on_flux, with a column for each target.

    T holds the nodes and then the centres. `defect` is how far T = 1 was from obeying the equation.
    """

    on_temperature: jax.Array
    on_flux: jax.Array
    defect: jax.Array


def _dot(one: jax.Array, other: jax.Array) -> jax.Array:
    return one.real * other.real + one.imag * other.imag


class PlateSystem:
    """Arrays by node have shape (elements, degree + 1). Lengths are in units of L."""

    def __init__(
        self, problem: Problem, plate: Plate, mesh: PlateMesh, centres: Centres | None
    ) -> None:
        self.plate, self.mesh, self.scope = plate, mesh, problem.scope(jnp)
        self.shape, self.basis = plate.shape(self.scope), basis(mesh.degree)
        self.placed = mesh.place(problem, self.shape)
        self.size, self.origin = self.shape.size, sum(self.shape.box) / 2
        arcs = self.placed.arcs
        self.panels = Panels.of(Arcs(self.scaled(arcs.start), self.scaled(arcs.end), arcs.turn))
        self.sense = self.shape.sense[mesh.side][:, None]
        column, t = self.panels.pick((slice(None), None)), self.basis.nodes[None]
        velocity = column.velocity(t)
        self.speed, self.nodes = jnp.abs(velocity), column.point(t)
        self.normal = -1j * self.sense * velocity / self.speed
        self.weights = self.speed * self.basis.weights[None]

        # Values are read just inside each element, so that both sides of a jump are kept.
        self._shares = column.share(t * (1 - 1e-11 / jax.lax.stop_gradient(self.speed)))
        self.root, slope = self._root_and_slope(column.point(t * (1 - 1e-9)) - 1e-13 * self.normal)
        self.root_rise = _dot(slope, self.normal)
        self.centres = None if centres is None else self._place(centres)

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

    def _place(self, plan: Centres) -> jax.Array:
        """The centres. Sets which are `used`, and the `spline` that takes their T to û."""
        panels, span = self.panels.pick(plan.element), (self.shape.box[1] - self.origin) / self.size
        inward = 2j * self.sense[plan.element, 0] * panels.velocity(plan.t) * plan.depth
        free = span.real * (2 * plan.free.real - 1) + 1j * span.imag * (2 * plan.free.imag - 1)
        centres = jnp.concatenate([panels.point(plan.t) + inward, free])
        unscaled = jax.lax.stop_gradient(self.origin + self.size * centres)
        depth = self.shape.sides.column().distance(unscaled[None]).min(axis=0)
        self.used = self.shape.contains(unscaled) & (depth > 10 * _ON_EDGE * self.size)
        safe = jnp.where(self.used, centres, centres[jnp.argmax(self.used)])

        def slope(points: jax.Array) -> jax.Array:
            return self._root_and_slope(points)[1]

        bends = [jax.jvp(slope, (safe,), (jnp.full_like(safe, step),))[1] for step in (1, 1j)]
        self.centre_root = self._root(safe.real, safe.imag)
        source = bends[0].real + bends[1].imag
        self.spline = reciprocity.coefficients(centres, self.used) * source[None]
        values, slopes = reciprocity.particular(self.nodes.ravel(), centres)
        self._particular = values, _dot(slopes, self.normal.reshape(-1, 1))
        return centres

    def edge_scope(self, name: str) -> tuple[np.ndarray, Scope]:
        """The elements of the edges called `name`, and the scope at their nodes."""
        chosen = np.flatnonzero(np.isin(self.mesh.side, self.shape.sides_of(name)))
        low, high = self.placed.low[chosen, None], self.placed.high[chosen, None]
        shares = low + (high - low) * self._shares[chosen]
        return chosen, self.shape.along(self.scope, name, self.mesh.side[chosen, None], shares)

    def operator(self, element: np.ndarray, t: np.ndarray) -> Operator:
        """The equation at the points `t` of some elements, and then at the centres."""
        count, shapes = self.nodes.size, self.basis.at(t)
        targets = self.panels.pick(element).point(t)
        here = (shapes * self.root[element]).sum(axis=1)
        if self.centres is not None:
            targets = jnp.concatenate([targets, self.centres])
            here = jnp.concatenate([here, self.centre_root])
        integrals = layers(self.panels, targets, self.mesh.degree)
        single = (integrals.single * self.speed[..., None]).reshape(count, -1)
        double = (integrals.double * self.sense[..., None]).reshape(count, -1)
        root, rise = self.root.reshape(-1, 1), self.root_rise.reshape(-1, 1)
        matrix, free_term = double * root + single * rise, double.sum(axis=0)
        if self.centres is not None:
            own = free_term[:, None] * reciprocity.particular(targets, self.centres)[0]
            domain = own - double.T @ self._particular[0] - single.T @ self._particular[1]
            matrix = jnp.concatenate([matrix, (domain @ self.spline).T])
        total, edge = matrix.sum(axis=0), np.arange(len(t))
        rows = element[:, None] * shapes.shape[1] + np.arange(shapes.shape[1])
        weights = shapes * self.root[element] * (total / here)[edge, None]
        matrix = matrix.at[rows, edge[:, None]].add(-weights)
        defect, on_flux = jnp.abs(total / here - free_term), single * (self.size / root)
        if self.centres is not None:
            used, inner = (
                jnp.concatenate([np.ones(len(t), bool), self.used]),
                np.arange(len(self.used)),
            )
            diagonal = jnp.where(self.used, total[len(t) :], here[len(t) :])
            matrix = (
                jnp.where(used[None], matrix, 0.0).at[count + inner, len(t) + inner].add(-diagonal)
            )
            on_flux, defect = jnp.where(used[None], on_flux, 0.0), jnp.where(used, defect, 0.0)
        return Operator(matrix / here[None], on_flux / here[None], defect.max())

    def read(self, temperatures: jax.Array, flux: jax.Array, points: jax.Array) -> tuple[Any, Any]:
        """The temperature and the complex heat flux at `points`, in m, from the solved values.

        T is the ratio of v for the solution to v for T = 1. The two share a last axis.
        """
        count, level = self.nodes.size, temperatures[0]
        both = jnp.stack([temperatures - level, jnp.ones_like(temperatures)], axis=-1)
        at_nodes = both[:count].reshape(*self.nodes.shape, 2)
        loads = jnp.stack([flux * self.size / self.root, 0 * flux], axis=-1)
        v, rise = at_nodes * self.root[..., None], at_nodes * self.root_rise[..., None] + loads
        w, w_rise, terms = v, rise, None
        if self.centres is not None:
            terms = self.spline @ both[count:]
            w = v - (self._particular[0] @ terms).reshape(v.shape)
            w_rise = rise - (self._particular[1] @ terms).reshape(v.shape)

        def at(points: jax.Array) -> tuple[jax.Array, jax.Array]:
            inside = self._inside(w, w_rise, terms, points)
            *edge, distance = self._on_edge(v, rise, points)
            unscaled = jax.lax.stop_gradient(self.origin + self.size * points)
            deep = ((distance > _ON_EDGE) & self.shape.contains(unscaled))[:, None]
            value, slope = (jnp.where(deep, *pair) for pair in zip(inside, edge, strict=True))
            ratio = value[:, 0] / value[:, 1]
            flow = (ratio * slope[:, 1] - slope[:, 0]) * value[:, 1] / self.size
            return jnp.where(deep[:, 0] | (distance < 2e-4), level + ratio, jnp.nan), flow

        points = self.scaled(points)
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
        if self.centres is None:
            return value, slope
        values, slopes = reciprocity.particular(points, self.centres)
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
