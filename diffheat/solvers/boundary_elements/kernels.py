"""Layer potentials of the Laplace equation, integrated exactly over straight and circular elements.

An element is the image of -1 ≤ t ≤ 1 under the Möbius map

    z(t) = middle + half (t - iβ) / (1 - iβt),      β = tan(turn / 4),

which is exactly its arc. Then z(t) - z₀ = half (d t - n) / (1 - iβt) for numbers n and d, so that
every integral of a polynomial in t against the kernels reduces to the moments ∫ tᵏ / (d t - n) dt.
These have closed forms, however near to the element z₀ lies.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.plate.arcs import Arcs
from diffheat.numerics.fusion import stored

# Beyond this |n / d| the upward recurrence would lose digits, and a series takes over.
_FAR = 4.0
_TERMS = 10
# A point this near, in half lengths of the element, is on it.
_ON = 2e-8
_GAUSS = np.polynomial.legendre.leggauss(16)


class Basis(NamedTuple):
    """Lagrange polynomials on Lobatto `nodes`: row j of `powers` holds the coefficients of one."""

    nodes: np.ndarray
    weights: np.ndarray
    powers: np.ndarray

    def at(self, t: Any, derivative: bool = False) -> Any:
        """Every polynomial, or its slope, at the points t: shape (points, nodes)."""
        count = len(self.nodes)
        powers = self.powers[:, 1:] * np.arange(1, count) if derivative else self.powers
        total = 0 * t[:, None]
        for column in powers.T[::-1]:
            total = total * t[:, None] + column[None]
        return total


@functools.cache
def basis(degree: int) -> Basis:
    legendre = np.polynomial.Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], np.sort(legendre.deriv().roots().real), [1.0]])
    weights = 2 / (degree * (degree + 1) * legendre(nodes) ** 2)
    return Basis(nodes, weights, np.linalg.inv(np.vander(nodes, increasing=True)).T)


def _square(z: jax.Array) -> jax.Array:
    return z.real**2 + z.imag**2


def _inverse(z: jax.Array) -> jax.Array:
    return jnp.conj(z) * (1 / _square(z))


class Panels(NamedTuple):
    """Elements in the form of the Möbius map. The three arrays have one shape."""

    middle: jax.Array
    half: jax.Array
    bulge: jax.Array

    @classmethod
    def of(cls, arcs: Arcs) -> "Panels":
        middle, half = (arcs.start + arcs.end) / 2, (arcs.end - arcs.start) / 2
        return stored(cls(middle, half, jnp.tan(arcs.turn / 4)))

    def pick(self, index: Any) -> "Panels":
        return Panels(self.middle[index], self.half[index], self.bulge[index])

    def point(self, t: Any) -> jax.Array:
        bulge = 1j * self.bulge
        return self.middle + self.half * (t - bulge) * _inverse(1 - bulge * t)

    def velocity(self, t: Any) -> jax.Array:
        """dz/dt."""
        return self.half * (1 + self.bulge**2) * _inverse(1 - 1j * self.bulge * t) ** 2

    def share(self, t: Any) -> jax.Array:
        """The share of the element's length that lies before t."""
        bent = jnp.abs(self.bulge) > 1e-7
        bulge = jnp.where(bent, self.bulge, 1.0)
        return (1 + jnp.where(bent, jnp.arctan(bulge * t) / jnp.arctan(bulge), t)) / 2

    def preimage(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """n and d such that z(n / d) is the point."""
        local = (point - self.middle) * _inverse(self.half)
        return local + 1j * self.bulge, 1 + 1j * self.bulge * local


def _plain(power: int) -> float:
    """∫ tᵏ dt."""
    return 0.0 if power % 2 else 2 / (power + 1)


def _moments(n: jax.Array, d: jax.Array, highest: int) -> tuple[list[jax.Array], Any, Any, Any]:
    """∫ tᵏ / (d t - n) dt for k up to `highest`, as a list that is short of a common factor; that
    factor; and ln |d t - n| at t = -1 and 1. On the element they are principal values."""
    behind, ahead = _square(n + d), _square(n - d)
    first, last = (jnp.log(jnp.maximum(end, _ON**2)) / 2 for end in (behind, ahead))
    far = _square(n) > _FAR**2 * _square(d)
    scale = _inverse(jnp.where(far, n, d))
    ratio = jnp.where(far, d, n) * scale
    view = (n - d) * jnp.conj(n + d)
    on = (jnp.abs(ratio.imag) < _ON) & (jnp.abs(ratio.real) < 1 + _ON) & ~far
    angle = jnp.arctan2(jnp.where(on, 0.0, view.imag), jnp.where(on, 1.0, view.real))

    top = highest + highest % 2
    square, series = ratio * ratio, 0 * ratio
    for term in reversed(range(_TERMS)):
        series = series * square - _plain(top + 2 * term)
    # One recurrence serves both: upward from the logarithm, or downward from the series.
    seed = jnp.where(far, series, jax.lax.complex(last - first, angle))
    ratio, seed, sign = stored((ratio, seed, jnp.where(far, -1.0, 1.0)))
    chain = [seed]
    for step in range(top):
        chain.append(chain[-1] * ratio + jnp.where(sign < 0, -_plain(top - 1 - step), _plain(step)))
    moments = [jnp.where(sign < 0, chain[top - k], chain[k]) for k in range(highest + 1)]
    return moments, scale, first, last


class Layers(NamedTuple):
    """What each node's polynomial φ(t) adds at each point z₀: shape (elements, nodes, points).

    single = -1/2π ∫ φ ln |z - z₀| dt,   double = 1/2π ∫ φ d arg(z - z₀),
    cauchy = 1/2πi ∫ φ / (z - z₀) dt.
    """

    single: jax.Array
    double: jax.Array
    cauchy: jax.Array


def layers(panels: Panels, points: jax.Array, degree: int) -> Layers:
    """The integrals over `panels`, of shape (elements,), seen from `points`, of shape (points,)."""
    shapes, panels = basis(degree), panels.pick((slice(None), None))
    n, d = panels.preimage(stored(points)[None])
    moments, scale, first, last = _moments(n, d, degree + 1)
    whole, per_half = stored((scale * d, scale * _inverse(panels.half)))
    simple = [moment * whole for moment in moments]
    logarithms = [(last - (-1) ** k * first - simple[k].real) / k for k in range(1, degree + 2)]
    slopes = [
        (moments[k] - 1j * panels.bulge * moments[k + 1]) * per_half for k in range(degree + 1)
    ]

    # The factor 1 - iβt is the same from every point, and smooth.
    t, weights = _GAUSS[0][None], _GAUSS[1][:, None] * shapes.at(_GAUSS[0])
    stretch = 1 + (panels.bulge * t) ** 2
    offset = (jnp.log(_square(panels.half) / stretch) / 2) @ weights
    bend = (panels.bulge / stretch) @ weights

    def nodal(by_power: list[jax.Array]) -> jax.Array:
        powers = jnp.broadcast_to(shapes.powers / (2 * np.pi), (len(n), *shapes.powers.shape))
        return powers @ jnp.stack(by_power, axis=1)

    return Layers(
        -nodal(logarithms) - offset[..., None] / (2 * np.pi),
        nodal([moment.imag for moment in simple[:-1]]) + bend[..., None] / (2 * np.pi),
        jax.lax.complex(nodal([s.imag for s in slopes]), nodal([-s.real for s in slopes])),
    )
