"""Refuse a plate that cannot exist, or whose conductivity is not positive and smooth."""

from collections.abc import Callable

import numpy as np

from diffheat.errors import InputError
from diffheat.model.plate.arcs import TOUCHING
from diffheat.model.plate.shape import SLACK, Shape
from diffheat.model.values.scope import Scope, Value

# Fractions of the plate's size: a coordinate below the first is printed as 0, the second is a step
# from an edge into the material, and a rough point within the third of an edge is on that edge.
_PRINTED_AS_ZERO = 1e-7
_INWARD_STEP = 1e-12
_ON_EDGE = 1e-5
# Two corners nearer than this fraction of the corners' spread are the same one.
_SAME_CORNER = 100 * TOUCHING
_WHOLE_TURN = 2 * np.pi * (1 - 1e-6)
_POINTS_ON_A_SIDE = 33
# A conductivity below this fraction of its median counts as zero.
_VANISHING = 1e-10

# The search for rough points starts from a grid of short lines, each of 11 points, in x and in y.
# The grid is off centre in its cells. Each line is as long as a ninth of the box, so they overlap.
_LINE_MIDDLES = (np.arange(12) + 0.47) / 12
_LINE_OFFSETS = np.arange(-5, 6)
_STEPS_ACROSS_BOX = 90
_ZOOM = 4
_ZOOMS = 8
# A point is rough if, over the last three zooms, its second difference stays this many times above
# a smooth function's, and above the rounding of the function's value.
_ROUGH_EXCESS = 8
_DIFFERENCE_ROUNDING = 1e-11


def _at(point: complex, shape: Shape) -> str:
    x, y = (
        0.0 if abs(part) < _PRINTED_AS_ZERO * shape.size else part
        for part in (point.real, point.imag)
    )
    return f"({x:.6g}, {y:.6g})"


def _title(loop: int) -> str:
    return f"hole {loop}" if loop else "the outline"


def check_shape(shape: Shape) -> None:
    """Raise `InputError` unless the loops bound one piece of material."""
    start, end, turn = shape.sides
    for side, loop in zip(np.arange(len(turn)), shape.loop_of, strict=True):
        if not np.isfinite(start[side] + end[side] + turn[side]):
            raise InputError(
                f"The shape of {_title(loop)} is undefined. Give finite corners and angles, and "
                "a positive radius."
            )
        if abs(turn[side]) >= _WHOLE_TURN:
            raise InputError(
                f"An arc of {_title(loop)} turns by {np.degrees(turn[side]):g}°. Keep it within "
                "360°, and draw a whole circle as two arcs of 180°."
            )
    for side in np.flatnonzero(abs(end - start) <= _SAME_CORNER * np.ptp(start.real + start.imag)):
        raise InputError(
            f"The corner ({start[side].real:g}, {start[side].imag:g}) comes twice in a row in "
            f"{_title(shape.loop_of[side])}. List each corner once: the last joins the first."
        )
    met, points = shape.meetings()
    for index in np.argwhere(met):
        one, other = sorted(shape.loop_of[index[:2]])
        where = _at(points[tuple(index)], shape)
        if one == other:
            raise InputError(
                f"{_title(one).capitalize()} crosses or touches itself at {where}. List its "
                "corners in order around it, and check the signs of any arcs."
            )
        raise InputError(
            f"Hole {other} crosses or touches {_title(one)} at {where}. Move it or make it "
            "smaller, or draw the two as one outline."
        )
    for loop, hole in np.argwhere(shape.strays()):
        place = f"inside hole {loop}" if loop else "outside the outline"
        raise InputError(f"Hole {hole + 1} lies {place}. Place it in the material, in metres.")


def check_positions(shape: Shape, positions: dict[str, np.ndarray]) -> None:
    names = list(positions)
    points = np.reshape(list(positions.values()), (-1, 2)) @ [1, 1j]
    doubtful = np.flatnonzero(~shape.contains(points))
    feet = shape.nearest(points[doubtful])
    for index, foot in zip(doubtful, feet, strict=True):
        if not abs(points[index] - foot) <= SLACK * shape.size:
            holes = np.flatnonzero(shape.enclosing(points[[index]])[1:, 0])
            place = f"in hole {holes[0] + 1}" if holes.size else "outside the plate"
            raise InputError(
                f"{names[index]} is at {_at(points[index], shape)}, {place}. The nearest point of "
                f"an edge is {_at(foot, shape)}. Give its position in metres, in the material."
            )


def check_conductivity(shape: Shape, scope: Scope, conductivity: Value) -> None:
    """A jump, a kink or a zero would add a line source to the transformed equation."""
    reads = scope.reads(conductivity)
    if "T" in reads or not reads & {"x", "y"}:
        return

    def at(points: np.ndarray) -> np.ndarray:
        inside = scope.at(shape.extent, x=points.real, y=points.imag)
        return np.broadcast_to(inside(conductivity), points.shape)

    sides = shape.sides.column()
    fractions = np.linspace(_INWARD_STEP, 1 - _INWARD_STEP, _POINTS_ON_A_SIDE)[None]
    inward = 1j * _INWARD_STEP * shape.size * shape.sense[:, None] * sides.tangent(fractions)
    rough = _rough_points(lambda points: np.sqrt(np.maximum(at(points), 0)), shape)
    points = np.concatenate([(sides.point(fractions) + inward).ravel(), rough])
    values = at(points)
    lowest = np.argmin(values)
    if not values[lowest] > _VANISHING * np.median(values):
        reached = values[lowest] if not values[lowest] > 0 else 0.0
        raise InputError(
            f"The conductivity reaches {reached:.3g} at {_at(points[lowest], shape)}, but must be "
            "positive all over the plate and on its edges."
        )
    if rough.size:
        raise InputError(
            f"The conductivity has a jump or a kink at {_at(rough[0], shape)}, but a plate's must "
            "be smooth. Round it off, for example with tanh."
        )


def _rough_points(function: Callable[[np.ndarray], np.ndarray], shape: Shape) -> np.ndarray:
    """Points in the plate where the second derivative grows without bound.

    Short lines across the box close in on their largest second difference. For a smooth function
    it falls with the square of the step.
    """
    low, high = shape.box
    span = high - low
    grid = low + span.real * _LINE_MIDDLES[:, None] + 1j * span.imag * _LINE_MIDDLES
    middles = np.tile(grid.ravel(), 2)
    step = np.repeat([span.real, 1j * span.imag], grid.size) / _STEPS_ACROSS_BOX
    rows = np.arange(len(middles))
    largest = []
    for _ in range(_ZOOMS):
        values = function(middles[:, None] + step[:, None] * _LINE_OFFSETS)
        bends = np.nan_to_num(abs(np.diff(values, 2)), posinf=0.0)
        worst = bends.argmax(axis=1)
        largest.append(bends[rows, worst])
        middles = middles + step * _LINE_OFFSETS[worst + 1]
        step = step / _ZOOM
    at_middles = values[:, len(_LINE_OFFSETS) // 2]
    rounding = _DIFFERENCE_ROUNDING * at_middles * (1 + abs(low) / shape.size)
    if_smooth = largest[-4] / (_ZOOM**2) ** 3
    points = middles[(largest[-1] > _ROUGH_EXCESS * if_smooth) & (largest[-1] > rounding)]
    if not points.size:
        return points
    off_edges = abs(shape.nearest(points) - points) > _ON_EDGE * shape.size
    return points[shape.contains(points) & off_edges]
