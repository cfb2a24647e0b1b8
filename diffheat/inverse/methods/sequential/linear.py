"""Sequential function specification for a linear system whose input is constant on each interval.

    x[k] = A x[k-1] + B q[k],   y[k] = C x[k] + D q[k].

At step k the inputs of the next r intervals are a polynomial through q[k] and the last estimates.
q[k] is fitted to the r readings, and kept. A missing reading, as past the end of the record,
counts as one that confirms q[k-1].
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from diffheat.numerics.state_space import StateSpace


class Window(NamedTuple):
    """r; the weights (3,) of the penalties of order 0, 1 and 2; and the limits (w,) of q."""

    length: Any
    penalties: Any
    lower: Any
    upper: Any


def extrapolation(t: Any, nodes: Any, degree: int, xp: Any = jnp) -> Any:
    """Lagrange's weights (..., 3) at `t` on the first `degree` + 1 of three `nodes`."""
    weights = [0 * t + (index <= degree) for index in range(3)]
    for index in range(degree + 1):
        for other in set(range(degree + 1)) - {index}:
            weights[index] = weights[index] * (t - nodes[other]) / (nodes[index] - nodes[other])
    return xp.stack(weights, axis=-1)


def roughness(values: Any, times: Any, penalties: Any) -> Any:
    """The penalty on the first of three values, newest first, as a quadratic form (..., 3, 3).

    Each value is a row of weights (..., 3), and each time has the shape (..., 1).
    """
    slopes = [(values[i] - values[i + 1]) / (times[i] - times[i + 1]) for i in range(2)]
    rows = values[0], slopes[0], 2 * (slopes[0] - slopes[1]) / (times[0] - times[2])
    return sum(penalties[i] * row[..., :, None] * row[..., None, :] for i, row in enumerate(rows))


def _carried(transition: jax.Array, columns: jax.Array) -> jax.Array:
    """A @ columns, where A has one axis fewer if it is diagonal."""
    return (
        transition[..., None] * columns if transition.ndim < columns.ndim else transition @ columns
    )


def _normal_equations(
    model: StateSpace, data: jax.Array, window: Window, hold: jax.Array, degree: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(H, F, g) for every step, with H · (q[k], q[k-1], q[k-2]) + F x[k-1] = g."""
    steps, output = jax.tree.map(lambda rows: rows[1:], model.steps), model.output
    (count, n, w), index = steps.after.shape, jnp.arange(len(steps.width))
    widths, diagonal = steps.width[:, None], steps.transition.ndim == 2
    last, earlier = (widths[jnp.maximum(index - back, 0)] for back in (1, 2))
    nodes = widths / 2, -last / 2, -last - earlier / 2
    units = [jnp.broadcast_to(unit, (count, 3)) for unit in jnp.eye(3)]

    def add(j: jax.Array, carry: Any) -> Any:
        (free, forced, start, values, times), (normal, by_state, right) = carry
        at = jnp.minimum(index + j, count - 1)
        step, middle = jax.tree.map(lambda rows: rows[at], steps), start + widths[at] / 2
        seen = (model.observed[1:][at] & (index + j < count)[:, None])[:, :, None]
        weights = extrapolation(middle[:, 0], [node[:, 0] for node in nodes], degree)

        def spread(matrix: jax.Array) -> jax.Array:
            return (weights[:, None, :, None] * matrix[:, :, None]).reshape(count, -1, 3 * w)

        forced = _carried(step.transition, forced) + spread(step.before + step.after)
        free = step.transition * free if diagonal else step.transition @ free
        effect = jnp.einsum("mn,knw->kmw", output, forced) + spread(step.direct)
        own = effect[:, :, :w] * jnp.any(model.observed, axis=0)[None, :, None]
        effect = jnp.where(seen, effect, jnp.concatenate([own, -own, 0 * own], axis=2))
        values, times = (weights, *values), (middle, *times)
        form = roughness(values, times, window.penalties)[:, 0]
        normal += _inner(own, effect) + _each_input(form, jnp.ones((count, w)))
        pull = _inner(own * seen, output[None])
        by_state += pull * free[:, None] if diagonal else pull @ free
        right += _inner(own * seen, data[1:][at])
        return (free, forced, start + widths[at], values[:2], times[:2]), (normal, by_state, right)

    free = jnp.ones((count, n)) if diagonal else jnp.broadcast_to(jnp.eye(n), (count, n, n))
    ahead = free, jnp.zeros((count, n, 3 * w)), 0 * widths, tuple(units[1:]), nodes[1:]
    normal = _each_input(units[0] - units[1], hold[1:])
    sums = normal, jnp.zeros((count, w, n)), jnp.zeros((count, w, data.shape[2]))
    return jax.lax.fori_loop(0, window.length, add, (ahead, sums))[1]


def _inner(left: jax.Array, right: jax.Array) -> jax.Array:
    """leftᵀ right for each step, as a sum, which fuses with its neighbours."""
    return jnp.sum(left[:, :, :, None] * right[:, :, None], axis=1)


def _each_input(form: jax.Array, weights: jax.Array) -> jax.Array:
    """form (steps, 3) ⊗ diag(weights (steps, w)), shape (steps, w, 3 w)."""
    diagonal = weights[:, :, None] * jnp.eye(weights.shape[1])[None]
    return jnp.concatenate([form[:, i, None, None] * diagonal for i in range(3)], axis=2)


@functools.partial(jax.jit, static_argnames="degree")
def sweep(
    model: StateSpace, data: jax.Array, first: jax.Array, hold: Any, window: Window, degree: int
) -> tuple[jax.Array, jax.Array]:
    """q (intervals, w, c) and its y (intervals, m, c), for columns of data (samples, m, c).

    The first column starts from the input `first` and keeps to the limits; the others are changes
    of it. `hold` (samples, w) weighs a further penalty on (q[k] - q[k-1])².
    """
    normal, by_state, right = _normal_equations(model, data, window, hold, degree)
    w, leading = len(first), jnp.arange(data.shape[2])[None] == 0
    # A tiny pull toward the last estimate, for inputs that no reading in the window feels.
    tiny = 1e-13 * jnp.diagonal(normal, axis1=1, axis2=2) + 1e-200
    normal += _each_input(jnp.broadcast_to(jnp.array([1.0, -1, 0]), (len(tiny), 3)), tiny)
    inverse = 1 / normal[:, :, :1] if w == 1 else jnp.linalg.inv(normal[:, :, :w])

    def one(carry: Any, row: Any) -> tuple[Any, Any]:
        (x, past), (step, by_past, by_state, right) = carry, row
        q = right - by_past @ past - by_state @ x
        q = jnp.where(leading, jnp.clip(q, window.lower[:, None], window.upper[:, None]), q)
        x = _carried(step.transition, x) + (step.before + step.after) @ q
        return (x, jnp.concatenate([q, past[:w]])), (q, model.output @ x + step.direct @ q)

    steps = jax.tree.map(lambda rows: rows[1:], model.steps)
    rest = jnp.zeros((model.output.shape[1], data.shape[2])), jnp.tile(first, 2)[:, None] * leading
    gains = [inverse @ part for part in (normal[:, :, w:], by_state, right)]
    return jax.lax.scan(one, rest, (steps, *gains))[1]
