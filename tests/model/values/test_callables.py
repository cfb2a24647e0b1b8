"""A callable is seen as it is at each call, and one that is a pytree carries its arrays."""

import dataclasses
import functools
import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffheat as dh
from diffheat.model.values.callables import as_of_now
from diffheat.model.values.fields import as_value
from diffheat.model.values.scope import Scope

TIMES = np.array([60.0, 120.0])
LEVEL = 2e4
COARSE = dh.methods.Spectral(elements=2)


def wall(flux):
    body = dh.Slab([dh.Layer(0.01, dh.Material(13.5, 7850, 490))])
    return dh.Problem(body, {"front": dh.Flux(flux)}, 0.0)


def rise(problem):
    return dh.solve(problem, TIMES, [0.001], method=COARSE).temperature[-1, 0]


def exact(flux):
    """The insulated wall under a constant flux, long after its start."""
    return flux * (120 / (7850 * 490 * 0.01) + 0.01 / 13.5 * (1 / 3 - 0.1 + 0.1**2 / 2))


def from_global(t):
    return LEVEL + 0 * t


@dataclasses.dataclass
class Heater:
    level: float = 2e4

    def __call__(self, t):
        return self.level + 0 * t

    def flux(self, t):
        return self(t)


def changing(kind, monkeypatch):
    """A callable of 2e4, and what doubles it."""
    heater, array, settings = Heater(), np.array([2e4]), {"level": 2e4}

    def with_default(t, level=2e4):
        return level + 0 * t

    def reads(settings, t):
        return settings["level"] + 0 * t

    def turn_up():
        heater.level = array[0] = settings["level"] = 4e4
        with_default.__defaults__ = (4e4,)
        monkeypatch.setitem(globals(), "LEVEL", 4e4)

    return {
        "global": from_global,
        "nested": lambda t: from_global(t),
        "closure": lambda t: settings["level"] + 0 * t,
        "default": with_default,
        "object": heater,
        "method": heater.flux,
        "array": lambda t: jnp.sum(array + 0 * t),
        "partial": functools.partial(reads, settings),
        "pytree": jax.tree_util.Partial(reads, settings),
        "equinox partial": eqx.Partial(reads, settings),
        "branch": lambda t: 2e4 + 0 * t if heater.level < 3e4 else 4e4 * jnp.cos(0 * t),
        "inner loop": lambda t: jax.lax.cond(t >= 0, lambda: heater.level, lambda: 0.0),
    }[kind], turn_up


KINDS = "global,nested,closure,default,object,method,array,partial,pytree,equinox partial"
RETRACED = [pytest.param(kind, marks=pytest.mark.slow) for kind in ("branch", "inner loop")]


@pytest.mark.parametrize("kind", [*KINDS.split(","), *RETRACED])
def test_a_change_is_seen_by_a_problem_built_before_it(kind, monkeypatch, compilations):
    flux, turn_up = changing(kind, monkeypatch)
    problem = wall(flux)
    assert rise(problem) == pytest.approx(exact(2e4), rel=1e-4)
    turn_up()
    compilations.clear()
    assert rise(problem) == pytest.approx(exact(4e4), rel=1e-4)
    assert bool(compilations) == (kind in ("branch", "inner loop"))


@pytest.mark.slow
def test_a_batch_sees_a_change():
    heater = Heater()
    problems = [wall(lambda t: jnp.where(t > 0, jax.nn.relu(heater(t)), 0.0)) for _ in range(2)]
    for heater.level in (2e4, 4e4):
        for one in dh.solve_many(problems, TIMES, [0.001], method=COARSE):
            assert one.temperature[-1, 0] == pytest.approx(exact(heater.level), rel=1e-4)


@pytest.mark.slow
def test_a_users_jit_sees_a_change_in_a_new_problem(compilations):
    heater, compiled = Heater(), jax.jit(rise)
    assert compiled(wall(heater.flux)) == pytest.approx(exact(2e4), rel=1e-4)
    compilations.clear()
    compiled(wall(heater.flux))
    assert not compilations
    heater.level = 4e4
    assert compiled(wall(heater.flux)) == pytest.approx(exact(4e4), rel=1e-4)


@pytest.mark.slow
def test_a_plate_is_checked_again_after_a_change():
    level = [1.0]
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    plate = dh.Plate(corners, ["a", "b", "c", "d"], lambda x: level[0] + 0 * x)
    problem = dh.Problem(plate, {"a": dh.Flux(1.0), "c": dh.Temperature(0.0)})
    for level[0] in (1.0, 4.0):
        found = dh.solve(
            problem, None, [(0.5, 0.5)], method=dh.methods.BoundaryElements(elements=8)
        )
        assert found.temperature.item() == pytest.approx(0.5 / level[0], rel=1e-2)


@pytest.mark.slow
def test_a_callable_may_close_over_traced_numbers():
    def of(level):
        return rise(wall(lambda t: level + 0 * t))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(of)))(jnp.array([1e4, 3e4]))
    np.testing.assert_allclose(values, exact(np.array([1e4, 3e4])), rtol=1e-4)
    np.testing.assert_allclose(slopes, exact(1.0), rtol=1e-4)


def test_a_constant_in_a_callable_spoils_no_derivative():
    value = as_of_now(wall(lambda T: (T - 300.0) ** 2.0)).boundaries["front"][0].value
    slopes = jax.grad(lambda value: Scope({}).at(T=290.0)(value))(value)
    assert np.all(np.array(jax.tree.leaves(slopes)) == 0)


class Network(eqx.Module):
    weight: jax.Array
    layers: eqx.nn.MLP

    def __call__(self, t):
        return 1e4 * (self.weight + self.layers(t / 120))

    def flux(self, t):
        return self(t)


def network(weight):
    """Its last layer starts at zero, so that it gives 1e4 * weight."""
    layers = eqx.nn.MLP("scalar", "scalar", 4, 1, jax.nn.softplus, key=jax.random.key(0))
    layers = eqx.tree_at(lambda one: one.layers[-1], layers, replace_fn=_zeroed)
    return Network(jnp.array(weight, float), layers)


def _zeroed(layer):
    return jax.tree.map(jnp.zeros_like, layer)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [lambda f: f, eqx.filter_jit], ids=["plain", "jit"])
def test_a_module_trains_with_one_compilation(jit, compilations):
    gradient = jit(eqx.filter_grad(lambda model: rise(wall(model))))
    models = [network(1.0), network(2.0)]
    for model in models:
        compilations.clear()
        slopes = gradient(model)
        assert float(slopes.weight) == pytest.approx(exact(1e4), rel=1e-4)
    assert not compilations


@pytest.mark.slow
def test_a_problem_holds_the_derivatives_by_a_modules_arrays():
    slopes = jax.jit(jax.grad(rise))(wall(network(1.0)))
    module = slopes.boundaries["front"][0].value.function
    assert module.weight == pytest.approx(exact(1e4), rel=1e-4)
    assert module.layers.layers[-1].bias == pytest.approx(exact(1e4), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (network, 5),
        (lambda weight: network(weight).flux, 5),
        (lambda weight: jax.tree_util.Partial(np.multiply, weight), 1),
    ],
)
def test_a_pytrees_numbers_are_leaves_and_no_part_of_the_structure(make, count):
    (leaves, one), (_, other) = (jax.tree.flatten(as_value(make(w))) for w in (1.0, 2.0))
    assert one == other
    assert hash(one) == hash(other)
    assert len(leaves) == count


@pytest.mark.parametrize("count", [0, 3, 5000, 70_000])
@pytest.mark.parametrize(
    "function",
    [lambda t, x: jnp.sin(t) * x, lambda t, x: jax.vmap(jnp.sin)(t) * x[:, None][:, 0]],
    ids=["for a point", "for a list"],
)
def test_the_host_evaluates_at_any_number_of_points(function, count):
    t, x = np.linspace(0, 9, count)[:, None], np.array([1.0, -2.0])
    found = Scope({}, np).at(t=t, x=x)(as_value(function).snapshot())
    np.testing.assert_allclose(found, np.sin(t) * x, atol=1e-14)


def test_a_snapshot_keeps_its_meaning_and_pickles_as_its_callable():
    heater = Heater()
    kept = as_value(heater).snapshot()
    heater.level = 4e4
    scope = Scope({}, np).at(t=1.0)
    assert scope(kept) == 2e4
    assert scope(pickle.loads(pickle.dumps(kept))) == 4e4


@pytest.mark.parametrize(
    ("flux", "message"),
    [
        (lambda t: 1.0 if t < 5 else 0.0, "front.flux: .* jnp.where"),
        (lambda t: t * jnp.ones(3), "3 numbers for one point"),
        (lambda t: jnp.exp(1j * t), "complex"),
    ],
)
def test_a_callable_that_cannot_serve_is_refused(flux, message):
    with pytest.raises(dh.InputError, match=message):
        rise(wall(flux))


def test_a_callable_that_uses_the_math_module_is_refused_with_the_remedy():
    body = dh.Slab([dh.Layer(1.0, dh.Material(1.0, 1.0, 1.0))])
    with pytest.raises(dh.InputError, match=r"Write it with jax\.numpy"):
        dh.solve(dh.Problem(body, {"front": dh.Flux(lambda t: math.sin(t))}, 0.0), [1.0], [0.0])
