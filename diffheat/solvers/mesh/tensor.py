"""The mesh of a cylinder in (r, z): the product of two lines of elements.

The node that is number i along r and number j along z has the number i * (nodes along z) + j.
"""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.bodies import Cylinder
from diffheat.model.linearity import boundary_values, sources_of
from diffheat.model.problem import Problem
from diffheat.model.values.base import Value
from diffheat.numerics.operators import Stack, kronecker, row_products
from diffheat.solvers.mesh.axis import Division
from diffheat.solvers.mesh.elements import Line, Sample
from diffheat.solvers.mesh.quadrature import Contact, Face, Mesh, Points, Space

ACROSS = {"r": "z", "z": "r"}


def cylinder_of(problem: Problem) -> Cylinder:
    assert isinstance(problem.body, Cylinder)
    return problem.body


class Field(NamedTuple):
    """A value that varies along a coordinate, in a layer or else on a face."""

    value: Value
    names: set[str]
    layer: int | None = None
    face: str | None = None


def stretches(problem: Problem, coordinate: str) -> list[int | None]:
    """The layers that a coordinate crosses one after another, or else None for the whole body."""
    body = cylinder_of(problem)
    return list(range(len(body.layers))) if coordinate == body.axis else [None]


def fields_along(problem: Problem, coordinate: str, stretch: int | None) -> list[Field]:
    """The values that vary along a stretch of a coordinate."""
    body, found = cylinder_of(problem), []
    inside = {coordinate, "position"} if coordinate == body.axis else {coordinate}
    for index, layer in enumerate(body.layers):
        if stretch in (None, index):
            values = [*layer.material.values(), layer.source, problem.initial_temperature]
            if stretch is None:
                values += [layer.contact_conductance, *sources_of(layer)[1:]]
            found += [Field(value, inside, index) for value in values]
    for face in problem.boundaries:
        if body.face(face)[0] != coordinate:
            names = {coordinate, "position"}
            found += [Field(value, names, face=face) for value in boundary_values(problem, face)]
    return [field for field in found if problem.scope(np).reads(field.value) & field.names]


def field_extent(problem: Problem, field: Field, coordinate: str, xp: Any) -> dict[str, Any]:
    extent = cylinder_of(problem).extent(problem.scope(xp), field.layer)
    return extent if field.face is None else {**extent, "position": extent[coordinate]}


def marks(problem: Problem, coordinate: str, stretch: int | None, xp: Any) -> tuple[Any, ...]:
    """A stretch's two ends, its plane sources and the breakpoints of what varies along it."""
    body, scope = cylinder_of(problem), problem.scope(xp)
    planes = [] if stretch is None else body.layers[stretch].plane_sources
    breakpoints = [
        scope.at(field_extent(problem, field, coordinate, xp)).breakpoints(field.names, field.value)
        for field in fields_along(problem, coordinate, stretch)
    ]
    return (
        *body.extent(scope, stretch)[coordinate],
        xp.stack([scope(plane.position) for plane in planes]) if planes else np.zeros(0),
        xp.concatenate(breakpoints) if breakpoints else np.zeros(0),
    )


class Axis(eqx.Module):
    """The elements along one coordinate, stretch by stretch.

    A stretch's division finds its marks, and nothing more. Its `cuts` are the edges of its
    elements, on a scale that counts the segments between those marks.
    """

    divisions: tuple[Division, ...]
    cuts: tuple[Any, ...]
    coordinate: str = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @property
    def elements(self) -> int:
        return sum(len(cuts) - 1 for cuts in self.cuts)

    def edges(self, problem: Problem, xp: Any) -> list[Any]:
        found = []
        parts = self.divisions, self.cuts, stretches(problem, self.coordinate)
        for division, cuts, stretch in zip(*parts, strict=True):
            corners = division.edges(xp, *marks(problem, self.coordinate, stretch, xp))
            covered = xp.clip(cuts[:, None] - np.arange(len(corners) - 1)[None], 0, 1)
            found.append(corners[0] + covered @ xp.diff(corners))
        return found


class Direction:
    """An axis laid out on a problem. `spans[layer]` are the elements that a layer covers."""

    def __init__(self, axis: Axis, problem: Problem) -> None:
        body, edges = cylinder_of(problem), axis.edges(problem, jnp)
        self.coordinate, self.is_stack = axis.coordinate, axis.coordinate == body.axis
        starts = np.cumsum([0, *(len(one) - 1 for one in edges)])
        self.whole = range(starts[-1])
        self.spans = [self.whole] * len(body.layers)
        self.joints = []
        if self.is_stack:
            self.spans = [range(*pair) for pair in itertools.pairwise(starts)]
            self.joints = [
                i for i, layer in enumerate(body.layers) if layer.contact_conductance is not None
            ]
        self.line = Line(
            jnp.concatenate([edges[0][:1], *(one[1:] for one in edges)]),
            axis.degree,
            tuple(self.spans[i].stop for i in self.joints),
            body.periodic and axis.coordinate == "z",
        )

    def _weighted(self, sample: Sample) -> Sample:
        area = sample.x if self.coordinate == "r" else 1.0
        return sample._replace(weights=sample.weights * area)

    def quadrature(self, layer: int | None = None) -> Sample:
        span = self.whole if layer is None else self.spans[layer]
        return self._weighted(self.line.quadrature(span))

    def at(self, x: jax.Array, layer: int) -> Sample:
        return self._weighted(self.line.at(x, self.spans[layer]))

    def end_node(self, layer: int, side: int) -> int:
        return int(self.line.numbers[self.spans[layer][-side], -side])

    def end(self, layer: int, side: int) -> Sample:
        span = self.spans[layer]
        sample = self.at(self.line.edges[span.stop if side else span.start][None], layer)
        return sample._replace(basis=np.eye(self.line.size)[[self.end_node(layer, side)]])

    def nodes(self, layer: int) -> np.ndarray:
        return np.unique(self.line.numbers[self.spans[layer].start : self.spans[layer].stop])

    def node_positions(self) -> jax.Array:
        first = np.unique(self.line.numbers, return_index=True)[1]
        return self.line.place(self.line.reference.nodes, self.whole).ravel()[first]


class Grid:
    """Both directions, and the parts of a `Space` that are made of them."""

    def __init__(self, axes: tuple[Axis, Axis], problem: Problem) -> None:
        self.body, self.scope = cylinder_of(problem), problem.scope(jnp)
        self.directions = {axis.coordinate: Direction(axis, problem) for axis in axes}
        self.stack = self.directions[self.body.axis]
        self.shape = tuple(one.line.size for one in self.directions.values())
        self.numbers = np.arange(np.prod(self.shape)).reshape(self.shape)

    def points(self, layer: int, **given: Sample) -> Points:
        """The quadrature of a layer, but for the coordinates whose samples are given."""
        r, z = (given.get(name) or one.quadrature(layer) for name, one in self.directions.items())
        variables = {"r": jnp.repeat(r.x, len(z.x)), "z": jnp.tile(z.x, len(r.x))}
        return Points(
            kronecker(r.basis, z.basis),
            Stack(kronecker(r.slopes, z.basis), kronecker(r.basis, z.slopes)),
            jnp.outer(r.weights, z.weights).ravel(),
            {**variables, "position": variables[self.body.axis]},
            self.body.extent(self.scope, layer),
        )

    def face(self, name: str) -> Face:
        fixed, side = self.body.face(name)
        along, normal = ACROSS[fixed], self.directions[fixed]
        layers = range(len(self.body.layers))
        extent = self.body.extent(self.scope)
        pieces = {}
        for layer in [layers[-side]] if normal.is_stack else layers:
            points = self.points(layer, **{fixed: normal.end(layer, side)})
            pieces[layer] = points._replace(
                variables={**points.variables, "position": points.variables[along]},
                extent={**extent, "position": extent[along]},
            )
        x = self.directions[along].node_positions()
        axis = "rz".index(fixed)
        return Face(
            pieces,
            (2.0 * side - 1) * np.eye(2)[axis],
            self.numbers.take([normal.end_node(layers[-side], side)], axis).ravel(),
            {along: x, "position": x, fixed: jnp.full_like(x, extent[fixed][side])},
        )

    def contact(self, layer: int) -> Contact:
        before, after = self.stack.end(layer, 1), self.stack.end(layer + 1, 0)
        mean, drop = (
            self.points(layer, **{self.body.axis: before._replace(basis=basis)})
            for basis in ((before.basis + after.basis) / 2, before.basis - after.basis)
        )
        return Contact(mean, drop.basis)

    def planes(self, layer: int) -> list[Points]:
        places = [self.scope(plane.position) for plane in self.body.layers[layer].plane_sources]
        return [
            self.points(layer, **{self.body.axis: self.stack.at(x[None], layer)}) for x in places
        ]

    def _scattered(self, positions: jax.Array, layer: int) -> Points:
        r, z = (one.at(positions[:, i], layer) for i, one in enumerate(self.directions.values()))

        def rows(first: jax.Array, second: jax.Array) -> jax.Array:
            return (first[:, :, None] * second[:, None, :]).reshape(len(positions), -1)

        variables = {"r": r.x, "z": z.x}
        return Points(
            rows(r.basis, z.basis),
            Stack(row_products(r.slopes, z.basis), row_products(r.basis, z.slopes)),
            r.weights,
            {**variables, "position": variables[self.body.axis]},
            self.body.extent(self.scope, layer),
        )

    def locate(self, positions: jax.Array) -> list[tuple[Points, jax.Array]]:
        x = positions[:, "rz".index(self.body.axis)]
        starts = self.stack.line.edges[np.array([span.start for span in self.stack.spans[1:]], int)]
        # A position on an interface belongs to the layer before it, whatever the rounding.
        owner = jnp.sum(x[:, None] > starts[None] * (1 + 1e-12), axis=1)
        return [(self._scattered(positions, i), owner == i) for i in range(len(self.body.layers))]

    def space(self) -> Space:
        layers, (r, z) = range(len(self.body.layers)), self.directions.values()
        return Space(
            self.numbers.size,
            [self.points(layer) for layer in layers],
            [self.numbers[np.ix_(r.nodes(layer), z.nodes(layer))].ravel() for layer in layers],
            {name: self.face(name) for name in self.body.faces},
            {layer: self.contact(layer) for layer in self.stack.joints},
            [self.planes(layer) for layer in layers],
            self.locate,
        )


class TensorMesh(Mesh):
    axes: tuple[Axis, Axis]

    @property
    def nodes(self) -> int:
        """How many nodes it has, but for those that joints add and periodic ends save."""
        return int(np.prod([axis.elements * axis.degree + 1 for axis in self.axes]))

    def grid(self, problem: Problem) -> Grid:
        return Grid(self.axes, problem)

    def build(self, problem: Problem) -> Space:
        return self.grid(problem).space()
