"""The steel wall: the whole command, and the warm fit against a dense Tikhonov solution."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import diffheat as dh
from experiments.benchmark.timing import measure, ratio, show
from experiments.measured import CASES, data_file, fit_case


def seconds(command, **environment):
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env={**os.environ, **environment})
    return time.perf_counter() - start


def command_times(path):
    imports = min(
        seconds([sys.executable, "-c", "import jax, matplotlib.pyplot"]) for _ in range(4)
    )
    with tempfile.TemporaryDirectory() as folder:
        program = Path(sys.executable).with_name("diffheat")
        command = [
            program,
            "fit",
            CASES / "steel_wall.toml",
            "--data",
            path,
            "--out",
            f"{folder}/out",
        ]
        times = [seconds(command, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache") for _ in range(4)]
    print(f"imports {imports:.2f} s; command, first {times[0]:.2f} s, later {min(times[1:]):.2f} s")
    ratio("first command / imports", times[0] / imports, "at most 6")
    ratio("later command / imports", min(times[1:]) / imports, "at most 3")


def dense_tikhonov(log):
    """First order, in standard form by the flux's steps, with one SVD and cross-validation."""
    body = dh.Slab([dh.Layer(0.01, dh.Material(13.5, 7850, 490))])
    times, readings, lags = log.times, log["Temperature"], np.linspace(0, log.times[-1], 50_001)
    air = dh.Convection(13.5, dh.Table(time=times, value=log["T_amb"]))
    rest = dh.solve(dh.Problem(body, {"back": air}, readings[0]), times, [0.00445]).temperature[
        :, 0
    ]
    heated = dh.Problem(body, {"front": dh.Flux(1.0), "back": dh.Convection(13.5, 0.0)}, 0.0)
    response = np.asarray(dh.solve(heated, lags, [0.00445]).temperature[:, 0])

    def run():
        steps = np.interp(times[:, None] - times[None, :-1], lags, response)
        left, values, right = np.linalg.svd(steps, full_matrices=False)
        data = left.T @ (readings - np.asarray(rest))
        kept = values**2 / (values**2 + np.geomspace(1e-10, 1e-2, 200)[:, None])
        scores = np.sum(((1 - kept) * data) ** 2, axis=1) / (len(times) - kept.sum(axis=1)) ** 2
        return np.cumsum(right.T @ (kept[np.argmin(scores)] * data / values))

    return run


def main():
    if not (path := data_file("steel_wall")):
        return
    command_times(path)
    run, log = fit_case("steel_wall", path)
    ours = measure(run, 2)
    show(
        "diffheat",
        ours,
        f"{np.abs(ours.value['front.flux'].value - log['HeatFlux']).mean():.1f} W/m²",
    )
    run = dense_tikhonov(log)
    start, flux = time.perf_counter(), run()
    dense = time.perf_counter() - start
    print(
        f"dense SVD Tikhonov {dense:.1f} s, {np.abs(flux - log['HeatFlux'][:-1]).mean():.1f} W/m²"
    )
    ratio("dense Tikhonov / diffheat", dense / ours.warm, "50")


if __name__ == "__main__":
    main()
