"""The default method for layered bodies: spectral elements, with time handled to suit."""

from typing import ClassVar, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from diffheat.model.linearity import is_linear
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.base import Method, Solver, Times
from diffheat.solvers.inputs.breakpoints import (
    OUTLINE_TOLERANCE,
    plan_breakpoints,
    shortest_interval,
)
from diffheat.solvers.mesh.line import plan_line
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.spectral.cylinder import MAX_DEGREE, MeshSettings, plan_cylinder, route_for
from diffheat.solvers.spectral.memory import exponentials_needed
from diffheat.solvers.spectral.sdirk import DEFAULT_TOLERANCE
from diffheat.solvers.spectral.steady import SeparatedSteady, Steady
from diffheat.solvers.spectral.transient import IterativeStepper, Modal, SeparatedModal, Stepper
from diffheat.validation import require_between, require_count

_LINE_DEGREE = 12
# Beside noise of this share of the range or more, a lower degree will do, at a third of the cost.
_LEAST_NOISE = 1e-5
_FITTING_DEGREE = 8
# The steps' error is a tenth to a half of their tolerance, and so under a tenth of the noise.
_TOLERANCE_PER_NOISE = 0.2
_LOOSEST_TOLERANCE = 5e-4
# A wave crosses the whole body, which fewer elements than this, graded to the faces, do not suit.
_WAVE_ELEMENTS = 8
# Where the times are traced, their shortest interval is taken as the mean over this.
_TRACED_UNEVENNESS = 100.0
# The nodes of a cylinder that a Kalman filter affords: with every mode as a state, and with the
# reduced model that a nonlinear problem has.
_MODAL_FILTER_NODES = 250
_REDUCED_FILTER_NODES = 700


class Spectral(Method):
    """Spectral elements. Linear problems are exact in time, and others take adaptive steps.

    Args:
        degree: of the polynomials in each element.
        elements: in each layer. Setting it fixes every array size, and skips the choice.
        nodes: the most nodes that a two-dimensional mesh should have, before any refinement.
        tolerance: the error of a time step, as a fraction of the change in temperature.
        max_steps: how many steps a derivative may take, beyond two for each output.
        parallel: use a scan that is parallel in time. By default it is used off the CPU.
    """

    name: ClassVar[str] = "spectral"
    degree: int | None = eqx.field(static=True, default=None, kw_only=True)
    elements: int | None = eqx.field(static=True, default=None, kw_only=True)
    nodes: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=DEFAULT_TOLERANCE, kw_only=True)
    max_steps: int = eqx.field(static=True, default=4000, kw_only=True)
    parallel: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count("degree", self.degree, 1, MAX_DEGREE)
        require_count("elements", self.elements, 1, 1000)
        require_count("nodes", self.nodes, 9, 1_000_000)
        require_count("max_steps", self.max_steps, 1, 10_000_000, optional=False)
        require_between("tolerance", self.tolerance, 1e-11, 0.1)

    @property
    def is_automatic(self) -> bool:
        return self.degree is None and self.elements is None

    def lean(self, problem: Problem) -> "Spectral":
        affordable = _MODAL_FILTER_NODES if is_linear(problem) else _REDUCED_FILTER_NODES
        return replace(self, nodes=self.nodes or affordable)

    def sufficient(self, problem: Problem, noise: float) -> "Spectral":
        takes_steps = not (is_linear(problem) or problem.law.has_lag)
        is_default = self.is_automatic and self.tolerance == DEFAULT_TOLERANCE
        if not (takes_steps and is_default and noise > _LEAST_NOISE):
            return self
        tolerance = np.clip(_TOLERANCE_PER_NOISE * noise, DEFAULT_TOLERANCE, _LOOSEST_TOLERANCE)
        degree = _FITTING_DEGREE if problem.body.dimensions == 1 else None
        return replace(self, degree=degree, tolerance=float(tolerance))

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        return None if problem.body.is_layered else "the body is not made of layers"

    def _prepare(self, problem: Problem, times: Times) -> Solver:
        mesh: Mesh
        if problem.body.dimensions == 2:
            route = route_for(problem, times is None)
            settings = MeshSettings(self.degree, self.elements, self.nodes, self.refinement)
            mesh = plan_cylinder(problem, times, settings, route)
            matrix_free = route.matrix_free
        else:
            mesh = self._line_mesh(problem, times)
            matrix_free = False
        if times is None:
            return SeparatedSteady(mesh) if matrix_free else Steady(mesh)
        if not problem.law.has_lag and is_linear(problem):
            return self._modal(SeparatedModal if matrix_free else Modal, mesh, problem, times)
        return planned_stepper(
            self, IterativeStepper if matrix_free else Stepper, mesh, problem, times
        )

    def _line_mesh(self, problem: Problem, times: Times) -> Mesh:
        degree = self.degree or _LINE_DEGREE
        mesh = plan_line(problem, times, degree, self.elements, self.refinement)
        has_waves = times is not None and problem.law.has_lag
        few = sum(one.elements for one in mesh.divisions) < _WAVE_ELEMENTS << self.refinement
        if has_waves and few and self.elements is None:
            return plan_line(problem, times, degree, None, self.refinement + 1)
        return mesh

    def _modal(
        self, kind: type[Modal], mesh: Mesh, problem: Problem, times: Float[AnyArray, "times"]
    ) -> Modal:
        parallel = jax.default_backend() != "cpu" if self.parallel is None else self.parallel
        # Its only error in time is that of the straight lines through the inputs, of order 2.
        breakpoints = plan_breakpoints(problem, times, self.tolerance / 10 * 4.0**-self.refinement)
        return kind(mesh, parallel, added_breakpoints=breakpoints)


class StepSettings(Protocol):
    """Those of a method that takes adaptive steps."""

    @property
    def refinement(self) -> int: ...
    @property
    def tolerance(self) -> float: ...
    @property
    def max_steps(self) -> int: ...


def planned_stepper(
    settings: StepSettings,
    kind: type[Stepper],
    mesh: Mesh,
    problem: Problem,
    times: Float[AnyArray, "times"],
) -> Stepper:
    exponentials = 0
    if problem.law.is_fractional:
        shortest = shortest_interval(problem, times)
        steps = if_concrete(lambda: float(np.ptp(np.asarray(times)) / np.asarray(shortest)))
        exponentials = exponentials_needed(steps or _TRACED_UNEVENNESS * len(times))
    # The steps find their own way, once breakpoints keep them from passing over a pulse.
    outline = OUTLINE_TOLERANCE * 4.0**-settings.refinement
    return kind(
        mesh,
        tolerance=settings.tolerance * 8.0**-settings.refinement,  # order 3 then halves the step
        exponentials=exponentials,
        max_steps=settings.max_steps << settings.refinement,
        added_breakpoints=plan_breakpoints(problem, times, outline, adaptive=True),
    )
