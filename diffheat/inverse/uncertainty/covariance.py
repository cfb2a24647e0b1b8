"""The covariance of unknown numbers, and the cases in which there is none.

With J the Jacobian of the residuals at the estimate and W their weights, the estimate has the gain
G = (JᵀW²J)⁻¹ JᵀW², and the covariance G Σ Gᵀ for noise of covariance Σ. For white noise σ and equal
weights that is σ² (JᵀJ)⁻¹. See Beck and Arnold (1977), Parameter Estimation in Engineering and
Science.
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.noise.weights import Weights
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.uncertainty.leftover import as_if_weighed, leftovers
from diffheat.inverse.uncertainty.statistics import DEPENDENT

ResidualsAndDerivatives: TypeAlias = tuple[
    Float[np.ndarray, "readings"],
    Float[np.ndarray, "readings numbers"],
    Float[np.ndarray, "readings nuisances"],
]

# How the notes on a number with no standard error begin.
AT_BOUND = "it is at its bound"
INSEPARABLE = "the data cannot separate it from"

# In the projector on J's null space, a number is undetermined if its diagonal entry is over the
# first, and is tied to each other whose entry is over the second times that.
_IN_NULL_SPACE = 1e-6
_TIED = 1e-2
# A number sits on a bound when its standard error is this many times its distance from it.
_ON_BOUND = 20
# Rounding leaves a trace of a derivative where a number has no effect: up to this fraction of the
# noise's floor.
_ROUNDING_TRACE = 1e-6
# The leverage is the fraction of a fitted value that is due to its own reading. Among so many
# readings for each number, one with more leverage than this is not trusted alone.
_MOST_LEVERAGE = 0.8
_MANY_READINGS_EACH = 20


def listing(names: Sequence[str]) -> str:
    """The names as "a, b and c"."""
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def _scaled_svd(
    columns: Float[np.ndarray, "rows numbers"],
) -> tuple[
    Float[np.ndarray, "numbers"], Float[np.ndarray, "numbers"], Float[np.ndarray, "numbers numbers"]
]:
    """The columns' lengths; and the singular values and right vectors of the unit columns."""
    norms = np.linalg.norm(columns, axis=0)
    units = np.where(norms > 0, norms, 1.0)
    _, singular_values, vectors = np.linalg.svd(np.linalg.qr(columns / units, mode="r"))
    return units, np.pad(singular_values, (0, len(norms) - len(singular_values))), vectors


def is_estimable(
    columns: Float[np.ndarray, "rows numbers"], gradient: Float[np.ndarray, "numbers"]
) -> bool:
    """Whether a function of the numbers stands still along every move that J cannot see."""
    units, singular_values, vectors = _scaled_svd(columns)
    along = (vectors @ (gradient / units)) ** 2
    return bool(along[singular_values <= DEPENDENT].sum() <= _IN_NULL_SPACE * along.sum())


def invert_information(
    columns: Float[np.ndarray, "rows numbers"], blocks: Sequence[Block]
) -> tuple[Float[np.ndarray, "numbers numbers"], int, dict[str, str]]:
    """(JᵀJ)⁺ for J = `columns`, its rank, and a note on each number that J does not determine.

    The pseudo-inverse is from the singular values of J with its columns scaled to unit length.
    """
    units, singular_values, vectors = _scaled_svd(columns)
    kept = singular_values > DEPENDENT
    root = vectors[kept].T / singular_values[kept] / units[:, None]
    null = vectors[~kept].T @ vectors[~kept]
    notes = {}
    for index, block in enumerate(blocks):
        if null[index, index] > _IN_NULL_SPACE:
            tied = np.flatnonzero(np.abs(null[index]) > _TIED * null[index, index])
            others = [blocks[other].path for other in tied.tolist() if other != index]
            notes[block.path] = (
                f"{INSEPARABLE} {listing(others)}"
                if others
                else "it has no effect on the fitted sensors"
            )
    return root @ root.T, int(kept.sum()), notes


def bound_notes(
    blocks: Sequence[Block],
    x: Float[np.ndarray, "size"],
    std: Float[np.ndarray, "numbers"],
    step: Float[np.ndarray, "numbers"],
) -> dict[str, str]:
    """Numbers that sit on a bound, or that the Gauss-Newton `step` would take across one."""
    notes = {}
    for index, block in enumerate(blocks):
        sides = zip(block.scale.nearness(x[index]), block.scale.bounds, (-1, 1), strict=True)
        for nearness, bound, sign in sorted(sides):  # the nearer bound has the last word
            if nearness * std[index] > _ON_BOUND or nearness * sign * step[index] > 1:
                notes[block.path] = f"{AT_BOUND}, {bound:g}, or has too little effect to tell"
    return notes


def _covariance(
    noise: NoiseModel,
    gain: Float[np.ndarray, "numbers readings"],
    unweighed: Float[np.ndarray, "readings"],
    residuals: Float[np.ndarray, "readings"],
    correction: float,
) -> Float[np.ndarray, "numbers numbers"]:
    """G Σ Gᵀ, and the shift by any outliers and hum that are still in the `unweighed` residuals.

    As in plain least squares, the residuals set the size of any noise that was not stated, with a
    `correction` for the degrees of freedom used.
    """
    sensors = []
    for left in leftovers(noise, residuals):
        own = left.noise
        least = 1.0 if own.is_correlated or own.is_borrowed else (noise.floor / own.random_rms) ** 2
        factor = 1.0 if own.series.stated else max(correction * left.excess, least)
        sensors.append(own.scaled(np.sqrt(factor)))
    shift = gain @ unweighed
    return noise.with_sensors(sensors).covariance_of(gain) + np.outer(shift, shift)


def _faults(
    noise: NoiseModel, residuals: Float[np.ndarray, "readings"]
) -> Float[np.ndarray, "readings"]:
    """The part of the residuals that is due to outliers and hum."""
    found = noise.whitening.hum.copy()
    for sensor in noise.sensors:
        places = sensor.series.places[sensor.outliers]
        found[places] = residuals[places]
    return found


def numbers_outcome(
    task: Task,
    x: Float[np.ndarray, "numbers"],
    status: Status,
    linearised: ResidualsAndDerivatives,
    weighed: tuple[NoiseModel, Weights] | None = None,
) -> Outcome:
    """The outcome of any method that has brought unknown numbers to `x`.

    `linearised` is the residuals and `Misfit.derivatives` at `x`. A method that has `weighed` the
    readings gives the noise that it found, and its weights.
    """
    misfit = task.misfit
    residuals, sensitivities, by_nuisance = map(np.nan_to_num, linearised)
    noise, weights = weighed or (task.noise.left_by_fit(residuals), Weights.equal(misfit.fitted))
    used = weights.factors > 0
    jacobian = sensitivities * used[:, None]
    trace = np.where(misfit.is_logarithmic, 0.0, _ROUNDING_TRACE * noise.floor)
    jacobian = (
        np.where(np.abs(jacobian).max(axis=0) > trace, jacobian, 0) * weights.factors[:, None]
    )
    inverse, rank, notes = invert_information(jacobian, misfit.blocks)

    warnings: tuple[str, ...] = ()
    leverage = np.sum(jacobian @ inverse * jacobian, axis=1)
    lone = leverage > _MOST_LEVERAGE
    if lone.any() and task.count >= _MANY_READINGS_EACH * misfit.size:
        # A reading on a wave's front pins a number only as long as the front stays on it.
        jacobian = np.where(lone[:, None], 0, jacobian)
        inverse, _, notes = invert_information(jacobian, misfit.blocks)
        warnings = (
            f"The estimates hang on {lone.sum()} single reading(s), as when a front falls on a "
            "sample. The errors leave those out. Sample faster, or start from other guesses.",
        )
    gain = inverse @ jacobian.T * weights.factors

    remaining = used.sum() - rank
    correction = used.sum() / remaining if remaining > 0 else np.nan
    level = noise.given or float(np.sqrt(correction * np.mean(residuals[used] ** 2)))
    if all(one.is_borrowed for one in noise.sensors):
        noise = noise.as_white(np.fmax(level, noise.floor))
    if noise.is_plain:
        covariance = inverse * np.maximum(level, noise.floor) ** 2
    else:
        unweighed = _faults(noise, residuals) - weights.hum
        judged = residuals if weighed else as_if_weighed(noise, residuals, sensitivities)
        covariance = _covariance(noise, gain, unweighed, judged, correction)
    # A step that remains says that a bound holds a number only if the search has ended.
    step = -gain @ (residuals - weights.hum) if status.converged else np.zeros(misfit.size)
    notes |= bound_notes(misfit.blocks, x, np.sqrt(np.diag(covariance)), step)
    if np.isnan(level):
        reason = "there are no readings to spare for finding the noise, so give it"
        notes = {block.path: reason for block in misfit.blocks} | notes
    return Outcome(
        x=x,
        converged=status.converged,
        iterations=status.iterations,
        noise=level,
        degrees_of_freedom=rank,
        variance=np.diag(covariance),
        covariance=covariance,
        nuisance_sensitivities=-gain @ by_nuisance,
        sensitivities=sensitivities,
        notes=notes,
        noise_model=noise,
        has_sought_noise=True,
        weighs_noise=weighed is not None,
        response=functools.partial(np.matmul, -gain),
        warnings=warnings,
    )
