"""A quench's forward solve, with k(T), c(T) and h(t), against linearised Crank-Nicolson in Numba.

For each accuracy, both get the cheapest of several settings that reaches it. The reference is the
Numba loop's own limit, extrapolated from two fine grids.
"""

import itertools

import jax
import numpy as np

import diffheat as dh
from experiments.benchmark.timing import measure, ratio, show

RADIUS, START, FLUID = 0.025, 850.0, 40.0
TIMES = np.linspace(0, 100, 401)
KNOTS, FILM = np.array([0.0, 8, 14, 30, 100]), np.array([500.0, 1500, 9000, 4000, 1500])


def _crank_nicolson(cells, every, films, step):
    """Finite volumes, with the properties extrapolated to the middle of each step."""
    width = RADIUS / cells
    u, before = np.full(cells + 1, START), np.full(cells + 1, START)
    volumes = np.arange(cells + 1) * width**2
    volumes[0], volumes[-1] = width**2 / 8, (RADIUS - width / 4) * width / 2
    links, ratios, mean = np.empty(cells + 1), np.empty(cells + 1), np.empty(cells + 1)
    middle, heat = np.empty(cells + 1), np.empty(cells + 1)
    out = np.full((len(films) // every + 1, 2), START)
    for n in range(len(films)):
        for i in range(cells + 1):
            middle[i] = T = 1.5 * u[i] - 0.5 * before[i]
            heat[i] = (
                7850 * (436.57 + T * (0.642 + T * (-0.001 + 6e-7 * T))) * volumes[i] * 2 / step
            )
        for i in range(cells):
            T = (middle[i] + middle[i + 1]) / 2
            links[i] = (14.712 + T * (0.0159 - 2e-6 * T)) * (i + 0.5)
        links[cells] = RADIUS * films[n]
        below, last_ratio, last_mean = 0.0, 0.0, 0.0
        for i in range(cells + 1):
            pivot = 1 / (heat[i] + links[i] + below * (1 - last_ratio))
            ratios[i] = last_ratio = links[i] * pivot
            mean[i] = last_mean = (heat[i] * u[i] + below * last_mean) * pivot
            below = links[i]
        above = FLUID
        for i in range(cells, -1, -1):
            above = mean[i] + ratios[i] * above
            before[i], u[i] = u[i], 2 * above - u[i]
        if (n + 1) % every == 0:
            out[(n + 1) // every, 0], out[(n + 1) // every, 1] = u[0], u[cells * 47 // 50]
    return out


def numba_loop(kernel, cells, every):
    step = TIMES[1] / every
    films = np.interp(np.arange(step / 2, TIMES[-1], step), KNOTS, FILM)
    return lambda: kernel(cells, every, films, step)


def quench():
    steel = dh.Material(
        "14.712 + 0.0159 * T - 2e-6 * T**2", 7850, "436.57 + 0.642 * T - 0.001 * T**2 + 6e-7 * T**3"
    )
    cooling = {"outer": dh.Convection(dh.Table(time=KNOTS, value=FILM), FLUID)}
    return dh.Problem(dh.Cylinder(dh.Layer(RADIUS, steel)), cooling, START, temperature_unit="C")


def solved(problem, method=None):
    return dh.solve(problem, TIMES, [0, 0.94 * RADIUS], method=method).temperature


def under_jit(elements, degree, tolerance):
    method = dh.methods.Spectral(elements=elements, degree=degree, tolerance=tolerance)
    compiled, problem = jax.jit(lambda problem: solved(problem, method)), jax.device_put(quench())
    return lambda: compiled(problem)


def main():
    import numba

    kernel = numba.njit(_crank_nicolson, fastmath=True)
    coarse, fine = (numba_loop(kernel, 1600 * n, 64 * n)() for n in (1, 2))
    exact = fine + (fine - coarse) / 3

    def error(timing):
        return float(np.abs(timing.value - exact).max())

    def timed(make, settings):
        return [(measure(make(*setting), 0.05), setting) for setting in settings]

    def cheapest(name, runs, accuracy):
        timing, setting = min(runs, key=lambda run: (max(error(run[0]), accuracy), run[0].warm))
        assert error(timing) <= accuracy, f"no setting brings {name}"
        show(name, timing, f"error {error(timing):.1e} K, {setting}")
        return timing

    grids = itertools.product([50, 100, 200, 400, 600, 800, 1200], [1, 2, 3, 4, 8, 16, 24, 32, 48])
    loops = timed(lambda *grid: numba_loop(kernel, *grid), grids)
    settings = [(1, 10, 1e-2), (1, 12, 1e-3), *itertools.product([2], [8, 9, 10], [2e-5, 1e-5])]
    ours = timed(under_jit, settings)

    problem = quench()
    plain = measure(lambda: solved(problem))
    show("diffheat, plain call with default settings", plain, f"error {error(plain):.1e} K")
    for accuracy, target in [(0.001, "5"), (0.1, "1")]:
        theirs = cheapest(f"Numba to {accuracy} K", loops, accuracy)
        own = cheapest(f"diffheat under jit to {accuracy} K", ours, accuracy)
        ratio("Numba / diffheat under jit", theirs.warm / own.warm, target)
        ratio("Numba / diffheat's plain call", theirs.warm / plain.warm, "none")


if __name__ == "__main__":
    main()
