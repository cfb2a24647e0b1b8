"""Each unknown's estimate in physical units, from an outcome in the coordinates of the vector.

The covariance of the coordinates is f C + N Nᵀ, where C is due to the noise, f is the variance
inflation, and N holds the sensitivities to the nuisance parameters. A scale's slope carries it
over to physical values (the delta method).
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.result import Estimate, FunctionEstimate, Run
from diffheat.inverse.uncertainty import statistics
from diffheat.inverse.uncertainty.identifiability import band_warnings, blind_spots
from diffheat.inverse.uncertainty.quoted import Figures, integral_unit
from diffheat.model.slots import slots


def number_estimates(
    misfit: Misfit,
    outcome: Outcome,
    variance_inflation: float = 1.0,
    noise_degrees_of_freedom: float = np.inf,
) -> tuple[dict[str, Estimate], Float[np.ndarray, "numbers numbers"]]:
    """The estimates and their correlation. A known noise has infinitely many degrees of freedom."""
    from_noise = outcome.covariance * variance_inflation
    by_nuisance = outcome.nuisance_sensitivities[: len(misfit.numbers)]
    determined = np.array([block.path not in outcome.notes for block in misfit.numbers], bool)
    errors, correlation = statistics.errors_and_correlation(
        from_noise + by_nuisance @ by_nuisance.T, determined
    )
    coverage = statistics.coverage_factor(noise_degrees_of_freedom)
    estimates = {}
    for index, block in enumerate(misfit.numbers):
        value = float(block.values(outcome.x))
        std = float(errors[index] * block.scale.slope(outcome.x[index]))
        low, high = np.clip([value - coverage * std, value + coverage * std], *block.scale.bounds)
        budget = budget_of(misfit, np.diag(from_noise)[block.span], by_nuisance[block.span])
        estimates[block.path] = Estimate(
            value=value,
            std=std,
            interval=(float(low), float(high)),
            unit=block.unit,
            budget=budget if determined[index] else {},
            note=outcome.notes.get(block.path, ""),
        )
    return estimates, correlation


def error_draws(outcome: Outcome) -> Float[np.ndarray, "size draws"]:
    """Their mean square is the covariance due to the noise. Numbers alone need but one each."""
    if outcome.draws is not None:
        return outcome.draws
    variances, axes = np.linalg.eigh(np.nan_to_num(outcome.covariance))
    return axes * np.sqrt(np.maximum(variances, 0) * len(variances))


def function_estimate(
    misfit: Misfit, block: Block, outcome: Outcome, runs: Sequence[Run], variance_inflation: float
) -> tuple[FunctionEstimate, list[str]]:
    """The estimate, and the warnings on where the data do not determine it."""
    run = runs[block.run]
    u = outcome.x[block.span]
    from_noise = outcome.variance[block.span] * variance_inflation
    by_nuisance = outcome.nuisance_sensitivities[block.span]
    slope = block.scale.slope(u)
    from_grid = (_grid_error(block, outcome.x) / slope) ** 2
    if not block.scale.is_linear:  # beside a steep rise, a small value is known to a factor of e
        from_grid = np.minimum(from_grid, 1.0)
    std = np.sqrt(from_noise + from_grid + np.sum(by_nuisance**2, axis=1))

    response = outcome.step_responses.get(block.path)
    if response is not None and block.is_history:
        response = misfit.by_record(response)[block.run][:, [one.fit for one in run.sensors]]
    undetermined, warnings = blind_spots(block, run, response, u, np.sqrt(from_noise))
    # The budget is that of the determined points, if there are any.
    counted = undetermined.ravel() if undetermined.all() else ~undetermined.ravel()

    figures = Figures.of(block, outcome.x, undetermined)
    draws = error_draws(outcome)[block.span] * np.sqrt(variance_inflation)

    def quoted(name: str, unit: str) -> Estimate | None:
        if name not in figures.gradients():
            return None
        value = figures.value(name)
        own = np.array([figures.variance(name, draws, from_noise + from_grid)])
        changes = figures.changes(name, by_nuisance)
        error = float(np.sqrt(own[0] + changes @ changes))
        reach = statistics.NORMAL_95 * error
        budget = budget_of(misfit, own, changes[None])
        lowest, highest = block.scale.bounds if name == "peak" else (-np.inf, np.inf)
        return Estimate(
            value=value,
            std=error,
            interval=(max(value - reach, lowest), min(value + reach, highest)),
            unit=unit,
            budget=budget,
        )

    estimate = FunctionEstimate(
        axes=dict(zip(block.of, block.points, strict=True)),
        value=block.values(outcome.x),
        std=(std * slope).reshape(block.shape),
        lower=block.scale.value(u - statistics.NORMAL_95 * std).reshape(block.shape),
        upper=block.scale.value(u + statistics.NORMAL_95 * std).reshape(block.shape),
        undetermined=undetermined,
        unit=block.unit,
        budget=budget_of(
            misfit, (from_noise * slope**2)[counted], (by_nuisance * slope[:, None])[counted]
        ),
        face=_face(run, block.slot_path),
        peak=quoted("peak", block.unit),
        integral=quoted("integral", integral_unit(block.unit)),
    )
    return estimate, [*band_warnings(block.path, estimate), *warnings]


def _grid_error(block: Block, x: Float[np.ndarray, "size"]) -> Float[np.ndarray, "entries"]:
    """How far straight pieces may pull a function's points from a curve that bends as they do.

    Least squares moves a point by a twelfth of its second difference, and by up to a quarter beside
    a corner that lies between two points. Its neighbours move the other way, by less. A history has
    a point at every sample, and a sharp function is meant to jump.
    """
    if block.is_history or block.sharp or block.length < 3:
        return np.zeros(block.size)
    steps = np.diff(block.axis)
    bends = np.abs(np.diff(np.diff(block.values(x)) / steps)) * np.minimum(steps[1:], steps[:-1])
    padded = np.pad(bends, 2, "edge")
    return np.max([padded[:-2] / 2, padded[1:-1], padded[2:] / 2], axis=0) / 6


def scaled_sensitivities(
    misfit: Misfit, outcome: Outcome
) -> list[dict[str, Float[np.ndarray, "times sensors"]]]:
    """The scaled sensitivity coefficient p dT/dp of each number p, in each sensor's own unit."""
    factors = [
        block.values(outcome.x) / block.scale.slope(outcome.x[block.start])
        for block in misfit.numbers
    ]
    scales = [np.array([one.scale for one in record.sensors]) for record in misfit.records]
    return [
        {block.path: part[:, :, i] * factors[i] * own for i, block in enumerate(misfit.numbers)}
        for part, own in zip(misfit.by_record(outcome.sensitivities), scales, strict=True)
    ]


def budget_of(
    misfit: Misfit,
    noise_variance: Float[np.ndarray, "entries"],
    nuisance_sensitivities: Float[np.ndarray, "entries nuisances"],
) -> dict[str, float]:
    names = ["noise", *(block.path for block in misfit.nuisances)]
    fractions = statistics.variance_budget(noise_variance, nuisance_sensitivities)
    return dict(zip(names, map(float, fractions), strict=True))


def _face(run: Run, path: str) -> str | None:
    """The face that an unknown is on or that reads it, if there is exactly one."""
    scope = run.problem.scope(np)
    users = [slot.path for slot in slots(run.problem) if path in scope.reads(slot.value)]
    faces = {user.split(".")[0] for user in [path, *users]} & run.problem.boundaries.keys()
    return faces.pop() if len(faces) == 1 else None
