"""The starters' templates, and the placeholders of theirs that a case still has."""

import functools
import re
import tomllib
from pathlib import Path

KINDS = ("wall", "quench", "laser_flash", "surface_gauge", "borehole", "u_value")
CAMERA = "camera"
"""The kind of a stack of frames. The others are for logs."""

_FOLDER = Path(__file__).parent / "starters"
_MARKED = re.compile(
    r"^\s*(?:\$\{\w+\})?(\w+)\s*=\s*([^#\n]*?)\s*#\s*REPLACE(?::|\s*$)", re.MULTILINE
)
DOUBTED = "REPLACE if wrong:"
"""Marks a line that was guessed from the log, which only the user can confirm."""
_DOUBTED_LINE = re.compile(rf"^\s*(\w+)\s*=[^#\n]*#\s*{DOUBTED.rstrip(':')}", re.MULTILINE)
# Beside an initial temperature of 0 that says so, °C and K give the same result.
_ONLY_RISE = "= 0  # The model's temperature is the rise"
# What a template's "$room" and "$ground" may have become, by the unit of temperature.
TEMPERATURES = {"room": {"C": "20", "K": "293"}, "ground": {"C": "12", "K": "285"}}
CONSTANT_POWER = "power = { value = 5000, std = 100 }  # REPLACE: W"
_FURTHER_POSITION = "position = 0.005  # REPLACE"


def template(kind: str) -> str:
    return (_FOLDER / f"{kind}.txt").read_text(encoding="utf-8")


def _marked(text: str) -> list[tuple[str, object, object]]:
    """The key, the value and the tolerance of each line that says REPLACE."""
    found = []
    for key, written in _MARKED.findall(text):
        try:
            value = tomllib.loads(f"value = {written}")["value"]
        except (ValueError, RecursionError):
            continue
        parts = value if isinstance(value, dict) else {"value": value}
        found.append((key, parts.get("value"), parts.get("std")))
    return found


def _kinds_of(text: str) -> tuple[str, ...]:
    """The kind that a case's heading tells, or all: one's placeholder is another's true value."""
    every = (*KINDS, CAMERA)
    return tuple(kind for kind in every if template(kind).partition("$source")[0] in text) or every


@functools.cache
def _placeholders(kinds: tuple[str, ...]) -> list[tuple[str, object, object]]:
    text = "\n".join([*map(template, kinds), CONSTANT_POWER, _FURTHER_POSITION])
    text = text.replace("$plate_sign", "1")
    texts = [text, text]
    for name, by_unit in TEMPERATURES.items():
        texts = [
            one.replace(f"${name}", at) for one, at in zip(texts, by_unit.values(), strict=True)
        ]
    return _marked("\n".join(texts))


def placeholder_warnings(text: str) -> list[str]:
    """A line counts while it says REPLACE and has the starter's own number, or is doubted."""
    if "REPLACE" not in text:
        return []
    names = _DOUBTED_LINE.findall(text)
    if _ONLY_RISE in text:
        names = [name for name in names if name != "temperature_unit"]
    placeholders = _placeholders(_kinds_of(text))
    for key, value, std in _marked(text):
        starters = [(one, error) for name, one, error in placeholders if name == key]
        if any(value == one for one, _ in starters):
            names.append(key)
        elif std is not None and any(std == error for _, error in starters):
            names.append(f"the std of {key}")
    if not names:
        return []
    return [
        f"The case still has the starter's placeholders for {', '.join(dict.fromkeys(names))}, so "
        "the result is not yet that of your test. Put in your values. Where one is right as it "
        "stands, delete the word REPLACE."
    ]
