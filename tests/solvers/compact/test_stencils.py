import jax
import numpy as np
import pytest

from diffheat.solvers.compact.runge_kutta import wray_step
from diffheat.solvers.compact.stencils import stencil

ORDERS = [4, 6, 8, 10]


def slopes(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("derivative", [1, 2])
def test_order_inside(derivative, order):
    errors = []
    for count in (10, 20, 40) if order > 6 else (20, 40, 80):
        x = 2 * np.pi * np.arange(count) / count
        matrix = stencil(derivative, order, count, ("periodic", "periodic")).values
        found = matrix @ np.sin(2 * x) / x[1] ** derivative / 2**derivative
        errors.append(np.abs(found - np.sin(2 * x + derivative * np.pi / 2)).max())
    assert slopes(errors)[-1] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    "derivative, end, wanted", [(1, "free", 3), (2, "free", 3), (2, "slope", 3), (1, "slope", 4)]
)
def test_order_with_closures(derivative, end, wanted, order):
    errors = []
    for count in (40, 80, 160):
        x, h = np.linspace(0, 1, count + 1), 1 / count
        values, known = stencil(derivative, order, count, (end, end))
        found = (values @ np.exp(2 * x) + known @ (2 * h * np.exp([0, 2]))) / (2 * h) ** derivative
        errors.append(np.abs(found - np.exp(2 * x)).max())
    np.testing.assert_allclose(slopes(errors), wanted, atol=0.1)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("derivative", [1, 2])
def test_a_mirror_keeps_the_order_on_the_axis(derivative, order):
    f = np.cos(2 * np.pi * np.arange(81) / 10)
    mirrored = stencil(derivative, order, 80, ("mirror", "free")).values @ f
    periodic = stencil(derivative, order, 10, ("periodic", "periodic")).values @ f[:10]
    np.testing.assert_allclose(mirrored[:10], periodic, atol=1e-13)


def test_wrays_scheme_has_order_three():
    @jax.jit
    def error(width):
        found = wray_step(lambda u, t: -2 * t * u**2, lambda u, t: u, 0.8, 0.5, width)
        return abs(found - 1 / (1 + (0.5 + width) ** 2))

    # One step's error is of one order more.
    np.testing.assert_allclose(slopes([error(h) for h in (0.02, 0.01, 0.005)]), 4, atol=0.1)
