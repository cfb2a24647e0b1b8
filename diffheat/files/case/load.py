"""A case file as a `CaseFile`. The problem and its sensors are read in problem.py."""

import dataclasses
import hashlib
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, TypeVar

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError, suggest
from diffheat.files.case import toml
from diffheat.files.case.camera import CameraSection, take_camera
from diffheat.files.case.placeholders import placeholder_warnings
from diffheat.files.case.problem import PROBLEM_KEYS, read_problem, read_sensors
from diffheat.files.case.values import (
    build,
    join,
    keys_of,
    naming,
    read_choice,
    read_number,
    read_path,
    read_plain,
    read_table,
)
from diffheat.files.logs import read_log
from diffheat.inverse.methods import registry as inverse_registry
from diffheat.logs.log import Log
from diffheat.logs.period import Period
from diffheat.model.derived import Derived, GivenDerived
from diffheat.model.limits import MAX_TIMES
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import slots
from diffheat.model.unknowns import Unknown, UnknownFunction
from diffheat.output.records import FORMAT
from diffheat.solvers import registry as solver_registry
from diffheat.validation import require_positive

if TYPE_CHECKING:
    from diffheat.inverse.methods.base import InverseMethod
    from diffheat.solvers.base import Method

Chosen = TypeVar("Chosen")

ONLY_FOR_FIT = "A case with [camera] is for `diffheat fit`. Others need [[sensors]]."
MAX_CELLS = 50_000_000  # Times by sensors, in one table of results.
_SHORTEST_STEP = 1e-6  # A last step below this fraction of the others is a rounding error.
_KEYS = (
    "format",
    *PROBLEM_KEYS,
    "time",
    "data",
    "sensors",
    "camera",
    "derived",
    "solver",
    "fit",
    "report",
)
_LOG_OPTIONS = [name for name in inspect.signature(read_log).parameters if name != "steady"][1:]


@dataclasses.dataclass(frozen=True, kw_only=True)
class CaseFile:
    """What a case file says. Columns of the log are still `Column`s in `problem`.

    Attributes:
        start, end, step: those of `[time]` in s, where given.
        data: the log's path, if given; `log_options` go unchecked to `read_log`.
        solver, method: the forward and inverse methods, or None for the defaults.
        reference: by the path of a history, the log's column to draw beside its estimate.
    """

    path: Path
    text: str
    sha256: str
    warnings: tuple[str, ...]
    problem: Problem
    sensors: tuple[Sensor, ...]
    camera: CameraSection | None
    steady: bool
    start: float | None
    end: float | None
    step: float | None
    data: Path | None
    log_options: Mapping[str, Any]
    noise: float | None
    fit_window: tuple[float, float] | None
    derived: GivenDerived
    solver: "Method | None"
    method: "InverseMethod | None"
    time_limit: float | None
    title: str
    reference: Mapping[str, str | int]

    @property
    def unknowns(self) -> dict[str, Unknown | UnknownFunction]:
        found = slots((self.problem, self.sensors))
        return {s.path: s.value for s in found if isinstance(s.value, Unknown | UnknownFunction)}

    @property
    def files(self) -> list[Path]:
        """The case's own, and those that it names."""
        camera = [self.camera.file, *self.camera.side_files] if self.camera else []
        return [path.absolute() for path in (self.path, self.data, *camera) if path]

    @property
    def experiment(self) -> "Experiment":
        """The keywords that every way of fitting takes from a case."""
        return {
            "start": self.start,
            "fit_window": self.fit_window,
            "derived": self.derived,
            "noise": self.noise,
            "solver": self.solver,
        }

    def read_log(self, path: str | os.PathLike[str] | None = None) -> Log:
        """The case's log, or another one read with the same options."""
        path = path or self.data
        if path is None:
            raise InputError('data.file is missing. Add [data] with file = "NAME", or use --data.')
        return read_log(path, steady=self.steady, **self.log_options)

    def output_times(self, log: Log | None = None) -> Float[np.ndarray, "times"] | None:
        """The times of `[time]` or else of the log, the start first; None if steady."""
        if self.steady:
            return None
        logged = None if log is None else log.times
        if self.end is None or self.step is None:
            if log is None or logged is None:
                missing = "[time]" if self.start is None else "time.end"
                raise InputError(
                    f"{missing} is missing. Give [time] end and step, or steady = true."
                )
            return Period(self.start).model_times(log)
        start = self.start
        if start is None:
            start = 0.0 if logged is None else logged[0]
        return _spaced(start, self.end, self.step, min(MAX_TIMES, MAX_CELLS // len(self.sensors)))


class Experiment(TypedDict):
    start: float | None
    fit_window: tuple[float, float] | None
    derived: GivenDerived
    noise: float | None
    solver: "Method | None"


class _TimeSection(NamedTuple):
    steady: bool
    start: float | None = None
    end: float | None = None
    step: float | None = None


class _DataSection(NamedTuple):
    file: Path | None
    noise: float | None
    fit_window: tuple[float, float] | None
    log_options: dict[str, object]


class _ReportSection(NamedTuple):
    title: str
    reference: dict[str, str | int]


def load_case(path: str | os.PathLike[str], with_camera: bool = False) -> CaseFile:
    """Read a case file, but not yet its log. Only `with_camera` may it have one.

    Raises:
        InputError: its message names the file, the key and the remedy.
    """
    path = Path(path)
    with naming(path):
        raw = toml.read_bytes(path)
        text, warnings = toml.as_text(raw)
        tables = toml.parse(text)
        _check_format(tables)
        read_table(tables, "", _KEYS)
        camera = take_camera(tables, path.parent)
        if camera is not None and not with_camera:
            raise InputError(ONLY_FOR_FIT)
        problem = read_problem(tables)
        sensors = () if camera else read_sensors(tables.get("sensors", []))
        solver = _method(tables, "solver", solver_registry.METHODS, solver_registry.method_class)
        time_limit = _take_time_limit(tables)
        method = _method(tables, "fit", inverse_registry.METHODS, inverse_registry.method_class)
        time = _time(tables.get("time", {}))
        data = _data(tables.get("data", {}), path.parent)
        report = _report(tables.get("report", {}), path)
        case = CaseFile(
            path=path,
            text=text,
            sha256=hashlib.sha256(raw).hexdigest(),
            warnings=(*warnings, *placeholder_warnings(text)),
            problem=problem,
            sensors=sensors,
            camera=camera,
            steady=time.steady,
            start=time.start,
            end=time.end,
            step=time.step,
            data=data.file,
            log_options=data.log_options,
            noise=data.noise,
            fit_window=data.fit_window,
            derived=_derived(tables.get("derived", {})),
            solver=solver,
            method=method,
            time_limit=time_limit,
            title=report.title,
            reference=report.reference,
        )
        _check_reference(case)
    return case


def _take_time_limit(tables: dict[str, object]) -> float | None:
    """It is the one key of [fit] that is no setting of a method."""
    section = tables.get("fit")
    if not isinstance(section, dict) or "time_limit" not in section:
        return None
    seconds = read_plain(section.pop("time_limit"), "fit.time_limit", float)
    require_positive("fit.time_limit", seconds)
    if not section:
        del tables["fit"]
    return seconds


def _check_format(tables: dict[str, object]) -> None:
    """Runs first, since a newer format may have keys that this one does not know."""
    version = read_plain(tables.get("format", FORMAT), "format", float)
    if version > FORMAT:
        raise InputError(
            f"It has format = {version}, but this diffheat reads format {FORMAT}. Upgrade diffheat."
        )
    if version != FORMAT:
        raise InputError(f"There is no format {version}. Write format = {FORMAT}.")
    # In TOML a key belongs to the section above it, wherever the blank lines are.
    for section, content in tables.items():
        for name in ("temperature_unit", "initial_temperature"):
            last = content[-1] if isinstance(content, list) and content else content
            if isinstance(last, dict) and name in last and name not in tables:
                raise InputError(f"{name} is inside [{section}]. Move it to the top of the file.")


def _method(
    tables: Mapping[str, object],
    key: str,
    names: Iterable[str],
    class_of: Callable[[str], type[Chosen]],
) -> Chosen | None:
    """The forward or inverse method of the section `key`, from a registry's names and classes."""
    table = read_table(tables.get(key, {}), key)
    if not table:
        return None
    kind = class_of(read_choice(table, key, "method", names))
    if "by_function" not in keys_of(kind):
        return build(kind, table, key)
    flat = _flattened(table)
    by_function = tuple((name, flat.pop(name)) for name in list(flat) if "." in name)
    return build(kind, flat, key, by_function=by_function)


def _flattened(table: dict[str, object], path: str = "") -> dict[str, object]:
    """The table by whole paths, since a path without quotes makes nested tables."""
    found: dict[str, object] = {}
    for name, item in table.items():
        at = join(path, name)
        found |= _flattened(item, at) if isinstance(item, dict) else {at: item}
    return found


def _time(raw: object) -> _TimeSection:
    table = read_table(raw, "time", ["end", "step", "start", "steady"])
    steady = read_plain(table.pop("steady", False), "time.steady", bool)
    if steady and table:
        raise InputError(f"time.steady conflicts with time.{next(iter(table))}. Remove one.")
    read_table(table, "time", required=["end", "step"] if table.keys() - {"start"} else [])
    numbers = {
        name: read_number(item, f"time.{name}", positive=name == "step")
        for name, item in table.items()
    }
    return _TimeSection(steady, **numbers)


def _spaced(start: float, end: float, step: float, most: int) -> Float[np.ndarray, "times"]:
    """Even times that finish exactly at `end`, with a shorter last step if need be."""
    if not end > start:
        raise InputError(f"time.end is {end:g} s, but must come after the start, {start:g} s.")
    steps = (end - start) / step
    if not steps < most:
        raise InputError(
            f"time.step gives {steps:.3g} times; the limit is {most:,}. Lengthen it: it "
            "spaces the output only, and does not change the accuracy."
        )
    count = max(1, np.ceil(steps - _SHORTEST_STEP))
    return np.append(start + step * np.arange(count), end)


def _data(raw: object, folder: Path) -> _DataSection:
    table = read_table(raw, "data", ["file", "noise", "fit_window", *_LOG_OPTIONS])
    file = read_path(table.pop("file"), "data.file", folder) if "file" in table else None
    noise = None
    if "noise" in table:
        noise = read_number(table.pop("noise"), "data.noise", positive=True)
    with naming("data"):
        window = Period.checked(fit_window=table.pop("fit_window", None)).fit_window
    return _DataSection(file, noise, window, table)


def _derived(raw: object) -> GivenDerived:
    table: dict[str, Any] = read_table(raw, "derived")
    Derived.checked(table)
    return table


def _report(raw: object, path: Path) -> _ReportSection:
    table = read_table(raw, "report", ["title", "reference"])
    name = path.resolve().parent.name if path.stem == "case" else path.stem
    title = read_plain(table.get("title", name), "report.title", str)
    reference = read_table(table.get("reference", {}), "report.reference")
    return _ReportSection(title, _references(reference))


def _references(table: dict[str, object]) -> dict[str, str | int]:
    return {
        path: read_plain(item, f"report.reference.{path}", str | int)
        for path, item in _flattened(table).items()
    }


def _check_reference(case: CaseFile) -> None:
    unknowns = case.unknowns if case.reference else {}
    functions = {path: one for path, one in unknowns.items() if isinstance(one, UnknownFunction)}
    histories = [path for path, one in functions.items() if one.of == ("time",)]
    for path in case.reference:
        if histories and path not in histories:
            raise InputError(
                f"report.reference names {path!r}, which is no unknown history. "
                f"{suggest(path, histories)}"
            )
