"""Which plots each kind of result gets, and the figures that hold them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Concatenate, NamedTuple, ParamSpec, TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffheat.model.sensor import Sensor
from diffheat.report.formatting import AXIS_UNITS, number
from diffheat.report.plots.axes import (
    BAND_DEVIATIONS,
    TIME,
    NamedCurves,
    axis_label,
    draw_against_surface,
    draw_banded_curves,
    draw_by_sensor,
    draw_curves,
    draw_function,
    draw_intervals,
    draw_l_curve,
    draw_readings,
    draw_residuals,
    draw_spectra,
    quantity_name,
)
from diffheat.report.style import ROW_HEIGHT, WIDTH, CaptionedFigure

if TYPE_CHECKING:
    from diffheat.inverse.result import Comparison, FitResult, FunctionEstimate, Run, Sensitivities

References: TypeAlias = Mapping[str, NamedCurves]
"""By the path of an unknown function, the curves to draw beside its estimate."""
Arguments = ParamSpec("Arguments")

_MOST_RUNS = 12
_MAIN_RUNS = 3  # The plots of further logs are details.
_MOST_CURVES = 48
_MOST_SENSITIVITIES = 4
_SHORT_LEGEND = 4  # More entries than this need more room than the margin has.
_BAND = "The band counts the noise and any stated tolerances, but no fault in the model."
_RESIDUALS = "A model that fits leaves only noise, with no pattern."
_SURFACE_NAMES = ("Surface temperature", "Net flux into the body")
_OUTFLOW = "Heat flux out of the body"
_SPECTRA = (
    "The residuals' spectrum (dots) against that of the noise that was found (lines). A rise above "
    "it at the left is a fault of the model."
)
_TAKEN_UP = " A dip there is the part of the noise that the unknown function has followed."


class Panel(NamedTuple):
    """One plot, not yet drawn. A `detail` is for the page, and too much for a result's `plot`."""

    caption: str
    draw: Callable[[Axes], None]
    detail: bool = False

    def as_detail(self) -> Panel:
        return self._replace(detail=True)


def _panel(
    caption: str,
    draw: Callable[Concatenate[Axes, Arguments], None],
    *arguments: Arguments.args,
    **keywords: Arguments.kwargs,
) -> Panel:
    return Panel(caption, lambda axes: draw(axes, *arguments, **keywords))


def pyplot_figure(panels: Iterable[Panel]) -> Figure:
    """All but the details, one above the other, in a figure that pyplot shows."""
    from matplotlib import pyplot

    chosen = [one for one in panels if not one.detail]
    size = (WIDTH, 0.85 * ROW_HEIGHT * len(chosen) + 0.5)
    figure, grid = pyplot.subplots(len(chosen), figsize=size, layout="constrained", squeeze=False)
    for one, axes in zip(chosen, grid[:, 0], strict=True):
        one.draw(axes)
    # A notebook shows each open figure, and then the returned one again.
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return figure


def page_figures(panels: Iterable[Panel]) -> Iterator[CaptionedFigure]:
    """A figure for each. Fixed margins line them up, and spare the second drawing of a layout."""
    for panel in panels:
        figure = Figure(figsize=(WIDTH, ROW_HEIGHT + 0.2))
        axes = figure.subplots()
        figure.subplots_adjust(left=0.125, right=0.98, bottom=0.15, top=0.86)
        panel.draw(axes)
        if len(axes.get_legend_handles_labels()[1]) > _SHORT_LEGEND:
            figure.set_figheight(ROW_HEIGHT + 0.8)
            figure.set_layout_engine("constrained")
        yield CaptionedFigure(panel.caption, figure)


def solve_panels(run: Run) -> Iterator[Panel]:
    if run.times is not None or run.measured:
        yield from _reading_panels(run)
    yield from _surface_panels(run, list(run.surface_temperature), with_flux=True)


def fit_panels(result: FitResult, references: References | None = None) -> Iterator[Panel]:
    for path, estimate in result.functions.items():
        if len(estimate.axes) == 1:
            known = references.get(path, {}) if references else {}
            caption = _function_caption(path, estimate, known)
            estimates = {"estimate": estimate}
            yield _panel(caption, draw_function, path, estimates, result.run.problem, known)
    for index, run in enumerate(result.runs[:_MOST_RUNS]):
        lead = f"{run.source}: " if len(result.runs) > 1 else ""
        for one in _run_panels(result, run):
            yield Panel(lead + one.caption, one.draw, one.detail or index >= _MAIN_RUNS)
    if result.l_curve is not None:
        caption = "The L-curve: what each strength of smoothing costs in misfit."
        strength = result.settings.get("strength")
        chosen = strength if isinstance(strength, int | float) else None
        yield _panel(caption, draw_l_curve, result.l_curve, chosen).as_detail()


def comparison_panels(
    comparison: Comparison, references: References | None = None
) -> Iterator[Panel]:
    results = comparison.results
    first_name, first = next(iter(results.items()))
    for path, estimate in first.functions.items():
        if len(estimate.axes) == 1:
            known = references.get(path, {}) if references else {}
            caption = f"{path} by each {comparison.of}."
            estimates = {name: one.functions[path] for name, one in results.items()}
            yield _panel(caption, draw_function, path, estimates, first.run.problem, known)
    for panel in _reading_panels(first.run):
        yield panel._replace(caption=f"{first_name}: {panel.caption}")
    for sensors in _by_unit(first.run, fitted=True):
        # One scale for all, or a poor fit would look like a good one.
        misfits = [one.run.residuals[sensor.name] for one in results.values() for sensor in sensors]
        reach = 1.05 * np.nanmax(np.abs(np.concatenate(misfits)))
        for name, result in results.items():
            caption = f"Residuals of {name}."
            panel = _panel(caption, _draw_named_residuals, name, result, sensors, reach)
            yield panel.as_detail() if comparison.of == "method" else panel


def sensitivity_panels(found: Sensitivities) -> Iterator[Panel]:
    return _scaled_sensitivity_panels(
        found.times, dict(zip(found.sensors, found.units, strict=True)), found.scaled
    )


def batch_panels(results: Mapping[str, FitResult]) -> Iterator[Panel]:
    """Each unknown across logs that were fitted one by one."""
    first = next(iter(results.values()))
    problem = first.run.problem
    for path, estimate in {**first.parameters, **first.derived}.items():
        numbers = {name: {**one.parameters, **one.derived}[path] for name, one in results.items()}
        y_label = axis_label(path, estimate.unit, problem)
        yield _panel(f"{path} in each log, with 95% intervals.", draw_intervals, numbers, y_label)
    shown = list(results)[:_MOST_CURVES]
    which = "each log" if len(shown) == len(results) else f"the first {len(shown)} logs"
    for path, function in first.functions.items():
        if len(function.axes) == 1:
            (along,) = function.axes
            found = {name: results[name].functions[path] for name in shown}
            curves = {name: (one.axes[along], one.value) for name, one in found.items()}
            x_label = axis_label(along.capitalize(), AXIS_UNITS[along], problem)
            y_label = axis_label(path, function.unit, problem)
            yield _panel(f"{path} in {which}.", draw_curves, curves, x_label, y_label)


def _function_caption(path: str, estimate: FunctionEstimate, known: NamedCurves) -> str:
    caption = f"The estimate of {path}. {_BAND}"
    if estimate.undetermined.any():
        caption += " Grey: the data say little or nothing."
    for name, (_, values) in known.items():
        gap = number(np.nanmean(np.abs(values - estimate.value)), 3)
        caption += f" Its mean distance from {name} is {gap} {estimate.unit}."
    return caption


def _run_panels(result: FitResult, run: Run) -> Iterator[Panel]:
    yield from _reading_panels(run)
    for sensors in _by_unit(run, fitted=True):
        yield _panel(f"Residuals. {_RESIDUALS}", _draw_residuals, result, run, sensors)
        found = {one.name: result.sensor_noise.get(run.prefix + one.name) for one in sensors}
        spectra = {name: one.spectrum for name, one in found.items() if one and one.spectrum}
        if any(one.residuals.all() for one in spectra.values()):
            caption = _SPECTRA + (_TAKEN_UP if result.functions else "")
            yield _panel(caption, draw_spectra, spectra, sensors[0].unit).as_detail()
    for sensors in _by_unit(run, fitted=False):
        caption = "Residuals of the sensors not fitted."
        yield _panel(caption, _draw_residuals, result, run, sensors).as_detail()
    own = {path: one for path, one in result.functions.items() if path.startswith(run.prefix)}
    if own:
        faces = {one.face for one in own.values()}
        shown = [face for face in run.surface_temperature if face in faces or None in faces]
        # A flux that is its face's only condition is the net flux, which is then drawn already.
        is_flux = all(path.endswith(".flux") for path in own)
        alone = all(len(run.problem.boundaries.get(face, ())) == 1 for face in shown)
        yield from _surface_panels(run, shown, with_flux=not (is_flux and alone), is_fit=True)
    for estimate in own.values():
        if estimate.unit == "W/(m² K)" and estimate.face and run.times is not None:
            yield from _boiling_panels(run, estimate.face, estimate)
    units = {sensor.name: sensor.unit for sensor in run.sensors}
    for panel in _scaled_sensitivity_panels(run.times, units, run.sensitivities):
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
        yield _panel(caption, draw_readings, run, sensors)


def _draw_residuals(axes: Axes, result: FitResult, run: Run, sensors: Sequence[Sensor]) -> None:
    residuals = {one.name: run.residuals[one.name] for one in sensors}
    first = sensors[0]
    noise = result.noise * run.scales[first.name]
    if first.unit != result.noise_unit:
        own = result.sensor_noise.get(run.prefix + first.name)
        noise = own.level if own else first.noise or 0.0
    draw_residuals(axes, run.times, residuals, noise, first.unit)


def _surface_panels(
    run: Run, faces: Sequence[str], with_flux: bool, is_fit: bool = False
) -> Iterator[Panel]:
    if run.times is None or not faces:
        return
    mean = " Each is the mean over its face." if run.problem.body.dimensions > 1 else ""

    def draw(axes: Axes, is_flux: bool) -> None:
        # The errors take some solves, so they are not asked for unless this is drawn.
        values = run.net_flux if is_flux else run.surface_temperature
        errors = run.net_flux_std if is_flux else run.surface_temperature_std
        curves = {face: (np.asarray(run.times), values[face]) for face in faces}
        y_label = axis_label(_SURFACE_NAMES[is_flux], "W/m²" if is_flux else "T", run.problem)
        draw_banded_curves(axes, curves, errors, y_label)

    band = ", with its 95% band" if is_fit else ""
    for is_flux in (False, True)[: 1 + with_flux]:
        caption = f"{_SURFACE_NAMES[is_flux]}, from the model{band}.{mean}"
        yield _panel(caption, draw, is_flux).as_detail()


def _boiling_panels(run: Run, face: str, estimate: FunctionEstimate) -> Iterator[Panel]:
    """h and the flux against the surface temperature, where the data determine them."""
    is_history = list(estimate.axes) == ["time"]
    gaps = np.where(estimate.undetermined, np.nan, 0) if is_history else 0
    meaning = "against surface temperature: in a quench, the boiling curve."
    if is_history:
        name = "Heat transfer coefficient"
        curve = np.array([estimate.value, estimate.lower, estimate.upper]) + gaps
        y_label = axis_label(name, estimate.unit)
        yield _panel(
            f"{name} {meaning}", draw_against_surface, run, face, curve, y_label
        ).as_detail()

    def draw_outflow(axes: Axes) -> None:
        reach = BAND_DEVIATIONS * run.net_flux_std.get(face, 0 * run.net_flux[face])
        curve = np.outer([0, -1, 1], reach) - run.net_flux[face] + gaps
        draw_against_surface(axes, run, face, curve, axis_label(_OUTFLOW, "W/m²"))

    yield _panel(f"{_OUTFLOW} {meaning}", draw_outflow).as_detail()


def _scaled_sensitivity_panels(
    times: Float[np.ndarray, "times"] | None,
    units: Mapping[str, str],
    scaled: Mapping[str, Float[np.ndarray, "times sensors"]],
) -> Iterator[Panel]:
    """`units` has that of each sensor, in their order."""
    for unit in dict.fromkeys(units.values()) if scaled else ():
        columns = [index for index, own in enumerate(units.values()) if own == unit]
        arrays = {
            path: np.reshape(one, (-1, len(units)))[:, columns] for path, one in scaled.items()
        }
        sensors = [name for name, own in units.items() if own == unit]
        y_label = f"p ∂{'T' if unit == 'K' else 'y'}/∂p ({unit})"
        yield from _sensitivity_panels(times, sensors, _comparable(arrays), y_label)


def _sensitivity_panels(
    times: Float[np.ndarray, "times"] | None,
    sensors: Sequence[str],
    arrays: Mapping[str, Float[np.ndarray, "times sensors"]],
    y_label: str,
) -> Iterator[Panel]:
    meaning = (
        "An unknown p is well determined if its values are large beside the noise, and differ in "
        "shape from those of the others."
    )
    if times is None:
        sets = {path: dict(zip(sensors, one.T, strict=True)) for path, one in arrays.items()}
        yield _panel(f"Scaled sensitivities. {meaning}", draw_by_sensor, sets, y_label)
        return
    sizes = np.max([np.abs(one).max(axis=0) for one in arrays.values()], axis=0)
    for count, column in enumerate(sorted(np.argsort(-sizes)[:_MOST_SENSITIVITIES])):
        curves = {path: (times, one[:, column]) for path, one in arrays.items()}
        caption = f"Scaled sensitivities at {sensors[column]}. {meaning if count == 0 else ''}"
        yield _panel(caption, draw_curves, curves, TIME, y_label)


def _comparable(
    curves: Mapping[str, Float[np.ndarray, "times sensors"]],
) -> dict[str, Float[np.ndarray, "times sensors"]]:
    """Shrink, and say so, a curve that would flatten the rest, as a temperature's p often does."""
    peaks = {path: np.abs(one).max() for path, one in curves.items()}
    sizes = sorted(peak for peak in peaks.values() if 0 < peak < np.inf)
    shown = {}
    for path, one in curves.items():
        ratio = peaks[path] / sizes[-2] if len(sizes) > 1 else 1.0
        factor = 10 ** np.round(np.log10(ratio)) if 10 < ratio < np.inf else 1.0
        shown[path if factor == 1 else f"{path} ÷ {factor:g}"] = one / factor
    return shown


def _draw_named_residuals(
    axes: Axes,
    name: str,
    result: FitResult,
    sensors: Sequence[Sensor],
    reach: float,
) -> None:
    _draw_residuals(axes, result, result.run, sensors)
    axes.set_ylabel(f"{name}\n{axes.get_ylabel()}")
    if 0 < reach < np.inf:
        axes.set_ylim(-reach, reach)
