"""The vector that optimisers move: unbounded, of order one, and cut into one block an unknown."""

import math
from typing import TypeAlias, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from diffheat.model.slots import Node, replace
from diffheat.model.values.scope import Value
from diffheat.model.values.tables import SampledTable, Table
from diffheat.numerics.arrays import AnyArray, ArrayModule

SameArray = TypeVar("SameArray", bound=AnyArray)
"""NumPy's array where `xp` is NumPy, and JAX's where it is `jax.numpy`."""
Target: TypeAlias = tuple[int, str]
"""A slot of a fit: the index of its run, and its path in that run's problem or sensors."""

# Up to here e^u, and its square, are finite.
_LARGEST_EXPONENT = 300
# A value on a bound has no coordinate. It is moved inside by this fraction of the range between
# two bounds, or else by this fraction of its size.
_NUDGE_OF_RANGE = 0.01
_NUDGE_OF_SIZE = 1e-3


class Scale(Node):
    """The transform from an unbounded coordinate u to a physical value p.

    no bound        p = size u
    a lower bound   p = lower + e^u
    an upper bound  p = upper - e^-u
    both            p = lower + (upper - lower) / (1 + e^-u)
    """

    lower: float | None
    upper: float | None
    size: float

    @classmethod
    def within(cls, lower: float, upper: float, size: float) -> "Scale":
        """From bounds that may be infinite."""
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

    def value(self, u: SameArray, xp: ArrayModule = np) -> SameArray:
        if self.is_linear:
            return xp.multiply(self.size, u)
        exponent = xp.clip(u, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        if self.upper is None:
            return self.lower + xp.exp(exponent)
        if self.lower is None:
            return self.upper - xp.exp(-exponent)
        return self.lower + (self.upper - self.lower) / (1 + xp.exp(-exponent))

    def slope(self, u: SameArray, xp: ArrayModule = np) -> SameArray:
        """dp / du."""
        if self.is_linear:
            return xp.add(self.size, 0 * u)
        exponent = xp.clip(u, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        if self.upper is None:
            return xp.exp(exponent)
        if self.lower is None:
            return xp.exp(-exponent)
        return (self.upper - self.lower) / (2 + 2 * xp.cosh(exponent))

    def coordinate(self, value: float | np.ndarray) -> np.ndarray:
        """The inverse of `value`. A value on a bound is moved just inside it."""
        if self.is_linear:
            return np.asarray(value) / self.size
        low, high = self.bounds
        width = high - low
        nudge = _NUDGE_OF_RANGE * width if np.isfinite(width) else _NUDGE_OF_SIZE * self.size
        above = 1.0 if self.lower is None else np.where(value > low, value - low, nudge)
        below = 1.0 if self.upper is None else np.where(value < high, high - value, nudge)
        return np.log(above) - np.log(below)

    def nearness(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope over the distance to the lower bound, and to the upper; 0 without one."""
        if self.lower is None or self.upper is None:
            to_lower = 0.0 if self.lower is None else 1.0
            to_upper = 0.0 if self.upper is None else 1.0
            return 0 * u + to_lower, 0 * u + to_upper
        return (1 - np.tanh(u / 2)) / 2, (1 + np.tanh(u / 2)) / 2


class Block(Node):
    """One unknown: a number, or the values of a function at its `points`.

    Attributes:
        points: one axis for each variable of a function.
        path: its name in a result.
        targets: the slots that it fills.
        of: the variables of a function, time first; empty for a number.
        start: the index of its first entry in the vector.
        sharp, along: as in `UnknownFunction`.
        calibrates: "gain" or "baseline", if it acts only on that of a sensor; else "".
    """

    scale: Scale
    points: tuple[Float[np.ndarray, "points"], ...]
    path: str = eqx.field(static=True)
    targets: tuple[Target, ...] = eqx.field(static=True)
    of: tuple[str, ...] = eqx.field(static=True)
    start: int = eqx.field(static=True)
    unit: str = eqx.field(static=True)
    sharp: bool = eqx.field(static=True, default=False)
    along: str | None = eqx.field(static=True, default=None, kw_only=True)
    calibrates: str = eqx.field(static=True, default="", kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        # The last axis, since a batch of misfits puts its own in front.
        return tuple([axis.shape[-1] for axis in self.points])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axis(self) -> Float[np.ndarray, "length"]:
        """The points of a function's first variable, which for a history are its times."""
        return self.points[0]

    @property
    def length(self) -> int:
        """How many points `axis` has; 1 for a number."""
        return math.prod(self.shape[:1])

    @property
    def width(self) -> int:
        """How many values it has at each point of `axis`: 1, or its positions along a face."""
        return math.prod(self.shape[1:])

    @property
    def span(self) -> slice:
        """Its place in the vector."""
        return slice(self.start, self.start + self.size)

    @property
    def is_history(self) -> bool:
        return "time" in self.of

    @property
    def run(self) -> int:
        """The first run that it belongs to. A history belongs to no other."""
        return self.targets[0][0]

    @property
    def slot_path(self) -> str:
        """Its path in the problem of its `run`, which has no prefix of a log."""
        return self.targets[0][1]

    def values(self, x: SameArray, xp: ArrayModule = np) -> SameArray:
        """Its physical values, in its own shape, from the whole vector."""
        return xp.reshape(self.scale.value(x[self.span], xp), self.shape)

    def as_value(self, values: AnyArray, times: AnyArray | None = None) -> Value:
        """What takes the unknown's place in a problem. `times` replaces a history's own."""
        if not self.of:
            return values[()]
        axes: dict[str, AnyArray] = dict(zip(self.of, self.points, strict=True))
        if times is not None:
            axes["time"] = times
        kind: type[Table] = SampledTable
        table = kind(value=values, **axes)
        return replace(table, variables=(*table.variables[:-1], self.along or table.variables[-1]))
