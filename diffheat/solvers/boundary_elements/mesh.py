"""Boundary elements on a plate: their layout is fixed, and their places follow its numbers.

Each side is divided at its knots, where a boundary value jumps or bends, into pieces, and each
piece into elements. A knot moves with the table point or the parameter that causes it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from diffheat.model.plate.arcs import Arcs
from diffheat.model.plate.body import Plate
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE, Scope, Value
from diffheat.numerics.arrays import AnyArray

# Knots nearer than this fraction of a side to each other, or to its ends, are one.
_APART = 1e-6
# A fraction beyond the end of a side, which stands for no knot.
_NOWHERE = 2.0
# x and y may rise and fall along an arc, so their crossings are sought in this many spans. Each is
# then corrected so many times, since the arc bends away from its chords.
_SPANS = 16
_CHORD_STEPS = 5


def varying_values(problem: Problem, name: str) -> list[Value]:
    """The values of an edge's conditions that vary along it."""
    terms = problem.boundaries.get(name, ())
    scope = problem.scope(np)
    values = [getattr(term, field.name) for term in terms for field in dataclasses.fields(term)]
    return [value for value in values if scope.reads(value) & SPACE]


def find_knots(problem: Problem, shape: Shape, side: int) -> Float[AnyArray, "knots"]:
    """The fractions of a side where its values have breakpoints, rising, padded with infinity."""
    xp = shape.xp
    name = shape.names[side]
    values = varying_values(problem, name)
    if not values:
        return np.zeros(0)

    def scope_at(fractions: AnyArray) -> Scope:
        return shape.along(problem.scope(xp), name, np.full(fractions.shape, side), fractions)

    found = []
    for variable in ("position", "x", "y"):
        levels = scope_at(np.zeros(1)).breakpoints({variable}, *values)
        if levels.size:
            found.append(_crossings(shape, scope_at, variable, xp.asarray(levels)))
    if not found:
        return np.zeros(0)
    fractions = xp.concatenate(found)
    fractions = xp.sort(
        xp.where((fractions > _APART) & (fractions < 1 - _APART), fractions, _NOWHERE)
    )
    distinct = (xp.diff(fractions, prepend=0.0) > _APART) & (fractions < 1)
    return xp.sort(xp.where(distinct, fractions, np.inf))


def _crossings(
    shape: Shape,
    scope_at: Callable[[AnyArray], Scope],
    variable: str,
    levels: Float[AnyArray, "levels"],
) -> Float[AnyArray, "levels*spans"]:
    """The fraction at which a variable passes each level in each of some spans, if it does."""
    xp = shape.xp
    size = shape.size
    spans = 1 if variable == "position" else _SPANS
    ends = np.linspace(0, 1, spans + 1)
    at_ends = scope_at(ends)[variable][None] - levels[:, None]
    before = at_ends[:, :-1]
    after = at_ends[:, 1:]
    passes = (before * after <= 0) & (abs(after - before) > 1e-9 * size)
    run = 1 / (spans * xp.where(passes, after - before, 1.0))
    fractions = ends[None, :-1] - xp.where(passes, before * run, 0.0)
    for _ in range(0 if spans == 1 else _CHORD_STEPS):
        left = scope_at(fractions)[variable] - levels[:, None]
        fractions = fractions - xp.where(passes, left * run, 0.0)
    return xp.where(passes, fractions, _NOWHERE).ravel()


def ranks(
    counts: Int[np.ndarray, "groups"],
) -> tuple[Int[np.ndarray, "members"], Int[np.ndarray, "members"]]:
    """For groups of these sizes, each member's group and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


class Centres(eqx.Module):
    """The points in the plate at which the domain term is interpolated.

    Some lie at `t` on an `element`, moved inward by `depth` times its length. The rest are `free`:
    the real and imaginary parts are fractions of the width and height of the plate's box. They are
    left out if an edge comes within their `room`, a fraction of half the box's shorter side.
    """

    element: Int[np.ndarray, "row"]
    t: Float[np.ndarray, "row"]
    depth: Float[np.ndarray, "row"]
    free: Complex[np.ndarray, "free"]
    room: Float[np.ndarray, "free"]


class Placed(NamedTuple):
    """The elements, and the fractions of its side at which each begins and ends."""

    arcs: Arcs
    low: Float[AnyArray, "elements"]
    high: Float[AnyArray, "elements"]


class PlateMesh(eqx.Module):
    """`counts[side][piece]` elements, each from the fraction `low` of its piece to `high`."""

    counts: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    low: Float[np.ndarray, "elements"]
    high: Float[np.ndarray, "elements"]

    @classmethod
    def of(cls, cuts: list[list[np.ndarray]], degree: int) -> "PlateMesh":
        """From the ends of the elements of each piece of each side, from 0 to 1."""
        counts = tuple(tuple(len(piece) - 1 for piece in side) for side in cuts)
        pieces = [piece for side in cuts for piece in side]
        low = np.concatenate([piece[:-1] for piece in pieces])
        high = np.concatenate([piece[1:] for piece in pieces])
        return cls(counts, degree, low, high)

    def divided(self, parts: int | Int[np.ndarray, "elements"]) -> "PlateMesh":
        """With each element cut into equal `parts`: one count, or one for each element."""
        parts = np.broadcast_to(parts, self.low.shape)
        element, rank = ranks(parts)
        low = self.low[element]
        width = ((self.high - self.low) / parts)[element]
        totals = iter(np.bincount(self.piece[element]).tolist())
        counts = tuple(tuple(next(totals) for _ in side) for side in self.counts)
        return PlateMesh(counts, self.degree, low + width * rank, low + width * (rank + 1))

    @property
    def side(self) -> Int[np.ndarray, "elements"]:
        """The side of each element."""
        return np.repeat(np.arange(len(self.counts)), [sum(side) for side in self.counts])

    @property
    def piece(self) -> Int[np.ndarray, "elements"]:
        """The piece of each element, counted over all sides."""
        counts = [count for side in self.counts for count in side]
        return np.repeat(np.arange(len(counts)), counts)

    def place(self, problem: Problem, shape: Shape) -> Placed:
        xp = shape.xp
        low = self.low
        high = self.high
        if any(len(side) > 1 for side in self.counts):
            ends = [self._piece_ends(problem, shape, side) for side in range(len(self.counts))]
            first = xp.concatenate([side[:-1] for side in ends])[self.piece]
            last = xp.concatenate([side[1:] for side in ends])[self.piece]
            low = first + (last - first) * low
            high = first + (last - first) * high
        sides = shape.sides.pick(self.side)
        arcs = Arcs(sides.point(low), sides.point(high), sides.turn * (high - low))
        return Placed(arcs, low, high)

    def _piece_ends(self, problem: Problem, shape: Shape, side: int) -> Float[AnyArray, "pieces+1"]:
        """A knot that has left the side is made up for by a cut that does no harm."""
        xp = shape.xp
        count = len(self.counts[side]) - 1
        if not count:
            return np.array([0.0, 1.0])
        knots = xp.concatenate([find_knots(problem, shape, side), np.full(count, np.inf)])[:count]
        spare = (np.arange(count) + 0.61803) / (count + 0.3)
        return xp.concatenate([np.zeros(1), xp.sort(xp.where(knots < 1, knots, spare)), np.ones(1)])


def count_knots(problem: Problem, side: int) -> int:
    """How many knots to allow for on a side whose numbers are being traced."""
    plate = problem.body
    assert isinstance(plate, Plate)

    def levels() -> Float[AnyArray, "levels"]:
        scope = problem.scope(jnp)
        name = plate.shape(scope).names[side]
        along = plate.samples(scope, name)
        return along.breakpoints({"position", "x", "y"}, *varying_values(problem, name))

    return jax.eval_shape(levels).size
