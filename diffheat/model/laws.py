"""Laws of conduction. All are one family: in the Laplace domain q = -k m(s) grad T, with

m(s) = (1 + δ s) / (1 + (τ s)^α),

τ the relaxation time, δ the gradient lag and α the order. The memory is empty at the start.
"""

from typing import Any, ClassVar, NamedTuple

from diffheat.model.node import Node
from diffheat.model.values.base import Scope, Value, quantity
from diffheat.numerics import safe_math


class Lags(NamedTuple):
    relaxation_time: Any
    gradient_lag: Any
    order: Any


class Law(Node):
    """A law of conduction. `kind` is its name in a case file."""

    kind: ClassVar[str]
    has_lag: ClassVar[bool] = True
    """Whether the flux depends on the past, so that heat may travel as a wave."""
    is_fractional: ClassVar[bool] = False

    def lags(self, scope: Scope) -> Lags:
        """The three numbers of the family; a law without one has Fourier's."""
        fourier = Lags(0.0, 0.0, 1.0)._asdict()
        return Lags(*(scope(getattr(self, name, value)) for name, value in fourier.items()))

    def factor(self, s: Any, scope: Scope) -> Any:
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


class Cattaneo(Law):
    """q + τ dq/dt = -k grad T, with the relaxation time τ in s."""

    kind: ClassVar[str] = "cattaneo"
    relaxation_time: Value = quantity("s", lower=0.0)


class DualPhaseLag(Law):
    """q + τ dq/dt = -k (grad T + δ d(grad T)/dt), with the gradient lag δ in s."""

    kind: ClassVar[str] = "dual_phase_lag"
    relaxation_time: Value = quantity("s", lower=0.0)
    gradient_lag: Value = quantity("s", lower=0.0)


class Fractional(Law):
    """q + τ^α D^α q = -k grad T, with Caputo's derivative of order 0 < α <= 1."""

    kind: ClassVar[str] = "fractional"
    is_fractional: ClassVar[bool] = True
    relaxation_time: Value = quantity("s", lower=0.0)
    order: Value = quantity("", positive=True, upper=1.0)


LAWS: dict[str, type[Law]] = {law.kind: law for law in Law.__subclasses__()}
