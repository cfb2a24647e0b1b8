"""The method for plates: boundary elements on the transformed field √k T."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from diffheat.errors import InputError
from diffheat.model.plate.body import Plate
from diffheat.model.plate.checks import check_shape
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.jax_tools import if_concrete, primal, remembered
from diffheat.solvers.base import Method, Solver
from diffheat.solvers.boundary_elements.boundary_conditions import PlateSolver
from diffheat.solvers.boundary_elements.interior_points import (
    CentreDemand,
    has_harmonic_root,
    plan_centres,
    traced_centres,
)
from diffheat.solvers.boundary_elements.mesh import PlateMesh
from diffheat.solvers.boundary_elements.sizing import (
    Fineness,
    graded_mesh,
    traced_mesh,
    uniform_mesh,
)
from diffheat.validation import require_count

MAX_UNKNOWNS = 6000
# A centre costs several times as much as a node, since the spline is inverted too.
MAX_CENTRES = 3000
# Tried in turn. An outline of very many corners takes a lower one, which leaves room for a check.
_DEGREES = (5, 3, 2)


class BoundaryElements(Method):
    """Boundary elements with exact geometry and exact integrals, for steady plates.

    Args:
        elements: how many elements of about equal length to use in all. By default they are
            graded toward corners and follow the boundary values.
        degree: of the polynomials in each element: by default 5, or 1 if `elements` is given.
    """

    name: ClassVar[str] = "boundary_elements"
    elements: int | None = eqx.field(static=True, default=None, kw_only=True)
    degree: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count("elements", self.elements, 3, MAX_UNKNOWNS)
        require_count("degree", self.degree, 1, 8)

    @property
    def is_automatic(self) -> bool:
        return self.elements is None and self.degree is None

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        if not isinstance(problem.body, Plate):
            return "the body is not a plate"
        if not steady:
            return "a plate has only a steady state (give no times, or set steady = true)"
        if "T" in problem.scope(np).reads(problem.body.conductivity):
            return "a plate's conductivity may vary with x and y, but not with temperature"
        return None

    def _prepare(self, problem: Problem, times: AnyArray | None) -> Solver:
        return _remembered_plan(self, primal(problem))

    def _mesh(self, problem: Problem, plate: Plate, shape: Shape | None) -> PlateMesh:
        if self.elements is not None:
            mesh = uniform_mesh(plate, shape, self.elements, self.degree or 1)
            return mesh.divided(1 << self.refinement)

        def graded(degree: int, refinement: int) -> PlateMesh:
            if shape is None:
                return traced_mesh(problem, plate, Fineness(degree, refinement))
            return graded_mesh(problem, plate, shape, Fineness(degree, refinement))

        for degree in (self.degree,) if self.degree else _DEGREES:
            mesh = graded(degree, 0)
            if len(mesh.low) * degree <= MAX_UNKNOWNS / 3:
                break
        return graded(degree, self.refinement) if self.refinement else mesh

    def _plan(self, problem: Problem) -> PlateSolver:
        plate = problem.body
        scope = problem.scope(np)
        assert isinstance(plate, Plate)
        shape = if_concrete(lambda: plate.shape(scope))
        if shape is not None:
            check_shape(shape)
        mesh = self._mesh(problem, plate, shape)
        _require_room(mesh, 0)
        if has_harmonic_root(scope, plate.conductivity):
            return PlateSolver(mesh, None)
        if shape is None:
            centres = traced_centres(mesh, self.refinement)
        else:
            placed = if_concrete(lambda: mesh.place(problem, shape))
            if placed is None:  # a knot that is being traced is put where the mesh supposed it
                placed = mesh.place(Problem(plate), shape)
            demand = CentreDemand(scope, plate.conductivity, shape, self.refinement)
            mesh, centres = plan_centres(demand, mesh, placed, may_divide=self.elements is None)
        _require_room(mesh, len(centres.t) + len(centres.free))
        return PlateSolver(mesh, centres)


# Planning takes longer than a solve.
_remembered_plan = remembered(BoundaryElements._plan)


def _require_room(mesh: PlateMesh, centres: int) -> None:
    if centres > MAX_CENTRES:
        raise InputError(
            f"This conductivity needs {centres:,} points inside the plate, over the limit of "
            f"{MAX_CENTRES:,}. Give the solver a lower refinement."
        )
    if (unknowns := len(mesh.low) * mesh.degree + centres) > MAX_UNKNOWNS:
        raise InputError(
            f"This plate needs {unknowns:,} unknowns, over the limit of {MAX_UNKNOWNS:,}. Draw its "
            "curves as arcs, or give the solver a lower degree, refinement or number of elements."
        )
