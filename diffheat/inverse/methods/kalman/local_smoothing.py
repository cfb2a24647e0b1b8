"""Smoothing that adapts in time: a prior variance for each step of a history.

Step k has the variance λ (b + eₖ): a background b, and an excess eₖ that is large only around
events, such as kinks and bursts. Both raise the marginal likelihood by MacKay's fixed-point rule,

    new variance = Σ (the steps' posterior means)² / Σ (their leverages),

with the sums over the whole record for b, and over the neighbourhood of k for eₖ. That
neighbourhood is a fraction of what the data resolve, so it also stands for the doubt over an
event's place. The likelihood alone would find events in any record, so BIC charges for each.

MacKay, "Bayesian interpolation" (1992); Tipping, "Sparse Bayesian learning and the relevance
vector machine" (2001).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from diffheat.inverse.methods.kalman.least_squares import Disturbances
from diffheat.inverse.methods.kalman.reml import Reml
from diffheat.inverse.methods.kalman.ringing import ringing
from diffheat.inverse.objective.prior import LogVariances, Prior

# Each pass divides the excess by one of these. With 3, only what is over √3 deviations survives;
# the last passes then undo the shrinking of what has.
OPENING = (1, 1, 1, 3, 3, 3)
CLOSING = (3, 3, 3, 3, 1, 1, 1)
# The deviation of a neighbourhood, in degrees of freedom of the even estimate. Where the history is
# far rougher, it narrows so as to hold no more than the second of its own. The third is in steps.
_WIDTH = 0.15
_LOCAL_WIDTH = 0.6
_NARROWEST = 0.7
# A Gaussian of deviation 1, at every half of that.
_KERNEL = np.exp(-0.5 * (np.arange(-7, 8) / 2) ** 2)
# An event's variance rests on a degree of freedom or two, so it may well be this many times larger.
_BOLDER = 10
# Steps are gathered if they are over this fraction of the largest, at each of these quantiles.
_LARGE_STEP = 0.15
_PLACES = (0.3, 0.5, 0.7)
# The fraction of an event's variance that stays in place when the rest is gathered into one step.
_UNGATHERED = 0.03
# Beside the even variance of 1. They keep every step possible.
_LEAST_BACKGROUND = 1e-9
_LEAST_EXCESS = 1e-12
_TINY = 1e-30
# The deviation of one step of a logarithm. A freer one would chase an undershoot toward the bound.
_LARGEST_LOG_STEP = 0.3
# Ringing is damped within so many steps of where it shows, up to so many times.
_RINGING_REACH = 6
_DAMPINGS = 2
# A shorter history has no quiet part to gain from.
_FEWEST_STEPS = 30
# An event counts in full once it takes this many degrees of freedom.
_WHOLE_EVENT = 0.5
# Beside BIC's ln n for an event's place, with n independent readings, AIC's charge for its size.
_SIZE_CHARGE = 2.0
# After the opening passes, a gain under this fraction of the charges is not pursued.
_PROMISING = 0.35


class LocalFit(NamedTuple):
    """Priors with weights, and their deviance with the events' charges.

    The band averages over the `doubts`, which the data can hardly tell from those priors: events
    may be larger, or abrupt at one place or another, and there may be some that were not seen.
    """

    priors: list[Prior]
    score: float
    doubts: list[list[Prior]]


def can_adapt(prior: Prior) -> bool:
    return prior.block.is_history and len(prior.knots) > _FEWEST_STEPS


def event_charge(independent_readings: float) -> float:
    """What an event adds to the deviance."""
    return float(np.log(independent_readings) + _SIZE_CHARGE)


def _hump_starts(values: Float[np.ndarray, "steps"]) -> Int[np.ndarray, "humps"]:
    is_valley = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
    return np.append(0, np.flatnonzero(is_valley) + 1)


@dataclasses.dataclass(frozen=True)
class VarianceProfile:
    """One history's variances. `even_rate` is the neighbourhoods that each step spans at first.

    No step's excess may pass its `ceiling`.
    """

    background: float
    excess: Float[np.ndarray, "steps"]
    even_rate: Float[np.ndarray, "steps"]
    lengths: Float[np.ndarray, "steps"]
    width: int
    ceiling: Float[np.ndarray, "steps"]

    @classmethod
    def even(cls, prior: Prior, found: Disturbances, variance: float) -> Self:
        """`variance` is that of the even walk in a second. What is held still has no events."""
        lengths = np.diff(prior.axis)
        largest = np.inf if prior.block.scale.is_linear else _LARGEST_LOG_STEP
        ceiling = np.maximum(largest**2 / (variance * lengths), 1)
        ceiling = np.where(prior.restraint < 1, 1, ceiling)
        rate = lengths / lengths.sum() * found.leverage.sum() / prior.width / _WIDTH
        return cls(0.5, np.full(len(lengths), 0.5), rate, lengths, prior.width, ceiling)

    @property
    def weights(self) -> Float[np.ndarray, "steps"]:
        return self.background + self.excess

    def _pooled(self, values: Float[np.ndarray, "steps"], found: Disturbances) -> np.ndarray:
        """Gaussian sums over each step's neighbourhood, at a cost linear in the steps."""
        rate = np.maximum(self.even_rate, found.leverage / self.width / _LOCAL_WIDTH)
        rate = np.minimum(rate, 1 / _NARROWEST)
        place = 2 * (np.cumsum(rate) - rate / 2)
        cell = place.astype(int)
        count = cell[-1] + 2
        onward = (place - cell) * values
        gridded = np.bincount(cell, values - onward, count) + np.bincount(cell + 1, onward, count)
        reach = len(_KERNEL) // 2
        sums = np.convolve(gridded, _KERNEL)[reach : reach + count]
        return np.interp(place, np.arange(count), sums)

    def updated(self, found: Disturbances, noise_variance: float, divisor: float) -> Self:
        share = self.excess / self.weights
        squares = found.squares / noise_variance
        excess = self._pooled(squares * share * self.excess, found) / (
            divisor * self._pooled(found.leverage * share, found) + _TINY
        )
        growth = (squares @ (1 - share) + _TINY) / (found.leverage @ (1 - share) + _TINY)
        return dataclasses.replace(
            self,
            background=max(self.background * growth, _LEAST_BACKGROUND),
            excess=np.clip(excess, _LEAST_EXCESS, self.ceiling),
        )

    def abrupt_weights(
        self, found: Disturbances, noise_variance: float, quantile: float
    ) -> Float[np.ndarray, "steps"]:
        """With each stretch of large steps of one sign gathered into one, at this quantile."""
        sizes = np.sqrt(found.squares / noise_variance * self.lengths * self.weights)
        turns = np.diff(np.sign(found.means), prepend=np.nan) != 0
        largest = np.maximum.reduceat(sizes, np.flatnonzero(turns))[np.cumsum(turns) - 1]
        is_large = sizes > _LARGE_STEP * largest
        starts = np.flatnonzero(is_large & (turns | ~np.roll(is_large, 1)))
        sums = np.append(0, np.cumsum(sizes * is_large))
        totals = np.diff(sums[starts], append=sums[-1])
        places = np.searchsorted(sums[1:-1], sums[starts] + quantile * totals)
        gathered = np.bincount(places, totals**2, len(sizes)) / self.lengths
        excess = np.where(is_large, _UNGATHERED * self.excess, self.excess)
        return self.background + np.minimum(excess + gathered + self._unseen(found), self.ceiling)

    def events(self, found: Disturbances) -> float:
        """The humps of the degrees of freedom that the excess takes."""
        taken = found.leverage * self.excess / self.weights
        pooled = self._pooled(taken, found) / self._pooled(np.ones(len(taken)), found)
        humps = np.add.reduceat(taken, _hump_starts(pooled))
        return float(np.minimum(humps / _WHOLE_EVENT, 1).sum())

    def bold_weights(self, found: Disturbances) -> Float[np.ndarray, "steps"]:
        return self.background + np.minimum(
            _BOLDER * self.excess + self._unseen(found), self.ceiling
        )

    def _unseen(self, found: Disturbances) -> Float[np.ndarray, "steps"]:
        """Room for as many events again, anywhere, each just too small to have been seen.

        Where the readings say nothing, as in a gap or at the end, such an event is of full size.
        """
        events = max(self.events(found), 1)
        information = found.leverage / self.width / self.weights
        return events / len(information) / (information + events / self.excess.sum())


class _Search:
    """The passes of the smoother, from the even `priors` at their most likely `log_variances`."""

    def __init__(self, reml: Reml, priors: Sequence[Prior], log_variances: LogVariances) -> None:
        self._reml = reml
        self._even = list(priors)
        self._log_variances = log_variances
        self._charge = event_charge(reml.noise.independent_count)
        self._posterior = reml.problem.posterior(priors, log_variances)
        variances = np.exp(log_variances) * reml.noise_variance(self._posterior.evidence)
        self.profiles = {
            index: VarianceProfile.even(
                prior, self._posterior.disturbances[index], variances[index]
            )
            for index, prior in enumerate(priors)
            if can_adapt(prior)
        }
        # The error of an uncertain initial temperature would pass for an event at the start.
        uncertain = {t for one in reml.problem.linearised.misfit.nuisances for t in one.targets}
        for index, one in self.profiles.items():
            if (priors[index].block.run, "initial_temperature") in uncertain:
                one.ceiling[:_RINGING_REACH] = 1

    def _priors(self, weights: dict[int, np.ndarray]) -> list[Prior]:
        return [
            dataclasses.replace(prior, weights=weights.get(index, prior.weights))
            for index, prior in enumerate(self._even)
        ]

    def _solve(self) -> None:
        priors = self._priors({index: one.weights for index, one in self.profiles.items()})
        self._posterior = self._reml.problem.posterior(priors, self._log_variances)

    def advance(self, divisors: Sequence[float]) -> None:
        for divisor in divisors:
            if not np.isfinite(self.deviance):
                return
            variance = self._reml.noise_variance(self._posterior.evidence)
            self.profiles = {
                index: one.updated(self._posterior.disturbances[index], variance, divisor)
                for index, one in self.profiles.items()
            }
            self._solve()

    @property
    def deviance(self) -> float:
        """Infinite if the smoother has failed, as when the sensors feel nothing."""
        is_sound = all(np.isfinite(one).all() for one in self._posterior.disturbances)
        return self._reml.deviance_of(self._posterior.evidence) if is_sound else np.inf

    @property
    def charges(self) -> float:
        found = self._posterior.disturbances
        return self._charge * sum(one.events(found[i]) for i, one in self.profiles.items())

    def damp_ringing(self) -> None:
        """Where a history rings, the log does not resolve the event, so it is kept about even."""
        for _ in range(_DAMPINGS):
            std = np.sqrt(
                self._posterior.variance * self._reml.noise_variance(self._posterior.evidence)
            )
            before = dict(self.profiles)
            for index, one in before.items():
                prior = self._even[index]
                rings = ringing(prior.block, self._posterior.x, std)[prior.knots][1:] > 0
                near = np.convolve(rings, np.ones(2 * _RINGING_REACH + 1), "same") > 0
                if np.any(near & (one.ceiling > 1)):
                    self.profiles[index] = dataclasses.replace(
                        one, ceiling=np.where(near, 1, one.ceiling)
                    )
            if all(self.profiles[index] is one for index, one in before.items()):
                return
            self.advance(CLOSING[-3:])

    def even_out(self) -> None:
        """Of several histories, leave those even that do not repay their events."""
        for index in list(self.profiles) if len(self.profiles) > 1 else ():
            before = self.profiles, self._posterior
            score = self.deviance + self.charges
            self.profiles = {other: one for other, one in self.profiles.items() if other != index}
            self._solve()
            if not self.deviance + self.charges <= score:
                self.profiles, self._posterior = before

    def result(self) -> LocalFit:
        found = self._posterior.disturbances
        variance = self._reml.noise_variance(self._posterior.evidence)
        profiles = self.profiles.items()
        doubts = [{index: one.bold_weights(found[index]) for index, one in profiles}]
        doubts += [
            {index: one.abrupt_weights(found[index], variance, place) for index, one in profiles}
            for place in _PLACES
        ]
        priors = self._priors({index: one.weights for index, one in profiles})
        return LocalFit(priors, self.deviance + self.charges, list(map(self._priors, doubts)))


def adapt(
    reml: Reml, priors: Sequence[Prior], log_variances: LogVariances, to_beat: float
) -> LocalFit | None:
    """Local variances for the histories; None if they have no prospect of the score `to_beat`."""
    with np.errstate(all="ignore"):
        search = _Search(reml, priors, log_variances)
        search.advance(OPENING)
        if search.deviance >= to_beat or search.deviance + _PROMISING * search.charges >= to_beat:
            return None
        search.advance(CLOSING)
        search.damp_ringing()
        if not np.isfinite(search.deviance):
            return None
        search.even_out()
        found = search.result()
    return found if search.profiles and np.isfinite(found.score) else None
