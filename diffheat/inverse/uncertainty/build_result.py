"""From a fitted model to the `FitResult` that users see, with its runs and its warnings.

Every result is made here: that of `fit`, of each log of `fit_many`, and of each law of `compare`,
even one that leaves nothing unknown.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from diffheat.inverse.methods.base import FittedModel, Outcome
from diffheat.inverse.objective.build import Inputs
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.model import NoiseModel, noise_floor
from diffheat.inverse.result import Estimate, FitResult, FunctionEstimate, Run
from diffheat.inverse.uncertainty import (
    estimates,
    identifiability,
    noise_findings,
    residual_checks,
    start_checks,
    statistics,
    surfaces,
    what_if,
)
from diffheat.inverse.uncertainty.derived import derived_estimates
from diffheat.inverse.uncertainty.fluid_check import fluid_warnings
from diffheat.inverse.uncertainty.leftover import (
    Leftover,
    as_if_weighed,
    leftovers,
    pooled_statistics,
)
from diffheat.inverse.uncertainty.plausibility import flat_signal_warnings, objections
from diffheat.inverse.uncertainty.quoted import Figures
from diffheat.inverse.uncertainty.statistics import ResidualStatistics
from diffheat.inverse.uncertainty.steady_start import steady_start_warnings
from diffheat.logs.binding import read_sensors, usage
from diffheat.model.sensor import LoggedSensor
from diffheat.model.unknowns import Column
from diffheat.solvers.check import (
    ACCEPTED_ERROR,
    balance_warnings,
    heat_balance,
    may_hide_heat,
    warnings_about,
)
from diffheat.solvers.registry import Wanted
from diffheat.time_limit import exceeded_limit

_NOT_CONVERGED = (
    "The fit did not converge, so its numbers are not final. Try other guesses, fewer "
    "unknowns, or more max_iterations."
)
# With a filter's length to be found too, the variance of a long mean is known about as well as a
# plain variance is from this many times fewer independent readings.
_FILTER_DOUBT = 3


def build_result(inputs: Inputs, model: FittedModel, solver: Wanted) -> FitResult:
    task = model.task
    misfit = task.misfit
    raw = misfit.residuals_of(model.solutions)
    assumed, found_noise = _noise_models(model)
    outcome = _with_noisy_start(model.outcome, found_noise, task.misfit)
    model = model._replace(outcome=outcome)
    is_judged = outcome.weighs_noise or misfit.functions
    left = leftovers(
        assumed, raw if is_judged else as_if_weighed(assumed, raw, outcome.sensitivities)
    )
    residuals = pooled_statistics(assumed, left, outcome.degrees_of_freedom)
    inflation = residuals.variance_inflation if misfit.blocks else 1.0
    runs = _runs(inputs, model, inflation)

    freedom = _freedom_of_noise(model, assumed, residuals)
    parameters, correlation = estimates.number_estimates(misfit, outcome, inflation, freedom)
    derived = derived_estimates(inputs.derived, misfit, outcome, inflation, freedom)
    functions: dict[str, FunctionEstimate] = {}
    function_warnings: list[str] = []
    for block in misfit.functions:
        functions[block.path], found = estimates.function_estimate(
            misfit, block, outcome, runs, inflation
        )
        function_warnings += found

    unfinished = _unfinished_warnings(outcome)
    objected = objections(task, outcome, runs, parameters)
    balance, imbalance_warnings = _heat_balance(model)
    warnings = [
        *unfinished,
        *objected,
        *flat_signal_warnings(task, runs),
        *(warning for log in inputs.logs for warning in log.warnings),
        *_experiment_warnings(inputs, model, runs, found_noise),
        *_run_warnings(model, runs, residuals),
        *outcome.warnings,
        *_noise_warnings(model, found_noise, runs, residuals),
        *_error_bar_warnings(model, runs, {**parameters, **functions}, left, residuals),
        *identifiability.missing_error_warnings(derived),
        *function_warnings,
        *imbalance_warnings,
    ]
    aic, bic = _information_criteria(model, runs)
    return FitResult(
        _given=inputs.origin(solver),
        parameters=parameters,
        functions=functions,
        derived=derived,
        correlation=correlation,
        runs=runs,
        converged=not (unfinished or objected),
        method=model.method.name,
        iterations=int(outcome.iterations),
        noise=float(outcome.noise),
        noise_unit=misfit.unit,
        reduced_chi_square=residuals.reduced_chi_square,
        aic=aic,
        bic=bic,
        degrees_of_freedom=float(outcome.degrees_of_freedom),
        widening=float(np.sqrt(inflation)),
        settings={**outcome.settings, **model.method.settings_beside(outcome.settings)},
        l_curve=outcome.l_curve,
        discretisation_error=model.discretisation_error,
        heat_balance=balance,
        warnings=tuple(dict.fromkeys(warnings)),
        sensor_noise=noise_findings.noise_estimates(found_noise, raw, runs),
        _what_if=_lazy_what_if(model, functions),
    )


def _unfinished_warnings(outcome: Outcome) -> list[str]:
    if (limit := exceeded_limit()) is not None:
        return [
            f"The fit was stopped by its time limit of {limit:g} s, so it has not converged. This "
            "is its best estimate so far, and its errors do not count what is left to do."
        ]
    return [] if outcome.converged else [_NOT_CONVERGED]


def _noise_models(model: FittedModel) -> tuple[NoiseModel, NoiseModel]:
    """The noise that the errors allow for, and that which the readings have.

    A method that has not looked for the noise may have followed it. So it is sought in what a model
    with constant functions leaves.
    """
    outcome = model.outcome
    noise = model.task.noise
    misfit = model.task.misfit
    if outcome.noise_model and outcome.has_sought_noise:
        return outcome.noise_model, outcome.noise_model
    flat = outcome.x.copy()
    for block in misfit.functions:
        flat[block.span] = np.median(flat[block.span])
    residuals = misfit.residuals_of(misfit.solutions(flat))
    found = noise.found(residuals if np.isfinite(residuals).all() else None)
    if all(one.is_borrowed for one in found.sensors):
        found = noise.as_white(np.fmax(outcome.noise, noise.floor))
    return outcome.noise_model or noise.as_white(
        noise.given or np.fmax(outcome.noise, noise.floor)
    ), found


def _with_noisy_start(outcome: Outcome, noise: NoiseModel, misfit: Misfit) -> Outcome:
    sensitivities = outcome.nuisance_sensitivities * nuisance_factors(noise, misfit)
    return dataclasses.replace(outcome, nuisance_sensitivities=sensitivities)


def nuisance_factors(noise: NoiseModel, misfit: Misfit) -> np.ndarray:
    """On each one's deviation: a start that is a first reading has all its noise, white or not."""
    factors = np.ones(len(misfit.nuisances))
    for sensor in (one for one in noise.sensors if not one.is_white):
        run, column = sensor.series.run, sensor.series.column
        record = misfit.records[run]
        if np.any(np.isfinite(record.measured[:, column]) & ~record.fitted[:, column]):
            level = np.hypot(sensor.random_deviation[0], np.std(sensor.hum))
            for index, block in enumerate(misfit.nuisances):
                if block.targets == ((run, "initial_temperature"),):
                    factors[index] = level / block.scale.size
    return factors


def _freedom_of_noise(
    model: FittedModel, noise: NoiseModel, residuals: ResidualStatistics
) -> float:
    """The degrees of freedom of Student's t, for the doubt over the size of the noise."""
    if any(one.filter for one in noise.sensors):
        return residuals.independent / _FILTER_DOUBT
    is_known = noise.given or model.task.misfit.functions
    return np.inf if is_known else residuals.degrees_of_freedom


def _lazy_what_if(
    model: FittedModel, functions: Mapping[str, FunctionEstimate]
) -> Callable[[], Mapping[str, Mapping[str, float]]]:
    misfit = model.task.misfit
    outcome = model.outcome
    if outcome.response is None or not outcome.converged:
        return dict
    figures = {
        block.path: Figures.of(block, outcome.x, functions[block.path].undetermined)
        for block in misfit.functions
    }
    return functools.partial(what_if.effects, misfit, outcome.x, outcome.response, figures)


def _runs(inputs: Inputs, model: FittedModel, inflation: float) -> tuple[Run, ...]:
    misfit = model.task.misfit
    filled = misfit.filled(model.outcome.x, np, on_samples=False)
    sensitivities = estimates.scaled_sensitivities(misfit, model.outcome)
    outcome = model.outcome
    draws = estimates.error_draws(outcome)[:, : surfaces.DRAWS if misfit.functions else None]
    # A result keeps these, in single precision to spare the memory of a large batch.
    with np.errstate(over="ignore"):  # the draws of a fit that has run off
        kept = (np.sqrt(inflation) * draws).astype(np.float32)
    faces = surfaces.Surfaces(misfit, outcome.x, kept, outcome.nuisance_sensitivities)
    runs = []
    for index, (record, solution) in enumerate(zip(misfit.records, model.solutions, strict=True)):
        problem, sensors = filled[index]
        scales = {sensor.name: sensor.scale for sensor in sensors}
        modelled = np.atleast_2d(solution.temperature) * list(scales.values())
        log = inputs.logs[index]
        _, measured = read_sensors(sensors, log, record.times, problem.temperature_unit)
        run = Run(
            problem=problem,
            sensors=tuple(
                one if one.scale == 1 else LoggedSensor.of(one, one.unit) for one in sensors
            ),
            times=record.times,
            measured=dict(zip(scales, measured.T, strict=True)),
            modelled=dict(zip(scales, modelled.T, strict=True)),
            surface_temperature={
                face: np.atleast_1d(mean) for face, mean in solution.surface_temperature.items()
            },
            net_flux={face: np.atleast_1d(flux) for face, flux in solution.net_flux.items()},
            sensitivities=sensitivities[index],
            source=log.source,
            read_as=usage(log, inputs.problems[index], inputs.sensors[index]),
            fit_window=inputs.periods[index].fit_window,
            _scales=scales,
            prefix=inputs.prefix(index),
            _face_errors=functools.partial(faces.of_run, index) if misfit.blocks else None,
        )
        runs.append(run)
    return tuple(runs)


def _experiment_warnings(
    inputs: Inputs, model: FittedModel, runs: Sequence[Run], noise: NoiseModel
) -> list[str]:
    """On what the test did that its model leaves out."""
    misfit = model.task.misfit
    found = []
    for index, (run, record) in enumerate(zip(runs, misfit.records, strict=True)):
        own = [one for one in noise.sensors if one.series.run == index]
        levels = {
            run.sensors[one.series.column].name: max(one.rms, one.series.least) * one.series.scale
            for one in own
        }
        has_history = any(block.is_history and block.run == index for block in misfit.blocks)
        copies_start = isinstance(inputs.problems[index].initial_temperature, Column)
        period = inputs.periods[index]
        found += start_checks.late_warnings(run, period, levels, has_history, copies_start)
        found += steady_start_warnings(run, inputs.problems[index])
        found += fluid_warnings(run, record.problem, own)
    return found


def _run_warnings(
    model: FittedModel, runs: Sequence[Run], residuals: ResidualStatistics
) -> list[str]:
    """On each run's solution and readings."""
    noise = np.fmin(residuals.reference_noise, model.outcome.noise)
    found = []
    weighed = model.outcome.noise_model if model.outcome.weighs_noise else None
    for index, (run, solution) in enumerate(zip(runs, model.solutions, strict=True)):
        own = [one for one in weighed.sensors if one.series.run == index] if weighed else []
        found += warnings_about(solution, run.problem, run.times)
        found += residual_checks.spike_warnings(run, own)
        found += start_checks.first_reading_warnings(run, noise)
    return found


def _noise_warnings(
    model: FittedModel, found: NoiseModel, runs: Sequence[Run], residuals: ResidualStatistics
) -> list[str]:
    misfit = model.task.misfit
    outcome = model.outcome
    if not misfit.blocks:
        return []
    warnings = residual_checks.excess_warnings(runs, found, residuals)
    if misfit.functions and outcome.has_sought_noise:
        warnings += noise_findings.history_warnings(found, runs)
    elif misfit.functions:
        warnings += noise_findings.colour_warnings(found, runs)
    if not outcome.weighs_noise:
        warnings += noise_findings.level_warnings(found, runs)
    return warnings


def _error_bar_warnings(
    model: FittedModel,
    runs: Sequence[Run],
    found: Mapping[str, Estimate | FunctionEstimate],
    left: Sequence[Leftover],
    residuals: ResidualStatistics,
) -> list[str]:
    """On how far the errors and bands can be trusted, if anything was estimated."""
    task = model.task
    outcome = model.outcome
    if not found:
        return []
    parameters = {path: one for path, one in found.items() if isinstance(one, Estimate)}
    return [
        *identifiability.number_warnings(parameters, outcome.covariance),
        *residual_checks.drift_warnings(runs, left, found, residuals),
        *residual_checks.overfitting_warnings(
            task, outcome.noise, outcome.degrees_of_freedom, residuals
        ),
        *identifiability.crowding_warnings(task.misfit.blocks, runs),
    ]


def _heat_balance(model: FittedModel) -> tuple[float | None, list[str]]:
    """The worst of the records' balances, and the warnings that no solution has given already.

    A balance takes another solve, so it is part of the check, and only where heat could hide.
    """
    misfit = model.task.misfit
    reported = [one.heat_balance for one in model.solutions if one.heat_balance is not None]
    found = []
    if model.discretisation_error is not None:
        filled = misfit.filled(model.outcome.x, np)
        for record, (problem, _) in zip(misfit.records, filled, strict=True):
            if record.solver is not None and may_hide_heat(problem):
                found.append(heat_balance(record.solver, problem, record.times))
    balances = [float(one) for one in (*reported, *found) if one is not None]
    worst = max(balances, key=abs, default=None)
    return worst, [] if reported else list(balance_warnings(worst))


def _information_criteria(model: FittedModel, runs: Sequence[Run]) -> tuple[float, float]:
    """AIC and BIC, on terms that are the same for every model of these readings.

    So the floor comes from the readings alone, and a reading that a model has copied as its
    initial temperature still counts, at the price of one degree of freedom.
    """
    measured = np.concatenate(
        [
            run.counted[one.name] / run.scales[one.name]
            for run in runs
            for one in run.sensors
            if one.fit
        ]
    )
    present = measured[np.isfinite(measured)]
    used = model.outcome.degrees_of_freedom + len(present) - model.task.count
    noise = model.task.noise
    floor = noise_floor(present)
    series = residual_checks.comparable_series(
        runs, noise.stated, max(ACCEPTED_ERROR * np.ptp(present), floor)
    )
    return statistics.information_criteria(series, used, noise.given, floor)
