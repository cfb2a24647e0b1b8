"""Figures of a camera's fit. A map of a line scan is a curve over its pixels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from diffheat.report.camera_summary import power_unit
from diffheat.report.names import name_of
from diffheat.report.plots.labels import TIME, Measure, name_axis, name_colours
from diffheat.report.prefixes import amount
from diffheat.report.style import (
    SHADE,
    TEMPERATURE_MAP,
    WIDTH,
    CaptionedFigure,
    colour,
    new_figure,
    thinned,
)

if TYPE_CHECKING:
    from diffheat.inverse.camera.result import CameraResult

_ROWS, _COLUMNS = 2, 3
_BAND = 1.96  # deviations, for 95%
# A scale of colours is centred on zero if its lesser end is this share of its greater.
_TWO_SIDED = 0.25
# The colours go with the square root if nearly all values are under this share of the greatest.
_BURST = 0.15
_MOST_ELONGATED = 3.0
# A map over time has about so many columns, each the extreme of its frames.
_TIME_COLUMNS = 1000

Map = Float[np.ndarray, "*pixels"]


def camera_figures(result: CameraResult) -> list[CaptionedFigure]:
    return [snapshots(result), _peak_and_energy(result), _histories(result), _residuals(result)]


def _quantity(result: CameraResult) -> Measure:
    return Measure(name_of(result.path), result.unit)


def _axis(result: CameraResult, axis: int) -> tuple[str, float, float]:
    """Its label, and where its pixels begin and end."""
    count = result.peak.shape[axis]
    name = "Pixel" if result.peak.ndim == 1 else ("Row", "Column")[axis]
    if result.pixel_size is None:
        return name, -0.5, count - 0.5
    name = "Along the line" if result.peak.ndim == 1 else ("Down", "Across")[axis]
    return f"{name} (mm)", 0.0, 1000 * count * result.pixel_size[axis]


def _aspect(result: CameraResult) -> float:
    down, across = (high - low for _, low, high in (_axis(result, 0), _axis(result, 1)))
    return float(np.clip(down / across, 1 / _MOST_ELONGATED, _MOST_ELONGATED))


def _colours(values: np.ndarray) -> dict[str, object]:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
    name = TEMPERATURE_MAP if high >= -low else f"{TEMPERATURE_MAP}_r"
    if min(-low, high) > _TWO_SIDED * (reach := max(-low, high)):
        name, low, high = "RdBu_r", -reach, reach
    is_bursty = name == TEMPERATURE_MAP and known.size and np.quantile(known, 0.99) < _BURST * high
    norm = PowerNorm(0.5, 0, high, clip=True) if is_bursty else Normalize(low, high)
    return {"cmap": colormaps[name].with_extremes(bad=SHADE), "norm": norm}


def _draw(axes: Axes, result: CameraResult, values: Map, scale: np.ndarray) -> AxesImage:
    (down, top, bottom), (across, left, right) = _axis(result, 0), _axis(result, 1)
    extent = left, right, bottom, top
    image = axes.imshow(values, extent=extent, aspect="auto", **_colours(scale))  # type: ignore[arg-type]
    axes.set(xlabel=across, ylabel=down, box_aspect=_aspect(result))
    return image


def _maps(result: CameraResult, maps: dict[Measure, Map]) -> Figure:
    height = 2.8 if result.peak.ndim == 1 else 0.9 + min(2.6 * _aspect(result), 4)
    figure, panels = new_figure(1, len(maps), figsize=(WIDTH, height), layout="compressed")
    for axes, (name, values) in zip(np.ravel(panels), maps.items(), strict=True):
        if values.ndim == 2:
            name_colours(figure.colorbar(_draw(axes, result, values, values), ax=axes), name)
        else:
            along, low, high = _axis(result, 0)
            edges = np.linspace(low, high, len(values) + 1)
            axes.stairs(values, edges, baseline=None, color=colour(0), linewidth=1.5)
            axes.set(xlabel=along)
            name_axis(axes.yaxis, name)
    return figure


def _telling_frames(result: CameraResult) -> list[int]:
    """Frames that divide the heat about equally, with that of the peak among them."""
    count = _ROWS * _COLUMNS
    weights = np.abs(result.mean_flux) + 0.02 * np.abs(result.mean_flux).max() + 1e-300
    frames = np.searchsorted(np.cumsum(weights), weights.sum() * (np.arange(count) + 0.5) / count)
    if np.isfinite(time := result.peak_time[result.hottest]):
        peak = np.searchsorted(result.times, time)
        frames[np.argmin(np.abs(frames - peak))] = peak
    return sorted(map(int, frames))


def snapshots(result: CameraResult) -> CaptionedFigure:
    if result.peak.ndim == 1:
        return _over_time(result)
    frames = _telling_frames(result)
    shown = np.array([result.value[frame] for frame in frames])
    height = 0.6 + _ROWS * (0.35 + min(2.1 * _aspect(result), 3.5))
    figure, panels = new_figure(_ROWS, _COLUMNS, figsize=(WIDTH, height), layout="compressed")
    for axes, frame, values in zip(np.ravel(panels), frames, shown, strict=True):
        image = _draw(axes, result, values, shown)
        axes.set_title(f"t = {amount(result.times[frame], 's', 6)}", fontsize="medium")
        axes.label_outer()
    name_colours(figure.colorbar(image, ax=panels), _quantity(result))
    return CaptionedFigure(f"{name_of(result.path)}, at some times. Grey has no result.", figure)


def _over_time(result: CameraResult) -> CaptionedFigure:
    count = len(result.times)
    size = -(-count // _TIME_COLUMNS)
    starts = np.arange(0, count, size)
    columns = []
    for start in starts:
        part = result.value[start : start + size]
        columns.append(
            np.take_along_axis(part, np.nan_to_num(np.abs(part)).argmax(axis=0)[None], 0)[0]
        )
    shown = np.array(columns).T
    along, low, high = _axis(result, 0)
    edges = np.append(result.times[starts], 2 * result.times[-1] - result.times[-2])
    figure, axes = new_figure()
    image = axes.pcolormesh(
        edges, np.linspace(low, high, len(shown) + 1), shown, rasterized=True, **_colours(shown)
    )
    axes.set(ylabel=along)
    name_axis(axes.xaxis, TIME)
    name_colours(figure.colorbar(image, ax=axes), _quantity(result))
    return CaptionedFigure(f"{name_of(result.path)}, over time. Grey has no result.", figure)


def _peak_and_energy(result: CameraResult) -> CaptionedFigure:
    maps = {Measure("Peak", result.unit): result.peak, Measure("Energy", "J/m²"): result.energy}
    return CaptionedFigure("The peak and the energy of each pixel.", _maps(result, maps))


def _histories(result: CameraResult) -> CaptionedFigure:
    figure, (above, below) = new_figure(2, figsize=(WIDTH, 5.5))
    below.sharex(above)
    total, name = result.mean_flux, Measure("Mean heat flux", "W/m²")
    if result.power is not None:
        total, name = result.power, Measure("Total power", power_unit(result))
    kept = thinned(total)
    above.plot(result.times[kept], total[kept], color=colour(0))
    name_axis(above.yaxis, name)
    value, std = result.history(*result.hottest)
    kept = thinned(value)
    times, value, half = result.times[kept], value[kept], _BAND * std[kept]
    below.fill_between(times, value - half, value + half, color=colour(1), alpha=0.25, linewidth=0)
    below.plot(times, value, color=colour(1), linewidth=1)
    if np.isfinite(value).any():  # a band may open wide at the end
        margin = 0.15 * (np.nanmax(value) - np.nanmin(value)) + np.nanmedian(half)
        below.set_ylim(np.nanmin(value) - margin, np.nanmax(value) + margin)
    below.set(xlim=result.times[[0, -1]])
    name_axis(below.xaxis, TIME)
    name_axis(below.yaxis, _quantity(result))
    caption = (
        f"The whole face, and below it the hottest pixel, of index {list(result.hottest)}, with "
        "its 95% band."
    )
    return CaptionedFigure(caption, figure)


def _residuals(result: CameraResult) -> CaptionedFigure:
    figure = _maps(result, {Measure("Residuals", "K rms"): result.residual_rms})
    caption = f"The residuals of each pixel. In a good fit they are near {result.noise:.2g} K."
    return CaptionedFigure(caption, figure)
