"""A result's numbers as tables of text, for the terminal and the page alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.model.problem import Problem
from diffheat.report.formatting import AXIS_UNITS, number, to_precision, unit_text

if TYPE_CHECKING:
    from diffheat.inverse.result import (
        Comparison,
        Estimate,
        FitResult,
        FunctionEstimate,
        NoiseEstimate,
        Run,
        Sensitivities,
    )
    from diffheat.solvers.solution import Solution


class Listing(NamedTuple):
    """A table. A `detail` is for the page, and too much for the terminal."""

    title: str
    header: list[str]
    rows: list[list[str]]
    detail: bool = False


def filled(listings: Iterable[Listing]) -> list[Listing]:
    """Without the tables, and the columns, that have nothing in them."""
    kept = []
    for listing in listings:
        if not listing.rows:
            continue
        used = [index for index, cells in enumerate(zip(*listing.rows, strict=True)) if any(cells)]
        header = [listing.header[index] for index in used] if listing.header else []
        rows = [[row[index] for index in used] for row in listing.rows]
        kept.append(listing._replace(header=header, rows=rows))
    return kept


def estimates(
    parameters: Mapping[str, Estimate],
    problem: Problem | None,
    value_heading: str = "Estimate",
    std_heading: str = "Std",
) -> Listing:
    header = ["Unknown", value_heading, std_heading, "Unit", "95% interval", "Note"]
    rows = [_estimate_row(path, one, problem) for path, one in parameters.items()]
    return Listing("Unknown numbers", header, rows)


def derived(found: Mapping[str, Estimate]) -> Listing:
    header = ["Derived", "Value", "Std", "Unit", "95% interval", "Note"]
    return Listing("Derived values", header, [_estimate_row(*item, None) for item in found.items()])


def _estimate_row(path: str, estimate: Estimate, problem: Problem | None) -> list[str]:
    interval = "-"
    if estimate.std >= 0:
        interval = " to ".join(to_precision(end, estimate.std) for end in estimate.interval)
    value = to_precision(estimate.value, estimate.std)
    unit = unit_text(estimate.unit, problem)
    return [path, value, number(estimate.std, 2), unit, interval, estimate.note]


def functions(found: Mapping[str, FunctionEstimate], problem: Problem) -> Listing:
    header = ["Function", "Unit", "Lowest", "Highest", "Peak at", "Typical std", "Undetermined"]
    rows = [_function_row(path, one, problem) for path, one in found.items()]
    return Listing("Unknown functions", header, rows)


def _function_row(path: str, estimate: FunctionEstimate, problem: Problem) -> list[str]:
    known = ~estimate.undetermined
    unit = unit_text(estimate.unit, problem)
    if not known.any():
        return [path, unit, "-", "-", "-", "-", "100%"]
    values = estimate.value[known]
    peak = np.argwhere(known)[np.argmax(np.abs(values))]
    where = ", ".join(
        f"{number(points[index])} {unit_text(AXIS_UNITS[axis], problem)}"
        for (axis, points), index in zip(estimate.axes.items(), peak, strict=True)
    )
    spread = [number(values.min()), number(values.max())]
    typical = number(np.median(estimate.std[known]), 2)
    return [path, unit, *spread, where, typical, f"{1 - known.mean():.1%}"]


def figures(found: Mapping[str, FunctionEstimate], problem: Problem) -> Listing:
    rows = [
        _estimate_row(f"{name} of {path}", estimate, problem)
        for path, function in found.items()
        for name, estimate in (("peak", function.peak), ("integral", function.integral))
        if estimate is not None and "time" in function.axes
    ]
    return Listing(
        "Peaks and integrals",
        ["Figure", "Estimate", "Std", "Unit", "95% interval"],
        [row[:-1] for row in rows],
    )


def what_if(result: FitResult) -> Listing:
    """Each change in the estimate's own unit, and in its standard errors."""
    columns = {path: (path, one.std) for path, one in result.parameters.items()}
    for path, function in result.functions.items():
        known = function.std[~function.undetermined]
        typical = np.median(known) if known.size else np.nan
        columns[f"{path}.rms"] = f"{path} (rms)", float(typical)
        for name, one in (("peak", function.peak), ("integral", function.integral)):
            if one is not None and "time" in function.axes:
                columns[f"{path}.{name}"] = f"its {name}", one.std

    def cell(change: float, std: float) -> str:
        return f"{number(change, 2)} ({number(abs(change) / std, 2)} std)" if std > 0 else "-"

    rows = [
        [label, *(cell(changes.get(key, np.nan), std) for key, (_, std) in columns.items())]
        for label, changes in result.what_if.items()
    ]
    header = ["Input without a tolerance", *(f"Moves {name} by" for name, _ in columns.values())]
    return Listing("What the errors leave out", header, rows)


def _units(units: Sequence[str]) -> tuple[str, list[str]]:
    """For a heading, the unit that all rows share. Or else each row's, for a column of its own."""
    if len(set(units)) == 1:
        return f" ({units[0]})", [""] * len(units)
    return "", list(units)


def noise(found: Mapping[str, NoiseEstimate]) -> Listing:
    common, each = _units([one.unit for one in found.values()])
    rows = [
        [name, number(one.level, 3), own, one.description, str(len(one.outliers) or "")]
        for (name, one), own in zip(found.items(), each, strict=True)
    ]
    return Listing("Noise", ["Sensor", f"Noise{common}", "Unit", "Kind", "Outliers"], rows)


def budget(found: Mapping[str, Estimate | FunctionEstimate]) -> Listing:
    """Empty if the noise is the only source of uncertainty."""
    sources = list(dict.fromkeys(name for one in found.values() for name in one.budget))
    rows = [
        [path, *(f"{one.budget.get(name, 0):.0%}".replace("nan%", "-") for name in sources)]
        for path, one in found.items()
    ]
    header = ["Variance of", *(f"from {name}" for name in sources)]
    return Listing("Uncertainty budget", header, rows if len(sources) > 1 else [])


def correlations(paths: Sequence[str], matrix: Float[np.ndarray, "paths paths"]) -> Listing:
    rows = [
        [path, *("-" if np.isnan(value) else f"{value:.3f}" for value in row)]
        for path, row in zip(paths, matrix, strict=True)
    ]
    return Listing("Correlations", ["", *paths], rows if len(paths) > 1 else [], detail=True)


def sensors(runs: Sequence[Run]) -> Listing:
    problem = runs[0].problem
    steady = runs[0].times is None
    level, each = _units([unit for run in runs for unit in run.units.values()])
    difference = level.replace("°C", "K")
    rows: list[list[str]] = []
    for run in runs:
        scope = run.problem.scope(np)
        residuals = run.residuals
        for sensor in run.sensors:
            at = ", ".join(number(part, 6) for part in sensor.location(scope))
            values = run.modelled[sensor.name]
            misfit = residuals.get(sensor.name, np.zeros(0))
            misfit = misfit[np.isfinite(misfit)]
            rows.append(
                [
                    run.prefix + sensor.name,
                    f"[{at}]" if "," in at else at,
                    number(values[-1], 7),
                    "" if steady else number(values.max(), 7),
                    number(np.sqrt(np.mean(misfit**2)), 3) if misfit.size else "",
                    each[len(rows)],
                    "" if sensor.fit else "not fitted: a check",
                ]
            )
    coordinates = ", ".join(problem.body.coordinates)
    only = "Temperature" if all(one.reads_temperature for one in runs[0].sensors) else "Reading"
    sizes = [(only if steady else "Final") + level, f"Highest{level}", f"Residual rms{difference}"]
    return Listing("Sensors", ["Sensor", f"{coordinates} (m)", *sizes, "Unit", "Note"], rows)


def faces(runs: Sequence[Run]) -> Listing:
    problem = runs[0].problem
    rows = [
        [run.prefix + face, number(values[-1], 7), number(run.net_flux[face][-1], 6)]
        for run in runs
        for face, values in run.surface_temperature.items()
    ]
    final = "" if runs[0].times is None else "final "
    mean = "" if problem.body.dimensions == 1 else "mean "
    names = (f"temperature ({unit_text('T', problem)})", "flux into the body (W/m²)")
    header = [final + mean + name for name in names]
    return Listing("Faces", ["Face", *(text[0].upper() + text[1:] for text in header)], rows)


def solve_checks(solution: Solution) -> Listing:
    error = solution.discretisation_error
    balance = solution.heat_balance
    rows = [["Discretisation error (K)", number(None if error is None else float(error), 2)]]
    rows += _balance_rows(None if balance is None else float(balance))
    return Listing("Checks", [], rows)


def logs_read(runs: Sequence[Run]) -> Listing:
    return Listing("Read as", [], [[run.source, run.read_as] for run in runs if run.read_as])


def fit_checks(result: FitResult) -> Listing:
    return Listing("Checks", [], _balance_rows(result.heat_balance))


def _balance_rows(balance: float | None) -> list[list[str]]:
    if balance is None:
        return []
    return [["Energy imbalance, of the heat moved", number(float(balance), 2)]]


def statistics(result: FitResult) -> Listing:
    rows = [
        ["Reduced chi-square", number(result.reduced_chi_square, 3)],
        ["Errors widened for a drift of the residuals by", number(result.widening, 3)],
        ["Numbers used, in effect", number(result.degrees_of_freedom)],
        ["AIC", number(result.aic, 6)],
        ["BIC", number(result.bic, 6)],
        [f"Discretisation error ({result.noise_unit})", number(result.discretisation_error, 2)],
    ]
    for name, value in result.settings.items():
        rows.append([name.replace("_", " ").capitalize(), _setting(value)])
    return Listing("Quality of the fit", [], rows, detail=True)


def _setting(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(getattr(part, '__name__', None) or _setting(part) for part in value)}]"
    return number(value) if isinstance(value, float) else str(value)


def largest_sensitivities(found: Sensitivities) -> Listing:
    common, each = _units(found.units)
    rows = []
    for path, scaled in found.scaled.items():
        sizes = np.abs(np.reshape(scaled, (-1, len(found.sensors))))
        row, column = np.unravel_index(np.argmax(sizes), sizes.shape)
        when = "" if found.times is None else number(found.times[row])
        rows.append([path, number(sizes.max(), 3), each[column], found.sensors[column], when])
    header = ["Unknown", f"Largest{common}", "Unit", "Sensor", "Time (s)"]
    return Listing("Scaled sensitivities", header, rows)


def ranking(comparison: Comparison) -> Listing:
    """Methods have no scores, so that column is then empty."""
    kind = comparison.of.capitalize()
    rows = [
        [
            name,
            f"{comparison.scores.get(name, math.nan):.1f}" if comparison.scores else "",
            number(_fitted_rms(result), 3),
            "yes" if result.converged else "NO",
            str(len(result.warnings)),
            ", ".join(f"{key} {_setting(value)}" for key, value in result.settings.items()),
        ]
        for name, result in comparison.results.items()
    ]
    unit = next(iter(comparison.results.values())).noise_unit
    header = [kind, "Score", f"Residual rms ({unit})", "Converged", "Warnings", "Settings"]
    return Listing(f"{kind}s", header, rows)


def compared_estimates(comparison: Comparison) -> Listing:
    kind = comparison.of.capitalize()
    rows = [
        [name, *_estimate_row(path, estimate, result.run.problem)]
        for name, result in comparison.results.items()
        for path, estimate in {**result.parameters, **result.derived}.items()
    ]
    header = [kind, "Unknown", "Estimate", "Std", "Unit", "95% interval", "Note"]
    return Listing("Unknown numbers", header, rows)


def logs(outcomes: Mapping[str, FitResult | Exception]) -> Listing:
    """A row for each log that was fitted on its own. At least one fit must have succeeded."""
    first = next(one for one in outcomes.values() if not isinstance(one, Exception))
    header = ["Log", "Status", f"Residual rms ({first.noise_unit})", "Warnings"]
    for path, estimate in {**first.parameters, **first.derived}.items():
        unit = unit_text(estimate.unit, first.run.problem)
        header.append(f"{path} ({unit})" if unit else path)
    rows = []
    for name, result in outcomes.items():
        if isinstance(result, Exception):
            rows.append([name, "FAILED", *["-"] * (len(header) - 2)])
            continue
        status = "converged" if result.converged else "NOT CONVERGED"
        rms = number(_fitted_rms(result), 3)
        numbers = [
            f"{to_precision(one.value, one.std)} ± {number(one.std, 2)}"
            for one in {**result.parameters, **result.derived}.values()
        ]
        rows.append([name, status, rms, str(len(result.warnings)), *numbers])
    return Listing("Logs", header, rows)


def failures(reasons: Mapping[str, str]) -> Listing:
    return Listing("Not fitted", [], [[name, reason] for name, reason in reasons.items()])


def _fitted_rms(result: FitResult) -> float:
    """The root-mean-square residual over every fitted reading."""
    parts = [
        run.residuals[one.name] / run.scales[one.name]
        for run in result.runs
        for one in run.sensors
        if one.fit
    ]
    return float(np.sqrt(np.nanmean(np.concatenate(parts) ** 2)))
