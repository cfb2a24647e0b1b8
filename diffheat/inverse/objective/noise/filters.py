"""The correlation of white noise that has passed through a logger's filter.

Time is counted in steps between readings, and need not be whole.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

MOVING_AVERAGE = 0
"""In place of the order of a Butterworth filter. That of order 1 is a plain lag."""
BUTTERWORTH_ORDERS = (1, 2, 4)

# The numbers of earlier readings that may predict the next. Each is a compilation of its own.
_MEMORIES = (1, 6, 16)
# A memory is long enough if it gets the variance of a long mean right to this fraction.
_MEMORY_ERROR = 0.12
# Readings whose predictors are found at once, which bounds the memory of that.
_CHUNK = 4096
# Steps between the readings that are imagined before the first, so that they predict nothing.
_FAR = 1e6


class Filter(NamedTuple):
    """Filtered noise, and beside it white noise that has the fraction `white` of the variance.

    `length` is the integral of the filtered part's correlation over all lags, of both signs: that
    of a moving average, or twice the time constant of a lag.
    """

    order: int
    length: float
    white: float

    @property
    def cutoff(self) -> float:
        """A Butterworth filter's, in radians a step."""
        return float(2 * self.order * np.sin(np.pi / (2 * self.order)) / self.length)

    def correlation(self, lags: Float[np.ndarray, "*lags"]) -> Float[np.ndarray, "*lags"]:
        """ρ(τ) is the triangle 1 - τ / length, or for Butterworth's 1 / (1 + (ω / ω₀)²ⁿ)

        sin(π / 2n) Σ exp(-ω₀ τ sin θ) sin(θ + ω₀ τ cos θ),   over θ = π / 2n, 3π / 2n, ... < π.
        """
        lags = np.abs(lags)
        if self.order == MOVING_AVERAGE:
            filtered = np.maximum(1 - lags / self.length, 0)
        else:
            poles = np.pi * (np.arange(self.order) + 0.5) / self.order
            phase = self.cutoff * lags[..., None]
            terms = np.exp(-phase * np.sin(poles)) * np.sin(poles + phase * np.cos(poles))
            filtered = np.sin(poles[0]) * terms.sum(axis=-1)
        return (1 - self.white) * filtered + self.white * (lags == 0)

    @property
    def reach(self) -> int:
        """The lag beyond which the correlation is under about 1%."""
        return int(np.ceil(self.length * (3 if self.order != MOVING_AVERAGE else 1)))

    def spectrum(self, frequencies: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
        """At frequencies in cycles a step, and relative to that of white noise."""
        lags = np.arange(1.0, 3 * self.reach)
        return 1 + 2 * np.cos(2 * np.pi * np.outer(frequencies, lags)) @ self.correlation(lags)

    def readings_as_one(self, spacing: float = 1.0) -> float:
        """The variance of a long mean of readings so far apart, over that for white noise."""
        return float(1 + 2 * self.correlation(np.arange(spacing, 3 * self.reach, spacing)).sum())

    def memory(self, spacing: float, most: int) -> int:
        """How many earlier readings, `spacing` steps apart, are needed to predict one."""
        allowed = [count for count in _MEMORIES if count <= most] or [_MEMORIES[0]]
        for count in allowed:
            taps = self.taps(spacing * np.arange(count + 1), count)[-1]
            if abs(taps.sum() ** 2 * self.readings_as_one(spacing) - 1) < _MEMORY_ERROR:
                break
        return count

    def taps(
        self, clock: Float[np.ndarray, "readings"], memory: int
    ) -> Float[np.ndarray, "readings 1+memory"]:
        """Weights on each reading and those before it, whose sum is white noise of variance 1.

        That sum is the error of predicting a reading from the `memory` before it, over its
        deviation. It holds for any `clock`, with gaps too: Vecchia, "Estimation and model
        identification for continuous spatial processes" (1988).
        """
        padded = np.concatenate([clock[0] - _FAR * np.arange(memory, 0, -1), clock])
        ages = (
            clock[:, None] - np.lib.stride_tricks.sliding_window_view(padded, memory + 1)[:, ::-1]
        )
        is_new = np.append(True, np.any(ages[1:] != ages[:-1], axis=1))
        patterns = ages[is_new]
        found = []
        for part in np.split(patterns, range(_CHUNK, len(patterns), _CHUNK)):
            precision = np.linalg.inv(self.correlation(part[:, :, None] - part[:, None]))
            found.append(precision[:, 0] / np.sqrt(precision[:, 0, :1]))
        return np.concatenate(found)[np.cumsum(is_new) - 1]
