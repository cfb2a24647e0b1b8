"""The iterates of conjugate gradients on S = |residuals|², with x = start + M P:

    P <- P - β d,   d = ∇S + γ d,   β = (J d)·residuals / |J d|².

The columns of the preconditioner M span the functions that are allowed. Each iterate takes one
vector-Jacobian and one Jacobian-vector product; J is never formed.

Alifanov, Inverse Heat Transfer Problems (1994); Özışık and Orlande, Inverse Heat Transfer (2000).
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse

from diffheat.inverse.methods.gauss_newton import Accepted, LineSearch
from diffheat.inverse.objective.jacobian import (
    Jacobian,
    Residuals,
    Vector,
    directional_derivative,
    residuals_and_gradient,
)
from diffheat.inverse.objective.misfit import Misfit

PreconditionerMatrix: TypeAlias = Float[np.ndarray, "size coefficients"] | sparse.csr_array

# How many iterations relinearise at every step.
_NONLINEAR_ITERATIONS = 15
# After those, a linearisation is kept until it has taken S to this fraction,
_FORCING = 0.25
# or until its next step would gain this fraction of what it has gained so far.
_EXHAUSTED = 1e-5
_NONLINEAR_LINE_SEARCH = LineSearch(factor=0.4, trials=8)
_NEWTON_LINE_SEARCH = LineSearch(factor=0.5, trials=8)


class Iterate(NamedTuple):
    """A point, the `step` β d that is subtracted from it next, and that step's `effect`, J β d."""

    x: Vector
    residuals: Residuals
    step: Vector
    effect: Residuals
    predicted_reduction: float
    iterations: int

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)


class _Trial(NamedTuple):
    """A point of the full problem, with Jᵀ r there, and whether the step to it was cut short."""

    x: Vector
    residuals: Residuals
    gradient: Vector
    is_cut: bool


def _iterate_at(
    x: Vector, residuals: Residuals, direction: Vector, effect: Residuals, iterations: int
) -> Iterate:
    """With the β that is exact for the linearised problem. `effect` is J d."""
    beta = effect @ residuals / max(effect @ effect, 1e-300)
    reduction = beta * effect @ residuals
    return Iterate(x, residuals, beta * direction, beta * effect, reduction, iterations)


def linear_path(
    jacobian: Jacobian, preconditioner: PreconditionerMatrix, x: Vector, residuals: Residuals
) -> Iterator[Iterate]:
    """The iterates of a linear problem (CGLS), on which both formulas for γ agree.

    Its gradients are orthogonal in exact arithmetic. Keeping them so saves most iterations.
    """
    size = preconditioner.shape[1]
    earlier = np.zeros((0, size))
    direction = np.zeros(len(x))
    last_square = np.inf
    for index in range(size + 1):
        gradient = preconditioner.T @ jacobian.transpose_times(residuals)
        for _ in range(2):  # Gram-Schmidt, which is accurate only when done twice
            gradient -= earlier[:index] @ gradient @ earlier[:index]
        square = max(gradient @ gradient, 1e-300)
        if index == len(earlier):
            earlier = np.pad(earlier, ((0, index + 16), (0, 0)))
        earlier[index] = gradient / np.sqrt(square)
        direction = preconditioner @ gradient + square / last_square * direction
        last_square = square
        iterate = _iterate_at(x, residuals, direction, jacobian.times(direction), index)
        yield iterate
        x = x - iterate.step
        residuals = residuals - iterate.effect


def nonlinear_path(
    misfit: Misfit, preconditioner: PreconditionerMatrix, x: Vector, formula: str
) -> Iterator[Iterate]:
    """The iterates of the full problem, until no step helps. A cut step starts it afresh.

    With g = ∇S, and g₀ the one before, γ is |g|² / |g₀|² by Fletcher and Reeves's formula, and
    g·(g - g₀) / |g₀|², but at least 0, by Polak and Ribière's.
    """
    residuals, gradient = residuals_and_gradient(misfit, x)
    at = _Trial(x, residuals, gradient, is_cut=False)
    direction = np.zeros(len(x))
    last = None
    for iterations in itertools.count():
        gradient = preconditioner.T @ at.gradient
        gamma = 0.0
        if last is not None:
            change = gradient - last if formula == "polak_ribiere" else gradient
            gamma = max(gradient @ change / max(last @ last, 1e-300), 0.0)
        direction = preconditioner @ gradient + gamma * direction
        effect = directional_derivative(misfit, at.x, direction)
        iterate = _iterate_at(at.x, at.residuals, direction, effect, iterations)
        yield iterate
        accepted = _search_along_step(misfit, iterate)
        if accepted is not None:
            at = accepted.point
            last = None if at.is_cut else gradient
        elif gamma == 0:  # not even steepest descent helps
            return
        else:
            last = None


def _search_along_step(misfit: Misfit, iterate: Iterate) -> Accepted[_Trial] | None:
    # A bounded value's coordinate is a logarithm, where a step of more than 1 would overshoot.
    overshoot = np.abs(iterate.step[misfit.is_logarithmic]).max(initial=1.0)

    def evaluate(length: float) -> tuple[float, _Trial]:
        fraction = length / overshoot
        x = iterate.x - fraction * iterate.step
        residuals, gradient = residuals_and_gradient(misfit, x)
        cost = float(residuals @ residuals) if np.isfinite(gradient).all() else np.inf
        return cost, _Trial(x, residuals, gradient, is_cut=fraction != 1)

    return _NONLINEAR_LINE_SEARCH.backtrack(evaluate, iterate.squares)


def newton_path(
    misfit: Misfit,
    preconditioner: PreconditionerMatrix,
    x: Vector,
    formula: str,
    ends: Callable[[Iterate], bool],
) -> Iterator[Iterate]:
    """The nonlinear path, which soon loses its conjugacy; and then truncated Newton-CG.

    That follows the linear path of one linearisation after another, each for a limited gain or
    until the whole path `ends` (Hanke, 1997).
    """
    first = nonlinear_path(misfit, preconditioner, x, formula)
    for reached in itertools.islice(first, _NONLINEAR_ITERATIONS + 1):
        yield reached
    while True:
        jacobian = Jacobian(misfit, reached.x)
        for inner in linear_path(jacobian, preconditioner, reached.x, reached.residuals):
            inner = inner._replace(iterations=reached.iterations + inner.iterations)
            if inner.iterations == reached.iterations:
                continue
            exhausted = inner.predicted_reduction < _EXHAUSTED * (reached.squares - inner.squares)
            if inner.squares < _FORCING * reached.squares or exhausted or ends(inner):
                break
        accepted = _search_toward(misfit, reached, inner)
        if accepted is None:
            return
        reached = accepted.point
        yield reached


def _search_toward(misfit: Misfit, start: Iterate, goal: Iterate) -> Accepted[Iterate] | None:
    def evaluate(length: float) -> tuple[float, Iterate]:
        x = start.x + misfit.limit_log_step(length * (goal.x - start.x))
        tried = goal._replace(x=x, residuals=misfit.residuals_of(misfit.solutions(x)))
        return tried.squares, tried

    return _NEWTON_LINE_SEARCH.backtrack(evaluate, start.squares)
