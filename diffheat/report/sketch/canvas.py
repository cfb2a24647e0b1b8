"""The few shapes that a sketch needs, as SVG. A point is x + iy in pixels, with y downward."""

import xml.etree.ElementTree as ET
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from diffheat.report.formatting import printable
from diffheat.report.style import COLOURS, INK

Anchor: TypeAlias = Literal["start", "middle", "end"]

PAGE_WIDTH = 860
LINE_HEIGHT = 17
CHARACTER_WIDTH = 7.5  # A generous mean for the font below: the browser chooses the font itself.
SOUGHT = COLOURS[1]
SENSOR = COLOURS[0]
_FONT = "font: 13px system-ui, sans-serif"
_LONGEST_TEXT = 32
_MARGIN = 10
_DOT_RADIUS = 4.5


class Caption(NamedTuple):
    """One line of text."""

    text: str
    colour: str = INK
    bold: bool = False


def shortened(text: str) -> str:
    text = printable(text, " ")
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…"


class Canvas:
    """As wide as the page, and as high as what is drawn on it."""

    def __init__(self) -> None:
        self._root = ET.Element("svg", xmlns="http://www.w3.org/2000/svg", style=_FONT)
        self._heights: list[float] = []

    def line(
        self, points: Sequence[complex], colour: str = INK, width: float = 1, dashes: str = "none"
    ) -> None:
        style = f"fill: none; stroke: {colour}; stroke-width: {width}; stroke-dasharray: {dashes}"
        ET.SubElement(self._root, "path", d=self._path(points), style=style)

    def fill(self, points: Sequence[complex], colour: str) -> None:
        ET.SubElement(self._root, "path", d=f"{self._path(points)} Z", fill=colour)

    def dot(self, at: complex) -> None:
        centre = {"cx": f"{at.real:.1f}", "cy": f"{at.imag:.1f}", "r": str(_DOT_RADIUS)}
        ET.SubElement(self._root, "circle", centre, fill=SENSOR, stroke="white")

    def write(self, lines: Sequence[Caption], at: complex, anchor: Anchor = "middle") -> None:
        """`at` is on the top of the first line."""
        for index, line in enumerate(lines):
            top = at.imag + index * LINE_HEIGHT
            self._heights += [top, top + LINE_HEIGHT]
            weight = 600 if line.bold else 400
            style = f"text-anchor: {anchor}; fill: {line.colour}; font-weight: {weight}"
            baseline = f"{top + 0.75 * LINE_HEIGHT:.1f}"
            element = ET.SubElement(self._root, "text", x=f"{at.real:.1f}", y=baseline, style=style)
            element.text = shortened(line.text)

    def svg(self) -> bytes:
        top, bottom = min(self._heights) - _MARGIN, max(self._heights) + _MARGIN
        self._root.set("viewBox", f"0 {top:.0f} {PAGE_WIDTH} {bottom - top:.0f}")
        return ET.tostring(self._root)

    def _path(self, points: Sequence[complex]) -> str:
        self._heights += [point.imag for point in points]
        return "M" + " L".join(f"{point.real:.1f},{point.imag:.1f}" for point in points)
