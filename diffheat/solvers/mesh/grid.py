"""From axes to a `Space`: the layers, faces, joints and located points, in any dimension."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from diffheat.model.problem import Problem
from diffheat.numerics.arrays import AnyArray
from diffheat.solvers.mesh.axis import Axis, Direction
from diffheat.solvers.mesh.elements import Sample
from diffheat.solvers.mesh.quadrature import Contact, Face, Points, Space


class ProductGrid:
    """A mesh's axes laid out on a problem. A subclass says how samples along them combine.

    `numbers` holds the number of each node, with one array axis for each direction.
    """

    def __init__(self, axes: Sequence[Axis], problem: Problem) -> None:
        self.body = problem.layered_body
        self.scope = problem.scope(jnp)
        self.directions = {axis.coordinate: Direction(axis, problem) for axis in axes}
        self.stack = self.directions[self.body.axis]
        self.shape = tuple(direction.line.size for direction in self.directions.values())
        self.numbers = np.arange(np.prod(self.shape)).reshape(self.shape)
        self.layers = range(len(self.body.layers))
        self.extents = [self.body.extent(self.scope, layer) for layer in self.layers]

    def crossed(self, samples: Sequence[Sample], layer: int) -> Points:
        """Every combination of one point from each direction's sample."""
        raise NotImplementedError

    def paired(self, samples: Sequence[Sample], layer: int) -> Points:
        """The points whose coordinates stand at the same place in each direction's sample."""
        raise NotImplementedError

    def points(self, layer: int, **given: Sample) -> Points:
        """The quadrature of a layer, but for the coordinates whose samples are given."""
        samples = [
            given[name] if name in given else direction.quadrature(layer)
            for name, direction in self.directions.items()
        ]
        return self.crossed(samples, layer)

    def face(self, name: str) -> Face:
        fixed, side = self.body.face(name)
        across = self.directions[fixed]
        axis = self.body.coordinates.index(fixed)
        outermost = self.layers[-side]
        touched = [outermost] if across.is_stack else self.layers
        pieces = {i: self.points(i, **{fixed: across.end(i, side)}) for i in touched}
        normal = (2.0 * side - 1) * np.eye(self.body.dimensions)[axis]
        nodes = self.numbers.take([across.end_node(outermost, side)], axis).ravel()
        return Face(pieces, normal, nodes, pieces[outermost].variables)

    def contact(self, layer: int) -> Contact:
        before = self.stack.end(layer, 1)
        after = self.stack.end(layer + 1, 0)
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

    def locate(
        self, positions: Float[AnyArray, "points dimensions"]
    ) -> list[tuple[Points, Bool[Array, "points"]]]:
        columns = {name: jnp.asarray(positions[:, i]) for i, name in enumerate(self.directions)}
        owner = self.stack.layer_of(columns[self.body.axis])
        found = []
        for layer in self.layers:
            samples = [self.directions[name].at(x, layer) for name, x in columns.items()]
            found.append((self.paired(samples, layer), owner == layer))
        return found

    def layer_nodes(self, layer: int) -> np.ndarray:
        along_each = [direction.nodes(layer) for direction in self.directions.values()]
        return self.numbers[np.ix_(*along_each)].ravel()

    def space(self) -> Space:
        return Space(
            size=self.numbers.size,
            layers=[self.points(layer) for layer in self.layers],
            layer_nodes=[self.layer_nodes(layer) for layer in self.layers],
            faces={name: self.face(name) for name in self.body.faces},
            contacts={layer: self.contact(layer) for layer in self.stack.joints},
            planes=[self.planes(layer) for layer in self.layers],
            locate=self.locate,
        )
