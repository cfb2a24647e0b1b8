"""Layers, half spaces, foils, h and nonlinear walls, against exact or independent solutions."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import diffheat as dh
from experiments.example_logs import simulate
from experiments.moving_spot import noisy, scores

TIMES = np.arange(150) / 25
STEEL = dh.Material(15, 7800, 500)
FLUX = {"front": dh.Flux(dh.UnknownHistory())}
LEVELS = np.array([0.0, 0.3, 0.6, 1.0])
SIGMA = 5.670374419e-8


def camera(face="front", **settings):
    return dh.Camera(face=face, times=TIMES, **settings)


def pulse(t):
    return np.interp(t, [0.5, 1.5, 3.5, 5], [0, 1, 0.7, 0])


def line_scan(thickness, conductivity, capacity, inflows, initial=300.0):
    """By face, with a pixel for each of the LEVELS that `inflows` takes first."""
    fields = [
        simulate(
            thickness,
            0,
            conductivity,
            capacity,
            lambda t, u, a=a: inflows(a, t, u),
            initial,
            TIMES,
            0.05,
            100,
        )
        for a in LEVELS
    ]
    return {
        face: noisy(np.stack(fields, axis=2)[:, node])
        for face, node in (("front", 0), ("back", -1))
    }


def assert_good(result, truth, most):
    error, cover = scores(result, truth, 15)
    assert error < most
    assert cover > 0.85
    assert result.converged


@pytest.mark.slow
def test_a_cosine_on_a_half_space():
    x = (np.arange(24) + 0.5) * 1e-3
    wavenumber, diffusivity = 3 * np.pi / 0.024, 15 / 3.9e6
    depth = np.sqrt(diffusivity * TIMES)[:, None]
    uniform = 2 * depth / np.sqrt(np.pi)
    wave = np.cos(wavenumber * x) * scipy.special.erf(wavenumber * depth) / wavenumber
    frames = noisy(300 + 1e5 / 15 * (uniform + wave))
    problem = dh.Problem(dh.Slab(dh.Layer(np.inf, STEEL)), FLUX, 300)
    result = dh.fit_frames(problem, frames, camera(pixel_size=1e-3))
    assert_good(result, 1e5 * (1 + np.cos(wavenumber * x)) + 0 * depth, 0.005)
    assert result.warnings == ()
    assert "24 pixels in 150 frames" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("face", ["front", "back"])
def test_two_layers_with_a_joint_and_a_loss_heated_from_the_back(face):
    """By finite volumes in depth, and the exponential of their matrix."""
    cells, x = 60, (np.arange(16) + 0.5) * 2e-3
    width = np.repeat([2e-4, 1e-3], cells) / cells
    conductivity, capacity = np.repeat([0.5, 150], cells), np.repeat([1.5e6, 2.4e6], cells)
    halves = width / conductivity / 2
    links = 1 / (halves[1:] + halves[:-1] + (np.arange(2 * cells - 1) == cells - 1) / 5000)
    steps = np.diff(np.eye(2 * cells), axis=0)
    loss = 1 / (1 / 200 + halves[0])
    frames, truth = np.full((len(TIMES), len(x)), 300.0), np.zeros((len(TIMES), len(x)))
    for wavenumber in np.pi / 0.032 * np.array([0, 2]):
        stiffness = steps.T * links @ steps + np.diag(conductivity * width * wavenumber**2)
        stiffness[0, 0] += loss
        steady = np.linalg.solve(stiffness, 3e4 * np.eye(2 * cells)[-1])
        rates, shapes = scipy.linalg.eigh(stiffness, np.diag(capacity * width))
        field = (
            -np.expm1(-np.outer(TIMES, rates)) * (shapes.T @ (capacity * width * steady)) @ shapes.T
        )
        seen = field[:, -1] if face == "back" else field[:, 0] * (1 - loss * halves[0])
        frames += np.outer(seen, np.cos(wavenumber * x))
        truth += 3e4 * np.cos(wavenumber * x)
    layers = [
        dh.Layer(2e-4, dh.Material(0.5, 1500, 1000), contact_conductance=5000),
        dh.Layer(1e-3, dh.Material(150, 2400, 1000)),
    ]
    faces = {"front": dh.Convection(200, 300), "back": FLUX["front"]}
    result = dh.fit_frames(
        dh.Problem(dh.Slab(layers), faces, 300), noisy(frames, 0.02), camera(face, pixel_size=2e-3)
    )
    assert result.path == "back.flux"
    assert_good(result, truth, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("face", ["front", "back"])
def test_properties_that_vary_and_radiation(face):
    def inflows(level, t, u):
        losses = 0.9 * SIGMA * (u[[0, -1]] ** 4 - 300.0**4)
        return 1.5e6 * level * pulse(t) - losses[0], -losses[1]

    frames = line_scan(0.002, lambda u: 10 + 0.015 * u, lambda u: 7800 * (420 + 0.2 * u), inflows)
    body = dh.Slab(dh.Layer(0.002, dh.Material("10 + 0.015 * T", 7800, "420 + 0.2 * T")))
    radiation = dh.Radiation(0.9, 300)
    problem = dh.Problem(body, {"front": FLUX["front"] + radiation, "back": radiation})
    result = dh.fit_frames(problem, frames[face], camera(face, rest_frames=10))
    assert_good(result, 1.5e6 * np.outer(pulse(TIMES), LEVELS), 0.01)
    assert result.estimator is None


@pytest.mark.slow
@pytest.mark.parametrize("conductivity", [np.inf, 20.0])
def test_a_foil_that_radiation_rules(conductivity):
    def inflows(level, t, u):
        return 1e5 * level * pulse(t), -1.8 * SIGMA * (u[-1] ** 4 - 300.0**4)

    frames = line_scan(2e-5, lambda u: 20 + 0 * u, lambda u: 3.9e6 + 0 * u, inflows)
    body = dh.Slab(dh.Layer(2e-5, dh.Material(conductivity, 7800, 500)))
    radiation = dh.Radiation(0.9, 300)
    problem = dh.Problem(body, {"front": FLUX["front"] + radiation, "back": radiation}, 300)
    result = dh.fit_frames(problem, frames["back"], camera("back"))
    assert_good(result, 1e5 * np.outer(pulse(TIMES), LEVELS), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("face", ["front", "back"])
def test_h_against_a_fluid_that_is_switched_on(face):
    def fluid(t):
        return np.interp(t, [0.5, 0.9], [300, 400])

    def inflows(level, t, u):
        return 3000 * (0.2 + level) * (fluid(t) - u[0]), 0.0

    frames = line_scan(0.002, lambda u: 15 + 0 * u, lambda u: 3.9e6 + 0 * u, inflows)
    convection = dh.Convection(dh.UnknownHistory(), dh.Table(time=[0.5, 0.9], value=[300, 400]))
    problem = dh.Problem(dh.Slab(dh.Layer(0.002, STEEL)), {"front": convection}, 300)
    result = dh.fit_frames(problem, frames[face], camera(face))
    assert np.isnan(result.value[TIMES < 0.4]).all()
    running = (TIMES > 1.2) & (TIMES < 5.4)
    error = result.value[running] - 3000 * (0.2 + LEVELS)
    assert np.sqrt(np.mean(error**2)) < 50
    assert np.mean(np.abs(error) < 1.96 * result.std[running]) > 0.85
    assert result.unit == "W/(m² K)"


def wall(layer=None, faces=FLUX, initial=300, kind=dh.Slab, **others):
    return dh.Problem(kind(layer or dh.Layer(0.002, STEEL)), faces, initial, **others)


@pytest.mark.parametrize(
    ("problem", "settings", "words"),
    [
        (wall(kind=dh.Sphere, faces={"outer": FLUX["front"]}), {}, "needs a slab"),
        (wall(law=dh.Cattaneo(1.0)), {}, "Fourier's law"),
        (wall(dh.Layer(np.inf, STEEL)), {"face": "back"}, "no back"),
        (wall(faces={**FLUX, "back": dh.Temperature(300)}), {"face": "back"}, "prescribed"),
        (
            wall(dh.Layer(1e-5, dh.Material(np.inf, 1, 1))),
            {"pixel_size": 1e-3},
            "real conductivity",
        ),
        (wall(dh.Layer(dh.Unknown(0.002), STEEL)), {}, "one history"),
        (wall(dh.Layer(dh.Uncertain(0.002, 1e-4), STEEL)), {}, "tolerance"),
        (wall(faces={"back": dh.Temperature(dh.UnknownHistory())}), {}, "not back.temperature"),
        (wall(initial=None), {}, "starts at one temperature"),
        (wall(initial="300 + x"), {}, "starts at one temperature"),
        (wall(), {"rest_frames": 149}, "at rest"),
        (wall(), {"pixel_size": (1e-3, 1e-3)}, "one number for a line scan"),
        (wall(), {"mask": np.ones(4, bool)}, "No pixel"),
        (wall(), {"mask": np.ones(5, bool)}, "shape"),
        (wall(dh.Layer(-1, STEEL)), {}, "thickness"),
    ],
)
def test_what_is_refused(problem, settings, words):
    with pytest.raises(dh.InputError, match=words):
        dh.fit_frames(problem, noisy(np.full((150, 4), 300.0)), camera(**settings))


@pytest.mark.slow
@pytest.mark.parametrize("pixels", [1, 600])
def test_a_burst_at_one_pixel_is_kept(pixels):
    def burst(t):
        return 5e4 * np.exp(-(((t - 3) / 0.08) ** 2))

    def inflows(level, t, u):
        return 2e4 * pulse(t) + (level == 1) * burst(t), 0.0

    def steel(value):
        return lambda u: value + 0 * u

    plain, special = (
        simulate(
            0.002, 0, steel(15), steel(3.9e6), lambda t, u, a=a: inflows(a, t, u), 300, TIMES, 0.02
        )[:, 0]
        for a in (0, 1)
    )
    frames = noisy(np.column_stack([special, *[plain] * (pixels - 1)]))
    value, std = dh.fit_frames(wall(), frames, camera()).history(0)
    truth = 2e4 * pulse(TIMES) + burst(TIMES)
    assert value.max() == pytest.approx(truth.max(), rel=0.1)
    assert np.all(np.abs(value - truth)[70:80] < 3 * std[70:80])
