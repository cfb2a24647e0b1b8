"""From a fitted model to the `FitResult` that users see, with its runs and its warnings.

Every result is made here: that of `fit`, of each log of `fit_many`, and of each law of `compare`,
even one that leaves nothing unknown.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from diffheat.inverse.methods.base import FittedModel
from diffheat.inverse.objective.build import Inputs
from diffheat.inverse.objective.noise import noise_floor
from diffheat.inverse.result import Estimate, FitResult, FunctionEstimate, Run
from diffheat.inverse.uncertainty import estimates, identifiability, residual_checks, statistics
from diffheat.inverse.uncertainty.plausibility import objections
from diffheat.inverse.uncertainty.statistics import ResidualStatistics
from diffheat.solvers.check import balance_warnings, heat_balance, may_hide_heat, warnings_about

_NOT_CONVERGED = (
    "The fit did not converge, so its numbers are not final. Try other guesses, fewer "
    "unknowns, or more max_iterations."
)


def build_result(inputs: Inputs, model: FittedModel) -> FitResult:
    task = model.task
    misfit = task.misfit
    outcome = model.outcome
    runs = _runs(inputs, model)
    series = list(residual_checks.fitted_series(runs).values())
    residuals = statistics.residual_statistics(
        series, task.count, outcome.degrees_of_freedom, task.noise.given, task.noise.floor
    )
    inflation = residuals.variance_inflation if misfit.blocks else 1.0

    # Student's t is exact only for numbers alone, with the noise found from their residuals.
    is_normal = task.noise.given or misfit.functions
    parameters, correlation = estimates.number_estimates(
        misfit, outcome, inflation, np.inf if is_normal else residuals.degrees_of_freedom
    )
    functions: dict[str, FunctionEstimate] = {}
    function_warnings: list[str] = []
    for block in misfit.functions:
        functions[block.path], found = estimates.function_estimate(
            misfit, block, outcome, runs, inflation
        )
        function_warnings += found

    objected = objections(task, outcome, runs, parameters)
    balance, imbalance_warnings = _heat_balance(model)
    warnings = [
        *([] if outcome.converged else [_NOT_CONVERGED]),
        *objected,
        *(warning for log in inputs.logs for warning in log.warnings),
        *_run_warnings(model, runs, residuals),
        *outcome.warnings,
        *_error_bar_warnings(model, runs, parameters, residuals),
        *function_warnings,
        *imbalance_warnings,
    ]
    aic, bic = _information_criteria(model, runs, series)
    return FitResult(
        parameters=parameters,
        functions=functions,
        correlation=correlation,
        runs=runs,
        converged=bool(outcome.converged) and not objected,
        method=model.method.name,
        iterations=int(outcome.iterations),
        noise=float(outcome.noise),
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
    )


def _runs(inputs: Inputs, model: FittedModel) -> tuple[Run, ...]:
    misfit = model.task.misfit
    filled = misfit.filled(model.outcome.x, np, on_samples=False)
    sensitivities = estimates.scaled_sensitivities(misfit, model.outcome)
    runs = []
    for index, (record, solution) in enumerate(zip(misfit.records, model.solutions, strict=True)):
        problem, sensors = filled[index]
        names = [sensor.name for sensor in sensors]
        run = Run(
            problem=problem,
            sensors=sensors,
            times=record.times,
            measured=dict(zip(names, record.measured.T, strict=True)),
            modelled=dict(zip(names, np.atleast_2d(solution.temperature).T, strict=True)),
            surface_temperature={
                face: np.atleast_1d(mean) for face, mean in solution.surface_temperature.items()
            },
            net_flux={face: np.atleast_1d(flux) for face, flux in solution.net_flux.items()},
            sensitivities=sensitivities[index],
            source=inputs.logs[index].source,
            prefix=inputs.prefix(index),
        )
        runs.append(run)
    return tuple(runs)


def _run_warnings(
    model: FittedModel, runs: Sequence[Run], residuals: ResidualStatistics
) -> list[str]:
    """On each run's solution and readings."""
    noise = np.fmin(residuals.reference_noise, model.outcome.noise)
    found = []
    for run, solution in zip(runs, model.solutions, strict=True):
        found += warnings_about(solution, run.problem, run.times)
        found += residual_checks.spike_warnings(run)
        found += residual_checks.start_warnings(run, noise)
    return found


def _error_bar_warnings(
    model: FittedModel,
    runs: Sequence[Run],
    parameters: Mapping[str, Estimate],
    residuals: ResidualStatistics,
) -> list[str]:
    """On how far the errors and bands can be trusted, if anything was estimated."""
    task = model.task
    if not task.misfit.blocks:
        return []
    return [
        *identifiability.number_warnings(parameters, model.outcome.covariance),
        *residual_checks.residual_warnings(runs, task.noise, residuals),
        *residual_checks.overfitting_warnings(task, model.outcome.noise, residuals),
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


def _information_criteria(
    model: FittedModel, runs: Sequence[Run], series: Sequence[statistics.Series]
) -> tuple[float, float]:
    """AIC and BIC, on terms that are the same for every model of these readings.

    So the floor comes from the readings alone, and a reading that a model has copied as its
    initial temperature still counts, at the price of one degree of freedom.
    """
    measured = np.concatenate(
        [run.measured[sensor.name] for run in runs for sensor in run.sensors if sensor.fit]
    )
    present = measured[np.isfinite(measured)]
    used = model.outcome.degrees_of_freedom + len(present) - model.task.count
    return statistics.information_criteria(
        series, used, model.task.noise.given, noise_floor(present)
    )
