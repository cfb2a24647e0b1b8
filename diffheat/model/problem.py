"""A whole problem."""

from collections.abc import Mapping, Sequence

import equinox as eqx

from diffheat.errors import InputError, suggest
from diffheat.model.bodies import Body, Layer, Layered
from diffheat.model.boundaries import Condition, Radiation, Temperature
from diffheat.model.laws import Fourier, Law
from diffheat.model.slots import Node
from diffheat.model.values.fields import (
    Converted,
    OptionalValueField,
    ValueLike,
    as_value,
    converted,
    quantity,
)
from diffheat.model.values.formulas import CONSTANTS, Formula
from diffheat.model.values.scope import VARIABLES, Scope, Value
from diffheat.model.values.stand_ins import SteadyStart
from diffheat.numerics.arrays import ArrayModule, XpArray
from diffheat.validation import refuse

STEADY = "steady"
KELVIN = {"K": 0.0, "C": 273.15}


def _boundaries(
    given: Mapping[str, Condition | Sequence[Condition]],
) -> dict[str, tuple[Condition, ...]]:
    if not isinstance(given, Mapping):
        raise InputError('The boundaries are given by face, as {"front": Flux(1000)}.')
    faces = {}
    for name, face in given.items():
        listed = face if isinstance(face, list | tuple) else [face]
        terms = tuple(term for term in listed if isinstance(term, Condition))
        if len(terms) < len(listed):
            raise InputError(
                f"The boundary {name!r} must be a Temperature, Flux, Convection or Radiation."
            )
        if len(terms) > 1 and any(isinstance(term, Temperature) for term in terms):
            raise InputError(
                f"The boundary {name!r} has a temperature and another condition, which conflict. "
                "Give either a temperature, or any of flux, convection and radiation."
            )
        if terms:
            faces[name] = terms
    return dict(sorted(faces.items()))


def checked_parameters(given: Mapping[str, ValueLike]) -> dict[str, Value]:
    for name in given:
        if name in VARIABLES or name in CONSTANTS or not str(name).isidentifier():
            raise InputError(
                f"A parameter cannot be called {name!r}. Use letters, digits and underscores, and "
                f"none of {', '.join(sorted(VARIABLES | CONSTANTS.keys()))}."
            )
    return {name: as_value(given[name]) for name in sorted(given)}


class Problem(Node):
    """A body, its boundaries, its initial temperature and its law, in SI units: a JAX pytree.

    A face that `boundaries` does not name is insulated. `parameters` are names for formulas and
    callables. `temperature_unit`, "K" or "C", is the unit of every temperature in and out.
    With `initial_temperature="steady"` the body starts in the steady state of its first inputs.
    """

    body: Body
    boundaries: Converted[
        Mapping[str, Condition | Sequence[Condition]], Mapping[str, tuple[Condition, ...]]
    ] = converted(_boundaries, default_factory=dict)
    initial_temperature: OptionalValueField = quantity("T", "space", default=None)
    law: Law = eqx.field(default_factory=Fourier, kw_only=True)
    parameters: Converted[Mapping[str, ValueLike], Mapping[str, Value]] = quantity(
        "", "t T space", convert=checked_parameters, default_factory=dict, kw_only=True
    )
    temperature_unit: str = eqx.field(static=True, default="K", kw_only=True)

    def __post_init__(self) -> None:
        start = self.initial_temperature
        # Equinox's releases differ on whether the fields have been converted by now.
        text = start.text if isinstance(start, Formula) else start
        if isinstance(text, str) and text.strip() == STEADY and STEADY not in self.parameters:
            self.initial_temperature = SteadyStart()

    def __check_init__(self) -> None:
        if not isinstance(self.body, Body):
            raise InputError("The body must be a Slab, Cylinder, Sphere or Plate.")
        if not isinstance(self.law, Law):
            raise InputError("The law must be Fourier(), Cattaneo, DualPhaseLag or Fractional.")
        if self.temperature_unit not in list(KELVIN):
            refuse("temperature_unit", '"C" or "K"', self.temperature_unit)
        for name in self.boundaries:
            if name == self.body.missing_face:
                raise InputError(
                    f"The last layer has thickness = inf, so there is no face {name!r}. Remove "
                    "that boundary, or give the layer a thickness."
                )
            if name not in self.body.faces:
                hint = suggest(str(name), self.body.real_faces)
                raise InputError(f"This body has no face called {name!r}. {hint}")

    @property
    def kelvin(self) -> float:
        """What makes this problem's temperatures absolute when added."""
        return KELVIN[self.temperature_unit]

    @property
    def layers(self) -> tuple[Layer, ...]:
        """The body's layers. A plate has none."""
        return self.body.layers if isinstance(self.body, Layered) else ()

    @property
    def layered_body(self) -> Layered:
        """The body, for code that serves slabs, cylinders and spheres only."""
        assert isinstance(self.body, Layered)
        return self.body

    @property
    def starts_steady(self) -> bool:
        return isinstance(self.initial_temperature, SteadyStart)

    @property
    def is_partly_lumped(self) -> bool:
        return any(layer.is_lumped for layer in self.layers)

    @property
    def radiates(self) -> bool:
        return any(isinstance(one, Radiation) for face in self.boundaries.values() for one in face)

    def scope(self, xp: ArrayModule) -> Scope:
        return Scope(self.parameters, xp)

    def fixed_temperature(self, face: str) -> Value:
        """The temperature prescribed on a face, or None."""
        terms = self.boundaries.get(face, ())
        return terms[0].value if terms and isinstance(terms[0], Temperature) else None

    def inflow(self, face: str, scope: Scope) -> XpArray:
        """The heat flux (W/m²) into a face that has no prescribed temperature."""
        terms = self.boundaries.get(face, ())
        return sum((term.inflow(scope, self.kelvin) for term in terms), scope(0.0))
