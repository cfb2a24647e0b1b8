"""The noise of a camera, by the means that find that of a log.

It is sought in differences between neighbouring pixels, which have little of the signal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.camera.columns import FrameWhitening
from diffheat.inverse.objective.noise.filter_search import (
    FEWEST_READINGS,
    find_filter,
    white_variance,
)
from diffheat.inverse.objective.noise.filters import Filter
from diffheat.logs.frames.video import Video
from diffheat.logs.spikes import estimate_noise, resolution

# A filter is sought in so many of the calmest differences, and most of them must show it.
_VOTERS = 5
_LONGEST_MEMORY = 16
# The likelihood may put a group's noise this far under the level that the differences show.
_LEAST_SHARE = 0.8
# The model's own error, as a share of the greatest rise, is the least noise.
_MODEL_ERROR = 2e-5
_LEAST_NOISE = 1e-6  # K


class FrameNoise(NamedTuple):
    """The standard deviation of a reading in K, the `least` that a group may have, and its kind."""

    level: float
    least: float
    filter: Filter | None
    whitening: FrameWhitening

    @property
    def readings_as_one(self) -> float:
        return 1.0 if self.filter is None else self.filter.readings_as_one()


def find_frame_noise(video: Video, pairs: Float[np.ndarray, "times pairs sides"]) -> FrameNoise:
    """From the rises of some pairs of neighbours, or of a lone pixel."""
    times, observed, stated = video.times, video.observed, video.camera.noise
    sides = pairs.shape[2]
    differences = pairs @ np.array([1, -1])[:sides] / np.sqrt(sides)
    rounding = video.step or np.median([resolution(one) for one in pairs[observed, :, 0].T])
    rise = np.abs(video.reach).max()
    clock = ((times - times[0]) / np.median(np.diff(times)))[observed].round(2)
    series = sorted(differences[observed].T, key=np.var)
    floor = max(rounding / np.sqrt(12), _MODEL_ERROR * rise, _LEAST_NOISE)
    if len(clock) < FEWEST_READINGS:
        level = float(np.median([estimate_noise(clock, one) for one in series]))
    else:
        level = float(np.sqrt(np.median([white_variance(clock, one) for one in series])))
    shape = None
    if level > floor / 2:
        voters = series[:_VOTERS]
        votes = [found for one in voters if (found := find_filter(clock, clock, one))]
        if 2 * len(votes) > len(voters):
            votes.sort(key=lambda one: one.filter.readings_as_one() if one.filter else 1.0)
            shape = votes[len(votes) // 2].filter
            level = float(np.sqrt(np.median([one.variance for one in votes])))
    level = max(stated or level, floor)
    least = level if stated else max(_LEAST_SHARE * level, floor)
    return FrameNoise(level, least, shape, _whitening(shape, clock, observed))


def _whitening(
    shape: Filter | None, clock: Float[np.ndarray, "observed"], observed: Bool[np.ndarray, "times"]
) -> FrameWhitening:
    memory = 0 if shape is None else shape.memory(1.0, _LONGEST_MEMORY)
    frames = np.flatnonzero(observed)
    taps = np.zeros((len(observed), memory + 1))
    earlier = np.zeros(taps.shape, int)
    taps[frames] = 1.0 if shape is None else shape.taps(clock, memory)
    earlier[frames] = frames[np.maximum(np.arange(len(frames))[:, None] - np.arange(memory + 1), 0)]
    return FrameWhitening(taps, earlier, observed)
