"""The noise in the course of a fit. It is found before the fit, and looked at again after it.

Before, only its smoothness tells the signal from the noise. After, the model does: its residuals
show the outliers, and its likelihood says whether a filter is noise or a rough history.
"""

import dataclasses
import operator
from collections.abc import Sequence

import numpy as np

from diffheat.inverse.methods.kalman.final_choice import Candidate, candidates
from diffheat.inverse.methods.kalman.least_squares import LeastSquares
from diffheat.inverse.methods.kalman.linear_problem import Linearised
from diffheat.inverse.methods.kalman.reml import Reml
from diffheat.inverse.methods.kalman.smoothing import GivenSmoothing
from diffheat.inverse.objective.jacobian import Residuals
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.sensor import SensorNoise
from diffheat.inverse.objective.noise.whitening import Whitening
from diffheat.inverse.objective.prior import Prior


def sparing_signal(noise: NoiseModel, at_guess: Residuals, misfit: Misfit) -> NoiseModel:
    """With white noise wherever a filter may well be a fluctuation of the histories.

    The likelihood cannot tell, unless a log has more sensors than histories: any smooth fluctuation
    fits a filter better than it fits a random walk. A noise that the user has stated can.
    """

    def spared(one: SensorNoise) -> SensorNoise:
        run = one.series.run
        sensors = sum(other.series.run == run for other in noise.sensors)
        histories = sum(b.width for b in misfit.functions if b.is_history and b.run == run)
        if one.series.stated or sensors > histories or not one.is_far_above_floor:
            return one
        white = one.unfiltered(at_guess[one.series.places])
        return dataclasses.replace(white, spared=one.random_rms)

    sensors = list(map(spared, noise.sensors))
    return noise if all(map(operator.is_, sensors, noise.sensors)) else noise.equalised(sensors)


def without_filters(noise: NoiseModel, residuals: Residuals, drifts: bool) -> NoiseModel:
    """For a fit with no history, where `lack_of_fit.py` allows for correlation of any cause.

    If the `residuals` drift, the quietest sensor is no better modelled than the others.
    """
    sensors = [one.unfiltered(residuals[one.series.places]) for one in noise.sensors]
    if not drifts:
        return noise.equalised(sensors)
    level = float(np.sqrt(np.mean([one.rms**2 for one in sensors])))
    return noise.with_sensors(
        [
            dataclasses.replace(
                SensorNoise.white(one.series, one.series.stated or level), outliers=one.outliers
            )
            for one in sensors
        ]
    )


def _refined(noise: NoiseModel, best: Candidate) -> NoiseModel:
    """With the likeliest of each filter's rivals, under the priors of the `best` candidate.

    The model has seen the slowest changes too, and they decide how long a filter is.
    """
    linearised = best.reml.problem.linearised
    priors = best.local.priors if best.local else best.priors
    first = noise.whitening
    # One memory serves all, and with it one compilation.
    memory = first.taps.shape[1] - 1

    def deviance(trial: NoiseModel) -> float:
        whitening = Whitening.of(trial.sensors, len(first.taps), memory)
        log_variances = best.likely + 2 * np.log(first.unit / whitening.unit)
        return Reml(trial, LeastSquares(linearised, whitening), priors).deviance(log_variances)

    for index, own in enumerate(noise.sensors):
        if own.filter and len(own.rivals) > 1:
            before = noise.sensors[:index]
            after = noise.sensors[index + 1 :]
            others = [own.with_filter(one) for one in own.rivals if one.filter != own.filter]
            trials = [noise.with_sensors([*before, one, *after]) for one in others]
            noise = min([noise, *trials], key=deviance)
    sensors = [one.with_own_stride() for one in noise.sensors]
    return noise if all(map(operator.is_, sensors, noise.sensors)) else noise.with_sensors(sensors)


def contest(
    noise: NoiseModel, at_guess: Residuals, linearised: Linearised, priors: Sequence[Prior]
) -> tuple[NoiseModel, list[Candidate]]:
    """Filtered `noise` against white noise, each with the priors that suit it best.

    Returns the winner, and its candidates if those are known. The noise was found `at_guess`.
    """
    filtered = [one for one in noise.sensors if one.filter]
    if not filtered:
        return noise, []
    free = [GivenSmoothing(None, None)] * len(priors)

    def options(one: NoiseModel) -> list[Candidate]:
        return candidates(one, LeastSquares(linearised, one.whitening), priors, free)

    own = options(noise)
    if (refined := _refined(noise, min(own, key=_score))) is not noise:
        noise = refined
        own = options(noise)
    white = [one.unfiltered(at_guess[one.series.places]) for one in noise.sensors]
    # To be fair, the white noise keeps the filter's dither, and skips the same readings.
    rival = noise.with_sensors(
        [new.like_filtered(one) for new, one in zip(white, noise.sensors, strict=True)]
    )
    charge = sum(np.log(one.used.sum()) for one in filtered)  # BIC's, for each filter's length
    if min(map(_score, own)) + charge < min(map(_score, options(rival))):
        return noise, own
    return noise.equalised(white), []


def _score(candidate: Candidate) -> float:
    return candidate.score
