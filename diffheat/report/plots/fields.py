"""Figures of the temperature throughout a body."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from diffheat.inverse.result import FitResult, Run
from diffheat.model.bodies import Cylinder
from diffheat.report.plots import axes as drawing
from diffheat.report.style import INK, TEMPERATURE_MAP, colour, new_figure
from diffheat.report.tables import number
from diffheat.solvers.solve import solve

_PROFILES = 6


def field_figures(run: Run, method: Any) -> list[tuple[str, Figure]]:
    """Captions and figures. Each costs one more solve."""
    arguments = (run.problem, run.times, run.sensors, method)
    if run.problem.body.dimensions == 1:
        return [("Temperature through the body.", _profiles(run, method))]
    if isinstance(run.problem.body, Cylinder):
        from diffheat.report.plots import cylinder as cylinder_plots

        return cylinder_plots.field_figures(*arguments)
    from diffheat.report.plots import plate as plate_plots

    return plate_plots.field_figures(*arguments)


def history_maps(result: FitResult) -> list[tuple[str, Figure]]:
    maps = {path: one for path, one in result.functions.items() if len(one.axes) > 1}
    if not maps:
        return []
    from diffheat.report.plots.cylinder import history_map

    return [(f"{path} over time and position.", history_map(path, maps[path])) for path in maps]


def _profiles(run: Run, method: Any) -> Figure:
    figure, axes = new_figure()
    if run.times is None:
        solution = solve(run.problem, method=method)
        drawing.line(axes, solution.positions, solution.temperature, color=colour(0))
        at = [sensor.location(run.problem.scope(np))[0] for sensor in run.sensors]
        axes.plot(at, np.ravel(list(run.modelled.values())), "o", color=INK, label="sensors")
    else:
        start, last = run.times[0], len(run.times) - 1
        rows = np.unique(np.ceil(np.linspace(0, last, _PROFILES + 1)[1:]).astype(int))
        solution = solve(run.problem, run.times[rows], start=start, method=method)
        for count, values in enumerate(np.asarray(solution.temperature)):
            shade = colormaps[TEMPERATURE_MAP](0.8 * (count + 1) / len(rows))
            name = f"{number(run.times[rows[count]])} s"
            drawing.line(axes, solution.positions, values, name, color=shade)
    across = f"{run.problem.body.coordinates[0]} (m)"
    drawing.finish(axes, across, drawing.titled("Temperature", "T", run.problem))
    return figure
