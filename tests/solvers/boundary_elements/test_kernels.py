import jax
import numpy as np
import pytest
from scipy.integrate import quad_vec

from diffheat.model.plate.arcs import Arcs
from diffheat.solvers.boundary_elements.kernels import MobiusArcs, basis, layer_potentials

DEGREE = 5
compiled = jax.jit(lambda arcs, points: layer_potentials(MobiusArcs.of(arcs), points, DEGREE))


@pytest.mark.parametrize("turn", [0.0, 1.2, -0.7])
def test_the_integrals_agree_with_adaptive_quadrature_at_any_distance(turn):
    arc = Arcs(np.array([0.2 + 0.1j]), np.array([0.5 + 0.5j]), np.array([turn]))
    middle, half, bulge = 0.35 + 0.3j, 0.15 + 0.2j, 1j * np.tan(turn / 4)

    def curve(t):
        return middle + half * (t - bulge) / (1 - bulge * t)

    # Next to the element, next to its end, either side of the switch to the series, and far off.
    points = curve(np.array([0.3 + 1e-5j, 0.3 - 1e-5j, 1.0001, 3.9j, 4.1, 1e4j]))

    def integrand(t):
        offset, velocity = curve(t) - points, half * (1 - bulge**2) / (1 - bulge * t) ** 2
        kernels = np.array([-np.log(abs(offset)), (velocity / offset).imag, -1j / offset])
        return kernels[:, None] * basis(DEGREE).at(np.array([t])).T / (2 * np.pi)

    expected = quad_vec(integrand, -1, 1, points=[0.3], epsabs=1e-11, epsrel=1e-11)[0]
    np.testing.assert_allclose(np.array(compiled(arc, points))[:, 0], expected, atol=1e-9)
    assert arc.distance(curve(0.3)) < 1e-14
