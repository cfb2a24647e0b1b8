"""Figures of a cylinder in (r, z): its field, and an unknown that varies along a face."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.report.names import name_of
from diffheat.report.plots.axes import shade
from diffheat.report.plots.labels import TIME, Measure, axis_label, name_axis, name_colours
from diffheat.report.prefixes import amount
from diffheat.report.style import (
    INK,
    TEMPERATURE_MAP,
    WIDTH,
    AnswerFigure,
    CaptionedFigure,
    colour,
    name_point,
    new_figure,
    thinned,
)

if TYPE_CHECKING:
    from diffheat.inverse.result import FitResult, FunctionEstimate
    from diffheat.solvers.field import Section

_PANELS = 4
_MOST_LINES = 5
_ALONG_FACE = {"inner": "z", "outer": "z", "bottom": "r", "top": "r"}


def section_figure(
    section: Section, problem: Problem, sensors: Sequence[Sensor] = ()
) -> CaptionedFigure:
    """Contours of the temperature in a few frames, on one scale of colours."""
    frames = _telling_frames(section)
    true_aspect = np.ptp(section.z) / np.ptp(section.r)
    aspect = float(np.clip(true_aspect, 0.3, 3.0))
    columns = 2 if aspect < 1 and len(frames) == _PANELS else len(frames)
    rows = len(frames) // columns
    height = 0.6 + rows * (0.5 + min(4.0, aspect * (WIDTH - 2) / columns))
    figure, panels = new_figure(rows, columns, figsize=(WIDTH, height), layout="compressed")
    shown = section.temperature[frames]
    slack = 1e-9 * max(np.abs(shown).max(), 1.0)  # A uniform field needs levels too.
    levels = MaxNLocator(16).tick_values(shown.min() - slack, shown.max() + slack)
    for axes, frame in zip(np.ravel(panels), frames, strict=True):
        values = section.temperature[frame].T
        filled = axes.contourf(section.r, section.z, values, levels, cmap=TEMPERATURE_MAP)
        axes.set_box_aspect(aspect)
        name_axis(axes.xaxis, Measure("r", "m"))
        name_axis(axes.yaxis, Measure("z", "m"))
        axes.locator_params(axis="x", nbins=2 if columns > 2 else 4)
        axes.label_outer()
        if section.times is not None:
            axes.set_title(f"t = {amount(section.times[frame], 's', 4)}", fontsize="medium")
        _mark_layers_and_sensors(axes, problem, sensors, named=frame == frames[0])
    figure.colorbar(filled, ax=panels, label=axis_label("Temperature", "T", problem))
    scale = "" if np.isclose(aspect, true_aspect) else ", not to scale"
    return CaptionedFigure(f"The temperature over the cylinder's section{scale}.", figure)


def _telling_frames(section: Section) -> list[int]:
    """Frames that divide the whole change of the field about equally; the last is among them."""
    count = len(section.temperature)
    if count <= _PANELS + 1:
        return list(range(min(1, count - 1), count))
    steps = np.abs(np.diff(section.temperature, axis=0)).mean(axis=(1, 2)) + 1e-300
    frames = [0]
    for panel in range(1, _PANELS):
        reached = np.searchsorted(np.cumsum(steps), steps.sum() * (panel - 0.3) / _PANELS) + 1
        frames.append(int(np.clip(reached, frames[-1] + 1, count - 1 - _PANELS + panel)))
    return [*frames[1:], count - 1]


def _mark_layers_and_sensors(
    axes: Axes, problem: Problem, sensors: Sequence[Sensor], named: bool
) -> None:
    body = problem.layered_body
    scope = problem.scope(np)
    draw_interface = axes.axvline if body.axis == "r" else axes.axhline
    for interface in body.interfaces(scope)[1:-1]:
        draw_interface(float(interface), color="white", linewidth=0.8, linestyle="--")
    middle_r, middle_z = np.mean([body.extent(scope)[name] for name in "rz"], axis=1)
    for sensor in sensors:
        r, z = map(float, sensor.location(scope))
        axes.plot(
            r, z, "o", color="white", markeredgecolor=INK, markersize=5, clip_on=False, zorder=3
        )
        if named:
            name_point(axes, sensor.name, (r, z), (middle_r, middle_z))


def history_maps(result: FitResult) -> list[CaptionedFigure]:
    """A figure for each unknown of both time and position."""
    problem = result.run.problem
    return [
        AnswerFigure(
            f"{name_of(path, problem)}, over time and position.",
            history_map(path, estimate, problem),
        )
        for path, estimate in result.functions.items()
        if len(estimate.axes) > 1
    ]


def history_map(path: str, estimate: FunctionEstimate, problem: Problem | None = None) -> Figure:
    """An unknown over time and position as a map, and below it at some positions with its band."""
    kept = thinned(*estimate.value.T)
    time = estimate.axes["time"][kept]
    position = estimate.axes["position"]
    value = estimate.value[kept]
    undetermined = estimate.undetermined[kept]
    trusted = value if undetermined.all() else value[~undetermined]
    along = _ALONG_FACE.get(estimate.face or "")
    quantity = Measure(name_of(path, problem), estimate.unit, problem)
    figure, (above, below) = new_figure(2)
    below.sharex(above)

    # The estimate is linear between its points, and is drawn so.
    fine = np.union1d(np.linspace(position[0], position[-1], 100), position)
    hats = np.stack([np.interp(fine, position, unit) for unit in np.eye(len(position))], axis=1)
    image = above.pcolormesh(
        time, fine, hats @ value.T, rasterized=True, vmin=trusted.min(), vmax=trusted.max()
    )
    name_colours(figure.colorbar(image, ax=above), quantity)
    if undetermined.any():
        veil = undetermined.T.astype(float)
        above.contourf(time, position, veil, [0.5, 2], colors="white", alpha=0.7)
        above.set_title("Pale where the data do not determine it", fontsize="small")
    above.set(ylim=position[[0, -1]])
    name_axis(above.yaxis, Measure(along or "Position", "m"))

    lines = np.unique(np.linspace(0, len(position) - 1, _MOST_LINES).round().astype(int))
    for number, index in enumerate(lines):
        lower = estimate.lower[kept][:, index]
        upper = estimate.upper[kept][:, index]
        name = f"{along or 'position'} = {amount(position[index], 'm', 4)}"
        below.fill_between(time, lower, upper, color=colour(number), alpha=0.2, linewidth=0)
        below.plot(time, value[:, index], color=colour(number), label=name)
    margin = 0.15 * np.ptp(trusted) + 1e-9 * np.abs(trusted).max() + 1e-300
    below.set_ylim(trusted.min() - margin, trusted.max() + margin)
    shade(below, time, np.asarray(undetermined.all(axis=1)), "undetermined")
    below.set(xlim=time[[0, -1]])
    name_axis(below.xaxis, TIME)
    name_axis(below.yaxis, quantity)
    below.legend(title="With 95% bands", fontsize="small", title_fontsize="small")
    return figure
