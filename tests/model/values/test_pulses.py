import jax
import numpy as np
import pytest

import diffheat as dh
from diffheat.model.values.pulses import Gaussian, QSwitched, Rectangular
from diffheat.model.values.scope import Scope

SHAPES = [
    lambda **size: QSwitched(0.1, start=0.5, **size),
    lambda **size: Rectangular(0.25, start=0.5, **size),
    lambda **size: Gaussian(1.0, 0.2, **size),
]
TIMES = np.linspace(0, 4, 40001)


def at(pulse, t=TIMES):
    return Scope({}, np, {"t": np.asarray(t)})(pulse)


@pytest.mark.parametrize("shape", SHAPES)
def test_peak_energy_and_base(shape):
    assert np.trapezoid(at(shape(energy=3)), TIMES) == pytest.approx(3, rel=1e-6)
    values = at(shape(peak=2, base=20))
    assert (values[0], values.max()) == pytest.approx((20, 22))
    for size in ({}, {"peak": 1, "energy": 1}):
        with pytest.raises(dh.InputError, match="either"):
            shape(**size)


def test_shapes():
    t = np.array([0.05, 0.3])
    np.testing.assert_allclose(at(QSwitched(0.1, energy=1), t), t / 0.01 * np.exp(-t / 0.1))
    np.testing.assert_allclose(at(Gaussian(1.0, 0.2, peak=1), [0.9, 1.1]), 0.5)
    assert list(at(Rectangular(0.25, start=0.5, peak=1), [0.5, 0.75, 0.76])) == [0, 1, 0]


def test_a_traced_nanosecond_pulse_keeps_its_energy():
    def level(width):
        flux = dh.Flux(QSwitched(width, start=0.7, energy=1)) + dh.Flux(
            Gaussian(2, width, energy=2)
        )
        body = dh.Slab([dh.Layer(1, dh.Material(1, 1, 1))])
        problem = dh.Problem(body, {"front": flux}, 0)
        return dh.solve(problem, 9.0, [0.5], method=dh.methods.Spectral(elements=1)).temperature

    np.testing.assert_allclose(jax.jit(level)(1e-9), 3, rtol=1e-5)
