"""Every form of the sensor model, against the closed form for a temperature that rises as t."""

import jax.numpy as jnp
import numpy as np

import diffheat as dh
from diffheat.solvers.sensors import SensorLag, calibration_of, sensed_behind

TAU = 0.3
LAG = SensorLag(np.array([TAU]))


def lagged(t):
    return t - TAU * (1 - np.exp(-t / TAU))


def test_the_exact_step():
    y = LAG.exact_step(np.array([lagged(0.2)]), (0.2, 0.9), jnp.array(0.7), 1.0)
    np.testing.assert_allclose(y, lagged(0.9), rtol=1e-10)


def test_implicit_steps_are_of_first_order():
    def error(count):
        y = np.zeros(1)
        for t in np.arange(1, count + 1) / count:
            y = LAG.implicit_step(y, t, 1 / count)
        return y[0] - lagged(1.0)

    np.testing.assert_allclose(error(200) / error(400), 2, rtol=0.01)


def test_the_transfer_function():
    s, t = np.array([2.0 + 1.0j]), np.linspace(0, 20, 200_001)
    y = (lagged(t) + 5 * np.exp(-t / TAU)) * np.exp(-s * t)
    transform = np.sum(y[1:] + y[:-1]) / 2 * t[1]
    np.testing.assert_allclose(LAG.transfer(1 / s[None] ** 2, np.array([5.0]), s), transform, 1e-6)


def test_the_model_run_backward_gives_the_temperature():
    problem = dh.Problem(dh.Slab([dh.Layer(1.0, dh.Material(1, 1, 1))]), {}, 0.0)
    sensor = dh.Sensor("a", 0.5, time_constant=TAU, offset=2.0)
    t = np.linspace(0, 1, 1001)[:, None]
    readings = np.asarray(calibration_of(problem, (sensor,), 0.0, np).reading(lagged(t)))
    np.testing.assert_allclose(readings, lagged(t) + 2)
    found = sensed_behind(problem, sensor, readings, np.ravel(t))
    np.testing.assert_allclose(found[1:-1], t[1:-1], atol=1e-6)
