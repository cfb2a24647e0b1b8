"""Which plots a result gets."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffheat.inverse.result import Comparison, FitResult, Run
from diffheat.report.plots import axes as drawing
from diffheat.report.plots.axes import TIME, Series, titled
from diffheat.report.style import ROW_HEIGHT, WIDTH
from diffheat.report.tables import AXIS_UNITS, number

if TYPE_CHECKING:
    from diffheat.inverse.result import Sensitivities

_MOST_RUNS = 12
_MOST_CURVES = 48
_MOST_SENSITIVITIES = 4
_BAND = "The band counts the noise and any stated tolerances, but no fault in the model."
_RESIDUALS = "A model that fits leaves only noise, with no pattern."


class Panel(NamedTuple):
    """One plot. A `detail` is for the page, and too much for `plot`."""

    caption: str
    draw: Callable[[Axes], None]
    detail: bool = False


def panel(caption: str, draw: Callable[..., None], *arguments: Any, detail: bool = False) -> Panel:
    return Panel(caption, lambda axes: draw(axes, *arguments), detail)


def plot(result: Any) -> Figure:
    """The main plots of a `FitResult`, a `Comparison` or `Sensitivities`, in one pyplot figure."""
    from matplotlib import pyplot

    chosen = [one for one in panels(result) if not one.detail]
    size = (WIDTH, 0.85 * ROW_HEIGHT * len(chosen) + 0.5)
    figure, grid = pyplot.subplots(len(chosen), figsize=size, layout="constrained", squeeze=False)
    for one, axes in zip(chosen, grid[:, 0], strict=True):
        one.draw(axes)
    # A notebook shows each open figure, and then the returned one again.
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return figure


def panels(result: Any, references: Mapping[str, Series] | None = None) -> list[Panel]:
    """`references` are curves to draw beside the estimate of each path."""
    if isinstance(result, FitResult):
        return list(_fit_panels(result, references or {}))
    if isinstance(result, Comparison):
        return list(_comparison_panels(result, references or {}))
    return list(_plan_panels(result))


def solve_panels(run: Run) -> Iterator[Panel]:
    if run.times is not None or run.measured:
        yield _temperature_panel(run, "")
    yield from _surface_panels(run, list(run.surface_temperature), "", flux=True)


def batch_panels(results: Mapping[str, FitResult]) -> Iterator[Panel]:
    """Each unknown across logs that were fitted one by one."""
    first = next(iter(results.values()))
    problem = first.run.problem
    for path, estimate in first.parameters.items():
        numbers = {name: one.parameters[path] for name, one in results.items()}
        axis = titled(path, estimate.unit, problem)
        yield panel(f"{path} in each log, with 95% intervals.", drawing.intervals, numbers, axis)
    for path, function in first.functions.items():
        if len(function.axes) == 1:
            (along,) = function.axes
            found = {
                name: one.functions[path] for name, one in list(results.items())[:_MOST_CURVES]
            }
            series = {name: (one.axes[along], one.value) for name, one in found.items()}
            axes = titled(along.capitalize(), AXIS_UNITS[along], problem)
            which = "each log" if len(found) == len(results) else f"the first {len(found)} logs"
            up = titled(path, function.unit, problem)
            yield panel(f"{path} in {which}.", drawing.curves, series, axes, up)


def _fit_panels(result: FitResult, references: Mapping[str, Series]) -> Iterator[Panel]:
    problem = result.run.problem
    for path, estimate in result.functions.items():
        if len(estimate.axes) == 1:
            caption = f"The estimate of {path}. {_BAND}"
            caption += " Grey: the data say little or nothing." * bool(estimate.undetermined.any())
            known = references.get(path, {})
            for name, (_, values) in known.items():
                gap = number(np.nanmean(np.abs(values - estimate.value)), 3)
                caption += f" Its mean distance from {name} is {gap} {estimate.unit}."
            yield panel(caption, drawing.function, path, {"estimate": estimate}, problem, known)
    for index, run in enumerate(result.runs[:_MOST_RUNS]):
        lead = f"{run.source}: " if len(result.runs) > 1 else ""
        yield from (
            one._replace(detail=one.detail or index > 2) for one in _run_panels(result, run, lead)
        )
    if result.l_curve is not None:
        caption = "The L-curve: what each strength of smoothing costs in misfit."
        strength = result.settings.get("strength")
        yield panel(caption, drawing.l_curve, result.l_curve, strength, detail=True)


def _run_panels(result: FitResult, run: Run, lead: str) -> Iterator[Panel]:
    yield _temperature_panel(run, lead)
    fitted = {sensor.name for sensor in run.sensors if sensor.fit}
    groups = {True: f"Residuals. {_RESIDUALS}", False: "Residuals of the sensors not fitted."}
    for is_fitted, caption in groups.items():
        chosen = {name: one for name, one in run.residuals.items() if (name in fitted) == is_fitted}
        if chosen:
            arguments = (run.times, chosen, result.noise)
            yield panel(lead + caption, drawing.residuals, *arguments, detail=not is_fitted)
    own = {path: one for path, one in result.functions.items() if path.startswith(run.prefix)}
    if own:
        faces = {one.face for one in own.values()}
        shown = [face for face in run.surface_temperature if face in faces or None in faces]
        is_flux = all(path.endswith(".flux") for path in own)
        alone = all(len(run.problem.boundaries.get(face, ())) == 1 for face in shown)
        yield from _surface_panels(run, shown, lead, flux=not (is_flux and alone))
    for estimate in own.values():
        if estimate.unit == "W/(m² K)" and estimate.face and run.times is not None:
            yield from _boiling_panels(run, estimate, lead)
    names = [sensor.name for sensor in run.sensors]
    for one in _sensitivity_panels(run.times, names, run.sensitivities):
        yield Panel(lead + one.caption, one.draw, detail=True)


def _temperature_panel(run: Run, lead: str) -> Panel:
    caption = (
        "Measured and modelled temperatures." if run.measured else "The sensors' temperatures."
    )
    if run.measured and run.times is not None and len(run.sensors) > 1:
        caption += " The model is the thin line."
    return panel(lead + caption, drawing.temperatures, run)


def _surface_panels(run: Run, faces: list[str], lead: str, flux: bool) -> Iterator[Panel]:
    if run.times is None or not faces:
        return
    mean = " Each is the mean over its face." * (run.problem.body.dimensions > 1)
    kinds = [("Surface temperature", "T", run.surface_temperature)]
    kinds += [("Net flux into the body", "W/m²", run.net_flux)] * flux
    for name, unit, values in kinds:
        series = {face: (run.times, values[face]) for face in faces}
        axis = titled(name, unit, run.problem)
        caption = f"{lead}{name}, from the model.{mean}"
        yield panel(caption, drawing.curves, series, TIME, axis, detail=True)


def _boiling_panels(run: Run, estimate: Any, lead: str) -> Iterator[Panel]:
    """h and the flux against the surface temperature, where the data determine them."""
    face, outflow = estimate.face, -run.net_flux[estimate.face]
    curves = {}
    if list(estimate.axes) == ["time"]:
        outflow = np.where(estimate.undetermined, np.nan, outflow)
        coefficient = np.where(estimate.undetermined, np.nan, estimate.value)
        curves["Heat transfer coefficient"] = (coefficient, estimate.unit)
    curves["Heat flux out of the body"] = (outflow, "W/m²")
    for name, (values, unit) in curves.items():
        caption = f"{lead}{name} against surface temperature: in a quench, the boiling curve."
        arguments = (run, face, values, titled(name, unit))
        yield panel(caption, drawing.against_surface, *arguments, detail=True)


def _sensitivity_panels(
    times: Any, sensors: list[str], scaled: Mapping[str, np.ndarray]
) -> Iterator[Panel]:
    if not scaled:
        return
    axis = "p ∂T/∂p (K)"
    meaning = (
        "An unknown p is well determined if its values are large beside the noise, and differ in "
        "shape from those of the others."
    )
    arrays = _comparable(
        {path: np.reshape(one, (-1, len(sensors))) for path, one in scaled.items()}
    )
    if times is None:
        sets = {path: dict(zip(sensors, one.T, strict=True)) for path, one in arrays.items()}
        yield panel(f"Scaled sensitivities. {meaning}", drawing.by_sensor, sets, axis)
        return
    sizes = np.max([np.abs(one).max(axis=0) for one in arrays.values()], axis=0)
    for count, column in enumerate(sorted(np.argsort(-sizes)[:_MOST_SENSITIVITIES])):
        series = {path: (times, one[:, column]) for path, one in arrays.items()}
        caption = f"Scaled sensitivities at {sensors[column]}. {meaning * (count == 0)}"
        yield panel(caption, drawing.curves, series, TIME, axis)


def _comparable(curves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Shrink, and say so, a curve that would flatten the rest, as a temperature's p often does."""
    peaks = {path: np.abs(one).max() for path, one in curves.items()}
    sizes = sorted(peak for peak in peaks.values() if 0 < peak < np.inf)
    shown = {}
    for path, one in curves.items():
        ratio = peaks[path] / sizes[-2] if len(sizes) > 1 else 1.0
        factor = 10 ** np.round(np.log10(ratio)) if 10 < ratio < np.inf else 1.0
        shown[path if factor == 1 else f"{path} ÷ {factor:g}"] = one / factor
    return shown


def _plan_panels(plan: "Sensitivities") -> Iterator[Panel]:
    return _sensitivity_panels(plan.times, list(plan.sensors), plan.scaled)


def _comparison_panels(comparison: Comparison, references: Mapping[str, Series]) -> Iterator[Panel]:
    results = comparison.results
    first = next(iter(results.values()))
    for path, estimate in first.functions.items():
        if len(estimate.axes) == 1:
            estimates = {name: one.functions[path] for name, one in results.items()}
            arguments = (path, estimates, first.run.problem, references.get(path, {}))
            yield panel(f"{path} by each {comparison.of}.", drawing.function, *arguments)
    yield _temperature_panel(first.run, f"{next(iter(results))}: ")
    # One scale for all, or a poor fit would look like a good one.
    fitted = [sensor.name for sensor in first.run.sensors if sensor.fit]
    misfits = {name: {s: one.run.residuals[s] for s in fitted} for name, one in results.items()}
    reach = max(np.nanmax(np.abs(list(one.values()))) for one in misfits.values())
    for name, values in misfits.items():
        draw = functools.partial(_named_residuals, name, results[name], values, 1.05 * reach)
        yield Panel(f"Residuals of {name}.", draw, detail=comparison.of == "method")


def _named_residuals(name: str, result: FitResult, values: Any, reach: float, axes: Axes) -> None:
    drawing.residuals(axes, result.run.times, values, result.noise)
    axes.set_ylabel(f"{name}\n{axes.get_ylabel()}")
    if 0 < reach < np.inf:
        axes.set_ylim(-reach, reach)
