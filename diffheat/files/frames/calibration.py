"""What a file states of its readings: their unit, and the packing of the CF conventions."""

import dataclasses
import re
from collections.abc import Mapping

from diffheat.files.arrays import packing, stated_unit
from diffheat.logs.frames.stack import Frames

_UNIT = r"(?:units?|einheit|unité)"
_STATED_UNIT = re.compile(
    rf"(?im)^\W*(?:(?:temp\w*\W*)?{_UNIT}\W+(?:temp\w*\W*)?|temp\w*\W+(?:(?:in|scale)\W+)?)"
    r"(?:deg\w*?[\W_]*)?(c|k|f)(?:elsius|elvin|ahrenheit)?\W*$"
)
_RADIANCE = re.compile(rf"(?im)^\W*{_UNIT}\W+(.*(?:radiance|photons|W ?/).*)$")
_FAHRENHEIT = re.compile(r"(?i)(?:[°º] ?|deg[ _]?)F\b|fahrenheit")
# These say only that there is no unit.
_COUNTS = re.compile(r"(?i)|1|-|none|counts?|raw|d[ln]|adu|digital.*")


def _doubts(unit: str, preamble: str) -> list[str]:
    """Of a file that states no unit of temperature."""
    if radiance := _RADIANCE.search(preamble):
        unit = radiance[1].strip()
    if not _COUNTS.fullmatch(unit):
        return [
            f"The file gives the unit of its frames as {unit!r}, which is not °C, K or °F. Only "
            "the camera's scale and offset convert them."
        ]
    if _FAHRENHEIT.search(preamble):
        return [
            "The file mentions °F, but its frames are not converted. If they are in °F, the "
            "camera needs a scale of 0.55556, and an offset of -17.778 to give °C."
        ]
    return []


def calibrated(frames: Frames, attributes: Mapping[str, object]) -> Frames:
    """The `attributes` are an array's, or a text file's "preamble"."""
    scale, offset, fill = packing(attributes)
    unit, preamble = stated_unit(attributes), str(attributes.get("preamble", ""))
    stated = _STATED_UNIT.search(f"unit: {unit}\n{preamble}")
    return dataclasses.replace(
        frames,
        scale=scale,
        offset=offset or 0.0,
        unit=stated[1].upper() if stated else None,
        fill=fill,
        warnings=frames.warnings + (() if stated else tuple(_doubts(unit, preamble))),
    )
