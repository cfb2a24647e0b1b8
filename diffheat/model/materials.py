"""Materials, and mixtures of two."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffheat.errors import InputError
from diffheat.model.conversion import bare
from diffheat.model.slots import Node
from diffheat.model.values.fields import (
    Converted,
    OptionalValueField,
    ValueField,
    ValueLike,
    as_value,
    quantity,
)
from diffheat.model.values.latent import LatentPeak
from diffheat.model.values.means import mean_between
from diffheat.model.values.scope import Scope, Value
from diffheat.model.values.stand_ins import Infinite, as_value_or_infinite
from diffheat.numerics import safe_math
from diffheat.numerics.arrays import ArrayModule, XpArray
from diffheat.validation import require_choice


def _melting_range(given: Sequence[ValueLike] | None) -> tuple[Value, ...] | None:
    if given is None:
        return None
    ends = bare(given, "melting_range", "T") if hasattr(given, "shape") else given
    if isinstance(ends, str) or not hasattr(ends, "__len__") or len(ends) != 2:
        raise InputError(
            "melting_range is two temperatures, [from, to]. For a pure substance give a narrow "
            "range, such as [-0.1, 0.1]."
        )
    return tuple(as_value(end, "T") for end in ends)


class Material(Node):
    """Conductivity in W/(m K), density in kg/m³ and specific heat in J/(kg K).

    Each may vary with position and temperature. A steady problem needs only the conductivity.
    An infinite one makes a lumped layer. `diffusivity`, in m²/s, may take its place: k = α ρ c.
    A `latent_heat`, in J/kg, is taken up evenly over the `melting_range`, (from, to), and is given
    back there in freezing.
    """

    conductivity: OptionalValueField = quantity(
        "W/(m K)",
        "space T",
        positive=True,
        default=None,
        convert=functools.partial(as_value_or_infinite, unit="W/(m K)"),
    )
    density: OptionalValueField = quantity("kg/m³", "space T", positive=True, default=None)
    specific_heat: OptionalValueField = quantity("J/(kg K)", "space T", positive=True, default=None)
    diffusivity: OptionalValueField = quantity(
        "m²/s", "space T", positive=True, default=None, kw_only=True
    )
    latent_heat: OptionalValueField = quantity(
        "J/kg", "space", lower=0.0, default=None, kw_only=True
    )
    melting_range: Converted[Sequence[ValueLike] | None, tuple[Value, ...] | None] = quantity(
        "T", convert=_melting_range, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        if (self.latent_heat is None) != (self.melting_range is None):
            raise InputError(
                "latent_heat and melting_range = [from, to] go together. Give both, or neither."
            )
        if self.conductivity is None and self.diffusivity is None:
            raise InputError("conductivity is missing. Add it, or a diffusivity.")
        if self.conductivity is not None and self.diffusivity is not None:
            raise InputError("There is both a conductivity and a diffusivity. Give only one.")
        if self.diffusivity is not None and any(one is None for one in self.capacity_values()):
            raise InputError(
                "A diffusivity needs a density and a specific_heat, which make a conductivity of "
                "it. Where no flux, loss or other layer sets a scale, rough values will do."
            )

    @property
    def melts(self) -> bool:
        return self.melting_range is not None

    def _latent(self) -> list[LatentPeak]:
        if self.melting_range is None:
            return []
        return [LatentPeak(self.latent_heat, *self.melting_range)]

    def values(self) -> list[Value]:
        transport = self.conductivity if self.diffusivity is None else self.diffusivity
        return [transport, *self.capacity_values()]

    def capacity_values(self) -> list[Value]:
        return [self.density, self.specific_heat, *self._latent()]

    def conductivity_values(self) -> list[Value]:
        if self.diffusivity is None:
            return [self.conductivity]
        return [self.diffusivity, self.density, self.specific_heat]

    def conductivity_at(self, scope: Scope) -> XpArray:
        if self.diffusivity is None:
            return scope(self.conductivity)
        return scope(self.diffusivity) * scope(self.density) * scope(self.specific_heat)

    def density_at(self, scope: Scope) -> XpArray:
        return scope(self.density)

    def capacity_at(self, scope: Scope) -> XpArray:
        """ρc in J/(m³ K), with any latent heat."""
        return scope(self.density) * sum(map(scope, self._latent()), scope(self.specific_heat))

    def mean_capacity(
        self, scope: Scope, one: Float[Array, "n"], other: Float[Array, "n"]
    ) -> Float[Array, "n"]:
        """The mean of ρc between two temperatures: the change in enthalpy over that in them."""
        return mean_between(self.capacity_at, self.capacity_values(), scope, one, other)

    def mean_conductivity(
        self, scope: Scope, one: Float[Array, "n"], other: Float[Array, "n"]
    ) -> Float[Array, "n"]:
        """Between two temperatures: the change in Kirchhoff's potential over that in them."""
        return mean_between(self.conductivity_at, self.conductivity_values(), scope, one, other)


def _linear(xp: ArrayModule, first: XpArray, second: XpArray, fraction: XpArray) -> XpArray:
    """The rule of mixtures: the phases conduct side by side."""
    return first + fraction * (second - first)


def _series(xp: ArrayModule, first: XpArray, second: XpArray, fraction: XpArray) -> XpArray:
    """The inverse rule of mixtures: the heat crosses one phase after the other."""
    return 1 / ((1 - fraction) / first + fraction / second)


def _hatta_taya(xp: ArrayModule, first: XpArray, second: XpArray, fraction: XpArray) -> XpArray:
    """Hatta and Taya's equivalent inclusions, for spheres of the second phase in the first."""
    step = second - first
    return first + fraction * step / (1 + (1 - fraction) * step / (3 * first))


def _one_third(xp: ArrayModule, first: XpArray, second: XpArray, fraction: XpArray) -> XpArray:
    side = safe_math.power(xp, fraction, 1 / 3)
    above = (first * second - first**2) * (1 - side + fraction) + first**2
    return above / (second + (first - second) * side)


# Each gives the conductivity from (xp, first's, second's, volume fraction of the second).
RULES: dict[str, Callable[..., XpArray]] = {
    "linear": _linear,
    "series": _series,
    "hatta_taya": _hatta_taya,
    "one_third_power": _one_third,
}


class Mixture(Node):
    """Two materials, with `fraction` the volume fraction of the second.

    ρc mixes linearly. Conductivity follows `rule`: "linear", "series", "hatta_taya" (spheres of
    the second in the first) or "one_third_power".
    """

    first: Material
    second: Material
    fraction: ValueField = quantity("", "space", lower=0.0, upper=1.0)
    rule: str = eqx.field(static=True, default="linear")

    def __check_init__(self) -> None:
        require_choice("The mixing rule", self.rule, RULES)
        if any(isinstance(value, Infinite) for value in self.values()):
            raise InputError("A mixture cannot have conductivity = inf. Give finite ones.")

    @property
    def melts(self) -> bool:
        return self.first.melts or self.second.melts

    def conductivity_values(self) -> list[Value]:
        phases = (self.first, self.second)
        return [*(one for phase in phases for one in phase.conductivity_values()), self.fraction]

    def values(self) -> list[Value]:
        return [*self.first.values(), *self.second.values(), self.fraction]

    def capacity_values(self) -> list[Value]:
        return [*self.first.capacity_values(), *self.second.capacity_values(), self.fraction]

    def conductivity_at(self, scope: Scope) -> XpArray:
        first, second = (phase.conductivity_at(scope) for phase in (self.first, self.second))
        return RULES[self.rule](scope.xp, first, second, scope(self.fraction))

    def density_at(self, scope: Scope) -> XpArray:
        first, second = (phase.density_at(scope) for phase in (self.first, self.second))
        return _linear(scope.xp, first, second, scope(self.fraction))

    def capacity_at(self, scope: Scope) -> XpArray:
        first, second = (phase.capacity_at(scope) for phase in (self.first, self.second))
        return _linear(scope.xp, first, second, scope(self.fraction))

    def mean_capacity(
        self, scope: Scope, one: Float[Array, "n"], other: Float[Array, "n"]
    ) -> Float[Array, "n"]:
        first, second = (
            phase.mean_capacity(scope, one, other) for phase in (self.first, self.second)
        )
        return _linear(jnp, first, second, scope(self.fraction))

    def mean_conductivity(
        self, scope: Scope, one: Float[Array, "n"], other: Float[Array, "n"]
    ) -> Float[Array, "n"]:
        values = self.conductivity_values()
        return mean_between(self.conductivity_at, values, scope, one, other, self.rule == "linear")
