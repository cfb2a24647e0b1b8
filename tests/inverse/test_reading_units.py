import pytest

import diffheat as dh

READINGS = {"TC1 (front)": [20.0, 21, 22, 23], "q (W/m2)": [0.0, 500, 900, 900]}
LOG = dh.Log(range(4), READINGS)
REFUSAL = r"'q \(W/m2\)' .* is in W/m2, but a temperature"


def wall(start=20.0):
    body = dh.Slab([dh.Layer(0.01, dh.Material(15.0, 8000.0, 500.0))])
    return dh.Problem(body, {"front": dh.Flux(dh.UnknownHistory())}, start, temperature_unit="C")


@pytest.mark.parametrize("use", [dh.fit, dh.Loss])
@pytest.mark.parametrize("fitted", [True, False])
def test_a_flux_is_no_sensors_reading(use, fitted):
    sensors = [dh.Sensor("TC1", 0.002), dh.Sensor("q", 0.004, fit=fitted)]
    with pytest.raises(dh.InputError, match=REFUSAL):
        use(wall(), LOG, sensors)


def test_a_flux_is_no_initial_temperature():
    with pytest.raises(dh.InputError, match=REFUSAL):
        dh.fit(wall(dh.Column("q")), LOG, [dh.Sensor("TC1", 0.002)])


def test_a_running_fit_refuses_a_flux_at_its_first_sample():
    running = dh.methods.Sequential().start(wall(), [dh.Sensor("q", 0.002)])
    with pytest.raises(dh.InputError, match=REFUSAL):
        running.feed(0.0, {"q (W/m2)": 0.0})
