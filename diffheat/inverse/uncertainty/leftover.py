"""What a fit leaves of each sensor's readings, split into the noise that was found and a drift.

A drift is slow, so it is no part of the noise model: it is a fault of the heat model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective.jacobian import Residuals
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.sensor import SensorNoise
from diffheat.inverse.objective.noise.weights import Weights
from diffheat.inverse.uncertainty import statistics
from diffheat.inverse.uncertainty.statistics import DRIFT_LENGTH, ResidualStatistics, Series


class Leftover(NamedTuple):
    """One sensor's residuals, at the readings that its `noise` has in use.

    Attributes:
        series: the residuals in K, less any hum.
        excess: their mean square once whitened, over that of the noise.
        length: how many successive whitened residuals count as one.
    """

    noise: SensorNoise
    series: Series
    excess: float
    length: float

    @property
    def drifts(self) -> bool:
        return self.length > DRIFT_LENGTH

    @property
    def random_rms(self) -> float:
        """In K. White noise is no more than the scatter from one residual to the next."""
        noise = self.noise
        scatter = np.inf if noise.is_correlated else statistics.scatter([self.series])
        return min(noise.random_rms, scatter)

    @property
    def drift(self) -> float:
        """The rms in K of what the noise does not explain."""
        mean_square = np.mean(self.series**2)
        return float(np.sqrt(max(mean_square - self.random_rms**2, mean_square / self.length)))

    @property
    def drift_length(self) -> float:
        """How many successive readings have one drift. Beside noise it is more than `length`."""
        return min(self.length * np.mean(self.series**2) / self.drift**2, len(self.series))


def as_if_weighed(
    noise: NoiseModel, residuals: Residuals, jacobian: Float[np.ndarray, "readings numbers"]
) -> Residuals:
    """The residuals of a fit of numbers, after a linear step with the `noise`'s own weights.

    Until then a quiet sensor drifts merely because a noisy one has pulled the numbers away.
    """
    if noise.is_plain:
        return residuals
    weights = Weights.by_noise(noise)
    columns = weights.factors[:, None] * jacobian
    norms = np.linalg.norm(columns, axis=0) + 1e-100
    step = np.linalg.lstsq(
        columns / norms, -weights.residuals(residuals), rcond=statistics.DEPENDENT
    )[0]
    return residuals + jacobian @ (step / norms)


def leftovers(noise: NoiseModel, residuals: Residuals) -> list[Leftover]:
    """Of each of the `noise`'s sensors."""
    whitening = noise.whitening
    whitened = whitening.residuals(residuals) / whitening.unit
    found = []
    for sensor in noise.sensors:
        places = sensor.series.places
        white = whitened[places[whitening.used[places]]]
        series = (residuals[places] - sensor.hum)[sensor.used]
        excess = float(np.mean(white**2))
        length = statistics.correlation_length(white)
        if sensor.is_correlated:
            # Whitening spares the fastest detail on purpose, which leaves a short correlation.
            length *= min(excess, 1)
            # A filter is found in short windows, and the whole series may show it to be longer.
            long_run = np.mean(series**2) * statistics.correlation_length(series)
            allowed = np.mean(sensor.long_run_variance[sensor.used]) * max(excess, 1)
            length = max(length if length > DRIFT_LENGTH else 1.0, float(long_run / allowed))
        found.append(Leftover(sensor, series, excess, length))
    return found


def pooled_statistics(
    noise: NoiseModel, left: Sequence[Leftover], used: float
) -> ResidualStatistics:
    """For a fit that has `used` so many degrees of freedom.

    Each reading is first brought to the noise that all have on the whole. The variance inflation is
    the mean of the `length`s. If the residuals are significantly larger than a given noise, the
    reduced chi-square multiplies it (the Birge ratio, squared). Residuals under the noise's floor
    are the solver's and show nothing.
    """
    levels = [one.noise.random_deviation[one.noise.used] for one in left]
    pooled = float(np.sqrt(np.mean(np.concatenate(levels) ** 2)))
    series = [one.series * pooled / own for one, own in zip(left, levels, strict=True)]
    count = sum(map(len, series))
    squares = np.array([one @ one for one in series])
    remaining = count - used
    is_known = noise.given is not None or any(one.noise.is_correlated for one in left)
    reference = pooled if is_known else max(statistics.scatter(series), noise.floor)
    chi_square = squares.sum() / remaining / reference**2 if remaining > 0 else np.nan
    inflation = 1.0
    if squares.sum() > count * noise.floor**2:
        inflation = float(np.average([one.length for one in left], weights=squares))
    independent = remaining * noise.independent_count / count
    by_stated = {}
    for stated in {one.noise.series.stated for one in left} - {None} if remaining > 0 else ():
        own = [index for index, one in enumerate(left) if one.noise.series.stated == stated]
        share = sum(len(series[index]) for index in own) / count
        by_stated[float(stated or 0)] = (
            float(squares[own].sum() / (share * remaining * pooled**2)),
            share * independent,
        )
    inflation *= max(
        (one[0] for one in by_stated.values() if statistics.is_significant(*one)), default=1
    )
    return ResidualStatistics(
        reference, remaining, independent, float(chi_square), inflation, by_stated
    )
