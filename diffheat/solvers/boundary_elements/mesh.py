"""Boundary elements on a plate: their layout is fixed, and their places follow its numbers.

Each side is divided at its knots, where a boundary value jumps or bends, into pieces, and each
piece into elements. A knot moves with the table point or the parameter that causes it.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from diffheat.model.plate.arcs import Arcs
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.model.values.base import SPACE, Scope, Value

# Knots nearer than this share of a side to each other, or to its ends, are one.
_APART = 1e-6


def varying_values(problem: Problem, name: str) -> list[Value]:
    """The values of an edge's conditions that vary along it."""
    terms, scope = problem.boundaries.get(name, ()), problem.scope(np)
    values = [getattr(term, field.name) for term in terms for field in dataclasses.fields(term)]
    return [value for value in values if scope.reads(value) & SPACE]


def find_knots(problem: Problem, shape: Shape, side: int) -> Any:
    """The shares of a side at which its values have breakpoints, rising, padded with infinity."""
    xp, name = shape.xp, shape.names[side]
    values, found = varying_values(problem, name), []
    if not values:
        return np.zeros(0)

    def scope_at(shares: Any) -> Scope:
        return shape.along(problem.scope(xp), name, np.full(shares.shape, side), shares)

    for variable in ("position", "x", "y"):
        levels = scope_at(np.zeros(1)).breakpoints({variable}, *values)
        if levels.size:
            spans = 1 if variable == "position" else 16
            found.append(_crossings(xp, scope_at, variable, xp.asarray(levels), spans, shape.size))
    if not found:
        return np.zeros(0)
    shares = xp.concatenate(found)
    shares = xp.sort(xp.where((shares > _APART) & (shares < 1 - _APART), shares, 2.0))
    distinct = (xp.diff(shares, prepend=0.0) > _APART) & (shares < 1)
    return xp.sort(xp.where(distinct, shares, np.inf))


def _crossings(xp: Any, scope_at: Any, variable: str, levels: Any, spans: int, size: Any) -> Any:
    """The share at which a variable passes each level in each of some equal spans, or else 2."""
    ends = np.linspace(0, 1, spans + 1)
    at_ends = scope_at(ends)[variable][None] - levels[:, None]
    before, after = at_ends[:, :-1], at_ends[:, 1:]
    passes = (before * after <= 0) & (abs(after - before) > 1e-9 * size)
    run = 1 / (spans * xp.where(passes, after - before, 1.0))
    shares = ends[None, :-1] - xp.where(passes, before * run, 0.0)
    for _ in range(0 if spans == 1 else 5):  # An arc bends away from its chords.
        left = scope_at(shares)[variable] - levels[:, None]
        shares = shares - xp.where(passes, left * run, 0.0)
    return xp.where(passes, shares, 2.0).ravel()


def ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its place in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


class Centres(eqx.Module):
    """The points in the plate at which the domain term is interpolated.

    Some lie at `t` on an `element`, moved inward by `depth` times its length. The rest are `free`:
    the real and imaginary parts are shares of the width and height of the plate's box. They are
    left out if an edge comes within their `room`, a share of half the box's shorter side.
    """

    element: Any
    t: Any
    depth: Any
    free: Any
    room: Any


class Placed(NamedTuple):
    """The elements, and the shares of its side at which each begins and ends."""

    arcs: Arcs
    low: Any
    high: Any


class PlateMesh(eqx.Module):
    """`counts[side][piece]` elements, each from the share `low` of its piece to `high`."""

    counts: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    low: Any
    high: Any

    @classmethod
    def of(cls, cuts: list[list[np.ndarray]], degree: int) -> "PlateMesh":
        """From the ends of the elements of each piece of each side, from 0 to 1."""
        counts = tuple(tuple(len(piece) - 1 for piece in side) for side in cuts)
        pieces = [piece for side in cuts for piece in side]
        low, high = ([piece[part] for piece in pieces] for part in (np.s_[:-1], np.s_[1:]))
        return cls(counts, degree, np.concatenate(low), np.concatenate(high))

    def divided(self, parts: Any) -> "PlateMesh":
        """With each element cut into equal `parts`: one count, or one for each element."""
        parts = np.broadcast_to(parts, self.low.shape)
        element, rank = ranks(parts)
        low, width = self.low[element], ((self.high - self.low) / parts)[element]
        totals = iter(np.bincount(self.piece[element]).tolist())
        counts = tuple(tuple(next(totals) for _ in side) for side in self.counts)
        return PlateMesh(counts, self.degree, low + width * rank, low + width * (rank + 1))

    @property
    def side(self) -> np.ndarray:
        """The side of each element."""
        return np.repeat(np.arange(len(self.counts)), [sum(side) for side in self.counts])

    @property
    def piece(self) -> np.ndarray:
        """The piece of each element, counted over all sides."""
        counts = [count for side in self.counts for count in side]
        return np.repeat(np.arange(len(counts)), counts)

    def place(self, problem: Problem, shape: Shape) -> Placed:
        xp, low, high = shape.xp, self.low, self.high
        if any(len(side) > 1 for side in self.counts):
            ends = [self._ends(problem, shape, side) for side in range(len(self.counts))]
            first = xp.concatenate([side[:-1] for side in ends])[self.piece]
            last = xp.concatenate([side[1:] for side in ends])[self.piece]
            low, high = first + (last - first) * low, first + (last - first) * high
        sides = shape.sides.pick(self.side)
        return Placed(
            Arcs(sides.point(low), sides.point(high), sides.turn * (high - low)), low, high
        )

    def _ends(self, problem: Problem, shape: Shape, side: int) -> Any:
        """A knot that has left the side is made up for by a cut that does no harm."""
        xp, count = shape.xp, len(self.counts[side]) - 1
        if not count:
            return np.array([0.0, 1.0])
        knots = xp.concatenate([find_knots(problem, shape, side), np.full(count, np.inf)])[:count]
        spare = (np.arange(count) + 0.61803) / (count + 0.3)
        return xp.concatenate([np.zeros(1), xp.sort(xp.where(knots < 1, knots, spare)), np.ones(1)])


def count_knots(problem: Problem, side: int) -> int:
    """How many knots to allow for on a side whose numbers are being traced."""

    def levels() -> Any:
        scope = problem.scope(jax.numpy)
        name = problem.body.shape(scope).names[side]  # type: ignore[attr-defined]
        along = problem.body.samples(scope, name)
        return along.breakpoints({"position", "x", "y"}, *varying_values(problem, name))

    return jax.eval_shape(levels).size
