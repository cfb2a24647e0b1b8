"""The default method for laws with lag or memory: exact cells, inverted by FFT."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model.linearity import has_linear_boundaries, has_linear_interior
from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE
from diffheat.numerics.arrays import AnyArray, ArrayModule
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.base import Method, Solver
from diffheat.solvers.inputs.breakpoints import plan_breakpoints
from diffheat.solvers.laplace.cells import Cutting, plan_cells
from diffheat.solvers.laplace.inversion import SHARP, SMOOTH, Inversion, Response, Series
from diffheat.solvers.laplace.sampling import (
    STEPS_PER_AGE,
    Needs,
    four_steps_each,
    measure_needs,
    power_of_two,
    window_ends,
    window_of,
)
from diffheat.solvers.time_grid import TimeBreakpoints, time_breakpoints
from diffheat.validation import refuse, require_count

# The periodic images then add 1e-8, and rounding errors grow by at most 1e4.
_DAMPING = 9.2
# The fewest steps by default: for inputs without breakpoints, with them, and with the Gaussian
# filter. The last is what a jump gets.
_PLAIN_STEPS = 512
_KINKED_STEPS = 2048
_GAUSSIAN_STEPS = 4096
_SHARP_STEPS = 1 << 14
# The most by default, unless there are so many outputs or breakpoints that they ask for more.
_USUAL_MOST_STEPS = 1 << 15
_MAX_STEPS = 1 << 22
_MAX_WINDOWS = 8
# Cells times frequencies. A source that varies in both space and time is transformed cell by
# cell, so its cells count several times.
_MAX_WORK = 1 << 28
_MOVING_SOURCE_COST = 32
# How closely straight lines between the added breakpoints follow an input.
_INPUT_TOLERANCE = 1e-3


class Windows(Inversion):
    """Windows of falling length from the start, so that early outputs get finer steps."""

    count: int = eqx.field(static=True)

    def series(self, response: Response, elapsed: Float[Array, "times"]) -> Series:
        fixed = jax.lax.stop_gradient(elapsed)
        ends = jnp.asarray(window_ends(jnp, fixed, self.count))

        def solve(end: Float[Array, ""]) -> Series:
            times = jnp.where(elapsed > end, end, elapsed)
            return response.over(end, times, self.steps, self.order, _DAMPING)

        if self.count == 1:
            return solve(ends[0])
        each = jax.lax.map(jax.checkpoint(solve), ends)
        own = window_of(jnp, fixed, ends)[None, None]
        temperature = jnp.take_along_axis(each.temperature, own, axis=0)[0]
        heat_flux = jnp.take_along_axis(each.heat_flux, own, axis=0)[0]
        return each.joined(temperature, heat_flux)


class WindowPlan(NamedTuple):
    """The steps of each window, the order of the filter, and the number of windows."""

    steps: int
    order: int
    windows: int
    warnings: tuple[str, ...] = ()


class _WindowChoice(NamedTuple):
    """Steps and windows, what they cost, and the step in s that each output then gets."""

    steps: int
    windows: int
    cost: float
    step_taken: Float[np.ndarray, "outputs"]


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
        if problem.starts_steady:
            return 'it cannot start from initial_temperature = "steady"'
        if not has_linear_interior(problem):
            return "a property, contact or source makes the inside of the body nonlinear or vary"
        if jnp.result_type(float) != np.float64:
            return "it needs JAX's 64-bit mode"
        return None

    def added_breakpoints(self, problem: Problem, times: AnyArray) -> TimeBreakpoints:
        return plan_breakpoints(problem, times, _INPUT_TOLERANCE * 4.0**-self.refinement)

    def cuttings(
        self, problem: Problem, times: AnyArray, added: TimeBreakpoints, steps: int
    ) -> tuple[Cutting, ...]:
        """The cells of each layer. `steps` counts those of every window, to bound the work."""
        known = if_concrete(lambda: _sample_times(problem, times, added, np))
        sample_times = _sample_times(problem, times, added, jnp) if known is None else known
        found = []
        work = 0
        for index, layer in enumerate(problem.layers):
            cutting = plan_cells(problem, index, sample_times, self.cells, self.refinement)
            found.append(cutting)
            reads = problem.scope(np).reads(layer.source)
            cost = _MOVING_SOURCE_COST if "t" in reads and reads & SPACE else 1
            work += steps * cutting.count * cost
        if work > _MAX_WORK:
            raise InputError(
                f"{sum(one.count for one in found):,} cells at {steps:,} frequencies are too many. "
                "Ask for fewer times, set fewer `cells`, or use the solver 'spectral'."
            )
        return tuple(found)


def _sample_times(
    problem: Problem, times: AnyArray, added: TimeBreakpoints, xp: ArrayModule
) -> Float[AnyArray, "samples"]:
    """Times spread over the record and over whatever the inputs do in it."""
    first = xp.asarray(times)[0]
    last = xp.asarray(times)[-1]
    even = first + (last - first) * np.linspace(0, 1, 9)
    events = [even, xp.asarray(added.times), time_breakpoints(problem, problem.scope(xp))]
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
            refuse("steps", "a power of two, such as 4096", self.steps)

    @property
    def is_automatic(self) -> bool:
        return self.steps is None and self.cells is None

    def _prepare(self, problem: Problem, times: AnyArray | None) -> Solver:
        assert times is not None
        added = self.added_breakpoints(problem, times)
        needs = if_concrete(lambda: measure_needs(problem, times, added))
        plan = self._traced_plan(times) if needs is None else self._plan(problem, needs)
        if plan.steps > _MAX_STEPS:
            raise InputError(f"That needs over {_MAX_STEPS:,} steps. Use a lower refinement.")
        cuttings = self.cuttings(problem, times, added, plan.steps * plan.windows)
        return Windows(
            cuttings,
            plan.steps,
            plan.order,
            plan.windows,
            added_breakpoints=added,
            warnings=plan.warnings,
        )

    def _traced_plan(self, times: AnyArray) -> WindowPlan:
        """For traced numbers, with which anything may jump."""
        steps = self.steps or four_steps_each(len(times), _SHARP_STEPS, _MAX_STEPS // 4)
        elapsed = if_concrete(lambda: np.unique(np.asarray(times) - np.asarray(times)[0]))
        span = 1e6 if elapsed is None else elapsed[-1] / elapsed[1]
        # Each window is this many times as long as the next, so an output gets about 128 steps.
        ratio = max(steps / 128, 16)
        count = np.ceil(np.log(span) / np.log(ratio))
        return WindowPlan(steps << self.refinement, SHARP, int(np.clip(count, 1, _MAX_WINDOWS)))

    def _plan(self, problem: Problem, needs: Needs) -> WindowPlan:
        """The smooth filter if it can resolve everything, and otherwise the Gaussian."""
        samples = max(len(needs.elapsed), needs.events)
        most = four_steps_each(samples, _USUAL_MOST_STEPS, _MAX_STEPS // 4)
        least = _KINKED_STEPS if needs.events else _PLAIN_STEPS
        if not has_linear_boundaries(problem):  # boiling, say, makes sudden changes of its own
            least = _SHARP_STEPS
        order = SMOOTH
        choice = self._cheapest(needs, needs.smooth_step, least, most)
        if needs.jumps or np.any(choice.step_taken > 1.001 * needs.front):
            # The Gaussian is of second order, so it needs finer steps for the same wave.
            duration = needs.elapsed[-1]
            wanted = np.maximum(needs.front / 16, duration / _SHARP_STEPS)
            least = power_of_two(duration / wanted.min(), max(least, _GAUSSIAN_STEPS), _SHARP_STEPS)
            order = SHARP
            choice = self._cheapest(needs, needs.age / STEPS_PER_AGE, least, most)
        warnings = needs.warnings(choice.step_taken / 2**self.refinement, "steps")
        return WindowPlan(choice.steps << self.refinement, order, choice.windows, warnings)

    def _cheapest(
        self, needs: Needs, wanted: Float[np.ndarray, "outputs"], least: int, most: int
    ) -> _WindowChoice:
        """The steps and windows that give the `wanted` step at each output, or come near."""
        options = []
        for count in range(1, _MAX_WINDOWS + 1):
            ends = window_ends(np, needs.elapsed, count)
            lengths = np.asarray(ends[window_of(np, needs.elapsed, ends)])
            required = lengths / np.maximum(wanted, 1e-12 * lengths)
            # An output that no number of steps can resolve gets a warning, and no say.
            required = np.where(needs.age < needs.elapsed / _MAX_STEPS, 1.0, required)
            steps = self.steps or power_of_two(required.max(), least, most)
            # Missing the wanted step by a factor counts as dearly as the cube of that in work.
            shortfall = np.mean(np.maximum(required / steps, 1) ** 3)
            cost = count * (steps + 128) * shortfall
            options.append(_WindowChoice(steps, count, cost, lengths / steps))
        return min(options, key=lambda option: option.cost)
