"""The steel wall: the whole command, and the warm fit against a dense Tikhonov solution."""

import time

import numpy as np

import diffheat as dh
from experiments.benchmark import command
from experiments.benchmark.timing import measure, ratio, show
from experiments.measured import CASES, data_file, fit_case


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
    command.main(CASES / "steel_wall.toml", "--data", path)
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
