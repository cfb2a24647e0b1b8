"""Kharghani's method: Lele's compact differences in space, and Wray's explicit scheme in time.

This file chooses the sizes. layer.py and grid.py have the equations, and marching.py the steps.
"""

import functools
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model.checks import typical_temperature
from diffheat.model.problem import Problem
from diffheat.model.slots import slots
from diffheat.model.values.scope import SPACE, Varying
from diffheat.model.values.tables import Table
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.base import Method, Solver, Times
from diffheat.solvers.compact.grid import Intervals
from diffheat.solvers.compact.marching import BURST, CompactSolver
from diffheat.solvers.compact.runge_kutta import STABILITY_LIMIT
from diffheat.solvers.compact.stencils import COEFFICIENTS, MIN_INTERVALS
from diffheat.solvers.inputs.breakpoints import plan_breakpoints
from diffheat.validation import is_number, refuse, require_count, require_positive

_INTERVALS = 30
_MAX_INTERVALS = 1000
# Steps times nodes, with a floor on the nodes for what a step costs anyway: a few minutes.
_MAX_WORK = 3e9
_LEAST_NODES = 200
_MAX_NODES = 200_000
# A fit, or a rise in temperature, may shorten the step well below today's: by this many times.
_STEP_RESERVE = 64
# The bursts between two knots that there is room for when the numbers are traced.
_TRACED_BURSTS = 2**18
# A loop of more turns than this is nested, so that a gradient keeps fewer states.
_FLAT_LOOP = 64
# About the largest eigenvalue of the second difference times Δx². The exact derivative's is π².
_STIFFNESS = 10


class Compact(Method):
    """Compact differences on evenly spaced nodes, with explicit steps that are always stable.

    Args:
        order: 4, 6, 8 or 10, away from faces and joints.
        intervals: between nodes across each layer, or a pair: along r and along z. By default
            there are about 30 in each direction.
        step: the longest time step in s. A shorter one is taken where stability needs it.
    """

    name: ClassVar[str] = "compact"
    order: int = eqx.field(static=True, default=6, kw_only=True)
    intervals: int | tuple[int, int] | None = eqx.field(static=True, default=None, kw_only=True)
    step: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.order not in list(COEFFICIENTS[1]):
            refuse("order", "4, 6, 8 or 10", self.order)
        given = self.intervals
        for count in given if isinstance(given, tuple) and len(given) == 2 else [given]:
            require_count("intervals", count, MIN_INTERVALS, _MAX_INTERVALS)
        if not (is_number(self.step) and self.step == np.inf):
            require_positive("step", self.step)

    @property
    def is_automatic(self) -> bool:
        return False  # a second refinement would cost up to 256 times the solve

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        reasons = {
            "the body is not made of layers": not problem.body.is_layered,
            "it steps through time, and the problem is steady": steady,
            "it knows only Fourier's law": problem.law.has_lag,
            "it has no lumped layers (conductivity = inf)": problem.is_partly_lumped,
            'it cannot start from initial_temperature = "steady"': problem.starts_steady,
            "it has no latent heat": any(layer.material.melts for layer in problem.layers),
            "it has no plane sources": any(layer.plane_sources for layer in problem.layers),
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def _prepare(self, problem: Problem, times: Times) -> Solver:
        assert times is not None
        intervals = self._intervals(problem)
        longest = np.inf if self.step is None else self.step / 2**self.refinement
        steps = if_concrete(lambda: _count_steps(problem, np.asarray(times), intervals, longest))
        nodes = sum(np.prod(np.add(own, 1)) for own in intervals)
        work = 0 if steps is None else steps.sum() * max(nodes, _LEAST_NODES)
        if work > _MAX_WORK or np.max(intervals) > _MAX_INTERVALS or nodes > _MAX_NODES:
            needs = "" if steps is None else f" and about {steps.sum():.2g} explicit steps"
            raise InputError(
                f"The compact solver would need {nodes:,} nodes{needs}, which is too many. Use "
                "fewer intervals or a shorter time, or the default solver."
            )
        bursts = _TRACED_BURSTS
        if steps is not None:
            bursts = 2 ** np.ceil(np.log2(_STEP_RESERVE * steps.max() / BURST + 4))
        depth = 1 if bursts <= _FLAT_LOOP else 2
        levels = (int(np.ceil(bursts ** (1 / depth))),) * depth
        breakpoints = plan_breakpoints(problem, times, 0.01 * 4.0**-self.refinement)
        return CompactSolver(
            longest,
            intervals,
            self.order,
            levels,
            _warnings(problem),
            added_breakpoints=breakpoints,
        )

    def _intervals(self, problem: Problem) -> Intervals:
        body = problem.layered_body
        given = self.intervals
        count = len(body.layers)
        if isinstance(given, tuple) and body.dimensions == 1:
            raise InputError("This body has one dimension. Give intervals as one number.")
        pair = given if isinstance(given, tuple) else (given, given)
        along, across = pair[::-1] if body.axis == "z" else pair
        own = np.full(count, along or _INTERVALS // count)
        if along is None:
            # Equal times for heat to cross each interval give the longest stable step.
            crossing = if_concrete(lambda: np.sqrt([one[0] for one in _diffusion_times(problem)]))
            own = own if crossing is None else np.round(_INTERVALS * crossing / crossing.sum())
            own = np.maximum(own, MIN_INTERVALS + 2)
        rest = [across or _INTERVALS] if body.dimensions == 2 else []
        return tuple(tuple(int(n) << self.refinement for n in (first, *rest)) for first in own)


def _diffusion_times(problem: Problem) -> list[Float[np.ndarray, "dimensions"]]:
    """Each layer's length² over its largest diffusivity, along the stack and then across it."""
    body = problem.layered_body
    found = []
    names = sorted(body.coordinates, key=lambda name: name != body.axis)
    for index, layer in enumerate(body.layers):
        path = f"layer{index + 1}"
        scope = body.samples(problem.scope(np), path).at(T=typical_temperature(problem, path))
        diffusivity = layer.material.conductivity_at(scope) / layer.material.capacity_at(scope)
        found.append(np.array([np.ptp(scope.extent[n]) ** 2 for n in names]) / np.max(diffusivity))
    return found


def _count_steps(
    problem: Problem, times: Float[np.ndarray, "times"], intervals: Intervals, longest: float
) -> Float[np.ndarray, "times-1"]:
    """About how many steps lie between each two times."""
    fastest = _STIFFNESS * np.max(np.sum(np.square(intervals) / _diffusion_times(problem), axis=1))
    return np.ceil(np.diff(times) / min(STABILITY_LIMIT / fastest, longest))


def _warnings(problem: Problem) -> tuple[str, ...]:
    """Warn of the values that jump between nodes."""
    scope = problem.scope(np)

    def jumps(path: str, value: Varying) -> bool:
        if isinstance(value, Table):
            points = value.breakpoints("position", scope)
            return any(np.any(np.diff(np.asarray(x)) == 0) for x in points)
        inside = problem.body.samples(scope, path.split(".")[0])
        return any(value.breakpoints(name, inside) for name in value.names() & SPACE)

    return tuple(
        f"{path} has a jump or a kink in space, which evenly spaced nodes follow only to first "
        "order. Check the result against a finer solve, or use the default solver."
        for path, value, _ in slots(problem)
        if isinstance(value, Varying) and if_concrete(functools.partial(jumps, path, value))
    )
