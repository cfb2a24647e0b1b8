"""1,000 small fits of two numbers on simulated logs: one batch against a loop of single fits."""

import numpy as np

import diffheat as dh
from experiments.benchmark.timing import measure, ratio, show

TIMES, SENSORS = np.linspace(0, 2, 51), [dh.Sensor("back", 1.0)]


def slab(conductivity, density):
    body = dh.Slab([dh.Layer(1.0, dh.Material(conductivity, density, 1.0))])
    return dh.Problem(body, {"front": dh.Flux(1.0)}, 0.0)


def main():
    exact = np.asarray(dh.solve(slab(1.0, 1.0), TIMES, SENSORS)["back"])
    noise = 0.01 * np.random.default_rng(0).standard_normal((1000, len(TIMES)))
    logs = [dh.Log(TIMES, {"back": exact + draw}) for draw in noise]
    problem = slab(dh.Unknown(0.5), dh.Unknown(2.0))
    batch = measure(lambda: dh.fit_many(problem, logs, SENSORS), 3)
    loop = measure(lambda: [dh.fit(problem, log, SENSORS) for log in logs[:100]], 3)
    pairs = zip(batch.value, loop.value, strict=False)
    gap = max(abs(a["layer1.density"].value - b["layer1.density"].value) for a, b in pairs)
    show("fit_many, 1,000 logs", batch, f"within {gap:.0e} of the single fits")
    show("fit in a loop, 100 logs", loop)
    ratio("rate of the batch / rate of the loop", 10 * loop.warm / batch.warm, "10")


if __name__ == "__main__":
    main()
