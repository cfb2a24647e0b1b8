"""Choosing a method's knob, so that it follows the readings no closer than their noise."""

from collections.abc import Callable, Sequence

import numpy as np

from diffheat.inverse.methods.base import Task
from diffheat.inverse.uncertainty.bands import PROBES, probed_variance
from diffheat.inverse.uncertainty.residual_checks import scatter


class Discrepancy:
    """S <= N σ², with the allowance that the sum of N squares of noise needs."""

    def __init__(self, task: Task) -> None:
        self._task, self._count = task, task.count
        # A smaller misfit may be the solver's own.
        self._least = task.noise.solver_error

    def noise(self, residuals: np.ndarray) -> float:
        """σ as given, or else as seen from one residual to the next."""
        misfit = self._task.misfit
        series = [
            column[fitted]
            for record, rows in zip(misfit.records, misfit.by_record(residuals), strict=True)
            for column, fitted in zip(rows.T, np.transpose(record.fitted), strict=True)
        ]
        return float(self._task.noise.given or np.fmax(scatter(series), self._least))

    def excess(self, residuals: np.ndarray) -> float:
        """S over what the principle allows."""
        allowed = (self._count + np.sqrt(self._count)) * self.noise(residuals) ** 2
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(residuals @ residuals / allowed, nan=np.inf))

    def is_met(self, residuals: np.ndarray) -> bool:
        return self.excess(residuals) <= 1


def widths_up_to(most: int) -> list[int]:
    """Whole numbers from 1, about 15% apart."""
    most = max(most, 1)
    return sorted({round(one) for one in np.geomspace(1, most, int(np.log(most) / 0.15) + 2)})


def widest(widths: Sequence[int], excess: Callable[[int], float]) -> int:
    """The last of rising `widths` whose `excess` is at most 1, or else near the least of all."""
    tried: list[float] = []
    for width in widths:
        tried.append(excess(width))
        recent, least = tried[-3:], max(min(tried), 1)
        if least < 100 and len(recent) == 3 and 2 * least < recent[0] < recent[1] < recent[2]:
            break
    return max(w for w, one in zip(widths, tried, strict=False) if one <= max(1, 1.1 * min(tried)))


def least_risk(
    widths: Sequence[int], pilot: int, noise: float, answers: Callable[[int], np.ndarray]
) -> int:
    """The width from `pilot` up with the least estimated squared error, by Mallows's rule.

    The discrepancy principle leaves an estimate rough, and so with little bias. Against that
    pilot q₀ the error of q is |q - q₀|² + 2 cov(q, q₀) and a constant. `answers` gives q in its
    first column, and the answers to the noise probes in its last.
    """
    rough = answers(pilot)
    kept = max(len(rough) - 2 * pilot, len(rough) // 2)
    weights = 1 / np.maximum(probed_variance(rough[..., -PROBES:], 2 * pilot), 1e-300)
    # A stretch that the noise hardly reaches is one where the estimate is held, not known.
    weights = np.minimum(weights, 30 * np.median(weights, axis=0))[:kept]
    risks: dict[int, float] = {}
    for width in (width for width in widths if width >= pilot):
        found = answers(width)
        shared = np.mean(found[..., -PROBES:] * rough[..., -PROBES:], axis=-1)
        error = (found[..., 0] - rough[..., 0]) ** 2 + 2 * noise**2 * shared
        risks[width] = float(np.nan_to_num(np.sum(weights * error[:kept]), nan=np.inf))
        best = min(risks, key=risks.__getitem__)
        if width > 1.4 * best + 1:
            break
    return best
