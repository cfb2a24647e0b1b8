"""What happens at a face. A face has a `Temperature`, or any sum of the other three.

`Temperature` is Dirichlet's condition, `Flux` is Neumann's and `Convection` is Robin's.
"""

from typing import ClassVar

from diffheat.model.slots import Node
from diffheat.model.values.fields import ValueField, quantity
from diffheat.model.values.scope import Scope
from diffheat.numerics.arrays import XpArray

STEFAN_BOLTZMANN = 5.670374419e-8  # W/(m² K⁴)


class Condition(Node):
    """One term of a face's boundary condition. Terms add with `+`."""

    label: ClassVar[str]

    def inflow(self, scope: Scope, kelvin: float) -> XpArray:
        """Heat flux into the body in W/m². Adding `kelvin` makes a temperature absolute."""
        raise NotImplementedError

    def is_linear(self, scope: Scope) -> bool:
        """Whether the inflow is a + b T, with b constant in time."""
        raise NotImplementedError

    def __add__(self, other: "Condition") -> tuple["Condition", ...]:
        return (self, other)

    def __radd__(self, others: tuple["Condition", ...]) -> tuple["Condition", ...]:
        return (*others, self)


class Temperature(Condition):
    """A prescribed surface temperature."""

    label: ClassVar[str] = "temperature"
    value: ValueField = quantity("T", "t space")

    def is_linear(self, scope: Scope) -> bool:
        return True


class Flux(Condition):
    """A heat flux in W/m², positive into the body."""

    label: ClassVar[str] = "flux"
    value: ValueField = quantity("W/m²", "t T space")

    def inflow(self, scope: Scope, kelvin: float) -> XpArray:
        return scope(self.value)

    def is_linear(self, scope: Scope) -> bool:
        return scope.is_affine(self.value, "T")


class Convection(Condition):
    """An inflow of coefficient * (ambient - T), with the coefficient in W/(m² K)."""

    label: ClassVar[str] = "convection"
    coefficient: ValueField = quantity("W/(m² K)", "t T space", lower=0.0)
    ambient: ValueField = quantity("T", "t space")

    def inflow(self, scope: Scope, kelvin: float) -> XpArray:
        return scope(self.coefficient) * (scope(self.ambient) - scope["T"])

    def is_linear(self, scope: Scope) -> bool:
        return not scope.reads(self.coefficient) & {"t", "T"}


class Radiation(Condition):
    """An inflow of emissivity * σ * (ambient⁴ - T⁴), in absolute temperatures."""

    label: ClassVar[str] = "radiation"
    emissivity: ValueField = quantity("", "t T space", lower=0.0, upper=1.0)
    ambient: ValueField = quantity("T", "t space")

    def inflow(self, scope: Scope, kelvin: float) -> XpArray:
        outside = scope(self.ambient) + kelvin
        surface = scope["T"] + kelvin
        # The sign keeps the law monotone, so that no iteration finds the root below absolute zero.
        emitted = surface**3 * scope.xp.abs(surface)
        return scope(self.emissivity) * STEFAN_BOLTZMANN * (outside**4 - emitted)

    def is_linear(self, scope: Scope) -> bool:
        return False
