"""A latent heat as a part of the specific heat."""

from diffheat.model.values.fields import ValueField, quantity
from diffheat.model.values.scope import Scope, Varying
from diffheat.numerics.arrays import XpArray


class LatentPeak(Varying):
    """heat / (liquidus - solidus) in J/(kg K) between those two temperatures, and 0 outside."""

    heat: ValueField = quantity("J/kg", "space")
    solidus: ValueField = quantity("T")
    liquidus: ValueField = quantity("T")

    def evaluate(self, scope: Scope) -> XpArray:
        low, high = scope(self.solidus), scope(self.liquidus)
        is_melting = (scope["T"] > low) & (scope["T"] < high)
        height = scope(self.heat) / (high - low)
        # A fit that moves one end past the other must fail there, and not lose the heat.
        return scope.xp.where(high > low, is_melting * height, float("nan"))

    def names(self) -> frozenset[str]:
        return frozenset({"T"})

    def breakpoints(self, variable: str, scope: Scope) -> list[XpArray]:
        return [scope(self.solidus), scope(self.liquidus)] if variable == "T" else []
