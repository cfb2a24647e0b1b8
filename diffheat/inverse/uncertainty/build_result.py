"""From a method's outcome to the result that users see: units, errors, criteria and warnings."""

from collections.abc import Sequence

import numpy as np

from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.objective.build import Inputs
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.result import Estimate, FitResult, FunctionEstimate, Run
from diffheat.inverse.uncertainty import residual_checks
from diffheat.inverse.uncertainty.identifiability import (
    band_warnings,
    blind_spots,
    crowding_warnings,
)
from diffheat.inverse.uncertainty.information_criteria import information_criteria
from diffheat.inverse.uncertainty.plausibility import objections
from diffheat.model.slots import slots
from diffheat.solvers.balance.energy import balance_warnings, heat_balance, may_hide_heat
from diffheat.solvers.solution import Solution
from diffheat.solvers.solve import warnings_about

_NORMAL_95 = 1.959964


def assess(
    inputs: Inputs,
    task: Task,
    outcome: Outcome,
    solutions: Sequence[Solution],
    method: InverseMethod,
    error: float | None,
) -> FitResult:
    misfit, count, used = task.misfit, task.count, outcome.degrees_of_freedom
    runs = _runs(inputs, misfit, outcome, solutions)
    series = list(residual_checks.fitted_series(runs).values())
    squares, spare, least = sum(one @ one for one in series), count - used, task.noise.floor
    reference = task.noise.given or max(residual_checks.scatter(series), least)
    chi_square = squares / spare / reference**2 if spare > 0 else np.nan
    widening = 1.0
    if squares > count * least**2:
        widening = np.sqrt(
            sum(one @ one * residual_checks.correlation_length(one) for one in series) / squares
        )
    if task.noise.given is not None and chi_square > 1 + 3 * np.sqrt(2 / max(spare, 1)):
        widening *= np.sqrt(chi_square)
    parameters, correlation = number_estimates(
        misfit, outcome, widening, np.inf if task.noise.given or misfit.functions else spare
    )
    astray = objections(task, outcome, runs, parameters)
    doubts = [*astray, *(warning for log in inputs.logs for warning in log.warnings)]
    if not outcome.converged:
        doubts.insert(
            0,
            "The fit did not converge, so its numbers are not final. Try other guesses, fewer "
            "unknowns, or more max_iterations.",
        )
    for run, solution in zip(runs, solutions, strict=True):
        doubts += warnings_about(solution, run.problem, run.times)
        doubts += residual_checks.spike_warnings(run)
        doubts += residual_checks.start_warnings(run, np.fmin(reference, outcome.noise))
    doubts += [*outcome.warnings, *number_warnings(parameters, outcome.covariance)]
    doubts += residual_checks.residual_warnings(runs, task.noise.given, chi_square, least, spare)
    if (
        misfit.functions
        and task.noise.given is None
        and spare < 0.2 * count
        and (outcome.noise > 30 * least or count < 30)
    ):
        doubts.append(
            "The fit follows nearly every reading, so the noise that it found, and the band, may "
            "be too small. Give the noise if you know it."
        )
    doubts += crowding_warnings(misfit.blocks, runs)
    functions = {}
    for block in misfit.functions:
        functions[block.path], blind = _function(misfit, block, outcome, runs, widening)
        doubts += blind
    balance = _heat_balance(misfit, outcome, solutions, checked=error is not None)
    if all(solution.heat_balance is None for solution in solutions):
        doubts += balance_warnings(balance)
    aic, bic = information_criteria(runs, count, used, task.noise.given)
    return FitResult(
        parameters=parameters,
        functions=functions,
        correlation=correlation,
        runs=runs,
        converged=bool(outcome.converged) and not astray,
        method=method.name,
        iterations=int(outcome.iterations),
        noise=float(outcome.noise),
        reduced_chi_square=float(chi_square),
        aic=aic,
        bic=bic,
        degrees_of_freedom=float(used),
        widening=float(widening),
        settings={**outcome.settings, **method.settings_beside(outcome.settings)},
        l_curve=outcome.l_curve,
        discretisation_error=error,
        heat_balance=balance,
        warnings=tuple(dict.fromkeys(doubts)),
    )


def _heat_balance(
    misfit: Misfit, outcome: Outcome, solutions: Sequence[Solution], checked: bool
) -> float | None:
    """The worst of the records'. It takes another solve, so only where something could hide."""
    found = [solution.heat_balance for solution in solutions]
    for record, (problem, _) in zip(misfit.records, misfit.filled(outcome.x, np), strict=True):
        if checked and record.solver is not None and may_hide_heat(problem):
            found.append(heat_balance(record.solver, problem, record.times))
    return max((float(one) for one in found if one is not None), key=abs, default=None)


def scaled_sensitivities(misfit: Misfit, outcome: Outcome) -> list[dict[str, np.ndarray]]:
    """p dT/dp for each number p, by record."""
    factors = [b.values(outcome.x) / b.scale.slope(outcome.x[b.start]) for b in misfit.numbers]
    return [
        {block.path: part[:, :, i] * factors[i] for i, block in enumerate(misfit.numbers)}
        for part in misfit.by_record(outcome.sensitivities)
    ]


def _runs(
    inputs: Inputs, misfit: Misfit, outcome: Outcome, solutions: Sequence[Solution]
) -> tuple[Run, ...]:
    found, sensitivities = [], scaled_sensitivities(misfit, outcome)
    for index, (problem, sensors) in enumerate(misfit.filled(outcome.x, np, on_samples=False)):
        record, solution = misfit.records[index], solutions[index]
        names = [sensor.name for sensor in sensors]
        run = Run(
            problem=problem,
            sensors=sensors,
            times=record.times,
            measured=dict(zip(names, record.measured.T, strict=True)),
            modelled=dict(zip(names, np.atleast_2d(solution.temperature).T, strict=True)),
            surface_temperature={
                k: np.atleast_1d(v) for k, v in solution.surface_temperature.items()
            },
            net_flux={face: np.atleast_1d(flux) for face, flux in solution.net_flux.items()},
            sensitivities=sensitivities[index],
            source=inputs.logs[index].source,
            prefix=inputs.prefix(index),
        )
        found.append(run)
    return tuple(found)


def _budget(misfit: Misfit, noise: np.ndarray, shifts: np.ndarray) -> dict[str, float]:
    """Shares of the summed variance, from that of the noise (n,) and the shifts (n, tolerances)."""
    parts = np.array([np.nansum(noise), *np.nansum(shifts**2, axis=0)])
    names = ["noise", *(block.path for block in misfit.nuisances)]
    return dict(zip(names, map(float, parts / max(parts.sum(), 1e-300)), strict=True))


def number_estimates(
    misfit: Misfit, outcome: Outcome, widening: float, spare: float
) -> tuple[dict[str, Estimate], np.ndarray]:
    """The estimates and their correlation. The noise was found from `spare` degrees of freedom."""
    count = len(misfit.numbers)
    noise, shifts = outcome.covariance * widening**2, outcome.nuisance_sensitivities[:count]
    covariance = noise + shifts @ shifts.T
    told = np.array([block.path not in outcome.notes for block in misfit.numbers], bool)
    stds = np.where(told, np.sqrt(np.diag(covariance)), np.nan)
    reach = _NORMAL_95
    if count and 0 < spare < 1e4:
        from scipy.special import stdtrit

        reach = stdtrit(spare, 0.975)
    estimates = {}
    for index, block in enumerate(misfit.numbers):
        value = float(block.values(outcome.x))
        std = float(stds[index] * block.scale.slope(outcome.x[index]))
        low, high = np.clip([value - reach * std, value + reach * std], *block.scale.bounds)
        estimates[block.path] = Estimate(
            value=value,
            std=std,
            interval=(float(low), float(high)),
            unit=block.unit,
            budget=_budget(misfit, noise[index, index], shifts[index : index + 1])
            if told[index]
            else {},
            note=outcome.notes.get(block.path, ""),
        )
    with np.errstate(all="ignore"):
        return estimates, covariance / np.outer(stds, stds)


def number_warnings(estimates: dict[str, Estimate], covariance: np.ndarray) -> list[str]:
    """`covariance` is that of the noise alone: a shared tolerance does not blur two numbers."""
    found = [
        f"{path} has no standard error, because {estimate.note}. Do not rely on its value."
        for path, estimate in estimates.items()
        if estimate.note
    ]
    paths = list(estimates)
    stds = np.where(
        [bool(one.note) for one in estimates.values()], np.nan, np.sqrt(np.diag(covariance))
    )
    with np.errstate(all="ignore"):
        correlation = covariance / np.outer(stds, stds)
    for one, other in zip(*np.nonzero(np.triu(np.abs(correlation) > 0.999, 1)), strict=True):
        found.append(
            f"The data can hardly separate {paths[one]} from {paths[other]}: their correlation is "
            f"{correlation[one, other]:.4f}. Fix one of them, or add a sensor."
        )
    return found


def _face(run: Run, path: str) -> str | None:
    scope = run.problem.scope(np)
    users = [slot.path for slot in slots(run.problem) if path in scope.reads(slot.value)]
    faces = {user.split(".")[0] for user in [path, *users]} & run.problem.boundaries.keys()
    return faces.pop() if len(faces) == 1 else None


def _function(
    misfit: Misfit, block: Block, outcome: Outcome, runs: Sequence[Run], widening: float
) -> tuple[FunctionEstimate, list[str]]:
    run, u = runs[block.run], outcome.x[block.span]
    noise, shifts = (
        outcome.variance[block.span] * widening**2,
        outcome.nuisance_sensitivities[block.span],
    )
    std, slope = np.sqrt(noise + np.sum(shifts**2, axis=1)), block.scale.slope(u)
    response = outcome.step_responses.get(block.path)
    if response is not None and block.is_history:
        response = misfit.by_record(response)[block.run][:, [one.fit for one in run.sensors]]
    undetermined, doubts = blind_spots(block, run, response, np.sqrt(noise))
    lower, upper = (block.scale.value(u + sign * _NORMAL_95 * std) for sign in (-1, 1))
    kept = ~undetermined.ravel() if not undetermined.all() else undetermined.ravel()
    estimate = FunctionEstimate(
        axes=dict(zip(block.of, block.points, strict=True)),
        value=block.values(outcome.x),
        std=(std * slope).reshape(block.shape),
        lower=lower.reshape(block.shape),
        upper=upper.reshape(block.shape),
        undetermined=undetermined,
        unit=block.unit,
        budget=_budget(misfit, (noise * slope**2)[kept], (shifts * slope[:, None])[kept]),
        face=_face(run, block.targets[0][1]),
    )
    return estimate, [*band_warnings(block.path, estimate), *doubts]
