"""The default method for layered bodies: spectral elements, with time handled to suit."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from diffheat.errors import InputError
from diffheat.model.linearity import is_linear
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.model.values.base import if_concrete
from diffheat.solvers.base import Method, Solver
from diffheat.solvers.inputs.breakpoints import (
    OUTLINE_TOLERANCE,
    plan_breakpoints,
    shortest_interval,
)
from diffheat.solvers.mesh.line import plan_line
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.spectral.fractional_kernel import exponentials_needed
from diffheat.solvers.spectral.modal import Modal
from diffheat.solvers.spectral.sdirk import Stepper
from diffheat.solvers.spectral.steady import Steady
from diffheat.validation import require_count


class Spectral(Method):
    """Spectral elements. Linear problems are exact in time, and others take adaptive steps.

    Args:
        degree: of the polynomials in each element.
        elements: in each layer. Setting it fixes every array size, and skips the choice.
        nodes: the most nodes that a two-dimensional mesh should have, before any refinement.
        tolerance: the error of a time step, as a share of the change in temperature.
        max_steps: how many steps a derivative may take, beyond two for each output.
        parallel: use a scan that is parallel in time. By default it is used off the CPU.
    """

    name: ClassVar[str] = "spectral"
    degree: int | None = eqx.field(static=True, default=None, kw_only=True)
    elements: int | None = eqx.field(static=True, default=None, kw_only=True)
    nodes: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=2e-5, kw_only=True)
    max_steps: int = eqx.field(static=True, default=4000, kw_only=True)
    parallel: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count("degree", self.degree, 1, 16)
        require_count("elements", self.elements, 1, 1000)
        require_count("nodes", self.nodes, 9, 1_000_000)
        require_count("max_steps", self.max_steps, 1, 10_000_000)
        if not isinstance(self.tolerance, float) or not 1e-11 <= self.tolerance <= 0.1:
            raise InputError(f"tolerance must be from 1e-11 to 0.1, not {self.tolerance!r}.")

    @property
    def is_automatic(self) -> bool:
        return self.degree is None and self.elements is None

    def lean(self, problem: Problem) -> "Spectral":
        # The filter of a nonlinear problem has a reduced basis, and so affords more nodes.
        return replace(self, nodes=self.nodes or (250 if is_linear(problem) else 700))

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        return None if problem.body.is_layered else "the body is not made of layers"

    def _prepare(self, problem: Problem, times: Any) -> Solver:
        if problem.body.dimensions == 2:
            from diffheat.solvers.spectral.cylinder import prepare_cylinder

            return prepare_cylinder(self, problem, times)
        degree = self.degree or 12
        mesh = plan_line(problem, times, degree, self.elements, self.refinement)
        # A wave crosses the whole body, which a few elements graded toward the faces do not suit.
        waves = times is not None and problem.law.has_lag
        few = sum(one.elements for one in mesh.divisions) < 8 << self.refinement
        if waves and few and self.elements is None:
            mesh = plan_line(problem, times, degree, None, self.refinement + 1)
        return self.on_mesh(mesh, problem, times)

    def on_mesh(self, mesh: Mesh, problem: Problem, times: Any) -> Solver:
        """The solver that suits the problem, on any mesh."""
        if times is None:
            return Steady(mesh)
        finer = 4.0**-self.refinement
        if not problem.law.has_lag and is_linear(problem):
            parallel = jax.default_backend() != "cpu" if self.parallel is None else self.parallel
            stops = plan_breakpoints(problem, times, self.tolerance / 10 * finer)
            return Modal(mesh, parallel, added_breakpoints=stops)
        terms = 0
        if problem.law.is_fractional:
            shortest = shortest_interval(problem, times)
            steps = if_concrete(lambda: float(np.ptp(np.asarray(times)) / np.asarray(shortest)))
            terms = exponentials_needed(steps or 100.0 * len(times))
        # The steps find their own way, once the stops keep them from passing over a pulse.
        stops = plan_breakpoints(problem, times, OUTLINE_TOLERANCE * finer, adaptive=True)
        tolerance = self.tolerance * 8.0**-self.refinement
        return Stepper(
            mesh, tolerance, terms, self.max_steps << self.refinement, added_breakpoints=stops
        )
