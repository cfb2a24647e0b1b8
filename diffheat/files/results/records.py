"""What the result files hold."""

import dataclasses
import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from diffheat import __version__
from diffheat.files.case.load import FORMAT, Case
from diffheat.files.results.encoding import columns_csv
from diffheat.inverse.result import Comparison, Estimate, FitResult, FunctionEstimate, Run
from diffheat.solvers.solution import Solution

if TYPE_CHECKING:
    from diffheat.inverse.result import Sensitivities

Files = Iterator[tuple[str, bytes]]

_STATISTICS = ("reduced_chi_square", "aic", "bic", "degrees_of_freedom", "widening", "settings")


def fingerprint(path: Path) -> dict[str, str]:
    with path.open("rb") as stream:
        return {"file": str(path), "sha256": hashlib.file_digest(stream, "sha256").hexdigest()}


def provenance(case: Case, logs: Iterable[Mapping[str, str]]) -> dict[str, Any]:
    """What every result.json starts with. `logs` are fingerprints."""
    return {
        "format": FORMAT,
        "version": __version__,
        "inputs": [{"file": str(case.path), "sha256": case.sha256}, *logs],
        "temperature_unit": case.problem.temperature_unit,
    }


def solve_record(run: Run, solution: Solution) -> dict[str, Any]:
    record = {
        "warnings": solution.warnings,
        "discretisation_error": solution.discretisation_error,
        **_final([run]),
    }
    if run.measured:
        record["residual_rms"] = residual_rms(run)
    if solution.heat_balance is not None:
        record["heat_balance"] = solution.heat_balance
    return record


def residual_rms(run: Run) -> dict[str, float]:
    return {name: float(np.sqrt(np.nanmean(one**2))) for name, one in run.residuals.items()}


def fit_record(result: FitResult) -> dict[str, Any]:
    functions = {
        path: {"of": list(estimate.axes), "unit": estimate.unit, "budget": estimate.budget}
        for path, estimate in result.functions.items()
    }
    folders = zip(result.runs, _run_folders(result), strict=True)
    logs = [{"log": run.source, "prefix": run.prefix, "folder": name} for run, name in folders]
    return {
        "warnings": result.warnings,
        **({"logs": logs} if len(logs) > 1 else {}),
        "discretisation_error": result.discretisation_error,
        **({} if result.heat_balance is None else {"heat_balance": result.heat_balance}),
        **_final(result.runs),
        **{name: getattr(result, name) for name in ("converged", "method", "iterations", "noise")},
        "residual_rms": result.residual_rms,
        **_numbers(result.parameters, result.correlation),
        "functions": functions,
        **{name: getattr(result, name) for name in _STATISTICS},
    }


def comparison_record(comparison: Comparison) -> dict[str, Any]:
    return {
        "warnings": comparison.warnings,
        "of": comparison.of,
        "scores": comparison.scores,
        "failures": comparison.failures,
        "results": {name: fit_record(result) for name, result in comparison.results.items()},
    }


def plan_record(plan: "Sensitivities") -> dict[str, Any]:
    numbers = _numbers(plan.parameters, plan.correlation)
    return {"warnings": plan.warnings, "noise": plan.noise, **numbers}


def summary_row(result: FitResult) -> dict[str, Any]:
    """One fit's line in a table of many."""
    row: dict[str, Any] = {"status": "converged" if result.converged else "not converged"}
    for path, estimate in result.parameters.items():
        row |= {path: estimate.value, f"{path}.std": estimate.std}
    row |= {f"{path}.peak": peak(estimate) for path, estimate in result.functions.items()}
    row |= {f"{name}.residual_rms": rms for name, rms in result.residual_rms.items()}
    statistics = {name: getattr(result, name) for name in ("noise", "aic", "bic")}
    return {**row, **statistics, "message": " ".join(result.warnings)}


def peak(estimate: FunctionEstimate) -> float:
    """The determined value that is farthest from zero."""
    values = estimate.value[~estimate.undetermined]
    return float(values[np.argmax(np.abs(values))]) if values.size else np.nan


def _final(runs: Iterable[Run]) -> dict[str, dict[str, float]]:
    kinds = {"final": "modelled"}
    kinds |= {f"final_{name}": name for name in ("surface_temperature", "net_flux")}
    return {
        key: {
            run.prefix + name: np.ravel(values)[-1]
            for run in runs
            for name, values in getattr(run, kind).items()
        }
        for key, kind in kinds.items()
    }


def _numbers(parameters: Mapping[str, Estimate], correlation: np.ndarray) -> dict[str, Any]:
    return {
        "parameters": {path: dataclasses.asdict(one) for path, one in parameters.items()},
        "correlation": {
            path: dict(zip(parameters, row, strict=True))
            for path, row in zip(parameters, correlation, strict=True)
        },
    }


def solve_files(run: Run, solution: Solution) -> Files:
    yield from _run_files(run, {})
    coordinates = run.problem.body.coordinates
    flux = np.reshape(solution.heat_flux, (-1, len(run.sensors), len(coordinates)))
    columns = {
        sensor.name + f".{coordinate}" * (len(coordinates) > 1): flux[:, number, axis]
        for number, sensor in enumerate(run.sensors)
        for axis, coordinate in enumerate(coordinates)
    }
    yield "fluxes.csv", columns_csv({**_clock(run.times), **columns})


def fit_files(result: FitResult) -> Files:
    """With several logs, what belongs to one of them goes in a folder of its name."""
    for run, folder in zip(result.runs, _run_folders(result), strict=True):
        files = _run_files(run, histories_of(result, run))
        yield from inside(folder, files) if len(result.runs) > 1 else files
    curves, maps = [], {}
    for path, estimate in result.functions.items():
        if len(estimate.axes) > 1:
            maps[path] = estimate
        elif "time" not in estimate.axes:
            curves.append(_long_form(path, estimate))
    if curves:
        yield "functions.csv", columns_csv(_stacked(curves))
    if maps:
        yield "maps.csv", columns_csv(_stacked([_long_form(*item) for item in maps.items()]))


def plan_files(plan: "Sensitivities") -> Files:
    columns = {
        f"{sensor}.{path}": np.reshape(scaled, (-1, len(plan.sensors)))[:, number]
        for path, scaled in plan.scaled.items()
        for number, sensor in enumerate(plan.sensors)
    }
    yield "sensitivities.csv", columns_csv({**_clock(plan.times), **columns})


def histories_of(result: FitResult, run: Run) -> dict[str, FunctionEstimate]:
    """The estimated functions of time alone that belong to a run, by their paths within it."""
    return {
        path.removeprefix(run.prefix): estimate
        for path, estimate in result.functions.items()
        if list(estimate.axes) == ["time"] and path.startswith(run.prefix)
    }


def inside(folder: str, files: Iterable[tuple[str, bytes]]) -> Files:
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


def _clock(times: Any) -> dict[str, Any]:
    """The steady state is the one row, at infinite time."""
    return {"time": [np.inf] if times is None else times}


def _run_files(run: Run, histories: Mapping[str, FunctionEstimate]) -> Files:
    columns = _clock(run.times)
    yield "temperatures.csv", columns_csv({**columns, **run.modelled})
    if run.measured:
        yield "residuals.csv", columns_csv({**columns, **run.residuals})
    for path, estimate in histories.items():
        columns |= {path: estimate.value, f"{path}.std": estimate.std}
    for face in faces_of(run, histories):
        columns.setdefault(f"{face}.temperature", run.surface_temperature[face])
        columns.setdefault(f"{face}.net_flux", run.net_flux[face])
    yield "histories.csv", columns_csv(columns)


def faces_of(run: Run, histories: Mapping[str, FunctionEstimate]) -> list[str]:
    """The boundaries of the histories; every face if there is no history, or one without a face."""
    faces = {estimate.face for estimate in histories.values()} or {None}
    ordered = [face for face in run.problem.body.faces if face in run.surface_temperature]
    return [face for face in dict.fromkeys(ordered) if face in faces or None in faces]


def _long_form(path: str, estimate: FunctionEstimate) -> dict[str, np.ndarray]:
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
