"""The noise of a camera, by the means that find that of a log.

It is sought in differences between neighbouring pixels, which have little of the signal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.camera.columns import FrameWhitening
from diffheat.inverse.objective.noise.filter_search import (
    FEWEST_READINGS,
    FoundFilter,
    find_filter,
    white_variance,
)
from diffheat.inverse.objective.noise.filters import Filter
from diffheat.inverse.objective.noise.levels import fastest_variance
from diffheat.logs.frames.video import Video
from diffheat.logs.spikes import estimate_noise, resolution

# A filter is sought in so many of the calmest differences, and most of them must show it.
_VOTERS = 5
_LONGEST_MEMORY = 16
# Two measures of one level of noise differ by less than this factor.
_INFLATED = 1.5
# No camera's filter leaves less than this part of its noise at the highest frequencies.
_SMOOTHEST = 5.0
_QUARTILE = 0.3186  # of the size of a normal number, in deviations
# The likelihood may put a group's noise this far over what its highest frequencies show.
_MOST_SHARE = 1.2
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

    def most(self, columns: Float[np.ndarray, "times columns"]) -> float:
        """The greatest level that these may have. What is more than that is a fast signal."""
        taps, earlier, observed = map(np.asarray, self.whitening)
        white = np.sum(taps[:, :, None] * columns[earlier], axis=1)[observed]
        if len(white) < FEWEST_READINGS:
            return np.inf
        steps = np.arange(float(len(white)))
        fastest = np.sqrt(np.mean([fastest_variance(steps, one) for one in white.T]))
        return _MOST_SHARE * max(float(fastest), self.level)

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
    level = float(np.median([estimate_noise(clock, one) for one in series]))
    if len(clock) >= FEWEST_READINGS:  # this is the more exact, but an abrupt start inflates it
        likely = np.sqrt(np.median([white_variance(clock, one) for one in series]))
        level = float(likely if likely < _INFLATED * level else level)
    shape = None
    if level > floor / 2 and (found := _common_filter(clock, series[:_VOTERS])):
        deviation = float(np.sqrt(found.variance))
        if deviation < (_INFLATED * stated if stated else _SMOOTHEST * level):
            shape, level = found.filter, deviation
    level = max(stated or level, floor)
    least = level if stated else max(_LEAST_SHARE * level, floor)
    return FrameNoise(level, least, shape, _whitening(shape, clock, observed))


def _common_filter(
    clock: Float[np.ndarray, "observed"], voters: list[Float[np.ndarray, "observed"]]
) -> FoundFilter | None:
    """That of most of them. Unlike a brief event, noise is there in the calm stretches too."""
    votes = [found for one in voters if (found := find_filter(clock, clock, one))]
    if 2 * len(votes) <= len(voters):
        return None
    votes.sort(key=lambda one: one.filter.readings_as_one() if one.filter else 1.0)
    shape = votes[len(votes) // 2].filter
    assert shape is not None
    variance = float(np.median([one.variance for one in votes]))
    lag = int(np.clip(shape.length, 2, len(clock) / 10))
    bends = [one[2 * lag :] - 2 * one[lag:-lag] + one[: -2 * lag] for one in voters]
    expected = variance * np.array([6, -8, 2]) @ shape.correlation(lag * np.arange(3.0))
    calm = np.quantile(np.abs(bends), 0.25) / _QUARTILE
    return FoundFilter(variance, shape) if _INFLATED * calm > np.sqrt(expected) else None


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
