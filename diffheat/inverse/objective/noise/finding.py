"""How the noise of one sensor is found, in residuals that may hold any smooth signal too."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.objective.noise.filter_search import (
    FEWEST_READINGS,
    FoundFilter,
    find_filter,
    white_variance,
)
from diffheat.inverse.objective.noise.hum import SpectralLine, find_lines, has_fundamental
from diffheat.inverse.objective.noise.levels import fastest_variance, relative_level
from diffheat.inverse.objective.noise.sensor import (
    Channel,
    SensorNoise,
    fresh_readings,
    levelled,
    stride_for,
)
from diffheat.inverse.uncertainty.statistics import neighbours_agree

# Times this near to whole steps are taken as whole.
_JITTER = 0.02
# A ripple is hum only if it is under this fraction of the readings' range, or within a few times
# the other noise, and in any case under many times that. A larger one is more likely real.
HUM_OF_RANGE = 0.05
_HUM_LIKE_NOISE = 3.0
_HUM_OF_NOISE = 100.0
# Hum is aliased to any frequency, but a test is sampled so as to resolve its heating. So below this
# many cycles a step, a ripple is real once it is the second times the other noise.
_WELL_SAMPLED = 1 / 11
_SLOW_HUM_OF_NOISE = 10.0
# A line up to this fraction of the step of rounding may be its sawtooth, whose strongest has 1 / π.
_SAWTOOTH = 0.4
# Rounding rules the noise if there is no more variance than this many times its own, step² / 12.
_ROUNDING_RULES = 2.0
# Hum has few harmonics. So many lines are a train of real pulses.
_TOO_MANY_LINES = 5
# A filter's white part is found on a lattice, and roughly: to this factor in variance.
_WHITE_MARGIN = 4.0


def _in_steps(
    times: Float[np.ndarray, "n"], fresh: Bool[np.ndarray, "n"]
) -> tuple[np.ndarray, float]:
    """The times in steps between fresh readings, whole where they nearly are, and that step."""
    gaps = np.diff(times[fresh])
    counts = np.round(gaps / np.median(gaps))
    step = float(gaps.sum() / counts.sum())
    steps = (times - times[0]) / step
    if np.all(np.abs(gaps / step - counts) <= _JITTER) and counts.min() > 0:
        steps[fresh] = np.append(0, np.cumsum(counts))
        return steps, step
    step = float(np.median(gaps))
    return (times - times[0]) / step, step


def _split_lines(
    lines: list[SpectralLine], series: Channel, rest: float, is_harmonic: bool
) -> tuple[tuple[SpectralLine, ...], tuple[SpectralLine, ...]]:
    """Those that are hum, and those that are real, beside other noise of deviation `rest`.

    They go together, since the harmonics of a real ripple are real too. The strongest may itself be
    the harmonic of something slower.
    """
    least = max(series.least, _SAWTOOTH * series.rounding_step)
    lines = [line for line in lines if line.amplitude > least]
    if not lines:
        return (), ()
    largest = min(
        max(HUM_OF_RANGE * np.ptp(series.readings), _HUM_LIKE_NOISE * rest),
        rest * (_HUM_OF_NOISE if lines[0].frequency > _WELL_SAMPLED else _SLOW_HUM_OF_NOISE),
        _HUM_LIKE_NOISE * (series.stated or np.inf),
    )
    if is_harmonic or lines[0].amplitude > largest or len(lines) >= _TOO_MANY_LINES:
        return (), tuple(lines)
    return tuple(lines), ()


def _is_plausible(found: FoundFilter, as_white: float, least: float) -> bool:
    """Whether it is more than the `least` variance, and no fast transient that was taken for noise.

    Such a one has a white part well above the variance that the series has `as_white` noise.
    """
    assert found.filter is not None
    fits_detail = found.filter.white * found.variance < _WHITE_MARGIN * (as_white + found.dither)
    return fits_detail and found.variance - found.dither >= _ROUNDING_RULES * least


def find_noise(
    series: Channel, residuals: Float[np.ndarray, "n"], outliers: Bool[np.ndarray, "n"]
) -> SensorNoise | None:
    """From residuals that may hold any smooth signal too. None if they cannot tell."""
    fresh, hold = fresh_readings(series)
    used = fresh & ~outliers
    if used.sum() < FEWEST_READINGS or np.ptp(series.readings[used]) == 0:
        return None
    clock, step = _in_steps(series.times, fresh)
    times = clock[used] - clock[used][0]
    rounding_step = series.rounding_step
    rounding_variance = rounding_step**2 / 12
    least_variance = max(series.least**2, rounding_variance)

    def at_all_readings(values: np.ndarray) -> np.ndarray:
        return np.interp(clock, clock[used], values)

    lines = find_lines(times, residuals[used])
    rest = residuals[used] - sum(line.wave for line in lines)
    level = relative_level(times, rest, np.sqrt(least_variance))
    rest = levelled(rest, level)
    # A digital filter counts rows, and an analogue one time.
    clocks = [clock] if np.all(times == np.round(times)) else [clock, np.cumsum(fresh) - 1.0]
    if neighbours_agree(rest):
        variance = white_variance(times, rest)
    else:  # there is neither a signal nor a filter to look for
        variance = float(np.mean(rest**2))
        clocks = []
    tried = [(find_filter(times, one[used], rest), one) for one in clocks]
    candidates = [(found, one) for found, one in tried if found is not None]
    found, own_clock = min(candidates, key=lambda pair: pair[0].deviance, default=(None, clock))
    if found and not _is_plausible(found, variance, least_variance):
        found = None
    if found:
        variance = found.variance
    repeating = np.any(np.diff(series.readings[used]) == 0)
    is_rounded = repeating and variance < _ROUNDING_RULES * rounding_variance
    variance = max(variance, least_variance)
    lines = [line._replace(wave=at_all_readings(line.wave)) for line in lines if not is_rounded]
    is_harmonic = bool(lines) and has_fundamental(times, residuals[used], lines[0].frequency)
    hum, ripples = _split_lines(lines, series, np.sqrt(variance), is_harmonic)
    noise = SensorNoise(
        series=series,
        deviation=np.sqrt(variance) * at_all_readings(level),
        fresh=fresh,
        outliers=outliers,
        clock=own_clock,
        step=step,
        filter=found.filter if found else None,
        dither=found.dither if found else 0.0,
        stride=min(stride_for(one.filter) for one in (found, *found.rivals)) if found else 1,
        rivals=found.rivals if found else (),
        lines=hum,
        ripples=ripples,
        hold=hold,
        fastest=fastest_variance(times, rest) if found else variance,
        rounding=rounding_step if is_rounded and rounding_variance > series.least**2 else 0.0,
    )
    return noise if series.stated is None else _as_stated(noise, series.stated)


def _as_stated(noise: SensorNoise, stated: float) -> SensorNoise:
    """The user has given the size. If most of that is not seen, nothing is known of its kind."""
    if noise.rms > stated / 2:
        return noise.scaled(stated / noise.rms)
    deviation = np.full(len(noise.fresh), stated)
    return dataclasses.replace(
        noise, deviation=deviation, filter=None, dither=0.0, stride=1, rounding=0.0
    )
