"""What a problem holds where it needs a number, and how that is evaluated.

A value is a number or a `Varying`. Numbers are the leaves of a problem's pytree, and formulas are
static. A `Scope` evaluates either kind, with NumPy on the host or with JAX.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Set
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.model.slots import Node
from diffheat.numerics.arrays import ArrayModule, XpArray

Value: TypeAlias = Any
"""What a slot holds: a float, a JAX scalar, a `Varying`, or None where it is optional.

It is no union, because a problem is a pytree: JAX puts tracers, batches and derivatives in its
slots, and a user reads them back as numbers. What a user may give is `fields.ValueLike`.
"""
Extent: TypeAlias = Mapping[str, tuple[XpArray, XpArray]]
"""The two ends of a layer or a body, in each coordinate and in "position"."""

SPACE = frozenset({"x", "y", "r", "z", "position"})
VARIABLES = SPACE | {"t", "T"}
# About two units in the last place of a float.
_CLOCK_ROUNDING = 4e-16
# Most values are of these types, which are far quicker to tell than a `Varying`.
_CONSTANT = frozenset({float, type(None)})


@functools.cache
def _value_fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if "quantity" in field.metadata]


class Varying(Node):
    """A value that is more than a number: a formula, callable, table, grading, pulse or unknown."""

    def evaluate(self, scope: "Scope") -> XpArray:
        raise NotImplementedError

    def names(self) -> frozenset[str]:
        """The variables and parameters that it reads itself, its parts aside."""
        return frozenset()

    def breakpoints(self, variable: str, scope: "Scope") -> list[XpArray]:
        """Where along `variable` it has a jump, a kink or a feature that a grid must not miss."""
        return []

    def parts(self) -> list[Value]:
        """The values that it is made of."""
        kind: type = self.__class__
        return [getattr(self, name) for name in _value_fields(kind)]

    def is_affine(self, name: str, scope: "Scope") -> bool:
        """Whether it is a + b * name, with b constant in time. Asked only if it reads `name`."""
        return False


@dataclasses.dataclass(frozen=True)
class Scope:
    """The parameters and variables that values are evaluated with.

    `variables` holds arrays that broadcast together: t, T, the body's coordinates, and
    "position", the coordinate across the layers or along a face. `extent` gives the two ends of
    the present layer in each coordinate.

    Given an `origin`, t and the breakpoints in time count from that reading of the user's clock.
    `scope["t"]` is always on the user's clock, and `scope.time` is t itself.
    """

    parameters: Mapping[str, Value]
    xp: ArrayModule = jnp
    variables: Mapping[str, XpArray] = dataclasses.field(default_factory=dict)
    extent: Extent = dataclasses.field(default_factory=dict)
    origin: XpArray | None = None

    def at(self, extent: Any = None, **variables: ArrayLike | None) -> "Scope":
        """The scope with these variables too, and with another `Extent` if one is given."""
        extent = self.extent if extent is None else extent
        return Scope(self.parameters, self.xp, {**self.variables, **variables}, extent, self.origin)

    def __call__(self, value: Value) -> XpArray:
        if type(value) is float or not isinstance(value, Varying):
            return self.xp.asarray(value, float)
        with np.errstate(all="ignore"):
            return value.evaluate(self)

    def __getitem__(self, name: str) -> XpArray:
        if name == "t" and self.origin is not None:
            # Rounding must carry no time past a jump, nor back to the start.
            origin = self.xp.asarray(self.origin, float)
            margin = _CLOCK_ROUNDING * self.xp.abs(origin)
            return origin + self.xp.where(self.time < 2 * margin, margin, self.time - margin)
        if name in self.variables:
            return self.xp.asarray(self.variables[name], float)
        return self(self.parameters[name])

    @property
    def time(self) -> XpArray:
        return self.xp.asarray(self.variables["t"], float)

    def elapsed(self, clock: XpArray) -> XpArray:
        """Readings of the user's clock, as values of t."""
        return clock if self.origin is None else clock - self.xp.asarray(self.origin, float)

    def reached(self, *values: Value) -> Iterator[Varying]:
        """The values, their parts and the parameters that they read, each once."""
        waiting = [one for one in values if type(one) not in _CONSTANT]
        seen: set[str] = set()
        while waiting:
            value = waiting.pop()
            if isinstance(value, Varying):
                yield value
                fresh = (value.names() & self.parameters.keys()) - seen
                seen |= fresh
                waiting += [*value.parts(), *(self.parameters[name] for name in sorted(fresh))]

    def reads(self, *values: Value) -> frozenset[str]:
        """Every variable and parameter that the values depend on."""
        if _CONSTANT.issuperset(map(type, values)):
            return frozenset()
        return frozenset().union(*(value.names() for value in self.reached(*values)))

    def breakpoints(self, variables: Set[str], *values: Value) -> Float[XpArray, "breakpoints"]:
        """The breakpoints of the values along any of `variables`, as one unsorted array."""
        found = [
            self.xp.ravel(points)
            for value in self.reached(*values)
            for variable in sorted(variables)
            for points in value.breakpoints(variable, self)
        ]
        return self.xp.concatenate(found) if found else np.zeros(0)

    def is_affine(self, value: Value, name: str) -> bool:
        """Whether the value is a + b * name, with b constant in time."""
        return name not in self.reads(value) or value.is_affine(name, self)
