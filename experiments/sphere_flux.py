"""The runs of H. Nikzad Jamnani's thesis (Shahrood University of Technology, 2008).

A constant flux into an iron sphere is found by conjugate gradients from one sensor, and a plane
source in a slab. All readings are simulated, from series solutions. The source's history, its
sensor and its noise are chosen here, and are not those of the thesis.
"""

import itertools

import numpy as np

import diffheat as dh
from diffheat.report.style import GREY, colour, new_figure
from experiments.measured import OUTPUT

RADIUS, CONDUCTIVITY, DENSITY, SPECIFIC_HEAT = 0.01, 80.2, 7870.0, 449.0
TIMES, SHARES, DRAWS = np.arange(601) * 0.1, (0.0, 0.5, 1.0), 200
STARTS = {1000.0: (500.0, 1500.0), 5000.0: (1000.0, 9000.0), 10000.0: (5000.0, 15000.0)}
THESIS = "The thesis needs 9 to 27 iterations, and misses by 23 to 134 W/m² at a noise of 1 K."


def sphere_response(share):
    """The temperature at r = share R under a unit flux (Carslaw and Jaeger)."""
    roots = np.pi * (np.arange(1, 201) + 0.5)
    for _ in range(20):  # tan β = β
        roots = np.pi * np.arange(1, 201) + np.arctan(roots)
    fourier = CONDUCTIVITY / (DENSITY * SPECIFIC_HEAT) * TIMES / RADIUS**2
    shapes = 2 * np.sinc(roots * share / np.pi) / (roots * np.sin(roots))
    total = 3 * fourier + share**2 / 2 - 0.3 - np.exp(-np.outer(fourier, roots**2)) @ shapes
    return np.where(TIMES > 0, total * RADIUS / CONDUCTIVITY, 0)


def sphere_fit(readings, share, start):
    body = dh.Sphere([dh.Layer(RADIUS, dh.Material(CONDUCTIVITY, DENSITY, SPECIFIC_HEAT))])
    problem = dh.Problem(body, {"outer": dh.Flux(dh.Unknown(start))}, 0.0, temperature_unit="C")
    log, sensors = dh.Log(TIMES, {"TC": readings}), [dh.Sensor("TC", share * RADIUS)]
    result = dh.fit(problem, log, sensors, method="cg", check=False)
    return result["outer.flux"].value, result.iterations


def sphere():
    print(f"The 36 runs, with fluxes in W/m².\n{THESIS}")
    print("  flux   start   r/R | no noise: error  iterations |  1 K: error  iterations")
    generator = np.random.default_rng(0)
    for (flux, starts), share in itertools.product(STARTS.items(), SHARES):
        for start in starts:
            line = f"{flux:6.0f} {start:7.0f} {share:5.1f}"
            for noise, width in ((0, 15), (1, 11)):
                readings = flux * sphere_response(share) + noise * generator.standard_normal(601)
                found, steps = sphere_fit(readings, share, start)
                line += f" | {found - flux:{width}.2g} {steps:11d}"
            print(line, flush=True)


def scatter():
    print(f"\nThe rms error over {DRAWS} draws of 1 K, for 5,000 W/m² from a start of 1,000")
    generator = np.random.default_rng(1)
    for share in SHARES:
        response = sphere_response(share)
        draws = 5000 * response + generator.standard_normal((DRAWS, len(TIMES)))
        found = np.array([sphere_fit(one, share, 1000.0)[0] for one in draws])
        error, limit = np.sqrt(np.mean((found - 5000) ** 2)), 1 / np.linalg.norm(response)
        print(f"r/R = {share}: {error:.1f}, against the Cramér-Rao limit {limit:.1f}", flush=True)


def source_response(x, times):
    """The temperature of an insulated unit slab whose source at x = 0.5 is g = t."""
    waves, t = np.pi * np.arange(1, 20001), np.maximum(times, 0)
    shapes = 2 * np.cos(waves / 2) * np.cos(waves * x) / waves**2
    lagging = np.expm1(-np.outer(t, waves[:400] ** 2)) @ (shapes / waves**2)[:400]
    return t**2 / 2 + t * shapes.sum() + lagging


def plane_source():
    times, corners, sensors = np.arange(101) * 0.02, (0.3, 0.9, 1.5), [dh.Sensor("TC", 1.0)]
    truth = np.interp(times, corners, [0, 0.6, 0])
    exact = sum(
        w * source_response(1.0, times - t) for w, t in zip((1, -2, 1), corners, strict=True)
    )
    source = dh.PlaneSource(0.5, dh.UnknownHistory())
    body = dh.Slab([dh.Layer(1.0, dh.Material(1.0, 1.0, 1.0), plane_sources=[source])])
    methods = {
        "a value at each sample": "cg",
        "20 linear pieces": dh.methods.ConjugateGradient(basis="linear", terms=21),
        "12 cosines": dh.methods.ConjugateGradient(basis="cosine", terms=12),
    }
    print("\nThe plane source: a triangle of height 0.6, read at x = 1")
    figure, axes = new_figure(2)
    for noise, one in zip((0.0, 0.002), axes, strict=True):
        log = dh.Log(times, {"TC": exact + noise * np.random.default_rng(0).standard_normal(101)})
        one.plot(times, truth, "--", color=GREY, label="simulated truth")
        for index, (name, method) in enumerate(methods.items()):
            result = dh.fit(dh.Problem(body, {}, 0.0), log, sensors, method=method)
            (found,) = result.functions.values()
            error = np.sqrt(np.mean((found.value - truth) ** 2))
            print(f"noise {noise:<6g} {name:<23} rms error {error:.4f}, {result.iterations} steps")
            one.plot(times, found.value, color=colour(index), label=name)
        one.set(title=f"Noise {noise:g}", ylabel="Source strength g")
    axes[0].legend()
    axes[1].set_xlabel("Fourier number")
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "plane_source.png", dpi=110)


def main():
    sphere()
    scatter()
    plane_source()


if __name__ == "__main__":
    main()
