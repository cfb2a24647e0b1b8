"""The temperature over the whole section of a cylinder in (r, z), for plots and files."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from diffheat.model.problem import Problem
from diffheat.solvers.base import Method
from diffheat.solvers.mesh.tensor import cylinder_of
from diffheat.solvers.solve import solve

_POINTS = 49
_FRAMES = 25


class Section(NamedTuple):
    """Temperatures (frames, r, z) and heat fluxes (frames, r, z, 2) on a grid.

    A steady problem has one frame and no `times`. A layer's edge has a line on either side of it.
    """

    r: np.ndarray
    z: np.ndarray
    times: np.ndarray | None
    temperature: np.ndarray
    heat_flux: np.ndarray


def _line(edges: Sequence[Any]) -> np.ndarray:
    """Points that crowd toward the ends of each layer, where the gradients are steepest."""
    parts: list[np.ndarray] = []
    for low, high in itertools.pairwise(edges):
        even = np.linspace(0, 1, max(3, round(_POINTS * (high - low) / (edges[-1] - edges[0]))))
        shares = 0.3 * even + 0.35 * (1 - np.cos(np.pi * even))
        shares[0] = 1e-6 if parts else 0.0
        parts.append(low + (high - low) * shares)
    return np.concatenate(parts)


def solve_section(problem: Problem, times: Any, method: Method | str | None = None) -> Section:
    """The field at up to 25 of `times`, evenly spread; the first of them is the start."""
    body, scope = cylinder_of(problem), problem.scope(np)
    extent = body.extent(scope)
    r, z = (_line(body.interfaces(scope) if c == body.axis else extent[c]) for c in "rz")
    positions = np.stack(np.meshgrid(r, z, indexing="ij"), axis=-1).reshape(-1, 2)
    start = 0.0
    if times is not None:
        times = np.unique(np.asarray(times))
        if len(times) > _FRAMES:
            even = np.linspace(times[0], times[-1], _FRAMES)
            times = times[
                np.unique(np.round(np.interp(even, times, range(len(times)))).astype(int))
            ]
        start = times[0]
    solution = solve(problem, times, positions, start=start, method=method)
    shape = (-1, len(r), len(z))
    temperature, flux = np.asarray(solution.temperature), np.asarray(solution.heat_flux)
    return Section(r, z, times, temperature.reshape(shape), flux.reshape(*shape, 2))
