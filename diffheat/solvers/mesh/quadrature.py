"""A body cut into elements, as the matrices that the weak form needs. It holds no values."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from diffheat.model.problem import Problem
from diffheat.model.slots import Node
from diffheat.model.values.scope import Scope
from diffheat.numerics.arrays import AnyArray, Scalar
from diffheat.solvers.mesh.stretches import Extent

NodalMap: TypeAlias = Any
"""A matrix that acts on nodal values: an array in one dimension, and in two mostly an `Operator`
or a `Stack`. Code for one dimension alone uses it as an array, so no narrower type fits."""


class Points(NamedTuple):
    """Points in a body.

    `basis` (points, nodes) and `gradient` (dimensions, points, nodes) take nodal values to them.
    `weights` integrate, and include the area factor 1, r or r². `variables` and `extent` go to a
    `Scope`. In a line of cells, `cell_ends` pick the two nodes of each point's cell.
    """

    basis: NodalMap
    gradient: NodalMap
    weights: Float[Array, "points"]
    variables: Mapping[str, Float[Array, "points"]]
    extent: Extent
    cell_ends: tuple[NodalMap, NodalMap] | None = None

    def scope(self, scope: Scope, **variables: Scalar) -> Scope:
        return scope.at(self.extent, **self.variables, **variables)


class Face(NamedTuple):
    """A face's quadrature, in one piece for each layer that it touches, and its nodes.

    `normal` points out of the body. `node_variables` place the `nodes` for a `Scope`.
    """

    pieces: Mapping[int, Points]
    normal: Float[np.ndarray, "dimensions"]
    nodes: Int[np.ndarray, "face_nodes"]
    node_variables: Mapping[str, Float[Array, "face_nodes"]]


class Contact(NamedTuple):
    """A joint: `points` give the mean of its sides, and `drop` (points, nodes) their difference."""

    points: Points
    drop: NodalMap


class Space(NamedTuple):
    """The finite element space, of `size` nodes. Everything is keyed by the index of its layer.

    `planes[layer]` has one entry for each plane source. `locate(positions)` returns, for each
    layer, the points (moved into that layer) and a mask of those that it owns.
    """

    size: int
    layers: list[Points]
    layer_nodes: list[Int[np.ndarray, "_layer_nodes"]]
    faces: Mapping[str, Face]
    contacts: Mapping[int, Contact]
    planes: list[list[Points]]
    locate: Callable[
        [Float[AnyArray, "points dimensions"]], list[tuple[Points, Bool[Array, "points"]]]
    ]


class Mesh(Node):
    """A plan for a `Space`: fixed sizes, with edges that follow the problem's dimensions."""

    def build(self, problem: Problem) -> Space:
        raise NotImplementedError
