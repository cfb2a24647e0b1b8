"""Piecewise-linear tables."""

import datetime
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.errors import InputError
from diffheat.model.conversion import bare
from diffheat.model.slots import replace
from diffheat.model.values.scope import Scope, Varying
from diffheat.numerics.arrays import AnyArray, XpArray

AXES = {"time": "t", "temperature": "T", "position": "position"}
"""The variable that each axis of a table stands for."""
AXIS_UNITS = {"time": "s", "temperature": "T", "position": "m"}
# A table this short is searched by comparison, which compiles to no loop.
_SHORT_TABLE = 32

Numbers: TypeAlias = ArrayLike | Sequence[datetime.timedelta]


class Table(Varying):
    """A piecewise-linear table over time (s), temperature or position (m), or over two of them.

    A repeated point is a jump, and at the jump the table has the earlier value. Past its ends it
    is constant. With two axes `value` has a row for each point of the first, in the order time,
    temperature, position.
    """

    variables: tuple[str, ...] = eqx.field(static=True)
    points: tuple[Float[XpArray, "_"], ...]
    value: Float[XpArray, "*points"]

    def __init__(
        self,
        *,
        value: Numbers,
        time: Numbers | None = None,
        temperature: Numbers | None = None,
        position: Numbers | None = None,
    ) -> None:
        given = dict(zip(AXES, (time, temperature, position), strict=True))
        axes = {axis: _numbers(axis, at) for axis, at in given.items() if at is not None}
        self.variables = tuple(AXES[axis] for axis in axes)
        self.points = tuple(axes.values())
        self.value = _numbers("value", value)
        if len(axes) not in (1, 2):
            raise InputError("A table needs its points: give time, temperature or position.")
        shape = tuple(at.size for at in self.points)
        if self.value.shape != shape or 0 in shape or any(at.ndim != 1 for at in self.points):
            raise InputError(
                f"The table has {' x '.join(map(str, shape))} points of {' and '.join(axes)} and "
                f"{' x '.join(map(str, self.value.shape)) or 'no list of'} values. Give one value "
                "for each point."
            )
        for axis, at in axes.items():
            if isinstance(at, np.ndarray) and np.any(np.diff(at) < 0):
                place = int(np.argmax(np.diff(at) < 0)) + 1
                raise InputError(
                    f"The table's {axis} goes back from {at[place - 1]:g} to {at[place]:g} at "
                    f"point {place + 1}. List the points in rising order."
                )

    def evaluate(self, scope: Scope) -> XpArray:
        value = scope.xp.asarray(self.value)
        low, high, weight = self._locate(0, scope)
        if len(self.points) == 1:
            return value[low] + weight * (value[high] - value[low])
        left, right, across = self._locate(1, scope)
        first, second = (
            value[row, left] + across * (value[row, right] - value[row, left])
            for row in (low, high)
        )
        return first + weight * (second - first)

    def _locate(self, axis: int, scope: Scope) -> tuple[XpArray, XpArray, XpArray]:
        """The indices of the points on either side, and the fraction of the way between them."""
        xp = scope.xp
        name = self.variables[axis]
        points = xp.asarray(self.points[axis])
        if name == "t":
            points = scope.elapsed(points)
        x = scope.time if name == "t" else scope[name]
        if points.size <= _SHORT_TABLE:
            passed = xp.expand_dims(x, -1) > xp.expand_dims(points, tuple(range(x.ndim)))
            after = xp.sum(passed, axis=-1)
        else:
            after = xp.searchsorted(points, x)
        low = xp.maximum(after - 1, 0)
        high = xp.minimum(after, points.size - 1)
        width = points[high] - points[low]
        return low, high, xp.where(width > 0, x - points[low], 0) / xp.where(width > 0, width, 1)

    def names(self) -> frozenset[str]:
        return frozenset(self.variables)

    def breakpoints(self, variable: str, scope: Scope) -> list[XpArray]:
        if variable not in self.variables:
            return []
        points = self.points[self.variables.index(variable)]
        return [scope.elapsed(points) if variable == "t" else points]


class SampledTable(Table):
    """A table whose times are the very times of the solve, so that they need no steps added."""

    def breakpoints(self, variable: str, scope: Scope) -> list[XpArray]:
        return [] if variable == "t" else super().breakpoints(variable, scope)

    def at_any_time(self) -> Table:
        plain = Table(time=[0.0], value=[0.0])
        return replace(plain, variables=self.variables, points=self.points, value=self.value)


def _numbers(name: str, numbers: Numbers) -> AnyArray:
    given = bare(numbers, f"The table's {name}", AXIS_UNITS.get(name), switches=name == "value")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return jnp.asarray(given, float)
    try:
        array = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"The table's {name} must be a list of plain numbers.") from None
    if not np.all(np.isfinite(array)):
        raise InputError(f"The table's {name} holds NaN or infinity. Remove those points.")
    return array
