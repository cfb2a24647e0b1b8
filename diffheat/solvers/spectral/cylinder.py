"""Spectral elements for a cylinder in (r, z): the route that suits a problem, and its mesh."""

from typing import NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.model.linearity import is_linear
from diffheat.model.problem import Problem
from diffheat.model.slots import replace, slots
from diffheat.model.values.tables import Table
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.base import Times
from diffheat.solvers.mesh.axis import Axis
from diffheat.solvers.mesh.sizing import is_uniform, plan_axes, split
from diffheat.solvers.mesh.tensor import TensorMesh
from diffheat.solvers.spectral.fast_diagonalisation import separates


class MeshSettings(NamedTuple):
    """What the user has asked of the mesh, as `Spectral` describes it."""

    degree: int | None
    elements: int | None
    nodes: int | None
    refinement: int


class Route(NamedTuple):
    """The nodes that a way of solving affords by default, and the most that it accepts."""

    budget: int
    limit: int
    matrix_free: bool


class MeshCandidate(NamedTuple):
    """How finely a mesh is graded, its even elements, and the lowest degree worth having on it."""

    grading: int
    even_elements: int
    lowest_degree: int


_SEPARATED_STEADY = Route(6000, 60_000, matrix_free=True)
_SEPARATED_MODAL = Route(4000, 40_000, matrix_free=True)
_DENSE_STEADY = Route(1500, 5000, matrix_free=False)
_DENSE_MODAL = Route(1000, 3500, matrix_free=False)
_STEPPED = Route(1000, 12_000, matrix_free=True)
_WAVES = Route(2500, 7000, matrix_free=True)
_BEST_DEGREE = 9
MAX_DEGREE = 16
# Meshes to try in turn. Grading is given up before degree, which the smooth parts need more.
_CANDIDATES = [
    MeshCandidate(0, 1, 5),
    MeshCandidate(-1, 1, 5),
    MeshCandidate(-2, 1, 4),
    MeshCandidate(-3, 1, 2),
]
# A front crosses the whole body, which a mesh graded toward the faces does not suit.
_FRONT_CANDIDATES = [
    MeshCandidate(0, 12, 8),
    MeshCandidate(0, 4, 8),
    MeshCandidate(-1, 4, 6),
    MeshCandidate(-2, 3, 5),
    MeshCandidate(-3, 2, 2),
]
# A peak of specific heat that rises by this many times its lowest value makes a front.
_MELTING_PEAK = 3
# What a refinement multiplies the degree by, in each of the two directions.
_DEGREE_GROWTH = 1.3


def route_for(problem: Problem, steady: bool) -> Route:
    if steady:
        return _SEPARATED_STEADY if separates(problem) else _DENSE_STEADY
    if problem.starts_steady:  # the start takes a dense solve
        is_modal = is_linear(problem) and not problem.law.has_lag
        return _DENSE_MODAL._replace(matrix_free=not is_modal)
    if problem.law.has_lag:
        return _WAVES
    if is_linear(problem):
        return _SEPARATED_MODAL if separates(problem) else _DENSE_MODAL
    return _STEPPED


def plan_cylinder(
    problem: Problem, times: Times, settings: MeshSettings, route: Route
) -> TensorMesh:
    mesh = _best_mesh(problem, times, settings, settings.nodes or route.budget)
    if mesh.nodes > route.limit:
        raise InputError(
            f"The mesh would have {mesh.nodes:,} nodes, and the limit for this problem is "
            f"{route.limit:,}. Use fewer layers or breakpoints, or set a lower degree or fewer "
            "elements of the spectral solver."
        )
    return mesh


def _melts(problem: Problem) -> bool:
    """Whether a table of specific heat has a tall peak."""
    tables = [
        value.value
        for path, value, _ in slots(problem.body)
        if path.endswith("specific_heat") and isinstance(value, Table) and "T" in value.variables
    ]

    def has_peak() -> bool:
        return any(np.ptp(x) > _MELTING_PEAK * np.min(x) for x in map(np.asarray, tables))

    return bool(if_concrete(has_peak))


def _best_mesh(problem: Problem, times: Times, settings: MeshSettings, budget: int) -> TensorMesh:
    """The best mesh within the budget. Each refinement then has two or three times the nodes."""
    uniform = [is_uniform(problem, name) for name in "rz"]
    elements = settings.elements
    refinement = settings.refinement

    def mesh_of(axes: list[Axis], degree: int, parts: int = 1) -> TensorMesh:
        r, z = (
            replace(axis, degree=2)
            if nothing_varies
            else replace(axis, degree=degree, cuts=split(axis, parts))
            for axis, nothing_varies in zip(axes, uniform, strict=True)
        )
        return TensorMesh((r, z))

    has_fronts = times is not None and (problem.law.has_lag or _melts(problem))
    for grading, even_elements, lowest_degree in _FRONT_CANDIDATES if has_fronts else _CANDIDATES:
        axes = plan_axes(problem, times, elements, grading, even_elements)
        degrees = range(2, _BEST_DEGREE + 1)
        affordable = max((p for p in degrees if mesh_of(axes, p).nodes <= budget), default=2)
        if elements or affordable >= lowest_degree:
            break
    degree = settings.degree or (_BEST_DEGREE if elements else affordable)
    if refinement:
        axes = plan_axes(problem, times, elements, grading + refinement, even_elements)
    degree += max(2 * refinement, round(degree * (_DEGREE_GROWTH**refinement - 1)))
    if degree <= MAX_DEGREE:
        return mesh_of(axes, degree)
    # Elements are split instead. Two are worth less than one of twice the degree, so some is added.
    parts = int(np.ceil(degree / MAX_DEGREE))
    return mesh_of(axes, min(degree // parts + 4, MAX_DEGREE), parts)
