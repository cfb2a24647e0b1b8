"""What a fit tells its user about the noise: in words, as a spectrum, and as warnings."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective.jacobian import Residuals
from diffheat.inverse.objective.noise.filters import MOVING_AVERAGE, Filter
from diffheat.inverse.objective.noise.finding import HUM_OF_RANGE
from diffheat.inverse.objective.noise.hum import SpectralLine
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.sensor import Channel, SensorNoise
from diffheat.inverse.result import NoiseEstimate, Run, Spectrum
from diffheat.inverse.uncertainty.covariance import listing

_BANDS = 60
# A band holds at least so many of the periodogram's frequencies, for a scatter of about a half.
_LEAST_IN_BAND = 4
# Beyond this many steps for each reading, a record is too sparse for a periodogram on a grid.
_SPARSEST = 8
# Under a longer filter than this many readings, noise and a rough history look much alike.
_LONG_FILTER = 12
# So they do if its variance is this many times what the highest frequencies show.
_SMOOTH = 30
# Over fewer steps than this, the error of rounding is nothing like noise.
_FEWEST_STEPS = 4.5
# A line under this fraction of the other noise changes no estimate.
_HARMLESS_HUM = 0.25
# Equal weights lose little while the sensors' levels are within this factor.
_HARMLESS_RATIO = 2.0
_USE_DEFAULT = "The default method, with its default settings, allows for that."


def sensor_name(runs: Sequence[Run], series: Channel) -> str:
    run = runs[series.run]
    return run.prefix + run.sensors[series.column].name


def _filter_words(shape: Filter, step: float) -> str:
    if shape.order == MOVING_AVERAGE:
        return f"averaged over {shape.length:.0f} readings"
    if shape.order == 1:
        return f"smoothed by a lag of about {shape.length / 2 * step:.2g} s"
    return f"low-pass filtered at about {shape.cutoff / (2 * np.pi * step):.2g} Hz"


def _line_words(lines: Sequence[SpectralLine], noise: SensorNoise) -> str:
    amount = noise.series.amount
    return listing(
        [f"{amount(one.amplitude)} at {one.frequency / noise.step:.3g} Hz" for one in lines]
    )


def in_words(noise: SensorNoise) -> str:
    parts = []
    if noise.filter:
        parts.append(_filter_words(noise.filter, noise.step))
    if noise.rounding:
        parts.append(f"rounded to steps of {noise.series.amount(noise.rounding, 3)}")
    parts = parts or ["white"]
    if noise.lines:
        parts.append(f"with hum of {_line_words(noise.lines, noise)}")
    if noise.hold > 1:
        parts.append(f"each reading held for {noise.hold:.3g} rows")
    if not noise.is_uniform:
        sizes = noise.random_deviation
        least, most = sizes.min() * noise.series.scale, noise.series.amount(sizes.max())
        parts.append(f"between {least:.2g} and {most} in the course of the log")
    return ", ".join(parts)


def _spectrum(noise: SensorNoise, residuals: Float[np.ndarray, "n"]) -> Spectrum | None:
    """Periodograms on the nearest whole steps, averaged over bands. Gaps count as zeros."""
    times = noise.series.times[noise.used]
    count = len(times)
    if count < 4 * _LEAST_IN_BAND:
        return None
    step = float(np.median(np.diff(times)))
    if np.ptp(times) > _SPARSEST * count * step:
        return None
    places = np.append(0, np.cumsum(np.round(np.diff(times) / step))).astype(int)
    taper = np.sin(np.pi * (places + 0.5) / (places[-1] + 1))
    cycles = np.fft.rfftfreq(places[-1] + 1)[1:]
    edges = np.geomspace(_LEAST_IN_BAND, len(cycles), _BANDS) // _LEAST_IN_BAND
    starts = _LEAST_IN_BAND * np.unique(edges - 1).astype(int)

    def banded(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts) / np.diff(starts, append=len(cycles))

    def power(values: np.ndarray) -> np.ndarray:
        transform = np.fft.rfft(np.bincount(places, taper * values[noise.used]))[1:]
        return banded(np.abs(transform) ** 2 / np.sum(taper**2))

    middles = banded(cycles)
    # The dither is white, and is not really there.
    variance = np.average(noise.deviation[noise.used] ** 2, weights=taper**2)
    shape = noise.filter.spectrum(middles) if noise.filter else 1.0
    random = variance * np.maximum(shape - noise.dither / np.mean(noise.deviation**2), 0.01)
    densities = np.sqrt(2 * step * np.array([power(residuals), random + power(noise.hum)]))
    return Spectrum(middles / step, *(densities * noise.series.scale))


def noise_estimates(
    noise: NoiseModel, residuals: Residuals, runs: Sequence[Run]
) -> dict[str, NoiseEstimate]:
    """By sensor. A steady fit has none, since one reading shows nothing of its noise."""
    return {
        sensor_name(runs, one.series): NoiseEstimate(
            level=(one.series.stated or one.rms) * one.series.scale,
            unit=one.series.unit,
            description=in_words(one),
            outliers=one.series.times[one.outliers],
            spectrum=_spectrum(one, residuals[one.series.places]),
        )
        for one in noise.sensors
        if runs[one.series.run].times is not None
    }


def history_warnings(noise: NoiseModel, runs: Sequence[Run]) -> list[str]:
    """Where an unknown function, weighed by this `noise`, rests on a guess at what is real."""
    found = []
    for one in noise.sensors:
        name = sensor_name(runs, one.series)
        amount = one.series.amount
        if one.lines:
            found.append(
                f"{name} has a steady ripple of {_line_words(one.lines[:1], one)}, which was "
                "taken for hum and removed. If the heating itself has that frequency, the estimate "
                f"and its band miss it: then give the noise as {amount(one.random_rms)}, and set "
                "the method's whiten to false."
            )
        if one.ripples and one.ripples[0].amplitude < HUM_OF_RANGE * np.ptp(one.series.readings):
            found.append(
                f"{name} has a steady ripple of {_line_words(one.ripples[:1], one)}, which "
                "was taken as real. If it is hum, the estimate has a false ripple too, and the "
                "readings should be averaged over its period."
            )
        if one.rounding and (steps := np.ptp(one.series.readings) / one.rounding) < _FEWEST_STEPS:
            found.append(
                f"{name} moves by only {steps:.0f} step(s) of its rounding, "
                f"{amount(one.rounding, 3)}. That shows no shape, and the band may not hold the "
                "truth. Log with more digits."
            )
        if one.spared:
            found.append(
                f"{name} fluctuates smoothly by {amount(one.spared)} rms, well above its white "
                "noise, and that was taken as real. If it is filtered noise, the estimate follows "
                f"it, with too narrow a band: then give the noise as {amount(one.spared)}."
            )
        if one.filter and (
            one.filter.length > _LONG_FILTER or one.random_rms**2 > _SMOOTH * one.fastest
        ):
            found.append(
                f"{name} fluctuates smoothly by {amount(one.random_rms)} rms, which was taken for "
                f"noise that is {_filter_words(one.filter, one.step)}. If it is real, the estimate "
                "and its band miss it: then set the method's whiten to false."
            )
    return found


def _is_coloured(noise: SensorNoise) -> bool:
    has_hum = any(one.amplitude > _HARMLESS_HUM * noise.random_rms for one in noise.lines)
    return has_hum or noise.is_correlated or noise.hold > 1 or not noise.is_uniform


def colour_warnings(noise: NoiseModel, runs: Sequence[Run]) -> list[str]:
    """For an unknown function whose fit has taken this `noise` as white."""
    return [
        f"The noise of {sensor_name(runs, one.series)} is not white noise of one size: it looks "
        f"{in_words(one)}. This fit takes it to be, so it may follow the noise, with too narrow "
        f"a band. {_USE_DEFAULT}"
        for one in noise.sensors
        if _is_coloured(one)
    ]


def level_warnings(noise: NoiseModel, runs: Sequence[Run]) -> list[str]:
    """For a fit that has weighed all sensors alike."""
    quietest = min(noise.sensors, key=lambda one: one.rms)
    noisiest = max(noise.sensors, key=lambda one: one.rms)
    if noisiest.rms <= _HARMLESS_RATIO * quietest.rms:
        return []
    return [
        f"{sensor_name(runs, noisiest.series)} has {noisiest.rms / quietest.rms:.3g} times the "
        f"noise of {sensor_name(runs, quietest.series)}, but this fit weighs them alike. "
        f"{_USE_DEFAULT}"
    ]
