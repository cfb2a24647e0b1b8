"""Values for the pixels that are left out, since a transform across the face needs them all.

Near good pixels they are those of a thin plate under slight tension, which keeps the curvature
that sideways conduction depends on. Further off, each copies the nearest pixel that has a value.
"""

import functools

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Bool, Float

# In pixels. Over this distance the tension flattens the plate, so that no slope runs away.
_REACH = 8.0


def _laplacian(
    shape: tuple[int, ...], inside: Bool[np.ndarray, "pixels"]
) -> scipy.sparse.csr_array:
    """Minus that of the pixels `inside`, with nothing flowing across their outline."""

    def along(axis: int) -> scipy.sparse.csr_array:
        parts = [scipy.sparse.eye_array(count, format="csr") for count in shape]
        parts[axis] = parts[axis][1:] - parts[axis][:-1]
        return scipy.sparse.csr_array(functools.reduce(scipy.sparse.kron, parts))

    steps = scipy.sparse.vstack([along(axis) for axis in range(len(shape))], format="csr")
    steps = steps[abs(steps) @ inside.astype(float) == 2]
    return (steps.T @ steps).tocsr()


class Filling:
    """For one set of `bad` pixels. Unless it is to be `smooth`, all are copies."""

    def __init__(self, bad: Bool[np.ndarray, "*pixels"], smooth: bool) -> None:
        is_near = bad & (scipy.ndimage.distance_transform_edt(bad) <= _REACH) & smooth
        is_far = bad & ~is_near
        self._near, self._far = np.flatnonzero(is_near), np.flatnonzero(is_far)
        nearest = scipy.ndimage.distance_transform_edt(is_far, None, False, True)
        self._sources = np.ravel_multi_index(tuple(nearest), bad.shape).ravel()[self._far]
        if self._near.size:
            laplacian = _laplacian(bad.shape, ~is_far.ravel())
            self._rows = laplacian[self._near] @ laplacian + laplacian[self._near] / _REACH**2
            self._factors = scipy.sparse.linalg.splu(self._rows[:, self._near].tocsc())

    def fill(self, frames: Float[np.ndarray, "frames pixels"]) -> None:
        """In place."""
        if self._near.size:
            frames[:, np.concatenate([self._near, self._far])] = 0
            frames[:, self._near] = -self._factors.solve(self._rows @ frames.T).T
        frames[:, self._far] = frames[:, self._sources]
