"""The choice of the smoothing from the data alone, by restricted maximum likelihood (REML).

Each function's log prior variance, log λ, minimises the deviance

    S / σ² + (N - p) log σ² + log det,

where S is the least of |residuals|² + penalties, and p of the unknowns have no penalty. If
generalised cross-validation (GCV) asks for less variance, all are lowered together: of the two
rules, the stronger smoothing is the safer. `smoothing.py` applies them in the course of a fit.

Patterson and Thompson (1971) for REML; Craven and Wahba (1979) for GCV.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from diffheat.inverse.methods.kalman.least_squares import Evidence, LeastSquares
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.prior import LogVariances, Prior

# The range of log λ searched, about the λ at which a function has one degree of freedom.
_LOWEST = -6.0
_HIGHEST = 60.0
# A scan of that range has this spacing, and ends once the deviance is this far above its least.
_SCAN_SPACING = 4.0
_SCAN_RISE = 20.0
# It goes on while the noise that is left is this many times what the readings' roughness shows.
_OVER_ROUGHNESS = 2.0
# The first step in log λ of a downhill search: from a scan, from an earlier answer, and of GCV.
_STEP_AFTER_SCAN = _SCAN_SPACING / 2
_STEP_AFTER_START = 0.5
_STEP_OF_GCV = 0.7
_MOST_STEPS = 60
# GCV may lower log λ by this much, even where that leaves the range.
_REACH_OF_GCV = 20.0
# The step in log λ of the central differences.
_DIFFERENCE = 0.02
# Counting a degree of freedom 1.4 times cures GCV's rare gross under-smoothing (Kim and Gu, 2004).
_EXCESS_COUNT = 0.4
# Keeps the residual degrees of freedom positive when the fit interpolates.
_LEAST_RESIDUAL_FREEDOM = 1e-3
# However far the residuals drift, so many readings are left to judge the smoothing.
_FEWEST_CONTRASTS = 5


class FitStatistics(NamedTuple):
    """|residuals|², the effective degrees of freedom of the fit, and the noise in K."""

    squares: float
    degrees_of_freedom: float
    noise: float


class Reml:
    """The restricted likelihood of one linear problem, as a function of the log prior variances.

    So many readings count as one as the `redundancy` says, and the noise is then that of their sum.

    Attributes:
        stiffest: the log λ at which each function has about one degree of freedom.
    """

    def __init__(
        self,
        noise: NoiseModel,
        problem: LeastSquares,
        priors: Sequence[Prior],
        redundancy: float = 1.0,
    ) -> None:
        linearised = problem.linearised
        self.noise = noise
        self.problem = problem
        self._priors = priors
        self._given_noise = noise.known_whitened
        self._least_noise = noise.least_whitened
        self._count: float = problem.whitening.used_count
        constrained = sum(prior.block.size - prior.size + prior.rank for prior in priors)
        self._unpenalised = linearised.misfit.size - constrained
        if redundancy > 1:
            self._count = max(self._count / redundancy, self._unpenalised + _FEWEST_CONTRASTS)
            self._least_noise = self._given_noise or self._least_noise
            self._given_noise = None
        self._known: dict[bytes, Evidence] = {}
        penalties = [np.sum(prior.rows(prior.half_cosine()[:, :, None]) ** 2) for prior in priors]
        effects = np.maximum(linearised.half_cosine_effects, 1e-200)
        self.stiffest: LogVariances = np.log(penalties / effects)

    def evidence(self, log_variances: LogVariances) -> Evidence:
        key = np.round(log_variances, 9).tobytes()
        if key not in self._known:
            self._known[key] = self.problem.evidence(self._priors, log_variances)
        return self._known[key]

    def noise_variance(self, evidence: Evidence) -> float:
        """σ² of the whitened noise as given, or else the most likely, S / (N - p)."""
        if self._given_noise is not None:
            return self._given_noise**2
        contrasts = max(self._count - self._unpenalised, 1)
        return max(evidence.cost / contrasts, self._least_noise**2)

    def deviance(self, log_variances: LogVariances) -> float:
        return self.deviance_of(self.evidence(log_variances))

    def deviance_of(self, evidence: Evidence) -> float:
        """-2 log of the restricted likelihood, less a constant."""
        cost, logdet = evidence
        variance = self.noise_variance(evidence)
        total = cost / variance + (self._count - self._unpenalised) * np.log(variance) + logdet
        return float(total) if np.isfinite(total) else np.inf

    def statistics(self, log_variances: LogVariances) -> FitStatistics:
        """From derivatives as every log λ rises together, so that no smoother need be run:

        |residuals|² = S + dS / d log λ,   degrees of freedom = p + d log det / d log λ.
        """
        low = self.evidence(log_variances - _DIFFERENCE)
        high = self.evidence(log_variances + _DIFFERENCE)
        squares = max((low.cost + high.cost) / 2 + (high.cost - low.cost) / (2 * _DIFFERENCE), 0.0)
        used = (high.logdet - low.logdet) / (2 * _DIFFERENCE) + self._unpenalised
        # Not `NoiseModel.from_residuals`: here the rounding of the readings is the least noise.
        found = max(np.sqrt(squares / self._residual_freedom(used)), self._least_noise)
        return FitStatistics(squares, used, float(self._given_noise or found))

    def _residual_freedom(self, used: float) -> float:
        return max(self._count - used, _LEAST_RESIDUAL_FREEDOM)

    def _prediction_error(self, log_variances: LogVariances) -> float:
        """The logarithm of the GCV score, or Mallows's Cp if the noise is given."""
        squares, used, _ = self.statistics(log_variances)
        # The excess fades toward interpolation, which noise-free data may need.
        used += _EXCESS_COUNT * used * (1 - used / self._count)
        if self._given_noise is not None:
            return squares + 2 * used * self._given_noise**2
        error = np.log(squares + 1e-300) - 2 * np.log(self._residual_freedom(used))
        return float(error) if np.isfinite(error) else np.inf

    def most_likely(
        self, start: LogVariances | None, ceiling: LogVariances | None = None
    ) -> LogVariances:
        """By coordinate descent from `start`, or from a scan of the range if there is none."""
        low = self.stiffest + _LOWEST
        high = self.stiffest + _HIGHEST
        if ceiling is not None:
            high = np.clip(ceiling, low, high)
        best = self._scan(low, high) if start is None else np.clip(start, low, high)
        step = _STEP_AFTER_SCAN if start is None else _STEP_AFTER_START
        sweeps = 1 if len(best) == 1 else 2
        for _ in range(sweeps):
            for index, unit in enumerate(np.eye(len(best))):
                along = functools.partial(self._deviance_along, best, unit)
                move = _downhill(along, low[index] - best[index], high[index] - best[index], step)
                best = best + unit * move
        return best

    def _deviance_along(self, start: LogVariances, direction: LogVariances, move: float) -> float:
        return self.deviance(start + move * direction)

    def _scan(self, low: LogVariances, high: LogVariances) -> LogVariances:
        moves = np.arange(_SCAN_SPACING / 2, _HIGHEST - _LOWEST, _SCAN_SPACING)
        candidates = [np.minimum(low + move, high) for move in moves]
        # In a long log the stiffest cost far more. The search goes on to them if it is led there.
        is_dear = functools.partial(self.problem.is_dear, self._priors)
        candidates = list(itertools.dropwhile(is_dear, candidates)) or candidates
        deviances: list[float] = []
        for candidate in candidates:
            deviances.append(self.deviance(candidate))
            is_past_least = len(deviances) > np.argmin(deviances) + 2
            has_risen = is_past_least and deviances[-1] > min(deviances) + _SCAN_RISE
            if has_risen and not self._leaves_a_signal(candidate):
                break
        return candidates[int(np.argmin(deviances))]

    def _leaves_a_signal(self, log_variances: LogVariances) -> bool:
        """A ripple that is left in the residuals has another minimum, at far more variance."""
        if self.noise.is_calibrated:
            return False
        variance = self.noise_variance(self.evidence(log_variances))
        return variance > (_OVER_ROUGHNESS * self.noise.from_roughness) ** 2

    def cross_validated(self, likely: LogVariances) -> LogVariances:
        """The nearest minimum of the prediction error at or below the most `likely` values."""
        lowest = min(float(np.min(self.stiffest + _LOWEST - likely)), -_REACH_OF_GCV)
        return likely + _downhill(
            lambda move: self._prediction_error(likely + move), lowest, 0.0, _STEP_OF_GCV
        )


def _downhill(function: Callable[[float], float], low: float, high: float, step: float) -> float:
    """The minimum downhill from 0 in [low, high], to about a tenth of `step`."""
    at = 0.0
    for _ in range(_MOST_STEPS):
        points = [max(at - step, low), at, min(at + step, high)]
        values = [function(point) for point in points]
        # A neighbour must be lower by more than rounding.
        best = int(np.argmin([values[1] - 1e-9 * abs(values[1]), values[0], values[2]]))
        if best:
            at = points[0] if best == 1 else points[2]
        elif step > 1:
            step /= 2
        else:
            break
    left = at - points[0]
    right = points[2] - at
    if min(left, right) > 1e-6 and np.isfinite(values).all():
        falling = (values[0] - values[1]) / left
        rising = (values[2] - values[1]) / right
        if falling + rising > 0:  # the vertex of the parabola through the three points
            shift = (falling * right - rising * left) / (2 * (falling + rising))
            return at + float(np.clip(shift, -left, right))
    return at
