"""Simulated logs of a unit slab, with the faults of real loggers.

The slab is heated at x = 0 and insulated at x = 1. Its temperatures come from the series solution,
convolved with the flux on a grid ten times finer than the log's.
"""

import functools

import numpy as np
from scipy import signal

import diffheat as dh

STEP, NOISE, DEPTH = 0.005, 0.003, 0.2
TIMES = np.arange(601) * STEP
_WAVES = np.pi * np.arange(1, 301)
_FINER = 10
_SETTLING = 500

FLUXES = {
    "triangle": lambda t: np.interp(t, [0.3, 1.2, 2.1], [0, 1, 0]),
    "burst": lambda t: np.interp(t, [0.5, 0.53, 0.56, 0.9, 1.8, 2.6], [0, 4, 0, 0, 0.3, 0]),
    "bell": lambda t: 3 * np.exp(-(((t - 0.6) / 0.04) ** 2)) + 0.3 * np.sin(t) ** 2,
    "sine": lambda t: np.sin(2 * np.pi * t),
}


def ramp_response(depth, t):
    """To the flux t."""
    t = np.maximum(t, 0)
    tail = -np.expm1(-np.outer(t, _WAVES**2)) @ (2 * np.cos(_WAVES * depth) / _WAVES**4)
    return t**2 / 2 + t * (1 / 3 - depth + depth**2 / 2) - tail


@functools.cache
def temperature(flux, depth=DEPTH):
    """At `TIMES`, for a function of time that starts from 0."""
    fine = np.linspace(0, TIMES[-1], _FINER * (len(TIMES) - 1) + 1)
    kinks = np.diff(np.diff(flux(fine)) / fine[1], prepend=0)
    return signal.fftconvolve(kinks, ramp_response(depth, fine))[: len(fine) : _FINER]


def _filtered(numerator, denominator):
    def add(exact, generator, size):
        gain = np.linalg.norm(signal.lfilter(numerator, denominator, np.eye(1, _SETTLING)[0]))
        white = generator.standard_normal(len(exact) + _SETTLING)
        return exact + size / gain * signal.lfilter(numerator, denominator, white)[_SETTLING:]

    return add


_white = _filtered([1], [1])


def _hum(exact, generator, size):
    phase = 2 * np.pi * (np.arange(len(exact)) / 9.3 + generator.random())
    return _white(exact, generator, size / 5) + np.sqrt(2) * size * np.sin(phase)


def _rounded(exact, generator, size):
    """Steps of size / 0.3 have an error of that size. A trace of noise makes each draw differ."""
    step = size / 0.3
    return step * np.round(_white(exact, generator, size / 10) / step)


def _held(exact, generator, size):
    return np.repeat(_white(exact, generator, size)[::4], 4)[: len(exact)]


def _outliers(exact, generator, size):
    sizes = generator.uniform(5, 40, len(exact)) * generator.choice([-1, 1], len(exact))
    return _white(exact, generator, size) + size * sizes * (generator.random(len(exact)) < 0.02)


def _growing(exact, generator, size):
    level = 0.3 + 1.5 * (exact - exact.min()) / np.ptp(exact)
    return exact + level / np.sqrt(np.mean(level**2)) * _white(0 * exact, generator, size)


NOISES = {
    "white": _white,
    "lag 0.5": _filtered([1], [1, -0.5]),
    "lag 0.8": _filtered([1], [1, -0.8]),
    "average of 5": _filtered(np.ones(5), [1]),
    "Butterworth": _filtered(*signal.butter(2, 0.2)),
    "hum": _hum,
    "rounded": _rounded,
    "held": _held,
    "outliers": _outliers,
    "growing": _growing,
}


def readings(exact, kind, seed, size=NOISE):
    return NOISES[kind](exact, np.random.default_rng(seed), size)


def slab(flux, conductivity=1.0):
    body = dh.Slab([dh.Layer(1.0, dh.Material(conductivity, 1.0, 1.0))])
    return dh.Problem(body, {"front": dh.Flux(flux)}, 0.0)


def fit_flux(values, **options):
    log = dh.Log(TIMES, {"TC": values})
    return dh.fit(slab(dh.UnknownHistory()), log, [dh.Sensor("TC", DEPTH)], **options)


KEPT = slice(0, -20)
"""No method can know the last samples."""


def rms_error(estimate, flux):
    return float(np.sqrt(np.mean((estimate - flux(TIMES))[KEPT] ** 2)))


@functools.cache
def _tikhonov_basis():
    """Directions that make both the responses and the first differences orthogonal."""
    ages = (TIMES[:, None] - TIMES) / STEP
    ramp = ramp_response(DEPTH, np.arange(len(TIMES) + 1) * STEP)
    ramps = [ramp[np.maximum(np.round(ages) + shift, 0).astype(int)] for shift in (1, 0, -1)]
    responses = ((ramps[0] - 2 * ramps[1] + ramps[2]) / STEP)[:, 1:]
    # The flux starts from 0, which hindsight may know.
    sums = np.tril(np.ones((len(TIMES) - 1,) * 2))
    left, values, right = np.linalg.svd(responses @ sums, full_matrices=False)
    return left, values, np.vstack([0 * values, sums @ right.T])


def hindsight_error(values, flux):
    """That of first-order Tikhonov, at the strength which makes it least."""
    left, gains, directions = _tikhonov_basis()
    seen = left.T @ values
    strengths = np.geomspace(1e-7, 1e2, 70)
    return min(rms_error(directions @ (gains * seen / (gains**2 + one)), flux) for one in strengths)
