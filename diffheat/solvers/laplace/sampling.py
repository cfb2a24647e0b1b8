"""How finely a Laplace inversion must resolve time, from the law, the inputs and the outputs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffheat.model.problem import Problem
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import AnyArray, ArrayModule
from diffheat.solvers.inputs.breakpoints import outline_inputs
from diffheat.solvers.laplace.inversion import is_sampled
from diffheat.solvers.time_grid import TimeBreakpoints, timed_slots

# A front is gone once it has been damped by exp(-_FADED).
_FADED = 10.0
# The smooth filter passes frequencies up to this many radians a step.
_PASSED = 1.2
# An output fewer steps than this after a sudden change gets a warning.
_BLURRED_STEPS = 3
STEPS_PER_AGE = 48
"""The steps wanted between the last sudden change of an input and an output."""


class Needs(NamedTuple):
    """For each output after the start, in s.

    Attributes:
        elapsed: its time.
        age: how long ago the inputs last did something sudden.
        front: the step that resolves the sharpest wave alive then; 0 for a true jump.
        jumps: whether an input has a jump or a pulse after the start.
        events: how many time breakpoints the inputs have, the added ones included.
    """

    elapsed: Float[np.ndarray, "outputs"]
    age: Float[np.ndarray, "outputs"]
    front: Float[np.ndarray, "outputs"]
    jumps: bool
    events: int

    @property
    def smooth_step(self) -> Float[np.ndarray, "outputs"]:
        """The step that the smooth filter needs, for both the inputs and the waves."""
        return np.minimum(self.age / STEPS_PER_AGE, self.front)

    def warnings(self, steps: Float[np.ndarray, "outputs"], setting: str) -> tuple[str, ...]:
        """About unresolved outputs, given the step that each gets and the setting to raise."""
        blurred = self.elapsed[self.age < _BLURRED_STEPS * steps]
        if not len(blurred):
            return ()
        return (
            f"{len(blurred):,} output(s), the first {blurred[0]:g} s after the start, follow a "
            "sudden change of an input too closely to be resolved. Start just before the change, "
            f"set more `{setting}` in the solver, or use the solver 'spectral'.",
        )


def measure_needs(problem: Problem, times: AnyArray, added: TimeBreakpoints) -> Needs:
    """All numbers must be concrete."""
    times = np.asarray(times)
    scope = problem.scope(np)
    elapsed = times[times > times[0]] - times[0]
    kinks = [np.unique(added.times)]
    if is_sampled(problem):
        kinks.append(times)
    outline = outline_inputs(problem, times)
    jumps = [] if outline is None else [outline.jumps[:, 1]]
    outlines: list[np.ndarray] = []
    for value in scope.reached(*(slot.value for slot in timed_slots(problem))):
        for points in map(np.ravel, map(np.asarray, value.breakpoints("t", scope))):
            kinks.append(points)
            if isinstance(value, Table):
                jumps.append(points[1:][np.diff(points) == 0])
            elif len(points) > 2:  # many breakpoints outline a smooth pulse
                outlines.append(points)
            else:  # one or two may be jumps
                jumps.append(points)

    def inside(parts: list[np.ndarray]) -> np.ndarray:
        events = np.unique(np.concatenate([times[:1], *parts])) - times[0]
        return events[(events > 0) & (events < elapsed[-1])]

    def since(parts: list[np.ndarray], back: int) -> np.ndarray:
        """The time to each output from the last event before it, or with 2 the last but one."""
        events = np.concatenate([np.zeros(back), inside(parts)])
        return elapsed - events[np.searchsorted(events, elapsed * (1 - 1e-9)) - back]

    # A jump is sudden by itself. A kink is so only with its neighbour, and is milder.
    age = np.minimum(since(jumps, 1), 3 * since(kinks, 2))
    sudden = bool(len(inside(jumps + outlines)))
    return Needs(elapsed, age, _front_step(problem, age), sudden, len(inside(kinks)))


def _front_step(
    problem: Problem, age: Float[np.ndarray, "outputs"]
) -> Float[np.ndarray, "outputs"]:
    """A wave exp(iωt - κξ), with κ² = iω / m, fades at the rate Re κ / Im κ' as it travels."""
    frequencies = np.geomspace(0.1 / age.max(), 1e6 / age.min(), 400)
    kappa = np.sqrt(1j * frequencies / problem.law.factor(1j * frequencies, problem.scope(np)))
    fading = kappa.real / np.abs(np.gradient(kappa.imag, frequencies))
    fading = np.minimum.accumulate(fading[::-1])[::-1]
    highest = np.append(frequencies, np.inf)[np.searchsorted(fading, _FADED / age)]
    return _PASSED / highest


def power_of_two(least: float, low: int, high: int) -> int:
    """The first from `least`, between `low` and `high`."""
    return min(1 << int(np.ceil(np.log2(np.clip(least, low, high)))), high)


def four_steps_each(count: int, low: int, high: int) -> int:
    """Steps for `count` samples, rounded up by at most a quarter to a size that FFTs like."""
    unit = max(power_of_two(4 * count, low, high) // 8, 1 << 14)
    return int(np.clip(-(-4 * count // unit) * unit, low, high))


def window_ends(
    xp: ArrayModule, elapsed: Float[AnyArray, "outputs"], count: int
) -> Float[AnyArray, "windows"]:
    """Falling lengths of windows, each of which serves the outputs that the next cannot hold."""
    first = xp.min(xp.where(elapsed > 0, elapsed, elapsed[-1]))
    return elapsed[-1] * (first / elapsed[-1]) ** (np.arange(count) / count)


def window_of(
    xp: ArrayModule, elapsed: Float[AnyArray, "outputs"], ends: Float[AnyArray, "windows"]
) -> Int[AnyArray, "outputs"]:
    """The index of the shortest window that holds each output."""
    return xp.sum(elapsed[:, None] <= ends[None, 1:], axis=1)
