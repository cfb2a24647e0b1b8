"""Where the elements of a cylinder in (r, z) go.

Each coordinate is cut at its layers and marks. The pieces are halved until polynomials follow
whatever varies along them. Last, elements shrink toward the places where the temperature changes
fastest: loaded faces, and the corners and jumps at which its gradient is infinite.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from diffheat.model.checks import typical_temperature
from diffheat.model.problem import Problem
from diffheat.model.values.base import Scope, if_concrete
from diffheat.model.values.tables import Table
from diffheat.solvers.inputs.breakpoints import shortest_interval
from diffheat.solvers.mesh.axis import GROWTH, Division, plan_division
from diffheat.solvers.mesh.tensor import (
    ACROSS,
    Axis,
    Field,
    cylinder_of,
    field_extent,
    fields_along,
    marks,
    stretches,
)

# The first element at a loaded face, in diffusion lengths over the shortest interval.
_REACH = 5.0
# The element at a corner or jump, as a share of the body's thinner side, by what is prescribed.
_CORNER = {"inflow": 0.25, "temperature": 0.04}
_MAX_LEVELS = 6
# What the size of a graded element is taken to be, as a share, while it is being traced.
_USUAL_SHARE = 1 / 16
_MAX_PIECES = 16
_SAMPLES = legendre.leggauss(24)[0]
# What is left of samples after their best polynomial of degree 8 is taken away.
_MISFIT = np.eye(24) - legendre.legvander(_SAMPLES, 8) @ np.linalg.pinv(
    legendre.legvander(_SAMPLES, 8)
)


class Stretch(NamedTuple):
    """A stretch before grading: its `cuts`, and its `corners` in m if they are concrete."""

    layer: int | None
    fields: list[Field]
    division: Division
    corners: np.ndarray | None
    cuts: np.ndarray


def _scope(problem: Problem, times: Any, extent: Any, xp: Any, **variables: Any) -> Scope:
    """A scope at the initial temperature and the middle time, unless `variables` differ."""
    start = if_concrete(lambda: typical_temperature(problem))
    t = 0.0 if times is None else (times[0] + times[-1]) / 2
    usual = {"t": t, "T": 300.0 - problem.kelvin if start is None else start}
    return problem.scope(xp).at(extent, **{**usual, **variables})


def _profiles(problem: Problem, times: Any, coordinate: str, field: Field, x: Any) -> np.ndarray:
    """A field at `x` (n,), with a row for each of several times and places across."""
    body, other = cylinder_of(problem), ACROSS[coordinate]
    extent = field_extent(problem, field, coordinate, np)
    reads = problem.scope(np).reads(field.value)
    shares = (1 - np.cos(np.pi * (np.arange(17) + 0.5) / 17)) / 2
    across = shares if len(reads & {"r", "z", "position"}) > 1 else np.array([0.5])
    if field.face is not None:
        across = np.array([float(body.face(field.face)[1])])
    variables = {coordinate: x, other: extent[other][0] + np.ptp(extent[other]) * across[:, None]}
    variables["position"] = variables[body.axis if field.face is None else coordinate]
    if "t" in reads:
        first, last = np.asarray(times)[[0, -1]]
        moments = np.concatenate([(np.arange(24) + 0.38) / 24, np.geomspace(1e-6, 0.02, 8)])
        variables["t"] = first + (last - first) * moments[:, None, None]
    scope = _scope(problem, None, extent, np, **variables)
    # Away from the initial temperature, where a term such as h(z) (T0 - T) would vanish.
    values = np.asarray(scope.at(T=1.01 * scope["T"] + 0.1)(field.value)) + 0 * x
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0).reshape(-1, len(x))


def _halve(problem: Problem, times: Any, coordinate: str, one: Stretch, field: Field) -> np.ndarray:
    """The cuts, with pieces halved until they follow a field to 1e-4 of its mean size."""
    assert one.corners is not None
    cuts, is_property = one.cuts, field.layer is not None
    for _ in range(14):
        edges = np.interp(cuts, np.arange(len(one.corners)), one.corners)
        x = edges[:-1, None] + np.diff(edges)[:, None] * (_SAMPLES + 1) / 2
        values = _profiles(problem, times, coordinate, field, x.ravel()).reshape(-1, *x.shape)
        shares = np.diff(edges) / np.ptp(edges)
        if field.value is problem.initial_temperature or not is_property:
            values = values - np.median(values)
        usual = np.max(np.abs(values).mean(axis=2) @ shares)
        errors = np.abs(values @ _MISFIT).mean(axis=2).max(axis=0) * shares
        worst = np.argsort(-errors)[: max(0, _MAX_PIECES - len(errors))]
        worst = worst[errors[worst] > 1e-4 * usual + 1e-300]
        if not worst.size:
            break
        cuts = np.sort(np.concatenate([cuts, (cuts[worst] + cuts[worst + 1]) / 2]))
    return cuts


def _stretch(problem: Problem, times: Any, coordinate: str, layer: int | None) -> Stretch:
    describe = functools.partial(marks, problem, coordinate, layer)
    division = plan_division(describe, np.ones(3), (False, False), 1)
    corners = if_concrete(lambda: np.asarray(division.edges(np, *describe(np))))
    fields = fields_along(problem, coordinate, layer)
    one = Stretch(layer, fields, division, corners, np.arange(division.elements + 1.0))
    blind = False
    for field in fields:
        halve = functools.partial(_halve, problem, times, coordinate, one, field)
        cuts = None if corners is None else if_concrete(halve)
        blind |= cuts is None and not isinstance(field.value, Table)
        one = one if cuts is None else one._replace(cuts=cuts)
    return one._replace(cuts=_spread(one, 3)) if blind else one


def _subdivide(cuts: Any, parts: int, xp: Any = np) -> Any:
    inner = cuts[:-1, None] + xp.diff(cuts)[:, None] * (np.arange(parts)[None] / parts)
    return xp.concatenate([inner.ravel(), cuts[-1:]])


class Planner:
    """The element sizes wanted, in m. `xp` is NumPy unless a number that they need is traced."""

    def __init__(self, problem: Problem, times: Any, layout: Any, refinement: int, xp: Any) -> None:
        self.problem, self.times, self.layout, self.xp = problem, times, layout, xp
        self.body, self.finer = cylinder_of(problem), GROWTH**-refinement
        self.extent = self.body.extent(problem.scope(xp))
        self.lengths = {name: self.extent[name][1] - self.extent[name][0] for name in "rz"}
        self.thinner = xp.minimum(*self.lengths.values())
        deeper = 1.4 ** -min(refinement + 1, 0)
        self.guessed = False
        self.depths = [deeper * self._known_depth(layer) for layer in range(len(self.body.layers))]

    def _known_depth(self, index: int) -> Any:
        depth = if_concrete(functools.partial(self._depth, index))
        self.guessed |= depth is None
        return _USUAL_SHARE * self.thinner if depth is None else depth

    def _depth(self, index: int) -> Any:
        """How deep heat gets between two outputs, or before a sink that grows with T takes it."""
        layer, xp = self.body.layers[index], self.xp
        extent = self.body.extent(self.problem.scope(xp), index)
        shares = dict(zip("rz", np.meshgrid(*[[0.02, 0.5, 0.98]] * 2), strict=True))
        at = {c: extent[c][0] + (extent[c][1] - extent[c][0]) * shares[c].ravel() for c in "rz"}
        scope = _scope(self.problem, self.times, extent, xp, position=at[self.body.axis], **at)
        rate = xp.zeros(())
        if self.times is not None:
            rate = layer.material.capacity_at(scope) / shortest_interval(self.problem, self.times)
        if "T" in scope.reads(layer.source):
            rate = rate + xp.abs(scope.at(T=scope["T"] + 1.0)(layer.source) - scope(layer.source))
        return _REACH * xp.sqrt(xp.min(layer.material.conductivity_at(scope) / (rate + 1e-300)))

    def _loaded(self, coordinate: str) -> list[str]:
        return [name for name in self.problem.boundaries if self.body.face(name)[0] == coordinate]

    def _corner(self, *faces: str | None) -> Any:
        held = any(face and self.problem.fixed_temperature(face) is not None for face in faces)
        return _CORNER["temperature" if held else "inflow"] * self.thinner * self.finer

    def _at_marks(self, field: Field, coordinate: str) -> list[Any]:
        """The size at a field's breakpoints. A table's kinks need none below their spacing."""
        scope = self.problem.scope(self.xp)
        scope = scope.at(field_extent(self.problem, field, coordinate, self.xp))
        points = scope.breakpoints(field.names, field.value)
        if not points.size:
            return []
        jump = self._corner(field.face) / GROWTH
        if all(
            isinstance(one, Table) or not one.names() & field.names
            for one in scope.reached(field.value)
        ):
            gap = self.xp.min(self.xp.diff(self.xp.sort(points)), initial=np.inf)
            return [self.xp.maximum(jump, 2 * gap)]
        return [jump]

    def _finest(self, coordinate: str, face: str | None) -> list[Any]:
        """The scales on which a face's load, or anything inside, changes along a coordinate."""
        found = [3 * self.lengths[coordinate]]
        for one in self.layout[coordinate]:
            own = [field for field in one.fields if field.face in (None, face)]
            found += [size for field in own for size in self._at_marks(field, coordinate)]
            if own and one.corners is not None:
                edges = np.interp(one.cuts, np.arange(len(one.corners)), one.corners)
                found += list(np.diff(edges)[np.diff(one.cuts) < 1])
        return found

    def _at_face(self, name: str) -> list[Any]:
        other = ACROSS[self.body.face(name)[0]]
        found = [self._corner(name, neighbour) for neighbour in self._loaded(other)]
        if len(self.layout[other]) > 1:
            found.append(self._corner())
        if found or any(one.fields for one in self.layout[other]):
            found += self._finest(other, name)
        return found

    def sizes(self, coordinate: str, one: Stretch) -> list[list[Any]]:
        """The sizes that the elements at each of a stretch's corners must not exceed."""
        depths = self.depths if one.layer is None else [self.depths[one.layer]]
        count, other = len(self.layout[coordinate]), ACROSS[coordinate]
        inside = [size for field in one.fields for size in self._at_marks(field, coordinate)]
        planes = one.layer is not None and self.body.layers[one.layer].plane_sources
        joint = [*depths, *(self._corner() for _ in self._loaded(other))]
        joint += self._finest(other, None)[1:]
        if planes or any(field.face is None for field in one.fields):
            inside += joint if planes else depths
        ends = []
        for side in (0, 1):
            outermost = (one.layer or 0) == side * (count - 1)
            faces = [f for f in self._loaded(coordinate) if self.body.face(f)[1] == side]
            if not outermost:
                ends.append(list(joint))
            elif self.body.periodic and coordinate == "z":
                ends.append(joint if count > 1 else inside)
            else:
                ends.append([*depths, *self._at_face(faces[0])] if faces else [])
        if coordinate == "r" and (one.layer or "inner" in self.body.faces):
            # log r needs elements no larger than their distance to the axis.
            ends[0].append(2 * self.body.extent(self.problem.scope(self.xp), one.layer)["r"][0])
        return [ends[0], *[inside] * (one.division.elements - 1), ends[1]]

    def shares(self, coordinate: str, one: Stretch) -> list[tuple[Any, Any]]:
        """For each segment, the size wanted at its two ends over its length; None for any size."""
        corners = one.division.edges(self.xp, *marks(self.problem, coordinate, one.layer, self.xp))
        least = [
            functools.reduce(self.xp.minimum, sizes) if sizes else None
            for sizes in self.sizes(coordinate, one)
        ]
        # Small elements at one corner bound the size at those nearby.
        given = [(size, at) for size, at in zip(least, corners, strict=True) if size is not None]
        if given:
            sizes, places = (self.xp.stack(part) for part in zip(*given, strict=True))
            bounds = self.xp.min(sizes[None] + 2 * abs(corners[:, None] - places[None]), axis=1)
            free = [i for i in (0, len(least) - 1) if least[i] is None]
            least = [None if i in free else bound for i, bound in enumerate(bounds)]
        fix = np.asarray if self.xp is np else jax.lax.stop_gradient
        return [
            tuple(None if size is None else fix(size / length) for size in least[i : i + 2])
            for i, length in enumerate(self.xp.diff(corners))
        ]


def _graded(cuts: np.ndarray, shares: list[Any], usual: list[Any], xp: Any) -> Any:
    """The cuts, with elements that shrink geometrically toward the ends of each segment.

    `usual` are concrete numbers like the `shares`, which decide how many elements there are.
    """
    parts: list[Any] = []
    for index, (wanted, likely) in enumerate(zip(shares, usual, strict=True)):
        own = cuts[(cuts >= index) & (cuts <= index + 1)]
        if len(own) == 2 and all(share is not None and share < 0.5 for share in likely):
            own = _subdivide(own, 2)
        elif len(own) == 2 and None not in likely:
            likely = [
                share if side == np.argmin(likely) else None for side, share in enumerate(likely)
            ]
        low, high = (
            np.zeros(0)
            if count_for is None
            else width * _ladder(share / width, count_for / width, xp)
            for share, count_for, width in zip(wanted, likely, np.diff(own)[[0, -1]], strict=True)
        )
        parts += [own[:1], index + low, own[1:-1], index + 1 - high[::-1]]
    return xp.concatenate([*parts, cuts[-1:]])


def _ladder(first: Any, usual: float, xp: Any) -> Any:
    """The inner edges of elements on [0, 1] that grow from a `first` size."""
    count = int(np.clip(np.ceil(-np.log(usual) / np.log(GROWTH) - 0.2), 0, _MAX_LEVELS))
    steps = np.arange(count, 0, -1) / max(count, 1)
    return xp.clip(first, 8.0**-count / 4, 0.4**count) ** steps


def is_uniform(problem: Problem, coordinate: str) -> bool:
    """Whether nothing can make the temperature vary along a coordinate."""
    body, layers = cylinder_of(problem), stretches(problem, coordinate)
    return not (
        len(layers) > 1
        or any(body.face(name)[0] == coordinate for name in problem.boundaries)
        or fields_along(problem, coordinate, layers[0])
        or (coordinate == body.axis and body.layers[0].plane_sources)
    )


def plan_axes(
    problem: Problem, times: Any, elements: int | None, refinement: int, least: int = 1
) -> list[Axis]:
    """Both axes, with a degree of 1 and at `least` about so many elements spread over each.

    `refinement` sets how small the graded elements are.
    """
    layout = {}
    for name in "rz":
        ones = [_stretch(problem, times, name, layer) for layer in stretches(problem, name)]
        layout[name] = [one._replace(cuts=_spread(one, least / len(ones))) for one in ones]

    def all_shares(xp: Any) -> tuple[dict[str, list[Any]], bool]:
        planner = Planner(problem, times, layout, refinement, xp)
        found = {name: [planner.shares(name, one) for one in layout[name]] for name in layout}
        return found, planner.guessed

    usual, guessed = if_concrete(lambda: all_shares(np)) or ({}, True)
    xp, shares = (jnp, all_shares(jnp)[0]) if guessed else (np, usual)
    usual = usual or jax.tree.map(lambda _: 2 * _USUAL_SHARE, shares)
    axes = []
    for name, ones in layout.items():
        if is_uniform(problem, name):
            cuts = [np.array([0.0, 1.0])]
        elif elements is None:
            parts = zip(ones, shares[name], usual[name], strict=True)
            cuts = [_graded(one.cuts, own, likely, xp) for one, own, likely in parts]
        else:
            cuts = [_counted(elements, s, xp) for s in shares[name]]
        axes.append(Axis(tuple(one.division for one in ones), tuple(cuts), name, 1))
    return axes


def _spread(one: Stretch, least: float) -> np.ndarray:
    """The cuts, with each piece divided until it is no more than 1 / `least` of the stretch."""
    corners = np.arange(one.division.elements + 1.0)
    edges = np.interp(one.cuts, corners, corners if one.corners is None else one.corners)
    parts = np.ceil(least * np.diff(edges) / np.ptp(edges) - 0.25).clip(1).astype(int)
    pieces = zip(one.cuts[:-1], one.cuts[1:], parts, strict=True)
    return np.concatenate(
        [*(np.linspace(*piece, endpoint=False) for piece in pieces), corners[-1:]]
    )


def _counted(elements: int, shares: list[tuple[Any, Any]], xp: Any) -> Any:
    """Cuts with so many elements in each segment, graded as far as they allow."""
    parts = []
    for index, wanted in enumerate(shares):
        sizes = [1.0 if share is None else share for share in wanted]
        graded = wanted[0] is not None, wanted[1] is not None
        division = Division(xp.stack([sizes[0], 1.0, sizes[1]]), (elements,), graded)
        ends = xp.asarray(float(index)), xp.asarray(index + 1.0)
        parts.append(division.edges(xp, *ends, np.zeros(0), np.zeros(0))[:-1])
    return xp.concatenate([*parts, np.array([float(len(shares))])])


def split(axis: Axis, parts: int) -> tuple[Any, ...]:
    """An axis's cuts with every element divided equally."""
    return tuple(
        _subdivide(cuts, parts, np if isinstance(cuts, np.ndarray) else jnp) for cuts in axis.cuts
    )
