"""Every inverse method on three simulated fluxes, and on the measured steel wall.

A unit slab is heated at x = 0 and read at its insulated face, 201 times to t = 2. The readings
come from the series solution. The error leaves out the last tenth, which no method can know.
"""

import time

import numpy as np

import diffheat as dh
from diffheat.report.style import GREY, colour, new_figure
from experiments.measured import OUTPUT, data_file, fit_case

TIMES, KEPT, DRAWS, NOISES = np.arange(201) * 0.01, slice(0, 181), 20, (5e-4, 5e-3)
WAVES = np.pi * np.arange(1, 2001)
SIGNS = 2 * np.cos(WAVES)
METHODS = {
    "kalman": None,
    "tikhonov": "tikhonov",
    "tikhonov, order 0": dh.methods.Tikhonov(order=0),
    "tikhonov, order 2": dh.methods.Tikhonov(order=2),
    "cg": "cg",
    "sequential": "sequential",
    "sequential, linear": dh.methods.Sequential(shape="linear"),
    "weber": "weber",
    "lbfgs": "lbfgs",
    "adam": "adam",
}


def step(t):
    t = np.maximum(t, 0)
    return np.where(t > 0, t - 1 / 6 - np.exp(-np.outer(t, WAVES**2)) @ (SIGNS / WAVES**2), 0)


def ramp(t):
    t = np.maximum(t, 0)
    return t**2 / 2 - t / 6 + np.expm1(-np.outer(t, WAVES**2)) @ (SIGNS / WAVES**4)


def sine(t, rate=2 * np.pi):
    """The response to sin(rate t): the periodic part, less the modes that start it from rest."""
    root = np.sqrt(1j * rate)
    periodic = np.imag(np.exp(1j * rate * t) / (root * np.sinh(root)))
    decaying = np.exp(-np.outer(t, WAVES**2)) @ (SIGNS * rate / (WAVES**4 + rate**2))
    return periodic + 1 / rate + decaying


SHAPES = {
    "triangle": (
        np.interp(TIMES, [0.24, 0.84, 1.44], [0, 0.6, 0]),
        ramp(TIMES - 0.24) - 2 * ramp(TIMES - 0.84) + ramp(TIMES - 1.44),
    ),
    "square": (
        0.6 * ((TIMES > 0.505) & (TIMES < 1.205)),
        0.6 * (step(TIMES - 0.505) - step(TIMES - 1.205)),
    ),
    "sine": (0.6 * np.sin(2 * np.pi * TIMES), 0.6 * sine(TIMES)),
}


def fitted(method, exact, noise, seed):
    body = dh.Slab([dh.Layer(1.0, dh.Material(1.0, 1.0, 1.0))])
    problem = dh.Problem(body, {"front": dh.Flux(dh.UnknownHistory())}, 0.0)
    readings = exact + noise * np.random.default_rng(seed).standard_normal(len(TIMES))
    log, sensors = dh.Log(TIMES, {"back": readings}), [dh.Sensor("back", 1.0)]
    return dh.fit(problem, log, sensors, method=method, check=False)["front.flux"]


def table():
    print(f"The rms error in % of the peak, median (worst) of {DRAWS} draws; and a warm fit's time")
    columns = [(shape, noise) for shape in SHAPES for noise in NOISES]
    print("| Method |", " | ".join(f"{shape}, {noise}" for shape, noise in columns), "| ms |")
    for name, method in METHODS.items():
        cells, seconds = [], []
        for shape, noise in columns:
            (flux, exact), errors = SHAPES[shape], []
            for seed in range(DRAWS):
                start = time.process_time()
                found = fitted(method, exact, noise, seed).value
                seconds.append(time.process_time() - start)
                errors.append(100 / 0.6 * np.sqrt(np.mean((found - flux)[KEPT] ** 2)))
            cells.append(f"{np.median(errors):.1f} ({max(errors):.1f})")
        print(f"| {name} | {' | '.join(cells)} | {1e3 * np.median(seconds):.0f} |", flush=True)


def picture():
    names = ["kalman", "tikhonov", "cg", "sequential", "weber"]
    figure, axes = new_figure(len(names), len(SHAPES), figsize=(10, 10))
    for index, (name, row) in enumerate(zip(names, axes, strict=True)):
        for (shape, (flux, exact)), one in zip(SHAPES.items(), row, strict=True):
            found = fitted(METHODS[name], exact, NOISES[1], 0)
            one.fill_between(TIMES, found.lower, found.upper, color=colour(index), alpha=0.2)
            one.plot(TIMES, found.value, color=colour(index))
            one.plot(TIMES, flux, "--", color=GREY)
            one.set(title=f"{name}: {shape}", ylim=(flux.min() - 0.3, 0.9))
    figure.supxlabel("Fourier number")
    figure.supylabel("Flux with its 95% band; the simulated truth is dashed")
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "methods.png", dpi=110)


def steel_wall():
    if (path := data_file("steel_wall")) is None:
        return
    print("\nThe steel wall: mean distance from the flux sensor")
    for name in ("kalman", "tikhonov", "cg", "sequential", "weber", "lbfgs", "adam"):
        run, log = fit_case("steel_wall", path, method=name)
        result = run()
        distance = np.abs(result["front.flux"].value - log["HeatFlux"]).mean()
        print(f"{name:<12}{distance:6.1f} W/m²   {dict(result.settings)}", flush=True)


def main():
    table()
    picture()
    steel_wall()


if __name__ == "__main__":
    main()
