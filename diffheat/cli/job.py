"""What the commands on a case share: its inputs, and the writing of its results."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from diffheat.errors import InputError, SolverError
from diffheat.files.case.load import Case
from diffheat.files.results import records as results
from diffheat.files.results.folder import OutputFolder
from diffheat.inverse.result import FitResult, Run
from diffheat.logs.log import Log
from diffheat.model.bodies import Cylinder
from diffheat.model.slots import replace
from diffheat.report.problem_table import describe
from diffheat.report.tables import Listing
from diffheat.report.text import as_text

REPORT = "report.html"


class Job:
    """A case, the logs that it is run on, and the folder that gets the files named `tables`."""

    def __init__(self, case: Case, logs: Sequence[Path], out: Path, *tables: str) -> None:
        self.case = case
        expected = [REPORT, *(f"{name}.csv" for name in tables)]
        self.folder = OutputFolder(out, [case.path, *filter(None, [*logs, case.data])], expected)
        self.fingerprints: dict[Path, dict[str, str]] = {}

    @contextlib.contextmanager
    def blaming(self) -> Iterator[None]:
        """Start each error's message with the case's path."""
        try:
            yield
        except (InputError, SolverError) as error:
            raise type(error)(f"{self.case.path}: {error}") from None

    def read(self, path: Path | None = None) -> Log:
        log = self.case.read_log(path)
        source = path or self.case.data
        assert source is not None
        self.fingerprints[source] = results.fingerprint(source)
        return log

    def record(self, content: Mapping[str, Any], log: Path | None = None) -> dict[str, Any]:
        """What result.json holds: `content` after its inputs, which are all logs or just `log`."""
        logs = [self.fingerprints[log]] if log else self.fingerprints.values()
        warnings = [*self.case.warnings, *content["warnings"]]
        return {**results.provenance(self.case, logs), **content, "warnings": warnings}

    def page(
        self,
        record: Mapping[str, Any],
        contents: tuple[str, list[Listing]],
        figures: Iterable[tuple[str, Any]],
        *,
        subtitle: str = "",
        links: Sequence[str] = (),
        fit: FitResult | None = None,
    ) -> tuple[str, bytes]:
        """The name and content of the report. A `fit` from a comparison brings its own law."""
        from diffheat.report.page import render

        problem = self.case.problem
        if fit is not None:
            law, added = fit.run.problem.law, fit.parameters.keys() - self.case.unknowns.keys()
            problem = (
                replace(problem, law=law) if added or law.kind != problem.law.kind else problem
            )
        return REPORT, render(
            title=f"{self.case.title}: {subtitle}" if subtitle else self.case.title,
            headline=contents[0],
            listings=contents[1],
            figures=figures,
            model=describe(problem, self.case.sensors),
            case_text=self.case.text,
            record=record,
            links=links,
        )

    def fields(self, run: Run, record: dict[str, Any]) -> tuple[list[Any], list[tuple[str, bytes]]]:
        """Figures and files of the whole field. Failing to make them must not lose the result."""
        from diffheat.report.plots.fields import field_figures

        body, files = run.problem.body, {}
        try:
            if isinstance(body, Cylinder) and body.dimensions == 2:
                from diffheat.files.results.vtk import field_files

                files = field_files(run.problem, run.times, self.case.solver)
            return field_figures(run, self.case.solver), list(files.items())
        except (InputError, SolverError) as error:
            record["warnings"] = [*record["warnings"], f"The whole field is not shown. {error}"]
            return [], []

    def write(self, record: Mapping[str, Any], *files: Iterable[tuple[str, bytes]]) -> None:
        self.folder.write(record, itertools.chain(*files))

    def tell(self, record: Mapping[str, Any], contents: tuple[str, list[Listing]]) -> None:
        print(as_text(*contents, record["warnings"]))
        print(f"\nResults are in {self.folder.path}; open {self.folder.path / REPORT}")
