"""A value against one of its variables, with the others held: to sample, or to put bounds on."""

from collections.abc import Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.slots import Node
from diffheat.model.values.callables import Function, Snapshot
from diffheat.model.values.formulas import Formula, parse_formula, polynomial_degree
from diffheat.model.values.scope import Scope, Value
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar
from diffheat.numerics.enclosure import Enclosure, enclose
from diffheat.numerics.jax_tools import remembered
from diffheat.numerics.stored_programs import compiled
from diffheat.numerics.survey import Survey, survey

# Intervals are enclosed this many at a time, so that one size is compiled.
_CHUNK = 4096
# A polynomial in temperature of this degree, as handbooks give, has no room for a narrow peak.
_GENTLE_DEGREE = 4
_Points = TypeVar("_Points", np.ndarray, jax.Array)


def may_hide(scope: Scope, variables: frozenset[str] | set[str], *values: Value) -> bool:
    """Whether the values can do something along `variables` that their breakpoints do not show."""

    def hides(value: Value, name: str) -> bool:
        if isinstance(value, Formula):
            if (
                name == "T"
                and polynomial_degree(parse_formula(value.text), name, scope) <= _GENTLE_DEGREE
            ):
                return False
            # A straight line in a table or a pulse has no features but theirs.
            carriers = [one for one in value.names() if name in scope.reads(Formula(one))]
            return len(carriers) > 1 or any(not value.is_affine(one, scope) for one in carriers)
        return isinstance(value, Function | Snapshot) and name in scope.reads(value)

    return any(hides(value, name) for value in scope.reached(*values) for name in variables)


class Curve(Node):
    """A value against the `variables`, which move together, and summed over any held places.

    It is a pytree of only what the value reads, so that what is found of it can be remembered.
    """

    value: Value
    parameters: Mapping[str, Value]
    held: Mapping[str, AnyArray]
    extent: Mapping[str, tuple[Scalar, Scalar]]
    origin: Scalar | None
    variables: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, value: Value, scope: Scope, *variables: str) -> "Curve":
        """`scope` holds the other variables, each one number or one for each of a few places."""
        reads = scope.reads(value)
        parameters = {name: one for name, one in scope.parameters.items() if name in reads}
        held = {name: at for name, at in scope.variables.items() if name in reads - set(variables)}
        return cls(value, parameters, held, dict(scope.extent), scope.origin, variables)

    def _scope(self, xp: ArrayModule) -> Scope:
        return Scope(self.parameters, xp, self.held, self.extent, self.origin)

    @property
    def may_hide(self) -> bool:
        return may_hide(self._scope(np), set(self.variables), self.value)

    def knots(self, ends: np.ndarray) -> np.ndarray:
        """Two ends, and its breakpoints between them."""
        breakpoints = self._scope(np).breakpoints(set(self.variables), self.value)
        return np.union1d(ends, np.clip(np.nan_to_num(breakpoints), *ends))

    def at(self, x: _Points, xp: ArrayModule = jnp) -> _Points:
        scope = self._scope(xp)
        places = max(map(np.size, self.held.values()), default=1)
        if places == 1:
            return scope.at(**dict.fromkeys(self.variables, x))(self.value) + xp.zeros_like(x)
        values = scope.at(**dict.fromkeys(self.variables, x[..., None]))(self.value)
        # Unequal weights, so that a value which is odd about the middle does not cancel.
        return (values + xp.zeros((*x.shape, places))) @ np.linspace(1.0, 0.4, places)

    def sample(self, x: np.ndarray) -> np.ndarray:
        """On the host, with 0 where it is undefined."""
        return np.nan_to_num(self.at(x, np), nan=0.0, posinf=0.0, neginf=0.0)

    def enclose(self, low: jax.Array, high: jax.Array) -> Enclosure:
        """Over one interval."""
        return enclose(self.at, low, high)

    def survey(self, knots: np.ndarray) -> Survey:
        """Between sorted knots, which include its breakpoints. Its numbers must be concrete."""
        return _survey(self, knots)


@compiled
def _deviations(curve: Curve, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    found = jax.vmap(curve.enclose)(low, high)
    defined = jnp.isfinite(jax.vmap(curve.at)(low))
    return jnp.where(defined, found.deviation, 0.0), found.may_jump


@remembered
def _survey(curve: Curve, knots: np.ndarray) -> Survey:
    def bound(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = (np.pad(x, (0, -len(x) % _CHUNK), "edge").reshape(-1, _CHUNK) for x in (low, high))
        with jax.core.eval_context():  # concrete, even inside a caller's jit
            found = [_deviations(curve, *pair) for pair in zip(*rows, strict=True)]
        deviation, may_jump = (np.concatenate(part) for part in zip(*found, strict=True))
        return deviation[: len(low)], may_jump[: len(low)]

    with np.errstate(all="ignore"):
        return survey(curve.sample, bound if curve.may_hide else None, knots)
