"""Laplace transforms and their inverses on a vertical line, by the fast Fourier transform.

A record of length T is cut into N steps. The trapezoidal rule for Bromwich's integral is then

    y(t) ≈ 1/T Re (Y(s₀) exp(s₀ t) / 2 + Σ Y(sₖ) exp(sₖ t)),   sₖ = (damping + iπk) / T,  0 < k < N

(Durbin, The Computer Journal 17, 1974). It has the period 2T, so it is off by
exp(-2 damping) y(t + 2T). Cubic B-splines carry data between uneven times and the steps, and their
own transform is divided out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from diffheat.numerics.arrays import Scalar

MARGIN = 64
"""Inputs go on for this many steps past the end, which is as far as a filter looks ahead."""
BLUR = 12
"""The Gaussian filter spreads a jump over this many steps to each side, to 1e-9 of its height."""
# A filter falls to exp(-_CUTOFF) at the highest frequency.
_CUTOFF = 20.0
_GAUSS = (1 + np.array([-1.0, 1.0]) / np.sqrt(3)) / 2
# The integrals over one step of the four splines that are not zero in it, times 24.
_SPLINE_AREAS = np.array([1, 11, 11, 1])


class Rule(NamedTuple):
    """Two Gauss points in each interval between the steps and the events.

    `times` count from the start. `weights` integrate against the four splines of the step in which
    each interval lies. That is `steps`, which is None if every step is one interval.
    """

    times: Float[Array, "2 intervals"]
    weights: Float[Array, "4 2 intervals"]
    steps: Int[Array, "intervals"] | None


def _splines(x: Array) -> list[Array]:
    """The four cubic B-splines that are not zero in a step, at the fraction x of it."""
    y = 1 - x
    return [y**3 / 6, 2 / 3 - x**2 + x**3 / 2, 2 / 3 - y**2 + y**3 / 2, x**3 / 6]


class BromwichWindow:
    """The transforms of one record. Time or frequency is the last axis of every array.

    The inverse is filtered by exp(-20 (ω / ω_max)^order). Order 2 is a Gaussian blur whose
    deviation is 2 steps, which cannot ripple. Order 8 is far more exact where the result is smooth.
    """

    def __init__(self, duration: Float[Array, ""], steps: int, order: int, damping: Scalar) -> None:
        self.duration = duration
        self.steps = steps
        self.step = duration / steps
        self.length = steps + MARGIN + 3
        scaled = (damping + 1j * np.pi * jnp.arange(steps)) / steps
        self.s = scaled / self.step
        self._decay = jnp.exp(-damping / steps * jnp.arange(self.length))
        # The first spline is centred one step before the start.
        half = jnp.exp(scaled / 2)
        spline = (scaled / (half - 1 / half)) ** 4
        self._forward = spline * half**2
        self._backward = jnp.exp(-_CUTOFF * (1j * scaled / np.pi) ** order) * spline / half**2

    def rule(self, events: Float[Array, "events"]) -> Rule:
        """The quadrature for inputs that are smooth between the sorted `events`."""
        knots = self.step * jnp.arange(self.steps + 1)
        steps = None
        if events.size:
            events = jnp.where(events < 0, 0.0, jnp.where(events > knots[-1], knots[-1], events))
            # An event on an edge comes after it, so that the empty interval between the two
            # carries the derivative with respect to the time of a jump.
            own = jnp.minimum((events / self.step + 1e-6).astype(int), self.steps - 1)
            places = own + 1 + jnp.arange(len(events))
            is_event = jnp.zeros(len(knots) + len(events), int).at[places].set(1)
            step_of_knot = jnp.cumsum(1 - is_event) - 1
            knots = (self.step * step_of_knot).at[places].set(events)
            steps = step_of_knot[:-1]
        width = jnp.diff(knots)[None]
        times = knots[None, :-1] + _GAUSS[:, None] * width
        within = times / self.step - (jnp.arange(self.steps) if steps is None else steps)[None]
        weights = jnp.stack(_splines(within)) * width[None] / 2
        return Rule(jnp.where(width < 0, knots[None, 1:], times), weights, steps)

    def transform(
        self, rule: Rule, values: Float[Array, "signals 2 intervals"]
    ) -> Complex[Array, "signals frequencies"]:
        """The transform of inputs that are given at the rule's times."""
        moments = sum(values[:, None, i] * rule.weights[None, :, i] for i in (0, 1))
        if rule.steps is not None:
            empty = jnp.zeros((len(values), 4, self.steps))
            moments = empty.at[..., rule.steps].add(moments, indices_are_sorted=True)
        assert isinstance(moments, Array)
        # Mirrored through its last point, an input goes on with neither a jump nor a kink.
        last = jnp.sum(1.5 * moments[..., -1] - 0.5 * moments[..., -2], axis=1)
        level = last[:, None, None] * _SPLINE_AREAS[None, :, None] / 24
        moments = jnp.concatenate([moments, 2 * level - moments[:, ::-1, : -MARGIN - 1 : -1]], -1)
        spread = sum(jnp.pad(moments[:, i], ((0, 0), (i, 3 - i))) for i in range(4))
        assert isinstance(spread, Array)
        return self._spectrum(spread) * self._forward[None]

    def _spectrum(
        self, series: Float[Array, "signals length"]
    ) -> Complex[Array, "signals frequencies"]:
        return jnp.fft.rfft(series * self._decay[None], 2 * self.steps)[:, :-1]

    def _series(
        self, spectrum: Complex[Array, "signals frequencies"]
    ) -> Float[Array, "signals length"]:
        return jnp.fft.irfft(spectrum, 2 * self.steps)[:, : self.length] / self._decay[None]

    def invert(
        self, spectrum: Complex[Array, "signals frequencies"]
    ) -> Float[Array, "signals length"]:
        """The coefficients of the splines that `read` takes."""
        return self._series(spectrum * self._backward[None]) / self.step

    def read(
        self, coefficients: Float[Array, "signals length"], times: Float[Array, "*times"]
    ) -> Float[Array, "signals *times"]:
        """The values at times from the start."""
        index = jnp.clip((times / self.step).astype(int), 0, self.steps)
        splines = _splines(times / self.step - index)
        parts = [coefficients[:, index + i] * spline[None] for i, spline in enumerate(splines)]
        return parts[0] + parts[1] + parts[2] + parts[3]

    def round_trip(self) -> Complex[Array, "frequencies"]:
        """The gain of reading coefficients, transforming the readings and inverting."""
        scaled = self.s * self.step
        return self._backward * jnp.exp(scaled) * (2 * jnp.sinh(scaled / 2) / scaled) ** 4

    def convolve(
        self,
        gains: Complex[Array, "signals signals frequencies"],
        coefficients: Float[Array, "signals length"],
    ) -> Float[Array, "signals length"]:
        """Multiply series by a matrix in the Laplace domain, with no filter."""
        return self._series(jnp.sum(gains * self._spectrum(coefficients)[None], axis=1))
