"""The stepped plate to 0.01 K at its three sensors: boundary elements against scikit-fem.

The finite elements are quadratic, on the coarsest uniform mesh and the coarsest graded mesh that
reach the error. Their meshes are made before the clock starts, and their assembly is timed.
"""

import jax
import numpy as np
import skfem

import diffheat as dh
from diffheat.solvers.base import simulate
from experiments import plate_elements
from experiments.benchmark.timing import measure, ratio, show
from experiments.graded_plates import STEPPED, problem

SENSORS = np.array([[0, 0.5], [0.3, 0.4], [0.3, 0.2]])
EXPECTED = np.array([94.394, 74.460, 47.697])
TOLERANCE = 0.01


def error(temperatures):
    return float(np.abs(np.asarray(temperatures) - EXPECTED).max())


def uniform_mesh(count):
    """Squares of side 0.1 / count, each halved."""
    line = np.linspace(0, 1, 10 * count + 1)
    mesh = skfem.MeshTri.init_tensor(line, line)
    x, y = mesh.p[:, mesh.t].mean(axis=1)
    return mesh.remove_elements(np.flatnonzero((y < 0.5) & (abs(x - 0.5) > 0.2)))


def graded_mesh(levels):
    """Squares of side 0.1, halved again and again around the two re-entrant corners."""
    mesh = uniform_mesh(1)
    for level in range(levels):
        x, y = mesh.p[:, mesh.t].mean(axis=1)
        near = np.hypot(abs(x - 0.5) - 0.2, y - 0.5) < 0.15 / 2**level
        mesh = mesh.refined(np.flatnonzero(near))
    return mesh


def finite_elements(name, meshes):
    held = [(lambda p: p[1] > 1 - 1e-9, 100.0), (lambda p: p[1] < 1e-9, 0.0)]

    def solve(mesh):
        return plate_elements.steady(mesh, lambda x, y: 5 * (1 + 2 * y) ** 2, held)

    for mesh in meshes:
        basis, values = solve(mesh)
        if (found := error(plate_elements.at_nodes(basis, values, SENSORS))) <= TOLERANCE:
            timing = measure(lambda: solve(mesh)[1])  # noqa: B023
            show(f"scikit-fem, {name}", timing, f"error {found:.4f} K, {basis.N} unknowns")
            return timing.warm
    raise RuntimeError(f"No {name} reached {TOLERANCE} K.")


def boundary_elements(name, method):
    """Seconds for a call of `solve`, and for the compiled solve alone. Both assemble."""
    case = problem(STEPPED)
    plain = measure(lambda: dh.solve(case, None, SENSORS, method=method).temperature)
    solver, compiled = method.prepare(case, None), jax.jit(simulate)
    arguments = jax.device_put((solver, case, None, SENSORS))
    bare = measure(lambda: compiled(*arguments).temperature)
    unknowns = len(solver.mesh.low) * solver.mesh.degree
    show(
        f"diffheat, {name}, solve()",
        plain,
        f"error {error(plain.value):.4f} K, {unknowns} unknowns",
    )
    show(f"diffheat, {name}, under jit", bare)
    if error(plain.value) > TOLERANCE:
        raise RuntimeError(f"The {name} did not reach {TOLERANCE} K.")
    return plain.warm, bare.warm


def main():
    boundary_elements("default", dh.methods.BoundaryElements())
    plain, bare = boundary_elements("degree 2", dh.methods.BoundaryElements(degree=2))
    peers = {
        "uniform mesh": map(uniform_mesh, (1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 24)),
        "graded mesh": map(graded_mesh, range(1, 12)),
    }
    for name, meshes in peers.items():
        seconds = finite_elements(name, meshes)
        ratio(f"scikit-fem on a {name} over solve()", seconds / plain, "over 1, aiming for 5")
        ratio(f"scikit-fem on a {name} over jit", seconds / bare, "over 1, aiming for 5")


if __name__ == "__main__":
    main()
