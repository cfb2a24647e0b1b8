"""Values that change smoothly across a layer, from its `start` (front or inside) to its `end`.

Below, x is the position, x0 and x1 are the layer's ends, and s = (x - x0) / (x1 - x0).
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.model.bodies import MAX_LAYERS, Layer
from diffheat.model.materials import Material
from diffheat.model.problem import Problem
from diffheat.model.slots import replace, slots
from diffheat.model.unknowns import Column, Unknown, UnknownFunction
from diffheat.model.values.fields import OptionalValueField, ValueField, quantity
from diffheat.model.values.scope import SPACE, Scope, Value, Varying
from diffheat.numerics import safe_math
from diffheat.numerics.arrays import ArrayModule, XpArray
from diffheat.numerics.jax_tools import if_concrete
from diffheat.validation import refuse

__all__ = [
    "Exponential",
    "Power",
    "PowerFraction",
    "Quadratic",
    "SigmoidFraction",
    "cut_into_layers",
]


class Grading(Varying):
    """It runs across the layers, or in two dimensions `along` any coordinate."""

    kind: ClassVar[str]
    along: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.along is not None and self.along not in sorted(SPACE):
            hint = suggest(str(self.along), sorted(SPACE - {"position"}))
            raise InputError(f"A grading cannot run along {self.along!r}. {hint}")

    def names(self) -> frozenset[str]:
        return frozenset({self.along or "position"})

    def evaluate(self, scope: Scope) -> XpArray:
        name = self.along or "position"
        if name not in scope.extent:
            raise InputError(f"This {self.kind} grading needs a direction. Give it `along`.")
        low, high = scope.extent[name]
        return self.profile(scope, safe_math.clip(scope.xp, scope[name], low, high), low, high)

    def profile(self, scope: Scope, x: XpArray, low: XpArray, high: XpArray) -> XpArray:
        """The value at x, which lies between the layer's ends."""
        raise NotImplementedError

    def _require_one(self, end: Value, name: str, slope: Value) -> None:
        if (slope is None) == (end is None):
            raise InputError(f"The {self.kind} grading needs either its `end` or its `{name}`.")


def _blend(scope: Scope, start: Value, end: Value, fraction: XpArray) -> XpArray:
    return scope(start) + (scope(end) - scope(start)) * fraction


class Power(Grading):
    """start * (x / x0)^exponent, given the `exponent` or the `end` value. It needs x0 > 0.

    Given both, it is start + (end - start) s^exponent, which suits any layer.
    """

    kind: ClassVar[str] = "power"
    start: ValueField = quantity(None, "t T")
    end: OptionalValueField = quantity(None, "t T", default=None)
    exponent: OptionalValueField = quantity("", default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.end is None:
            self._require_one(self.end, "exponent", self.exponent)

    def profile(self, scope: Scope, x: XpArray, low: XpArray, high: XpArray) -> XpArray:
        xp = scope.xp
        if self.end is not None and self.exponent is not None:
            fraction = safe_math.power(xp, (x - low) / (high - low), scope(self.exponent))
            return _blend(scope, self.start, self.end, fraction)
        if xp is np and low <= 0:
            raise InputError(
                "A power of the position is zero or infinite in a layer that starts at 0. Give "
                "start, end and exponent together, for start + (end - start) s^exponent."
            )
        if self.end is None:
            return scope(self.start) * (x / low) ** scope(self.exponent)
        exponent = xp.log(scope(self.end) / scope(self.start)) / xp.log(high / low)
        return scope(self.start) * (x / low) ** exponent


class Exponential(Grading):
    """start * exp(rate (x - x0)), given the `rate` in 1/m or the `end` value."""

    kind: ClassVar[str] = "exponential"
    start: ValueField = quantity(None, "t T")
    end: OptionalValueField = quantity(None, "t T", default=None)
    rate: OptionalValueField = quantity("1/m", default=None, kw_only=True)

    def __check_init__(self) -> None:
        self._require_one(self.end, "rate", self.rate)

    def profile(self, scope: Scope, x: XpArray, low: XpArray, high: XpArray) -> XpArray:
        xp = scope.xp
        start = scope(self.start)
        if self.end is None:
            return start * xp.exp(scope(self.rate) * (x - low))
        return start * xp.exp(xp.log(scope(self.end) / start) * (x - low) / (high - low))


class Quadratic(Grading):
    """start * (1 + rate (x - x0))², given the `rate` in 1/m or the `end` value."""

    kind: ClassVar[str] = "quadratic"
    start: ValueField = quantity(None, "t T")
    end: OptionalValueField = quantity(None, "t T", default=None)
    rate: OptionalValueField = quantity("1/m", default=None, kw_only=True)

    def __check_init__(self) -> None:
        self._require_one(self.end, "rate", self.rate)

    def profile(self, scope: Scope, x: XpArray, low: XpArray, high: XpArray) -> XpArray:
        xp = scope.xp
        start = scope(self.start)
        if self.end is None:
            rate = scope(self.rate)
        else:
            rate = (xp.sqrt(scope(self.end) / start) - 1) / (high - low)
        # The square would hide a root that passes through zero inside the layer.
        root = 1 + rate * (x - low)
        return start * xp.where(root > 0, root, 0.0) ** 2


class PowerFraction(Grading):
    """The volume fraction s^exponent, scaled to run from `start` to `end`."""

    kind: ClassVar[str] = "power_fraction"
    exponent: ValueField = quantity("", lower=0.0)
    start: ValueField = quantity(None, default=0.0, kw_only=True)
    end: ValueField = quantity(None, default=1.0, kw_only=True)

    def profile(self, scope: Scope, x: XpArray, low: XpArray, high: XpArray) -> XpArray:
        fraction = safe_math.power(scope.xp, (x - low) / (high - low), scope(self.exponent))
        return _blend(scope, self.start, self.end, fraction)


class SigmoidFraction(Grading):
    """The volume fraction (2s)^exponent / 2, mirrored about the middle, from `start` to `end`."""

    kind: ClassVar[str] = "sigmoid_fraction"
    exponent: ValueField = quantity("", lower=0.0)
    start: ValueField = quantity(None, default=0.0, kw_only=True)
    end: ValueField = quantity(None, default=1.0, kw_only=True)

    def profile(self, scope: Scope, x: XpArray, low: XpArray, high: XpArray) -> XpArray:
        xp = scope.xp
        s = (x - low) / (high - low)
        half = safe_math.power(xp, 2 * xp.where(s < 0.5, s, 1 - s), scope(self.exponent)) / 2
        return _blend(scope, self.start, self.end, xp.where(s < 0.5, half, 1 - half))

    def breakpoints(self, variable: str, scope: Scope) -> list[XpArray]:
        if variable not in self.names() or variable not in scope.extent:
            return []
        return [sum(scope.extent[variable]) / 2]


GRADINGS: dict[str, type[Grading]] = {one.kind: one for one in Grading.__subclasses__()}


def cut_into_layers(problem: Problem, count: int) -> Problem:
    """The problem with each graded layer cut into `count` homogeneous ones of equal thickness.

    Each piece has the properties of its middle, so the error falls as 1 / count².
    """
    if not isinstance(problem, Problem) or not problem.body.is_layered:
        raise InputError("cut_into_layers needs a Problem whose body is made of layers.")
    if type(count) is not int or count < 1:
        refuse("The count of layers", "a whole number from 1", count)
    body = problem.layered_body
    for path, value, _ in slots(problem):
        if isinstance(value, Unknown | UnknownFunction | Column) and path.startswith("layer"):
            raise InputError(f"{path} is not a known value, so its layer cannot be cut.")

    def cut(xp: ArrayModule) -> list[Layer]:
        indices = range(len(body.layers))
        return [piece for i in indices for piece in _pieces(problem, i, count, xp)]

    layers = if_concrete(lambda: cut(np)) or cut(jnp)
    if len(layers) > MAX_LAYERS:
        raise InputError(f"That makes over {MAX_LAYERS} layers. Use a smaller count.")
    return replace(problem, body=replace(body, layers=tuple(layers)))


def _pieces(problem: Problem, index: int, count: int, xp: ArrayModule) -> list[Layer]:
    body = problem.layered_body
    layer = body.layers[index]
    scope = problem.scope(xp)
    values = layer.material.values()
    if not scope.reads(*values) & {body.axis, "position"}:
        return [layer]
    _require_plain(problem, index)
    if layer.is_lumped or layer.is_unbounded:
        return [layer]
    extent = body.extent(scope, index)
    low, high = extent[body.axis]
    width = (high - low) / count
    pieces = []
    for number in range(count):
        middle = low + (number + 0.5) * width
        at = scope.at(extent, position=middle, **{body.axis: middle})
        density = specific_heat = None
        if all(value is not None for value in values):
            density = layer.material.density_at(at)
            specific_heat = layer.material.capacity_at(at) / density
        material = Material(layer.material.conductivity_at(at), density, specific_heat)
        planes = [
            plane
            for plane in layer.plane_sources
            if min(int((scope(plane.position) - low) / width), count - 1) == number
        ]
        joint = layer.contact_conductance if number == count - 1 else None
        pieces.append(
            Layer(
                width,
                material,
                source=layer.source,
                contact_conductance=joint,
                plane_sources=planes,
            )
        )
    return pieces


def _require_plain(problem: Problem, index: int) -> None:
    """Refuse a layer whose pieces would not be homogeneous, or would mean something else."""
    body = problem.layered_body
    layer = body.layers[index]
    scope = problem.scope(np)
    others = scope.reads(*layer.material.values()) & ({"T"} | SPACE) - {body.axis, "position"}
    if others:
        raise InputError(
            f"layer{index + 1} also varies with {min(others)}, so it cannot be cut into "
            "homogeneous layers. Solve it as it is."
        )
    for value in scope.reached(layer.source, problem.initial_temperature):
        if isinstance(value, Grading) and value.along in (None, "position", body.axis):
            raise InputError(
                f"A graded source or initial temperature would start anew in each piece of "
                f"layer{index + 1}. Give it as a formula in {body.axis}."
            )
