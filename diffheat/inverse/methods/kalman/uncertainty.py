"""The band and the standard errors of the Kalman method, from the posterior."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome
from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.methods.kalman.least_squares import LeastSquares
from diffheat.inverse.methods.kalman.linear_problem import Linearised
from diffheat.inverse.methods.kalman.reml import Reml
from diffheat.inverse.methods.kalman.ringing import overshoot, ringing
from diffheat.inverse.methods.kalman.smoothing import Hypothesis, Smoothing
from diffheat.inverse.methods.separability import LOOSENING, is_inseparable
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.whitening import Whitening
from diffheat.inverse.objective.prior import Prior
from diffheat.inverse.uncertainty.bands import draw_count
from diffheat.inverse.uncertainty.covariance import bound_notes, invert_information

# A hypothesis less probable than this does not repay a pass of the smoother.
_LEAST_PROBABILITY = 0.01
_LOTS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class SmootherOutcome(Outcome):
    """With what further draws need. `level` is the deviation of the whitened noise."""

    hypotheses: Sequence[Hypothesis]
    whitening: Whitening
    level: float


def outcome_at(
    noise: NoiseModel, linearised: Linearised, smoothing: Smoothing, x: Vector, status: Status
) -> Outcome:
    """The variance is the expected squared error of `x`, over the smoothing's hypotheses."""
    linearised.complete()
    misfit = linearised.misfit
    problem = LeastSquares(linearised, noise.whitening)
    statistics = Reml(noise, problem, smoothing.priors).statistics(smoothing.log_variances)
    level = statistics.noise
    as_chosen = Hypothesis(1.0, smoothing.priors, smoothing.log_variances)
    hypotheses = [
        # Holding a function still is no knowledge of it, so the band is that of the free one.
        one._replace(priors=[dataclasses.replace(prior, restraint=1.0) for prior in one.priors])
        for one in sorted(smoothing.hypotheses or [as_chosen], key=lambda one: -one.probability)
        if one.probability > _LEAST_PROBABILITY
    ]
    posteriors = [problem.posterior(one.priors, one.log_variances) for one in hypotheses]
    variance = np.average(
        [one.variance * level**2 + (one.x - x) ** 2 for one in posteriors],
        weights=[one.probability for one in hypotheses],
        axis=0,
    )
    rings = {b.path: ringing(b, x, np.sqrt(variance)) for b in misfit.functions if b.is_history}
    for block in (block for block in misfit.functions if block.is_history):
        doubt = np.maximum(rings[block.path], overshoot(block, x))
        variance[block.span] += np.repeat(doubt, block.width) ** 2
    likeliest = hypotheses[0]
    covariance, notes = _number_errors(problem, likeliest, x, level, variance)
    found = noise.at_whitened_level(level)
    return SmootherOutcome(
        hypotheses=hypotheses,
        whitening=noise.whitening,
        level=level,
        x=x,
        converged=status.converged,
        iterations=status.iterations,
        noise=found.rms if noise.sensors else level,
        degrees_of_freedom=statistics.degrees_of_freedom,
        variance=variance,
        covariance=covariance,
        nuisance_sensitivities=posteriors[0].nuisance_sensitivities,
        sensitivities=linearised.sensitivities,
        notes=notes,
        step_responses=linearised.step_responses,
        draws=_draws(problem, hypotheses, [one.x - x for one in posteriors], level),
        noise_model=found,
        response=functools.partial(_response, misfit, x, noise.whitening, as_chosen),
        warnings=(
            *smoothing.warnings,
            *_prior_warnings(smoothing.priors),
            *_ringing_warnings(misfit, rings),
        ),
    )


def _lot_size(misfit: Misfit) -> int:
    return draw_count(misfit) // _LOTS


def _draws(
    problem: LeastSquares, hypotheses: Sequence[Hypothesis], offsets: Sequence[Vector], noise: float
) -> Float[np.ndarray, "size draws"]:
    """In equal, interleaved lots, from the hypotheses at even quantiles of their probability."""
    shares = np.cumsum([one.probability for one in hypotheses])
    picked = np.searchsorted(shares / shares[-1], (np.arange(_LOTS) + 0.5) / _LOTS)
    count = _lot_size(problem.linearised.misfit)
    generator = np.random.default_rng(0)
    lots = [
        offsets[index][:, None]
        + noise
        * problem.error_draws(
            hypotheses[index].priors, hypotheses[index].log_variances, count, generator
        )
        for index in picked
    ]
    return np.stack(lots, axis=2).reshape(len(lots[0]), -1)


def even_response(
    noise: NoiseModel,
    misfit: Misfit,
    x: Vector,
    priors: Sequence[Prior],
    changes: Float[np.ndarray, "readings k"],
) -> Float[np.ndarray, "size k"]:
    """A `Response` for an estimate by any method: that of the most likely even smoothing."""
    residuals = misfit.residuals_of(misfit.solutions(x))
    problem = LeastSquares(Linearised(misfit, x, residuals, priors), noise.whitening)
    likely = Reml(noise, problem, priors).most_likely(None)
    return _response(misfit, x, noise.whitening, Hypothesis(1.0, priors, likely), changes)


def _response(
    misfit: Misfit,
    x: Vector,
    whitening: Whitening,
    chosen: Hypothesis,
    changes: Float[np.ndarray, "readings k"],
) -> Float[np.ndarray, "size k"]:
    """It linearises anew, so that a result need not keep the matrices."""
    linearised = Linearised(misfit, x, np.zeros(len(changes)), chosen.priors)
    # The first side is the target, which takes the hum. Zeros fill the rest up to the size of a lot
    # of draws, whose program is compiled already.
    count = changes.shape[1]
    sides = np.pad(-changes, ((0, 0), (1, max(_lot_size(misfit) - count - 1, 0))))
    problem = LeastSquares(linearised.with_sides(sides), whitening)
    return problem.responses(chosen.priors, chosen.log_variances)[:, 1 : count + 1]


def _number_errors(
    problem: LeastSquares, likeliest: Hypothesis, x: Vector, noise: float, variance: Vector
) -> tuple[Float[np.ndarray, "numbers numbers"], dict[str, str]]:
    """The covariance of the numbers, and a note on each that has no standard error.

    Their correlation is that of the `likeliest` hypothesis, and their `variance` that over all.
    """
    linearised = problem.linearised
    blocks = linearised.misfit.numbers
    if not blocks:
        return np.zeros((0, 0)), {}
    _, priors, log_variances = likeliest
    inverse, _, notes = invert_information(problem.number_columns(priors, log_variances), blocks)
    loose = problem.number_columns(priors, log_variances + np.log(LOOSENING))
    loose_inverse, _, _ = invert_information(loose, blocks)
    alone = np.sum(problem.whitening.apply(linearised.sensitivities) ** 2, axis=0)
    for index in np.flatnonzero(is_inseparable(np.diag(inverse), np.diag(loose_inverse), alone)):
        notes[blocks[index].path] = "the data cannot separate it from the unknown function"
    std = noise * np.sqrt(np.diag(inverse))
    is_sound = np.array([block.path not in notes for block in blocks]) & (std > 0)
    widening = np.where(is_sound, np.sqrt(variance[: len(blocks)]) / std, 1.0)
    covariance = inverse * noise**2 * np.outer(widening, widening)
    return covariance, bound_notes(blocks, x, std, 0 * std) | notes


def _ringing_warnings(misfit: Misfit, rings: Mapping[str, np.ndarray]) -> list[str]:
    return [
        f"{block.path} rings from sample to sample near "
        f"{block.axis[np.argmax(rings[block.path])]:.6g} s, so it overshoots there, and its band "
        "is widened. Either it jumps faster than the log resolves, or the readings have a glitch "
        "or a wrong start."
        for block in misfit.functions
        if block.is_history and rings[block.path].any()
    ]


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
