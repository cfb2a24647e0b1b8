"""Simulate the logs of most examples, and compare with those shipped.

Each is exact, or by finite volumes, and shares no code with diffheat.
"""

from pathlib import Path

import h5py
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator
from scipy.special import exp1

from experiments import lag_beside_flux, moving_spot

OUTPUT = Path(__file__).parent / "output" / "example_logs"
SHIPPED = Path(__file__).parent.parent / "diffheat" / "examples"
CAMERA_PLATE = moving_spot.Plate(shape=(32, 56), pixel=(1e-3, 1e-3), frames=120, rate=20.0)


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


def surface_gauge():
    # Straight lines between knots, whose response is a sum of ramps: (4/3) t^1.5 / sqrt(pi kρc).
    knots = np.array([0, 1.0, 1.15, 1.5, 4.0, 5.5, 8.0]) * 1e-3
    flux = np.array([0, 0, 9e5, 5e5, 5.5e5, 1.5e5, 1e5])
    kinks = np.diff(np.diff(flux) / np.diff(knots), prepend=0)
    times = np.arange(801) * 1e-5
    ages = np.maximum(times[:, None] - knots[:-1], 0)
    rise = 4 / 3 * ages**1.5 @ kinks / np.sqrt(np.pi * 1.46 * 2520 * 790)
    return {
        "time (ms)": (1e3 * times, "%.2f"),
        "gauge (mV)": (noisy(150 + 2.4 * rise, 0.02, 5), "%.3f"),
        "true flux (W/m2)": (np.interp(times, knots, flux), "%.0f"),
    }


def borehole():
    def power(t):
        return 6000 + 120 * np.sin(2 * np.pi * np.maximum(t - 3600, 0) / 86400)

    # Duhamel's sum over steps of a minute, each with the line source's exponential integral.
    times = 3600 + 600.0 * np.arange(427)
    starts = np.arange(0, times[-1], 60.0)
    steps = np.diff(power(starts + 30), prepend=0) / 120
    ages = np.maximum(times[:, None] - starts, 1e-9)
    wall = exp1(0.075**2 * 2.2e6 / (4 * 2.4 * ages)) @ steps / (4 * np.pi * 2.4)
    fluid = 11.5 + wall + 0.09 * power(times) / 120
    half_drop = power(times) / (2 * 0.4 * 4190)
    return {
        "time (s)": (times, "%.0f"),
        "inlet (C)": (noisy(fluid + half_drop, 0.02, 6), "%.3f"),
        "outlet (C)": (noisy(fluid - half_drop, 0.02, 7), "%.3f"),
        "power (W)": (power(times), "%.0f"),
    }


def u_value():
    day = 86400

    def indoors(t):
        return 20 + 1.2 * np.sin(2 * np.pi * t / day - 1) + 0.5 * np.sin(4 * np.pi * t / day)

    def outdoors(t):
        return 4 + 4 * np.sin(2 * np.pi * t / day - 2) + 3 * np.sin(2 * np.pi * t / (5.3 * day))

    def inflows(t, temperature):
        return 7.7 * (indoors(t) - temperature[0]), 25 * (outdoors(t) - temperature[-1])

    times = 900.0 * np.arange(-960, 673)  # ten days before the log, and a week in it
    field = simulate(0.3, 0, lambda _: 0.5, lambda _: 1.3e6, inflows, 12, times, 900)[960:]
    times = times[960:]
    return {
        "time (s)": (times, "%.0f"),
        "indoors (C)": (indoors(times), "%.2f"),
        "outdoors (C)": (outdoors(times), "%.2f"),
        "plate (W/m2)": (noisy(7.7 * (indoors(times) - field[:, 0]), 0.3, 8), "%.2f"),
    }


def fractional():
    times, exact = lag_beside_flux.TIMES, lag_beside_flux.temperatures(0.35)
    return {
        "time (s)": (times, "%.2f"),
        "near (C)": (noisy(exact["near"], lag_beside_flux.NOISE, 9), "%.5f"),
        "far (C)": (noisy(exact["far"], lag_beside_flux.NOISE, 10), "%.5f"),
        "true flux (W/m2)": (lag_beside_flux.flux(times), "%.4f"),
    }


def centred_spot(t, y, x):
    return moving_spot.moving_spot(t, y + 0.014, x)


def camera():
    """Counts of 0.04 K above absolute zero."""
    back = CAMERA_PLATE.temperatures(centred_spot)["back"]
    random = np.random.default_rng(11)
    readings = moving_spot.noisy(back, seed=12) + random.normal(0, 0.3, CAMERA_PLATE.shape)
    counts = np.round((readings + 273.15) / 0.04).astype(np.uint16)
    counts[:, random.integers(32, size=5), random.integers(56, size=5)] = 0
    return counts


def bench():
    """The wall's test for the tutorial, as a logger would export it: dated, in °F, with a fault."""
    columns = wall()
    times, celsius = columns["time (s)"][0][::2], columns["TC1 (C)"][0][::2]
    clock = np.datetime64("2024-05-14T09:30:00") + np.round(1000 * times).astype("m8[ms]")
    cells = [f"{1.8 * value + 32:.2f}".replace(".", ",") for value in celsius]
    cells[210] = "OPEN"
    rows = (f"14.05.2024;{str(at)[11:]};{cell}\n" for at, cell in zip(clock, cells, strict=True))
    return "Bench 3, steel wall (simulated)\n\nDate;Time;TC1 (°F)\n" + "".join(rows)


def main():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for example in (wall, quench, laser_flash, surface_gauge, borehole, u_value, fractional):
        name, columns = example.__name__, example()
        values, formats = zip(*columns.values(), strict=True)
        table, file = np.column_stack(values), OUTPUT / f"{name}.csv"
        np.savetxt(file, table, formats, ",", header=",".join(columns), comments="")
        shipped = SHIPPED / name / "simulated.csv"
        same = shipped.exists() and shipped.read_bytes() == file.read_bytes()
        print(f"{name:<14} {len(table)} rows, {'as' if same else 'not as'} shipped: {file}")
    (OUTPUT / "bench.csv").write_text(bench(), encoding="utf-8")
    counts, file = camera(), OUTPUT / "camera.h5"
    with h5py.File(file, "w") as stack:
        stack.create_dataset(
            "counts", data=counts, chunks=counts.shape, compression=9, shuffle=True
        )
    shipped = SHIPPED / "camera" / "simulated.h5"
    same = shipped.exists() and np.array_equal(h5py.File(shipped)["counts"], counts)
    print(f"{'camera':<14} {len(counts)} frames, {'as' if same else 'not as'} shipped: {file}")


if __name__ == "__main__":
    main()
