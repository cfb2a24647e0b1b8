"""The mesh of a one-dimensional body."""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from diffheat.errors import InputError
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.base import SPACE, Scope, if_concrete
from diffheat.solvers.inputs.breakpoints import shortest_interval
from diffheat.solvers.mesh.axis import REACH, Division, plan_division
from diffheat.solvers.mesh.elements import Line, Sample, reference
from diffheat.solvers.mesh.quadrature import Contact, Face, Mesh, Points, Space

MAX_NODES = 4000


class LineMesh(Mesh):
    divisions: tuple[Division, ...]
    degree: int = eqx.field(static=True)

    def build(self, problem: Problem) -> Space:
        body, scope = problem.layered_body, problem.scope(jnp)
        cuts = [one.edges(jnp, *marks(problem, i, jnp)) for i, one in enumerate(self.divisions)]
        starts = np.cumsum([0, *(one.elements for one in self.divisions)])
        spans = [range(*pair) for pair in itertools.pairwise(starts)]
        joints = [i for i, layer in enumerate(body.layers) if layer.contact_conductance is not None]
        edges = jnp.concatenate([cuts[0][:1], *(cut[1:] for cut in cuts)])
        line = Line(edges, self.degree, tuple(spans[i].stop for i in joints))
        extents = [body.extent(scope, i) for i in range(len(spans))]

        def points(sample: Sample, layer: int) -> Points:
            weights = sample.weights * sample.x**body.curvature
            variables = {body.axis: sample.x, "position": sample.x}
            return Points(sample.basis, sample.slopes[None], weights, variables, extents[layer])

        def end(layer: int, side: int) -> tuple[Points, np.ndarray]:
            nodes = line.numbers[spans[layer][-side], [-side]]
            sample = line.at(cuts[layer][-side][None], spans[layer])
            return points(sample._replace(basis=np.eye(line.size)[nodes]), layer), nodes

        def face(name: str) -> Face:
            side = body.face(name)[1]
            layer = side * (len(spans) - 1)
            piece, nodes = end(layer, side)
            return Face({layer: piece}, np.array([2.0 * side - 1]), nodes, piece.variables)

        def contact(layer: int) -> Contact:
            before, after = end(layer, 1)[0], end(layer + 1, 0)[0]
            mean = before._replace(basis=(before.basis + after.basis) / 2)
            return Contact(mean, before.basis - after.basis)

        def locate(positions: jax.Array) -> list[tuple[Points, jax.Array]]:
            x = positions[:, 0]
            # A position on an interface belongs to the layer before it, whatever the rounding.
            owner = sum((x > cut[0] * (1 + 1e-12) for cut in cuts[1:]), jnp.zeros(len(x), int))
            return [(points(line.at(x, span), i), owner == i) for i, span in enumerate(spans)]

        return Space(
            line.size,
            [points(line.quadrature(span), i) for i, span in enumerate(spans)],
            [np.unique(line.numbers[span.start : span.stop]) for span in spans],
            {name: face(name) for name in body.faces},
            {layer: contact(layer) for layer in joints},
            [
                [points(line.at(scope(p.position)[None], spans[i]), i) for p in layer.plane_sources]
                for i, layer in enumerate(body.layers)
            ],
            locate,
        )


def _fields(problem: Problem, index: int) -> list[Any]:
    layer = problem.layers[index]
    return [*layer.material.values(), layer.source, problem.initial_temperature]


def marks(problem: Problem, index: int, xp: Any) -> tuple[Any, Any, Any, Any]:
    """A layer's two ends, its plane sources and the breakpoints of its fields, along the stack."""
    body = problem.layered_body
    extent = body.extent(problem.scope(xp), index)
    scope = problem.scope(xp).at(extent)
    planes = [scope(plane.position) for plane in body.layers[index].plane_sources]
    breakpoints = scope.breakpoints({body.axis, "position"}, *_fields(problem, index))
    return *extent[body.axis], xp.stack(planes) if planes else np.zeros(0), breakpoints


def _scope_at(problem: Problem, index: int, times: Any, x: Any, xp: Any) -> Scope:
    """Positions `x` across a layer, at the initial temperature and the middle time."""
    body = problem.layered_body
    extent = body.extent(problem.scope(xp), index)
    middle = {name: (low + high) / 2 for name, (low, high) in extent.items()}
    scope = problem.scope(xp).at(extent, **{**middle, body.axis: x, "position": x})
    start = problem.initial_temperature
    t = 0.0 if times is None else (times[0] + times[-1]) / 2
    return scope.at(t=t, T=300.0 - problem.kelvin if start is None else scope(start))


def _profiles(problem: Problem, index: int, times: Any, x: Any, xp: Any) -> list[Any]:
    """Whatever varies across a layer, at positions `x`."""
    scope = _scope_at(problem, index, times, x, xp)
    varying = [value for value in _fields(problem, index) if scope.reads(value) & SPACE]
    found = [scope(value) + 0 * x for value in varying]
    material = problem.layers[index].material
    return [*found, 1 / material.conductivity_at(scope) + 0 * x] if found else []


def smallest_sizes(problem: Problem, index: int, times: Any, shortest: Any, xp: Any) -> Any:
    """The element size wanted at a layer's low end, at its marks and at its high end, in m."""
    body = problem.layered_body
    layer = body.layers[index]
    low, high = body.extent(problem.scope(xp), index)[body.axis]
    length = high - low
    x = low + length * np.array([1e-3, 0.5, 1 - 1e-3])
    scope = _scope_at(problem, index, times, x, xp)
    conductivity = layer.material.conductivity_at(scope) + 0 * x
    # The depth that heat reaches between two outputs, or before a sink in T takes it.
    rate = 0 * x
    if times is not None:
        rate += (
            layer.material.capacity_at(scope) / shortest / problem.law.factor(1 / shortest, scope)
        )
    if "T" in scope.reads(layer.source):
        warmer = scope.at(T=scope["T"] + 1.0)
        rate = rate + xp.abs(warmer(layer.source) - scope(layer.source))
    sizes = REACH * xp.sqrt(conductivity / rate)
    sizes = xp.where(sizes < 4 * length, sizes, 4 * length)
    if body.axis == "r":  # log r and 1/r need elements no larger than their distance to the axis
        sizes = xp.where(np.array([1, 0, 0], bool) & (low > 0), xp.minimum(sizes, 2 * low), sizes)
    # A field that does most of its changing close to an end needs a small element there.
    depths = length * 0.5 ** np.arange(2, 24)
    line = xp.concatenate([low + depths, high - depths])
    for profile in _profiles(problem, index, times, line, xp):
        sides = profile.reshape(2, -1)
        changed = xp.abs(sides - sides[:, -1:]) > 0.6 * xp.ptp(profile) + 1e-9 * xp.abs(sides)
        scale = 3 * xp.min(xp.where(changed, depths[None], xp.inf), axis=1)
        sizes = xp.minimum(sizes, xp.stack([scale[0], 4 * length, scale[1]]))
    return sizes


def _split_needed(problem: Problem, index: int, times: Any, one: Division, degree: int) -> int:
    """Into how many parts the elements must be cut for polynomials to follow the fields."""
    nodes = reference(degree).points
    to_series = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
    for split in (1, 2, 4, 8):
        edges = replace(one, split=split).edges(np, *marks(problem, index, np))
        x = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        shares = np.diff(edges) / (edges[-1] - edges[0])
        tails = [
            shares @ np.abs(profile @ to_series[-3:].T).max(axis=1) / np.abs(profile).max()
            for profile in _profiles(problem, index, times, x, np)
        ]
        if not any(tail > 1e-4 for tail in tails) or 2 * split * one.elements * degree > 300:
            break
    return split


def plan_layer(
    problem: Problem, index: int, times: Any, degree: int, elements: int | None = None
) -> Division:
    """The division of one layer along the stack."""
    body, scope = problem.layered_body, problem.scope(np)
    shortest = None if times is None else shortest_interval(problem, times)
    sizes = if_concrete(lambda: np.asarray(smallest_sizes(problem, index, times, shortest, np)))
    if sizes is None:
        sizes = jax.lax.stop_gradient(smallest_sizes(problem, index, times, shortest, jnp))
    loaded = {body.face(name) for name in problem.boundaries}
    uneven = bool(scope.reads(*_fields(problem, index)) & SPACE)
    hollow = body.axis == "r" and "inner" in body.faces
    graded = (
        index > 0 or uneven or hollow or (body.axis, 0) in loaded,
        index < len(body.layers) - 1 or uneven or (body.axis, 1) in loaded,
    )
    division = plan_division(functools.partial(marks, problem, index), sizes, graded, elements)
    if uneven and elements is None:
        split = if_concrete(lambda: _split_needed(problem, index, times, division, degree))
        division = replace(division, split=split or 1)
    return division


def plan_line(
    problem: Problem, times: Any, degree: int, elements: int | None, refinement: int
) -> LineMesh:
    count = len(problem.layers)
    divisions = [plan_layer(problem, index, times, degree, elements) for index in range(count)]
    divisions = [replace(one, split=one.split << refinement) for one in divisions]
    nodes = degree * sum(one.elements for one in divisions)
    if nodes > MAX_NODES:
        raise InputError(
            f"The mesh would have {nodes:,} nodes, and the limit is {MAX_NODES:,}. Use fewer "
            "layers, or a lower degree of the spectral solver."
        )
    return LineMesh(tuple(divisions), degree)
