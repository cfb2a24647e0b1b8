"""The Galerkin form of the heat equation on a `Space`, as functions of the nodal temperatures u:

    d enthalpy(u)/dt = loads(u, t) - m * conduction(u),    u = dirichlet_values(t) where prescribed.

For the basis function φ of a node, and with m the memory of the law (1 for Fourier's),

    enthalpy = ∫ φ ∫ ρc dT dV,    conduction = ∫ k ∇φ · ∇T dV,    loads = ∫ φ g dV + ∮ φ q dA.

The loads are the right-hand side: sources g, and the inflows q of Neumann faces (a flux), Robin
faces (convection, radiation) and imperfect joints. Dirichlet faces are imposed at their nodes.
Every matrix that a solver needs is a Jacobian of these functions.
"""

import copy
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE, Scope
from diffheat.numerics import linalg
from diffheat.numerics.arrays import AnyArray, Scalar
from diffheat.numerics.operators import Operator
from diffheat.solvers.base import Reading
from diffheat.solvers.mesh.quadrature import Points, Space
from diffheat.solvers.sensors import Probes
from diffheat.solvers.solution import Solution

Nodal: TypeAlias = Float[Array, "nodes"]
"""A temperature or a heat at each node."""
FourierTerms: TypeAlias = Float[Array, "terms"]
"""All that a law's memory acts on: the conduction at the nodes, then the reported fluxes."""


class LoadTerm(NamedTuple):
    """The heat that enters at some quadrature points. The nodes receive `heat @ basis`."""

    basis: Float[AnyArray, "points nodes"] | Operator
    heat: Float[Array, "points"]


class GradientFluxes(NamedTuple):
    """The reported fluxes that come from the gradient: at the probes, and into Dirichlet faces."""

    at_probes: Float[Array, "sensors dimensions"]
    into_faces: dict[str, Array]


class System:
    """A problem on a mesh, with the probes at which it is read."""

    def __init__(self, space: Space, problem: Problem, probes: Probes) -> None:
        self.space = space
        self.problem = problem
        self.probes = probes
        self.layers = problem.layers
        self.scope = problem.scope(jnp)
        self.dirichlet_faces = [
            name for name in space.faces if problem.fixed_temperature(name) is not None
        ]
        self._dirichlet_counts = np.zeros(space.size)
        for name in self.dirichlet_faces:
            self._dirichlet_counts[space.faces[name].nodes] += 1
        self.is_dirichlet = self._dirichlet_counts > 0
        self._located = space.locate(probes.positions)
        by_layer = [jnp.where(owned[:, None], points.basis, 0) for points, owned in self._located]
        self.probe_basis: Float[Array, "sensors nodes"] = sum(by_layer[1:], by_layer[0])

    def with_inputs(self, problem: Problem) -> Self:
        """The same body and mesh under another problem's loads."""
        other = copy.copy(self)
        other.problem = problem
        other.layers = problem.layers
        other.scope = problem.scope(jnp)
        return other

    def _at(self, points: Points, u: Nodal, t: Scalar = 0.0) -> Scope:
        return points.scope(self.scope, T=points.basis @ u, t=t)

    def initial(self) -> Nodal:
        """The initial temperature; if it varies, its projection, which keeps the enthalpy."""
        value = self.problem.initial_temperature
        size = self.space.size
        if not self.scope.reads(value) & SPACE:
            return jnp.full(size, self.scope(value))
        mass = jnp.zeros((size, size))
        right = jnp.zeros(size)
        for layer, points in zip(self.layers, self.space.layers, strict=True):
            scope = points.scope(self.scope)
            weights = points.weights
            if all(value is not None for value in layer.material.values()):
                weights = weights * layer.material.capacity_at(scope.at(T=scope(value)))
            mass += points.basis.T @ (weights[:, None] * points.basis)
            right += (weights * scope(value)) @ points.basis
        return linalg.inverse(mass) @ right

    def initial_readings(self) -> Float[Array, "sensors"]:
        """The initial temperature at the probes, free of the mesh."""
        value = self.problem.initial_temperature
        return sum(
            (jnp.where(owned, at.scope(self.scope)(value), 0) for at, owned in self._located),
            jnp.zeros(len(self.probes.positions)),
        )

    def enthalpy_gain(self, u: Nodal, old: Nodal) -> Nodal:
        """enthalpy(u) - enthalpy(old). Its Jacobian is the mass matrix."""
        total = jnp.zeros_like(u)
        for layer, points in zip(self.layers, self.space.layers, strict=True):
            before = points.basis @ old
            change = points.basis @ (u - old)
            mean = layer.material.mean_capacity(points.scope(self.scope), before, before + change)
            total += (points.weights * mean * change) @ points.basis
        return total

    def _flux(self, layer: int, points: Points, u: Nodal) -> Float[Array, "dimensions points"]:
        """-k ∇T."""
        conductivity = self.layers[layer].material.conductivity_at(self._at(points, u))
        # Taking a constant off keeps a uniform temperature from leaking heat by rounding.
        return -jnp.reshape(conductivity, (1, -1)) * (points.gradient @ (u - u[0]))

    def conduction(self, u: Nodal) -> Nodal:
        """The heat that Fourier's law takes from each node in a second."""
        total = jnp.zeros_like(u)
        for layer, points in enumerate(self.space.layers):
            weighted = self._flux(layer, points, u) * points.weights[None]
            total -= weighted.ravel() @ points.gradient.reshape(-1, len(u))
        return total

    def load_terms(self, u: Nodal, t: Scalar) -> list[LoadTerm]:
        """The parts of `loads`: Neumann and Robin faces, sources, and imperfect joints."""
        terms = []
        for name, face in self.space.faces.items():
            if name in self.problem.boundaries and name not in self.dirichlet_faces:
                for points in face.pieces.values():
                    inflow = self.problem.inflow(name, self._at(points, u, t))
                    terms.append(LoadTerm(points.basis, points.weights * inflow))
        for index, layer in enumerate(self.layers):
            sources = [layer.source, *(plane.strength for plane in layer.plane_sources)]
            places = [self.space.layers[index], *self.space.planes[index]]
            for source, points in zip(sources, places, strict=True):
                if source is not None:
                    strength = self._at(points, u, t)(source)
                    terms.append(LoadTerm(points.basis, points.weights * strength))
        for index, (points, drop) in self.space.contacts.items():
            conductance = self._at(points, u, t)(self.layers[index].contact_conductance)
            terms.append(LoadTerm(drop, -points.weights * conductance * (drop @ u)))
        return terms

    def loads(self, u: Nodal, t: Scalar) -> Nodal:
        """The heat that boundaries, sources and imperfect joints bring to each node in a second."""
        total = jnp.zeros_like(u)
        for basis, heat in self.load_terms(u, t):
            total += heat @ basis
        return total

    def dirichlet_values(self, t: Scalar) -> Nodal:
        """The prescribed temperatures, and 0 at other nodes. A corner takes its faces' mean."""
        total = jnp.zeros(self.space.size)
        for name in self.dirichlet_faces:
            face = self.space.faces[name]
            extent = next(iter(face.pieces.values())).extent
            scope = self.scope.at(extent, t=t, **face.node_variables)
            values = scope(self.problem.fixed_temperature(name))
            values = values / self._dirichlet_counts[face.nodes]
            total += values @ (face.nodes[:, None] == np.arange(self.space.size)).astype(float)
        return total

    def _gradient_fluxes(self, u: Nodal) -> GradientFluxes:
        at_probes = sum(
            (
                jnp.where(owned[:, None], self._flux(layer, points, u).T, 0)
                for layer, (points, owned) in enumerate(self._located)
            ),
            jnp.zeros(self.probes.positions.shape),
        )
        into_faces = {}
        for name in self.dirichlet_faces:
            face = self.space.faces[name]
            pieces = [-face.normal @ self._flux(i, at, u) for i, at in face.pieces.items()]
            into_faces[name] = self._mean(name, pieces)
        return GradientFluxes(at_probes, into_faces)

    def fourier_terms(self, u: Nodal) -> FourierTerms:
        at_probes, into_faces = self._gradient_fluxes(u)
        faces = [flux[None] for flux in into_faces.values()]
        return jnp.concatenate([self.conduction(u), at_probes.ravel(), *faces])

    def _fluxes_among(self, terms: FourierTerms) -> GradientFluxes:
        positions = self.probes.positions
        fluxes = terms[self.space.size :]
        at_probes = fluxes[: positions.size].reshape(positions.shape)
        faces = enumerate(self.dirichlet_faces, positions.size)
        return GradientFluxes(at_probes, {name: fluxes[index] for index, name in faces})

    def _mean(self, face: str, pieces: list[AnyArray]) -> Array:
        """The mean over a face of values at the quadrature points of its pieces."""
        weights = [points.weights for points in self.space.faces[face].pieces.values()]
        total = sum(jnp.sum(w * values) for w, values in zip(weights, pieces, strict=True))
        return jnp.divide(total, sum(jnp.sum(w) for w in weights))

    def observe(self, u: Nodal, t: Scalar, lagged: FourierTerms | None = None) -> Reading:
        """Under a law with memory, the `lagged` terms give the fluxes in place of the gradient."""
        fluxes = self._gradient_fluxes(u) if lagged is None else self._fluxes_among(lagged)
        surface = {}
        net = dict(fluxes.into_faces)
        for name, face in self.space.faces.items():
            scopes = [self._at(points, u, t) for points in face.pieces.values()]
            surface[name] = self._mean(name, [scope["T"] for scope in scopes])
            if name not in self.dirichlet_faces:
                net[name] = self._mean(name, [self.problem.inflow(name, at) for at in scopes])
        flux = fluxes.at_probes[:, 0] if fluxes.at_probes.shape[1] == 1 else fluxes.at_probes
        return Reading(self.probe_basis @ u, flux, surface, net)

    def solution(
        self,
        readings: Reading,
        times: Float[Array, "times"] | None,
        ok: bool | Array = True,
        limits: tuple[Nodal, Nodal] | None = None,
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
