"""The heat equation at the evenly spaced nodes of one layer, by compact differences:

    ρc T' = source + Σ over the directions of  k (T_xx + m T_x / x) + k_x T_x,

with m = 1 along a cylinder's radius, 2 along a sphere's and else 0. On the axis T_x / x is T_xx.
An inflow sets the slope at a face. Direction 0 is along the stack of layers and 1 across it; in one
dimension the second has a single node. Side 0 is a direction's low end, and 1 its high end.
"""

from typing import NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.problem import Problem
from diffheat.model.values.scope import Scope
from diffheat.numerics import safe_math
from diffheat.numerics.arrays import Scalar
from diffheat.solvers.compact.stencils import End, interpolation, stencil

LayerField: TypeAlias = Float[Array, "along across"]
Lines = TypeVar("Lines", Array, np.ndarray)

# Readings are interpolated from no more nodes than this, since wider even stencils oscillate.
_WIDEST_INTERPOLATION = 8


class Derivative(NamedTuple):
    """A `Stencil` in the body's units."""

    values: Float[Array, "nodes nodes"]
    slopes: Float[Array, "nodes 2"]


class Interpolant(NamedTuple):
    value: Float[Array, "points nodes"]
    slope: Float[Array, "points nodes"]


class Row(NamedTuple):
    """A layer's nodes in one direction. `faces` names the body's face at each end, if any."""

    coordinate: str
    low: Array
    spacing: Array
    intervals: int
    ends: tuple[End, End]
    faces: tuple[str | None, str | None]
    curvature: int
    order: int

    @property
    def is_periodic(self) -> bool:
        return self.ends[0] == "periodic"

    @property
    def size(self) -> int:
        return self.intervals if self.is_periodic else self.intervals + 1

    @property
    def x(self) -> Float[Array, "nodes"]:
        return self.low + self.spacing * np.arange(self.size)

    def derivative(self, which: int) -> Derivative:
        values, slopes = stencil(which, self.order, self.intervals, self.ends)
        return Derivative(
            jnp.divide(values, self.spacing**which), jnp.divide(slopes, self.spacing ** (which - 1))
        )

    def laplacian(self) -> Derivative:
        """T_xx + m T_x / x."""
        if not self.curvature:
            return self.derivative(2)
        on_axis = (np.arange(self.size) == 0)[:, None] & (self.ends[0] == "mirror")
        radii = jnp.where(on_axis, 1.0, self.x[:, None])
        return Derivative._make(
            second + self.curvature * jnp.where(on_axis, second, first / radii)
            for first, second in zip(self.derivative(1), self.derivative(2), strict=True)
        )

    def slope_of_property(self) -> Float[Array, "nodes nodes"]:
        """The first derivative of something that has no boundary condition."""
        end: End = "periodic" if self.is_periodic else "free"
        return self._replace(ends=(end, end)).derivative(1).values

    def interpolant(self, x: Float[Array, "points"]) -> Interpolant:
        """At `x`, moved into the row if outside."""
        steps = safe_math.clip(jnp, (x - self.low) / self.spacing, -1e-9, self.intervals + 1e-9)
        width = min(self.order + 2, _WIDEST_INTERPOLATION)
        value, slope = interpolation(jnp.asarray(steps), self.intervals, self.is_periodic, width)
        return Interpolant(value, slope / self.spacing)

    def weights(self) -> Float[Array, "nodes"]:
        """The weights that integrate over the row, with its area factor."""
        gauss = 0.5 + np.array([-1, 1]) / np.sqrt(12)
        x = self.low + self.spacing * (np.arange(self.intervals)[:, None] + gauss).ravel()
        return self.spacing / 2 * x**self.curvature @ self.interpolant(x).value


def _row(problem: Problem, layer: int, coordinate: str, intervals: int, order: int) -> Row:
    body = problem.layered_body
    count = len(body.layers) if coordinate == body.axis else 1
    faces: list[str | None] = [None, None]
    ends: list[End] = ["slope", "slope"]
    for side in (0, 1):
        if count == 1 or layer == side * (count - 1):
            faces[side] = next((f for f in body.faces if body.face(f) == (coordinate, side)), None)
            if (face := faces[side]) is not None:
                ends[side] = "slope" if problem.fixed_temperature(face) is None else "free"
            elif coordinate == "r" or count == 1:
                ends[side] = "mirror" if coordinate == "r" else "periodic"
    low, high = body.extent(problem.scope(jnp), layer)[coordinate]
    return Row(
        coordinate=coordinate,
        low=jnp.asarray(low),
        spacing=jnp.asarray((high - low) / intervals),
        intervals=intervals,
        ends=(ends[0], ends[1]),
        faces=(faces[0], faces[1]),
        curvature=body.curvature if coordinate == "r" else 0,
        order=order,
    )


def _along(matrix: Float[Array, "rows nodes"], field: LayerField, direction: int) -> Array:
    return field @ matrix.T if direction else matrix @ field


def end_line(field: Lines, direction: int, side: int) -> Lines:
    """The first or last line of a field, which keeps both axes."""
    line = slice(-1, None) if side else slice(0, 1)
    return field[:, line] if direction else field[line]


class RowMatrices(NamedTuple):
    laplacian: Derivative
    gradient: Derivative
    property_slope: Float[Array, "nodes nodes"]


class NodalProperties(NamedTuple):
    """k, ρc, and the slope of k in each direction if it varies."""

    conductivity: LayerField
    capacity: Scalar | LayerField
    slopes: list[LayerField]


class LayerNodes:
    """One layer. `faces` has the direction and the side of each face that it touches."""

    def __init__(
        self, problem: Problem, index: int, intervals: tuple[int, ...], order: int
    ) -> None:
        self.problem = problem
        self.body = problem.layered_body
        self.layer = self.body.layers[index]
        names = sorted(self.body.coordinates, key=lambda name: name != self.body.axis)
        self.rows = [
            _row(problem, index, name, count, order)
            for name, count in zip(names, intervals, strict=True)
        ]
        self.shape = (self.rows[0].size, self.rows[1].size if len(names) > 1 else 1)
        self.places = {
            row.coordinate: jnp.broadcast_to(jnp.expand_dims(row.x, 1 - direction), self.shape)
            for direction, row in enumerate(self.rows)
        }
        scope = problem.scope(jnp)
        extent = self.body.extent(scope, index)
        self.scope = scope.at(extent, position=self.places[self.body.axis], **self.places)
        self.faces = {
            name: (direction, side)
            for direction, row in enumerate(self.rows)
            for side, name in enumerate(row.faces)
            if name is not None
        }
        self._matrices = [
            RowMatrices(row.laplacian(), row.derivative(1), row.slope_of_property())
            for row in self.rows
        ]
        reads = scope.reads(*self.layer.material.values())
        self._graded = bool(reads & {"T", "position", *names})
        self._constant = None if "T" in reads else self._evaluate(jnp.zeros(self.shape))

    @property
    def is_joined(self) -> bool:
        """Whether another layer follows it, which in a periodic stack the first does the last."""
        return self.rows[0].ends[1] == "slope" and self.rows[0].faces[1] is None

    def _evaluate(self, u: LayerField) -> NodalProperties:
        scope = self.scope.at(T=u)
        k = jnp.broadcast_to(self.layer.material.conductivity_at(scope), self.shape)
        slopes = []
        if self._graded:
            slopes = [_along(one.property_slope, k, d) for d, one in enumerate(self._matrices)]
        return NodalProperties(k, self.layer.material.capacity_at(scope), slopes)

    def properties(self, u: LayerField) -> NodalProperties:
        return self._constant or self._evaluate(u)

    def _on_face(self, name: str, u: LayerField, t: Array) -> Scope:
        direction, side = self.faces[name]
        along = self.rows[(direction + 1) % len(self.rows)].coordinate
        at = {coordinate: end_line(x, direction, side) for coordinate, x in self.places.items()}
        extent = self.body.extent(self.scope)
        extent["position"] = extent[along]
        return self.scope.at(extent, t=t, T=end_line(u, direction, side), position=at[along], **at)

    def warming(
        self, properties: NodalProperties, direction: int, side: int, inflow: Scalar
    ) -> LayerField:
        """The rate of change of temperature that is due to an inflow at one end."""
        k, capacity, slopes = properties
        laplacian, gradient, _ = self._matrices[direction]
        gain = k * jnp.expand_dims(laplacian.slopes[:, side], 1 - direction)
        if self._graded:
            gain += slopes[direction] * jnp.expand_dims(gradient.slopes[:, side], 1 - direction)
        return gain / capacity * ((2 * side - 1) * inflow / end_line(k, direction, side))

    def rate(self, properties: NodalProperties, u: LayerField, t: Array) -> LayerField:
        """T', if no heat crosses the joints."""
        k, capacity, slopes = properties
        source = self.layer.source
        heat = jnp.asarray(0.0 if source is None else self.scope.at(T=u, t=t)(source))
        change = u - u[0, 0]  # so that a uniform temperature leaks no heat by rounding
        for direction, (laplacian, gradient, _) in enumerate(self._matrices):
            heat += k * _along(laplacian.values, change, direction)
            if self._graded:
                heat += slopes[direction] * _along(gradient.values, change, direction)
        rate = heat / capacity
        for name, (direction, side) in self.faces.items():
            if name in self.problem.boundaries and self.rows[direction].ends[side] == "slope":
                inflow = self.problem.inflow(name, self._on_face(name, u, t))
                rate += self.warming(properties, direction, side, inflow)
        return rate

    def impose(self, u: LayerField, t: Array) -> LayerField:
        """`u` with its Dirichlet values. A corner takes the mean of its faces."""
        total = jnp.zeros(self.shape)
        counts = np.zeros(self.shape)
        for name, (direction, side) in self.faces.items():
            if (value := self.problem.fixed_temperature(name)) is not None:
                on_face = np.zeros(self.shape)
                end_line(on_face, direction, side)[:] = 1
                total = total + on_face * self._on_face(name, u, t)(value)
                counts = counts + on_face
        return jnp.where(counts > 0, total / np.maximum(counts, 1), u) if counts.any() else u

    def face_sums(self, name: str, u: LayerField, t: Array) -> Float[Array, "3"]:
        """The area, and the integrals of the temperature and the inflow, of its part of a face."""
        direction, side = self.faces[name]
        if self.problem.fixed_temperature(name) is None:
            inflow = self.problem.inflow(name, self._on_face(name, u, t))
        else:
            row = self.rows[direction]
            slope = _along(row.interpolant(row.x[np.array([-side])]).slope, u, direction)
            k = end_line(self.properties(u).conductivity, direction, side)
            inflow = (2 * side - 1) * k * slope
        weights = self.rows[1 - direction].weights() if len(self.rows) > 1 else np.ones(1)
        parts = jnp.broadcast_arrays(1.0, end_line(u, direction, side), inflow)
        return jnp.stack([part.ravel() @ weights for part in parts])


class Gauges:
    """Readings at some positions from the nodes of one layer."""

    def __init__(self, nodes: LayerNodes, positions: Float[Array, "sensors dimensions"]) -> None:
        self._nodes = nodes
        coordinates = nodes.body.coordinates
        at = {
            name: safe_math.clip(jnp, positions[:, i], *nodes.scope.extent[name])
            for i, name in enumerate(coordinates)
        }
        self.scope = nodes.scope.at(position=at[nodes.body.axis], **at)
        self._interpolants = {
            row.coordinate: row.interpolant(positions[:, coordinates.index(row.coordinate)])
            for row in nodes.rows
        }

    def _read(self, u: LayerField, slope_along: str | None) -> Float[Array, "sensors"]:
        along, *across = (
            one.slope if coordinate == slope_along else one.value
            for coordinate, one in self._interpolants.items()
        )
        return jnp.sum((along @ u) * (across[0] if across else 1.0), axis=1)

    def temperature(self, u: LayerField) -> Float[Array, "sensors"]:
        return self._read(u, None)

    def flux(self, u: LayerField) -> Float[Array, "sensors dimensions"]:
        k = self._nodes.layer.material.conductivity_at(self.scope.at(T=self.temperature(u)))
        slopes = [self._read(u, name) for name in self._nodes.body.coordinates]
        return jnp.stack([-k * slope for slope in slopes], axis=1)
