"""Every entry point turns to the spectral solver when the Laplace solver, as the default, fails."""

import numpy as np
import pytest
import unit_slab
from unit_slab import noisy

import diffheat as dh
from diffheat.methods import Laplace, LevenbergMarquardt, Spectral
from diffheat.solvers.base import Solver
from diffheat.solvers.solution import Solution

TIMES = np.linspace(0, 2, 21)
SENSORS = [dh.Sensor("back", 1.0)]
EXACT = unit_slab.step(1.0, TIMES)
LOG = dh.Log(TIMES, {"back": noisy(EXACT, 1e-3, 0)})
# With equal lags the law is Fourier's, whose exact solution is known.
LAW = dh.DualPhaseLag(0.05, 0.05)
UNKNOWN = unit_slab.problem(dh.Unknown(2.0), law=LAW)
ONE_START = {"method": LevenbergMarquardt(starts=1), "check": False}

pytestmark = pytest.mark.slow


class Stalled(Solver):
    """Stands in for an iteration on the faces that does not converge, which takes a minute."""

    def __call__(self, problem, times, probes):
        rest = times[:, None] * 0 * probes.positions[None, :, 0]
        faces = dict.fromkeys(problem.body.faces, 0 * times)
        return Solution(rest, rest, faces, faces, ok=times[-1] < 0, ranges={})


@pytest.fixture(autouse=True)
def stalled(monkeypatch):
    monkeypatch.setattr(Laplace, "prepare", lambda *_: Stalled())
    small, prepare = Spectral(degree=6, elements=1, max_steps=200), Spectral.prepare
    monkeypatch.setattr(Spectral, "prepare", lambda _, *given: prepare(small, *given))


def test_solve_and_solve_many():
    problem = unit_slab.problem(1.0, law=LAW)
    for solution in (dh.solve(problem, TIMES, SENSORS), *dh.solve_many([problem], TIMES, SENSORS)):
        np.testing.assert_allclose(solution["back"], EXACT, atol=1e-3)
    assert isinstance(dh.solve_many([problem], TIMES, method="laplace")[0], dh.SolverError)


def test_fit_fit_many_and_compare():
    results = [
        dh.fit(UNKNOWN, LOG, SENSORS, **ONE_START),
        *dh.fit_many(UNKNOWN, [LOG], SENSORS, **ONE_START),
        *dh.compare(UNKNOWN, LOG, SENSORS, methods=[ONE_START["method"]]).results.values(),
    ]
    assert [one["front.flux"].value for one in results] == pytest.approx([1] * 3, abs=2e-3)
    with pytest.raises(dh.SolverError):
        dh.fit(UNKNOWN, LOG, SENSORS, solver="laplace", **ONE_START)


def test_sensitivities_and_loss():
    plan = dh.sensitivities(UNKNOWN, TIMES, SENSORS)
    np.testing.assert_allclose(plan.scaled["front.flux"][:, 0], 2 * EXACT, atol=2e-3)
    loss = dh.Loss(UNKNOWN, LOG, SENSORS)
    assert loss(loss.start) == pytest.approx(np.mean(EXACT**2), rel=0.01)
