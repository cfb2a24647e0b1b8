"""What the residuals say about the model, and about the errors of a fit."""

from collections.abc import Sequence

import numpy as np

from diffheat.inverse.result import Run
from diffheat.logs.spikes import find_spikes


def fitted_series(runs: Sequence[Run]) -> dict[str, np.ndarray]:
    """Each fitted sensor's residuals, without its missing readings."""
    found = {}
    for run in runs:
        residuals = run.residuals
        for name in (sensor.name for sensor in run.sensors if sensor.fit):
            found[run.prefix + name] = residuals[name][np.isfinite(run.measured[name])]
    return found


def correlation_length(series: np.ndarray) -> float:
    """How many successive residuals count as one: their integrated autocorrelation.

    It is 1 unless neighbours agree more than white noise would let them. The sum stops where
    pairs of autocorrelations turn negative (Geyer's rule).
    """
    count, power = len(series), series @ series
    if count < 8 or not power > 0 or series[1:] @ series[:-1] < 2.6 * power / np.sqrt(count):
        return 1.0
    spectrum = np.abs(np.fft.rfft(series, 2 * count)) ** 2
    pairs = np.fft.irfft(spectrum)[: count - count % 2].reshape(-1, 2).sum(axis=1) / power
    positive = np.argmax(np.append(pairs, 0) <= 0)
    return float(max(1.0, 2 * pairs[:positive].sum() - 1))


def scatter(series: Sequence[np.ndarray]) -> float:
    """The noise as seen from one residual to the next, which a slow misfit hardly affects."""
    steps = np.concatenate([np.diff(one) for one in series])
    return float(np.sqrt(np.mean(steps**2) / 2)) if len(steps) else np.nan


def chi_square_limit(spare: float) -> float:
    """The reduced chi-square beyond which residuals are plainly more than their noise."""
    return float(1.5 + 4 * np.sqrt(2 / max(spare, 1)))


def residual_warnings(
    runs: Sequence[Run], noise: float | None, chi_square: float, least: float, spare: float
) -> list[str]:
    """`noise` is the one that the user gave, and `least` the error of the solvers, both in K."""
    found = []
    series = fitted_series(runs)
    for name, values in series.items():
        rms = float(np.sqrt(np.mean(values**2)))
        if rms > max(30 * least, (noise or 0) / 2) and (length := correlation_length(values)) > 2:
            found.append(
                f"The residuals of {name} are not noise: they drift together over about "
                f"{length:.0f} samples, at {rms:.2g} K rms. The model may miss a heat loss, an "
                "uneven start, a sensor's position or lag, or a property; or the logger or the "
                "method smooths. The error bars are widened, but cannot include a model's bias."
            )
    if noise is not None and chi_square > chi_square_limit(spare):
        found.append(
            f"The residuals are {np.sqrt(chi_square):.2g} times the given noise of {noise:g} K. "
            "Either the noise is larger or the model does not fit. The error bars are widened."
        )
    return found


def spike_warnings(run: Run) -> list[str]:
    found, unit = [], "°C" if run.problem.temperature_unit == "C" else "K"
    for name, values in run.measured.items() if run.times is not None else ():
        assert run.times is not None
        spikes = np.flatnonzero(find_spikes(run.times, values))
        if len(spikes):
            some = ", ".join(f"{values[i]:g} {unit} at {run.times[i]:g} s" for i in spikes[:4])
            found.append(
                f"{run.prefix}{name} has {len(spikes)} reading(s) far from their neighbours: "
                f"{some}{', ...' * (len(spikes) > 4)}. If they are faults, leave them out with "
                "drop_spikes."
            )
    return found


def start_warnings(run: Run, noise: float) -> list[str]:
    """A first reading far from the initial temperature is a wrong unit or a wrong start."""
    found = []
    for sensor in run.sensors if run.times is not None else ():
        measured, modelled = run.measured[sensor.name], run.modelled[sensor.name]
        gap, span = abs(measured[0] - modelled[0]), np.nanmax(measured) - np.nanmin(measured)
        if sensor.fit and gap > 5 * noise and gap > 0.02 * span:
            cause = "temperature_unit" if abs(gap - 273.15) < 20 else "initial_temperature"
            found.append(
                f"{run.prefix}{sensor.name} starts at {measured[0]:.5g}, but the model at "
                f"{modelled[0]:.5g}. Check {cause}."
            )
    return found
