"""The noise of one sensor in one log. `finding.py` finds it.

noise = hum + level(t) · (white or filtered noise), with some readings stale and some faulty.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from diffheat.inverse.objective.noise import repeats
from diffheat.inverse.objective.noise.filter_search import (
    FEWEST_READINGS,
    FoundFilter,
    white_variance,
)
from diffheat.inverse.objective.noise.filters import Filter
from diffheat.inverse.objective.noise.hum import SpectralLine
from diffheat.inverse.objective.noise.outliers import leave_the_signal, lone_outliers
from diffheat.logs.spikes import resolution

# Under a longer filter, readings are skipped until it is no longer than this. They add next to
# nothing, and the filter's memory stays short.
_LONGEST_FILTER = 14.0
# Far above the floor is this ratio of variances. The floor is real if it is the second times what
# the filter and the rounding leave, at the frequencies in cycles a step that show it.
_ABOVE_FLOOR = 10.0
_UNEXPLAINED = 2.5
_FASTEST_FREQUENCIES = np.linspace(0.35, 0.5, 7)
# A short column with no more distinct values than this shows no step of rounding.
_FEWEST_LEVELS = 3
# A reading that flickers by one step of rounding is no outlier.
_LEAST_OUTLIER_SCALE = 1 / 3
# Filtered noise is far smoother than its deviation, but is not trusted to be smoother than this.
_LEAST_SMOOTHNESS = 0.3


class Channel(NamedTuple):
    """A sensor's fitted readings, and their place in the misfit's axis of all readings.

    `stated` is the deviation that the user has given, and `least` the solver's own error. All sizes
    are those in the sensor's own `unit`, divided by `scale`.
    """

    run: int
    column: int
    places: Int[np.ndarray, "n"]
    times: Float[np.ndarray, "n"]
    readings: Float[np.ndarray, "n"]
    stated: float | None
    least: float
    unit: str = "K"
    scale: float = 1.0

    def amount(self, size: float, digits: int = 2) -> str:
        """A size in words, in the sensor's own unit."""
        return f"{size * self.scale:.{digits}g} {self.unit}"

    @property
    def rounding_step(self) -> float:
        readings = self.readings[fresh_readings(self)[0]]
        shows_step = len(readings) >= FEWEST_READINGS or len(np.unique(readings)) > _FEWEST_LEVELS
        return resolution(readings) if shows_step else 0.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class SensorNoise:
    """Arrays have an entry for each of the `series`' readings, and sizes are in K.

    Attributes:
        deviation: of the random part, as the fit takes it. It includes the `dither`, a variance.
        clock: the time in steps on which the `filter` acts, and `step` one of them in s.
        rivals: other filters that the series alone can hardly tell from this one.
        stride: whitening takes every so many of the readings.
        lines: the hum, as it is in the residuals. `ripples` are lines that were taken as real.
        hold: the rows that one reading fills; all but the first are not `fresh`.
        rounding: the step of rounding if that rules the noise, and else 0.
        is_borrowed: the series is too short, or too still, to show a level apart from the fit.
        fastest: the variance at the highest frequencies, were the noise white.
        spared: the rms of what could be filtered noise, but was taken as real.
    """

    series: Channel
    deviation: Float[np.ndarray, "n"]
    fresh: Bool[np.ndarray, "n"]
    outliers: Bool[np.ndarray, "n"]
    clock: Float[np.ndarray, "n"]
    step: float = 1.0
    filter: Filter | None = None
    dither: float = 0.0
    rivals: tuple[FoundFilter, ...] = ()
    stride: int = 1
    lines: tuple[SpectralLine, ...] = ()
    ripples: tuple[SpectralLine, ...] = ()
    hold: float = 1.0
    rounding: float = 0.0
    is_borrowed: bool = False
    fastest: float = 0.0
    spared: float = 0.0

    @classmethod
    def white(cls, series: Channel, level: float) -> Self:
        count = len(series.places)
        return cls(
            series=series,
            deviation=np.full(count, level),
            fresh=np.ones(count, bool),
            outliers=np.zeros(count, bool),
            clock=np.arange(float(count)),
        )

    @property
    def used(self) -> Bool[np.ndarray, "n"]:
        return self.fresh & ~self.outliers

    @property
    def hum(self) -> Float[np.ndarray, "n"]:
        return sum((line.wave for line in self.lines), np.zeros(len(self.fresh)))

    @property
    def random_deviation(self) -> Float[np.ndarray, "n"]:
        """Without the dither."""
        return self.deviation * np.sqrt(1 - self.dither / np.mean(self.deviation**2))

    @property
    def random_rms(self) -> float:
        return float(np.sqrt(np.mean(self.random_deviation**2)))

    @property
    def is_correlated(self) -> bool:
        return bool(self.filter or self.rounding)

    @property
    def independent_count(self) -> float:
        """How many independent readings would make a long mean as sure."""
        return float(np.sum((self.deviation**2 / self.long_run_variance)[self.used]))

    @property
    def rms(self) -> float:
        """The deviation of a reading that is no outlier."""
        return float(np.sqrt(self.random_rms**2 + np.mean(self.hum[self.used] ** 2)))

    @property
    def is_uniform(self) -> bool:
        return bool(np.ptp(self.deviation) == 0)

    @property
    def is_white(self) -> bool:
        """Whether it is white noise of one size and nothing else, outliers apart."""
        has_more = self.is_correlated or self.lines or self.hold > 1 or self.stride > 1
        return self.is_uniform and not has_more

    @property
    def independent_deviation(self) -> Float[np.ndarray, "n"]:
        """`deviation`, but equal readings in a row share one error of rounding between them."""
        if not self.rounding:
            return self.deviation
        run = np.ones(len(self.fresh))
        run[self.used] = repeats.sharing_an_error(self.series.readings[self.used])
        return np.sqrt(self.deviation**2 + (run - 1) * self.rounding**2 / 12)

    @property
    def long_run_variance(self) -> Float[np.ndarray, "n"]:
        """That of white noise which would disturb a long mean as much."""
        return self.independent_deviation**2 * (self.filter.readings_as_one() if self.filter else 1)

    @property
    def is_far_above_floor(self) -> bool:
        """Whether its filtered part stands well above white noise that no filter has touched.

        A logger's filter would have removed that floor, unless it is the rounding that follows.
        A lag has a floor of its own, so none of the `rivals` may explain it either.
        """
        if self.filter is None or self.random_rms**2 < _ABOVE_FLOOR * self.fastest:
            return False
        passed = max(
            one.random_rms**2 * one.filter._replace(white=0.0).spectrum(_FASTEST_FREQUENCIES).mean()
            for one in (self, *map(self.with_filter, self.rivals))
            if one.filter
        )
        explained = passed + self.series.rounding_step**2 / 12
        return bool(self.fastest > _UNEXPLAINED * explained)

    def covariance_of(self, gains: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k k"]:
        """That of `gains` times the random part. A stale reading has the noise of its fresh one."""
        fresh = np.flatnonzero(self.fresh)
        scaled = np.add.reduceat(gains, fresh, axis=1) * self.independent_deviation[fresh]
        found = scaled @ scaled.T
        if self.filter is not None:
            clock = self.clock[fresh]
            for lag in range(1, min(2 * self.filter.reach, len(clock))):
                correlation = self.filter.correlation(clock[lag:] - clock[:-lag])
                product = (scaled[:, lag:] * correlation[None]) @ scaled[:, :-lag].T
                found += product + product.T
        return found

    def scaled(self, factor: float) -> Self:
        """With the random part larger by this factor."""
        return dataclasses.replace(
            self, deviation=factor * self.deviation, dither=factor**2 * self.dither
        )

    def with_filter(self, found: FoundFilter) -> "SensorNoise":
        """With one of its `rivals`. The stride stays, so that the same readings are fitted."""
        deviation = self.deviation * np.sqrt(found.variance / np.mean(self.deviation**2))
        other = dataclasses.replace(
            self, filter=found.filter, dither=found.dither, deviation=deviation
        )
        return other.scaled(self.series.stated / other.rms) if self.series.stated else other

    def with_own_stride(self) -> Self:
        """Once the filter has been chosen among its rivals."""
        stride = stride_for(self.filter)
        return self if stride == self.stride else dataclasses.replace(self, stride=stride)

    def unfiltered(self, residuals: Float[np.ndarray, "n"]) -> Self:
        """As it would be if all that is slow in the `residuals` were signal."""
        if self.filter is None:
            return self
        level = self.deviation / np.sqrt(np.mean(self.deviation**2))
        used = self.used
        rest = (residuals - self.hum)[used]
        variance = white_variance(self.clock[used], levelled(rest, level[used]))
        least = max(self.series.least, self.series.rounding_step / np.sqrt(12))
        deviation = level * (self.series.stated or max(np.sqrt(variance), least))
        return dataclasses.replace(self, filter=None, dither=0.0, stride=1, deviation=deviation)

    def like_filtered(self, filtered: "SensorNoise") -> Self:
        """With the dither and the stride of the `filtered` noise."""
        deviation = np.sqrt(self.deviation**2 + filtered.dither)
        return dataclasses.replace(
            self, deviation=deviation, dither=filtered.dither, stride=filtered.stride
        )

    def outliers_in(self, residuals: Float[np.ndarray, "n"]) -> Bool[np.ndarray, "n"]:
        """Judged afresh, by the residuals of a fit."""
        series = self.series
        smoothest = _LEAST_SMOOTHNESS * float(self.deviation.min())
        least = max(series.least, _LEAST_OUTLIER_SCALE * series.rounding_step, smoothest)
        found = np.zeros(len(residuals), bool)
        rest = (residuals - self.hum)[self.fresh]
        suspects = lone_outliers(rest, self.deviation[self.fresh], max(least, series.stated or 0))
        if suspects.any():
            readings = (series.readings + self.hum)[self.fresh]
            found[self.fresh] = leave_the_signal(series.times[self.fresh], readings, suspects, rest)
        return found


def stride_for(shape: Filter | None) -> int:
    """A lag needs only a short memory, however long it is."""
    return int(np.ceil(shape.length / _LONGEST_FILTER)) if shape and shape.order != 1 else 1


def levelled(values: Float[np.ndarray, "n"], level: Float[np.ndarray, "n"]) -> np.ndarray:
    """With noise of one size. The second differences are divided, to spare the signal."""
    if np.ptp(level) == 0:
        return values
    return np.cumsum(np.cumsum(np.diff(values, 2, prepend=[values[0]] * 2) / level))


def fresh_readings(series: Channel) -> tuple[Bool[np.ndarray, "n"], float]:
    """Which readings are new, and for how many rows each is held."""
    hold = repeats.rows_held(series.readings)
    return repeats.fresh_readings(series.readings, hold), hold
