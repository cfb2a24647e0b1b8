"""The last choice of the priors: between the orders, and between even and local smoothing.

It is made on the problem linearised at the even estimate. Each candidate's score is its deviance
with its charges, and its probability is proportional to exp(-score / 2).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diffheat.inverse.methods.kalman.least_squares import LeastSquares
from diffheat.inverse.methods.kalman.local_smoothing import LocalFit, adapt, can_adapt
from diffheat.inverse.methods.kalman.reml import Reml
from diffheat.inverse.methods.kalman.smoothing import (
    ORDER_2_ALLOWANCE,
    GivenSmoothing,
    Hypothesis,
    Smoothing,
    given_log_variances,
    is_same,
)
from diffheat.inverse.objective.noise.model import NoiseModel
from diffheat.inverse.objective.prior import LogVariances, Prior

# The charges for events are rough, so a lead between even and local counts for this much only.
_TRUST_IN_CHARGES = 1 / 4
# Cross-validation's log λ scatters by about this. Where it is lower still than the most likely, the
# function is smoother than the prior supposes, and the band follows it the rest of the way.
_SCATTER_OF_GCV = 1.0


class Candidate(NamedTuple):
    """Even priors at their most `likely` log variances, or the `local` fit that started there."""

    reml: Reml
    priors: Sequence[Prior]
    likely: LogVariances
    local: LocalFit | None = None

    @property
    def score(self) -> float:
        return self.local.score if self.local else self.reml.deviance(self.likely)

    @property
    def handicapped(self) -> float:
        has_order_2 = any(prior.order == 2 for prior in self.priors if prior.block.is_history)
        return self.score - ORDER_2_ALLOWANCE * has_order_2

    def obeys(self, given: Sequence[GivenSmoothing]) -> bool:
        return all(own.order in (None, p.order) for own, p in zip(given, self.priors, strict=True))

    def hypotheses(self, probability: float) -> list[Hypothesis]:
        options = self.local.doubts if self.local else [self.priors]
        return [Hypothesis(probability / len(options), one, self.likely) for one in options]


def _with_orders(priors: Sequence[Prior], orders: Sequence[int | None]) -> list[Prior]:
    return [
        dataclasses.replace(prior, order=order or prior.order)
        for prior, order in zip(priors, orders, strict=True)
    ]


def _orders(priors: Sequence[Prior]) -> tuple[int, ...]:
    return tuple(prior.order for prior in priors)


def _options(priors: Sequence[Prior], given: Sequence[GivenSmoothing]) -> list[list[Prior]]:
    """Order 2 is tried for histories without bounds. A logarithm would run away with it."""
    even = [dataclasses.replace(prior, weights=1.0) for prior in priors]
    is_free = [can_adapt(prior) and prior.block.scale.is_linear for prior in priors]
    options = [_with_orders(even, [order * free for free in is_free]) for order in (2, 1)]
    options += [_with_orders(one, [own.order for own in given]) for one in options]
    return list({_orders(one): one for one in options}.values())


def candidates(
    noise: NoiseModel,
    problem: LeastSquares,
    priors: Sequence[Prior],
    given: Sequence[GivenSmoothing],
    known: Sequence[Hypothesis] = (),
) -> list[Candidate]:
    """Each order, even and local. The `known` hypotheses are even ones for this very `problem`."""
    likely = {_orders(one.priors): one.log_variances for one in known}
    found = []
    for own in _options(priors, given):
        reml = Reml(noise, problem, own)
        at = likely[_orders(own)] if _orders(own) in likely else reml.most_likely(None)
        found.append(Candidate(reml, own, at))
    for even in list(found):
        rivals = [one.score for one in found if one.obeys(given) or not even.obeys(given)]
        if local := adapt(even.reml, even.priors, even.likely, min(rivals)):
            found.append(even._replace(local=local))
    return found


def _probabilities(options: Sequence[Candidate]) -> list[float]:
    """Each order has that of its best candidate, and shares it between even and local."""
    scores = np.nan_to_num([one.score for one in options], posinf=1e300)
    orders = [_orders(one.priors) for one in options]
    alike = np.array([[one == other for other in orders] for one in orders])
    best = np.where(alike, scores, np.inf).min(axis=1)
    shares = np.exp(_TRUST_IN_CHARGES * (best - scores) / 2)
    odds = np.exp((best.min() - best) / 2) * shares / (alike @ shares)
    return (odds / odds.sum()).tolist()


def settle(
    smoothing: Smoothing, options: Sequence[Candidate], given: Sequence[GivenSmoothing]
) -> None:
    """On the best of the `options`. A given smoothing scales all of a function's variances."""
    allowed = [one for one in options if one.obeys(given)]
    best = min(allowed, key=lambda one: one.handicapped)
    even = best.reml.cross_validated(best.likely)
    wanted = given_log_variances(best.priors, given)
    shift = np.nan_to_num(wanted - even)
    log_variances = (best.likely if best.local else even) + shift
    if not is_same(wanted, even):
        options = [best._replace(likely=log_variances)]
    elif best is not min(options, key=lambda one: one.handicapped):
        options = allowed
    probabilities = _probabilities(options)
    if not best.local and is_same(wanted, even):
        narrowed = best._replace(likely=np.minimum(best.likely, even + _SCATTER_OF_GCV))
        options = [narrowed if one is best else one for one in options]
    pairs = zip(options, probabilities, strict=True)
    hypotheses = [hypothesis for one, own in pairs for hypothesis in one.hypotheses(own)]
    priors = best.local.priors if best.local else best.priors
    smoothing.settle(priors, log_variances, even + shift, hypotheses)
