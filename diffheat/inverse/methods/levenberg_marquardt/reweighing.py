"""The weight of each reading in a fit of numbers.

A reading counts by the noise that would disturb a long mean of its sensor, and outliers not at all.
Nothing is whitened, since that would pull the numbers toward the fastest detail, where a model is
worst. A drift of the residuals counts as further noise of every sensor alike, so a quiet sensor
rules the fit only as far as the model follows it.
"""

import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective.jacobian import Residuals
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.weights import Weights
from diffheat.inverse.uncertainty.leftover import as_if_weighed, leftovers


def weights_for(
    noise: NoiseModel, residuals: Residuals, jacobian: Float[np.ndarray, "readings numbers"]
) -> Weights:
    if noise.is_plain:
        return Weights.by_noise(noise)
    left = leftovers(noise, as_if_weighed(noise, residuals, jacobian))
    variances = [
        one.drifts * one.length * one.excess * np.mean(one.noise.long_run_variance) for one in left
    ]
    return Weights.by_noise(
        noise, float(np.average(variances, weights=[len(one.series) for one in left]))
    )
