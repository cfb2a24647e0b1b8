"""Steps for a fit with no history, whose valley is often too curved for a line search.

Each step is Levenberg's, with the damping that keeps every logarithm within a radius. One that
falls short is corrected with the same Jacobian, which bends it along the valley: the second-order
correction of Nocedal and Wright, Numerical Optimization (2nd ed., 2006), sections 4.1 and 15.6.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.gauss_newton import Accepted
from diffheat.inverse.methods.kalman.least_squares import LeastSquares
from diffheat.inverse.objective.jacobian import Residuals, Vector
from diffheat.inverse.objective.prior import LogVariances, Prior
from diffheat.solvers.solution import Solution

Point = tuple[Vector, list[Solution]]

_LARGEST_RADIUS = 2.0
_SHRINKING = 3.0
_GROWING = 2.0
# A step is good if it gains this share of what was predicted, and poor under the second.
_GOOD_GAIN = 0.75
_POOR_GAIN = 0.25
_CORRECTIONS = 2
# The dampings tried, over the largest singular value of the logarithms' columns.
_DAMPINGS = np.logspace(-9, 3, 49)


class TrustRegion:
    """Keeps its radius from one step to the next."""

    def __init__(self) -> None:
        self._radius = _LARGEST_RADIUS

    def step(
        self,
        problem: LeastSquares,
        priors: Sequence[Prior],
        log_variances: LogVariances,
        trials: int,
    ) -> Accepted[Point] | None:
        """The first of so many `trials` that lowers the cost."""
        linearised = problem.linearised
        misfit = linearised.misfit
        penalty = _penalty_rows(priors, log_variances, misfit.size)
        columns = linearised.augmented[:, linearised.layout.coefficients] @ linearised.basis.T
        jacobian = np.vstack([problem.whitening.apply(columns), penalty])

        def stacked(x: Vector, residuals: Residuals) -> Float[np.ndarray, "rows"]:
            return np.concatenate([problem.whitening.residuals(residuals), penalty @ x])

        def tried(x: Vector) -> tuple[Accepted[Point], Float[np.ndarray, "rows"]]:
            solutions = misfit.solutions(x)
            rows = stacked(x, misfit.residuals_of(solutions))
            return Accepted(float(np.nan_to_num(rows @ rows, nan=np.inf)), (x, solutions)), rows

        rows = stacked(linearised.x, linearised.residuals)
        cost = float(rows @ rows)
        for _ in range(trials):
            solve = damped_solver(jacobian, rows, misfit.is_logarithmic, self._radius)
            step = solve(rows)
            foreseen = rows + jacobian @ step
            predicted = cost - foreseen @ foreseen
            best, reached = tried(linearised.x + step)
            for _ in range(_CORRECTIONS):
                if not _GOOD_GAIN * predicted > cost - best.cost > -np.inf:
                    break
                corrected, reached = tried(best.point[0] + solve(reached - foreseen))
                if not corrected.cost < best.cost:
                    break
                best = corrected
            if cost - best.cost > _GOOD_GAIN * predicted:
                self._radius = min(_GROWING * self._radius, _LARGEST_RADIUS)
            elif cost - best.cost < _POOR_GAIN * predicted:
                longest = np.max(np.abs(step) * misfit.is_logarithmic)
                self._radius = min(self._radius, longest or self._radius) / _SHRINKING
            if best.cost < cost:
                return best
        return None


def _penalty_rows(
    priors: Sequence[Prior], log_variances: LogVariances, size: int
) -> Float[np.ndarray, "rows size"]:
    unit = np.eye(size)
    pairs = zip(priors, log_variances, strict=True)
    return np.vstack([one.matrix() @ unit[one.block.span] * np.exp(-at / 2) for one, at in pairs])


def damped_solver(
    jacobian: Float[np.ndarray, "rows size"],
    rows: Float[np.ndarray, "rows"],
    is_damped: np.ndarray,
    radius: float = _LARGEST_RADIUS,
) -> Callable[[Float[np.ndarray, "rows"]], Vector]:
    """r -> the d of the least |r + J d|² + μ² |d|², for the least μ that suits `rows`."""
    orthogonal, triangle = np.linalg.qr(jacobian)
    norms = np.linalg.norm(jacobian, axis=0) + np.finfo(float).tiny
    for damping in _DAMPINGS * np.linalg.norm(triangle[:, is_damped]):
        damped = np.vstack([triangle, np.diag(damping * is_damped)]) / norms
        gain = -np.linalg.pinv(damped)[:, : len(triangle)] / norms[:, None]
        if np.max(np.abs(gain @ (rows @ orthogonal)) * is_damped) <= radius:
            break
    return lambda right: gain @ (right @ orthogonal)
