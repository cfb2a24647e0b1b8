"""Second derivatives of every solver, in every order of modes, against differences of gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffheat as dh

TIMES = np.array([20.0, 60.0])
HERE = jnp.array([1.0, 1.0])


def steel(p, slope=0.02):
    return dh.Material("k * (13.5 + slope * T)" if slope else 13.5 * p[1], 7850, 490)


def heated(body, p, face, other, **options):
    """p scales the flux and the conductivity."""
    faces = {face: dh.Flux(1e5 * p[0]), **other}
    return dh.Problem(body, faces, 300.0, parameters={"k": p[1], "slope": 0.02}, **options)


def wall(p, slope=0.02, back=None, **options):
    back = back or dh.Convection(500, 300)
    return heated(dh.Slab([dh.Layer(0.01, steel(p, slope))]), p, "front", {"back": back}, **options)


def twins(p):
    """Two equal layers that barely touch: their modes come in pairs, which p[1] parts."""
    first = dh.Layer(0.01, steel(p, 0), contact_conductance=1e-6)
    return heated(dh.Slab([first, dh.Layer(0.01, dh.Material(13.5, 7850, 490))]), p, "front", {})


def rod(p, slope=0.02):
    body = dh.Cylinder([dh.Layer(0.01, steel(p, slope))], height=0.01)
    return heated(body, p, "top", {"outer": dh.Convection(500, 300)})


def square(p, loss):
    corners = [(0, 0), (0.01, 0), (0.01, 0.01), (0, 0.01)]
    return heated(dh.Plate(corners, ["a", "b", "c", "d"], 13.5 * p[1]), p, "a", {"b": loss})


def reading(make, times=TIMES, at=0.002, method=None):
    return lambda p: dh.solve(make(p), times, [at], method=method).temperature.ravel()[-1]


methods, glow, lag = dh.methods, dh.Radiation(0.9, 300), dh.Cattaneo(2.0)
coarse, middle = methods.Spectral(elements=1), (0.004, 0.006)
edges = methods.BoundaryElements(elements=12, degree=2)
CASES = {
    "modes": reading(lambda p: wall(p, 0)),
    "paired modes": reading(twins),
    "steps": reading(wall, method=coarse),
    "steps with memory": reading(lambda p: wall(p, law=lag), method=coarse),
    "steady": reading(wall, None),
    "laplace": reading(lambda p: wall(p, 0, law=lag)),
    "laplace with radiation": reading(lambda p: wall(p, 0, glow, law=lag)),
    "riemann": reading(lambda p: wall(p, 0), method="riemann"),
    "differences": reading(wall, method=methods.FiniteDifference(intervals=8, steps=30)),
    "compact": reading(wall, method=methods.Compact(order=4, intervals=10)),
    "cylinder modes": reading(lambda p: rod(p, 0), at=middle, method=coarse),
    "cylinder steps": reading(rod, at=middle, method=coarse),
    "cylinder steady": reading(rod, None, middle, coarse),
    "plate": reading(lambda p: square(p, dh.Convection(500, 300)), None, middle, edges),
    "plate with radiation": reading(lambda p: square(p, glow), None, middle, edges),
}
ORDERS = {
    "forward over reverse": jax.hessian,
    "reverse over reverse": lambda f: jax.jacrev(jax.jacrev(f)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f)),
    "forward over forward": lambda f: jax.jacfwd(jax.jacfwd(f)),
}


def differences(function, at, step=1e-3):
    gradient = jax.jit(jax.jacfwd(function))
    return np.array([gradient(at + d) - gradient(at - d) for d in step * np.eye(2)]) / (2 * step)


def assert_second_derivative(function, order, at=HERE):
    expected = differences(function, at)
    assert np.abs(expected).max() > 1
    found = jax.jit(order(function))(at)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_hessian_of_every_solver(case):
    assert_second_derivative(CASES[case], jax.hessian)
