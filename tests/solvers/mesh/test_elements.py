import numpy as np
import pytest

from diffheat.solvers.mesh.elements import reference


@pytest.mark.parametrize(
    ("degree", "inner"), [(1, []), (2, [0]), (4, [-np.sqrt(3 / 7), 0, np.sqrt(3 / 7)])]
)
def test_an_element_is_real_and_has_the_gauss_lobatto_nodes(degree, inner):
    element = reference(degree)
    assert all(np.isrealobj(part) for part in element)
    np.testing.assert_allclose(element.nodes, [-1, *inner, 1], atol=1e-14)
