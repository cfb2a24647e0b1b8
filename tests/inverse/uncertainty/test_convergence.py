"""A fit is marked as converged only if it has reached an answer."""

import jax
import numpy as np
import pytest
import unit_slab
from support import ROOT
from unit_slab import noisy

import diffheat as dh
from diffheat.cli import main
from diffheat.files.case.load import load_case
from diffheat.inverse.methods.kalman import search as kalman
from diffheat.inverse.methods.sequential import nonlinear as stepwise
from diffheat.inverse.methods.weber import method as weber
from diffheat.model.slots import replace
from diffheat.numerics import adaptive_steps

FLASH = ROOT / "diffheat" / "examples" / "laser_flash"
TIMES = 0.025 * np.arange(81)
BACK = [dh.Sensor("back", 1.0)]
SOLVER = dh.methods.Spectral(degree=6, elements=1, max_steps=200)
NONLINEAR = unit_slab.problem(dh.UnknownHistory(), "1 + T", "1 + T")
KIRCHHOFF = noisy(np.sqrt(1 + 2 * unit_slab.triangle(1.0, TIMES)[1]) - 1, 2e-4, 3)


def fitted(problem, readings, method=None):
    log = dh.Log(TIMES, {"back": readings})
    return dh.fit(problem, log, BACK, method=method, solver=SOLVER, check=False)


@pytest.mark.slow
def test_a_laser_flash_from_wild_guesses_is_right_or_not_converged():
    case, generator, outcomes = load_case(FLASH / "case.toml"), np.random.default_rng(0), set()
    log, solver = case.read_log(), dh.methods.Spectral(elements=2)
    for _ in range(12):
        powers = generator.uniform([-2, 0, -1], [4, 7, 6])
        guesses = dict(
            zip(("conductivity", "energy", "loss"), map(dh.Unknown, 10**powers), strict=True)
        )
        problem = replace(case.problem, parameters={**case.problem.parameters, **guesses})
        result = dh.fit(problem, log, case.sensors, solver=solver, check=False)
        assert result.converged == (result["energy"].value == pytest.approx(2e4, rel=0.02))
        outcomes.add(result.converged)
    assert outcomes == {True, False}


@pytest.mark.slow
def test_a_laser_flash_that_has_run_off_exits_with_1(tmp_path, capsys):
    text = (FLASH / "case.toml").read_text().replace("guess = 50 ", "guess = 3.5e5 ")
    (tmp_path / "case.toml").write_text(text.replace("guess = 10 ", "guess = 240 "))
    arguments = ["--data", str(FLASH / "simulated.csv"), "--out", str(tmp_path / "out")]
    assert main(["fit", str(tmp_path / "case.toml"), *arguments]) == 1
    assert "The fit ended" in capsys.readouterr().out


@pytest.mark.slow
def test_a_model_that_explains_nothing_is_no_answer_but_a_rough_one_is():
    rise = noisy(unit_slab.step(1.0, TIMES), 0.01, 0)
    problem = unit_slab.problem(1.0, dh.Unknown(2.0))
    lost, rough = fitted(problem, -rise), fitted(problem, 1.1 * rise)
    assert not lost.converged
    assert "explains next to none" in lost.warnings[0]
    assert rough.converged
    assert fitted(unit_slab.problem(dh.Unknown(1.0)), noisy(0 * TIMES, 0.01, 0)).converged


@pytest.mark.parametrize(
    ("guess", "loss", "converged"), [(1e-9, 0.1, False), (0.1, 0.1, True), (0.1, -0.1, True)]
)
def test_a_plateau_is_no_minimum_but_a_bound_may_be(guess, loss, converged):
    """The readings droop as a small loss would make them, or rise as none can."""
    rise = unit_slab.step(1.0, TIMES) * (1 - loss * TIMES / 2)
    faces = {"front": dh.Flux(1.0), "back": dh.Convection(dh.Unknown(guess), 0.0)}
    result = fitted(dh.Problem(unit_slab.problem(0.0).body, faces, 0.0), noisy(rise, 1e-3, 0))
    assert result.converged == converged
    assert any("next to no effect" in warning for warning in result.warnings) != converged


def test_a_conductivity_that_runs_off_toward_infinity_is_not_converged():
    """The back face is ahead of the slab's mean temperature, which no conductivity allows."""
    result = fitted(unit_slab.problem(1.0, dh.Unknown(2.0)), noisy(1.05 * TIMES, 1e-3, 0))
    assert result["layer1.conductivity"].value > 1e3
    assert not result.converged


@pytest.mark.parametrize(
    ("guess", "true", "converged"), [(1, -1, False), (-1, -1, True), (1, 0, True)]
)
def test_a_pulse_may_cool_only_if_it_was_guessed_to(guess, true, converged):
    rise = (unit_slab.step(1.0, TIMES) - unit_slab.step(1.0, TIMES - 0.5)) / 0.5
    problem = unit_slab.problem(dh.pulses.Rectangular(0.5, energy=dh.Unknown(guess)))
    result = fitted(problem, noisy(true * rise, 0.01, 2))
    assert result["front.flux.energy"].value == pytest.approx(true, abs=0.01)
    assert result.converged == converged
    assert any("a pulse that cools" in warning for warning in result.warnings) != converged


@pytest.mark.parametrize(
    ("method", "module", "cap"),
    [
        ("kalman", kalman, "_SHARPENINGS"),
        ("weber", weber, "_ITERATIONS"),
        pytest.param("sequential", stepwise, "_ITERATIONS", marks=pytest.mark.slow),
    ],
)
def test_an_inner_iteration_that_is_cut_short_is_not_converged(method, module, cap, monkeypatch):
    sharp = unit_slab.problem(dh.UnknownHistory(sharp=True))
    arguments = (NONLINEAR if method == "sequential" else sharp), KIRCHHOFF, method
    assert fitted(*arguments).converged
    monkeypatch.setattr(module, cap, 1)
    assert not fitted(*arguments).converged


@pytest.mark.slow
def test_a_running_fit_warns_of_a_window_that_does_not_settle(monkeypatch):
    running = dh.methods.Sequential(future_steps=6).start(
        unit_slab.problem(dh.UnknownHistory()), BACK
    )
    for time, reading in zip(TIMES[:30], KIRCHHOFF, strict=False):
        running.feed(time, {"back": reading})
    assert running.converged
    monkeypatch.setattr(stepwise, "_ITERATIONS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        running.feed(TIMES[30], {"back": 1.0})
    assert not running.converged


@pytest.mark.slow
def test_conjugate_gradients_that_stall_far_above_the_noise_say_so():
    """Two sensors at one place disagree, so no flux can bring both within the noise."""
    rise = unit_slab.triangle(0.0, TIMES)[1]
    log = dh.Log(TIMES, {"a": noisy(rise, 1e-3, 0), "b": noisy(1.2 * rise, 1e-3, 1)})
    sensors, problem = (
        [dh.Sensor("a", 0.0), dh.Sensor("b", 0.0)],
        unit_slab.problem(dh.UnknownHistory()),
    )
    result = dh.fit(problem, log, sensors, method="cg", solver=SOLVER, check=False)
    assert result.settings["stopped_by"] == "stall"
    assert not result.converged
    assert any("stalled" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_tangent_whose_march_fails_is_an_error(monkeypatch):
    from diffheat.inverse.objective import state_space
    from diffheat.solvers.spectral import reduced_model

    def failing(*given):
        return adaptive_steps.march(*given)[0], False

    monkeypatch.setattr(reduced_model, "march", failing)
    fresh = jax.jit(lambda *given, run: original(*given, run=run), static_argnames="run")
    original = state_space.linearise.__wrapped__
    monkeypatch.setattr(state_space, "linearise", fresh)
    with pytest.raises(dh.SolverError, match="derivative cannot be computed"):
        fitted(NONLINEAR, KIRCHHOFF)
