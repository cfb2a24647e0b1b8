"""The even smoothing in the course of a fit: REML's choice, made anew at each linearisation.

The user's settings, continuation in a nonlinear fit, and sharpening each modify that choice, until
`final_choice.py` settles it.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from diffheat.inverse.methods.kalman.lack_of_fit import redundancy
from diffheat.inverse.methods.kalman.least_squares import LeastSquares
from diffheat.inverse.methods.kalman.reml import Reml
from diffheat.inverse.methods.settings import Setting
from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.prior import LogVariances, Prior
from diffheat.validation import is_number

# Continuation starts with log λ this far above the stiffest.
_CONTINUATION_START = 2
# A log λ this near to its ceiling was stopped by it.
_AT_CEILING = 0.01
# A smaller change of log λ is not made, so that the iteration has a fixed cost to settle on.
_LEAST_CHANGE = 0.15
# A given smoothing whose logarithm is this near to that of the data's choice is that choice.
_SAME = 0.3
ORDER_2_ALLOWANCE = 2 * np.log(19)
"""Order 2 loses a few per cent where it is wrong and gains up to half where it is right. So it is
taken unless its deviance is higher by this much, which leaves it a probability of 5%."""


class Hypothesis(NamedTuple):
    """Priors at their most likely variances, and their probability among the alternatives."""

    probability: float
    priors: Sequence[Prior]
    log_variances: LogVariances


class GivenSmoothing(NamedTuple):
    """A user's settings for one function. None leaves one to the data."""

    smoothing: float | None
    order: int | None


def _log_unit(block: Block) -> float:
    """log(smoothing) + log λ, which turns the one into the other."""
    return -2 * float(np.log(block.scale.size)) if block.scale.is_linear else 0.0


def given_log_variances(priors: Sequence[Prior], given: Sequence[GivenSmoothing]) -> LogVariances:
    """NaN stands for those that are left to the data."""
    pairs = zip(priors, given, strict=True)
    return np.array([_log_unit(p.block) - np.log(one.smoothing or np.nan) for p, one in pairs])


def is_same(given: LogVariances, chosen: LogVariances) -> bool:
    return not np.any(np.abs(chosen - given) > _SAME)


class Smoothing:
    """The priors and their variances, as last chosen.

    Attributes:
        hypotheses: those that the band averages over. There are none unless the choice is the
            data's own, and then the band is that of the priors as they stand.
        is_settled: whether the choice is final.
    """

    def __init__(
        self, noise: NoiseModel, priors: list[Prior], given: Sequence[GivenSmoothing], linear: bool
    ) -> None:
        self.priors = priors
        self.log_variances: LogVariances = np.zeros(len(priors))
        self.hypotheses: list[Hypothesis] = []
        self.warnings: list[str] = []
        self.is_settled = False
        self._noise = noise
        self._even: LogVariances | None = None
        self._linear = linear
        self._sharpening = False
        self._likely: LogVariances | None = None
        self._order_is_given = any(one.order for one in given)
        self._given = given_log_variances(priors, given)

    def settings(self) -> dict[str, Setting]:
        """The choice, as the settings that would repeat it."""
        found: dict[str, Setting] = {}
        even = self.log_variances if self._even is None else self._even
        for prior, log_variance in zip(self.priors, even, strict=True):
            prefix = f"{prior.block.path}." if len(self.priors) > 1 else ""
            found[f"{prefix}smoothing"] = float(np.exp(_log_unit(prior.block) - log_variance))
            found[f"{prefix}order"] = prior.order
        return found

    def penalty(self, x: Vector) -> float:
        penalties = [prior.penalty(x) for prior in self.priors]
        return float(penalties @ np.exp(-self.log_variances))

    def settle(
        self,
        priors: Sequence[Prior],
        log_variances: LogVariances,
        even: LogVariances,
        hypotheses: list[Hypothesis],
    ) -> None:
        """`even` is what the settings report."""
        self.priors = list(priors)
        self.log_variances = log_variances
        self.hypotheses = hypotheses
        self.is_settled = True
        self._even = even

    def sharpen(self, x: Vector) -> None:
        """Reweight the sharp functions. From now on no given smoothing applies."""
        self._sharpening = True
        self.priors = [prior.sharpened(x) if prior.block.sharp else prior for prior in self.priors]

    def choose(self, problem: LeastSquares, rise: float | None) -> tuple[Reml, bool]:
        """Choose the log prior variances by REML.

        Continuation lets them `rise` by so much only. Returns the likelihood of the chosen priors,
        and True if that capped a variance.
        """
        capped = False
        if self._linear and self._likely is None:
            reml, likely = self._choose_order(problem)
        else:
            reml = self.likelihood(problem)
            ceiling = None if rise is None else self._last_likely(reml) + rise
            likely = reml.most_likely(self._likely, ceiling)
            capped = ceiling is not None and bool(np.any(likely > ceiling - _AT_CEILING))
            self.hypotheses = [Hypothesis(1.0, self.priors, likely)]
        if self._sharpening:
            # The likelihood does not charge a jump for having chosen its place. This does, as BIC.
            charges = [np.log(max(len(p.knots), 3)) if p.block.sharp else 1 for p in self.priors]
            chosen = likely - np.log(charges)
            self.hypotheses = []
        else:
            chosen = reml.cross_validated(likely)
        if self._likely is None or np.max(np.abs(chosen - self.log_variances)) > _LEAST_CHANGE:
            self.log_variances = chosen
        self._likely = likely
        if not (self._sharpening or np.isnan(self._given).all()):
            capped = self._impose_given(chosen, capped)
        return reml, capped

    def resume(self, settings: Mapping[str, Setting]) -> None:
        """Start from the choice that an earlier fit reported."""
        names = [name for name in self.settings() if name.endswith("smoothing")]
        earlier = [GivenSmoothing(one, None) for name in names if is_number(one := settings[name])]
        self.log_variances = self._likely = given_log_variances(self.priors, earlier)

    def likelihood(self, problem: LeastSquares) -> Reml:
        return Reml(self._noise, problem, self.priors, redundancy(self._noise, problem))

    def _last_likely(self, reml: Reml) -> LogVariances:
        return reml.stiffest + _CONTINUATION_START if self._likely is None else self._likely

    def _impose_given(self, chosen: LogVariances, capped: bool) -> bool:
        """Put the user's values in place of the data's. Returns True if one is still capped."""
        if not is_same(self._given, chosen):
            self.hypotheses = []
        left_to_data = np.isnan(self._given)
        capped = capped and bool(np.any(left_to_data | (chosen < self._given)))
        given = np.fmin(self._given, chosen) if capped else self._given
        self.log_variances = np.where(left_to_data, self.log_variances, given)
        return capped

    def _choose_order(self, problem: LeastSquares) -> tuple[Reml, LogVariances]:
        """Weigh order 1 against 2 in a linear problem, and find the winner's most likely log λ."""
        options = [
            [dataclasses.replace(p, order=1 if p.block.sharp else order) for p in self.priors]
            for order in (1, 2)
        ]
        remls = [Reml(self._noise, problem, priors) for priors in options]
        likely = [reml.most_likely(None) for reml in remls]
        lead = np.nan_to_num(remls[0].deviance(likely[0]) - remls[1].deviance(likely[1]))
        # The probability of order 2, 1 / (1 + exp(-lead / 2)), in a form that cannot overflow.
        second = (1 + np.tanh(lead / 4)) / 2
        best = 1 if lead > -ORDER_2_ALLOWANCE else 0
        if self._may_take(options[best], remls[best], likely[best]):
            self.priors = options[best]
            self.hypotheses = list(map(Hypothesis, (1 - second, second), options, likely))
            return remls[best], likely[best]
        reml = Reml(self._noise, problem, self.priors)
        found = reml.most_likely(None)
        self.hypotheses = [Hypothesis(1.0, self.priors, found)]
        return reml, found

    def _may_take(self, priors: Sequence[Prior], reml: Reml, likely: LogVariances) -> bool:
        """Whether the user's settings allow the orders that the data prefer."""
        if all(new.order == old.order for new, old in zip(priors, self.priors, strict=True)):
            return True
        if self._order_is_given:
            return False
        # A smoothing means nothing without its order. Only the data's own implies theirs.
        if np.isnan(self._given).all() or is_same(self._given, reml.cross_validated(likely)):
            return True
        self.warnings.append(
            "The smoothing was given without an order, so it weighs the slope (order 1), though "
            "the data prefer order 2. Give the order too, as a result's settings report it."
        )
        return False
