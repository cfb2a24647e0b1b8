"""Values that a log supplies or that a fit finds."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.model.conversion import bare
from diffheat.model.values.fields import Converted, converted
from diffheat.model.values.scope import Scope, Varying
from diffheat.model.values.tables import AXES, AXIS_UNITS
from diffheat.numerics.arrays import XpArray
from diffheat.validation import refuse, require_switch

Bounds = tuple[float, float]
ColumnNames = str | int | Sequence[str | int]

MAX_POINTS = 1000
_LARGEST = 1e308  # a larger whole number may overflow as a float


def _number(name: str, given: object, infinite: bool = False) -> float:
    number = bare(given, f"The {name}")
    if getattr(number, "shape", None) == ():
        number = number.item()
    if isinstance(number, int | float):
        if abs(number) < _LARGEST:
            return float(number)
        if infinite and abs(number) >= _LARGEST:  # NaN is neither
            return np.inf if number > 0 else -np.inf
    refuse(f"The {name}", "a finite number", number)


def _bounds(given: object, guess: float | None) -> Bounds | None:
    if given is None:
        return None
    pair = bare(given, "The bounds")
    if isinstance(pair, str) or np.shape(pair) != (2,):
        raise InputError("The bounds must be two numbers, [lower, upper]; either may be infinite.")
    lower, upper = (_number("bound", bound, infinite=True) for bound in pair)
    if not lower < upper:
        raise InputError(f"The bounds [{lower:g}, {upper:g}] are empty. Put the lower one first.")
    if guess is not None and not lower <= guess <= upper:
        raise InputError(
            f"The guess {guess:g} is outside its bounds [{lower:g}, {upper:g}]. Move one of them."
        )
    return lower, upper


def as_columns(given: ColumnNames | None) -> str | int | tuple[str | int, ...] | None:
    if not isinstance(given, list | tuple):
        return given  # type: ignore[return-value]
    if not given or len(set(map(str, given))) < len(given):
        refuse("A list of columns", "one or more different names or numbers", given)
    return tuple(given)


def _unit(given: object) -> str:
    if not isinstance(given, str):
        refuse("The unit", 'text, such as "m K/W"', given)
    return given.strip()


class Column(Varying):
    """A column of the log: a history, or its first reading where one number is needed.

    A list of columns stands for their mean.
    """

    name: Converted[ColumnNames, str | int | tuple[str | int, ...]] = converted(
        as_columns, static=True
    )

    def evaluate(self, scope: Scope) -> XpArray:
        raise InputError(f"The column {self.name!r} needs a log. Give the data, or a table.")


class Unknown(Varying):
    """A number for `fit` to find. Without `bounds` it keeps to its physical range.

    `unit` labels it in the results, if its unit does not follow from its place.
    """

    guess: float
    bounds: Bounds | None = eqx.field(static=True)
    unit: str = eqx.field(static=True)

    def __init__(
        self, guess: float, bounds: Sequence[float] | None = None, *, unit: str = ""
    ) -> None:
        self.unit = _unit(unit)
        self.guess = _number("guess", guess)
        self.bounds = _bounds(bounds, self.guess)

    def evaluate(self, scope: Scope) -> XpArray:
        return scope(self.guess)


class Uncertain(Varying):
    """A known number with a standard deviation, which `fit` carries into every error bar."""

    value: float
    std: float
    unit: str = eqx.field(static=True)

    def __init__(self, value: float, std: float, *, unit: str = "") -> None:
        self.unit = _unit(unit)
        self.value = _number("value", value)
        self.std = _number("std", std)
        if self.std < 0:
            raise InputError(f"The std is {self.std:g}. A standard deviation cannot be negative.")

    def evaluate(self, scope: Scope) -> XpArray:
        return scope(self.value)


class UnknownFunction(Varying):
    """A function for `fit` to find, of "time", "temperature", "position" or time and position.

    The estimate is piecewise linear. In time it has a point at each sample. In temperature or
    position, `points` gives the points or their number. `guess` is a constant to start from, and
    `sharp` keeps jumps sharp. `along` names the coordinate that position means wherever the
    function is used, so that one h(t, z) can serve a cylinder's side and its ends.
    """

    of: tuple[str, ...] = eqx.field(static=True)
    guess: float | None
    bounds: Bounds | None = eqx.field(static=True)
    sharp: bool = eqx.field(static=True)
    points: int | tuple[float, ...] | None = eqx.field(static=True)
    along: str | None = eqx.field(static=True)

    def __init__(
        self,
        of: str | Sequence[str],
        *,
        guess: float | None = None,
        bounds: Sequence[float] | None = None,
        sharp: bool = False,
        points: int | Sequence[float] | None = None,
        along: str | None = None,
    ) -> None:
        axes = list(of) if isinstance(of, list | tuple) else [of]
        for axis in axes:
            if not isinstance(axis, str) or axis not in AXES:
                raise InputError(f"Nothing is a function of {axis!r}. {suggest(str(axis), AXES)}")
        self.of = tuple(axis for axis in AXES if axis in axes)
        if len(self.of) != 1 and self.of != ("time", "position"):
            raise InputError("An unknown function has one variable, or the two time and position.")
        require_switch("sharp", sharp)
        self.guess = None if guess is None else _number("guess", guess)
        self.bounds = _bounds(bounds, self.guess)
        self.sharp = sharp
        self.points = _points(points, AXIS_UNITS[self.of[-1]])
        self.along = along
        if along is not None and (along not in ("x", "y", "r", "z") or "position" not in self.of):
            raise InputError('`along` is a coordinate, such as "z", for a function of position.')
        if points is not None and self.of == ("time",):
            raise InputError("An unknown history has a point at every sample. Remove `points`.")

    def evaluate(self, scope: Scope) -> XpArray:
        return scope(np.nan if self.guess is None else self.guess)

    def names(self) -> frozenset[str]:
        variables = {**AXES, "position": self.along or "position"}
        return frozenset(variables[axis] for axis in self.of)


class UnknownHistory(UnknownFunction):
    """A function of time for `fit` to find: `UnknownFunction("time")`."""

    def __init__(
        self,
        *,
        guess: float | None = None,
        bounds: Sequence[float] | None = None,
        sharp: bool = False,
    ) -> None:
        super().__init__("time", guess=guess, bounds=bounds, sharp=sharp)


def _points(count_or_points: object, unit: str) -> int | tuple[float, ...] | None:
    given = bare(count_or_points, "The points", unit)
    if given is None or (isinstance(given, int) and 2 <= given <= MAX_POINTS):
        return given
    if np.ndim(given) == 1 and 2 <= len(given) <= MAX_POINTS:
        points = tuple(_number("point", point) for point in given)
        if np.all(np.diff(points) > 0):
            return points
    raise InputError(
        f"`points` must be a count from 2 to {MAX_POINTS}, or that many rising numbers."
    )
