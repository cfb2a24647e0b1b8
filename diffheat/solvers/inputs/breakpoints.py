"""The breakpoints in time that a solver needs to follow formulas, callables and pulses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model.clock import from_start
from diffheat.model.problem import Problem
from diffheat.model.slots import Slot
from diffheat.model.values.curves import Curve, may_hide
from diffheat.model.values.formulas import Formula
from diffheat.model.values.scope import SPACE, Scope, Value
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar
from diffheat.numerics.jax_tools import if_concrete, primal, remembered
from diffheat.numerics.survey import MAX_INTERVALS, UNSEEN_SHARE, Unseen, bisect, bisect_traced
from diffheat.solvers.time_grid import TimeBreakpoints, time_breakpoints, timed_slots

OUTLINE_TOLERANCE = 0.03
"""Lines this close to an input, as a share of its range, show each of its features."""
# The breakpoints that may be added to an outline for the sake of a closer tolerance. The lines go
# through Gauss points, so their integral is far more exact than their distance shows.
_MAX_REFINING = 1 << 17
# Traced numbers allow no error message, so only a gross doubt about the integral fails a solve.
_TRACED_UNSEEN_SHARE = 0.01
# What Gauss's rule typically misses of a jump inside an interval, as a share of their product.
_JUMP_ERROR = 0.1
# An input that varies in space is watched at so many places.
_PLACES = 24
# So many more find one that fills a hundredth of its region for a thousandth of the time.
_RANDOM_PLACES, _RANDOM_MOMENTS = 256, 2048
# Times this close, as a share of the record, are one.
_COINCIDENT = 1e-10
# About how many knots of an outline lie between a trough and the next crest.
_KNOTS_A_SWING = 3


class Outline(NamedTuple):
    """The knots that outline an input, and the two sides (count, 2) of each jump found in it."""

    knots: np.ndarray
    jumps: np.ndarray


def _is_piecewise_linear(value: Value, scope: Scope) -> bool:
    """Whether straight lines between its breakpoints give a value exactly."""
    if isinstance(value, Table) or "t" not in scope.reads(value):
        return True
    if not isinstance(value, Formula) or "t" in value.names():
        return False
    timed = [name for name in value.names() if "t" in scope.reads(Formula(name))]
    return len(timed) == 1 and (
        value.is_affine(timed[0], scope) and _is_piecewise_linear(scope.parameters[timed[0]], scope)
    )


def _curved_slots(problem: Problem) -> list[Slot]:
    scope = problem.scope(np)
    return [slot for slot in timed_slots(problem) if not _is_piecewise_linear(slot.value, scope)]


def _in_time(problem: Problem, slot: Slot, duration: Scalar, xp: ArrayModule) -> Curve:
    """A slot's value against time, at a few places in its region."""
    scope, start = problem.scope(xp), problem.initial_temperature
    reads = scope.reads(slot.value)
    if SPACE & (reads | scope.reads(start if "T" in reads else None)):
        scope = problem.body.samples(scope, slot.path.split(".")[0])
    if "T" in reads:
        # Away from the initial temperature, where a term such as h(t) (T0 - T) would vanish.
        scope = scope.at(T=1.01 * xp.mean(scope(start)) + 0.1)
    if reads & SPACE:
        few = _few_places(scope, slot.value)
        if xp is np and may_hide(scope, SPACE, slot.value):
            strongest = _strongest_place(scope, slot.value, duration)
            few = {name: np.append(at, strongest[name]) for name, at in few.items()}
        scope = scope.at(**few)
    return Curve.of(slot.value, scope, "t")


def _strongest_place(scope: Scope, value: Value, duration: Scalar) -> dict[str, float]:
    """Where a value is greatest at any time, by chance: for one that is both narrow and brief."""
    generator = np.random.default_rng(0)
    pairs = generator.integers(np.size(scope["position"]), size=(2, _RANDOM_PLACES))
    share = generator.random(_RANDOM_PLACES)
    places = {
        name: share * at[pairs[0]] + (1 - share) * at[pairs[1]]
        for name, at in scope.variables.items()
        if name in SPACE
    }
    moments = duration * generator.random((_RANDOM_MOMENTS, 1))
    best = np.nan_to_num(np.abs(scope.at(t=moments, **places)(value))).max(axis=0).argmax()
    return {name: float(at[best]) for name, at in places.items()}


def _few_places(scope: Scope, value: Value) -> dict[str, AnyArray]:
    """Some of a region's samples, and more on both sides of each of the value's breakpoints."""
    xp, count = scope.xp, np.size(scope["position"])
    # The golden ratio scatters them over both axes of a grid.
    picked = (np.arange(_PLACES) * 0.618034 % 1 * count).astype(int)
    places = {name: at[picked] for name, at in scope.variables.items() if name in SPACE}
    names = [name for name in places if name != "position"]
    # In one dimension the coordinate and the position are the same.
    for moved in [[*names, "position"]] if len(names) == 1 else [[name] for name in places]:
        low, high = scope.extent[moved[0]]
        breakpoints = scope.breakpoints(set(moved), value)[:_PLACES]
        beside = xp.concatenate([breakpoints + side * (high - low) for side in (-1e-6, 1e-6)])
        beside = xp.clip(xp.nan_to_num(beside), places[moved[0]].min(), places[moved[0]].max())
        places = {
            name: xp.append(at, beside if name in moved else at[np.arange(len(beside)) % _PLACES])
            for name, at in places.items()
        }
    return places


def _given_knots(
    problem: Problem, times: Float[AnyArray, "times"], xp: ArrayModule
) -> Float[AnyArray, "knots"]:
    """The outputs, and the breakpoints between them."""
    at = xp.asarray(times)
    events = xp.clip(time_breakpoints(problem, problem.scope(xp)), at[0], at[-1])
    return xp.concatenate([at, events])


@remembered
def _outline(curve: Curve, given: np.ndarray) -> Outline | None:
    """None if the input is too fine to follow."""
    seen = curve.survey(given)
    if not seen.complete or seen.jumps.size > MAX_INTERVALS:
        return None
    knots = np.union1d(given, seen.jumps)
    knots, unseen = bisect(curve.sample, seen, knots, OUTLINE_TOLERANCE, MAX_INTERVALS)
    return Outline(knots, seen.jumps) if unseen <= UNSEEN_SHARE else None


def _outlines(problem: Problem, given: np.ndarray) -> list[tuple[Curve, Outline]]:
    found = []
    for slot in _curved_slots(problem):
        curve = _in_time(problem, slot, given[-1], np)
        if (outline := _outline(curve, given)) is None:
            raise InputError(
                f"{slot.path} changes too fast or too often to be followed for "
                f"{given[-1] - given[0]:g} s: that would take over {MAX_INTERVALS:,} steps. Give "
                "its mean over a period instead, or solve for a shorter time."
            )
        found.append((curve, outline))
    return found


def outline_inputs(problem: Problem, times: Float[AnyArray, "times"]) -> Outline | None:
    """What the inputs do besides their breakpoints; None if that depends on traced numbers."""
    if not _curved_slots(problem):
        return Outline(np.zeros(0), np.zeros((0, 2)))

    def outline(problem: Problem, times: Float[AnyArray, "times"]) -> Outline:
        given = np.unique(_given_knots(problem, times, np))
        knots, jumps = zip(*(one for _, one in _outlines(problem, given)), strict=True)
        return Outline(np.setdiff1d(np.concatenate(knots), given), np.vstack(jumps))

    return if_concrete(lambda: outline(*primal((problem, times))))


def strongest_moments(problem: Problem, times: Float[AnyArray, "times"]) -> dict[str, float]:
    """When each input that varies in both time and space is greatest, by its path.

    A mesh must suit it then, however brief that is. Empty if that depends on traced numbers.
    """

    def in_space(problem: Problem) -> list[Slot]:
        scope, slots = problem.scope(np), timed_slots(problem)
        return [s for s in slots if not isinstance(s.value, Table) and SPACE & scope.reads(s.value)]

    def find(problem: Problem, times: Float[AnyArray, "times"]) -> dict[str, float]:
        given, found = np.unique(_given_knots(problem, times, np)), {}
        for slot in in_space(problem):
            seen = _in_time(problem, slot, given[-1], np).survey(given)
            found[slot.path] = float(seen.points[np.argmax(np.abs(seen.values))])
        return found

    if not in_space(problem):
        return {}
    return if_concrete(lambda: find(*primal((problem, times)))) or {}


def moves_a_jump(one: Problem, other: Problem, times: Float[AnyArray, "times"]) -> bool:
    """Whether two problems differ in the time of a jump that no breakpoint marks.

    The solvers find such a jump, but have no derivative by its time.
    """
    found = []
    for problem in (one, other):
        problem, elapsed = from_start(problem, times)
        outline = outline_inputs(problem, elapsed)
        jumps = np.zeros(0) if outline is None else outline.jumps[:, 0]
        # A formula reads the user's clock, whose rounding puts a jump just past its breakpoint.
        close = float(_COINCIDENT * elapsed[-1] + 2e-15 * abs(times[0]))
        marked = np.append(time_breakpoints(problem, problem.scope(np)), 0.0)
        found.append(_apart_from(jumps, marked, close))
    # A faint jump may be found in only one of them. One that moves leaves both without a partner.
    return all(len(_apart_from(own, others, close)) for own, others in (found, found[::-1]))


def _apart_from(times: np.ndarray, others: np.ndarray, close: float) -> np.ndarray:
    """The times that are not `close` to any of the others."""
    rising = np.sort(np.append(others, np.inf))
    return times[rising[np.searchsorted(rising, times - close)] > times + close]


def plan_breakpoints(
    problem: Problem, times: Float[AnyArray, "times"], tolerance: float, adaptive: bool = False
) -> TimeBreakpoints:
    """Times to add to the outputs and breakpoints, so that straight lines follow every input.

    `tolerance` is a share of each input's range. The count is a power of two, so that few sizes
    are ever compiled. An `adaptive` solver finds a jump between two breakpoints by itself.

    Raises:
        InputError: an input is too fine to follow.
    """
    if not _curved_slots(problem):
        return TimeBreakpoints(np.zeros(0))
    added = if_concrete(lambda: _follow(*primal((problem, times)), tolerance))
    if added is None:
        return _follow_traced(problem, times, tolerance, adaptive)
    size = 1 << int(np.ceil(np.log2(max(len(added), 8))))
    return TimeBreakpoints(np.pad(added, (0, size - len(added))))


def _follow(problem: Problem, times: Float[AnyArray, "times"], tolerance: float) -> np.ndarray:
    given = np.unique(_given_knots(problem, times, np))
    outlines = _outlines(problem, given)
    knots = np.unique(np.concatenate([outline.knots for _, outline in outlines]))
    for curve, _ in outlines if tolerance < OUTLINE_TOLERANCE else ():
        knots = bisect(curve.sample, curve.survey(given), knots, tolerance, _MAX_REFINING)[0]
    return np.setdiff1d(knots, given)


def _follow_traced(
    problem: Problem, times: Float[AnyArray, "times"], tolerance: float, adaptive: bool
) -> TimeBreakpoints:
    """A fixed number: even ones, some near the start, and as many again where they help most."""
    count = int(np.clip(2 / np.sqrt(tolerance), 128, 8192))
    shares = np.concatenate([np.arange(count) / count, np.geomspace(1e-9, 1, count // 4)])
    given = jax.lax.stop_gradient(_given_knots(problem, times, jnp))
    breakpoints, suffice = given.max() * shares, jnp.array(True)
    for slot in _curved_slots(problem):
        if may_hide(problem.scope(np), {"t"}, slot.value):
            curve, knots = (
                _in_time(problem, slot, given.max(), jnp),
                jnp.concatenate([given, breakpoints]),
            )

            def at(t: jax.Array, curve: Curve = curve) -> jax.Array:
                return jax.lax.stop_gradient(curve.at(t))

            added, unseen = bisect_traced(at, curve.enclose, knots, tolerance, count)
            breakpoints, suffice = (
                jnp.append(breakpoints, added),
                suffice & _is_followed(unseen, adaptive),
            )
    return TimeBreakpoints(breakpoints, suffice)


def _is_followed(unseen: Unseen, adaptive: bool) -> jax.Array:
    if adaptive:
        # Steps find any wave that fills much of its period, but no pulse that is mostly unseen.
        return (unseen.spikes <= _TRACED_UNSEEN_SHARE) & (unseen.swings <= 1)
    return jnp.maximum(unseen.hidden, _JUMP_ERROR * unseen.jumps) <= _TRACED_UNSEEN_SHARE


def shortest_interval(problem: Problem, times: Float[AnyArray, "times"]) -> Scalar:
    """The shortest time in s between outputs and breakpoints, or since an input last changed."""

    def shortest(xp: ArrayModule) -> Scalar:
        knots = xp.sort(_given_knots(problem, times, xp))
        gaps = xp.diff(knots)
        return xp.min(xp.where(gaps > _COINCIDENT * (knots[-1] - knots[0]), gaps, xp.inf))

    found = if_concrete(lambda: shortest(np))
    if found is None:
        return jax.lax.stop_gradient(shortest(jnp))
    outline = outline_inputs(problem, times)
    return found if outline is None else min(float(found), _least_age(outline, np.asarray(times)))


def _least_age(outline: Outline, times: np.ndarray) -> float:
    """The shortest time from a jump to an output, or that a swing before an output lasts."""
    if not (outline.knots.size or outline.jumps.size):
        return np.inf
    before = times - _COINCIDENT * (times[-1] - times[0])
    ages = []
    for events, back in ((outline.jumps[:, 0], 1), (outline.knots, _KNOTS_A_SWING)):
        events = np.concatenate([np.full(back, -np.inf), np.sort(events)])
        ages.append(times - events[np.searchsorted(events, before) - back])
    return float(np.min(ages))
