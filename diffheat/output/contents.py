"""The folder of each kind of result: its report, its tables and its result.json.

This imports Matplotlib, which is slow, so others import it only once there is something to write.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from diffheat.model.sensor import LoggedSensor
from diffheat.output import camera_records, records
from diffheat.output.encoding import OutputFile, columns_csv, json_bytes, records_csv
from diffheat.output.field import FieldOutput, field_output
from diffheat.output.folder import REPORT, RESULT, OutputFolder
from diffheat.output.origin import Origin
from diffheat.progress import Progress, silent
from diffheat.report import summaries
from diffheat.report.camera_summary import camera_summary
from diffheat.report.page import ReportPage
from diffheat.report.plots import panels
from diffheat.report.plots.cylinder import history_maps
from diffheat.report.plots.pairs import pairs_figure
from diffheat.report.plots.panel import page_figures
from diffheat.report.posterior_summary import beside_the_fit, posterior_summary
from diffheat.report.problem_table import describe
from diffheat.report.sketch.drawing import sketch_of
from diffheat.report.style import AnswerFigure, CaptionedFigure
from diffheat.report.summaries import Summary
from diffheat.report.tables import fit_checks

if TYPE_CHECKING:
    from diffheat.cases.forward import SolvedCase
    from diffheat.inverse.camera.result import CameraResult
    from diffheat.inverse.compare.result import Comparison
    from diffheat.inverse.planned import Sensitivities
    from diffheat.inverse.posterior.result import SampleResult
    from diffheat.inverse.result import FitResult, Run


class Contents(NamedTuple):
    """A result in two forms, the `summary` for people and the `record`, with its other `files`."""

    origin: Origin
    summary: Summary
    record: Mapping[str, object]
    files: Iterable[OutputFile]

    def write(self, folder: OutputFolder) -> None:
        folder.write(self.record, self.files)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Returns the report's path."""
        self.write(OutputFolder(Path(folder), self.origin.files))
        return Path(folder) / REPORT


def _with_report(
    origin: Origin,
    summary: Summary,
    content: Mapping[str, object],
    figures: Iterable[CaptionedFigure],
    files: Iterable[OutputFile],
    links: Sequence[str] = (),
    fitted: Run | None = None,
) -> Contents:
    """`links` are the folders within that have reports too. The sketch has the sizes `fitted`."""
    record = {**records.provenance(origin), **content, "warnings": summary.warnings}
    page = ReportPage(
        title=origin.title,
        summary=summary,
        figures=figures,
        model=describe(origin.problem, origin.sensors),
        case_text=origin.case_text,
        record=record,
        links=links,
        sketch=sketch_of(origin.problem, origin.sensors, fitted, origin.filmed),
    )
    return Contents(origin, summary, record, chain(files, [(REPORT, page.render())]))


def _with_units(origin: Origin, run: Run) -> Origin:
    """With the units that the log gave the sensors."""
    pairs = zip(origin.sensors, run.sensors, strict=True)
    sensors = tuple(LoggedSensor.of(one, fitted.unit) for one, fitted in pairs)
    return dataclasses.replace(origin, sensors=sensors)


def of_solve(solved: SolvedCase) -> Contents:
    run, derived, origin = solved.run, solved.derived, solved._origin
    field = field_output(run, origin.solver)
    summary = summaries.solve_summary(run, solved, derived)
    summary = summary._replace(warnings=[*summary.warnings, *field.warnings])
    figures = [*page_figures(panels.solve_panels(run)), *field.figures]
    files = chain(records.solve_files(run, solved), field.files)
    return _with_report(origin, summary, records.solve_record(run, solved, derived), figures, files)


def of_sensitivities(found: Sensitivities) -> Contents:
    return _with_report(
        found._origin,
        summaries.sensitivity_summary(found),
        records.sensitivity_record(found),
        page_figures(panels.sensitivity_panels(found)),
        records.sensitivity_files(found),
    )


def of_fit(result: FitResult, subtitle: str = "") -> Contents:
    return _with_report(*_parts_of_fit(result, subtitle), fitted=result.run)


def of_posterior(result: SampleResult) -> Contents:
    """The folder of its fit, with the draws in front."""
    fit = dataclasses.replace(result.fit, warnings=result.warnings)
    origin, of_the_fit, record, figures, files = _parts_of_fit(fit)
    summary = beside_the_fit(posterior_summary(result), of_the_fit)
    record = {
        **record,
        "converged": result.converged,
        "posterior": records.posterior_record(result),
    }
    if draws := records.number_draws(result):
        files = chain(files, [("draws.csv", columns_csv(draws))])
    figures = [AnswerFigure(*pairs_figure(result)), *figures]
    return _with_report(origin, summary, record, figures, files, fitted=fit.run)


def _parts_of_fit(
    result: FitResult, subtitle: str = ""
) -> tuple[Origin, Summary, dict[str, object], list[CaptionedFigure], Iterable[OutputFile]]:
    run = result.run
    origin = _with_units(result._origin, run)
    if subtitle:
        origin = dataclasses.replace(origin, title=f"{origin.title}: {subtitle}")
    field = FieldOutput()
    if result.converged and (run.times is None or run.problem.body.dimensions > 1):
        field = field_output(run, origin.solver)
    own = summaries.fit_summary(result)
    summary = own._replace(
        listings=[*own.listings, fit_checks(result)], warnings=[*own.warnings, *field.warnings]
    )
    drawn = page_figures(panels.fit_panels(result, origin.references))
    figures = [*history_maps(result), *drawn, *field.figures]
    files = chain(records.fit_files(result), field.files)
    return origin, summary, records.fit_record(result), figures, files


def of_comparison(found: Comparison, progress: Progress = silent) -> Contents:
    first = next(iter(found.results.values()))
    table = "summary.csv", records_csv(records.comparison_rows(found))
    return _with_report(
        _with_units(first._origin, first.run),
        summaries.comparison_summary(found),
        records.comparison_record(found),
        page_figures(panels.comparison_panels(found, first._origin.references)),
        chain([table], _subfolders(found.results, progress)),
        list(found.results),
        first.run,
    )


def of_batch(
    origin: Origin, outcomes: Mapping[Path, FitResult | Exception], progress: Progress
) -> Contents:
    """Of logs that were fitted one by one. Each has a folder of its name."""
    names = records.folder_names(path.stem for path in outcomes)
    named = dict(zip(names, outcomes.values(), strict=True))
    fitted = {name: one for name, one in named.items() if not isinstance(one, Exception)}
    rows = [
        {"log": str(path), "folder": name, **records.summary_row(fitted[name])}
        if name in fitted
        else {"log": str(path), **records.failed_row(str(named[name]))}
        for path, name in zip(outcomes, names, strict=True)
    ]
    summary = summaries.batch_summary(named, summaries.gathered_warnings(fitted))
    converged = all(row["status"] == "converged" for row in rows)
    content = {"warnings": summary.warnings, "converged": converged, "logs": rows}
    figures = page_figures(panels.batch_panels(fitted))
    files = chain([("summary.csv", records_csv(rows))], _subfolders(fitted, progress))
    return _with_report(origin, summary, content, figures, files, list(fitted))


def of_camera(result: CameraResult, stack: Path) -> Contents:
    """`stack` is a scratch file that holds its frames."""
    from diffheat.report.plots.camera import camera_figures

    return _with_report(
        result._origin,
        camera_summary(result),
        camera_records.camera_record(result),
        camera_figures(result),
        [camera_records.histories_file(result), (camera_records.FRAMES, stack)],
    )


def _subfolders(results: Mapping[str, FitResult], progress: Progress) -> Iterator[OutputFile]:
    """The files of each folder in turn, made only as they are written."""
    for count, (name, result) in enumerate(results.items()):
        progress("Writing the reports", count / len(results))
        contents = of_fit(result, name)
        files = list(contents.files)
        record = {**contents.record, "files": [file for file, _ in files]}
        yield from records.inside(name, [*files, (RESULT, json_bytes(record))])
