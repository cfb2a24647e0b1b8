"""What `sample` returns. Arrays are NumPy arrays, in the units of the fit's estimates."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from diffheat.data_frame import data_frame
from diffheat.errors import InputError, suggest
from diffheat.inverse.loss import Loss
from diffheat.inverse.result import FitResult
from diffheat.output import records
from diffheat.report.posterior_summary import posterior_summary
from diffheat.report.text import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, kw_only=True)
class Marginal:
    """What the draws say of one number. All is NaN if some draw of it is undefined.

    Attributes:
        interval: the shortest that holds 95% of the draws. It may end on a bound.
        quantiles: by the share of the draws below: 0.025, 0.25, 0.5, 0.75 and 0.975.
        r_hat: near 1 if the chains agree; NaN for draws that are independent or all equal.
        effective_size: how many independent draws would say as much.
    """

    median: float
    std: float
    interval: tuple[float, float]
    quantiles: Mapping[float, float]
    r_hat: float
    effective_size: float
    unit: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampleResult:
    """Draws from a posterior. `result[path]` has those of one unknown, along the first axis.

    Attributes:
        draws: of each unknown, derived value and number with a tolerance, one chain after another.
            Draws with one index belong together. A function's axes are those of `fit[path]`.
        parameters, derived, tolerances: the statistics of each of those that is a number.
        method: "nuts", or "smoother" if a function is unknown.
        chains: how many there are; 1 for the smoother, whose draws are independent.
        divergences: how many transitions NUTS had to give up, after the warm-up.
        converged: whether the fit has, and the draws have passed every check.
        warnings: those of the draws, and then those of the fit that still hold.
        fit: the fit that the draws began from.
        loss: its `log_density` is the one that NUTS sampled, and its `start` is the mode.
    """

    draws: Mapping[str, Float[np.ndarray, "draws *axes"]]
    parameters: Mapping[str, Marginal]
    derived: Mapping[str, Marginal]
    tolerances: Mapping[str, Marginal]
    method: str
    chains: int
    divergences: int
    converged: bool
    warnings: tuple[str, ...]
    fit: FitResult
    loss: Loss

    def __getitem__(self, path: str) -> Float[np.ndarray, "draws *axes"]:
        if path not in self.draws:
            raise InputError(f"Nothing called {path!r} was drawn. {suggest(path, self.draws)}")
        return self.draws[path]

    def __repr__(self) -> str:
        return as_text(posterior_summary(self))

    def plot(self) -> "Figure":
        """A Matplotlib figure of the numbers in pairs, and of some draws of each function."""
        from diffheat.report.plots.pairs import pyplot_posterior

        return pyplot_posterior(self)

    def _repr_html_(self) -> str:
        from diffheat.report.notebook import with_figures
        from diffheat.report.plots.pairs import pairs_figure

        return with_figures(posterior_summary(self), [pairs_figure(self)])

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what `diffheat fit --sample` writes. Returns the report's path."""
        from diffheat.output.contents import of_posterior

        return of_posterior(self).save(folder)

    def to_frame(self) -> "DataFrame":
        """A row for each draw, and a column for each number."""
        return data_frame(records.number_draws(self), {})
