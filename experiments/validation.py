"""Every reference case with its error, as the table and pictures of docs/validation.md."""

import dataclasses

import numpy as np
from matplotlib import pyplot

import diffheat as dh
from diffheat.files.case.load import load_case
from experiments.measured import CASES, DATA, OUTPUT, data_file, divertor_pixel, fit_case

# Each case's reference, its final values (or None for its expected file), and the target in K.
SOLVED = {
    "iron_sphere": ("series", None, 1.7e-4),
    "nafems_t3": ("NAFEMS T3", [36.6031], 0.002),
    "heated_cable": ("exact", [138.26884], 1e-4),
    "nafems_t2": ("NAFEMS T2", [927.008], 0.005),
    "laser_sphere": ("Laplace inversion", None, 0.01),
    "fractional_cylinder": ("Laplace inversion", None, 1e-4),
    "dual_phase_lag_cylinder": ("Laplace inversion", None, 1e-3),
    "nafems_hollow_cylinder": ("NAFEMS", [332.970], 0.02),
    "stepped_plate": ("finite elements", [94.394, 74.460, 47.697], 0.02),
}


def solved_row(name):
    source, final, target = SOLVED[name]
    case = load_case(CASES / f"{name}.toml")
    found = dh.solve(case.problem, case.output_times(), case.sensors, check=True).temperature
    if final is None:
        error = found - np.loadtxt(CASES / f"{name}.expected.csv", delimiter=",", skiprows=1)[:, 1:]
    else:
        error = np.atleast_2d(found)[-1] - np.array(final)
    return f"| `{name}` | {source} | {np.abs(error).max():.1e} | {target:g} |"


def numbers(result, log):
    found = [f"{path} = {one.value:.5g} ± {one.std:.2g}" for path, one in result.parameters.items()]
    return f"{', '.join(found)}; residual {max(result.residual_rms.values()):.2g} K rms"


def picture(name, times, estimate, label, other=None, other_label="heat-flux sensor"):
    figure, axes = pyplot.subplots(figsize=(8, 3), layout="constrained")
    if other is not None:
        axes.plot(times, other, color="0.45", linewidth=0.9, label=other_label)
    axes.fill_between(
        times, estimate.lower, estimate.upper, alpha=0.3, linewidth=0, label="95% band"
    )
    axes.plot(times, estimate.value, linewidth=0.9, label="estimate from one thermocouple")
    axes.set(xlabel="Time (s)", ylabel=f"{label} ({estimate.unit})", xlim=times[[0, -1]])
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=100)


def wall(result, log):
    flux = result["front.flux"]
    picture("steel_wall", log.times, flux, "Heat flux", log["HeatFlux"])
    return (
        f"mean distance from the flux sensor {np.abs(flux.value - log['HeatFlux']).mean():.1f} W/m²"
    )


def quench(result, log):
    h = result["outer.convection.coefficient"]
    picture("quench", log.times, h, "h")
    peak = f"h peaks at {h.value.max():,.0f} W/(m² K) at {log.times[h.value.argmax()]:g} s"
    return f"unfitted centre {result.residual_rms['t3']:.2f} K rms; {peak}"


def oil_quench(result, log):
    h = result["outer.convection.coefficient"]
    at = h.axes["temperature"][h.value.argmax()]
    peak = f"h peaks at {h.value.max():,.0f} W/(m² K) at {at:.0f} °C"
    return f"unfitted centre {result.residual_rms['TC_3']:.1f} K rms; {peak}"


def insulation(result, log):
    k = result["k"]
    found = [
        [np.interp(at, k.axes["temperature"], one) for one in (k.value, k.std)] for at in (260, 538)
    ]
    return "k = {:.3f} ± {:.3f} at 260 °C, and {:.3f} ± {:.3f} at 538 °C".format(*np.ravel(found))


def fitted_frames(path, data=None):
    """A camera's case. Its frames and times may be in the folder `data` instead."""
    case = load_case(path, with_camera=True)
    section = case.camera
    if data is not None:
        settings = {**section.settings, "times": data / section.settings["times"].name}
        section = dataclasses.replace(section, file=data / section.file.name, settings=settings)
    return dh.fit_frames(case.problem, *section.read())


def divertor(data):
    result = fitted_frames(CASES / "divertor.toml", data)
    reference = 1e6 * np.loadtxt(data / "q_132406.csv", delimiter=",")
    distance = np.linalg.norm(result.value - reference) / np.linalg.norm(reference)
    at = result.hottest
    peak = f"peak {result.peak[at]:.3g} W/m² at {result.peak_time[at]:.4f} s in pixel {at[0] + 1}"
    return f"{peak}; {distance:.1%} from TACO's field"


def main():
    print("| Case | Reference | Largest error (K) | Target (K) |\n|---|---|---|---|")
    for name in SOLVED:
        print(solved_row(name), flush=True)
    print("\n| Case | Result |\n|---|---|")
    run, log = fit_case("fractional_cylinder_fit")
    print(f"| `fractional_cylinder_fit` | {numbers(run(), log)} |", flush=True)
    measured = {
        "steel_wall": wall,
        "quench": quench,
        "oil_quench": oil_quench,
        "insulation": insulation,
    }
    measured |= dict.fromkeys(["copper_disc", "borehole", "brass_bar"], numbers)
    for name, describe in measured.items():
        if path := data_file(name):
            run, log = fit_case(name, path)
            print(f"| `{name}` | {describe(run(), log)} |", flush=True)
    if (DATA / "divertor").is_dir():
        print(f"| `divertor` | {divertor(DATA / 'divertor')} |", flush=True)
        run, log = divertor_pixel(DATA)
        flux = run()["front.flux"].value
        print(f"| its pixel | peak {flux.max():.3g} W/m² at {log.times[flux.argmax()]:.4f} s |")


if __name__ == "__main__":
    main()
