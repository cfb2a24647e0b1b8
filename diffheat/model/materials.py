"""Materials, and mixtures of two."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.errors import InputError
from diffheat.model.slots import Node
from diffheat.model.values.fields import OptionalValueField, ValueField, quantity
from diffheat.model.values.scope import Scope, Value
from diffheat.model.values.stand_ins import Infinite, as_value_or_infinite
from diffheat.model.values.tables import Table
from diffheat.numerics import safe_math
from diffheat.numerics.arrays import ArrayModule, XpArray
from diffheat.validation import require_choice

# Between two temperatures that are relatively nearer than this, a mean is the value at the middle:
# the quotient would be rounding over rounding.
_SAME_TEMPERATURE = 1e-9


class Material(Node):
    """Conductivity in W/(m K), density in kg/m³ and specific heat in J/(kg K).

    Each may vary with position and temperature. A steady problem needs only the conductivity.
    An infinite one makes a lumped layer. `diffusivity`, in m²/s, may take its place: k = α ρ c.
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

    def __check_init__(self) -> None:
        if self.conductivity is None and self.diffusivity is None:
            raise InputError("conductivity is missing. Add it, or a diffusivity.")
        if self.conductivity is not None and self.diffusivity is not None:
            raise InputError("There is both a conductivity and a diffusivity. Give only one.")
        if self.diffusivity is not None and any(one is None for one in self.capacity_values()):
            raise InputError(
                "A diffusivity needs a density and a specific_heat, which make a conductivity of "
                "it. Where no flux, loss or other layer sets a scale, rough values will do."
            )

    def values(self) -> list[Value]:
        transport = self.conductivity if self.diffusivity is None else self.diffusivity
        return [transport, self.density, self.specific_heat]

    def capacity_values(self) -> list[Value]:
        return [self.density, self.specific_heat]

    def conductivity_at(self, scope: Scope) -> XpArray:
        if self.diffusivity is None:
            return scope(self.conductivity)
        return scope(self.diffusivity) * self.capacity_at(scope)

    def density_at(self, scope: Scope) -> XpArray:
        return scope(self.density)

    def capacity_at(self, scope: Scope) -> XpArray:
        """ρc, in J/(m³ K)."""
        return scope(self.density) * scope(self.specific_heat)

    def mean_capacity(
        self, scope: Scope, one: Float[Array, "n"], other: Float[Array, "n"]
    ) -> Float[Array, "n"]:
        """The mean of ρc between two temperatures: the change in enthalpy over that in temperature.

        Gauss's rule is applied between each two breakpoints, so that tables are averaged exactly.
        """
        varying = [value for value in self.capacity_values() if "T" in scope.reads(value)]
        if not varying:
            return self.capacity_at(scope)
        straight = len(varying) == 1 and isinstance(varying[0], Table)
        nodes, weights = np.polynomial.legendre.leggauss(1 if straight else 3)
        edges = cut_at_breakpoints(scope, varying, one, other)
        spans = jnp.diff(edges, axis=0)
        temperatures = edges[None, :-1] + spans[None] * (nodes[:, None, None] + 1) / 2

        def capacity(temperature: Array) -> Array:
            return self.capacity_at(scope.at(T=temperature))

        means = jnp.tensordot(weights / 2, jax.vmap(jax.vmap(capacity))(temperatures), 1)
        if len(means) == 1:
            return means[0]
        apart = jnp.abs(other - one) > _SAME_TEMPERATURE * (1 + jnp.abs(one))
        mean = jnp.sum(spans * means, axis=0) / jnp.where(apart, other - one, 1)
        return jnp.where(apart, mean, capacity((one + other) / 2))


def cut_at_breakpoints(
    scope: Scope, values: list[Value], one: Float[Array, "n"], other: Float[Array, "n"]
) -> Float[Array, "edges n"]:
    """Edges in temperature, from `one` to `other` by way of any breakpoints."""
    breakpoints = scope.breakpoints({"T"}, *values)
    if not breakpoints.size:
        return jnp.stack([one, other])
    rising = jnp.sort(jnp.nan_to_num(breakpoints))[:, None]
    first, last = one[None], other[None]
    upward = safe_math.clip(jnp, rising, first, last)
    downward = safe_math.clip(jnp, rising[::-1], last, first)
    return jnp.concatenate([first, jnp.where(first <= last, upward, downward), last])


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
