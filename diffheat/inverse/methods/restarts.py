"""Unknown numbers by any first-order method, restarted after each test of convergence.

The Jacobian is formed only at a restart. It serves the test, and preconditions the next round.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.errors import SolverError
from diffheat.inverse.methods.base import Outcome, Task
from diffheat.inverse.methods.gauss_newton import Status
from diffheat.inverse.methods.number_steps import (
    CANNOT_START,
    LinearFits,
    has_converged,
    remaining_reduction,
)
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.uncertainty.covariance import numbers_outcome
from diffheat.time_limit import is_out_of_time

# The step scale is multiplied by these after a round that fails, and after one that succeeds.
_SHRINK = 1 / 8
_GROW = 2
# The fit has stalled below this step scale, which four failures in a row reach.
_STALLED_SCALE = 1e-3
# The damping of each number over the norm of its column: at a step scale of 1, and near 0.
_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 1e-2


class Restart(NamedTuple):
    """What a round starts from.

    Attributes:
        columns: the Jacobian at `x`, over one row of damping for each number.
        predicted_reduction: of |residuals|², for a full Gauss-Newton step.
        step_scale: 1 until a round fails.
        limit: the most iterations that the round may take.
    """

    x: Vector
    columns: Float[np.ndarray, "rows numbers"]
    predicted_reduction: float
    step_scale: float
    limit: int


class Improvement(NamedTuple):
    """A vector of lower cost, or None if none was found, and the iterations that were taken."""

    x: Vector | None
    iterations: int


def minimise_with_restarts(
    task: Task, one_round: Callable[[Restart], Improvement], max_iterations: int
) -> Outcome:
    misfit = task.misfit
    degrees_of_freedom = max(task.count - misfit.size, 1)
    x = task.start
    iterations = 0
    step_scale = 1.0
    while True:
        residuals = misfit.residuals_of(misfit.solutions(x))
        sensitivities, by_nuisance = misfit.derivatives(x, np.eye(misfit.size))
        linearised = residuals, sensitivities, by_nuisance
        if not all(np.isfinite(part).all() for part in linearised):
            misfit.required_solutions(x)
            raise SolverError(CANNOT_START)
        columns = sensitivities * misfit.fitted[:, None]
        cost = float(residuals @ residuals)
        rms = np.sqrt(cost / degrees_of_freedom)
        task.progress(f"Fitting: step {iterations}, residual {rms:.3g} rms", None)

        fits = LinearFits(x[None], columns.T[None], residuals[None])
        remaining = float(remaining_reduction(misfit.blocks, fits)[0])
        stalled = step_scale < _STALLED_SCALE
        converged = has_converged(remaining, cost, degrees_of_freedom, task.noise.floor, stalled)
        if converged or stalled or iterations >= max_iterations or is_out_of_time():
            return numbers_outcome(task, x, Status(bool(converged), iterations), linearised)

        norms = np.linalg.norm(columns, axis=0)
        damping = norms * max(_LEAST_DAMPING, _MOST_DAMPING * (1 - step_scale))
        # A bounded number's coordinate is a logarithm, whose tangent holds for a step of about 1.
        damping += np.sqrt(remaining) * misfit.is_logarithmic
        columns = np.concatenate([columns, np.diag(damping + (norms == 0))])
        found = one_round(Restart(x, columns, remaining, step_scale, max_iterations - iterations))
        iterations += found.iterations
        if found.x is None:
            step_scale *= _SHRINK
        else:
            x = found.x
            step_scale = min(1.0, _GROW * step_scale)
