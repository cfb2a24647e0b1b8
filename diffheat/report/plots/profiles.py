"""The figure of a body in one dimension: its temperature against position."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps

from diffheat.report.plots.axes import draw_line, finish
from diffheat.report.plots.labels import Measure
from diffheat.report.prefixes import amount
from diffheat.report.style import INK, TEMPERATURE_MAP, CaptionedFigure, colour, new_figure

if TYPE_CHECKING:
    from diffheat.inverse.result import Run
    from diffheat.solvers.field import TemperatureProfiles

_PALEST = 0.8  # Beyond this fraction, the colour map hardly shows on white.


def profile_figure(profiles: TemperatureProfiles, run: Run) -> CaptionedFigure:
    """A line for each frame. A steady one has the run's sensors on it."""
    figure, axes = new_figure()
    if profiles.times is None:
        draw_line(axes, profiles.positions, profiles.temperature[0], color=colour(0))
        thermometers = [sensor for sensor in run.sensors if sensor.reads_temperature]
        at = [sensor.location(run.problem.scope(np))[0] for sensor in thermometers]
        readings = [run.modelled[sensor.name][0] for sensor in thermometers]
        axes.plot(at, readings, "o", color=INK, label="sensors" if at else None)
    else:
        for frame, time in enumerate(profiles.times):
            shade = colormaps[TEMPERATURE_MAP](_PALEST * (frame + 1) / len(profiles.times))
            name = amount(time, "s", 4)
            draw_line(axes, profiles.positions, profiles.temperature[frame], name, color=shade)
    x_label = Measure("Depth, x" if run.problem.body.coordinates == ("x",) else "Radius, r", "m")
    finish(axes, x_label, Measure("Temperature", "T", run.problem))
    return CaptionedFigure("Temperature through the body.", figure)
