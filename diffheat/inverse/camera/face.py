"""The patterns into which a face is split, so that each is a problem in one dimension.

With sideways conduction they are the cosines of an insulated rectangle. Without it they are the
pixels. Either way the transform is orthonormal, so white noise stays white and of the same size.
"""

import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Float, Int

from diffheat.model.slots import Node
from diffheat.numerics.arrays import AnyArray

# An estimate is interpolated in κ² between walls that are this ratio apart. That is exact for a
# foil, and errs by at most 0.1% for a half space.
_NODE_RATIO = 1.2


@functools.lru_cache(maxsize=2)
def _cosines(count: int) -> Float[np.ndarray, "waves pixels"]:
    return scipy.fft.dct(np.eye(count), axis=0, norm="ortho")


class FaceGrid(Node):
    """The `shape` of a frame, and the `spacings` of its pixels in m if heat flows sideways."""

    shape: tuple[int, ...] = eqx.field(static=True)
    spacings: tuple[float, ...] | None = eqx.field(static=True)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def wavenumbers_squared(self) -> Float[np.ndarray, "patterns"]:
        """κ², in 1/m²."""
        if self.spacings is None:
            return np.zeros(self.size)
        pairs = zip(self.shape, self.spacings, strict=True)
        along = [(np.pi * np.arange(count) / (count * spacing)) ** 2 for count, spacing in pairs]
        return functools.reduce(np.add.outer, along).ravel()

    def nodes(self) -> Float[np.ndarray, "nodes"]:
        """The rising values of κ² whose walls are solved."""
        distinct = np.unique(self.wavenumbers_squared())
        chosen = [0]
        while chosen[-1] < len(distinct) - 1:
            reach = np.searchsorted(distinct, _NODE_RATIO * distinct[chosen[-1]], "right") - 1
            chosen.append(max(int(reach), chosen[-1] + 1))
        return distinct[chosen]

    def _along_each_axis(self, frames: Float[AnyArray, "times *pixels"], back: bool) -> Array:
        """At a camera's sizes, a product with the cosines is faster than JAX's fast transform."""
        found = jnp.asarray(frames)
        if self.spacings is None:
            return found
        *rows, columns = (_cosines(count).T if back else _cosines(count) for count in self.shape)
        found = found @ columns.T
        return jnp.einsum("ij,tjk->tik", rows[0], found) if rows else found

    def amplitudes(
        self, frames: Float[AnyArray, "times *pixels"]
    ) -> Float[Array, "times patterns"]:
        return self._along_each_axis(frames, back=False).reshape(len(frames), -1)

    def frames(
        self, amplitudes: Float[AnyArray, "times patterns"]
    ) -> Float[Array, "times *pixels"]:
        return self._along_each_axis(amplitudes.reshape(-1, *self.shape), back=True)

    def variance_map(self, patterns: Int[np.ndarray, "some"]) -> Float[np.ndarray, "*pixels"]:
        """Each pixel's variance, if the amplitudes of these `patterns` have a variance of 1."""
        found = np.bincount(patterns, minlength=self.size).reshape(self.shape).astype(float)
        for count in self.shape if self.spacings else ():
            found = np.tensordot(found, _cosines(count) ** 2, (0, 0))
        return found
