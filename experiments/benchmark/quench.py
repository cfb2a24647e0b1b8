"""The quench fit against SciPy's least_squares over a NumPy model with finite differences.

That fit takes long, so its model is timed, and scaled to one solve for each unknown of one
Jacobian. It is charged as many Jacobians as diffheat takes steps, and nothing for the search of
the smoothing or for its linear algebra.
"""

import numpy as np
from scipy.linalg import solve_banded

from experiments.benchmark.timing import measure, ratio, show
from experiments.measured import data_file, fit_case


def numpy_model(times, coefficient, start, cells, substeps):
    """Finite volumes and Crank-Nicolson steps, with the properties extrapolated to mid-step."""
    r = np.linspace(0, 0.025, cells + 1)
    faces = (r[1:] + r[:-1]) / 2
    volumes = np.diff(np.concatenate([[0], faces, r[-1:]]) ** 2) / 2
    fine = np.linspace(times[0], times[-1], (len(times) - 1) * substeps + 1)
    step, films = (
        fine[1] - fine[0],
        r[-1] * np.interp((fine[1:] + fine[:-1]) / 2, times, coefficient),
    )
    u = before = np.full(cells + 1, start)
    readings, bands = [start], np.zeros((3, cells + 1))
    for film in films:
        middle = 1.5 * u - 0.5 * before
        between = (middle[1:] + middle[:-1]) / 2
        links = (14.712 + 0.0159 * between - 2e-6 * between**2) * faces / r[1]
        heat = 7850 * np.polyval([6e-7, -0.001, 0.642, 436.57], middle) * volumes * 2 / step
        bands[0, 1:] = bands[2, :-1] = -links
        bands[1] = heat - bands[2] - bands[0]
        bands[1, -1] += film
        right = heat * u
        right[-1] += film * 40
        before, u = u, 2 * solve_banded((1, 1), bands, right, check_finite=False) - u
        readings.append(np.interp(0.0235, r, u))
    return np.array(readings[::substeps])


def main():
    if not (path := data_file("quench")):
        return
    run, log = fit_case("quench", path)
    ours = measure(run, 0)
    result = ours.value
    show("diffheat", ours, f"{result.residual_rms['t2']:.3f} K rms, {result.iterations} steps")
    h = result["outer.convection.coefficient"].value
    # The coarsest grid whose error is under the misfit, so that it could reach that misfit.
    for cells, substeps in [(50, 1), (50, 2), (100, 2), (100, 4), (200, 4)]:
        model = measure(
            lambda grid=(cells, substeps): numpy_model(log.times, h, log["t2"][0], *grid)
        )
        error = np.sqrt(np.mean((model.value - result.run.modelled["t2"]) ** 2))
        if error < result.residual_rms["t2"]:
            break
    show(
        f"NumPy model, {cells} cells, {substeps} steps a sample", model, f"error {error:.3f} K rms"
    )
    scaled = model.warm * (len(h) + 1) * result.iterations
    ratio(f"least_squares ({scaled:.0f} s, scaled) / diffheat", scaled / ours.warm, "20")


if __name__ == "__main__":
    main()
