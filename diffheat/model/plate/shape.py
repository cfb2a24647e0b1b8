"""The figure that a plate's numbers describe, on the host or traced."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from diffheat.model.plate import arcs
from diffheat.model.plate.arcs import Arcs
from diffheat.model.values.base import Scope

# A position outside by less than this share of the plate's size is a rounded point of its edge.
SLACK = 1e-4


@dataclasses.dataclass(frozen=True)
class Shape:
    """Every side of a plate: the outline's, and then each hole's. Points are complex.

    `loops` holds the sides' names, loop by loop. `xp` is `numpy` or `jax.numpy`.
    """

    sides: Arcs
    loops: tuple[tuple[str, ...], ...]
    xp: Any

    @staticmethod
    def successors(loops: tuple[tuple[str, ...], ...]) -> np.ndarray:
        """The side that starts where each side ends."""
        ends = np.cumsum([len(loop) for loop in loops])
        following = np.arange(1, ends[-1] + 1)
        following[ends - 1] = [0, *ends[:-1]]
        return following

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for loop in self.loops for name in loop)

    @functools.cached_property
    def loop_of(self) -> np.ndarray:
        """The loop of each side; the outline is 0."""
        return np.repeat(np.arange(len(self.loops)), [len(loop) for loop in self.loops])

    def sides_of(self, name: str) -> np.ndarray:
        return np.flatnonzero([name == other for other in self.names])

    @functools.cached_property
    def box(self) -> tuple[Any, Any]:
        return arcs.bounds(self.sides)

    @functools.cached_property
    def size(self) -> Any:
        """The greater of the width and the height."""
        span = self.box[1] - self.box[0]
        return self.xp.maximum(span.real, span.imag)

    @property
    def extent(self) -> dict[str, tuple[Any, Any]]:
        low, high = self.box
        return {"x": (low.real, high.real), "y": (low.imag, high.imag)}

    def _by_loop(self, values: Any) -> Any:
        """Sums over the first axis, one for each loop."""
        return (np.arange(len(self.loops))[:, None] == self.loop_of).astype(float) @ values

    @functools.cached_property
    def areas(self) -> Any:
        """Each loop's area, positive if it runs anticlockwise."""
        return self._by_loop(arcs.swept_area(self.sides, self.sides.start[0]))

    @functools.cached_property
    def sense(self) -> Any:
        """For each side, 1 if the plate lies on its left and -1 if on its right."""
        return self.xp.sign(self.areas)[self.loop_of] * np.where(self.loop_of == 0, 1.0, -1.0)

    def enclosing(self, points: Any) -> Any:
        """Whether each loop surrounds each point: shape (loops, points)."""
        return abs(self._by_loop(self.sides.column().subtended(points[None]))) > np.pi

    def contains(self, points: Any) -> Any:
        """Whether points lie in the material. On an edge the answer may be either."""
        inside = self.enclosing(points)
        return inside[0] & ~inside[1:].any(axis=0)

    def nearest(self, points: Any) -> Any:
        """The nearest point of any side to each point."""
        sides = self.sides.column()
        shares = sides.nearest(points[None])
        feet = sides.point(shares if self.xp is np else jax.lax.stop_gradient(shares))
        return feet[self.xp.argmin(abs(feet - points[None]), axis=0), np.arange(len(points))]

    def lattice(self, count: int) -> Any:
        """A square grid over the box, with the points outside the plate moved onto its edges."""
        (low, high), steps = self.box, np.linspace(0, 1, count)
        x, y = (grid.ravel() for grid in np.meshgrid(steps, steps, indexing="ij"))
        points = low + (high - low).real * x + 1j * (high - low).imag * y
        feet = self.nearest(points)
        # A step past the edge keeps rounding from leaving the range of a formula such as √y.
        return self.xp.where(self.contains(points), points, feet + 1e-12 * (feet - points))

    @functools.cached_property
    def coarse_lattice(self) -> Any:
        return self.lattice(17)

    def meetings(self) -> tuple[Any, Any]:
        return arcs.meetings(self.sides, self.successors(self.loops), self.size)

    def strays(self) -> Any:
        """Whether hole j is outside the outline (row 0) or inside hole i: shape (loops, holes)."""
        firsts = np.flatnonzero(np.diff(self.loop_of)) + 1
        inside, rows = self.enclosing(self.sides.start[firsts]), np.arange(len(self.loops))[:, None]
        return (inside != (rows == 0)) & (rows != self.loop_of[firsts][None])

    def is_possible(self) -> Any:
        """Whether it is one piece of material, with no edges that cross or touch."""
        whole = (abs(self.sides.turn) < 2 * np.pi) & (self.sides.length > 0)
        return whole.all() & ~self.meetings()[0].any() & ~self.strays().any()

    def offsets(self, name: str) -> tuple[Any, Any]:
        """The position at which each side starts among those called `name`, and their length."""
        lengths = self.sides.length * np.array([name == other for other in self.names], float)
        return self.xp.cumsum(lengths) - lengths, lengths.sum()

    def along(self, scope: Scope, name: str, sides: np.ndarray, shares: Any) -> Scope:
        """The scope at points of the edges called `name`, each given by a side and a share."""
        (offsets, total), chosen = self.offsets(name), self.sides.pick(sides)
        points, position = chosen.point(shares), offsets[sides] + shares * chosen.length
        extent = {**self.extent, "position": (0 * total, total)}
        return scope.at(extent, x=points.real, y=points.imag, position=position)
