"""Each kind of plot, drawn on axes that the caller provides."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from diffheat.inverse.result import Estimate, FunctionEstimate, Run
from diffheat.model.problem import Problem
from diffheat.report.style import GREY, INK, SHADE, colour, label, thinned
from diffheat.report.tables import AXIS_UNITS, unit_text

Series = Mapping[str, tuple[Any, Any]]
"""Curves by name, each as (x, y)."""

TIME = "Time (s)"
_MOST_IN_LEGEND = 12
_MOST_STRETCHES = 200


def titled(name: str, unit: str | None, problem: Problem | None = None) -> str:
    """An axis label: a name with its unit."""
    shown = unit_text(unit, problem)
    if len(name) + len(shown) > 34:
        return f"{label(name)}\n({shown})" if shown else label(name)
    return f"{label(name)} ({shown})" if shown else label(name)


def finish(axes: Axes, x: str, y: str) -> None:
    """Name the axes, and put the legend above them, where it hides nothing."""
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=SHADE, linewidth=0.6)
    axes.tick_params(labelsize=9)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 6))
    handles, names = axes.get_legend_handles_labels()
    if 0 < len(names) <= _MOST_IN_LEGEND:
        columns = max(1, min(6, 88 // (max(map(len, names)) + 7)))
        place: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1}
        axes.legend(handles, names, ncols=columns, frameon=False, fontsize=9, **place)


def line(axes: Axes, x: Any, y: Any, name: str | None = None, **look: Any) -> None:
    x, y = np.asarray(x), np.asarray(y)
    kept = thinned(y)
    look = {"linewidth": 1.4, "marker": "o" if len(x) == 1 else "", **look}
    axes.plot(x[kept], y[kept], label=None if name is None else label(name), **look)


def readings(axes: Axes, x: np.ndarray, y: np.ndarray, name: str | None, **look: Any) -> None:
    """Dots, or a pale trace where there are too many to tell apart."""
    present = np.isfinite(y)
    if present.sum() <= 400:
        look = {"linestyle": "", "marker": "o", "markersize": 4, "markeredgewidth": 0, **look}
    line(axes, x[present], y[present], name, **{"alpha": 0.4, "linewidth": 0.9, **look})


def curves(axes: Axes, series: Series, x: str, y: str) -> None:
    for index, (name, points) in enumerate(series.items()):
        line(axes, *points, name, color=colour(index), linestyle=("-", "--", ":")[index // 8 % 3])
    axes.margins(x=0)
    finish(axes, x, y)


def function(
    axes: Axes,
    path: str,
    estimates: Mapping[str, FunctionEstimate],
    problem: Problem,
    known: Series,
) -> None:
    """Estimates of one function, the first with its band; `known` curves are dashed beside them."""
    first = next(iter(estimates.values()))
    ((axis, x),) = first.axes.items()
    for index, (name, one) in enumerate(estimates.items()):
        line(axes, one.axes[axis], one.value, name, color=colour(index), zorder=3)
    if np.isfinite(first.std).any():
        kept = thinned(first.lower, first.upper)
        name = "95% band" + f" of {next(iter(estimates))}" * (len(estimates) > 1)
        look: dict[str, Any] = {"color": colour(0), "alpha": 0.25, "linewidth": 0, "zorder": 2}
        limits = _value_range(first, [y for _, y in known.values()], list(estimates.values()))
        reach = 10 * (limits[1] - limits[0])
        band = np.clip([first.lower[kept], first.upper[kept]], limits[0] - reach, limits[1] + reach)
        axes.fill_between(x[kept], band[0], band[1], label=label(name), **look)
        axes.set_ylim(limits)
    for name, (at, y) in known.items():
        present = np.isfinite(y)
        line(axes, at[present], y[present], name, color=INK, linestyle="--", linewidth=1, zorder=4)
    _shade(axes, x, first.undetermined)
    axes.margins(x=0)
    across = titled(axis.capitalize(), AXIS_UNITS[axis], problem)
    finish(axes, across, titled(path, first.unit, problem))


def _value_range(
    banded: FunctionEstimate, curves: list[np.ndarray], estimates: list[FunctionEstimate]
) -> tuple[float, float]:
    """Limits that fit what is determined; elsewhere the band may be as wide as it likes."""
    parts = [*curves, *(one.value[~one.undetermined] for one in estimates)]
    parts += [banded.lower[~banded.undetermined], banded.upper[~banded.undetermined]]
    values = np.concatenate(parts + [banded.value] * bool(banded.undetermined.all()))
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    margin = 0.07 * (high - low) or 0.1 * abs(high) or 1.0
    return low - margin, high + margin


def _shade(axes: Axes, x: np.ndarray, marked: np.ndarray) -> None:
    if not marked.any():
        return
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    spans = edges[np.flatnonzero(np.diff(marked, prepend=False, append=False))].reshape(-1, 2)
    widths = spans[:, 1] - spans[:, 0]
    bars = [(spans[i, 0], widths[i]) for i in np.argsort(-widths)[:_MOST_STRETCHES]]
    look: dict[str, Any] = {"color": GREY, "alpha": 0.25, "linewidth": 0, "label": "undetermined"}
    axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), **look)


def temperatures(axes: Axes, run: Run) -> None:
    """Modelled temperatures over the measured ones."""
    unit = titled("Temperature", "T", run.problem)
    if run.times is None:
        sets = {"measured": run.measured, "model": run.modelled}
        return by_sensor(axes, {name: one for name, one in sets.items() if one}, unit)
    single = len(run.sensors) == 1
    for index, sensor in enumerate(run.sensors):
        name = sensor.name + " (not fitted)" * (not sensor.fit and bool(run.measured))
        if sensor.name in run.measured:
            look = {"color": GREY if single else colour(index), "linewidth": 4}
            legend = f"{name}, measured" if single else None
            readings(axes, run.times, run.measured[sensor.name], legend, **look)
            name += ", model" * single
        line(axes, run.times, run.modelled[sensor.name], name, color=colour(index), zorder=3)
    axes.margins(x=0)
    finish(axes, TIME, unit)


def residuals(axes: Axes, times: Any, values: Mapping[str, np.ndarray], noise: float) -> None:
    """Residuals by sensor, beside the range that noise alone would keep to 95% of the time."""
    axes.axhline(0, color=INK, linewidth=0.7)
    if noise > 0:
        for sign, name in ((1, "±2 × noise"), (-1, None)):
            axes.axhline(2 * sign * noise, color=INK, linewidth=0.7, linestyle=":", label=name)
    if times is None:
        return by_sensor(axes, {"residual": values}, "Measured − model (K)")
    for index, (name, one) in enumerate(values.items()):
        readings(axes, times, one, name, color=colour(index), alpha=0.75)
    axes.margins(x=0)
    finish(axes, TIME, "Measured − model (K)")


def by_sensor(axes: Axes, sets: Mapping[str, Mapping[str, np.ndarray]], y: str) -> None:
    """Steady values, one for each sensor in each named set."""
    names = list(dict.fromkeys(name for values in sets.values() for name in values))
    for index, (title, values) in enumerate(sets.items()):
        at = [names.index(name) for name in values]
        look = {"marker": "ox+s"[index % 4], "fillstyle": "none", "color": colour(index)}
        line(axes, at, [one[0] for one in values.values()], title, linestyle="", **look)
    _name_ticks(axes, names)
    finish(axes, "Sensor", y)


def intervals(axes: Axes, estimates: Mapping[str, Estimate], y: str) -> None:
    """One number from each of several logs."""
    at = np.arange(len(estimates))
    lower, upper = np.transpose([one.interval for one in estimates.values()])
    axes.vlines(at, lower, upper, color=colour(0), linewidth=1)
    axes.plot(at, [one.value for one in estimates.values()], "o", color=colour(0), markersize=4)
    _name_ticks(axes, list(estimates))
    finish(axes, "Log", y)


def _name_ticks(axes: Axes, names: list[str]) -> None:
    """As many of the names as fit side by side."""
    fitting = 84 // (min(max(map(len, names)), 20) + 2)
    shown = range(0, len(names), -(-len(names) // fitting))
    axes.set_xticks(shown, [label(names[index][:20]) for index in shown])
    axes.set_xlim(-0.5, len(names) - 0.5)


def against_surface(axes: Axes, run: Run, face: str, values: np.ndarray, name: str) -> None:
    """A history against the temperature of its face. NaN leaves a gap."""
    surface = run.surface_temperature[face]
    kept = thinned(values, surface)
    axes.plot(surface[kept], values[kept], color=colour(0), linewidth=1.4)
    finish(axes, titled(f"Temperature of {face}", "T", run.problem), name)


def l_curve(axes: Axes, rows: np.ndarray, strength: Any) -> None:
    rows = rows[np.all(rows > 0, axis=1)]
    axes.loglog(rows[:, 1], rows[:, 2], color=colour(0), marker=".", linewidth=1)
    if strength and len(rows):
        logs = np.log(rows[np.argsort(rows[:, 0])])
        x, y = (np.exp(np.interp(np.log(strength), logs[:, 0], logs[:, k])) for k in (1, 2))
        axes.plot(x, y, "o", color=colour(1), label=f"chosen strength, {strength:.3g}")
    finish(axes, "Norm of the residuals (K)", "Norm of the penalty")
