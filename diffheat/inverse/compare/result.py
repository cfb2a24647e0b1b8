"""What a comparison returns."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from diffheat.data_frame import data_frame
from diffheat.inverse.result import FitResult
from diffheat.output import records
from diffheat.report.summaries import comparison_summary
from diffheat.report.text import as_text

# Matplotlib is slow to import, so it and the plots load only when `plot` is called.
if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """Several laws, or several methods, fitted to one log.

    Attributes:
        of: "law" or "method".
        results: by name; laws come best first.
        scores: for laws, the information criterion above that of the best.
        failures: why each of the others could not be fitted.
    """

    of: str
    results: Mapping[str, FitResult]
    scores: Mapping[str, float]
    failures: Mapping[str, str]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return as_text(comparison_summary(self))

    def plot(self) -> "Figure":
        """A Matplotlib figure of the functions found, the first fit and each law's residuals."""
        from diffheat.report.plots.panel import pyplot_figure
        from diffheat.report.plots.panels import comparison_panels

        return pyplot_figure(comparison_panels(self))

    def _repr_html_(self) -> str:
        from diffheat.report.notebook import as_html
        from diffheat.report.plots.panels import comparison_panels

        return as_html(comparison_summary(self), comparison_panels(self))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what `diffheat compare` writes. Returns the report's path."""
        from diffheat.output.contents import of_comparison

        return of_comparison(self).save(folder)

    def to_frame(self) -> "DataFrame":
        """A row for each candidate, as in summary.csv."""
        rows = records.comparison_rows(self)
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: [row.get(name) for row in rows] for name in names}
        index = {self.of: columns.pop(self.of)}
        return data_frame(columns, index)
