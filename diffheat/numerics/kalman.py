"""The Kalman filter and smoother of a linear system that is driven by a random walk.

The state is (x, u, v): the system's own n states, w inputs, and the inputs' slopes.

    v[k] = v[k-1] + noise,   u[k] = u[k-1] + dt v[k] + noise,
    x[k] = A x[k-1] + B0 u[k-1] + B1 u[k],   y[k] = C x[k] + D u[k] + noise of variance 1.

Several columns of data go through one pass, since they share their gains.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Steps(NamedTuple):
    """One row a sample: dt, A (n,) if diagonal or (n, n), B0 and B1 (n, w), and D (m, w)."""

    width: Any
    transition: Any
    before: Any
    after: Any
    direct: Any


class StateSpace(NamedTuple):
    """`output` is C, shape (m, n); `observed` (samples, m) is False where y is missing."""

    steps: Steps
    output: Any
    observed: Any


class Walk(NamedTuple):
    """Noise e ~ N(0, mixing mixingᵀ) adds `level` e to u and `slope` e to v, each (samples, w)."""

    level: Any
    slope: Any
    mixing: Any


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    """left @ right. Small products fuse into their neighbours when written as sums."""
    if left.size * right.shape[1] > 4096:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _own_states(step: Steps, x: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    own = step.transition[:, None] * x if step.transition.ndim == 1 else step.transition @ x
    return own + _product(step.before, old) + _product(step.after, new)


def _advance(step: Steps, states: jax.Array) -> jax.Array:
    """The transition, applied to each column."""
    n, w = step.after.shape
    x, u, v = states[:n], states[n : n + w], states[n + w :]
    new = u + step.width * v
    return jnp.concatenate([_own_states(step, x, u, new), new, v])


def _output_rows(model: StateSpace, step: Steps, observed: jax.Array) -> jax.Array:
    rows = jnp.concatenate([model.output, step.direct, jnp.zeros_like(step.direct)], axis=1)
    return jnp.where(observed[:, None], rows, 0)


def respond(model: StateSpace, inputs: jax.Array) -> jax.Array:
    """The noise-free y (samples, m, c) for columns of u (samples, w, c)."""

    def one(carry: Any, row: Any) -> tuple[Any, jax.Array]:
        step, u = row
        x = _own_states(step, carry[0], carry[1], u)
        return (x, u), _product(model.output, x) + _product(step.direct, u)

    rest = jnp.zeros((model.output.shape[1], inputs.shape[2])), inputs[0]
    return jax.lax.scan(one, rest, (model.steps, inputs))[1]


def _each(function: Any, carry: Any, rows: Any, reverse: bool = False) -> Any:
    """A scan over the sensors, unrolled if they are few."""
    few = len(rows[0]) <= 3
    return jax.lax.scan(function, carry, rows, reverse=reverse, unroll=few)


def _filter(model: StateSpace, walk: Walk, data: jax.Array, keep: bool) -> Any:
    n, w = model.steps.after.shape[1:]

    def update(carry: Any, row: Any) -> tuple[Any, Any]:
        (mean, covariance), (output, y) = carry, row
        cross = jnp.sum(covariance * output[None], axis=1)
        variance = 1 + jnp.sum(cross * output)
        gain, innovation = cross / variance, y - jnp.sum(output[:, None] * mean, axis=0)
        mean += gain[:, None] * innovation[None]
        return (mean, covariance - gain[:, None] * cross[None]), (innovation, variance, gain)

    def one(carry: Any, row: Any) -> tuple[Any, Any]:
        step, observed, level, slope, y = row
        kick = (level + step.width * slope)[:, None] * walk.mixing
        kick = jnp.concatenate([_product(step.after, kick), kick, slope[:, None] * walk.mixing])
        mean, covariance = _advance(step, carry[0]), _advance(step, _advance(step, carry[1]).T)
        covariance = (covariance + covariance.T) / 2 + _product(kick, kick.T)
        rows = _output_rows(model, step, observed), jnp.where(observed[:, None], y, 0)
        carry, updates = _each(update, (mean, covariance), rows)
        return carry, (updates, mean[n : n + w], covariance[n : n + w]) if keep else updates[:2]

    start = jnp.zeros((n + 2 * w, data.shape[2])), jnp.zeros((n + 2 * w, n + 2 * w))
    return jax.lax.scan(one, start, (model.steps, model.observed, walk.level, walk.slope, data))[1]


@jax.jit
def whiten(model: StateSpace, walk: Walk, data: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Σ^(-1/2) data as (samples * m, c), and log det Σ, for Σ the covariance of all y."""
    innovations, variances = _filter(model, walk, data, keep=False)
    white = innovations / jnp.sqrt(variances)[:, :, None]
    return white.reshape(-1, data.shape[2]), jnp.sum(jnp.log(variances))


@jax.jit
def smooth(model: StateSpace, walk: Walk, data: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean of u (samples, w, c) given each column of data, and its variance (samples, w).

    The backward pass is Bryson and Frazier's, which needs no whole covariance to be stored.
    """
    n, w = model.steps.after.shape[1:]

    def undo(carry: Any, row: Any) -> tuple[Any, None]:
        (adjoint, information), (output, innovation, variance, gain) = carry, row
        pull = innovation / variance - jnp.sum(gain[:, None] * adjoint, axis=0)
        cross = jnp.sum(information * gain[None], axis=1)
        half = output * (1 / variance + jnp.sum(cross * gain)) / 2 - cross
        information += output[:, None] * half[None] + half[:, None] * output[None]
        return (adjoint + output[:, None] * pull[None], information), None

    def one(carry: Any, row: Any) -> tuple[Any, Any]:
        step, observed, (updates, mean, rows) = row
        carry, _ = _each(undo, carry, (_output_rows(model, step, observed), *updates), True)
        adjoint, information = carry
        variance = jnp.diagonal(rows[:, n : n + w]) - jnp.sum(_product(rows, information) * rows, 1)

        def back(states: jax.Array) -> jax.Array:
            return jax.linear_transpose(lambda s: _advance(step, s), states)(states)[0]

        information = back(back(information).T)
        carry = back(adjoint), (information + information.T) / 2
        return carry, (mean + _product(rows, adjoint), variance)

    end = jnp.zeros((n + 2 * w, data.shape[2])), jnp.zeros((n + 2 * w, n + 2 * w))
    rows = model.steps, model.observed, _filter(model, walk, data, keep=True)
    return jax.lax.scan(one, end, rows, reverse=True)[1]
