"""A result's numbers as tables of text, for the terminal and the page alike."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diffheat.inverse.methods.settings import Setting
from diffheat.inverse.result import Comparison, Estimate, FitResult, FunctionEstimate, Run
from diffheat.model.problem import Problem
from diffheat.solvers.solution import Solution

if TYPE_CHECKING:
    from diffheat.inverse.result import Sensitivities

AXIS_UNITS = {"time": "s", "temperature": "T", "position": "m"}


class Listing(NamedTuple):
    """A table. A `detail` is for the page, and too much for the terminal."""

    title: str
    header: list[str]
    rows: list[list[str]]
    detail: bool = False


def unit_text(unit: str | None, problem: Problem | None = None) -> str:
    """A unit as it is printed; "T" is the problem's unit of temperature."""
    if unit == "T":
        unit = "K" if problem is None else problem.temperature_unit
    return "°C" if unit == "C" else unit or ""


def number(value: float | None, digits: int = 4) -> str:
    """`digits` significant figures, with no exponent for numbers of everyday size."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits - 1 <= abs(value) < 1e7 else f"{value + 0.0:.{digits}g}"


def to_precision(value: float, std: float) -> str:
    """`value` down to the second figure of its standard error, but to one figure at least."""
    if not (0 < std < math.inf and 0 < abs(value) < math.inf):
        return number(value, 6)
    first = math.floor(math.log10(abs(value)))
    last = min(math.floor(math.log10(std)) - 1, first)
    digits = min(first - last + 1, 10)
    if 1e-3 <= abs(value) < 1e7 and digits < 10:
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    return f"{value:.{digits}g}"


def fit_headline(result: FitResult) -> str:
    outcome = "Converged" if result.converged else "NOT CONVERGED"
    steps = f"{result.iterations:,} iteration{'s' * (result.iterations != 1)}"
    return f"{outcome} after {steps} of {result.method}; noise {number(result.noise, 3)} K."


def fit_listings(result: FitResult) -> list[Listing]:
    problem = result.run.problem
    functions = [_function_row(*item, problem) for item in result.functions.items()]
    header = ["Function", "Unit", "Lowest", "Highest", "Peak at", "Typical std", "Undetermined"]
    return [
        _estimates(result.parameters, problem, "Estimate", "Std"),
        Listing("Unknown functions", header, functions),
        _budget({**result.parameters, **result.functions}),
        _correlations(list(result.parameters), result.correlation),
        _sensors(result.runs),
        *[_faces(result.runs)] * (result.run.times is None),
        _statistics(result),
    ]


def solve_listings(run: Run, solution: Solution) -> list[Listing]:
    error = ["Discretisation error (K)", number(solution.discretisation_error, 2)]
    checks = Listing("Checks", [], [error, *balance_rows(solution.heat_balance)])
    return [_sensors((run,)), _faces((run,)), checks]


def balance_rows(balance: float | None) -> list[list[str]]:
    return (
        []
        if balance is None
        else [["Energy imbalance, of the heat moved", number(float(balance), 2)]]
    )


def plan_listings(plan: "Sensitivities", problem: Problem | None = None) -> list[Listing]:
    peaks = []
    for path, scaled in plan.scaled.items():
        sizes = np.abs(np.reshape(scaled, (-1, len(plan.sensors))))
        row, column = np.unravel_index(np.argmax(sizes), sizes.shape)
        when = "" if plan.times is None else number(plan.times[row])
        peaks.append([path, number(sizes.max(), 3), plan.sensors[column], when])
    return [
        _estimates(plan.parameters, problem, "Assumed", "Expected std"),
        Listing("Scaled sensitivities", ["Unknown", "Largest (K)", "Sensor", "Time (s)"], peaks),
        _budget(plan.parameters),
        _correlations(list(plan.parameters), plan.correlation),
    ]


def comparison_listings(comparison: Comparison) -> list[Listing]:
    kind, scored = comparison.of.capitalize(), bool(comparison.scores)
    ranks, estimates = [], []
    for name, result in comparison.results.items():
        score = [f"{comparison.scores.get(name, math.nan):.1f}"] * scored
        settings = ", ".join(f"{key} {_setting(value)}" for key, value in result.settings.items())
        converged = "yes" if result.converged else "NO"
        misfit, doubts = number(fitted_rms(result), 3), str(len(result.warnings))
        ranks.append([name, *score, misfit, converged, doubts, settings])
        found = _estimates(result.parameters, result.run.problem, "", "").rows
        estimates += [[name, *row] for row in found]
    header = [kind, *["Score"] * scored, "Residual rms (K)", "Converged", "Warnings", "Settings"]
    columns = [kind, "Unknown", "Estimate", "Std", "Unit", "95% interval", "Note"]
    return [
        Listing(f"{kind}s", header, ranks),
        Listing("Unknown numbers", columns, estimates),
        Listing("Not fitted", [], [list(item) for item in comparison.failures.items()]),
    ]


def comparison_headline(comparison: Comparison) -> str:
    start = f"{comparison.of.capitalize()}s compared on one log."
    scores = " The score is the information criterion above that of the best, which comes first."
    return start + scores * bool(comparison.scores)


def plan_headline(plan: "Sensitivities") -> str:
    return f"What this test would determine, with noise of {number(plan.noise, 3)} K a reading."


def batch_listings(results: Mapping[str, FitResult | Exception]) -> list[Listing]:
    fits = [result for result in results.values() if isinstance(result, FitResult)]
    first = fits[0]
    header = ["Log", "Status", "Residual rms (K)", "Warnings"]
    for path, estimate in first.parameters.items():
        unit = unit_text(estimate.unit, first.run.problem)
        header.append(f"{path} ({unit})" if unit else path)
    rows, failures = [], []
    for name, result in results.items():
        if isinstance(result, Exception):
            rows.append([name, "FAILED", *["-"] * (len(header) - 2)])
            failures.append([name, str(result)])
            continue
        status = "converged" if result.converged else "NOT CONVERGED"
        numbers = [
            f"{to_precision(one.value, one.std)} ± {number(one.std, 2)}"
            for one in result.parameters.values()
        ]
        rows.append([name, status, number(fitted_rms(result), 3), f"{len(result.warnings)}"])
        rows[-1] += numbers
    return [Listing("Logs", header, rows), Listing("Not fitted", [], failures)]


def fitted_rms(result: FitResult) -> float:
    """The root-mean-square residual over every fitted reading."""
    parts = [run.residuals[one.name] for run in result.runs for one in run.sensors if one.fit]
    return float(np.sqrt(np.nanmean(np.concatenate(parts) ** 2)))


def _estimates(
    parameters: Mapping[str, Estimate], problem: Problem | None, value: str, std: str
) -> Listing:
    rows = []
    for path, one in parameters.items():
        ends = " to ".join(to_precision(end, one.std) for end in one.interval)
        rows.append([path, to_precision(one.value, one.std), number(one.std, 2)])
        rows[-1] += [unit_text(one.unit, problem), ends if one.std >= 0 else "-", one.note]
    return Listing("Unknown numbers", ["Unknown", value, std, "Unit", "95% interval", "Note"], rows)


def _function_row(path: str, estimate: FunctionEstimate, problem: Problem) -> list[str]:
    known, unit = ~estimate.undetermined, unit_text(estimate.unit, problem)
    if not known.any():
        return [path, unit, "-", "-", "-", "-", "100%"]
    values = estimate.value[known]
    place = np.argwhere(known)[np.argmax(np.abs(values))]
    where = ", ".join(
        f"{number(points[index])} {unit_text(AXIS_UNITS[axis], problem)}"
        for (axis, points), index in zip(estimate.axes.items(), place, strict=True)
    )
    spread = [number(values.min()), number(values.max())]
    typical = number(np.median(estimate.std[known]), 2)
    return [path, unit, *spread, where, typical, f"{1 - known.mean():.1%}"]


def _budget(estimates: Mapping[str, Estimate | FunctionEstimate]) -> Listing:
    sources = list(dict.fromkeys(name for one in estimates.values() for name in one.budget))
    rows = [
        [path, *(f"{one.budget.get(name, 0):.0%}".replace("nan%", "-") for name in sources)]
        for path, one in estimates.items()
    ]
    header = ["Variance of", *(f"from {name}" for name in sources)]
    return Listing("Uncertainty budget", header, rows if len(sources) > 1 else [])


def _correlations(paths: list[str], matrix: np.ndarray) -> Listing:
    rows = [
        [path, *("-" if np.isnan(value) else f"{value:.3f}" for value in row)]
        for path, row in zip(paths, matrix, strict=True)
    ]
    return Listing("Correlations", ["", *paths], rows if len(paths) > 1 else [], detail=True)


def _sensors(runs: tuple[Run, ...]) -> Listing:
    steady, unit = runs[0].times is None, unit_text("T", runs[0].problem)
    rows = []
    for run in runs:
        scope, residuals = run.problem.scope(np), run.residuals
        for sensor in run.sensors:
            at = ", ".join(number(part, 6) for part in sensor.location(scope))
            values, misfit = run.modelled[sensor.name], residuals.get(sensor.name, np.zeros(0))
            misfit = misfit[np.isfinite(misfit)]
            rms = number(np.sqrt(np.mean(misfit**2)), 3) if misfit.size else ""
            row = [run.prefix + sensor.name, f"[{at}]" if "," in at else at, number(values[-1], 7)]
            row += ["" if steady else number(values.max(), 7), rms]
            rows.append([*row, "" if sensor.fit else "not fitted: a check"])
    coordinates = ", ".join(runs[0].problem.body.coordinates)
    last = f"{'Temperature' if steady else 'Final'} ({unit})"
    header = ["Sensor", f"{coordinates} (m)", last, f"Highest ({unit})", "Residual rms (K)", "Note"]
    return Listing("Sensors", header, rows)


def _faces(runs: tuple[Run, ...]) -> Listing:
    rows = [
        [run.prefix + face, number(values[-1], 7), number(run.net_flux[face][-1], 6)]
        for run in runs
        for face, values in run.surface_temperature.items()
    ]
    words = ["final"] * (runs[0].times is not None)
    words += ["mean"] * (len(runs[0].problem.body.coordinates) > 1)
    names = (f"temperature ({unit_text('T', runs[0].problem)})", "flux into the body (W/m²)")
    header = [" ".join([*words, name]) for name in names]
    return Listing("Faces", ["Face", *(text[0].upper() + text[1:] for text in header)], rows)


def _statistics(result: FitResult) -> Listing:
    rows = [
        ["Reduced chi-square", number(result.reduced_chi_square, 3)],
        ["Errors widened for correlated residuals by", number(result.widening, 3)],
        ["Numbers used, in effect", number(result.degrees_of_freedom)],
        ["AIC", number(result.aic, 6)],
        ["BIC", number(result.bic, 6)],
        ["Discretisation error (K)", number(result.discretisation_error, 2)],
    ]
    for name, value in result.settings.items():
        rows.append([name.replace("_", " ").capitalize(), _setting(value)])
    return Listing("Quality of the fit", [], rows, detail=True)


def _setting(value: Setting) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(getattr(part, '__name__', None) or _setting(part) for part in value)}]"
    return number(value) if isinstance(value, float) else str(value)


def filled(listings: list[Listing]) -> list[Listing]:
    """Without the tables, and the columns, that have nothing in them."""
    kept = []
    for listing in listings:
        used = [index for index, cells in enumerate(zip(*listing.rows, strict=True)) if any(cells)]
        header = [listing.header[index] for index in used] if listing.header else []
        rows = [[row[index] for index in used] for row in listing.rows]
        kept += [listing._replace(header=header, rows=rows)] if rows else []
    return kept
