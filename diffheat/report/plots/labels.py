"""The names and units on axes. What is plotted stays in SI, and only the ticks take a prefix."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.ticker import Formatter

from diffheat.model.problem import Problem
from diffheat.report.formatting import unit_text
from diffheat.report.prefixes import shown_unit
from diffheat.report.style import label

_LINE_LENGTH = 38  # In characters: what fits beside a plot.
_SHORT_LINE = 24  # And beside a small map.
_TICK_DECIMALS = 10  # Beyond these, a tick holds only the error of rounding.
_GLUE = "\0"  # Keeps a unit in one piece while the lines are broken.


class Measure(NamedTuple):
    """What an axis shows. Its `unit` has no prefix; the `problem` says what "T" stands for."""

    name: str
    unit: str | None
    problem: Problem | None = None


TIME = Measure("Time", "s")


def axis_label(
    name: str, unit: str | None, problem: Problem | None = None, width: int = _LINE_LENGTH
) -> str:
    shown = unit_text(unit, problem)
    text = label(name) + (f" ({shown.replace(' ', _GLUE)})" if shown else "")
    return textwrap.fill(text, width, break_long_words=False).replace(_GLUE, " ")


def name_axis(axis: Axis, measure: Measure | str) -> None:
    """Call it once the limits are set, since they choose the prefix. A text is used as it is."""
    if isinstance(measure, str):
        axis.set_label_text(measure)
        return
    size = max(map(abs, axis.get_view_interval()))
    shown = shown_unit(measure.unit, size, measure.problem)
    text = axis_label(measure.name, shown.text)
    axis.set_label_text(text.replace("\n", " ") if axis is axis.axes.xaxis else text)
    if shown.factor != 1:
        axis.set_major_formatter(_PrefixedTicks(shown.factor))


def name_colours(bar: Colorbar, measure: Measure) -> None:
    shown = shown_unit(measure.unit, max(map(abs, bar.mappable.get_clim())), measure.problem)
    bar.set_label(axis_label(measure.name, shown.text, width=_SHORT_LINE))
    if shown.factor != 1:
        bar.formatter = _PrefixedTicks(shown.factor)


class _PrefixedTicks(Formatter):
    """Ticks in units of `factor`, all with as many decimals as any of them needs."""

    def __init__(self, factor: float) -> None:
        self.factor = factor

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        scaled = [round(value / self.factor, _TICK_DECIMALS) + 0.0 for value in values]
        fractions = [f"{one:.{_TICK_DECIMALS}f}".rstrip("0").partition(".")[2] for one in scaled]
        decimals = max(map(len, fractions), default=0)
        return [self.fix_minus(f"{one:.{decimals}f}") for one in scaled]
