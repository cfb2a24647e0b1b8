"""The band and the standard errors of the Kalman method, from the posterior."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.methods.kalman.linear_problem import Linearised
from diffheat.inverse.methods.kalman.reml import Reml
from diffheat.inverse.methods.kalman.smoothing import Hypothesis, Smoothing
from diffheat.inverse.methods.separability import LOOSENING, is_inseparable
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.prior import Prior
from diffheat.inverse.uncertainty.covariance import bound_notes, invert_information

# A hypothesis less probable than this does not repay a pass of the smoother.
_LEAST_PROBABILITY = 0.01


def outcome_at(
    task: Task, linearised: Linearised, smoothing: Smoothing, x: Vector, status: Status
) -> Outcome:
    """The variance is the expected squared error of `x`, over the smoothing's hypotheses."""
    linearised.complete()
    statistics = Reml(task, linearised, smoothing.priors).statistics(smoothing.log_variances)
    noise = statistics.noise
    as_chosen = Hypothesis(1.0, smoothing.priors, smoothing.log_variances)
    variance = np.zeros(task.misfit.size)
    nuisance_sensitivities = np.zeros(0)
    total = 0.0
    # The most probable comes last, and its sensitivities are kept.
    for hypothesis in sorted(smoothing.hypotheses or [as_chosen], key=lambda one: one.probability):
        if hypothesis.probability > _LEAST_PROBABILITY:
            # Holding a function still is no knowledge of it, so the band is that of the free one.
            free = [dataclasses.replace(prior, restraint=1.0) for prior in hypothesis.priors]
            posterior = linearised.posterior(free, hypothesis.log_variances)
            squared_error = posterior.variance * noise**2 + (posterior.x - x) ** 2
            variance += hypothesis.probability * squared_error
            nuisance_sensitivities = posterior.nuisance_sensitivities
            total += hypothesis.probability
    covariance, notes = _number_errors(linearised, smoothing, x, noise)
    return Outcome(
        x=x,
        converged=status.converged,
        iterations=status.iterations,
        noise=noise,
        degrees_of_freedom=statistics.degrees_of_freedom,
        variance=variance / total,
        covariance=covariance,
        nuisance_sensitivities=nuisance_sensitivities,
        sensitivities=linearised.sensitivities,
        notes=notes,
        step_responses=linearised.step_responses,
        warnings=(*smoothing.warnings, *_prior_warnings(smoothing.priors)),
    )


def _number_errors(
    linearised: Linearised, smoothing: Smoothing, x: Vector, noise: float
) -> tuple[Float[np.ndarray, "numbers numbers"], dict[str, str]]:
    """The covariance of the numbers, and a note on each that has no standard error."""
    blocks = linearised.misfit.numbers
    if not blocks:
        return np.zeros((0, 0)), {}
    columns = linearised.number_columns(smoothing.priors, smoothing.log_variances)
    inverse, _, notes = invert_information(columns, blocks)
    loose = linearised.number_columns(smoothing.priors, smoothing.log_variances + np.log(LOOSENING))
    loose_inverse, _, _ = invert_information(loose, blocks)
    alone = np.sum(linearised.sensitivities[linearised.misfit.fitted] ** 2, axis=0)
    for index in np.flatnonzero(is_inseparable(np.diag(inverse), np.diag(loose_inverse), alone)):
        notes[blocks[index].path] = "the data cannot separate it from the unknown function"
    std = noise * np.sqrt(np.diag(inverse))
    return inverse * noise**2, bound_notes(blocks, x, std, 0 * std) | notes


def _prior_warnings(priors: Sequence[Prior]) -> list[str]:
    warnings = []
    for prior in priors:
        path = prior.block.path
        if prior.is_thinned:
            warnings.append(
                f"With this law or solver {path} is found at {len(prior.knots)} times, not "
                "at every sample. Fit a shorter window of the log to see finer detail."
            )
        if prior.block.sharp:
            warnings.append(f"The band of {path} takes the places of its jumps as certain.")
    return warnings
