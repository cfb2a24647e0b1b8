"""Layer potentials of the Laplace equation, integrated exactly over straight and circular elements.

An element is the image of -1 ≤ t ≤ 1 under the Möbius map

    z(t) = middle + half (t - iβ) / (1 - iβt),      β = tan(turn / 4),

which is exactly its arc. Then z(t) - z₀ = half (d t - n) / (1 - iβt) for numbers n and d, so that
every integral of a polynomial in t against the kernels reduces to the moments ∫ tᵏ / (d t - n) dt.
These have closed forms, however near to the element z₀ lies.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from diffheat.model.plate.arcs import Arcs
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.jax_tools import stored

# Beyond this |n / d| the upward recurrence would lose digits, and a series takes over.
_FAR = 4.0
_SERIES_TERMS = 10
# A point this near, in half lengths of the element, is on it.
_ON = 2e-8
# Below this β an element counts as straight, where the formula for an arc would be 0 / 0.
_STRAIGHT = 1e-7
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)

HostOrDevice = TypeVar("HostOrDevice", np.ndarray, Array)


class LobattoBasis(NamedTuple):
    """Lagrange polynomials on Lobatto `nodes`: row j of `powers` holds the coefficients of one."""

    nodes: Float[np.ndarray, "nodes"]
    weights: Float[np.ndarray, "nodes"]
    powers: Float[np.ndarray, "nodes powers"]

    def at(
        self, t: Float[HostOrDevice, "points"], derivative: bool = False
    ) -> Float[HostOrDevice, "points nodes"]:
        """Every polynomial, or its slope, at the points t, by Horner's rule."""
        count = len(self.nodes)
        powers = self.powers[:, 1:] * np.arange(1, count) if derivative else self.powers
        total = 0 * t[:, None]
        for column in powers.T[::-1]:
            total = total * t[:, None] + column[None]
        return total


@functools.cache
def basis(degree: int) -> LobattoBasis:
    legendre = np.polynomial.Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], np.sort(legendre.deriv().roots().real), [1.0]])
    weights = 2 / (degree * (degree + 1) * legendre(nodes) ** 2)
    return LobattoBasis(nodes, weights, np.linalg.inv(np.vander(nodes, increasing=True)).T)


def squared_modulus(z: Array) -> Array:
    return z.real**2 + z.imag**2


def dot(one: Array, other: Array) -> Array:
    """The scalar product of vectors in the plane that are held as complex numbers."""
    return one.real * other.real + one.imag * other.imag


def _inverse(z: Array) -> Array:
    return jnp.conj(z) * (1 / squared_modulus(z))


class MobiusArcs(NamedTuple):
    """Elements in the form of the Möbius map, whose β is the `bulge`."""

    middle: Complex[Array, "*elements"]
    half: Complex[Array, "*elements"]
    bulge: Float[Array, "*elements"]

    @classmethod
    def of(cls, arcs: Arcs) -> "MobiusArcs":
        middle = jnp.asarray(arcs.start + arcs.end) / 2
        half = jnp.asarray(arcs.end - arcs.start) / 2
        return stored(cls(middle, half, jnp.tan(arcs.turn / 4)))

    def pick(self, index: AnyArray | tuple[slice, None]) -> "MobiusArcs":
        return MobiusArcs(self.middle[index], self.half[index], self.bulge[index])

    def column(self) -> "MobiusArcs":
        """With a last axis of one, to broadcast against rows of points."""
        return self.pick((slice(None), None))

    def point(self, t: AnyArray) -> Array:
        bulge = 1j * self.bulge
        return self.middle + self.half * (t - bulge) * _inverse(1 - bulge * t)

    def velocity(self, t: AnyArray) -> Array:
        """dz/dt."""
        return self.half * (1 + self.bulge**2) * _inverse(1 - 1j * self.bulge * t) ** 2

    def fraction(self, t: AnyArray) -> Array:
        """The fraction of the element's length that lies before t."""
        bent = jnp.abs(self.bulge) > _STRAIGHT
        bulge = jnp.where(bent, self.bulge, 1.0)
        return (1 + jnp.where(bent, jnp.arctan(bulge * t) / jnp.arctan(bulge), t)) / 2

    def preimage(self, point: Array) -> tuple[Array, Array]:
        """n and d such that z(n / d) is the point."""
        local = (point - self.middle) * _inverse(self.half)
        return local + 1j * self.bulge, 1 + 1j * self.bulge * local


def _power_integral(power: int) -> float:
    """∫ tᵏ dt."""
    return 0.0 if power % 2 else 2 / (power + 1)


class _Moments(NamedTuple):
    """∫ tᵏ / (d t - n) dt is `scale * by_power[k]`. On the element it is the principal value.

    `first` and `last` are ln |d t - n| at t = -1 and 1.
    """

    by_power: list[Complex[Array, "elements points"]]
    scale: Complex[Array, "elements points"]
    first: Float[Array, "elements points"]
    last: Float[Array, "elements points"]


def _moments(n: Array, d: Array, highest: int) -> _Moments:
    behind = squared_modulus(n + d)
    ahead = squared_modulus(n - d)
    first, last = (jnp.log(jnp.maximum(end, _ON**2)) / 2 for end in (behind, ahead))
    far = squared_modulus(n) > _FAR**2 * squared_modulus(d)
    scale = _inverse(jnp.where(far, n, d))
    ratio = jnp.where(far, d, n) * scale
    view = (n - d) * jnp.conj(n + d)
    on = (jnp.abs(ratio.imag) < _ON) & (jnp.abs(ratio.real) < 1 + _ON) & ~far
    angle = jnp.arctan2(jnp.where(on, 0.0, view.imag), jnp.where(on, 1.0, view.real))

    top = highest + highest % 2
    square = ratio * ratio
    series = 0 * ratio
    for term in reversed(range(_SERIES_TERMS)):
        series = series * square - _power_integral(top + 2 * term)
    # One recurrence serves both: upward from the logarithm, or downward from the series.
    seed = jnp.where(far, series, jax.lax.complex(last - first, angle))
    ratio, seed, sign = stored((ratio, seed, jnp.where(far, -1.0, 1.0)))
    chain = [seed]
    for step in range(top):
        chain.append(
            chain[-1] * ratio
            + jnp.where(sign < 0, -_power_integral(top - 1 - step), _power_integral(step))
        )
    moments = [jnp.where(sign < 0, chain[top - k], chain[k]) for k in range(highest + 1)]
    return _Moments(moments, scale, first, last)


class LayerPotentials(NamedTuple):
    """What each node's polynomial φ(t) adds at each point z₀.

    single = -1/2π ∫ φ ln |z - z₀| dt,   double = 1/2π ∫ φ d arg(z - z₀),
    cauchy = 1/2πi ∫ φ / (z - z₀) dt.
    """

    single: Float[Array, "elements nodes points"]
    double: Float[Array, "elements nodes points"]
    cauchy: Complex[Array, "elements nodes points"]


def layer_potentials(
    arcs: MobiusArcs, points: Complex[Array, "points"], degree: int
) -> LayerPotentials:
    shapes = basis(degree)
    arcs = arcs.column()
    n, d = arcs.preimage(stored(points)[None])
    moments, scale, first, last = _moments(n, d, degree + 1)
    whole, per_half = stored((scale * d, scale * _inverse(arcs.half)))
    simple = [moment * whole for moment in moments]
    logarithms = [(last - (-1) ** k * first - simple[k].real) / k for k in range(1, degree + 2)]
    slopes = [(moments[k] - 1j * arcs.bulge * moments[k + 1]) * per_half for k in range(degree + 1)]

    # The factor 1 - iβt is the same from every point, and smooth.
    t = _GAUSS_POINTS[None]
    weights = _GAUSS_WEIGHTS[:, None] * shapes.at(_GAUSS_POINTS)
    stretch = 1 + (arcs.bulge * t) ** 2
    offset = (jnp.log(squared_modulus(arcs.half) / stretch) / 2) @ weights
    bend = (arcs.bulge / stretch) @ weights

    def nodal(by_power: list[Array]) -> Array:
        powers = jnp.broadcast_to(shapes.powers / (2 * np.pi), (len(n), *shapes.powers.shape))
        return powers @ jnp.stack(by_power, axis=1)

    return LayerPotentials(
        -nodal(logarithms) - offset[..., None] / (2 * np.pi),
        nodal([moment.imag for moment in simple[:-1]]) + bend[..., None] / (2 * np.pi),
        jax.lax.complex(nodal([s.imag for s in slopes]), nodal([-s.real for s in slopes])),
    )
