"""A plot that is not yet drawn, and the figures that hold such plots."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Concatenate, NamedTuple, ParamSpec

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffheat.report.style import ROW_HEIGHT, WIDTH, AnswerFigure, CaptionedFigure

Arguments = ParamSpec("Arguments")

_SHORT_LEGEND = 4  # More entries than this need more room than the margin has.


class Panel(NamedTuple):
    """One plot, not yet drawn. A `detail` is for the page, and too much for a result's `plot`."""

    caption: str
    draw: Callable[[Axes], None]
    detail: bool = False
    answer: bool = False

    def as_detail(self) -> Panel:
        return self._replace(detail=True)

    def as_answer(self) -> Panel:
        return self._replace(answer=True)


def panel_of(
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
    size = (WIDTH, ROW_HEIGHT * len(chosen) + 0.5)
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
        yield (AnswerFigure if panel.answer else CaptionedFigure)(panel.caption, figure)
