"""Plates by quadratic finite elements (scikit-fem): a reference that shares no code with diffheat.

Running it writes the simulated readings of the example "hole".
"""

import dataclasses
from pathlib import Path

import numpy as np
import skfem
from skfem.helpers import dot, grad

EXAMPLE = Path(__file__).parent.parent / "diffheat" / "examples" / "hole" / "simulated.csv"


def steady(mesh, conductivity, held=(), loaded=()):
    """The basis and its temperatures. `held` is pairs (where, temperature), and `loaded` is
    triples (where, flux, coefficient) for an inflow of flux - coefficient * T."""
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    form = skfem.BilinearForm(lambda u, v, w: conductivity(*w.x) * dot(grad(u), grad(v)))
    matrix, load, values, fixed = form.assemble(basis), basis.zeros(), basis.zeros(), []
    for where, flux, coefficient in loaded:
        edge = basis.boundary(mesh.facets_satisfying(where, boundaries_only=True))
        matrix += coefficient * skfem.BilinearForm(lambda u, v, w: u * v).assemble(edge)
        load += flux * skfem.LinearForm(lambda v, w: v).assemble(edge)
    for where, temperature in held:
        fixed += list(basis.get_dofs(where).all())
        values[basis.get_dofs(where).all()] = temperature
    if not fixed:
        return basis, skfem.solve(matrix, load)
    return basis, skfem.solve(*skfem.condense(matrix, load, x=values, D=np.unique(fixed)))


def at_nodes(basis, values, points):
    """The values at points that are nodes of the mesh."""
    gaps = np.linalg.norm(basis.doflocs.T[None] - np.array(points, float)[:, None], axis=-1)
    assert gaps.min(axis=1).max() < 1e-9, "a point is not a node"
    return values[gaps.argmin(axis=1)]


def holed_rectangle(width, height, centre, radius, count):
    """Rays from a round hole to `count` equal steps of each side, with curved elements at it."""
    corners, centre = np.array([0, width, width + 1j * height, 1j * height]), complex(*centre)
    steps = np.arange(count) / count
    rim = (corners[:, None] + (np.roll(corners, -1) - corners)[:, None] * steps).ravel() - centre
    rings = (centre + rim * (radius / abs(rim)) ** np.linspace(1, 0, count + 1)[:, None]).ravel()
    index = np.arange(rings.size).reshape(count + 1, -1)
    a, b, c, d = index[:-1], np.roll(index, -1, 1)[:-1], np.roll(index, -1, 1)[1:], index[1:]
    triangles = np.hstack([np.reshape([a, b, c], (3, -1)), np.reshape([a, c, d], (3, -1))])
    mesh = skfem.MeshTri2.from_mesh(skfem.MeshTri(np.array([rings.real, rings.imag]), triangles))
    offset = mesh.doflocs[0] + 1j * mesh.doflocs[1] - centre
    points = centre + offset * np.maximum(1, radius / abs(offset))
    return dataclasses.replace(mesh, doflocs=np.array([points.real, points.imag]))


def main():
    """A hole of radius 9 mm at (64, 27) mm, and 0.05 K of noise."""
    sensors = {f"top{i}": (0.01 * x, 0.06) for i, x in enumerate((1, 3, 5, 7, 9), 1)}
    sensors |= {f"bottom{i}": (0.01 * x, 0.0) for i, x in enumerate((1, 3, 5, 7, 9), 1)}
    sensors |= {"left": (0.0, 0.03), "right": (0.1, 0.03)}
    solved = steady(
        holed_rectangle(0.1, 0.06, (0.064, 0.027), 0.009, 40),
        lambda x, y: 12 * (1 + 10 * y) ** 2,
        loaded=[
            (lambda p: np.isclose(p[1], 0.06), 20000.0, 0.0),
            (lambda p: np.isclose(p[1], 0.0), 1500.0 * 20, 1500.0),
        ],
    )
    readings = at_nodes(*solved, list(sensors.values()))
    readings = readings + np.random.default_rng(0).normal(0, 0.05, len(readings))
    text = f"{','.join(sensors)}\n{','.join(f'{value:.2f}' for value in readings)}\n"
    EXAMPLE.write_text(text)
    print(text)


if __name__ == "__main__":
    main()
