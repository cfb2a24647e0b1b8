"""How smooth the flux is, across the face and in time, as the frames themselves say.

Each pattern's amplitude is the random walk of a log (`objective/prior.py`), whose step k has the
variance λ wₖ. A group has its own λ and noise level, which is the smoothing across the face. The
weights w are those of `kalman/local_smoothing.py`, and are shared by all, as is the order. All
maximise the marginal likelihood of the groups' sketches.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffheat.inverse.camera.columns import (
    ColumnEstimate,
    ColumnEvidence,
    FrameWhitening,
    column_estimate,
    column_evidence,
)
from diffheat.inverse.camera.groups import Groups
from diffheat.inverse.camera.noise import FrameNoise
from diffheat.inverse.methods.kalman.least_squares import Disturbances
from diffheat.inverse.methods.kalman.local_smoothing import (
    CLOSING,
    OPENING,
    VarianceProfile,
    can_adapt,
    event_charge,
)
from diffheat.inverse.objective.parameters import Block, Scale
from diffheat.inverse.objective.prior import Prior
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.batching import side_by_side
from diffheat.numerics.state_space import StateSpace, respond
from diffheat.numerics.stored_programs import compiled

Found = TypeVar("Found", ColumnEstimate, ColumnEvidence)
ByGroup = Float[np.ndarray, "groups"]

# Groups go through the filter so many at a time, so that one size is compiled.
_BATCH = 4
# The values of log λ that are tried, from that at which the prior explains a group's activity.
_SCAN = np.arange(-3.0, 22.0, 4.0)
_REFINEMENTS = 2
# One of MacKay's steps changes log λ by no more than this.
_LARGEST_STEP = 3.0
# A quiet group holds a signal if that lowers the deviance by this. Noise does so once in 1,000.
_SIGNIFICANT = 10.0
# A wall that passes under this share of a pattern to the camera would magnify any fault of it.
_FAINT = 0.1
_AT_REST = 1e-20  # of the variance of a step
_TINY = 1e-300


@compiled
def _evidences(
    whitening: FrameWhitening, walls: StateSpace, walks: AnyArray, readings: AnyArray
) -> ColumnEvidence:
    return jax.vmap(column_evidence, (0, 0, None, 0))(walls, walks, whitening, readings)


@compiled
def _estimates(
    whitening: FrameWhitening, walls: StateSpace, walks: AnyArray, readings: AnyArray
) -> ColumnEstimate:
    return jax.vmap(column_estimate, (0, 0, None, 0))(walls, walks, whitening, readings)


@compiled
def _effects(walls: StateSpace, flux: Float[Array, "times 1"]) -> Float[Array, "nodes 2"]:
    """The sum of squares of each output of each wall, about its mean."""
    outputs = jax.vmap(respond, (0, None))(walls, flux[:, :, None])[..., 0]
    return len(flux) * outputs.var(axis=1)


def resting_prior(times: Float[np.ndarray, "times"], rest_frames: int) -> Prior:
    """The even prior of order 1 on a flux that stands still for so many frames."""
    block = Block(Scale(None, None, 1.0), (times,), "", (), ("time",), 0, "W/m²")
    restraint = np.where(np.arange(1, len(times)) < rest_frames, _AT_REST, 1.0)
    return Prior(block, np.arange(len(times)), 1, restraint=restraint)


class Sketches(NamedTuple):
    """All that the search knows. `walls` has one for each of the `nodes` κ², on its first axis.

    The `history` is a `resting_prior`.
    """

    groups: Groups
    readings: Float[np.ndarray, "groups times columns"]
    walls: StateSpace
    nodes: Float[np.ndarray, "nodes"]
    noise: FrameNoise
    history: Prior

    def walks(self, prior: Prior, log_variances: ByGroup) -> Float[np.ndarray, "groups 2 times"]:
        """The first value is as free as the rest, unless a rest shows that it has no pattern."""
        walks = np.repeat(prior.walk()[None, :, :, 0], len(log_variances), axis=0)
        is_free = (self.groups.rings == 0) | (np.ravel(prior.restraint)[0] == 1)
        walks[:, 0, 0] = is_free * np.ptp(prior.axis) ** (prior.order - 0.5)
        return walks * np.exp(log_variances / 2)[:, None, None]

    def _each(
        self,
        function: Callable[..., Found],
        walks: Float[np.ndarray, "groups 2 times"],
        chosen: Int[np.ndarray, "some"],
    ) -> Found:
        def run(batch: Int[np.ndarray, "batch"]) -> Found:
            walls = jax.tree.map(lambda one: one[self.groups.nodes[batch]], self.walls)
            found = function(self.noise.whitening, walls, walks[batch], self.readings[batch])
            return jax.device_get(found)

        padded = np.resize(chosen, len(chosen) + -len(chosen) % _BATCH)
        first, *others = padded.reshape(-1, _BATCH)
        parts = [run(first), *side_by_side(run, others)]
        return jax.tree.map(lambda *rows: np.concatenate(rows)[: len(chosen)], *parts)

    def evidence(
        self, prior: Prior, log_variances: ByGroup, chosen: Int[np.ndarray, "some"]
    ) -> ColumnEvidence:
        return self._each(_evidences, self.walks(prior, log_variances), chosen)

    def estimate(
        self, prior: Prior, log_variances: ByGroup, chosen: Int[np.ndarray, "some"]
    ) -> ColumnEstimate:
        return self._each(_estimates, self.walks(prior, log_variances), chosen)

    def _contrasts(self, chosen: Int[np.ndarray, "some"]) -> ByGroup:
        return self.groups.columns[chosen] * (np.sum(self.noise.whitening.observed) - 1.0)

    def noise_variances(self, evidence: ColumnEvidence, chosen: Int[np.ndarray, "some"]) -> ByGroup:
        """Each group has its own, since flicker and a blurred noise favour some patterns."""
        likely = np.sum(evidence.costs, axis=1) / self._contrasts(chosen)
        return np.maximum(likely, self.noise.least**2)

    def deviances(self, evidence: ColumnEvidence, chosen: Int[np.ndarray, "some"]) -> ByGroup:
        variances = self.noise_variances(evidence, chosen)
        misfit = np.sum(evidence.costs, axis=1) / variances
        sizes = self._contrasts(chosen) * np.log(variances)
        return np.nan_to_num(
            misfit + sizes + self.groups.columns[chosen] * evidence.logdet, nan=np.inf
        )


class FaceSmoothing(NamedTuple):
    """The `prior`'s order and weights, and each group's log λ. The `resolved` are estimated.

    The others have the most variance that could have gone unseen. The band allows for the bolder
    weights of the `doubt`.
    """

    prior: Prior
    doubt: Prior
    log_variances: ByGroup
    resolved: Bool[np.ndarray, "groups"]
    score: float


class _OrderSearch:
    """For a walk of one order. `ceilings` bound log λ."""

    def __init__(self, sketches: Sketches, order: int) -> None:
        self._sketches = sketches
        self._even = prior = dataclasses.replace(sketches.history, order=order)
        groups = sketches.groups
        smooth = 1 - prior.half_cosine()
        effects = np.asarray(_effects(sketches.walls, smooth))[groups.nodes]
        unrestrained = dataclasses.replace(prior, restraint=1.0)
        penalty = np.sum(unrestrained.rows(smooth[:, :, None]) ** 2)
        self.stiffest = np.log(penalty / np.maximum(effects[:, 0], _TINY))
        self.is_faint = (effects[:, 0] < _FAINT**2 * effects[:, 1]) & (groups.rings > 0)
        self.log_variances = self.stiffest + np.log(groups.activity)
        self.ceilings = np.full(len(groups.rings), np.inf)

    def scan(self, chosen: Int[np.ndarray, "some"]) -> ByGroup:
        """Move each to its best of the scan, and return the deviances there."""
        sketches = self._sketches
        tried = np.minimum(self.log_variances + _SCAN[:, None], self.ceilings)
        deviances = np.array(
            [
                sketches.deviances(sketches.evidence(self._even, one, chosen), chosen)
                for one in tried
            ]
        )
        self.log_variances[chosen] = tried[deviances.argmin(axis=0), chosen]
        return deviances.min(axis=0)

    def _step(
        self, prior: Prior, chosen: Int[np.ndarray, "some"], keeps_level: bool
    ) -> tuple[Disturbances, float]:
        """MacKay's step for each λ. Returns what the sketches said before it, as of one column."""
        sketches = self._sketches
        found = sketches.estimate(prior, self.log_variances, chosen)
        variances = sketches.noise_variances(found.evidence, chosen)
        steps = np.asarray(found.disturbance)
        squares = np.sum(steps**2, axis=2) / variances[:, None]
        leverage = np.asarray(found.leverage) * sketches.groups.columns[chosen, None]
        moves = np.log((squares.sum(axis=1) + _TINY) / (leverage.sum(axis=1) + _TINY))
        if keeps_level:  # the weights take what all have in common
            moves -= np.log((squares.sum() + _TINY) / (leverage.sum() + _TINY))
        moved = self.log_variances[chosen] + np.clip(moves, -_LARGEST_STEP, _LARGEST_STEP)
        self.log_variances[chosen] = np.minimum(moved, self.ceilings[chosen])
        typical = leverage.sum(axis=1) @ found.leverage.sum(axis=1) / (leverage.sum() + _TINY)
        columns = (leverage.sum() + _TINY) / (typical + _TINY)
        squares, leverage = (one.sum(axis=0)[1:] / columns for one in (squares, leverage))
        deviance = float(sketches.deviances(found.evidence, chosen).sum())
        return Disturbances(np.sqrt(squares), squares, leverage), deviance

    def refined(self, resolved: Bool[np.ndarray, "groups"]) -> FaceSmoothing:
        """With even weights, or with local ones if their events repay their charges."""
        chosen = np.flatnonzero(resolved)
        prior = self._even
        for _ in range(_REFINEMENTS + 1):
            found, deviance = self._step(prior, chosen, keeps_level=False)
        even = FaceSmoothing(prior, prior, self.log_variances.copy(), resolved, deviance)
        if not can_adapt(prior):
            return even
        profile = VarianceProfile.even(prior, found, 1.0)
        for divisor in (*OPENING, *CLOSING):
            profile = profile.updated(found, 1.0, divisor)
            prior = dataclasses.replace(prior, weights=profile.weights)
            found, deviance = self._step(prior, chosen, keeps_level=True)
        score = deviance + event_charge(len(prior.knots)) * profile.events(found)
        if not score < even.score:
            return even
        doubt = dataclasses.replace(prior, weights=profile.bold_weights(found))
        return FaceSmoothing(prior, doubt, self.log_variances.copy(), resolved, score)

    def bound_by_wider_patterns(self, resolved: Bool[np.ndarray, "groups"]) -> None:
        """No quiet or faint group may have more variance than the wider patterns before it."""
        groups = self._sketches.groups
        for ring in np.unique(groups.rings)[1:]:
            last = groups.rings[resolved & (groups.rings < ring)].max()
            wider = resolved & (groups.rings == last)
            bound = self.log_variances[wider].max()
            own = (groups.rings == ring) & (self.is_faint | (groups.classes == 0) | ~resolved)
            self.ceilings[own] = bound
            self.log_variances[own] = np.minimum(self.log_variances[own], bound)


def choose_smoothing(sketches: Sketches) -> FaceSmoothing:
    groups = sketches.groups
    everyone = np.arange(len(groups.rings))
    with np.errstate(all="ignore"):
        rough, smooth = (_OrderSearch(sketches, order) for order in (1, 2))
        nothing = sketches.evidence(sketches.history, np.full(len(everyone), -np.inf), everyone)
        without = sketches.deviances(nothing, everyone)
        resolved = (without - rough.scan(everyone) > _SIGNIFICANT) | (groups.rings == 0)
        smooth.scan(np.flatnonzero(resolved))
        found = []
        for search in (rough, smooth):
            search.bound_by_wider_patterns(resolved)
            found.append((search.refined(resolved), search))
        best, search = min(found, key=lambda pair: pair[0].score)
    most = np.minimum(search.stiffest - np.log(np.mean(best.prior.weights)), search.ceilings)
    return best._replace(log_variances=np.where(resolved, best.log_variances, most))
