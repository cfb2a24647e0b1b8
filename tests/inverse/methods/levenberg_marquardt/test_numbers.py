"""Unknown numbers and their errors, from data made by exact series."""

import jax
import numpy as np
import optax
import pytest
import unit_slab
from scipy.signal import lfilter
from unit_slab import TIMES, noisy

import diffheat as dh

SENSORS = [dh.Sensor("front", 0.0), dh.Sensor("back", 1.0)]
TWO = unit_slab.problem(1.0, dh.Unknown(0.5), dh.Unknown(3.0))
EXACT = unit_slab.step(0.0, TIMES), unit_slab.step(1.0, TIMES)


def simulated(seed, noise=0.01, scale=1.0):
    columns = {
        one.name: noisy(scale * EXACT[i], noise, 2 * seed + i) for i, one in enumerate(SENSORS)
    }
    return dh.Log(TIMES, columns)


@pytest.mark.slow
def test_intervals_cover_the_truth_95_times_in_100():
    results = dh.fit_many(TWO, [simulated(seed) for seed in range(200)], SENSORS)
    for path in ("layer1.conductivity", "layer1.density"):
        intervals = np.array([result[path].interval for result in results])
        covered = np.mean((intervals[:, 0] < 1) & (intervals[:, 1] > 1))
        assert 0.92 <= covered <= 0.98
    values = np.array([[one.value for one in result.parameters.values()] for result in results])
    assert results[0].correlation[0, 1] == pytest.approx(np.corrcoef(values.T)[0, 1], abs=0.15)
    assert np.mean([result.reduced_chi_square for result in results]) == pytest.approx(1, abs=0.03)
    assert np.mean([bool(result.warnings) for result in results]) < 0.03


@pytest.mark.slow
def test_a_batch_agrees_with_single_fits_and_marks_a_failure():
    logs = [simulated(0), dh.Log(TIMES, {"other": TIMES}), simulated(1)]
    first, failed, last = dh.fit_many(TWO, logs, SENSORS)
    assert isinstance(failed, dh.InputError)
    for log, batched in ((logs[0], first), (logs[2], last)):
        single = dh.fit(TWO, log, SENSORS)
        for path, estimate in single.parameters.items():
            assert batched[path].value == pytest.approx(estimate.value, rel=1e-9)
            assert batched[path].std == pytest.approx(estimate.std, rel=1e-7)


@pytest.mark.slow
def test_correlated_noise_widens_the_errors_to_their_true_size():
    def log(seed):
        white = np.random.default_rng(seed).standard_normal((2, len(TIMES)))
        drift = 0.005 * lfilter([1], [1, -0.8], white)
        return dh.Log(TIMES, {"front": EXACT[0] + drift[0], "back": EXACT[1] + drift[1]})

    results = dh.fit_many(TWO, [log(seed) for seed in range(200)], SENSORS)
    found = [result["layer1.density"] for result in results]
    assert np.mean([one.std for one in found]) == pytest.approx(
        np.std([one.value for one in found]), rel=0.2
    )
    assert "lag" in results[0].sensor_noise["front"].description


@pytest.mark.slow
def test_new_logs_of_the_same_shape_compile_nothing(compilations):
    dh.fit(TWO, simulated(0), SENSORS)
    compilations.clear()
    other = dh.fit(unit_slab.problem(1.1, dh.Unknown(0.6), dh.Unknown(2.5)), simulated(5), SENSORS)
    assert other["layer1.density"].value == pytest.approx(1.1, rel=0.01)
    assert not compilations


@pytest.mark.slow
def test_density_and_specific_heat_are_named_and_get_no_error():
    problem = unit_slab.problem(1.0, dh.Unknown(0.5), dh.Unknown(3.0), dh.Unknown(0.7))
    result = dh.fit(problem, simulated(0), SENSORS, check=False)
    assert result.converged
    assert np.isnan([result["layer1.density"].std, result["layer1.specific_heat"].std]).all()
    assert result["layer1.density"].value * result["layer1.specific_heat"].value == pytest.approx(
        1, abs=0.01
    )
    assert 0 < result["layer1.conductivity"].std < 0.01
    assert any(
        "density" in one and "separate it from layer1.specific_heat" in one
        for one in result.warnings
    )


def test_a_number_at_its_bound_is_named():
    problem = unit_slab.problem(1.0, dh.Unknown(0.5, bounds=[0.1, 0.8]), dh.Unknown(3.0))
    result = dh.fit(problem, simulated(0), SENSORS, check=False)
    found = result["layer1.conductivity"]
    assert result.converged
    assert found.value == pytest.approx(0.8, abs=1e-4)
    assert np.isnan(found.std)
    assert "at its bound, 0.8" in found.note


@pytest.mark.slow
def test_a_picosecond_fits_beside_a_megawatt():
    """The unit slab shrunk to 10 nm and 1 ps, with an unknown depth, lag and offset of a sensor."""
    fine = np.linspace(0, 2, 4001)
    true = unit_slab.step(0.3, fine)
    lagged = (
        np.convolve(true, np.exp(-fine / 0.1) * np.where(fine > 0, 1, 0.5))[:4001] * 0.0005 / 0.1
    )
    columns = {"tc": 0.01 * lagged[::20] + 0.002, "back": 0.01 * EXACT[1], "front": 0.01 * EXACT[0]}
    body = dh.Slab([dh.Layer(1e-8, dh.Material(1.0, 100.0, 100.0))])
    problem = dh.Problem(body, {"front": dh.Flux(dh.Unknown(3e5))}, 0.0)
    sensor = dh.Sensor(
        "tc", dh.Unknown(5e-9), time_constant=dh.Unknown(1e-12), offset=dh.Unknown(0.0)
    )
    result = dh.fit(
        problem, dh.Log(TIMES * 1e-12, columns), [sensor, dh.Sensor("back", 1e-8)], check=False
    )
    truth = {"front.flux": 1e6, "tc.position": 3e-9, "tc.time_constant": 1e-13, "tc.offset": 0.002}
    assert {path: one.value for path, one in result.parameters.items()} == pytest.approx(
        truth, rel=1e-3, abs=0
    )


@pytest.mark.slow
def test_several_logs_share_their_named_parameters():
    shared = {"k": dh.Unknown(0.5)}
    problem = unit_slab.problem(dh.Unknown(1.5), "k", parameters=shared)
    result = dh.fit(
        [problem, problem], [simulated(0), simulated(1, scale=2.0)], SENSORS, check=False
    )
    values = {path: one.value for path, one in result.parameters.items()}
    assert values == pytest.approx({"k": 1, "log1.front.flux": 1, "log2.front.flux": 2}, rel=0.01)
    assert set(result.residual_rms) == {"log1.front", "log1.back", "log2.front", "log2.back"}
    again = dh.solve(result.runs[1].problem, TIMES, result.runs[1].sensors)
    np.testing.assert_allclose(again["back"], result.runs[1].modelled["back"], atol=1e-7)


def test_a_tolerance_enters_the_error_and_the_budget():
    """Both properties scale with the flux, so its 5% passes to them unchanged."""
    problem = unit_slab.problem(dh.Uncertain(1.0, 0.05), dh.Unknown(0.5), dh.Unknown(3.0))
    found = dh.fit(problem, simulated(0), SENSORS, check=False)["layer1.conductivity"]
    assert found.std == pytest.approx(0.05, rel=0.02)
    assert found.budget["front.flux"] > 0.99
    assert sum(found.budget.values()) == pytest.approx(1)


def test_a_noise_that_is_given_too_small_is_noticed():
    honest, hopeful = (dh.fit(TWO, simulated(0), SENSORS, noise=noise) for noise in (0.01, 0.001))
    assert not honest.warnings
    assert hopeful.reduced_chi_square == pytest.approx(100, rel=0.2)
    assert hopeful["layer1.density"].std == pytest.approx(honest["layer1.density"].std, rel=0.1)
    assert "times the given noise" in hopeful.warnings[0]


def test_a_fit_that_is_cut_short_says_so():
    method = dh.methods.LevenbergMarquardt(max_iterations=1)
    result = dh.fit(TWO, simulated(0), SENSORS, method=method)
    assert not result.converged
    assert "did not converge" in result.warnings[0]


def test_planning_foretells_the_errors_and_the_scaled_coefficients():
    problem = unit_slab.problem(dh.Unknown(1.0), dh.Unknown(1.0))
    plan = dh.sensitivities(problem, TIMES, SENSORS, noise=0.01)
    np.testing.assert_allclose(plan.scaled["front.flux"], np.stack(EXACT, axis=1), atol=1e-5)
    result = dh.fit(problem, simulated(0), SENSORS, noise=0.01, check=False)
    for path, expected in plan.parameters.items():
        assert result[path].std == pytest.approx(expected.std, rel=0.02)


def test_the_public_loss_serves_a_loop_of_ones_own():
    loss, optimiser = dh.Loss(TWO, simulated(0), SENSORS), optax.adam(0.05)

    @jax.jit
    def step(x, state):
        updates, state = optimiser.update(jax.grad(loss)(x), state)
        return x + updates, state

    x, state = loss.start, optimiser.init(loss.start)
    for _ in range(400):
        x, state = step(x, state)
    assert jax.jit(loss)(x) == pytest.approx(1e-4, rel=0.2)
    assert np.array(list(loss.values(x).values())) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    ("problem", "sensors", "options", "message"),
    [
        (unit_slab.problem(1.0), SENSORS, {}, "Nothing is unknown"),
        (TWO, [], {}, "needs sensors"),
        (TWO, [dh.Sensor("frnt", 0.0)], {}, "'front', 'back'"),
        (TWO, [dh.Sensor("front", 2.0)], {}, "outside the body"),
        (TWO, [dh.Sensor("front", 0.0, fit=False)], {}, "At least one"),
        (TWO, SENSORS, {"noise": -1}, "positive number"),
        (TWO, SENSORS, {"method": "kalmann"}, "Did you mean 'kalman'"),
        (TWO, SENSORS, {"method": "kalman"}, "Use 'levenberg_marquardt'"),
        (unit_slab.problem(1.0, dh.Unknown(-1.0)), SENSORS, {}, "outside its range"),
        (unit_slab.problem(1.0, parameters={"k": dh.Unknown(1)}), SENSORS, {}, "No value uses"),
        (unit_slab.problem(dh.UnknownFunction("position")), SENSORS, {}, "along the face"),
        (unit_slab.problem(1.0, dh.UnknownHistory()), SENSORS, {}, "cannot vary with t"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(problem, sensors, options, message):
    with pytest.raises(dh.InputError, match=message):
        dh.fit(problem, simulated(0), sensors, **options)
