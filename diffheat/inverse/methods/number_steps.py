"""The damped Gauss-Newton step for unknown numbers, and the test of their convergence.

Each function serves a whole batch of fits at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.objective.parameters import Block

CANNOT_START = (
    "The model or its derivative cannot be computed at the guesses. Check that the "
    "problem can be solved with them, and move them closer to the truth."
)
LEAST_DAMPING = 1e-12
"""Gives the Gauss-Newton step, and keeps it defined where two numbers have the same effect."""
# A step goes at most this fraction of the way to a bound.
_TOWARD_BOUND = 0.9
# Away from a single bound, a step adds at most this multiple of the distance to it.
_AWAY_FROM_BOUND = 9.0
# The square of 1%: a reduction of this many variances of the noise is 1% of a standard error.
_NEGLIGIBLE = 1e-4
# After a stall, the fraction of the cost that may be left besides.
_STALLED_FRACTION = 1e-3


class LinearFits(NamedTuple):
    """Residuals near `x`: r(x + d) ≈ `residuals` + d @ `columns`. Both are 0 where not fitted."""

    x: Float[np.ndarray, "batch numbers"]
    columns: Float[np.ndarray, "batch numbers readings"]
    residuals: Float[np.ndarray, "batch readings"]


class Proposal(NamedTuple):
    x: Float[np.ndarray, "batch numbers"]
    predicted_reduction: Float[np.ndarray, "batch"]


def propose(
    blocks: Sequence[Block], fits: LinearFits, damping: Float[np.ndarray, "batch"]
) -> Proposal:
    """Marquardt's step d, from (JᵀJ + μ diag JᵀJ) d = -Jᵀr, where μ is the `damping`.

    The step is straight in the physical values, and stops short of their bounds.
    """
    nearness = [block.scale.nearness(fits.x[:, index]) for index, block in enumerate(blocks)]
    below, above = np.stack(nearness, axis=-1)
    norms = np.maximum(np.linalg.norm(fits.columns, axis=2), 1e-100)
    scaled = fits.columns / norms[..., None]
    normal = scaled @ scaled.swapaxes(1, 2)
    gradient = (scaled @ fits.residuals[..., None])[..., 0]
    linear = np.array([block.scale.is_linear for block in blocks])
    unbounded = np.where(linear, np.inf, _AWAY_FROM_BOUND)
    with np.errstate(divide="ignore"):
        low = -np.where(below > 0, _TOWARD_BOUND / below, unbounded) * norms
        high = np.where(above > 0, _TOWARD_BOUND / above, unbounded) * norms
    # The readings are linear in a calibration, which therefore needs no damping.
    each = np.where([bool(block.calibrates) for block in blocks], LEAST_DAMPING, damping[:, None])
    damped = normal + each[:, :, None] * np.eye(len(blocks))
    step = _bounded_step(damped, gradient, low, high)
    reduction = -np.sum(step * (2 * gradient + (normal @ step[..., None])[..., 0]), axis=1)
    step = step / norms
    moved = np.where(linear, step, np.log1p(below * step) - np.log1p(-above * step))
    return Proposal(fits.x + moved, reduction)


def _bounded_step(
    normal: Float[np.ndarray, "batch numbers numbers"],
    gradient: Float[np.ndarray, "batch numbers"],
    low: Float[np.ndarray, "batch numbers"],
    high: Float[np.ndarray, "batch numbers"],
) -> Float[np.ndarray, "batch numbers"]:
    """Solve normal @ step = -gradient within [low, high], by an active set.

    The entry that is furthest outside is fixed on its limit, and the rest are found again.
    """
    fixed = np.zeros(gradient.shape, bool)
    step = np.zeros(gradient.shape)
    for _ in range(gradient.shape[1] + 1):
        matrix = np.where(fixed[:, :, None], np.eye(gradient.shape[1]), normal)
        step = np.linalg.solve(matrix, np.where(fixed, step, -gradient)[..., None])[..., 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.where(fixed, 0, np.nan_to_num(np.maximum(step / low, step / high)))
        worst = (excess > 1) & (excess == excess.max(axis=1, keepdims=True))
        if not worst.any():
            break
        fixed = fixed | worst
        step = np.clip(step, low, high)
    return np.clip(step, low, high)


def remaining_reduction(blocks: Sequence[Block], fits: LinearFits) -> Float[np.ndarray, "batch"]:
    """The reduction of |r|² that is predicted for a full Gauss-Newton step."""
    return propose(blocks, fits, np.full(len(fits.x), LEAST_DAMPING)).predicted_reduction


def has_converged(
    remaining: Float[np.ndarray, "batch"] | float,
    cost: Float[np.ndarray, "batch"] | float,
    degrees_of_freedom: Float[np.ndarray, "batch"] | float,
    noise_floor: Float[np.ndarray, "batch"] | float,
    stalled: Bool[np.ndarray, "batch"] | bool,
) -> Bool[np.ndarray, "batch"]:
    """Whether a full step would move the numbers by under 1% of their standard errors.

    A fit has `stalled` when the solver's own error keeps every step from helping. Then one
    standard error is near enough. `degrees_of_freedom` are those of the residuals.
    """
    found = np.where(np.isfinite(cost), cost, 0) / degrees_of_freedom
    variance = np.maximum(found, _NEGLIGIBLE * noise_floor**2)
    lenient = np.maximum(variance, degrees_of_freedom * noise_floor**2) + _STALLED_FRACTION * cost
    return remaining <= np.where(stalled, lenient, _NEGLIGIBLE * variance)
