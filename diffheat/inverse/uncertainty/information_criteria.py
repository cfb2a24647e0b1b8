"""Akaike's and the Bayesian information criterion, for independent Gaussian noise."""

from collections.abc import Sequence

import numpy as np

from diffheat.inverse.objective.noise import noise_floor
from diffheat.inverse.result import Run


def information_criteria(
    runs: Sequence[Run], fitted: int, used: float, noise: float | None
) -> tuple[float, float]:
    """AIC = D + 2 k and BIC = D + k ln n, where D is -2 ln(likelihood) less a constant.

    With S the sum of the squared residuals, D = n ln(S / n), or S / σ² for a given `noise` σ in K.
    n and the floor under S / n come from the readings alone, so that they are the same for every
    model, and a change of unit moves all models alike. k is the degrees of freedom `used` on the
    `fitted` readings, and one for each other reading: the model has copied it as its start.
    """
    pairs = [(run, sensor.name) for run in runs for sensor in run.sensors if sensor.fit]
    measured = np.concatenate([run.measured[name] for run, name in pairs])
    modelled = np.concatenate([run.modelled[name] for run, name in pairs])
    present = np.isfinite(measured)
    count, floor = int(present.sum()), noise_floor(measured[present])
    variance = max(np.mean((measured - modelled)[present] ** 2), floor**2)
    deviance = count * (np.log(variance) if noise is None else variance / noise**2)
    numbers = used + count - fitted
    return float(deviance + 2 * numbers), float(deviance + np.log(count) * numbers)
