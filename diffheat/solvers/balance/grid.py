"""Where an energy balance samples a solution, and the quadratures that it integrates with."""

import itertools
from typing import NamedTuple

import numpy as np

from diffheat.model.bodies import Layer
from diffheat.model.problem import Problem
from diffheat.model.values.curves import Curve, may_hide
from diffheat.model.values.scope import SPACE
from diffheat.numerics.survey import bisect
from diffheat.solvers.balance.panels import Panels
from diffheat.solvers.inputs.breakpoints import outline_inputs, plan_breakpoints, shortest_interval
from diffheat.solvers.inputs.profiles import profiles, region_scope, telling_moments
from diffheat.solvers.time_grid import time_breakpoints, timed_slots

# Lines this close to a value, as a share of its range, leave Gauss's rule no error that counts.
_TOLERANCE = 1e-3
_TIME_PANELS = 24
# Random cells see an input by chance, whatever the solver's survey of it has found. They are fewer
# where each needs an integral in space.
_RANDOM_CELLS, _RANDOM_CELLS_IN_SPACE = 1 << 16, 1 << 10
# Up to so many sudden changes of the inputs get a panel's edge, or finer panels after them too.
_MOST_EVENTS, _MOST_GRADED = 200, 16
# By the body's dimensions: the panels along each axis, over all layers, and the cells in each.
_SPACE_PANELS, _CELLS_A_PANEL = {1: 16, 2: 8}, {1: 16, 2: 2}


class Region(NamedTuple):
    """A layer, or its part between plane sources, with panels along each coordinate.

    `number` counts the layers from 0.
    """

    number: int
    layer: Layer
    axes: dict[str, Panels]

    def positions(self) -> np.ndarray:
        """Its nodes, (count, dimensions), kept off any joint or source at their ends."""
        lines = []
        for panels in self.axes.values():
            low, high = panels.edges[[0, -1]]
            margin = 1e-10 * high
            lines.append(np.clip(panels.nodes, low + margin, high - margin))
        return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def features(curve: Curve, ends: np.ndarray) -> np.ndarray:
    """Points that outline a curve between two ends."""
    knots = curve.knots(ends)
    if not curve.may_hide:
        return knots
    seen = curve.survey(knots)
    return bisect(curve.sample, seen, np.union1d(knots, seen.jumps), _TOLERANCE, 1 << 12)[0]


def time_panels(problem: Problem, times: np.ndarray, checkpoints: np.ndarray) -> Panels:
    """Panels that shrink toward the start and each sudden change, and end at the `checkpoints`."""
    duration, generator = times[-1], np.random.default_rng(0)
    outline = outline_inputs(problem, times)
    assert outline is not None
    breakpoints = time_breakpoints(problem, problem.scope(np))
    events = np.union1d(breakpoints, outline.jumps[:, 1])
    events = events[(events > 0) & (events < duration)]
    # Uneven, so that no period of an input holds the samples at one phase.
    shares = (np.arange(_TIME_PANELS) + generator.uniform(0.2, 0.8, _TIME_PANELS)) / _TIME_PANELS
    edges = [
        np.zeros(1),
        checkpoints,
        duration * shares,
        duration * shares[0] * 0.25 ** np.arange(1, 9),
    ]
    edges += [one for one in (events, outline.knots) if len(one) <= _MOST_EVENTS]
    if len(events) <= _MOST_GRADED:
        edges.append(np.add.outer(events, duration / _TIME_PANELS / 6.0 ** np.arange(1, 5)).ravel())
    cuts = [times, breakpoints, plan_breakpoints(problem, times, _TOLERANCE).times]
    cuts.append(generator.uniform(0, duration, _random_cells(problem)))
    return Panels.between(np.unique(np.clip(np.hstack(edges), 0, duration)), np.hstack(cuts))


def _random_cells(problem: Problem) -> int:
    scope = problem.scope(np)
    reads = [scope.reads(layer.source) for layer in problem.layers]
    in_space = problem.body.dimensions > 1 or any(
        one & {"t", "T"} and one & {*SPACE, "T"} for one in reads
    )
    hides = may_hide(scope, {"t"}, *(slot.value for slot in timed_slots(problem)))
    return _RANDOM_CELLS if hides and not in_space else _RANDOM_CELLS_IN_SPACE


def diffusivity(problem: Problem, index: int) -> float:
    material, scope = (
        problem.layers[index].material,
        region_scope(problem, f"layer{index + 1}"),
    )
    return float(np.mean(material.conductivity_at(scope) / material.capacity_at(scope)))


def regions(problem: Problem, times: np.ndarray | None) -> list[Region]:
    body, scope, found = problem.layered_body, problem.scope(np), []
    dimensions, moments = body.dimensions, telling_moments(problem, times)
    shortest = np.inf if times is None else float(shortest_interval(problem, times))
    for index, layer in enumerate(body.layers):
        extent = {name: np.array(ends, float) for name, ends in body.extent(scope, index).items()}
        depth = np.inf if times is None else np.sqrt(diffusivity(problem, index) * shortest)
        planes = [scope(plane.position) for plane in layer.plane_sources]
        cuts = {
            name: [features(one.curve, one.ends) for one in profiles(problem, index, name, moments)]
            for name in body.coordinates
        }
        for ends in itertools.pairwise(np.union1d(extent[body.axis], planes)):
            axes = {}
            for name in body.coordinates:
                stacked = name == body.axis
                count = max(_SPACE_PANELS[dimensions] // (len(body.layers) if stacked else 1), 4)
                edges = _graded(np.array(ends) if stacked else extent[name], count, depth)
                even = np.linspace(edges[:-1], edges[1:], _CELLS_A_PANEL[dimensions] + 1)[1:-1]
                axes[name] = Panels.between(edges, np.concatenate([even.ravel(), *cuts[name]]))
            found.append(Region(index, layer, axes))
    return found


def _graded(ends: np.ndarray, count: int, depth: float) -> np.ndarray:
    """Edges that crowd toward both ends, down to about `depth`."""
    low, high = ends
    stretch = np.arcsinh(np.clip((high - low) / depth, 2.0, 1e5))
    side = np.sinh(stretch * np.linspace(0, 1, count // 2 + 1)) / np.sinh(stretch) / 2
    return np.append(low + (high - low) * side, high - (high - low) * side[-2::-1])
