"""Refine elements until their polynomials follow the fields: properties, sources and loads.

In one dimension every element of a layer is split alike. In two, only the worst are halved. Both
work on the host, from samples of the fields at a typical time and temperature.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from diffheat.model.checks import typical_temperature
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.scope import SPACE, Scope
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.inputs.breakpoints import strongest_moments
from diffheat.solvers.mesh.axis import Division, plan_segments
from diffheat.solvers.mesh.elements import place, reference
from diffheat.solvers.mesh.stretches import (
    ACROSS,
    Extent,
    Field,
    field_extent,
    fields_along,
    landmarks,
    layer_landmarks,
    layer_values,
)

# How closely a field is followed, as a fraction of its size.
_TOLERANCE = 1e-4
# In K. Fields are evaluated at it if the problem offers no temperature.
_ROOM_TEMPERATURE = 300.0

# In one dimension: the splits to try, and the nodes that they may give a layer.
_SPLITS = (1, 2, 4, 8)
_MAX_LAYER_NODES = 300

# In two dimensions: the limits on halving, and the even pieces for a field that is being traced.
_MAX_PIECES = 16
_MAX_HALVINGS = 14
_TRACED_PIECES = 3
_SAMPLES = legendre.leggauss(24)[0]
# What is left of samples after their best polynomial of degree 8 is taken away.
_POLYNOMIALS = legendre.legvander(_SAMPLES, 8)
_REMAINDER = np.eye(len(_SAMPLES)) - _POLYNOMIALS @ np.linalg.pinv(_POLYNOMIALS)
# Where a field is looked at in the other coordinate (Chebyshev points), and when, as fractions.
_PLACES_ACROSS = (1 - np.cos(np.pi * (np.arange(17) + 0.5) / 17)) / 2
_MOMENTS = np.concatenate([(np.arange(24) + 0.38) / 24, np.geomspace(1e-6, 0.02, 8)])


def _at_middle_time(
    problem: Problem, scope: Scope, times: AnyArray | None, temperature: Scalar | None
) -> Scope:
    t = 0.0 if times is None else (times[0] + times[-1]) / 2
    fallback = _ROOM_TEMPERATURE - problem.kelvin
    return scope.at(t=t, T=fallback if temperature is None else temperature)


def scope_across(
    problem: Problem, index: int, times: AnyArray | None, x: AnyArray, xp: ArrayModule
) -> Scope:
    """Positions across a 1D layer, at the initial temperature, while its source is strongest."""
    body = problem.layered_body
    extent = body.extent(problem.scope(xp), index)
    scope = problem.scope(xp).at(extent, position=x, **{body.axis: x})
    start = problem.initial_temperature
    scope = _at_middle_time(problem, scope, times, None if start is None else scope(start))
    if times is None or problem.layers[index].source is None:
        return scope
    strongest = strongest_moments(problem, times)
    return scope.at(t=strongest.get(f"layer{index + 1}.source", scope.time))


def typical_scope(
    problem: Problem, times: AnyArray | None, extent: Extent, xp: ArrayModule
) -> Scope:
    """A region at the middle time, and at one temperature that is typical of the problem."""
    temperature = if_concrete(lambda: typical_temperature(problem))
    return _at_middle_time(problem, problem.scope(xp).at(extent), times, temperature)


def layer_profiles(
    problem: Problem, index: int, times: AnyArray | None, x: AnyArray, xp: ArrayModule
) -> list[AnyArray]:
    """Whatever varies across a one-dimensional layer, and with it 1 / k, at positions `x`."""
    reads = problem.scope(np).reads
    varying = [value for value in layer_values(problem, index) if reads(value) & SPACE]
    if not varying:
        return []
    scope = scope_across(problem, index, times, x, xp)
    found = [scope(value) + 0 * x for value in varying]
    material = problem.layers[index].material
    return [*found, 1 / material.conductivity_at(scope) + 0 * x]


def split_needed(
    problem: Problem, index: int, times: AnyArray | None, division: Division, degree: int
) -> int:
    """Into how many parts a one-dimensional layer's elements must be cut.

    The error is judged by the last three terms of each field's Legendre series in each element.
    """
    points = reference(degree).points
    to_tail = np.linalg.inv(legendre.legvander(points, len(points) - 1))[-3:].T
    for split in _SPLITS:
        edges = replace(division, split=split).edges(np, *layer_landmarks(problem, index, np))
        fractions = np.diff(edges) / (edges[-1] - edges[0])
        errors = [
            fractions @ np.abs(profile @ to_tail).max(axis=1) / np.abs(profile).max()
            for profile in layer_profiles(problem, index, times, place(np, edges, points), np)
        ]
        too_coarse = any(error > _TOLERANCE for error in errors)
        if not too_coarse or 2 * split * division.elements * degree > _MAX_LAYER_NODES:
            break
    return split


class Stretch(NamedTuple):
    """A stretch of a cylinder in (r, z), cut into pieces but not yet graded.

    Attributes:
        division: finds the segments between the mesh breakpoints.
        segment_ends: in m; None while they are being traced.
        cuts: the ends of the pieces, on a scale that counts segments, as in `Axis`.
    """

    coordinate: str
    layer: int | None
    fields: list[Field]
    division: Division
    segment_ends: Float[np.ndarray, "segments+1"] | None
    cuts: Float[np.ndarray, "pieces+1"]

    @property
    def edges(self) -> Float[np.ndarray, "pieces+1"]:
        """The cuts in m, or as they are if the segments' ends are being traced."""
        scale = np.arange(self.division.elements + 1.0)
        ends = scale if self.segment_ends is None else self.segment_ends
        return np.interp(self.cuts, scale, ends)

    def spread(self, least: float) -> "Stretch":
        """With each piece divided until it is about 1 / `least` of the stretch at most."""
        edges = self.edges
        parts = np.ceil(least * np.diff(edges) / np.ptp(edges) - 0.25).clip(1).astype(int)
        pieces = zip(self.cuts[:-1], self.cuts[1:], parts, strict=True)
        starts = [np.linspace(low, high, count, endpoint=False) for low, high, count in pieces]
        return self._replace(cuts=np.concatenate([*starts, self.cuts[-1:]]))


def resolved_stretch(
    problem: Problem, times: AnyArray | None, coordinate: str, layer: int | None
) -> Stretch:
    """A stretch cut at its mesh breakpoints, and then wherever one of its fields needs it."""
    describe = functools.partial(landmarks, problem, coordinate, layer)
    division = plan_segments(describe)
    ends = if_concrete(lambda: np.asarray(division.edges(np, *describe(np))))
    fields = fields_along(problem, coordinate, layer)
    stretch = Stretch(coordinate, layer, fields, division, ends, np.arange(division.elements + 1.0))
    unseen = False
    for field in fields:
        halve = functools.partial(_halved, problem, times, stretch, field)
        finer = None if ends is None else if_concrete(halve)
        if finer is not None:
            stretch = finer
        elif not isinstance(field.value, Table):
            unseen = True
    return stretch.spread(_TRACED_PIECES) if unseen else stretch


def _halved(problem: Problem, times: AnyArray | None, stretch: Stretch, field: Field) -> Stretch:
    """With pieces halved until they follow a field, relative to its mean size."""
    for _ in range(_MAX_HALVINGS):
        cuts = stretch.cuts
        edges = stretch.edges
        x = place(np, edges, _SAMPLES)
        values = _field_profiles(problem, times, stretch.coordinate, field, x.ravel())
        values = values.reshape(-1, *x.shape)
        fractions = np.diff(edges) / np.ptp(edges)
        if field.value is problem.initial_temperature or field.layer is None:
            values = values - np.median(values)
        size = np.max(np.abs(values).mean(axis=2) @ fractions)
        errors = np.abs(values @ _REMAINDER).mean(axis=2).max(axis=0) * fractions
        worst = np.argsort(-errors)[: max(0, _MAX_PIECES - len(errors))]
        worst = worst[errors[worst] > _TOLERANCE * size + 1e-300]
        if not worst.size:
            break
        middles = (cuts[worst] + cuts[worst + 1]) / 2
        stretch = stretch._replace(cuts=np.sort(np.concatenate([cuts, middles])))
    return stretch


def _field_profiles(
    problem: Problem,
    times: AnyArray | None,
    coordinate: str,
    field: Field,
    x: Float[np.ndarray, "points"],
) -> Float[np.ndarray, "profiles points"]:
    """A field along a coordinate, with a row for each of several times and places across."""
    body = problem.layered_body
    other = ACROSS[coordinate]
    extent = field_extent(problem, field, coordinate, np)
    reads = problem.scope(np).reads(field.value)
    across = _PLACES_ACROSS if len(reads & {"r", "z", "position"}) > 1 else np.array([0.5])
    if field.face is not None:
        across = np.array([float(body.face(field.face)[1])])
    low, high = np.asarray(extent[other])
    variables = {coordinate: x, other: low + abs(high - low) * across[:, None]}
    variables["position"] = variables[body.axis if field.face is None else coordinate]
    if "t" in reads:
        first, last = np.asarray(times)[[0, -1]]
        strongest = list(strongest_moments(problem, np.asarray(times)).values())
        variables["t"] = np.append(first + (last - first) * _MOMENTS, strongest)[:, None, None]
    scope = typical_scope(problem, None, extent, np).at(None, **variables)
    # Away from the initial temperature, where a term such as h(z) (T0 - T) would vanish.
    values = np.asarray(scope.at(T=1.01 * scope["T"] + 0.1)(field.value)) + 0 * x
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0).reshape(-1, len(x))
