"""Groups of patterns that share a prior, and a sketch of each that stands for it in the search.

A group is a ring of wavenumbers, and within it the patterns of like activity. So one strong
pattern, as of stripes, is not smoothed for the sake of its quiet neighbours.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from diffheat.inverse.camera.face import FaceGrid

SKETCH_COLUMNS = 15
"""With the column of the offsets they are 16."""
SURPRISING = 5.5
"""In deviations. Noise passes it at one step in 3e7."""

# κ² about doubles across a ring.
_NODES_A_RING = 4
# Activity is measured on the means of so many stretches of the record, and on single frames.
_STRETCHES = 8
# Noise alone has an activity of 1, and passes this once in 1e6 patterns.
_QUIET = 6.0
# It is no ripple until the variance is this many times that of the noise.
_RIPPLE = 3.0
_CLASS_RATIO = 8.0
_DEGREES_APART = 3
# A wall is faint if it passes under the first share, and dark under the second.
_FAINT = 0.3
_DARK = 0.05
# The finest patterns are those above this quantile.
_FINEST = 0.75
_ABOVE_FLOOR = 2.0


class Activity:
    """Each pattern's variance in time over that of the noise, gathered a few frames at a time."""

    def __init__(self, observed: Bool[np.ndarray, "times"], patterns: int) -> None:
        self._observed = observed
        self._stretch_of = (np.cumsum(observed) - 1) * _STRETCHES // np.sum(observed)
        self._counts = np.bincount(self._stretch_of[observed])[:, None]
        self._sums = np.zeros((_STRETCHES, patterns))
        self._squares = np.zeros(patterns)

    def add(self, frames: slice, amplitudes: Float[np.ndarray, "frames patterns"]) -> None:
        stretches = self._stretch_of[frames][self._observed[frames]]
        amplitudes = amplitudes[self._observed[frames]]
        for stretch in np.unique(stretches):
            self._sums[stretch] += amplitudes[stretches == stretch].sum(axis=0)
        self._squares += np.einsum("ij,ij->j", amplitudes, amplitudes)

    @property
    def variance(self) -> Float[np.ndarray, "patterns"]:
        count = self._counts.sum()
        return np.maximum(self._squares - self._sums.sum(axis=0) ** 2 / count, 0) / (count - 1)

    def over(self, noise: float, readings_as_one: float) -> Float[np.ndarray, "patterns"]:
        count = self._counts.sum()
        mean = self._sums.sum(axis=0) / count
        between = np.sum(self._counts * (self._sums / self._counts - mean) ** 2, axis=0)
        slow = between / (_STRETCHES - 1) / readings_as_one
        # What a ripple adds to the variance counts as it would if it were slow.
        ripple = (self.variance / noise**2 - _RIPPLE) * count / _STRETCHES
        return np.maximum(slow / noise**2, ripple)


class Groups(NamedTuple):
    """By rising ring. `classes` is 0 for patterns no more active than noise."""

    of_pattern: Int[np.ndarray, "patterns"]
    rings: Int[np.ndarray, "groups"]
    classes: Int[np.ndarray, "groups"]
    nodes: Int[np.ndarray, "groups"]
    """The wall that is typical of each."""
    activity: Float[np.ndarray, "groups"]
    is_faint: Bool[np.ndarray, "groups"]
    is_dark: Bool[np.ndarray, "groups"]
    is_credible: Bool[np.ndarray, "groups"]

    @classmethod
    def of(
        cls,
        face: FaceGrid,
        activity: Float[np.ndarray, "patterns"],
        passed: Float[np.ndarray, "nodes"],
        surprises: Float[np.ndarray, "patterns"] | float = 0.0,
    ) -> "Groups":
        """`passed` is the share of the heated face's temperature that each wall shows the camera.

        What a faint wall shows is magnified, and so is any fault of the camera, such as uneven
        gain. The finest patterns can show nothing else, so a faint group must stand out from them.

        Patterns whose `surprises` in an earlier estimate, in deviations, were too large for its
        prior are set apart.
        """
        nodes = np.searchsorted(face.nodes(), face.wavenumbers_squared())
        rings = -(-nodes // _NODES_A_RING)
        is_faint = (passed < _FAINT) & (np.arange(len(passed)) > 0)
        finest = nodes >= np.quantile(nodes, _FINEST)
        floor = max(activity[finest].mean(), 1) if is_faint[nodes[finest]].all() else 1
        excess = np.log(np.maximum(activity / floor, 1) / _QUIET) / np.log(_CLASS_RATIO)
        classes = np.maximum(np.ceil(excess), 0).astype(int)
        span = classes.max() + 1
        apart = np.ceil(np.log2(np.clip(surprises / SURPRISING, 1, 2**_DEGREES_APART))).astype(int)
        keys = (rings * span + classes) * (_DEGREES_APART + 1) + apart
        keys, of_pattern = np.unique(keys, return_inverse=True)
        sizes = np.bincount(of_pattern)
        typical = np.round(np.bincount(of_pattern, nodes) / sizes).astype(int)
        mean = np.bincount(of_pattern, activity) / sizes
        of_ring = np.bincount(rings, activity) / np.bincount(rings)
        rings, classes = np.divmod(keys // (_DEGREES_APART + 1), span)
        stands_out = (np.minimum(mean, of_ring[rings]) > _ABOVE_FLOOR * floor) | (classes > 1)
        is_faint = is_faint[typical]
        return cls(
            of_pattern=of_pattern,
            rings=rings,
            classes=classes,
            nodes=typical,
            activity=np.maximum(mean, 1),
            is_faint=is_faint,
            is_dark=is_faint & (passed[typical] < _DARK),
            is_credible=stands_out | ~is_faint,
        )

    @property
    def sizes(self) -> Int[np.ndarray, "groups"]:
        return np.bincount(self.of_pattern)

    @property
    def columns(self) -> Int[np.ndarray, "groups"]:
        """How many columns of its sketch each fills."""
        return np.minimum(self.sizes, SKETCH_COLUMNS)

    def sketching(self) -> scipy.sparse.csr_array:
        """The matrix from patterns to the groups' columns: a count sketch.

        Each pattern goes into one column with a random sign. So the columns are independent, and
        each has the mean covariance of its patterns, which is all that the likelihood asks.
        """
        count = len(self.of_pattern)
        place = np.empty(count, int)
        place[np.argsort(self.of_pattern, kind="stable")] = np.arange(count)
        first = (np.cumsum(self.sizes) - self.sizes)[self.of_pattern]
        column = self.of_pattern * SKETCH_COLUMNS + (place - first) % SKETCH_COLUMNS
        signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
        weights = signs / np.sqrt(np.bincount(column)[column])
        shape = len(self.rings) * SKETCH_COLUMNS, count
        return scipy.sparse.csr_array((weights, (column, np.arange(count))), shape)
