"""The commands that need no measurements: `solve` and `sensitivity`."""

import dataclasses
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.cli.job import Job
from diffheat.cli.progress_display import progress_bar
from diffheat.errors import InputError
from diffheat.files.case.load import Case, load_case
from diffheat.files.results import records
from diffheat.inverse.result import Run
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
from diffheat.report.summaries import sensitivity_summary, solve_summary
from diffheat.solvers.solution import Solution
from diffheat.solvers.solve import solve as solve_problem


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


def solve(path: Path, out: Path) -> bool:
    case = load_case(path)
    job = Job(case, [], out, "temperatures", "histories", "fluxes", "residuals")
    with progress_bar("Solving") as progress:
        with job.naming_the_case():
            for name in case.unknowns:
                raise InputError(f"{name} is unknown. Give it a value, or run `diffheat fit`.")
            bound = _bind(job, use_log=case.data is not None)
            solution = solve_problem(
                bound.problem,
                bound.times,
                bound.sensors,
                start=bound.start,
                method=case.solver,
                check=True,
            )
            derived = given_values(Derived.checked(case.derived), bound.problem, bound.sensors)
            late = _late_start(case, bound)
        progress("Writing the report", None)
        from diffheat.cli.field import field_output
        from diffheat.report.plots.panels import page_figures, solve_panels

        run = _as_run(bound, solution, case.fit_window)
        field = field_output(run, case.solver)
        summary = solve_summary(run, solution, derived)
        summary = summary._replace(
            warnings=[*bound.warnings, *late, *summary.warnings, *field.warnings]
        )
        findings = job.findings(summary, records.solve_record(run, solution, derived))
        report = job.page(findings, [*page_figures(solve_panels(run)), *field.figures])
        job.write(findings, chain(records.solve_files(run, solution), field.files, [report]))
    job.tell(findings)
    return True


def sensitivity(path: Path, out: Path) -> bool:
    from diffheat.inverse.sensitivities import sensitivities

    case = load_case(path)
    job = Job(case, [], out, "sensitivities")
    # A test that is only planned has no log yet, even if the case names one.
    timed = case.steady or case.end is not None
    needs_log = case.data is not None and (_reads_columns(case) or not timed)
    with progress_bar("Computing sensitivities"):
        with job.naming_the_case():
            bound = _bind(job, needs_log)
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
        from diffheat.report.plots.panels import page_figures, sensitivity_panels

        found = dataclasses.replace(found, warnings=(*bound.warnings, *found.warnings))
        findings = job.findings(sensitivity_summary(found), records.sensitivity_record(found))
        report = job.page(findings, page_figures(sensitivity_panels(found)))
        job.write(findings, [*records.sensitivity_files(found), report])
    job.tell(findings)
    return True


def _reads_columns(case: Case) -> bool:
    return any(isinstance(slot.value, Column) for slot in slots((case.problem, case.sensors)))


def _bind(job: Job, use_log: bool) -> _BoundCase:
    case = job.case
    if not use_log:
        return _BoundCase(case.problem, case.sensors, case.output_times(), None, {}, ())
    log = job.read()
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
    case: Case, log: Log, times: Float[np.ndarray, "times"] | None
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


def _late_start(case: Case, bound: _BoundCase) -> list[str]:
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
