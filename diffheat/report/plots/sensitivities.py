"""The plots of how the readings respond to each unknown number."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from diffheat.model.problem import Problem
from diffheat.report.names import distinct_names
from diffheat.report.plots.axes import draw_by_sensor, draw_curves
from diffheat.report.plots.labels import TIME, Measure
from diffheat.report.plots.panel import Panel, panel_of

_MOST_SENSITIVITIES = 4


def scaled_sensitivity_panels(
    times: Float[np.ndarray, "times"] | None,
    units: Mapping[str, str],
    scaled: Mapping[str, Float[np.ndarray, "times sensors"]],
    problem: Problem | None = None,
) -> Iterator[Panel]:
    """`units` has that of each sensor, in their order."""
    names = distinct_names(scaled, problem)
    for unit in dict.fromkeys(units.values()) if scaled else ():
        columns = [index for index, own in enumerate(units.values()) if own == unit]
        arrays = {
            names[path]: np.reshape(one, (-1, len(units)))[:, columns]
            for path, one in scaled.items()
        }
        sensors = [name for name, own in units.items() if own == unit]
        y_label = Measure(f"Scaled sensitivity, p ∂{'T' if unit == 'K' else 'y'}/∂p", unit)
        yield from _sensitivity_panels(times, sensors, _comparable(arrays), y_label)


def _sensitivity_panels(
    times: Float[np.ndarray, "times"] | None,
    sensors: Sequence[str],
    arrays: Mapping[str, Float[np.ndarray, "times sensors"]],
    y_label: Measure,
) -> Iterator[Panel]:
    meaning = (
        "An unknown p is well determined if its values are large beside the noise, and differ in "
        "shape from those of the others."
    )
    if times is None:
        sets = {path: dict(zip(sensors, one.T, strict=True)) for path, one in arrays.items()}
        yield panel_of(f"Scaled sensitivities. {meaning}", draw_by_sensor, sets, y_label)
        return
    sizes = np.max([np.abs(one).max(axis=0) for one in arrays.values()], axis=0)
    for count, column in enumerate(sorted(np.argsort(-sizes)[:_MOST_SENSITIVITIES])):
        curves = {path: (times, one[:, column]) for path, one in arrays.items()}
        caption = f"Scaled sensitivities at {sensors[column]}. {meaning if count == 0 else ''}"
        yield panel_of(caption, draw_curves, curves, TIME, y_label)


def _comparable(
    curves: Mapping[str, Float[np.ndarray, "times sensors"]],
) -> dict[str, Float[np.ndarray, "times sensors"]]:
    """Shrink, and say so, a curve that would flatten the rest, as a temperature's p often does."""
    peaks = {path: np.abs(one).max() for path, one in curves.items()}
    sizes = sorted(peak for peak in peaks.values() if 0 < peak < np.inf)
    shown = {}
    for path, one in curves.items():
        ratio = peaks[path] / sizes[-2] if len(sizes) > 1 else 1.0
        factor = 10 ** np.round(np.log10(ratio)) if 10 < ratio < np.inf else 1.0
        shown[path if factor == 1 else f"{path} ÷ {factor:g}"] = one / factor
    return shown
