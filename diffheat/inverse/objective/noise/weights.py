"""A weight for each reading, for a fit that does not whiten."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.objective.noise.model import NoiseModel

# Weights within this factor of the right ones leave an error under 1% larger.
_ALIKE = 1.15
# So does a change of the hum by this fraction of the noise.
_SAME_HUM = 0.1


class Weights(NamedTuple):
    """The cost is Σ (factor · (residual - hum))². The factors are 1 on the whole, or 0."""

    factors: Float[np.ndarray, "*batch readings"]
    hum: Float[np.ndarray, "*batch readings"]

    @classmethod
    def equal(cls, fitted: Bool[np.ndarray, "*batch readings"]) -> Self:
        return cls(fitted.astype(float), np.zeros(fitted.shape))

    @classmethod
    def by_noise(cls, noise: NoiseModel, further_variance: float = 0.0) -> Self:
        """By each sensor's long-run variance and a `further_variance`, or else as stated."""
        precision = np.zeros(len(noise.whitening.hum))
        for sensor in noise.sensors:
            variance = sensor.long_run_variance + further_variance
            if noise.given is not None:
                variance = np.square(sensor.series.stated or noise.given)
            precision[sensor.series.places] = sensor.used / variance
        return cls(np.sqrt(precision / precision[precision > 0].mean()), noise.whitening.hum)

    def residuals(
        self, residuals: Float[np.ndarray, "*batch readings"]
    ) -> Float[np.ndarray, "*batch readings"]:
        return self.factors * (residuals - self.hum)

    def is_like(self, other: "Weights", noise: float) -> bool:
        used = self.factors > 0
        if not np.array_equal(used, other.factors > 0):
            return False
        is_same_hum = np.std(self.hum - other.hum) <= _SAME_HUM * noise
        return bool(
            is_same_hum
            and np.ptp(np.log(self.factors[used] / other.factors[used])) <= np.log(_ALIKE)
        )
