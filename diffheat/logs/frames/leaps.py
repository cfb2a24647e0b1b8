"""Readings that leap and come straight back, as when a camera's shutter closes for a frame or two.

They are a log's spikes. That search is too slow for every pixel, so it is made in a sample.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float, Int

from diffheat.logs.spikes import estimate_noise, find_spikes

_SAMPLED = 24  # pixels of each kind
# A leap is this many times the noise and any bend beside it, and at an end the next few steps.
_APART = 10.0
_STEPS_AT_END = 4
_BESIDE = 5  # frames, with the spike in their middle
_BEND_BY_NOISE = 7.0  # deviations of a reading


class Suspects(NamedTuple):
    """Pixels that are `spread` over the face, and those whose readings bend the `sharpest`."""

    spread: Int[np.ndarray, "some"]
    sharpest: Int[np.ndarray, "some"]

    @classmethod
    def of(cls, good: Bool[np.ndarray, "pixels"], bends: Float[np.ndarray, "pixels"]) -> "Suspects":
        pixels = np.flatnonzero(good)
        spread = np.random.default_rng(0).permutation(pixels)
        return cls(spread[:_SAMPLED], pixels[np.argsort(bends[pixels])[-_SAMPLED:]])

    @property
    def pixels(self) -> Int[np.ndarray, "suspects"]:
        return np.concatenate(self)


class Leaps(NamedTuple):
    """The frames in which `most` of the face leaps, and the largest leap of all, in K."""

    most: Bool[np.ndarray, "frames"]
    size: float
    frame: int
    pixel: int


def _sizes(
    times: Float[np.ndarray, "frames"], readings: Float[np.ndarray, "frames"]
) -> Float[np.ndarray, "frames"]:
    """Of each reading's leap, or 0."""
    is_spike = find_spikes(times, readings)
    noise = estimate_noise(times, readings)
    for end, inward in ((0, readings), (-1, readings[::-1])):
        first, *later = np.abs(np.diff(inward[: _STEPS_AT_END + 1]))
        is_spike[end] = first > _APART * max(*later, noise)
    mended = np.interp(times, times[~is_spike], readings[~is_spike])
    sizes = np.abs(readings - mended)
    # True heat leaves a tail, which bends the line across the spike.
    bends = scipy.ndimage.maximum_filter1d(np.pad(np.abs(np.diff(mended, 2)), 1), _BESIDE)
    return sizes * (sizes > _APART * np.maximum(bends - _BEND_BY_NOISE * noise, noise))


def find_leaps(
    times: Float[np.ndarray, "frames"],
    observed: Bool[np.ndarray, "frames"],
    suspects: Suspects,
    readings: Float[np.ndarray, "frames suspects"],
) -> Leaps:
    frames = np.flatnonzero(observed)
    elapsed = times[frames] - times[0]
    sizes = np.zeros(readings.shape)
    sizes[frames] = np.transpose([_sizes(elapsed, one) for one in readings[frames].T])
    most = np.mean(sizes[:, : len(suspects.spread)] > 0, axis=1) > 0.5
    most[frames[[0, -1]]] = False  # nothing tells these from a flash
    frame, suspect = np.unravel_index(np.argmax(sizes), sizes.shape)
    return Leaps(most, float(sizes.max()), int(frame), int(suspects.pixels[suspect]))
