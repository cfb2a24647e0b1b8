"""What is assumed of an unknown function: that it, or its slope, is a random walk."""

import dataclasses

import numpy as np

from diffheat.inverse.objective.parameters import Block


@dataclasses.dataclass(frozen=True)
class Prior:
    """The penalty |rows(u)|² / λ, where λ is the freedom that the function is given.

    u has one row for each of the `knots` along the first axis, and a column for each point along
    a face. Of order 1 its steps are independent, and of order 2 the steps of its slope; their
    variance is λ times their length times their weight. Neighbouring columns move together.
    """

    block: Block
    knots: np.ndarray
    order: int
    weights: np.ndarray | float = 1.0
    restraint: np.ndarray | float = 1.0
    """A further factor on each step's variance, which holds u still where the data mislead."""

    @property
    def axis(self) -> np.ndarray:
        return np.asarray(self.block.points[0])[self.knots]

    @property
    def width(self) -> int:
        return self.block.size // self.block.shape[0]

    @property
    def rank(self) -> int:
        free = 1 if self.block.is_history else self.order
        return len(self.knots) * self.width - free

    def take(self, x: np.ndarray) -> np.ndarray:
        """u, from the whole vector."""
        return x[self.block.span].reshape(-1, self.width)[self.knots]

    def expand(self, u: np.ndarray) -> np.ndarray:
        """The block's entries (size, c) from columns of u, shape (knots, width, c)."""
        full = np.asarray(self.block.points[0])
        if len(self.knots) < len(full):
            left = np.clip(np.searchsorted(self.axis, full) - 1, 0, len(self.knots) - 2)
            share = ((full - self.axis[left]) / np.diff(self.axis)[left])[:, None, None]
            u = u[left] + share * (u[left + 1] - u[left])
        return u.reshape(self.block.size, -1)

    def mixing(self) -> np.ndarray:
        """The Cholesky factor of the columns' correlation: Matérn 3/2 over half their range."""
        if self.width == 1:
            return np.ones((1, 1))
        points = np.asarray(self.block.points[1])
        distance = np.sqrt(3) * np.abs(points[:, None] - points) / (np.ptp(points) / 2)
        return np.linalg.cholesky((1 + distance) * np.exp(-distance) + 1e-9 * np.eye(self.width))

    def _deviations(self) -> np.ndarray:
        lengths = np.diff(self.axis)
        if self.order == 2:  # the first slope is as free as the slope is over the whole axis
            lengths[0] = np.ptp(self.axis)
        return np.sqrt(lengths * self.weights * self.restraint)

    def _first_deviation(self) -> float:
        """At the first knot the columns differ as much as they may wander over the whole axis."""
        return float(np.ptp(self.axis) ** (self.order - 0.5)) * (self.width > 1)

    def steps(self, u: np.ndarray) -> np.ndarray:
        """The steps of u (knots, width, c), or of its slope. A history's first is from 0."""
        steps = np.diff(u, axis=0)
        if self.order == 1:
            return steps
        slopes = steps / np.diff(self.axis)[:, None, None]
        return np.diff(
            slopes, axis=0, prepend=0 * slopes[:1] if self.block.is_history else slopes[:1]
        )

    def rows(self, u: np.ndarray) -> np.ndarray:
        """The whitened steps (rows, c) of columns of u, shape (knots, width, c)."""
        rows = self.steps(u) / self._deviations()[:, None, None]
        if self.width == 1:
            return rows[:, 0]
        unmix = np.linalg.inv(self.mixing())
        level = unmix.sum(axis=1) / np.linalg.norm(unmix.sum(axis=1))
        first = (
            (np.eye(self.width) - np.outer(level, level)) @ unmix @ u[0] / self._first_deviation()
        )
        return np.concatenate([first, (unmix @ rows).reshape(-1, u.shape[2])])

    def penalty(self, x: np.ndarray) -> float:
        return float(np.sum(self.rows(self.take(x)[:, :, None]) ** 2))

    def walk(self) -> tuple[np.ndarray, np.ndarray]:
        """The deviations of u's own noise and of its slope's at λ = 1, each (knots, width)."""
        both = np.zeros((2, len(self.knots), self.width))
        both[self.order - 1, 1:] = self._deviations()[:, None]
        both[0, 0] = self._first_deviation()
        return both[0], both[1]

    def bend(self) -> np.ndarray:
        """A smooth u, on which data and penalty are compared to find the scale of λ."""
        share = (self.axis - self.axis[0]) / np.ptp(self.axis)
        return np.repeat(np.cos(np.pi * share)[:, None], self.width, axis=1)

    def restrained(self, drive: np.ndarray) -> "Prior":
        """Hold u still where `drive`, given at every sample, is under 1."""
        least = np.minimum(drive[self.knots][1:], drive[self.knots][:-1])
        return dataclasses.replace(self, restraint=np.clip(least, 0.1, 1) ** 6)

    def sharpened(self, x: np.ndarray) -> "Prior":
        """Weights that gather the change where `x` changes most, which leads to jumps."""
        rates = np.linalg.norm(self.steps(self.take(x)[:, :, None])[:, :, 0], axis=1)
        rates = rates / np.diff(self.axis)
        squares = (rates / max(rates.max(), 1e-300)) ** 2
        # A little spills to the neighbours, so that a jump can still move.
        weights = np.convolve(squares, [0.05, 1, 0.05])[1:-1] + 1e-6
        return dataclasses.replace(self, weights=weights / weights.mean())
