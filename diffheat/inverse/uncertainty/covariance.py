"""The covariance of unknown numbers, σ² (JᵀJ)⁻¹, and the cases in which there is none.

J is the Jacobian of the residuals at the estimate, and σ the noise. See Beck and Arnold (1977),
Parameter Estimation in Engineering and Science.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.objective.parameters import Block

ResidualsAndDerivatives: TypeAlias = tuple[
    Float[np.ndarray, "readings"],
    Float[np.ndarray, "readings numbers"],
    Float[np.ndarray, "readings nuisances"],
]

# How the notes on a number with no standard error begin.
AT_BOUND = "it is at its bound"
INSEPARABLE = "the data cannot separate it from"

# Unit columns this close to dependent are so to within the accuracy of their derivatives.
_DEPENDENT = 1e-6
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


def invert_information(
    columns: Float[np.ndarray, "rows numbers"], blocks: Sequence[Block]
) -> tuple[Float[np.ndarray, "numbers numbers"], int, dict[str, str]]:
    """(JᵀJ)⁺ for J = `columns`, its rank, and a note on each number that J does not determine.

    The pseudo-inverse is from the singular values of J with its columns scaled to unit length.
    """
    norms = np.linalg.norm(columns, axis=0)
    units = np.where(norms > 0, norms, 1.0)
    triangle = np.linalg.qr(columns / units, mode="r")
    _, singular_values, vectors = np.linalg.svd(triangle)
    singular_values = np.pad(singular_values, (0, len(norms) - len(singular_values)))
    kept = singular_values > _DEPENDENT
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


def numbers_outcome(
    task: Task,
    x: Float[np.ndarray, "numbers"],
    converged: bool,
    iterations: int,
    linearised: ResidualsAndDerivatives | None = None,
) -> Outcome:
    """The outcome of any method that has brought unknown numbers to `x`.

    `linearised` is the residuals and `Misfit.derivatives` at `x`, if the method has them.
    """
    misfit = task.misfit
    if linearised is None:
        residuals = misfit.residuals_of(misfit.solutions(x))
        linearised = residuals, *misfit.derivatives(x, np.eye(misfit.size))
    residuals, sensitivities, by_nuisance = map(np.nan_to_num, linearised)
    jacobian = sensitivities * misfit.fitted[:, None]
    trace = np.where(misfit.is_logarithmic, 0.0, _ROUNDING_TRACE * task.noise.floor)
    jacobian = np.where(np.abs(jacobian).max(axis=0) > trace, jacobian, 0)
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

    noise = task.noise.given
    if noise is None:
        remaining = task.count - rank
        noise = float(np.sqrt(residuals @ residuals / remaining)) if remaining > 0 else np.nan
    covariance = inverse * np.maximum(noise, task.noise.floor) ** 2
    # A step that remains says that a bound holds a number only if the search has ended.
    step = -inverse @ (jacobian.T @ residuals) if converged else np.zeros(misfit.size)
    notes |= bound_notes(misfit.blocks, x, np.sqrt(np.diag(covariance)), step)
    if np.isnan(noise):
        reason = "there are no readings to spare for finding the noise, so give it"
        notes = {block.path: reason for block in misfit.blocks} | notes
    return Outcome(
        x=x,
        converged=converged,
        iterations=iterations,
        noise=noise,
        degrees_of_freedom=rank,
        variance=np.diag(covariance),
        covariance=covariance,
        nuisance_sensitivities=-inverse @ (jacobian.T @ by_nuisance),
        sensitivities=sensitivities,
        notes=notes,
        warnings=warnings,
    )
