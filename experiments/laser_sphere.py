"""A Cattaneo sphere under a Q-switched laser, after Saedodin and Nasirikia (2014).

Everything is dimensionless. The bore of 0.5, the times of the profiles and the values that each
study runs through are chosen, since the paper's figures were not available.
"""

from pathlib import Path

import numpy as np

import diffheat as dh
from diffheat.report.style import colour, new_figure

OUTPUT = Path(__file__).parent / "output" / "laser_sphere"
USUAL = {"Ve": 0.6, "Nc": 0.1, "Nr": 0.01, "tp": 0.1}
STUDIES = {
    "Nc": (0.0, 1e-3, 0.1, 1.0),
    "Nr": (0.0, 1e-5, 1e-3, 0.01),
    "Ve": (0.0, 0.33, 0.6),
    "tp": (0.05, 0.1, 0.2),
}
TIMES, SHOWN = np.array([0.1, 0.2, 0.28, 0.4, 0.5]), 1
BORES = {"hollow": 0.5, "solid": 0.0}


def sphere(bore, **changes):
    values = {**USUAL, **changes}
    inflow = "t / tp**2 * exp(-t / tp) - Nc * T - Nr * ((T + 0.1)**4 - 0.1**4)"
    body = dh.Sphere([dh.Layer(1 - bore, dh.Material(1, 1, 1))], inner_radius=bore)
    law = dh.Cattaneo("Ve**2")
    return dh.Problem(body, {"outer": dh.Flux(inflow)}, 0, law=law, parameters=values)


def profiles(bore, **changes):
    solution = dh.solve(sphere(bore, **changes), TIMES)
    return np.asarray(solution.positions), np.asarray(solution.temperature)


def draw(axes, radii, curves, title):
    for index, (name, curve) in enumerate(curves.items()):
        axes.plot(radii, curve, ("-", "--")[index % 2], color=colour(index), label=name)
    axes.set(title=title, xlabel="r / R", ylabel="θ")
    axes.legend()


def parameter_studies():
    figure, grid = new_figure(1 + len(STUDIES), 2)
    for column, (shape, bore) in zip(grid.T, BORES.items(), strict=True):
        radii, field = profiles(bore)
        curves = {f"t = {t:g}": row for t, row in zip(TIMES, field, strict=True)}
        draw(column[0], radii, curves, f"{shape.capitalize()} sphere")
        peaks = ", ".join(f"{row.max():.2f} at r = {radii[row.argmax()]:.2f}" for row in field)
        print(f"{shape}: the peaks at t = {', '.join(map(str, TIMES))} are\n  {peaks}")
        for axes, (name, values) in zip(column[1:], STUDIES.items(), strict=True):
            fields = {value: profiles(bore, **{name: value})[1] for value in values}
            curves = {f"{name} = {value:g}": one[SHOWN] for value, one in fields.items()}
            draw(axes, radii, curves, f"{name}, at t = {TIMES[SHOWN]:g}")
            if name in ("Nc", "Nr"):
                change = np.abs(fields[values[1]] - fields[0]).max() / fields[0].max()
                print(f"  {name} = {values[1]:g} changes θ by at most {change:.2%} of its peak")
            if name == "Ve":
                for value in values[1:]:
                    front = radii[np.argmax(fields[value][0] > 1e-6)]
                    expected = 1 - TIMES[0] / value
                    print(f"  Ve = {value}: front at r = {front:.3f}; 1 - t/Ve = {expected:.3f}")
    figure.savefig(OUTPUT / "studies.png")


def cost_of_linearising():
    times, radii = np.linspace(0, 1, 26), [0.5, 0.75, 1.0]
    figure, axes = new_figure()
    print("\nLargest error of the Riemann sum in the hollow sphere, over the peak of θ")
    print(f"{'Nr':>8} {'not linearised':>16} {'tangent at 0':>16} {'tangent at 2':>16}")
    for radiation in (1e-5, 1e-3, 1e-2):
        problem = sphere(0.5, Nr=radiation)
        # Off the round times, at which the fronts arrive, so that only the linearising shows.
        exact = np.asarray(dh.solve(problem, times[1:] - 0.005, radii).temperature)
        settings = {"linearise": False}, {}, {"about": 2.0}
        methods = [dh.methods.Riemann(terms=4096, **one) for one in settings]
        found = [dh.solve(problem, times[1:] - 0.005, radii, method=m).temperature for m in methods]
        errors = (np.abs(one - exact).max() / exact.max() for one in found)
        print(f"{radiation:8g}", *(f"{error:16.3%}" for error in errors))
    names = "true radiation", "tangent at 0", "tangent at 2"
    for index, (name, curve) in enumerate(zip(names, [exact, *found[1:]], strict=True)):
        axes.plot(times[1:] - 0.005, curve[:, 2], color=colour(index), label=name)
    axes.set(title="The surface, with Nr = 0.01", xlabel="t", ylabel="θ")
    axes.legend()
    figure.savefig(OUTPUT / "linearised.png")


def main():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    parameter_studies()
    cost_of_linearising()


if __name__ == "__main__":
    main()
