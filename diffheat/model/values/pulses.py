"""Pulses in time, for a flux, a source or a temperature.

Each is base + energy * shape(t), where the shape has unit area. Give either its `peak` above
the base, in the unit of its place, or its `energy`: that unit times seconds, so J/m² for a flux.
"""

from typing import Any, ClassVar

import numpy as np

from diffheat.errors import InputError
from diffheat.model.values.base import Scope, Value, Varying, quantity

__all__ = ["Gaussian", "QSwitched", "Rectangular"]

_WIDTH_OVER_SIGMA = np.sqrt(8 * np.log(2))


class Pulse(Varying):
    """Its breakpoints span it, so that no solver steps over it however short it is."""

    kind: ClassVar[str]
    peak: Value = quantity(None, "T space", default=None, kw_only=True)
    energy: Value = quantity("", "T space", default=None, kw_only=True)
    base: Value = quantity(None, "T space", default=None, kw_only=True)

    def __check_init__(self) -> None:
        if (self.peak is None) == (self.energy is None):
            raise InputError(f"The {self.kind} pulse needs either its `peak` or its `energy`.")

    def shape_at(self, scope: Scope) -> tuple[Any, Any]:
        """The shape with a peak of 1, and its area in s."""
        raise NotImplementedError

    def marks(self, scope: Scope) -> Any:
        """The times of its breakpoints."""
        raise NotImplementedError

    def evaluate(self, scope: Scope) -> Any:
        shape, area = self.shape_at(scope)
        peak = scope(self.peak) if self.energy is None else scope(self.energy) / area
        return peak * shape if self.base is None else scope(self.base) + peak * shape

    def names(self) -> frozenset[str]:
        return frozenset({"t"})

    def breakpoints(self, variable: str, scope: Scope) -> list[Any]:
        return [self.marks(scope)] if variable == "t" else []


class QSwitched(Pulse):
    """A Q-switched laser: energy * u / rise_time * exp(-u), with u = (t - start) / rise_time."""

    kind: ClassVar[str] = "q_switched"
    rise_time: Value = quantity("s", positive=True)
    start: Value = quantity("s", default=0.0, kw_only=True)

    def shape_at(self, scope: Scope) -> tuple[Any, Any]:
        xp, rise = scope.xp, scope(self.rise_time)
        u = (scope.time - scope.elapsed(scope(self.start))) / rise
        u = xp.where(u > 0, u, 0.0)
        return u * xp.exp(1 - u), np.e * rise

    def marks(self, scope: Scope) -> Any:
        start = scope.elapsed(scope(self.start))
        return start + scope(self.rise_time) * (3.4 * np.expm1(np.arange(32) / 16))


class Rectangular(Pulse):
    """A constant level from `start` for `duration` seconds."""

    kind: ClassVar[str] = "rectangular"
    duration: Value = quantity("s", positive=True)
    start: Value = quantity("s", default=0.0, kw_only=True)

    def shape_at(self, scope: Scope) -> tuple[Any, Any]:
        on, off = self.marks(scope)
        return scope.xp.where((scope.time > on) & (scope.time <= off), 1.0, 0.0), off - on

    def marks(self, scope: Scope) -> Any:
        return scope.elapsed(scope(self.start)) + scope(self.duration) * np.array([0.0, 1.0])


class Gaussian(Pulse):
    """A bell about the time `centre`, whose full `width` at half its height is in s."""

    kind: ClassVar[str] = "gaussian"
    centre: Value = quantity("s")
    width: Value = quantity("s", positive=True)

    def shape_at(self, scope: Scope) -> tuple[Any, Any]:
        sigma = scope(self.width) / _WIDTH_OVER_SIGMA
        u = (scope.time - scope.elapsed(scope(self.centre))) / sigma
        return scope.xp.exp(-(u**2) / 2), np.sqrt(2 * np.pi) * sigma

    def marks(self, scope: Scope) -> Any:
        centre = scope.elapsed(scope(self.centre))
        return centre + scope(self.width) * (np.linspace(-6, 6, 31) / _WIDTH_OVER_SIGMA)


PULSES: dict[str, type[Pulse]] = {one.kind: one for one in Pulse.__subclasses__()}
