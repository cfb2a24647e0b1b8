import numpy as np
import pytest
import unit_slab
from unit_slab import TIMES, noisy, ramp, step, triangle

import diffheat as dh

Method = dh.methods.ConjugateGradient


def fitted(readings, method, flux=None, noise=None, **options):
    problem = unit_slab.problem(flux or dh.UnknownHistory(), **options)
    log, sensors = dh.Log(TIMES, {"back": readings}), [dh.Sensor("back", 1.0)]
    return dh.fit(problem, log, sensors, method=method, noise=noise, check=False)


def test_one_linear_number_takes_one_exact_step():
    result = fitted(7 * step(1.0, TIMES), "cg", dh.Unknown(1.0))
    assert result.iterations == 1
    assert result["front.flux"].value == pytest.approx(7, rel=1e-6)


def test_it_stops_at_the_first_iterate_within_the_noise():
    readings = noisy(triangle(1.0)[1], 5e-3, 0)
    result = fitted(readings, "cg", noise=5e-3)
    earlier = fitted(readings, Method(iterations=result.iterations - 1), noise=5e-3)
    assert result.settings["stopped_by"] == "discrepancy"
    assert result.residual_rms["back"] < 5.2e-3 < earlier.residual_rms["back"]


@pytest.mark.parametrize(
    "method",
    [
        Method(basis="polynomial", terms=2),
        Method(basis="linear", terms=2),
        Method(basis=[lambda t: 1, lambda t: t]),
    ],
)
def test_a_basis_that_holds_the_flux_finds_it_to_the_end(method):
    result = fitted(2 * step(1.0, TIMES) - 0.5 * ramp(1.0, TIMES), method)
    assert result.iterations == 2
    np.testing.assert_allclose(result["front.flux"].value, 2 - 0.5 * TIMES, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["fletcher_reeves", "polak_ribiere"])
def test_a_bounded_history_is_a_nonlinear_problem(formula):
    flux, exact = triangle(1.0)
    readings = noisy(exact + 0.3 * step(1.0, TIMES), 5e-4, 0)
    result = fitted(
        readings, Method(formula=formula), dh.UnknownHistory(bounds=[0, np.inf], guess=0.4)
    )
    assert result.converged
    assert np.sqrt(np.mean((result["front.flux"].value - flux - 0.3)[:170] ** 2)) < 0.015


def test_a_noise_that_cannot_be_reached_is_not_hidden():
    result = fitted(noisy(triangle(1.0)[1], 5e-3, 0), Method(max_iterations=20), noise=1e-4)
    assert not result.converged
