"""The exact response of a unit slab, heated at x = 0 and insulated at x = 1."""

import numpy as np

import diffheat as dh

_WAVES = np.pi * np.arange(1, 2001)
TIMES = np.arange(201) * 0.01


def step(x, t):
    """To a unit flux from t = 0."""
    t = np.maximum(np.asarray(t, float), 0)
    tail = np.exp(-np.outer(t, _WAVES**2)) @ (2 * np.cos(_WAVES * x) / _WAVES**2)
    return np.where(t > 0, t + 1 / 3 - x + x**2 / 2 - tail, 0)


def ramp(x, t):
    """To the flux t."""
    t = np.maximum(np.asarray(t, float), 0)
    tail = -np.expm1(-np.outer(t, _WAVES**2)) @ (2 * np.cos(_WAVES * x) / _WAVES**4)
    return t**2 / 2 + t * (1 / 3 - x + x**2 / 2) - tail


def triangle(x, t=TIMES):
    """The flux 0, 0.6, 0 at t = 0.24, 0.84, 1.44, and the temperature."""
    flux = np.interp(t, [0.24, 0.84, 1.44], [0, 0.6, 0])
    return flux, ramp(x, t - 0.24) - 2 * ramp(x, t - 0.84) + ramp(x, t - 1.44)


def square(x, t=TIMES):
    """The flux 0.6 from t = 0.505 to 1.205, and the temperature."""
    return 0.6 * ((t > 0.505) & (t < 1.205)), 0.6 * (step(x, t - 0.505) - step(x, t - 1.205))


def problem(flux, conductivity=1.0, density=1.0, specific_heat=1.0, **options):
    body = dh.Slab([dh.Layer(1.0, dh.Material(conductivity, density, specific_heat))])
    return dh.Problem(body, {"front": dh.Flux(flux)}, 0.0, **options)


def noisy(temperature, noise, seed):
    return temperature + noise * np.random.default_rng(seed).standard_normal(len(temperature))
