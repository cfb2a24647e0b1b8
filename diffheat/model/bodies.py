"""Bodies made of layers: slabs, cylinders and spheres."""

import functools
from collections.abc import Iterable, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.model.materials import Material, Mixture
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
from diffheat.model.values.stand_ins import Infinite, as_value_or_infinite
from diffheat.numerics.arrays import XpArray

MAX_LAYERS = 200
INTERFACE_SLACK = 1 + 1e-12
"""A position on an interface belongs to the layer before it, whatever the rounding."""
# The checks try a value at the middles of 33 equal parts of its region, in each direction.
SAMPLE_FRACTIONS = (np.arange(33) + 0.5) / 33
# The points in each direction of a field that is shown, in one dimension and in two.
LINE_GRID_POINTS = 101
PLANE_GRID_POINTS = 41
# A position outside by less than this fraction of the extent is on the face, but for rounding.
_ROUNDING_SLACK = 1e-9


class Body(Node):
    """What the rest of diffheat asks of any body."""

    is_layered: ClassVar[bool] = False
    """Whether it is a slab, a cylinder or a sphere, and not a plate."""

    @property
    def dimensions(self) -> int:
        return len(self.coordinates)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of a position's components in formulas."""
        raise NotImplementedError

    @property
    def faces(self) -> tuple[str, ...]:
        """The names that boundary conditions may go by, and the `missing_face`."""
        raise NotImplementedError

    @property
    def missing_face(self) -> str | None:
        """The face at which solvers cut off a half space. Users never see it."""
        return None

    @property
    def real_faces(self) -> tuple[str, ...]:
        return tuple(name for name in self.faces if name != self.missing_face)

    def check(self, scope: Scope, positions: dict[str, np.ndarray], steady: bool) -> None:
        """Raise `InputError` for an impossible shape, or a named position outside it."""
        raise NotImplementedError

    def samples(self, scope: Scope, region: str) -> Scope:
        """Points spread over a face or layer, by the first word of a path; else over the body."""
        raise NotImplementedError

    def grid(self, scope: Scope) -> Float[XpArray, "points ..."]:
        """Positions that show the whole field: shape (points,), or (points, 2) in the plane."""
        raise NotImplementedError


class PlaneSource(Node):
    """Heat released at one position (m) inside a layer, in W/m²."""

    position: ValueField = quantity("m")
    strength: ValueField = quantity("W/m²", "t T space")


class Layer(Node):
    """A layer of `thickness` (m), with an optional volume `source` (W/m³) and plane sources.

    `contact_conductance`, in W/(m² K), is to the next layer; without it the contact is perfect.
    The last layer may be infinitely thick, and then has no far face.
    """

    thickness: ValueField = quantity(
        "m", positive=True, convert=functools.partial(as_value_or_infinite, unit="m")
    )
    material: Material | Mixture
    source: OptionalValueField = quantity("W/m³", "t T space", default=None, kw_only=True)
    contact_conductance: OptionalValueField = quantity(
        "W/(m² K)", "t T space", positive=True, default=None, kw_only=True
    )
    plane_sources: Converted[Iterable[PlaneSource], tuple[PlaneSource, ...]] = converted(
        tuple, default=(), kw_only=True
    )

    def __check_init__(self) -> None:
        if not isinstance(self.material, Material | Mixture):
            raise InputError("A layer is Layer(thickness, material), with a Material or Mixture.")
        if self.is_lumped and self.is_unbounded:
            raise InputError("A layer cannot have both thickness = inf and conductivity = inf.")

    @property
    def is_unbounded(self) -> bool:
        return isinstance(self.thickness, Infinite)

    @property
    def is_lumped(self) -> bool:
        """Whether it conducts so well that it has one temperature."""
        material = self.material
        return isinstance(material, Material) and isinstance(material.conductivity, Infinite)


def _layers(given: Layer | Sequence[Layer]) -> tuple[Layer, ...]:
    layers = tuple(given) if isinstance(given, Sequence) else (given,)
    if not 1 <= len(layers) <= MAX_LAYERS or not all(isinstance(one, Layer) for one in layers):
        raise InputError(f"A body needs a list of 1 to {MAX_LAYERS} layers.")
    if layers[-1].contact_conductance is not None:
        raise InputError(
            "The last layer has a contact_conductance, but no next layer. Put it on the layer "
            "before the joint, or use convection at the face."
        )
    if any(layer.is_unbounded for layer in layers[:-1]):
        raise InputError("Only the last layer can have thickness = inf. Put that layer last.")
    return layers


class Layered(Body):
    """Layers stacked along one coordinate. Area grows as that coordinate to the `curvature`."""

    is_layered: ClassVar[bool] = True
    curvature: ClassVar[int]
    layers: Converted[Layer | Sequence[Layer], tuple[Layer, ...]] = converted(_layers)

    @property
    def axis(self) -> str:
        """The coordinate across the layers, which `position` means inside the body."""
        return self.coordinates[0]

    @property
    def missing_face(self) -> str | None:
        if not self.layers[-1].is_unbounded:
            return None
        return next((name for name in self.faces if self.face(name) == (self.axis, 1)), None)

    def origin(self, scope: Scope) -> XpArray:
        """Where the first layer begins."""
        return scope(0.0)

    def interfaces(self, scope: Scope) -> list[XpArray]:
        """Where the layers begin and end, one more than there are layers."""
        edges = [self.origin(scope)]
        for layer in self.layers:
            edges.append(edges[-1] + scope(layer.thickness))
        return edges

    def extent(self, scope: Scope, layer: int | None = None) -> dict[str, tuple[XpArray, XpArray]]:
        """The two ends of one layer, or of the body, in each coordinate and in "position"."""
        edges = self.interfaces(scope)
        ends = (edges[0], edges[-1]) if layer is None else (edges[layer], edges[layer + 1])
        return {self.axis: ends, "position": ends}

    def face(self, name: str) -> tuple[str, int]:
        """The coordinate that is fixed on a face, and at which end: 0 or 1."""
        return self.coordinates[0], int(name in ("back", "outer"))

    def samples(self, scope: Scope, region: str) -> Scope:
        layers = {f"layer{index + 1}": index for index in range(len(self.layers))}
        extent = self.extent(scope, layers.get(region))
        grids = np.meshgrid(*[SAMPLE_FRACTIONS] * self.dimensions, indexing="ij")
        points = {
            name: extent[name][0] + (extent[name][1] - extent[name][0]) * grid.ravel()
            for name, grid in zip(self.coordinates, grids, strict=True)
        }
        along = self.axis
        if region in self.faces:
            fixed, end = self.face(region)
            points[fixed] = 0 * points[fixed] + extent[fixed][end]
            along = next((name for name in self.coordinates if name != fixed), fixed)
        return scope.at({**extent, "position": extent[along]}, position=points[along], **points)

    def grid(self, scope: Scope) -> Float[XpArray, "points ..."]:
        xp = scope.xp
        extent = self.extent(scope)
        if self.dimensions == 1:
            return xp.linspace(*extent[self.axis], LINE_GRID_POINTS)
        lines = [xp.linspace(*extent[name], PLANE_GRID_POINTS) for name in self.coordinates]
        return xp.stack([grid.ravel() for grid in xp.meshgrid(*lines, indexing="ij")], axis=1)

    def check(self, scope: Scope, positions: dict[str, np.ndarray], steady: bool) -> None:
        extent = self._true_extent(scope, None)
        for name, position in positions.items():
            for coordinate, at in zip(self.coordinates, position, strict=True):
                _check_inside(name, coordinate, at, extent[coordinate], "the body")
        for index, layer in enumerate(self.layers):
            path = f"layer{index + 1}"
            for plane in layer.plane_sources:
                ends = self._true_extent(scope, index)[self.axis]
                _check_inside("A plane source", self.axis, scope(plane.position), ends, path)

    def _true_extent(self, scope: Scope, layer: int | None) -> dict[str, tuple[XpArray, XpArray]]:
        """With no end to a half space."""
        extent = self.extent(scope, layer)
        if self.layers[-1 if layer is None else layer].is_unbounded:
            extent[self.axis] = (extent[self.axis][0], np.inf)
        return extent


def _check_inside(
    what: str, coordinate: str, at: float, ends: tuple[XpArray, XpArray], of: str
) -> None:
    slack = _ROUNDING_SLACK * (ends[1] - ends[0] if ends[1] < np.inf else ends[0])
    if not ends[0] - slack <= at <= ends[1] + slack:
        raise InputError(
            f"{what} is at {coordinate} = {at:g} m, outside {of}, which spans {ends[0]:g} to "
            f"{ends[1]:g} m. Give its position in metres, within that range."
        )


class Slab(Layered):
    """A plane wall. x runs from the face "front", at 0, to the face "back"."""

    curvature: ClassVar[int] = 0

    @property
    def coordinates(self) -> tuple[str, ...]:
        return ("x",)

    @property
    def faces(self) -> tuple[str, ...]:
        return ("front", "back")


def _bore(given: ValueLike | None) -> Value:
    """An inner radius of 0 means a solid body."""
    value = as_value(given, "m")
    return None if isinstance(value, float) and value == 0 else value


class RadialBody(Layered):
    """A body whose layers run outward in r, from the centre or from `inner_radius` (m)."""

    inner_radius: OptionalValueField = quantity(
        "m", positive=True, default=None, convert=_bore, kw_only=True
    )

    @property
    def coordinates(self) -> tuple[str, ...]:
        return ("r",)

    @property
    def faces(self) -> tuple[str, ...]:
        return ("outer",) if self.inner_radius is None else ("inner", "outer")

    def origin(self, scope: Scope) -> XpArray:
        return scope(0.0 if self.inner_radius is None else self.inner_radius)


class Sphere(RadialBody):
    """A solid or hollow sphere, with the faces "outer" and, if hollow, "inner"."""

    curvature: ClassVar[int] = 2


class Cylinder(RadialBody):
    """A solid or hollow cylinder, with the faces "outer" and, if hollow, "inner".

    It is infinitely long, unless it has a `height` (m): then positions are (r, z) and it has the
    faces "bottom", at z = 0, and "top". Given an outer `radius` (m) in place of a height, the
    layers are discs stacked from the bottom. `periodic` joins the top to the bottom.
    """

    curvature: ClassVar[int] = 1
    height: OptionalValueField = quantity("m", positive=True, default=None, kw_only=True)
    radius: OptionalValueField = quantity("m", positive=True, default=None, kw_only=True)
    periodic: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if self.height is not None and self.radius is not None:
            raise InputError(
                "The cylinder has both a height and a radius, but its layers already set one of "
                "them. Give height for layers that are rings, or radius for layers that are discs."
            )
        if self.periodic and self.dimensions == 1:
            raise InputError("A periodic cylinder needs a height: the length of its period.")
        if self.periodic and self.radius is not None and self.layers[-1].is_unbounded:
            raise InputError("A periodic stack of discs cannot have thickness = inf.")

    @property
    def coordinates(self) -> tuple[str, ...]:
        return ("r",) if self.height is None and self.radius is None else ("r", "z")

    @property
    def axis(self) -> str:
        return "r" if self.radius is None else "z"

    @property
    def faces(self) -> tuple[str, ...]:
        if self.dimensions == 1 or self.periodic:
            return super().faces
        return (*super().faces, "bottom", "top")

    def origin(self, scope: Scope) -> XpArray:
        return super().origin(scope) if self.radius is None else scope(0.0)

    def extent(self, scope: Scope, layer: int | None = None) -> dict[str, tuple[XpArray, XpArray]]:
        extent = super().extent(scope, layer)
        if self.height is not None:
            extent["z"] = (scope(0.0), scope(self.height))
        if self.radius is not None:
            extent["r"] = (super().origin(scope), scope(self.radius))
        return extent

    def face(self, name: str) -> tuple[str, int]:
        return ("z", int(name == "top")) if name in ("bottom", "top") else super().face(name)

    def check(self, scope: Scope, positions: dict[str, np.ndarray], steady: bool) -> None:
        inner, outer = self.extent(scope)["r"]
        if not inner < outer:
            raise InputError(f"The radius {outer:g} m must exceed the inner_radius {inner:g} m.")
        super().check(scope, positions, steady)
