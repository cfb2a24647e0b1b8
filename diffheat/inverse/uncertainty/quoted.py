"""The figures that are quoted of a function, its peak and its integral, with their errors."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.objective.prior import trapezoid_weights

_NEAR_BOUND = 0.05
_TIMES_SECONDS = {"W/m²": "J/m²", "W/m³": "J/m³", "W/m": "J/m", "W": "J", "": "s"}


def integral_unit(unit: str) -> str:
    return _TIMES_SECONDS.get(unit, f"{unit}·s")


@dataclasses.dataclass(frozen=True)
class Figures:
    """Of the function `block` at the coordinates `u`. Only what is `determined` has a peak."""

    block: Block
    u: Float[np.ndarray, "size"]
    determined: Bool[np.ndarray, "size"]

    @classmethod
    def of(cls, block: Block, x: np.ndarray, undetermined: Bool[np.ndarray, "*shape"]) -> Self:
        """A value that a bound holds is undetermined as a coordinate, but may well be the peak."""
        values = block.values(x).ravel()
        gaps = np.abs(values[:, None] - block.scale.bounds).min(axis=1)
        return cls(
            block, x[block.span], ~undetermined.ravel() | (gaps < _NEAR_BOUND * np.abs(values))
        )

    @property
    def _values(self) -> Float[np.ndarray, "size"]:
        return self.block.scale.value(self.u)

    @property
    def peak_index(self) -> int:
        """That of the determined value that is farthest from zero."""
        return int(np.argmax(np.where(self.determined, np.abs(self._values), -1)))

    def gradients(self) -> Mapping[str, Float[np.ndarray, "size"]]:
        """Each figure that the function has is this, times its values."""
        found = {}
        if self.determined.any():
            found["peak"] = np.eye(1, len(self.u), self.peak_index)[0]
        if self.block.of == ("time",):
            found["integral"] = trapezoid_weights(self.block.axis)
        return found

    def value(self, name: str) -> float:
        return float(self.gradients()[name] @ self._values)

    def changes(self, name: str, moves: Float[np.ndarray, "size k"]) -> Float[np.ndarray, "k"]:
        """To first order in some `moves` of the coordinates."""
        return (self.gradients()[name] * self.block.scale.slope(self.u)) @ moves

    def variance(
        self, name: str, draws: Float[np.ndarray, "size draws"], variance: Float[np.ndarray, "size"]
    ) -> float:
        """The mean squared error, from `draws` of the coordinates' error and their `variance`.

        The true peak may be at another place, and is no surer than the band is at this one.
        """
        if name != "peak":
            return float(np.mean(self.changes(name, draws) ** 2))
        index = self.peak_index
        slope = self.block.scale.slope(self.u)
        drawn = np.sign(self._values[index]) * (self._values[:, None] + slope[:, None] * draws)
        errors = drawn[self.determined].max(axis=0) - np.abs(self._values[index])
        return float(np.maximum(np.mean(errors**2), slope[index] ** 2 * variance[index]))
