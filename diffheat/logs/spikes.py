"""Noise and spikes in a sampled signal, judged from the signal alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

_MEDIAN_TO_STD = 1.4826  # For the absolute values of normal noise.
_CLIPPED_FRACTION = 0.985  # What is left of it when values past three deviations are set aside.
_LONGEST_SPIKE = 3
_FEWEST = 10  # Fewer readings cannot show their noise.
_THRESHOLD = 7.0  # Normal noise passes this many deviations once in 1e11 samples.
_NEIGHBOURHOOD = 12
# Without noise to compare with, a wiggle below this fraction of the signal's range is not a spike.
_SMALLEST = 1e-3
_RANGE_QUANTILES = (0.02, 0.98)  # The signal's range, without its spikes.
_CONSTANT_ROUNDING = 1e-9  # Relative to the readings, for a signal that has no range.
_READINGS_PER_SPIKE = 6  # A run is sought only in a record this many times as long.
# One spike spoils five differences, which in a record this short is most of them. The lower
# quartile then stands in for the median. For normal noise it is about a third of the deviation.
_SHORT_RECORD = 40
_QUARTILE_TO_STD = 3
_CLIPPED_AT = 3  # deviations
_CLIPPING_PASSES = 3
_SAME_LEVEL = 1e-12  # Readings relatively nearer than this differ only by a float's rounding.
_OFTEN_REPEATED = 0.05  # With this fraction of repeats, the least gap is the logger's step.
# A spike is this many deviations from the line across it, and this many beyond all three lines.
_FROM_LINE_ACROSS = 1.2 * _THRESHOLD
_BEYOND_ALL_LINES = 0.6 * _THRESHOLD
# It is also this many times further out than the lines disagree, less what noise explains of that.
_OVER_DISAGREEMENT = 3
_DISAGREEMENT_BY_NOISE = 3  # deviations
_ONE_SIDE_WEIGHT = 0.8  # The noisier side's median counts for this much against that of both.
_LONG_PAUSE = 10  # steps


class _Runs(NamedTuple):
    """Runs of `length` readings in a row, any of which may be a spike."""

    starts: Int[np.ndarray, "runs"]
    length: int
    noise: Float[np.ndarray, "runs"]


def estimate_noise(times: ArrayLike, values: ArrayLike) -> float:
    """The standard deviation of the white noise on `values` (samples,), which may hold NaN.

    Fourth divided differences cancel any cubic, and a few large ones, at kinks and spikes, are
    set aside. Rounding to steps q counts as at least q / sqrt(12). Zero below three readings.
    """
    t, y, _ = _present(times, values)
    return _noise(roughness(t, y), y) if len(y) > 2 else 0.0


def find_spikes(times: ArrayLike, values: ArrayLike) -> Bool[np.ndarray, "samples"]:
    """True where up to three readings in a row leave the signal and it carries on.

    Three lines predict a reading: from the two before it, from the two after it, and across it.
    At a kink, a front or a fast transient the lines disagree, or one of them is right. A spike lies
    far from all three, compared both with the noise nearby and with their disagreement. The first
    and last readings are never spikes, since nothing tells them from a step. Next to them one line
    is missing, so a spike there must also turn back: a steep start does not.
    """
    t, y, index = _present(times, values)
    spikes = np.zeros(np.shape(values), bool)
    if len(y) < _FEWEST:
        return spikes
    differences = roughness(t, y)
    noise = _noise(differences, y)
    low, high = np.quantile(y, _RANGE_QUANTILES, method="nearest")
    smallest = _SMALLEST * (high - low) + _CONSTANT_ROUNDING * max(abs(low), abs(high))
    for length in range(1, min(_LONGEST_SPIKE, len(y) // _READINGS_PER_SPIKE) + 1):
        starts = _candidates(t, y, length, max(_THRESHOLD * noise, smallest))
        if not starts.size:
            continue
        local = np.maximum(noise, _local_noise(differences, starts, length))
        candidates = _Runs(starts, length, local)
        flags = np.array([_stands_out(t, y, candidates, k) for k in range(length)])
        # A longer run has the last word: a good reading between two spikes looks like one itself.
        runs = flags[0] & flags[-1]
        for k in range(length):
            spikes[index[starts[runs] + k]] = flags[k, runs]
    return spikes


def _present(times: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    t = np.asarray(times, float)
    y = np.asarray(values, float)
    index = np.flatnonzero(np.isfinite(y))
    return t[index], y[index], index


def roughness(t: np.ndarray, y: np.ndarray, points: int = 5) -> np.ndarray:
    """Absolute divided differences, scaled so that on white noise they have its deviation."""
    points = min(points, max(3, len(y) // 2))
    count = len(y) - points + 1
    span = t[points - 1 :] - t[:count]
    total = np.zeros(count)
    norm = np.zeros(count)
    for j in range(points):
        weight = np.ones(count)
        for k in set(range(points)) - {j}:
            weight *= span / (t[j : j + count] - t[k : k + count])
        total += weight * (y[j : j + count] - y[:count])
        norm += weight**2
    return np.abs(total) / np.sqrt(norm)


def _noise(differences: np.ndarray, y: np.ndarray) -> float:
    floor = resolution(y) / np.sqrt(12)
    if len(y) > _SHORT_RECORD:
        rough = _MEDIAN_TO_STD * np.median(differences)
    else:
        rough = _QUARTILE_TO_STD * np.quantile(differences, 0.25)
    for _ in range(_CLIPPING_PASSES):
        kept = differences[differences <= _CLIPPED_AT * max(rough, floor)]
        rough = np.sqrt(np.mean(kept**2)) / _CLIPPED_FRACTION
    return float(max(rough, floor))


def resolution(y: np.ndarray) -> float:
    """The step to which readings are rounded, or the least gap between two if they are not."""
    gaps = np.diff(np.unique(y))
    gaps = gaps[gaps > _SAME_LEVEL * np.abs(y).max()]
    if not gaps.size:
        return 0.0
    if len(gaps) < 3:
        # The only other level of a constant signal may be the spike itself.
        return float(min(gaps.min(), max(1.0, 0.01 * abs(np.median(y)))))
    step = float(gaps.min())
    if np.count_nonzero(np.diff(y) == 0) > _OFTEN_REPEATED * len(y):
        return step
    # The readings move by several steps at a time, so only their decimals show the rounding.
    decimals = np.array([10.0**-k for k in range(7)])
    multiples = y[:1000] / decimals[:, None]
    is_whole = np.all(np.abs(multiples - np.round(multiples)) <= 1e-5, axis=1)
    return float(decimals[is_whole].max(initial=0.0))


def _line(t: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, at: np.ndarray) -> np.ndarray:
    return y[a] + (y[b] - y[a]) * (t[at] - t[a]) / (t[b] - t[a])


def _candidates(t: np.ndarray, y: np.ndarray, length: int, least: float) -> np.ndarray:
    """The starts of the runs whose two ends are more than `least` from the line across them."""
    starts = np.arange(1, len(y) - length)
    for k in {0, length - 1}:
        across = _line(t, y, starts - 1, starts + length, starts + k)
        starts = starts[np.abs(y[starts + k] - across) > least]
    return starts


def _local_noise(differences: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """The noise on either side of each run, as in boiling, where it is above the record's."""
    if len(differences) < 4 * _NEIGHBOURHOOD:
        return np.zeros(len(starts))
    margin = _NEIGHBOURHOOD + 4
    windows = sliding_window_view(np.pad(differences, margin + length), _NEIGHBOURHOOD)
    before = windows[starts + length]
    after = windows[starts + margin + 2 * length]
    # The second is blind to one more spike nearby, the first to a change in the noise.
    both = np.median(np.hstack([before, after]), axis=1)
    either = np.maximum(np.median(before, axis=1), np.median(after, axis=1))
    return _MEDIAN_TO_STD * np.maximum(both, _ONE_SIDE_WEIGHT * either)


def _stands_out(t: np.ndarray, y: np.ndarray, runs: _Runs, k: int) -> Bool[np.ndarray, "runs"]:
    """Whether reading `k` of each run is far from all three lines."""
    starts, length, noise = runs
    at = starts + k
    before = starts - 1
    after = starts + length
    # Next to an end of the record, the missing line falls back on the one across.
    earlier = np.where(before > 0, before - 1, after)
    later = np.where(after < len(y) - 1, after + 1, before)
    pairs = ((before, after), (before, earlier), (after, later))
    lines = np.array([_line(t, y, a, b, at) for a, b in pairs])
    excess = np.maximum(y[at] - lines.max(axis=0), lines.min(axis=0) - y[at])
    disagreement = np.ptp(lines, axis=0)
    # Anything can happen to the signal during long pauses on both sides of a reading.
    spacing = np.minimum(np.abs(t[earlier] - t[before]), np.abs(t[later] - t[after]))
    pause = np.minimum(t[starts] - t[before], t[after] - t[after - 1])
    neighbours = np.array([y[before], y[after]])
    turn = np.maximum(y[at] - neighbours.max(axis=0), neighbours.min(axis=0) - y[at])
    has_three_lines = (before > 0) & (after < len(y) - 1)
    return (
        (has_three_lines | (turn > _BEYOND_ALL_LINES * noise))
        & (np.abs(y[at] - lines[0]) > _FROM_LINE_ACROSS * noise)
        & (excess > _BEYOND_ALL_LINES * noise)
        & (excess > _OVER_DISAGREEMENT * (disagreement - _DISAGREEMENT_BY_NOISE * noise))
        & (pause < _LONG_PAUSE * spacing)
    )
