import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from diffheat.inverse.methods.tikhonov.gsvd import Ridge, RidgeTerms


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(3, 12), st.integers(3, 12), st.integers(0, 2), st.floats(-4, 2), st.integers(0))
def test_it_is_the_stacked_least_squares(rows, size, order, exponent, seed):
    generator, strength = np.random.default_rng(seed), 10.0**exponent
    matrix, residuals = generator.normal(size=(rows, size)), generator.normal(size=rows)
    penalty, position = np.diff(np.eye(size), order, axis=0), generator.normal(size=size)
    stacked = np.vstack([matrix, np.sqrt(strength) * penalty])
    right = np.append(residuals, np.sqrt(strength) * penalty @ position)
    expected = -np.linalg.lstsq(stacked, right)[0]
    ridge = Ridge(RidgeTerms(matrix, residuals, penalty, position), 1.0)
    np.testing.assert_allclose(ridge.vectors @ ridge.solve(strength), expected, atol=1e-7)
    squares = np.sum((matrix @ expected + residuals) ** 2)
    np.testing.assert_allclose(ridge.squares(strength), squares, atol=1e-9)
    np.testing.assert_allclose(ridge.moved(position + expected).solve(strength), 0, atol=1e-7)
