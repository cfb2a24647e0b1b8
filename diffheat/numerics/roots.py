"""Roots of F(x) = 0, each differentiated through the implicit function theorem.

| Function        | For                                             | The Jacobian J is        |
|-----------------|-------------------------------------------------|--------------------------|
| `newton`        | a poor guess                                    | inverted at each step    |
| `chord`         | a good guess, as in a time step                 | inverted now and then    |
| `newton_krylov` | a good guess, J nearly symmetric and definite   | applied, never formed    |
| `relax`         | a large system with a good preconditioner       | only approximated        |

Sizes of vectors are in the maximum norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffheat.numerics import linalg
from diffheat.numerics.arrays import Map, Scalar
from diffheat.numerics.implicit import as_root, find_root


class _RootIterate(NamedTuple):
    x: Float[Array, "n"]
    error: Scalar
    iteration: int | Array


def _iterate(
    improve: Callable[[Array], tuple[Array, Array]], start: Array, tolerance: Scalar, limit: int
) -> tuple[Array, Scalar]:
    """Repeat (x, error) = improve(x) until the error is within `tolerance`, or `limit` times."""

    def goes_on(now: _RootIterate) -> Array:
        return jnp.greater(now.error, tolerance) & (now.iteration < limit)

    def step(now: _RootIterate) -> _RootIterate:
        x, error = improve(now.x)
        return _RootIterate(x, error, now.iteration + 1)

    last = jax.lax.while_loop(goes_on, step, _RootIterate(start, jnp.inf, 0))
    return last.x, last.error


def _size(vector: Float[Array, "n"]) -> Float[Array, ""]:
    return jnp.max(jnp.abs(vector))


def _inverse_jacobian(function: Map, x: Float[Array, "n"]) -> Float[Array, "n n"]:
    return linalg.inverse(jax.jacfwd(function)(x))


def _dense_solve(linear: Map, right: Float[Array, "n"]) -> Float[Array, "n"]:
    return _inverse_jacobian(linear, jnp.zeros_like(right)) @ right


# Convergence is quadratic, so after a relative step of this size only rounding is left.
_NEWTON_TOLERANCE = 1e-8
# A relative step below this is taken whole, and counts as a root if the iterations run out.
_NEWTON_NEAR = 1e-7
_NEWTON_ITERATIONS = 100
_SHORTEST_STEP_LENGTH = 1e-9
_NOT_ZERO = 1e-30  # keeps a relative step defined where x and the step are both 0


def newton(residual: Map, guess: Float[Array, "n"]) -> tuple[Float[Array, "n"], Bool[Array, ""]]:
    """A root from a poor guess, and whether it was found: the damped Newton method.

    x ← x - λ Δ, with Δ = J⁻¹ F(x). The step length λ is halved from 1 until it passes the natural
    monotonicity test |J⁻¹ F(x - λ Δ)| ≤ (1 - λ/4) |Δ|, which no scaling of F affects.

    Deuflhard, Newton Methods for Nonlinear Problems (2004), chapter 3.
    """

    def search(function: Map, start: Array) -> tuple[Array, Scalar]:
        def improve(x: Array) -> tuple[Array, Array]:
            inverse = _inverse_jacobian(function, x)
            step = inverse @ function(x)
            error = _size(step) / (_size(x) + _size(step) + _NOT_ZERO)

            def is_too_long(length: Scalar) -> Array:
                next_step = inverse @ function(x - length * step)
                helps = _size(next_step) <= (1 - length / 4) * _size(step)
                return ~helps & (length > _SHORTEST_STEP_LENGTH) & (error > _NEWTON_NEAR)

            length = jax.lax.while_loop(is_too_long, lambda length: length / 2, 1.0)
            return x - length * step, error

        return _iterate(improve, start, _NEWTON_TOLERANCE, _NEWTON_ITERATIONS)

    root, error = find_root(residual, guess, search)
    return as_root(residual, root, _dense_solve), jnp.less_equal(error, _NEWTON_NEAR)


# From a good guess, more iterations than these mean failure. The caller can try a shorter step.
_GOOD_GUESS_ITERATIONS = 12
# A chord step longer than this fraction of the last one calls for a new Jacobian.
_SLOW_CONTRACTION = 0.1


class _ChordIterate(NamedTuple):
    x: Float[Array, "n"]
    inverse: Float[Array, "n n"]
    is_stale: Bool[Array, ""]
    step_size: Scalar
    error: Scalar
    iteration: int | Array


def chord(
    residual: Map,
    guess: Float[Array, "n"],
    inverse: Float[Array, "n n"],
    stale: bool | Bool[Array, ""],
    tolerance: Float[Array, ""],
) -> tuple[Float[Array, "n"], Float[Array, "n n"], Bool[Array, ""]]:
    """A root from a good guess, the inverse Jacobian last used, and whether it converged.

    x ← x - Δ, with Δ = J⁻¹ F(x) and the given J⁻¹, unless that is `stale` or convergence is slow.
    With θ the ratio of |Δ| to the one before, the error left is taken as min(1, 2θ) |Δ|.

    Kelley, Iterative Methods for Linear and Nonlinear Equations (1995), chapter 5.
    """
    inverse, tolerance = jax.lax.stop_gradient((inverse, tolerance))

    def search(function: Map, start: Array) -> tuple[Array, tuple[Array, Scalar]]:
        def goes_on(now: _ChordIterate) -> Array:
            return jnp.greater(now.error, tolerance) & (now.iteration < _GOOD_GUESS_ITERATIONS)

        def improve(now: _ChordIterate) -> _ChordIterate:
            used = jax.lax.cond(
                now.is_stale, lambda: _inverse_jacobian(function, now.x), lambda: now.inverse
            )
            step = used @ function(now.x)
            contraction = jnp.where(now.iteration > 0, _size(step) / now.step_size, 1.0)
            error = _size(step) * jnp.minimum(1.0, 2 * contraction)
            return _ChordIterate(
                x=now.x - step,
                inverse=used,
                is_stale=(now.iteration > 0) & (contraction > _SLOW_CONTRACTION),
                step_size=_size(step),
                error=error,
                iteration=now.iteration + 1,
            )

        first = _ChordIterate(start, inverse, jnp.asarray(stale), jnp.inf, jnp.inf, 0)
        last = jax.lax.while_loop(goes_on, improve, first)
        return last.x, (last.inverse, last.error)

    root, (used, error) = find_root(residual, guess, search)
    return as_root(residual, root, _dense_solve), used, jnp.less_equal(error, tolerance)


_KEPT_DIRECTIONS = 6


class _KrylovIterate(NamedTuple):
    """`residual` is P (b - A x). Each of the `directions` p is kept as (p, A p, P A p)."""

    x: Float[Array, "n"]
    residual: Float[Array, "n"]
    directions: Float[Array, "kept 3 n"]
    iteration: int | Array


def conjugate_residuals(
    apply: Map,
    precondition: Map,
    right: Float[Array, "n"],
    relative_tolerance: float,
    absolute_tolerance: Scalar,
    limit: int,
) -> tuple[Float[Array, "n"], Float[Array, ""], Bool[Array, ""]]:
    """x with A x = b, the size of P b, and success: truncated generalised conjugate residuals.

    A is `apply`, b is `right` and P is the definite preconditioner. Each step minimises rᵀ P r,
    r = b - A x, along a direction p whose A p is P-orthogonal to those of the last few. It stops
    when |P r| is within either tolerance, or after `limit` steps.

    Saad, Iterative Methods for Sparse Linear Systems (2003), section 6.9, as ORTHOMIN(k).
    """
    initial = precondition(right)
    goal = jnp.maximum(relative_tolerance * _size(initial), absolute_tolerance)

    def goes_on(now: _KrylovIterate) -> Array:
        return (_size(now.residual) > goal) & (now.iteration < limit)

    def improve(now: _KrylovIterate) -> _KrylovIterate:
        image = apply(now.residual)
        new = jnp.stack([now.residual, image, precondition(image)])
        new -= jnp.tensordot(now.directions[:, 2] @ image, now.directions, 1)
        new *= jax.lax.rsqrt(new[1] @ new[2])
        length = new[1] @ now.residual
        directions = now.directions.at[now.iteration % _KEPT_DIRECTIONS].set(new)
        x = now.x + length * new[0]
        return _KrylovIterate(x, now.residual - length * new[2], directions, now.iteration + 1)

    first = _KrylovIterate(
        jnp.zeros_like(right), initial, jnp.zeros((_KEPT_DIRECTIONS, 3, len(right))), 0
    )
    last = jax.lax.while_loop(goes_on, improve, first)
    return last.x, _size(initial), _size(last.residual) <= goal


# Newton's next step corrects an inexact one, so its linear solve may be loose.
_FORCING_TERM = 1e-3
_STEP_ITERATIONS = 200
# Nothing corrects the linear solve of a derivative.
_TANGENT_TOLERANCE = 1e-9
_TANGENT_ITERATIONS = 3000


def newton_krylov(
    residual: Map, precondition: Map, guess: Float[Array, "n"], tolerance: Float[Array, ""]
) -> tuple[Float[Array, "n"], Bool[Array, ""]]:
    """A root from a good guess, and whether it was found. Derivatives that fail are NaN.

    x ← x - Δ, where `conjugate_residuals` solves J Δ = F(x) from products with J alone.

    Knoll and Keyes, Jacobian-free Newton-Krylov methods, J. Comput. Phys. 193 (2004).
    """

    def search(function: Map, start: Array) -> tuple[Array, Scalar]:
        def improve(x: Array) -> tuple[Array, Array]:
            value, linear = jax.linearize(function, x)
            step, error, _ = conjugate_residuals(
                linear, precondition, value, _FORCING_TERM, tolerance / 2, _STEP_ITERATIONS
            )
            return x - step, error

        return _iterate(improve, start, tolerance, _GOOD_GUESS_ITERATIONS)

    def solve(linear: Map, right: Array) -> Array:
        x, _, ok = conjugate_residuals(
            linear, precondition, right, _TANGENT_TOLERANCE, 0.0, _TANGENT_ITERATIONS
        )
        return jnp.where(ok, x, jnp.nan)

    def tangent_solve(linear: Map, right: Array) -> Array:
        return jax.lax.custom_linear_solve(linear, right, solve, solve)

    root, error = find_root(residual, guess, search)
    return as_root(residual, root, tangent_solve), jnp.less_equal(error, tolerance)


_RELAXATION_TOLERANCE = 1e-9
_RELAXATION_ITERATIONS = 5000
# If the iterations run out, a root and a derivative still pass at these multiples of the tolerance.
_ROOT_ALLOWANCE = 10
_TANGENT_ALLOWANCE = 1e3
_TANGENT_FLOOR = 1e-300  # keeps the error defined where the right-hand side is 0


def _richardson(correction: Map, start: Array, floor: Scalar) -> tuple[Array, Scalar]:
    """Subtract corrections until they vanish. Gives the last one over the allowed one, too."""

    def improve(x: Array) -> tuple[Array, Array]:
        step = correction(x)
        allowed = _RELAXATION_TOLERANCE * _size(x - step) + floor
        return x - step, _size(step) / allowed

    return _iterate(improve, start, 1, _RELAXATION_ITERATIONS)


def relax(
    residual: Map, precondition: Callable[[Array], Map], start: Float[Array, "n"], floor: Scalar
) -> tuple[Float[Array, "n"], Bool[Array, ""]]:
    """A root, and whether it was found to 1e-9 of its size plus `floor`.

    Preconditioned Richardson iteration: x ← x - P F(x), where P = precondition(x) is a linear map
    near J⁻¹. Derivatives are found by the same iteration, and are NaN if it fails.
    """

    def search(function: Map, x: Array) -> tuple[Array, Scalar]:
        return _richardson(lambda x: precondition(x)(function(x)), x, floor)

    root, error = find_root(residual, start, search)
    inverse = precondition(root)

    def transposed(y: Array) -> Array:
        return jax.linear_transpose(inverse, y)(y)[0]

    def solver(inverse: Map) -> Callable[[Map, Array], Array]:
        def solve(linear: Map, right: Array) -> Array:
            x, error = _richardson(lambda x: inverse(linear(x) - right), 0 * right, _TANGENT_FLOOR)
            return jnp.where(error < _TANGENT_ALLOWANCE, x, jnp.nan)

        return solve

    def tangent_solve(linear: Map, right: Array) -> Array:
        return jax.lax.custom_linear_solve(linear, right, solver(inverse), solver(transposed))

    return as_root(residual, root, tangent_solve), jnp.less(error, _ROOT_ALLOWANCE)
