"""Draws from the posterior of a problem's unknowns. This file is one run, from top to bottom."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffheat.errors import InputError
from diffheat.inverse.fit import FitOptions, checked_time_limit, fit_model
from diffheat.inverse.loss import loss_of
from diffheat.inverse.methods.base import FittedModel
from diffheat.inverse.methods.kalman.method import Kalman
from diffheat.inverse.methods.kalman.uncertainty import SmootherOutcome
from diffheat.inverse.methods.registry import MethodChoice
from diffheat.inverse.objective.build import Data, SensorSets, Starts, Windows, build, gather
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.posterior import checks, marginals
from diffheat.inverse.posterior.density import Density, Likelihood
from diffheat.inverse.posterior.mode import chart_near, climb
from diffheat.inverse.posterior.nuts import require_blackjax, run_chains
from diffheat.inverse.posterior.result import SampleResult
from diffheat.inverse.posterior.smoother import smoother_errors
from diffheat.inverse.result import FitResult
from diffheat.inverse.uncertainty.build_result import nuisance_factors
from diffheat.inverse.uncertainty.leftover import leftovers, pooled_statistics
from diffheat.model.derived import Derived, GivenDerived
from diffheat.model.problem import Problem
from diffheat.model.sensor import checked_noise
from diffheat.progress import Progress, shown_in_notebooks, silent
from diffheat.solvers.base import Method
from diffheat.solvers.request import Time
from diffheat.time_limit import exceeded_limit, is_out_of_time, limited_to
from diffheat.validation import require_count

# Fewer leave no draw outside a 95% interval, and no time to find a step size.
_FEWEST_DRAWS = 50
_MOST_DRAWS = 1_000_000
_MOST_CHAINS = 1024
# In all draws together: 2 GB, and as much again for their physical values.
_MOST_VALUES = 250_000_000


class Effort(NamedTuple):
    """The keywords that `sample` adds to those of `fit`."""

    chains: int
    draws: int
    warmup: int
    generator: np.random.Generator


class Drawn(NamedTuple):
    """Points of the density, one chain after another. Independent ones have no `diverged`."""

    points: Float[np.ndarray, "draws point"]
    mode: Float[np.ndarray, "point"]
    diverged: Bool[np.ndarray, "each chains"] | None


@shown_in_notebooks
def sample(
    problem: Problem | Sequence[Problem],
    data: Data | Sequence[Data],
    sensors: SensorSets,
    *,
    start: Starts = None,
    fit_window: Windows = None,
    derived: GivenDerived | None = None,
    method: MethodChoice | None = None,
    noise: float | None = None,
    solver: Method | str | None = None,
    check: bool = True,
    progress: Progress | None = None,
    time_limit: Time | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    seed: int = 0,
) -> SampleResult:
    """Fit a problem's unknowns, and then draw them from their posterior.

    Numbers are drawn by NUTS, which needs BlackJAX. Their prior is flat within their bounds, each
    tolerance is a normal prior, and the noise is that which the fit has found. If a function is
    unknown, all draws come from the Kalman smoother, linearised at the estimate.

    The other arguments are those of `fit`.

    Args:
        time_limit: in s, for the fit and the chains together. Chains that it stops return the
            draws so far, as not converged.
        chains: how many run side by side.
        draws: that each chain keeps. The smoother makes `chains` times as many.
        warmup: the transitions with which each chain first tunes itself.
        seed: the same seed gives the same draws.

    Raises:
        InputError: as from `fit`, or the data and the bounds set no limit to some number.
        SolverError: the model cannot be solved at the guesses.
    """
    require_count("chains", chains, 1, _MOST_CHAINS, optional=False)
    require_count("draws", draws, _FEWEST_DRAWS, _MOST_DRAWS, optional=False)
    require_count("warmup", warmup, _FEWEST_DRAWS, _MOST_DRAWS, optional=False)
    require_count("seed", seed, 0, 2**63 - 1, optional=False)
    effort = Effort(chains, draws, warmup, np.random.default_rng(seed))
    inputs = gather(problem, data, sensors, start, fit_window, derived)
    misfit, guesses = build(inputs)
    options = FitOptions(method, checked_noise(noise), solver, check, progress or silent)
    _refuse_unsupported(misfit, method, effort)
    with limited_to(checked_time_limit(time_limit)):
        model, fit = fit_model(inputs, misfit, guesses, options)
        density = density_of(model, fit)
        if misfit.functions:
            drawn = _from_smoother(model, fit, density, effort)
        else:
            drawn = _from_chains(model, density, effort)
        doubts = _unfinished_warnings(drawn, effort)
        if check and not misfit.functions and not is_out_of_time():
            options.progress("Checking the draws against a finer solve", None)
            doubts += checks.resolution_warnings(model, drawn.points, solver)
    return _result(inputs.derived, model, fit, density, drawn, doubts)


def _refuse_unsupported(misfit: Misfit, method: MethodChoice | None, effort: Effort) -> None:
    if not misfit.functions:
        require_blackjax()
    elif not (method is None or method == Kalman.name or isinstance(method, Kalman)):
        raise InputError(
            f"Only the method 'kalman' gives draws of {misfit.functions[0].path}, since the "
            "others have no posterior. Leave `method` out."
        )
    if effort.chains * effort.draws * misfit.size > _MOST_VALUES:
        raise InputError(
            f"{effort.chains * effort.draws:,} draws of {misfit.size:,} values each need too much "
            f"memory. Keep chains times draws under {_MOST_VALUES // misfit.size:,}."
        )


def density_of(model: FittedModel, fit: FitResult) -> Density:
    """With the solvers and the noise that the fit has ended with."""
    misfit = model.task.misfit
    noise = model.outcome.noise_model
    if noise is None or np.isnan(fit.noise):
        raise InputError("There are no readings to spare for finding the noise. Give `noise`.")
    widths = nuisance_factors(noise, misfit)
    residuals = misfit.residuals_of(model.solutions)
    inflation = fit.widening**2
    if misfit.nuisances and not misfit.functions:
        # The fit holds the tolerances still. What moving them explains is no fault of the model.
        free = Density(misfit, Likelihood.of(noise), widths)
        mode, _ = climb(free, np.append(model.outcome.x, 0 * widths))
        residuals = misfit.residuals_of(misfit.solutions(*np.split(mode, [misfit.size])))
        left = leftovers(noise, residuals)
        inflation = pooled_statistics(noise, left, fit.degrees_of_freedom).variance_inflation
    return Density(misfit, Likelihood.of_fit(noise, residuals, inflation), widths)


def _from_chains(model: FittedModel, density: Density, effort: Effort) -> Drawn:
    progress = model.task.progress
    progress("Finding the posterior's mode", None)
    chart = chart_near(density, np.append(model.outcome.x, 0 * density.widths))
    kept = run_chains(density, chart, **effort._asdict(), progress=progress)
    return Drawn(np.concatenate(kept.points.swapaxes(0, 1)), chart.centre, kept.diverged)


def _from_smoother(model: FittedModel, fit: FitResult, density: Density, effort: Effort) -> Drawn:
    misfit = model.task.misfit
    outcome = model.outcome
    assert isinstance(outcome, SmootherOutcome)
    for path, note in outcome.notes.items():
        raise InputError(
            f"{path} cannot be drawn beside an unknown function, because {note}. Give it a value, "
            "with a tolerance if need be."
        )
    count = effort.chains * effort.draws
    errors = smoother_errors(
        misfit,
        outcome,
        misfit.residuals_of(model.solutions),
        count=count,
        generator=effort.generator,
        progress=model.task.progress,
    )
    shifts = density.widths * effort.generator.standard_normal((count, len(density.widths)))
    x = outcome.x + fit.widening * errors + shifts @ outcome.nuisance_sensitivities.T
    return Drawn(np.hstack([x, shifts]), np.append(outcome.x, 0 * density.widths), None)


def _unfinished_warnings(drawn: Drawn, effort: Effort) -> list[str]:
    if len(drawn.points) == effort.chains * effort.draws:
        return []
    return [
        f"The chains were stopped by the time limit of {exceeded_limit():g} s, after "
        f"{len(drawn.points):,} of {effort.chains * effort.draws:,} draws."
    ]


def _result(
    formulas: Derived,
    model: FittedModel,
    fit: FitResult,
    density: Density,
    drawn: Drawn,
    doubts: Sequence[str],
) -> SampleResult:
    """The `doubts` are the warnings so far that deny convergence."""
    misfit = model.task.misfit
    points = drawn.points
    chains = None if drawn.diverged is None else drawn.diverged.shape[1]
    unknowns = marginals.unknown_draws(misfit, points)
    derived = marginals.derived_draws(formulas, misfit, points, fit)
    tolerances = marginals.tolerance_draws(misfit, points)
    of_parameters = {
        one.path: marginals.marginal(unknowns[one.path], one.unit, chains, one.scale.bounds)
        for one in misfit.numbers
    }
    of_derived = {
        name: marginals.marginal(derived[name], one.unit, chains)
        for name, one in fit.derived.items()
    }
    of_tolerances = {
        path: marginals.marginal(tolerances[path], unit, chains)
        for path, unit in marginals.tolerance_units(misfit).items()
    }
    if drawn.diverged is None:
        remarks = [*checks.smoother_warnings(misfit, points, model.outcome.x, fit), *fit.warnings]
    else:
        doubts = [
            *doubts,
            *checks.run_off_warnings(misfit, points, drawn.mode),
            *checks.mixing_warnings(of_parameters | of_derived | of_tolerances, drawn.diverged),
        ]
        remarks = [
            *checks.prior_warnings(misfit, of_parameters),
            *checks.tolerance_warnings(density, points),
            *checks.standing_warnings(model, fit),
        ]
    # Chains that never moved have no R-hat to give them away.
    has_moved = bool(np.ptp(points, axis=0).all())
    return SampleResult(
        draws=unknowns | derived | tolerances,
        parameters=of_parameters,
        derived=of_derived,
        tolerances=of_tolerances,
        method="smoother" if chains is None else "nuts",
        chains=chains or 1,
        divergences=0 if drawn.diverged is None else int(drawn.diverged.sum()),
        converged=fit.converged and has_moved and not doubts,
        warnings=(*doubts, *checks.undefined_warnings(derived), *remarks),
        fit=fit,
        loss=loss_of(density, drawn.mode[: misfit.size]),
    )
