"""What a fit returns. Arrays are NumPy arrays, and temperatures are in the problem's unit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.inverse.methods.settings import Setting
from diffheat.model.problem import Problem, Sensor


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimated number.

    Attributes:
        std: its standard error; NaN if the data do not determine it, and `note` then says why.
        interval: its 95% interval, within its bounds.
        budget: the share of the variance that is due to "noise" and to each uncertain input.
    """

    value: float
    std: float
    interval: tuple[float, float]
    unit: str
    budget: Mapping[str, float]
    note: str = ""


@dataclasses.dataclass(frozen=True, kw_only=True)
class FunctionEstimate:
    """An estimated function. Its arrays have one axis for each of `axes`.

    Attributes:
        axes: the points of "time", "temperature" or "position". Time is the log's.
        lower, upper: the 95% band.
        undetermined: True where the data say little or nothing.
        budget: the share of the mean variance that is due to "noise" and to each uncertain input.
        face: the boundary that it belongs to, if there is exactly one.
    """

    axes: Mapping[str, np.ndarray]
    value: np.ndarray
    std: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    undetermined: np.ndarray
    unit: str
    budget: Mapping[str, float]
    face: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """One log beside the fitted model. A steady run has no times, and arrays of one value.

    Attributes:
        problem, sensors: with the estimates in place of the unknowns, ready for `solve`.
        measured, modelled: by sensor, shape (times,). A missing reading is NaN.
        surface_temperature, net_flux: by face, shape (times,); the flux in W/m², into the body.
        sensitivities: by unknown number p, the scaled p dT/dp in K, shape (times, sensors).
        prefix: what the paths of its own unknowns start with when several logs are fitted.
    """

    problem: Problem
    sensors: tuple[Sensor, ...]
    times: np.ndarray | None
    measured: Mapping[str, np.ndarray]
    modelled: Mapping[str, np.ndarray]
    surface_temperature: Mapping[str, np.ndarray]
    net_flux: Mapping[str, np.ndarray]
    sensitivities: Mapping[str, np.ndarray]
    source: str
    prefix: str = ""

    @property
    def residuals(self) -> dict[str, np.ndarray]:
        """Measured less modelled, in K."""
        return {name: values - self.modelled[name] for name, values in self.measured.items()}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitResult:
    """Estimates, uncertainties and warnings. `result[path]` is one unknown's estimate.

    Attributes:
        parameters, functions: the unknown numbers and functions, by name or path.
        correlation: between the `parameters`, in their order.
        runs: one for each log. `result.run` is the first.
        noise: the standard deviation of a reading in K, as given or as found.
        reduced_chi_square: against the given noise, or else against the scatter from one
            residual to the next. Near 1 for a model that fits.
        aic, bic: information criteria, for independent Gaussian noise. Among fits to the same
            readings with the same `noise` argument, lower is better.
        degrees_of_freedom: how many numbers the fit has in effect used.
        widening: the factor by which correlated residuals have widened the errors.
        settings: what the method chose, such as its smoothing, and what it was given. As the
            method's arguments, they repeat the fit.
        l_curve: rows of (strength, residual norm, penalty norm), from methods that trace one;
            `settings["strength"]` is the chosen point.
        discretisation_error: the distance in K from a finer solve; None if not checked.
        heat_balance: the fitted model's, as in a `Solution`; the worst one if there are several.
    """

    parameters: Mapping[str, Estimate]
    functions: Mapping[str, FunctionEstimate]
    correlation: np.ndarray
    runs: tuple[Run, ...]
    converged: bool
    method: str
    iterations: int
    noise: float
    reduced_chi_square: float
    aic: float
    bic: float
    degrees_of_freedom: float
    widening: float
    settings: Mapping[str, Setting]
    l_curve: np.ndarray | None
    discretisation_error: float | None
    warnings: tuple[str, ...]
    heat_balance: float | None = None

    @property
    def run(self) -> Run:
        return self.runs[0]

    @property
    def residual_rms(self) -> dict[str, float]:
        """Each sensor's root-mean-square residual in K, the unfitted ones too."""
        return {
            run.prefix + name: float(np.sqrt(np.nanmean(values**2)))
            for run in self.runs
            for name, values in run.residuals.items()
        }

    def __getitem__(self, path: str) -> Any:
        estimates = {**self.parameters, **self.functions}
        if path not in estimates:
            raise InputError(f"Nothing called {path!r} was fitted. {suggest(path, estimates)}")
        return estimates[path]

    def __repr__(self) -> str:
        from diffheat.report.text import summarise

        return summarise(self)

    def plot(self) -> Any:
        """A Matplotlib figure of the estimates, the temperatures and the residuals."""
        from diffheat.report.plots.panels import plot

        return plot(self)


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

    __repr__ = FitResult.__repr__
    plot = FitResult.plot


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensitivities:
    """How the sensors respond to each unknown number, at its guess.

    Attributes:
        scaled: by unknown p, the coefficient p dT/dp in K, shape (times, sensors).
        parameters: each guess, with the standard error that a test with this `noise` would give.
        correlation: that the estimates would have, in the order of `parameters`.
    """

    times: np.ndarray | None
    sensors: tuple[str, ...]
    scaled: Mapping[str, np.ndarray]
    parameters: Mapping[str, Estimate]
    correlation: np.ndarray
    noise: float
    warnings: tuple[str, ...]

    __repr__ = FitResult.__repr__
    plot = FitResult.plot
