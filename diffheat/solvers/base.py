"""What every forward method provides.

A `Method` is the user's choice. On the host it prepares a `Solver`, which has fixed every array
size and is a pure function of the problem.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from diffheat.model.clock import from_start
from diffheat.model.node import Node
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import replace
from diffheat.numerics.arrays import Scalar
from diffheat.solvers.solution import Solution
from diffheat.solvers.time_grid import TimeBreakpoints
from diffheat.validation import require_count


class Probes(NamedTuple):
    """Where to read: positions (p, dimensions), and the sensors' time constants (p,) or None."""

    positions: Any
    time_constants: Any = None


class Solver(Node):
    """A pytree whose static fields fix the resolution."""

    affords_balance: ClassVar[bool] = True
    """Whether a few hundred more outputs cost little, as an energy balance needs."""
    added_breakpoints: TimeBreakpoints = eqx.field(
        default=TimeBreakpoints(np.zeros(0)), kw_only=True
    )

    def __call__(self, problem: Problem, times: Any, probes: Probes) -> Solution:
        """Solve from `times[0]`, which is 0; times may repeat, and are None for a steady problem.

        It fills in the temperatures, the fluxes and `ok`. `simulate` does the rest.
        """
        raise NotImplementedError

    def with_gradient_lag(self, lag: Scalar) -> "Solver | None":
        """This solver with a further lag of the temperature gradient, in s; None if it has none.

        The lag widens the fronts of thermal waves, which a fit by continuation needs at first.
        """
        return None


class Method(Node):
    """A way to solve. Each step of `refinement` roughly halves every step in space and time."""

    name: ClassVar[str]
    refinement: int = eqx.field(static=True, default=0, kw_only=True)

    def __check_init__(self) -> None:
        require_count("refinement", self.refinement, 0, 6)

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        """Why it cannot solve this problem, to follow "because"; None if it can."""
        raise NotImplementedError

    def prepare(self, problem: Problem, times: Any) -> Solver:
        """Fix the resolution from the numbers that are concrete, safely for those being traced."""
        return self._prepare(*from_start(problem, times))

    def _prepare(self, problem: Problem, times: Any) -> Solver:
        """As `prepare`, with the times counted from the start."""
        raise NotImplementedError

    @property
    def is_automatic(self) -> bool:
        """Whether it chose its own resolution, so that a check may return the finer result."""
        return True

    def lean(self, problem: Problem) -> Self:
        """The method with few enough unknowns for a Kalman filter to carry their covariance."""
        return self

    def refined(self) -> Self:
        return replace(self, refinement=self.refinement + 1)


def probes_of(problem: Problem, sensors: Any) -> Probes:
    """`sensors` is a tuple of `Sensor`, an array of positions, or None for the whole field."""
    scope = problem.scope(jnp)
    if not isinstance(sensors, tuple):
        positions = problem.body.grid(scope) if sensors is None else sensors
        return Probes(jnp.reshape(positions, (-1, problem.body.dimensions)))
    positions = jnp.stack([sensor.location(scope) for sensor in sensors])
    return Probes(positions, sensor_values(problem, sensors, "time_constant"))


def sensor_values(problem: Problem, sensors: Sequence[Sensor], name: str) -> Any:
    """One optional number of every sensor, 0 where absent; None if no sensor has it."""
    given = [getattr(sensor, name) for sensor in sensors]
    if all(value is None for value in given):
        return None
    return jnp.stack([problem.scope(jnp)(0.0 if value is None else value) for value in given])


def simulate(solver: Solver, problem: Problem, times: Any, sensors: Any) -> Solution:
    """The pure core of `solve` and of every fit. It checks nothing."""
    probes = probes_of(problem, sensors)
    solution = solver(*from_start(problem, times), probes)
    temperature, flux, names = solution.temperature, solution.heat_flux, ()
    ok = solution.ok & solver.added_breakpoints.suffice
    coordinates = problem.body.coordinates
    if isinstance(sensors, tuple):
        names = tuple(sensor.name for sensor in sensors)
        offsets = sensor_values(problem, sensors, "offset")
        if offsets is not None:
            temperature = temperature + jnp.broadcast_to(offsets, temperature.shape)
    return replace(
        solution,
        temperature=jnp.where(ok, temperature, jnp.nan),
        heat_flux=jnp.where(ok, flux, jnp.nan),
        ok=ok & jnp.all(jnp.isfinite(temperature)),
        times=times,
        positions=probes.positions[:, 0] if len(coordinates) == 1 else probes.positions,
        names=names,
    )
