"""The likelihood and the estimate of every group, from its sketch, under any prior."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from diffheat.inverse.camera.columns import (
    ColumnEstimate,
    ColumnEvidence,
    FrameWhitening,
    column_estimate,
    column_evidence,
)
from diffheat.inverse.camera.groups import Groups
from diffheat.inverse.camera.noise import FrameNoise
from diffheat.inverse.objective.parameters import Block, Scale
from diffheat.inverse.objective.prior import Prior
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.batching import side_by_side
from diffheat.numerics.state_space import StateSpace, respond
from diffheat.numerics.stored_programs import compiled
from diffheat.solvers.walls.linear import HEATED, SEEN

Found = TypeVar("Found", ColumnEstimate, ColumnEvidence)
ByGroup = Float[np.ndarray, "groups"]

# Groups go through the filter so many at a time, so that one size is compiled.
_BATCH = 4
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
def wall_effects(walls: StateSpace, flux: Float[Array, "times 1"]) -> Float[Array, "nodes 2"]:
    """The sum of squares of each output of each wall, about its mean."""
    outputs = jax.vmap(respond, (0, None))(walls, flux[:, :, None])[..., 0]
    return len(flux) * outputs.var(axis=1)


def passed_shares(walls: StateSpace, history: Prior) -> Float[np.ndarray, "nodes"]:
    """Under a slow flux, the change of the face that is seen over that of the heated one."""
    effects = np.asarray(wall_effects(walls, 1 - history.half_cosine()))
    return np.sqrt(effects[:, SEEN] / (effects[:, HEATED] + _TINY))


def resting_prior(times: Float[np.ndarray, "times"], rest_frames: int) -> Prior:
    """The even prior of order 1 on a flux that stands still for so many frames."""
    block = Block(Scale(None, None, 1.0), (times,), "", (), ("time",), 0, "W/m²")
    restraint = np.where(np.arange(1, len(times)) < rest_frames, _AT_REST, 1.0)
    return Prior(block, np.arange(len(times)), 1, restraint=restraint)


class Sketches(NamedTuple):
    """All that the search knows. `walls` has one for each of the `nodes` κ², on its first axis.

    The `history` is a `resting_prior`, and `noisiest` the most noise that each group may have.
    """

    groups: Groups
    readings: Float[np.ndarray, "groups times columns"]
    walls: StateSpace
    nodes: Float[np.ndarray, "nodes"]
    noise: FrameNoise
    noisiest: ByGroup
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
        parts = side_by_side(run, padded.reshape(-1, _BATCH))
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
        return np.clip(likely, self.noise.least**2, self.noisiest[chosen] ** 2)

    def deviances(self, evidence: ColumnEvidence, chosen: Int[np.ndarray, "some"]) -> ByGroup:
        variances = self.noise_variances(evidence, chosen)
        misfit = np.sum(evidence.costs, axis=1) / variances
        sizes = self._contrasts(chosen) * np.log(variances)
        return np.nan_to_num(
            misfit + sizes + self.groups.columns[chosen] * evidence.logdet, nan=np.inf
        )
