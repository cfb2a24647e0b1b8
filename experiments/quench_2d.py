"""A real water quench in two dimensions: h(t, z) from three thermocouples under the surface.

The measurements are those of B. Hrnjica and S. Behrem, doi:10.14743/apem2022.1.418.
The thermocouple at the centre only checks the result.
"""

import time
from pathlib import Path

import numpy as np

import diffheat as dh
from diffheat.report.plots.cylinder import history_map, section_figure
from diffheat.solvers.field import solve_section
from experiments.measured import data_file

OUTPUT = Path(__file__).parent / "output"
STEEL = dh.Material(
    conductivity="14.712 + 0.0159 * T - 2e-6 * T**2",
    density=7850,
    specific_heat="436.57 + 0.642 * T - 0.001 * T**2 + 6e-7 * T**3",
)
SENSORS = [
    dh.Sensor("t1", (0.0235, 0.0045)),
    dh.Sensor("t2", (0.0235, 0.075)),
    dh.Sensor("t4", (0.0235, 0.1455)),
    dh.Sensor("t3", (0, 0.075), fit=False),
]


def quench():
    """The ends are in the water too, and each takes the h of its own height."""
    body = dh.Cylinder([dh.Layer(0.025, STEEL)], height=0.15)
    return dh.Problem(
        body,
        dict.fromkeys(body.faces, dh.Convection("h", ambient=40)),
        initial_temperature=dh.Column("t2"),
        parameters={"h": dh.UnknownFunction(["time", "position"], along="z")},
        temperature_unit="C",
    )


def main():
    if not (file := data_file("quench")):
        return
    started = time.process_time()
    result = dh.fit(quench(), dh.read_log(file, time="t"), SENSORS)
    print(result)
    print(f"The unfitted centre: {result.residual_rms['t3']:.2f} K rms (target: 4.2)")
    print(f"Processor time: {time.process_time() - started:.0f} s")
    estimate = result["h"]
    for index, height in enumerate(estimate.axes["position"]):
        peak = np.argmax(np.where(estimate.undetermined, 0, estimate.value)[:, index])
        print(
            f"z = {1e3 * height:5.1f} mm: h peaks at {estimate.value[peak, index]:,.0f} "
            f"± {estimate.std[peak, index]:,.0f} W/(m² K), at {estimate.axes['time'][peak]:g} s"
        )
    OUTPUT.mkdir(exist_ok=True)
    history_map("h", estimate).savefig(OUTPUT / "quench_2d_map.png")
    section = solve_section(result.run.problem, result.run.times)
    _, figure = section_figure(section, result.run.problem, SENSORS)
    figure.savefig(OUTPUT / "quench_2d_field.png")


if __name__ == "__main__":
    main()
