"""Choose a plate's elements, on the host.

Near a corner of angle ω the temperature varies as r^λ, with λ = π/ω between like conditions and
π/2ω between a temperature and a flux. Each corner, knot and arc asks for a size of element, which
may grow in proportion to the distance from it. Elements are then halved until the boundary values
and the conductivity are resolved.
"""

import functools
from typing import NamedTuple

import numpy as np

from diffheat.model.plate.body import Plate
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.model.values.base import SPACE, Value, if_concrete
from diffheat.model.values.tables import Table
from diffheat.solvers.boundary_elements.kernels import basis
from diffheat.solvers.boundary_elements.mesh import (
    PlateMesh,
    count_knots,
    find_knots,
    varying_values,
)

# A longer table is followed by halving, not point by point.
MAX_KNOTS = 64
# Of the plate's size. Smaller elements would be lost in the rounding of their ends.
_SMALLEST = 2e-7
_NEAR_ENDS = np.geomspace(1e-9, 0.1, 40)
_SHARES = np.concatenate(
    [[0], _NEAR_ENDS, np.linspace(0.1, 0.9, 41)[1:-1], 1 - _NEAR_ENDS[::-1], [1]]
)

Cuts = list[list[np.ndarray]]


class Fineness(NamedTuple):
    """What a degree and a refinement ask of the elements."""

    degree: int
    refinement: int

    @property
    def longest(self) -> float:
        """As a share of the plate's size."""
        return 0.1 * self.degree / 2**self.refinement

    @property
    def turn(self) -> float:
        """The most radians of arc in an element."""
        return min(0.2 * self.degree, 1.1) / 1.5**self.refinement

    def gain(self, distance: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
        """How much longer an element may be at a distance from a feature.

        Deep within a corner's `reach` little of the field is left, so sizes grow faster there.
        """
        haste = np.clip((distance / reach + 1e-30) ** -0.1, 1.0, 1.9)
        return 0.13 * (self.degree + 0.5) / 1.4**self.refinement * haste * distance

    @property
    def remainder(self) -> float:
        """The share of a corner's r^λ that may fall within its last element."""
        return 0.2 * 0.4**self.degree / 4**self.refinement


def uniform_mesh(plate: Plate, shape: Shape | None, elements: int, degree: int) -> PlateMesh:
    """Equal elements on each side, shared out by length; alike if the shape is being traced."""
    sides = sum(len(loop.names) for loop in plate.loops())
    lengths = np.ones(sides) if shape is None else shape.sides.length
    counts = np.ones(sides, int)
    if shape is None:
        counts += [bool(loop.angles) for loop in plate.loops() for _ in loop.names]
    else:
        counts = np.maximum(counts, np.ceil(abs(shape.sides.turn) / (np.pi / 2) - 1e-9)).astype(int)
    for _ in range(elements - counts.sum()):
        counts[np.argmax(np.round(lengths / lengths.max() / (counts + 0.5), 12))] += 1
    return PlateMesh.of([[np.linspace(0, 1, count + 1)] for count in counts], degree)


def blind_mesh(problem: Problem, plate: Plate, fineness: Fineness) -> PlateMesh:
    """For a shape that is being traced: every end of every piece is taken for a sharp corner."""
    circles = [False, *(hole.outline is None for hole in plate.holes)]
    rounds = [
        round_ for round_, loop in zip(circles, plate.loops(), strict=True) for _ in loop.names
    ]
    longest, cuts = fineness.longest / 2, []
    for side, is_round in enumerate(rounds):
        knots = min(count_knots(problem, side), MAX_KNOTS)
        if knots > 4 or (is_round and not knots):
            size = np.full(len(_SHARES), min(1.0, longest * (knots + 1) * 0.7))
        else:
            ends = np.minimum(_SHARES, 1 - _SHARES)
            size = np.minimum(longest, fineness.remainder**1.2 + fineness.gain(ends, 0.5))
        cuts.append([_spread(size)] * (knots + 1))
    return PlateMesh.of(cuts, fineness.degree)


def graded_mesh(problem: Problem, plate: Plate, shape: Shape, fineness: Fineness) -> PlateMesh:
    ends = [_piece_ends(problem, shape, side) for side in range(len(shape.names))]
    places, sizes, reaches = _features(problem, plate, shape, ends, fineness)
    cuts: Cuts = []
    for side, shares in enumerate(ends):
        arc, widths = shape.sides.pick(side), np.diff(shares)
        points = arc.point(shares[:-1, None] + widths[:, None] * _SHARES)
        allowed = (sizes + fineness.gain(abs(points[..., None] - places), reaches)).min(axis=-1)
        along = arc.length * fineness.turn / max(abs(arc.turn), 1e-9)
        allowed = np.minimum(allowed, min(fineness.longest * shape.size, along))
        cuts.append([_spread(row) for row in allowed / (arc.length * widths[:, None])])
        for value in [*varying_values(problem, shape.names[side]), plate.conductivity]:
            if problem.scope(np).reads(value) & SPACE:
                arguments = problem, shape, side, shares, cuts[-1], value, fineness
                cuts[-1] = if_concrete(functools.partial(_resolve, *arguments)) or cuts[-1]
    return PlateMesh.of(cuts, fineness.degree)


def _spread(size: np.ndarray) -> np.ndarray:
    """Cuts from 0 to 1 that are no farther apart than `size`, which is given at `_SHARES`."""
    before = np.concatenate([[0], np.cumsum(np.diff(_SHARES) * 2 / (size[1:] + size[:-1]))])
    count = max(1, int(np.ceil(before[-1] - 0.05)))
    return np.interp(np.linspace(0, before[-1], count + 1), before, _SHARES)


def _piece_ends(problem: Problem, shape: Shape, side: int) -> np.ndarray:
    knots = if_concrete(lambda: np.asarray(find_knots(problem, shape, side)))
    if knots is None:
        return np.linspace(0, 1, min(count_knots(problem, side), MAX_KNOTS) + 2)
    knots = knots[knots < 1]
    return np.concatenate([[0.0], knots if len(knots) <= MAX_KNOTS else [], [1.0]])


def _features(
    problem: Problem, plate: Plate, shape: Shape, ends: list[np.ndarray], fineness: Fineness
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points that ask for small elements, the sizes that they ask for, and their reach."""
    sides, following = shape.sides, Shape.successors(shape.loops)
    bends = np.angle(sides.pick(following).tangent(0.0) / sides.tangent(1.0))
    graded = bool(problem.scope(np).reads(plate.conductivity) & SPACE)
    places, shares = [], []
    for side, (name, after) in enumerate(zip(shape.names, following, strict=True)):
        places += [*sides.pick(side).point(ends[side][1:])]
        shares += _knot_shares(problem, shape, side, ends[side][1:-1], fineness)
        angle = np.pi - shape.sense[side] * bends[side]
        terms = _corner_terms(problem, (name, shape.names[after]), max(angle, 1e-3), graded)
        shares.append(min(_share(*term, fineness) for term in terms))
    points = np.array(places)
    apart = abs(points[:, None] - points) + np.diag(np.full(len(points), np.inf))
    reaches = np.minimum(apart.min(axis=1), shape.size / 2)
    on_arcs, arc_sizes = _arc_features(shape, fineness)
    sizes = np.maximum(np.concatenate([reaches * shares, arc_sizes]), _SMALLEST * shape.size)
    return np.concatenate([points, on_arcs]), sizes, np.concatenate([reaches, arc_sizes / 100])


def _share(exponent: float, strength: float, fineness: Fineness) -> float:
    """The size of the last element at a singularity strength * r^exponent, where r is up to 1."""
    return (fineness.remainder / max(strength, 1e-9)) ** (1 / exponent)


def _corner_terms(
    problem: Problem, names: tuple[str, str], angle: float, graded: bool
) -> list[tuple[float, float]]:
    """The exponents and strengths of the singular terms where two edges meet."""
    scope = problem.scope(np)
    held = [problem.fixed_temperature(name) is not None for name in names]
    loaded = [
        name in problem.boundaries and not is_held
        for name, is_held in zip(names, held, strict=True)
    ]
    varies = any(varying_values(problem, name) for name in names)
    exponent = np.pi / angle / (2 if held[0] != held[1] else 1)
    bend = abs(np.pi - angle)
    strength = min(1.0, bend * (0.1 + 2 * bend)) if names[0] == names[1] else 1.0
    if any(loaded) or varies or (all(held) and names[0] != names[1]):
        terms = [(exponent, strength)]
        # Temperatures may differ across the corner, and strong convection acts as a temperature.
        exchanges = any(hasattr(t, "ambient") for n in names for t in problem.boundaries.get(n, ()))
        wraps = any("position" in scope.reads(*varying_values(problem, name)) for name in names)
        if (names[0] != names[1] or wraps) and (all(held) or exchanges or wraps):
            terms.append((max(min(exponent / 2, 1.0), 0.75), 1.0 if any(held) else 0.3))
        return terms
    # With no load, a whole exponent is a polynomial, and only the grading leaves a logarithm.
    off_whole = min(strength, 4 * abs(exponent - round(exponent)))
    return [(exponent, off_whole), (exponent + 1, 0.1 * strength * graded)]


def _knot_shares(
    problem: Problem, shape: Shape, side: int, knots: np.ndarray, fineness: Fineness
) -> list[float]:
    """A jump is a sharp corner; a table's kink is a mild one."""
    if not knots.size:
        return []
    name, scope = shape.names[side], problem.scope(np)
    values = varying_values(problem, name)

    def jumps() -> np.ndarray:
        around = knots + np.array([[-1e-9], [1e-9]])
        there = shape.along(scope, name, np.full(around.shape, side), around).at(T=0.0)
        pairs = [np.broadcast_to(there(value), around.shape) for value in values]
        return np.any([abs(pair[1] - pair[0]) > 1e-5 * abs(pair).max() for pair in pairs], axis=0)

    # A formula's jump may have no height yet, at the start of a fit.
    tables = any(isinstance(value, Table) for value in scope.reached(*values))
    sharp = if_concrete(jumps) if tables else None
    sharp = np.full(len(knots), len(knots) <= 8) if sharp is None else sharp
    held = problem.fixed_temperature(name) is not None
    mild = (1.0, min(1.0, 0.2 / len(knots) ** 2)) if held else (2.0, 0.01 / len(knots))
    return [_share(*((1.0, 1.0 if held else 0.3) if jump else mild), fineness) for jump in sharp]


def _arc_features(shape: Shape, fineness: Fineness) -> tuple[np.ndarray, np.ndarray]:
    """An arc of radius R shapes the field within R of it, and across a gap g within √(R g)."""
    curved = np.flatnonzero(abs(shape.sides.turn) > 0.1)
    if not curved.size:
        return np.zeros(0), np.zeros(0)
    arcs, following = shape.sides.pick(curved).column(), Shape.successors(shape.loops)
    points, radii = arcs.point(np.linspace(0, 1, 33)), arcs.length / abs(arcs.turn)
    others = np.arange(len(following))[:, None]
    beside = (others == curved) | (others == following[curved]) | (following[others] == curved)
    gaps = shape.sides.column().column().distance(points)
    gap = np.where(beside[..., None], np.inf, gaps).min(axis=0)
    return points.ravel(), (fineness.turn * np.minimum(radii, np.sqrt(radii * gap))).ravel()


def _resolve(
    problem: Problem,
    shape: Shape,
    side: int,
    ends: np.ndarray,
    cuts: list[np.ndarray],
    value: Value,
    fineness: Fineness,
) -> list[np.ndarray]:
    """The pieces' cuts, with elements halved until a polynomial follows `value` on each."""
    name, shapes = shape.names[side], basis(fineness.degree)
    is_conductivity = value is getattr(problem.body, "conductivity")  # noqa: B009
    tries = np.linspace(-1, 1, 131)[1:-1]
    t = np.concatenate([shapes.nodes * (1 - 1e-6), tries])
    low = np.concatenate([piece[:-1] + index for index, piece in enumerate(cuts)])
    whole, scale = np.append(low, len(cuts)), 0.0
    budget = len(whole) + (100 << fineness.refinement)
    for _ in range(20):
        shares = np.interp(whole, np.arange(len(ends)), ends)
        widths = np.diff(shares)
        points = shares[:-1, None] + widths[:, None] * (t + 1) / 2
        there = shape.along(problem.scope(np), name, np.full(points.shape, side), points)
        found = np.broadcast_to(there.at(T=300.0 - problem.kelvin)(value), points.shape)
        found = np.nan_to_num(np.log(found) if is_conductivity else found, posinf=0, neginf=0)
        at_nodes, between = found[:, : len(shapes.nodes)], found[:, len(shapes.nodes) :]
        errors = abs(at_nodes @ shapes.at(tries).T - between).max(axis=1)
        # An error counts for less in an element that holds little of the whole load.
        scale = 1.0 if is_conductivity else max(scale, np.ptp(found), 1e-6 * abs(found).max())
        spread = widths @ abs(between - np.median(between[:, 0])).mean(axis=1) / (scale or 1.0)
        errors *= np.minimum(1.0, 10 * widths / np.clip(spread, 1e-3, 1.0))
        errors[widths * shape.sides.length[side] < 4 * _SMALLEST * shape.size] = 0
        worst = np.argsort(-errors)[: budget - len(whole)]
        worst = worst[errors[worst] > 0.05 * fineness.remainder * scale]
        if not worst.size:
            break
        whole = np.sort(np.concatenate([whole, (whole[worst] + whole[worst + 1]) / 2]))
    return [whole[(whole >= i) & (whole <= i + 1)] - i for i in range(len(cuts))]
