"""A law's memory, with its fractional integral as a sum of exponentials.

The lagged conduction p follows Fourier's c by

    a' = c - p,    a = τ^α I^(1-α) p - δ c.

The Riemann-Liouville integral I is a sum of terms y' = p - x y, so its cost is linear in the steps.
Both p and c count from the value that they share before the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffheat.numerics import safe_math
from diffheat.solvers.spectral.weak_form import FourierTerms, Nodal, System

# The step of the trapezoidal rule in log x. Its error falls as exp(-π² / step).
_SPACING = 0.9
# The rates x reach this factor beyond those of the record, at both ends.
_OVERHANG = 1e4


class ExponentialSum(NamedTuple):
    """s^-β ≈ instant + Σ weights / (s + rates)."""

    instant: Float[Array, ""]
    weights: Float[Array, "exponentials"]
    rates: Float[Array, "exponentials"]


def exponentials_needed(duration_over_step: float) -> int:
    return int(np.ceil(np.log(_OVERHANG**2 * duration_over_step) / _SPACING)) + 1


def fractional_integral(order: Array, duration: Array, count: int) -> ExponentialSum:
    """The integral of an order 0 <= β < 1. With no exponentials, it is that of order 0.

    This is the trapezoidal rule in log x on s^-β = sin(πβ)/π ∫ x^-β / (s + x) dx. Its two
    geometric tails are summed in closed form, which keeps it smooth in β down to 0.
    """
    if count == 0:
        return ExponentialSum(jnp.ones(()), jnp.zeros(0), jnp.zeros(0))
    rates = 1 / _OVERHANG / duration * np.exp(_SPACING * np.arange(count))
    weights = order * jnp.sinc(order) * _SPACING * rates ** (1 - order)
    # The slow tail joins the slowest term, and the fast tail acts at once.
    weights = weights.at[0].divide(-jnp.expm1(-(1 - order) * _SPACING))
    y = order * _SPACING
    small = jnp.abs(y) < 1e-3  # where the series of y / expm1(y) avoids 0 / 0
    tail = jnp.where(small, 1 - y / 2 + y**2 / 12, y / jnp.expm1(jnp.where(small, 1.0, y)))
    return ExponentialSum(jnp.sinc(order) * rates[-1] ** -order * tail, weights, rates)


class MemoryState(NamedTuple):
    """a, the heat that Fourier's law would have moved and the lagging one has not yet; and y."""

    deficit: Float[Array, "terms"]
    exponentials: Float[Array, "exponentials terms"]


class LawMemory:
    """Implicit Euler steps of the equations above, from a `known` state over `h` s."""

    def __init__(self, system: System, start: Nodal, duration: Array, exponentials: int) -> None:
        self.resting = system.resting_terms(start)
        tau, self._delta, alpha = system.problem.law.lags(system.scope)
        self._scale = safe_math.power(jnp, tau, alpha)
        self._kernel = fractional_integral(1 - alpha, jax.lax.stop_gradient(duration), exponentials)

    def at_rest(self) -> MemoryState:
        terms = len(self.resting)
        return MemoryState(jnp.zeros(terms), jnp.zeros((len(self._kernel.rates), terms)))

    def response(self, known: MemoryState, h: Array) -> tuple[Array, FourierTerms]:
        """(gain, offset) in p = gain c + offset, at the end of the step."""
        weights = self._kernel.weights / (1 + h * self._kernel.rates)
        inertia = h + self._scale * (self._kernel.instant + h * jnp.sum(weights))
        gain = (h + self._delta) / inertia
        offset = (known.deficit - self._scale * weights @ known.exponentials) / inertia
        return gain, offset + (1 - gain) * self.resting

    def stepped(
        self, known: MemoryState, h: Array, fourier: FourierTerms, lagged: FourierTerms
    ) -> MemoryState:
        damping = 1 + h * self._kernel.rates[:, None]
        exponentials = (known.exponentials + h * (lagged - self.resting)[None]) / damping
        return MemoryState(known.deficit + h * (fourier - lagged), exponentials)
