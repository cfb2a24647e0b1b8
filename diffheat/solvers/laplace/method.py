"""The default method for laws with lag or memory: exact cells, inverted by FFT."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import InputError
from diffheat.model.linearity import has_linear_boundaries, has_linear_interior
from diffheat.model.problem import Problem
from diffheat.model.values.base import SPACE, if_concrete
from diffheat.solvers.base import Method, Solver
from diffheat.solvers.inputs.breakpoints import plan_breakpoints
from diffheat.solvers.laplace.cells import Cutting, plan_cells
from diffheat.solvers.laplace.inversion import SHARP, SMOOTH, Inversion, Response, Series
from diffheat.solvers.laplace.sampling import (
    Needs,
    four_steps_each,
    measure_needs,
    power_of_two,
    window_ends,
    window_of,
)
from diffheat.solvers.time_grid import TimeBreakpoints, time_breakpoints
from diffheat.validation import require_count

# The periodic images then add 1e-8, and rounding errors grow by at most 1e4.
_DAMPING = 9.2
_SHARP_STEPS = 1 << 14
_MAX_STEPS = 1 << 22
_MAX_WINDOWS = 8
_MAX_WORK = 1 << 28


class Windows(Inversion):
    """Windows of falling length from the start, so that early outputs get finer steps."""

    count: int = eqx.field(static=True)

    def series(self, response: Response, elapsed: jax.Array) -> Series:
        fixed = jax.lax.stop_gradient(elapsed)
        ends = window_ends(jnp, fixed, self.count)

        def solve(end: jax.Array) -> Series:
            times = jnp.where(elapsed > end, end, elapsed)
            return response.over(end, times, self.steps, self.order, _DAMPING)

        if self.count == 1:
            return solve(ends[0])
        each = jax.lax.map(jax.checkpoint(solve), ends)
        own = window_of(jnp, fixed, ends)[None, None]
        return each.joined(*(jnp.take_along_axis(part, own, axis=0)[0] for part in each[:2]))


class Plan(NamedTuple):
    steps: int
    order: int
    windows: int
    warnings: tuple[str, ...] = ()


class Transformed(Method):
    """What the methods that work in the Laplace domain share."""

    cells: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count("cells", self.cells, 1, 2000)

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        if not problem.body.is_layered or problem.body.dimensions > 1:
            return "the body is not one-dimensional"
        if steady:
            return "the problem is steady"
        if not has_linear_interior(problem):
            return "a property, contact or source makes the inside of the body nonlinear or vary"
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined, unused-ignore]
            return "it needs JAX's 64-bit mode"
        return None

    def added_breakpoints(self, problem: Problem, times: Any) -> TimeBreakpoints:
        return plan_breakpoints(problem, times, 1e-3 * 4.0**-self.refinement)

    def cuttings(
        self, problem: Problem, times: Any, stops: TimeBreakpoints, steps: int
    ) -> tuple[Cutting, ...]:
        """The cells of each layer. `steps` counts those of every window, to bound the work."""
        moments = if_concrete(lambda: _moments(problem, times, stops, np))
        moments = _moments(problem, times, stops, jnp) if moments is None else moments
        layers, scope = problem.layers, problem.scope(np)
        found = [
            plan_cells(problem, i, moments, self.cells, self.refinement) for i in range(len(layers))
        ]
        # A source that varies in both space and time is transformed cell by cell.
        reads = [scope.reads(layer.source) for layer in layers]
        costs = [32 if "t" in names and names & SPACE else 1 for names in reads]
        if steps * np.dot(costs, [one.count for one in found]) > _MAX_WORK:
            raise InputError(
                f"{sum(one.count for one in found):,} cells at {steps:,} frequencies are too many. "
                "Ask for fewer times, set fewer `cells`, or use the solver 'spectral'."
            )
        return tuple(found)


def _moments(problem: Problem, times: Any, stops: TimeBreakpoints, xp: Any) -> Any:
    """Times spread over the record and over whatever the inputs do in it."""
    first, last = xp.asarray(times)[0], xp.asarray(times)[-1]
    even = first + (last - first) * np.linspace(0, 1, 9)
    events = [even, xp.asarray(stops.times), time_breakpoints(problem, problem.scope(xp))]
    ordered = xp.sort(xp.clip(xp.concatenate(events), first, last))
    between = 0.618 * ordered[1:] + 0.382 * ordered[:-1]
    return between[np.unique(np.linspace(0, len(between) - 1, 48).astype(int))]


class Laplace(Transformed):
    """Exact cells in the Laplace domain, inverted by FFT. The inside of the body must be linear.

    Args:
        steps: over the record, a power of two from 256. A front is blurred over about 8 of them.
        cells: in each stretch of a layer that needs more than one.
    """

    name: ClassVar[str] = "laplace"
    steps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count("steps", self.steps, 256, _MAX_STEPS)
        if self.steps is not None and self.steps & (self.steps - 1):
            raise InputError(f"steps must be a power of two, such as 4096, not {self.steps}.")

    @property
    def is_automatic(self) -> bool:
        return self.steps is None and self.cells is None

    def _prepare(self, problem: Problem, times: Any) -> Solver:
        stops = self.added_breakpoints(problem, times)
        needs = if_concrete(lambda: measure_needs(problem, times, stops))
        plan = self._blind_plan(times) if needs is None else self._plan(problem, needs)
        if plan.steps > _MAX_STEPS:
            raise InputError(f"That needs over {_MAX_STEPS:,} steps. Use a lower refinement.")
        cuttings = self.cuttings(problem, times, stops, plan.steps * plan.windows)
        return Windows(cuttings, *plan[:3], added_breakpoints=stops, warnings=plan.warnings)

    def _blind_plan(self, times: Any) -> Plan:
        """For traced numbers, with which anything may jump."""
        steps = self.steps or four_steps_each(len(times), _SHARP_STEPS, _MAX_STEPS // 4)
        elapsed = if_concrete(lambda: np.unique(np.asarray(times) - np.asarray(times)[0]))
        span = 1e6 if elapsed is None else elapsed[-1] / elapsed[1]
        count = np.ceil(np.log(span) / np.log(max(steps / 128, 16)))
        return Plan(steps << self.refinement, SHARP, int(np.clip(count, 1, _MAX_WINDOWS)))

    def _plan(self, problem: Problem, needs: Needs) -> Plan:
        most = four_steps_each(max(len(needs.elapsed), needs.events), 1 << 15, _MAX_STEPS // 4)
        least = 2048 if needs.events else 512
        if not has_linear_boundaries(problem):  # boiling, say, makes sudden changes of its own
            least = _SHARP_STEPS
        order = SMOOTH
        steps, count, taken = self._fit(needs, np.minimum(needs.age / 48, needs.front), least, most)
        if needs.jumps or np.any(taken > 1.001 * needs.front):
            # The Gaussian is of second order, so it needs finer steps for the same wave.
            wanted = np.maximum(needs.front / 16, needs.elapsed[-1] / _SHARP_STEPS)
            least = power_of_two(needs.elapsed[-1] / wanted.min(), max(least, 4096), _SHARP_STEPS)
            order, (steps, count, taken) = SHARP, self._fit(needs, needs.age / 48, least, most)
        warnings = needs.warnings(taken / 2**self.refinement, "steps")
        return Plan(steps << self.refinement, order, count, warnings)

    def _fit(self, needs: Needs, wanted: np.ndarray, least: int, most: int) -> tuple[int, int, Any]:
        """The cheapest (steps, windows) that give the `wanted` step at each output, or come near.

        The third result is the step that each output then gets.
        """
        options = []
        for count in range(1, _MAX_WINDOWS + 1):
            ends = window_ends(np, needs.elapsed, count)
            lengths = ends[window_of(np, needs.elapsed, ends)]
            required = lengths / np.maximum(wanted, 1e-12 * lengths)
            # An output that no number of steps can resolve gets a warning, and no say.
            required = np.where(needs.age < needs.elapsed / _MAX_STEPS, 1.0, required)
            steps = self.steps or power_of_two(required.max(), least, most)
            # Missing the wanted step by a factor counts as dearly as the cube of that in work.
            short = np.mean(np.maximum(required / steps, 1) ** 3)
            options.append((count * (steps + 128) * short, steps, count, lengths / steps))
        return min(options, key=lambda option: option[0])[1:]
