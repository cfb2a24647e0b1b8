"""Where an estimated function peaks, and where the data stop determining it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from diffheat.model.problem import Problem
from diffheat.report.formatting import AXIS_UNITS
from diffheat.report.prefixes import amount

if TYPE_CHECKING:
    from diffheat.inverse.result import FunctionEstimate

# A time is one of the log's, whose clock may start far from zero. The other axes are coarse grids.
_DIGITS = {"time": 6, "temperature": 3, "position": 3}


def undetermined_end(estimate: FunctionEstimate) -> float | None:
    """The time from which a history is undetermined to its end."""
    times = estimate.axes.get("time")
    if times is None:
        return None
    blind = np.asarray(estimate.undetermined.reshape(len(times), -1).all(axis=1))
    count = int(np.logical_and.accumulate(blind[::-1]).sum())
    return float(times[-count]) if count else None


def peak_place(estimate: FunctionEstimate, problem: Problem) -> str:
    """Where its `peak` is, or else its determined value that is farthest from zero: "34.8 s"."""
    if estimate.peak is None:
        nearness = np.where(estimate.undetermined, -1, np.abs(estimate.value))
    else:
        nearness = -np.abs(estimate.value - estimate.peak.value)
    at = np.unravel_index(np.argmax(nearness), nearness.shape)
    return ", ".join(
        amount(points[index], AXIS_UNITS[axis], _DIGITS[axis], problem)
        for (axis, points), index in zip(estimate.axes.items(), at, strict=True)
    )
