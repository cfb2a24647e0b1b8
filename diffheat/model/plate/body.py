"""A plate of any outline, with holes, that conducts heat in its own plane."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model.bodies import PLANE_GRID_POINTS, SAMPLE_FRACTIONS, Body
from diffheat.model.conversion import bare
from diffheat.model.plate.arcs import Arcs
from diffheat.model.plate.checks import check_conductivity, check_positions, check_shape
from diffheat.model.plate.shape import Shape
from diffheat.model.slots import Node
from diffheat.model.values.fields import (
    Converted,
    OptionalValueField,
    ValueField,
    ValueLike,
    as_value,
    converted,
    quantity,
)
from diffheat.model.values.scope import Scope, Value
from diffheat.numerics.arrays import AnyArray, XpArray
from diffheat.numerics.jax_tools import if_concrete, remembered, stored

MAX_EDGES = 500

PointLike: TypeAlias = Sequence[ValueLike] | AnyArray
OutlineLike: TypeAlias = Sequence[PointLike] | AnyArray
AnglesLike: TypeAlias = Sequence[ValueLike] | AnyArray
EdgeNames: TypeAlias = str | Sequence[str]
"""A name for each edge, or one for all."""


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0


def _point(given: PointLike) -> tuple[Value, Value]:
    pair = bare(given, "A point of a plate", "m")
    if not _is_list(pair) or len(pair) != 2 or any(part is None for part in pair):
        raise InputError(f"A point of a plate is a pair [x, y], not {pair!r}.")
    return as_value(pair[0]), as_value(pair[1])


def _centre(given: PointLike | None) -> tuple[Value, Value] | None:
    return None if given is None else _point(given)


def _corners(given: OutlineLike | None) -> tuple[tuple[Value, Value], ...] | None:
    if given is None:
        return None
    corners = bare(given, "An outline", "m")
    if not _is_list(corners):
        raise InputError("An outline is a list of corners, as [[0, 0], [1, 0], [0, 1]].")
    return tuple(_point(corner) for corner in corners)


def _angles(given: AnglesLike | None) -> tuple[Value, ...] | None:
    if given is None:
        return None
    angles = bare(given, "arc_degrees", "°")
    if not _is_list(angles) or any(angle is None for angle in angles):
        raise InputError("arc_degrees is a list with an angle for each edge, 0 if it is straight.")
    return tuple(as_value(angle) for angle in angles)


def _names(given: EdgeNames | None) -> EdgeNames | None:
    return tuple(given) if given is not None and _is_list(given) else given


class Loop(NamedTuple):
    """One closed curve. `angles` are in degrees, or None if every edge is straight."""

    corners: Sequence[Value]
    names: tuple[str, ...]
    angles: Sequence[Value] | None


def _loop(
    what: str,
    corners: Sequence[Value],
    edges: str | tuple[str, ...],
    angles: Sequence[Value] | None,
) -> Loop:
    count = len(corners or ())
    if count < (3 if angles is None else 2):
        raise InputError(f"{what} has {count} corner(s). Give at least three, or two with arcs.")
    names = edges if isinstance(edges, tuple) else (edges,) * count
    for key, entries in (("edges", names), ("arc_degrees", names if angles is None else angles)):
        if len(entries) != count:
            raise InputError(
                f"{what} has {count} corners but {len(entries)} entries in {key}. Give one for "
                "the edge that starts at each corner, and do not repeat the first corner."
            )
    for name in names:
        if not isinstance(name, str) or not name.strip() or "." in name or name == "conductivity":
            raise InputError(
                f"An edge cannot be called {name!r}. Use a word with no dot, as 'top'."
            )
    return Loop(corners, names, angles)


class Hole(Node):
    """A hole in a plate: a circle of `centre` (x, y) and `radius` (m), or any `outline`.

    Boundary conditions go by its `name`. An outline has `arc_degrees` as a plate's does, and its
    edges may have their own names in `edges`.
    """

    name: str = eqx.field(static=True, default="hole")
    centre: Converted[PointLike | None, Value] = quantity(
        "m", convert=_centre, default=None, kw_only=True
    )
    radius: OptionalValueField = quantity("m", positive=True, default=None, kw_only=True)
    outline: Converted[OutlineLike | None, Value] = quantity(
        "m", convert=_corners, default=None, kw_only=True
    )
    edges: Converted[EdgeNames | None, str | tuple[str, ...] | None] = converted(
        _names, static=True, default=None, kw_only=True
    )
    arc_degrees: Converted[AnglesLike | None, Value] = quantity(
        "°", convert=_angles, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        circle = [part is not None for part in (self.centre, self.radius)]
        drawn = [part is not None for part in (self.outline, self.edges, self.arc_degrees)]
        if not ((all(circle) and not any(drawn)) or (drawn[0] and not any(circle))):
            raise InputError(
                "A hole has either a centre and a radius, or an outline with optional edges and "
                "arc_degrees. Give one of the two."
            )
        self.loop()

    def loop(self) -> Loop:
        """A circle is two half circles, whose corners `Plate.shape` works out."""
        if self.outline is None:
            return _loop("A hole", (None, None), (self.name,) * 2, (180.0, 180.0))
        edges = self.name if self.edges is None else self.edges
        return _loop("A hole", self.outline, edges, self.arc_degrees)


def _holes(given: Hole | Sequence[Hole]) -> tuple[Hole, ...]:
    listed = given if isinstance(given, list | tuple) else [given]
    holes = tuple(hole for hole in listed if isinstance(hole, Hole))
    if len(holes) < len(listed):
        raise InputError("The holes must be a list such as [Hole(centre=(0, 0), radius=0.1)].")
    return holes


class Plate(Body):
    """A plate in steady conduction, div(k grad T) = 0. Positions are (x, y), in m.

    Args:
        outline: the corners, in either direction.
        edges: the name of the edge that starts at each corner. Edges may share a name, and
            "position" is then the distance along them in the order in which they are listed.
        conductivity: k in W/(m K), a number or any smooth function of x and y.
        arc_degrees: the angle through which each edge turns: positive to the left, 0 if straight.
        holes: a list of `Hole`.
    """

    outline: Converted[OutlineLike, Value] = quantity("m", convert=_corners)
    edges: Converted[EdgeNames, str | tuple[str, ...]] = converted(_names, static=True)
    conductivity: ValueField = quantity("W/(m K)", "space T", positive=True)
    arc_degrees: Converted[AnglesLike | None, Value] = quantity(
        "°", convert=_angles, default=None, kw_only=True
    )
    holes: Converted[Hole | Sequence[Hole], tuple[Hole, ...]] = converted(
        _holes, default=(), kw_only=True
    )

    def __check_init__(self) -> None:
        if sum(len(loop.names) for loop in self.loops()) > MAX_EDGES:
            raise InputError(f"A plate has at most {MAX_EDGES} edges. Draw its curves as arcs.")
        if self.conductivity is None:
            raise InputError("A plate needs a conductivity, in W/(m K).")

    @property
    def coordinates(self) -> tuple[str, ...]:
        return ("x", "y")

    @property
    def faces(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for loop in self.loops() for name in loop.names))

    def loops(self) -> list[Loop]:
        """The outline, and then the holes."""
        outline = _loop("The outline", self.outline, self.edges, self.arc_degrees)
        return [outline, *(hole.loop() for hole in self.holes)]

    def shape(self, scope: Scope) -> Shape:
        xp = scope.xp
        loops = self.loops()
        points: list[XpArray] = []
        angles: list[Value] = []
        for loop, hole in zip(loops, (None, *self.holes), strict=True):
            if hole is not None and hole.outline is None:
                x, y = map(scope, hole.centre)
                radius = xp.where(scope(hole.radius) > 0, scope(hole.radius), np.nan)
                points += [x + radius, y, x - radius, y]
            else:
                points += [scope(part) for corner in loop.corners for part in corner]
            angles += loop.angles or [0.0] * len(loop.names)
        flat = stored(xp.stack(points))
        start = flat[::2] + 1j * flat[1::2]
        turn = np.zeros(len(angles))
        if any(loop.angles for loop in loops):
            turn = xp.stack([scope(angle) for angle in angles]) * (np.pi / 180)
        names = tuple(loop.names for loop in loops)
        return Shape(Arcs(start, start[Shape.successors(names)], xp.asarray(turn)), names, xp)

    def check(self, scope: Scope, positions: dict[str, np.ndarray], steady: bool) -> None:
        _refuse_position(scope, self.conductivity)
        check_positions(self._checked_shape(scope), positions)
        if_concrete(lambda: _check_conductivity(self, dict(scope.parameters)))

    def _checked_shape(self, scope: Scope) -> Shape:
        return _host_shape(self, dict(scope.parameters)) if scope.xp is np else self.shape(scope)

    def samples(self, scope: Scope, region: str) -> Scope:
        shape = self._checked_shape(scope)
        if region == "conductivity":
            _refuse_position(scope, self.conductivity)
        if region in self.faces:
            sides = np.repeat(shape.sides_of(region), len(SAMPLE_FRACTIONS))
            fractions = np.resize(SAMPLE_FRACTIONS, len(sides))
            return shape.along(scope, region, sides, fractions)
        points = shape.coarse_lattice
        extent = {**shape.extent, "position": shape.extent["x"]}
        return scope.at(extent, x=points.real, y=points.imag, position=points.real)

    def grid(self, scope: Scope) -> Float[XpArray, "points 2"]:
        points = self.shape(scope).lattice(PLANE_GRID_POINTS)
        return scope.xp.stack([points.real, points.imag], axis=1)


@remembered
def _host_shape(plate: Plate, parameters: dict[str, Value]) -> Shape:
    shape = plate.shape(Scope(parameters, np))
    check_shape(shape)
    return shape


@remembered
def _check_conductivity(plate: Plate, parameters: dict[str, Value]) -> None:
    check_conductivity(_host_shape(plate, parameters), Scope(parameters, np), plate.conductivity)


def _refuse_position(scope: Scope, conductivity: Value) -> None:
    if "position" in scope.reads(conductivity):
        raise InputError(
            "The conductivity varies with position, which in a plate is the distance along an "
            "edge. Give it in x and y, as '5 * (1 + 2 * y)**2', or give a grading `along`."
        )
