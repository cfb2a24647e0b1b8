"""The temperature and the heat flux anywhere in a solved plate.

With the symbols of integral_equation.py, Green's representation gives w at an interior point,

    w(z₀) = ∮ G ∂w/∂n ds - ∮ w ∂G/∂n ds,     and then     v = w + û.

T is the ratio of v for the solution to v for T = 1. The two share a last axis, of length 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from diffheat.model.plate.shape import SLACK
from diffheat.numerics.jax_tools import stored
from diffheat.solvers.boundary_elements.integral_equation import Influence, PlateSystem
from diffheat.solvers.boundary_elements.kernels import dot, layer_potentials

# Nearer to an edge than this fraction of the plate's size, the edge's own values are used.
_ON_EDGE = 1e-7
# Points are read so many at a time, which bounds the memory.
_BATCH = 2048


class _Trace(NamedTuple):
    """A field at the nodes, and its slope along the outward normal."""

    value: Float[Array, "elements nodes 2"]
    rise: Float[Array, "elements nodes 2"]


class _AtPoints(NamedTuple):
    value: Float[Array, "points 2"]
    gradient: Complex[Array, "points 2"]


class PlateField:
    """From the temperatures of the nodes and centres, and the flux into each node."""

    def __init__(
        self,
        system: PlateSystem,
        influence: Influence,
        temperatures: Float[Array, "nodes+centres"],
        flux: Float[Array, "nodes"],
    ) -> None:
        self.system = system
        self._level = temperatures[0]
        count = system.nodes.size
        shape = (*system.nodes.shape, 2)
        both = jnp.stack([temperatures - self._level, jnp.ones_like(temperatures)], axis=-1)
        from_flux = jnp.stack([flux * system.size / system.root.ravel(), 0 * flux], axis=-1)
        v = _Trace(
            (both[:count] * system.root.reshape(-1, 1)).reshape(shape),
            (both[:count] * influence.root_rise + from_flux).reshape(shape),
        )
        w = v
        self._coefficients = None
        if system.interior is not None and influence.source is not None:
            self._coefficients = system.interior.spline.matrix @ (influence.source * both[count:])
            w = _Trace(
                v.value - (system.interior.values @ self._coefficients).reshape(shape),
                v.rise - (system.interior.rises @ self._coefficients).reshape(shape),
            )
        self._v = stored(v)
        self._w = stored(w)

    def read(
        self, points: Complex[Array, "points"]
    ) -> tuple[Float[Array, "points"], Complex[Array, "points"]]:
        """The temperature and the heat flux at `points`, in m. Both are NaN outside the plate."""
        points = self.system.scaled(points)
        if len(points) <= _BATCH:
            return self._read_scaled(points)
        batches = jnp.resize(points, (-(-len(points) // _BATCH), _BATCH))
        found = jax.lax.map(self._read_scaled, batches)
        return jax.tree.map(lambda part: part.ravel()[: len(points)], found)

    def _read_scaled(
        self, points: Complex[Array, "points"]
    ) -> tuple[Float[Array, "points"], Complex[Array, "points"]]:
        system = self.system
        inside = self._inside(points)
        on_edge, distance = self._on_edge(points)
        unscaled = jax.lax.stop_gradient(system.origin + system.size * points)
        deep = ((distance > _ON_EDGE) & system.shape.contains(unscaled))[:, None]
        value = jnp.where(deep, inside.value, on_edge.value)
        gradient = jnp.where(deep, inside.gradient, on_edge.gradient)
        ratio = value[:, 0] / value[:, 1]
        flux = (ratio * gradient[:, 1] - gradient[:, 0]) * value[:, 1] / system.size
        in_plate = deep[:, 0] | (distance < 2 * SLACK)
        return jnp.where(in_plate, self._level + ratio, jnp.nan), jnp.where(in_plate, flux, jnp.nan)

    def _inside(self, points: Complex[Array, "points"]) -> _AtPoints:
        """v and its gradient. The gradient of w is the Cauchy integral of its boundary values."""
        system = self.system
        integrals = layer_potentials(system.elements, points, system.mesh.degree)
        sense = system.sense[..., None]
        across = self._w.rise * system.speed[..., None]
        differentiate = system.basis.at(system.basis.nodes, derivative=True)
        along = jnp.einsum("ij,ejc->eic", differentiate, self._w.value)
        value = jnp.einsum("ejp,ejc->pc", integrals.single, across)
        value += jnp.einsum("ejp,ejc->pc", integrals.double, sense * self._w.value)
        density = jax.lax.complex(sense * along, across)
        gradient = jnp.conj(jnp.einsum("ejp,ejc->pc", integrals.cauchy, density))
        if system.interior is not None and self._coefficients is not None:
            terms, term_gradients = system.interior.spline.terms(points)
            value += terms @ self._coefficients
            gradient += term_gradients @ self._coefficients.astype(complex)
        return _AtPoints(value, gradient)

    def _on_edge(
        self, points: Complex[Array, "points"]
    ) -> tuple[_AtPoints, Float[Array, "points"]]:
        """v and its gradient from the nearest element, to first order; and the distance to it."""
        system = self.system
        v, rise = self._v
        column = jax.lax.stop_gradient(system.elements.column())
        fixed = jax.lax.stop_gradient(points)[None]
        n, d = column.preimage(fixed)
        t_on_each = jnp.clip(dot(n, d) / (dot(d, d) + 1e-300), -1, 1)
        gaps = jnp.abs(column.point(t_on_each) - fixed)
        element = jnp.argmin(gaps, axis=0)
        t = t_on_each[element, np.arange(len(points))]
        nearest = system.elements.pick(element)
        shapes = system.basis.at(t)[..., None]
        velocity = nearest.velocity(t)[:, None]
        along = (system.basis.at(t, derivative=True)[..., None] * v[element]).sum(axis=1)
        across = (shapes * (rise * (system.speed * system.sense)[..., None])[element]).sum(axis=1)
        gradient = jax.lax.complex(along, -across) * velocity / dot(velocity, velocity)
        step = dot(gradient, (points - nearest.point(t))[:, None])
        return _AtPoints((shapes * v[element]).sum(axis=1) + step, gradient), gaps.min(axis=0)
