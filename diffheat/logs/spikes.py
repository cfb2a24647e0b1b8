"""Noise and spikes in a sampled signal, judged from the signal alone."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

_MEDIAN_TO_STD = 1.4826  # For the absolute values of normal noise.
_CLIPPED_SHARE = 0.985  # What is left of it when values past three deviations are set aside.
_LONGEST_SPIKE = 3
_FEWEST = 10  # Fewer readings cannot show their noise.
_THRESHOLD = 7.0  # Normal noise passes this many deviations once in 1e11 samples.
_NEIGHBOURHOOD = 12
# Without noise to compare with, a wiggle below this share of the signal's range is not a spike.
_SMALLEST = 1e-3


def estimate_noise(times: ArrayLike, values: ArrayLike) -> float:
    """The standard deviation of the white noise on `values` (samples,), which may hold NaN.

    Fourth divided differences cancel any cubic, and a few large ones, at kinks and spikes, are
    set aside. Rounding to steps q counts as at least q / sqrt(12). Zero below three readings.
    """
    t, y, _ = _present(times, values)
    return _noise(_roughness(t, y), y) if len(y) > 2 else 0.0


def find_spikes(times: ArrayLike, values: ArrayLike) -> np.ndarray:
    """True (samples,) where up to three readings in a row leave the signal and it carries on.

    Three lines predict a reading: from the two before it, from the two after it, and across it.
    At a kink, a front or a fast transient the lines disagree, or one of them is right. A spike lies
    far from all three, compared both with the noise nearby and with their disagreement. The first
    and last readings are never spikes, since nothing tells them from a step.
    """
    t, y, index = _present(times, values)
    spikes = np.zeros(np.shape(values), bool)
    if len(y) < _FEWEST:
        return spikes
    roughness = _roughness(t, y)
    noise = _noise(roughness, y)
    low, high = np.quantile(y, [0.02, 0.98], method="nearest")
    smallest = _SMALLEST * (high - low) + 1e-9 * max(abs(low), abs(high))
    for length in range(1, min(_LONGEST_SPIKE, len(y) // 6) + 1):
        starts = _candidates(t, y, length, max(_THRESHOLD * noise, smallest))
        local = np.maximum(noise, _local_noise(roughness, starts, length))
        flags = np.array([_stands_out(t, y, starts, length, k, local) for k in range(length)])
        # A longer run has the last word: a good reading between two spikes looks like one itself.
        runs = flags[0] & flags[-1]
        for k in range(length):
            spikes[index[starts[runs] + k]] = flags[k, runs]
    return spikes


def _present(times: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    t, y = np.asarray(times, float), np.asarray(values, float)
    index = np.flatnonzero(np.isfinite(y))
    return t[index], y[index], index


def _roughness(t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Absolute divided differences, scaled so that on white noise they have its deviation."""
    points = min(5, max(3, len(y) // 2))
    count = len(y) - points + 1
    span = t[points - 1 :] - t[:count]
    total, norm = np.zeros(count), np.zeros(count)
    for j in range(points):
        weight = np.ones(count)
        for k in set(range(points)) - {j}:
            weight *= span / (t[j : j + count] - t[k : k + count])
        total += weight * (y[j : j + count] - y[:count])
        norm += weight**2
    return np.abs(total) / np.sqrt(norm)


def _noise(roughness: np.ndarray, y: np.ndarray) -> float:
    floor = resolution(y) / np.sqrt(12)
    # One spike spoils five differences, which in a short record is most of them.
    rough = (
        _MEDIAN_TO_STD * np.median(roughness) if len(y) > 40 else 3 * np.quantile(roughness, 0.25)
    )
    for _ in range(3):
        kept = roughness[roughness <= 3 * max(rough, floor)]
        rough = np.sqrt(np.mean(kept**2)) / _CLIPPED_SHARE
    return float(max(rough, floor))


def resolution(y: np.ndarray) -> float:
    """The step to which readings are rounded, or the least gap between two if they are not."""
    gaps = np.diff(np.unique(y))
    gaps = gaps[gaps > 1e-12 * np.abs(y).max()]
    if not gaps.size:
        return 0.0
    if len(gaps) < 3:
        # The only other level of a constant signal may be the spike itself.
        return float(min(gaps.min(), max(1.0, 0.01 * abs(np.median(y)))))
    step = float(gaps.min())
    if np.count_nonzero(np.diff(y) == 0) > 0.05 * len(y):
        return step
    # The readings move by several steps at a time, so only their decimals show the rounding.
    decimals = (10.0**-k for k in range(7))
    some = y[:1000]
    return next((q for q in decimals if np.allclose(some / q, np.round(some / q), 0, 1e-5)), 0.0)


def _line(t: np.ndarray, y: np.ndarray, a: np.ndarray, b: np.ndarray, at: np.ndarray) -> np.ndarray:
    return y[a] + (y[b] - y[a]) * (t[at] - t[a]) / (t[b] - t[a])


def _candidates(t: np.ndarray, y: np.ndarray, length: int, least: float) -> np.ndarray:
    """The starts of the runs whose two ends are more than `least` from the line across them."""
    starts = np.arange(1, len(y) - length)
    for k in {0, length - 1}:
        across = _line(t, y, starts - 1, starts + length, starts + k)
        starts = starts[np.abs(y[starts + k] - across) > least]
    return starts


def _local_noise(roughness: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """The noise on either side of each run, as in boiling, where it is above the record's."""
    if len(roughness) < 4 * _NEIGHBOURHOOD:
        return np.zeros(len(starts))
    margin = _NEIGHBOURHOOD + 4
    windows = sliding_window_view(np.pad(roughness, margin + length), _NEIGHBOURHOOD)
    before, after = windows[starts + length], windows[starts + margin + 2 * length]
    # The second is blind to one more spike nearby, the first to a change in the noise.
    both = np.median(np.hstack([before, after]), axis=1)
    either = np.maximum(np.median(before, axis=1), np.median(after, axis=1))
    return _MEDIAN_TO_STD * np.maximum(both, 0.8 * either)


def _stands_out(
    t: np.ndarray, y: np.ndarray, starts: np.ndarray, length: int, k: int, noise: np.ndarray
) -> np.ndarray:
    """Whether reading `k` of each run is far from all three lines."""
    at, before, after = starts + k, starts - 1, starts + length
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
    return (
        (np.abs(y[at] - lines[0]) > 1.2 * _THRESHOLD * noise)
        & (excess > 0.6 * _THRESHOLD * noise)
        & (excess > 3 * (disagreement - 3 * noise))
        & (pause < 10 * spacing)
    )
