"""Opens a result folder again."""

import csv
import dataclasses
import functools
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError, suggest
from diffheat.inverse.result import Estimate, estimates_frame, figures_of, grid_frame
from diffheat.output.camera_records import FRAMES
from diffheat.output.folder import RESULT
from diffheat.output.records import FORMAT
from diffheat.report import tables
from diffheat.report.summaries import Summary
from diffheat.report.text import as_text

if TYPE_CHECKING:
    from pandas import DataFrame

Json = Mapping[str, Any]
Columns = dict[str, Float[np.ndarray, "rows"]]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SavedFunction:
    """An estimated function, as far as its files hold it: a fit's `FunctionEstimate` has more.

    A camera's has the axes of its frames, which count the pixels. `undetermined` lists the
    stretches (from, to) of its one axis in which the data say little; None if that was not saved.
    """

    axes: Mapping[str, Float[np.ndarray, "_"]]
    value: Float[np.ndarray, "*axes"]
    std: Float[np.ndarray, "*axes"]
    unit: str
    budget: Mapping[str, float]
    peak: Estimate | None
    integral: Estimate | None
    undetermined: Sequence[Sequence[float]] | None

    def to_frame(self) -> "DataFrame":
        """A row for each point, by its axes."""
        return grid_frame(self.axes, {"value": self.value, "std": self.std})


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SavedResult:
    """The estimates in a result folder. `result[path]` is one of them.

    Attributes:
        record: all of result.json.
        results: for a comparison or many logs, each fit by the name of its folder.
    """

    folder: Path
    record: Json
    parameters: Mapping[str, Estimate]
    derived: Mapping[str, Estimate]
    functions: Mapping[str, SavedFunction]
    warnings: tuple[str, ...]
    converged: bool

    @functools.cached_property
    def results(self) -> Mapping[str, "SavedResult"]:
        files = self.record.get("files", [])
        names = [Path(file).parent.name for file in files if file.endswith(f"/{RESULT}")]
        return {name: load_result(self.folder / name) for name in names}

    def __getitem__(self, path: str) -> Estimate | SavedFunction:
        found: dict[str, Estimate | SavedFunction]
        found = {**self.parameters, **self.functions, **self.derived}
        if path not in found:
            hint = "Each of its fits is in its results." if self.results else suggest(path, found)
            raise InputError(f"{self.folder} holds no estimate called {path!r}. {hint}")
        return found[path]

    def table(self, name: str) -> Columns:
        """The columns of one of its tables of numbers, such as "temperatures"."""
        return _read_table(self.folder / f"{name.removesuffix('.csv')}.csv")

    def to_frame(self) -> "DataFrame":
        """A row for each number, peak and integral."""
        return estimates_frame({**self.parameters, **self.derived, **figures_of(self.functions)})

    def __repr__(self) -> str:
        return as_text(self._summary())

    def _repr_html_(self) -> str:
        from diffheat.report.notebook import with_figures

        return with_figures(self._summary())

    def _summary(self) -> Summary:
        state = "" if self.converged else " NOT CONVERGED."
        held = [*self.functions, *self.results]
        headline = f"Results in {self.folder}, from diffheat {self.record.get('version')}.{state}"
        headline += f" With {', '.join(held)}." if held else ""
        numbers = {**self.parameters, **self.derived, **figures_of(self.functions)}
        return Summary(headline, [tables.estimates(numbers, None)], self.warnings)


def load_result(folder: str | os.PathLike[str]) -> SavedResult:
    """Open what a command, or a result's `save`, has written, with this or any earlier release.

    Raises:
        InputError: the folder holds no results, damaged ones, or those of a newer format.
    """
    folder = Path(folder)
    folder = folder.parent if folder.name == RESULT else folder
    try:
        record = json.loads((folder / RESULT).read_bytes())
        if record["format"] > FORMAT:
            raise InputError(
                f"{folder} has format {record['format']}, but this diffheat reads format {FORMAT}. "
                "Upgrade diffheat."
            )
        functions = record.get("functions", {})
        return SavedResult(
            folder=folder,
            record=record,
            parameters={k: _estimate(one) for k, one in record.get("parameters", {}).items()},
            derived={k: _estimate(one) for k, one in record.get("derived", {}).items()},
            functions={path: _function(folder, record, path) for path in functions},
            warnings=tuple(record["warnings"]),
            converged=_has_converged(record),
        )
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename or folder}: {error.strerror or error}. Give a folder "
            "that diffheat wrote, with all of its files."
        ) from None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"The results in {folder} are damaged or were edited ({error!r}). Run the case again."
        ) from None


def _has_converged(record: Json) -> bool:
    """A comparison has if its first fit has, and a solve is only written if it has."""
    first = next(iter(record.get("results", {}).values()), record)
    return bool(first.get("converged", True))


def _number(value: float | None) -> float:
    """JSON has null for what is not finite."""
    return math.nan if value is None else value


def _estimate(saved: Json, unit: str = "") -> Estimate:
    low, high = saved.get("interval", (None, None))
    return Estimate(
        value=_number(saved["value"]),
        std=_number(saved["std"]),
        interval=(_number(low), _number(high)),
        unit=saved.get("unit", unit),
        budget={name: _number(share) for name, share in saved.get("budget", {}).items()},
        note=saved.get("note", ""),
    )


def _function(folder: Path, record: Json, path: str) -> SavedFunction:
    saved = record["functions"][path]
    if "camera" in record:
        axes, value, std = _from_frames(folder / FRAMES, path)
    else:
        axes, value, std = _from_table(folder, record, path)
    peak, integral = (
        _estimate(one, saved["unit"]) if (one := saved.get(name)) else None
        for name in ("peak", "integral")
    )
    budget = {name: _number(share) for name, share in saved.get("budget", {}).items()}
    return SavedFunction(
        axes=axes,
        value=value,
        std=std,
        unit=saved["unit"],
        budget=budget,
        peak=peak,
        integral=integral,
        undetermined=saved.get("undetermined"),
    )


def _from_table(folder: Path, record: Json, path: str) -> tuple[Columns, np.ndarray, np.ndarray]:
    names = record["functions"][path]["of"]
    file = "histories.csv" if names == ["time"] else "maps.csv" if names[1:] else "functions.csv"
    if names == ["time"]:
        # In a joint fit each log's histories are in its own folder, without its prefix.
        for log in record.get("logs", []):
            if path.startswith(log["prefix"]):
                folder, path = folder / Path(log["folder"]).name, path.removeprefix(log["prefix"])
                break
    table = _read_table(folder / file)
    # Each function has its own rows in a table of several.
    own = ~np.isnan(table[path]) if names != ["time"] else np.ones(len(table[path]), bool)
    axes = {name: table[name][own] for name in names}
    if len(names) > 1:
        axes = {name: np.unique(points) for name, points in axes.items()}
    shape = [len(points) for points in axes.values()]
    return axes, table[path][own].reshape(shape), table[f"{path}.std"][own].reshape(shape)


def _from_frames(file: Path, path: str) -> tuple[Columns, np.ndarray, np.ndarray]:
    import h5py

    with h5py.File(file, "r") as stack:
        times, value, std = (stack[name][...] for name in ("time", path, f"{path}.std"))
    names = ("row", "column") if value.ndim == 3 else ("pixel",)
    counts = {name: np.arange(size) for name, size in zip(names, value.shape[1:], strict=True)}
    return {"time": times, **counts}, value, std


def _read_table(file: Path) -> Columns:
    try:
        with file.open(encoding="utf-8", newline="") as stream:
            header = next(csv.reader(stream))
            values = np.loadtxt(stream, delimiter=",", ndmin=2)
        # An apostrophe keeps a spreadsheet from taking a name for a formula.
        names = [name.removeprefix("'") if name[1:2] in "=+-@" else name for name in header]
        return dict(zip(names, values.T, strict=True))
    except OSError as error:
        others = [one.stem for one in file.parent.glob("*.csv")]
        raise InputError(
            f"Cannot read {file}: {error.strerror}. {suggest(file.stem, others)}"
        ) from None
    except (ValueError, StopIteration):
        raise InputError(
            f"{file} is no table of numbers as diffheat writes it. If it was edited, run the case "
            "again."
        ) from None
