"""Matrices that are applied without being formed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

Map = Callable[[jax.Array], jax.Array]


class Operator:
    """A matrix given by its action on a vector, and by that of its transpose."""

    __array_ufunc__ = None  # NumPy then leaves `array @ operator` to this class

    def __init__(self, apply: Map, transposed: Map, shape: tuple[int, int]) -> None:
        self.apply, self.transposed, self.shape = apply, transposed, shape

    @property
    def T(self) -> "Operator":
        return Operator(self.transposed, self.apply, self.shape[::-1])

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Operator(
                lambda x: self.apply(other.apply(x)),
                lambda y: other.transposed(self.transposed(y)),
                (self.shape[0], other.shape[1]),
            )
        return self.apply(other) if other.ndim == 1 else jax.vmap(self.apply, 1, 1)(other)

    def __rmatmul__(self, other: Any) -> Any:
        return self.transposed(other) if other.ndim == 1 else jax.vmap(self.transposed)(other)

    def __rmul__(self, column: Any) -> "Operator":
        """Each row scaled by its entry of `column`, which has shape (rows, 1)."""
        scale = jnp.ravel(column)
        return Operator(
            lambda x: scale * self.apply(x), lambda y: self.transposed(scale * y), self.shape
        )

    def __radd__(self, matrix: Any) -> jax.Array:
        return matrix + self @ jnp.eye(self.shape[1])

    def __sub__(self, other: "Operator") -> "Operator":
        return Operator(
            lambda x: self.apply(x) - other.apply(x),
            lambda y: self.transposed(y) - other.transposed(y),
            self.shape,
        )


def kronecker(first: Any, second: Any) -> Operator:
    """`kron(first, second)`, applied one factor at a time."""

    def product(left: Any, right: Any) -> Map:
        def apply(x: jax.Array) -> jax.Array:
            grid = jnp.reshape(x, (left.shape[1], right.shape[1]))
            # The factor that shrinks the grid more goes first.
            if left.shape[0] * right.shape[1] <= right.shape[0] * left.shape[1]:
                return ((left @ grid) @ right.T).ravel()
            return (left @ (grid @ right.T)).ravel()

        return apply

    shape = first.shape[0] * second.shape[0], first.shape[1] * second.shape[1]
    return Operator(product(first, second), product(first.T, second.T), shape)


def row_products(first: Any, second: Any) -> Operator:
    """The matrix whose every row is the Kronecker product of that row of the two factors."""
    shape = first.shape[1], second.shape[1]
    return Operator(
        lambda x: jnp.sum((first @ jnp.reshape(x, shape)) * second, axis=1),
        lambda y: (first.T @ (y[:, None] * second)).ravel(),
        (len(first), shape[0] * shape[1]),
    )


class Stack:
    """Operators of one shape (q, n), which act together as an array of shape (d, q, n)."""

    def __init__(self, *parts: Operator) -> None:
        self.parts, self.shape = parts, (len(parts), *parts[0].shape)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return jnp.stack([part @ x for part in self.parts])

    def reshape(self, rows: int, columns: int) -> Operator:
        """The parts one above another. No other shape is possible."""

        def transposed(y: jax.Array) -> jax.Array:
            pairs = zip(jnp.split(y, len(self.parts)), self.parts, strict=True)
            return sum((piece @ part for piece, part in pairs), jnp.zeros(columns))

        shape = self.shape[0] * self.shape[1], columns
        return Operator(lambda x: (self @ x).ravel(), transposed, shape)
