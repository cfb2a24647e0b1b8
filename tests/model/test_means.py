"""The mean of a table between two temperatures, against a fine sum."""

import jax.numpy as jnp
import numpy as np
import pytest

import diffheat as dh
from diffheat.model.values.curves import may_hide
from diffheat.model.values.formulas import Formula
from diffheat.model.values.scope import Scope


@pytest.mark.parametrize("seed", range(4))
def test_the_mean_capacity_of_a_table_with_a_jump_and_a_latent_heat(seed):
    generator = np.random.default_rng(seed)
    points = np.sort(generator.uniform(0, 100, 5))[[0, 1, 2, 2, 3, 4]]
    table = dh.Table(temperature=points, value=generator.uniform(1, 3, 6))
    material = dh.Material(1, 2, table, latent_heat=30, melting_range=(40, 45))
    one, other = generator.uniform(-300, 400, (2, 8)) * [[1], [0.3]]
    other[0] = one[0]
    between = one + (other - one) * (np.arange(200_000)[:, None] + 0.5) / 200_000
    expected = material.capacity_at(Scope({}, np).at(T=between)).mean(axis=0)
    found = material.mean_capacity(Scope({}, jnp), jnp.asarray(one), jnp.asarray(other))
    np.testing.assert_allclose(found, expected, rtol=2e-4)


@pytest.mark.parametrize(
    ("text", "hides"),
    [
        ("436.57 + 0.642 * T - 0.001 * T**2 + 6e-7 * T**3", False),
        ("(T + 273)^4 / 100 - exp(a) * T", False),
        ("T**2 * T**3", True),
        ("T**2.5", True),
        ("1 / (1 + T**2)", True),
        ("T**2 * (T < 40)", True),
        ("T**2 + peak", True),
    ],
)
def test_only_a_low_polynomial_is_known_to_have_no_peak(text, hides):
    scope = Scope({"a": 1.0, "peak": Formula("exp(-T**2)")}, np)
    assert may_hide(scope, {"T"}, Formula(text)) == hides
