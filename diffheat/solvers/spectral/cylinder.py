"""Spectral elements for a cylinder in (r, z): the route that suits a problem, and its mesh."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.model.linearity import is_linear
from diffheat.model.problem import Problem
from diffheat.model.slots import replace, slots
from diffheat.model.values.base import if_concrete
from diffheat.model.values.tables import Table
from diffheat.solvers.base import Solver
from diffheat.solvers.mesh.sizing import is_uniform, plan_axes, split
from diffheat.solvers.mesh.tensor import Axis, TensorMesh
from diffheat.solvers.spectral.fast_diagonalisation import separates
from diffheat.solvers.spectral.matrix_free import IterativeStepper, SeparatedModal, SeparatedSteady

if TYPE_CHECKING:
    from diffheat.solvers.spectral.method import Spectral


class Route(NamedTuple):
    """The nodes that a way of solving affords by default, the most it accepts, and its solver."""

    budget: int
    limit: int
    solver: type[Solver] | None = None


_SEPARATED_STEADY = Route(6000, 60_000, SeparatedSteady)
_SEPARATED_MODAL = Route(4000, 40_000, SeparatedModal)
_DENSE_STEADY = Route(1500, 5000)
_DENSE_MODAL = Route(1000, 3500)
_STEPPED = Route(1000, 12_000, IterativeStepper)
_WAVES = Route(2500, 7000, IterativeStepper)
_BEST_DEGREE = 9
_MAX_DEGREE = 16
# Meshes to try in turn: how finely it is graded, its even elements, and the lowest degree worth
# having on it. Grading is given up before degree, which the smooth parts need more.
_PLANS = [(0, 1, 5), (-1, 1, 5), (-2, 1, 4), (-3, 1, 2)]
# A front crosses the whole body, which a mesh graded toward the faces does not suit.
_FRONT_PLANS = [(0, 12, 8), (0, 4, 8), (-1, 4, 6), (-2, 3, 5), (-3, 2, 2)]


def _has_waves(problem: Problem, steady: bool) -> bool:
    return not steady and problem.law.has_lag


def _melts(problem: Problem) -> bool:
    """Whether a table of specific heat has a tall peak, which makes a front."""
    tables = [
        value.value
        for path, value, _ in slots(problem.body)
        if path.endswith("specific_heat") and isinstance(value, Table) and "T" in value.variables
    ]
    return bool(
        if_concrete(lambda: any(np.ptp(x) > 3 * np.min(x) for x in map(np.asarray, tables)))
    )


def _route(problem: Problem, steady: bool) -> Route:
    if steady:
        return _SEPARATED_STEADY if separates(problem) else _DENSE_STEADY
    if _has_waves(problem, steady):
        return _WAVES
    if is_linear(problem):
        return _SEPARATED_MODAL if separates(problem) else _DENSE_MODAL
    return _STEPPED


def prepare_cylinder(method: "Spectral", problem: Problem, times: Any) -> Solver:
    route = _route(problem, times is None)
    mesh = plan_mesh(method, problem, times, method.nodes or route.budget)
    if mesh.nodes > route.limit:
        raise InputError(
            f"The mesh would have {mesh.nodes:,} nodes, and the limit for this problem is "
            f"{route.limit:,}. Use fewer layers or breakpoints, or set a lower degree or fewer "
            "elements of the spectral solver."
        )
    solver = method.on_mesh(mesh, problem, times)
    if route.solver is None:
        return solver
    return route.solver(**{f.name: getattr(solver, f.name) for f in dataclasses.fields(solver)})


def plan_mesh(method: "Spectral", problem: Problem, times: Any, budget: int) -> TensorMesh:
    """The best mesh within the budget. Each refinement then has two or three times the nodes."""
    flat = [is_uniform(problem, name) for name in "rz"]

    def mesh_of(axes: list[Axis], degree: int, parts: int = 1) -> TensorMesh:
        r, z = (
            replace(axis, degree=2)
            if even
            else replace(axis, degree=degree, cuts=split(axis, parts))
            for axis, even in zip(axes, flat, strict=True)
        )
        return TensorMesh((r, z))

    fronts = times is not None and (_has_waves(problem, False) or _melts(problem))
    for level, least, lowest in _FRONT_PLANS if fronts else _PLANS:
        axes = plan_axes(problem, times, method.elements, level, least)
        fitting = [p for p in range(2, _BEST_DEGREE + 1) if mesh_of(axes, p).nodes <= budget]
        if method.elements or max(fitting, default=2) >= lowest:
            break
    degree = method.degree or (_BEST_DEGREE if method.elements else max(fitting, default=2))
    if method.refinement:
        axes = plan_axes(problem, times, method.elements, level + method.refinement, least)
    total = degree + max(2 * method.refinement, round(degree * (1.3**method.refinement - 1)))
    parts = int(np.ceil(total / _MAX_DEGREE))
    return mesh_of(axes, total if parts == 1 else min(total // parts + 4, _MAX_DEGREE), parts)
