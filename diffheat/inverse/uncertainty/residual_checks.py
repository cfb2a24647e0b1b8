"""Warnings from the readings and residuals of a fit."""

from collections.abc import Sequence

import numpy as np

from diffheat.inverse.methods.base import Task
from diffheat.inverse.objective.noise import NoiseModel
from diffheat.inverse.result import Run
from diffheat.inverse.uncertainty.statistics import (
    ResidualStatistics,
    Series,
    chi_square_limit,
    correlation_length,
)
from diffheat.logs.spikes import find_spikes

DRIFT_LENGTH = 2
"""Residuals are said to drift when more than this many successive ones count as one."""
# A fit that leaves under this fraction of its readings as residual degrees of freedom has too few
# to find the noise from. A log shorter than `_FEW_READINGS` cannot show that it has no noise.
_LEAST_RESIDUAL_FRACTION = 0.2
_FEW_READINGS = 30
_SPIKES_SHOWN = 4
# A wrong start is one that is both beyond the noise, and a visible fraction of the readings' range.
_START_DEVIATIONS = 5
_START_FRACTION = 0.02
# A gap within this many K of 0 °C in kelvin suggests the other unit.
_ZERO_CELSIUS = 273.15
_UNIT_SLIP_MARGIN = 20


def fitted_series(runs: Sequence[Run]) -> dict[str, Series]:
    """Each fitted sensor's residuals, without its missing readings."""
    found = {}
    for run in runs:
        residuals = run.residuals
        for name in (sensor.name for sensor in run.sensors if sensor.fit):
            found[run.prefix + name] = residuals[name][np.isfinite(run.measured[name])]
    return found


def residual_warnings(
    runs: Sequence[Run], noise: NoiseModel, residuals: ResidualStatistics
) -> list[str]:
    """Residuals that drift, or that are larger than the given noise."""
    found = []
    negligible = max(noise.solver_error, (noise.given or 0) / 2)
    for name, series in fitted_series(runs).items():
        rms = float(np.sqrt(np.mean(series**2)))
        if rms > negligible and (length := correlation_length(series)) > DRIFT_LENGTH:
            found.append(
                f"The residuals of {name} are not noise: they drift together over about "
                f"{length:.0f} samples, at {rms:.2g} K rms. The model may miss a heat loss, an "
                "uneven start, a sensor's position or lag, or a property; or the logger or the "
                "method smooths. The error bars are widened, but cannot include a model's bias."
            )
    chi_square = residuals.reduced_chi_square
    if noise.given is not None and chi_square > chi_square_limit(residuals.degrees_of_freedom):
        found.append(
            f"The residuals are {np.sqrt(chi_square):.2g} times the given noise of "
            f"{noise.given:g} K. Either the noise is larger or the model does not fit. The error "
            "bars are widened."
        )
    return found


def overfitting_warnings(
    task: Task, found_noise: float, residuals: ResidualStatistics
) -> list[str]:
    """A function that follows the readings so closely that it may have taken up their noise."""
    if not task.misfit.functions or task.noise.given is not None:
        return []
    interpolates = residuals.degrees_of_freedom < _LEAST_RESIDUAL_FRACTION * task.count
    may_be_noisy = found_noise > task.noise.solver_error or task.count < _FEW_READINGS
    if not (interpolates and may_be_noisy):
        return []
    return [
        "The fit follows nearly every reading, so the noise that it found, and the band, may "
        "be too small. Give the noise if you know it."
    ]


def spike_warnings(run: Run) -> list[str]:
    if run.times is None:
        return []
    found = []
    unit = "°C" if run.problem.temperature_unit == "C" else "K"
    for name, values in run.measured.items():
        spikes = np.flatnonzero(find_spikes(run.times, values))
        if len(spikes):
            shown = [f"{values[i]:g} {unit} at {run.times[i]:g} s" for i in spikes[:_SPIKES_SHOWN]]
            if len(spikes) > _SPIKES_SHOWN:
                shown.append("...")
            found.append(
                f"{run.prefix}{name} has {len(spikes)} reading(s) far from their neighbours: "
                f"{', '.join(shown)}. If they are faults, leave them out with drop_spikes."
            )
    return found


def start_warnings(run: Run, noise: float) -> list[str]:
    """A first reading far from the initial temperature is a wrong unit or a wrong start."""
    if run.times is None:
        return []
    found = []
    for name in (sensor.name for sensor in run.sensors if sensor.fit):
        measured = run.measured[name]
        modelled = run.modelled[name]
        gap = abs(measured[0] - modelled[0])
        span = np.nanmax(measured) - np.nanmin(measured)
        if gap > _START_DEVIATIONS * noise and gap > _START_FRACTION * span:
            is_unit_slip = abs(gap - _ZERO_CELSIUS) < _UNIT_SLIP_MARGIN
            cause = "temperature_unit" if is_unit_slip else "initial_temperature"
            found.append(
                f"{run.prefix}{name} starts at {measured[0]:.5g}, but the model at "
                f"{modelled[0]:.5g}. Check {cause}."
            )
    return found
