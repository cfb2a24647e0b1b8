"""Figures of a plate: its field, and the temperature and flux along its edges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from diffheat.model.plate.body import Plate
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem, Sensor
from diffheat.report.style import (
    GREY,
    INK,
    TEMPERATURE_MAP,
    WIDTH,
    colour,
    label,
    name_point,
    new_figure,
)
from diffheat.solvers.base import Method
from diffheat.solvers.solve import solve

_GRID = 61
_MOST_NAMES = 16


def field_figures(
    problem: Problem,
    times: Any = None,
    sensors: Sequence[Sensor] = (),
    method: Method | None = None,
) -> list[tuple[str, Figure]]:
    """Contours of the temperature, and profiles along the edges, each with a caption."""
    assert isinstance(problem.body, Plate)
    shape = problem.body.shape(problem.scope(np))
    count = int(np.clip(600 // len(shape.names), 4, 60))
    # Closer together toward the corners, but never on one, where the flux has two values.
    shares = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    rim = shape.sides.column().point(shares[None])
    grid = shape.lattice(_GRID)
    points = np.concatenate([rim.ravel(), grid[shape.contains(grid)]])
    solution = solve(problem, None, np.column_stack([points.real, points.imag]), method=method)
    temperature, flow = np.asarray(solution.temperature), np.asarray(solution.heat_flux) @ [1, 1j]
    inward = 1j * shape.sense[:, None] * shape.sides.column().tangent(shares[None])
    inflow = (flow[: rim.size].reshape(rim.shape) * inward.conj()).real
    unit = "Temperature (°C)" if problem.temperature_unit == "C" else "Temperature (K)"
    contours, caption = _contours(shape, points, temperature, unit)
    _mark(contours.axes[0], problem, shape, sensors)
    profiles = _profiles(shape, shares, temperature[: rim.size].reshape(rim.shape), inflow, unit)
    return [
        (caption, contours),
        ("The temperature and the heat flux along the edges, in the order listed.", profiles),
    ]


def _outline(shape: Shape) -> Path:
    """Each loop with the plate on its left, so that holes are left out of the fill."""
    loops = []
    for loop in range(len(shape.loops)):
        sides = np.flatnonzero(shape.loop_of == loop)
        points = shape.sides.pick(sides).column().point(np.linspace(0, 1, 49)[None]).ravel()
        points = points[:: int(shape.sense[sides[0]])]
        loops.append(Path(np.column_stack([points.real, points.imag]), closed=True))
    return Path.make_compound_path(*loops)


def _contours(
    shape: Shape, points: np.ndarray, values: np.ndarray, unit: str
) -> tuple[Figure, str]:
    span = shape.box[1] - shape.box[0]
    aspect = float(np.clip(span.imag / span.real, 0.15, 4.0))
    figure, axes = new_figure(figsize=(WIDTH, 1 + min(5.0, 6 * aspect)), layout="compressed")
    low, high = values.min(), values.max()
    # Errors far below one level must not add a level beyond a held temperature.
    slack, least = 1e-4 * (high - low), 1e-7 * max(abs(low), abs(high), 1.0)
    levels = MaxNLocator(20).tick_values(low + slack, max(high - slack, low + least))
    values = np.clip(values, levels[0] + least / 100, levels[-1] - least / 100)
    filled = axes.tricontourf(points.real, points.imag, values, levels, cmap=TEMPERATURE_MAP)
    edge = PathPatch(_outline(shape), facecolor="none", edgecolor=INK, zorder=2)
    axes.add_patch(edge)
    filled.set_clip_path(edge)
    low, high = shape.box[0] - 0.03 * span, shape.box[1] + 0.03 * span
    axes.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag), box_aspect=aspect)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.grid(False)
    figure.colorbar(filled, ax=axes, label=unit)
    scale = "" if np.isclose(aspect, span.imag / span.real) else ", not to scale"
    return figure, f"The temperature over the plate{scale}."


def _mark(axes: Any, problem: Problem, shape: Shape, sensors: Sequence[Sensor]) -> None:
    middle = sum(shape.box) / 2
    for sensor in sensors:
        x, y = sensor.location(problem.scope(np))
        axes.plot(x, y, "o", color="white", markeredgecolor=INK, markersize=5, zorder=3)
        if len(sensors) <= _MOST_NAMES:
            left, below = x > middle.real, y > middle.imag
            name_point(axes, sensor.name, (x, y), left, below)


def _profiles(
    shape: Shape, shares: np.ndarray, temperature: np.ndarray, inflow: np.ndarray, unit: str
) -> Figure:
    figure, (above, below) = new_figure(2, figsize=(WIDTH, 5.5))
    below.sharex(above)
    lengths = shape.sides.length
    distance = (np.cumsum(lengths) - lengths)[:, None] + lengths[:, None] * shares
    for number, name in enumerate(dict.fromkeys(shape.names)):
        sides = shape.sides_of(name)
        for axes, values in ((above, temperature), (below, inflow)):
            lines = axes.plot(distance[sides].T, values[sides].T, color=colour(number))
            lines[0].set_label(label(name) if number < _MOST_NAMES else "_")
    # The flux is infinite at some corners, and would flatten the rest.
    middle = inflow[:, (shares > 0.01) & (shares < 0.99)]
    margin = 0.15 * np.ptp(middle) + 1e-6 * (1 + np.abs(middle).max())
    below.set_ylim(middle.min() - margin, middle.max() + margin)
    below.axhline(0, color=GREY, linewidth=0.5, zorder=1)
    above.set(ylabel=unit)
    below.set(xlabel="Distance along the edges (m)", ylabel="Flux into the plate (W/m²)")
    above.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
    return figure
