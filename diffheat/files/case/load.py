"""Case files: a problem, its sensors and its log, in TOML."""

import dataclasses
import hashlib
import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.files.case import problem as case_problem
from diffheat.files.case import toml as case_text
from diffheat.files.case.values import (
    build,
    join,
    keys_of,
    naming,
    read_choice,
    read_number,
    read_plain,
    read_table,
)
from diffheat.files.logs import read_log
from diffheat.inverse.methods import registry as inverse_choice
from diffheat.logs.log import Log
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import slots
from diffheat.model.unknowns import Unknown, UnknownFunction
from diffheat.solvers import registry as solver_choice
from diffheat.solvers.base import Method
from diffheat.solvers.request import MAX_TIMES

FORMAT = 1
MAX_CELLS = 50_000_000  # Times by sensors, in one table of results.
_KEYS = ("format", *case_problem.KEYS, "time", "data", "sensors", "solver", "fit", "report")
_LOG_OPTIONS = [name for name in inspect.signature(read_log).parameters if name != "steady"][1:]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Case:
    """What a case file says. Columns of the log are still `Column`s in `problem`.

    Attributes:
        start, end, step: those of `[time]` in s, where given.
        data: the log's path, if given; `log_options` are the arguments of `read_log`.
        solver, method: the forward and inverse methods, or None for the defaults.
        reference: by the path of a history, the log's column to draw beside its estimate.
    """

    path: Path
    text: str
    sha256: str
    warnings: tuple[str, ...]
    problem: Problem
    sensors: tuple[Sensor, ...]
    steady: bool
    start: float | None
    end: float | None
    step: float | None
    data: Path | None
    log_options: Mapping[str, Any]
    noise: float | None
    solver: Method | None
    method: Any
    title: str
    reference: Mapping[str, str | int]

    @property
    def unknowns(self) -> dict[str, Unknown | UnknownFunction]:
        found = slots((self.problem, self.sensors))
        return {s.path: s.value for s in found if isinstance(s.value, Unknown | UnknownFunction)}

    def read_log(self, path: str | os.PathLike[str] | None = None) -> Log:
        """The case's log, or another one read with the same options."""
        path = path or self.data
        if path is None:
            raise InputError('data.file is missing. Add [data] with file = "NAME", or use --data.')
        return read_log(path, steady=self.steady, **self.log_options)

    def output_times(self, log: Log | None = None) -> np.ndarray | None:
        """The times of `[time]` or else of the log, the start first; None if steady."""
        if self.steady:
            return None
        logged = None if log is None else log.times
        if self.end is None or self.step is None:
            if logged is None:
                raise InputError("[time] is missing. Add it with end and step, or steady = true.")
            return logged
        start = self.start if self.start is not None else 0.0 if logged is None else logged[0]
        return _spaced(start, self.end, self.step, min(MAX_TIMES, MAX_CELLS // len(self.sensors)))


def load_case(path: str | os.PathLike[str]) -> Case:
    """Read a case file, but not yet its log.

    Raises:
        InputError: its message names the file, the key and the remedy.
    """
    path = Path(path)
    with naming(path):
        raw = case_text.read_bytes(path)
        text, warnings = case_text.as_text(raw)
        tables = case_text.parse(text)
        _check_format(tables)
        read_table(tables, "", _KEYS)
        case = Case(
            path=path,
            text=text,
            warnings=warnings,
            sha256=hashlib.sha256(raw).hexdigest(),
            problem=case_problem.read_problem(tables),
            sensors=case_problem.read_sensors(tables.get("sensors", [])),
            solver=_method(tables.get("solver", {}), "solver", solver_choice),
            method=_method(tables.get("fit", {}), "fit", inverse_choice),
            **_time(tables.get("time", {})),
            **_data(tables.get("data", {}), path.parent),
            **_report(tables.get("report", {}), path),
        )
        _check_reference(case)
    return case


def _check_format(tables: dict[str, Any]) -> None:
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


def _method(raw: Any, key: str, choice: Any) -> Any:
    table = read_table(raw, key)
    if not table:
        return None
    kind = choice.method_class(read_choice(table, key, "method", choice.METHODS))
    if "by_function" not in keys_of(kind):
        return build(kind, table, key)
    flat = _flattened(table)
    by_function = tuple((name, flat.pop(name)) for name in list(flat) if "." in name)
    return build(kind, flat, key, by_function=by_function)


def _flattened(table: dict[str, Any], path: str = "") -> dict[str, Any]:
    """The table by whole paths, since a path without quotes makes nested tables."""
    found: dict[str, Any] = {}
    for name, item in table.items():
        at = join(path, name)
        found |= _flattened(item, at) if isinstance(item, dict) else {at: item}
    return found


def _time(raw: Any) -> dict[str, Any]:
    table = read_table(raw, "time", ["end", "step", "start", "steady"])
    steady = read_plain(table.pop("steady", False), "time.steady", bool)
    if steady and table:
        raise InputError(f"time.steady conflicts with time.{next(iter(table))}. Remove one.")
    read_table(table, "time", required=["end", "step"] if table else [])
    numbers = {
        name: read_number(item, f"time.{name}", positive=name == "step")
        for name, item in table.items()
    }
    return {"start": None, "end": None, "step": None, "steady": steady, **numbers}


def _spaced(start: float, end: float, step: float, most: int) -> np.ndarray:
    """Even times that finish exactly at `end`, with a shorter last step if need be."""
    if not end > start:
        raise InputError(f"time.end is {end:g} s, but must come after the start, {start:g} s.")
    steps = (end - start) / step
    if not steps < most:
        raise InputError(
            f"time.step gives {steps:.3g} times; the limit is {most:,}. Lengthen it: it "
            "spaces the output only, and does not change the accuracy."
        )
    return np.append(start + step * np.arange(max(1, np.ceil(steps - 1e-6))), end)


def _data(raw: Any, folder: Path) -> dict[str, Any]:
    table = read_table(raw, "data", ["file", "noise", *_LOG_OPTIONS])
    file, noise = table.pop("file", None), table.pop("noise", None)
    if file is not None:
        name = read_plain(file, "data.file", str).strip().replace("\\", "/")
        if not name or "\0" in name:
            raise InputError("data.file names no file. Give the log's path, relative to the case.")
        file = folder / os.path.expanduser(name)
    if noise is not None:
        noise = read_number(noise, "data.noise", positive=True)
    return {"data": file, "noise": noise, "log_options": table}


def _report(raw: Any, path: Path) -> dict[str, Any]:
    table = read_table(raw, "report", ["title", "reference"])
    name = path.resolve().parent.name if path.stem == "case" else path.stem
    return {
        "title": read_plain(table.get("title", name), "report.title", str),
        "reference": _references(read_table(table.get("reference", {}), "report.reference")),
    }


def _references(table: dict[str, Any]) -> dict[str, str | int]:
    return {
        path: read_plain(item, f"report.reference.{path}", str | int)
        for path, item in _flattened(table).items()
    }


def _check_reference(case: Case) -> None:
    unknowns = case.unknowns if case.reference else {}
    histories = [path for path, one in unknowns.items() if getattr(one, "of", ()) == ("time",)]
    for path in case.reference:
        if histories and path not in histories:
            raise InputError(
                f"report.reference names {path!r}, which is no unknown history. "
                f"{suggest(path, histories)}"
            )
