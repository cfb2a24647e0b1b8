"""What can stand where a problem needs a number, and how it is evaluated.

A value is a number or a `Varying`. Numbers are the leaves of a problem's pytree, and formulas are
static. A `Scope` evaluates either kind, with NumPy on the host or with JAX.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import InputError
from diffheat.model.conversion import bare
from diffheat.model.node import Node

Value = Any
"""A number, a formula, a callable, a table, a grading, a pulse, a column or an unknown."""

SPACE = frozenset({"x", "y", "r", "z", "position"})
VARIABLES = SPACE | {"t", "T"}
Result = TypeVar("Result")
# About two units in the last place of a float.
_CLOCK_ROUNDING = 4e-16


@dataclasses.dataclass(frozen=True)
class Quantity:
    """What a place in a problem accepts: its unit, what it may vary with, and its range.

    The unit "T" stands for the problem's temperature unit, and None for the unit of the value
    that this one is a part of.
    """

    unit: str | None = None
    variables: frozenset[str] = frozenset()
    lower: float = -np.inf
    upper: float = np.inf
    positive: bool = False


def quantity(unit: str | None = None, varies: str = "", **options: Any) -> Any:
    """A field that holds a value. `varies` is a choice of the words "t", "T" and "space"."""
    words = set(varies.split())
    variables = frozenset(words - {"space"}) | (SPACE if "space" in words else frozenset())
    limits = {key: options.pop(key) for key in ("lower", "upper", "positive") if key in options}
    if limits.get("positive"):
        limits["lower"] = 0.0
    options.setdefault("converter", functools.partial(as_value, unit=unit))
    return eqx.field(metadata={"quantity": Quantity(unit, variables, **limits)}, **options)


@functools.cache
def _value_fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if "quantity" in field.metadata]


class Varying(Node):
    """A value that is more than a number."""

    def evaluate(self, scope: "Scope") -> Any:
        raise NotImplementedError

    def names(self) -> frozenset[str]:
        """The variables and parameters that it reads itself, its parts aside."""
        return frozenset()

    def breakpoints(self, variable: str, scope: "Scope") -> list[Any]:
        """Where along `variable` it has a jump, a kink or a feature that a grid must not miss."""
        return []

    def parts(self) -> list[Value]:
        """The values that it is made of."""
        return [getattr(self, name) for name in _value_fields(self.__class__)]

    def is_affine(self, name: str, scope: "Scope") -> bool:
        """Whether it is a + b * name, with b constant in time. Asked only if it reads `name`."""
        return False


def as_value(given: Any, unit: str | None = None) -> Value:
    """The stored form of what a user gives for a value, in a place that has this `unit`."""
    if given is None or type(given) is float or isinstance(given, Varying):
        return given
    from diffheat.model.values.callables import Function
    from diffheat.model.values.formulas import Formula

    if isinstance(given, str):
        return Formula(given)
    if callable(given):
        return Function(given)
    given = bare(given, {"T": "A temperature", "s": "A time"}.get(unit or "", "A value"), unit)
    if isinstance(given, jax.Array) and given.ndim == 0:
        return given if jnp.issubdtype(given.dtype, jnp.floating) else given.astype(float)
    if not isinstance(given, list | tuple | dict) and np.ndim(given) == 0:
        try:
            return float(given)
        except (TypeError, OverflowError):
            pass
    raise InputError(
        f"A {type(given).__name__} cannot be used as a value. Give one number, a formula, a "
        "function, or for many numbers a table such as Table(time=..., value=...)."
    )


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
    xp: Any = jnp
    variables: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    extent: Mapping[str, tuple[Any, Any]] = dataclasses.field(default_factory=dict)
    origin: Any = None

    def at(self, extent: Any = None, **variables: Any) -> "Scope":
        extent = self.extent if extent is None else extent
        return Scope(self.parameters, self.xp, {**self.variables, **variables}, extent, self.origin)

    def __call__(self, value: Value) -> Any:
        if type(value) is float or not isinstance(value, Varying):
            return self.xp.asarray(value, float)
        with np.errstate(all="ignore"):
            return value.evaluate(self)

    def __getitem__(self, name: str) -> Any:
        if name == "t" and self.origin is not None:
            # Rounding must carry no time past a jump, nor back to the start.
            origin = self.xp.asarray(self.origin, float)
            margin = _CLOCK_ROUNDING * self.xp.abs(origin)
            return origin + self.xp.where(self.time < 2 * margin, margin, self.time - margin)
        if name in self.variables:
            return self.xp.asarray(self.variables[name], float)
        return self(self.parameters[name])

    @property
    def time(self) -> Any:
        return self.xp.asarray(self.variables["t"], float)

    def elapsed(self, clock: Any) -> Any:
        """Readings of the user's clock, as values of t."""
        return clock if self.origin is None else clock - self.xp.asarray(self.origin, float)

    def reached(self, *values: Value) -> Iterator[Varying]:
        """The values, their parts and the parameters that they read, each once."""
        waiting, seen = [one for one in values if type(one) is not float], set[str]()
        while waiting:
            value = waiting.pop()
            if isinstance(value, Varying):
                yield value
                fresh = (value.names() & self.parameters.keys()) - seen
                seen |= fresh
                waiting += [*value.parts(), *(self.parameters[name] for name in sorted(fresh))]

    def reads(self, *values: Value) -> frozenset[str]:
        """Every variable and parameter that the values depend on."""
        return frozenset().union(*(value.names() for value in self.reached(*values)))

    def breakpoints(self, variables: set[str], *values: Value) -> Any:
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


def if_concrete(compute: Callable[[], Result]) -> Result | None:
    """The result of a computation on the host, or None if it meets a traced number."""
    try:
        with np.errstate(all="ignore"):
            return compute()
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return None
