"""A graded cylinder under the fractional law, after Azimi and Gholami (2014).

Everything is dimensionless: k = ρ = c = rⁿ from r = 0.6 to 1, and the outside steps to 1. The
values that each study runs through, n = 1 and the sampling of the fit are chosen, since the paper's
figures were not available.
"""

from pathlib import Path

import numpy as np

import diffheat as dh
from diffheat.report.style import GREY, colour, new_figure

OUTPUT = Path(__file__).parent / "output" / "fractional_cylinder"
TIMES, RADII, MIDDLE = np.linspace(0, 2, 401), np.linspace(0.6, 1, 101), 50
PAPER, LAGGED = dh.Fractional(0.346, 0.998), dh.DualPhaseLag(0.35, 0.001)
# One resolution for every study, so that they share one compilation.
SOLVER = dh.methods.Laplace(steps=16384, cells=16)
FINE = dh.methods.Laplace(refinement=1)


def cylinder(law, n=1.0):
    body = dh.Cylinder([dh.Layer(0.4, dh.Material("r**n", "r**n", "r**n"))], inner_radius=0.6)
    boundaries = {"inner": dh.Temperature(0), "outer": dh.Temperature(1)}
    return dh.Problem(body, boundaries, 0, law=law, parameters={"n": n})


def field(law, n=1.0):
    return np.asarray(dh.solve(cylinder(law, n), TIMES, RADII, method=SOLVER).temperature)


def draw(axes, x, curves, title, xlabel):
    for index, (name, curve) in enumerate(curves.items()):
        axes.plot(x, curve, color=colour(index), label=name)
    axes.set(title=title, xlabel=xlabel, ylabel="θ")
    axes.legend(fontsize="small")


def parameter_studies():
    studies = {
        "Grading": {f"n = {n}": field(PAPER, n) for n in (0, 1, 3)},
        "Order": {f"α = {a}": field(dh.Fractional(0.346, a)) for a in (0.2, 0.6, 0.9, 0.998)},
        "Lag": {f"ε = {e}": field(dh.Fractional(e, 0.998)) for e in (0.0, 0.1, 0.346, 0.7)},
    }
    figure, grid = new_figure(4, 2)
    for row, (title, fields) in zip(grid, studies.items(), strict=False):
        histories = {name: one[:, MIDDLE] for name, one in fields.items()}
        draw(row[0], TIMES, histories, f"{title}, at r = 0.8", "t")
        profiles = {name: one[20] for name, one in fields.items()}
        draw(row[1], RADII, profiles, f"{title}, at t = 0.1", "r")
        peaks = (f"{name}: {curve.max():.3f}" for name, curve in profiles.items())
        print(f"{title:8} peak of θ at t = 0.1  ", ", ".join(peaks))
    usual = studies["Grading"]["n = 1"]
    profiles = {f"t = {TIMES[i]:g}": usual[i] for i in (20, 40, 70, 110)}
    draw(grid[3, 0], RADII, profiles, "Reflections", "r")
    late = np.asarray(dh.solve(cylinder(PAPER), [1, 2, 10], RADII).temperature)
    steady = (1 / 0.6 - 1 / RADII) / (1 / 0.6 - 1)
    grid[3, 1].plot(RADII, steady, color=GREY, linewidth=5, alpha=0.5, label="Fourier, steady")
    draw(
        grid[3, 1],
        RADII,
        dict(zip(("t = 1", "t = 2", "t = 10"), late, strict=True)),
        "Settling",
        "r",
    )
    print(
        f"At t = 10 the field is within {np.abs(late[-1] - steady).max():.1e} of the steady state."
    )
    figure.savefig(OUTPUT / "studies.png")


def grid_study():
    """The paper's scheme at t = 0.1 with Δr = 0.001, against the default solver."""
    problem = cylinder(LAGGED)
    curves = {"default solver": dh.solve(problem, 0.1, RADII).temperature[0]}
    print("\nFinite differences, dual phase lag:  Δt, and the largest error at t = 0.1")
    for steps in (25, 250, 2500):
        method = dh.methods.FiniteDifference(intervals=400, steps=steps)
        curves[f"Δt = {0.1 / steps:g}"] = found = dh.solve(
            problem, 0.1, RADII, method=method
        ).temperature[0]
        print(f"  {0.1 / steps:8g} {np.abs(found - curves['default solver']).max():9.4f}")
    figure, axes = new_figure()
    draw(axes, RADII, curves, "The implicit scheme at t = 0.1", "r")
    figure.savefig(OUTPUT / "grid.png")


def fit_in_place_of_trial_and_error():
    times, sensors = TIMES[::4], [dh.Sensor("middle", 0.8)]
    target = np.asarray(dh.solve(cylinder(LAGGED), times, sensors)["middle"])
    unknown = cylinder(dh.Fractional(dh.Unknown(0.2), dh.Unknown(0.8)))
    result = dh.fit(unknown, dh.Log(times, {"middle": target}), sensors, solver=FINE)
    found = dh.Fractional(result["law.relaxation_time"].value, result["law.order"].value)
    curves = {"dual phase lag": target}
    print("\nThe fractional law nearest to the dual phase lag ε = 0.35, δ = 0.001")
    for name, law in (("paper", PAPER), ("fitted", found)):
        curves[name] = np.asarray(dh.solve(cylinder(law), times, sensors)["middle"])
        rms = np.sqrt(np.mean((curves[name] - target) ** 2))
        print(f"  {name:7} ε = {law.relaxation_time:.4f}  α = {law.order:.4f}  rms {rms:.4f}")
    figure, axes = new_figure()
    draw(axes, times, curves, "Matching the dual phase lag, at r = 0.8", "t")
    figure.savefig(OUTPUT / "fit.png")


def main():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    fit_in_place_of_trial_and_error()
    parameter_studies()
    grid_study()


if __name__ == "__main__":
    main()
