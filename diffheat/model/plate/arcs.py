"""Plane geometry of circular arcs, of which straight lines are a case. Points are complex.

Every function works on NumPy arrays and on traced JAX arrays alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from diffheat.numerics.arrays import ArrayModule, Scalar, XpArray

# Curves nearer than this fraction of the whole figure's size touch.
TOUCHING = 1e-9
# Below these angles the closed forms near 0/0, and the first terms of their series serve.
_SMALL_SINC = 1e-4
_SMALL_TURN_FOR_NEAREST = 1e-9
_SMALL_TURN_FOR_AREA = 1e-6
# Within this fraction of the shorter arc from their shared end, two arcs only meet at that end.
_NEAR_CORNER = 1e-4


def _module(*arrays: object) -> ArrayModule:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _sinc(xp: ArrayModule, x: XpArray) -> XpArray:
    small = xp.abs(x) < _SMALL_SINC
    return xp.where(small, 1 - x * x / 6, xp.sin(x) / xp.where(small, 1.0, x))


def unit(angle: XpArray) -> XpArray:
    """exp(i angle)."""
    xp = _module(angle)
    return xp.cos(angle) + 1j * xp.sin(angle)


class Arcs(NamedTuple):
    """Arcs from `start` to `end` that turn anticlockwise by `turn` radians; 0 is a straight line.

    A `fraction` runs from 0 to 1 in proportion to arc length.
    """

    start: Complex[XpArray, "*arcs"]
    end: Complex[XpArray, "*arcs"]
    turn: Float[XpArray, "*arcs"]

    def pick(self, index: object) -> "Arcs":
        return Arcs(self.start[index], self.end[index], self.turn[index])

    def column(self) -> "Arcs":
        """The same arcs with a last axis of one, to broadcast with fractions or points."""
        return self.pick((..., None))

    @property
    def length(self) -> XpArray:
        xp = _module(*self)
        return xp.abs(self.end - self.start) / _sinc(xp, self.turn / 2)

    def point(self, fraction: XpArray) -> XpArray:
        xp = _module(*self, fraction)
        half = self.turn / 2
        reach = fraction * _sinc(xp, fraction * half) / _sinc(xp, half)
        return self.start + (self.end - self.start) * reach * unit((fraction - 1) * half)

    def tangent(self, fraction: XpArray) -> XpArray:
        chord = self.end - self.start
        return chord / abs(chord) * unit((fraction - 0.5) * self.turn)

    def nearest(self, point: XpArray) -> XpArray:
        """The fraction at which each arc is nearest to `point`."""
        xp = _module(*self, point)
        local = (point - self.point(0.5)) * xp.conj(self.tangent(0.5)) / self.length
        bent = xp.abs(self.turn) > _SMALL_TURN_FOR_NEAREST
        turn = xp.where(bent, self.turn, 1.0)
        around = xp.arctan2(turn * local.real, 1 - turn * local.imag) / turn
        return xp.clip(0.5 + xp.where(bent, around, local.real), 0.0, 1.0)

    def distance(self, point: XpArray) -> XpArray:
        return abs(self.point(self.nearest(point)) - point)

    def subtended(self, point: XpArray) -> XpArray:
        """The angle that each arc sweeps, seen from a point that is not on it."""
        xp = _module(*self, point)
        ratio = (self.end - point) * xp.conj(self.start - point)
        return xp.angle(ratio * unit(-self.turn / 2)) + self.turn / 2


def bounds(arcs: Arcs) -> tuple[XpArray, XpArray]:
    """The lower left and upper right corners of the box around closed loops of arcs."""
    xp = _module(*arcs)
    arcs = arcs.column()
    # An arc's extremes are at its ends, or where it has turned to run along an axis.
    ahead = (np.arange(4)[None] * np.pi / 2 - xp.angle(arcs.tangent(0.0))) * xp.sign(arcs.turn)
    ahead = ahead % (2 * np.pi)
    whole = xp.abs(arcs.turn)
    points = arcs.point(xp.where(ahead < whole, ahead / xp.where(whole > 0, whole, 1.0), 0.0))
    x = points.real
    y = points.imag
    return x.min() + 1j * y.min(), x.max() + 1j * y.max()


def swept_area(arcs: Arcs, origin: XpArray) -> XpArray:
    """The signed area that a ray from `origin` sweeps along each arc."""
    xp = _module(*arcs)
    bent = xp.abs(arcs.turn) > _SMALL_TURN_FOR_AREA
    turn = xp.where(bent, arcs.turn, 1.0)
    segment = xp.where(bent, (turn - xp.sin(turn)) / turn**2, arcs.turn / 6) * arcs.length**2
    return ((xp.conj(arcs.start - origin) * (arcs.end - origin)).imag + segment) / 2


def meetings(
    arcs: Arcs, following: Int[np.ndarray, "arcs"], size: Scalar
) -> tuple[Bool[XpArray, "arcs arcs 5"], Complex[XpArray, "arcs arcs 5"]]:
    """Whether arc i crosses or touches arc j, away from a shared end, and where.

    Arc `following[i]` starts where arc i ends. With z(t) a Möbius map of [-1, 1] onto arc j,
    lying on the circle of arc i is a quadratic equation in t. Its roots are tried, and so are
    the ends and the middle, which find arcs that overlap.
    """
    xp = _module(*arcs)
    count = len(following)
    one = arcs.pick((slice(None), None, None))
    other = arcs.pick((None, slice(None), None))
    bulge = xp.tan(other.turn / 4)
    middle = (other.start + other.end) / 2
    half = (other.end - other.start) / 2

    def line(through: XpArray) -> tuple[XpArray, XpArray]:
        """(z(t) - through) (1 - i bulge t), as an offset and a slope in t."""
        return middle - through - 1j * bulge * half, half - 1j * bulge * (middle - through)

    p, q = line(one.end)
    r, s = map(xp.conj, line(one.start))
    spin = unit(-one.turn / 2)
    a, b, c = ((spin * term).imag for term in (q * s, p * s + q * r, p * r))
    # The roots of a t² + b t + c, in the form that has no cancellation.
    far = -(b + xp.where(b < 0, -1, 1) * xp.sqrt(xp.maximum(b * b - 4 * a * c, 0))) / 2
    roots = [far / xp.where(a == 0, 1, a), c / xp.where(far == 0, 1, far)]
    t = xp.clip(xp.concatenate([*roots, 0 * a - 1, 0 * a, 0 * a + 1], axis=-1), -1, 1)
    points = middle + half * (t - 1j * bulge) / (1 - 1j * bulge * t)
    joined = (following[:, None] == np.arange(count)[None])[..., None]
    reach = xp.maximum(_NEAR_CORNER * xp.minimum(one.length, other.length), 10 * TOUCHING * size)
    excused = (joined & (abs(points - one.end) < reach)) | np.eye(count, dtype=bool)[..., None]
    excused |= joined.transpose(1, 0, 2) & (abs(points - one.start) < reach)
    return (one.distance(points) <= TOUCHING * size) & ~excused, points
