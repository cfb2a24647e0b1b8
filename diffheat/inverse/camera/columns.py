"""The Kalman smoother of a log, on columns of readings that share a wall, a prior and a noise.

Each column has an offset of its own. A column of ones goes through the filter beside them, and
least squares on the whitened data finds the offsets, as in `kalman/least_squares.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffheat.inverse.methods.kalman.filter import FilterProblem, Walk, Whitened, smooth, whiten
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.state_space import StateSpace
from diffheat.solvers.walls.linear import SEEN


class FrameWhitening(NamedTuple):
    """`taps` on the `earlier` frames, each frame's own first, whiten the noise of any pixel."""

    taps: Float[AnyArray, "times taps"]
    earlier: Int[AnyArray, "times taps"]
    observed: Bool[AnyArray, "times"]


class ColumnEvidence(NamedTuple):
    """As `Evidence`, with a cost for each column."""

    costs: Float[AnyArray, "*groups columns"]
    logdet: Float[AnyArray, "*groups"]


class ColumnEstimate(NamedTuple):
    """As `Smoothed`, for noise of variance 1 and with the offsets found."""

    flux: Float[AnyArray, "*groups times columns"]
    variance: Float[AnyArray, "*groups times"]
    disturbance: Float[AnyArray, "*groups times columns"]
    leverage: Float[AnyArray, "*groups times"]
    evidence: ColumnEvidence


def _filter_problem(
    wall: StateSpace,
    walk: Float[AnyArray, "2 times"],
    whitening: FrameWhitening,
    readings: Float[AnyArray, "times columns"],
) -> FilterProblem:
    seen = slice(SEEN, SEEN + 1)
    steps = wall.steps._replace(direct=wall.steps.direct[:, seen])
    model = StateSpace(steps, wall.output[seen], whitening.observed[:, None])
    data = jnp.pad(readings, ((0, 0), (1, 0)), constant_values=1)
    white = jnp.sum(whitening.taps[:, :, None] * data[whitening.earlier], axis=1)
    level, slope = walk[:, :, None]
    return FilterProblem(
        model, Walk(level, slope, np.ones((1, 1))), whitening.taps[:, None], white[:, None]
    )


def _offsets(white: Whitened) -> tuple[Float[Array, "columns"], Float[Array, ""], ColumnEvidence]:
    """The offsets, their precision, and the evidence without them."""
    ones, data = white.data[:, :1], white.data[:, 1:]
    precision = jnp.sum(ones**2)
    offsets = jnp.sum(ones * data, axis=0) / precision
    costs = jnp.sum((data - ones * offsets[None]) ** 2, axis=0)
    return offsets, precision, ColumnEvidence(costs, white.logdet + jnp.log(precision))


def column_evidence(
    wall: StateSpace,
    walk: Float[AnyArray, "2 times"],
    whitening: FrameWhitening,
    readings: Float[AnyArray, "times columns"],
) -> ColumnEvidence:
    """`walk` holds the deviations of the flux's steps, and of its slope's, over the noise's."""
    return _offsets(whiten(_filter_problem(wall, walk, whitening, readings)))[2]


def column_estimate(
    wall: StateSpace,
    walk: Float[AnyArray, "2 times"],
    whitening: FrameWhitening,
    readings: Float[AnyArray, "times columns"],
) -> ColumnEstimate:
    white, found = smooth(_filter_problem(wall, walk, whitening, readings))
    offsets, precision, evidence = _offsets(white)
    mean, disturbance = found.mean[:, 0], found.disturbance[:, 0]
    return ColumnEstimate(
        flux=mean[:, 1:] - mean[:, :1] * offsets[None],
        variance=jnp.maximum(found.variance[:, 0], 0) + mean[:, 0] ** 2 / precision,
        disturbance=disturbance[:, 1:] - disturbance[:, :1] * offsets[None],
        leverage=jnp.maximum(found.leverage[:, 0] - disturbance[:, 0] ** 2 / precision, 0),
        evidence=evidence,
    )
