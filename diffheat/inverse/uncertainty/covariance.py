"""Standard errors of unknown numbers, and the cases in which there are none."""

from collections.abc import Sequence

import numpy as np

from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.objective.parameters import Block

# Unit columns this close to dependent are so to within the accuracy of their derivatives.
_DEPENDENT = 1e-6
# The share of its own fitted value above which one reading of many is not trusted alone.
_MOST_LEVERAGE = 0.8


def listing(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def invert_information(
    columns: np.ndarray, blocks: Sequence[Block]
) -> tuple[np.ndarray, int, dict[str, str]]:
    """(JᵀJ)⁺ for J = `columns`, its rank, and a note on each number that J does not determine."""
    norms = np.linalg.norm(columns, axis=0)
    units = np.where(norms > 0, norms, 1.0)
    square = np.linalg.qr(columns / units, mode="r")
    _, values, vectors = np.linalg.svd(square)
    values = np.pad(values, (0, len(norms) - len(values)))
    kept = values > _DEPENDENT
    half = vectors[kept].T / values[kept] / units[:, None]
    null = vectors[~kept].T @ vectors[~kept]
    notes = {}
    for index, block in enumerate(blocks):
        if null[index, index] > 1e-6:
            linked = np.flatnonzero(np.abs(null[index]) > 1e-2 * null[index, index])
            others = [blocks[other].path for other in linked.tolist() if other != index]
            notes[block.path] = (
                f"the data cannot separate it from {listing(others)}"
                if others
                else "it has no effect on the fitted sensors"
            )
    return half @ half.T, int(kept.sum()), notes


def bound_notes(
    blocks: Sequence[Block], x: np.ndarray, std: np.ndarray, step: np.ndarray
) -> dict[str, str]:
    """Numbers that sit on a bound, or that the Gauss-Newton `step` would take across one."""
    notes = {}
    for index, block in enumerate(blocks):
        sides = zip(block.scale.nearness(x[index]), block.scale.bounds, (-1, 1), strict=True)
        for nearness, bound, sign in sorted(sides):
            if nearness * std[index] > 20 or nearness * sign * step[index] > 1:
                notes[block.path] = (
                    f"it is at its bound, {bound:g}, or has too little effect to tell"
                )
    return notes


def numbers_outcome(
    task: Task,
    x: np.ndarray,
    converged: bool,
    iterations: int,
    linearised: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
) -> Outcome:
    """The outcome of any method that has brought unknown numbers to `x`.

    `linearised` is (residuals, *derivatives) at `x`, if the method has them.
    """
    misfit = task.misfit
    if linearised is None:
        residuals = misfit.residuals_of(misfit.solutions(x))
        linearised = residuals, *misfit.derivatives(x, np.eye(misfit.size))
    residuals, sensitivities, by_nuisance = map(np.nan_to_num, linearised)
    columns = sensitivities * misfit.fitted[:, None]
    # Rounding leaves a trace of a derivative where a number has no effect.
    floor = 1e-6 * task.noise.floor * np.array([block.scale.is_linear for block in misfit.blocks])
    columns = np.where(np.abs(columns).max(axis=0) > floor, columns, 0)
    inverse, rank, notes = invert_information(columns, misfit.blocks)
    spare, warnings = task.count - rank, tuple[str, ...]()
    lone = np.sum(columns @ inverse * columns, axis=1) > _MOST_LEVERAGE
    if lone.any() and task.count >= 20 * misfit.size:
        # A reading on a wave's front pins a number only as long as the front stays on it.
        columns = np.where(lone[:, None], 0, columns)
        inverse, _, notes = invert_information(columns, misfit.blocks)
        warnings = (
            f"The estimates hang on {lone.sum()} single reading(s), as when a front falls on a "
            "sample. The errors leave those out. Sample faster, or start from other guesses.",
        )
    noise = task.noise.given
    if noise is None:
        noise = float(np.sqrt(residuals @ residuals / spare)) if spare > 0 else np.nan
    covariance = inverse * np.maximum(noise, task.noise.floor) ** 2
    step = -inverse @ (columns.T @ residuals)
    notes |= bound_notes(misfit.blocks, x, np.sqrt(np.diag(covariance)), step * converged)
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
        nuisance_sensitivities=-inverse @ (columns.T @ by_nuisance),
        sensitivities=sensitivities,
        notes=notes,
        warnings=warnings,
    )
