"""Lone readings that a fitted model leaves far off, while it follows their neighbours."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

_FEWEST_READINGS = 20
# A reading is compared with the median of so many on each side.
_REACH = 4
_LONGEST_RUN = 3
_MEDIAN_TO_STD = 1.4826
# The largest of n normal numbers is about √(2 ln n). An outlier is this much further out, and in a
# short log further still, by the second over n, for the doubt over their scale.
_BEYOND_LARGEST = 0.95
_DOUBT = 10
# The neighbours of a real event are disturbed too. Those of an outlier are within so many
# deviations of their median, or else this many times nearer to it than the outlier is.
_CALM = 3.5
_STANDS_OUT = 6.0
# An outlier is off each line through its neighbours by this fraction of its residual.
_OFF_THE_LINES = 0.3


def leave_the_signal(
    times: Float[np.ndarray, "n"],
    readings: Float[np.ndarray, "n"],
    suspects: Bool[np.ndarray, "n"],
    residuals: Float[np.ndarray, "n"],
) -> Bool[np.ndarray, "n"]:
    """The `suspects` that lie off the lines from before, from after and across, all to one side.

    A model that is too smooth leaves lone residuals at a real step or kink too. But there the
    reading is on one of those lines, or between them.
    """
    sound = np.flatnonzero(~suspects)
    at = np.flatnonzero(suspects)
    place = np.searchsorted(sound, at)
    misses = residuals[at] - residuals[sound[np.minimum(place, len(sound) - 1)]]
    found = suspects.copy()
    for shift in (-2, -1, 0):
        first = np.clip(place + shift, 0, len(sound) - 2)
        a, b = sound[first], sound[first + 1]
        line = readings[a] + (readings[b] - readings[a]) * (times[at] - times[a]) / (
            times[b] - times[a]
        )
        found[at] &= (line - readings[at]) * np.sign(misses) > _OFF_THE_LINES * np.abs(misses)
    return found


def _median_of_neighbours(values: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """Near an end there are fewer. `np.nanmedian` would take several times as long."""
    windows = sliding_window_view(np.pad(values, _REACH, constant_values=np.nan), 2 * _REACH + 1)
    rising = np.sort(np.delete(windows, _REACH, axis=1), axis=1)  # with NaN last
    rows = np.arange(len(values))
    counts = np.minimum(rows, _REACH) + np.minimum(rows[::-1], _REACH)
    return (rising[rows, (counts - 1) // 2] + rising[rows, counts // 2]) / 2


def lone_outliers(
    residuals: Float[np.ndarray, "n"], deviation: Float[np.ndarray, "n"], least: float
) -> Bool[np.ndarray, "n"]:
    """Hampel's test, for runs of up to three readings between calm neighbours.

    `deviation` says how the noise's size varies. Its size is found here, but is at least `least`.
    """
    count = len(residuals)
    if count < _FEWEST_READINGS or not np.isfinite(residuals).all():
        return np.zeros(count, bool)
    distance = np.abs(residuals - _median_of_neighbours(residuals))
    scale = np.maximum(_MEDIAN_TO_STD * np.median(distance / deviation) * deviation, least)
    is_far = (
        distance > (np.sqrt(2 * np.log(count)) + _BEYOND_LARGEST) * (1 + _DOUBT / count) * scale
    )
    found = np.zeros(count, bool)
    for start, stop in np.flatnonzero(np.diff(is_far, prepend=False, append=False)).reshape(-1, 2):
        around = np.arange(max(start - _REACH, 0), min(stop + _REACH, count))
        neighbours = residuals[around[~is_far[around]]]
        if stop - start <= _LONGEST_RUN and len(neighbours) >= _REACH:
            unrest = np.max(np.abs(neighbours - np.median(neighbours)))
            allowed = max(_CALM * scale[start], distance[start:stop].max() / _STANDS_OUT)
            # An event rings on both sides, where another outlier is on one.
            others = is_far[around].sum() - (stop - start)
            found[start:stop] = unrest <= allowed and others <= _LONGEST_RUN - 1
    return found
