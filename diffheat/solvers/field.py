"""The temperature throughout a body, as plain records for the plots and the VTK files.

Each record costs one solve, on points that suit a picture in place of the sensors.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from diffheat.model.bodies import Cylinder
from diffheat.model.plate.body import Plate
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.solvers.registry import Wanted
from diffheat.solvers.solve import solve

_MOST_PROFILES = 6
_MOST_FRAMES = 25
_SECTION_POINTS = 49  # Along each of r and z.
# A layer's first line lies this fraction of it past the interface, where the field may jump.
_PAST_INTERFACE = 1e-6
_PLATE_POINTS = 61  # Along each of x and y.
_EDGE_POINTS = 600  # Shared among a plate's sides, within these limits for one side:
_FEWEST_ON_A_SIDE = 4
_MOST_ON_A_SIDE = 60


class TemperatureProfiles(NamedTuple):
    """The field of a body in one dimension. A steady problem has one frame and no `times`."""

    positions: Float[np.ndarray, "points"]
    times: Float[np.ndarray, "frames"] | None
    temperature: Float[np.ndarray, "frames points"]


class Section(NamedTuple):
    """The field of a cylinder in (r, z). A steady problem has one frame and no `times`.

    An interface between layers has a line of the grid on either side of it.
    """

    r: Float[np.ndarray, "r"]
    z: Float[np.ndarray, "z"]
    times: Float[np.ndarray, "frames"] | None
    temperature: Float[np.ndarray, "frames r z"]
    heat_flux: Float[np.ndarray, "frames r z 2"]


class SampledPlate(NamedTuple):
    """The steady field of a plate, at scattered points x + iy and along each side.

    `fractions` are of a side's length, and `edge_flux` is in W/m², into the plate.
    """

    shape: Shape
    points: Complex[np.ndarray, "points"]
    temperature: Float[np.ndarray, "points"]
    fractions: Float[np.ndarray, "along"]
    edge_temperature: Float[np.ndarray, "sides along"]
    edge_flux: Float[np.ndarray, "sides along"]


def solve_field(
    problem: Problem, times: Float[np.ndarray, "times"] | None, method: Wanted = None
) -> TemperatureProfiles | Section | SampledPlate:
    """The field at some of `times`, the first of which is the start. None is the steady state."""
    if problem.body.dimensions == 1:
        return solve_profiles(problem, times, method)
    if problem.body.is_layered:
        return solve_section(problem, times, method)
    return solve_plate(problem, method)


def solve_profiles(
    problem: Problem, times: Float[np.ndarray, "times"] | None, method: Wanted = None
) -> TemperatureProfiles:
    """The frames are evenly spread over the rows of `times`, and leave out the start."""
    start = 0.0
    if times is not None:
        start = times[0]
        rows = np.linspace(0, len(times) - 1, _MOST_PROFILES + 1)[1:]
        times = times[np.unique(np.ceil(rows).astype(int))]
    solution = solve(problem, times, start=start, method=method)
    temperature = np.atleast_2d(np.asarray(solution.temperature))
    return TemperatureProfiles(np.asarray(solution.positions), times, temperature)


def solve_section(
    problem: Problem, times: Float[np.ndarray, "times"] | None, method: Wanted = None
) -> Section:
    """The frames are evenly spread in time, and the first is the start."""
    body = problem.body
    assert isinstance(body, Cylinder)
    scope = problem.scope(np)
    breakpoints = {**body.extent(scope), body.axis: body.interfaces(scope)}
    r = _grid_line([float(at) for at in breakpoints["r"]])
    z = _grid_line([float(at) for at in breakpoints["z"]])
    positions = np.stack(np.meshgrid(r, z, indexing="ij"), axis=-1).reshape(-1, 2)
    start = 0.0
    if times is not None:
        times = _frame_times(times)
        start = times[0]
    solution = solve(problem, times, positions, start=start, method=method)
    temperature = np.asarray(solution.temperature).reshape(-1, len(r), len(z))
    heat_flux = np.asarray(solution.heat_flux).reshape(*temperature.shape, 2)
    return Section(r, z, times, temperature, heat_flux)


def solve_plate(problem: Problem, method: Wanted = None) -> SampledPlate:
    assert isinstance(problem.body, Plate)
    shape = problem.body.shape(problem.scope(np))
    count = int(np.clip(_EDGE_POINTS // len(shape.names), _FEWEST_ON_A_SIDE, _MOST_ON_A_SIDE))
    # Chebyshev points crowd toward the corners but miss them, where the flux has two values.
    fractions = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    sides = shape.sides.column()
    on_edges = sides.point(fractions[None])
    lattice = shape.lattice(_PLATE_POINTS)
    points = np.concatenate([on_edges.ravel(), lattice[shape.contains(lattice)]])
    solution = solve(problem, None, np.column_stack([points.real, points.imag]), method=method)
    temperature = np.asarray(solution.temperature)
    heat_flux = np.asarray(solution.heat_flux) @ [1, 1j]
    inward = 1j * shape.sense[:, None] * sides.tangent(fractions[None])
    edge_flux = (heat_flux[: on_edges.size].reshape(on_edges.shape) * inward.conj()).real
    edge_temperature = temperature[: on_edges.size].reshape(on_edges.shape)
    return SampledPlate(shape, points, temperature, fractions, edge_temperature, edge_flux)


def _grid_line(breakpoints: Sequence[float]) -> Float[np.ndarray, "points"]:
    """Points that crowd toward the ends of each layer, where the gradients are steepest."""
    length = breakpoints[-1] - breakpoints[0]
    parts: list[np.ndarray] = []
    for low, high in itertools.pairwise(breakpoints):
        even = np.linspace(0, 1, max(3, round(_SECTION_POINTS * (high - low) / length)))
        # Three parts of even spacing to seven of Chebyshev's.
        fractions = 0.3 * even + 0.35 * (1 - np.cos(np.pi * even))
        fractions[0] = _PAST_INTERFACE if parts else 0.0
        parts.append(low + (high - low) * fractions)
    return np.concatenate(parts)


def _frame_times(times: Float[np.ndarray, "times"]) -> Float[np.ndarray, "frames"]:
    """Those of `times` that are nearest to even steps."""
    times = np.unique(np.asarray(times))
    if len(times) <= _MOST_FRAMES:
        return times
    even = np.linspace(times[0], times[-1], _MOST_FRAMES)
    rows = np.interp(even, times, np.arange(len(times)))
    return times[np.unique(np.round(rows).astype(int))]
