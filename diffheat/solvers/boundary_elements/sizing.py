"""Choose a plate's elements, on the host.

Near a corner of angle ω the temperature varies as r^λ, with λ = π/ω between like conditions and
π/2ω between a temperature and a flux. Each corner, knot and arc asks for a size of element, which
may grow in proportion to the distance from it. Elements are then halved until the boundary values
and the conductivity are resolved.
"""

import functools
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Complex, Float

from diffheat.model.plate.body import Plate
from diffheat.model.plate.shape import Shape
from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE, Scope, Value
from diffheat.model.values.tables import Table
from diffheat.numerics.jax_tools import if_concrete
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
# Where along a piece the wanted size is evaluated: crowded toward both ends.
_NEAR_ENDS = np.geomspace(1e-9, 0.1, 40)
_FRACTIONS = np.concatenate(
    [[0], _NEAR_ENDS, np.linspace(0.1, 0.9, 41)[1:-1], 1 - _NEAR_ENDS[::-1], [1]]
)
# Halving stops after so many rounds, or when it has added so many elements to a side.
_MAX_HALVINGS = 20
_MAX_ADDED = 100
# Where in an element a polynomial is compared with the value that it should follow.
_CHECK_POINTS = np.linspace(-1, 1, 131)[1:-1]

SideCuts: TypeAlias = list[Float[np.ndarray, "_elements"]]
"""For each piece of a side, the ends of its elements, from 0 to 1."""


class Fineness(NamedTuple):
    """What a degree and a refinement ask of the elements."""

    degree: int
    refinement: int

    @property
    def longest(self) -> float:
        """As a fraction of the plate's size."""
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
        """The fraction of a corner's r^λ that may fall within its last element."""
        return 0.2 * 0.4**self.degree / 4**self.refinement


class Singularity(NamedTuple):
    """A term strength * r^exponent of the temperature, where r is up to 1."""

    exponent: float
    strength: float

    def last_element(self, fineness: Fineness) -> float:
        """The size of the element next to it, in the units of r."""
        return (fineness.remainder / max(self.strength, 1e-9)) ** (1 / self.exponent)


class Features(NamedTuple):
    """Points that ask for small elements, the sizes that they ask for, and their reach, in m."""

    places: Complex[np.ndarray, "features"]
    sizes: Float[np.ndarray, "features"]
    reaches: Float[np.ndarray, "features"]


class Side(NamedTuple):
    """One side of a plate: its `number` in the `shape`, and the fractions where its pieces end."""

    shape: Shape
    number: int
    ends: Float[np.ndarray, "pieces+1"]

    @property
    def name(self) -> str:
        return self.shape.names[self.number]

    def scope(self, problem: Problem, fractions: np.ndarray) -> Scope:
        sides = np.full(fractions.shape, self.number)
        return self.shape.along(problem.scope(np), self.name, sides, fractions)


def uniform_mesh(plate: Plate, shape: Shape | None, elements: int, degree: int) -> PlateMesh:
    """Equal elements on each side, shared out by length; alike if the shape is being traced."""
    sides = sum(len(loop.names) for loop in plate.loops())
    lengths = np.ones(sides) if shape is None else shape.sides.length
    counts = np.ones(sides, int)
    if shape is None:
        counts += [1 if loop.angles else 0 for loop in plate.loops() for _ in loop.names]
    else:  # no element turns by more than a right angle
        counts = np.maximum(counts, np.ceil(abs(shape.sides.turn) / (np.pi / 2) - 1e-9)).astype(int)
    for _ in range(elements - counts.sum()):
        counts[np.argmax(np.round(lengths / lengths.max() / (counts + 0.5), 12))] += 1
    return PlateMesh.of([[np.linspace(0, 1, count + 1)] for count in counts], degree)


def traced_mesh(problem: Problem, plate: Plate, fineness: Fineness) -> PlateMesh:
    """For a shape that is being traced: every end of every piece is taken for a sharp corner."""
    circles = [False, *(hole.outline is None for hole in plate.holes)]
    rounds = [
        round_ for round_, loop in zip(circles, plate.loops(), strict=True) for _ in loop.names
    ]
    longest = fineness.longest / 2
    cuts = []
    for side, is_round in enumerate(rounds):
        knots = min(count_knots(problem, side), MAX_KNOTS)
        if knots > 4 or (is_round and not knots):
            size = np.full(len(_FRACTIONS), min(1.0, longest * (knots + 1) * 0.7))
        else:
            ends = np.minimum(_FRACTIONS, 1 - _FRACTIONS)
            size = np.minimum(longest, fineness.remainder**1.2 + fineness.gain(ends, 0.5))
        cuts.append([_spread(size)] * (knots + 1))
    return PlateMesh.of(cuts, fineness.degree)


def graded_mesh(problem: Problem, plate: Plate, shape: Shape, fineness: Fineness) -> PlateMesh:
    sides = [Side(shape, i, _piece_ends(problem, shape, i)) for i in range(len(shape.names))]
    features = _features(problem, plate, sides, fineness)
    all_cuts = []
    for side in sides:
        arc = shape.sides.pick(side.number)
        widths = np.diff(side.ends)
        points = arc.point(side.ends[:-1, None] + widths[:, None] * _FRACTIONS)
        distances = abs(points[..., None] - features.places)
        allowed = (features.sizes + fineness.gain(distances, features.reaches)).min(axis=-1)
        by_turn = arc.length * fineness.turn / max(abs(arc.turn), 1e-9)
        allowed = np.minimum(allowed, min(fineness.longest * shape.size, by_turn))
        cuts = [_spread(row) for row in allowed / (arc.length * widths[:, None])]
        for value in [*varying_values(problem, side.name), plate.conductivity]:
            if problem.scope(np).reads(value) & SPACE:
                resolve = functools.partial(_resolve, problem, side, cuts, value, fineness)
                cuts = if_concrete(resolve) or cuts
        all_cuts.append(cuts)
    return PlateMesh.of(all_cuts, fineness.degree)


def _spread(size: Float[np.ndarray, "fractions"]) -> Float[np.ndarray, "elements+1"]:
    """Cuts from 0 to 1 that are no farther apart than `size`, which is given at `_FRACTIONS`."""
    before = np.concatenate([[0], np.cumsum(np.diff(_FRACTIONS) * 2 / (size[1:] + size[:-1]))])
    count = max(1, int(np.ceil(before[-1] - 0.05)))
    return np.interp(np.linspace(0, before[-1], count + 1), before, _FRACTIONS)


def _piece_ends(problem: Problem, shape: Shape, side: int) -> Float[np.ndarray, "pieces+1"]:
    knots = if_concrete(lambda: np.asarray(find_knots(problem, shape, side)))
    if knots is None:
        return np.linspace(0, 1, min(count_knots(problem, side), MAX_KNOTS) + 2)
    knots = knots[knots < 1]
    return np.concatenate([[0.0], knots if len(knots) <= MAX_KNOTS else [], [1.0]])


def _features(problem: Problem, plate: Plate, sides: list[Side], fineness: Fineness) -> Features:
    """The knots, the corners and points along the arcs."""
    shape = sides[0].shape
    following = Shape.successors(shape.loops)
    bends = np.angle(shape.sides.pick(following).tangent(0.0) / shape.sides.tangent(1.0))
    angles = np.maximum(np.pi - shape.sense * bends, 1e-3)
    graded = bool(problem.scope(np).reads(plate.conductivity) & SPACE)
    places = []
    fractions = []
    for side, after, angle in zip(sides, following, angles, strict=True):
        places += [*shape.sides.pick(side.number).point(side.ends[1:])]
        fractions += [term.last_element(fineness) for term in _knot_terms(problem, side)]
        terms = _corner_terms(problem, (side.name, shape.names[after]), angle, graded)
        fractions.append(min(term.last_element(fineness) for term in terms))
    points = np.array(places)
    apart = abs(points[:, None] - points) + np.diag(np.full(len(points), np.inf))
    reaches = np.minimum(apart.min(axis=1), shape.size / 2)
    on_arcs, arc_sizes = _arc_features(shape, fineness)
    sizes = np.maximum(np.concatenate([reaches * fractions, arc_sizes]), _SMALLEST * shape.size)
    reaches = np.concatenate([reaches, arc_sizes / 100])
    return Features(np.concatenate([points, on_arcs]), sizes, reaches)


def _corner_terms(
    problem: Problem, names: tuple[str, str], angle: float, graded: bool
) -> list[Singularity]:
    """The singular terms where two edges meet."""
    scope = problem.scope(np)
    dirichlet = [problem.fixed_temperature(name) is not None for name in names]
    loaded = [
        name in problem.boundaries and not is_dirichlet
        for name, is_dirichlet in zip(names, dirichlet, strict=True)
    ]
    varies = any(varying_values(problem, name) for name in names)
    exponent = np.pi / angle / (2 if dirichlet[0] != dirichlet[1] else 1)
    bend = abs(np.pi - angle)
    strength = min(1.0, bend * (0.1 + 2 * bend)) if names[0] == names[1] else 1.0
    if any(loaded) or varies or (all(dirichlet) and names[0] != names[1]):
        terms = [Singularity(exponent, strength)]
        # Temperatures may differ across the corner, and strong convection acts as a temperature.
        exchanges = any(hasattr(t, "ambient") for n in names for t in problem.boundaries.get(n, ()))
        wraps = any("position" in scope.reads(*varying_values(problem, name)) for name in names)
        if (names[0] != names[1] or wraps) and (all(dirichlet) or exchanges or wraps):
            terms.append(
                Singularity(max(min(exponent / 2, 1.0), 0.75), 1.0 if any(dirichlet) else 0.3)
            )
        return terms
    # With no load, a whole exponent is a polynomial, and only the grading leaves a logarithm.
    off_whole = min(strength, 4 * abs(exponent - round(exponent)))
    from_grading = 0.1 * strength if graded else 0.0
    return [Singularity(exponent, off_whole), Singularity(exponent + 1, from_grading)]


def _knot_terms(problem: Problem, side: Side) -> list[Singularity]:
    """One for each knot. A jump is a sharp corner; a table's kink is a mild one."""
    knots = side.ends[1:-1]
    if not knots.size:
        return []
    values = varying_values(problem, side.name)

    def jumps() -> Bool[np.ndarray, "knots"]:
        around = knots + np.array([[-1e-9], [1e-9]])
        there = side.scope(problem, around).at(T=0.0)
        pairs = [np.broadcast_to(there(value), around.shape) for value in values]
        return np.any([abs(pair[1] - pair[0]) > 1e-5 * abs(pair).max() for pair in pairs], axis=0)

    # A formula's jump may have no height yet, at the start of a fit.
    tables = any(isinstance(value, Table) for value in problem.scope(np).reached(*values))
    is_jump = if_concrete(jumps) if tables else None
    if is_jump is None:
        is_jump = np.full(len(knots), len(knots) <= 8)
    if problem.fixed_temperature(side.name) is not None:
        sharp = Singularity(1.0, 1.0)
        mild = Singularity(1.0, min(1.0, 0.2 / len(knots) ** 2))
    else:
        sharp = Singularity(1.0, 0.3)
        mild = Singularity(2.0, 0.01 / len(knots))
    return [sharp if jump else mild for jump in is_jump]


def _arc_features(
    shape: Shape, fineness: Fineness
) -> tuple[Complex[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """Points on the arcs, and the sizes that they ask for.

    An arc of radius R shapes the field within R of it, and across a gap g within √(R g).
    """
    curved = np.flatnonzero(abs(shape.sides.turn) > 0.1)
    if not curved.size:
        return np.zeros(0), np.zeros(0)
    arcs = shape.sides.pick(curved).column()
    following = Shape.successors(shape.loops)
    points = arcs.point(np.linspace(0, 1, 33))
    radii = arcs.length / abs(arcs.turn)
    others = np.arange(len(following))[:, None]
    beside = (others == curved) | (others == following[curved]) | (following[others] == curved)
    gaps = shape.sides.column().column().distance(points)
    gap = np.where(beside[..., None], np.inf, gaps).min(axis=0)
    return points.ravel(), (fineness.turn * np.minimum(radii, np.sqrt(radii * gap))).ravel()


def _resolve(
    problem: Problem, side: Side, cuts: SideCuts, value: Value, fineness: Fineness
) -> SideCuts:
    """The cuts, with elements halved until a polynomial follows `value` on each."""
    assert isinstance(problem.body, Plate)
    is_conductivity = value is problem.body.conductivity
    shapes = basis(fineness.degree)
    t = np.concatenate([shapes.nodes * (1 - 1e-6), _CHECK_POINTS])
    # The side's cuts in one array, on a scale that counts the pieces.
    starts = np.concatenate([piece[:-1] + index for index, piece in enumerate(cuts)])
    whole = np.append(starts, len(cuts))
    budget = len(whole) + (_MAX_ADDED << fineness.refinement)
    scale = 0.0
    for _ in range(_MAX_HALVINGS):
        fractions = np.interp(whole, np.arange(len(side.ends)), side.ends)
        widths = np.diff(fractions)
        points = fractions[:-1, None] + widths[:, None] * (t + 1) / 2
        there = side.scope(problem, points).at(T=300.0 - problem.kelvin)
        found = np.broadcast_to(there(value), points.shape)
        found = np.nan_to_num(np.log(found) if is_conductivity else found, posinf=0, neginf=0)
        at_nodes = found[:, : len(shapes.nodes)]
        between = found[:, len(shapes.nodes) :]
        errors = abs(at_nodes @ shapes.at(_CHECK_POINTS).T - between).max(axis=1)
        # An error counts for less in an element that holds little of the whole load.
        scale = 1.0 if is_conductivity else max(scale, np.ptp(found), 1e-6 * abs(found).max())
        spread = widths @ abs(between - np.median(between[:, 0])).mean(axis=1) / (scale or 1.0)
        errors *= np.minimum(1.0, 10 * widths / np.clip(spread, 1e-3, 1.0))
        lengths = widths * side.shape.sides.length[side.number]
        errors[lengths < 4 * _SMALLEST * side.shape.size] = 0
        worst = np.argsort(-errors)[: budget - len(whole)]
        worst = worst[errors[worst] > 0.05 * fineness.remainder * scale]
        if not worst.size:
            break
        whole = np.sort(np.concatenate([whole, (whole[worst] + whole[worst + 1]) / 2]))
    return [whole[(whole >= i) & (whole <= i + 1)] - i for i in range(len(cuts))]
