"""What the result files hold."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from diffheat import __version__
from diffheat.output.encoding import OutputFile, columns_csv
from diffheat.output.origin import Origin

if TYPE_CHECKING:
    from diffheat.inverse.compare.result import Comparison
    from diffheat.inverse.planned import Sensitivities
    from diffheat.inverse.posterior.result import SampleResult
    from diffheat.inverse.result import Estimate, FitResult, FunctionEstimate, Run
    from diffheat.solvers.solution import Solution

FORMAT = 1
"""Of result folders, and of case files."""


def provenance(origin: Origin) -> dict[str, object]:
    """What every result.json starts with."""
    return {
        "format": FORMAT,
        "version": __version__,
        "inputs": origin.fingerprints,
        "temperature_unit": origin.problem.temperature_unit,
    }


def solve_record(
    run: Run, solution: Solution, derived: Mapping[str, Estimate]
) -> dict[str, object]:
    record: dict[str, object] = {
        "warnings": solution.warnings,
        "discretisation_error": solution.discretisation_error,
        **_final([run]),
    }
    if run.measured:
        record["residual_rms"] = _residual_rms(run)
    if solution.heat_balance is not None:
        record["heat_balance"] = solution.heat_balance
    return {**record, "derived": _estimates(derived), "sensor_units": run.units}


def _estimates(found: Mapping[str, Estimate]) -> dict[str, object]:
    return {name: dataclasses.asdict(one) for name, one in found.items()}


def _residual_rms(run: Run) -> dict[str, float]:
    return {name: float(np.sqrt(np.nanmean(one**2))) for name, one in run.residuals.items()}


def _function(estimate: FunctionEstimate) -> dict[str, object]:
    figures = {"peak": estimate.peak, "integral": estimate.integral}
    quoted = {name: one and dataclasses.asdict(one) for name, one in figures.items()}
    record: dict[str, object] = {
        "of": list(estimate.axes),
        "unit": estimate.unit,
        "budget": estimate.budget,
        **quoted,
    }
    if len(estimate.axes) == 1:
        (points,) = estimate.axes.values()
        edges = np.flatnonzero(np.diff(estimate.undetermined, prepend=False, append=False))
        record["undetermined"] = np.column_stack([points[edges[::2]], points[edges[1::2] - 1]])
    return record


def fit_record(result: FitResult) -> dict[str, object]:
    functions = {path: _function(one) for path, one in result.functions.items()}
    sensor_noise = {
        name: {
            "level": one.level,
            "description": one.description,
            "outliers": one.outliers,
            "unit": one.unit,
        }
        for name, one in result.sensor_noise.items()
    }
    folders = zip(result.runs, _run_folders(result), strict=True)
    logs = [{"log": run.source, "prefix": run.prefix, "folder": name} for run, name in folders]
    record: dict[str, object] = {"warnings": result.warnings}
    if len(logs) > 1:
        record["logs"] = logs
    record["discretisation_error"] = result.discretisation_error
    if result.heat_balance is not None:
        record["heat_balance"] = result.heat_balance
    return {
        **record,
        **_final(result.runs),
        "converged": result.converged,
        "method": result.method,
        "iterations": result.iterations,
        "noise": result.noise,
        "residual_rms": result.residual_rms,
        **_numbers(result.parameters, result.correlation),
        "functions": functions,
        "reduced_chi_square": result.reduced_chi_square,
        "aic": result.aic,
        "bic": result.bic,
        "degrees_of_freedom": result.degrees_of_freedom,
        "widening": result.widening,
        "settings": result.settings,
        "sensor_noise": sensor_noise,
        "what_if": result.what_if,
        "derived": _estimates(result.derived),
        "noise_unit": result.noise_unit,
        "read_as": [run.read_as for run in result.runs],
        "sensor_units": {
            run.prefix + n: unit for run in result.runs for n, unit in run.units.items()
        },
    }


def posterior_record(result: SampleResult) -> dict[str, object]:
    kinds = {
        "parameters": result.parameters,
        "derived": result.derived,
        "tolerances": result.tolerances,
    }
    return {
        "method": result.method,
        "chains": result.chains,
        "divergences": result.divergences,
        **{
            kind: {k: dataclasses.asdict(one) for k, one in found.items()}
            for kind, found in kinds.items()
        },
    }


def number_draws(result: SampleResult) -> dict[str, Float[np.ndarray, "draws"]]:
    return {path: draws for path, draws in result.draws.items() if draws.ndim == 1}


def comparison_record(comparison: Comparison) -> dict[str, object]:
    return {
        "warnings": comparison.warnings,
        "of": comparison.of,
        "scores": comparison.scores,
        "failures": comparison.failures,
        "results": {name: fit_record(result) for name, result in comparison.results.items()},
    }


def sensitivity_record(found: Sensitivities) -> dict[str, object]:
    numbers = _numbers(found.parameters, found.correlation)
    return {
        "warnings": found.warnings,
        "noise": found.noise,
        **numbers,
        "derived": _estimates(found.derived),
    }


def summary_row(result: FitResult) -> dict[str, object]:
    """One fit's line in a table of many."""
    row: dict[str, object] = {"status": "converged" if result.converged else "not converged"}
    for path, estimate in result.parameters.items():
        row |= {path: estimate.value, f"{path}.std": estimate.std}
    row |= {
        f"{path}.peak": one.peak.value if one.peak else np.nan
        for path, one in result.functions.items()
    }
    row |= {f"{name}.residual_rms": rms for name, rms in result.residual_rms.items()}
    statistics = {"noise": result.noise, "aic": result.aic, "bic": result.bic}
    row |= {**statistics, "message": " ".join(result.warnings)}
    for path, one in result.functions.items():
        row[f"{path}.peak.std"] = one.peak.std if one.peak else np.nan
        if one.integral:
            row |= {
                f"{path}.integral": one.integral.value,
                f"{path}.integral.std": one.integral.std,
            }
    for name, estimate in result.derived.items():
        row |= {name: estimate.value, f"{name}.std": estimate.std}
    return row


def failed_row(reason: str) -> dict[str, object]:
    """In place of a `summary_row`."""
    return {"status": "failed", "message": reason}


def comparison_rows(found: Comparison) -> list[dict[str, object]]:
    rows = [
        {found.of: name, "score": found.scores.get(name), **summary_row(result)}
        for name, result in found.results.items()
    ]
    return rows + [{found.of: name, **failed_row(why)} for name, why in found.failures.items()]


def _final(runs: Sequence[Run]) -> dict[str, dict[str, float]]:
    """The last value of each sensor and each face."""

    def last(series_of: Callable[[Run], Mapping[str, np.ndarray]]) -> dict[str, float]:
        return {
            run.prefix + name: np.ravel(values)[-1]
            for run in runs
            for name, values in series_of(run).items()
        }

    return {
        "final": last(lambda run: run.modelled),
        "final_surface_temperature": last(lambda run: run.surface_temperature),
        "final_net_flux": last(lambda run: run.net_flux),
    }


def _numbers(
    parameters: Mapping[str, Estimate], correlation: Float[np.ndarray, "parameters parameters"]
) -> dict[str, object]:
    return {
        "parameters": _estimates(parameters),
        "correlation": {
            path: dict(zip(parameters, row, strict=True))
            for path, row in zip(parameters, correlation, strict=True)
        },
    }


def solve_files(run: Run, solution: Solution) -> Iterator[OutputFile]:
    yield from _run_files(run, {})
    coordinates = run.problem.body.coordinates
    flux = np.reshape(np.asarray(solution.heat_flux), (-1, len(run.sensors), len(coordinates)))
    suffixes = [f".{name}" for name in coordinates] if run.problem.body.dimensions > 1 else [""]
    columns = {
        sensor.name + suffix: flux[:, number, axis]
        for number, sensor in enumerate(run.sensors)
        for axis, suffix in enumerate(suffixes)
    }
    yield "fluxes.csv", columns_csv({**_time_column(run.times), **columns})


def fit_files(result: FitResult) -> Iterator[OutputFile]:
    """With several logs, what belongs to one of them goes in a folder of its name."""
    for run, folder in zip(result.runs, _run_folders(result), strict=True):
        files = _run_files(run, _histories_of(result, run))
        yield from inside(folder, files) if len(result.runs) > 1 else files
    curves = []
    maps = []
    for path, estimate in result.functions.items():
        if len(estimate.axes) > 1:
            maps.append(_long_form(path, estimate))
        elif "time" not in estimate.axes:
            curves.append(_long_form(path, estimate))
    if curves:
        yield "functions.csv", columns_csv(_stacked(curves))
    if maps:
        yield "maps.csv", columns_csv(_stacked(maps))


def sensitivity_files(found: Sensitivities) -> Iterator[OutputFile]:
    columns = {
        f"{sensor}.{path}": np.reshape(scaled, (-1, len(found.sensors)))[:, number]
        for path, scaled in found.scaled.items()
        for number, sensor in enumerate(found.sensors)
    }
    yield "sensitivities.csv", columns_csv({**_time_column(found.times), **columns})


def _histories_of(result: FitResult, run: Run) -> dict[str, FunctionEstimate]:
    """The estimated functions of time alone that belong to a run, by their paths within it."""
    return {
        path.removeprefix(run.prefix): estimate
        for path, estimate in result.functions.items()
        if list(estimate.axes) == ["time"] and path.startswith(run.prefix)
    }


def inside(folder: str, files: Iterable[OutputFile]) -> Iterator[OutputFile]:
    return ((f"{folder}/{name}", content) for name, content in files)


def folder_names(wanted: Iterable[str]) -> list[str]:
    """Names that any file system takes, and that differ even where letter case does not count."""
    taken: dict[str, str] = {}
    for text in wanted:
        name = stem = re.sub(r"[^\w-]+", "_", text)[:80] or "log"
        number = 1
        while name.lower() in taken:
            number += 1
            name = f"{stem}_{number}"
        taken[name.lower()] = name
    return list(taken.values())


def _run_folders(result: FitResult) -> list[str]:
    return folder_names(Path(run.source).stem for run in result.runs)


def _time_column(times: Float[np.ndarray, "times"] | None) -> dict[str, np.ndarray]:
    """The steady state is the one row, at infinite time."""
    return {"time": np.array([np.inf]) if times is None else times}


def _run_files(run: Run, histories: Mapping[str, FunctionEstimate]) -> Iterator[OutputFile]:
    columns = _time_column(run.times)
    yield "temperatures.csv", columns_csv({**columns, **run.modelled})
    if run.measured:
        yield "residuals.csv", columns_csv({**columns, **run.residuals})
    for path, estimate in histories.items():
        columns |= {path: estimate.value, f"{path}.std": estimate.std}
    for face in _faces_of(run, histories):
        columns.setdefault(f"{face}.temperature", run.surface_temperature[face])
        columns.setdefault(f"{face}.net_flux", run.net_flux[face])
    for face in (f for f in _faces_of(run, histories) if histories and f in run.net_flux_std):
        columns.setdefault(f"{face}.temperature.std", run.surface_temperature_std[face])
        columns.setdefault(f"{face}.net_flux.std", run.net_flux_std[face])
    yield "histories.csv", columns_csv(columns)


def _faces_of(run: Run, histories: Mapping[str, FunctionEstimate]) -> list[str]:
    """The boundaries of the histories; every face if there is no history, or one without a face."""
    faces = {estimate.face for estimate in histories.values()} or {None}
    ordered = [face for face in run.problem.body.faces if face in run.surface_temperature]
    return [face for face in dict.fromkeys(ordered) if face in faces or None in faces]


def _long_form(path: str, estimate: FunctionEstimate) -> dict[str, np.ndarray]:
    """Columns with a row for each point of the function's grid."""
    grids = np.meshgrid(*estimate.axes.values(), indexing="ij")
    columns = dict(zip(estimate.axes, grids, strict=True))
    columns |= {path: estimate.value, f"{path}.std": estimate.std}
    return {name: np.ravel(values) for name, values in columns.items()}


def _stacked(blocks: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Each function's rows in turn, with NaN in the columns of the others."""
    names = dict.fromkeys(name for block in blocks for name in block)
    blanks = [np.full(len(next(iter(block.values()))), np.nan) for block in blocks]
    pairs = list(zip(blocks, blanks, strict=True))
    return {name: np.concatenate([one.get(name, blank) for one, blank in pairs]) for name in names}
