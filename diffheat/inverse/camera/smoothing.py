"""How smooth the flux is, across the face and in time, as the frames themselves say.

Each pattern's amplitude is the random walk of a log (`objective/prior.py`), whose step k has the
variance λ wₖ. A group has its own λ and noise level, which is the smoothing across the face. The
weights w are those of `kalman/local_smoothing.py`, and are shared by all, as is the order. λ and w
maximise the marginal likelihood of the groups' sketches.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from diffheat.errors import SolverError
from diffheat.inverse.camera.columns import (
    ColumnEvidence,
)
from diffheat.inverse.camera.groups import Groups
from diffheat.inverse.camera.sketches import ByGroup, Sketches, wall_effects
from diffheat.inverse.methods.kalman.least_squares import Disturbances
from diffheat.inverse.methods.kalman.local_smoothing import (
    CLOSING,
    OPENING,
    VarianceProfile,
    can_adapt,
    event_charge,
)
from diffheat.inverse.objective.prior import Prior
from diffheat.solvers.walls.linear import SEEN

# The values of log λ that are tried, from that at which the prior explains a group's activity.
_SCAN = np.arange(-3.0, 22.0, 4.0)
_REFINEMENTS = 2
# One of MacKay's steps changes log λ by no more than this.
_LARGEST_STEP = 3.0
# A quiet group holds a signal if that lowers the deviance by this. Noise does so once in 1,000.
_SIGNIFICANT = 10.0
# Kim and Gu's charge for a degree of freedom, as in `kalman/reml.py`.
_FREEDOM_CHARGE = 2.8
# A spectrum has turned once its logarithm has risen by this. That of a point is flat.
_UPTURN = 1.5
_TINY = 1e-300


class FaceSmoothing(NamedTuple):
    """The `prior`'s order and weights, and each group's log λ. The `resolved` are estimated.

    The others have the most variance that could have gone unseen. The band allows for the bolder
    weights of the `doubt`.
    """

    prior: Prior
    doubt: Prior
    log_variances: ByGroup
    resolved: Bool[np.ndarray, "groups"]
    has_false_detail: bool = False


class _OrderSearch:
    """For a walk of one order. `ceilings` bound log λ."""

    def __init__(self, sketches: Sketches, order: int) -> None:
        self._sketches = sketches
        self._even = prior = dataclasses.replace(sketches.history, order=order)
        groups = sketches.groups
        smooth = 1 - prior.half_cosine()
        effects = np.asarray(wall_effects(sketches.walls, smooth))[groups.nodes]
        unrestrained = dataclasses.replace(prior, restraint=1.0)
        penalty = np.sum(unrestrained.rows(smooth[:, :, None]) ** 2)
        self.stiffest = np.log(penalty / np.maximum(effects[:, SEEN], _TINY))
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

    def refined(self, resolved: Bool[np.ndarray, "groups"]) -> tuple[FaceSmoothing, float]:
        """With even weights, or with local ones if their events repay their charges; and those."""
        chosen = np.flatnonzero(resolved)
        prior = self._even
        for _ in range(_REFINEMENTS + 1):
            found, deviance = self._step(prior, chosen, keeps_level=False)
        even, to_beat = FaceSmoothing(prior, prior, self.log_variances.copy(), resolved), deviance
        if not can_adapt(prior):
            return even, 0.0
        profile = VarianceProfile.even(prior, found, 1.0)
        for divisor in (*OPENING, *CLOSING):
            profile = profile.updated(found, 1.0, divisor)
            prior = dataclasses.replace(prior, weights=profile.weights)
            found, deviance = self._step(prior, chosen, keeps_level=True)
        charges = event_charge(len(prior.knots)) * profile.events(found)
        if not deviance + charges < to_beat:
            return even, 0.0
        doubt = dataclasses.replace(prior, weights=profile.bold_weights(found))
        return FaceSmoothing(prior, doubt, self.log_variances.copy(), resolved), charges

    def bound_by_wider_patterns(self, resolved: Bool[np.ndarray, "groups"]) -> None:
        """No quiet or faint group may have more variance than the wider patterns before it."""
        groups = self._sketches.groups
        for ring in np.unique(groups.rings)[1:]:
            last = groups.rings[resolved & (groups.rings < ring)].max()
            wider = resolved & (groups.rings == last)
            bound = self.log_variances[wider].max()
            own = (groups.rings == ring) & (groups.is_faint | (groups.classes == 0) | ~resolved)
            self.ceilings[own] = bound
            self.log_variances[own] = np.minimum(self.log_variances[own], bound)


def _prediction_error(sketches: Sketches, smoothing: FaceSmoothing) -> float:
    """Akaike's criterion. The likelihood would choose the order by how far a walk may stray."""
    chosen = np.flatnonzero(smoothing.resolved)
    found = sketches.estimate(smoothing.prior, smoothing.log_variances, chosen)
    misfits = found.evidence.costs - np.sum(found.disturbance**2, axis=1)
    freedom = _FREEDOM_CHARGE * np.sum(found.leverage, axis=1)
    return float(sketches.deviances(ColumnEvidence(misfits, freedom), chosen).sum())


def _false_detail(
    groups: Groups, resolved: Bool[np.ndarray, "groups"], sizes: ByGroup
) -> Bool[np.ndarray, "groups"]:
    """The groups that cannot have come through the wall. `sizes` are their fluxes' log λ.

    A kink in the frames, as where heat crosses their edge, is magnified ever more in the faint
    rings. So the flux's spectrum turns and rises, and all from the turn on is false.
    """
    rings = np.unique(groups.rings[resolved])
    tops = np.array([sizes[resolved & (groups.rings == ring)].max() for ring in rings])
    is_faint, is_dark = (
        np.isin(rings, groups.rings[one]) for one in (groups.is_faint, groups.is_dark)
    )
    lowest = np.minimum.accumulate(np.where(is_faint, tops, np.inf))
    if not np.any(rises := is_dark & (tops > lowest + _UPTURN)):
        return np.zeros_like(resolved)
    turn = rings[np.argmax(lowest == lowest[np.argmax(rises)])]
    return groups.is_faint & (groups.rings >= turn)


def choose_smoothing(sketches: Sketches) -> FaceSmoothing:
    groups = sketches.groups
    everyone = np.arange(len(groups.rings))
    with np.errstate(all="ignore"):
        rough, smooth = (_OrderSearch(sketches, order) for order in (1, 2))
        nothing = sketches.evidence(sketches.history, np.full(len(everyone), -np.inf), everyone)
        without = sketches.deviances(nothing, everyone)
        is_seen = without - rough.scan(everyone) > _SIGNIFICANT
        resolved = (is_seen & groups.is_credible) | (groups.rings == 0)
        is_false = _false_detail(groups, resolved, rough.stiffest + np.log(groups.activity))
        resolved &= ~is_false
        smooth.scan(np.flatnonzero(resolved))
        found = []
        for search in (rough, smooth):
            search.bound_by_wider_patterns(resolved)
            smoothing, charges = search.refined(resolved)
            found.append((_prediction_error(sketches, smoothing) + charges, smoothing, search))
    error, best, search = min(found, key=lambda one: one[0])
    if not np.isfinite(error):
        raise SolverError(
            "The frames say nothing of the flux. Check that heat can cross the wall within the "
            "record, and that lengths are in metres and times in seconds."
        )
    most = np.minimum(search.stiffest - np.log(np.mean(best.prior.weights)), search.ceilings)
    return best._replace(
        log_variances=np.where(resolved, best.log_variances, most),
        has_false_detail=bool(is_false.any()),
    )
