"""How much freedom each unknown function gets: chosen from the data alone.

The marginal likelihood sets each function's freedom. If generalised cross-validation asks for
less, all are lowered together: of the two rules, the stronger smoothing is the safer.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from diffheat.inverse.methods.base import Task
from diffheat.inverse.methods.kalman.linear_problem import Evidence, Linearised
from diffheat.inverse.objective.prior import Prior

# The range of log λ searched, about the λ at which a function has one degree of freedom.
_LOWEST, _HIGHEST = -6.0, 60.0


class Fit(NamedTuple):
    """At some freedoms: |residuals|², the degrees of freedom used, and the noise in K."""

    squares: float
    degrees_of_freedom: float
    noise: float


class Smoothing:
    def __init__(self, task: Task, linearised: Linearised, priors: Sequence[Prior]) -> None:
        self._linearised, self._priors = linearised, priors
        self._noise, self._least, self._count = (
            task.noise.given,
            task.noise.quantisation,
            task.count,
        )
        self._unpenalised = task.misfit.size - sum(
            prior.block.size - len(prior.knots) * prior.width + prior.rank for prior in priors
        )
        self._known: dict[bytes, Evidence] = {}
        bends = [np.sum(prior.rows(prior.bend()[:, :, None]) ** 2) for prior in priors]
        self.stiffest = np.log(bends / np.maximum(linearised.bends, 1e-200))
        """The log λ at which each function has about one degree of freedom."""

    def evidence(self, freedoms: np.ndarray) -> Evidence:
        key = np.round(freedoms, 9).tobytes()
        if key not in self._known:
            self._known[key] = self._linearised.evidence(self._priors, freedoms)
        return self._known[key]

    def variance(self, freedoms: np.ndarray) -> float:
        """Of the noise: as given, or else the most likely."""
        if self._noise is not None:
            return self._noise**2
        spare = max(self._count - self._unpenalised, 1)
        return max(self.evidence(freedoms).cost / spare, self._least**2)

    def deviance(self, freedoms: np.ndarray) -> float:
        """-2 log of the marginal likelihood, less a constant."""
        cost, logdet = self.evidence(freedoms)
        variance = self.variance(freedoms)
        total = cost / variance + (self._count - self._unpenalised) * np.log(variance) + logdet
        return float(total) if np.isfinite(total) else np.inf

    def fit(self, freedoms: np.ndarray) -> Fit:
        """Both figures are derivatives of the evidence as every log λ rises together."""
        low, high = self.evidence(freedoms - 0.02), self.evidence(freedoms + 0.02)
        squares = max((low.cost + high.cost) / 2 + (high.cost - low.cost) / 0.04, 0.0)
        used = (high.logdet - low.logdet) / 0.04 + self._unpenalised
        found = max(np.sqrt(squares / max(self._count - used, 1e-3)), self._least)
        return Fit(squares, used, float(self._noise or found))

    def _prediction_error(self, freedoms: np.ndarray) -> float:
        squares, used, _ = self.fit(freedoms)
        # Counting a degree of freedom 1.4 times (Kim and Gu, 2004) cures the rule's rare gross
        # under-smoothing. The excess fades toward interpolation, which noise-free data may need.
        used += 0.4 * used * (1 - used / self._count)
        if self._noise is not None:
            return squares + 2 * used * self._noise**2
        error = np.log(squares + 1e-300) - 2 * np.log(max(self._count - used, 1e-3))
        return float(error) if np.isfinite(error) else np.inf

    def most_likely(
        self, start: np.ndarray | None, ceiling: np.ndarray | None = None
    ) -> np.ndarray:
        """Search downhill from `start`, or over the whole range if there is none."""
        low, high = self.stiffest + _LOWEST, self.stiffest + _HIGHEST
        high = high if ceiling is None else np.clip(ceiling, low, high)
        best = self._scan(low, high) if start is None else np.clip(start, low, high)
        for _ in range(1 if len(best) == 1 else 2):
            for index, unit in enumerate(np.eye(len(best))):
                best = best + unit * _minimise(
                    lambda move, at=best, unit=unit: self.deviance(at + move * unit),  # type: ignore[misc]
                    low[index] - best[index],
                    high[index] - best[index],
                    2.0 if start is None else 0.5,
                )
        return best

    def _scan(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        candidates = [np.minimum(low + move, high) for move in np.arange(2, _HIGHEST - _LOWEST, 4)]
        deviances: list[float] = []
        for candidate in candidates:
            deviances.append(self.deviance(candidate))
            if len(deviances) > np.argmin(deviances) + 2 and deviances[-1] > min(deviances) + 20:
                break
        return candidates[int(np.argmin(deviances))]

    def cross_validated(self, likely: np.ndarray) -> np.ndarray:
        """The nearest minimum of the prediction error at or below the most likely freedoms."""
        room = float(np.min(self.stiffest + _LOWEST - likely))
        return likely + _minimise(
            lambda move: self._prediction_error(likely + move), min(room, -20.0), 0.0, 0.7
        )


def _minimise(function: Callable[[float], float], low: float, high: float, step: float) -> float:
    """The minimum downhill from 0 in [low, high], to about a tenth of `step`."""
    at = 0.0
    for _ in range(60):
        points = [max(at - step, low), at, min(at + step, high)]
        values = [function(point) for point in points]
        best = int(np.argmin([values[1] - 1e-9 * abs(values[1]), values[0], values[2]]))
        if best:
            at = points[2 * best - 2]
        elif step > 1:
            step /= 2
        else:
            break
    left, right = at - points[0], points[2] - at
    if min(left, right) > 1e-6 and np.isfinite(values).all():
        falling, rising = (values[0] - values[1]) / left, (values[2] - values[1]) / right
        if falling + rising > 0:  # the vertex of the parabola through the three points
            shift = (falling * right - rising * left) / (2 * (falling + rising))
            return at + float(np.clip(shift, -left, right))
    return at
