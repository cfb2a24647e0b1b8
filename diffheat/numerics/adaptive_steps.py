"""Adaptive steps between given stops, differentiable in both modes.

A loop of unknown length cannot be run backward. So the plain solve notes the steps that it took,
and the derivative is that of the same steps replayed in a scan.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any

Step = Callable[[Any, jax.Array, jax.Array], tuple[Any, jax.Array]]
"""(state, start, width) -> (state, error), with an error of order width³ that is accepted at 1."""


class Progress(NamedTuple):
    """A march that is a `share` of the way from the knot with the index `knot` to the next.

    `record` has a row (index, share before, share after) for each of the `taken` steps that fit.
    """

    state: Any
    width: jax.Array
    knot: jax.Array
    share: jax.Array
    taken: jax.Array
    failed: jax.Array
    record: jax.Array


def begin(state: Any, knots: jax.Array, room: int = 1) -> Progress:
    width = jax.lax.stop_gradient(knots[-1] - knots[0])
    zero = jnp.zeros((), int)
    return Progress(state, width, zero, jnp.zeros(()), zero, jnp.array(False), jnp.zeros((room, 3)))


def _select(condition: jax.Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _take(step: Step, knots: jax.Array, state: Any, index: Any, low: Any, high: Any) -> Any:
    length = knots[index + 1] - knots[index]
    return step(state, knots[index] + low * length, (high - low) * length)


def advance(step: Step, knots: jax.Array, progress: Progress, goal: jax.Array) -> Progress:
    """March on to the knot with the index `goal`, stopping at every knot on the way."""
    fixed = jax.lax.stop_gradient(knots)
    limit = 200_000 + 100 * len(knots)

    def attempt(now: Progress) -> Progress:
        length = fixed[now.knot + 1] - fixed[now.knot]
        pieces = jnp.maximum(1.0, jnp.ceil((1 - now.share) * length / now.width - 0.05))
        share = jnp.where(pieces == 1, 1.0, now.share + (1 - now.share) / pieces)
        state, error = _take(step, knots, now.state, now.knot, now.share, share)
        error = jax.lax.stop_gradient(jnp.where(jnp.isfinite(error), error, 1e3))
        tried, good = (share - now.share) * length, error <= 1
        width = tried * jnp.clip(0.85 * error ** (-1 / 3), 0.1, 5.0)
        # A step cut short by a knot says nothing against a longer one.
        width = jnp.where(good & (width >= tried), jnp.maximum(width, now.width), width)
        least = 1e-15 * (fixed[-1] - fixed[0]) + 4e-15 * jnp.abs(fixed[now.knot])
        row = jnp.stack([now.knot.astype(float), now.share, share])
        return Progress(
            _select(good, state, now.state),
            width,
            now.knot + (good & (pieces == 1)).astype(int),
            jnp.where(good, share % 1, now.share),
            now.taken + good.astype(int),
            (width < least) | (now.taken > limit),
            now.record.at[now.taken].set(row, mode="drop"),
        )

    return jax.lax.while_loop(lambda now: (now.knot < goal) & ~now.failed, attempt, progress)


def march(
    step: Step,
    observe: Callable[[Any], Any],
    state: Any,
    knots: jax.Array,
    outputs: jax.Array,
    room: int,
) -> tuple[Any, jax.Array]:
    """What is observed at the knots with the indices `outputs`, and whether the march ended.

    Derivatives are NaN if it takes more than `room` steps.
    """
    # What the two functions close over must be arguments for the derivative to see it.
    step = eqx.filter_closure_convert(step, state, knots[0], knots[0])
    observe = eqx.filter_closure_convert(observe, state)
    seen, failed = _march((step, observe, state, knots), outputs=jnp.asarray(outputs), room=room)
    return seen, failed == 0


def _run(inputs: Any, outputs: jax.Array, room: int) -> tuple[Progress, Any, jax.Array]:
    step, observe, state, knots = inputs

    def reach(progress: Progress, goal: jax.Array) -> tuple[Progress, Any]:
        progress = advance(step, knots, progress, goal)
        return progress, (observe(progress.state), progress.taken)

    last, (seen, counts) = jax.lax.scan(reach, begin(state, knots, room), outputs)
    return last, seen, counts


def _march(inputs: Any, outputs: jax.Array, room: int) -> tuple[Any, jax.Array]:
    arrays, rest = eqx.partition(inputs, eqx.is_array)

    @jax.custom_jvp
    def run(arrays: Any, outputs: jax.Array) -> tuple[Any, jax.Array]:
        last, seen, _ = _run(eqx.combine(arrays, rest), outputs, 1)
        return seen, last.failed.astype(float)

    @run.defjvp
    def run_jvp(primals: Any, tangents: Any) -> Any:
        fixed = eqx.combine(jax.lax.stop_gradient(primals[0]), rest)
        last, _, counts = _run(fixed, primals[1], room)

        def replay(arrays: Any) -> Any:
            seen = _replay(eqx.combine(arrays, rest), last)
            return jax.tree.map(lambda x: x[jnp.minimum(counts, room)], seen)

        seen, change = jax.jvp(replay, primals[:1], tangents[:1])
        spoiled = jnp.where(last.taken >= room, jnp.nan, 1.0)
        seen, change = jax.tree.map(lambda x: x * spoiled, (seen, change))
        return (seen, last.failed.astype(float)), (change, jnp.zeros(()))

    return run(arrays, outputs)


def _replay(inputs: Any, last: Progress) -> Any:
    """What is observed before each recorded step."""
    step, observe, state, knots = inputs

    @jax.checkpoint
    def again(state: Any, number: jax.Array) -> tuple[Any, Any]:
        active = number < last.taken
        row = last.record[jnp.where(active, number, 0)]

        def take(state: Any) -> Any:
            return _select(
                active, _take(step, knots, state, row[0].astype(int), *row[1:])[0], state
            )

        # Asking for the whole batch keeps the unused steps free under vmap too.
        return jax.lax.cond(unvmap_any(active), take, lambda state: state, state), observe(state)

    return jax.lax.scan(again, state, jnp.arange(len(last.record)))[1]
