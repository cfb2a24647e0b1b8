"""Laws of conduction. All are one family: in the Laplace domain q = -k m(s) grad T, with

    m(s) = (1 + δ s) / (1 + (τ s)^α),

τ the relaxation time, δ the gradient lag and α the order. The memory is empty at the start.

A new law goes in this file, as a direct subclass of `Law` above `LAWS`. It provides:

- `kind`, its name in case files and comparisons;
- a `quantity` field for each of its numbers, which can then be read from a case and fitted;
- `lags`, which gives τ, δ and α from those fields;
- `is_fractional = True`, if α may differ from 1.

No solver names a law: each reads only the members of `Law`. Export the class in
`diffheat/__init__.py`. `compare` tries every law in `LAWS`. It needs a field called
`relaxation_time`, and one not named as in `Lags` needs trials in `inverse/compare/law_search.py`.
"""

from typing import ClassVar, NamedTuple

from diffheat.model.slots import Node
from diffheat.model.values.fields import ValueField, quantity
from diffheat.model.values.scope import Scope
from diffheat.numerics import safe_math
from diffheat.numerics.arrays import XpArray


class Lags(NamedTuple):
    """τ and δ, in s, and α."""

    relaxation_time: XpArray
    gradient_lag: XpArray
    order: XpArray


class Law(Node):
    """All that the solvers and the inverse methods ask of a law of conduction."""

    kind: ClassVar[str]
    has_lag: ClassVar[bool] = True
    """Whether the flux depends on the past, so that heat may travel as a wave."""
    is_fractional: ClassVar[bool] = False
    """Whether α may differ from 1, so that the whole past must be kept."""

    def lags(self, scope: Scope) -> Lags:
        raise NotImplementedError

    def factor(self, s: XpArray, scope: Scope) -> XpArray:
        """m(s), for complex s in 1/s off the negative real axis."""
        tau, delta, alpha = self.lags(scope)
        if self.is_fractional:
            memory = safe_math.power(scope.xp, tau, alpha) * scope.xp.exp(alpha * scope.xp.log(s))
        else:
            memory = tau * s
        return (1 + delta * s) / (1 + memory)


class Fourier(Law):
    """q = -k grad T."""

    kind: ClassVar[str] = "fourier"
    has_lag: ClassVar[bool] = False

    def lags(self, scope: Scope) -> Lags:
        return Lags(scope(0.0), scope(0.0), scope(1.0))


class Cattaneo(Law):
    """q + τ dq/dt = -k grad T, with the relaxation time τ in s."""

    kind: ClassVar[str] = "cattaneo"
    relaxation_time: ValueField = quantity("s", lower=0.0)

    def lags(self, scope: Scope) -> Lags:
        return Lags(scope(self.relaxation_time), scope(0.0), scope(1.0))


class DualPhaseLag(Law):
    """q + τ dq/dt = -k (grad T + δ d(grad T)/dt), with the gradient lag δ in s."""

    kind: ClassVar[str] = "dual_phase_lag"
    relaxation_time: ValueField = quantity("s", lower=0.0)
    gradient_lag: ValueField = quantity("s", lower=0.0)

    def lags(self, scope: Scope) -> Lags:
        return Lags(scope(self.relaxation_time), scope(self.gradient_lag), scope(1.0))


class Fractional(Law):
    """q + τ^α D^α q = -k grad T, with Caputo's derivative of order 0 < α <= 1."""

    kind: ClassVar[str] = "fractional"
    is_fractional: ClassVar[bool] = True
    relaxation_time: ValueField = quantity("s", lower=0.0)
    order: ValueField = quantity("", positive=True, upper=1.0)

    def lags(self, scope: Scope) -> Lags:
        return Lags(scope(self.relaxation_time), scope(0.0), scope(self.order))


LAWS: dict[str, type[Law]] = {law.kind: law for law in Law.__subclasses__()}
