"""Which plots each kind of result gets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from diffheat.model.sensor import Sensor
from diffheat.report.formatting import AXIS_UNITS
from diffheat.report.names import name_of
from diffheat.report.plots.axes import (
    BAND_DEVIATIONS,
    NamedCurves,
    draw_against_surface,
    draw_banded_curves,
    draw_curves,
    draw_function,
    draw_intervals,
    draw_l_curve,
    draw_readings,
    draw_residuals,
    draw_spectra,
    quantity_name,
    shade,
)
from diffheat.report.plots.labels import Measure
from diffheat.report.plots.panel import Panel, page_figures, panel_of, pyplot_figure
from diffheat.report.plots.sensitivities import scaled_sensitivity_panels
from diffheat.report.prefixes import amount
from diffheat.report.stretches import undetermined_end

if TYPE_CHECKING:
    from diffheat.inverse.compare.result import Comparison
    from diffheat.inverse.planned import Sensitivities
    from diffheat.inverse.result import FitResult, FunctionEstimate, Run

__all__ = [
    "Panel",
    "batch_panels",
    "comparison_panels",
    "fit_panels",
    "page_figures",
    "pyplot_figure",
    "sensitivity_panels",
    "solve_panels",
]

References: TypeAlias = Mapping[str, NamedCurves]
"""By the path of an unknown function, the curves to draw beside its estimate."""

_MOST_RUNS = 12
_MAIN_RUNS = 3  # The plots of further logs are details.
_MOST_CURVES = 48
_BAND = "The band counts the noise and any stated tolerances, but no fault in the model."
_RESIDUALS = "A model that fits leaves only noise, with no pattern."
_SURFACE_NAMES = ("Surface temperature", "Net flux into the body")
_OUTFLOW = "Heat flux out of the body"
_SPECTRA = (
    "The residuals' spectrum (dots) against that of the noise that was found (lines). A rise above "
    "it at the left is a fault of the model."
)
_TAKEN_UP = " A dip there is the part of the noise that the unknown function has followed."


def solve_panels(run: Run) -> Iterator[Panel]:
    if run.times is not None or run.measured:
        yield from _reading_panels(run)
    yield from _surface_panels(run, list(run.surface_temperature), with_flux=True)


def fit_panels(result: FitResult, references: References | None = None) -> Iterator[Panel]:
    problem = result.run.problem
    for path, estimate in result.functions.items():
        if len(estimate.axes) == 1:
            known = references.get(path, {}) if references else {}
            caption = _function_caption(name_of(path, problem), estimate, known)
            estimates = {"estimate": estimate}
            yield panel_of(caption, draw_function, path, estimates, problem, known).as_answer()
    for index, run in enumerate(result.runs[:_MOST_RUNS]):
        lead = f"{run.source}: " if len(result.runs) > 1 else ""
        for one in _run_panels(result, run):
            yield Panel(lead + one.caption, one.draw, one.detail or index >= _MAIN_RUNS)
    if result.l_curve is not None:
        caption = "The L-curve: what each strength of smoothing costs in misfit."
        strength = result.settings.get("strength")
        chosen = strength if isinstance(strength, int | float) else None
        yield panel_of(caption, draw_l_curve, result.l_curve, chosen).as_detail()


def comparison_panels(
    comparison: Comparison, references: References | None = None
) -> Iterator[Panel]:
    results = comparison.results
    first_name, first = next(iter(results.items()))
    for path, estimate in first.functions.items():
        if len(estimate.axes) == 1:
            known = references.get(path, {}) if references else {}
            caption = f"{name_of(path, first.run.problem)}, by each {comparison.of}."
            estimates = {name: one.functions[path] for name, one in results.items()}
            yield panel_of(
                caption, draw_function, path, estimates, first.run.problem, known
            ).as_answer()
    for panel in _reading_panels(first.run):
        yield panel._replace(caption=f"{first_name}: {panel.caption}")
    for sensors in _by_unit(first.run, fitted=True):
        # One scale for all, or a poor fit would look like a good one.
        misfits = [one.run.residuals[sensor.name] for one in results.values() for sensor in sensors]
        reach = 1.05 * np.nanmax(np.abs(np.concatenate(misfits)))
        for name, result in results.items():
            caption = f"Residuals of {name}."
            panel = panel_of(caption, _draw_named_residuals, name, result, sensors, reach)
            yield panel.as_detail() if comparison.of == "method" else panel


def sensitivity_panels(found: Sensitivities) -> Iterator[Panel]:
    return scaled_sensitivity_panels(
        found.times, dict(zip(found.sensors, found.units, strict=True)), found.scaled
    )


def batch_panels(results: Mapping[str, FitResult]) -> Iterator[Panel]:
    """Each unknown across logs that were fitted one by one."""
    first = next(iter(results.values()))
    problem = first.run.problem
    for path, estimate in {**first.parameters, **first.derived}.items():
        numbers = {name: {**one.parameters, **one.derived}[path] for name, one in results.items()}
        y_label = Measure(name_of(path, problem), estimate.unit, problem)
        yield panel_of(
            f"{y_label.name} in each log, with 95% intervals.", draw_intervals, numbers, y_label
        )
    shown = list(results)[:_MOST_CURVES]
    which = "each log" if len(shown) == len(results) else f"the first {len(shown)} logs"
    for path, function in first.functions.items():
        if len(function.axes) == 1:
            (along,) = function.axes
            found = {name: results[name].functions[path] for name in shown}
            curves = {name: _up_to_blind_end(one) for name, one in found.items()}
            x_label = Measure(along.capitalize(), AXIS_UNITS[along], problem)
            y_label = Measure(name_of(path, problem), function.unit, problem)
            caption = f"{y_label.name} in {which}."
            if along == "time":
                caption += " Each stops where too few readings follow to determine it."
            yield panel_of(caption, draw_curves, curves, x_label, y_label).as_answer()


def _up_to_blind_end(estimate: FunctionEstimate) -> tuple[np.ndarray, np.ndarray]:
    (points,) = estimate.axes.values()
    since = undetermined_end(estimate)
    return points, np.where(points < (np.inf if since is None else since), estimate.value, np.nan)


def _function_caption(name: str, estimate: FunctionEstimate, known: NamedCurves) -> str:
    caption = f"{name}, as estimated. {_BAND}"
    if estimate.undetermined.any():
        caption += " Grey: the data say little or nothing."
    if (since := undetermined_end(estimate)) is not None:
        caption += f" From {amount(since, 's', 6)} on, too few readings follow."
    for column, (_, values) in known.items():
        gap = amount(np.nanmean(np.abs(values - estimate.value)), estimate.unit, 2)
        caption += f" Its mean distance from {column} is {gap}."
    return caption


def _run_panels(result: FitResult, run: Run) -> Iterator[Panel]:
    yield from _reading_panels(run)
    for sensors in _by_unit(run, fitted=True):
        yield panel_of(f"Residuals. {_RESIDUALS}", _draw_residuals, result, run, sensors)
        found = {one.name: result.sensor_noise.get(run.prefix + one.name) for one in sensors}
        spectra = {name: one.spectrum for name, one in found.items() if one and one.spectrum}
        if any(one.residuals.all() for one in spectra.values()):
            caption = _SPECTRA + (_TAKEN_UP if result.functions else "")
            yield panel_of(caption, draw_spectra, spectra, sensors[0].unit).as_detail()
    for sensors in _by_unit(run, fitted=False):
        caption = "Residuals of the sensors not fitted."
        yield panel_of(caption, _draw_residuals, result, run, sensors).as_detail()
    own = {path: one for path, one in result.functions.items() if path.startswith(run.prefix)}
    if own:
        faces = {one.face for one in own.values()}
        shown = [face for face in run.surface_temperature if face in faces or None in faces]
        # A flux that is its face's only condition is the net flux, which is then drawn already.
        is_flux = all(path.endswith(".flux") for path in own)
        alone = all(len(run.problem.boundaries.get(face, ())) == 1 for face in shown)
        yield from _surface_panels(run, shown, not (is_flux and alone), list(own.values()))
    for estimate in own.values():
        if estimate.unit == "W/(m² K)" and estimate.face and run.times is not None:
            yield from _boiling_panels(run, estimate.face, estimate)
    units = {sensor.name: sensor.unit for sensor in run.sensors}
    for panel in scaled_sensitivity_panels(run.times, units, run.sensitivities, run.problem):
        yield panel.as_detail()


def _by_unit(run: Run, fitted: bool | None = None) -> list[list[Sensor]]:
    """Sensors that can share a plot: all, or only those that are `fitted`, or are not."""
    groups: dict[tuple[str, str], list[Sensor]] = {}
    for sensor in (one for one in run.sensors if fitted in (None, bool(one.fit))):
        groups.setdefault((quantity_name(sensor), sensor.unit), []).append(sensor)
    return list(groups.values())


def _reading_panels(run: Run) -> Iterator[Panel]:
    for sensors in _by_unit(run):
        what = quantity_name(sensors[0]).lower() + ("s" if sensors[0].reads_temperature else "")
        caption = f"Measured and modelled {what}." if run.measured else f"The sensors' {what}."
        if run.measured and run.times is not None and len(sensors) > 1:
            caption += " The model is the thin line."
        yield panel_of(caption, draw_readings, run, sensors)


def _draw_residuals(axes: Axes, result: FitResult, run: Run, sensors: Sequence[Sensor]) -> None:
    residuals = {one.name: run.residuals[one.name] for one in sensors}
    first = sensors[0]
    noise = result.noise * run.scales[first.name]
    if first.unit != result.noise_unit:
        own = result.sensor_noise.get(run.prefix + first.name)
        noise = own.level if own else first.noise or 0.0
    draw_residuals(axes, run.times, residuals, noise, first.unit)


def _surface_panels(
    run: Run, faces: Sequence[str], with_flux: bool, found: Sequence[FunctionEstimate] = ()
) -> Iterator[Panel]:
    """What follows from the functions that were `found` is undetermined where their ends are."""
    if run.times is None or not faces:
        return
    mean = " Each is the mean over its face." if run.problem.body.dimensions > 1 else ""
    ends = [since for one in found if (since := undetermined_end(one)) is not None]

    def draw(axes: Axes, is_flux: bool) -> None:
        # The errors take some solves, so they are not asked for unless this is drawn.
        values = run.net_flux if is_flux else run.surface_temperature
        errors = run.net_flux_std if is_flux else run.surface_temperature_std
        curves = {face: (np.asarray(run.times), values[face]) for face in faces}
        y_label = Measure(_SURFACE_NAMES[is_flux], "W/m²" if is_flux else "T", run.problem)
        if ends:
            times = np.asarray(run.times)
            shade(axes, times, times >= min(ends), "undetermined")
        draw_banded_curves(axes, curves, errors, y_label)

    band = ", with its 95% band" if found else ""
    for is_flux in (False, True)[: 1 + with_flux]:
        caption = f"{_SURFACE_NAMES[is_flux]}, from the model{band}.{mean}"
        yield panel_of(caption, draw, is_flux).as_detail()


def _boiling_panels(run: Run, face: str, estimate: FunctionEstimate) -> Iterator[Panel]:
    """h and the flux against the surface temperature, where the data determine them."""
    is_history = list(estimate.axes) == ["time"]
    gaps = np.where(estimate.undetermined, np.nan, 0) if is_history else 0
    meaning = "against surface temperature: in a quench, the boiling curve."
    if is_history:
        name = "Heat transfer coefficient"
        curve = np.array([estimate.value, estimate.lower, estimate.upper]) + gaps
        y_label = Measure(name, estimate.unit)
        yield panel_of(
            f"{name} {meaning}", draw_against_surface, run, face, curve, y_label
        ).as_detail()

    def draw_outflow(axes: Axes) -> None:
        reach = BAND_DEVIATIONS * run.net_flux_std.get(face, 0 * run.net_flux[face])
        curve = np.outer([0, -1, 1], reach) - run.net_flux[face] + gaps
        draw_against_surface(axes, run, face, curve, Measure(_OUTFLOW, "W/m²"))

    yield panel_of(f"{_OUTFLOW} {meaning}", draw_outflow).as_detail()


def _draw_named_residuals(
    axes: Axes,
    name: str,
    result: FitResult,
    sensors: Sequence[Sensor],
    reach: float,
) -> None:
    if 0 < reach < np.inf:
        axes.set_ylim(-reach, reach)
    _draw_residuals(axes, result, result.run, sensors)
    axes.set_ylabel(f"{name}\n{axes.get_ylabel()}")
