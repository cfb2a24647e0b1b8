"""Values that state an idealisation, and carry a finite number that stands in for it.

`model/idealisations.py` sets that number to suit each solve.
"""

import math

from diffheat.model.values.fields import ValueLike, as_value
from diffheat.model.values.scope import Scope, Value, Varying
from diffheat.numerics.arrays import Scalar, XpArray


class StandIn(Varying):
    number: Scalar = 1.0

    def evaluate(self, scope: Scope) -> XpArray:
        return scope(self.number)


class Infinite(StandIn):
    """The thickness of a layer with no far face, or the conductivity of a lumped layer."""

    def __float__(self) -> float:
        return math.inf


class SteadyStart(StandIn):
    """The steady state of the first boundary values. Its number is a temperature typical of it."""


def as_value_or_infinite(given: ValueLike | None, unit: str) -> Value:
    value = as_value(given, unit)
    return Infinite() if type(value) is float and value == math.inf else value
