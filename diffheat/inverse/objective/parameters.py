"""The vector that optimisers move: unbounded, of order one, and cut into one block an unknown."""

import math
from typing import Any

import equinox as eqx
import numpy as np

from diffheat.model.node import Node
from diffheat.model.slots import replace
from diffheat.model.values.base import Value
from diffheat.model.values.tables import SampledTable


class Scale(Node):
    """From a coordinate u to a value: size * u, lower + e^u, upper - e^-u, or a logistic curve."""

    lower: Any
    upper: Any
    size: Any

    @classmethod
    def within(cls, lower: float, upper: float, size: float) -> "Scale":
        low, high = (float(bound) if np.isfinite(bound) else None for bound in (lower, upper))
        return cls(low, high, float(size))

    @property
    def is_linear(self) -> bool:
        return self.lower is None and self.upper is None

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def value(self, u: Any, xp: Any = np) -> Any:
        if self.is_linear:
            return self.size * u
        u = xp.clip(u, -300, 300)
        if self.upper is None:
            return self.lower + xp.exp(u)
        if self.lower is None:
            return self.upper - xp.exp(-u)
        return self.lower + (self.upper - self.lower) / (1 + xp.exp(-u))

    def slope(self, u: Any, xp: Any = np) -> Any:
        """d value / du."""
        if self.is_linear:
            return self.size + 0 * u
        u = xp.clip(u, -300, 300)
        if self.upper is None or self.lower is None:
            return xp.exp(u if self.upper is None else -u)
        return (self.upper - self.lower) / (2 + 2 * xp.cosh(u))

    def coordinate(self, value: Any) -> Any:
        """The inverse of `value`. A value on a bound is moved just inside it."""
        if self.is_linear:
            return value / self.size
        low, high = self.bounds
        nudge = 0.01 * (high - low) if np.isfinite(high - low) else 1e-3 * self.size
        above, below = (np.where(gap > 0, gap, nudge) for gap in (value - low, high - value))
        return np.log(1 if self.lower is None else above) - np.log(
            1 if self.upper is None else below
        )

    def nearness(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope over the distance to the lower bound, and to the upper; 0 without one."""
        if self.lower is None or self.upper is None:
            return 0 * u + (self.lower is not None), 0 * u + (self.upper is not None)
        return (1 - np.tanh(u / 2)) / 2, (1 + np.tanh(u / 2)) / 2


class Block(Node):
    """One unknown: a number, or the values of a function at its `points`.

    `targets` are the (run, path) of the slots that it fills, and `of` is empty for a number.
    """

    scale: Scale
    points: tuple[Any, ...]
    path: str = eqx.field(static=True)
    targets: tuple[tuple[int, str], ...] = eqx.field(static=True)
    of: tuple[str, ...] = eqx.field(static=True)
    start: int = eqx.field(static=True)
    unit: str = eqx.field(static=True)
    sharp: bool = eqx.field(static=True, default=False)
    along: str | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.shape(axis)[-1] for axis in self.points)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        """Its place in the vector."""
        return slice(self.start, self.start + self.size)

    @property
    def is_history(self) -> bool:
        return "time" in self.of

    @property
    def run(self) -> int:
        return self.targets[0][0]

    def values(self, x: Any, xp: Any = np) -> Any:
        """Its physical values, in its own shape, from the whole vector."""
        return self.scale.value(x[self.span], xp).reshape(self.shape)

    def as_value(self, values: Any, times: Any = None) -> Value:
        """What takes the unknown's place in a problem. `times` replaces a history's own."""
        if not self.of:
            return values[()]
        axes = dict(zip(self.of, self.points, strict=True))
        if times is not None:
            axes["time"] = times
        table = SampledTable(value=values, **axes)
        return replace(table, variables=(*table.variables[:-1], self.along or table.variables[-1]))
