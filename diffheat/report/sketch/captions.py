"""What a sketch writes beside a face, a layer or a sensor. What a fit seeks has its own colour."""

from string import digits

import numpy as np

from diffheat.model.boundaries import Condition, Convection, Flux, Radiation, Temperature
from diffheat.model.plate.body import Plate
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import Node, slots
from diffheat.model.unknowns import Column, Unknown, UnknownFunction
from diffheat.model.values.scope import Value
from diffheat.report.names import capitalised
from diffheat.report.prefixes import amount
from diffheat.report.sketch.canvas import SENSOR, SOUGHT, Caption

# Enough for a length or a coefficient as it was typed.
_DIGITS = 4


def face_captions(problem: Problem, face: str) -> list[Caption]:
    title = f"{capitalised(face)} face" if problem.body.is_layered else face
    lines = [line for term in problem.boundaries.get(face, ()) for line in _term(problem, term)]
    holes = problem.body.holes if isinstance(problem.body, Plate) else ()
    sizes = [name for hole in holes if hole.name == face for name in _sought(problem, hole)]
    sought = [Caption(f"{name}: unknown", SOUGHT) for name in dict.fromkeys(sizes)]
    return [Caption(title, bold=True), *(lines or [Caption("insulated")]), *sought]


def layer_captions(problem: Problem, index: int, thickness: float) -> list[Caption]:
    layer = problem.layers[index]
    size = Caption(amount(thickness, "m", _DIGITS))
    if layer.is_unbounded:
        size = Caption("no far face")
    elif _is_sought(problem, layer.thickness):
        size = Caption(f"{size.text}, unknown", SOUGHT)
    lines = [Caption(f"Layer {index + 1}", bold=True), size]
    if layer.is_lumped:
        lines.append(Caption("lumped"))
    if layer.source is not None:
        lines.append(_value(problem, "source", layer.source, "W/m³"))
    lines += [_value(problem, "plane source", one.strength, "W/m²") for one in layer.plane_sources]
    lines += [Caption(f"{name}: unknown", SOUGHT) for name in _sought(problem, layer.material)]
    if layer.contact_conductance is not None:
        lines.append(_value(problem, "contact", layer.contact_conductance, "W/(m² K)"))
    return lines


def sensor_caption(problem: Problem, sensor: Sensor, depth: float | None = None) -> Caption:
    words = [sensor.name] + ([] if depth is None else [amount(depth, "m", _DIGITS)])
    words += ["heat flux"] * sensor.senses_flux + ["a check"] * (not sensor.fit)
    sought = [f"{name} unknown" for name in _sought(problem, sensor)]
    return Caption(", ".join(words + sought), SOUGHT if sought else SENSOR)


def is_face_sought(problem: Problem, face: str) -> bool:
    return any(_sought(problem, term) for term in problem.boundaries.get(face, ()))


def _term(problem: Problem, term: Condition) -> list[Caption]:
    match term:
        case Temperature():
            return [_value(problem, "temperature", term.value, "T")]
        case Flux():
            return [_value(problem, "heat flux", term.value, "W/m²")]
        case Convection():
            return [
                _value(problem, "convection, h", term.coefficient, "W/(m² K)"),
                _value(problem, "fluid", term.ambient, "T"),
            ]
        case Radiation():
            return [
                _value(problem, "radiation, ε", term.emissivity, ""),
                _value(problem, "surroundings", term.ambient, "T"),
            ]
    return [Caption(term.label)]


def _value(problem: Problem, name: str, value: Value, unit: str) -> Caption:
    scope = problem.scope(np)
    if _is_sought(problem, value):
        return Caption(f"{name}: unknown", SOUGHT)
    varies = any(isinstance(one, Column) for one in scope.reached(value))
    if varies or scope.reads(value) - problem.parameters.keys():
        return Caption(f"{name}: varies")
    return Caption(f"{name}: {amount(float(scope(value)), unit, _DIGITS, problem)}")


def _sought(problem: Problem, node: Node) -> list[str]:
    """The names of its fields that hold or read an unknown."""
    paths = [slot.path for slot in slots(node) if _is_sought(problem, slot.value)]
    return list(
        dict.fromkeys(path.split(".")[0].rstrip(digits).replace("_", " ") for path in paths)
    )


def _is_sought(problem: Problem, value: Value) -> bool:
    reached = problem.scope(np).reached(value)
    return any(isinstance(one, Unknown | UnknownFunction) for one in reached)
