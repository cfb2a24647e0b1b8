"""What lies along one coordinate of a layered body, for a mesh to respect.

A *stretch* is one layer, along the coordinate in which the layers are stacked. Along the other
coordinate of a cylinder in (r, z) it is the whole body, and is called None.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from diffheat.model.bodies import Cylinder
from diffheat.model.linearity import boundary_values, sources_of
from diffheat.model.problem import Problem
from diffheat.model.values.scope import Value
from diffheat.numerics.arrays import AnyArray, ArrayModule

ACROSS = {"r": "z", "z": "r"}

Extent: TypeAlias = dict[str, tuple[AnyArray, AnyArray]]
"""The two ends of a region in each coordinate, in m."""


class Field(NamedTuple):
    """A value that varies along a coordinate, in a layer or else on a face.

    `names` are the variables that mean this coordinate there.
    """

    value: Value
    names: set[str]
    layer: int | None = None
    face: str | None = None


class Landmarks(NamedTuple):
    """A stretch's ends, its plane sources and the unsorted breakpoints of its fields, in m."""

    low: Float[AnyArray, ""]
    high: Float[AnyArray, ""]
    planes: Float[AnyArray, "planes"]
    breakpoints: Float[AnyArray, "breakpoints"]


def cylinder_of(problem: Problem) -> Cylinder:
    assert isinstance(problem.body, Cylinder)
    return problem.body


def stretches(problem: Problem, coordinate: str) -> list[int | None]:
    """The layers that a coordinate crosses one after another, or else None for the whole body."""
    body = problem.layered_body
    return list(range(len(body.layers))) if coordinate == body.axis else [None]


def layer_values(problem: Problem, index: int) -> list[Value]:
    """Whatever fills a layer, and so may vary across it."""
    layer = problem.layers[index]
    return [*layer.material.values(), layer.source, problem.initial_temperature]


def fields_along(problem: Problem, coordinate: str, stretch: int | None) -> list[Field]:
    """The values that vary along a stretch of a coordinate."""
    body = problem.layered_body
    inside = {coordinate, "position"} if coordinate == body.axis else {coordinate}
    found = []
    for index, layer in enumerate(body.layers):
        if stretch in (None, index):
            values = layer_values(problem, index)
            if stretch is None:
                values += [layer.contact_conductance, *sources_of(layer)[1:]]
            found += [Field(value, inside, index) for value in values]
    for face in problem.boundaries:
        if body.face(face)[0] != coordinate:
            names = {coordinate, "position"}
            found += [Field(value, names, face=face) for value in boundary_values(problem, face)]
    return [field for field in found if problem.scope(np).reads(field.value) & field.names]


def field_extent(problem: Problem, field: Field, coordinate: str, xp: ArrayModule) -> Extent:
    extent = problem.layered_body.extent(problem.scope(xp), field.layer)
    return extent if field.face is None else {**extent, "position": extent[coordinate]}


def field_breakpoints(
    problem: Problem, field: Field, coordinate: str, xp: ArrayModule
) -> Float[AnyArray, "breakpoints"]:
    scope = problem.scope(xp).at(field_extent(problem, field, coordinate, xp))
    return scope.breakpoints(field.names, field.value)


def landmarks(problem: Problem, coordinate: str, stretch: int | None, xp: ArrayModule) -> Landmarks:
    body = problem.layered_body
    extent = body.extent(problem.scope(xp), stretch)
    scope = problem.scope(xp).at(extent)
    sources = [] if stretch is None else body.layers[stretch].plane_sources
    planes = [scope(plane.position) for plane in sources]
    if body.dimensions == 1 and stretch is not None:
        breakpoints = scope.breakpoints({coordinate, "position"}, *layer_values(problem, stretch))
    else:  # fields of several layers and faces meet here, each with its own extent
        fields = fields_along(problem, coordinate, stretch)
        each = [field_breakpoints(problem, field, coordinate, xp) for field in fields]
        breakpoints = xp.concatenate(each) if each else np.zeros(0)
    low, high = extent[coordinate]
    return Landmarks(low, high, xp.stack(planes) if planes else np.zeros(0), breakpoints)


def layer_landmarks(problem: Problem, index: int, xp: ArrayModule) -> Landmarks:
    """Those of one layer, in the direction in which the layers are stacked."""
    return landmarks(problem, problem.layered_body.axis, index, xp)
