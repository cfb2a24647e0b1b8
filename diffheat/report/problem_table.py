"""A problem in words, as its report shows it."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from diffheat.model.bodies import Cylinder
from diffheat.model.dimensional_analysis import units_by_path
from diffheat.model.materials import Mixture
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import slots
from diffheat.model.unknowns import Column, Uncertain, Unknown, UnknownFunction
from diffheat.model.values.formulas import Formula
from diffheat.model.values.scope import Value, Varying
from diffheat.model.values.stand_ins import Infinite, SteadyStart
from diffheat.model.values.tables import AXES, Table
from diffheat.report.formatting import number, unit_text
from diffheat.report.names import name_of
from diffheat.report.tables import Listing

_AXIS_NAMES = {variable: axis for axis, variable in AXES.items()}


def describe(problem: Problem, sensors: Sequence[Sensor]) -> Listing:
    """Every value by its path, after the shape and the law."""
    body = problem.body
    shape = f"{type(body).__name__.lower()}, in {' and '.join(body.coordinates)}"
    if isinstance(body, Cylinder) and body.periodic:
        shape += ", periodic"
    rows = [["body", shape, ""], ["law", problem.law.kind.replace("_", " "), ""]]
    everything = slots((problem, tuple(sensors)))
    units = units_by_path(problem, sensors)
    # A value comes before its parts, though it is visited after them.
    order = {slot.path: index for index, slot in enumerate(everything)}
    for path, value, _ in sorted(everything, key=lambda slot: _place(slot.path, order)):
        words = _in_words(value)
        unit = unit_text(units.get(path), problem)
        # The two coordinates of a point share a row.
        if path not in problem.parameters and path[-1] == "2" and rows[-1][0] == f"{path[:-1]}1":
            path = path[:-1].rstrip(".")
            words = f"[{rows.pop()[1]}, {words}]"
        rows.append([path, words, unit])
    for count, layer in enumerate(problem.layers, 1):
        if isinstance(layer.material, Mixture):
            rows.append([f"layer{count}.rule", layer.material.rule, ""])
    rows += [[f"{one.name}.quantity", "heat flux", ""] for one in sensors if one.senses_flux]
    unnamed = [face for face in dict.fromkeys(body.real_faces) if face not in problem.boundaries]
    rows += [[face, "insulated", ""] for face in unnamed]
    # Rows about one part stand together, in the order that the parts first come.
    parts = list(dict.fromkeys(row[0].split(".")[0] for row in rows))
    rows.sort(key=lambda row: parts.index(row[0].split(".")[0]))
    # A parameter is listed as the user's own name, which the rows that read it then show.
    names = {row[0]: name_of(row[0], problem) for row in rows if row[0] not in problem.parameters}
    return Listing("Model", ["Quantity", "Value", "Unit"], rows, names=names)


def _place(path: str, order: dict[str, int]) -> list[int]:
    wholes = itertools.accumulate(path.split("."), "{}.{}".format)
    return [order[whole] for whole in wholes if whole in order]


def _in_words(value: Value) -> str:
    match value:
        case Formula():
            return value.text
        case Table():
            axes = " and ".join(_AXIS_NAMES[variable] for variable in value.variables)
            span = f"{number(np.min(value.value))} to {number(np.max(value.value))}"
            return f"table over {axes}: {np.size(value.value):,} values from {span}"
        case Infinite():
            return "infinite"
        case SteadyStart():
            return "the steady state of the first inputs"
        case Column(name=tuple() as names):
            return f"mean of the log's columns {', '.join(map(repr, names))}"
        case Column():
            return f"column {value.name!r} of the log"
        case Uncertain():
            return f"{number(value.value, 8)} ± {number(value.std)}"
        case Unknown():
            return f"unknown, from a guess of {number(value.guess)}{_limits(value)}"
        case UnknownFunction():
            sharp = ", with sharp jumps" if value.sharp else ""
            return f"unknown function of {' and '.join(value.of)}{_limits(value)}{sharp}"
        case Varying():
            words = [getattr(value, "kind", type(value).__name__).replace("_", " ")]
            settings = {one.name: getattr(value, one.name) for one in dataclasses.fields(value)}
            words += [f"{name} {one}" for name, one in settings.items() if isinstance(one, str)]
            return ", ".join(words)
    return number(float(value), 8)


def _limits(value: Unknown | UnknownFunction) -> str:
    return ", within {} and {}".format(*map(number, value.bounds)) if value.bounds else ""
