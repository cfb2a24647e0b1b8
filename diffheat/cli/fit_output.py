"""The files of one fit, whether it is the whole job or one of many."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.cli.job import Findings, Job
from diffheat.errors import InputError
from diffheat.files.case.load import Case
from diffheat.files.results import records
from diffheat.files.results.encoding import OutputFile, json_bytes
from diffheat.files.results.folder import RESULT
from diffheat.inverse.result import FitResult
from diffheat.logs.log import Log
from diffheat.progress import Progress
from diffheat.report.summaries import Summary, fit_summary
from diffheat.report.tables import fit_checks

if TYPE_CHECKING:
    from diffheat.report.plots.panels import References


class Subfolder(NamedTuple):
    """One fit of many. `path` is its log's, if the others have other logs."""

    name: str
    result: FitResult
    log: Log
    path: Path | None = None


class ReferenceColumns(NamedTuple):
    """The columns to draw beside the histories, and a warning for each that a log lacks."""

    curves: "References"
    warnings: list[str]


def fit_output(
    job: Job, result: FitResult, logs: Sequence[Log], subtitle: str = "", path: Path | None = None
) -> tuple[Findings, list[OutputFile]]:
    """The findings, and every file but result.json."""
    from diffheat.cli.field import FieldOutput, field_output
    from diffheat.report.plots.cylinder import history_maps
    from diffheat.report.plots.panels import fit_panels, page_figures

    case = job.case
    run = result.run
    field = FieldOutput()
    if result.converged and (run.times is None or run.problem.body.dimensions > 1):
        field = field_output(run, case.solver)
    own = fit_summary(result)
    summary = Summary(
        own.headline,
        [*own.listings, fit_checks(result)],
        [*own.warnings, *case_warnings(case, result, logs), *field.warnings],
    )
    findings = job.findings(summary, records.fit_record(result), path)
    panels = fit_panels(result, references(case, result, logs).curves)
    figures = [*history_maps(result), *page_figures(panels), *field.figures]
    report = job.page(findings, figures, subtitle=subtitle, fit=result)
    return findings, [*records.fit_files(result), *field.files, report]


def subfolders(job: Job, folders: Sequence[Subfolder], progress: Progress) -> Iterator[OutputFile]:
    """The files of each folder in turn, made only as they are written."""
    for count, folder in enumerate(folders):
        progress("Writing the reports", count / len(folders))
        findings, files = fit_output(job, folder.result, [folder.log], folder.name, folder.path)
        record = {**findings.record, "files": [name for name, _ in files]}
        yield from records.inside(folder.name, [*files, (RESULT, json_bytes(record))])


def case_warnings(case: Case, result: FitResult, logs: Sequence[Log]) -> list[str]:
    """The warnings about a fit that only its case gives rise to."""
    return [*references(case, result, logs).warnings, *_unused_times(case, result.run.times)]


def references(case: Case, result: FitResult, logs: Sequence[Log]) -> ReferenceColumns:
    curves = {}
    warnings = []
    for run, log in zip(result.runs, logs, strict=True):
        for path, column in case.reference.items():
            try:
                values = log.column(column, case.problem.temperature_unit)
                if np.isnan(values).all():
                    raise InputError(f"The column {column!r} is empty.")
                # A steady fit has no history to draw it beside.
                if log.times is not None and run.times is not None:
                    at_runs = np.interp(run.times, log.times, values, np.nan, np.nan)
                    curves[run.prefix + path] = {str(column): (run.times, at_runs)}
            except InputError as error:
                warnings.append(f"The reference for {path} is not drawn. {error}")
    return ReferenceColumns(curves, warnings)


def _unused_times(case: Case, times: Float[np.ndarray, "times"] | None) -> list[str]:
    """Someone who gives a fit a `time.end` other than the log's may think that it is obeyed."""
    if times is None or case.end is None or case.step is None:
        return []
    if abs(case.end - times[-1]) < case.step:
        return []
    return [
        f"A fit runs at the log's times, up to {times[-1]:.10g} s, whatever time.end says. To fit "
        "a part, give [data] a fit_window."
    ]
