"""AIC and BIC rank models by the Gaussian likelihood, in any unit."""

import numpy as np
import pytest
import unit_slab
from unit_slab import TIMES, noisy

import diffheat as dh

SENSORS = [dh.Sensor("front", 0.0)]


def fitted(scale, conductivity, start=0.0, **options):
    log = dh.Log(TIMES, {"front": scale * noisy(unit_slab.step(0.0, TIMES), 0.01, 0)})
    body = unit_slab.problem(0.0, conductivity).body
    problem = dh.Problem(body, {"front": dh.Flux(dh.Unknown(scale))}, start)
    return dh.fit(problem, log, SENSORS, check=False, **options)


@pytest.mark.slow
def test_the_true_model_wins_by_the_same_margin_in_any_unit():
    margins = []
    for scale in (1e-3, 1.0, 1e3):
        true, false = fitted(scale, dh.Unknown(2.0)), fitted(scale, 3.0)
        copied = fitted(scale, 3.0, dh.Column("front"))
        margins.append([false.aic - true.aic, false.bic - true.bic, copied.aic - true.aic])
        assert false.widening > 3
    assert np.min(margins) > 100
    np.testing.assert_allclose(margins, [margins[1]] * 3, rtol=1e-4)


@pytest.mark.parametrize("noise", [None, 0.02])
def test_they_are_the_textbooks_with_or_without_an_unknown(noise):
    result = fitted(1.0, 3.0, noise=noise)
    log = dh.Log(TIMES, result.run.measured)
    laws = dh.compare(result.run.problem, log, SENSORS, laws=["fourier"], noise=noise)
    for one, numbers in ((result, 1), (laws.results["fourier"], 0)):
        count, squares = len(TIMES), np.sum(one.run.residuals["front"] ** 2)
        deviance = squares / noise**2 if noise else count * np.log(squares / count)
        assert one.aic == pytest.approx(deviance + 2 * numbers)
        assert one.bic == pytest.approx(deviance + np.log(count) * numbers)
