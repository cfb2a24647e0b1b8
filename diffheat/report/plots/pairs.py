"""A posterior's draws: the numbers in pairs, and some draws of each function."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from diffheat.report.formatting import AXIS_UNITS, unit_text
from diffheat.report.style import (
    INK,
    ROW_HEIGHT,
    SHADE,
    WIDTH,
    CaptionedFigure,
    colour,
    label,
    thinned,
)

if TYPE_CHECKING:
    from diffheat.inverse.posterior.result import Marginal, SampleResult

_MOST_NUMBERS = 6  # More would leave each panel under an inch wide.
_MOST_DOTS = 2000
_CURVES = 30
_BINS = 40
_CELL = 1.7  # The height of a row of pairs, in inches.
_TICKS = 3


def pairs_figure(result: SampleResult) -> CaptionedFigure:
    """For the page. It shows what `result.plot()` does."""
    figure = Figure(figsize=(WIDTH, sum(_heights(result))), layout="constrained")
    _draw(figure, result)
    shown = _numbers(result)
    sentences = []
    if shown:
        sentences.append(
            "The posterior of each number, with its 95% interval shaded, and the draws of each "
            "pair. Black marks the best fit."
        )
    if left_out := len(_varying(result)) - len(shown):
        sentences.append(f"{left_out} more numbers are not shown.")
    if result.fit.functions:
        sentences.append(f"{_CURVES} draws of each function, with its estimate in black.")
    return CaptionedFigure(" ".join(sentences), figure)


def pyplot_posterior(result: SampleResult) -> Figure:
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(WIDTH, sum(_heights(result))), layout="constrained")
    _draw(figure, result)
    # A notebook shows each open figure, and then the returned one again.
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return figure


def _varying(result: SampleResult) -> dict[str, Marginal]:
    numbers = {**result.parameters, **result.derived}
    return {path: one for path, one in numbers.items() if one.interval[0] < one.interval[1]}


def _numbers(result: SampleResult) -> dict[str, Marginal]:
    return dict(list(_varying(result).items())[:_MOST_NUMBERS])


def _heights(result: SampleResult) -> list[float]:
    """Of each function's panel, and then of the pairs."""
    heights = [ROW_HEIGHT] * len(result.fit.functions)
    if (count := len(_numbers(result))) or not heights:
        heights.append(float(np.clip(_CELL * count + 1, ROW_HEIGHT, WIDTH)))
    return heights


def _draw(figure: Figure, result: SampleResult) -> None:
    heights = _heights(result)
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for part, path in zip(parts, result.fit.functions, strict=False):
        _draw_function(part.subplots(), result, path)
    if _numbers(result):
        _draw_pairs(parts[-1], result)


def _titled(name: str, unit: str, gap: str = " ") -> str:
    return f"{label(name)}{gap}({label(unit)})" if unit else label(name)


def _draw_pairs(figure: FigureBase, result: SampleResult) -> None:
    numbers = _numbers(result)
    paths = list(numbers)
    best = {**result.fit.parameters, **result.fit.derived}
    grid = figure.subplots(len(paths), len(paths), sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        across, up = paths[column], paths[row]
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.axvspan(*numbers[across].interval, color=SHADE)
            axes.hist(result[across], _BINS, color=colour(0), histtype="stepfilled")
            axes.axvline(best[across].value, color=INK, linewidth=1)
            axes.set_yticks([])
        else:
            kept = slice(None, None, -(-len(result[up]) // _MOST_DOTS))
            dots = result[across][kept], result[up][kept]
            axes.plot(*dots, ".", color=colour(0), markersize=2, alpha=0.3, rasterized=True)
            axes.plot(best[across].value, best[up].value, "+", color=INK, markersize=9)
            axes.yaxis.set_major_locator(MaxNLocator(_TICKS))
            axes.tick_params(labelleft=column == 0)
            if column == 0:
                axes.set_ylabel(_titled(up, numbers[up].unit, "\n"), fontsize="small")
        axes.xaxis.set_major_locator(MaxNLocator(_TICKS))
        axes.tick_params(labelsize="small")
        if row == len(paths) - 1:
            axes.set_xlabel(_titled(across, numbers[across].unit, "\n"), fontsize="small")


def _draw_function(axes: Axes, result: SampleResult, path: str) -> None:
    """One of time and position is shown at the position where it is largest."""
    estimate = result.fit.functions[path]
    problem = result.fit.run.problem
    name, points = next(iter(estimate.axes.items()))
    values = estimate.value.reshape(len(points), -1)
    place = int(np.argmax(np.abs(values).max(axis=0)))
    curves = result[path][:_CURVES].reshape(-1, *values.shape)[:, :, place]
    kept = thinned(values[:, place])
    axes.plot(points[kept], curves[:, kept].T, color=colour(0), linewidth=0.6, alpha=0.35)
    axes.plot(points[kept], values[kept, place], color=INK, linewidth=1.2)
    axes.set_xlabel(_titled(name.capitalize(), unit_text(AXIS_UNITS[name], problem)))
    axes.set_ylabel(_titled(path, unit_text(estimate.unit, problem)))
    if len(estimate.axes) > 1:
        axes.set_title(f"At {estimate.axes['position'][place]:.4g} m", fontsize="medium")
