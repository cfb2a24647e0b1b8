"""The modes of a cylinder in (r, z), found one direction at a time.

If the properties vary along one direction at most, and not along the other, plain one, then

    stiffness = A ⊗ N + B ⊗ S,    mass = C ⊗ N,

where A, B and C hold the conduction along the first direction, k and ρc, and S and N are the
plain direction's stiffness and mass. Each mode of (S, N), with the rate μ, leaves the small problem
(A + μ B, C). A problem of any other form is averaged into this one, which then preconditions it.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.boundaries import Convection
from diffheat.model.linearity import boundary_values, is_linear, sources_of
from diffheat.model.problem import Problem
from diffheat.model.values.base import SPACE, Scope
from diffheat.numerics import eigen, linalg
from diffheat.numerics.operators import Operator, kronecker
from diffheat.solvers.mesh.quadrature import Points
from diffheat.solvers.mesh.tensor import ACROSS, Direction, Grid, cylinder_of
from diffheat.solvers.spectral.weak_form import System

# An element carries waves faithfully up to this many radians for each degree of its polynomials.
_WAVENUMBER = 1.4


def _varies_along(problem: Problem) -> set[str]:
    """The coordinates along which the properties change."""
    body = cylinder_of(problem)
    values = [v for one in body.layers for v in (*one.material.values(), one.contact_conductance)]
    reads = problem.scope(np).reads(*values) & SPACE
    stacked = {body.axis} if len(body.layers) > 1 else set()
    return {body.axis if name == "position" else name for name in reads} | stacked


def plain_coordinate(problem: Problem) -> str:
    across = ACROSS[cylinder_of(problem).axis]
    return ACROSS[across] if _varies_along(problem) == {across} else across


def separates(problem: Problem) -> bool:
    """Whether the problem is linear and has exactly the form above."""
    body, scope, varying = cylinder_of(problem), problem.scope(np), _varies_along(problem)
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


class Shapes(eqx.Module):
    """The modes V: `plain` (n, j) times `main` (m, i), or (j, m, i) if they differ with j."""

    main: jax.Array
    plain: jax.Array
    plain_first: bool = eqx.field(static=True)

    def to_nodes(self, z: jax.Array) -> jax.Array:
        z = z.reshape(self.plain.shape[1], -1)
        half = z @ self.main.T if self.main.ndim == 2 else jnp.sum(self.main * z[:, None], axis=2)
        return (self.plain @ half if self.plain_first else half.T @ self.plain.T).ravel()

    def to_modes(self, heat: jax.Array) -> jax.Array:
        size = len(self.plain)
        half = self.plain.T @ (
            heat.reshape(size, -1) if self.plain_first else heat.reshape(-1, size).T
        )
        if self.main.ndim == 2:
            return (half @ self.main).ravel()
        return jnp.sum(self.main * half[:, :, None], axis=1).ravel()

    def operator(self) -> Operator:
        (n, j), (m, i) = self.plain.shape, self.main.shape[-2:]
        return Operator(self.to_nodes, self.to_modes, (n * m, j * i))


class Pencil(NamedTuple):
    """One direction's matrices, and the nodes along it that no face holds."""

    stiffness: jax.Array
    mass: jax.Array
    free: np.ndarray

    def modes(self, shift: Any) -> tuple[jax.Array, jax.Array]:
        inner = np.ix_(self.free, self.free)
        shift = jax.lax.stop_gradient(shift)
        rates, shapes = eigen.modes(self.stiffness[inner], self.mass[inner], shift)
        return rates, jnp.eye(len(self.mass))[:, self.free] @ shapes


def _gram(matrix: Any, weights: Any) -> jax.Array:
    return matrix.T @ (weights[:, None] * matrix)


class Separation:
    """The separated form of a system at time `t` and its initial temperature.

    `duration` is None for a steady problem, which takes k in place of ρc.
    """

    def __init__(self, grid: Grid, system: System, t: Any, duration: Any) -> None:
        self.grid, self.system, self._t = grid, system, t
        self._transient = duration is not None
        name = plain_coordinate(system.problem)
        self._main, self._plain = grid.directions[ACROSS[name]], grid.directions[name]
        self._plain_first = name == "r"
        self._along, self._across = along, across = (
            self._main.quadrature(),
            self._plain.quadrature(),
        )
        self._conductivity = k = self._averaged("conductivity_at")
        self._capacity = k if duration is None else self._averaged("capacity_at")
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

    def _diagonalise(self, shift: Any, plain_shift: Any) -> None:
        rates, plain = self.plain.modes(plain_shift)
        self._plain_rates = rates
        if _varies_along(self.system.problem):

            def given(rate: jax.Array) -> tuple[jax.Array, jax.Array]:
                stiffness = self.main.stiffness + rate * self._sideways
                return self.main._replace(stiffness=stiffness).modes(shift)

            both, main = jax.vmap(given)(rates)
        else:
            own, main = self.main.modes(shift)
            diffusivity = jnp.trace(self._sideways) / jnp.trace(self.main.mass)
            both = own[None] + diffusivity * rates[:, None]
        self.rates, self.shapes = both.ravel(), Shapes(main, plain, self._plain_first)

    def _scope(self, points: Points) -> Scope:
        scope, start = (
            points.scope(self.system.scope, t=self._t),
            self.system.problem.initial_temperature,
        )
        if start is None:
            return scope.at(T=jnp.zeros_like(points.weights))
        return scope.at(T=scope(start) + jnp.zeros_like(points.weights))

    def _joined(self, by_layer: list[jax.Array]) -> jax.Array:
        """Values at each layer's quadrature, as one array of shape (main, plain)."""
        axis = "rz".index(self.grid.body.axis)
        width = len((self._across if self._main.is_stack else self._along).x)
        grids = [values.reshape((width, -1) if axis else (-1, width)) for values in by_layer]
        joined = jnp.concatenate(grids, axis)
        return joined.T if self._plain_first else joined

    def _averaged(self, name: str) -> jax.Array:
        """A property's mean across the plain direction."""
        values = [
            getattr(layer.material, name)(self._scope(points)) + jnp.zeros_like(points.weights)
            for layer, points in zip(self.system.layers, self.system.space.layers, strict=True)
        ]
        return self._joined(values) @ self._across.weights / jnp.sum(self._across.weights)

    def _faces(self, direction: Direction) -> dict[str, Any]:
        """The end of a direction at each loaded face across it."""
        body, last = self.grid.body, len(self.system.layers) - 1
        sides = {name: body.face(name) for name in self.system.problem.boundaries}
        return {
            name: direction.end(side * last, side)
            for name, (coordinate, side) in sides.items()
            if coordinate == direction.coordinate
        }

    def _free(self, direction: Direction) -> np.ndarray:
        ends = self._faces(direction)
        held = [np.argmax(end.basis) for name, end in ends.items() if name in self.system.held]
        return np.setdiff1d(np.arange(direction.line.size), held)

    def _coefficient(self, name: str, points: Points) -> jax.Array:
        """How much less heat enters a face for each kelvin more, in W/(m² K)."""
        scope = self._scope(points)

        def inflow(temperature: jax.Array) -> jax.Array:
            return self.system.problem.inflow(name, scope.at(T=temperature)) + 0 * temperature

        slope = jax.jvp(inflow, (scope["T"],), (jnp.ones_like(points.weights),))[1]
        return jnp.where(slope > 0, 0.0, -slope)

    def _exchange(self, direction: Direction) -> Any:
        """The part of a direction's stiffness that is due to its faces and joints."""
        total, space = jnp.zeros((direction.line.size,) * 2), self.system.space
        if self._transient and self.system.problem.law.has_lag:
            return total  # the law lags the conduction and not these, so they share no modes
        for name, end in self._faces(direction).items():
            if name not in self.system.held:
                pieces = space.faces[name].pieces.values()
                values = jnp.concatenate([self._coefficient(name, points) for points in pieces])
                weights = self._across.weights
                if direction is self._plain:
                    values, weights = values / self._conductivity, self._along.weights
                total += _gram(end.basis, end.weights * (values @ weights) / jnp.sum(weights))
        for layer in direction.joints:
            points, before = space.contacts[layer].points, direction.end(layer, 1)
            values = self._scope(points)(self.system.layers[layer].contact_conductance)
            mean = jnp.sum(values * points.weights) / jnp.sum(points.weights)
            total += _gram(before.basis - direction.end(layer + 1, 0).basis, mean * before.weights)
        return total

    def _product(self, main: Any, plain: Any) -> Operator:
        return kronecker(plain, main) if self._plain_first else kronecker(main, plain)

    @property
    def mass(self) -> Operator:
        return self._product(self.main.mass, self.plain.mass)

    @property
    def stiffness(self) -> Operator:
        along = self._product(self.main.stiffness, self.plain.mass)
        return along - self._product(-self._sideways, self.plain.stiffness)

    def fineness(self) -> jax.Array:
        """Each mode's squared wavenumber, as a share of the highest that the mesh can carry."""

        def highest(direction: Direction) -> jax.Array:
            own = direction.line.reference
            widths = jnp.repeat(jnp.diff(direction.line.edges), len(own.points))
            return (_WAVENUMBER * (len(own.nodes) - 1) / widths) ** 2

        along = self.rates.reshape(len(self._plain_rates), -1)
        along = along[-1] - along[-1, -1]  # the slowest modes come last
        along /= jnp.min(highest(self._main) * self._conductivity / self._capacity)
        return (along[None] + self._plain_rates[:, None] / jnp.min(highest(self._plain))).ravel()

    def initial(self) -> jax.Array:
        """The initial temperature; if it varies, its projection, which keeps the heat content."""
        value, layers = self.system.problem.initial_temperature, self.system.space.layers
        if not self.system.scope.reads(value) & SPACE:
            return self.system.initial()
        along, across = self._along, self._across
        weights = along.weights * self._capacity
        main = linalg.inverse(self.main.mass) @ (along.basis.T * weights[None])
        plain = linalg.inverse(self.plain.mass) @ (across.basis.T * across.weights[None])
        nodal = main @ self._joined([self._scope(points)["T"] for points in layers]) @ plain.T
        return (nodal.T if self._plain_first else nodal).ravel()
