"""The six examples of Shaker, Khodadad and Ashrafi (2017), beside their tables.

"Linear" is the paper's uniform linear elements, and "default" the graded elements of degree 5.
The converged values are from finite elements, exact solutions or quadrature.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import quad

import diffheat as dh
from diffheat.report.plots.plate import plate_figures
from diffheat.report.style import colour, new_figure
from diffheat.solvers.field import solve_plate

OUTPUT = Path(__file__).parent / "output"
GRADED = "5 * (1 + b * y)**2"
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]], ["bottom", "right", "top", "left"]
STEPPED = (
    [[0, 1], [0, 0.5], [0.3, 0.5], [0.3, 0], [0.7, 0], [0.7, 0.5], [1, 0.5], [1, 1]],
    ["side", "side", "side", "bottom", "side", "side", "side", "top"],
)
ENDS = {"top": dh.Temperature(100), "bottom": dh.Temperature(0)}

STEPPED_NODES = [(0, y / 10) for y in range(10, 4, -1)] + [(0.1, 0.5), (0.2, 0.5)]
STEPPED_NODES += [(0.3, y / 10) for y in range(5, -1, -1)]
STEPPED_PAPER = [100, 98.662, 97.229, 95.835, 94.732, 94.325, 93.837, 92.029, 86.273, 74.959]
STEPPED_PAPER += [63.025, 47.978, 27.982, 0]
STEPPED_CONVERGED = [100, 98.680, 97.269, 95.903, 94.828, 94.394, 93.898, 92.145, 86.135, 74.460]
STEPPED_CONVERGED += [62.646, 47.697, 27.818, 0]

FLUX_NODES = [(1, 1), (1, 0.75), (1, 0.5), (1, 0.25), (1, 0), (0.75, 0), (0.5, 0), (0.25, 0)]
FLUX_NODES += [(0.25, 1), (0.5, 1), (0.75, 1)]
FLUX_PAPER = [14.742, 14.972, 16.697, 20.110, 23.891, 14.678, 9.190, 4.488, 4.786, 8.863, 12.307]
FLUX_CONVERGED = [14.669, 14.913, 16.578, 19.871, 23.794, 14.768, 9.216, 4.498, 4.775, 8.817]
FLUX_CONVERGED += [12.226]


def problem(shape, conductivity=GRADED, boundaries=ENDS, b=2.0, **options):
    plate = dh.Plate(*shape, conductivity, **options)
    return dh.Problem(plate, boundaries, parameters={"b": b}, temperature_unit="C")


def linear(elements):
    return dh.methods.BoundaryElements(elements=elements)


def read(case, points, method=None):
    return np.asarray(dh.solve(case, None, points, method=method).temperature)


def table(title, points, columns):
    print(f"\n{title}\n{'point':>14}" + "".join(f"{name:>12}" for name in columns))
    for row, (x, y) in enumerate(points):
        cells = "".join(f"{values[row]:12.3f}" for values in columns.values())
        print(f"{f'({x:g}, {y:g})':>14}{cells}")


def picture(case, name):
    figures = plate_figures(solve_plate(case), case)
    for (_, figure), kind in zip(figures, ("field", "edges"), strict=True):
        figure.savefig(OUTPUT / f"plate_{name}_{kind}.png")


def square():
    print("1. Unit square: the largest error along x = 0, and the flux (exactly 500 (1 + b))")
    y = np.linspace(0, 1, 5)
    for name, method in {
        "linear, 16": linear(16),
        "linear, 40": linear(40),
        "default": None,
    }.items():
        for b in (0.0, 0.5, 1.0, 1.5, 2.0):
            solution = dh.solve(problem(SQUARE, b=b), None, np.c_[0 * y, y], method=method)
            error = abs(solution.temperature - 100 * (1 + b) * y / (1 + b * y)).max()
            print(
                f"  {name:<11} b = {b:3.1f}  {error:8.1e} K  {solution.net_flux['top']:9.3f} W/m²"
            )


def stepped():
    case = problem(STEPPED)
    columns = {"paper": STEPPED_PAPER, "linear, 40": read(case, STEPPED_NODES, linear(40))}
    columns |= {"converged": STEPPED_CONVERGED, "default": read(case, STEPPED_NODES)}
    table(
        "2. Stepped plate. The paper's text says b = 5, but its table is b = 2.",
        STEPPED_NODES,
        columns,
    )
    picture(case, "stepped")


def three_gradings():
    gradings = {"rising": (1.0, 2.0), "constant": (1.0, 0.0), "falling": (3.0, -2.0)}
    figure, panels = new_figure(1, 2)
    side = [(0, y / 10) for y in range(10, -1, -1)]
    shapes = {"square": (SQUARE, side), "stepped plate": (STEPPED, STEPPED_NODES)}
    for axes, (title, (shape, points)) in zip(panels, shapes.items(), strict=True):
        columns = {}
        for index, (name, (a, b)) in enumerate(gradings.items()):
            # Temperatures depend on k only through its shape, (1 + by/a)².
            columns[name] = read(problem(shape, b=b / a), points)
            axes.plot(
                range(1, len(points) + 1), columns[name], "o-", color=colour(index), label=name
            )
        axes.set(title=title, xlabel="Node", ylabel="Temperature (°C)")
        table(f"3. The {title}, with k rising, constant and falling in y", points, columns)
    axes.legend()
    figure.savefig(OUTPUT / "plate_gradings.png")


def fluxes():
    def case(right, top, bottom):
        loads = {"right": dh.Flux(right), "top": dh.Flux(top), "bottom": dh.Flux(bottom)}
        return problem(SQUARE, boundaries={"left": dh.Temperature(0), **loads})

    known = case(300, 100, 0)
    columns = {"paper": FLUX_PAPER, "linear, 16": read(known, FLUX_NODES, linear(16))}
    columns |= {"converged": FLUX_CONVERGED, "default": read(known, FLUX_NODES)}
    table("4. Unit square with fluxes", FLUX_NODES, columns)
    print("  Its fluxes, which the paper gives only in a figure, fitted to its table (W/m²):")
    sensors = [dh.Sensor(f"node{index}", point) for index, point in enumerate(FLUX_NODES)]
    readings = {sensor.name: value for sensor, value in zip(sensors, FLUX_PAPER, strict=True)}
    unknown = case(*(dh.Unknown(50.0) for _ in range(3)))
    for name, solver in {"linear, 16": linear(16), "default": None}.items():
        result = dh.fit(unknown, readings, sensors, solver=solver, check=False)
        found = (
            f"{path} = {one.value:.2f} ± {one.std:.2f}" for path, one in result.parameters.items()
        )
        print(f"  {name:<11} {', '.join(found)}; noise {result.noise:.2g} K")


def ring():
    shape = [[0.5, 0], [1, 0], [0, 1], [0, 0.5]], ["cut", "top", "cut", "bottom"]
    case = problem(shape, "5 * (1 + b * sqrt(x**2 + y**2))**2", arc_degrees=[0, 90, 0, -90])
    radii = np.linspace(0.5, 1, 11)
    resistance = np.array([quad(lambda r: 1 / (r * (1 + 2 * r) ** 2), 0.5, r)[0] for r in radii])
    # Without the domain term, √k T would be harmonic: a + b ln r.
    dropped = 300 * np.log(radii / 0.5) / np.log(2) / (1 + 2 * radii)
    points = np.c_[radii, 0 * radii]
    columns = {"no term": dropped, "linear, 40": read(case, points, linear(40))}
    columns |= {"converged": 100 * resistance / resistance[-1], "default": read(case, points)}
    table(
        "5. Quarter ring graded along its radius; the paper drops the domain term", points, columns
    )
    picture(case, "ring")


def hole():
    case = problem(SQUARE, holes=[dh.Hole(centre=(0.5, 0.5), radius=0.1)])
    points = [(0, y / 10) for y in range(1, 10)] + [(0.5, 0.4), (0.4, 0.5), (0.5, 0.6)]
    columns = {"linear, 48": read(case, points, linear(48))}
    try:
        from experiments import plate_elements as elements
    except ImportError:
        print("\nThe converged values of example 6 need scikit-fem.")
    else:
        mesh = elements.holed_rectangle(1, 1, (0.5, 0.5), 0.1, 40)
        held = [(lambda p: p[1] > 1 - 1e-9, 100.0), (lambda p: p[1] < 1e-9, 0.0)]
        solved = elements.steady(mesh, lambda x, y: 5 * (1 + 2 * y) ** 2, held)
        columns["converged"] = elements.at_nodes(*solved, points)
    columns["default"] = read(case, points)
    table("6. Unit square with an insulated hole; the paper has only a figure", points, columns)
    picture(case, "hole")


def main():
    OUTPUT.mkdir(exist_ok=True)
    for example in (square, stepped, three_gradings, fluxes, ring, hole):
        example()


if __name__ == "__main__":
    main()
