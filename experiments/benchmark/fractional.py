"""Fractional memory: the default solver against the direct sum in NumPy, and its scaling.

The problem is the graded cylinder with τ = 0.35 and α = 0.8, read at r = 0.8 at every step.
"""

import functools
from pathlib import Path

import jax
import numpy as np
from scipy.linalg import solve_banded
from scipy.special import gamma

import diffheat as dh
from diffheat.model.slots import replace
from diffheat.solvers.base import simulate
from experiments.benchmark.timing import measure, ratio, show
from experiments.fractional_cylinder import cylinder

EXPECTED = Path(__file__).parents[2] / "tests" / "cases" / "fractional_cylinder.expected.csv"
TAU, ORDER, STEPS = 0.35, 0.8, 10_000


def direct_sum(steps, intervals=100):
    """The published scheme, with the history summed by one matrix product a step."""
    step, width, r = 2 / steps, 0.4 / intervals, np.linspace(0.6, 1, intervals + 1)[1:-1]
    below, above = ((r + side * width / 2) ** 2 / (r**3 * width**2) for side in (-1, 1))
    scale = TAU**ORDER / gamma(2 - ORDER) / step ** (1 + ORDER)
    bands = np.array([-np.roll(above, 1), below + above + 1.5 / step + scale, -np.roll(below, -1)])
    weights = np.diff(np.arange(steps + 1.0) ** (1 - ORDER))[::-1].copy()
    history, middle = np.zeros((steps, len(r))), np.zeros(steps + 1)
    last = before = np.zeros(len(r))
    for n in range(steps):
        right = (2 * last - before / 2) / step
        right += scale * (2 * last - before - weights[steps - 1 - n : -1] @ history[:n])
        right[-1] += above[-1]
        new = solve_banded((1, 1), bands, right, check_finite=False)
        history[n], before, last = new - 2 * last + before, last, new
        middle[n + 1] = new[intervals // 2 - 1]
    return middle


def default(problem, steps):
    return dh.solve(problem, np.linspace(0, 2, steps + 1), [0.8]).temperature[:, 0]


def memory(problem, steps):
    """The bytes that the compiled solve needs."""
    times = np.linspace(0, 2, steps + 1)
    solver = dh.methods.Laplace().prepare(problem, times)
    program = jax.jit(simulate).lower(solver, problem, times, np.array([[0.8]])).compile()
    sizes = program.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes


def logged(problem, steps):
    """The problem with an outside temperature that has a new value at every step."""
    times = np.linspace(0, 2, steps + 1)
    table = dh.Table(time=times, value=1 + np.random.default_rng(0).normal(0, 0.01, steps + 1))
    return replace(problem, boundaries={**problem.boundaries, "outer": (dh.Temperature(table),)})


def main():
    problem = cylinder(dh.Fractional(TAU, ORDER))
    expected = np.loadtxt(EXPECTED, delimiter=",", skiprows=1)[:, 1]
    timings = {}
    for name, solver in (
        ("direct sum", direct_sum),
        ("diffheat", functools.partial(default, problem)),
    ):
        timings[name] = timing = measure(functools.partial(solver, STEPS))
        error = np.abs(np.asarray(timing.value)[:: STEPS // 100] - expected).max()
        show(f"{name}, {STEPS:,} steps", timing, f"error {error:.1e}")
    ratio("times faster", timings["direct sum"].warm / timings["diffheat"].warm, "at least 20")
    for name, make in (
        ("a step", lambda steps: problem),
        ("a log", functools.partial(logged, problem)),
    ):
        costs = []
        for steps in (STEPS, 10 * STEPS):
            timing = measure(functools.partial(default, make(steps), steps), budget=2.0)
            costs.append((timing.warm, memory(make(steps), steps)))
            show(f"driven by {name}, {steps:,} steps", timing, f"{costs[-1][1] / 1e6:.1f} MB")
        for what, small, large in zip(("time", "memory"), *costs, strict=True):
            ratio(f"{what} for ten times the steps", large / small, "at most 13")


if __name__ == "__main__":
    main()
