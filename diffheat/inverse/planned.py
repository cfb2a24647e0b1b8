"""What `sensitivities` returns."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from diffheat.inverse.result import Estimate, estimates_frame
from diffheat.output.origin import Origin
from diffheat.report.summaries import sensitivity_summary
from diffheat.report.text import as_text

# Matplotlib is slow to import, so it and the plots load only when `plot` is called.
if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensitivities:
    """How the sensors respond to each unknown number, at its guess.

    Attributes:
        scaled: by unknown p, the coefficient p dT/dp in each sensor's unit, shape (times, sensors).
        parameters, derived: at the guesses, with the errors that a test would give them.
        units: of each of the `sensors`. `noise` is in `noise_unit`.
        correlation: that the estimates would have, in the order of `parameters`.
    """

    times: Float[np.ndarray, "times"] | None
    sensors: tuple[str, ...]
    scaled: Mapping[str, Float[np.ndarray, "times sensors"]]
    parameters: Mapping[str, Estimate]
    correlation: Float[np.ndarray, "parameters parameters"]
    noise: float
    warnings: tuple[str, ...]
    derived: Mapping[str, Estimate]
    units: tuple[str, ...]
    noise_unit: str
    _origin: Origin

    def __repr__(self) -> str:
        return as_text(sensitivity_summary(self))

    def plot(self) -> "Figure":
        """A Matplotlib figure of the scaled sensitivities, at the sensors that respond most."""
        from diffheat.report.plots.panel import pyplot_figure
        from diffheat.report.plots.panels import sensitivity_panels

        return pyplot_figure(sensitivity_panels(self))

    def _repr_html_(self) -> str:
        from diffheat.report.notebook import as_html
        from diffheat.report.plots.panels import sensitivity_panels

        return as_html(sensitivity_summary(self), sensitivity_panels(self))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what `diffheat sensitivity` writes. Returns the report's path."""
        from diffheat.output.contents import of_sensitivities

        return of_sensitivities(self).save(folder)

    def to_frame(self) -> "DataFrame":
        """A row for each number, with the error that the test would give it."""
        return estimates_frame({**self.parameters, **self.derived})
