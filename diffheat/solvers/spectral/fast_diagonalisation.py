"""The modes of a cylinder in (r, z), found one direction at a time: fast diagonalisation.

If the properties vary along one direction at most, and not along the other, plain one, then

    stiffness = A ⊗ N + B ⊗ S,    mass = C ⊗ N,

where A, B and C hold the conduction along the first direction, k and ρc, and S and N are the
plain direction's stiffness and mass. Each mode of (S, N), with the rate μ, leaves the small problem
(A + μ B, C). A problem of any other form is averaged into this one, which then preconditions it.

R. E. Lynch, J. R. Rice and D. H. Thomas, "Direct solution of partial difference equations by tensor
product methods", Numerische Mathematik 6 (1964), 185-199.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffheat.model.boundaries import Convection
from diffheat.model.linearity import boundary_values, is_linear, sources_of
from diffheat.model.materials import Material, Mixture
from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE, Scope
from diffheat.numerics import linalg
from diffheat.numerics.arrays import AnyArray, Scalar
from diffheat.numerics.operators import Operator, kronecker
from diffheat.solvers.mesh.axis import Direction
from diffheat.solvers.mesh.quadrature import Mesh, Points
from diffheat.solvers.mesh.stretches import ACROSS, cylinder_of
from diffheat.solvers.mesh.tensor import TensorGrid, TensorMesh
from diffheat.solvers.spectral.weak_form import Nodal, System
from diffheat.solvers.time_grid import TimeGrid

# An element carries waves faithfully up to this many radians for each degree of its polynomials.
_WAVENUMBER = 1.4


def _varies_along(problem: Problem) -> set[str]:
    """The coordinates along which the properties change."""
    body = cylinder_of(problem)
    values = [v for one in body.layers for v in (*one.material.values(), one.contact_conductance)]
    reads = problem.scope(np).reads(*values) & SPACE
    stacked = {body.axis} if len(body.layers) > 1 else set()
    return {body.axis if name == "position" else name for name in reads} | stacked


def _plain_coordinate(problem: Problem) -> str:
    across = ACROSS[cylinder_of(problem).axis]
    return ACROSS[across] if _varies_along(problem) == {across} else across


def separates(problem: Problem) -> bool:
    """Whether the problem is linear and has exactly the form above."""
    body = cylinder_of(problem)
    scope = problem.scope(np)
    varying = _varies_along(problem)
    loads = [source for layer in body.layers for source in sources_of(layer)]
    loads += [value for face in problem.boundaries for value in boundary_values(problem, face)]
    if len(varying) > 1 or not is_linear(problem) or "T" in scope.reads(*loads):
        return False
    return not any(
        scope.reads(term.coefficient) & SPACE or varying - {body.face(face)[0]}
        for face, terms in problem.boundaries.items()
        for term in terms
        if isinstance(term, Convection)
    )


class SeparatedShapes(eqx.Module):
    """The modes V: `plain` times `main`, which has a first axis if it differs with the plain mode.

    `plain_first` says whether the plain direction is the first axis of the nodes.
    """

    main: Float[Array, "*plain_modes main_nodes main_modes"]
    plain: Float[Array, "plain_nodes plain_modes"]
    plain_first: bool = eqx.field(static=True)

    def to_nodes(self, z: Float[Array, "modes"]) -> Nodal:
        """V z."""
        z = z.reshape(self.plain.shape[1], -1)
        half = z @ self.main.T if self.main.ndim == 2 else jnp.sum(self.main * z[:, None], axis=2)
        return (self.plain @ half if self.plain_first else half.T @ self.plain.T).ravel()

    def to_modes(self, heat: Nodal) -> Float[Array, "modes"]:
        """Vᵀ heat."""
        size = len(self.plain)
        grid = heat.reshape(size, -1) if self.plain_first else heat.reshape(-1, size).T
        half = self.plain.T @ grid
        if self.main.ndim == 2:
            return (half @ self.main).ravel()
        return jnp.sum(self.main * half[:, :, None], axis=1).ravel()

    def operator(self) -> Operator:
        plain_nodes, plain_modes = self.plain.shape
        main_nodes, main_modes = self.main.shape[-2:]
        shape = plain_nodes * main_nodes, plain_modes * main_modes
        return Operator(self.to_nodes, self.to_modes, shape)


class Pencil(NamedTuple):
    """One direction's matrices, and the nodes along it that are on no Dirichlet face."""

    stiffness: Float[Array, "nodes nodes"]
    mass: Float[Array, "nodes nodes"]
    free: Int[np.ndarray, "free"]

    def modes(self, shift: Array) -> tuple[Float[Array, "free"], Float[Array, "nodes free"]]:
        inner = np.ix_(self.free, self.free)
        shift = jax.lax.stop_gradient(shift)
        rates, shapes = linalg.modes(self.stiffness[inner], self.mass[inner], shift)
        return rates, jnp.eye(len(self.mass))[:, self.free] @ shapes


def _gram(
    basis: Float[AnyArray, "points nodes"], weights: Float[AnyArray, "points"]
) -> Float[Array, "nodes nodes"]:
    return jnp.asarray(basis.T @ (weights[:, None] * basis))


class Separation:
    """The separated form of a system at time `t` and its initial temperature.

    `duration` is None for a steady problem, which takes k in place of ρc.
    """

    def __init__(self, grid: TensorGrid, system: System, t: Scalar, duration: Array | None) -> None:
        self.grid = grid
        self.system = system
        self._t = t
        self._transient = duration is not None
        name = _plain_coordinate(system.problem)
        self._main = grid.directions[ACROSS[name]]
        self._plain = grid.directions[name]
        self._plain_first = name == "r"
        self._along = along = self._main.quadrature()
        self._across = across = self._plain.quadrature()
        self._conductivity = k = self._averaged(
            lambda material, scope: material.conductivity_at(scope)
        )
        self._capacity = k
        if self._transient:
            self._capacity = self._averaged(lambda material, scope: material.capacity_at(scope))
        self.main = Pencil(
            _gram(along.slopes, along.weights * k) + self._exchange(self._main),
            _gram(along.basis, along.weights * self._capacity),
            self._free(self._main),
        )
        self.plain = Pencil(
            _gram(across.slopes, across.weights) + self._exchange(self._plain),
            _gram(across.basis, across.weights),
            self._free(self._plain),
        )
        self._sideways = _gram(along.basis, along.weights * k)
        slowest = [jnp.ptp(one.line.edges) ** -2 for one in (self._main, self._plain)]
        self._diagonalise(slowest[0] if duration is None else 1 / duration, slowest[1])

    def _diagonalise(self, shift: Array, plain_shift: Array) -> None:
        rates, plain = self.plain.modes(plain_shift)
        self._plain_rates = rates
        if _varies_along(self.system.problem):

            def given(rate: Array) -> tuple[Array, Array]:
                stiffness = self.main.stiffness + rate * self._sideways
                return self.main._replace(stiffness=stiffness).modes(shift)

            both, main = jax.vmap(given)(rates)
        else:
            own, main = self.main.modes(shift)
            diffusivity = jnp.trace(self._sideways) / jnp.trace(self.main.mass)
            both = own[None] + diffusivity * rates[:, None]
        self.rates = both.ravel()
        self.shapes = SeparatedShapes(main, plain, self._plain_first)

    def _scope(self, points: Points) -> Scope:
        scope = points.scope(self.system.scope, t=self._t)
        start = self.system.problem.initial_temperature
        if start is None:
            return scope.at(T=jnp.zeros_like(points.weights))
        return scope.at(T=scope(start) + jnp.zeros_like(points.weights))

    def _joined(self, by_layer: list[Array]) -> Float[Array, "main_points plain_points"]:
        """Values at each layer's quadrature, as one array."""
        axis = "rz".index(self.grid.body.axis)
        width = len((self._across if self._main.is_stack else self._along).x)
        grids = [values.reshape((width, -1) if axis else (-1, width)) for values in by_layer]
        joined = jnp.concatenate(grids, axis)
        return joined.T if self._plain_first else joined

    def _averaged(
        self, at: Callable[[Material | Mixture, Scope], AnyArray]
    ) -> Float[Array, "main_points"]:
        """A property's mean across the plain direction."""
        values = [
            jnp.add(at(layer.material, self._scope(points)), jnp.zeros_like(points.weights))
            for layer, points in zip(self.system.layers, self.system.space.layers, strict=True)
        ]
        return self._joined(values) @ self._across.weights / jnp.sum(self._across.weights)

    def _faces(self, direction: Direction) -> dict[str, tuple[int, int]]:
        """The layer and the side of a direction's end, at each loaded face across it."""
        last = len(self.system.layers) - 1
        sides = {name: self.grid.body.face(name) for name in self.system.problem.boundaries}
        return {
            name: (side * last, side)
            for name, (coordinate, side) in sides.items()
            if coordinate == direction.coordinate
        }

    def _free(self, direction: Direction) -> Int[np.ndarray, "free"]:
        dirichlet = [
            np.argmax(direction.end(*end).basis)
            for name, end in self._faces(direction).items()
            if name in self.system.dirichlet_faces
        ]
        return np.setdiff1d(np.arange(direction.line.size), dirichlet)

    def _robin_coefficient(self, name: str, points: Points) -> Array:
        """How much less heat enters a face for each kelvin more, in W/(m² K)."""
        scope = self._scope(points)

        def inflow(temperature: Array) -> Array:
            return self.system.problem.inflow(name, scope.at(T=temperature)) + 0 * temperature

        slope = jax.jvp(inflow, (scope["T"],), (jnp.ones_like(points.weights),))[1]
        return jnp.where(slope > 0, 0.0, -slope)

    def _exchange(self, direction: Direction) -> Float[Array, "nodes nodes"]:
        """The part of a direction's stiffness that is due to its faces and joints."""
        total = jnp.zeros((direction.line.size,) * 2)
        space = self.system.space
        if self._transient and self.system.problem.law.has_lag:
            return total  # the law lags the conduction and not these, so they share no modes
        for name, place in self._faces(direction).items():
            if name not in self.system.dirichlet_faces:
                end = direction.end(*place)
                pieces = space.faces[name].pieces.values()
                values = jnp.concatenate([self._robin_coefficient(name, at) for at in pieces])
                weights = self._across.weights
                if direction is self._plain:
                    values = values / self._conductivity
                    weights = self._along.weights
                total += _gram(end.basis, end.weights * (values @ weights) / jnp.sum(weights))
        for layer in direction.joints:
            points = space.contacts[layer].points
            before = direction.end(layer, 1)
            values = self._scope(points)(self.system.layers[layer].contact_conductance)
            mean = jnp.sum(values * points.weights) / jnp.sum(points.weights)
            total += _gram(before.basis - direction.end(layer + 1, 0).basis, mean * before.weights)
        return total

    def _product(self, main: Array, plain: Array) -> Operator:
        return kronecker(plain, main) if self._plain_first else kronecker(main, plain)

    @property
    def mass(self) -> Operator:
        return self._product(self.main.mass, self.plain.mass)

    @property
    def stiffness(self) -> Operator:
        along = self._product(self.main.stiffness, self.plain.mass)
        return along - self._product(-self._sideways, self.plain.stiffness)

    def fineness(self) -> Float[Array, "modes"]:
        """Each mode's squared wavenumber, as a fraction of the highest that the mesh can carry."""

        def highest(direction: Direction) -> Array:
            own = direction.line.reference
            widths = jnp.repeat(jnp.diff(direction.line.edges), len(own.points))
            return (_WAVENUMBER * (len(own.nodes) - 1) / widths) ** 2

        along = self.rates.reshape(len(self._plain_rates), -1)
        along = along[-1] - along[-1, -1]  # the slowest modes come last
        along /= jnp.min(highest(self._main) * self._conductivity / self._capacity)
        return (along[None] + self._plain_rates[:, None] / jnp.min(highest(self._plain))).ravel()

    def initial(self) -> Nodal:
        """The initial temperature; if it varies, its projection, which keeps the enthalpy."""
        value = self.system.problem.initial_temperature
        layers = self.system.space.layers
        if not self.system.scope.reads(value) & SPACE:
            return self.system.initial()
        along = self._along
        across = self._across
        weights = along.weights * self._capacity
        main = linalg.inverse(self.main.mass) @ (along.basis.T * weights[None])
        plain = linalg.inverse(self.plain.mass) @ (across.basis.T * across.weights[None])
        nodal = main @ self._joined([self._scope(points)["T"] for points in layers]) @ plain.T
        return (nodal.T if self._plain_first else nodal).ravel()


def separate(mesh: Mesh, system: System, time_grid: TimeGrid | None) -> Separation:
    """The separated form in the middle of a record, or of a steady problem."""
    assert isinstance(mesh, TensorMesh)
    grid = mesh.grid(system.problem)
    if time_grid is None:
        return Separation(grid, system, 0.0, None)
    return Separation(grid, system, time_grid.knots[0] + time_grid.duration / 2, time_grid.duration)
