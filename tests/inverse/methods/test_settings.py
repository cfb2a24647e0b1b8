"""A result's settings, given back, repeat the fit; and bad settings are named."""

import dataclasses
import json

import numpy as np
import optax
import pytest
import unit_slab
from unit_slab import noisy

import diffheat as dh
from diffheat.files.case.load import load_case
from diffheat.inverse.methods.registry import METHODS, method_class
from diffheat.methods import (
    LBFGS,
    Adam,
    ConjugateGradient,
    Kalman,
    LevenbergMarquardt,
    Sequential,
    Tikhonov,
    Weber,
)

TIMES = 0.025 * np.arange(81)
SOLVER = dh.methods.Spectral(degree=6, elements=1, max_steps=200)
HISTORY, UNIT = dh.UnknownHistory(), dh.Material(1.0, 1.0, 1.0)
BODY = unit_slab.problem(0.0).body
LAYERS = dh.Slab([dh.Layer(0.15, UNIT), dh.Layer(0.85, UNIT)])


def readings(positions, shape=unit_slab.triangle, transform=lambda t: t):
    sensors = [dh.Sensor(f"tc{index}", x) for index, x in enumerate(positions)]
    columns = {
        f"tc{index}": noisy(transform(shape(x, TIMES)[1]), 1e-3, index)
        for index, x in enumerate(positions)
    }
    return dh.Log(TIMES, columns), sensors


def kirchhoff(linear):
    """With k = ρc = 1 + T, the linear slab's temperature is that of T + T²/2."""
    return np.sqrt(1 + 2 * linear) - 1


SHARP = dh.UnknownHistory(sharp=True)
TWO_FACES = dh.Problem(BODY, {"front": dh.Flux(HISTORY), "back": dh.Flux(HISTORY)}, 0.0)
TASKS = {
    "linear": (unit_slab.problem(HISTORY), *readings([1.0])),
    "on the face": (unit_slab.problem(HISTORY), *readings([0.0])),
    "layers": (dh.Problem(LAYERS, {"front": dh.Flux(HISTORY)}, 0.0), *readings([1.0])),
    "at rest": (unit_slab.problem(HISTORY), *readings([1.0], transform=lambda t: 0 * t)),
    "sharp": (unit_slab.problem(SHARP), *readings([1.0], unit_slab.square)),
    "two": (TWO_FACES, *readings([0.2, 0.8])),
    "nonlinear": (
        unit_slab.problem(HISTORY, "1 + T", "1 + T"),
        *readings([1.0], transform=kirchhoff),
    ),
    "nonlinear and sharp": (
        unit_slab.problem(SHARP, "1 + T", "1 + T"),
        *readings([1.0], unit_slab.square, kirchhoff),
    ),
    "history and profile": (
        dh.Problem(
            BODY, {"front": dh.Flux(HISTORY)}, dh.UnknownFunction("position", guess=0.1, points=5)
        ),
        *readings([0.2, 0.8]),
    ),
    "numbers": (
        unit_slab.problem(dh.Unknown(0.5), dh.Unknown(2.0)),
        *readings([0.2, 0.8], lambda x, t: (1, unit_slab.step(x, t))),
    ),
}
QUICK = [
    *(("linear", method_class(name)()) for name in METHODS if name != "levenberg_marquardt"),
    ("linear", Kalman(order=1)),
    ("linear", Kalman(order=2)),
    ("linear", Kalman(smoothing=1e-2, order=2, max_iterations=7)),
    ("linear", Tikhonov(strength=1e-4, order=0)),
    ("linear", Tikhonov(rule="l_curve")),
    ("linear", Adam(learning_rate=0.05, max_iterations=20)),
    ("linear", Sequential(shape="linear", penalties=(0, 1e-6, 0), centred=False)),
    ("linear", ConjugateGradient(basis="cosine", terms=6)),
    ("linear", ConjugateGradient(basis=[np.sin, np.cos, np.ones_like])),
    ("linear", ConjugateGradient(max_iterations=2)),
    ("at rest", ConjugateGradient()),
    ("on the face", Weber()),
    ("sharp", Kalman()),
    ("numbers", LevenbergMarquardt(starts=3)),
    ("numbers", LevenbergMarquardt(max_iterations=2)),
]
SLOW = [
    ("layers", Weber()),
    *(("two", method) for method in (Kalman(), Tikhonov(), Sequential())),
    *(("history and profile", method) for method in (Kalman(), Tikhonov(), LBFGS())),
    *(("nonlinear", m) for m in (Kalman(), Tikhonov(), ConjugateGradient(), Sequential(), Weber())),
    ("nonlinear and sharp", Kalman()),
    ("numbers", Adam(learning_rate=0.05, max_iterations=10)),
    ("numbers", ConjugateGradient(formula="fletcher_reeves", iterations=2)),
]
CASE = """
temperature_unit = "K"
initial_temperature = 0
body = { shape = "slab", layers = [{thickness=1, conductivity=1, density=1, specific_heat=1}] }
sensors = [{ name = "tc", position = 0 }]
[fit]
"""


def fitted(task, method):
    return dh.fit(*TASKS[task], method=method, solver=SOLVER, check=False)


def from_a_case(folder, name, settings, quote='"'):
    lines = [f"{quote}{key}{quote} = {json.dumps(value)}" for key, value in settings.items()]
    (folder / "case.toml").write_text(CASE + "\n".join([f'method = "{name}"', *lines]))
    return load_case(folder / "case.toml").method


@pytest.mark.parametrize(
    ("task", "method"),
    [*QUICK, *(pytest.param(*pair, marks=pytest.mark.slow) for pair in SLOW)],
    ids=lambda one: getattr(one, "name", one),
)
def test_the_reported_settings_repeat_the_fit(task, method, tmp_path):
    first = fitted(task, method)
    repeat = type(method)(**first.settings)
    if not isinstance(first.settings.get("basis"), tuple):  # a case holds no callables
        for quote in ('"', ""):
            assert from_a_case(tmp_path, method.name, first.settings, quote) == repeat
    again = fitted(task, repeat)
    # An iteration that sets out by another path stops elsewhere within its tolerance.
    iterated = task.startswith(("nonlinear", "history")) and method.name in (
        "kalman",
        "tikhonov",
        "lbfgs",
    )
    share = 0.1 if iterated else 1e-6
    for path in (*first.parameters, *first.functions):
        assert np.all(np.abs(again[path].value - first[path].value) <= share * first[path].std)
        np.testing.assert_allclose(again[path].std, first[path].std, rtol=share)
    assert again.converged == first.converged
    assert again.settings.keys() == first.settings.keys()


def test_the_reported_smoothing_alone_repeats_the_fit_and_another_asks_for_the_order():
    first = fitted("linear", None)
    assert first.settings["order"] == 2
    again = fitted("linear", Kalman(smoothing=first.settings["smoothing"]))
    np.testing.assert_allclose(again["front.flux"].value, first["front.flux"].value, atol=1e-9)
    assert again.warnings == first.warnings
    alone, slope = (fitted("linear", Kalman(smoothing=1e-2, order=order)) for order in (None, 1))
    np.testing.assert_array_equal(alone["front.flux"].value, slope["front.flux"].value)
    assert any("Give the order too" in warning for warning in alone.warnings)


def test_a_setting_of_one_function_is_checked():
    with pytest.raises(dh.InputError, match=r"back\.flux\.order.*\(front\.flux\)"):
        fitted("linear", Kalman(**{"back.flux.order": 1}))
    with pytest.raises(dh.InputError, match="Did you mean 'smoothing'"):
        Kalman(**{"front.flux.smothing": 1.0})
    with pytest.raises(dh.InputError, match=r"front\.flux\.order must be"):
        Tikhonov(**{"front.flux.order": 3})


@pytest.mark.parametrize("name", METHODS)
def test_every_setting_takes_numpys_numbers_and_names_what_it_cannot_take(name):
    kind = method_class(name)

    def made(field, value):
        try:
            return kind(**{field.name: value})
        except dh.InputError as error:
            assert field.name in str(error) or field.name == "by_function"
            return None

    for field in dataclasses.fields(kind):
        for value in ("2", "", -1, np.nan, np.inf, 10**400, 1j, {}, [None], np.ones((2, 2))):
            assert made(field, value) is None, (field.name, value)
        assert (made(field, None) is None) == (field.default is not None)
        assert (made(field, True) is None) == (field.type not in (bool, bool | None))
        for value in (np.int64(2), np.uint8(2), np.float32(0.5), np.array(2.0), np.True_):
            assert repr(made(field, value)) == repr(made(field, value.item()))


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.lookahead(optax.sgd(0.3), sync_period=3, slow_step_size=0.5),
        optax.contrib.sophia(0.1),
        optax.contrib.dpsgd(0.1, 1.0, 0.1, 0),
    ],
    ids=["lookahead", "sophia", "dpsgd"],
)
def test_an_optimiser_that_needs_more_than_a_gradient_is_refused(optimiser):
    with pytest.raises(dh.InputError, match=r"cannot be used.*optax\.adam"):
        fitted("numbers", optimiser)
