"""Folding rows in a few at a time gives the triangle of the whole matrix."""

import numpy as np
import pytest

from diffheat.numerics.tall_qr import triangle_of

RANDOM = np.random.default_rng(0).standard_normal
STEPS = np.diff(np.eye(200), axis=0)


@pytest.mark.parametrize(
    "parts",
    [
        [RANDOM((30_000, 3)), np.zeros((20_000, 3)), RANDOM((1, 3))],
        [np.triu(RANDOM((200, 200))), STEPS, np.zeros((0, 200)), 1e-9 * np.eye(200)],
        [RANDOM((150, 200)), 1e6 * STEPS],
        [RANDOM((80, 300)), RANDOM((2, 300))],
    ],
    ids=["long", "banded", "stiff", "wide"],
)
def test_it_is_the_triangle_of_all_the_rows(parts):
    expected = np.linalg.qr(np.concatenate(parts), mode="r")
    found = triangle_of(parts)
    signs = np.sign(np.diag(found) * np.diag(expected))[:, None]
    sizes = np.abs(expected).max(axis=1, keepdims=True)
    np.testing.assert_allclose(signs * found / sizes, expected / sizes, atol=1e-8)


def test_nan_is_passed_on():
    rows = np.ones((20_000, 2))
    rows[12_345, 0] = np.nan
    assert np.isnan(triangle_of([rows])[0]).all()
