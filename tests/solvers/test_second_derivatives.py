"""Second derivatives of solves, against differences of gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffheat as dh

TIMES = np.array([20.0, 60.0])
HERE = jnp.array([1.0, 1.0])


def steel(p, slope=0.02):
    return dh.Material("k * (13.5 + slope * T)" if slope else 13.5 * p[1], 7850, 490)


def heated(body, p, face, other):
    """p scales the flux and the conductivity."""
    faces = {face: dh.Flux(1e5 * p[0]), **other}
    return dh.Problem(body, faces, 300.0, parameters={"k": p[1], "slope": 0.02})


def wall(p):
    return heated(
        dh.Slab([dh.Layer(0.01, steel(p))]), p, "front", {"back": dh.Convection(500, 300)}
    )


def twins(p):
    """Two equal layers that barely touch: their modes come in pairs, which p[1] parts."""
    first = dh.Layer(0.01, steel(p, 0), contact_conductance=1e-6)
    return heated(dh.Slab([first, dh.Layer(0.01, dh.Material(13.5, 7850, 490))]), p, "front", {})


def square(p, loss):
    corners = [(0, 0), (0.01, 0), (0.01, 0.01), (0, 0.01)]
    return heated(dh.Plate(corners, ["a", "b", "c", "d"], 13.5 * p[1]), p, "a", {"b": loss})


def reading(make, times=TIMES, at=0.002, method=None):
    return lambda p: dh.solve(make(p), times, [at], method=method).temperature.ravel()[-1]


methods, glow = dh.methods, dh.Radiation(0.9, 300)
coarse, middle = methods.Spectral(elements=1), (0.004, 0.006)
edges = methods.BoundaryElements(elements=12, degree=2)
CASES = {
    "paired modes": reading(twins),
    "steps": reading(wall, method=coarse),
    "steady": reading(wall, None),
    "differences": reading(wall, method=methods.FiniteDifference(intervals=8, steps=30)),
    "plate with radiation": reading(lambda p: square(p, glow), None, middle, edges),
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
def test_the_hessian_of_a_solve(case):
    assert_second_derivative(CASES[case], jax.hessian)


@pytest.mark.slow
def test_reverse_over_reverse_through_adaptive_steps():
    assert_second_derivative(CASES["steps"], lambda f: jax.jacrev(jax.jacrev(f)))


@pytest.mark.slow
def test_the_hessian_of_a_loss():
    body = dh.Slab([dh.Layer(0.01, dh.Material("k * (1 + T / 300)", 7850, 490))])
    faces = {"front": dh.Flux(dh.Unknown(1e5))}
    problem = dh.Problem(body, faces, 300.0, parameters={"k": dh.Unknown(10)})
    log = dh.Log([0, 20, 40, 60], {"a": [300, 360, 410, 470]})
    loss = dh.Loss(problem, log, [dh.Sensor("a", 0.002)], solver=coarse)
    assert_second_derivative(loss, jax.hessian, loss.start)
