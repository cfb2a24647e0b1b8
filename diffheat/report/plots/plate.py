"""Figures of a plate: its field, and the temperature and flux along its edges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.report.plots.labels import Measure, axis_label, name_axis
from diffheat.report.style import (
    GREY,
    INK,
    TEMPERATURE_MAP,
    WIDTH,
    AnswerFigure,
    CaptionedFigure,
    colour,
    label,
    name_point,
    new_figure,
)

if TYPE_CHECKING:
    from diffheat.solvers.field import SampledPlate

_MOST_NAMES = 16
# The flux is infinite at some corners, so this fraction of a side at each end sets no scale.
_NEAR_CORNER = 0.01


def plate_figures(
    field: SampledPlate, problem: Problem, sensors: Sequence[Sensor] = ()
) -> list[CaptionedFigure]:
    """Contours of the temperature, and profiles along the edges."""
    temperature_label = axis_label("Temperature", "T", problem)
    contours = _contours(field, temperature_label)
    _mark_sensors(contours.figure.axes[0], problem, field.shape, sensors)
    return [contours, _edge_profiles(field, temperature_label)]


def _outline(shape: Shape) -> Path:
    """Each loop with the plate on its left, so that holes are left out of the fill."""
    loops = []
    for loop in range(len(shape.loops)):
        sides = np.flatnonzero(shape.loop_of == loop)
        points = shape.sides.pick(sides).column().point(np.linspace(0, 1, 49)[None]).ravel()
        points = points[:: int(shape.sense[sides[0]])]
        loops.append(Path(np.column_stack([points.real, points.imag]), closed=True))
    return Path.make_compound_path(*loops)


def _contours(field: SampledPlate, temperature_label: str) -> CaptionedFigure:
    lower_left, upper_right = map(complex, field.shape.box)
    span = upper_right - lower_left
    true_aspect = span.imag / span.real
    aspect = float(np.clip(true_aspect, 0.15, 4.0))
    figure, axes = new_figure(figsize=(WIDTH, 1 + min(5.0, 6 * aspect)), layout="compressed")
    low = field.temperature.min()
    high = field.temperature.max()
    # Errors far below one level must not add a level beyond a Dirichlet edge's temperature.
    slack = 1e-4 * (high - low)
    least = 1e-7 * max(abs(low), abs(high), 1.0)  # A uniform field needs levels too.
    levels = MaxNLocator(20).tick_values(low + slack, max(high - slack, low + least))
    values = np.clip(field.temperature, levels[0] + least / 100, levels[-1] - least / 100)
    points = field.points
    filled = axes.tricontourf(points.real, points.imag, values, levels, cmap=TEMPERATURE_MAP)
    edge = PathPatch(_outline(field.shape), facecolor="none", edgecolor=INK, zorder=2)
    axes.add_patch(edge)
    filled.set_clip_path(edge)
    view = np.array([lower_left - 0.03 * span, upper_right + 0.03 * span])
    axes.set(xlim=view.real, ylim=view.imag, box_aspect=aspect)
    name_axis(axes.xaxis, Measure("x", "m"))
    name_axis(axes.yaxis, Measure("y", "m"))
    axes.grid(False)
    figure.colorbar(filled, ax=axes, label=temperature_label)
    scale = "" if np.isclose(aspect, true_aspect) else ", not to scale"
    return AnswerFigure(f"The temperature over the plate{scale}.", figure)


def _mark_sensors(axes: Axes, problem: Problem, shape: Shape, sensors: Sequence[Sensor]) -> None:
    middle = sum(map(complex, shape.box)) / 2
    for sensor in sensors:
        x, y = map(float, sensor.location(problem.scope(np)))
        axes.plot(x, y, "o", color="white", markeredgecolor=INK, markersize=5, zorder=3)
        if len(sensors) <= _MOST_NAMES:
            name_point(axes, sensor.name, (x, y), (middle.real, middle.imag))


def _edge_profiles(field: SampledPlate, temperature_label: str) -> CaptionedFigure:
    figure, (above, below) = new_figure(2, figsize=(WIDTH, 5.5))
    below.sharex(above)
    lengths = field.shape.sides.length
    distance = (np.cumsum(lengths) - lengths)[:, None] + lengths[:, None] * field.fractions
    for number, name in enumerate(dict.fromkeys(field.shape.names)):
        sides = field.shape.sides_of(name)
        for axes, values in ((above, field.edge_temperature), (below, field.edge_flux)):
            lines = axes.plot(distance[sides].T, values[sides].T, color=colour(number))
            lines[0].set_label(label(name) if number < _MOST_NAMES else "_")
    inner = (field.fractions > _NEAR_CORNER) & (field.fractions < 1 - _NEAR_CORNER)
    flux = field.edge_flux[:, inner]
    margin = 0.15 * np.ptp(flux) + 1e-6 * (1 + np.abs(flux).max())
    below.set_ylim(flux.min() - margin, flux.max() + margin)
    below.axhline(0, color=GREY, linewidth=0.5, zorder=1)
    above.set(ylabel=temperature_label)
    name_axis(below.xaxis, Measure("Distance along the edges", "m"))
    name_axis(below.yaxis, Measure("Heat flux into the plate", "W/m²"))
    above.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
    caption = "The temperature and the heat flux along the edges, in the order listed."
    return CaptionedFigure(caption, figure)
