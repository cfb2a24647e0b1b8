"""The Kalman filter and smoother of a linear system that is driven by a random walk.

The state is (x, u, v): the system's own n states, w inputs, and the inputs' slopes.

    v[k] = v[k-1] + noise,   u[k] = u[k-1] + dt v[k] + noise,
    x[k] = A x[k-1] + B0 u[k-1] + B1 u[k],   y[k] = C x[k] + D u[k] + noise of variance 1.

Several columns of data go through one pass, since they share their gains.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from diffheat.inverse.methods.kalman import parallel_filter
from diffheat.numerics.state_space import StateSpace, Steps, next_states, product

# The parallel form keeps several whole covariances for each sample, so it has a limit of size.
_PARALLEL_ENTRIES = 50_000_000


class Walk(NamedTuple):
    """Noise e ~ N(0, mixing mixingᵀ) adds `level` e to u and `slope` e to v, each (samples, w)."""

    level: Any
    slope: Any
    mixing: Any


def _advance(step: Steps, states: jax.Array) -> jax.Array:
    """The transition, applied to each column."""
    n, w = step.after.shape
    x, u, v = states[:n], states[n : n + w], states[n + w :]
    new = u + step.width * v
    return jnp.concatenate([next_states(step, x, u, new), new, v])


def _output_rows(model: StateSpace, step: Steps, observed: jax.Array) -> jax.Array:
    rows = jnp.concatenate([model.output, step.direct, jnp.zeros_like(step.direct)], axis=1)
    return jnp.where(observed[:, None], rows, 0)


def _each(function: Any, carry: Any, rows: Any, reverse: bool = False) -> Any:
    """A scan over the sensors, unrolled if they are few."""
    few = len(rows[0]) <= 3
    return jax.lax.scan(function, carry, rows, reverse=reverse, unroll=few)


def _forward(model: StateSpace, mixing: jax.Array, carry: Any, row: Any) -> tuple[Any, Any]:
    """From one sample's (mean, covariance) to the next, and what the backward pass needs."""
    step, observed, level, slope, y = row
    n, w = step.after.shape

    def update(carry: Any, row: Any) -> tuple[Any, Any]:
        (mean, covariance), (output, y) = carry, row
        cross = jnp.sum(covariance * output[None], axis=1)
        variance = 1 + jnp.sum(cross * output)
        gain, innovation = cross / variance, y - jnp.sum(output[:, None] * mean, axis=0)
        mean += gain[:, None] * innovation[None]
        return (mean, covariance - gain[:, None] * cross[None]), (innovation, variance, gain)

    kick = (level + step.width * slope)[:, None] * mixing
    kick = jnp.concatenate([product(step.after, kick), kick, slope[:, None] * mixing])
    mean, covariance = _advance(step, carry[0]), _advance(step, _advance(step, carry[1]).T)
    covariance = (covariance + covariance.T) / 2 + product(kick, kick.T)
    rows = _output_rows(model, step, observed), jnp.where(observed[:, None], y, 0)
    carry, updates = _each(update, (mean, covariance), rows)
    return carry, (updates, mean[n : n + w], covariance[n : n + w])


def _backward(model: StateSpace, carry: Any, row: Any) -> tuple[Any, Any]:
    """One step of Bryson and Frazier's pass, which needs no whole covariance to be stored."""
    step, observed, (updates, mean, rows) = row
    n, w = step.after.shape

    def undo(carry: Any, row: Any) -> tuple[Any, None]:
        (adjoint, information), (output, innovation, variance, gain) = carry, row
        pull = innovation / variance - jnp.sum(gain[:, None] * adjoint, axis=0)
        cross = jnp.sum(information * gain[None], axis=1)
        half = output * (1 / variance + jnp.sum(cross * gain)) / 2 - cross
        information += output[:, None] * half[None] + half[:, None] * output[None]
        return (adjoint + output[:, None] * pull[None], information), None

    def back(states: jax.Array) -> jax.Array:
        return jax.linear_transpose(lambda s: _advance(step, s), states)(states)[0]

    carry, _ = _each(undo, carry, (_output_rows(model, step, observed), *updates), True)
    adjoint, information = carry
    variance = jnp.diagonal(rows[:, n : n + w]) - jnp.sum(product(rows, information) * rows, 1)
    information = back(back(information).T)
    carry = back(adjoint), (information + information.T) / 2
    return carry, (mean + product(rows, adjoint), variance)


def _zeros(model: StateSpace, columns: int) -> tuple[jax.Array, jax.Array]:
    n, w = model.steps.after.shape[1:]
    return jnp.zeros((n + 2 * w, columns)), jnp.zeros((n + 2 * w, n + 2 * w))


def _in_parallel(model: StateSpace, wanted: bool) -> bool:
    return wanted and len(model.observed) * _zeros(model, 1)[1].size <= _PARALLEL_ENTRIES


def _widened(columns: jax.Array, size: int) -> jax.Array:
    """Columns of zeros put first, to go with a carry whose first columns are the identity."""
    return jnp.concatenate([jnp.zeros((*columns.shape[:-1], size)), columns], axis=-1)


def _filter(model: StateSpace, walk: Walk, data: jax.Array, parallel: bool) -> Any:
    step, start = functools.partial(_forward, model, walk.mixing), _zeros(model, data.shape[2])
    rows = model.steps, model.observed, walk.level, walk.slope, data
    if not _in_parallel(model, parallel):
        return jax.lax.scan(step, start, rows)[1]
    # A step from each unit state, known exactly, shows how that step depends on its start.
    size = len(start[0])
    units = jnp.eye(size, size + data.shape[2]), start[1]
    (means, covariances), ((innovations, variances, _), _, _) = jax.vmap(step, (None, 0))(
        units, (*rows[:4], _widened(data, size))
    )
    before = parallel_filter.filtered_before(
        means, covariances, innovations / jnp.sqrt(variances)[..., None]
    )
    return jax.vmap(step)(before, rows)[1]


@functools.partial(jax.jit, static_argnums=3)
def whiten(
    model: StateSpace, walk: Walk, data: jax.Array, parallel: bool = False
) -> tuple[jax.Array, jax.Array]:
    """Σ^(-1/2) data as (samples * m, c), and log det Σ, for Σ the covariance of all y."""
    innovations, variances, _ = _filter(model, walk, data, parallel)[0]
    white = innovations / jnp.sqrt(variances)[:, :, None]
    return white.reshape(-1, data.shape[2]), jnp.sum(jnp.log(variances))


@functools.partial(jax.jit, static_argnums=3)
def smooth(
    model: StateSpace, walk: Walk, data: jax.Array, parallel: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The mean of u (samples, w, c) given each column of data, and its variance (samples, w)."""
    step, end = functools.partial(_backward, model), _zeros(model, data.shape[2])
    kept = _filter(model, walk, data, parallel)
    rows = model.steps, model.observed, kept
    if not _in_parallel(model, parallel):
        return jax.lax.scan(step, end, rows, reverse=True)[1]
    size, ((innovations, variances, gains), means, covariances) = len(end[0]), kept
    wide = (_widened(innovations, size), variances, gains), _widened(means, size), covariances
    units = jnp.eye(size, size + data.shape[2]), end[1]
    adjoints, informations = jax.vmap(step, (None, 0))(units, (*rows[:2], wide))[0]
    return jax.vmap(step)(parallel_filter.adjoint_after(adjoints, informations), rows)[1]
