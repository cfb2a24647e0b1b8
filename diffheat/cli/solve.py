"""The commands that need no measurements: `solve` and `sensitivity`."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diffheat.cli.job import Job
from diffheat.cli.process import progress_bar
from diffheat.errors import InputError
from diffheat.files.case.load import load_case
from diffheat.files.results import records as results
from diffheat.inverse.result import Run
from diffheat.logs.binding import bind_columns
from diffheat.logs.log import Log
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import replace, slots
from diffheat.model.unknowns import Column
from diffheat.report import tables
from diffheat.report import text as summary
from diffheat.solvers.solution import Solution
from diffheat.solvers.solve import solve as solve_problem


class _Setting(NamedTuple):
    """A case with its columns bound. `times` start with the start."""

    problem: Problem
    sensors: tuple[Sensor, ...]
    times: np.ndarray | None
    log: Log | None
    warnings: tuple[str, ...]

    @property
    def start(self) -> float:
        return 0.0 if self.times is None else float(self.times[0])


def solve(path: Path, out: Path) -> bool:
    case = load_case(path)
    job = Job(case, [], out, "temperatures", "histories", "fluxes", "residuals")
    with progress_bar("Solving") as progress:
        with job.blaming():
            for name in case.unknowns:
                raise InputError(f"{name} is unknown. Give it a value, or run `diffheat fit`.")
            given = _setting(job, use_log=case.data is not None)
            measured = _measured(given)
            solution = solve_problem(
                *_arguments(given), start=given.start, method=case.solver, check=True
            )
        solution = replace(solution, warnings=(*given.warnings, *solution.warnings))
        progress("Writing the report", None)
        from diffheat.report import page
        from diffheat.report.plots import panels as plots

        run = _as_run(given, measured, solution)
        record = job.record(results.solve_record(run, solution))
        headline = "Solved for the steady state."
        if run.times is not None:
            headline = f"Solved from {run.times[0]:.10g} to {run.times[-1]:.10g} s."
        contents = headline, tables.solve_listings(run, solution)
        fields, field_files = job.fields(run, record)
        report = job.page(record, contents, [*page.drawn(plots.solve_panels(run)), *fields])
        job.write(record, results.solve_files(run, solution), field_files, [report])
    job.tell(record, contents)
    return True


def sensitivity(path: Path, out: Path) -> bool:
    from diffheat.inverse.sensitivities import sensitivities
    from diffheat.report import page
    from diffheat.report.plots import panels as plots

    case = load_case(path)
    job = Job(case, [], out, "sensitivities")
    # A test that is only planned has no log yet, even if the case names one.
    timed = case.steady or case.end is not None
    needs_log = case.data is not None and (_reads_columns(job) or not timed)
    with progress_bar("Computing sensitivities"):
        with job.blaming():
            given = _setting(job, needs_log)
            options: Any = {"noise": case.noise, "start": given.start, "solver": case.solver}
            plan = sensitivities(*_arguments(given), **options)
        plan = dataclasses.replace(plan, warnings=(*given.warnings, *plan.warnings))
        record = job.record(results.plan_record(plan))
        report = job.page(record, summary.contents(plan), page.drawn(plots.panels(plan)))
        job.write(record, results.plan_files(plan), [report])
    job.tell(record, summary.contents(plan))
    return True


def _arguments(given: _Setting) -> tuple[Problem, Any, tuple[Sensor, ...]]:
    return given.problem, given.times, given.sensors


def _reads_columns(job: Job) -> bool:
    found = slots((job.case.problem, job.case.sensors))
    return any(isinstance(slot.value, Column) for slot in found)


def _setting(job: Job, use_log: bool) -> _Setting:
    case = job.case
    if not use_log:
        return _Setting(case.problem, case.sensors, case.output_times(), None, ())
    log = job.read()
    times, warnings = case.output_times(log), log.warnings
    both = (case.problem, case.sensors)
    problem, sensors = bind_columns(both, case.problem, log, on_samples=times is log.times)
    if times is not None and log.times is not None and _reads_columns(job):
        first, last = log.times[[0, -1]]
        if times[0] < first or times[-1] > last:
            warnings += (
                f"{log.source} covers only {first:.10g} to {last:.10g} s. Beyond that, its "
                "columns keep their end values.",
            )
    return _Setting(problem, sensors, times, log, warnings)


def _measured(given: _Setting) -> dict[str, np.ndarray]:
    """A solve at a log's own times is shown beside whichever sensors the log has."""
    log, measured = given.log, {}
    if log is not None and given.times is log.times:
        for sensor in given.sensors:
            column = sensor.name if sensor.column is None else sensor.column
            try:
                log.find(column)
            except InputError:
                continue
            readings = log.temperatures(column, given.problem.temperature_unit)
            if np.isfinite(readings).any():
                measured[sensor.name] = readings
    return measured


def _as_run(given: _Setting, measured: dict[str, np.ndarray], solution: Solution) -> Run:
    temperatures = np.reshape(np.asarray(solution.temperature), (-1, len(given.sensors)))
    faces = [face for face in given.problem.body.faces if face in solution.surface_temperature]
    surface, flux = (
        {face: np.ravel(np.asarray(values[face])) for face in faces}
        for values in (solution.surface_temperature, solution.net_flux)
    )
    return Run(
        problem=given.problem,
        sensors=given.sensors,
        times=given.times,
        measured=measured,
        modelled=dict(zip(solution.names, temperatures.T, strict=True)),
        surface_temperature=surface,
        net_flux=flux,
        sensitivities={},
        source="" if given.log is None else given.log.source,
    )
