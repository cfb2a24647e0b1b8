"""A body cut into elements, as the matrices that the weak form needs. It holds no values."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from diffheat.model.node import Node
from diffheat.model.problem import Problem
from diffheat.model.values.base import Scope


class Points(NamedTuple):
    """q points in a body with n nodes and d dimensions.

    `basis` (q, n) and `gradient` (d, q, n) take nodal values to the points. `weights` (q,)
    integrate, and include the area factor 1, r or r². `variables` and `extent` go to a `Scope`.
    """

    basis: Any
    gradient: Any
    weights: Any
    variables: Mapping[str, Any]
    extent: Mapping[str, tuple[Any, Any]]

    def scope(self, scope: Scope, **variables: Any) -> Scope:
        return scope.at(self.extent, **self.variables, **variables)


class Face(NamedTuple):
    """A face's quadrature, in one piece for each layer that it touches, and its nodes.

    `normal` (d,) points out of the body. `node_variables` place the `nodes` for a `Scope`.
    """

    pieces: Mapping[int, Points]
    normal: np.ndarray
    nodes: np.ndarray
    node_variables: Mapping[str, Any]


class Contact(NamedTuple):
    """A joint: `points` give the mean of its two sides, and `drop` (q, n) their difference."""

    points: Points
    drop: Any


class Space(NamedTuple):
    """Everything is keyed by the index of its layer.

    `planes[layer]` has one entry for each plane source. `locate(positions)` takes shape (p, d) and
    returns, for each layer, the points (moved into that layer) and a mask (p,) of those it owns.
    """

    size: int
    layers: list[Points]
    layer_nodes: list[np.ndarray]
    faces: Mapping[str, Face]
    contacts: Mapping[int, Contact]
    planes: list[list[Points]]
    locate: Callable[[jax.Array], list[tuple[Points, jax.Array]]]


class Mesh(Node):
    """A plan for a `Space`: fixed sizes, with edges that follow the problem's dimensions."""

    def build(self, problem: Problem) -> Space:
        raise NotImplementedError
