"""A relaxation time that is fitted beside an unknown flux, in a hollow graded cylinder.

The simulated readings come from finite volumes in the Laplace domain, inverted by a damped FFT.
"""

import functools
import sys

import numpy as np

import diffheat as dh

INNER, ORDER, NOISE, DRAWS = 0.6, 0.8, 5e-4, 40
SAMPLES = 301
TIMES = np.linspace(0, 3, SAMPLES)
SENSORS = [dh.Sensor("near", 0.92), dh.Sensor("far", 0.72)]
_CELLS, _FINER, _PERIODS, _DAMPING = 400, 8, 4, 16.0


def flux(t):
    return np.interp(t, [0.2, 0.8, 1.6], [0, 1, 0])


@functools.cache
def temperatures(tau, samples=SAMPLES, order=ORDER):
    """The conductivity and the heat capacity are both r. The inner face is held at 0."""
    count = _PERIODS * _FINER * (samples - 1)
    t = np.arange(count) * TIMES[-1] / (samples - 1) / _FINER
    shift = _DAMPING / t[-1]
    s = shift + 2j * np.pi * np.fft.rfftfreq(count, t[1])
    r, width = np.linspace(INNER, 1, _CELLS + 1, retstep=True)
    storage = s * (1 + (tau * s) ** order)
    # March outward from the held face, for a unit of r k dT/dr there.
    temperature, gradient, seen = 0 * s, 1 + 0 * s, {}
    for index in range(1, _CELLS + 1):
        temperature = temperature + gradient * width / (r[index] - width / 2) ** 2
        volume = r[index] ** 2 * width / (1 + (index == _CELLS))
        gradient = gradient + storage * volume * temperature
        seen |= {one.name: temperature for one in SENSORS if np.isclose(one.position, r[index])}
        size = np.abs(gradient)  # only ratios matter, and high frequencies would overflow
        temperature, gradient = temperature / size, gradient / size
        seen = {name: one / size for name, one in seen.items()}
    driven = np.fft.rfft(flux(t) * np.exp(-shift * t)) * storage / s / gradient
    return {
        name: (np.fft.irfft(driven * one, count) * np.exp(shift * t))[::_FINER][:samples]
        for name, one in seen.items()
    }


def fitted(tau, seed):
    generator = np.random.default_rng(seed)
    readings = {name: generator.normal(one, NOISE) for name, one in temperatures(tau).items()}
    problem = dh.Problem(
        dh.Cylinder([dh.Layer(1 - INNER, dh.Material("r", "r", 1.0))], inner_radius=INNER),
        {"inner": dh.Temperature(0.0), "outer": dh.Flux(dh.UnknownHistory())},
        0.0,
        law=dh.Fractional(dh.Unknown(0.25), ORDER),
    )
    return dh.fit(problem, dh.Log(TIMES, readings), SENSORS, check=False)["law.relaxation_time"]


def main():
    draws = int(sys.argv[1]) if sys.argv[1:] else DRAWS
    print("tau: its typical std, the mean and rms of error / std, and the interval's coverage")
    for tau in (0.35, 0.2):
        found = [fitted(tau, seed) for seed in range(draws)]
        scores = np.array([(one.value - tau) / one.std for one in found])
        coverage = np.mean([one.interval[0] <= tau <= one.interval[1] for one in found])
        std = np.median([one.std for one in found])
        print(
            f"{tau}: {std:.2g} {scores.mean():.2f} {np.sqrt(np.mean(scores**2)):.2f} {coverage:.2f}"
        )


if __name__ == "__main__":
    main()
