"""Pulses in time, for a flux, a source or a temperature.

Each is base + energy * shape(t), where the shape has unit area. Give either its `peak` above
the base, in the unit of its place, or its `energy`: that unit times seconds, so J/m² for a flux.
"""

from typing import ClassVar

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model import units
from diffheat.model.slots import BY_OWNER
from diffheat.model.values.fields import OptionalValueField, ValueField, quantity
from diffheat.model.values.scope import Scope, Varying
from diffheat.numerics.arrays import XpArray

__all__ = ["Gaussian", "QSwitched", "Rectangular"]

_WIDTH_OVER_SIGMA = np.sqrt(8 * np.log(2))
# The time breakpoints of a Q-switched pulse, in rise times: densest at its rise, and out to 20,
# where it is under 1e-7 of its peak.
_Q_SWITCHED_BREAKPOINTS = 3.4 * np.expm1(np.arange(32) / 16)
# Those of a bell, in widths: out to six standard deviations on either side.
_GAUSSIAN_BREAKPOINTS = np.linspace(-6, 6, 31) / _WIDTH_OVER_SIGMA


class Pulse(Varying):
    """Its breakpoints span it, so that no solver steps over it however short it is."""

    kind: ClassVar[str]
    peak: OptionalValueField = quantity(None, "T space", default=None, kw_only=True)
    energy: OptionalValueField = quantity(BY_OWNER, "T space", default=None, kw_only=True)
    base: OptionalValueField = quantity(None, "T space", default=None, kw_only=True)

    def __check_init__(self) -> None:
        if (self.peak is None) == (self.energy is None):
            raise InputError(f"The {self.kind} pulse needs either its `peak` or its `energy`.")

    def unit_of(self, field: str, whole: str) -> str:
        """That of the energy, in a place with the unit `whole`."""
        return whole and units.times(whole, "s")

    def shape_at(self, scope: Scope) -> tuple[XpArray, XpArray]:
        """The shape with a peak of 1, and its area in s."""
        raise NotImplementedError

    def time_breakpoints(self, scope: Scope) -> Float[XpArray, "breakpoints"]:
        raise NotImplementedError

    def evaluate(self, scope: Scope) -> XpArray:
        shape, area = self.shape_at(scope)
        peak = scope(self.peak) if self.energy is None else scope(self.energy) / area
        return peak * shape if self.base is None else scope(self.base) + peak * shape

    def names(self) -> frozenset[str]:
        return frozenset({"t"})

    def breakpoints(self, variable: str, scope: Scope) -> list[XpArray]:
        return [self.time_breakpoints(scope)] if variable == "t" else []


class QSwitched(Pulse):
    """A Q-switched laser: energy * u / rise_time * exp(-u), with u = (t - start) / rise_time."""

    kind: ClassVar[str] = "q_switched"
    rise_time: ValueField = quantity("s", positive=True)
    start: ValueField = quantity("s", default=0.0, kw_only=True)

    def shape_at(self, scope: Scope) -> tuple[XpArray, XpArray]:
        xp = scope.xp
        rise = scope(self.rise_time)
        u = (scope.time - scope.elapsed(scope(self.start))) / rise
        u = xp.where(u > 0, u, 0.0)
        return u * xp.exp(1 - u), np.e * rise

    def time_breakpoints(self, scope: Scope) -> Float[XpArray, "breakpoints"]:
        start = scope.elapsed(scope(self.start))
        return start + scope(self.rise_time) * _Q_SWITCHED_BREAKPOINTS


class Rectangular(Pulse):
    """A constant level from `start` for `duration` seconds."""

    kind: ClassVar[str] = "rectangular"
    duration: ValueField = quantity("s", positive=True)
    start: ValueField = quantity("s", default=0.0, kw_only=True)

    def shape_at(self, scope: Scope) -> tuple[XpArray, XpArray]:
        on, off = self.time_breakpoints(scope)
        return scope.xp.where((scope.time > on) & (scope.time <= off), 1.0, 0.0), off - on

    def time_breakpoints(self, scope: Scope) -> Float[XpArray, "breakpoints"]:
        return scope.elapsed(scope(self.start)) + scope(self.duration) * np.array([0.0, 1.0])


class Gaussian(Pulse):
    """A bell about the time `centre`, whose full `width` at half its height is in s."""

    kind: ClassVar[str] = "gaussian"
    centre: ValueField = quantity("s")
    width: ValueField = quantity("s", positive=True)

    def shape_at(self, scope: Scope) -> tuple[XpArray, XpArray]:
        sigma = scope(self.width) / _WIDTH_OVER_SIGMA
        u = (scope.time - scope.elapsed(scope(self.centre))) / sigma
        return scope.xp.exp(-(u**2) / 2), np.sqrt(2 * np.pi) * sigma

    def time_breakpoints(self, scope: Scope) -> Float[XpArray, "breakpoints"]:
        centre = scope.elapsed(scope(self.centre))
        return centre + scope(self.width) * _GAUSSIAN_BREAKPOINTS


PULSES: dict[str, type[Pulse]] = {one.kind: one for one in Pulse.__subclasses__()}
