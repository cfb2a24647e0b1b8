"""Signs that a sharp front will move through a body: a peak of ρc, or a step into a steep law."""

import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.model.checks import typical_temperature
from diffheat.model.materials import Material, Mixture
from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE, VARIABLES, Scope
from diffheat.model.values.tables import Table
from diffheat.numerics.jax_tools import if_concrete

# A peak is this many times as high as ρc is so many kelvin to either side of it.
_PEAK_CONTRAST = 10.0
_PEAK_REACH = 25.0
# A formula is searched for one at these distances from the initial temperature, in K.
_SEARCHED = np.linspace(-500.0, 500.0, 2001)
# After a step, polynomials undershoot by up to a fifth of it. A property that changes by this
# factor over the step is then near 0 there.
_STEP_CONTRAST = 4.0
# The error beside a front that is worth a warning, as a fraction of the range of temperature.
_POOR_FRONT = 0.01


def has_front(problem: Problem) -> bool:
    """As far as the numbers that are not being traced tell."""
    layers = range(len(problem.layers))
    varying = [i for i in layers if "T" in problem.scope(np).reads(*_material(problem, i).values())]
    return any(
        _material(problem, index).melts
        or if_concrete(functools.partial(_has_peak, problem, index))
        or if_concrete(functools.partial(_is_steep_under_a_step, problem, index))
        for index in varying
    )


def front_warnings(
    problem: Problem, ranges: Mapping[str, ArrayLike], drop: ArrayLike | None
) -> list[str]:
    """For a solve that was not checked. `drop` is its `front_drop`, if its solver finds one."""
    for index in (index for index in range(len(problem.layers)) if f"layer{index + 1}" in ranges):
        low, high = np.asarray(ranges[f"layer{index + 1}"])
        peaks = peak_temperatures(problem, index)
        if not np.any((peaks > low) & (peaks < high)) or problem.layers[index].is_lumped:
            continue
        if drop is None:
            return [
                f"layer{index + 1} passes through a narrow peak of its heat capacity, whose front "
                "this solver resolves poorly. Solve with check=True, or in one dimension with the "
                "method finite_volume."
            ]
        if (error := float(np.asarray(drop)) / 2) > _POOR_FRONT * (high - low):
            return [
                f"The front in layer{index + 1} is poorly resolved at some output: next to it the "
                f"temperature may be off by {error:.2g} K. Solve with check=True, or more cells."
            ]
    return []


def _has_peak(problem: Problem, index: int) -> bool:
    return len(peak_temperatures(problem, index)) > 0


def _material(problem: Problem, index: int) -> Material | Mixture:
    return problem.layers[index].material


def _scope_in(problem: Problem, index: int) -> Scope:
    scope = problem.scope(np)
    if scope.reads(*_material(problem, index).values()) & SPACE:
        return problem.body.samples(scope, f"layer{index + 1}")
    return scope


def peak_temperatures(problem: Problem, index: int) -> Float[np.ndarray, "peaks"]:
    """Some temperatures inside each narrow peak of a layer's ρc."""
    material = _material(problem, index)
    scope = _scope_in(problem, index)
    values = material.capacity_values()
    if any(value is None for value in values) or "T" not in scope.reads(*values):
        return np.zeros(0)
    breakpoints = np.unique(np.nan_to_num(scope.breakpoints({"T"}, *values)))
    around = (typical_temperature(problem) or 0.0) + _SEARCHED
    tried = np.concatenate([breakpoints, (breakpoints[1:] + breakpoints[:-1]) / 2, around])
    below, at, above = (
        np.mean(material.capacity_at(scope.at(T=tried[:, None] + shift)), axis=1)
        for shift in (-_PEAK_REACH, 0.0, _PEAK_REACH)
    )
    return tried[(np.minimum(below, above) > 0) & (at > _PEAK_CONTRAST * np.maximum(below, above))]


def _is_steep_under_a_step(problem: Problem, index: int) -> bool:
    scope = _scope_in(problem, index)
    levels = [typical_temperature(problem) or 0.0]
    for face in problem.boundaries:
        held = problem.fixed_temperature(face)
        if isinstance(held, Table) and held.variables == ("t",):
            values = np.asarray(held.value)
            jumps = np.flatnonzero(np.diff(np.asarray(held.points[0])) == 0)
            levels += [values[0], *values[jumps], *values[jumps + 1]]
        elif held is not None and not scope.reads(held) & VARIABLES:
            levels.append(float(scope(held)))
    material = _material(problem, index)
    if len(levels) < 2 or problem.starts_steady or problem.layers[index].is_lumped:
        return False
    across = scope.at(T=np.linspace(np.min(levels), np.max(levels), 17)[:, None])
    laws = material.conductivity_at(across), material.capacity_at(across)
    profiles = [np.mean(law + 0 * across["T"], axis=1) for law in laws]
    return any(one.max() > _STEP_CONTRAST * one.min() for one in profiles)
