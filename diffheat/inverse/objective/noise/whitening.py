"""The banded linear map that makes the noise of all readings white and of one size."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from diffheat.inverse.objective.noise.sensor import SensorNoise

# The earlier readings of all a log's sensors become states of the Kalman filter, up to so many.
_MOST_STATES = 70


class Whitening(NamedTuple):
    """W, such that W (r - hum) has the covariance `unit`² I, or zeros where not `used`.

    Row k of W has `taps[k]` on reading k and on the used readings of its sensor before it. `chains`
    holds the places of those, for each sensor that has more than one tap.
    """

    taps: Float[np.ndarray, "readings taps"]
    chains: tuple[Int[np.ndarray, "n"], ...]
    hum: Float[np.ndarray, "readings"]
    unit: float

    @classmethod
    def plain(cls, fitted: Bool[np.ndarray, "readings"]) -> Self:
        """That of plain least squares."""
        return cls(fitted[:, None].astype(float), (), np.zeros(len(fitted)), 1.0)

    @classmethod
    def of(cls, sensors: Sequence[SensorNoise], readings: int, memory: int | None = None) -> Self:
        """The unit is such that a slow misfit weighs as much, on the whole, as it does unwhitened.

        The filters' `memory` is by default the least that each needs.
        """
        precision = np.concatenate([1 / one.long_run_variance[one.used] for one in sensors])
        unit = float(np.mean(precision) ** -0.5)
        most = _MOST_STATES // (1 + max(one.series.column for one in sensors)) - 1
        parts = [_sensor_taps(one, most, memory) for one in sensors]
        taps = np.zeros((readings, max(own.shape[1] for _, own in parts)))
        hum = np.zeros(readings)
        for sensor, (places, own) in zip(sensors, parts, strict=True):
            taps[places, : own.shape[1]] = unit * own
            hum[sensor.series.places] = sensor.hum
        chains = tuple(places for places, own in parts if own.shape[1] > 1)
        return cls(taps, chains, hum, unit)

    @property
    def used(self) -> Bool[np.ndarray, "readings"]:
        return self.taps[:, 0] > 0

    @property
    def used_count(self) -> int:
        return int(np.count_nonzero(self.taps[:, 0]))

    @property
    def logdet(self) -> float:
        """log det of the noise's covariance, in units of `unit`²."""
        return float(-2 * np.log(self.taps[self.used, 0]).sum())

    def apply(self, columns: Float[np.ndarray, "readings n"]) -> Float[np.ndarray, "readings n"]:
        """W times the `columns`."""
        found = self.taps[:, :1] * columns
        for places in self.chains:
            own = columns[places]
            earlier = np.zeros_like(own)
            for age in range(1, min(self.taps.shape[1], len(places))):
                earlier[age:] += self.taps[places[age:], age, None] * own[:-age]
            found[places] += earlier
        return found

    def residuals(self, residuals: Float[np.ndarray, "readings"]) -> Float[np.ndarray, "readings"]:
        return self.apply((residuals - self.hum)[:, None])[:, 0]


def _sensor_taps(
    noise: SensorNoise, most: int, memory: int | None
) -> tuple[Int[np.ndarray, "used"], Float[np.ndarray, "used taps"]]:
    """The places of the readings that are used, and taps that leave them the variance 1."""
    used = np.flatnonzero(noise.used)[:: noise.stride]
    if noise.filter is None:
        return noise.series.places[used], 1 / noise.independent_deviation[used, None]
    memory = memory or noise.filter.memory(noise.stride, most)
    padded = np.pad(noise.deviation[used], (memory, 0), "edge")
    deviations = np.lib.stride_tricks.sliding_window_view(padded, memory + 1)[:, ::-1]
    return noise.series.places[used], noise.filter.taps(noise.clock[used], memory) / deviations
