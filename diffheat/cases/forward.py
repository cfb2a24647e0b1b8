"""What a case file gives without a fit: its temperatures, or the sensitivities of a test."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.files.case.load import CaseFile
from diffheat.inverse.planned import Sensitivities
from diffheat.inverse.result import Estimate, Run
from diffheat.inverse.uncertainty.derived import given_values
from diffheat.logs.binding import bind_columns, keys_of, read_sensors
from diffheat.logs.late_start import late_start_warnings
from diffheat.logs.log import Log
from diffheat.logs.period import Period
from diffheat.model.derived import Derived
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import slots
from diffheat.model.unknowns import Column
from diffheat.output.origin import Origin
from diffheat.report.summaries import solve_summary
from diffheat.report.text import as_text
from diffheat.solvers.solution import Solution
from diffheat.solvers.solve import solve as solve_problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class _Setting:
    run: Run
    derived: Mapping[str, Estimate]
    origin: Origin


class SolvedCase(Solution):
    """A `Solution` that knows its case, and so can be printed, plotted and saved."""

    _setting: _Setting = eqx.field(static=True, kw_only=True)

    @property
    def run(self) -> Run:
        """The problem and the sensors that were solved, beside any readings of the log."""
        return self._setting.run

    @property
    def derived(self) -> Mapping[str, Estimate]:
        return self._setting.derived

    @property
    def _origin(self) -> Origin:
        return self._setting.origin

    def __repr__(self) -> str:
        return as_text(solve_summary(self.run, self, self.derived))

    def _repr_html_(self) -> str:
        from diffheat.report.notebook import as_html
        from diffheat.report.plots.panels import solve_panels

        return as_html(solve_summary(self.run, self, self.derived), solve_panels(self.run))

    def plot(self) -> "Figure":
        """A Matplotlib figure of the temperatures."""
        from diffheat.report.plots.panel import pyplot_figure
        from diffheat.report.plots.panels import solve_panels

        return pyplot_figure(solve_panels(self.run))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what `diffheat solve` writes. Returns the report's path."""
        from diffheat.output.contents import of_solve

        return of_solve(self).save(folder)


class _BoundCase(NamedTuple):
    """A case with its log's readings in place of its columns. `times` start with the start."""

    problem: Problem
    sensors: tuple[Sensor, ...]
    times: Float[np.ndarray, "times"] | None
    log: Log | None
    measured: dict[str, Float[np.ndarray, "times"]]
    warnings: tuple[str, ...]

    @property
    def start(self) -> float:
        return 0.0 if self.times is None else float(self.times[0])


def solved(case: CaseFile, log: Log | None, origin: Origin) -> SolvedCase:
    bound = _bind(case, log)
    solution = solve_problem(
        bound.problem, bound.times, bound.sensors, start=bound.start, method=case.solver, check=True
    )
    derived = given_values(Derived.checked(case.derived), bound.problem, bound.sensors)
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}
    late = _late_start(case, bound)
    fields["warnings"] = (*case.warnings, *bound.warnings, *late, *solution.warnings)
    run = _as_run(bound, solution, case.fit_window)
    return SolvedCase(**fields, _setting=_Setting(run, derived, origin))


def plan_needs_log(case: CaseFile) -> bool:
    """A test that is only planned has no log yet, even if the case names one."""
    return _reads_columns(case) or not (case.steady or case.end is not None)


def planned(case: CaseFile, log: Log | None, origin: Origin) -> Sensitivities:
    from diffheat.inverse.sensitivities import sensitivities

    bound = _bind(case, log)
    found = sensitivities(
        bound.problem,
        bound.times,
        bound.sensors,
        noise=case.noise,
        start=bound.start,
        fit_window=case.fit_window,
        derived=case.derived,
        solver=case.solver,
    )
    warnings = (*case.warnings, *bound.warnings, *found.warnings)
    return dataclasses.replace(found, warnings=warnings, _origin=origin)


def _reads_columns(case: CaseFile) -> bool:
    return any(isinstance(slot.value, Column) for slot in slots((case.problem, case.sensors)))


def _bind(case: CaseFile, log: Log | None) -> _BoundCase:
    if log is None:
        return _BoundCase(case.problem, case.sensors, case.output_times(), None, {}, ())
    times = case.output_times(log)
    warnings = log.warnings
    at_logs_times = case.end is None
    sensors, measured = _measured(case, log, times) if at_logs_times else (case.sensors, {})
    problem, sensors = bind_columns(
        (case.problem, sensors), case.problem, log, times if at_logs_times else None
    )
    if times is not None and log.times is not None and _reads_columns(case):
        first, last = log.times[[0, -1]]
        if not at_logs_times and (times[0] < first or times[-1] > last):
            warnings += (
                f"{log.source} covers only {first:.10g} to {last:.10g} s. Beyond that, its "
                "columns keep their end values.",
            )
    return _BoundCase(problem, sensors, times, log, measured, warnings)


def _measured(
    case: CaseFile, log: Log, times: Float[np.ndarray, "times"] | None
) -> tuple[tuple[Sensor, ...], dict[str, Float[np.ndarray, "times"]]]:
    """A solve at a log's own times is shown beside whichever sensors the log has."""
    sensors = list(case.sensors)
    measured = {}
    for index, sensor in enumerate(sensors):
        try:
            keys_of(log, sensor.columns)
        except InputError:
            continue
        (sensors[index],), readings = read_sensors(
            [sensor], log, times, case.problem.temperature_unit
        )
        if np.isfinite(readings).any():
            measured[sensor.name] = readings[:, 0]
    return tuple(sensors), measured


def _late_start(case: CaseFile, bound: _BoundCase) -> list[str]:
    """For a solve that takes its start from a log."""
    if bound.times is None or bound.log is None:
        return []
    return late_start_warnings(bound.problem, bound.times, Period(case.start))


def _as_run(bound: _BoundCase, solution: Solution, fit_window: tuple[float, float] | None) -> Run:
    temperatures = np.reshape(np.asarray(solution.temperature), (-1, len(bound.sensors)))
    surface = solution.surface_temperature
    faces = [face for face in bound.problem.body.faces if face in surface]
    return Run(
        problem=bound.problem,
        sensors=bound.sensors,
        times=bound.times,
        measured=bound.measured,
        fit_window=fit_window,
        modelled=dict(zip(solution.names, temperatures.T, strict=True)),
        surface_temperature={face: np.asarray(surface[face]).ravel() for face in faces},
        net_flux={face: np.asarray(solution.net_flux[face]).ravel() for face in faces},
        sensitivities={},
        source="" if bound.log is None else bound.log.source,
    )
