"""Materials, and mixtures of two."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.model.node import Node
from diffheat.model.values.base import Scope, Value, quantity
from diffheat.model.values.tables import Table
from diffheat.numerics import safe_math


class Material(Node):
    """Conductivity in W/(m K), density in kg/m³ and specific heat in J/(kg K).

    Each may vary with position and temperature. A steady problem needs only the conductivity.
    """

    conductivity: Value = quantity("W/(m K)", "space T", positive=True)
    density: Value = quantity("kg/m³", "space T", positive=True, default=None)
    specific_heat: Value = quantity("J/(kg K)", "space T", positive=True, default=None)

    def values(self) -> list[Value]:
        return [self.conductivity, self.density, self.specific_heat]

    def capacity_values(self) -> list[Value]:
        return [self.density, self.specific_heat]

    def conductivity_at(self, scope: Scope) -> Any:
        return scope(self.conductivity)

    def capacity_at(self, scope: Scope) -> Any:
        """ρc, in J/(m³ K)."""
        return scope(self.density) * scope(self.specific_heat)

    def mean_capacity(self, scope: Scope, one: jax.Array, other: jax.Array) -> jax.Array:
        """The mean of ρc between two temperatures, each of shape (n,).

        Gauss's rule is applied between each two breakpoints, so that tables are averaged exactly.
        """
        varying = [value for value in self.capacity_values() if "T" in scope.reads(value)]
        if not varying:
            return self.capacity_at(scope)
        straight = len(varying) == 1 and isinstance(varying[0], Table)
        nodes, weights = np.polynomial.legendre.leggauss(1 if straight else 3)
        edges = cut_at_breakpoints(scope, varying, one, other)
        spans = jnp.diff(edges, axis=0)
        temperatures = edges[:-1] + spans * (nodes[:, None, None] + 1) / 2

        def capacity(temperature: jax.Array) -> jax.Array:
            return self.capacity_at(scope.at(T=temperature))

        means = jnp.tensordot(weights / 2, jax.vmap(jax.vmap(capacity))(temperatures), 1)
        if len(means) == 1:
            return means[0]
        apart = jnp.abs(other - one) > 1e-9 * (1 + jnp.abs(one))
        mean = jnp.sum(spans * means, axis=0) / jnp.where(apart, other - one, 1)
        return jnp.where(apart, mean, capacity((one + other) / 2))


def cut_at_breakpoints(
    scope: Scope, values: list[Value], one: jax.Array, other: jax.Array
) -> jax.Array:
    """Edges (pieces + 1, n) in temperature, from `one` to `other` by way of any breakpoints."""
    breakpoints = scope.breakpoints({"T"}, *values)
    if not breakpoints.size:
        return jnp.stack([one, other])
    rising = jnp.sort(jnp.nan_to_num(breakpoints))[:, None]
    inner = jnp.where(
        one <= other,
        safe_math.clip(jnp, rising, one, other),
        safe_math.clip(jnp, rising[::-1], other, one),
    )
    return jnp.concatenate([one[None], inner, other[None]])


def _hatta_taya(xp: Any, first: Any, second: Any, share: Any) -> Any:
    step = second - first
    return first + share * step / (1 + (1 - share) * step / (3 * first))


def _one_third(xp: Any, first: Any, second: Any, share: Any) -> Any:
    side = safe_math.power(xp, share, 1 / 3)
    above = (first * second - first**2) * (1 - side + share) + first**2
    return above / (second + (first - second) * side)


RULES: dict[str, Callable[..., Any]] = {
    "linear": lambda xp, first, second, share: first + share * (second - first),
    "series": lambda xp, first, second, share: 1 / ((1 - share) / first + share / second),
    "hatta_taya": _hatta_taya,
    "one_third_power": _one_third,
}


class Mixture(Node):
    """Two materials, with `fraction` the share of the second by volume.

    ρc mixes linearly. Conductivity follows `rule`: "linear", "series", "hatta_taya" (spheres of
    the second in the first) or "one_third_power".
    """

    first: Material
    second: Material
    fraction: Value = quantity("", "space", lower=0.0, upper=1.0)
    rule: str = eqx.field(static=True, default="linear")

    def __check_init__(self) -> None:
        if self.rule not in list(RULES):
            raise InputError(f"No mixing rule is {self.rule!r}. {suggest(str(self.rule), RULES)}")

    def values(self) -> list[Value]:
        return [*self.first.values(), *self.second.values(), self.fraction]

    def capacity_values(self) -> list[Value]:
        return [*self.first.capacity_values(), *self.second.capacity_values(), self.fraction]

    def conductivity_at(self, scope: Scope) -> Any:
        ends = (phase.conductivity_at(scope) for phase in (self.first, self.second))
        return RULES[self.rule](scope.xp, *ends, scope(self.fraction))

    def capacity_at(self, scope: Scope) -> Any:
        ends = (phase.capacity_at(scope) for phase in (self.first, self.second))
        return RULES["linear"](scope.xp, *ends, scope(self.fraction))

    def mean_capacity(self, scope: Scope, one: jax.Array, other: jax.Array) -> jax.Array:
        ends = (phase.mean_capacity(scope, one, other) for phase in (self.first, self.second))
        return RULES["linear"](jnp, *ends, scope(self.fraction))
