"""What a fit returns. Arrays are NumPy arrays, and temperatures are in the problem's unit."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffheat.data_frame import data_frame
from diffheat.errors import InputError, suggest
from diffheat.inverse.methods.settings import Setting
from diffheat.logs.period import Period
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.output.origin import Origin
from diffheat.report.formatting import unit_text
from diffheat.report.summaries import fit_summary
from diffheat.report.text import as_text

# Matplotlib is slow to import, so it and the plots load only when `plot` is called.
if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from diffheat.files.results import SavedFunction


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimated number.

    Attributes:
        std: its standard error; NaN if the data do not determine it, and `note` then says why.
        interval: its 95% interval, within its bounds.
        budget: the fraction of the variance that is due to "noise" and to each uncertain input.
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
        budget: the fraction of the mean variance due to "noise" and to each uncertain input.
        face: the boundary that it belongs to, if there is exactly one.
        peak: the determined value that is farthest from zero, if there is one.
        integral: over the whole log, if it is a function of time alone. Of a flux it is the energy.
    """

    axes: Mapping[str, Float[np.ndarray, "_"]]
    value: Float[np.ndarray, "*axes"]
    std: Float[np.ndarray, "*axes"]
    lower: Float[np.ndarray, "*axes"]
    upper: Float[np.ndarray, "*axes"]
    undetermined: Bool[np.ndarray, "*axes"]
    unit: str
    budget: Mapping[str, float]
    face: str | None = None
    peak: Estimate | None = None
    integral: Estimate | None = None

    def to_frame(self) -> "DataFrame":
        """A row for each point, by its axes."""
        names = ("value", "std", "lower", "upper", "undetermined")
        return grid_frame(self.axes, {name: getattr(self, name) for name in names})


def grid_frame(axes: Mapping[str, np.ndarray], arrays: Mapping[str, np.ndarray]) -> "DataFrame":
    """`arrays` that have a dimension for each of `axes`, with a row for each point."""
    grids = np.meshgrid(*axes.values(), indexing="ij")
    index = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    return data_frame({name: np.ravel(values) for name, values in arrays.items()}, index)


def figures_of(functions: Mapping[str, "FunctionEstimate | SavedFunction"]) -> dict[str, Estimate]:
    """Their peaks and integrals, as "PATH.peak" and "PATH.integral"."""
    return {
        f"{path}.{name}": figure
        for path, one in functions.items()
        for name, figure in (("peak", one.peak), ("integral", one.integral))
        if figure
    }


def estimates_frame(rows: Mapping[str, Estimate]) -> "DataFrame":
    columns = {
        "value": [one.value for one in rows.values()],
        "std": [one.std for one in rows.values()],
        "lower": [one.interval[0] for one in rows.values()],
        "upper": [one.interval[1] for one in rows.values()],
        "unit": [one.unit for one in rows.values()],
    }
    return data_frame(columns, {"name": list(rows)})


class Spectrum(NamedTuple):
    """Amplitude spectral densities in the sensor's unit per √Hz, at frequencies in Hz."""

    frequency: Float[np.ndarray, "bands"]
    residuals: Float[np.ndarray, "bands"]
    model: Float[np.ndarray, "bands"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoiseEstimate:
    """The noise that was found in one sensor's readings.

    Attributes:
        level: its standard deviation in `unit`, without outliers and any drift of the residuals.
        description: its kind, in words.
        outliers: the times of the readings that stand alone, far from the others.
        spectrum: None for a log that is very short or very uneven.
    """

    level: float
    description: str
    outliers: Float[np.ndarray, "outliers"]
    spectrum: Spectrum | None
    unit: str = "K"


class FaceErrors(NamedTuple):
    """Standard errors by face, shape (times,)."""

    surface_temperature: Mapping[str, Float[np.ndarray, "times"]]
    net_flux: Mapping[str, Float[np.ndarray, "times"]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """One log beside the fitted model. A steady run has no times, and arrays of one value.

    Attributes:
        times: the start, and the log's after it.
        problem, sensors: with the estimates in place of the unknowns, ready for `solve`.
        measured, modelled: by sensor, shape (times,), in its `units`; NaN if missing.
        surface_temperature, net_flux: by face, shape (times,); the flux in W/m², into the body.
        sensitivities: by unknown number p, the readings' scaled p dT/dp, shape (times, sensors).
        prefix: what the paths of its own unknowns start with when several logs are fitted.
        read_as: which time column, step and units of the log were used, in words.
        fit_window: as it was given. Readings outside it have no residuals.
    """

    problem: Problem
    sensors: tuple[Sensor, ...]
    times: Float[np.ndarray, "times"] | None
    measured: Mapping[str, Float[np.ndarray, "times"]]
    modelled: Mapping[str, Float[np.ndarray, "times"]]
    surface_temperature: Mapping[str, Float[np.ndarray, "times"]]
    net_flux: Mapping[str, Float[np.ndarray, "times"]]
    sensitivities: Mapping[str, Float[np.ndarray, "times sensors"]]
    source: str
    prefix: str = ""
    read_as: str = ""
    fit_window: tuple[float, float] | None = None
    _scales: Mapping[str, float] = dataclasses.field(default_factory=dict, repr=False)
    _face_errors: Callable[[], FaceErrors] | None = dataclasses.field(default=None, repr=False)

    @property
    def surface_temperature_std(self) -> Mapping[str, Float[np.ndarray, "times"]]:
        """By face, in K. It takes some thirty solves the first time."""
        return self._face_errors().surface_temperature if self._face_errors else {}

    @property
    def net_flux_std(self) -> Mapping[str, Float[np.ndarray, "times"]]:
        """By face, in W/m², from the same solves."""
        return self._face_errors().net_flux if self._face_errors else {}

    @property
    def residuals(self) -> dict[str, Float[np.ndarray, "times"]]:
        """Measured less modelled, in each sensor's unit; NaN outside the `fit_window`."""
        return {name: values - self.modelled[name] for name, values in self.counted.items()}

    @functools.cached_property
    def counted(self) -> Mapping[str, Float[np.ndarray, "times"]]:
        """`measured`, with NaN outside the `fit_window`."""
        if self.times is None or self.fit_window is None:
            return self.measured
        counts = Period(fit_window=self.fit_window).counts(self.times)
        return {name: np.where(counts, values, np.nan) for name, values in self.measured.items()}

    @property
    def units(self) -> dict[str, str]:
        """That of each sensor's readings."""
        level = unit_text("T", self.problem)
        return {one.name: level if one.reads_temperature else one.unit for one in self.sensors}

    @property
    def scales(self) -> dict[str, float]:
        """By sensor, how many of its own unit count as one of the fit's `noise_unit`."""
        return {one.name: self._scales.get(one.name, 1.0) for one in self.sensors}

    def to_frame(self) -> "DataFrame":
        """Each sensor's readings beside the model's, and each face's state, by time in s."""
        series = {
            "measured": self.measured,
            "modelled": self.modelled,
            "residual": self.residuals,
            "temperature": self.surface_temperature,
            "net_flux": self.net_flux,
        }
        columns = {f"{name}.{kind}": own[name] for kind, own in series.items() for name in own}
        return data_frame(columns, {} if self.times is None else {"time": self.times})


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitResult:
    """Estimates, uncertainties and warnings. `result[path]` is one unknown's estimate.

    Attributes:
        parameters, functions: the unknown numbers and functions, by name or path.
        derived: the values that were asked for as formulas in the parameters.
        correlation: between the `parameters`, in their order.
        runs: one for each log. `result.run` is the first.
        noise: the standard deviation of a reading over all sensors, as given or as found.
        noise_unit: that of `noise` and `discretisation_error`: K, unless no thermometer is fitted.
        sensor_noise: what was found of each fitted sensor's own noise, in a log over time.
        reduced_chi_square: against the noise without any drift. Near 1 for a model that fits.
        aic, bic: information criteria, for independent Gaussian noise. Among fits to the same
            readings with the same `noise` argument, lower is better.
        degrees_of_freedom: how many numbers the fit has in effect used.
        widening: the factor by which a drift of the residuals has widened the errors.
        settings: what the method chose, such as its smoothing, and what it was given. As the
            method's arguments, they repeat the fit.
        l_curve: rows of (strength, residual norm, penalty norm), from methods that trace one;
            `settings["strength"]` is the chosen point.
        discretisation_error: the distance from a finer solve; None if not checked.
        heat_balance: the fitted model's, as in a `Solution`; the worst one if there are several.
    """

    parameters: Mapping[str, Estimate]
    functions: Mapping[str, FunctionEstimate]
    correlation: Float[np.ndarray, "parameters parameters"]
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
    l_curve: Float[np.ndarray, "strengths 3"] | None
    discretisation_error: float | None
    warnings: tuple[str, ...]
    heat_balance: float | None = None
    sensor_noise: Mapping[str, NoiseEstimate] = dataclasses.field(default_factory=dict)
    derived: Mapping[str, Estimate] = dataclasses.field(default_factory=dict)
    noise_unit: str = "K"
    _what_if: Callable[[], Mapping[str, Mapping[str, float]]] = dict
    _given: Origin | None = None

    @property
    def _origin(self) -> Origin:
        return self._given or Origin(self.run.problem, self.run.sensors)

    @property
    def run(self) -> Run:
        return self.runs[0]

    @functools.cached_property
    def what_if(self) -> Mapping[str, Mapping[str, float]]:
        """How the answer would change with each property and depth that has no tolerance.

        `what_if["layer1.density +1%"]` has the change of each number, and of each function's
        "PATH.peak" and "PATH.integral", with the "PATH.rms" of its change. It takes a solve for
        each input the first time.
        """
        return self._what_if()

    @property
    def residual_rms(self) -> dict[str, float]:
        """Each sensor's root-mean-square residual in its unit, the unfitted ones too."""
        return {
            run.prefix + name: float(np.sqrt(np.nanmean(values**2)))
            for run in self.runs
            for name, values in run.residuals.items()
        }

    def __getitem__(self, path: str) -> Estimate | FunctionEstimate:
        """A number's or a function's estimate. `parameters` and `functions` each hold one kind."""
        estimates: dict[str, Estimate | FunctionEstimate] = {
            **self.parameters,
            **self.functions,
            **self.derived,
        }
        if path not in estimates:
            raise InputError(f"Nothing called {path!r} was fitted. {suggest(path, estimates)}")
        return estimates[path]

    def __repr__(self) -> str:
        return as_text(fit_summary(self))

    def plot(self) -> "Figure":
        """A Matplotlib figure of the estimates, the temperatures and the residuals."""
        from diffheat.report.plots.panel import pyplot_figure
        from diffheat.report.plots.panels import fit_panels

        return pyplot_figure(fit_panels(self, self._origin.references))

    def _repr_html_(self) -> str:
        from diffheat.report.notebook import as_html
        from diffheat.report.plots.panels import fit_panels

        return as_html(fit_summary(self), fit_panels(self, self._origin.references))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what `diffheat fit` writes. Returns the report's path."""
        from diffheat.output.contents import of_fit

        return of_fit(self).save(folder)

    def to_frame(self) -> "DataFrame":
        """A row for each number, peak and integral. For a function, see `result[path].to_frame`."""
        return estimates_frame({**self.parameters, **self.derived, **figures_of(self.functions)})
