"""The cheap forms of a history's Jacobian, against autodiff of the solver."""

import numpy as np
import pytest
import unit_slab

import diffheat as dh
from diffheat.inverse.objective import build, convolution
from diffheat.inverse.objective.jacobian import Jacobian, directional_derivative
from diffheat.numerics.state_space import respond

pytestmark = pytest.mark.slow
SENSORS = [dh.Sensor("face", 0.0), dh.Sensor("slow", 0.3, time_constant=0.05)]
POSITIVE = dh.UnknownHistory(guess=1.0, bounds=(0, np.inf))
BODY = dh.Slab(dh.Layer(1.0, dh.Material("1 + T", 1.0, "1 + T / 2")))
DRUM = dh.Cylinder(dh.Layer(1.0, dh.Material("1 + T", 1.0, 1.0)), height=1.0)


def at_random(problem, sensors=SENSORS, samples=61):
    """The misfit, a wavy history, and a rough change of it."""
    times = np.linspace(0, 1, samples)
    log = dh.Log(times, {one.name: times for one in sensors})
    misfit, x = build.build(build.gather(problem, log, sensors))
    x[-samples:] += 0.5 * np.sin(5 * times) + 0.2
    change = np.random.default_rng(0).normal(size=len(x))
    return (
        build.with_solvers(
            misfit,
            x,
            dh.methods.Spectral(tolerance=1e-5) if problem.law.kind == "fourier" else None,
        ),
        x,
        change,
    )


def assert_close(found, expected, share):
    assert np.abs(found - expected).max() < share * np.abs(expected).max()


@pytest.mark.parametrize(
    ("problem", "sensors"),
    [
        (dh.Problem(BODY, {"front": dh.Convection(POSITIVE, 2.0)}, 0.0), SENSORS),
        (dh.Problem(BODY, {"back": dh.Temperature(POSITIVE)}, "steady"), SENSORS),
        (
            dh.Problem(
                DRUM,
                {"outer": dh.Convection(2.0, POSITIVE), "top": dh.Convection(1.0, 0.0)},
                "steady",
            ),
            [dh.Sensor("skin", (0.9, 0.5))],
        ),
    ],
    ids=["h", "held and steady", "steady cylinder"],
)
def test_the_reduced_model(problem, sensors):
    misfit, x, change = at_random(problem, sensors)
    assert_close(Jacobian(misfit, x).times(change), directional_derivative(misfit, x, change), 0.01)


def test_a_convolution_its_transpose_and_its_states():
    problem = unit_slab.problem(POSITIVE, law=dh.Fractional(dh.Unknown(0.1), 0.7))
    misfit, x, change = at_random(problem, samples=301)
    jacobian = Jacobian(misfit, x)
    effect = jacobian.times(change)
    expected = directional_derivative(misfit, x, change)
    assert_close(effect[1::2], expected[1::2], 2e-3)
    # On the face itself the solver blurs each kink, by as much.
    assert_close(effect, expected, 0.03)
    assert effect @ effect == pytest.approx(change @ jacobian.transpose_times(effect), rel=1e-9)
    hats = convolution.derivatives(misfit, x, np.eye(misfit.size, 1))[2][0]
    inputs = change[1:, None, None]
    model = convolution.realised_state_space(misfit, 0, hats)
    assert_close(respond(model, inputs), hats.to(inputs), 2e-3)
