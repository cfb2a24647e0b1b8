"""The spectral method's transient solvers: the route that each takes, to solve and to linearise.

A linear problem under Fourier's law is solved by modal.py, and any other by sdirk.py. The state
space is modal.py's if the response to the histories is time-invariant. Otherwise it is
reduced_model.py's. A law with memory has none.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.numerics.adaptive_steps import march
from diffheat.numerics.state_space import StateSpace, Steps
from diffheat.solvers.base import Histories, Reading, Solver
from diffheat.solvers.mesh.quadrature import Mesh
from diffheat.solvers.sensors import Probes
from diffheat.solvers.solution import Solution
from diffheat.solvers.spectral.fast_diagonalisation import separate
from diffheat.solvers.spectral.matrix_free import IterativeSdirk, separated_eigenbasis
from diffheat.solvers.spectral.modal import Modes, diagonalise, integrate, modal_state_space
from diffheat.solvers.spectral.reduced_model import reduced_state_space
from diffheat.solvers.spectral.sdirk import (
    DEFAULT_TOLERANCE,
    Sdirk,
    SdirkState,
)
from diffheat.solvers.spectral.weak_form import Nodal, System
from diffheat.solvers.time_grid import TimeGrid, build_time_grid

ROUGH_TOLERANCE = 3e-3
"""The residuals come from the full solve. The properties along it are wanted only roughly."""
# Of the steps that stand in for a modal solver, whose own are exact.
_NEARLY_EXACT = DEFAULT_TOLERANCE / 10


class SpectralTransient(Solver):
    """What the solvers below share."""

    mesh: Mesh

    def _system(self, problem: Problem, probes: Probes) -> System:
        return System(self.mesh.build(problem), problem, probes)

    def _tolerance(self, otherwise: float) -> float:
        """The tolerance of its steps, if it has one."""
        return otherwise

    def has_states(self, problem: Problem) -> bool:
        return not problem.law.has_lag

    def state_space(
        self, problem: Problem, times: Float[Array, "times"], probes: Probes, histories: Histories
    ) -> StateSpace:
        is_exact = isinstance(self, Modal) and histories.time_invariant
        system = self._system(problem, probes if is_exact else probes.with_flux_as_state())
        time_grid = build_time_grid(problem, times, self.added_breakpoints)
        widths = jnp.diff(times, prepend=times[:1])
        steps, output = self._linearised(system, time_grid, histories, widths)
        return StateSpace(steps, output, np.ones((len(times), len(output)), bool))

    def _linearised(
        self,
        system: System,
        time_grid: TimeGrid,
        histories: Histories,
        widths: Float[Array, "times"],
    ) -> tuple[Steps, Float[Array, "sensors states"]]:
        return reduced_state_space(self._rough_scheme(system, time_grid), histories, widths)

    def _rough_scheme(self, system: System, time_grid: TimeGrid) -> Sdirk:
        """For the solution about which a state space is taken."""
        if system.problem.body.dimensions == 1:
            return Sdirk(system, time_grid, ROUGH_TOLERANCE)
        return IterativeSdirk(separate(self.mesh, system, time_grid), time_grid, ROUGH_TOLERANCE)

    def time_stepper(self, problem: Problem, knots: Float[Array, "knots"], probes: Probes) -> Sdirk:
        system = self._system(problem, probes)
        return Sdirk(system, TimeGrid.of_outputs(knots), self._tolerance(_NEARLY_EXACT))


class Modal(SpectralTransient):
    """Linear Fourier conduction, exact in time."""

    parallel: bool = eqx.field(static=True, default=False)

    def modes(self, system: System, time_grid: TimeGrid) -> Modes:
        return Modes(system, diagonalise(system, time_grid), time_grid.duration)

    def __call__(
        self, problem: Problem, times: Float[Array, "times"] | None, probes: Probes
    ) -> Solution:
        assert times is not None
        system = self._system(problem, probes)
        time_grid = build_time_grid(problem, times, self.added_breakpoints)
        readings = integrate(self.modes(system, time_grid), system, time_grid, self.parallel)
        return system.solution(readings, times)

    def _linearised(
        self,
        system: System,
        time_grid: TimeGrid,
        histories: Histories,
        widths: Float[Array, "times"],
    ) -> tuple[Steps, Float[Array, "sensors states"]]:
        if not histories.time_invariant:
            return super()._linearised(system, time_grid, histories, widths)
        modes = self.modes(system, time_grid)
        return modal_state_space(modes, system, time_grid, histories, widths)


class SeparatedModal(Modal):
    """For a cylinder whose modes can be found one direction at a time."""

    def modes(self, system: System, time_grid: TimeGrid) -> Modes:
        basis = separated_eigenbasis(separate(self.mesh, system, time_grid))
        return Modes(system, basis, time_grid.duration)


class Stepper(SpectralTransient):
    """Any problem, by adaptive implicit steps.

    `exponentials` carry a fractional memory. A derivative has room for `max_steps`, and for two
    more at each knot.
    """

    tolerance: float
    exponentials: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    expected_span: float = 0.0

    def expecting(self, span: float) -> Self:
        return replace(self, expected_span=span)

    def _tolerance(self, otherwise: float) -> float:
        return self.tolerance

    def scheme(self, system: System, time_grid: TimeGrid) -> Sdirk:
        return Sdirk(system, time_grid, self.tolerance, self.exponentials)

    def __call__(
        self, problem: Problem, times: Float[Array, "times"] | None, probes: Probes
    ) -> Solution:
        assert times is not None
        system = self._system(problem, probes)
        time_grid = build_time_grid(problem, times, self.added_breakpoints)
        scheme = self.scheme(system, time_grid)

        def observe(state: SdirkState) -> tuple[Reading, tuple[Nodal, Array]]:
            field = jnp.clip(state.temperature, *state.bounds)
            return scheme.observe(state), jax.lax.stop_gradient((field, state.time))

        knots, outputs = time_grid
        room = self.max_steps + 2 * len(knots)
        start = scheme.initial()._replace(span=jnp.asarray(self.expected_span, float))
        (readings, (fields, reached)), ok = march(
            scheme.step, observe, start, scheme.first_memo(), knots, outputs, room
        )
        solution = system.solution(readings, times, ok, (fields.min(axis=0), fields.max(axis=0)))
        drop = self.front_drop(system, fields)
        return replace(solution, stopped_after=reached[-1], front_drop=drop)

    def front_drop(self, system: System, fields: Float[Array, "times nodes"]) -> Array | None:
        """As a `Solution` has it."""
        return None


class IterativeStepper(Stepper):
    """For a cylinder, whose stages are solved without a matrix of the whole mesh."""

    def scheme(self, system: System, time_grid: TimeGrid) -> Sdirk:
        separation = separate(self.mesh, system, time_grid)
        return IterativeSdirk(separation, time_grid, self.tolerance, self.exponentials)
