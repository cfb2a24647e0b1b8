"""The iron sphere under a triangular pulse, against SciPy, Numba, FiPy and Diffrax.

Each peer gets the cheapest of several settings that reaches a relative error of 1e-6.
"""

import itertools
from pathlib import Path

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np

import diffheat as dh
from experiments.benchmark.timing import measure, ratio, show

RADIUS, CONDUCTIVITY, CAPACITY = 0.01, 80.2, 7870 * 449
KNOTS, FLUX = np.array([0.0, 10, 30, 50, 60]), np.array([0, 0, 1e5, 0, 0])
TABLE = np.loadtxt(
    Path(__file__).parents[2] / "tests/cases/iron_sphere.expected.csv", delimiter=",", skiprows=1
)
TIMES, EXPECTED = TABLE[:, 0], TABLE[:, 1:]


def error(temperature):
    return float(np.abs(np.asarray(temperature) - EXPECTED).max() / EXPECTED.max())


def finite_volumes(cells):
    """Nodes on both ends: the bands of dT/dt = A T + b q, and b's last entry."""
    faces = (np.arange(cells) + 0.5) * RADIUS / cells
    heat = CAPACITY * np.diff(np.concatenate([[0], faces, [RADIUS]]) ** 3) / 3
    links = CONDUCTIVITY * faces**2 * cells / RADIUS
    lower, upper = np.append(0, links) / heat, np.append(links, 0) / heat
    return lower, -lower - upper, upper, RADIUS**2 / heat[-1]


def best(name, make, settings):
    """The fastest accurate one of `make(*setting)`; the most accurate if none is accurate."""
    runs = [(measure(make(*setting), 0.2), setting) for setting in settings]
    timing, setting = min(runs, key=lambda run: (max(error(run[0].value), 1e-6), run[0].warm))
    show(name, timing, f"error {error(timing.value):.1e}, {setting}")
    return timing, setting


def scipy_lines(method, cells, tolerance):
    from scipy import integrate, sparse

    lower, middle, upper, last = finite_volumes(cells)
    matrix = sparse.diags([lower[1:], middle, upper[:-1]], [-1, 0, 1], format="csc")
    bands = np.stack([np.roll(upper, 1), middle, np.roll(lower, -1)])

    def rate(t, u):
        change = matrix @ u
        change[-1] += last * np.interp(t, KNOTS, FLUX)
        return change

    start, sensors = np.zeros(cells + 1), [0, cells // 2, cells]
    limits = {"rtol": tolerance, "atol": 10 * tolerance}
    if method == "odeint":
        options = {"Dfun": lambda t, u: bands, "ml": 1, "mu": 1, "tcrit": KNOTS[1:], "tfirst": True}
        return lambda: integrate.odeint(rate, start, TIMES, **options, **limits)[:, sensors]
    options = {"jac": matrix, "t_eval": TIMES, "max_step": 10, **limits}
    return lambda: integrate.solve_ivp(rate, (0, 60), start, method, **options).y[sensors].T


def _crank_nicolson(lower, middle, upper, last, flux, step, every):
    size, half = len(middle), step / 2
    pivots, factors = np.empty(size), np.zeros(size)
    pivots[0] = 1 / (1 - half * middle[0])
    for i in range(1, size):
        factors[i] = -half * lower[i] * pivots[i - 1]
        pivots[i] = 1 / (1 - half * middle[i] + factors[i] * half * upper[i - 1])
    u, mean, out = np.zeros(size), np.zeros(size), np.zeros(((len(flux) - 1) // every + 1, 3))
    for n in range(1, len(flux)):
        mean[0] = u[0]
        for i in range(1, size):
            mean[i] = u[i] - factors[i] * mean[i - 1]
        mean[-1] = (mean[-1] + half * last * (flux[n] + flux[n - 1]) / 2) * pivots[-1]
        for i in range(size - 2, -1, -1):
            mean[i] = (mean[i] + half * upper[i] * mean[i + 1]) * pivots[i]
        for i in range(size):
            u[i] = 2 * mean[i] - u[i]
        if n % every == 0:
            out[n // every, 0], out[n // every, 1], out[n // every, 2] = u[0], u[size // 2], u[-1]
    return out


def numba_loop(compiled, cells, every):
    bands, flux = finite_volumes(cells), np.interp(np.linspace(0, 60, 600 * every + 1), KNOTS, FLUX)
    return lambda: compiled(*bands, flux, 0.1 / every, every)


def fipy_steps():
    import fipy

    mesh = fipy.SphericalGrid1D(nr=100, dr=RADIUS / 100)
    u, flux = fipy.CellVariable(mesh=mesh, value=0.0), fipy.Variable(0.0)
    source = (mesh.facesRight * flux * mesh.faceNormals).divergence
    equation = fipy.TransientTerm(CAPACITY) == fipy.DiffusionTerm(CONDUCTIVITY) + source
    solver, rows = fipy.LinearLUSolver(tolerance=1e-12), [np.zeros(3)]
    for t in TIMES[1:]:
        flux.setValue(np.interp(t - 0.05, KNOTS, FLUX))
        equation.solve(var=u, dt=0.1, solver=solver)
        surface = u.value[-1] + np.interp(t, KNOTS, FLUX) * RADIUS / 200 / CONDUCTIVITY
        rows.append([u.value[0], u.value[49:51].mean(), surface])
    return np.array(rows)


def diffrax_solve(solver, cells, tolerance):
    import diffrax

    lower, middle, upper, last = finite_volumes(cells)

    def rate(t, u, flux):
        change = lower * jnp.roll(u, 1) + middle * u + upper * jnp.roll(u, -1)
        return change.at[-1].add(last * jnp.interp(t, KNOTS, flux))

    def run(flux):
        control = diffrax.PIDController(tolerance, 10 * tolerance, step_ts=KNOTS[1:-1])
        saved = diffrax.SaveAt(ts=TIMES, fn=lambda t, u, _: u[np.array([0, cells // 2, cells])])
        problem = (
            diffrax.ODETerm(rate),
            getattr(diffrax, solver)(),
            0,
            60,
            0.1,
            jnp.zeros(cells + 1),
        )
        return diffrax.diffeqsolve(*problem, flux, saveat=saved, stepsize_controller=control).ys

    return run


def ours(flux, method=None):
    body = dh.Sphere([dh.Layer(RADIUS, dh.Material(CONDUCTIVITY, 7870, 449))])
    problem = dh.Problem(body, {"outer": dh.Flux(dh.Table(time=KNOTS, value=flux))}, 0.0)
    return (
        lambda problem=problem: (
            dh.solve(problem, TIMES, [0, 0.005, 0.01], method=method).temperature
        ),
        problem,
    )


def with_gradient(run):
    compiled, flux = (
        jax.jit(jax.value_and_grad(lambda q: jnp.mean((run(q) - 1) ** 2))),
        jnp.asarray(FLUX),
    )
    return measure(lambda: compiled(flux))


def main():
    import numba

    lean = dh.methods.Spectral(elements=1, degree=6)
    plain = measure(ours(FLUX)[0])
    show("diffheat, plain call with its checks", plain, f"error {error(plain.value):.1e}")
    # Every number of the problem is an argument, so that nothing is solved while compiling.
    run, problem = ours(FLUX, lean)
    numbers, unravel = jax.flatten_util.ravel_pytree(problem)
    compiled = jax.jit(lambda numbers: run(unravel(numbers)))
    jitted = measure(lambda: compiled(numbers))
    show("diffheat under jit, one element of degree 6", jitted, f"error {error(jitted.value):.1e}")
    both = jax.jit(jax.value_and_grad(lambda numbers: jnp.mean((run(unravel(numbers)) - 1) ** 2)))
    gradient = measure(lambda: both(numbers))
    show("diffheat, loss and gradient by every number", gradient)

    grids = itertools.product(["odeint", "BDF", "Radau"], [100, 150], [1e-6, 1e-7, 1e-8])
    lines = best("SciPy method of lines", scipy_lines, grids)[0]
    kernel = numba.njit(_crank_nicolson, fastmath=True)
    loop = best(
        "Numba Crank-Nicolson",
        lambda *grid: numba_loop(kernel, *grid),
        itertools.product([100, 150, 200], [1, 2, 3, 4]),
    )[0]
    fipy = measure(fipy_steps, 0)
    show("FiPy, implicit Euler, 100 cells", fipy, f"error {error(fipy.value):.1e}")

    def diffrax_compiled(*setting):
        solve = jax.jit(diffrax_solve(*setting))
        return lambda: solve(FLUX)

    setting = best(
        "Diffrax",
        diffrax_compiled,
        [("Kvaerno5", 120, 1e-7), ("Kvaerno5", 120, 1e-8), ("Kvaerno3", 120, 1e-7)],
    )[1]
    adjoint = with_gradient(diffrax_solve(*setting))
    show("Diffrax, loss and gradient by the flux", adjoint)
    ratio("SciPy / diffheat under jit", lines.warm / jitted.warm, "100")
    ratio("SciPy / diffheat's plain call", lines.warm / plain.warm, "10")
    ratio("Numba / diffheat's plain call", loop.warm / plain.warm, "1")
    ratio("Numba / diffheat under jit", loop.warm / jitted.warm, "3")
    ratio("FiPy / diffheat under jit", fipy.warm / jitted.warm, "1,000")
    ratio("Diffrax / diffheat, loss and gradient", adjoint.warm / gradient.warm, "200")


if __name__ == "__main__":
    main()
