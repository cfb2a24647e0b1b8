"""The statistics of a least-squares fit, on plain arrays. Nothing here knows a problem or a log.

A series is one sensor's residuals in K, in the order of time and without its missing readings.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

Series: TypeAlias = Float[np.ndarray, "samples"]

NORMAL_95 = 1.959964
"""The half-width of a normal distribution's central 95%, in standard deviations."""
# From here on Student's t is the normal distribution, to about 1e-4.
_MANY_DEGREES_OF_FREEDOM = 1e4
# A shorter series shows no correlation.
_FEWEST_SAMPLES = 8
# White noise's autocorrelation at lag 1 is over this many times 1 / √n once in 200 series.
_WHITE_NOISE_LIMIT = 2.6
# The standard deviations by which chi-square must exceed 1 for a given noise to be too small.
_SIGNIFICANT_DEVIATIONS = 3
DEPENDENT = 1e-6
"""Unit columns this close to dependent are so to within the accuracy of their derivatives."""
DRIFT_LENGTH = 2
"""Residuals are said to drift when more than this many successive ones count as one."""
TINY = 1e-300
"""Takes the place of a divisor of 0."""


class ResidualStatistics(NamedTuple):
    """What the residuals say about a fit's errors.

    Attributes:
        reference_noise: σ in K: the given noise, that of a filter, or else the `scatter`.
        degrees_of_freedom: the residual ones, ν: the fitted readings less those that the fit used.
        independent: how many of those are independent, given the noise's correlation.
        reduced_chi_square: S / (ν σ²), with S the sum of the squared residuals; NaN if ν <= 0.
        variance_inflation: the factor on every variance that was found for the noise alone.
        by_stated: for each noise that the user has stated, the reduced chi-square of its sensors
            and their independent degrees of freedom.
    """

    reference_noise: float
    degrees_of_freedom: float
    independent: float
    reduced_chi_square: float
    variance_inflation: float
    by_stated: Mapping[float, tuple[float, float]]


def sum_of_squares(series: Sequence[Series]) -> float:
    return np.float64(sum(one @ one for one in series))


def correlated_squares(series: Sequence[Series]) -> float:
    """The sum of squares, with each series weighted by its `correlation_length`."""
    return np.float64(sum(one @ one * correlation_length(one) for one in series))


def neighbours_agree(series: Series) -> bool:
    """More than white noise would let them."""
    limit = _WHITE_NOISE_LIMIT * (series @ series) / np.sqrt(len(series))
    return bool(series[1:] @ series[:-1] > limit)


def correlation_length(series: Series) -> float:
    """How many successive residuals count as one: their integrated autocorrelation, 1 + 2 Σ ρ(k).

    It is 1 unless `neighbours_agree`. The sum stops where
    ρ(2m) + ρ(2m + 1) is no longer positive: the initial positive sequence of Geyer (1992),
    "Practical Markov chain Monte Carlo", Statistical Science 7.
    """
    count = len(series)
    power = series @ series
    if count < _FEWEST_SAMPLES or not neighbours_agree(series):
        return 1.0
    spectrum = np.abs(np.fft.rfft(series, 2 * count)) ** 2
    pairs = np.fft.irfft(spectrum)[: count - count % 2].reshape(-1, 2).sum(axis=1) / power
    positive = np.argmax(np.append(pairs, 0) <= 0)
    return float(max(1.0, 2 * pairs[:positive].sum() - 1))


def scatter(series: Sequence[Series]) -> float:
    """The noise from successive differences, √(mean(Δr²) / 2), which a slow misfit hardly moves."""
    steps = np.concatenate([np.diff(one) for one in series])
    return float(np.sqrt(np.mean(steps**2) / 2)) if len(steps) else np.nan


def _chi_square_deviation(degrees_of_freedom: float) -> float:
    """The standard deviation of the reduced chi-square of pure noise, √(2 / ν)."""
    return float(np.sqrt(2 / max(degrees_of_freedom, 1)))


def is_significant(reduced_chi_square: float, degrees_of_freedom: float) -> bool:
    return reduced_chi_square > 1 + _SIGNIFICANT_DEVIATIONS * _chi_square_deviation(
        degrees_of_freedom
    )


def chi_square_limit(degrees_of_freedom: float) -> float:
    """The reduced chi-square beyond which residuals are plainly more than their noise.

    That is half as much again as the noise explains, and four standard deviations on top.
    """
    return 1.5 + 4 * _chi_square_deviation(degrees_of_freedom)


def information_criteria(
    series: Sequence[Series], used: float, noise: float | None, floor: float
) -> tuple[float, float]:
    """Akaike's AIC = D + 2 k and Schwarz's BIC = D + k ln n, for independent Gaussian noise.

    D is -2 ln(likelihood) less a constant: n ln(S / n), or S / σ² for a given `noise` σ in K, with
    S the sum of the n squared residuals. k is the degrees of freedom `used`, and an rms under
    `floor` counts as that.
    """
    residuals = np.concatenate(series)
    count = len(residuals)
    variance = max(np.mean(residuals**2), floor**2)
    deviance = count * (np.log(variance) if noise is None else variance / noise**2)
    return float(deviance + 2 * used), float(deviance + np.log(count) * used)


def coverage_factor(degrees_of_freedom: float) -> float:
    """The half-width of a 95% interval in standard errors: Student's t for an estimated noise."""
    if not 0 < degrees_of_freedom < _MANY_DEGREES_OF_FREEDOM:
        return NORMAL_95
    from scipy.special import stdtrit  # slow to import, and many fits do without it

    return float(stdtrit(degrees_of_freedom, 0.975))


def errors_and_correlation(
    covariance: Float[np.ndarray, "numbers numbers"], determined: Bool[np.ndarray, "numbers"]
) -> tuple[Float[np.ndarray, "numbers"], Float[np.ndarray, "numbers numbers"]]:
    """Standard errors and their correlation matrix; NaN for a number that is not `determined`."""
    errors = np.where(determined, np.sqrt(np.diag(covariance)), np.nan)
    with np.errstate(all="ignore"):
        return errors, covariance / np.outer(errors, errors)


def variance_budget(
    noise_variance: Float[np.ndarray, "entries"],
    nuisance_sensitivities: Float[np.ndarray, "entries nuisances"],
) -> Float[np.ndarray, "1+nuisances"]:
    """The fractions of the summed variance that are due to the noise, and to each nuisance."""
    parts = np.array([np.nansum(noise_variance), *np.nansum(nuisance_sensitivities**2, axis=0)])
    return parts / max(parts.sum(), TINY)
