"""Fits a case file: reads its logs, and gives each result what the file adds to it."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from diffheat.cases.references import reference_curves, unused_times
from diffheat.errors import InputError, SolverError
from diffheat.files.case import load
from diffheat.inverse.methods.registry import MethodChoice, method_class
from diffheat.inverse.objective.build import Data
from diffheat.inverse.result import FitResult
from diffheat.logs.data_frames import as_log
from diffheat.logs.log import Log
from diffheat.output.camera_records import stack_fingerprint
from diffheat.output.origin import Origin, fingerprint
from diffheat.progress import Progress

if TYPE_CHECKING:
    from diffheat.inverse.camera.result import CameraResult
    from diffheat.inverse.posterior.result import SampleResult

FilePath: TypeAlias = str | os.PathLike[str]
Readings: TypeAlias = FilePath | Data
"""A file, which is read with the case's options, or what `fit` takes."""


class _Options(load.Experiment):
    method: MethodChoice | None
    time_limit: float | None
    progress: Progress | None


class Runner:
    """Runs one case `file`, and notes the fingerprint of each log as it reads it."""

    def __init__(self, file: load.CaseFile) -> None:
        self.file = file
        self._fingerprints: dict[Path, dict[str, str]] = {}

    @functools.cached_property
    def log(self) -> Log | None:
        if self.file.data is None:
            return None
        with self.naming():
            return self.read(self.file.data)

    def fit_logs(
        self,
        data: Readings | Sequence[Readings] | None,
        method: MethodChoice | None,
        time_limit: float | None,
        progress: Progress | None,
    ) -> FitResult:
        from diffheat.inverse.fit import fit

        options = self._options(method, time_limit, progress)
        logs = self.logs(data)
        with self.naming():
            result = fit(self.file.problem, logs, self.file.sensors, **options)
        return self.as_of_the_case(result, logs)

    def sample(
        self,
        data: Readings | Sequence[Readings] | None,
        method: MethodChoice | None,
        time_limit: float | None,
        progress: Progress | None,
        **effort: Any,
    ) -> "SampleResult":
        from diffheat.inverse.posterior.sample import sample

        options = self._options(method, time_limit, progress)
        logs = self.logs(data)
        with self.naming():
            result = sample(self.file.problem, logs, self.file.sensors, **options, **effort)
        fit = self.as_of_the_case(result.fit, logs)
        added = [warning for warning in fit.warnings if warning not in result.fit.warnings]
        return dataclasses.replace(result, fit=fit, warnings=(*added, *result.warnings))

    def _options(
        self, method: MethodChoice | None, time_limit: float | None, progress: Progress | None
    ) -> _Options:
        """What is given takes the place of the case's own."""
        return {
            **self.file.experiment,
            "method": self.file.method if method is None else self.method(method),
            "time_limit": self.file.time_limit if time_limit is None else time_limit,
            "progress": progress,
        }

    def fit_each(
        self,
        paths: Sequence[Path],
        method: str | None,
        time_limit: float | None,
        progress: Progress,
    ) -> tuple[Origin, dict[Path, FitResult | Exception]]:
        """Each log's own fit, or its error. If all fail, the first error is raised."""
        from diffheat.inverse.batch import fit_many

        file = self.file
        options = self._options(method, time_limit, progress)
        logs = {}
        outcomes: dict[Path, FitResult | Exception] = {}
        for count, path in enumerate(paths):
            progress("Reading the logs", count / len(paths))
            try:
                logs[path] = self.read(path)
            except InputError as error:
                outcomes[path] = error
        with self.naming():
            if logs:
                fits = fit_many(file.problem, list(logs.values()), file.sensors, **options)
                for (path, log), one in zip(logs.items(), fits, strict=True):
                    outcomes[path] = (
                        one if isinstance(one, Exception) else self.as_of_the_case(one, [log])
                    )
            errors = [one for path in paths if isinstance(one := outcomes[path], Exception)]
            if len(errors) == len(paths):
                raise errors[0]
        return self.origin(list(logs.values())), {path: outcomes[path] for path in paths}

    def fit_frames(
        self, data: FilePath | None, out: Path | None, progress: Progress | None
    ) -> "CameraResult":
        section = self.file.camera
        assert section is not None
        source = section.file if data is None else Path(data)
        with self.naming():
            frames, camera = section.read(source)
            from diffheat.inverse.camera.fit import fit_frames

            result = fit_frames(self.file.problem, frames, camera, out=out, progress=progress)
        own = self.origin([])
        read = [stack_fingerprint(source, frames), *map(fingerprint, section.side_files)]
        origin = dataclasses.replace(
            own,
            filmed=camera.face,
            files=[*own.files, source.absolute()],
            fingerprints=[*own.fingerprints, *read],
        )
        warnings = (*self.file.warnings, *result.warnings)
        return dataclasses.replace(result, warnings=warnings, _origin=origin)

    @contextlib.contextmanager
    def naming(self) -> Iterator[None]:
        """Start each error's message with the case's path."""
        try:
            yield
        except (InputError, SolverError) as error:
            raise type(error)(f"{self.file.path}: {error}") from None

    def refuse_camera(self) -> None:
        if self.file.camera is not None:
            raise InputError(f"{self.file.path}: {load.ONLY_FOR_FIT}")

    def require_unknowns(self) -> None:
        if not self.file.unknowns:
            raise InputError(
                f"{self.file.path}: Nothing is unknown. Mark a number as {{ guess = 1 }} or a "
                'history as { unknown = "time" }, or run `diffheat solve`.'
            )

    def method(self, given: MethodChoice) -> MethodChoice:
        """A name has the case's settings, if they are for that method."""
        if not isinstance(given, str):
            return given
        own = self.file.method
        return (
            own if own is not None and type(own) is method_class(given) else method_class(given)()
        )

    def read(self, path: FilePath | None) -> Log:
        log = self.file.read_log(path)
        assert log.path is not None
        self._fingerprints[log.path] = fingerprint(Path(path or log.path))
        return log

    def logs(self, data: Readings | Sequence[Readings] | None) -> list[Log]:
        if data is None and self.log is not None:
            return [self.log]
        each = data if isinstance(data, Sequence) and not isinstance(data, str) else [data]
        with self.naming():
            return [
                self.read(one) if isinstance(one, str | os.PathLike | None) else as_log(one)
                for one in each
            ]

    def origin(self, logs: Sequence[Log]) -> Origin:
        file = self.file
        paths = [log.path for log in logs if log.path is not None]
        read = [self._fingerprints[path] for path in paths if path in self._fingerprints]
        return Origin(
            file.problem,
            file.sensors,
            file.solver,
            files=[*file.files, *paths],
            title=file.title,
            case_text=file.text,
            fingerprints=[{"file": str(file.path), "sha256": file.sha256}, *read],
        )

    def as_of_the_case(self, result: FitResult, logs: Sequence[Log]) -> FitResult:
        """With the warnings and the curves that only the case gives rise to."""
        curves, missing = reference_curves(self.file, result, logs)
        unused = unused_times(self.file, result.run.times)
        # In a comparison, the problem and its sensors are the candidate's.
        origin = dataclasses.replace(
            self.origin(logs),
            problem=result._origin.problem,
            sensors=result._origin.sensors,
            references=curves,
        )
        warnings = (*self.file.warnings, *result.warnings, *missing, *unused)
        return dataclasses.replace(result, warnings=warnings, _given=origin)
