"""The band and the standard errors at the minimum of Tikhonov's loss.

With H = JᵀJ + α LᵀL, the covariance is σ² H⁻¹, which reads the penalty as a prior. A pull toward
the guess (order 0) is no such knowledge, so then it is that of the noise alone, σ² H⁻¹ JᵀJ H⁻¹.
"""

import numpy as np

from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.methods.separability import LOOSENING, is_inseparable
from diffheat.inverse.methods.tikhonov.linear_problem import LinearisedLoss, Penalty
from diffheat.inverse.objective.jacobian import Jacobian
from diffheat.inverse.uncertainty import bands
from diffheat.inverse.uncertainty.covariance import bound_notes


def outcome_at(loss: LinearisedLoss, weight: float, status: Status) -> bands.Anchored:
    misfit = loss.task.misfit
    ridge = loss.ridge
    noise = loss.noise(weight)
    curvature = ridge.curvature(weight)
    warnings = bands.sharpness_warnings(misfit)
    deviations = noise / np.sqrt(curvature)
    end = np.zeros(misfit.size)
    if any(prior.order == 0 for prior in loss.penalty.priors):
        deviations = noise * ridge.gains / curvature
        end = bands.end_variance(misfit, loss.x, loss.step_responses)
        warnings += (bands.NOISE_ONLY,)
    root = loss.directions * deviations
    of_numbers = loss.directions[: len(misfit.numbers)]
    by_nuisance = Jacobian(misfit, loss.x).by_nuisance()[misfit.fitted]
    nuisance_gradients = ridge.vectors.T @ (loss.fitted_jacobian.T @ by_nuisance)
    used = float(ridge.degrees_of_freedom(weight))
    return bands.Anchored(
        x=loss.x,
        guess=loss.penalty.guess,
        converged=status.converged,
        iterations=status.iterations,
        noise=noise,
        degrees_of_freedom=used,
        variance=np.sum(root**2, axis=1) + end,
        draws=bands.with_end(root @ bands.standard_normals(misfit, len(deviations)), end),
        covariance=of_numbers / curvature @ of_numbers.T * noise**2,
        nuisance_sensitivities=-loss.directions @ (nuisance_gradients / curvature[:, None]),
        sensitivities=loss.sensitivities,
        notes=_notes(loss, weight, noise),
        step_responses=loss.step_responses,
        warnings=warnings + _thinning_warnings(loss.penalty, used),
    )


def _notes(loss: LinearisedLoss, weight: float, noise: float) -> dict[str, str]:
    """On each number that has no standard error."""
    blocks = loss.task.misfit.numbers
    squares = loss.directions[: len(blocks)] ** 2
    variance = squares @ (1 / loss.ridge.curvature(weight))
    loosened = squares @ (1 / loss.ridge.curvature(weight / LOOSENING))
    alone = np.sum(loss.sensitivities[loss.task.misfit.fitted] ** 2, axis=0)
    notes = bound_notes(blocks, loss.x, noise * np.sqrt(variance), 0 * variance)
    for index in np.flatnonzero(is_inseparable(variance, loosened, alone) | (alone == 0)):
        notes[blocks[index].path] = "the data cannot separate it from the other unknowns"
    return notes


def _thinning_warnings(penalty: Penalty, degrees_of_freedom: float) -> tuple[str, ...]:
    return tuple(
        f"This method finds {prior.block.path} at {len(prior.knots)} times, and the data hold "
        "finer detail than that. Fit a shorter window of the log, or use the method 'kalman'."
        for prior in penalty.priors
        if prior.is_thinned and degrees_of_freedom > penalty.basis.shape[1] / 2
    )
