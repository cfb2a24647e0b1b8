"""A finite cylinder cooled by convection, against scikit-fem; and a long explicit gradient.

Each side gets the cheapest of its settings that is within 1e-4 of the product solution, at every
probe and output time. Both are timed from the Biot number to the probes' temperatures: for
scikit-fem that includes assembly, and diffheat is compiled with `jax.jit`.
"""

import itertools
import multiprocessing
import resource
import sys

import jax
import numpy as np
from scipy.sparse.linalg import splu

import diffheat as dh
from experiments.benchmark.timing import measure, ratio
from experiments.cylinder_series import finite_cylinder

BIOT, ERROR = 5.0, 1e-4
TIMES = np.linspace(0.02, 0.5, 25)
PROBES = np.array([[0, 1], [0.5, 0.5], [0.9, 1], [0.9, 1.9], [1, 1], [0, 2]])


def problem(biot):
    body = dh.Cylinder([dh.Layer(1, dh.Material(1, 1, 1))], height=2)
    return dh.Problem(body, dict.fromkeys(body.faces, dh.Convection(biot, 0)), 1.0)


def spectral(**settings):
    method = dh.methods.Spectral(**settings)
    compiled = jax.jit(
        lambda biot: dh.solve(problem(biot), TIMES, PROBES, method=method).temperature
    )
    return lambda: compiled(BIOT)


def finite_elements(cells, steps):
    """Biquadratic elements graded toward the faces, and an L-stable scheme of order 2.

    The sudden start takes 16 steps to each output, and later outputs take `steps`. Each of the two
    lengths of step has one factorisation, which both of the scheme's stages reuse.
    """
    import skfem
    from skfem.helpers import dot, grad

    def run():
        line = np.linspace(0, 1, cells + 1)
        line = 0.3 * line + 0.7 * np.sin(np.pi / 2 * line)
        mesh = skfem.MeshQuad.init_tensor(line, np.concatenate([1 - line[:0:-1], 1 + line]))
        basis = skfem.Basis(mesh, skfem.ElementQuad2(), intorder=5)
        weighted = skfem.BilinearForm(lambda u, v, w: u * v * w.x[0])
        mass = weighted.assemble(basis)
        stiffness = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) * w.x[0]).assemble(
            basis
        )
        stiffness += BIOT * weighted.assemble(basis.boundary(intorder=5))
        gamma = 1 - np.sqrt(0.5)
        counts = [16] * 2 + [steps] * (len(TIMES) - 2)
        factors = {
            count: splu((mass + gamma * TIMES[0] / count * stiffness).tocsc(), "MMD_AT_PLUS_A")
            for count in set(counts)
        }
        probes, u, found = basis.probes(PROBES.T).tocsr(), np.ones(basis.N), []
        for count in counts:
            for _ in range(count):
                early = factors[count].solve(mass @ u)
                u = factors[count].solve(mass @ (u + (1 / gamma - 1) * (early - u)))
            found.append(probes @ u)
        return np.array(found)

    return run


def cheapest(candidates, exact):
    """The first of (name, function) that is accurate enough, timed."""
    for name, function in candidates:
        if (error := np.abs(function() - exact).max()) <= ERROR:
            warm = measure(function).warm
            print(f"{name:<46} warm {1e3 * warm:10.3f} ms   error {error:.1e}")
            return warm
    raise RuntimeError("No setting is accurate enough.")


def long_gradient():
    """The peak memory, in GB, of a gradient through 100,000 steps on 40 x 40 nodes."""
    method = dh.methods.Compact(intervals=39, step=1e-5)

    def centre(biot):
        return dh.solve(problem(biot), [1.0], PROBES[:1], method=method).temperature.sum()

    slope = float(jax.jit(jax.grad(centre))(BIOT))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return slope, peak / (1e9 if sys.platform == "darwin" else 1e6)


def speed():
    exact = finite_cylinder(PROBES, TIMES, BIOT)
    grids = sorted(
        itertools.product(range(7, 15), (2, 3, 4, 6, 8)), key=lambda g: g[0] ** 2 * (g[1] + 5)
    )
    peer = cheapest(
        (
            (f"scikit-fem, {n} x {2 * n} cells, {32 + 23 * m} steps", finite_elements(n, m))
            for n, m in grids
        ),
        exact,
    )
    default = cheapest([("diffheat, default", spectral())], exact)
    tuned = cheapest(
        (
            (f"diffheat, one element of degree {p}", spectral(elements=1, degree=p))
            for p in (10, 12, 14, 16)
        ),
        exact,
    )
    ratio("times faster, with the default settings", peer / default, "none")
    ratio("times faster, each at its cheapest", peer / tuned, "10")


def main():
    speed()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        slope, peak = pool.apply(long_gradient)
    above, below = (finite_cylinder(PROBES[:1], [1.0], BIOT + h).item() for h in (1e-4, -1e-4))
    print(
        f"Gradient through 100,000 compact steps: {slope:.6e}, exactly {(above - below) / 2e-4:.6e}"
    )
    print(f"  peak memory of the process: {peak:.2f} GB (target: under 1)")


if __name__ == "__main__":
    main()
