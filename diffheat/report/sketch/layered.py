"""The sketch of a slab, a cylinder or a sphere: a section through its layers."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.model.bodies import Cylinder
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.report.prefixes import amount
from diffheat.report.sketch.canvas import (
    CHARACTER_WIDTH,
    LINE_HEIGHT,
    PAGE_WIDTH,
    SENSOR,
    SOUGHT,
    Canvas,
    Caption,
    shortened,
)
from diffheat.report.sketch.captions import (
    face_captions,
    is_face_sought,
    layer_captions,
    sensor_caption,
)
from diffheat.report.style import GREY, INK

# The body's box, in pixels, with room for the faces' captions on each side.
_LEFT, _RIGHT = 250.0, 610.0
_HEIGHT = {1: 90.0, 2: 200.0}
_GAP = 10.0
_FILLS = ("#e6ebf0", "#f3ead9", "#dfeee4")
_LEAST_SHARE = 0.1  # Of the box, so that a coating shows beside its substrate.
_DEPTH_SHOWN = 1.5  # Of a half space, in depths of its deepest sensor.
_MOST_NAMES = 12  # More layers or sensors than this are drawn with no captions.
_AXIS_DASHES = "12 3 2 3"
_OPEN_DASHES = "2 4"


class _Ruler(NamedTuple):
    """Places along one coordinate, in m, and the pixels that they are drawn at."""

    places: Float[np.ndarray, "edges"]
    pixels: Float[np.ndarray, "edges"]

    def __call__(self, place: float) -> float:
        return float(np.interp(place, self.places, self.pixels))


def draw_layered(
    canvas: Canvas,
    posed: Problem,
    problem: Problem,
    sensors: Sequence[tuple[Sensor, Float[np.ndarray, "dimensions"]]],
    filmed: str | None,
) -> str:
    """`posed` tells what is unknown, and `problem` the sizes. It returns what the picture is."""
    body = problem.layered_body
    height = _HEIGHT[body.dimensions]
    spans = dict(zip(body.coordinates, [(_LEFT, _RIGHT), (height, 0.0)], strict=False))
    across = body.coordinates.index(body.axis)
    edges = _edges(problem, [float(at[across]) for _, at in sensors])
    extent = body.extent(problem.scope(np))
    rulers = [
        _ruler(edges if name == body.axis else np.array(extent[name], float), *span)
        for name, span in spans.items()
    ]
    _draw_layers(canvas, problem, rulers[across], height)
    _caption_layers(canvas, posed, rulers[across], height)
    _draw_faces(canvas, posed, height, filmed)
    _draw_sensors(canvas, posed, sensors, rulers, height)
    shape = type(body).__name__.lower()
    if body.dimensions == 1:
        words = f"The {shape}, with {body.axis} rising to the right"
        if edges[0]:
            words += f" from {amount(edges[0], 'm', 4)}"
        shares = np.diff(edges) / np.ptp(edges)
        return words + (", not to scale." if shares.min() < _LEAST_SHARE else ".")
    radius, length = (amount(float(extent[name][1]), "m", 4) for name in "rz")
    sizes = "" if body.layers[-1].is_unbounded else f", {radius} in radius and {length} high"
    return f"Half a section of the cylinder{sizes}, with r to the right and z upward, not to scale."


def _edges(problem: Problem, depths: Sequence[float]) -> Float[np.ndarray, "edges"]:
    """Those of the layers. A half space is drawn to beyond its sensors and the layers before it."""
    body = problem.layered_body
    edges = np.array(body.interfaces(problem.scope(np)), float)
    if body.layers[-1].is_unbounded:
        deepest = max(depths, default=0.0) - edges[-2]
        edges[-1] = edges[-2] + (max(_DEPTH_SHOWN * deepest, edges[-2] - edges[0]) or 1.0)
    return edges


def _ruler(edges: Float[np.ndarray, "edges"], first: float, last: float) -> _Ruler:
    shares = np.maximum(np.diff(edges) / np.ptp(edges), _LEAST_SHARE)
    return _Ruler(edges, first + (last - first) * np.append(0, np.cumsum(shares)) / shares.sum())


def _draw_layers(canvas: Canvas, problem: Problem, ruler: _Ruler, height: float) -> None:
    are_discs = problem.layered_body.axis == "z"

    def cut(at: float) -> list[complex]:
        if are_discs:
            return [complex(_LEFT, at), complex(_RIGHT, at)]
        return [complex(at, 0), complex(at, height)]

    for index, (start, end) in enumerate(pairwise(ruler.pixels)):
        canvas.fill([*cut(start), *cut(end)[::-1]], _FILLS[index % len(_FILLS)])
    for layer, end in zip(problem.layers, ruler.pixels[1:], strict=True):
        is_perfect = layer.contact_conductance is None
        canvas.line(cut(end), GREY, *((1, "none") if is_perfect else (4, "4 2")))
        for plane in layer.plane_sources:
            canvas.line(cut(ruler(float(problem.scope(np)(plane.position)))), INK, 1.5, "6 3")


def _caption_layers(canvas: Canvas, problem: Problem, ruler: _Ruler, height: float) -> None:
    """Below the body, in as many rows as they need."""
    if len(problem.layers) > _MOST_NAMES:
        return
    middles = (ruler.pixels[1:] + ruler.pixels[:-1]) / 2
    blocks = [layer_captions(problem, *one) for one in enumerate(np.diff(ruler.places))]
    if problem.layered_body.axis == "z":
        # No leader can reach a disc, so each has its number on it, clear of sensors on the axis.
        for index, middle in enumerate(middles):
            at = complex(_RIGHT - _GAP, middle - LINE_HEIGHT / 2)
            canvas.write([Caption(f"Layer {index + 1}")], at, "end")
        middles = np.full(len(blocks), (_LEFT + _RIGHT) / 2)
    top = height + 2 * _GAP + _bottom_room(problem)
    widths = [max(_width(line) for line in block) for block in blocks]
    rows = np.cumsum(widths) // (PAGE_WIDTH - max(widths))
    tallest = LINE_HEIGHT * max(map(len, blocks)) + _GAP
    for row in np.unique(rows):
        chosen = np.flatnonzero(rows == row)
        centres = _spread(middles[chosen], np.take(widths, chosen))
        for index, centre in zip(chosen.tolist(), centres, strict=True):
            canvas.write(blocks[index], complex(centre, top + row * tallest))
            if problem.body.dimensions == 1 and not rows.any():
                canvas.line([complex(middles[index], height), complex(centre, top)], GREY)


def _bottom_room(problem: Problem) -> float:
    if "bottom" not in problem.body.real_faces:
        return 0.0
    return LINE_HEIGHT * len(face_captions(problem, "bottom"))


def _width(line: Caption) -> float:
    return CHARACTER_WIDTH * len(shortened(line.text)) + _GAP


def _spread(
    wanted: Float[np.ndarray, "blocks"], widths: Float[np.ndarray, "blocks"]
) -> Float[np.ndarray, "blocks"]:
    """Centres near the `wanted` ones, in their order, at which the blocks do not overlap."""
    packed = np.cumsum(widths) - widths / 2
    shifts = np.maximum.accumulate(wanted - packed)
    shifts -= np.mean(packed + shifts - wanted)
    return packed + np.clip(shifts, 0, max(PAGE_WIDTH - widths.sum(), 0))


def _draw_sensors(
    canvas: Canvas,
    posed: Problem,
    sensors: Sequence[tuple[Sensor, Float[np.ndarray, "dimensions"]]],
    rulers: Sequence[_Ruler],
    height: float,
) -> None:
    """In one dimension their captions climb to the left, so that no leader crosses one."""
    for rank, (sensor, at) in enumerate(sorted(sensors, key=lambda one: -one[1][0])):
        x = rulers[0](at[0])
        point = complex(x, rulers[1](at[1]) if len(rulers) > 1 else height / 2)
        if len(sensors) <= _MOST_NAMES and len(rulers) == 1:
            top = -_GAP - (rank + 1) * LINE_HEIGHT
            canvas.line([point, complex(x, top + 2)], SENSOR)
            canvas.write([sensor_caption(posed, sensor, at[0])], complex(x + 5, top), "start")
        elif len(sensors) <= _MOST_NAMES:
            leftward, upward = x > (_LEFT + _RIGHT) / 2, point.imag > LINE_HEIGHT
            offset = complex(-7 if leftward else 7, -LINE_HEIGHT if upward else 2)
            caption = sensor_caption(posed, sensor)
            canvas.write([caption], point + offset, "end" if leftward else "start")
        canvas.dot(point)


def _draw_faces(canvas: Canvas, posed: Problem, height: float, filmed: str | None) -> None:
    body = posed.layered_body
    by_side = {(body.face(name)[0] == "z", body.face(name)[1]): name for name in body.faces}
    for is_level in (False, True)[: body.dimensions]:
        for end in (0, 1):
            face = by_side.get((is_level, end))
            x, y = (_LEFT, _RIGHT)[end], (height, 0.0)[end]
            side = [_LEFT + 1j * y, _RIGHT + 1j * y] if is_level else [x + 0j, x + 1j * height]
            if face is None and is_level:
                lines = [Caption("periodic", GREY)] * end
                canvas.line(side, GREY, 1, _OPEN_DASHES)
            elif face is None:
                lines = [Caption("Axis" if isinstance(body, Cylinder) else "Centre", bold=True)]
                canvas.line(side, INK, 1, _AXIS_DASHES)
            elif face == body.missing_face:
                lines = [Caption("goes on without end", GREY)]
                canvas.line(side, "white", 3, _OPEN_DASHES)
            else:
                lines = face_captions(posed, face)
                lines += [Caption("seen by the camera", SENSOR)] * (face == filmed)
                canvas.line(side, SOUGHT if is_face_sought(posed, face) else INK, 3)
            tall = LINE_HEIGHT * len(lines)
            if is_level:
                top = -tall - _GAP / 2 if end else height + _GAP / 2
                canvas.write(lines, complex((_LEFT + _RIGHT) / 2, top))
            else:
                at = complex(x + _GAP * (1.5 if end else -1.5), max((height - tall) / 2, 0))
                canvas.write(lines, at, "start" if end else "end")
