"""Time and memory against the length of a simulated log, each length in a process of its own."""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import diffheat as dh
from experiments.benchmark.command import seconds
from experiments.benchmark.timing import ratio


def fit_once(kind, samples):
    """Prints the seconds of a first and a second fit, and the peak memory in GB."""
    times = np.arange(samples, dtype=float)
    material = dh.Material("13.5 + 0.01 * T" if kind == "nonlinear" else 13.5, 7850, 490)

    def wall(flux):
        faces = {"front": dh.Flux(flux), "back": dh.Convection(200.0, 20.0)}
        return dh.Problem(dh.Slab([dh.Layer(0.01, material)]), faces, 20.0, temperature_unit="C")

    # Any smooth record will do, since only the cost is measured.
    readings = 20 + 10 * (1 - np.cos(times / 50))
    log = dh.Log(times, {"tc": readings + 0.01 * np.random.default_rng(0).standard_normal(samples)})
    taken = []
    for _ in range(2):
        start = time.perf_counter()
        problem, sensor = wall(dh.UnknownHistory()), dh.Sensor("tc", 0.00445)
        assert dh.fit(
            problem, log, sensor, method=dh.methods.Kalman(local=kind != "even")
        ).converged
        taken.append(time.perf_counter() - start)
    print(json.dumps([*taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9]))


def measured(kind, samples):
    command = [sys.executable, "-m", "experiments.benchmark.long_logs", kind, str(samples)]
    first, warm, memory = json.loads(
        subprocess.run(command, check=True, capture_output=True).stdout
    )
    print(
        f"{kind}, {samples:>9,} samples: first {first:6.1f} s, warm {warm:6.1f} s, {memory:.2f} GB",
        flush=True,
    )
    return warm, memory


def main():
    short, long = (measured("linear", samples) for samples in (100_000, 1_000_000))
    unit = seconds("-c", "import jax, matplotlib.pyplot")
    ratio(
        "a million samples, smoothed evenly / the imports",
        measured("even", 1_000_000)[0] / unit,
        "8",
    )
    ratio("a million samples / the imports", long[0] / unit, "40")
    ratio("time of ten times the log", long[0] / short[0], "at most 11")
    ratio("GB for a million samples", long[1], "under 2")
    memory = [measured("nonlinear", samples)[1] for samples in (1000, 10_000, 20_000)]
    growth = np.diff(memory) / [9000, 10_000] * 1e6
    print(f"  nonlinear: {growth[0]:.1f} and then {growth[1]:.1f} kB for each further sample")


if __name__ == "__main__":
    fit_once(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else main()
