"""min |A d + r|² + α |L d + p|², for every α at once, by the generalised singular values.

The generalised singular value decomposition (GSVD) of (A, L) comes from a QR factorisation of the
two stacked, and an SVD of the upper block of Q.

Hansen, Rank-Deficient and Discrete Ill-Posed Problems (1998).
"""

import copy
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Float

Weights: TypeAlias = float | Float[np.ndarray, "weights 1"]
"""One α, or a column of them, which gives every result a first axis."""

# Keeps the problem solvable when A and L both ignore a direction.
_RIDGE = 1e-9


class RidgeTerms(NamedTuple):
    """A, r and L, and the `position` y with p = L y."""

    matrix: Float[np.ndarray, "readings n"]
    residuals: Float[np.ndarray, "readings"]
    penalty: Float[np.ndarray, "rows n"]
    position: Float[np.ndarray, "n"]


class Ridge:
    """With d = `vectors` e, both terms are sums of squares of single entries of e:

        |A d + r|² = Σ (cᵢ eᵢ + ρᵢ)² + constant,   |L d + p|² = Σ sᵢ² (eᵢ + ηᵢ)².

    c are the `gains`, and s² is the `roughness`.

    Args:
        typical_weight: an α on the strong side of those that will be asked for.
        damping: w in a further term |w d|².
    """

    def __init__(
        self,
        terms: RidgeTerms,
        typical_weight: float,
        damping: Float[np.ndarray, "n"] | float = 0.0,
    ) -> None:
        size = terms.matrix.shape[1]
        augmented = np.column_stack([terms.matrix, terms.residuals])
        triangle = np.asarray(np.linalg.qr(augmented, mode="r"))
        triangle = np.pad(triangle, ((0, triangle.shape[1] - len(triangle)), (0, 0)))
        ridge = _RIDGE * np.linalg.norm(terms.matrix, axis=0) + damping + 1e-100
        stacked = [triangle[:size, :size], np.sqrt(typical_weight) * terms.penalty, np.diag(ridge)]
        orthogonal, root = np.linalg.qr(np.vstack(stacked))
        left, self.gains, right = np.linalg.svd(orthogonal[:size])
        lower_squares = (orthogonal[size:] @ right.T) ** 2
        self.roughness = lower_squares[:-size].sum(axis=0) / typical_weight
        self.vectors = np.linalg.solve(root, right.T)
        self._ridge = lower_squares[-size:].sum(axis=0)
        self._inverse_vectors = right @ root
        self._position = self._inverse_vectors @ terms.position
        self._residuals = left.T @ triangle[:size, size]
        self._unreachable = triangle[size, size] ** 2

    def moved(self, position: Float[np.ndarray, "n"]) -> Self:
        """The same problem, with d counted from another y."""
        other = copy.copy(self)
        other._position = self._inverse_vectors @ position
        other._residuals = self._residuals + self.gains * (other._position - self._position)
        return other

    def curvature(self, weight: Weights) -> Float[np.ndarray, "*weights n"]:
        """Half the Hessian in e, which is diagonal."""
        return self.gains**2 + weight * self.roughness + self._ridge

    def solve(self, weight: Weights) -> Float[np.ndarray, "*weights n"]:
        """The e of the minimum."""
        slope = self.gains * self._residuals + weight * self.roughness * self._position
        return -slope / self.curvature(weight)

    def squares(self, weight: Weights) -> Float[np.ndarray, "*weights"]:
        """|A d + r|² at the minimum."""
        reachable = self.gains * self.solve(weight) + self._residuals
        return self._unreachable + np.sum(reachable**2, axis=-1)

    def penalty(self, weight: Weights) -> Float[np.ndarray, "*weights"]:
        """|L d + p|² at the minimum."""
        return np.sum(self.roughness * (self.solve(weight) + self._position) ** 2, axis=-1)

    def degrees_of_freedom(self, weight: Weights) -> Float[np.ndarray, "*weights"]:
        """The sum of the filter factors."""
        return np.sum(self.gains**2 / self.curvature(weight), axis=-1)
