"""1,000 small fits on simulated logs: one batch against a loop of single fits."""

import numpy as np

import diffheat as dh
from experiments.benchmark.timing import measure, ratio, show

TIMES, SENSORS = np.linspace(0, 2, 101), [dh.Sensor("back", 1.0)]


def slab(flux=1.0, conductivity=1.0, density=1.0):
    body = dh.Slab([dh.Layer(1.0, dh.Material(conductivity, density, 1.0))])
    return dh.Problem(body, {"front": dh.Flux(flux)}, 0.0)


def race(name, truth, problem, path):
    exact = np.asarray(dh.solve(truth, TIMES, SENSORS)["back"])
    noise = 0.005 * np.random.default_rng(0).standard_normal((1000, len(TIMES)))
    logs = [dh.Log(TIMES, {"back": exact + draw}) for draw in noise]
    batch = measure(lambda: dh.fit_many(problem, logs, SENSORS), 0)
    loop = measure(lambda: [dh.fit(problem, log, SENSORS) for log in logs[:100]], 0)
    pairs = zip(batch.value, loop.value, strict=False)
    gap = max(np.max(np.abs(a[path].value - b[path].value) / b[path].std) for a, b in pairs)
    show(f"{name}: fit_many, 1,000 logs", batch, f"within {gap:.0e} std of the single fits")
    show(f"{name}: fit in a loop, 100 logs", loop)
    ratio("rate of the batch / rate of the loop", 10 * loop.warm / batch.warm, "15")


def main():
    race("two numbers", slab(), slab(1.0, dh.Unknown(0.5), dh.Unknown(2.0)), "layer1.density")
    race("a flux history", slab("sin(2 * t)**2"), slab(dh.UnknownHistory()), "front.flux")


if __name__ == "__main__":
    main()
