"""The commands that fit logs: `fit` and `compare`."""

import dataclasses
import glob
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from diffheat.cli.job import Job
from diffheat.cli.process import Progress, progress_bar
from diffheat.errors import InputError
from diffheat.files.case.load import Case, load_case
from diffheat.files.results import records as results
from diffheat.files.results.encoding import json_bytes, records_csv
from diffheat.files.results.folder import RESULT
from diffheat.inverse.methods.registry import method_class
from diffheat.inverse.result import FitResult
from diffheat.logs.log import Log, listed
from diffheat.model.unknowns import Unknown
from diffheat.report import tables
from diffheat.report import text as summary

_TABLES = ("temperatures", "histories", "residuals", "functions", "maps")
References = dict[str, dict[str, tuple[Any, np.ndarray]]]
"""By the path of a history, then by the name of a column: its times and values."""


def fit(
    path: Path,
    out: Path,
    data: Sequence[Path] | None = None,
    together: bool = False,
    method: str | None = None,
) -> bool:
    case = _with_unknowns(path)
    options = {"method": _method(case, method), "noise": case.noise, "solver": case.solver}
    paths = _expanded(data or [])
    if len(paths) > 1 and not together:
        return _fit_each(Job(case, paths, out, "summary"), paths, options)
    job = Job(case, paths, out, *_TABLES)
    with progress_bar("Fitting") as progress:
        with job.blaming():
            logs = [job.read(one) for one in paths] or [job.read()]
            from diffheat.inverse.fit import fit as fit_problem

            given = logs if len(logs) > 1 else logs[0]
            result = fit_problem(case.problem, given, case.sensors, progress=progress, **options)
        progress("Writing the report", None)
        record, files = _fit_output(job, result, logs)
        job.write(record, files)
    job.tell(record, _contents(result, record))
    return result.converged


def compare(
    path: Path,
    out: Path,
    data: Path | None = None,
    laws: list[str] | None = None,
    methods: list[str] | None = None,
) -> bool:
    from diffheat.inverse.compare.ranking import compare as compare_fits
    from diffheat.report import page
    from diffheat.report.plots import panels as plots

    case = _with_unknowns(path)
    job = Job(case, [data] if data else [], out, "summary")
    options = {**_candidates(case, laws, methods), "noise": case.noise, "solver": case.solver}
    with progress_bar("Comparing") as progress:
        with job.blaming():
            log = job.read(data)
            found = compare_fits(case.problem, log, case.sensors, progress=progress, **options)
        warnings = [*found.warnings, *summary.gathered_warnings(found.results)]
        record = job.record({**results.comparison_record(found), "warnings": warnings})
        rows = [
            {found.of: name, "score": found.scores.get(name), **results.summary_row(result)}
            for name, result in found.results.items()
        ]
        rows += [_failed(found.of, name, why) for name, why in found.failures.items()]
        first = next(iter(found.results.values()))
        figures = page.drawn(plots.panels(found, _references(case, first, [log])[0]))
        contents = summary.contents(found)
        report = job.page(record, contents, figures, links=list(found.results), fit=first)
        parts = [(name, result, log, None) for name, result in found.results.items()]
        table = "summary.csv", records_csv(rows)
        job.write(record, [table, report], _folders(job, parts, progress))
    job.tell(record, contents)
    return first.converged


def _with_unknowns(path: Path) -> Case:
    case = load_case(path)
    if not case.unknowns:
        raise InputError(
            f"{path}: Nothing is unknown. Mark a number as {{ guess = 1 }} or a history as "
            '{ unknown = "time" }, or run `diffheat solve`.'
        )
    return case


def _method(case: Case, name: str | None) -> Any:
    """The named method, with the case's settings if they are for that method."""
    if name is None:
        return case.method
    chosen = method_class(name)
    return case.method if type(case.method) is chosen else chosen()


def _candidates(case: Case, laws: list[str] | None, methods: list[str] | None) -> dict[str, Any]:
    from diffheat.inverse.methods.registry import METHODS
    from diffheat.model.laws import LAWS

    numbers = all(isinstance(one, Unknown) for one in case.unknowns.values())
    by_law = laws is not None or (methods is None and numbers and not case.steady)
    words = " ".join(laws or methods or []).replace(",", " ").split()
    if by_law:
        return {"laws": words or list(LAWS)}
    return {"methods": [_method(case, name) for name in words or METHODS]}


def _expanded(paths: Sequence[Path]) -> list[Path]:
    """Each log once. Wildcards are expanded here for the shells that do not do it."""
    found = []
    for path in paths:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))
        found += [Path(match) for match in matches] or [path]
    return list(dict.fromkeys(found))


def _fit_each(job: Job, paths: list[Path], options: dict[str, Any]) -> bool:
    from diffheat.inverse.batch import fit_many
    from diffheat.report import page
    from diffheat.report.plots import panels as plots

    case, logs = job.case, {}
    outcomes: dict[Path, FitResult | Exception] = {}
    with progress_bar("Reading the logs") as progress:
        for count, path in enumerate(paths):
            progress("Reading the logs", count / len(paths))
            try:
                logs[path] = job.read(path)
            except InputError as error:
                outcomes[path] = error
        with job.blaming():
            if logs:
                fits = fit_many(
                    case.problem, list(logs.values()), case.sensors, progress=progress, **options
                )
                outcomes.update(zip(logs, fits, strict=True))
            if not any(isinstance(one, FitResult) for one in outcomes.values()):
                raise outcomes[paths[0]]  # type: ignore[misc]
        names = results.folder_names(path.stem for path in paths)
        rows, parts = [], []
        for name, path in zip(names, paths, strict=True):
            if isinstance(result := outcomes[path], FitResult):
                rows.append({"log": str(path), "folder": name, **results.summary_row(result)})
                parts.append((name, result, logs[path], path))
            else:
                rows.append(_failed("log", str(path), str(result)))
        bad = [name for name, row in zip(names, rows, strict=True) if row["status"] != "converged"]
        warnings = [f"These have no converged fit: {listed(bad)}."] if bad else []
        fitted = {name: _with_doubts(case, result, [log])[0] for name, result, log, _ in parts}
        warnings += summary.gathered_warnings(fitted)
        record = job.record({"warnings": warnings, "converged": not bad, "logs": rows})
        named = {name: outcomes[path] for name, path in zip(names, paths, strict=True)}
        headline = f"{len(paths) - len(bad)} of {len(paths)} fits converged."
        contents = headline, tables.batch_listings(named)
        figures = page.drawn(plots.batch_panels(fitted))
        report = job.page(record, contents, figures, links=list(fitted))
        table = "summary.csv", records_csv(rows)
        job.write(record, [table, report], _folders(job, parts, progress))
    job.tell(record, contents)
    return not bad


def _failed(key: str, name: str, reason: str) -> dict[str, str]:
    return {key: name, "status": "failed", "message": reason}


def _folders(
    job: Job, parts: Sequence[tuple[str, FitResult, Log, Any]], progress: Progress
) -> results.Files:
    """A folder for each (name, fit, its log, and the log's path if it is one of many)."""
    for count, (name, result, log, path) in enumerate(parts):
        progress("Writing the reports", count / len(parts))
        record, files = _fit_output(job, result, [log], name, path)
        record["files"] = [file for file, _ in files]
        yield from results.inside(name, [*files, (RESULT, json_bytes(record))])


def _fit_output(
    job: Job, result: FitResult, logs: list[Log], subtitle: str = "", path: Path | None = None
) -> tuple[dict[str, Any], list[tuple[str, bytes]]]:
    from diffheat.report import page
    from diffheat.report.plots import fields
    from diffheat.report.plots import panels as plots

    result, references = _with_doubts(job.case, result, logs)
    record, run = job.record(results.fit_record(result), path), result.run
    files = list(results.fit_files(result))
    figures = [*fields.history_maps(result), *page.drawn(plots.panels(result, references))]
    if result.converged and (run.times is None or run.problem.body.dimensions > 1):
        field_figures, field_files = job.fields(run, record)
        figures, files = figures + field_figures, files + field_files
    report = job.page(record, _contents(result, record), figures, subtitle=subtitle, fit=result)
    return record, [*files, report]


def _with_doubts(case: Case, result: FitResult, logs: list[Log]) -> tuple[FitResult, References]:
    """The result with the warnings that only its case gives rise to, and the case's references."""
    references, doubts = _references(case, result, logs)
    doubts += _unused_times(case, result.run.times)
    return dataclasses.replace(result, warnings=(*result.warnings, *doubts)), references


def _contents(result: FitResult, record: dict[str, Any]) -> tuple[str, list[tables.Listing]]:
    headline, listings = summary.contents(result)
    checks = tables.Listing("Checks", [], tables.balance_rows(record.get("heat_balance")))
    return headline, [*listings, checks]


def _unused_times(case: Case, times: Any) -> list[str]:
    """Someone who gives a fit a `[time]` other than the log's may think that it is obeyed."""
    if case.end is None or case.step is None:
        return []
    start = times[0] if case.start is None else case.start
    if max(abs(start - times[0]), abs(case.end - times[-1])) < case.step:
        return []
    return [
        f"A fit runs over the whole log, from {times[0]:.10g} to {times[-1]:.10g} s, whatever "
        "[time] says. To fit a part, give [data] a window."
    ]


def _references(case: Case, result: FitResult, logs: Iterable[Log]) -> tuple[References, list[str]]:
    """The columns to draw beside each history. One that a log lacks is only a warning."""
    found, doubts = {}, []
    for run, log in zip(result.runs, logs, strict=True):
        for path, column in case.reference.items():
            try:
                values = log.column(column, case.problem.temperature_unit)
                if np.isnan(values).all():
                    raise InputError(f"The column {column!r} is empty.")
                found[run.prefix + path] = {str(column): (log.times, values)}
            except InputError as error:
                doubts.append(f"The reference for {path} is not drawn. {error}")
    return found, doubts
