"""The Galerkin form of the heat equation on a `Space`, as functions of the nodal temperatures u:

    d enthalpy(u)/dt = loads(u, t) - m * conduction(u),    u = dirichlet_values(t) where prescribed.

For the basis function φ of a node, and with m the memory of the law (1 for Fourier's),

    enthalpy = ∫ φ ∫ ρc dT dV,    conduction = ∫ k ∇φ · ∇T dV,    loads = ∫ φ g dV + ∮ φ q dA.

The loads are the right-hand side: sources g, and the inflows q of Neumann faces (a flux), Robin
faces (convection, radiation) and imperfect joints. Dirichlet faces are imposed at their nodes.
Every matrix that a solver needs is a Jacobian of these functions.
"""

import copy
import dataclasses
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.linearity import sources_of
from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE, Scope
from diffheat.numerics import linalg
from diffheat.numerics.arrays import AnyArray, Scalar
from diffheat.numerics.operators import Operator
from diffheat.numerics.roots import newton
from diffheat.solvers.base import Reading
from diffheat.solvers.mesh.quadrature import Points, Space
from diffheat.solvers.sensors import Probes
from diffheat.solvers.solution import Solution

Nodal: TypeAlias = Float[Array, "nodes"]
"""A temperature or a heat at each node."""
Fields: TypeAlias = Float[Array, "fields nodes"]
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
        self._steady_start = self.steady_start() if problem.starts_steady else None

    def with_inputs(self, problem: Problem) -> Self:
        """The same body and mesh under another problem's loads."""
        other = copy.copy(self)
        other.problem = problem
        other.layers = problem.layers
        other.scope = problem.scope(jnp)
        return other

    def _at(self, points: Points, u: Nodal, t: Scalar = 0.0) -> Scope:
        return points.scope(self.scope, T=points.basis @ u, t=t)

    def steady_state(self, t: Scalar, guess: Nodal) -> tuple[Nodal, Array]:
        """That of the inputs at `t`, by Newton's method, and whether it was found."""
        prescribed = self.dirichlet_values(t)

        def residual(u: Nodal) -> Nodal:
            balance = self.conduction(u) - self.loads(u, t)
            return jnp.where(self.is_dirichlet, u - prescribed, balance)

        return newton(residual, jax.lax.stop_gradient(guess))

    def steady_start(self) -> Nodal:
        """The steady state of the inputs at the very start, before any jump there. NaN if none."""
        on_users_clock = copy.copy(self)
        on_users_clock.scope = dataclasses.replace(self.scope, origin=None)
        t = jnp.asarray(0.0 if self.scope.origin is None else self.scope.origin, float)
        guess = jnp.full(self.space.size, self.scope(self.problem.initial_temperature))
        u, ok = on_users_clock.steady_state(t, guess)
        return jnp.where(ok, u, jnp.nan)

    def initial(self) -> Nodal:
        """The initial temperature; if it varies, its projection, which keeps the enthalpy."""
        if self._steady_start is not None:
            return self._steady_start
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
        """What the probes sense at the start. A given temperature is read free of the mesh."""
        if self._steady_start is not None:
            return self.sensed(self._steady_start)
        value = self.problem.initial_temperature
        temperature = sum(
            (jnp.where(owned, at.scope(self.scope)(value), 0) for at, owned in self._located),
            jnp.zeros(len(self.probes.positions)),
        )
        flows = self.scope.reads(value) & SPACE and not self.problem.law.has_lag
        if self.probes.is_flux is None or not flows:
            return self.probes.sensed(temperature, jnp.zeros_like(temperature))
        return self.probes.sensed(temperature, self._gradient_fluxes(self.initial()).at_probes)

    def resting_terms(self, start: Nodal) -> FourierTerms:
        """The lagged terms before the start: those of a steady state, or else none."""
        terms = self.fourier_terms(start)
        return terms if self.problem.starts_steady else jnp.zeros_like(terms)

    def sensed(self, u: Nodal, lagged: FourierTerms | None = None) -> Float[Array, "sensors"]:
        """What the probes sense. `lagged` is as in `observe`."""
        if self.probes.is_flux is None:
            return self.probe_basis @ u
        fluxes = self._gradient_fluxes(u) if lagged is None else self._fluxes_among(lagged)
        return self.probes.sensed(self.probe_basis @ u, fluxes.at_probes)

    def sensing(self, u: Nodal) -> Float[Array, "sensors nodes"]:
        """The Jacobian of `sensed`."""
        return self.probe_basis if self.probes.is_flux is None else jax.jacrev(self.sensed)(u)

    def largest_flux(self, u: Nodal) -> Array:
        """Of Fourier's law anywhere in the body, in W/m²."""
        layers = enumerate(self.space.layers)
        return jnp.max(jnp.stack([jnp.abs(self._flux(i, at, u)).max() for i, at in layers]))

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
        if self.layers[layer].is_lumped:
            return jnp.zeros((1, len(points.weights)))
        material = self.layers[layer].material
        scope = self._at(points, u)
        if points.cell_ends is None:
            conductivity = material.conductivity_at(scope)
        else:
            low, high = (end @ u for end in points.cell_ends)
            conductivity = material.mean_conductivity(scope, low, high)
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
        return Reading(self.probes.sensed(self.probe_basis @ u, flux), flux, surface, net)

    def widened_bounds(self, bounds: Float[Array, "2"], u: Nodal) -> Float[Array, "2"]:
        """The lowest and highest temperature that the body can reach, once it has been at `u`.

        Without sources or waves, no extreme lies beyond those of the start and the loaded faces.
        What does is the undershoot of polynomials after a step.
        """
        has_sources = any(one is not None for layer in self.layers for one in sources_of(layer))
        faces = [
            at.nodes for name, at in self.space.faces.items() if name in self.problem.boundaries
        ]
        if faces and not (has_sources or self.problem.law.has_lag):
            u = u[np.concatenate(faces)]
        return jnp.stack([jnp.minimum(bounds[0], u.min()), jnp.maximum(bounds[1], u.max())])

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
