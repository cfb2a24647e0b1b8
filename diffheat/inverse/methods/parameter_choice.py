"""Choosing a regularisation parameter, so that a fit follows the readings no closer than noise.

The parameter is a number of iterations, or a width in samples: Beck's future steps, or Weber's time
step. The Kalman method has its own rule, in kalman/reml.py.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Task
from diffheat.inverse.uncertainty.bands import PROBES, probed_variance
from diffheat.inverse.uncertainty.statistics import TINY, scatter

# The step in the logarithm between the widths that are tried.
_WIDTH_SPACING = 0.15
# Wider ones are no longer tried once three excesses in a row rise, all over `_RISEN` times the
# least. That holds only if the least is under `_NEAR_FIT`: too narrow a width can be unstable.
_RISEN = 2
_NEAR_FIT = 100
# If no width meets the principle, an excess within this factor of the least is as good.
_AS_GOOD = 1.1
# A stretch that the noise hardly reaches is one where the estimate is held, not known. So its
# weight is at most this many times the median.
_MOST_WEIGHT = 30
# The search for the least risk ends at this many times the best width so far.
_PAST_BEST = 1.4


class Discrepancy:
    """Morozov's discrepancy principle: S <= (N + √N) σ².

    S is the sum of the N squared residuals, and √N allows for its own spread under noise σ.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._count = task.count

    def noise(self, residuals: Float[np.ndarray, "readings"]) -> float:
        """σ as given, or else as seen from one residual to the next."""
        misfit = self._task.misfit
        noise = self._task.noise
        series = [
            column[fitted]
            for record, rows in zip(misfit.records, misfit.by_record(residuals), strict=True)
            for column, fitted in zip(rows.T, np.transpose(record.fitted), strict=True)
        ]
        return float(noise.given or np.fmax(scatter(series), noise.solver_error))

    def excess(self, residuals: Float[np.ndarray, "readings"]) -> float:
        """S over what the principle allows."""
        allowed = (self._count + np.sqrt(self._count)) * self.noise(residuals) ** 2
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(residuals @ residuals / allowed, nan=np.inf))

    def is_met(self, residuals: Float[np.ndarray, "readings"]) -> bool:
        return self.excess(residuals) <= 1


def widths_up_to(most: int) -> list[int]:
    """Whole numbers from 1, about 15% apart."""
    most = max(most, 1)
    count = int(np.log(most) / _WIDTH_SPACING) + 2
    return sorted({round(one) for one in np.geomspace(1, most, count)})


def widest(widths: Sequence[int], excess: Callable[[int], float]) -> int:
    """The last of rising `widths` whose `excess` is at most 1, or else near the least of all."""
    tried: list[float] = []
    for width in widths:
        tried.append(excess(width))
        least = max(min(tried), 1)
        is_rising = len(tried) >= 3 and _RISEN * least < tried[-3] < tried[-2] < tried[-1]
        if least < _NEAR_FIT and is_rising:
            break
    accepted = max(1, _AS_GOOD * min(tried))
    return max(width for width, one in zip(widths, tried, strict=False) if one <= accepted)


def least_risk(
    widths: Sequence[int],
    pilot: int,
    noise: float,
    answers: Callable[[int], Float[np.ndarray, "samples *inputs columns"]],
) -> int:
    """The width from `pilot` up with the least estimated squared error, in the way of Mallows's Cp.

    The discrepancy principle leaves an estimate rough, and so with little bias. Against that
    pilot q₀ the error of q is |q - q₀|² + 2 cov(q, q₀) and a constant. `answers` gives q in its
    first column, and the answers to the noise probes in its last.
    """
    rough = answers(pilot)
    kept = max(len(rough) - 2 * pilot, len(rough) // 2)
    weights = 1 / np.maximum(probed_variance(rough[..., -PROBES:], 2 * pilot), TINY)
    weights = np.minimum(weights, _MOST_WEIGHT * np.median(weights, axis=0))[:kept]
    risks: dict[int, float] = {}
    for width in (width for width in widths if width >= pilot):
        found = answers(width)
        covariance = np.mean(found[..., -PROBES:] * rough[..., -PROBES:], axis=-1)
        error = (found[..., 0] - rough[..., 0]) ** 2 + 2 * noise**2 * covariance
        risks[width] = float(np.nan_to_num(np.sum(weights * error[:kept]), nan=np.inf))
        best = min(risks, key=risks.__getitem__)
        if width > _PAST_BEST * best + 1:
            break
    return best
