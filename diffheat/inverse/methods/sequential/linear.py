"""Sequential function specification for a linear system whose input is constant on each interval.

    x[k] = A x[k-1] + B q[k],   y[k] = C x[k] + D q[k].

The normal equations of all windows are formed at once, and one scan then solves them in turn.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffheat.inverse.methods.sequential.window import (
    FutureWindow,
    extrapolation,
    least_hold,
    roughness,
)
from diffheat.numerics.state_space import StateSpace, Steps


class NormalEquations(NamedTuple):
    """For every step, `by_inputs` (q[k], q[k-1], q[k-2]) + `by_state` x[k-1] = `right`."""

    by_inputs: Float[Array, "steps inputs 3*inputs"]
    by_state: Float[Array, "steps inputs states"]
    right: Float[Array, "steps inputs columns"]


class LookAhead(NamedTuple):
    """Every step's window, some intervals in.

    Attributes:
        free: the derivative of the state there by x[k-1]; its diagonal if A is diagonal.
        forced: that by (q[k], q[k-1], q[k-2]).
        elapsed: the time since the window began.
        weights: of those three in the inputs of the last two intervals, newest first.
        middles: the times of those intervals.
    """

    free: Float[Array, "steps ... states"]
    forced: Float[Array, "steps states 3*inputs"]
    elapsed: Float[Array, "steps 1"]
    weights: tuple[Float[Array, "steps 3"], ...]
    middles: tuple[Float[Array, "steps 1"], ...]


def _carried(transition: Array, columns: Array) -> Array:
    """A @ columns, where A has one axis fewer if it is diagonal."""
    is_diagonal = transition.ndim < columns.ndim
    return transition[..., None] * columns if is_diagonal else transition @ columns


def _inner(
    left: Float[Array, "steps sensors a"], right: Float[Array, "steps sensors b"]
) -> Float[Array, "steps a b"]:
    """leftᵀ right for each step, as a sum, which fuses with its neighbours."""
    return jnp.sum(left[:, :, :, None] * right[:, :, None], axis=1)


def _each_input(
    form: Float[Array, "steps 3"], weights: Float[Array, "steps inputs"]
) -> Float[Array, "steps inputs 3*inputs"]:
    """form ⊗ diag(weights)."""
    diagonal = weights[:, :, None] * jnp.eye(weights.shape[1])[None]
    return jnp.concatenate([form[:, i, None, None] * diagonal for i in range(3)], axis=2)


def _normal_equations(
    model: StateSpace,
    data: Float[Array, "times sensors columns"],
    window: FutureWindow,
    hold: Float[Array, "times inputs"],
    degree: int,
) -> NormalEquations:
    steps = jax.tree.map(lambda rows: rows[1:], model.steps)
    output = jnp.asarray(model.output)
    observed = jnp.asarray(model.observed)
    count, states, inputs = steps.after.shape
    index = jnp.arange(count)
    widths = steps.width[:, None]
    is_diagonal = steps.transition.ndim == 2
    last = widths[jnp.maximum(index - 1, 0)]
    earlier = widths[jnp.maximum(index - 2, 0)]
    # The middles of the intervals of q[k], q[k-1] and q[k-2], from the start of the window.
    nodes = widths / 2, -last / 2, -last - earlier / 2
    units = [jnp.broadcast_to(unit, (count, 3)) for unit in jnp.eye(3)]

    def add_interval(
        j: Array, carry: tuple[LookAhead, NormalEquations]
    ) -> tuple[LookAhead, NormalEquations]:
        ahead, sums = carry
        at = jnp.minimum(index + j, count - 1)
        step = jax.tree.map(lambda rows: rows[at], steps)
        middle = ahead.elapsed + widths[at] / 2
        seen = (observed[1:][at] & (index + j < count)[:, None])[:, :, None]
        weights = extrapolation(middle[:, 0], [node[:, 0] for node in nodes], degree, jnp)

        def spread(matrix: Array) -> Array:
            return (weights[:, None, :, None] * matrix[:, :, None]).reshape(count, -1, 3 * inputs)

        forced = _carried(step.transition, ahead.forced) + spread(step.before + step.after)
        free = step.transition * ahead.free if is_diagonal else step.transition @ ahead.free
        effect = jnp.einsum("mn,knw->kmw", output, forced) + spread(step.direct)
        own = effect[:, :, :inputs] * jnp.any(observed, axis=0)[None, :, None]
        effect = jnp.where(seen, effect, jnp.concatenate([own, -own, 0 * own], axis=2))
        last_weights = (weights, *ahead.weights)
        last_middles = (middle, *ahead.middles)
        form = roughness(last_weights, last_middles, window.penalties)[:, 0]
        penalty = _each_input(form, jnp.ones((count, inputs)))
        pull = _inner(own * seen, output[None])
        sums = NormalEquations(
            sums.by_inputs + (_inner(own, effect) + penalty),
            sums.by_state + (pull * free[:, None] if is_diagonal else pull @ free),
            sums.right + _inner(own * seen, data[1:][at]),
        )
        elapsed = ahead.elapsed + widths[at]
        return LookAhead(free, forced, elapsed, last_weights[:2], last_middles[:2]), sums

    if is_diagonal:
        identity = jnp.ones((count, states))
    else:
        identity = jnp.broadcast_to(jnp.eye(states), (count, states, states))
    unforced = jnp.zeros((count, states, 3 * inputs))
    ahead = LookAhead(identity, unforced, 0 * widths, tuple(units[1:]), nodes[1:])
    sums = NormalEquations(
        _each_input(units[0] - units[1], hold[1:]),
        jnp.zeros((count, inputs, states)),
        jnp.zeros((count, inputs, data.shape[2])),
    )
    return jax.lax.fori_loop(0, window.length, add_interval, (ahead, sums))[1]


@functools.partial(jax.jit, static_argnames="degree")
def sweep(
    model: StateSpace,
    data: Float[Array, "times sensors columns"],
    first: Float[Array, "inputs"],
    hold: Float[Array, "times inputs"],
    window: FutureWindow,
    degree: int,
) -> tuple[Float[Array, "steps inputs columns"], Float[Array, "steps sensors columns"]]:
    """q and its y, for columns of data.

    The first column starts from the input `first` and keeps to the bounds; the others are changes
    of it. `hold` weighs a further penalty on (q[k] - q[k-1])².
    """
    normal, by_state, right = _normal_equations(model, data, window, hold, degree)
    inputs = len(first)
    is_estimate = jnp.arange(data.shape[2])[None] == 0
    pull = least_hold(jnp.diagonal(normal, axis1=1, axis2=2))
    normal += _each_input(jnp.broadcast_to(jnp.array([1.0, -1, 0]), (len(pull), 3)), pull)
    inverse = 1 / normal[:, :, :1] if inputs == 1 else jnp.linalg.inv(normal[:, :, :inputs])

    def estimate(
        carry: tuple[Array, Array], row: tuple[Steps, Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        x, past = carry
        step, by_past, by_state, right = row
        q = right - by_past @ past - by_state @ x
        q = jnp.where(is_estimate, jnp.clip(q, window.lower[:, None], window.upper[:, None]), q)
        x = _carried(step.transition, x) + (step.before + step.after) @ q
        y = jnp.matmul(model.output, x) + step.direct @ q
        return (x, jnp.concatenate([q, past[:inputs]])), (q, y)

    steps = jax.tree.map(lambda rows: rows[1:], model.steps)
    at_rest = jnp.zeros((model.output.shape[1], data.shape[2]))
    past = jnp.tile(first, 2)[:, None] * is_estimate
    gains = [inverse @ part for part in (normal[:, :, inputs:], by_state, right)]
    return jax.lax.scan(estimate, (at_rest, past), (steps, gains[0], gains[1], gains[2]))[1]
