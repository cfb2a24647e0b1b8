"""Unknown numbers by any first-order method, in rounds between two tests of convergence."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffheat.errors import SolverError
from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.levenberg_marquardt.method import propose
from diffheat.inverse.uncertainty.covariance import numbers_outcome


class Round(NamedTuple):
    """A round starts at `x`, where the tangent promises that the cost can fall by `left`.

    `columns` is the Jacobian over some rows of damping. `caution` is 1 until a round fails.
    """

    x: np.ndarray
    columns: np.ndarray
    left: float
    caution: float
    limit: int


def in_rounds(
    task: Task, one_round: Callable[[Round], tuple[np.ndarray | None, int]], limit: int
) -> Outcome:
    """`one_round` returns a better vector or None, and the steps that it took.

    The test is that of Levenberg and Marquardt's method: a Gauss-Newton step would move the
    numbers by under 1% of their standard errors.
    """
    misfit, x, steps, caution = task.misfit, task.start, 0, 1.0
    spare = max(task.count - misfit.size, 1)
    while True:
        residuals = misfit.residuals_of(misfit.solutions(x))
        linearised = residuals, *misfit.derivatives(x, np.eye(misfit.size))
        if not all(np.isfinite(part).all() for part in linearised):
            raise SolverError(
                "The model or its derivative cannot be computed at the guesses. Check that the "
                "problem can be solved with them, and move them closer to the truth."
            )
        columns, cost = linearised[1] * misfit.fitted[:, None], float(residuals @ residuals)
        task.progress(f"Fitting: step {steps}, {np.sqrt(cost / spare):.3g} K rms", None)
        batch = x[None], columns.T[None], residuals[None], np.full(1, 1e-12)
        left = float(propose(misfit.blocks, *batch)[1][0])
        variance = max(cost / spare, 1e-4 * task.noise.floor**2)
        stalled, enough = caution < 1e-3, 1e-4 * variance
        if stalled:  # the solver's own error keeps every step from helping
            enough = max(variance, spare * task.noise.floor**2) + 1e-3 * cost
        if left <= enough or stalled or steps >= limit:
            return numbers_outcome(task, x, left <= enough, steps, linearised)
        norms = np.linalg.norm(columns, axis=0)
        # A bounded number's coordinate is a logarithm, whose tangent holds for a step of about 1.
        damping = np.sqrt(left) * misfit.is_logarithmic + norms * max(1e-6, 1e-2 * (1 - caution))
        columns = np.concatenate([columns, np.diag(damping + (norms == 0))])
        found, taken = one_round(Round(x, columns, left, caution, limit - steps))
        steps += taken
        x, caution = (x, caution / 8) if found is None else (found, min(1.0, 2 * caution))
