"""The studies of B. Kharghani's thesis on a graded cylinder (Shahrood University of Technology).

    python -m experiments.graded_cylinder [stencils] [forward] [exponent] [surface] [table]

Settings that the thesis's text does not give are marked "chosen".
"""

import sys
from pathlib import Path

import numpy as np

import diffheat as dh
from diffheat.report.style import colour, new_figure
from diffheat.solvers.compact.stencils import stencil
from experiments.cylinder_series import finite_cylinder, long_cylinder

OUTPUT = Path(__file__).parent / "output"
ORDERS = (4, 6, 8, 10)
UNIT = dh.Material(1, 1, 1)
# Each test function, with its first and second derivatives.
FUNCTIONS = {
    "r^5": lambda r: (r**5, 5 * r**4, 20 * r**3),
    "r^3": lambda r: (r**3, 3 * r**2, 6 * r),
    "exp(r^2)": lambda r: np.exp(r**2) * np.array([r**0, 2 * r, 2 + 4 * r**2]),
    "sin(r^3)": lambda r: (
        np.sin(r**3),
        3 * r**2 * np.cos(r**3),
        6 * r * np.cos(r**3) - 9 * r**4 * np.sin(r**3),
    ),
    "cos(r^2)": lambda r: (
        np.cos(r**2),
        -2 * r * np.sin(r**2),
        -2 * np.sin(r**2) - 4 * r**2 * np.cos(r**2),
    ),
}
# The thesis's table, after Chia, Khor, Ng and Fu (2001): k, α, and °C every 5 s.
TABLE = {
    "Ni": (90.7, 23e-6, "900 891 882 873 864 856 848 839 831 822 814 806 798 790 782"),
    "75% Ni": (51.73, 19.18e-6, "900 893 886 879 873 867 860 854 848 841 835 829 822 816 810"),
    "Zr": (22.6, 12.8e-6, "900 895 882 886 882 878 873 869 865 860 856 852 848 843 839"),
}
RADIUS, HEIGHT = 0.04, 0.006
MIDDLE = "75% Ni"
ROOM = 25.0  # °C, chosen


def stencils():
    print("Measured order on sin(2x), periodic, from 20 and 40 intervals")
    for derivative in (1, 2):
        found = []
        for order in ORDERS:
            errors = []
            for count in (20, 40):
                x = 4 * np.pi * np.arange(count) / count
                matrix = stencil(derivative, order, count, ("periodic", "periodic")).values
                exact = np.sin(x + derivative * np.pi / 2)
                errors.append(np.abs(matrix @ np.sin(x) / x[1] ** derivative - exact).max())
            found.append(f"{order}: {np.log2(errors[0] / errors[1]):5.2f}")
        print(f"  derivative {derivative}   " + "   ".join(found))
    print("Largest error on [0, 1] (chosen) with the closures, order 6: 40 intervals (order)")
    for name, function in FUNCTIONS.items():
        found = []
        for derivative in (1, 2):
            errors = []
            for count in (40, 80):
                f = function(np.linspace(0, 1, count + 1))
                matrix = stencil(derivative, 6, count, ("free", "free")).values
                errors.append(np.abs(matrix @ f[0] * count**derivative - f[derivative]).max())
            order = f"{np.log2(errors[0] / errors[1]):.2f}" if errors[0] > 1e-9 else "exact"
            found.append(f"{errors[0]:.1e} ({order})")
        print(f"  {name:<10}" + "   ".join(found))


def forward():
    times, radii = np.array([0.05, 0.1, 0.2, 0.5]), np.linspace(0, 1, 11)
    places = np.column_stack([radii, 1 + radii / 2])
    print("Largest error, as a share of the step:       compact   spectral")
    for biot, face in [(np.inf, dh.Temperature(0)), (2.0, dh.Convection(2, 0))]:
        cases = [
            ("long", None, radii, long_cylinder(radii, times, biot)),
            ("finite", 2, places, finite_cylinder(places, times, biot)),
        ]
        for name, height, at, exact in cases:
            body = dh.Cylinder([dh.Layer(1, UNIT)], height=height)
            problem = dh.Problem(body, dict.fromkeys(body.faces, face), 1.0)
            found = (dh.solve(problem, times, at, method=m).temperature for m in ("compact", None))
            errors = "    ".join(f"{np.abs(one - exact).max():.1e}" for one in found)
            print(f"  {name:<7}cylinder, Biot number {biot:<4}          {errors}")
    exact = "-0.05 * r**2 - 0.2 * t + exp(-t) * sin(z) + 900"
    body = dh.Cylinder([dh.Layer(30, UNIT)], height=2 * np.pi, periodic=True)
    problem = dh.Problem(body, {"outer": dh.Temperature(exact)}, exact.replace("t", "0"))
    t = np.array([0.1, 0.5, 1, 2, 5, 20, 70])[:, None]
    print("Manufactured solution, 30 x 30 intervals, steps of 0.01 (the thesis: about 1e-4 %)")
    for order in ORDERS:
        method = dh.methods.Compact(order=order, intervals=30, step=0.01)
        solution = dh.solve(problem, t[:, 0], method=method)
        r, z = solution.positions.T
        wanted = -0.05 * r**2 - 0.2 * t + np.exp(-t) * np.sin(z) + 900
        print(f"  order {order:>2}: {100 * np.abs(solution.temperature / wanted - 1).max():.1e} %")


def material(name):
    conductivity, diffusivity, _ = TABLE[name]
    return dh.Material(conductivity, density=conductivity / diffusivity / 500, specific_heat=500)


def exponent():
    """A grading's exponent and the surface flux, from readings that the other solver simulated."""

    def graded(power, flux):
        share = dh.gradings.PowerFraction(power)
        mixture = dh.Mixture(material("Ni"), material("Zr"), share, rule="hatta_taya")
        body = dh.Cylinder([dh.Layer(RADIUS, mixture)], height=RADIUS)
        return dh.Problem(body, {"outer": dh.Flux(flux), "top": dh.Flux(-5e4)}, 900.0)

    times = np.arange(0.0, 71, 2)
    sensors = [dh.Sensor(f"at {r:g}", (r, 0.03)) for r in (0.0, 0.02, 0.035)]
    exact = dh.solve(graded(2.0, -2e5), times, sensors, method="compact").temperature
    readings = exact + np.random.default_rng(1).normal(0, 0.5, exact.shape)
    log = {"time": times, **{one.name: readings[:, i] for i, one in enumerate(sensors)}}
    print("Simulated with an exponent of 2, a flux of -200,000 W/m² and 0.5 K of noise (chosen)")
    print(dh.fit(graded(dh.Unknown(1.0), dh.Unknown(-1e5)), log, sensors))


def surface():
    """The thesis's inverse task: a surface history over the height, from interior readings."""
    body = dh.Cylinder([dh.Layer(RADIUS / 2, material(n)) for n in ("Zr", "Ni")], height=2 * RADIUS)
    times, heights = np.arange(0.0, 71), np.array([0, 1, 2]) * RADIUS
    sensors = [dh.Sensor(f"at {z:g}", (0.9 * RADIUS, z)) for z in heights]
    pulses = np.exp(-(((times[:, None] - [25, 32, 39]) / 10) ** 2)) * [1.0, 0.8, 0.6]
    print("Simulated by the compact solver, with 0.3 K of noise (chosen)")
    for kind, truth in [(dh.Flux, -5e5 * pulses), (dh.Temperature, 900 - 200 * pulses)]:
        known = dh.Problem(
            body, {"outer": kind(dh.Table(time=times, position=heights, value=truth))}, 900.0
        )
        exact = dh.solve(known, times, sensors, method="compact").temperature
        readings = exact + np.random.default_rng(2).normal(0, 0.3, exact.shape)
        log = {"time": times, **{one.name: readings[:, i] for i, one in enumerate(sensors)}}
        unknown = {"outer": kind(dh.UnknownFunction(["time", "position"]))}
        result = dh.fit(dh.Problem(body, unknown, 900.0), log, sensors)
        estimate = result[f"outer.{kind.label}"]
        error = np.sqrt(np.mean((estimate.value - truth) ** 2)) / np.ptp(truth)
        covered = np.mean((estimate.lower <= truth) & (truth <= estimate.upper))
        print(f"  {kind.label}: {error:.2%} rms of its range; the band covers {covered:.0%}")
        print(*(f"    warning: {warning}" for warning in result.warnings), sep="\n")


def disc(rings, rim, faces=None, fitted=TABLE, **parameters):
    """The problem and sensors for equal rings, from the inside, read at their middles (chosen)."""
    layers = [dh.Layer(RADIUS / 3, material(name)) for name in rings]
    body = dh.Cylinder(layers, height=HEIGHT if faces else None)
    boundaries = {"outer": rim, **dict.fromkeys(("bottom", "top") if faces else (), faces)}
    problem = dh.Problem(body, boundaries, 900.0, parameters=parameters, temperature_unit="C")
    radii = (np.arange(3) + 0.5) * RADIUS / 3
    return problem, [
        dh.Sensor(name, (r, HEIGHT / 2) if faces else r, fit=name in fitted)
        for name, r in zip(rings, radii, strict=True)
    ]


def table():
    log = {name: np.array(row[2].split(), float) for name, row in TABLE.items()}
    log["time"] = 5.0 * np.arange(15)
    mended = {**log, "Zr": np.where(log["time"] == 10, np.nan, log["Zr"])}
    rings, ends, rim = list(TABLE)[::-1], ("Ni", "Zr"), dh.Flux(dh.UnknownHistory())
    cooled = dh.Convection(dh.Unknown(100.0), ROOM)
    even, rising = dh.Convection("h", ROOM), dh.Convection(f"h + rise * r / {RADIUS}", ROOM)
    h = dh.Unknown(5.0, (0, np.inf))
    studies = {
        "rim flux, nickel outside, all three as printed": (disc(rings, rim), log),
        "rim flux, nickel inside, all three as printed": (disc(rings[::-1], rim), log),
        "rim flux, from Ni and Zr": (disc(rings, rim, None, ends), mended),
        "even face loss, from Ni and Zr": (disc(rings, cooled, even, ends, h=h), mended),
        "rising face loss, from Ni and Zr": (
            disc(rings, cooled, rising, ends, h=h, rise=h),
            mended,
        ),
    }
    figure, panels = new_figure(1, 3)
    for number, (title, ((problem, sensors), data)) in enumerate(studies.items()):
        solver = dh.methods.Spectral(degree=5, elements=1) if number > 2 else None
        result = dh.fit(problem, data, sensors, solver=solver, check=False)
        again = dh.solve(result.run.problem, log["time"], sensors, method=solver)
        print(f"\n{title}: solved forward again, less measured")
        for name in TABLE:
            print(f"  {name:<7}{np.sqrt(np.nanmean((again[name] - data[name]) ** 2)):6.2f} K rms")
        for name, estimate in result.parameters.items():
            print(f"  {name} = {estimate.value:.3g} ± {estimate.std:.2g} W/(m² K)")
        print(*(f"  warning: {warning}" for warning in result.warnings), sep="\n")
        if number >= 2:
            _draw(panels[number - 2], title, log, again)
    panels[0].set_ylabel("Temperature (°C)")
    panels[0].legend()
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "graded_cylinder_table.png")
    _core_balance(log)


def _core_balance(log):
    """Whether any loss can help: a loss only adds to what conduction takes from the core."""
    (inner, diffusivity, _), outer, edge = TABLE["Zr"], TABLE[MIDDLE][0], RADIUS / 3
    # From the middle of the core to its edge, and on to the middle of the next ring.
    resistance = 3 / 8 * edge / inner + edge * np.log(1.5) / outer
    flux = (log["Zr"][-1] - log[MIDDLE][-1]) / resistance
    rate = 2 * flux / edge * diffusivity / inner
    print(f"\nAt 70 s conduction alone would cool the Zr core at {rate:.1f} K/s.")
    for name, (_, own, _) in TABLE.items():
        rate = (log[name][0] - log[name][-1]) / 70
        print(f"  {name:<7}cools at {rate:.2f} K/s; over its diffusivity, {rate / own:,.0f} K/m²")


def _draw(axes, title, log, solution):
    for index, name in enumerate(TABLE):
        axes.plot(log["time"], log[name], ".", color=colour(index))
        style, note = ("--", ", predicted") if name == MIDDLE else ("-", "")
        axes.plot(log["time"], solution[name], style, color=colour(index), label=name + note)
    axes.set_title(title.partition(",")[0].capitalize(), fontsize="medium")
    axes.set(xlabel="Time (s)", ylim=(775, 905))


def main():
    for study in (stencils, forward, exponent, surface, table):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
            print()


if __name__ == "__main__":
    main()
