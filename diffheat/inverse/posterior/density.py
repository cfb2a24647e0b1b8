"""The posterior's log density, of a point: the numbers' coordinates u, then the nuisances' shifts.

    log p = -S / 2f  -  (n / 2) log(S₀ + (S' - S₀) / f)  +  Σ log(dp/du)  -  Σ (shift / width)² / 2

S and S' are sums of squared whitened residuals. S is over the readings whose noise has a known
size. S' is over the n others, whose common size σ is integrated out under Jeffreys's prior 1 / σ.
f is the variance inflation, which is 1 unless the best fit's residuals drift or exceed a stated
noise, and S₀ is S' at that fit.

The prior is flat in each physical value p, which makes the third term. A prior that is flat in u
would have infinite mass on any bound that the data allow, such as τ = 0.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffheat.inverse.objective.jacobian import Residuals
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.sensor import SensorNoise
from diffheat.inverse.uncertainty.leftover import leftovers
from diffheat.model.slots import Node, replace
from diffheat.numerics.arrays import AnyArray, ArrayModule


class Likelihood(Node):
    """A `NoiseModel` as arrays, for compiled code.

    Attributes:
        taps, places: the rows of the whitening, in 1/K, and the reading that each tap acts on.
        hum: in K.
        is_free: the readings of S'.
        base: S₀ (1 - 1/f), and what the solver's least error would add to S'.
        inflation: f.
    """

    taps: Float[np.ndarray, "readings taps"]
    places: Int[np.ndarray, "readings taps"]
    hum: Float[np.ndarray, "readings"]
    is_free: Bool[np.ndarray, "readings"]
    base: float
    inflation: float

    @classmethod
    def of(cls, noise: NoiseModel) -> Self:
        whitening = noise.whitening
        taps = whitening.taps / whitening.unit
        places = np.repeat(np.arange(len(taps))[:, None], taps.shape[1], axis=1)
        for chain in whitening.chains:
            for age in range(1, taps.shape[1]):
                places[chain[age:], age] = chain[:-age]
                taps[chain[:age], age] = 0
        is_free = np.zeros(len(taps), bool)
        for sensor in noise.sensors:
            is_free[sensor.series.places] = _has_free_size(sensor)
        is_free &= whitening.used
        least = np.sum((noise.floor * taps[is_free, 0]) ** 2)
        return cls(taps, places, whitening.hum, is_free, float(least), 1.0)

    @classmethod
    def of_fit(cls, noise: NoiseModel, residuals: Residuals, inflation: float) -> Self:
        """As the fit's errors do, it lets its `residuals` enlarge a noise that was not stated."""
        found = cls.of(noise)
        taps = found.taps.copy()
        for left in leftovers(noise, residuals):
            if not (left.noise.series.stated or _has_free_size(left.noise)):
                taps[left.noise.series.places] /= np.sqrt(max(left.excess, 1.0))
        at_fit = np.sum(found.whitened(residuals, np)[found.is_free] ** 2)
        base = found.base + at_fit * (1 - 1 / inflation)
        return replace(found, taps=taps, base=float(base), inflation=float(inflation))

    def whitened(
        self, residuals: Float[AnyArray, "readings"], xp: ArrayModule = jnp
    ) -> Float[AnyArray, "readings"]:
        """In standard deviations of the noise; 0 where a reading is not used."""
        return xp.sum(self.taps * (residuals - self.hum)[self.places], axis=1)

    def _free_squares(self, whitened: Float[AnyArray, "readings"]) -> Float[Array, ""]:
        """The argument of the logarithm, or 1 if no reading is free."""
        squares = jnp.sum(jnp.where(self.is_free, whitened**2, 0)) / self.inflation
        return jnp.where(jnp.any(self.is_free), self.base + squares, 1.0)

    def log(self, whitened: Float[AnyArray, "readings"]) -> Float[Array, ""]:
        known = jnp.sum(jnp.where(self.is_free, 0, whitened**2)) / self.inflation
        return -(known + jnp.sum(self.is_free) * jnp.log(self._free_squares(whitened))) / 2

    def precision(self, whitened: Float[AnyArray, "readings"]) -> Float[Array, "readings"]:
        """Of each whitened residual, at the size of the noise that they all imply."""
        free = jnp.sum(self.is_free) / self._free_squares(whitened)
        return jnp.where(self.is_free, free, 1.0) / self.inflation


def _has_free_size(sensor: SensorNoise) -> bool:
    """Whitened residuals understate a correlated noise, and a very short series shows none."""
    return not (sensor.series.stated or sensor.is_correlated or sensor.is_borrowed)


class Density(Node):
    """`widths` are the prior deviations of the shifts."""

    misfit: Misfit
    likelihood: Likelihood
    widths: Float[np.ndarray, "nuisances"]

    @classmethod
    def white(cls, misfit: Misfit, noise: NoiseModel) -> Self:
        """With white noise: as stated, and of one unknown size for all the other sensors."""
        sensors = [SensorNoise.white(one, one.stated or 1.0) for one in noise.series]
        return cls(
            misfit, Likelihood.of(noise.with_sensors(sensors)), np.ones(len(misfit.nuisances))
        )

    def whitened(self, point: Float[Array, "point"]) -> Float[AnyArray, "readings"]:
        misfit = self.misfit
        predicted = misfit.predict(point[: misfit.size], point[misfit.size :])
        return self.likelihood.whitened(misfit.compare(predicted, jnp))

    def log_prior(self, point: Float[Array, "point"]) -> Float[Array, ""]:
        misfit = self.misfit
        slopes = jnp.concatenate([one.scale.slope(point[one.span], jnp) for one in misfit.blocks])
        return jnp.sum(jnp.log(slopes)) - jnp.sum((point[misfit.size :] / self.widths) ** 2) / 2

    def __call__(self, point: Float[Array, "point"]) -> Float[Array, ""]:
        """It is -inf where a solve fails."""
        found = self.likelihood.log(self.whitened(point)) + self.log_prior(point)
        return jnp.where(jnp.isnan(found), -jnp.inf, found)
