import numpy as np
import pytest
import unit_slab
from unit_slab import TIMES, noisy, ramp, step, triangle

import diffheat as dh

READINGS = noisy(triangle(1.0)[1], 5e-3, 0)


def fitted(noise=None, **settings):
    problem, log = unit_slab.problem(dh.UnknownHistory()), dh.Log(TIMES, {"back": READINGS})
    method = dh.methods.Tikhonov(**settings)
    return dh.fit(problem, log, [dh.Sensor("back", 1.0)], method=method, noise=noise, check=False)


def exact_sensitivities():
    """The response to a hat at each sample, from the series."""
    ramps = ramp(1.0, 0.01 * np.arange(202)) / 0.01
    lag = np.arange(201)[:, None] - np.arange(201)
    columns = sum(w * ramps[np.maximum(lag + s, 0)] for w, s in ((1, 1), (-2, 0), (1, -1)))
    columns[:, 0] = step(1.0, TIMES) - columns[:, 1:].sum(axis=1)
    return columns


@pytest.mark.parametrize(("order", "strength"), [(0, 0.05), (1, 1e-3), (2, 3e-6)])
def test_it_solves_the_normal_equations_of_the_series(order, strength):
    columns, rows = exact_sensitivities(), np.diff(np.eye(201), order, axis=0) / 0.01**order
    weights = np.full(len(rows), 0.01)
    weights[[0, -1]] /= 2 if order == 0 else 1
    normal = columns.T @ columns + strength * rows.T * weights @ rows
    result = fitted(order=order, strength=strength)
    expected = np.linalg.solve(normal, columns.T @ READINGS)
    np.testing.assert_allclose(result["front.flux"].value, expected, atol=2e-5)
    used = np.trace(np.linalg.solve(normal, columns.T @ columns))
    assert result.degrees_of_freedom == pytest.approx(used, rel=1e-4)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("rule", ["cross_validation", "l_curve", "discrepancy"])
def test_every_rule_finds_a_usable_strength_on_its_l_curve(rule, order):
    result = fitted(rule=rule, order=order)
    error = (result["front.flux"].value - triangle(1.0)[0])[:170]
    # Order 0 leaves the estimate rough, and most of all at the corner of its L-curve.
    assert np.sqrt(np.mean(error**2)) < (0.04 if order else 0.06)
    strengths, residuals, penalties = result.l_curve[::-1].T
    assert strengths[0] <= result.settings["strength"] <= strengths[-1]
    assert np.all(np.diff(residuals) > 0)
    assert np.all(np.diff(penalties) < 0)


def test_the_discrepancy_rule_leaves_the_given_noise():
    result = fitted(noise=0.007, rule="discrepancy")
    assert result.residual_rms["back"] == pytest.approx(0.007, rel=0.04)


def test_the_reported_strength_repeats_the_fit():
    first = fitted()
    again = fitted(strength=first.settings["strength"])
    np.testing.assert_allclose(again["front.flux"].value, first["front.flux"].value, atol=1e-9)
