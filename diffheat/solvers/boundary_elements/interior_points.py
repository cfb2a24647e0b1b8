"""Choose the points inside a plate that carry its domain term, on the host."""

import ast
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from diffheat.model.plate.arcs import Arcs
from diffheat.model.plate.shape import Shape
from diffheat.model.values.formulas import Formula, degree_in, names_in, parse_formula
from diffheat.model.values.scope import SPACE, Scope, Value
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.boundary_elements.mesh import Centres, Placed, PlateMesh, ranks

# How many centres a gentle grading gets, and the most that a sharp one may have.
_TARGET = 200
_MOST = 1200
# The fourth difference of √k, over √k, that the quarters of one spacing may show.
_BEND = 6e-5
# The depth of the row of centres along the edges, in spacings.
_DEPTH = 0.3
# The gain in spacing for each unit of distance.
_GROWTH = 0.3
# How often the quadtree's cells may be quartered, and the depth of a centre in the row halved.
_MAX_LEVEL = 6
_MAX_RETREATS = 12
# The centres across a shape that is being traced.
_TRACED_COUNT = 17


def has_harmonic_root(scope: Scope, conductivity: Value) -> bool:
    """Whether √k is harmonic for all values of the parameters, so that no domain term arises.

    It is known only from a formula's form: a multiple of (a + bx + cy + dxy)². The numbers cannot
    tell, since a derivative or a fit changes them.
    """

    def is_constant(node: ast.expr) -> bool:
        return not scope.reads(*map(Formula, names_in(node))) & SPACE

    def is_square(node: ast.expr) -> bool:
        match node:
            case _ if is_constant(node):
                return True
            case ast.Name(name) if name in scope.parameters:
                return has_harmonic_root(scope, scope.parameters[name])
            case ast.BinOp(left, ast.Mult(), right) if is_constant(left):
                return is_square(right)
            case ast.BinOp(left, ast.Mult() | ast.Div(), right) if is_constant(right):
                return is_square(left)
            case ast.BinOp(base, ast.Pow(), ast.Constant(2)):
                return all(degree_in(base, axis, scope, False) <= 1 for axis in "xy")
        return False

    if isinstance(conductivity, Formula):
        return is_square(parse_formula(conductivity.text))
    return not scope.reads(conductivity) & SPACE


class CentreDemand(NamedTuple):
    """What a conductivity asks of the centres in a shape."""

    scope: Scope
    conductivity: Value
    shape: Shape
    refinement: int

    def excess(self, points: Complex[np.ndarray, "*lines 5"]) -> Float[np.ndarray, "*lines"]:
        """How many times too coarse the spline is, from five points in line across a spacing."""
        there = self.scope.at(self.shape.extent, x=points.real, y=points.imag)
        root = if_concrete(lambda: np.broadcast_to(there(self.conductivity), points.shape) ** 0.5)
        if root is None:
            return np.zeros(points.shape[:-1])
        with np.errstate(all="ignore"):
            bends = np.nan_to_num(abs(np.diff(root, 4)[..., 0]) / root[..., 2], posinf=0.0)
        bends *= 4**self.refinement / _BEND
        sharp = bends > 1
        inside = self.shape.contains(points[sharp].ravel()).reshape(-1, 5).all(axis=1)
        bends[sharp] *= inside
        return bends


class _RowOfCentres(NamedTuple):
    """Centres at `t` of an `element`. Their `depth`, `points` and `spacing` are in m."""

    element: Int[np.ndarray, "row"]
    t: Float[np.ndarray, "row"]
    depth: Float[np.ndarray, "row"]
    points: Complex[np.ndarray, "row"]
    spacing: Float[np.ndarray, "row"]


class _Midpoints(NamedTuple):
    """The middles of equal parts of elements: the element, t, and how many parts it has."""

    element: Int[np.ndarray, "points"]
    t: Float[np.ndarray, "points"]
    parts: Int[np.ndarray, "points"]


class _Feet(NamedTuple):
    """Points of the edges, and the inward normals there."""

    points: Complex[np.ndarray, "points"]
    inward: Complex[np.ndarray, "points"]


def _midpoints(counts: Int[np.ndarray, "elements"]) -> _Midpoints:
    element, rank = ranks(counts)
    return _Midpoints(element, (2 * rank + 1) / counts[element] - 1, counts[element])


def traced_centres(mesh: PlateMesh, refinement: int) -> Centres:
    """For a shape that is being traced. The solver leaves out those that fall outside it."""
    count = round(_TRACED_COUNT * 1.4**refinement)
    steps = (np.arange(count) + 0.75) / (count + 0.5)
    widths = (mesh.high - mesh.low) / np.array([len(side) for side in mesh.counts])[mesh.side]
    row = _midpoints(np.ceil(widths * count - 0.4).astype(int))
    return Centres(
        row.element,
        row.t,
        depth=_DEPTH / row.parts,
        free=(steps[:, None] + 1j * steps).ravel(),
        room=np.full(count**2, 1.3 / count),
    )


def plan_centres(
    demand: CentreDemand, mesh: PlateMesh, placed: Placed, may_divide: bool
) -> tuple[PlateMesh, Centres]:
    """A row just inside the edges, and cells beyond it. Both are finer where k bends sharply.

    Elements are divided until they can follow the spline, with a node for each centre of the row.
    """
    shape = demand.shape
    lengths = np.asarray(placed.arcs.length)
    target = _TARGET << demand.refinement
    most = _MOST << demand.refinement
    area = abs(shape.areas[0]) - abs(shape.areas[1:]).sum()
    spacing = max(np.sqrt(area / target), lengths.sum() / target)
    if not may_divide:
        spacing = max(spacing, lengths.mean() / mesh.degree)
    row = _row(demand, placed.arcs, mesh.side, spacing, most // 3)
    middles, sizes = _quadtree(demand, spacing, row, most - len(row.t))

    low, high = shape.box
    span = high - low
    free = (middles - low).real / span.real + 1j * (middles - low).imag / span.imag
    room = 0.4 * sizes / (min(span.real, span.imag) / 2)

    parts = np.ones(len(lengths), int)
    if may_divide:
        counts = np.bincount(row.element, minlength=len(lengths))
        parts = np.maximum(1, np.ceil(counts / (0.8 * mesh.degree))).astype(int)
    place = (row.t + 1) / 2 * parts[row.element]
    part = np.floor(place).astype(int)
    element = (np.cumsum(parts) - parts)[row.element] + part
    depth = row.depth * (parts / lengths)[row.element]
    return mesh.divided(parts), Centres(element, 2 * (place - part) - 1, depth, free, room)


def _row_spacing(
    demand: CentreDemand,
    feet: _Feet,
    asked: Float[np.ndarray, "points"],
    widths: Float[np.ndarray, "points"],
    most: int,
) -> Float[np.ndarray, "points"]:
    """The spacing at points of the edges: at most `asked`, and relaxed to give `most` centres."""
    tries = asked[:, None] * 0.8 ** np.arange(18)
    # One line runs into the plate, and one along its edge.
    stencil = np.stack([np.arange(5) / 4 + 1e-3, 0.2 + 1j * np.arange(-2, 3) / 4])
    steps = (feet.inward[:, None] * tries)[..., None, None]
    excess = demand.excess(feet.points[:, None, None, None] + steps * stencil).max(axis=-1)
    gains = _GROWTH * abs(feet.points[:, None] - feet.points)
    for allowance in 2.0 ** np.arange(40):
        own = np.where(excess > allowance, 0.65 * tries, asked[:, None]).min(axis=1)
        sizes = (own + gains).min(axis=1)
        if (widths / sizes).sum() <= most:
            break
    return sizes


def _row(
    demand: CentreDemand, arcs: Arcs, side: Int[np.ndarray, "elements"], spacing: float, most: int
) -> _RowOfCentres:
    """Centres along each side, a little way in."""
    shape = demand.shape
    lengths = np.asarray(arcs.length)

    def feet_at(element: np.ndarray, t: np.ndarray) -> _Feet:
        chosen = arcs.pick(element)
        inward = 1j * chosen.tangent((t + 1) / 2) * shape.sense[side][element]
        return _Feet(np.asarray(chosen.point((t + 1) / 2)), np.asarray(inward))

    samples = _midpoints(np.ceil(3 * lengths / spacing).astype(int))
    widths = lengths[samples.element] / samples.parts
    radii = lengths / np.maximum(abs(arcs.turn), 1e-9)
    # Tight arcs ask for a finer row, and so do the tiny elements that mark a singular corner.
    asked = spacing * np.minimum(5 * radii / shape.size, np.clip(50 * lengths / spacing, 0.4, 1))
    feet = feet_at(samples.element, samples.t)
    sizes = _row_spacing(demand, feet, asked[samples.element], widths, most)

    # A place is an element's index plus the fraction of it that lies before. The centres that are
    # wanted `before` each place are shared evenly along each side.
    before = np.append(0, np.cumsum(widths / sizes))
    places = np.append(samples.element + (samples.t + 1) / 2 - 0.5 / samples.parts, len(side))
    ends = before[np.searchsorted(side[samples.element], np.arange(side.max() + 2))]
    owner, along, _ = _midpoints(np.round(np.diff(ends) + 0.2).astype(int))
    chosen = np.interp(ends[owner] + np.diff(ends)[owner] * (along + 1) / 2, before, places)
    steps = np.interp(chosen, places[:-1], sizes)
    element = chosen.astype(int)
    t = 2 * (chosen % 1) - 1

    feet = feet_at(element, t)
    depth = _DEPTH * steps
    for _ in range(_MAX_RETREATS):  # Where the plate is thin, stay near the own edge.
        points = feet.points + feet.inward * depth
        clear = shape.contains(points) & (abs(shape.nearest(points) - points) > 0.6 * depth)
        clear &= shape.contains(feet.points + feet.inward * 2.5 * depth)
        if clear.all():
            break
        depth = np.where(clear, depth, depth / 2)
    crowded = np.tril(abs(points[:, None] - points) < depth[:, None], -1).any(axis=1)
    return _RowOfCentres(*(part[~crowded] for part in (element, t, depth, points, steps)))


def _quadtree(
    demand: CentreDemand, spacing: float, row: _RowOfCentres, most: int
) -> tuple[Complex[np.ndarray, "cells"], Float[np.ndarray, "cells"]]:
    """The middles and sizes of about `most` cells at most, clear of the edges and the row."""
    shape = demand.shape
    low, high = shape.box
    counts = [int(np.ceil(span / spacing)) for span in ((high - low).real, (high - low).imag)]
    x, y = ((np.arange(count) - (count - 1) / 2) * spacing for count in counts)
    cells = ((low + high) / 2 + x[:, None] + 1j * y).ravel()
    cross = np.array([[1], [1j]]) * np.arange(-2, 3)
    quarters = np.array([1, 1j, -1, -1j]) * (1 + 1j)
    kept = []
    for level in range(_MAX_LEVEL + 1):
        size = spacing / 2**level
        depth = abs(shape.nearest(cells) - cells) * np.where(shape.contains(cells), 1, -1)
        overlaps = depth > -0.5 * size
        cells = cells[overlaps]
        depth = depth[overlaps]
        to_row = abs(cells[:, None] - row.points)
        allowed = (row.spacing + _GROWTH * to_row).min(axis=1, initial=np.inf)
        bend = demand.excess(cells[:, None, None] + cross * size / 4).max(axis=1)
        excess = np.maximum((0.65 * size / allowed) ** 4, bend)
        # Quartering a cell adds three.
        affordable = max(0, most - len(cells)) // 3 if level < _MAX_LEVEL else 0
        split = np.argsort(-excess)[:affordable]
        split = split[excess[split] > 1]
        clear = (depth > 0.55 * size) & (to_row > 0.45 * size).all(axis=1)
        kept.append(np.delete(cells, split)[np.delete(clear, split)])
        most -= len(kept[-1])
        cells = (cells[split, None] + size / 4 * quarters).ravel()
        if not cells.size:
            break
    sizes = [np.full(len(part), spacing / 2**level) for level, part in enumerate(kept)]
    return np.concatenate(kept), np.concatenate(sizes)
