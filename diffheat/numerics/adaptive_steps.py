"""Adaptive steps between time breakpoints, the `knots`, differentiable in both modes.

After a step of width h with the scaled error e, the next has the width 0.85 h e^(-1/3): the
elementary controller of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I,
section II.4.

A loop of unknown length cannot be run backward. So the plain solve notes the steps that it took,
and the derivative is that of the same steps replayed in a scan.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int, PyTree

from diffheat.numerics.arrays import AnyArray

Step = Callable[[PyTree, Array, Array, PyTree], tuple[PyTree, Array, PyTree]]
"""(state, start, width, memo) -> (state, error, memo). The error is of order width³, accepted at 1.

A memo is what one attempt leaves to speed the next, such as a factorisation. It is too large to
keep for each step of a derivative, which therefore gives every step the first memo.
"""

_SAFETY_FACTOR = 0.85
_LEAST_GROWTH = 0.1
_MOST_GROWTH = 5.0
# A step grows by this factor or not at all, so that its memo stays of use.
_WORTHWHILE_GROWTH = 1.25
# Stands for an error that is NaN or infinite, and shrinks the step as far as is allowed.
_FAILED_ERROR = 1e3
# The way to a knot may be this fraction of a step too long before it is given one more step.
_STRETCH = 0.05
# A march fails at a step that is lost in the rounding of the whole span, or of the clock.
_SPAN_ROUNDING = 1e-15
_CLOCK_ROUNDING = 4e-15
# It also fails after this many steps, so that it always ends.
_MAX_STEPS = 200_000
_MAX_STEPS_PER_KNOT = 100
# It need not wait for that if it chatters at a switch: if over so many attempts with no knot, this
# share has been rejected, it has gained no pace, and at that pace it would not end.
_WATCHED_ATTEMPTS = 1500
_REJECTED_SHARE = 0.15
_GAINING = 1.3


class _Pace(NamedTuple):
    """Of the latest attempts: their count, those rejected, and the time that they have gained.

    `earlier` is the gain of as many before them, or 0 if a knot has been reached since.
    """

    attempts: Int[Array, ""]
    rejected: Int[Array, ""]
    gain: Float[Array, ""]
    earlier: Float[Array, ""]

    def after(self, gain: Array, at_knot: Array, left: Array) -> tuple["_Pace", Bool[Array, ""]]:
        """After one more attempt, and whether it is stuck, with `left` s to the end."""
        now = _Pace(self.attempts + 1, self.rejected + (gain == 0), self.gain + gain, self.earlier)
        is_full = now.attempts >= _WATCHED_ATTEMPTS
        is_stuck = is_full & (now.rejected > _REJECTED_SHARE * _WATCHED_ATTEMPTS)
        is_stuck &= now.gain < _GAINING * now.earlier
        is_stuck &= now.gain * _MAX_STEPS < left * _WATCHED_ATTEMPTS
        fresh = jax.tree.map(jnp.zeros_like, now)._replace(earlier=now.gain * ~at_knot)
        return _select(is_full | at_knot, fresh, now), is_stuck


class Progress(NamedTuple):
    """A march that is a `fraction` of the way from the knot with the index `knot` to the next.

    `width` is the step to try next. `record` has a row (knot, fraction before, fraction after) for
    each of the `taken` steps that it has room for.
    """

    state: PyTree
    memo: PyTree
    width: Float[Array, ""]
    knot: Int[Array, ""]
    fraction: Float[Array, ""]
    taken: Int[Array, ""]
    failed: Bool[Array, ""]
    record: Float[Array, "room 3"]
    pace: _Pace


class _MarchInputs(NamedTuple):
    """All that a march's result may be differentiated by."""

    step: Step
    observe: Callable[[PyTree], PyTree]
    state: PyTree
    memo: PyTree
    knots: Float[Array, "knots"]


def begin(state: PyTree, memo: PyTree, knots: Float[Array, "knots"], room: int = 1) -> Progress:
    width = jax.lax.stop_gradient(knots[-1] - knots[0])
    zero = jnp.zeros((), int)
    return Progress(
        state=state,
        memo=memo,
        width=width,
        knot=zero,
        fraction=jnp.zeros(()),
        taken=zero,
        failed=jnp.array(False),
        record=jnp.zeros((room, 3)),
        pace=_Pace(zero, zero, jnp.zeros(()), jnp.zeros(())),
    )


def _select(condition: Bool[Array, ""], one: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _start_and_width(knots: Array, knot: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """The step between two fractions of the way from one knot to the next."""
    length = knots[knot + 1] - knots[knot]
    return knots[knot] + before * length, (after - before) * length


def advance(
    step: Step, knots: Float[Array, "knots"], progress: Progress, goal: Int[Array, ""]
) -> Progress:
    """March on to the knot with the index `goal`, stopping at every knot on the way."""
    fixed = jax.lax.stop_gradient(knots)
    limit = _MAX_STEPS + _MAX_STEPS_PER_KNOT * len(knots)

    def attempt(now: Progress) -> Progress:
        length = fixed[now.knot + 1] - fixed[now.knot]
        pieces = jnp.maximum(1.0, jnp.ceil((1 - now.fraction) * length / now.width - _STRETCH))
        fraction = jnp.where(pieces == 1, 1.0, now.fraction + (1 - now.fraction) / pieces)
        extent = _start_and_width(knots, now.knot, now.fraction, fraction)
        state, error, memo = step(now.state, *extent, now.memo)
        error = jax.lax.stop_gradient(jnp.where(jnp.isfinite(error), error, _FAILED_ERROR))
        tried = (fraction - now.fraction) * length
        accepted = error <= 1
        width = tried * jnp.clip(_SAFETY_FACTOR * error ** (-1 / 3), _LEAST_GROWTH, _MOST_GROWTH)
        width = jnp.where((width > tried) & (width < _WORTHWHILE_GROWTH * tried), tried, width)
        # A step cut short by a knot says nothing against a longer one.
        width = jnp.where(accepted & (width >= tried), jnp.maximum(width, now.width), width)
        least = _SPAN_ROUNDING * (fixed[-1] - fixed[0]) + _CLOCK_ROUNDING * jnp.abs(fixed[now.knot])
        row = jnp.stack([now.knot.astype(float), now.fraction, fraction])
        at_knot = accepted & (pieces == 1)
        left = fixed[-1] - fixed[now.knot] - fraction * length
        pace, is_stuck = now.pace.after(accepted * tried, at_knot, left)
        return Progress(
            state=_select(accepted, state, now.state),
            memo=memo,
            width=width,
            knot=now.knot + at_knot.astype(int),
            fraction=jnp.where(accepted, fraction % 1, now.fraction),
            taken=now.taken + accepted.astype(int),
            failed=(width < least) | (now.taken > limit) | is_stuck,
            record=now.record.at[now.taken].set(row, mode="drop"),
            pace=pace,
        )

    return jax.lax.while_loop(lambda now: (now.knot < goal) & ~now.failed, attempt, progress)


def march(
    step: Step,
    observe: Callable[[PyTree], PyTree],
    state: PyTree,
    memo: PyTree,
    knots: Float[Array, "knots"],
    outputs: Int[AnyArray, "outputs"],
    room: int,
) -> tuple[PyTree, Bool[Array, ""]]:
    """What is observed at the knots with the indices `outputs`, and whether the march ended.

    Derivatives are NaN if it takes more than `room` steps.
    """
    # What the functions close over must be arguments for the derivative to see it.
    step = eqx.filter_closure_convert(step, state, knots[0], knots[0], memo)
    observe = eqx.filter_closure_convert(observe, state)
    inputs = _MarchInputs(step, observe, state, memo, knots)
    seen, failed = _march(inputs, jnp.asarray(outputs), room)
    return seen, failed == 0


def _run(inputs: _MarchInputs, outputs: Array, room: int) -> tuple[Progress, PyTree, Array]:
    """The end of the march, what is observed at each output, and the steps taken up to each."""

    def reach(progress: Progress, goal: Array) -> tuple[Progress, PyTree]:
        progress = advance(inputs.step, inputs.knots, progress, goal)
        return progress, (inputs.observe(progress.state), progress.taken)

    first = begin(inputs.state, inputs.memo, inputs.knots, room)
    last, (seen, counts) = jax.lax.scan(reach, first, outputs)
    return last, seen, counts


def _march(inputs: _MarchInputs, outputs: Array, room: int) -> tuple[PyTree, Array]:
    """What is observed, and 1.0 for failure or else 0.0, with the replay as their derivative."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)

    @jax.custom_jvp
    def run(arrays: PyTree, outputs: Array) -> tuple[PyTree, Array]:
        last, seen, _ = _run(eqx.combine(arrays, rest), outputs, 1)
        return seen, last.failed.astype(float)

    @run.defjvp
    def run_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        arrays, outputs = primals
        last, _, counts = _run(eqx.combine(jax.lax.stop_gradient(arrays), rest), outputs, room)

        def replay(arrays: PyTree) -> PyTree:
            seen = _replay(eqx.combine(arrays, rest), last)
            return jax.tree.map(lambda x: x[jnp.minimum(counts, room)], seen)

        seen, change = jax.jvp(replay, primals[:1], tangents[:1])
        spoiled = jnp.where(last.taken >= room, jnp.nan, 1.0)
        seen, change = jax.tree.map(lambda x: x * spoiled, (seen, change))
        return (seen, last.failed.astype(float)), (change, jnp.zeros(()))

    return run(arrays, outputs)


def _replay(inputs: _MarchInputs, last: Progress) -> PyTree:
    """What is observed before each recorded step."""
    step, observe, state, memo, knots = inputs

    @jax.checkpoint
    def again(state: PyTree, number: Array) -> tuple[PyTree, PyTree]:
        active = number < last.taken
        row = last.record[jnp.where(active, number, 0)]

        def take(state: PyTree) -> PyTree:
            stepped, *_ = step(state, *_start_and_width(knots, row[0].astype(int), *row[1:]), memo)
            return _select(active, stepped, state)

        # Asking for the whole batch keeps the unused steps free under vmap too.
        return jax.lax.cond(unvmap_any(active), take, lambda state: state, state), observe(state)

    return jax.lax.scan(again, state, jnp.arange(len(last.record)))[1]
