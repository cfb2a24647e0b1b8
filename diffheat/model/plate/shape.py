"""The figure that a plate's numbers describe, on the host or traced."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from diffheat.model.plate import arcs
from diffheat.model.plate.arcs import Arcs
from diffheat.model.values.scope import Scope
from diffheat.numerics.arrays import ArrayModule, XpArray

# A position outside by less than this fraction of the plate's size is a rounded point of its edge.
SLACK = 1e-4
# A step this far past the edge keeps rounding from leaving the range of a formula such as √y.
_INWARD_STEP = 1e-12
_COARSE_LATTICE_POINTS = 17


@dataclasses.dataclass(frozen=True)
class Shape:
    """Every side of a plate: the outline's, and then each hole's. Points are complex.

    `loops` holds the sides' names, loop by loop.
    """

    sides: Arcs
    loops: tuple[tuple[str, ...], ...]
    xp: ArrayModule

    @staticmethod
    def successors(loops: tuple[tuple[str, ...], ...]) -> Int[np.ndarray, "sides"]:
        """The side that starts where each side ends."""
        ends = np.cumsum([len(loop) for loop in loops])
        following = np.arange(1, ends[-1] + 1)
        following[ends - 1] = [0, *ends[:-1]]
        return following

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for loop in self.loops for name in loop)

    @functools.cached_property
    def loop_of(self) -> Int[np.ndarray, "sides"]:
        """The loop of each side; the outline is 0."""
        return np.repeat(np.arange(len(self.loops)), [len(loop) for loop in self.loops])

    def sides_of(self, name: str) -> np.ndarray:
        return np.flatnonzero([name == other for other in self.names])

    @functools.cached_property
    def box(self) -> tuple[XpArray, XpArray]:
        return arcs.bounds(self.sides)

    @functools.cached_property
    def size(self) -> XpArray:
        """The greater of the width and the height."""
        span = self.box[1] - self.box[0]
        return self.xp.maximum(span.real, span.imag)

    @property
    def extent(self) -> dict[str, tuple[XpArray, XpArray]]:
        low, high = self.box
        return {"x": (low.real, high.real), "y": (low.imag, high.imag)}

    def _by_loop(self, values: Float[XpArray, "sides ..."]) -> Float[XpArray, "loops ..."]:
        """Sums over the first axis, one for each loop."""
        return (np.arange(len(self.loops))[:, None] == self.loop_of).astype(float) @ values

    @functools.cached_property
    def areas(self) -> Float[XpArray, "loops"]:
        """Each loop's area, positive if it runs anticlockwise."""
        return self._by_loop(arcs.swept_area(self.sides, self.sides.start[0]))

    @functools.cached_property
    def sense(self) -> Float[XpArray, "sides"]:
        """For each side, 1 if the plate lies on its left and -1 if on its right."""
        return self.xp.sign(self.areas)[self.loop_of] * np.where(self.loop_of == 0, 1.0, -1.0)

    def enclosing(self, points: Complex[XpArray, "points"]) -> Bool[XpArray, "loops points"]:
        """Whether each loop surrounds each point."""
        return abs(self._by_loop(self.sides.column().subtended(points[None]))) > np.pi

    def contains(self, points: Complex[XpArray, "points"]) -> Bool[XpArray, "points"]:
        """Whether points lie in the material. On an edge the answer may be either."""
        inside = self.enclosing(points)
        return inside[0] & ~inside[1:].any(axis=0)

    def nearest(self, points: Complex[XpArray, "points"]) -> Complex[XpArray, "points"]:
        """The nearest point of any side to each point."""
        sides = self.sides.column()
        fractions = sides.nearest(points[None])
        feet = sides.point(fractions if self.xp is np else jax.lax.stop_gradient(fractions))
        return feet[self.xp.argmin(abs(feet - points[None]), axis=0), np.arange(len(points))]

    def lattice(self, count: int) -> Complex[XpArray, "points"]:
        """A square grid over the box, with the points outside the plate moved onto its edges."""
        low, high = self.box
        steps = np.linspace(0, 1, count)
        x, y = (grid.ravel() for grid in np.meshgrid(steps, steps, indexing="ij"))
        points = low + (high - low).real * x + 1j * (high - low).imag * y
        feet = self.nearest(points)
        return self.xp.where(self.contains(points), points, feet + _INWARD_STEP * (feet - points))

    @functools.cached_property
    def coarse_lattice(self) -> Complex[XpArray, "points"]:
        return self.lattice(_COARSE_LATTICE_POINTS)

    def meetings(self) -> tuple[XpArray, XpArray]:
        return arcs.meetings(self.sides, self.successors(self.loops), self.size)

    def strays(self) -> Bool[XpArray, "loops holes"]:
        """Whether hole j is outside the outline (row 0) or inside hole i."""
        firsts = np.flatnonzero(np.diff(self.loop_of)) + 1
        inside = self.enclosing(self.sides.start[firsts])
        rows = np.arange(len(self.loops))[:, None]
        return (inside != (rows == 0)) & (rows != self.loop_of[firsts][None])

    def is_possible(self) -> XpArray:
        """Whether it is one piece of material, with no edges that cross or touch."""
        whole = (abs(self.sides.turn) < 2 * np.pi) & (self.sides.length > 0)
        return whole.all() & ~self.meetings()[0].any() & ~self.strays().any()

    def offsets(self, name: str) -> tuple[XpArray, XpArray]:
        """The position at which each side starts among those called `name`, and their length."""
        lengths = self.sides.length * np.array([name == other for other in self.names], float)
        return self.xp.cumsum(lengths) - lengths, lengths.sum()

    def along(self, scope: Scope, name: str, sides: np.ndarray, fractions: XpArray) -> Scope:
        """The scope at points of the edges called `name`, each a fraction along a side."""
        offsets, total = self.offsets(name)
        chosen = self.sides.pick(sides)
        points = chosen.point(fractions)
        position = offsets[sides] + fractions * chosen.length
        extent = {**self.extent, "position": (0 * total, total)}
        return scope.at(extent, x=points.real, y=points.imag, position=position)
