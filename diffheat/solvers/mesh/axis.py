"""The elements along one coordinate. A mesh has one such axis, or the product of two.

A `Division` cuts one stretch (see stretches.py) into elements. An `Axis` holds the divisions of
a coordinate: its sizes are fixed, and its edges follow the problem's dimensions. A `Direction` is
an axis laid out on one problem, with its nodes, joints, ends and quadrature.
"""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from diffheat.model.bodies import INTERFACE_SLACK
from diffheat.model.problem import Problem
from diffheat.model.slots import Node
from diffheat.numerics.arrays import AnyArray, ArrayModule
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.mesh.elements import Line, Sample, subdivide
from diffheat.solvers.mesh.stretches import Landmarks, cylinder_of, landmarks, stretches

GROWTH = 4.0
"""Degree 12 follows the profiles after a step to about 1e-5 on elements that grow by this."""
# A stretch with more breakpoints than this is cut only at its jumps and plane sources. While the
# numbers are being traced the second limit holds, and room is then left for so many jumps.
_MAX_BREAKPOINTS = 12
_MAX_TRACED_BREAKPOINTS = 4
_TRACED_JUMPS = 2
# Breakpoints nearer than this fraction of the stretch, to each other or to an end, are one.
_COINCIDENT = 1e-7
# The most times that elements grow from a graded end.
_MAX_LEVELS = 16
# The elements for each graded end when the numbers are being traced.
_TRACED_COUNT = 3
# The multiples of the golden ratio, modulo 1, stay apart from each other and from round numbers.
_GOLDEN = 0.6180339887
# The entries of `Division.smallest`.
_LOW_END, _INSIDE, _HIGH_END = range(3)


class Division(Node):
    """A stretch is cut into segments; these into `counts` elements; and each of those in `split`.

    The segments meet at the mesh breakpoints: plane sources, and the breakpoints of fields or
    with `jumps_only` their jumps. Elements shrink toward each of these and toward the `graded`
    ends, to `smallest` (m): at the low end, at the mesh breakpoints, at the high end.
    """

    smallest: Float[AnyArray, "3"]
    counts: tuple[int, ...] = eqx.field(static=True)
    graded: tuple[bool, bool] = eqx.field(static=True)
    jumps_only: bool = eqx.field(static=True, default=False)
    split: int = eqx.field(static=True, default=1)

    @property
    def elements(self) -> int:
        return sum(self.counts) * self.split

    def edges(
        self,
        xp: ArrayModule,
        low: Float[AnyArray, ""],
        high: Float[AnyArray, ""],
        planes: Float[AnyArray, "planes"],
        breakpoints: Float[AnyArray, "breakpoints"],
    ) -> Float[AnyArray, "elements+1"]:
        """The edges of the elements, both ends included, given the stretch's `Landmarks`."""
        ends = self._segment_ends(xp, Landmarks(low, high, planes, breakpoints))
        parts = [xp.reshape(low, 1)]
        for index, count in enumerate(self.counts):
            length = ends[index + 1] - ends[index]
            fixed = length if xp is np else jax.lax.stop_gradient(length)
            left, right = (
                None if entry is None else self.smallest[entry] / fixed
                for entry in _size_entries(index, len(self.counts), self.graded)
            )
            parts.append(ends[index] + length * _inner_edges(xp, count, left, right))
            parts.append(ends[index + 1][None])
        edges = xp.concatenate(parts)
        return edges if self.split == 1 else subdivide(xp, edges, self.split)

    def _segment_ends(self, xp: ArrayModule, stretch: Landmarks) -> list[Float[AnyArray, ""]]:
        low, high = stretch.low, stretch.high
        count = len(self.counts) - 1
        if not count:
            return [low, high]
        inner = _mesh_breakpoints(xp, stretch, self.jumps_only)[:count]
        if xp is not np:
            # Traced code cannot drop a point that is outside or repeated; it gets a harmless one.
            spare = low + (high - low) * (np.arange(1, count + 1) * _GOLDEN % 1)
            inner = xp.sort(xp.where(xp.isfinite(inner), inner, spare))
        return [low, *inner, high]


def _size_entries(
    index: int, segments: int, graded: tuple[bool, bool]
) -> tuple[int | None, int | None]:
    """The entries of `smallest` at a segment's two ends; None at an end that is not graded."""
    low_end = _LOW_END if graded[0] else None
    high_end = _HIGH_END if graded[1] else None
    return low_end if index == 0 else _INSIDE, high_end if index == segments - 1 else _INSIDE


def _toward_zero(xp: ArrayModule, count: int, first: AnyArray) -> Float[AnyArray, "count-1"]:
    """The inner edges of `count` elements on [0, 1] that at least double from a first size."""
    first = xp.clip(first, 1e-9, 0.5 ** (count - 1))
    return first ** (np.arange(count - 1, 0, -1) / max(count - 1, 1))


def _inner_edges(
    xp: ArrayModule, count: int, left: AnyArray | None, right: AnyArray | None
) -> Float[AnyArray, "count-1"]:
    """Of `count` elements on [0, 1] that shrink to the given sizes at its ends."""
    if count > 1 and left is not None and right is not None:
        near = _toward_zero(xp, count - count // 2, 2 * left) / 2
        far = 1 - _toward_zero(xp, count // 2, 2 * right)[::-1] / 2
        return xp.concatenate([near, np.array([0.5]), far])
    if count > 1 and left is not None:
        return _toward_zero(xp, count, left)
    if count > 1 and right is not None:
        return 1 - _toward_zero(xp, count, right)[::-1]
    return np.arange(1, count) / count


def _mesh_breakpoints(
    xp: ArrayModule, stretch: Landmarks, jumps_only: bool
) -> Float[AnyArray, "points"]:
    """The distinct ones inside the stretch, in order. In traced code infinities follow them."""
    low, high, planes, breakpoints = stretch
    if not (len(planes) or len(breakpoints)):
        return np.zeros(0)
    close = _COINCIDENT * (high - low)
    if jumps_only and len(breakpoints):  # a jump is a breakpoint that is given twice
        ordered = xp.sort(breakpoints)
        breakpoints = xp.where(xp.diff(ordered) <= close, ordered[1:], low)
    points = xp.sort(xp.concatenate([planes, breakpoints]))
    valid = (points > low + close) & (points < high - close)
    valid &= xp.diff(points, prepend=xp.reshape(low, 1)) > close
    return points[valid] if xp is np else xp.sort(xp.where(valid, points, xp.inf))


def _graded_count(length: float, size: float) -> int:
    """How many elements span a length, if they grow from a first size."""
    return 1 + int(np.clip(np.ceil(np.log(length / size) / np.log(GROWTH)), 0, _MAX_LEVELS))


def plan_division(
    describe: Callable[[ArrayModule], Landmarks],
    smallest: Float[AnyArray, "3"],
    graded: tuple[bool, bool],
    elements: int | None = None,
) -> Division:
    """Find a stretch's segments, and give each `elements`, or as many as its grading needs."""
    known = if_concrete(lambda: Landmarks(*map(np.asarray, describe(np))))
    sizes = if_concrete(lambda: np.asarray(smallest))
    if known is None:
        traced = jax.eval_shape(lambda: describe(jnp))
        jumps_only = traced.breakpoints.size > _MAX_TRACED_BREAKPOINTS
        inner = traced.planes.size + (_TRACED_JUMPS if jumps_only else traced.breakpoints.size)
        lengths = np.full(inner + 1, np.nan)
    else:
        jumps_only = len(_mesh_breakpoints(np, known, False)) > _MAX_BREAKPOINTS
        ends = np.array([known.low, *_mesh_breakpoints(np, known, jumps_only), known.high])
        lengths = np.diff(ends)
    counts = []
    for index, length in enumerate(lengths):
        sides = [side for side in _size_entries(index, len(lengths), graded) if side is not None]
        if elements is not None or not sides:
            counts.append(elements or 1)
        elif known is None or sizes is None:
            counts.append(_TRACED_COUNT * len(sides))
        elif length <= (size := min(sizes[sides])):
            counts.append(1)
        else:
            counts.append(len(sides) * _graded_count(length / len(sides), size))
    return Division(smallest, tuple(counts), graded, jumps_only)


def plan_segments(describe: Callable[[ArrayModule], Landmarks]) -> Division:
    """A division with one element from each mesh breakpoint to the next."""
    return plan_division(describe, np.ones(3), (False, False), 1)


class Axis(eqx.Module):
    """The elements along one coordinate, with a division for each stretch.

    Without `cuts`, the elements are the divisions' own. With them, a division only finds the
    segments, and the stretch's cuts are the edges of its elements on a scale that counts segments:
    1.5 is the middle of the second.
    """

    divisions: tuple[Division, ...]
    cuts: tuple[Float[AnyArray, "_edges"], ...]
    coordinate: str = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @property
    def elements(self) -> int:
        if not self.cuts:
            return sum(division.elements for division in self.divisions)
        return sum(len(cuts) - 1 for cuts in self.cuts)

    def edges(self, problem: Problem, xp: ArrayModule) -> list[Float[AnyArray, "_edges"]]:
        """The edges of each stretch's elements, in m."""
        found = []
        for index, stretch in enumerate(stretches(problem, self.coordinate)):
            places = landmarks(problem, self.coordinate, stretch, xp)
            edges = self.divisions[index].edges(xp, *places)
            if self.cuts:
                covered = xp.clip(self.cuts[index][:, None] - np.arange(len(edges) - 1)[None], 0, 1)
                edges = edges[0] + covered @ xp.diff(edges)
            found.append(edges)
        return found


class Direction:
    """An axis laid out on a problem. A `side` is 0 for the low end and 1 for the high end.

    Attributes:
        is_stack: whether the layers follow one another along it.
        spans: the elements that each layer covers.
        joints: the layers that end in a contact conductance, where the temperature may jump.
    """

    def __init__(self, axis: Axis, problem: Problem) -> None:
        body = problem.layered_body
        edges = axis.edges(problem, jnp)
        starts = np.cumsum([0, *(len(stretch) - 1 for stretch in edges)])
        self.coordinate = axis.coordinate
        self.is_stack = axis.coordinate == body.axis
        self.whole = range(starts[-1])
        self.spans = [self.whole] * len(body.layers)
        self.joints = []
        if self.is_stack:
            self.spans = [range(*pair) for pair in itertools.pairwise(starts)]
            self.joints = [
                i for i, layer in enumerate(body.layers) if layer.contact_conductance is not None
            ]
        self.line = Line(
            jnp.concatenate([edges[0][:1], *(stretch[1:] for stretch in edges)]),
            axis.degree,
            breaks=tuple(self.spans[i].stop for i in self.joints),
            periodic=axis.coordinate == "z" and cylinder_of(problem).periodic,
            lumped=tuple(
                element
                for span, layer in zip(self.spans, body.layers, strict=True)
                if layer.is_lumped
                for element in span
            ),
        )
        self.curvature = body.curvature if axis.coordinate == "r" else 0

    def _with_area(self, sample: Sample) -> Sample:
        """With the area factor 1, r or r² in its weights."""
        return sample._replace(weights=sample.weights * sample.x**self.curvature)

    def quadrature(self, layer: int | None = None) -> Sample:
        span = self.whole if layer is None else self.spans[layer]
        return self._with_area(self.line.quadrature(span))

    def at(self, x: Float[Array, "points"], layer: int) -> Sample:
        """The basis at positions, each moved into the layer if it is outside."""
        return self._with_area(self.line.at(x, self.spans[layer]))

    def end_node(self, layer: int, side: int) -> int:
        return int(self.line.numbers[self.spans[layer][-side], -side])

    def end(self, layer: int, side: int) -> Sample:
        """One point at an end of a layer, whose basis picks exactly the node there."""
        span = self.spans[layer]
        sample = self.at(self.line.edges[span.stop if side else span.start][None], layer)
        return sample._replace(basis=np.eye(1, self.line.size, self.end_node(layer, side)))

    def nodes(self, layer: int) -> Int[np.ndarray, "layer_nodes"]:
        return np.unique(self.line.numbers[self.spans[layer].start : self.spans[layer].stop])

    def node_positions(self) -> Float[Array, "nodes"]:
        first = np.unique(self.line.numbers, return_index=True)[1]
        return self.line.place(self.line.reference.nodes, self.whole).ravel()[first]

    def layer_of(self, x: Float[Array, "points"]) -> Int[Array, "points"]:
        """The layer in which each position along the stack lies."""
        starts = self.line.edges[np.array([span.start for span in self.spans[1:]], int)]
        return jnp.sum(x[:, None] > starts[None] * INTERFACE_SLACK, axis=1)
