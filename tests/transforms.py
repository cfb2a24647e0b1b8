"""Exact solutions as Laplace transforms, inverted by Talbot's method. No code is diffheat's."""

import numpy as np


def invert(transform, times, terms=24):
    """The fixed Talbot contour of Abate and Valkó. It is 0 up to the time 0."""
    times = np.asarray(times, float)
    t = np.where(times > 0, times, 1.0)[:, None]
    angles = np.pi * np.arange(1, terms) / terms
    cotangent = 1 / np.tan(angles)
    contour = np.append(1, angles * (cotangent + 1j))
    weights = np.append(0.5, 1 + 1j * (angles + (angles * cotangent - 1) * cotangent))
    radius = 2 * terms / (5 * t)
    s = radius * contour
    values = radius[:, 0] / terms * np.sum((np.exp(s * t) * transform(s) * weights).real, axis=1)
    return np.where(times > 0, values, 0.0)


def pulsed(transform, times, duration):
    """The response to a unit level from 0 to `duration`, from the transfer function."""

    def step(t):
        return invert(lambda s: transform(s) / s, t)

    return step(times) - step(np.asarray(times) - duration)


def flash(times, diffusivity, thickness, duration, *, lag=0.0, biot=0.0, depth=None):
    """The rise at the back of a slab after a rectangular flash, over its rise with no loss."""
    behind = 0.0 if depth is None else 1 - depth / thickness

    def back(s):
        q = thickness * np.sqrt(s / diffusivity)
        echo = np.exp(-2 * q)
        shape = (q + biot) * np.exp(q * (behind - 1)) + (q - biot) * np.exp(-q * (behind + 1))
        rise = shape / ((q + biot) ** 2 - (q - biot) ** 2 * echo)
        return thickness**2 / diffusivity * rise / (1 + lag * s)

    return pulsed(back, times, duration) / duration
