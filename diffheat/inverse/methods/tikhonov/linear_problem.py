"""Tikhonov's loss over the whole record, |residuals|² + α ∫ (dⁿu/dtⁿ)² dt, near one point."""

import copy
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from diffheat.inverse.methods.base import Task
from diffheat.inverse.methods.tikhonov.gsvd import Ridge, RidgeTerms
from diffheat.inverse.objective.jacobian import Jacobian, Residuals, Vector, consecutive_slices
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.prior import Prior

# Under a guess of no flux, a property's column is rounding, and must not move it. So a bounded
# number is damped by this fraction of |residuals|.
_DAMPING = 1e-4
# Keeps the residual degrees of freedom positive when the fit interpolates.
_LEAST_RESIDUAL_FREEDOM = 1e-3


class Penalty:
    """The coefficients of the problem, the numbers and each function's knots, and |L u|² on them.

    Attributes:
        basis: the change of the vector for each coefficient, shape (unknowns, coefficients).
        entries: the place of each coefficient in the vector.
        columns: the place of each function among the coefficients.
        relative_weights: each function's α over that of the first.
    """

    def __init__(self, misfit: Misfit, guess: Vector, priors: Sequence[Prior]) -> None:
        self.misfit = misfit
        self.guess = guess
        self.priors = priors
        numbers = len(misfit.numbers)
        self.basis: np.ndarray = block_diag(np.eye(numbers), *(p.hat_functions() for p in priors))
        knots = [prior.take(np.arange(misfit.size)).ravel() for prior in priors]
        self.entries = np.concatenate([np.arange(numbers), *knots])
        self.columns = consecutive_slices([prior.size for prior in priors], start=numbers)
        self.relative_weights: np.ndarray = np.ones(len(priors))
        self._differences = [prior.differences() for prior in priors]

    @property
    def matrix(self) -> Float[np.ndarray, "rows coefficients"]:
        """L."""
        pairs = zip(self.relative_weights, self._differences, strict=True)
        parts = [np.sqrt(weight) * differences for weight, differences in pairs]
        return block_diag(np.zeros((0, len(self.misfit.numbers))), *parts)

    @property
    def orders(self) -> dict[str, int]:
        """As settings: the first function's order, and that of any other that differs."""
        first = self.priors[0].order
        others = {f"{one.block.path}.order": one.order for one in self.priors if one.order != first}
        return {"order": first, **others}

    def position(self, x: Vector) -> Float[np.ndarray, "coefficients"]:
        """The coefficients of `x` less the guess, toward which order 0 pulls."""
        return (x - self.guess)[self.entries]

    def __call__(self, x: Vector) -> float:
        return float(np.sum((self.matrix @ self.position(x)) ** 2))

    def stiffest(
        self, jacobian: Float[np.ndarray, "readings coefficients"]
    ) -> Float[np.ndarray, "priors"]:
        """For each function, the α that leaves it about one degree of freedom."""
        found = []
        for prior, own, part in zip(self.priors, self.columns, self._differences, strict=True):
            trial = prior.half_cosine().ravel()
            found.append(np.sum((jacobian[:, own] @ trial) ** 2) / np.sum((part @ trial) ** 2))
        return np.maximum(found, 1e-100)


class LinearisedLoss:
    """The loss with the model linearised at `x`. `balance` sets the penalty's relative weights.

    Attributes:
        fitted_jacobian: shape (fitted readings, coefficients).
        sensitivities, step_responses: as in an `Outcome`.
        stiffest: the α that leaves the first function about one degree of freedom.
        directions: the change of the vector for each entry of the e in which `ridge` works.
    """

    def __init__(
        self, task: Task, penalty: Penalty, x: Vector, residuals: Residuals, balance: bool
    ) -> None:
        self.task = task
        self.penalty = penalty
        self.x = x
        self.residuals = residuals
        misfit = task.misfit
        numbers = len(misfit.numbers)
        columns = Jacobian(misfit, x).columns(penalty.basis)
        self.fitted_jacobian = columns[misfit.fitted]
        self.sensitivities = columns[:, :numbers].copy()
        self.step_responses = {
            prior.block.path: columns[:, own].sum(axis=1)
            for prior, own in zip(penalty.priors, penalty.columns, strict=True)
        }
        stiffest = penalty.stiffest(self.fitted_jacobian)
        if balance:
            penalty.relative_weights = stiffest / stiffest[0]
        self.stiffest = float(stiffest[0])
        damping = _DAMPING * np.linalg.norm(residuals) * misfit.is_logarithmic[penalty.entries]
        damping[numbers:] = 0
        terms = RidgeTerms(
            self.fitted_jacobian, residuals[misfit.fitted], penalty.matrix, penalty.position(x)
        )
        self.ridge = Ridge(terms, self.stiffest, damping)
        self.directions = penalty.basis @ self.ridge.vectors

    def moved(self, x: Vector, residuals: Residuals, linear: bool) -> "LinearisedLoss":
        """Linearised at another point. A `linear` problem needs no new derivatives."""
        if not linear:
            return LinearisedLoss(self.task, self.penalty, x, residuals, balance=False)
        other = copy.copy(self)
        other.x = x
        other.residuals = residuals
        other.ridge = self.ridge.moved(self.penalty.position(x))
        return other

    def cost(self, weight: float) -> float:
        return float(self.residuals @ self.residuals + weight * self.penalty(self.x))

    def step(self, weight: float) -> Vector:
        """The Gauss-Newton step."""
        return self.directions @ self.ridge.solve(weight)

    def predicted_reduction(self, weight: float) -> float:
        return float(self.ridge.curvature(weight) @ self.ridge.solve(weight) ** 2)

    def noise(self, weight: float) -> float:
        """In K: as given, or else from the residuals at the minimum."""
        unused = self.task.count - float(self.ridge.degrees_of_freedom(weight))
        squares = float(self.ridge.squares(weight))
        return self.task.noise.from_residuals(squares, max(unused, _LEAST_RESIDUAL_FREEDOM))
