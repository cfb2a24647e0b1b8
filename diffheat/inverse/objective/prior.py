"""What is assumed of an unknown function: that it, or its slope, is a random walk.

A method minimises |residuals|² + α |L u|², where L takes differences of the function u. The
regularisation weight α is 1 / λ, where λ is the prior variance of the walk over that of the noise.
Tikhonov's method works with α, and its users set it as `strength`. The Kalman method works with
log λ, the log prior variance, and its users set α in physical units as `smoothing`.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block

LogVariances: TypeAlias = Float[np.ndarray, "priors"]
"""log λ, the log prior variance, of each unknown function."""

# The entries of a dense Jacobian are limited (to 320 MB), and with them the histories' knots.
_DENSE_ENTRIES = 4e7
_FEWEST_DENSE_KNOTS = 20
# Added to a correlation matrix, so that it has a Cholesky factor however close its points are.
_JITTER = 1e-9
# A restrained step's variance falls with this power of the drive, down to that at the least drive.
_RESTRAINT_POWER = 6
_LEAST_DRIVE = 0.1
# In sharpening, this much of a step's weight spills to its neighbours, so that a jump can move.
_SPILL = 0.05
# Beside a largest weight of 1. No step is ever forbidden altogether.
_LEAST_WEIGHT = 1e-6


def trapezoid_weights(axis: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
    """The length that each point stands for in the trapezoidal rule."""
    return np.convolve(np.diff(axis), [0.5, 0.5])


def default_order(block: Block) -> int:
    """A history may turn abruptly, so its slope is penalised; of others, the curvature."""
    return 1 if block.is_history else 2


@dataclasses.dataclass(frozen=True)
class Prior:
    """The penalty |rows(u)|² / λ on one function.

    u has one row for each of the `knots` along the first axis, and a column for each point along
    a face. Of order 1 its steps are independent, and of order 2 the steps of its slope; their
    variance is λ times their length times their weight. Neighbouring columns move together.
    Order 0, which penalises u itself, has only `differences`.
    """

    block: Block
    knots: Int[np.ndarray, "knots"]
    order: int
    weights: Float[np.ndarray, "steps"] | float = 1.0
    restraint: Float[np.ndarray, "steps"] | float = 1.0
    """A further factor on each step's variance, which holds u still where the data mislead."""

    @classmethod
    def at_every_point(cls, block: Block, order: int) -> Self:
        return cls(block, np.arange(block.length), order)

    @property
    def axis(self) -> Float[np.ndarray, "knots"]:
        points = np.asarray(self.block.axis)
        return points[self.knots] if self.is_thinned else points

    @property
    def width(self) -> int:
        """The number of points along the face, or 1."""
        return self.block.width

    @property
    def size(self) -> int:
        """The number of entries of u."""
        return len(self.knots) * self.width

    @property
    def rank(self) -> int:
        """That of the penalty. It leaves free a history's level, and a polynomial of others."""
        unpenalised = 1 if self.block.is_history else self.order
        return self.size - unpenalised

    @property
    def is_thinned(self) -> bool:
        return len(self.knots) < self.block.length

    def thinned(self, most: int) -> Self:
        """With at most so many knots, spread evenly over the block's points."""
        count = self.block.length
        knots = np.linspace(0, count - 1, min(count, most)).round().astype(int)
        return dataclasses.replace(self, knots=knots)

    def take(self, x: Vector) -> Float[np.ndarray, "knots width"]:
        """u, from the whole vector."""
        return x[self.block.span].reshape(-1, self.width)[self.knots]

    def _identity(self) -> Float[np.ndarray, "knots width coefficients"]:
        return np.eye(self.size).reshape(-1, self.width, self.size)

    def hat_functions(self) -> Float[np.ndarray, "entries coefficients"]:
        """The matrix that interpolates u linearly to all the entries of the block."""
        u = self._identity()
        if self.is_thinned:
            points = np.asarray(self.block.axis)
            left = np.clip(np.searchsorted(self.axis, points) - 1, 0, len(self.knots) - 2)
            fraction = ((points - self.axis[left]) / np.diff(self.axis)[left])[:, None, None]
            u = u[left] + fraction * (u[left + 1] - u[left])
        return u.reshape(self.block.size, -1)

    def mixing(self) -> Float[np.ndarray, "width width"]:
        """The Cholesky factor of the columns' correlation: Matérn 3/2 over half their range."""
        if self.width == 1:
            return np.ones((1, 1))
        points = np.asarray(self.block.points[1])
        distance = np.sqrt(3) * np.abs(points[:, None] - points) / (np.ptp(points) / 2)
        correlation = (1 + distance) * np.exp(-distance)
        return np.linalg.cholesky(correlation + _JITTER * np.eye(self.width))

    def _deviations(self) -> Float[np.ndarray, "steps"]:
        lengths = np.diff(self.axis)
        if self.order == 2:  # the first slope is as free as the slope is over the whole axis
            lengths[0] = np.ptp(self.axis)
        return np.sqrt(lengths * self.weights * self.restraint)

    def _first_deviation(self) -> float:
        """At the first knot the columns differ as much as they may wander over the whole axis."""
        return float(np.ptp(self.axis) ** (self.order - 0.5)) if self.width > 1 else 0.0

    def _steps(
        self, u: Float[np.ndarray, "knots width columns"]
    ) -> Float[np.ndarray, "steps width columns"]:
        """The steps of u, or of its slope. A history's first slope is a step from 0."""
        steps = np.diff(u, axis=0)
        if self.order == 1:
            return steps
        slopes = steps / np.diff(self.axis)[:, None, None]
        before = 0 * slopes[:1] if self.block.is_history else slopes[:1]
        return np.diff(slopes, axis=0, prepend=before)

    def rows(
        self, u: Float[np.ndarray, "knots width columns"]
    ) -> Float[np.ndarray, "rows columns"]:
        """The whitened steps, which at λ = 1 are independent and of variance 1."""
        rows = self._steps(u) / self._deviations()[:, None, None]
        if self.width == 1:
            return rows[:, 0]
        unmix = np.linalg.inv(self.mixing())
        level = unmix.sum(axis=1) / np.linalg.norm(unmix.sum(axis=1))
        without_level = np.eye(self.width) - np.outer(level, level)
        first = without_level @ unmix @ u[0] / self._first_deviation()
        return np.concatenate([first, (unmix @ rows).reshape(-1, u.shape[2])])

    def matrix(self) -> Float[np.ndarray, "rows coefficients"]:
        """`rows` as a matrix."""
        return self.rows(self._identity())

    def penalty(self, x: Vector) -> float:
        """At λ = 1."""
        return float(np.sum(self.rows(self.take(x)[:, :, None]) ** 2))

    def log_determinant(self, log_variance: float) -> float:
        """Of the prior's covariance, less a constant that depends on the knots alone."""
        rows = len(self.knots) - 1
        factors = np.broadcast_to(self.weights * self.restraint, rows)
        # Of a function of order 2 that is no history, the first step has no penalty.
        penalised = factors if self.block.is_history else factors[self.order - 1 :]
        return float(self.rank * log_variance + self.width * np.log(penalised).sum())

    def differences(self) -> Float[np.ndarray, "rows coefficients"]:
        """Tikhonov's L, with |L u|² = ∫ (dⁿu/dtⁿ)² dt, in physical units if the scale is linear.

        Unlike `matrix`, it assumes nothing of the first knot.
        """
        axis = self.axis
        rows = np.eye(len(self.knots))
        lengths = trapezoid_weights(axis)
        for _ in range(self.order):
            lengths = np.diff(axis)
            axis = (axis[1:] + axis[:-1]) / 2
            rows = np.diff(rows, axis=0) / lengths[:, None]
        scale = self.block.scale
        rows *= np.sqrt(lengths)[:, None] * (scale.size if scale.is_linear else 1)
        return np.kron(rows, np.linalg.inv(self.mixing()))

    def walk(self) -> Float[np.ndarray, "2 knots width"]:
        """The deviations of u's own process noise, and of its slope's, at λ = 1."""
        both = np.zeros((2, len(self.knots), self.width))
        both[self.order - 1, 1:] = self._deviations()[:, None]
        both[0, 0] = self._first_deviation()
        return both

    def half_cosine(self) -> Float[np.ndarray, "knots width"]:
        """A smooth u, on which data and penalty are compared to find the scale of λ."""
        fraction = (self.axis - self.axis[0]) / np.ptp(self.axis)
        return np.repeat(np.cos(np.pi * fraction)[:, None], self.width, axis=1)

    def restrained(self, drive: Float[np.ndarray, "times"]) -> Self:
        """Hold u still where `drive` is under 1."""
        least = np.minimum(drive[self.knots][1:], drive[self.knots][:-1])
        restraint = np.clip(least, _LEAST_DRIVE, 1) ** _RESTRAINT_POWER
        return dataclasses.replace(self, restraint=restraint)

    def sharpened(self, x: Vector) -> Self:
        """Weights that gather the change where `x` changes most, which leads to jumps.

        This is one step of iteratively reweighted least squares.
        """
        rates = np.linalg.norm(self._steps(self.take(x)[:, :, None])[:, :, 0], axis=1)
        rates = rates / np.diff(self.axis)
        squares = (rates / max(rates.max(), 1e-300)) ** 2
        weights = np.convolve(squares, [_SPILL, 1, _SPILL])[1:-1] + _LEAST_WEIGHT
        return dataclasses.replace(self, weights=weights / weights.mean())


def dense_priors(misfit: Misfit, orders: Sequence[int | None], points: int) -> list[Prior]:
    """Priors for a method that forms the Jacobian, with about `points` for all the histories.

    An order of None stands for the default.
    """
    histories = [block for block in misfit.functions if block.is_history]
    widths = sum(block.width for block in histories)
    affordable = int(min(points, _DENSE_ENTRIES / len(misfit.fitted)))
    most = max(affordable // max(widths, 1), _FEWEST_DENSE_KNOTS)
    priors = []
    for block, given in zip(misfit.functions, orders, strict=True):
        order = default_order(block) if given is None else given
        prior = Prior.at_every_point(block, min(order, block.length - 1))
        priors.append(prior.thinned(most) if block.is_history else prior)
    return priors
