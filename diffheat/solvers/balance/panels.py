"""Piecewise polynomials through samples, and Gauss's rule on a finer grid, on the host."""

from typing import NamedTuple

import numpy as np

DEGREE = 4
# Lobatto's points on [0, 1]. Every other one of them gives a rule of half the degree.
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


def gauss_rule(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights for each interval, along a new first axis."""
    half = (high - low) / 2
    points = low + np.multiply.outer(1 + _GAUSS_NODES, half)
    return points, np.multiply.outer(_GAUSS_WEIGHTS, half)


class Panels(NamedTuple):
    """Where a function is sampled along one axis, and a quadrature that may be far finer.

    Attributes:
        edges: of the panels, each of which has a polynomial through `DEGREE` + 1 samples.
        points, weights: of the quadrature, in rising order.
    """

    edges: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def between(cls, edges: np.ndarray, cuts: np.ndarray) -> "Panels":
        """The quadrature's cells end at the `edges`, and at the `cuts` among them."""
        cells = np.union1d(edges, np.clip(cuts, edges[0], edges[-1]))
        points, weights = gauss_rule(cells[:-1], cells[1:])
        return cls(edges, points.T.ravel(), weights.T.ravel())

    @property
    def nodes(self) -> np.ndarray:
        inner = self.edges[:-1, None] + np.diff(self.edges)[:, None] * _NODES[:-1]
        return np.append(inner, self.edges[-1])

    def quadrature_error(self, values: np.ndarray) -> float:
        """About three deviations of the integral, from jumps that fall at random within cells."""
        cells = values.reshape(-1, len(_GAUSS_NODES))
        weights = self.weights.reshape(cells.shape)
        gaps = np.sum(weights * (cells - cells[:, 1:2]), axis=1)  # Gauss's less the midpoint rule
        return float(3 * np.linalg.norm(gaps))

    def interpolate(self, samples: np.ndarray, x: np.ndarray, axis: int, rough: bool) -> np.ndarray:
        """From samples at the `nodes` along an axis to `x`; if `rough`, at half the degree."""
        panel = np.clip(np.searchsorted(self.edges, x) - 1, 0, len(self.edges) - 2)
        share = (x - self.edges[panel]) / np.diff(self.edges)[panel]
        used, rows = np.arange(0, DEGREE + 1, 1 + rough), np.moveaxis(samples, axis, -1)
        total = np.zeros((*rows.shape[:-1], len(x)))
        for node in used:
            others = _NODES[used[used != node]]
            lagrange = np.prod((share[:, None] - others) / (_NODES[node] - others), axis=1)
            total += rows[..., DEGREE * panel + node] * lagrange
        return np.moveaxis(total, -1, axis)
