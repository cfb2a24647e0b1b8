"""How often the 95% intervals of `sample` hold a relaxation time that is near zero.

A slab takes a step of flux, and both k and τ are unknown. The readings come from the closed form in
the Laplace domain, inverted on Talbot's contour, which shares nothing with diffheat's solvers. All
logs have one shape, so the fit and the chains are compiled once.

The noise is stratified: its component along the estimator of τ takes one value from each of as many
equally likely slices as there are logs. Each log's noise is still white and Gaussian, and the share
covered is far surer than that of as many independent logs.

    python -m experiments.posterior_coverage [logs for each τ] [τ in standard errors ...]
"""

import sys

import numpy as np
from scipy.special import ndtri

import diffheat as dh

THICKNESS = 0.01
DEPTH = 0.004
CAPACITY = 1e6
CONDUCTIVITY = 1.0
FLUX = 1e3
NOISE = 0.002
TIMES = np.append(0, np.linspace(8, 40, 9))
SENSORS = [dh.Sensor("inside", DEPTH)]
# Short chains, to afford many logs. Their own error makes the intervals cover a little less.
EFFORT = {"chains": 1, "draws": 500, "warmup": 50}
NODES = 24


def exact(conductivity, tau):
    """By the fixed Talbot rule of Abate and Valkó. The waves have long faded at these times."""
    t = TIMES[1:, None]
    angles = np.pi * np.arange(1, NODES) / NODES
    cotangents = 1 / np.tan(angles)
    radius = 0.4 * NODES / t
    s = radius * np.append(1, angles * (cotangents + 1j))
    weights = np.append(0.5, 1 + 1j * (angles * (1 + cotangents**2) - cotangents))
    lagging = conductivity / (1 + tau * s)
    kappa = np.sqrt(CAPACITY * s / lagging)
    shape = np.cosh(kappa * (THICKNESS - DEPTH)) / np.sinh(kappa * THICKNESS)
    terms = np.exp(s * t) * FLUX * shape / (s * lagging * kappa) * weights
    return np.append(0, np.sum(radius / NODES * terms.real, axis=1))


def estimator_of_tau():
    """The weights on the readings that give τ, by least squares near τ = 0."""
    step = 1e-4
    changes = [exact(CONDUCTIVITY + step, 0), exact(CONDUCTIVITY, step)] - exact(CONDUCTIVITY, 0)
    return np.linalg.pinv(changes.T / step)[1]


def stratified_noise(logs, direction, generator):
    white = generator.standard_normal((logs, len(direction)))
    along = ndtri((np.arange(logs) + generator.random(logs)) / logs)
    return NOISE * (white + np.outer(along - white @ direction, direction))


def main(logs=80, *multiples):
    weights = estimator_of_tau()
    error = NOISE * np.linalg.norm(weights)
    problem = dh.Problem(
        dh.Slab([dh.Layer(THICKNESS, dh.Material("k", 1000, CAPACITY / 1000))]),
        {"front": dh.Flux(FLUX)},
        0.0,
        law=dh.Cattaneo("tau"),
        parameters={"k": dh.Unknown(1.2), "tau": dh.Unknown(0.01)},
    )
    settings = {
        "noise": NOISE,
        "solver": dh.methods.Laplace(steps=256),
        "method": dh.methods.LevenbergMarquardt(starts=1),
        "check": False,
        **EFFORT,
    }
    print(f"The standard error of τ is {error:.3g} s. Of {logs} logs for each τ, the share:")
    print("τ / error  holding τ  holding k  with a divergence  fit holding τ  fit with no interval")
    generator = np.random.default_rng(0)
    for multiple in multiples or (0, 0.5, 1):
        tau = multiple * error
        rows = []
        noises = stratified_noise(int(logs), weights / np.linalg.norm(weights), generator)
        for seed, noise in enumerate(noises):
            log = dh.Log(TIMES, {"inside": exact(CONDUCTIVITY, tau) + noise})
            result = dh.sample(problem, log, SENSORS, seed=seed, **settings)
            rows.append(
                [
                    holds(result.parameters["tau"], tau),
                    holds(result.parameters["k"], CONDUCTIVITY),
                    result.divergences > 0,
                    holds(result.fit["tau"], tau),
                    np.isnan(result.fit["tau"].std),
                ]
            )
        line = "{:9g}  {:9.1%}  {:9.1%}  {:17.1%}  {:13.1%}  {:20.1%}"
        print(line.format(multiple, *np.mean(rows, axis=0)), flush=True)


def holds(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


if __name__ == "__main__":
    main(*(int(one) for one in sys.argv[1:2]), *map(float, sys.argv[2:]))
