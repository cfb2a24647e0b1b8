"""Roots found inside a scan have the right second derivatives, in every order of modes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffheat.numerics import linalg
from diffheat.numerics.roots import chord, newton, newton_krylov, relax

FINDERS = {
    "newton": newton,
    "chord": lambda f, x: chord(f, x, jnp.eye(2), True, 1e-12),
    "krylov": lambda f, x: newton_krylov(f, lambda r: r, x, 1e-12),
    "relax": lambda f, x: relax(f, lambda x: lambda r: r / (2 * x), x, 1e-12),
}
MODES = list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2))


@pytest.mark.slow
@pytest.mark.parametrize(("outer", "inner"), MODES)
@pytest.mark.parametrize("finder", FINDERS)
def test_square_roots_in_a_scan(finder, outer, inner):
    def twice(p):
        def step(old, _):
            return FINDERS[finder](lambda x: x**2 - p * old, old)[0], None

        return jax.lax.scan(step, jnp.ones(2), length=2)[0][0]  # p^(3/4)

    at = np.array([1.0, 1.3])  # at 1 the guess is the root, so no iteration shows the slope
    found = jax.jit(jax.vmap(outer(inner(twice))))(at)
    np.testing.assert_allclose(found, -3 / 16 * at ** (-5 / 4), rtol=1e-6)


@pytest.mark.parametrize(("outer", "inner"), MODES)
def test_a_function_of_a_matrix_with_a_repeated_eigenvalue(outer, inner):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    matrix, change = turn @ np.diag([1.0, 1.0, 2.0]) @ turn.T, np.diag([1.0, -2.0, 0.5])

    def square(p):
        values, vectors = linalg.separated_eigh(matrix + p * change)
        return (vectors * values**2) @ vectors.T

    np.testing.assert_allclose(jax.jit(outer(inner(square)))(0.0), 2 * change**2, atol=1e-3)
