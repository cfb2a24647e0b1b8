"""The rules that choose Tikhonov's regularisation weight α, each on one grid of weights.

cross_validation   the least of |r|² / (N - degrees of freedom)²      Craven and Wahba (1979)
l_curve            the corner of log |L u| against log |r|            Hansen (1992)
discrepancy        the largest α with |r|² <= N σ²                    Morozov (1966)
"""

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.tikhonov.linear_problem import LinearisedLoss

RULES = ("cross_validation", "l_curve", "discrepancy")
# The weights that are tried, over the stiffest: falling, and twenty to a decade.
_GRID = np.logspace(3, -26, 581)
# Each degree of freedom counts this much in cross-validation, which plainly done now and then
# fits the noise (Kim and Gu, 2004).
_INFLATION = 1.4
# The L-curve stands still at both ends of the grid. It is kept from where this many degrees of
# freedom have been gained, up to this fraction of all, if that leaves so many points.
_FIRST_GAIN = 0.02
_LAST_FRACTION = 0.9
_FEWEST_POINTS = 5
# A corner is measured over this length of the curve each way, or a tenth of a shorter curve.
_CORNER_REACH = 0.2


def choose_weight(loss: LinearisedLoss, rule: str) -> float:
    if rule == "l_curve":
        return _corner(l_curve(loss))
    count = loss.task.count
    weights = loss.stiffest * _GRID
    squares = loss.ridge.squares(weights[:, None])
    residual_freedom = count - _INFLATION * loss.ridge.degrees_of_freedom(weights[:, None])
    scores = (squares + count * loss.task.noise.floor**2) / np.maximum(residual_freedom, 1e-9) ** 2
    cross_validated = float(weights[np.argmin(scores)])
    if rule == "discrepancy":
        within_noise = squares <= count * loss.noise(cross_validated) ** 2
        if within_noise.any():
            return float(weights[np.argmax(within_noise)])
    return cross_validated


def l_curve(loss: LinearisedLoss) -> Float[np.ndarray, "weights 3"]:
    """Rows of (α, residual norm, penalty norm), from a stiff function to one that is free."""
    weights = loss.stiffest * _GRID[:, None]
    used = loss.ridge.degrees_of_freedom(weights)
    kept = (used >= used[0] + _FIRST_GAIN) & (used <= used[0] + _LAST_FRACTION * np.ptp(used))
    if kept.sum() >= _FEWEST_POINTS:
        weights = weights[kept]
    norms = np.sqrt([loss.ridge.squares(weights), loss.ridge.penalty(weights)])
    return np.column_stack([weights, *norms])


def _corner(rows: Float[np.ndarray, "weights 3"]) -> float:
    """The weight at which the L-curve, in logarithms, bends most over a visible length."""
    x, y = np.log(rows[:, 1:].T + 1e-150)
    length = np.concatenate([[0], np.cumsum(np.hypot(np.diff(x), np.diff(y)))])

    def heading(reach: float) -> Float[np.ndarray, "weights"]:
        dx = np.interp(length + reach, length, x) - x
        dy = np.interp(length + reach, length, y) - y
        return np.arctan2(np.sign(reach) * dy, -np.sign(reach) * dx)

    reach = min(_CORNER_REACH, length[-1] / 10)
    inside = (length >= reach) & (length <= length[-1] - reach)
    turn = np.where(inside, heading(reach) - heading(-reach), -np.inf)
    return float(rows[np.argmax(turn), 0])
