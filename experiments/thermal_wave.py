"""Simulate the log of the example thermal_wave, and ask which law it supports.

The simulation is finite volumes advanced by a matrix exponential, and shares no code with diffheat.
"""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

from diffheat.files.case.load import load_case
from diffheat.inverse.compare.ranking import compare

OUTPUT = Path(__file__).parent / "output" / "thermal_wave"
CASE = Path(__file__).parent.parent / "diffheat" / "examples" / "thermal_wave" / "case.toml"


def simulate(relaxation_time=16.0, gradient_lag=0.5, cells=250, conductivity=0.8):
    """Times, and the temperatures (times, 2) at 2 and 5 mm.

    The state is the nodes' rise T, then z = τ q + δ k dT/dx between them, then the heater's flux.
    """
    width, capacity = 0.01 / cells, 1230 * 4660
    difference = np.diff(np.eye(cells + 1), axis=0)
    fourier = -conductivity * difference / width
    flux = (
        np.hstack([gradient_lag * fourier, np.eye(cells), np.zeros((cells, 1))]) / relaxation_time
    )
    heat = difference.T @ flux
    heat[0, -1], heat[-1, cells] = 1.0, heat[-1, cells] - 10.0
    volumes = width * np.r_[0.5, np.ones(cells - 1), 0.5]
    rates = [heat / (capacity * volumes[:, None]), np.pad(fourier, ((0, 0), (0, cells + 1))) - flux]
    step = expm(np.vstack([*rates, np.zeros(2 * cells + 2)]))
    times, state, rows = np.arange(201.0), np.zeros(2 * cells + 2), []
    for time in times:
        rows.append(20 + state[[cells // 5, cells // 2]])
        state[-1] = 5000.0 * (time < 30)
        state = step @ state
    return times, np.array(rows)


def write_log(path):
    times, clean = simulate()
    noisy = clean + np.random.default_rng(4).normal(0, 0.03, clean.shape)
    header = "time (s),near (C),far (C)"
    table = np.column_stack([times, noisy])
    np.savetxt(path, table, ["%.0f", "%.3f", "%.3f"], ",", header=header, comments="")


def main():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    write_log(OUTPUT / "simulated.csv")
    case = load_case(CASE)
    same = (OUTPUT / "simulated.csv").read_text() == case.data.read_text()
    print("The simulated log", "equals" if same else "differs from", "the shipped one.")
    comparison = compare(case.problem, case.read_log(), case.sensors)
    print(comparison)
    comparison.plot().savefig(OUTPUT / "laws.png")


if __name__ == "__main__":
    main()
