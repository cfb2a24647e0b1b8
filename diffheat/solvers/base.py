"""What every forward method provides.

A `Method` is the user's choice. On the host it prepares a `Solver`, which has fixed every array
size and is a pure function of the problem. The inverse methods know a solver only by this file.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from diffheat.model.clock import DelayedProblem, from_start
from diffheat.model.idealisations import in_lumped_layer
from diffheat.model.problem import Problem
from diffheat.model.slots import Node, Slot, replace, transform
from diffheat.model.values.scope import Value
from diffheat.model.values.tables import SampledTable
from diffheat.numerics.arrays import AnyArray, Scalar
from diffheat.numerics.state_space import StateSpace
from diffheat.solvers.sensors import Places, Probes, calibration_of, probes_of
from diffheat.solvers.solution import Solution, without_start
from diffheat.solvers.time_grid import TimeBreakpoints, time_breakpoints
from diffheat.validation import require_count

ACCEPTED_ERROR = 1e-4
"""The discretisation error that a check accepts, as a share of the range of temperature."""

Times: TypeAlias = Float[AnyArray, "times"] | None
"""The output times in s, or None for a steady problem."""


class Reading(NamedTuple):
    """What a solver reports at one time, or at several on a first axis: by probe, and by face.

    `temperature` is what each probe senses, which for a flux sensor is the flux.
    """

    temperature: Float[Array, "*times sensors"]
    heat_flux: Float[Array, "..."]  # as the temperature, with a last axis in two dimensions
    surface_temperature: dict[str, Array]
    net_flux: dict[str, Array]


class Histories(NamedTuple):
    """The inputs of a state space, each straight from one output time to the next.

    Attributes:
        values: what they are now, in their own units.
        between: from two times and a row of values at each, the problem whose histories run
            straight through those. It counts time from the start.
        time_invariant: whether the temperatures are a fixed linear response to them.
    """

    values: Float[Array, "times inputs"]
    between: Callable[[Float[Array, "2"], Float[Array, "2 inputs"]], Problem]
    time_invariant: bool

    def constant(self, knots: Float[Array, "knots"], row: Float[Array, "inputs"]) -> Problem:
        """The problem whose histories keep one row of values from the first knot to the last."""
        return self.between(jnp.stack([knots[0], knots[-1]]), jnp.stack([row, row]))


class SteppedState(Protocol):
    """A pytree of floats that holds all that a `TimeStepper` knows of the past."""

    @property
    def span(self) -> Array:
        """The largest change of temperature so far, in K."""


StateT = TypeVar("StateT", bound=SteppedState)


class TimeStepper(Protocol[StateT]):
    """A solver's single steps, for a method that chooses the inputs as it goes."""

    def initial(self) -> StateT: ...

    def first_memo(self) -> PyTree: ...

    def step(
        self, old: StateT, start: Array, width: Array, memo: PyTree
    ) -> tuple[StateT, Array, PyTree]:
        """The state after `width` s, and its error over the allowed one: see `adaptive_steps`."""

    def observe(self, state: StateT) -> Reading: ...

    def with_inputs(self, problem: Problem) -> Self:
        """The same body and mesh under another problem's boundary values and sources."""


class Solver(Node):
    """A pytree whose static fields fix the resolution. Its times count from the start."""

    added_breakpoints: TimeBreakpoints = eqx.field(
        default=TimeBreakpoints(np.zeros(0)), kw_only=True
    )

    def __call__(
        self, problem: Problem, times: Float[Array, "times"] | None, probes: Probes
    ) -> Solution:
        """Solve from `times[0]`, which is 0; times may repeat, and are None for a steady problem.

        It fills in the temperatures, the fluxes and `ok`. `simulate` does the rest.
        """
        raise NotImplementedError

    def affords_balance(self, problem: Problem) -> bool:
        """Whether an energy balance is worth the few hundred more outputs that it needs."""
        return True

    def has_states(self, problem: Problem) -> bool:
        """Whether a few states carry the problem on, as `state_space` and `time_stepper` need."""
        return False

    def state_space(
        self, problem: Problem, times: Float[Array, "times"], probes: Probes, histories: Histories
    ) -> StateSpace:
        """How the probes answer a small change of the histories, from one output to the next.

        It is NaN if the solution that it follows has failed.
        """
        raise NotImplementedError

    def time_stepper(
        self, problem: Problem, knots: Float[Array, "knots"], probes: Probes
    ) -> TimeStepper[Any]:
        """Steps from the first knot to the last. The type of their state is the solver's own."""
        raise NotImplementedError

    def breakpoints(self, problem: Problem) -> Float[np.ndarray, "breakpoints"]:
        """The rising times at which a step must end, beside the outputs. On the host."""
        own = time_breakpoints(problem, problem.scope(np))
        return np.unique(np.concatenate([own, self.added_breakpoints.times]))

    def expecting(self, span: float) -> Self:
        """Told that the temperature will change by `span` K, it need not be more exact before."""
        return self

    def with_gradient_lag(self, lag: Scalar) -> "Solver | None":
        """This solver with a further lag of the temperature gradient, in s; None if it has none.

        The lag widens the fronts of thermal waves, which a fit by continuation needs at first.
        """
        return None


class Method(Node):
    """A way to solve. Each step of `refinement` roughly halves every step in space and time."""

    name: ClassVar[str]
    accepted_error: ClassVar[float] = ACCEPTED_ERROR
    refinement: int = eqx.field(static=True, default=0, kw_only=True)

    def __check_init__(self) -> None:
        require_count("refinement", self.refinement, 0, 6, optional=False)

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        """Why it cannot solve this problem, to follow "because"; None if it can."""
        raise NotImplementedError

    def prepare(self, problem: Problem, times: Times) -> Solver:
        """Fix the resolution from the numbers that are concrete, safely for those being traced."""
        return self._prepare(*from_start(problem, times))

    def _prepare(self, problem: Problem, times: Times) -> Solver:
        """As `prepare`, with the times counted from the start."""
        raise NotImplementedError

    @property
    def is_automatic(self) -> bool:
        """Whether it chose its own resolution, so that a check may return the finer result."""
        return True

    def lean(self, problem: Problem) -> Self:
        """The method with few enough unknowns for a Kalman filter to carry their covariance."""
        return self

    def sufficient(self, problem: Problem, noise: float) -> Self:
        """With no more accuracy than a fit needs, whose `noise` is this share of its range."""
        return self

    def refined(self) -> Self:
        return replace(self, refinement=self.refinement + 1)


def _at_any_time(slot: Slot) -> Value:
    return slot.value.at_any_time() if isinstance(slot.value, SampledTable) else slot.value


def simulate(solver: Solver, problem: Problem, times: Times, sensors: Places) -> Solution:
    """The pure core of `solve` and of every fit. The problem is `made_finite`, and not checked."""
    probes = probes_of(problem, sensors)
    from_zero, elapsed = from_start(problem, times)
    if isinstance(problem, DelayedProblem) and elapsed is not None:
        earlier = jnp.maximum(elapsed - problem.scope(jnp)(problem.input_delay), 0.0)
        at_any_time = transform(from_zero, _at_any_time)
        solution = without_start(solver(at_any_time, jnp.append(0.0, earlier), probes))
    else:
        solution = solver(from_zero, None if elapsed is None else jnp.asarray(elapsed), probes)
    ok = solution.ok & solver.added_breakpoints.suffice
    readings = calibration_of(from_zero, sensors, elapsed).reading(solution.temperature)
    has_flux = ok
    if problem.is_partly_lumped:
        x = probes.positions[:, 0]
        is_lumped = in_lumped_layer(problem.layered_body, problem.scope(jnp), x)
        has_flux = ok & ~jnp.broadcast_to(is_lumped, solution.heat_flux.shape)
        if probes.is_flux is not None:  # a fit may have moved a flux sensor there
            ok &= ~jnp.any(is_lumped & probes.is_flux)
    cut = problem.body.missing_face
    return replace(
        solution,
        temperature=jnp.where(ok, readings, jnp.nan),
        heat_flux=jnp.where(has_flux, solution.heat_flux, jnp.nan),
        surface_temperature={n: x for n, x in solution.surface_temperature.items() if n != cut},
        net_flux={n: x for n, x in solution.net_flux.items() if n != cut},
        ok=ok & jnp.all(jnp.isfinite(readings)),
        times=times,
        positions=probes.positions[:, 0] if problem.body.dimensions == 1 else probes.positions,
        names=tuple(sensor.name for sensor in sensors) if isinstance(sensors, tuple) else (),
    )
