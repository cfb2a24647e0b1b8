"""min |A d + r|² + α |L d + p|², for every α at once, by the generalised singular values."""

import copy
from typing import Any

import numpy as np

# Keeps the problem solvable when A and L both ignore a direction.
_RIDGE = 1e-9


class Ridge:
    """With d = `shapes` e, both terms are sums of squares of single entries of e.

    Args:
        matrix, residuals: A (m, n) and r.
        penalty, position: L (k, n), and the y with p = L y.
        usual: an α on the strong side of those that will be asked for.
        damping: w (n,) in a further term |w d|².
    """

    def __init__(
        self,
        matrix: np.ndarray,
        residuals: np.ndarray,
        penalty: Any,
        position: Any,
        usual: float,
        damping: Any = 0.0,
    ) -> None:
        size = matrix.shape[1]
        triangle: Any = np.linalg.qr(np.column_stack([matrix, residuals]), mode="r")
        triangle = np.pad(triangle, ((0, triangle.shape[1] - len(triangle)), (0, 0)))
        square, ridge = (
            triangle[:size, :size],
            _RIDGE * np.linalg.norm(matrix, axis=0) + damping + 1e-100,
        )
        both, root = np.linalg.qr(np.vstack([square, np.sqrt(usual) * penalty, np.diag(ridge)]))
        left, self.gains, right = np.linalg.svd(both[:size])
        rest = (both[size:] @ right.T) ** 2
        self.roughness, self._ridge = rest[:-size].sum(axis=0) / usual, rest[-size:].sum(axis=0)
        self.shapes, self._inverse = np.linalg.solve(root, right.T), right @ root
        self.position = self._inverse @ position
        self.residuals = left.T @ triangle[:size, size]
        self._outside = triangle[size, size] ** 2

    def moved(self, position: np.ndarray) -> "Ridge":
        """The same problem, with d counted from another y."""
        other = copy.copy(self)
        other.position, other.residuals = self._inverse @ position, self.residuals.copy()
        other.residuals += self.gains * (other.position - self.position)
        return other

    def curvature(self, strength: Any) -> np.ndarray:
        """The Hessian in e, which is diagonal. Strengths (s, 1) give a row each, here and below."""
        return self.gains**2 + strength * self.roughness + self._ridge

    def solve(self, strength: Any) -> np.ndarray:
        """The e of the minimum."""
        slope = self.gains * self.residuals + strength * self.roughness * self.position
        return -slope / self.curvature(strength)

    def squares(self, strength: Any) -> Any:
        """|A d + r|² at the minimum."""
        inside = self.gains * self.solve(strength) + self.residuals
        return self._outside + np.sum(inside**2, axis=-1)

    def penalty(self, e: np.ndarray) -> Any:
        """|L d + p|²."""
        return np.sum(self.roughness * (e + self.position) ** 2, axis=-1)

    def degrees_of_freedom(self, strength: Any) -> Any:
        return np.sum(self.gains**2 / self.curvature(strength), axis=-1)
