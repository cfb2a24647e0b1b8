"""The look that every figure shares."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from diffheat.report.formatting import printable

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b5ea7", "#8c6d31")
"""Told apart by colour-blind readers too."""
INK = "#222222"
GREY = "#8a8a8a"
SHADE = "#e8e8e8"
TEMPERATURE_MAP = "inferno"
WIDTH = 8.0  # In inches, as is the next.
ROW_HEIGHT = 3.0
_LONGEST_LABEL = 70
_BUCKETS = 700  # About one for each pixel across a plot.


class CaptionedFigure(NamedTuple):
    caption: str
    figure: Figure


class AnswerFigure(CaptionedFigure):
    """A picture of the answer itself, which a page puts at its top."""


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    figsize: tuple[float, float] | None = None,
    layout: Literal["constrained", "compressed"] = "constrained",
) -> tuple[Figure, Any]:
    """A figure that pyplot does not know, with one `Axes` or an array, as from `plt.subplots`."""
    figure = Figure(figsize=figsize or (WIDTH, 1 + ROW_HEIGHT * rows), layout=layout)
    return figure, figure.subplots(rows, columns)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(text: object) -> str:
    """A user's text as a label that shows as written: not as mathematics, and not hidden."""
    shown = printable(str(text), " ")
    if len(shown) > _LONGEST_LABEL:
        shown = shown[: _LONGEST_LABEL - 1] + "…"
    if shown.startswith("_"):  # A legend would skip it.
        shown = " " + shown
    return shown.replace("$", r"\$")


def name_point(axes: Axes, name: str, at: tuple[float, float], middle: tuple[float, float]) -> None:
    """Write a name beside a point, toward `middle`, outlined so that it shows on a colour map."""
    left = at[0] > middle[0]
    below = at[1] > middle[1]
    axes.annotate(
        label(name),
        at,
        xytext=(-4 if left else 4, -4 if below else 4),
        textcoords="offset points",
        ha="right" if left else "left",
        va="top" if below else "bottom",
        fontsize="small",
        path_effects=[withStroke(linewidth=2, foreground="white")],
    )


def thinned(*series: Float[np.ndarray, "points"]) -> Int[np.ndarray, "kept"] | slice:
    """An index that keeps the ends of long series, and their extremes in each short stretch."""
    count = len(series[0])
    if count <= 4 * _BUCKETS:
        return slice(None)
    size = -(-count // _BUCKETS)
    starts = np.arange(0, count, size)
    kept = [np.array([0, count - 1])]
    for values in series:
        rows = np.pad(np.asarray(values, float), (0, -count % size), "edge").reshape(-1, size)
        missing = np.isnan(rows)
        kept.append(starts + np.where(missing, np.inf, rows).argmin(axis=1))
        kept.append(starts + np.where(missing, -np.inf, rows).argmax(axis=1))
    return np.unique(np.concatenate(kept))
