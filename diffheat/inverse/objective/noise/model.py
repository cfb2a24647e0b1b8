"""The noise of all the readings of a fit: what is given of it, and what has been found."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.objective.misfit import Record, unit_of_fit
from diffheat.inverse.objective.noise.finding import find_noise
from diffheat.inverse.objective.noise.sensor import Channel, SensorNoise, fresh_readings
from diffheat.inverse.objective.noise.whitening import Whitening
from diffheat.logs.spikes import estimate_noise, find_spikes

# The solvers reach 1e-6 of the range of temperature at best, and a few times 1e-5 by default.
_BEST_SOLVER_ERROR = 1e-6
_SOLVER_MARGIN = 30.0
# Readings that hardly change are still modelled only to rounding, as a fraction of their size.
_ROUNDING = 1e-10
# Readings that are all 0 get this floor in K, since it is a divisor.
_LEAST_FLOOR = 1e-30
# Sensors are taken to be equally noisy unless their levels differ by so many standard errors.
_DIFFERENT = 3.5
# A short series has a level of its own if that is this many times the others'. Series with fewer
# readings than the second are judged together.
_LOUDER = 2.0
_FEWEST_ALONE = 5


def noise_floor(readings: Float[np.ndarray, "readings"]) -> float:
    """The least error of the solvers in modelling these readings, in K."""
    rounding = _ROUNDING * np.abs(readings).max()
    return float(max(_BEST_SOLVER_ERROR * np.ptp(readings), rounding, _LEAST_FLOOR))


@dataclasses.dataclass(frozen=True)
class NoiseModel:
    """The noise in some `records`. Every size is a deviation in K.

    Attributes:
        stated: the user's value for every sensor in the fit's unit that has none of its own.
        sensors: the noise of each fitted sensor, once `found`. Until then it is taken to be white
            and of one size, as plain least squares does.
    """

    records: Sequence[Record]
    stated: float | None = None
    sensors: tuple[SensorNoise, ...] = ()

    @functools.cached_property
    def _fitted(self) -> Bool[np.ndarray, "readings"]:
        return np.concatenate([np.ravel(record.fitted) for record in self.records])

    @functools.cached_property
    def _measured(self) -> Float[np.ndarray, "readings"]:
        return np.concatenate([np.ravel(record.measured) for record in self.records])

    @functools.cached_property
    def series(self) -> list[Channel]:
        """Of each fitted sensor."""
        found = []
        start = 0
        has_kelvin = any(one.unit == "K" for record in self.records for one in record.sensors)
        common_unit = "K" if has_kelvin else unit_of_fit(self.records)
        for run, record in enumerate(self.records):
            times = np.zeros(1) if record.times is None else np.asarray(record.times)
            for column, sensor in enumerate(record.sensors):
                rows = np.flatnonzero(record.fitted[:, column])
                places = start + column + rows * len(record.sensors)
                common = self.stated if sensor.unit == common_unit else None
                stated = common if sensor.noise is None else sensor.noise / sensor.scale
                if len(rows):
                    own = (places, times[rows], self._measured[places])
                    found.append(
                        Channel(
                            run, column, *own, stated, self.solver_error, sensor.unit, sensor.scale
                        )
                    )
            start += record.measured.size
        return found

    @functools.cached_property
    def given(self) -> float | None:
        """The rms of what the user has stated, if that covers every fitted sensor."""
        levels = [one.stated for one in self.series if one.stated is not None]
        if len(levels) < len(self.series):
            return None
        return levels[0] if len(set(levels)) == 1 else self._pooled(levels)

    def _pooled(self, levels: Sequence[float]) -> float:
        counts = [len(one.places) for one in self.series]
        return float(np.sqrt(np.average(np.square(levels), weights=counts)))

    @functools.cached_property
    def floor(self) -> float:
        """No noise can be told below this, the solvers' least error."""
        return noise_floor(self._measured[self._fitted])

    @property
    def solver_error(self) -> float:
        """A misfit smaller than this may be the solver's own, and says nothing of the model."""
        return _SOLVER_MARGIN * self.floor

    @functools.cached_property
    def from_roughness(self) -> float:
        """As given, or else from how rough the readings are, with no model."""
        found = [estimate_noise(one.times, one.readings) for one in self.series]
        return float(self.given or max(np.sqrt(np.mean(np.square(found))), self.floor))

    def from_residuals(self, squares: float, degrees_of_freedom: float) -> float:
        """As given, or else from the sum of squared residuals and their degrees of freedom."""
        return float(self.given or max(np.sqrt(squares / degrees_of_freedom), self.floor))

    def with_sensors(self, sensors: Sequence[SensorNoise]) -> Self:
        return dataclasses.replace(self, sensors=tuple(sensors))

    def as_white(self, level: float) -> Self:
        """Of one size, as plain least squares takes it."""
        return self.with_sensors([SensorNoise.white(one, level) for one in self.series])

    def as_stated(self) -> Self:
        """White, with each sensor's own level if the user has given all of those."""
        if self.given is None:
            return self
        return self.with_sensors([SensorNoise.white(one, one.stated or 0) for one in self.series])

    def found(
        self,
        residuals: Float[np.ndarray, "readings"] | None = None,
        outliers: Sequence[Bool[np.ndarray, "n"]] | None = None,
    ) -> Self:
        """With each sensor's noise, from the `residuals` of any model, or from the readings alone.

        Unless they are named, the `outliers` are those that plainly show as spikes.
        """
        values = -self._measured if residuals is None else residuals
        sensors = []
        for index, series in enumerate(self.series):
            own = values[series.places]
            faulty = _spikes(series, own) if outliers is None else outliers[index]
            sensors.append(find_noise(series, own, faulty))
        pairs = list(zip(sensors, self.series, strict=True))
        borrowed = [
            found
            or dataclasses.replace(
                SensorNoise.white(own, own.stated or self.floor), is_borrowed=not own.stated
            )
            for found, own in pairs
        ]
        # Until there is a fit, all that is rough in a short series is taken for noise.
        rough = [
            np.full(
                len(own.places), 0.0 if found else estimate_noise(own.times, values[own.places])
            )
            for found, own in pairs
        ]
        return self.equalised(_with_borrowed_levels(borrowed, rough))

    def judged_by(
        self, residuals: Float[np.ndarray, "readings"], found_in: Float[np.ndarray, "readings"]
    ) -> Self:
        """With the outliers, and the levels of short series, that the `residuals` of a fit show.

        It is itself if that changes nothing. `found_in` is what it was `found` in.
        """
        outliers = [one.outliers_in(residuals[one.series.places]) for one in self.sensors]
        is_same = all(map(np.array_equal, outliers, (one.outliers for one in self.sensors)))
        noise = self if is_same else self.found(found_in, outliers)
        if all(one.is_borrowed for one in self.sensors) or not any(
            one.is_borrowed for one in self.sensors
        ):
            return noise
        own = [residuals[one.series.places] for one in noise.sensors]
        return noise.equalised(_with_borrowed_levels(noise.sensors, own))

    def left_by_fit(self, residuals: Float[np.ndarray, "readings"]) -> Self:
        """`found` in the residuals of a fit that cannot follow the noise, as one of numbers.

        Another estimate changes only what is smooth, so what was found stands, outliers apart.
        """
        return (self if self.sensors else self.found(residuals)).judged_by(residuals, residuals)

    def equalised(self, sensors: Sequence[SensorNoise]) -> Self:
        """With one level for the white `sensors` whose own is not stated, unless they differ."""
        return self.with_sensors(_equalised(sensors))

    @property
    def independent_count(self) -> float:
        """How many independent readings would say as much of what is slow."""
        return sum(one.independent_count for one in self.sensors) or self.whitening.used_count

    @property
    def is_white(self) -> bool:
        """Whether every sensor's noise is white, though it may differ in size and have outliers."""
        return all(one.is_white for one in self.sensors)

    @property
    def is_plain(self) -> bool:
        """Whether plain least squares is the right fit."""
        levels = {one.deviation[0] for one in self.sensors}
        has_outliers = any(one.outliers.any() for one in self.sensors)
        return self.is_white and len(levels) <= 1 and not has_outliers

    @functools.cached_property
    def whitening(self) -> Whitening:
        if self.is_plain:
            return Whitening.plain(self._fitted)._replace(unit=self._plain_level)
        return Whitening.of(self.sensors, len(self._fitted))

    @property
    def _plain_level(self) -> float:
        return self.given or (float(self.sensors[0].deviation[0]) if self.sensors else 1.0)

    @property
    def known_whitened(self) -> float | None:
        """The deviation of the whitened noise, if the user has fixed it."""
        return None if self.given is None else self.whitening.unit

    @property
    def is_calibrated(self) -> bool:
        """Whether the size that was found or stated must stand, however small the residuals are.

        The dither of a filter, and the shared error of rounded readings, are not in them.
        """
        return any(one.dither or one.is_correlated or one.series.stated for one in self.sensors)

    @functools.cached_property
    def least_whitened(self) -> float:
        """The least deviation of the whitened noise. Rounding to steps amounts to step / √12."""
        if self.is_calibrated:
            return self.whitening.unit
        return max(min(one.rounding_step for one in self.series) / np.sqrt(12), self.floor)

    def at_whitened_level(self, level: float) -> Self:
        """With the sizes that follow from a fit that has left whitened noise of this deviation."""
        if not self.sensors:
            return self.as_white(level)
        return self.with_sensors([one.scaled(level / self.whitening.unit) for one in self.sensors])

    def covariance_of(self, gains: Float[np.ndarray, "k readings"]) -> Float[np.ndarray, "k k"]:
        """That of `gains` times the random part of the noise, once `found`."""
        return np.sum([one.covariance_of(gains[:, one.series.places]) for one in self.sensors], 0)

    @property
    def rms(self) -> float:
        """The deviation of a reading, over all sensors, once `found`."""
        return self.given or self._pooled([one.series.stated or one.rms for one in self.sensors])


def _spikes(series: Channel, values: Float[np.ndarray, "n"]) -> Bool[np.ndarray, "n"]:
    """Those of both the readings and the `values`, so that the model neither made nor has them."""
    fresh, _ = fresh_readings(series)
    spikes = find_spikes(series.times, np.where(fresh, series.readings, np.nan))
    return (
        spikes & find_spikes(series.times, np.where(fresh, values, np.nan))
        if spikes.any()
        else spikes
    )


def _with_borrowed_levels(
    sensors: Sequence[SensorNoise], residuals: Sequence[Float[np.ndarray, "n"]]
) -> list[SensorNoise]:
    """A short series is taken to be like the others, unless its `residuals` are plainly larger."""
    known = [one.rms for one in sensors if not one.is_borrowed]
    if not known:
        return list(sensors)
    usual = float(np.sqrt(np.mean(np.square(known))))
    pairs = list(zip(sensors, residuals, strict=True))
    pooled = [own for one, own in pairs if one.is_borrowed and len(own) < _FEWEST_ALONE]
    found = []
    for sensor, own in pairs:
        if sensor.is_borrowed:
            level = np.sqrt(
                np.mean((own if len(own) >= _FEWEST_ALONE else np.concatenate(pooled)) ** 2)
            )
            sensor = sensor.scaled((level if level > _LOUDER * usual else usual) / sensor.rms)
        found.append(sensor)
    return found


def _equalised(sensors: Sequence[SensorNoise]) -> list[SensorNoise]:
    free = [one for one in sensors if one.is_white and one.series.stated is None]
    if len(free) < 2:
        return list(sensors)
    counts = np.array([one.used.sum() for one in free])
    levels = np.array([one.rms for one in free])
    pooled = float(np.sqrt(np.average(levels**2, weights=counts)))
    if np.any(np.abs(np.log(levels / pooled)) * np.sqrt(2 * counts) > _DIFFERENT):
        return list(sensors)
    return [
        dataclasses.replace(one, deviation=np.full(len(one.fresh), pooled))
        if any(one is other for other in free)
        else one
        for one in sensors
    ]
