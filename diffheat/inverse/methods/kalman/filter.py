"""The Kalman filter and smoother of a linear system that is driven by a random walk.

The state is s = (x, u, v, z): the system's own n states, w inputs, the inputs' slopes, and each
sensor's latest outputs.

    v[k] = v[k-1] + noise,   u[k] = u[k-1] + dt v[k] + noise,
    x[k] = A x[k-1] + B0 u[k-1] + B1 u[k],   z[k] = (C x[k] + D u[k], the outputs before it).

The data come whitened, each reading as a sum of `taps` times it and those before it. So they are
y[k] = taps · z[k] + noise of variance 1. With a single tap, z is left out of the state.

In short, s[k] = F s[k-1] + G e and y[k] = H s[k] + noise, where the disturbances e have variance 1.
The sensors of a sample are taken one by one, so that nothing is inverted. Several columns of data
go through one pass, since they share their gains.

Bierman, Factorization Methods for Discrete Sequential Estimation (1977), has the filter and the
modified Bryson-Frazier smoother. Durbin and Koopman, Time Series Analysis by State Space Methods
(2nd ed., 2012), chapter 4, has the smoothed disturbances and the draws.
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
from diffheat.numerics.stored_programs import compiled

# The parallel form keeps several whole covariances for each sample, so it has a limit of size.
_PARALLEL_ENTRIES = 50_000_000
# The loop over the sensors is unrolled up to this many.
_UNROLLED_SENSORS = 3


class Walk(NamedTuple):
    """Process noise e ~ N(0, mixing mixingᵀ) adds `level` e to u and `slope` e to v."""

    level: Float[AnyArray, "times inputs"]
    slope: Float[AnyArray, "times inputs"]
    mixing: Float[AnyArray, "inputs inputs"]


class FilterProblem(NamedTuple):
    """One record. Only the readings that the `model` has as observed count, and enter z."""

    model: StateSpace
    walk: Walk
    taps: Float[AnyArray, "times sensors taps"]
    data: Float[AnyArray, "times sensors columns"]


class Whitened(NamedTuple):
    """Σ^(-1/2) data, and log det Σ, for Σ the covariance of all y."""

    data: Float[AnyArray, "times*sensors columns"]
    logdet: Float[AnyArray, ""]


class Smoothed(NamedTuple):
    """The means of u and e given each column of data, u's variance, and 1 less e's variance."""

    mean: Float[AnyArray, "*times inputs columns"]
    variance: Float[AnyArray, "*times inputs"]
    disturbance: Float[AnyArray, "*times inputs columns"]
    leverage: Float[AnyArray, "*times inputs"]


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
    taps: Float[AnyArray, "sensors taps"]
    readings: Float[AnyArray, "sensors columns"]
    disturbance: Float[AnyArray, "inputs columns"] | None = None
    """A known e, which only draws have."""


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


def _memory(taps: Float[AnyArray, "*times sensors taps"]) -> int:
    """The number of states in z."""
    sensors, length = taps.shape[-2:]
    return sensors * length if length > 1 else 0


def _with_outputs(
    model: StateSpace, row: _FilterRow, parts: list[Array], z: Float[Array, "memory columns"]
) -> Float[Array, "states columns"]:
    """The whole state from the new `parts`, x, u and v, and the old `z`."""
    if not len(z):
        return jnp.concatenate(parts)
    x, u, _ = parts
    old = z.reshape(*row.taps.shape, -1)
    latest = product(model.output, x) + product(row.step.direct, u)
    new = jnp.concatenate([latest[:, None], old[:, :-1]], axis=1)
    return jnp.concatenate(
        [*parts, jnp.where(row.observed[:, None, None], new, old).reshape(z.shape)]
    )


def _transition(
    model: StateSpace, row: _FilterRow, states: Float[Array, "states columns"]
) -> Float[Array, "states columns"]:
    """F s."""
    n, w = row.step.after.shape
    x, u, v, z = jnp.split(states, [n, n + w, n + 2 * w])
    new_u = u + row.step.width * v
    return _with_outputs(model, row, [next_states(model, row.step, x, u, new_u), new_u, v], z)


def _disturbance_matrix(
    model: StateSpace, mixing: Float[AnyArray, "inputs inputs"], row: _FilterRow
) -> Float[Array, "states inputs"]:
    """G."""
    u = jnp.asarray((row.level + row.step.width * row.slope)[:, None] * mixing)
    parts = [product(row.step.after, u), u, jnp.asarray(row.slope[:, None] * mixing)]
    return _with_outputs(model, row, parts, jnp.zeros((_memory(row.taps), len(mixing))))


def _output_rows(model: StateSpace, row: _FilterRow) -> Float[Array, "sensors states"]:
    """H, with zeros for a reading that is missing."""
    direct = row.step.direct
    rows = jnp.concatenate([model.output, direct, jnp.zeros_like(direct)], axis=1)
    if _memory(row.taps):
        own = jnp.eye(len(rows))[:, :, None] * row.taps[:, None]
        rows = jnp.concatenate([jnp.zeros_like(rows), own.reshape(len(rows), -1)], axis=1)
    else:
        rows = rows * row.taps
    return jnp.where(row.observed[:, None], rows, 0)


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
    n, w = row.step.after.shape
    transition = functools.partial(_transition, model, row)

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

    noise = _disturbance_matrix(model, mixing, row)
    mean = transition(before.mean)
    if row.disturbance is not None:
        mean += product(noise, jnp.asarray(row.disturbance))
    covariance = transition(transition(before.covariance).T)
    covariance = (covariance + covariance.T) / 2 + product(noise, noise.T)

    outputs = _output_rows(model, row)
    readings = jnp.where(row.observed[:, None], row.readings, 0)
    unroll = len(outputs) <= _UNROLLED_SENSORS
    predicted = _StateMoments(mean, covariance)
    after, updates = jax.lax.scan(update, predicted, (outputs, readings), unroll=unroll)
    return after, _Filtered(updates, mean[n : n + w], covariance[n : n + w])


def _backward(
    model: StateSpace,
    mixing: Float[AnyArray, "inputs inputs"],
    after: _Adjoint,
    sample: tuple[_FilterRow, _Filtered],
) -> tuple[_Adjoint, Smoothed]:
    """One step of the smoother. It needs no whole P.

    For each row h, last first:   λ = hᵀ ν / S + (I - K h)ᵀ λ,
                                  Λ = hᵀ h / S + (I - K h)ᵀ Λ (I - K h).
    Smooth the predicted state:   m + P λ,   P - P Λ P.
    Smooth the disturbance:       Gᵀ λ,   I - Gᵀ Λ G.
    Go back one sample:           λ = Fᵀ λ,   Λ = Fᵀ Λ F.
    """
    row, filtered = sample
    n, w = row.step.after.shape

    def undo(adjoint: _Adjoint, sensor: tuple[Array, _Update]) -> tuple[_Adjoint, None]:
        output, (innovation, variance, gain) = sensor
        pull = innovation / variance - jnp.sum(gain[:, None] * adjoint.vector, axis=0)
        cross = jnp.sum(adjoint.information * gain[None], axis=1)
        half = output * (1 / variance + jnp.sum(cross * gain)) / 2 - cross
        gained = output[:, None] * half[None] + half[:, None] * output[None]
        information = adjoint.information + gained
        return _Adjoint(adjoint.vector + output[:, None] * pull[None], information), None

    def transposed(states: Array) -> Array:
        return jax.linear_transpose(lambda s: _transition(model, row, s), states)(states)[0]

    outputs = _output_rows(model, row)
    unroll = len(outputs) <= _UNROLLED_SENSORS
    now, _ = jax.lax.scan(undo, after, (outputs, filtered.updates), reverse=True, unroll=unroll)
    # u's rows of P, and then Gᵀ.
    rows = jnp.concatenate([filtered.input_covariance, _disturbance_matrix(model, mixing, row).T])
    means = product(rows, now.vector)
    gained = jnp.sum(product(rows, now.information) * rows, axis=1)
    variance = jnp.diagonal(rows[:w, n : n + w]) - gained[:w]
    information = transposed(transposed(now.information).T)
    before = _Adjoint(transposed(now.vector), (information + information.T) / 2)
    return before, Smoothed(filtered.input_mean + means[:w], variance, means[w:], gained[w:])


def _state_count(problem: FilterProblem) -> int:
    n, w = problem.model.steps.after.shape[1:]
    return n + 2 * w + _memory(problem.taps)


def _suits_parallel(problem: FilterProblem) -> bool:
    return len(problem.data) * _state_count(problem) ** 2 <= _PARALLEL_ENTRIES


def _widened(
    columns: Float[AnyArray, "... columns"], size: int
) -> Float[Array, "... size+columns"]:
    """Columns of zeros put first, to go with a carry whose first columns are the identity."""
    return jnp.concatenate([jnp.zeros((*columns.shape[:-1], size)), columns], axis=-1)


def _rows(problem: FilterProblem) -> _FilterRow:
    model, walk, taps, data = problem
    return _FilterRow(model.steps, model.observed, walk.level, walk.slope, taps, data)


def _filter(problem: FilterProblem, rows: _FilterRow, parallel: bool) -> _Filtered:
    size = _state_count(problem)
    columns = problem.data.shape[2]
    step = functools.partial(_forward, problem.model, problem.walk.mixing)
    rest = _StateMoments(jnp.zeros((size, columns)), jnp.zeros((size, size)))
    if not (parallel and _suits_parallel(problem)):
        return jax.lax.scan(step, rest, rows)[1]
    # A step from each unit state, known exactly, shows how that step depends on its start.
    units = rest._replace(mean=jnp.eye(size, size + columns))
    wide = rows._replace(readings=_widened(rows.readings, size))
    if rows.disturbance is not None:
        wide = wide._replace(disturbance=_widened(rows.disturbance, size))
    maps, filtered = jax.vmap(step, (None, 0))(units, wide)
    white = _standardised(filtered.updates)
    before = _StateMoments(*parallel_filter.filtered_before(maps.mean, maps.covariance, white))
    return jax.vmap(step)(before, rows)[1]


def _smoother(problem: FilterProblem, filtered: _Filtered, parallel: bool) -> Smoothed:
    size = _state_count(problem)
    columns = problem.data.shape[2]
    step = functools.partial(_backward, problem.model, problem.walk.mixing)
    end = _Adjoint(jnp.zeros((size, columns)), jnp.zeros((size, size)))
    rows = _rows(problem)
    if not (parallel and _suits_parallel(problem)):
        return jax.lax.scan(step, end, (rows, filtered), reverse=True)[1]
    updates = filtered.updates._replace(innovation=_widened(filtered.updates.innovation, size))
    wide = filtered._replace(updates=updates, input_mean=_widened(filtered.input_mean, size))
    units = end._replace(vector=jnp.eye(size, size + columns))
    maps, _ = jax.vmap(step, (None, 0))(units, (rows, wide))
    after = _Adjoint(*parallel_filter.adjoint_after(maps.vector, maps.information))
    return jax.vmap(step)(after, (rows, filtered))[1]


def _standardised(updates: _Update) -> Float[Array, "times sensors columns"]:
    return updates.innovation / jnp.sqrt(updates.variance)[:, :, None]


def _whitened(updates: _Update) -> Whitened:
    data = _standardised(updates)
    return Whitened(data.reshape(-1, data.shape[2]), jnp.sum(jnp.log(updates.variance)))


@compiled
def whiten(problem: FilterProblem, *, parallel: bool = False) -> Whitened:
    return _whitened(_filter(problem, _rows(problem), parallel).updates)


@compiled
def smooth(problem: FilterProblem, *, parallel: bool = False) -> tuple[Whitened, Smoothed]:
    filtered = _filter(problem, _rows(problem), parallel)
    return _whitened(filtered.updates), _smoother(problem, filtered, parallel)


@compiled
def smooth_from(
    problem: FilterProblem,
    disturbance: Float[AnyArray, "times inputs columns"],
    *,
    parallel: bool = False,
) -> tuple[Whitened, Float[AnyArray, "times inputs columns"]]:
    """The mean of u, if that of e is `disturbance` before the data are seen.

    With standard normal numbers for both that and the data, it is a draw of u's posterior error.
    """
    filtered = _filter(problem, _rows(problem)._replace(disturbance=disturbance), parallel)
    return _whitened(filtered.updates), _smoother(problem, filtered, parallel).mean
