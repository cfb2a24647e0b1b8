"""What the commands on a case share: its inputs, and the writing of its results.

The commands import the plots only after the work, so that bad input need not wait for Matplotlib.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from diffheat.errors import InputError, SolverError
from diffheat.files.case.load import Case
from diffheat.files.results import records
from diffheat.files.results.encoding import OutputFile
from diffheat.files.results.folder import OutputFolder
from diffheat.inverse.result import FitResult
from diffheat.logs.log import Log
from diffheat.model.sensor import LoggedSensor
from diffheat.model.slots import replace
from diffheat.report.problem_table import describe
from diffheat.report.summaries import Summary
from diffheat.report.text import as_text

if TYPE_CHECKING:
    from diffheat.report.style import CaptionedFigure

REPORT = "report.html"


class Findings(NamedTuple):
    """A result in two forms: the `summary` for people, and the `record` for result.json."""

    summary: Summary
    record: Mapping[str, object]


class Job:
    """A case, the logs that it is run on, and the folder that gets the files named `tables`."""

    def __init__(self, case: Case, logs: Sequence[Path], out: Path, *tables: str) -> None:
        self.case = case
        expected = [REPORT, *(f"{name}.csv" for name in tables)]
        self.folder = OutputFolder(out, [case.path, *filter(None, [*logs, case.data])], expected)
        self.fingerprints: dict[Path, dict[str, str]] = {}

    @contextlib.contextmanager
    def naming_the_case(self) -> Iterator[None]:
        """Start each error's message with the case's path."""
        try:
            yield
        except (InputError, SolverError) as error:
            raise type(error)(f"{self.case.path}: {error}") from None

    def read(self, path: Path | None = None) -> Log:
        log = self.case.read_log(path)
        source = path or self.case.data
        assert source is not None
        self.fingerprints[source] = records.fingerprint(source)
        return log

    def findings(
        self, summary: Summary, content: Mapping[str, object], log: Path | None = None
    ) -> Findings:
        """Both with the case's warnings, and `content` after its inputs: all logs, or `log`."""
        logs = [self.fingerprints[log]] if log else self.fingerprints.values()
        warnings = [*self.case.warnings, *summary.warnings]
        record = {**records.provenance(self.case, logs), **content, "warnings": warnings}
        return Findings(summary._replace(warnings=warnings), record)

    def page(
        self,
        findings: Findings,
        figures: Iterable["CaptionedFigure"],
        *,
        subtitle: str = "",
        links: Sequence[str] = (),
        fit: FitResult | None = None,
    ) -> OutputFile:
        """The report. A `fit` from a comparison brings its own law."""
        from diffheat.report.page import ReportPage

        problem, sensors = self.case.problem, self.case.sensors
        if fit is not None:
            pairs = zip(sensors, fit.run.sensors, strict=True)
            sensors = tuple(LoggedSensor.of(one, fitted.unit) for one, fitted in pairs)
            law = fit.run.problem.law
            added = fit.parameters.keys() - self.case.unknowns.keys()
            if added or law.kind != problem.law.kind:
                problem = replace(problem, law=law)
        page = ReportPage(
            title=f"{self.case.title}: {subtitle}" if subtitle else self.case.title,
            summary=findings.summary,
            figures=figures,
            model=describe(problem, sensors),
            case_text=self.case.text,
            record=findings.record,
            links=links,
        )
        return REPORT, page.render()

    def write(self, findings: Findings, files: Iterable[OutputFile]) -> None:
        self.folder.write(findings.record, files)

    def tell(self, findings: Findings) -> None:
        print(as_text(findings.summary))
        print(f"\nResults are in {self.folder.path}; open {self.folder.path / REPORT}")
