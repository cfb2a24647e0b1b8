"""Matrices that are applied without being formed."""

from typing import overload

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffheat.numerics.arrays import AnyArray, Map, XpArray


class Operator:
    """A matrix given by its action on a vector, and by that of its transpose."""

    __array_ufunc__ = None  # NumPy then leaves `array @ operator` to this class

    def __init__(self, apply: Map, transposed: Map, shape: tuple[int, int]) -> None:
        self.apply = apply
        self.transposed = transposed
        self.shape = shape

    @property
    def T(self) -> "Operator":
        return Operator(self.transposed, self.apply, self.shape[::-1])

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: AnyArray) -> Array: ...
    def __matmul__(self, other: "Operator | XpArray") -> "Operator | Array":
        if isinstance(other, Operator):
            return Operator(
                lambda x: self.apply(other.apply(x)),
                lambda y: other.transposed(self.transposed(y)),
                (self.shape[0], other.shape[1]),
            )
        return self.apply(other) if other.ndim == 1 else jax.vmap(self.apply, 1, 1)(other)

    def __rmatmul__(self, other: XpArray) -> Array:
        return self.transposed(other) if other.ndim == 1 else jax.vmap(self.transposed)(other)

    def __rmul__(self, column: Float[AnyArray, "rows 1"]) -> "Operator":
        """Each row scaled by its entry of `column`."""
        scale = jnp.ravel(column)
        return Operator(
            lambda x: scale * self.apply(x), lambda y: self.transposed(scale * y), self.shape
        )

    def __radd__(self, matrix: Float[XpArray, "rows columns"]) -> Array:
        return matrix + self @ jnp.eye(self.shape[1])

    def __sub__(self, other: "Operator") -> "Operator":
        return Operator(
            lambda x: self.apply(x) - other.apply(x),
            lambda y: self.transposed(y) - other.transposed(y),
            self.shape,
        )


def kronecker(first: AnyArray, second: AnyArray) -> Operator:
    """A ⊗ B, applied one factor at a time: (A ⊗ B) vec(X) = vec(A X Bᵀ), with vec by rows."""

    def product(left: XpArray, right: XpArray) -> Map:
        def apply(x: Array) -> Array:
            grid = jnp.reshape(x, (left.shape[1], right.shape[1]))
            # The factor that shrinks the grid more goes first.
            if left.shape[0] * right.shape[1] <= right.shape[0] * left.shape[1]:
                return ((left @ grid) @ right.T).ravel()
            return (left @ (grid @ right.T)).ravel()

        return apply

    shape = first.shape[0] * second.shape[0], first.shape[1] * second.shape[1]
    return Operator(product(first, second), product(first.T, second.T), shape)


def row_products(first: Float[XpArray, "rows m"], second: Float[XpArray, "rows n"]) -> Operator:
    """The row-wise Khatri-Rao product: each row is the Kronecker product of the factors' rows."""
    shape = first.shape[1], second.shape[1]
    return Operator(
        lambda x: jnp.sum((first @ jnp.reshape(x, shape)) * second, axis=1),
        lambda y: (first.T @ (y[:, None] * second)).ravel(),
        (len(first), shape[0] * shape[1]),
    )


class Stack:
    """Operators of one shape (q, n), which act together as an array of shape (d, q, n)."""

    def __init__(self, *parts: Operator) -> None:
        self.parts = parts
        self.shape = (len(parts), *parts[0].shape)

    def __matmul__(self, x: Array) -> Array:
        return jnp.stack([part @ x for part in self.parts])

    def reshape(self, rows: int, columns: int) -> Operator:
        """The parts one above another. No other shape is possible."""

        def transposed(y: Array) -> Array:
            pairs = zip(jnp.split(y, len(self.parts)), self.parts, strict=True)
            return sum((piece @ part for piece, part in pairs), jnp.zeros(columns))

        shape = self.shape[0] * self.shape[1], columns
        return Operator(lambda x: (self @ x).ravel(), transposed, shape)
