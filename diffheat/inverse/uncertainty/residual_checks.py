"""Warnings from the readings and residuals of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from diffheat.inverse.methods.base import Task
from diffheat.inverse.objective.noise.filter_search import FEWEST_READINGS
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.sensor import SensorNoise
from diffheat.inverse.result import Estimate, FunctionEstimate, Run
from diffheat.inverse.uncertainty.covariance import listing
from diffheat.inverse.uncertainty.leftover import Leftover
from diffheat.inverse.uncertainty.noise_findings import sensor_name
from diffheat.inverse.uncertainty.statistics import (
    ResidualStatistics,
    Series,
    chi_square_limit,
)
from diffheat.logs.spikes import estimate_noise, find_spikes
from diffheat.report.formatting import number

# A fit that leaves under this fraction of its readings as residual degrees of freedom has too few
# to find the noise from. A log shorter than `_FEW_READINGS` cannot show that it has no noise.
_LEAST_RESIDUAL_FRACTION = 0.2
_FEW_READINGS = 30
_SPIKES_SHOWN = 4
_EFFECTS_SHOWN = 3
# In a comparison of models, sensors count alike unless their noise differs by this factor.
_UNLIKE = 3.0
# A given noise is plainly too small if the readings show this many times as much.
_UNDERSTATED = 2.0


def fitted_series(runs: Sequence[Run]) -> dict[str, Series]:
    """Each fitted sensor's residuals, in the unit of the fit and without its missing readings."""
    found = {}
    for run in runs:
        residuals = run.residuals
        for name in (sensor.name for sensor in run.sensors if sensor.fit):
            found[run.prefix + name] = (
                residuals[name][np.isfinite(run.counted[name])] / run.scales[name]
            )
    return found


def comparable_series(runs: Sequence[Run], stated: float | None, floor: float) -> list[Series]:
    """Residuals to compare models by, weighed by what the readings alone say of their noise.

    So the weights are the same for every model. Spikes are left out, and noise under `floor` counts
    as that.
    """
    series = []
    levels = []
    is_stated = True
    for run in runs:
        residuals = run.residuals
        for sensor in (sensor for sensor in run.sensors if sensor.fit):
            scale = run.scales[sensor.name]
            readings = run.counted[sensor.name] / scale
            times = np.zeros(1) if run.times is None else run.times
            kept = np.isfinite(readings) & ~find_spikes(times, readings)
            series.append(residuals[sensor.name][kept] / scale)
            found = max(estimate_noise(times, readings), floor)
            given = sensor.noise / scale if sensor.noise else stated if scale == 1 else None
            levels.append(given or (found if len(series[-1]) >= FEWEST_READINGS else np.nan))
            is_stated &= bool(given)
    if np.isnan(levels).all():
        return series
    # A short series shows no level of its own.
    levels = np.nan_to_num(levels, nan=np.nanmax(levels)).tolist()
    if max(levels) <= (1 if is_stated else _UNLIKE) * min(levels):
        return series
    pooled = np.sqrt(np.average(np.square(levels), weights=[len(one) for one in series]))
    return [one * pooled / level for one, level in zip(series, levels, strict=True)]


def _drift_effects(
    drifting: Sequence[Leftover], estimates: Mapping[str, Estimate | FunctionEstimate]
) -> list[str]:
    """How far each unknown may be off, the worst first.

    A number's error has taken the drift as n / L independent pieces. Were they all to pull one
    way, they would move it √(n / L) times as far. A function is off roughly as the readings are.
    """
    pieces = sum(len(one.series) / one.drift_length for one in drifting)
    fraction = max(
        one.drift / max(np.std(one.noise.series.readings), one.drift) for one in drifting
    )
    found = []
    for path, estimate in estimates.items():
        size = float(np.abs(estimate.value).max())
        if isinstance(estimate, Estimate):
            shift = estimate.std * np.sqrt(pieces * estimate.budget.get("noise", np.nan))
        else:
            shift = fraction * np.ptp(estimate.value)
        if shift > 0 and size > 0:
            amount = f"{number(shift, 2)} {estimate.unit}".rstrip()
            found.append((shift / size, f"{path} by {amount} ({number(100 * shift / size, 2)}%)"))
    return [words for _, words in sorted(found, reverse=True)[:_EFFECTS_SHOWN]]


def drift_warnings(
    runs: Sequence[Run],
    left: Sequence[Leftover],
    estimates: Mapping[str, Estimate | FunctionEstimate],
    residuals: ResidualStatistics,
) -> list[str]:
    """Residuals that drift: by how much, and what that may do to the `estimates`."""

    def counts(one: Leftover) -> bool:
        series = one.noise.series
        negligible = max(series.least, (series.stated or 0) / 2)
        return one.drifts and np.sqrt(np.mean(one.series**2)) > negligible

    drifting = list(filter(counts, left))
    if not drifting:
        return []
    names = listing([sensor_name(runs, one.noise.series) for one in drifting])
    worst = max(drifting, key=lambda one: one.drift)
    share = 100 * worst.drift / max(np.ptp(worst.noise.series.readings), worst.drift)
    effects = _drift_effects(drifting, estimates)
    widening = np.sqrt(residuals.variance_inflation)
    sentences = [
        f"The residuals of {names} are not noise: they drift together over about "
        f"{worst.drift_length:.0f} samples, by {worst.noise.series.amount(worst.drift)} rms.",
        f"That is {number(share, 2)}% of the readings' range, beside noise of "
        f"{worst.noise.series.amount(worst.random_rms)}.",
        f"The error bars are {widening:.1f} times as wide for it, but cannot include a bias.",
        effects and f"A fault that large, hidden in the estimates, could move {listing(effects)}.",
        "The model may miss a heat loss, an uneven start, a sensor's place or lag, or a property.",
    ]
    return [" ".join(one for one in sentences if one)]


def excess_warnings(
    runs: Sequence[Run], found: NoiseModel, residuals: ResidualStatistics
) -> list[str]:
    """A given noise that is too small. An unknown function may hide that from the residuals."""
    exceeded = {
        stated: chi_square
        for stated, (chi_square, independent) in residuals.by_stated.items()
        if chi_square > chi_square_limit(independent)
    }
    amounts = {
        one.series.stated: one.series.amount(one.series.stated or 0, 6) for one in found.sensors
    }
    warnings = [
        f"The residuals are {np.sqrt(chi_square):.2g} times the given noise of {amounts[stated]}. "
        "Either the noise is larger or the model does not fit. The error bars are widened."
        for stated, chi_square in exceeded.items()
    ]
    for one in found.sensors:
        stated = one.series.stated
        shown = np.sqrt(one.fastest)
        if (
            stated
            and stated not in exceeded
            and shown > _UNDERSTATED * max(stated, one.series.least)
        ):
            warnings.append(
                f"{sensor_name(runs, one.series)} shows noise of {one.series.amount(shown)}, but "
                f"its given noise is {amounts[stated]}. The fit may follow that noise, with errors "
                "that are too small. Give the larger value, or leave it out."
            )
    return warnings


def overfitting_warnings(
    task: Task, found_noise: float, used: float, residuals: ResidualStatistics
) -> list[str]:
    """A function that follows the readings so closely that it may have taken up their noise."""
    if not task.misfit.functions or task.noise.given is not None:
        return []
    count = used + residuals.degrees_of_freedom
    interpolates = residuals.degrees_of_freedom < _LEAST_RESIDUAL_FRACTION * count
    # A fit that has taken up all the noise finds none, though the readings are rough.
    noise = max(found_noise, task.noise.from_roughness) if interpolates else found_noise
    may_be_noisy = noise > task.noise.solver_error or task.count < _FEW_READINGS
    if not (interpolates and may_be_noisy):
        return []
    return [
        "The fit follows nearly every reading, so the noise that it found, and the band, may "
        "be too small. Give the noise if you know it."
    ]


def _readings_in_words(run: Run, name: str, rows: Int[np.ndarray, "rows"]) -> str:
    assert run.times is not None
    unit = run.units[name]
    shown = [
        f"{run.measured[name][i]:g} {unit} at {run.times[i]:g} s" for i in rows[:_SPIKES_SHOWN]
    ]
    more = ", ..." if len(rows) > _SPIKES_SHOWN else ""
    return (
        f"{run.prefix}{name} has {len(rows)} reading(s) far from their neighbours: "
        f"{', '.join(shown)}{more}."
    )


def spike_warnings(run: Run, weighed: Sequence[SensorNoise]) -> list[str]:
    """`weighed` is the noise of those of the run's sensors whose outliers the fit has left out."""
    if run.times is None:
        return []
    left_out = {one.series.column: one.series.times[one.outliers] for one in weighed}
    found = []
    for column, (name, values) in enumerate(run.counted.items()):
        is_out = np.isin(run.times, left_out.get(column, []))
        if is_out.any():
            words = _readings_in_words(run, name, np.flatnonzero(is_out))
            found.append(f"{words} The fit leaves them out as outliers.")
        if len(spikes := np.flatnonzero(find_spikes(run.times, values) & ~is_out)):
            words = _readings_in_words(run, name, spikes)
            found.append(f"{words} If they are faults, leave them out with drop_spikes.")
    return found
