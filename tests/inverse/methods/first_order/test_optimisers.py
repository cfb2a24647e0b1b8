import numpy as np
import optax
import pytest
import unit_slab
from unit_slab import TIMES, noisy, step, triangle

import diffheat as dh

SENSORS = [dh.Sensor("back", 1.0)]
# The flux 2e6 on a slab of conductivity 4 and heat capacity 4.
EXACT = 2e6 / 4 * step(1.0, TIMES)


def fitted(method, conductivity=None, noise=500.0):
    problem = unit_slab.problem(dh.Unknown(1e3), conductivity or dh.Unknown(20.0), 4.0)
    log = dh.Log(TIMES, {"back": noisy(EXACT, noise, 0)})
    return dh.fit(problem, log, SENSORS, method=method, check=False)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "adam", "cg", optax.sgd(0.3)])
def test_numbers_of_unlike_sizes_reach_the_least_squares(method):
    result, default = fitted(method), fitted(None)
    assert result.converged
    for path, truth in (("front.flux", 2e6), ("layer1.conductivity", 4.0)):
        assert abs(result[path].value - truth) < 3 * result[path].std
        assert abs(result[path].value - default[path].value) < 0.03 * default[path].std
        assert result[path].std == pytest.approx(default[path].std, rel=1e-3)


@pytest.mark.slow
def test_exact_readings_give_exact_numbers():
    assert fitted("lbfgs", noise=0.0)["layer1.conductivity"].value == pytest.approx(4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "adam", "cg"])
def test_a_number_stops_at_its_bound_and_is_named(method):
    result = fitted(method, dh.Unknown(20.0, [5, np.inf]))
    assert result.converged
    assert result["layer1.conductivity"].value == pytest.approx(5, rel=1e-4)
    assert "bound" in result["layer1.conductivity"].note


@pytest.mark.parametrize("method", [dh.methods.Adam(max_iterations=3), optax.sgd(-0.1)])
def test_an_optimiser_that_does_not_arrive_is_marked(method):
    result = fitted(method)
    assert not result.converged
    assert "did not converge" in result.warnings[0]


@pytest.mark.parametrize("method", ["lbfgs", "adam"])
def test_a_history_reaches_the_minimum_of_tikhonovs_loss(method):
    problem, log = (
        unit_slab.problem(dh.UnknownHistory()),
        {"back": noisy(triangle(1.0)[1], 5e-3, 0)},
    )
    found, direct = (
        dh.fit(problem, dh.Log(TIMES, log), SENSORS, method=one, check=False)["front.flux"]
        for one in (method, "tikhonov")
    )
    assert np.all(np.abs(found.value - direct.value) < 0.2 * direct.std)
