"""Choose the points inside a plate that carry its domain term, on the host."""

import ast
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffheat.model.plate.arcs import Arcs
from diffheat.model.plate.shape import Shape
from diffheat.model.values.base import SPACE, Scope, Value, if_concrete
from diffheat.model.values.formulas import Formula, _degree, _names, _parse
from diffheat.solvers.boundary_elements.mesh import Centres, Placed, PlateMesh, ranks

# How many centres a gentle grading gets, and the most that a sharp one may have.
_TARGET, _MOST = 200, 1200
# The fourth difference of √k, over √k, that the quarters of one spacing may show.
_BEND = 6e-5
# The row's depth in spacings, and the gain in spacing for each unit of distance.
_DEPTH, _GROWTH = 0.3, 0.3

Need = Callable[[np.ndarray], np.ndarray]


def has_harmonic_root(scope: Scope, conductivity: Value) -> bool:
    """Whether √k is harmonic for all values of the parameters, so that no domain term arises.

    It is known only from a formula's form: a multiple of (a + bx + cy + dxy)². The numbers cannot
    tell, since a derivative or a fit changes them.
    """

    def is_constant(node: ast.expr) -> bool:
        return not scope.reads(*map(Formula, _names(node))) & SPACE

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
                return all(_degree(base, axis, scope, False) <= 1 for axis in "xy")
        return False

    if isinstance(conductivity, Formula):
        return is_square(_parse(conductivity.text))
    return not scope.reads(conductivity) & SPACE


def blind_centres(mesh: PlateMesh, refinement: int) -> Centres:
    """For a shape that is being traced. The solver leaves out those that fall outside it."""
    count = round(17 * 1.4**refinement)
    steps = (np.arange(count) + 0.75) / (count + 0.5)
    widths = (mesh.high - mesh.low) / np.array([len(side) for side in mesh.counts])[mesh.side]
    element, t, each = _along(np.ceil(widths * count - 0.4).astype(int))
    return Centres(
        element,
        t,
        _DEPTH / each,
        (steps[:, None] + 1j * steps).ravel(),
        np.full(count**2, 1.3 / count),
    )


def plan_centres(
    scope: Scope,
    conductivity: Value,
    shape: Shape,
    mesh: PlateMesh,
    placed: Placed,
    refinement: int,
    may_divide: bool,
) -> tuple[PlateMesh, Centres]:
    """A row just inside the edges, and cells beyond it. Both are finer where k bends sharply.

    Elements are divided until they can follow the spline, with a node for each centre of the row.
    """
    lengths, target = placed.arcs.length, _TARGET << refinement
    area = abs(shape.areas[0]) - abs(shape.areas[1:]).sum()
    spacing = max(np.sqrt(area / target), lengths.sum() / target)
    if not may_divide:
        spacing = max(spacing, lengths.mean() / mesh.degree)

    def need(points: np.ndarray) -> np.ndarray:
        """How many times too coarse the spline is, from five points in line in the last axis."""
        there = scope.at(shape.extent, x=points.real, y=points.imag)
        found = if_concrete(lambda: np.broadcast_to(there(conductivity), points.shape) ** 0.5)
        if found is None:
            return np.zeros(points.shape[:-1])
        with np.errstate(all="ignore"):
            bends = np.nan_to_num(abs(np.diff(found, 4)[..., 0]) / found[..., 2], posinf=0.0)
        bends *= 4**refinement / _BEND
        sharp = bends > 1
        bends[sharp] *= shape.contains(points[sharp].ravel()).reshape(-1, 5).all(axis=1)
        return bends

    row = _row(shape, placed.arcs, mesh.side, spacing, need, (_MOST << refinement) // 3)
    free, sizes = _cells(shape, spacing, row, need, (_MOST << refinement) - len(row.t))
    free, span = free - shape.box[0], shape.box[1] - shape.box[0]
    shares = free.real / span.real + 1j * free.imag / span.imag
    room = 0.4 * sizes / (min(span.real, span.imag) / 2)
    counts = np.bincount(row.element, minlength=len(lengths))
    parts = np.maximum(1, np.ceil(may_divide * counts / (0.8 * mesh.degree))).astype(int)
    place = (row.t + 1) / 2 * parts[row.element]
    part = np.floor(place).astype(int)
    element = (np.cumsum(parts) - parts)[row.element] + part
    depth = row.depth * (parts / lengths)[row.element]
    return mesh.divided(parts), Centres(element, 2 * (place - part) - 1, depth, shares, room)


class _Row(NamedTuple):
    element: np.ndarray
    t: np.ndarray
    depth: np.ndarray
    points: np.ndarray
    steps: np.ndarray


def _row_sizes(
    feet: np.ndarray,
    inward: np.ndarray,
    asked: np.ndarray,
    widths: np.ndarray,
    need: Need,
    most: int,
) -> np.ndarray:
    """The spacing at points of the edges: at most `asked`, and relaxed to give `most` centres."""
    tries = asked[:, None] * 0.8 ** np.arange(18)
    stencil = np.stack([np.arange(5) / 4 + 1e-3, 0.2 + 1j * np.arange(-2, 3) / 4])
    lines = feet[:, None, None, None] + (inward[:, None] * tries)[..., None, None] * stencil
    excess, gains = need(lines).max(axis=-1), _GROWTH * abs(feet[:, None] - feet)
    for allowance in 2.0 ** np.arange(40):
        own = np.where(excess > allowance, 0.65 * tries, asked[:, None]).min(axis=1)
        sizes = (own + gains).min(axis=1)
        if (widths / sizes).sum() <= most:
            break
    return sizes


def _row(shape: Shape, arcs: Arcs, side: np.ndarray, spacing: float, need: Need, most: int) -> _Row:
    """Centres along each side, a little way in."""
    element, t, each = _along(np.ceil(3 * arcs.length / spacing).astype(int))
    widths, radii = arcs.length[element] / each, arcs.length / np.maximum(abs(arcs.turn), 1e-9)
    # Tight arcs ask for a finer row, and so do the tiny elements that mark a singular corner.
    asked = spacing * np.minimum(
        5 * radii / shape.size, np.clip(50 * arcs.length / spacing, 0.4, 1)
    )
    feet, inward = _feet(arcs, shape.sense[side], element, t)
    sizes = _row_sizes(feet, inward, asked[element], widths, need, most)
    # A place is an element's index and the share of it that lies before.
    before, places = (
        np.append(0, np.cumsum(widths / sizes)),
        np.append(element + (t + 1) / 2 - 0.5 / each, len(side)),
    )
    ends = before[np.searchsorted(side[element], np.arange(side.max() + 2))]
    owner, along, _ = _along(np.round(np.diff(ends) + 0.2).astype(int))
    chosen = np.interp(ends[owner] + np.diff(ends)[owner] * (along + 1) / 2, before, places)
    steps = np.interp(chosen, places[:-1], sizes)
    element, t = chosen.astype(int), 2 * (chosen % 1) - 1
    feet, inward = _feet(arcs, shape.sense[side], element, t)
    depth = _DEPTH * steps
    for _ in range(12):  # Where the plate is thin, stay near the own edge.
        points = feet + inward * depth
        clear = shape.contains(points) & (abs(shape.nearest(points) - points) > 0.6 * depth)
        clear &= shape.contains(feet + inward * 2.5 * depth)
        if clear.all():
            break
        depth = np.where(clear, depth, depth / 2)
    crowded = np.tril(abs(points[:, None] - points) < depth[:, None], -1).any(axis=1)
    return _Row(*(part[~crowded] for part in (element, t, depth, points, steps)))


def _feet(
    arcs: Arcs, sense: np.ndarray, element: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points of the elements, and the inward normals there."""
    chosen = arcs.pick(element)
    return chosen.point((t + 1) / 2), 1j * chosen.tangent((t + 1) / 2) * sense[element]


def _along(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `counts` points on each element: their elements, their t, and their element's count."""
    element, rank = ranks(counts)
    return element, (2 * rank + 1) / counts[element] - 1, counts[element]


def _cells(
    shape: Shape, spacing: float, row: _Row, need: Need, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The middles and sizes of the cells of a quadtree over the plate."""
    low, high = shape.box
    counts = [int(np.ceil(span / spacing)) for span in ((high - low).real, (high - low).imag)]
    x, y = ((np.arange(count) - (count - 1) / 2) * spacing for count in counts)
    cells, kept = ((low + high) / 2 + x[:, None] + 1j * y).ravel(), []
    cross, quarters = (
        np.array([[1], [1j]]) * np.arange(-2, 3),
        np.array([1, 1j, -1, -1j]) * (1 + 1j),
    )
    for level in range(7):
        size = spacing / 2**level
        depth = abs(shape.nearest(cells) - cells) * np.where(shape.contains(cells), 1, -1)
        cells, depth = cells[depth > -0.5 * size], depth[depth > -0.5 * size]
        near = (row.steps + _GROWTH * abs(cells[:, None] - row.points)).min(axis=1, initial=np.inf)
        excess = np.maximum(
            (0.65 * size / near) ** 4, need(cells[:, None, None] + cross * size / 4).max(axis=1)
        )
        split = np.argsort(-excess)[: max(0, most - len(cells)) // 3 * (level < 6)]
        split = split[excess[split] > 1]
        clear = (depth > 0.55 * size) & (abs(cells[:, None] - row.points) > 0.45 * size).all(axis=1)
        kept.append(np.delete(cells, split)[np.delete(clear, split)])
        most -= len(kept[-1])
        cells = (cells[split, None] + size / 4 * quarters).ravel()
        if not cells.size:
            break
    sizes = [np.full(len(part), spacing / 2**level) for level, part in enumerate(kept)]
    return np.concatenate(kept), np.concatenate(sizes)
