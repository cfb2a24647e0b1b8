"""Spectral elements on a line: Lagrange polynomials on Gauss-Lobatto nodes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from diffheat.numerics import safe_math


class Reference(NamedTuple):
    """One element on [-1, 1]. `coefficients[m, j]` is the x^m term of basis function j."""

    nodes: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    basis: np.ndarray
    slopes: np.ndarray
    coefficients: np.ndarray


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


class Sample(NamedTuple):
    """Points x (q,), the basis functions (q, n) and their slopes (q, n) there, and weights (q,)."""

    x: Any
    basis: Any
    slopes: Any
    weights: Any


class Line:
    """Elements between `edges`. The field may jump at the start of the elements in `breaks`.

    A `periodic` line's last node is its first.
    """

    def __init__(
        self, edges: jax.Array, degree: int, breaks: tuple[int, ...] = (), periodic: bool = False
    ) -> None:
        self.edges, self.reference = edges, reference(degree)
        count = len(edges) - 1
        starts = degree * np.arange(count) + np.cumsum(np.isin(np.arange(count), breaks))
        self.size = int(starts[-1]) + degree + (not periodic)
        self.numbers = (starts[:, None] + np.arange(degree + 1)) % self.size
        """The node of each element's basis functions, shape (elements, degree + 1)."""
        self._spread = (self.numbers[:, :, None] == np.arange(self.size)).astype(float)

    def place(self, local: np.ndarray, elements: range) -> jax.Array:
        """The positions of reference points in each of `elements`, shape (elements, points)."""
        edges = self.edges[elements.start : elements.stop + 1]
        return edges[:-1, None] + jnp.diff(edges)[:, None] * (local[None] + 1) / 2

    def quadrature(self, elements: range) -> Sample:
        spread, own = self._spread[elements.start : elements.stop], self.reference
        half = jnp.repeat(
            jnp.diff(self.edges[elements.start : elements.stop + 1]) / 2, len(own.points)
        )
        basis, slopes = ((local @ spread).reshape(-1, self.size) for local in own[3:5])
        weights = half * np.tile(own.weights, len(elements))
        return Sample(
            self.place(own.points, elements).ravel(), basis, slopes / half[:, None], weights
        )

    def at(self, x: jax.Array, elements: range) -> Sample:
        """The basis at positions (q,), each moved into `elements` if it is outside them."""
        edges = self.edges[elements.start : elements.stop + 1]
        # The slack keeps the derivative of a position that rounding has put just outside.
        slack = 1e-12 * (edges[-1] - edges[0])
        x = safe_math.clip(jnp, x, edges[0] - slack, edges[-1] + slack)
        index = jnp.sum(x[:, None] > edges[None, 1:-1], axis=1)
        half = (edges[index + 1] - edges[index]) / 2
        orders = np.arange(len(self.reference.nodes))[None]
        powers = ((x - edges[index]) / half - 1)[:, None] ** orders
        coefficients = self.reference.coefficients
        basis = powers @ coefficients
        slopes = powers[:, :-1] @ (orders.T * coefficients)[1:] / half[:, None]
        spread = jnp.asarray(self._spread)[elements.start + index]
        full = (jnp.sum(local[:, :, None] * spread, axis=1) for local in (basis, slopes))
        return Sample(x, next(full), next(full), jnp.ones_like(x))
