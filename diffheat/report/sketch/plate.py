"""The sketch of a plate: its edges and holes to scale, with a key to their conditions."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from diffheat.model.plate.body import Plate
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.report.prefixes import amount
from diffheat.report.sketch.canvas import LINE_HEIGHT, SENSOR, SOUGHT, Canvas, Caption
from diffheat.report.sketch.captions import face_captions, sensor_caption
from diffheat.report.style import COLOURS, INK

# The plate's box and the key's place, in pixels.
_LEFT, _WIDTH, _HEIGHT = 70.0, 440.0, 280.0
_KEY, _SWATCH = 590.0, 22.0
_FILL = "#e6ebf0"
_EDGE_COLOURS = (INK, *(one for one in COLOURS if one not in (SENSOR, SOUGHT)))
_ALONG_A_SIDE = np.linspace(0, 1, 25)  # Enough points for a half circle to look round.
_MOST_NAMES = 16


def draw_plate(
    canvas: Canvas,
    posed: Problem,
    problem: Problem,
    sensors: Sequence[tuple[Sensor, Float[np.ndarray, "2"]]],
) -> str:
    """`posed` tells what is unknown, and `problem` the sizes. It returns what the picture is."""
    assert isinstance(problem.body, Plate)
    shape = problem.body.shape(problem.scope(np))
    lower_left, upper_right = map(complex, shape.box)
    span = upper_right - lower_left
    scale = min(_WIDTH / span.real, _HEIGHT / span.imag)
    corner = complex(_LEFT + (_WIDTH - scale * span.real) / 2, scale * span.imag)

    def pixel(point: complex) -> complex:
        return corner + scale * (point - lower_left).conjugate()

    points = np.asarray(shape.sides.column().point(_ALONG_A_SIDE[None]))
    sides = [[pixel(complex(point)) for point in side] for side in points]
    for loop in range(len(shape.loops)):
        outline = [point for side in np.flatnonzero(shape.loop_of == loop) for point in sides[side]]
        canvas.fill(outline, "white" if loop else _FILL)
    top = 0.0
    for index, name in enumerate(problem.body.faces):
        colour = _EDGE_COLOURS[index % len(_EDGE_COLOURS)]
        for side in shape.sides_of(name):
            canvas.line(sides[side], colour, 3)
        if index < _MOST_NAMES:
            lines = face_captions(posed, name)
            swatch = complex(_KEY, top + LINE_HEIGHT / 2)
            canvas.line([swatch, swatch + _SWATCH], colour, 3)
            canvas.write(lines, complex(_KEY + 1.3 * _SWATCH, top), "start")
            top += LINE_HEIGHT * (len(lines) + 0.4)
    middle = pixel(lower_left + span / 2)
    for sensor, at in sensors:
        point = pixel(complex(*at))
        canvas.dot(point)
        if len(sensors) <= _MOST_NAMES:
            _name_outward(canvas, sensor_caption(posed, sensor), point, point - middle, span)
    width, height = amount(span.real, "m", 4), amount(span.imag, "m", 4)
    return f"The plate, {width} wide and {height} high, with x to the right and y upward."


def _name_outward(
    canvas: Canvas, caption: Caption, point: complex, outward: complex, span: complex
) -> None:
    """Away from the middle, so that a sensor on an edge has its name outside the plate."""
    if abs(outward.real) / span.real > abs(outward.imag) / span.imag:
        offset = complex(np.copysign(LINE_HEIGHT / 2, outward.real), -LINE_HEIGHT / 2)
        canvas.write([caption], point + offset, "start" if outward.real > 0 else "end")
    else:
        canvas.write([caption], point + 1j * LINE_HEIGHT * (0.3 if outward.imag > 0 else -1.3))
