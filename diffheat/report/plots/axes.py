"""Each kind of plot, drawn on axes that the caller provides."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypedDict, Unpack

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from diffheat.logs.period import Period
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.report.formatting import AXIS_UNITS
from diffheat.report.names import face_name, name_of
from diffheat.report.plots.labels import TIME, Measure, axis_label, name_axis
from diffheat.report.style import COLOURS, GREY, INK, SHADE, colour, label, thinned

if TYPE_CHECKING:
    from diffheat.inverse.result import Estimate, FunctionEstimate, Run, Spectrum

NamedCurves: TypeAlias = Mapping[str, tuple[np.ndarray, np.ndarray]]
"""Each as (x, y)."""

_RESIDUAL = "Measured − model"
BAND_DEVIATIONS = 1.96
_LEAST_SPECTRAL_RANGE = 30  # So that the scatter of white noise does not look like a pattern.
_MOST_IN_LEGEND = 12
_MOST_STRETCHES = 200
_MOST_DOTS = 400  # More cannot be told apart.
# What fits, in characters: across a legend or a row of ticks.
_LEGEND_LENGTH = 88
_TICKS_LENGTH = 84
_LONGEST_TICK = 20


class LineStyle(TypedDict, total=False):
    """The properties of Matplotlib's lines that these plots set."""

    color: ColorType
    alpha: float
    linestyle: str
    linewidth: float
    marker: str
    markersize: float
    markeredgewidth: float
    fillstyle: str
    zorder: float


def finish(axes: Axes, x_label: Measure | str, y_label: Measure | str) -> None:
    """Name the axes, and put the legend above them, where it hides nothing."""
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=SHADE, linewidth=0.6)
    axes.tick_params(labelsize=9)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 6))
    name_axis(axes.xaxis, x_label)
    name_axis(axes.yaxis, y_label)
    handles, names = axes.get_legend_handles_labels()
    if 0 < len(names) <= _MOST_IN_LEGEND:
        axes.legend(
            handles,
            names,
            ncols=max(1, min(6, _LEGEND_LENGTH // (max(map(len, names)) + 7))),
            frameon=False,
            fontsize=9,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0.1,
        )


def draw_line(
    axes: Axes, x: ArrayLike, y: ArrayLike, name: str | None = None, **style: Unpack[LineStyle]
) -> None:
    x = np.asarray(x)
    y = np.asarray(y)
    kept = thinned(y)
    style.setdefault("linewidth", 1.4)
    style.setdefault("marker", "o" if len(x) == 1 else "")
    axes.plot(x[kept], y[kept], label=None if name is None else label(name), **style)


def _draw_readings(
    axes: Axes,
    times: Float[np.ndarray, "times"],
    values: Float[np.ndarray, "times"],
    name: str | None,
    **style: Unpack[LineStyle],
) -> None:
    """Dots, or a pale trace where there are too many to tell apart."""
    present = np.isfinite(values)
    if present.sum() <= _MOST_DOTS:
        style.update({"linestyle": "", "marker": "o", "markersize": 4, "markeredgewidth": 0})
    style.setdefault("alpha", 0.4)
    style.setdefault("linewidth", 0.9)
    draw_line(axes, times[present], values[present], name, **style)


def draw_curves(axes: Axes, curves: NamedCurves, x_label: Measure, y_label: Measure) -> None:
    for index, (name, (x, y)) in enumerate(curves.items()):
        dashes = ("-", "--", ":")[index // len(COLOURS) % 3]
        draw_line(axes, x, y, name, color=colour(index), linestyle=dashes)
    axes.margins(x=0)
    finish(axes, x_label, y_label)


def draw_banded_curves(
    axes: Axes, curves: NamedCurves, errors: Mapping[str, np.ndarray], y_label: Measure
) -> None:
    """Curves in time, with a band for each that has standard `errors`."""
    for index, (name, (x, y)) in enumerate(curves.items()):
        if name in errors:
            lower, upper = y - BAND_DEVIATIONS * errors[name], y + BAND_DEVIATIONS * errors[name]
            kept = thinned(lower, upper)
            axes.fill_between(
                x[kept], lower[kept], upper[kept], color=colour(index), alpha=0.25, linewidth=0
            )
    draw_curves(axes, curves, TIME, y_label)


def draw_spectra(axes: Axes, spectra: Mapping[str, Spectrum], unit: str) -> None:
    for index, (name, one) in enumerate(spectra.items()):
        _draw_readings(axes, one.frequency, one.residuals, name, color=colour(index), alpha=0.6)
        draw_line(axes, one.frequency, one.model, color=colour(index))
    axes.set(xscale="log", yscale="log")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, high / _LEAST_SPECTRAL_RANGE), high)
    finish(
        axes,
        "Frequency (Hz)",
        axis_label("Spectral density", f"{unit}/√Hz" if "/" not in unit else f"{unit} per √Hz"),
    )


def draw_function(
    axes: Axes,
    path: str,
    estimates: Mapping[str, FunctionEstimate],
    problem: Problem,
    known: NamedCurves,
) -> None:
    """Estimates of one function, the first with its band; `known` curves are dashed beside them."""
    first_name, first = next(iter(estimates.items()))
    ((axis, x),) = first.axes.items()
    for index, (name, one) in enumerate(estimates.items()):
        draw_line(axes, one.axes[axis], one.value, name, color=colour(index), zorder=3)
    if np.isfinite(first.std).any():
        limits = _value_range(list(estimates.values()), known)
        name = f"95% band of {first_name}" if len(estimates) > 1 else "95% band"
        _draw_band(axes, x, first, name, limits)
    for name, (at, y) in known.items():
        present = np.isfinite(y)
        draw_line(
            axes, at[present], y[present], name, color=INK, linestyle="--", linewidth=1, zorder=4
        )
    shade(axes, x, first.undetermined, "undetermined")
    axes.margins(x=0)
    x_label = Measure(axis.capitalize(), AXIS_UNITS[axis], problem)
    finish(axes, x_label, Measure(name_of(path, problem), first.unit, problem))


def _draw_band(
    axes: Axes,
    x: Float[np.ndarray, "points"],
    estimate: FunctionEstimate,
    name: str,
    limits: tuple[float, float],
) -> None:
    """The band is cut off well outside `limits`, which the axes then keep to."""
    kept = thinned(estimate.lower, estimate.upper)
    low, high = limits
    reach = 10 * (high - low)
    lower, upper = np.clip([estimate.lower[kept], estimate.upper[kept]], low - reach, high + reach)
    axes.fill_between(
        x[kept], lower, upper, label=label(name), color=colour(0), alpha=0.25, linewidth=0, zorder=2
    )
    axes.set_ylim(limits)


def _value_range(estimates: Sequence[FunctionEstimate], known: NamedCurves) -> tuple[float, float]:
    """Limits that fit what is determined; elsewhere the first's band may be as wide as it likes."""
    banded = estimates[0]
    parts = [y for _, y in known.values()]
    parts += [one.value[~one.undetermined] for one in estimates]
    parts += [banded.lower[~banded.undetermined], banded.upper[~banded.undetermined]]
    if banded.undetermined.all():
        parts.append(banded.value)
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    low = values.min() if values.size else 0.0
    high = values.max() if values.size else 0.0
    margin = 0.07 * (high - low) or 0.1 * abs(high) or 1.0
    return low - margin, high + margin


def shade(
    axes: Axes, x: Float[np.ndarray, "points"], marked: Bool[np.ndarray, "points"], name: str
) -> None:
    if not marked.any():
        return
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    spans = edges[np.flatnonzero(np.diff(marked, prepend=False, append=False))].reshape(-1, 2)
    widths = spans[:, 1] - spans[:, 0]
    axes.broken_barh(
        [(spans[i, 0], widths[i]) for i in np.argsort(-widths)[:_MOST_STRETCHES]],
        (0, 1),
        transform=axes.get_xaxis_transform(),
        color=GREY,
        alpha=0.25,
        linewidth=0,
        label=name,
    )


def quantity_name(sensor: Sensor) -> str:
    if sensor.reads_temperature:
        return "Temperature"
    return "Heat flux" if sensor.gain is None else "Signal"


def draw_readings(axes: Axes, run: Run, sensors: Sequence[Sensor]) -> None:
    """Modelled readings over the measured ones, for `sensors` that share a unit."""
    y_label = Measure(quantity_name(sensors[0]), run.units[sensors[0].name])
    if run.times is None:
        sets = {
            title: {one.name: values[one.name] for one in sensors if one.name in values}
            for title, values in (("measured", run.measured), ("model", run.modelled))
        }
        draw_by_sensor(axes, {name: one for name, one in sets.items() if one}, y_label)
        return
    if run.fit_window is not None and run.measured:
        shade(axes, run.times, ~Period(fit_window=run.fit_window).counts(run.times), "not fitted")
    for index, sensor in enumerate(sensors):
        name = sensor.name
        if run.measured and not sensor.fit:
            name += " (not fitted)"
        measured = run.measured.get(sensor.name)
        if measured is not None and len(sensors) == 1:
            _draw_readings(axes, run.times, measured, f"{name}, measured", color=GREY, linewidth=4)
            name += ", model"
        elif measured is not None:
            _draw_readings(axes, run.times, measured, None, color=colour(index), linewidth=4)
        draw_line(axes, run.times, run.modelled[sensor.name], name, color=colour(index), zorder=3)
    axes.margins(x=0)
    finish(axes, TIME, y_label)


def draw_residuals(
    axes: Axes,
    times: Float[np.ndarray, "times"] | None,
    residuals: Mapping[str, Float[np.ndarray, "times"]],
    noise: float,
    unit: str,
) -> None:
    """Residuals by sensor, beside the range that noise alone would keep to 95% of the time."""
    axes.axhline(0, color=INK, linewidth=0.7)
    if noise > 0:
        axes.axhline(2 * noise, color=INK, linewidth=0.7, linestyle=":", label="±2 × noise")
        axes.axhline(-2 * noise, color=INK, linewidth=0.7, linestyle=":")
    if times is None:
        draw_by_sensor(axes, {"residual": residuals}, Measure(_RESIDUAL, unit))
        return
    for index, (name, one) in enumerate(residuals.items()):
        _draw_readings(axes, times, one, name, color=colour(index), alpha=0.75)
    axes.margins(x=0)
    finish(axes, TIME, Measure(_RESIDUAL, unit))


def draw_by_sensor(
    axes: Axes, sets: Mapping[str, Mapping[str, Float[np.ndarray, "1"]]], y_label: Measure
) -> None:
    """Steady values, one for each sensor in each named set."""
    names = list(dict.fromkeys(name for values in sets.values() for name in values))
    for index, (title, values) in enumerate(sets.items()):
        draw_line(
            axes,
            [names.index(name) for name in values],
            [one[0] for one in values.values()],
            title,
            linestyle="",
            marker="ox+s"[index % 4],
            fillstyle="none",
            color=colour(index),
        )
    _name_ticks(axes, names)
    finish(axes, "Sensor", y_label)


def draw_intervals(axes: Axes, estimates: Mapping[str, Estimate], y_label: Measure) -> None:
    """One number from each of several logs."""
    at = np.arange(len(estimates))
    lower, upper = np.transpose([one.interval for one in estimates.values()])
    axes.vlines(at, lower, upper, color=colour(0), linewidth=1)
    axes.plot(at, [one.value for one in estimates.values()], "o", color=colour(0), markersize=4)
    _name_ticks(axes, list(estimates))
    finish(axes, "Log", y_label)


def _name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """As many of the names as fit side by side."""
    fitting = _TICKS_LENGTH // (min(max(map(len, names)), _LONGEST_TICK) + 2)
    shown = range(0, len(names), -(-len(names) // fitting))
    axes.set_xticks(shown, [label(names[index][:_LONGEST_TICK]) for index in shown])
    axes.set_xlim(-0.5, len(names) - 0.5)


def draw_against_surface(
    axes: Axes, run: Run, face: str, curve: Float[np.ndarray, "3 times"], y_label: Measure
) -> None:
    """A history and its band's two edges against its face's temperature. NaN leaves a gap."""
    surface = run.surface_temperature[face]
    kept = thinned(*curve, surface)
    values, lower, upper = curve[:, kept]
    axes.plot(surface[kept], values, color=colour(0), linewidth=1.4)
    axes.fill_between(
        surface[kept], lower, upper, color=colour(0), alpha=0.25, linewidth=0, label="95% band"
    )
    x_label = Measure(f"Temperature of {face_name(face, run.problem)}", "T", run.problem)
    finish(axes, x_label, y_label)


def draw_l_curve(axes: Axes, rows: Float[np.ndarray, "weights 3"], chosen: float | None) -> None:
    """`rows` are of (regularisation weight, residual norm, penalty norm); `chosen` is a weight."""
    rows = rows[np.all(rows > 0, axis=1)]
    axes.loglog(rows[:, 1], rows[:, 2], color=colour(0), marker=".", linewidth=1)
    if chosen and len(rows):
        log_weight, log_residual, log_penalty = np.log(rows[np.argsort(rows[:, 0])]).T
        x = np.exp(np.interp(np.log(chosen), log_weight, log_residual))
        y = np.exp(np.interp(np.log(chosen), log_weight, log_penalty))
        axes.plot(x, y, "o", color=colour(1), label=f"chosen strength, {chosen:.3g}")
    finish(axes, "Norm of the residuals (K)", "Norm of the penalty")
