"""Figures of a cylinder in (r, z): its field, and an unknown that varies along a face."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from diffheat.inverse.result import FunctionEstimate
from diffheat.model.problem import Problem, Sensor
from diffheat.report.style import (
    INK,
    TEMPERATURE_MAP,
    WIDTH,
    colour,
    label,
    name_point,
    new_figure,
    thinned,
)
from diffheat.solvers.base import Method
from diffheat.solvers.field import Section, solve_section
from diffheat.solvers.mesh.tensor import cylinder_of

_PANELS = 4
_MOST_LINES = 5


def field_figures(
    problem: Problem, times: Any, sensors: Sequence[Sensor] = (), method: Method | None = None
) -> list[tuple[str, Figure]]:
    """Contours of the temperature, with a caption. `times[0]` is the start; None is steady."""
    section = solve_section(problem, times, method)
    frames = _telling_frames(section)
    width, height = np.ptp(section.r), np.ptp(section.z)
    aspect = float(np.clip(height / width, 0.3, 3.0))
    columns = 2 if aspect < 1 and len(frames) == _PANELS else len(frames)
    rows = len(frames) // columns
    size = WIDTH, 0.6 + rows * (0.5 + min(4.0, aspect * (WIDTH - 2) / columns))
    options = {"figsize": size, "layout": "compressed"}
    figure, panels = new_figure(rows, columns, **options)
    shown = section.temperature[frames]
    slack = 1e-9 * max(np.abs(shown).max(), 1.0)
    levels = MaxNLocator(16).tick_values(shown.min() - slack, shown.max() + slack)
    for axes, frame in zip(np.ravel(panels), frames, strict=True):
        values = section.temperature[frame].T
        filled = axes.contourf(section.r, section.z, values, levels, cmap=TEMPERATURE_MAP)
        axes.set(xlabel="r (m)", ylabel="z (m)", box_aspect=aspect)
        axes.locator_params(axis="x", nbins=2 if columns > 2 else 4)
        axes.label_outer()
        if section.times is not None:
            axes.set_title(f"t = {section.times[frame]:.4g} s", fontsize="medium")
        _mark(axes, problem, sensors, named=frame == frames[0])
    unit = "°C" if problem.temperature_unit == "C" else "K"
    figure.colorbar(filled, ax=panels, label=f"Temperature ({unit})")
    scale = "" if np.isclose(aspect, height / width) else ", not to scale"
    return [(f"The temperature over the cylinder's section{scale}.", figure)]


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


def _mark(axes: Any, problem: Problem, sensors: Sequence[Sensor], named: bool) -> None:
    body, scope = cylinder_of(problem), problem.scope(np)
    for edge in body.interfaces(scope)[1:-1]:
        draw = axes.axvline if body.axis == "r" else axes.axhline
        draw(edge, color="white", linewidth=0.8, linestyle="--")
    middle = np.mean([body.extent(scope)[name] for name in "rz"], axis=1)
    for sensor in sensors:
        at = sensor.location(scope)
        axes.plot(
            *at, "o", color="white", markeredgecolor=INK, markersize=5, clip_on=False, zorder=3
        )
        if named:
            left, below = at > middle
            name_point(axes, sensor.name, at, left, below)


def history_map(path: str, estimate: FunctionEstimate) -> Figure:
    """An unknown over time and position as a map, and below it at some positions with its band."""
    time, position = estimate.axes["time"], estimate.axes["position"]
    along = {"inner": "z", "outer": "z", "bottom": "r", "top": "r"}.get(estimate.face or "")
    quantity = label(path) + (f"\n({estimate.unit})" if estimate.unit else "")
    figure, (above, below) = new_figure(2)
    below.sharex(above)
    kept = thinned(*estimate.value.T)
    value, doubtful = estimate.value[kept], estimate.undetermined[kept]
    trusted = value if doubtful.all() else value[~doubtful]
    limits = {"vmin": trusted.min(), "vmax": trusted.max()}
    # The estimate is linear between its points, and is drawn so.
    fine = np.union1d(np.linspace(position[0], position[-1], 100), position)
    spread = np.stack([np.interp(fine, position, unit) for unit in np.eye(len(position))], axis=1)
    image = above.pcolormesh(time[kept], fine, spread @ value.T, rasterized=True, **limits)
    figure.colorbar(image, ax=above, label=quantity)
    if doubtful.any():
        above.contourf(time[kept], position, 1.0 * doubtful.T, [0.5, 2], colors="white", alpha=0.7)
        above.set_title("Pale where the data do not determine it", fontsize="small")
    above.set(ylabel=f"{along or 'Position'} (m)", ylim=position[[0, -1]])
    lines = np.unique(np.linspace(0, len(position) - 1, _MOST_LINES).round().astype(int))
    for number, index in enumerate(lines):
        band = estimate.lower[kept][:, index], estimate.upper[kept][:, index]
        name = f"{along or 'position'} = {position[index]:.4g} m"
        below.fill_between(time[kept], *band, color=colour(number), alpha=0.2, linewidth=0)
        below.plot(time[kept], value[:, index], color=colour(number), label=name)
    margin = 0.15 * np.ptp(trusted) + 1e-9 * np.abs(trusted).max() + 1e-300
    below.set_ylim(trusted.min() - margin, trusted.max() + margin)
    below.set(xlabel="Time (s)", ylabel=quantity, xlim=time[[0, -1]])
    below.legend(title="With 95% bands", fontsize="small", title_fontsize="small")
    return figure
