"""The heat equation on a `Space`, as functions of the nodal temperatures u:

d content(u)/dt = loads(u, t) - m * conduction(u),   u[fixed] = prescribed(t),

with m the memory of the law. Every matrix that a solver needs is a Jacobian of these.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.problem import Problem
from diffheat.model.values.base import SPACE, Scope
from diffheat.numerics import linalg
from diffheat.solvers.base import Probes
from diffheat.solvers.mesh.quadrature import Points, Space
from diffheat.solvers.solution import Solution


class Reading(NamedTuple):
    """What is reported at one time: at the probes, and by face."""

    temperature: jax.Array
    heat_flux: jax.Array
    surface_temperature: dict[str, jax.Array]
    net_flux: dict[str, jax.Array]


class System:
    def __init__(self, space: Space, problem: Problem, probes: Probes) -> None:
        self.space, self.problem, self.probes = space, problem, probes
        self.layers, self.scope = problem.layers, problem.scope(jnp)
        self.held = [name for name in space.faces if problem.fixed_temperature(name) is not None]
        self._holds = np.zeros(space.size)
        for name in self.held:
            self._holds[space.faces[name].nodes] += 1
        self.is_fixed = self._holds > 0
        self._located = space.locate(probes.positions)
        self.probe_basis: Any = sum(
            jnp.where(owned[:, None], points.basis, 0) for points, owned in self._located
        )

    def with_inputs(self, problem: Problem) -> "System":
        """The same body and mesh under another problem's loads."""
        other = copy.copy(self)
        other.problem, other.layers, other.scope = problem, problem.layers, problem.scope(jnp)
        return other

    def _at(self, points: Points, u: jax.Array, t: Any = 0.0) -> Scope:
        return points.scope(self.scope, T=points.basis @ u, t=t)

    def initial(self) -> jax.Array:
        """The initial temperature; if it varies, its projection, which keeps the heat content."""
        value, size = self.problem.initial_temperature, self.space.size
        if not self.scope.reads(value) & SPACE:
            return jnp.full(size, self.scope(value))
        mass, right = jnp.zeros((size, size)), jnp.zeros(size)
        for layer, points in zip(self.layers, self.space.layers, strict=True):
            scope = points.scope(self.scope)
            weights = points.weights
            if all(value is not None for value in layer.material.values()):
                weights = weights * layer.material.capacity_at(scope.at(T=scope(value)))
            mass += points.basis.T @ (weights[:, None] * points.basis)
            right += (weights * scope(value)) @ points.basis
        return linalg.inverse(mass) @ right

    def initial_readings(self) -> jax.Array:
        """The initial temperature at the probes, free of the mesh."""
        value = self.problem.initial_temperature
        return sum(
            (jnp.where(owned, at.scope(self.scope)(value), 0) for at, owned in self._located),
            jnp.zeros(len(self.probes.positions)),
        )

    def content(self, u: jax.Array, old: jax.Array) -> jax.Array:
        """The heat gained at each node in going from `old` to `u`."""
        total = jnp.zeros_like(u)
        for layer, points in zip(self.layers, self.space.layers, strict=True):
            before, change = points.basis @ old, points.basis @ (u - old)
            mean = layer.material.mean_capacity(points.scope(self.scope), before, before + change)
            total += (points.weights * mean * change) @ points.basis
        return total

    def _flux(self, layer: int, points: Points, u: jax.Array) -> jax.Array:
        """-k grad T, shape (d, q)."""
        conductivity = self.layers[layer].material.conductivity_at(self._at(points, u))
        # Taking a constant off keeps a uniform temperature from leaking heat by rounding.
        return -jnp.reshape(conductivity, (1, -1)) * (points.gradient @ (u - u[0]))

    def conduction(self, u: jax.Array) -> jax.Array:
        """The heat that Fourier's law takes from each node."""
        total = jnp.zeros_like(u)
        for layer, points in enumerate(self.space.layers):
            weighted = self._flux(layer, points, u) * points.weights[None]
            total -= weighted.ravel() @ points.gradient.reshape(-1, len(u))
        return total

    def load_terms(self, u: jax.Array, t: Any) -> list[tuple[Any, jax.Array]]:
        """Pairs (matrix (q, n), heat (q,)) whose products add up to `loads`."""
        terms = []
        for name, face in self.space.faces.items():
            if name in self.problem.boundaries and name not in self.held:
                for points in face.pieces.values():
                    inflow = self.problem.inflow(name, self._at(points, u, t))
                    terms.append((points.basis, points.weights * inflow))
        for index, layer in enumerate(self.layers):
            sources = [layer.source, *(plane.strength for plane in layer.plane_sources)]
            places = [self.space.layers[index], *self.space.planes[index]]
            for source, points in zip(sources, places, strict=True):
                if source is not None:
                    terms.append((points.basis, points.weights * self._at(points, u, t)(source)))
        for index, (points, drop) in self.space.contacts.items():
            conductance = self._at(points, u, t)(self.layers[index].contact_conductance)
            terms.append((drop, -points.weights * conductance * (drop @ u)))
        return terms

    def loads(self, u: jax.Array, t: Any) -> jax.Array:
        """The heat that boundaries, sources and imperfect joints bring to each node."""
        return sum((heat @ matrix for matrix, heat in self.load_terms(u, t)), jnp.zeros_like(u))

    def prescribed(self, t: Any) -> jax.Array:
        """The temperature of the fixed nodes, and 0 elsewhere. A corner takes its faces' mean."""
        total = jnp.zeros(self.space.size)
        for name in self.held:
            face = self.space.faces[name]
            extent = next(iter(face.pieces.values())).extent
            scope = self.scope.at(extent, t=t, **face.node_variables)
            values = scope(self.problem.fixed_temperature(name)) / self._holds[face.nodes]
            total += values @ (face.nodes[:, None] == np.arange(self.space.size)).astype(float)
        return total

    def gradient_fluxes(self, u: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        """Fourier's flux at the probes (p, d), and into each face with a prescribed temperature."""
        inside = sum(
            (
                jnp.where(owned[:, None], self._flux(layer, points, u).T, 0)
                for layer, (points, owned) in enumerate(self._located)
            ),
            jnp.zeros(self.probes.positions.shape),
        )
        faces = {}
        for name in self.held:
            face = self.space.faces[name]
            pieces = [-face.normal @ self._flux(i, at, u) for i, at in face.pieces.items()]
            faces[name] = self._mean(name, pieces)
        return inside, faces

    def _mean(self, face: str, pieces: list[jax.Array]) -> Any:
        weights = [points.weights for points in self.space.faces[face].pieces.values()]
        total = sum(jnp.sum(w * values) for w, values in zip(weights, pieces, strict=True))
        return total / sum(jnp.sum(w) for w in weights)

    def observe(self, u: jax.Array, t: Any, fluxes: Any = None) -> Reading:
        """`fluxes` stands in for `gradient_fluxes(u)` under a law with memory."""
        inside, held = self.gradient_fluxes(u) if fluxes is None else fluxes
        surface, net = {}, dict(held)
        for name, face in self.space.faces.items():
            scopes = [self._at(points, u, t) for points in face.pieces.values()]
            surface[name] = self._mean(name, [scope["T"] for scope in scopes])
            if name not in held:
                net[name] = self._mean(name, [self.problem.inflow(name, at) for at in scopes])
        flux = inside[:, 0] if inside.shape[1] == 1 else inside
        return Reading(self.probe_basis @ u, flux, surface, net)

    def solution(
        self, readings: Reading, times: Any, ok: Any = True, limits: Any = None
    ) -> Solution:
        """Readings stacked over `times`. `limits`: each node's lowest and highest temperature."""
        temperature = readings.temperature
        if times is not None:
            at_start = (times <= times[0])[:, None]
            temperature = jnp.where(at_start, self.initial_readings()[None], temperature)
        ranges = {}
        if limits is not None:
            regions = {f"layer{i + 1}": nodes for i, nodes in enumerate(self.space.layer_nodes)}
            regions |= {name: face.nodes for name, face in self.space.faces.items()}
            low, high = jax.lax.stop_gradient(limits)
            ranges = {
                name: jnp.stack([low[at].min(), high[at].max()]) for name, at in regions.items()
            }
        return Solution(temperature, *readings[1:], ok=jnp.asarray(ok), ranges=ranges)
