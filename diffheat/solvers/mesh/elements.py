"""Spectral elements on a line: Lagrange polynomials on Gauss-Lobatto nodes.

The integrals are by Gauss-Legendre quadrature, so the mass matrix is not lumped. See Karniadakis
and Sherwin, Spectral/hp Element Methods for Computational Fluid Dynamics (2005), chapter 2.
"""

import functools
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import legendre

from diffheat.numerics import safe_math
from diffheat.numerics.arrays import AnyArray, ArrayModule, XpArray

SameArray = TypeVar("SameArray", bound=AnyArray)

# Of a layer. It keeps the derivative of a position that rounding has put just outside.
_SLACK = 1e-12


class Reference(NamedTuple):
    """One element on [-1, 1], with its basis functions and their slopes at the Gauss `points`.

    `coefficients[m, j]` is the x^m term of basis function j.
    """

    nodes: Float[np.ndarray, "nodes"]
    points: Float[np.ndarray, "points"]
    weights: Float[np.ndarray, "points"]
    basis: Float[np.ndarray, "points nodes"]
    slopes: Float[np.ndarray, "points nodes"]
    coefficients: Float[np.ndarray, "powers nodes"]


@functools.cache
def reference(degree: int) -> Reference:
    # The roots are real, but NumPy may return them in a complex array.
    inner = legendre.legroots(legendre.legder(np.eye(degree + 1)[degree])).real
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    # Two more points than the degree integrate a mass matrix with the weight r² exactly.
    points, weights = legendre.leggauss(degree + 2)
    series = np.linalg.inv(legendre.legvander(nodes, degree))
    slopes = legendre.legval(points, legendre.legder(series)).T
    monomials = np.linalg.inv(np.vander(nodes, increasing=True))
    return Reference(nodes, points, weights, legendre.legval(points, series).T, slopes, monomials)


def place(
    xp: ArrayModule, edges: Float[SameArray, "elements+1"], local: Float[np.ndarray, "points"]
) -> Float[SameArray, "elements points"]:
    """The positions, in each element, of points of the reference element."""
    return edges[:-1, None] + xp.diff(edges)[:, None] * (local[None] + 1) / 2


def subdivide(
    xp: ArrayModule, edges: Float[SameArray, "elements+1"], parts: int
) -> Float[SameArray, "elements*parts+1"]:
    """The edges, with every element cut into equal parts."""
    inner = edges[:-1, None] + xp.diff(edges)[:, None] * (np.arange(parts)[None] / parts)
    return xp.concatenate([inner.ravel(), edges[-1:]])


class Sample(NamedTuple):
    """Points on a line, every basis function and its slope there, and weights that integrate."""

    x: Float[Array, "points"]
    basis: Float[AnyArray, "points nodes"]
    slopes: Float[Array, "points nodes"]
    weights: Float[Array, "points"]


class Line:
    """Elements between `edges`. The field may jump at the start of the elements in `breaks`.

    A `periodic` line's last node is its first. A `lumped` element has one node, and no slope.
    """

    def __init__(
        self,
        edges: Float[Array, "elements+1"],
        degree: int,
        breaks: tuple[int, ...] = (),
        periodic: bool = False,
        lumped: tuple[int, ...] = (),
    ) -> None:
        self.edges = edges
        self.reference = reference(degree)
        elements = np.arange(len(edges) - 1)
        local = np.arange(degree + 1) * ~np.isin(elements, lumped)[:, None]
        starts = np.cumsum(local[:, -1] + np.isin(elements, breaks)) - local[:, -1]
        last_node = int(starts[-1] + local[-1, -1])
        self.size = last_node if periodic else last_node + 1
        self.numbers = (starts[:, None] + local) % self.size
        """The node of each element's basis functions, shape (elements, degree + 1)."""

    def _to_global(self, numbers: AnyArray) -> Float[XpArray, "elements nodes size"]:
        """From some rows of `numbers`."""
        return (numbers[:, :, None] == np.arange(self.size)[None, None]).astype(float)

    def _edges_of(self, elements: range) -> Float[Array, "elements+1"]:
        return self.edges[elements.start : elements.stop + 1]

    def place(
        self, local: Float[np.ndarray, "points"], elements: range
    ) -> Float[Array, "elements points"]:
        """The positions of reference points in each of `elements`."""
        return place(jnp, self._edges_of(elements), local)

    def quadrature(self, elements: range) -> Sample:
        element = self.reference
        to_global = self._to_global(self.numbers[elements.start : elements.stop])
        half = jnp.repeat(jnp.diff(self._edges_of(elements)) / 2, len(element.points))
        basis = (element.basis @ to_global).reshape(-1, self.size)
        slopes = (element.slopes @ to_global).reshape(-1, self.size)
        weights = half * np.tile(element.weights, len(elements))
        x = self.place(element.points, elements).ravel()
        return Sample(x, basis, slopes / half[:, None], weights)

    def at(self, x: Float[Array, "points"], elements: range) -> Sample:
        """The basis at positions, each moved into `elements` if it is outside them."""
        edges = self._edges_of(elements)
        slack = _SLACK * (edges[-1] - edges[0])
        x = safe_math.clip(jnp, x, edges[0] - slack, edges[-1] + slack)
        index = jnp.sum(x[:, None] > edges[None, 1:-1], axis=1)
        half = (edges[index + 1] - edges[index]) / 2
        orders = np.arange(len(self.reference.nodes))[None]
        powers = ((x - edges[index]) / half - 1)[:, None] ** orders
        coefficients = self.reference.coefficients
        basis = powers @ coefficients
        slopes = powers[:, :-1] @ (orders.T * coefficients)[1:] / half[:, None]
        to_global = self._to_global(jnp.asarray(self.numbers)[elements.start + index])
        basis = jnp.sum(basis[:, :, None] * to_global, axis=1)
        slopes = jnp.sum(slopes[:, :, None] * to_global, axis=1)
        return Sample(x, basis, slopes, jnp.ones_like(x))
