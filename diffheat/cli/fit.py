"""The commands that fit logs: `fit` and `compare`."""

import dataclasses
import glob
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from diffheat.cli.camera import fit_camera
from diffheat.cli.fit_output import Subfolder, case_warnings, fit_output, references, subfolders
from diffheat.cli.job import Job
from diffheat.cli.progress_display import progress_bar
from diffheat.errors import InputError
from diffheat.files.case.load import Case, load_case
from diffheat.files.results import records
from diffheat.files.results.encoding import records_csv
from diffheat.inverse.methods.base import InverseMethod
from diffheat.inverse.methods.registry import METHODS, method_class
from diffheat.inverse.result import FitResult
from diffheat.logs.log import Log
from diffheat.model.laws import LAWS
from diffheat.model.unknowns import Unknown
from diffheat.progress import Progress
from diffheat.report.summaries import batch_summary, comparison_summary, gathered_warnings

_TABLES = ("temperatures", "histories", "residuals", "functions", "maps")


def fit(
    path: Path,
    out: Path,
    data: Sequence[Path] | None = None,
    together: bool = False,
    method: str | None = None,
    time_limit: float | None = None,
) -> bool:
    case = _with_unknowns(path, with_camera=True)
    if case.camera is not None:
        if together or method is not None or time_limit is not None:
            raise InputError("A camera's fit takes no --together, --method or --time-limit.")
        return fit_camera(case, out, data or [])
    if time_limit is not None:
        case = dataclasses.replace(case, time_limit=time_limit)
    chosen = case.method if method is None else _named_method(case, method)
    paths = _expanded(data or [])
    if len(paths) > 1 and not together:
        return _fit_each(Job(case, paths, out, "summary"), paths, chosen)
    job = Job(case, paths, out, *_TABLES)
    with progress_bar("Fitting") as progress:
        with job.naming_the_case():
            logs = [job.read(one) for one in paths] or [job.read()]
            from diffheat.inverse.fit import fit as fit_problem

            result = fit_problem(
                case.problem,
                logs if len(logs) > 1 else logs[0],
                case.sensors,
                method=chosen,
                time_limit=case.time_limit,
                progress=progress,
                **case.experiment,
            )
        progress("Writing the report", None)
        findings, files = fit_output(job, result, logs)
        job.write(findings, files)
    job.tell(findings)
    return result.converged


def compare(
    path: Path,
    out: Path,
    data: Path | None = None,
    laws: list[str] | None = None,
    methods: list[str] | None = None,
) -> bool:
    """By default laws are compared if the case is transient and its unknowns are numbers."""
    from diffheat.inverse.compare.ranking import compare as compare_fits

    case = _with_unknowns(path)
    job = Job(case, [data] if data else [], out, "summary")
    only_numbers = all(isinstance(one, Unknown) for one in case.unknowns.values())
    by_law = laws is not None or (methods is None and only_numbers and not case.steady)
    names = " ".join(laws or methods or []).replace(",", " ").split()
    chosen_laws = (names or list(LAWS)) if by_law else None
    chosen_methods = None if by_law else [_named_method(case, name) for name in names or METHODS]
    with progress_bar("Comparing") as progress:
        with job.naming_the_case():
            log = job.read(data)
            found = compare_fits(
                case.problem,
                log,
                case.sensors,
                laws=chosen_laws,
                methods=chosen_methods,
                progress=progress,
                **case.experiment,
            )
        from diffheat.report.plots.panels import comparison_panels, page_figures

        findings = job.findings(comparison_summary(found), records.comparison_record(found))
        rows = [
            {found.of: name, "score": found.scores.get(name), **records.summary_row(result)}
            for name, result in found.results.items()
        ]
        rows += [{found.of: name, **_failed(why)} for name, why in found.failures.items()]
        first = next(iter(found.results.values()))
        figures = page_figures(comparison_panels(found, references(case, first, [log]).curves))
        report = job.page(findings, figures, links=list(found.results), fit=first)
        folders = [Subfolder(name, result, log) for name, result in found.results.items()]
        table = ("summary.csv", records_csv(rows))
        job.write(findings, chain([table, report], subfolders(job, folders, progress)))
    job.tell(findings)
    return first.converged


def _with_unknowns(path: Path, with_camera: bool = False) -> Case:
    case = load_case(path, with_camera)
    if not case.unknowns:
        raise InputError(
            f"{path}: Nothing is unknown. Mark a number as {{ guess = 1 }} or a history as "
            '{ unknown = "time" }, or run `diffheat solve`.'
        )
    return case


def _named_method(case: Case, name: str) -> InverseMethod:
    """With the case's settings, if they are for that method."""
    kind = method_class(name)
    if case.method is not None and type(case.method) is kind:
        return case.method
    return kind()


def _expanded(paths: Sequence[Path]) -> list[Path]:
    """Each log once. Wildcards are expanded here for the shells that do not do it."""
    found = []
    for path in paths:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))
        found += [Path(match) for match in matches] or [path]
    return list(dict.fromkeys(found))


def _fit_each(job: Job, paths: Sequence[Path], method: InverseMethod | None) -> bool:
    """Fit each log on its own, into a folder of its name, and sum them up above those."""
    with progress_bar("Reading the logs") as progress:
        logs, outcomes = _read_and_fit(job, paths, method, progress)
        from diffheat.report.plots.panels import batch_panels, page_figures

        names = records.folder_names(path.stem for path in paths)
        named = dict(zip(names, outcomes, strict=True))
        rows: list[dict[str, object]] = []
        folders = []
        fitted = {}
        for (name, result), path in zip(named.items(), paths, strict=True):
            if isinstance(result, Exception):
                rows.append({"log": str(path), **_failed(str(result))})
                continue
            rows.append({"log": str(path), "folder": name, **records.summary_row(result)})
            folders.append(Subfolder(name, result, logs[path], path))
            warnings = (*result.warnings, *case_warnings(job.case, result, [logs[path]]))
            fitted[name] = dataclasses.replace(result, warnings=warnings)
        converged = all(row["status"] == "converged" for row in rows)
        summary = batch_summary(named, gathered_warnings(fitted))
        content = {"warnings": summary.warnings, "converged": converged, "logs": rows}
        findings = job.findings(summary, content)
        report = job.page(findings, page_figures(batch_panels(fitted)), links=list(fitted))
        table = ("summary.csv", records_csv(rows))
        job.write(findings, chain([table, report], subfolders(job, folders, progress)))
    job.tell(findings)
    return converged


def _read_and_fit(
    job: Job, paths: Sequence[Path], method: InverseMethod | None, progress: Progress
) -> tuple[dict[Path, Log], list[FitResult | Exception]]:
    """The logs that can be read, and each path's fit or error. If all fail, the first is raised."""
    from diffheat.inverse.batch import fit_many

    case = job.case
    logs = {}
    outcomes: dict[Path, FitResult | Exception] = {}
    for count, path in enumerate(paths):
        progress("Reading the logs", count / len(paths))
        try:
            logs[path] = job.read(path)
        except InputError as error:
            outcomes[path] = error
    with job.naming_the_case():
        if logs:
            fits = fit_many(
                case.problem,
                list(logs.values()),
                case.sensors,
                method=method,
                time_limit=case.time_limit,
                progress=progress,
                **case.experiment,
            )
            outcomes.update(zip(logs, fits, strict=True))
        ordered = [outcomes[path] for path in paths]
        errors = [one for one in ordered if isinstance(one, Exception)]
        if len(errors) == len(paths):
            raise errors[0]
    return logs, ordered


def _failed(reason: str) -> dict[str, object]:
    """In place of a `summary_row`."""
    return {"status": "failed", "message": reason}
