"""Every solver, its gradient and the compiled parts of the fits lower for CUDA, with no callbacks.

Nothing is run: this needs no GPU, and says nothing of speed on one.
"""

import jax
import numpy as np
import pytest
import unit_slab

import diffheat as dh
from diffheat.inverse.methods.kalman import filter as kalman
from diffheat.inverse.methods.levenberg_marquardt import method as levenberg_marquardt
from diffheat.inverse.objective import build as setup
from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.solvers.request import request, run_request

TIMES = np.linspace(0, 1, 9)
LAYER = dh.Layer(1.0, dh.Material(1.0, 1.0, 1.0))
SLAB = unit_slab.problem(1.0)
WAVE = unit_slab.problem(1.0, law=dh.Fractional(0.1, 0.9))
GAUGE = dh.Slab([dh.Layer(0.1, dh.Material(np.inf, 1.0, 1.0)), dh.Layer(np.inf, LAYER.material)])
WAX = dh.Slab(dh.Layer(1.0, dh.Material(1.0, 1.0, 1.0, latent_heat=5, melting_range=(0.2, 0.3))))
DRUM = dh.Problem(dh.Cylinder([LAYER], height=1.0), {"outer": dh.Convection(1.0, 1.0)}, 0.0)
PLATE = dh.Problem(
    dh.Plate([(0, 0), (1, 0), (1, 1), (0, 1)], ["cold", "side", "hot", "side"], 1.0),
    {"cold": dh.Temperature(0.0), "hot": dh.Flux(1.0)},
)
SOLVERS = {
    "modes": (SLAB, TIMES, dh.methods.Spectral(parallel=False)),
    "parallel modes": (SLAB, TIMES, dh.methods.Spectral(parallel=True)),
    "steps": (unit_slab.problem(1.0, "1 + T", law=WAVE.law), TIMES, None),
    "melting": (dh.Problem(WAX, SLAB.boundaries, 0.0), TIMES, None),
    "steady": (dh.Problem(SLAB.body, {"front": dh.Radiation(1.0, 300.0)}), None, None),
    "laplace": (unit_slab.problem("1 - T**2", law=WAVE.law), TIMES, "laplace"),
    "riemann": (WAVE, TIMES, "riemann"),
    "finite differences": (WAVE, TIMES, "finite_difference"),
    "foil on a half space": (dh.Problem(GAUGE, SLAB.boundaries, 0.0), TIMES, None),
    "steady start": (dh.Problem(SLAB.body, {"back": dh.Convection(1, "t")}, "steady"), TIMES, None),
    "cylinder": (DRUM, TIMES, None),
    "compact": (DRUM, TIMES, "compact"),
    "plate": (PLATE, None, None),
}


def assert_lowers(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack" not in text


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_and_its_gradient(name):
    problem, times, method = SOLVERS[name]
    position = [0.5] * len(problem.body.coordinates)
    asked = request(problem, times, [position], 0.0, method)

    def total(problem):
        return run_request(asked._replace(problem=problem)).temperature.sum()

    assert_lowers(jax.value_and_grad(total), problem)


def misfit_of(problem):
    inputs = setup.gather(problem, dh.Log(TIMES, {"tc": TIMES}), [dh.Sensor("tc", 0.5)])
    misfit, x = setup.build(inputs)
    return setup.with_solvers(misfit, x, None), x


def test_the_fit_of_numbers():
    misfit, x = misfit_of(unit_slab.problem(dh.Unknown(1.0)))
    assert_lowers(jax.vmap(levenberg_marquardt.linearise, (None, 0)), misfit, np.stack([x, x]))
    assert_lowers(Misfit.simulate, misfit, x)


@pytest.mark.slow
@pytest.mark.parametrize("conductivity", [1.0, "1 + T"])
def test_the_fit_of_a_history(conductivity):
    misfit, x = misfit_of(unit_slab.problem(dh.UnknownHistory(), conductivity))
    column = np.ones((len(TIMES), 1, 1))

    def step(misfit, x):
        model, response = state_space.linearise(misfit, x, column, run=0)
        walk = kalman.Walk(column[:, 0], column[:, 0], np.eye(1))
        problem = kalman.FilterProblem(model, walk, np.ones((len(TIMES), 1, 2)), response)
        return [
            (
                kalman.whiten(problem, parallel=way),
                kalman.smooth(problem, parallel=way),
                kalman.smooth_from(problem, column, parallel=way),
            )
            for way in (False, True)
        ]

    assert_lowers(step, misfit, x)


@pytest.mark.slow
def test_a_cameras_estimator_and_its_gradient():
    frames = np.random.default_rng(0).normal(size=(len(TIMES), 4, 5))
    frames[:, 0] += 50 * TIMES[:, None]
    problem = unit_slab.problem(dh.UnknownHistory())
    camera = dh.Camera(face="front", times=TIMES, pixel_size=1.0)
    estimator = dh.fit_frames(problem, frames, camera).estimator
    assert_lowers(
        jax.value_and_grad(lambda *given: estimator(*given).sum(), (0, 1)), frames, problem
    )
