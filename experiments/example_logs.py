"""Simulate the logs of the examples wall, quench and laser_flash, and compare with those shipped.

The simulation is finite volumes and SciPy's integrator, and shares no code with diffheat.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

OUTPUT = Path(__file__).parent / "output" / "example_logs"
SHIPPED = Path(__file__).parent.parent / "diffheat" / "examples"


def simulate(size, curvature, conductivity, capacity, inflows, initial, times, max_step, cells=200):
    """Temperatures (times, nodes) on even nodes. `inflows(t, T)` is the flux into each end."""
    nodes = np.linspace(0, size, cells + 1)
    walls = np.concatenate([[0], (nodes[1:] + nodes[:-1]) / 2, [size]])
    areas, volumes = walls**curvature, np.diff(walls ** (curvature + 1)) / (curvature + 1)

    def rate(time, temperature):
        between = (temperature[1:] + temperature[:-1]) / 2
        inner = -conductivity(between) * np.diff(temperature) / np.diff(nodes)
        first, last = inflows(time, temperature)
        flow = areas * np.concatenate([[first], inner, [-last]])
        return -np.diff(flow) / (volumes * capacity(temperature))

    options = {"rtol": 1e-9, "atol": 1e-9, "max_step": max_step, "lband": 1, "uband": 1}
    start = np.full(len(nodes), float(initial))
    return solve_ivp(rate, times[[0, -1]], start, "LSODA", times, **options).y.T


def noisy(values, noise, seed):
    return values + np.random.default_rng(seed).normal(0, noise, len(values))


def wall():
    def flux(t):
        return 1.2e4 * np.exp(-(((t - 35) / 10) ** 2)) + 4e3 * (
            np.tanh((t - 75) / 4) - np.tanh((t - 120) / 4)
        )

    def inflows(t, temperature):
        return flux(t), 10 * (20 - temperature[-1])

    times = np.arange(801) * 0.2
    field = simulate(0.01, 0, lambda _: 15, lambda _: 7900 * 500, inflows, 20, times, 0.2)
    return {
        "time (s)": (times, "%.1f"),
        "TC1 (C)": (noisy(field[:, 80], 0.1, 1), "%.2f"),
        "true flux (W/m2)": (flux(times), "%.0f"),
    }


def quench():
    # A vapour film, its collapse into nucleate boiling, and then convection.
    surface = [60, 250, 350, 450, 550, 650, 720, 850]
    boiling = PchipInterpolator(surface, np.log([450, 600, 1300, 3200, 4000, 1500, 420, 330]))

    def inflows(_, temperature):
        return 0, np.exp(boiling(temperature[-1])) * (60 - temperature[-1])

    times = np.arange(401) * 0.1
    properties = (lambda t: 14 + 0.016 * t, lambda t: 8400 * (445 + 0.22 * t))
    field = simulate(0.00625, 1, *properties, inflows, 850, times, 0.1, cells=250)
    return {
        "time (s)": (times, "%.1f"),
        "near surface (C)": (noisy(field[:, 210], 0.3, 2), "%.1f"),
        "centre (C)": (noisy(field[:, 0], 0.3, 3), "%.1f"),
        "true h (W/m2K)": (np.exp(boiling(field[:, -1])), "%.0f"),
    }


def laser_flash():
    def inflows(t, temperature):
        u = max(t, 0) / 5e-4
        loss = 180 * (temperature[[0, -1]] - 600)
        return 2e4 * u * np.exp(-u) / 5e-4 - loss[0], -loss[1]

    times = np.arange(-25, 376) * 0.004
    field = simulate(0.002, 0, lambda _: 23, lambda _: 7700 * 590, inflows, 600, times, 2e-4)
    return {"time (s)": (times, "%.3f"), "rear (C)": (noisy(field[:, -1], 0.015, 4), "%.3f")}


def main():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for example in (wall, quench, laser_flash):
        name, columns = example.__name__, example()
        values, formats = zip(*columns.values(), strict=True)
        table, file = np.column_stack(values), OUTPUT / f"{name}.csv"
        np.savetxt(file, table, formats, ",", header=",".join(columns), comments="")
        shipped = SHIPPED / name / "simulated.csv"
        same = shipped.exists() and shipped.read_bytes() == file.read_bytes()
        print(f"{name:<12} {len(table)} rows, {'as' if same else 'not as'} shipped: {file}")


if __name__ == "__main__":
    main()
