"""The sketch of any problem, with its caption."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.report.sketch.canvas import Canvas
from diffheat.report.sketch.layered import draw_layered
from diffheat.report.sketch.plate import draw_plate

if TYPE_CHECKING:
    from diffheat.inverse.result import Run


class Sketch(NamedTuple):
    caption: str
    svg: bytes


def sketch_of(
    problem: Problem,
    sensors: Sequence[Sensor],
    fitted: Run | None = None,
    filmed: str | None = None,
) -> Sketch | None:
    """The problem as it was posed, with its sizes as `fitted`, or else as guessed.

    `filmed` is the face that a camera sees. There is no sketch if a size must come from a log.
    """
    sized, placed = (problem, sensors) if fitted is None else (fitted.problem, fitted.sensors)
    canvas = Canvas()
    try:
        places = [np.asarray(one.location(sized.scope(np))) for one in placed]
        located = list(zip(sensors, places, strict=True))
        if problem.body.is_layered:
            caption = draw_layered(canvas, problem, sized, located, filmed)
        else:
            caption = draw_plate(canvas, problem, sized, located)
    except InputError:
        return None
    caption += " The dots are sensors." if sensors else ""
    return Sketch(caption, canvas.svg())
