"""The Kalman filter and smoother of a linear system that is driven by a random walk.

The state is s = (x, u, v): the system's own n states, w inputs, and the inputs' slopes.

    v[k] = v[k-1] + noise,   u[k] = u[k-1] + dt v[k] + noise,
    x[k] = A x[k-1] + B0 u[k-1] + B1 u[k],   y[k] = C x[k] + D u[k] + noise of variance 1.

In short, s[k] = F s[k-1] + G e and y[k] = H s[k] + noise. The sensors of a sample are taken one by
one, so that nothing is inverted. Several columns of data go through one pass, since they share
their gains.

Bierman, Factorization Methods for Discrete Sequential Estimation (1977), has the filter and the
modified Bryson-Frazier smoother.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from diffheat.inverse.methods.kalman import parallel_filter
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.state_space import StateSpace, Steps, next_states, product

# The parallel form keeps several whole covariances for each sample, so it has a limit of size.
_PARALLEL_ENTRIES = 50_000_000
# The loop over the sensors is unrolled up to this many.
_UNROLLED_SENSORS = 3


class Walk(NamedTuple):
    """Process noise e ~ N(0, mixing mixingᵀ) adds `level` e to u and `slope` e to v."""

    level: Float[AnyArray, "times inputs"]
    slope: Float[AnyArray, "times inputs"]
    mixing: Float[AnyArray, "inputs inputs"]


class _StateMoments(NamedTuple):
    """The mean m and the covariance P of the state."""

    mean: Float[Array, "states columns"]
    covariance: Float[Array, "states states"]


class _Adjoint(NamedTuple):
    """What later readings say of the state: λ, and its information matrix Λ."""

    vector: Float[Array, "states columns"]
    information: Float[Array, "states states"]


class _FilterRow(NamedTuple):
    """What the filter is given at one sample. This and the next two are stacked over time."""

    step: Steps
    observed: Bool[AnyArray, "sensors"]
    level: Float[AnyArray, "inputs"]
    slope: Float[AnyArray, "inputs"]
    readings: Float[Array, "sensors columns"]


class _Update(NamedTuple):
    """For each sensor of a sample: the innovation ν, its variance S, and the gain K."""

    innovation: Float[Array, "*sensors columns"]
    variance: Float[Array, "*sensors"]
    gain: Float[Array, "*sensors states"]


class _Filtered(NamedTuple):
    """What the smoother needs of a sample: its updates, and u's rows of the predicted m and P."""

    updates: _Update
    input_mean: Float[Array, "inputs columns"]
    input_covariance: Float[Array, "inputs states"]


def _transition(
    step: Steps, states: Float[Array, "states columns"]
) -> Float[Array, "states columns"]:
    """F s."""
    n, w = step.after.shape
    x = states[:n]
    u = states[n : n + w]
    v = states[n + w :]
    new_u = u + step.width * v
    return jnp.concatenate([next_states(step, x, u, new_u), new_u, v])


def _output_rows(
    model: StateSpace, step: Steps, observed: Bool[AnyArray, "sensors"]
) -> Float[Array, "sensors states"]:
    """H, with zeros for a reading that is missing."""
    rows = jnp.concatenate([model.output, step.direct, jnp.zeros_like(step.direct)], axis=1)
    return jnp.where(observed[:, None], rows, 0)


def _forward(
    model: StateSpace,
    mixing: Float[AnyArray, "inputs inputs"],
    before: _StateMoments,
    row: _FilterRow,
) -> tuple[_StateMoments, _Filtered]:
    """One step of the filter.

    Predict:                  m = F m,   P = F P Fᵀ + G Gᵀ.
    Update, for each row h:   ν = y - h m,   S = 1 + h P hᵀ,   K = P hᵀ / S,
                              m += K ν,   P -= K h P.
    """
    step = row.step
    n, w = step.after.shape

    def update(
        moments: _StateMoments, sensor: tuple[Array, Array]
    ) -> tuple[_StateMoments, _Update]:
        output, reading = sensor
        cross = jnp.sum(moments.covariance * output[None], axis=1)
        variance = 1 + jnp.sum(cross * output)
        gain = cross / variance
        innovation = reading - jnp.sum(output[:, None] * moments.mean, axis=0)
        mean = moments.mean + gain[:, None] * innovation[None]
        covariance = moments.covariance - gain[:, None] * cross[None]
        return _StateMoments(mean, covariance), _Update(innovation, variance, gain)

    input_noise = (row.level + step.width * row.slope)[:, None] * mixing
    noise = jnp.concatenate(
        [product(step.after, input_noise), input_noise, row.slope[:, None] * mixing]
    )
    mean = _transition(step, before.mean)
    covariance = _transition(step, _transition(step, before.covariance).T)
    covariance = (covariance + covariance.T) / 2 + product(noise, noise.T)

    outputs = _output_rows(model, step, row.observed)
    readings = jnp.where(row.observed[:, None], row.readings, 0)
    unroll = len(outputs) <= _UNROLLED_SENSORS
    predicted = _StateMoments(mean, covariance)
    after, updates = jax.lax.scan(update, predicted, (outputs, readings), unroll=unroll)
    return after, _Filtered(updates, mean[n : n + w], covariance[n : n + w])


def _backward(
    model: StateSpace, after: _Adjoint, row: tuple[Steps, Bool[AnyArray, "sensors"], _Filtered]
) -> tuple[_Adjoint, tuple[Float[Array, "inputs columns"], Float[Array, "inputs"]]]:
    """One step of the smoother, which gives u's mean and variance. It needs no whole P.

    For each row h, last first:   λ = hᵀ ν / S + (I - K h)ᵀ λ,
                                  Λ = hᵀ h / S + (I - K h)ᵀ Λ (I - K h).
    Smooth the predicted state:   m + P λ,   P - P Λ P.
    Go back one sample:           λ = Fᵀ λ,   Λ = Fᵀ Λ F.
    """
    step, observed, filtered = row
    n, w = step.after.shape

    def undo(adjoint: _Adjoint, sensor: tuple[Array, _Update]) -> tuple[_Adjoint, None]:
        output, (innovation, variance, gain) = sensor
        pull = innovation / variance - jnp.sum(gain[:, None] * adjoint.vector, axis=0)
        cross = jnp.sum(adjoint.information * gain[None], axis=1)
        half = output * (1 / variance + jnp.sum(cross * gain)) / 2 - cross
        gained = output[:, None] * half[None] + half[:, None] * output[None]
        information = adjoint.information + gained
        return _Adjoint(adjoint.vector + output[:, None] * pull[None], information), None

    def transposed(states: Array) -> Array:
        return jax.linear_transpose(lambda s: _transition(step, s), states)(states)[0]

    outputs = _output_rows(model, step, observed)
    unroll = len(outputs) <= _UNROLLED_SENSORS
    now, _ = jax.lax.scan(undo, after, (outputs, filtered.updates), reverse=True, unroll=unroll)
    rows = filtered.input_covariance
    variance = jnp.diagonal(rows[:, n : n + w]) - jnp.sum(product(rows, now.information) * rows, 1)
    information = transposed(transposed(now.information).T)
    before = _Adjoint(transposed(now.vector), (information + information.T) / 2)
    return before, (filtered.input_mean + product(rows, now.vector), variance)


def _state_count(model: StateSpace) -> int:
    n, w = model.steps.after.shape[1:]
    return n + 2 * w


def _suits_parallel(model: StateSpace) -> bool:
    return len(model.observed) * _state_count(model) ** 2 <= _PARALLEL_ENTRIES


def _widened(columns: Float[Array, "... columns"], size: int) -> Float[Array, "... size+columns"]:
    """Columns of zeros put first, to go with a carry whose first columns are the identity."""
    return jnp.concatenate([jnp.zeros((*columns.shape[:-1], size)), columns], axis=-1)


def _filter(
    model: StateSpace, walk: Walk, data: Float[Array, "times sensors columns"], parallel: bool
) -> _Filtered:
    size = _state_count(model)
    step = functools.partial(_forward, model, walk.mixing)
    rest = _StateMoments(jnp.zeros((size, data.shape[2])), jnp.zeros((size, size)))
    rows = _FilterRow(model.steps, model.observed, walk.level, walk.slope, data)
    if not (parallel and _suits_parallel(model)):
        return jax.lax.scan(step, rest, rows)[1]
    # A step from each unit state, known exactly, shows how that step depends on its start.
    units = rest._replace(mean=jnp.eye(size, size + data.shape[2]))
    wide = rows._replace(readings=_widened(data, size))
    maps, filtered = jax.vmap(step, (None, 0))(units, wide)
    white = _whitened(filtered.updates)
    before = _StateMoments(*parallel_filter.filtered_before(maps.mean, maps.covariance, white))
    return jax.vmap(step)(before, rows)[1]


def _whitened(updates: _Update) -> Float[Array, "times sensors columns"]:
    return updates.innovation / jnp.sqrt(updates.variance)[:, :, None]


@functools.partial(jax.jit, static_argnums=3)
def whiten(
    model: StateSpace,
    walk: Walk,
    data: Float[Array, "times sensors columns"],
    parallel: bool = False,
) -> tuple[Float[Array, "times*sensors columns"], Float[Array, ""]]:
    """Σ^(-1/2) data, and log det Σ, for Σ the covariance of all y."""
    updates = _filter(model, walk, data, parallel).updates
    return _whitened(updates).reshape(-1, data.shape[2]), jnp.sum(jnp.log(updates.variance))


@functools.partial(jax.jit, static_argnums=3)
def smooth(
    model: StateSpace,
    walk: Walk,
    data: Float[Array, "times sensors columns"],
    parallel: bool = False,
) -> tuple[Float[Array, "times inputs columns"], Float[Array, "times inputs"]]:
    """The mean of u given each column of data, and its variance."""
    size = _state_count(model)
    step = functools.partial(_backward, model)
    end = _Adjoint(jnp.zeros((size, data.shape[2])), jnp.zeros((size, size)))
    filtered = _filter(model, walk, data, parallel)
    rows = model.steps, model.observed, filtered
    if not (parallel and _suits_parallel(model)):
        return jax.lax.scan(step, end, rows, reverse=True)[1]
    updates = filtered.updates._replace(innovation=_widened(filtered.updates.innovation, size))
    wide = filtered._replace(updates=updates, input_mean=_widened(filtered.input_mean, size))
    units = end._replace(vector=jnp.eye(size, size + data.shape[2]))
    maps, _ = jax.vmap(step, (None, 0))(units, (model.steps, model.observed, wide))
    after = _Adjoint(*parallel_filter.adjoint_after(maps.vector, maps.information))
    return jax.vmap(step)(after, rows)[1]
