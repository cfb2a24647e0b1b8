"""`solve` under jit, grad, jacfwd and vmap, with derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import unit_slab
from jax.flatten_util import ravel_pytree

import diffheat as dh

TIMES = np.linspace(0, 1, 6)


def assert_derivatives(function, inputs, tolerance, reverse=True):
    """Every number in `inputs` is moved in turn."""
    x, unravel = ravel_pytree(inputs)
    flat = jax.jit(lambda x: function(unravel(x)))
    steps = 1e-5 * np.eye(len(x))
    expected = np.array([(flat(x + step) - flat(x - step)) / 2e-5 for step in steps])
    assert np.count_nonzero(np.abs(expected) > 1e-6) >= len(x) - 2
    for derivative in (jax.jacfwd, jax.grad)[: 1 + reverse]:
        found = jax.jit(derivative(flat))(x)
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def _loss(times, method):
    def loss(inputs):
        solution = dh.solve(inputs[0], times, inputs[1], method=method)
        return jnp.sum(solution.temperature**2) + jnp.sum(solution.heat_flux)

    return loss


def _crowded(conductivity, outer):
    plane = dh.PlaneSource(0.45, 0.7)
    layers = [
        dh.Layer(
            0.5, dh.Material(conductivity, 1.2, 0.9), contact_conductance=4.0, plane_sources=[plane]
        ),
        dh.Layer(0.3, dh.Material(0.6, 1.1, 1.3), source=0.8),
    ]
    faces = {"inner": dh.Temperature(0.4), "outer": outer}
    body = dh.Cylinder(layers, inner_radius=0.2)
    problem = dh.Problem(body, faces, "a * r", parameters={"a": 0.3, "n": 0.7})
    return problem, [dh.Sensor("one", 0.33, time_constant=0.2), dh.Sensor("two", 0.9, offset=0.1)]


@pytest.mark.slow
def test_every_number_of_a_linear_problem():
    flux = dh.Table(time=[0.13, 0.47, 0.71], value=[0.2, 1.0, -0.3])
    inputs = _crowded("r**n", dh.Flux(flux) + dh.Convection(2.0, 0.5))
    assert_derivatives(_loss(TIMES, dh.methods.Spectral(elements=1)), inputs, 1e-6)


@pytest.mark.slow
def test_every_number_of_a_nonlinear_problem():
    inputs = _crowded("1 + n * T", dh.Convection("2 + t", 0.5))
    method = dh.methods.Spectral(degree=5, elements=1, tolerance=1e-8)
    assert_derivatives(_loss(TIMES, method), inputs, 2e-5)


@pytest.mark.slow
def test_every_number_of_a_steady_problem():
    body = dh.Sphere([dh.Layer(0.5, dh.Material("k + T"), source=3.0)])
    problem = dh.Problem(body, {"outer": dh.Convection(2.0, 0.5)}, parameters={"k": 1.0})
    assert_derivatives(_loss(None, None), (problem, [dh.Sensor("one", 0.2)]), 1e-7)


@pytest.mark.slow
def test_a_symmetric_wall_has_finite_derivatives_at_its_repeated_eigenvalues():
    material = dh.Material(1.0, 1.0, 1.0)
    layers = [dh.Layer(0.5, material, contact_conductance=1e-14), dh.Layer(0.5, material)]
    faces = {"front": dh.Convection(2.0, 1.0), "back": dh.Convection(2.0, 1.0)}
    inputs = dh.Problem(dh.Slab(layers), faces, 0.1), [dh.Sensor("a", 0.1), dh.Sensor("b", 0.8)]
    assert_derivatives(_loss(TIMES, dh.methods.Spectral(elements=1)), inputs, 1e-5, reverse=False)


@pytest.mark.slow
def test_the_time_of_a_jump_that_falls_on_an_output():
    def end(off):
        problem = unit_slab.problem("where(t < off, 2, 0)", parameters={"off": off})
        return dh.solve(problem, np.array([0.2, 0.4, 5.0]), [1.0]).temperature[-1, 0]

    assert jax.jit(jax.grad(end))(0.4) == pytest.approx(2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("conductivity", [1.0, "1 + 0 * T"])
def test_a_batch_of_gradients_through_a_callable_that_closes_over_a_traced_number(conductivity):
    def back(scale):
        problem = unit_slab.problem(lambda t: scale**2 * t, conductivity)
        return dh.solve(problem, TIMES, [1.0]).temperature[-1, 0]

    with jax.numpy_rank_promotion("raise"):
        found = jax.jit(jax.vmap(jax.grad(back)))(jnp.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(found, np.array([2, 4, 6]) * unit_slab.ramp(1.0, [1.0]), rtol=1e-4)


@pytest.mark.slow
def test_new_values_of_the_same_shapes_compile_nothing(compilations):
    def run(seed):
        values = np.random.default_rng(seed).uniform(1, 1.5, 5)
        problem = unit_slab.problem(dh.Table(time=[0, values[0] / 2], value=values[1:3]), values[3])
        sensors = [dh.Sensor("one", values[4] / 2)]
        return dh.solve(problem, TIMES * values[0], sensors).temperature

    first = run(0)
    assert compilations
    compilations.clear()
    assert not np.allclose(run(1), first)
    assert not compilations
