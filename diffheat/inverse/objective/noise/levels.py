"""Noise whose size changes in the course of a log, as with the temperature."""

import numpy as np
from jaxtyping import Float

from diffheat.logs.spikes import roughness

# Differences of so many readings see little but the fastest noise, even in a fast transient.
_POINTS = 7
_FASTEST_POINTS = 11
_MEDIAN_SIZE = 0.674  # of a normal number, in deviations
_SHORTEST_STRETCH = 60
_FEWEST_STRETCHES = 3
_MOST_STRETCHES = 24
# The variance of the logarithm of a level that n such differences give is about this over n.
_LOG_VARIANCE = 3.0
# A level that varies by less than this factor changes neither an estimate nor its error much.
_LEAST_RATIO = 2.0
# No stretch counts as quieter than this fraction of the rms, so that none rules the fit alone.
_QUIETEST = 0.15


def fastest_variance(times: Float[np.ndarray, "n"], values: Float[np.ndarray, "n"]) -> float:
    """That of white noise with the series' power at the highest frequencies."""
    return float((np.median(roughness(times, values, _FASTEST_POINTS)) / _MEDIAN_SIZE) ** 2)


def relative_level(
    times: Float[np.ndarray, "n"], values: Float[np.ndarray, "n"], least: float
) -> Float[np.ndarray, "n"]:
    """The noise's deviation over its rms: 1 throughout, unless BIC finds that it changes.

    Noise under `least` cannot be told.
    """
    steady = np.ones(len(values))
    count = min(len(values) // _SHORTEST_STRETCH, _MOST_STRETCHES)
    if count < _FEWEST_STRETCHES:
        return steady
    stretches = np.array_split(roughness(times, values, _POINTS), count)
    levels = np.maximum([np.median(one) / _MEDIAN_SIZE for one in stretches], least)
    logs = np.log(np.maximum(levels, _QUIETEST * np.sqrt(np.mean(levels**2))))
    gain = np.sum((logs - logs.mean()) ** 2) * len(stretches[0]) / _LOG_VARIANCE
    if gain < (count - 1) * np.log(len(values)) or np.ptp(logs) < np.log(_LEAST_RATIO):
        return steady
    variances = np.convolve(np.pad(np.exp(2 * logs), 1, "edge"), [0.2, 0.6, 0.2], "valid")
    middles = (np.arange(count) + 0.5) * len(values) / count
    level = np.exp(np.interp(np.arange(len(values)), middles, np.log(variances) / 2))
    return level / np.sqrt(np.mean(level**2))
