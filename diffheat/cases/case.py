"""A case file, ready to run."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from diffheat.cases import forward
from diffheat.cases.forward import SolvedCase
from diffheat.cases.runner import FilePath, Readings, Runner
from diffheat.errors import InputError
from diffheat.files.case import load
from diffheat.inverse.compare.result import Comparison
from diffheat.inverse.methods.registry import METHODS, MethodChoice
from diffheat.inverse.planned import Sensitivities
from diffheat.inverse.result import FitResult
from diffheat.logs.log import Log
from diffheat.model.laws import LAWS, Law
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.unknowns import Unknown
from diffheat.progress import Progress

if TYPE_CHECKING:
    from diffheat.inverse.camera.result import CameraResult
    from diffheat.inverse.posterior.result import SampleResult


def load_case(path: FilePath) -> "Case":
    """Read a case file. Its log is read when it is first needed.

    Raises:
        InputError: its message names the file, the key and the remedy.
    """
    return Case(load.load_case(path, with_camera=True))


class Case:
    """What a case file says, with a method for each command that runs one.

    The results are those of `solve`, `fit` and so on, and their `save` writes what the command
    writes. Each method takes every setting of the file, which `problem` and `sensors` alone lack.
    """

    def __init__(self, file: load.CaseFile) -> None:
        self._file = file
        self._runner = Runner(file)

    def __repr__(self) -> str:
        unknowns = ", ".join(self._file.unknowns) or "nothing"
        return f"<Case of {self._file.path}; unknown: {unknowns}>"

    @property
    def problem(self) -> Problem:
        """With its unknowns, and with a `Column` wherever it reads the log."""
        return self._file.problem

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        """With their unknowns too."""
        return self._file.sensors

    @property
    def log(self) -> Log | None:
        """That of `[data]`; None if the case names none."""
        return self._runner.log

    def solve(self) -> SolvedCase:
        """The temperatures of a case that has no unknowns, checked against a finer solve."""
        self._runner.refuse_camera()
        for name in self._file.unknowns:
            raise InputError(
                f"{self._file.path}: {name} is unknown. Give it a value, or run `diffheat fit`."
            )
        log = self.log
        with self._runner.naming():
            return forward.solved(self._file, log, self._runner.origin([log] if log else []))

    def sensitivities(self) -> Sensitivities:
        """How well the test would determine its unknowns. It needs no readings."""
        self._runner.refuse_camera()
        log = self.log if forward.plan_needs_log(self._file) else None
        with self._runner.naming():
            return forward.planned(self._file, log, self._runner.origin([log] if log else []))

    def fit(
        self,
        data: Readings | Sequence[Readings] | None = None,
        *,
        method: MethodChoice | None = None,
        time_limit: float | None = None,
        progress: Progress | None = None,
    ) -> "FitResult | CameraResult":
        """Find the case's unknowns.

        Args:
            data: readings in place of the case's, or a list of them to fit together. For a case
                with a camera, the path of other frames.
            method, time_limit, progress: as for `diffheat.fit`, in place of the case's.
        """
        self._runner.require_unknowns()
        if self._file.camera is not None:
            if method is not None or time_limit is not None:
                raise InputError("A camera's fit takes no method or time_limit.")
            if not isinstance(data, str | os.PathLike | None):
                raise InputError("Give a camera's case the path of its frames, or use fit_frames.")
            return self._runner.fit_frames(data, None, progress)
        return self._runner.fit_logs(data, method, time_limit, progress)

    def sample(
        self,
        data: Readings | Sequence[Readings] | None = None,
        *,
        method: MethodChoice | None = None,
        time_limit: float | None = None,
        progress: Progress | None = None,
        **effort: int,
    ) -> "SampleResult":
        """Fit, and draw from the posterior. `effort` is `chains`, `draws`, `warmup` or `seed`."""
        self._runner.refuse_camera()
        self._runner.require_unknowns()
        return self._runner.sample(data, method, time_limit, progress, **effort)

    def compare(
        self,
        data: Readings | None = None,
        *,
        laws: Sequence[str | Law] | None = None,
        methods: Sequence[MethodChoice] | None = None,
        progress: Progress | None = None,
    ) -> Comparison:
        """Fit under several laws, or by several methods; an empty list stands for all.

        By default laws are compared if the case is transient and its unknowns are numbers.
        """
        from diffheat.inverse.compare.ranking import compare

        self._runner.refuse_camera()
        self._runner.require_unknowns()
        file = self._file
        only_numbers = all(isinstance(one, Unknown) for one in file.unknowns.values())
        if laws is None and methods is None:
            laws, methods = ([], None) if only_numbers and not file.steady else (None, [])
        if methods is not None:
            named = [methods] if isinstance(methods, str) else methods or METHODS
            methods = [self._runner.method(one) for one in named]
        logs = self._runner.logs(data)
        with self._runner.naming():
            found = compare(
                file.problem,
                logs,
                file.sensors,
                laws=None if laws is None else laws or list(LAWS),
                methods=methods,
                progress=progress,
                **file.experiment,
            )
        results = {
            name: self._runner.as_of_the_case(one, logs) for name, one in found.results.items()
        }
        return dataclasses.replace(found, results=results)
