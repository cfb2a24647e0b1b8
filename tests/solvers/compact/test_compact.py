import jax
import numpy as np
import pytest

import diffheat as dh
from diffheat.solvers.compact.method import Compact
from experiments.cylinder_series import long_cylinder

UNIT = dh.Layer(1, dh.Material(1, 1, 1))
TIMES, RADII = np.array([0.05, 0.1, 0.4]), np.array([0, 0.5, 0.83, 1])


def test_the_manufactured_solution_of_the_thesis():
    exact = "-0.05 * r**2 - 0.2 * t + exp(-t) * sin(z) + 900"
    body = dh.Cylinder([dh.Layer(30, UNIT.material)], height=2 * np.pi, periodic=True)
    problem = dh.Problem(body, {"outer": dh.Temperature(exact)}, exact.replace("t", "0"))
    t = np.array([[0.5], [2], [70]])
    solution = dh.solve(problem, t[:, 0], method=Compact(intervals=30, step=0.01))
    r, z = solution.positions.T
    wanted = -0.05 * r**2 - 0.2 * t + np.exp(-t) * np.sin(z) + 900
    np.testing.assert_allclose(solution.temperature, wanted, rtol=1e-9)


def test_the_bessel_series_even_when_convection_sets_the_step():
    for biot, error in [(2.0, 1e-5), (3000.0, 1e-3)]:
        problem = dh.Problem(dh.Cylinder([UNIT]), {"outer": dh.Convection(biot, 0)}, 1.0)
        found = dh.solve(problem, TIMES, RADII, method="compact").temperature
        np.testing.assert_allclose(found, long_cylinder(RADII, TIMES, biot), atol=error)


@pytest.mark.slow
def test_a_nonlinear_layered_cylinder_agrees_with_spectral_elements():
    graded, poor = dh.Material("2 + r + T", 1, 1.5), dh.Material(0.5, 2, 1)
    layers = [
        dh.Layer(0.4, graded, contact_conductance=8, source="3 * z * t"),
        dh.Layer(0.3, poor),
        dh.Layer(0.3, UNIT.material),
    ]
    boundaries = {"outer": dh.Convection("20 * t", "t * (z / 1.5)**2"), "top": dh.Temperature("t")}
    problem = dh.Problem(dh.Cylinder(layers, height=1.5), boundaries, 0.0)
    sensors = [
        dh.Sensor("axis", (0, 1), time_constant=0.1),
        dh.Sensor("joint", (0.7, 0.4)),
        dh.Sensor("corner", (1, 0)),
    ]
    compact, spectral = (dh.solve(problem, TIMES, sensors, method=m) for m in ("compact", None))
    np.testing.assert_allclose(compact.temperature, spectral.temperature, atol=1e-4)
    np.testing.assert_allclose(compact.heat_flux, spectral.heat_flux, atol=3e-3)
    np.testing.assert_allclose(compact.net_flux["outer"], spectral.net_flux["outer"], rtol=5e-3)


@pytest.mark.slow
def test_gradients_follow_the_stable_step():
    def reading(k):
        body = dh.Cylinder([dh.Layer(1, dh.Material(k, 1, 1))])
        problem = dh.Problem(body, {"outer": dh.Convection(2 * k, 0)}, 1.0)
        return dh.solve(problem, [0.01], [0.9], method="compact").temperature.sum()

    both = jax.jit(jax.value_and_grad(reading))
    for k in (3.0, 30.0):
        exact = long_cylinder([0.9], 0.01 * (k + np.array([-1e-4, 1e-4])), 2.0)[:, 0]
        np.testing.assert_allclose(both(k), [exact.mean(), np.diff(exact)[0] / 2e-4], rtol=1e-3)


def test_a_jump_between_nodes_is_warned_of():
    problem = dh.Problem(dh.Cylinder([UNIT], height=1), {"outer": dh.Flux("z > 0.41")}, 0.0)
    assert "outer.flux has a jump" in Compact().prepare(problem, np.array([0, 0.1])).warnings[0]


@pytest.mark.parametrize(
    "times, settings, message",
    [
        (None, {}, "steady"),
        ([1e6], {}, "explicit steps"),
        ([1], {"order": 5}, "4, 6, 8 or 10"),
        ([1], {"intervals": 3}, "intervals must be"),
        ([1], {"intervals": (10, 10)}, "one dimension"),
        ([1], {"step": -1}, "positive"),
    ],
)
def test_refusals(times, settings, message):
    problem = dh.Problem(dh.Cylinder([UNIT]), {"outer": dh.Temperature(0)}, 1.0)
    with pytest.raises(dh.InputError, match=message):
        dh.solve(problem, times, method=Compact(**settings))
