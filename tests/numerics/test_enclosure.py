"""Interval bounds hold whatever dense samples show, and shrink as they should."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffheat.numerics import safe_math
from diffheat.numerics.enclosure import enclose

WEIGHTS = np.random.default_rng(0).normal(size=(2, 5))
SMOOTH = {
    "bell": lambda x: jnp.exp(-(((x - 0.3) / 0.05) ** 2)),
    "bell by a float power": lambda x: jnp.exp(-(((x - 0.3) / 0.05) ** 2.0)),
    "waves": lambda x: jnp.sin(9 * x) * jnp.cos(4 * x) ** 3 - jnp.tan(x / 3),
    "rational": lambda x: (x**3 - x) / (1.5 + x - x**2 / 9 + x**4) + 1 / jnp.cosh(5 * x),
    "powers": lambda x: safe_math.power(jnp, x + 4, 0.3) + 2**x + jax.scipy.special.erf(x),
    "table": lambda x: jnp.interp(x**3, np.linspace(-1, 1, 90), np.cos(np.arange(90.0))),
    "product": lambda x: jnp.prod(x - WEIGHTS[0]),
    "narrow tanh": lambda x: 1 - jnp.tanh((x - 0.3) / 0.01) ** 2,
    "inverse sines": lambda x: jnp.arcsin(x / 4) + jnp.arctanh(x / 4) + jnp.arctan(30 * x),
    "polynomial": lambda x: jnp.polyval(WEIGHTS[0], x),
    "loop": lambda x: jax.lax.scan(
        lambda y, a: (y * jnp.sin(5 * x) + a, y * a), x, x * WEIGHTS[0], reverse=True
    )[1].dot(WEIGHTS[1]),
    "network": lambda x: jnp.tanh(x * WEIGHTS[0]) @ WEIGHTS[1] + jax.nn.softplus(x) / 9,
}
BROKEN = {
    "train": lambda x: jnp.where(x % 0.3 < 0.01, 5.0, x),
    "chirp": lambda x: x % (0.5 + x**2 / 50),
    "stairs": lambda x: jnp.floor(3 * x) * jnp.sign(x - 1) + jnp.abs(x),
    "window": lambda x: ((x > 0.2) & ~(x > 0.21)) * 1.0 + jnp.maximum(x, 0.5),
    "table with jumps": lambda x: jnp.interp(x, np.array([0, 1, 1, 1.5]), np.arange(4.0), right=9),
    "lookup": lambda x: jnp.array([0.0, 3.0, 0.0])[jnp.searchsorted(np.array([0.1, 0.11]), x)],
    "select": lambda x: jnp.select([x < 0.3, x < 0.31], [0.0, 7.0], 0.0),
    "branch": lambda x: jax.lax.cond(x > 0, lambda: jnp.exp(-999 * (x - 1) ** 2), lambda: x),
    "pole": lambda x: 1 / (x - 0.123),
}


@pytest.mark.parametrize("name", [*SMOOTH, *BROKEN])
def test_samples_stay_within_the_bounds(name):
    function, generator = {**SMOOTH, **BROKEN}[name], np.random.default_rng(1)
    low = generator.uniform(-2, 2, 400)
    width = np.geomspace(1e-6, 1, 400)
    shares = np.linspace(0, 1, 501)[:, None]

    @jax.jit
    def both():
        found = jax.vmap(lambda a, b: enclose(function, a, b))(low, low + width)
        return found, jax.vmap(jax.vmap(function))(low + width * shares)

    found, values = jax.device_get(both())
    rounding = 1e-12 * (1 + np.abs(values))
    assert np.all((values >= found.low - rounding) & (values <= found.high + rounding))
    chord = values[0] + shares * (values[-1] - values[0])
    assert np.all(np.abs(values - chord) <= found.deviation + rounding)
    assert np.isfinite(found.deviation).all() or name in ("pole", "rational")
    assert found.may_jump.any() == (name in BROKEN)
    # Second order, away from jumps.
    assert np.median(found.deviation[:100] / width[:100] ** 2) < 1e3


def test_a_branch_that_is_not_taken_adds_no_jumps():
    found = enclose(lambda x: jnp.where(x < 1, x % 0.01, 2 * x), jnp.array(2.0), jnp.array(3.0))
    assert tuple(found) == (4, 6, False, 0)


def test_a_function_with_no_forward_derivative_is_bounded_by_its_values():
    reverse_only = jax.custom_vjp(jnp.sin)
    reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))

    def callback(x):
        return jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")

    for function in (reverse_only, callback):
        found = enclose(function, jnp.array(0.0), jnp.array(1.0))
        assert found.deviation == pytest.approx(np.sin(1))
