"""Choose the points inside a plate that carry its domain term, on the host."""

import ast

import numpy as np

from diffheat.model.formulas import Formula, _degree, _names, _parse
from diffheat.model.plate_shape import Shape
from diffheat.model.values import SPACE, Scope, Value, if_concrete
from diffheat.solvers.plate_mesh import Centres, Placed, PlateMesh

_TARGET = 160
_MOST = 1200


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
    element, t, each = _along(np.ceil(widths * count * 0.75 - 0.15).astype(int))
    return Centres(element, t, 0.15 / each, (steps[:, None] + 1j * steps).ravel())


def plan_centres(
    scope: Scope,
    conductivity: Value,
    shape: Shape,
    mesh: PlateMesh,
    placed: Placed,
    refinement: int,
) -> Centres:
    """A row just inside the edges, and cells that are small near it and where k bends sharply."""
    lengths, target = placed.arcs.length, _TARGET << refinement
    area = abs(shape.areas[0]) - abs(shape.areas[1:]).sum()
    spacing = max(np.sqrt(area / target), lengths.sum() / (1.5 * target))
    # The small elements in a corner's shadow need none; those of a small hole do.
    needed = (lengths > spacing / 2) | (abs(placed.arcs.turn) > 0.3 / 1.5**refinement)
    element, t, each = _along(np.where(needed, np.ceil(lengths / spacing * 1.2), 0).astype(int))
    steps = lengths[element] / each
    arcs = placed.arcs.pick(element)
    feet, inward = arcs.point((t + 1) / 2), 1j * arcs.tangent((t + 1) / 2)
    inward, depth = inward * shape.sense[mesh.side[element]], 0.2 * steps
    for _ in range(12):  # Where the plate is thin, stay near the own edge.
        points = feet + inward * depth
        clear = shape.contains(points) & (abs(shape.nearest(points) - points) > 0.6 * depth)
        clear &= shape.contains(feet + inward * 2.5 * depth)
        if clear.all():
            break
        depth = np.where(clear, depth, depth / 2)
    free = _cells(scope, conductivity, shape, spacing, (points, steps), refinement) - shape.box[0]
    span = shape.box[1] - shape.box[0]
    shares = free.real / span.real + 1j * free.imag / span.imag
    return Centres(element, t, depth / lengths[element], shares)


def _along(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `counts` points on each element: their elements, their t, and their element's count."""
    element = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(element)) - (np.cumsum(counts) - counts)[element]
    return element, (2 * rank + 1) / counts[element] - 1, counts[element]


def _cells(
    scope: Scope,
    conductivity: Value,
    shape: Shape,
    spacing: float,
    row: tuple[np.ndarray, np.ndarray],
    refinement: int,
) -> np.ndarray:
    """The middles of the cells of a quadtree over the plate."""
    low, high = shape.box
    counts = [int(np.ceil(span / spacing)) for span in ((high - low).real, (high - low).imag)]
    x, y = ((np.arange(count) - (count - 1) / 2) * spacing for count in counts)
    cells, kept, room = ((low + high) / 2 + x[:, None] + 1j * y).ravel(), [], _MOST << refinement
    for level in range(7):
        size = spacing / 2**level
        depth = abs(shape.nearest(cells) - cells) * np.where(shape.contains(cells), 1, -1)
        cells, depth = cells[depth > -0.5 * size], depth[depth > -0.5 * size]
        near = (row[1] + 0.8 * abs(cells[:, None] - row[0])).min(axis=1, initial=np.inf)
        bend = if_concrete(lambda: _bend(scope, conductivity, shape, cells, size))  # noqa: B023
        need = np.maximum(0.6 * size / near, 0.0 if bend is None else bend * 2**refinement / 1e-3)
        split = np.argsort(-need)[: max(0, room - len(cells)) // 3 * (level < 6)]
        split = split[need[split] > 1]
        kept.append(np.delete(cells, split)[np.delete(depth, split) > 0.55 * size])
        room -= len(kept[-1])
        cells = (
            cells[split, None] + size / 4 * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
        ).ravel()
        if not cells.size:
            break
    return np.concatenate(kept)


def _bend(
    scope: Scope, conductivity: Value, shape: Shape, cells: np.ndarray, size: float
) -> np.ndarray:
    """The fourth difference of √k across each cell, over √k: about the spline's error there."""
    offsets = np.array([[1], [1j]]) * np.arange(-2, 3) * size / 4
    points = cells[:, None, None] + offsets
    there = scope.at(shape.extent, x=points.real, y=points.imag)
    root = np.sqrt(np.broadcast_to(there(conductivity), points.shape))
    inside = shape.contains(points.ravel()).reshape(points.shape).all(axis=-1)
    bends = 16 * abs(np.diff(root, 4)[..., 0]) / root[..., 2]
    return np.where(inside, np.nan_to_num(bends), 0.0).max(axis=1)
