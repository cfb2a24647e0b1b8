"""How small elements must be, in m, where the temperature changes fastest.

Heat that enters at a face gets as deep as the diffusion length

    δ = √(k / (ρc / Δt + |∂S/∂T|))

in the shortest interval Δt that is looked at, or before a source S that falls with temperature
takes it. In two dimensions there are also corners and jumps, at which the gradient is infinite.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffheat.model.bodies import Layer
from diffheat.model.problem import Problem
from diffheat.model.values.scope import Scope
from diffheat.model.values.tables import Table
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.inputs.breakpoints import shortest_interval
from diffheat.solvers.mesh.axis import GROWTH
from diffheat.solvers.mesh.resolution import Stretch, layer_profiles, scope_across, typical_scope
from diffheat.solvers.mesh.stretches import ACROSS, Field, cylinder_of, field_breakpoints, landmarks

# The first element at a loaded face, in diffusion lengths. Degree 12 follows the profile after a
# step to about 1e-5 over the first. Two dimensions have a lower degree.
_LINE_REACH = 7.0
_CYLINDER_REACH = 5.0
# log r and 1/r need elements no larger than this many times their distance to the axis.
_PER_RADIUS = 2
# A field is steep at an end if it makes this fraction of its change close to it.
_MOST_OF_THE_CHANGE = 0.6
_NEAR_AN_END = 0.5 ** np.arange(2, 24)  # as fractions of the layer
# The element at a corner or jump, as a fraction of the body's thinner side: between faces that
# have an inflow, and beside one that has a Dirichlet condition.
_CORNER = 0.25
_DIRICHLET_CORNER = 0.04
TRACED_FRACTION = 1 / 16
"""What the size of a graded element is taken to be, as a fraction, while it is being traced."""


def _with_sink(rate: AnyArray, layer: Layer, scope: Scope) -> AnyArray:
    """rate + |∂S/∂T|, in W/(m³ K)."""
    if "T" not in scope.reads(layer.source):
        return rate
    warmer = scope.at(T=scope["T"] + 1.0)
    return rate + scope.xp.abs(warmer(layer.source) - scope(layer.source))


def layer_sizes(
    problem: Problem, index: int, times: AnyArray | None, shortest: Scalar | None, xp: ArrayModule
) -> Float[AnyArray, "3"]:
    """In one dimension: at a layer's low end, at its mesh breakpoints and at its high end.

    `shortest` is Δt, or None for a steady problem.
    """
    body = problem.layered_body
    layer = body.layers[index]
    low, high = body.extent(problem.scope(xp), index)[body.axis]
    length = high - low
    unlimited = 4 * length
    x = low + length * np.array([1e-3, 0.5, 1 - 1e-3])
    scope = scope_across(problem, index, times, x, xp)
    conductivity = layer.material.conductivity_at(scope) + 0 * x
    rate = 0 * x
    if shortest is not None:
        capacity = layer.material.capacity_at(scope)
        rate = rate + capacity / shortest / problem.law.factor(1 / shortest, scope)
    sizes = _LINE_REACH * xp.sqrt(conductivity / _with_sink(rate, layer, scope))
    sizes = xp.where(sizes < unlimited, sizes, unlimited)
    if body.axis == "r":
        at_bore = np.array([True, False, False]) & (low > 0)
        sizes = xp.where(at_bore, xp.minimum(sizes, _PER_RADIUS * low), sizes)
    # A field that does most of its changing close to an end needs a small element there.
    depths = length * _NEAR_AN_END
    near_ends = xp.concatenate([low + depths, high - depths])
    for profile in layer_profiles(problem, index, times, near_ends, xp):
        sides = profile.reshape(2, -1)
        most = _MOST_OF_THE_CHANGE * xp.ptp(profile) + 1e-9 * xp.abs(sides)
        changed = xp.abs(sides - sides[:, -1:]) > most
        scale = 3 * xp.min(xp.where(changed, depths[None], xp.inf), axis=1)
        sizes = xp.minimum(sizes, xp.stack([scale[0], unlimited, scale[1]]))
    return sizes


class EndSizes(NamedTuple):
    """The sizes wanted at a segment's two ends, as fractions of its length; None for any size."""

    low: Scalar | None
    high: Scalar | None


class CylinderScales:
    """The sizes wanted in a cylinder in (r, z). A list of sizes is bounds, of which all hold.

    `layout` has each coordinate's stretches. `xp` is NumPy unless a number that they need is
    traced. `guessed` says whether a diffusion length was not to be had with it.
    """

    def __init__(
        self,
        problem: Problem,
        times: AnyArray | None,
        layout: Mapping[str, list[Stretch]],
        refinement: int,
        xp: ArrayModule,
    ) -> None:
        self.problem = problem
        self.times = times
        self.layout = layout
        self.xp = xp
        self.body = cylinder_of(problem)
        self.finer = GROWTH**-refinement
        extent = self.body.extent(problem.scope(xp))
        self.lengths = {name: extent[name][1] - extent[name][0] for name in "rz"}
        self.thinner = xp.minimum(*self.lengths.values())
        layers = range(len(self.body.layers))
        depths = [if_concrete(functools.partial(self._depth, index)) for index in layers]
        self.guessed = any(depth is None for depth in depths)
        # The first step of coarsening enlarges only the corners; later ones these too.
        deeper = 1.4 ** -min(refinement + 1, 0)
        self.depths: list[Scalar] = [
            deeper * (TRACED_FRACTION * self.thinner if depth is None else depth)
            for depth in depths
        ]

    def _depth(self, index: int) -> Scalar:
        """The size that a layer's least diffusion length asks for."""
        xp = self.xp
        layer = self.body.layers[index]
        extent = self.body.extent(self.problem.scope(xp), index)
        fractions = dict(zip("rz", np.meshgrid(*[[0.02, 0.5, 0.98]] * 2), strict=True))
        at = {c: extent[c][0] + (extent[c][1] - extent[c][0]) * fractions[c].ravel() for c in "rz"}
        scope = typical_scope(self.problem, self.times, extent, xp)
        scope = scope.at(position=at[self.body.axis], **at)
        rate = xp.zeros(())
        if self.times is not None:
            rate = layer.material.capacity_at(scope) / shortest_interval(self.problem, self.times)
        rate = _with_sink(rate, layer, scope)
        squares = layer.material.conductivity_at(scope) / (rate + 1e-300)
        return _CYLINDER_REACH * xp.sqrt(xp.min(squares))

    def _loaded(self, coordinate: str) -> list[str]:
        """The faces across a coordinate that have a boundary condition."""
        return [name for name in self.problem.boundaries if self.body.face(name)[0] == coordinate]

    def _corner(self, *faces: str | None) -> Scalar:
        dirichlet = any(face and self.problem.fixed_temperature(face) is not None for face in faces)
        return (_DIRICHLET_CORNER if dirichlet else _CORNER) * self.thinner * self.finer

    def _at_breakpoints(self, field: Field, coordinate: str) -> list[Scalar]:
        """The size at a field's breakpoints. A table's kinks need none below their spacing."""
        xp = self.xp
        points = field_breakpoints(self.problem, field, coordinate, xp)
        if not points.size:
            return []
        at_jump = self._corner(field.face) / GROWTH
        parts = self.problem.scope(xp).reached(field.value)
        if all(isinstance(part, Table) or not part.names() & field.names for part in parts):
            gap = xp.min(xp.diff(xp.sort(points)), initial=np.inf)
            return [xp.maximum(at_jump, 2 * gap)]
        return [at_jump]

    def _field_scales(self, coordinate: str, face: str | None) -> list[Scalar]:
        """The scales on which a face's load, or anything inside, changes along a coordinate."""
        found: list[Scalar] = []
        for stretch in self.layout[coordinate]:
            fields = [field for field in stretch.fields if field.face in (None, face)]
            found += [size for field in fields for size in self._at_breakpoints(field, coordinate)]
            if fields and stretch.segment_ends is not None:
                is_divided = np.diff(stretch.cuts) < 1
                found += list(np.diff(stretch.edges)[is_divided])
        return found

    def _at_face(self, name: str) -> list[Scalar]:
        along = ACROSS[self.body.face(name)[0]]
        found = [self._corner(name, neighbour) for neighbour in self._loaded(along)]
        if len(self.layout[along]) > 1:
            found.append(self._corner())
        if found or any(stretch.fields for stretch in self.layout[along]):
            found += [3 * self.lengths[along], *self._field_scales(along, name)]
        return found

    def _bounds(self, stretch: Stretch) -> list[list[Scalar]]:
        """The sizes that the elements must not exceed, at each end of a stretch's segments."""
        coordinate = stretch.coordinate
        other = ACROSS[coordinate]
        count = len(self.layout[coordinate])
        depths = self.depths if stretch.layer is None else [self.depths[stretch.layer]]
        inside = [
            size for field in stretch.fields for size in self._at_breakpoints(field, coordinate)
        ]
        interface = [*depths, *(self._corner() for _ in self._loaded(other))]
        interface += self._field_scales(other, None)
        if stretch.layer is not None and self.body.layers[stretch.layer].plane_sources:
            inside += interface
        elif any(field.face is None for field in stretch.fields):
            inside += depths
        ends = []
        for side in (0, 1):
            outermost = (stretch.layer or 0) == side * (count - 1)
            faces = [face for face in self._loaded(coordinate) if self.body.face(face)[1] == side]
            if not outermost:
                ends.append(list(interface))
            elif self.body.periodic and coordinate == "z":
                ends.append(interface if count > 1 else inside)
            else:
                ends.append([*depths, *self._at_face(faces[0])] if faces else [])
        if coordinate == "r" and (stretch.layer or "inner" in self.body.faces):
            radius = self.body.extent(self.problem.scope(self.xp), stretch.layer)["r"][0]
            ends[0].append(_PER_RADIUS * radius)
        return [ends[0], *[inside] * (stretch.division.elements - 1), ends[1]]

    def end_sizes(self, stretch: Stretch) -> list[EndSizes]:
        """For each segment of a stretch."""
        xp = self.xp
        places = landmarks(self.problem, stretch.coordinate, stretch.layer, xp)
        ends = stretch.division.edges(xp, *places)
        least = [
            functools.reduce(xp.minimum, sizes) if sizes else None
            for sizes in self._bounds(stretch)
        ]
        # Small elements at one end bound the size at those nearby.
        given = [(size, at) for size, at in zip(least, ends, strict=True) if size is not None]
        if given:
            sizes, positions = (xp.stack(part) for part in zip(*given, strict=True))
            bounds = xp.min(sizes[None] + 2 * abs(ends[:, None] - positions[None]), axis=1)
            free = [i for i in (0, len(least) - 1) if least[i] is None]
            least = [None if i in free else bound for i, bound in enumerate(bounds)]

        def fraction(size: Scalar | None, length: AnyArray) -> Scalar | None:
            if size is None:
                return None
            return np.asarray(size / length) if xp is np else jax.lax.stop_gradient(size / length)

        return [
            EndSizes(fraction(least[i], length), fraction(least[i + 1], length))
            for i, length in enumerate(xp.diff(ends))
        ]
