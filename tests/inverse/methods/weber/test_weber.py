import numpy as np
import pytest
import unit_slab
from unit_slab import TIMES, ramp

import diffheat as dh

Weber = dh.methods.Weber


def fitted(method, position=1.0):
    log = dh.Log(TIMES, {"back": ramp(position, TIMES)})
    problem = unit_slab.problem(dh.UnknownHistory())
    return dh.fit(problem, log, [dh.Sensor("back", position)], method=method, check=False)


def test_the_stability_limit_is_checked_and_reported():
    with pytest.raises(dh.InputError, match=r"unstable.* is 1\.56"):
        fitted(Weber(time_step=0.04, relaxation_time=0.04, space_step=0.25))
    result = fitted(Weber(time_step=0.04, relaxation_time=0.04, space_step=0.125))
    assert result.settings["stability"] == pytest.approx(0.04 * (0.125 / 0.04) ** 2)
    assert fitted(Weber(time_step=0.01, relaxation_time=1.0)).settings["stability"] <= 1


def test_the_error_is_of_second_order_in_space():
    def error(width):
        method = Weber(time_step=0.02, relaxation_time=1e-9, space_step=width)
        return abs(fitted(method)["front.flux"].value[150] - TIMES[150])

    assert error(1 / 4) / error(1 / 8) == pytest.approx(4, rel=0.05)


def test_the_flux_behind_an_inner_sensor_comes_from_the_direct_problem():
    estimate = fitted("weber", 0.3)["front.flux"]
    np.testing.assert_allclose(estimate.value[20:190], TIMES[20:190], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "face", "position", "condition"),
    [(dh.Sphere, "outer", 0.55, dh.Flux), (dh.Cylinder, "inner", 1.0, dh.Temperature)],
)
def test_curved_layers_with_a_joint(shape, face, position, condition):
    layers = [
        dh.Layer(0.4, dh.Material(1, 1, 1), contact_conductance=8),
        dh.Layer(0.3, dh.Material(2, 1, 1.5)),
    ]
    body, sensors = shape(layers, inner_radius=0.5), [dh.Sensor("TC", position, offset=0.2)]
    far = {"inner" if face == "outer" else "outer": dh.Convection(2, "0.1 * t")}

    def problem(value):
        return dh.Problem(body, {face: condition(value), **far}, 0.0)

    readings = dh.solve(problem("sin(2 * t)**2"), TIMES, sensors)["TC"]
    log = dh.Log(TIMES, {"TC": readings})
    result = dh.fit(problem(dh.UnknownHistory()), log, sensors, method="weber", check=False)
    (estimate,) = result.functions.values()
    np.testing.assert_allclose(estimate.value[20:180], np.sin(2 * TIMES[20:180]) ** 2, atol=5e-3)
