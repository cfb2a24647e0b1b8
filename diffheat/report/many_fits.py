"""The tables of several fits: of laws or methods on one log, or of many logs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from diffheat.report.formatting import number
from diffheat.report.names import name_of
from diffheat.report.prefixes import shown_unit
from diffheat.report.tables import Listing, estimate_row, named, setting_text

if TYPE_CHECKING:
    from diffheat.inverse.compare.result import Comparison
    from diffheat.inverse.result import FitResult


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
            ", ".join(f"{key} {setting_text(value)}" for key, value in result.settings.items()),
        ]
        for name, result in comparison.results.items()
    ]
    unit = next(iter(comparison.results.values())).noise_unit
    header = [kind, "Score", f"Residual rms ({unit})", "Converged", "Warnings", "Settings"]
    return Listing(f"{kind}s", header, rows, section="limits")


def compared_estimates(comparison: Comparison) -> Listing:
    kind = comparison.of.capitalize()
    rows = [
        [name, *estimate_row(path, estimate, result.run.problem)]
        for name, result in comparison.results.items()
        for path, estimate in {**result.parameters, **result.derived}.items()
    ]
    header = [kind, "Unknown", "Estimate", "Std", "Unit", "95% interval", "Note"]
    problem = next(iter(comparison.results.values())).run.problem
    names = named((row[1] for row in rows), problem)
    return Listing("Unknown numbers", header, rows, names=names)


def logs(outcomes: Mapping[str, FitResult | Exception]) -> Listing:
    """A row for each log that was fitted on its own. At least one fit must have succeeded."""
    first = next(one for one in outcomes.values() if not isinstance(one, Exception))
    header = ["Log", "Status", f"Residual rms ({first.noise_unit})", "Warnings"]
    problem = first.run.problem
    units, names = {}, {}
    for path, estimate in {**first.parameters, **first.derived}.items():
        units[path] = shown_unit(estimate.unit, estimate.value, problem)
        header.append(units[path].heading(path))
        names[header[-1]] = units[path].heading(name_of(path, problem))
    rows = []
    for name, result in outcomes.items():
        if isinstance(result, Exception):
            rows.append([name, "FAILED", *["-"] * (len(header) - 2)])
            continue
        status = "converged" if result.converged else "NOT CONVERGED"
        rms = number(_fitted_rms(result), 3)
        numbers = [
            units[path].with_error(one.value, one.std)
            for path, one in {**result.parameters, **result.derived}.items()
        ]
        rows.append([name, status, rms, str(len(result.warnings)), *numbers])
    return Listing("Logs", header, rows, names=names)


def failures(reasons: Mapping[str, str]) -> Listing:
    rows = [[name, reason] for name, reason in reasons.items()]
    return Listing("Not fitted", [], rows, section="limits")


def _fitted_rms(result: FitResult) -> float:
    """The root-mean-square residual over every fitted reading."""
    parts = [
        run.residuals[one.name] / run.scales[one.name]
        for run in result.runs
        for one in run.sensors
        if one.fit
    ]
    return float(np.sqrt(np.nanmean(np.concatenate(parts) ** 2)))
