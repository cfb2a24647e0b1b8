"""Laplace transforms and their inverses on a vertical line, by the fast Fourier transform.

A record of length T is cut into N steps, and s = (damping + iπk) / T for k < N. The trapezoidal
rule on that line has the period 2T, so it is off by exp(-2 damping) y(t + 2T). Cubic B-splines
carry data between uneven times and the steps, and their own transform is divided out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MARGIN = 64
"""Inputs go on for this many steps past the end, which is as far as a filter looks ahead."""
BLUR = 12
"""The Gaussian filter spreads a jump over this many steps to each side, to 1e-9 of its height."""
# A filter falls to exp(-_CUTOFF) at the highest frequency.
_CUTOFF = 20.0
_GAUSS = (1 + np.array([-1.0, 1.0]) / np.sqrt(3)) / 2


class Rule(NamedTuple):
    """Two Gauss points in each interval between the steps and the events.

    `times` (2, intervals) count from the start. `weights` (4, 2, intervals) integrate against the
    four splines of the step in `cells`, which is None if every step is one interval.
    """

    times: jax.Array
    weights: jax.Array
    cells: jax.Array | None


def _splines(x: jax.Array) -> list[jax.Array]:
    y = 1 - x
    return [y**3 / 6, 2 / 3 - x**2 + x**3 / 2, 2 / 3 - y**2 + y**3 / 2, x**3 / 6]


class Window:
    """The transforms of one record. Time or frequency is the last axis of every array.

    The inverse is filtered by exp(-20 (ω / ω_max)^order). Order 2 is a Gaussian blur whose
    deviation is 2 steps, which cannot ripple. Order 8 is far more exact where the result is smooth.
    """

    def __init__(self, duration: Any, steps: int, order: int, damping: Any) -> None:
        self.duration, self.steps = duration, steps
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

    def rule(self, events: jax.Array) -> Rule:
        """The quadrature for inputs that are smooth between the sorted `events`."""
        knots, cells = self.step * jnp.arange(self.steps + 1), None
        if events.size:
            events = jnp.where(events < 0, 0.0, jnp.where(events > knots[-1], knots[-1], events))
            # An event on an edge comes after it, so that the empty interval between the two
            # carries the derivative with respect to the time of a jump.
            own = jnp.minimum((events / self.step + 1e-6).astype(int), self.steps - 1)
            places = own + 1 + jnp.arange(len(events))
            is_event = jnp.zeros(len(knots) + len(events), int).at[places].set(1)
            cells = jnp.cumsum(1 - is_event) - 1
            knots, cells = (self.step * cells).at[places].set(events), cells[:-1]
        width = jnp.diff(knots)[None]
        times = knots[None, :-1] + _GAUSS[:, None] * width
        within = times / self.step - (jnp.arange(self.steps) if cells is None else cells)[None]
        weights = jnp.stack(_splines(within)) * width[None] / 2
        return Rule(jnp.where(width < 0, knots[None, 1:], times), weights, cells)

    def transform(self, rule: Rule, values: jax.Array) -> jax.Array:
        """The transform (k, N) of inputs given at the rule's times, as (k, 2, intervals)."""
        moments = sum(values[:, None, i] * rule.weights[None, :, i] for i in (0, 1))
        if rule.cells is not None:
            empty = jnp.zeros((len(values), 4, self.steps))
            moments = empty.at[..., rule.cells].add(moments, indices_are_sorted=True)
        assert isinstance(moments, jax.Array)
        # Mirrored through its last point, an input goes on with neither a jump nor a kink.
        last = jnp.sum(1.5 * moments[..., -1] - 0.5 * moments[..., -2], axis=1)
        level = last[:, None, None] * np.array([1, 11, 11, 1])[None, :, None] / 24
        moments = jnp.concatenate([moments, 2 * level - moments[:, ::-1, : -MARGIN - 1 : -1]], -1)
        spread = sum(jnp.pad(moments[:, i], ((0, 0), (i, 3 - i))) for i in range(4))
        return self._spectrum(spread) * self._forward[None]

    def _spectrum(self, series: Any) -> jax.Array:
        return jnp.fft.rfft(series * self._decay[None], 2 * self.steps)[:, :-1]

    def _series(self, spectrum: jax.Array) -> jax.Array:
        return jnp.fft.irfft(spectrum, 2 * self.steps)[:, : self.length] / self._decay[None]

    def invert(self, spectrum: jax.Array) -> jax.Array:
        """The coefficients (k, length) of the splines that `read` takes."""
        return self._series(spectrum * self._backward[None]) / self.step

    def read(self, coefficients: jax.Array, times: jax.Array) -> jax.Array:
        """The values (k, *times.shape) at times from the start."""
        cell = jnp.clip((times / self.step).astype(int), 0, self.steps)
        splines = _splines(times / self.step - cell)
        parts = [coefficients[:, cell + i] * spline[None] for i, spline in enumerate(splines)]
        return parts[0] + parts[1] + parts[2] + parts[3]

    def round_trip(self) -> jax.Array:
        """The gain (N,) of reading coefficients, transforming the readings and inverting."""
        scaled = self.s * self.step
        return self._backward * jnp.exp(scaled) * (2 * jnp.sinh(scaled / 2) / scaled) ** 4

    def convolve(self, gains: jax.Array, coefficients: jax.Array) -> jax.Array:
        """Multiply k series by a matrix (k, k, N) in the Laplace domain, with no filter."""
        return self._series(jnp.sum(gains * self._spectrum(coefficients)[None], axis=1))
