"""Spectral elements for a cylinder in (r, z): the route that suits a problem, and its mesh."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from diffheat.errors import InputError
from diffheat.model.laws import Fourier
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.solvers.method import Solver
from diffheat.solvers.structure import is_linear
from diffheat.solvers.tensor_mesh import Axis, TensorMesh
from diffheat.solvers.tensor_plan import is_uniform, plan_axes, split

if TYPE_CHECKING:
    from diffheat.solvers.spectral import Spectral


class Route(NamedTuple):
    """The nodes that a way of solving affords by default, and the most that it accepts."""

    budget: int
    limit: int


_STEADY = Route(1500, 5000)
_MODAL = Route(1000, 3500)
_STEPPED = Route(400, 1200)
_DEGREES = range(9, 2, -1)
_MAX_DEGREE = 16


def prepare_cylinder(
    method: "Spectral", problem: Problem, times: Any, nodes: int | None = None
) -> Solver:
    """The solver for a cylinder. `nodes` replaces the budget of nodes for the unrefined mesh."""
    linear = isinstance(problem.law, Fourier) and is_linear(problem)
    route = _STEADY if times is None else _MODAL if linear else _STEPPED
    mesh = plan_mesh(method, problem, times, nodes or route.budget)
    if mesh.nodes > route.limit:
        raise InputError(
            f"The mesh would have {mesh.nodes:,} nodes, and the limit for this problem is "
            f"{route.limit:,}. Use fewer layers or breakpoints, or set a lower degree or fewer "
            "elements of the spectral solver."
        )
    return method.on_mesh(mesh, problem, times)


def plan_mesh(method: "Spectral", problem: Problem, times: Any, budget: int) -> TensorMesh:
    """The highest degree within the budget. Each refinement then about doubles the nodes."""
    flat = [is_uniform(problem, name) for name in "rz"]

    def mesh_of(axes: list[Axis], degree: int, parts: int = 1) -> TensorMesh:
        r, z = (
            replace(axis, degree=2)
            if even
            else replace(axis, degree=degree, cuts=split(axis, parts))
            for axis, even in zip(axes, flat, strict=True)
        )
        return TensorMesh((r, z))

    axes = plan_axes(problem, times, method.elements, 0)
    affordable = (degree for degree in _DEGREES if mesh_of(axes, degree).nodes <= budget)
    degree = method.degree or (8 if method.elements else next(affordable, _DEGREES[-1]))
    if method.refinement and method.elements is None:
        axes = plan_axes(problem, times, None, method.refinement)
    total = degree + max(2 * method.refinement, round(degree * (1.3**method.refinement - 1)))
    parts = int(np.ceil(total / _MAX_DEGREE))
    return mesh_of(axes, total if parts == 1 else min(total // parts + 4, _MAX_DEGREE), parts)
