"""Materials, and mixtures of two."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.errors import InputError, suggest
from diffheat.model.node import Node
from diffheat.model.tables import Table
from diffheat.model.values import Scope, Value, quantity
from diffheat.numerics import safe

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Material(Node):
    """Conductivity in W/(m K), density in kg/m³ and specific heat in J/(kg K).

    Each may vary with position and temperature. A steady problem needs only the conductivity.
    """

    conductivity: Value = quantity("W/(m K)", "space T", positive=True)
    density: Value = quantity("kg/m³", "space T", positive=True, default=None)
    specific_heat: Value = quantity("J/(kg K)", "space T", positive=True, default=None)

    def values(self) -> list[Value]:
        return [self.conductivity, self.density, self.specific_heat]

    def conductivity_at(self, scope: Scope) -> Any:
        return scope(self.conductivity)

    def capacity_at(self, scope: Scope) -> Any:
        """ρc, in J/(m³ K)."""
        return scope(self.density) * scope(self.specific_heat)

    def mean_capacity(self, scope: Scope, one: jax.Array, other: jax.Array) -> jax.Array:
        """The mean of ρc between two temperatures, each of shape (n,).

        A table is averaged exactly, so that no step can pass over a narrow peak of latent heat.
        """
        factors = [self.density, self.specific_heat]
        if "T" not in scope.reads(*factors):
            return self.capacity_at(scope)
        for table, rest in (factors, factors[::-1]):
            if isinstance(table, Table) and table.variables == ("T",):
                return table.mean_between(one, other) * _mean(scope, one, other, [rest])
        return _mean(scope, one, other, factors)


def _mean(scope: Scope, one: jax.Array, other: jax.Array, factors: list[Value]) -> jax.Array:
    def product(share: jax.Array) -> jax.Array:
        inside = scope.at(T=one + share * (other - one))
        return jnp.prod(jnp.stack([inside(factor) + 0 * one for factor in factors]), axis=0)

    return jnp.asarray(_WEIGHTS / 2) @ jax.vmap(product)(jnp.asarray((_NODES + 1) / 2))


def _hatta_taya(xp: Any, first: Any, second: Any, share: Any) -> Any:
    step = second - first
    return first + share * step / (1 + (1 - share) * step / (3 * first))


def _one_third(xp: Any, first: Any, second: Any, share: Any) -> Any:
    side = safe.power(xp, share, 1 / 3)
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

    def conductivity_at(self, scope: Scope) -> Any:
        ends = (phase.conductivity_at(scope) for phase in (self.first, self.second))
        return RULES[self.rule](scope.xp, *ends, scope(self.fraction))

    def capacity_at(self, scope: Scope) -> Any:
        ends = (phase.capacity_at(scope) for phase in (self.first, self.second))
        return RULES["linear"](scope.xp, *ends, scope(self.fraction))

    def mean_capacity(self, scope: Scope, one: jax.Array, other: jax.Array) -> jax.Array:
        ends = (phase.mean_capacity(scope, one, other) for phase in (self.first, self.second))
        return RULES["linear"](jnp, *ends, scope(self.fraction))
