"""The look that every figure shares."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b5ea7", "#8c6d31")
"""Told apart by colour-blind readers too."""
INK, GREY, SHADE = "#222222", "#8a8a8a", "#e8e8e8"
TEMPERATURE_MAP, DIVERGING_MAP = "inferno", "RdBu_r"
WIDTH, ROW_HEIGHT = 8.0, 3.0
_LONGEST_LABEL = 60
_BUCKETS = 700  # About one for each pixel across a plot.


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure and its axes, as `plt.subplots` returns them, but unknown to pyplot."""
    options = {"figsize": (WIDTH, 1 + ROW_HEIGHT * rows), "layout": "constrained", **options}
    figure = Figure(**options)
    return figure, figure.subplots(rows, columns)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(text: object) -> str:
    """A user's text as a label that shows as written: not as mathematics, and not hidden."""
    shown = "".join(character if character.isprintable() else " " for character in str(text))
    if len(shown) > _LONGEST_LABEL:
        shown = shown[: _LONGEST_LABEL - 1] + "…"
    # A legend skips labels that start with an underscore.
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def name_point(axes: Any, name: str, at: Any, left: bool, below: bool) -> None:
    """Write a name beside a point, outlined so that it shows on a colour map."""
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


def thinned(*series: np.ndarray) -> Any:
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
