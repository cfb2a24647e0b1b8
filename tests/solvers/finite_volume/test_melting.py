"""Latent heat against Neumann's solution and conservation, and steps into steep properties."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erf, erfc

import diffheat as dh
from diffheat.solvers.registry import choose_method

slow = pytest.mark.slow
DENSITY, HEAT, LATENT, MELTING = 800.0, 2000.0, 2e5, 40.0
TIMES = np.linspace(300, 3600, 12)
DEPTHS = np.linspace(0.0005, 0.03, 60)


def neumann(face, start, k_near, k_far):
    """A half space whose face is held on the other side of the melting point from its start."""
    near, far = k_near / DENSITY / HEAT, k_far / DENSITY / HEAT
    ratio = np.sqrt(near / far)

    def balance(z):
        arriving = abs(face - MELTING) * np.exp(-(z**2)) / erf(z)
        leaving = abs(start - MELTING) * np.exp(-((z * ratio) ** 2)) / erfc(z * ratio) / ratio
        return arriving - leaving - np.sqrt(np.pi) * z * LATENT / HEAT

    z = brentq(balance, 1e-6, 3)
    eta = DEPTHS / (2 * np.sqrt(near * TIMES[:, None]))
    before = face + (MELTING - face) * erf(eta) / erf(z)
    beyond = start + (MELTING - start) * erfc(eta * ratio) / erfc(z * ratio)
    return np.where(eta < z, before, beyond)


def wax(front, start=30.0, width=0.2, conductivity=0.2, latent=LATENT, thickness=0.15):
    span = (MELTING - width / 2, MELTING + width / 2)
    material = dh.Material(conductivity, DENSITY, HEAT, latent_heat=latent, melting_range=span)
    body = dh.Slab(dh.Layer(thickness, material))
    return dh.Problem(body, {"front": front}, start, temperature_unit="C")


@pytest.mark.parametrize(
    ("face", "start", "k_liquid"),
    [(60, 30, 0.2), pytest.param(20, 50, 0.2, marks=slow), pytest.param(60, 30, 0.1, marks=slow)],
)
def test_neumanns_solution(face, start, k_liquid):
    table = dh.Table(temperature=[0, 39.9, 40.1, 99], value=[0.2, 0.2, k_liquid, k_liquid])
    problem = wax(dh.Temperature(face), start, conductivity=0.2 if k_liquid == 0.2 else table)
    found = dh.solve(problem, TIMES, DEPTHS)
    exact = neumann(face, start, *((k_liquid, 0.2) if face > start else (0.2, k_liquid)))
    assert np.abs(found.temperature - exact).max() < 0.005 * abs(face - start)
    assert found.warnings == ()


@slow
def test_a_given_heat_melts_the_body_and_its_derivative_is_the_latent_heat():
    """Once it is even again, T = T₀ + (Q / m - L) / c."""
    pulse = dh.Flux(dh.Table(time=[0, 1000, 1000], value=[500, 500, 0]))

    def final(latent):
        return dh.solve(wax(pulse, latent=latent, thickness=0.002), [2000.0], [0.002]).temperature[
            0, 0
        ]

    value, slope = jax.value_and_grad(final)(LATENT)
    assert value == pytest.approx(30 + (5e5 / 1.6 - LATENT) / HEAT, abs=1e-3)
    assert slope == pytest.approx(-1 / HEAT, rel=1e-4)


@slow
def test_a_latent_heat_and_a_conductivity_are_fitted():
    exact = neumann(60, 30, 0.2, 0.2)[:, [6, 14, 30]]
    readings = np.random.default_rng(0).normal(exact, 0.1)
    sensors = [dh.Sensor(f"T{i}", DEPTHS[at]) for i, at in enumerate([6, 14, 30])]
    log = dh.Log(TIMES, {one.name: own for one, own in zip(sensors, readings.T, strict=True)})
    problem = wax(dh.Temperature(60), conductivity=dh.Unknown(0.3), latent=dh.Unknown(1e5))
    result = dh.fit(
        problem, log, sensors, start=0, solver=dh.methods.FiniteVolume(cells=20), check=False
    )
    for path, truth in {"layer1.conductivity": 0.2, "layer1.latent_heat": LATENT}.items():
        assert abs(result[path].value - truth) < 3 * result[path].std < 0.2 * truth


@slow
@pytest.mark.parametrize("method", ["spectral", dh.methods.FiniteVolume(cells=2)])
def test_a_plain_solve_says_that_its_front_is_poorly_resolved(method):
    found = dh.solve(wax(dh.Convection(100, 60), width=4), TIMES, [0.005], method=method)
    assert any("poorly" in warning for warning in found.warnings)


@slow
@pytest.mark.parametrize(
    "conductivity",
    ["0.1 + 0.02 * T", dh.Table(temperature=[0, 100], value=[1.0, 1.5])],
    ids=["steep", "table"],
)
def test_a_step_at_a_face_does_not_undershoot(conductivity):
    """With ρc in proportion to k, Kirchhoff's ∫ k dT follows the error function."""
    low, slope = (0.1, 0.02) if isinstance(conductivity, str) else (1.0, 0.005)
    body = dh.Slab(dh.Layer(0.15, dh.Material("k", 1000, "1000 * k")))
    problem = dh.Problem(
        body,
        {"front": dh.Temperature(100)},
        0,
        parameters={"k": conductivity},
        temperature_unit="C",
    )
    found = dh.solve(problem, [10, 100], DEPTHS[:20])
    potential = (100 * low + 5e3 * slope) * erfc(DEPTHS[:20] / np.sqrt([[4e-5], [4e-4]]))
    exact = (np.sqrt(low**2 + 2 * slope * potential) - low) / slope
    assert np.abs(found.temperature - exact).max() < 0.2
    assert found.warnings == ()


@slow
def test_a_mixture_in_series_whose_phase_has_a_table():
    """In the steady state the flux is ∫ k dT over the thickness."""
    table = dh.Table(temperature=[0, 100], value=[0.2, 20])
    phases = dh.Material(table, 1000, 1000), dh.Material(1, 1000, 1000)
    body = dh.Slab(dh.Layer(0.01, dh.Mixture(*phases, 0.5, rule="series")))
    problem = dh.Problem(body, {"front": dh.Temperature(20), "back": dh.Temperature(0)}, 0)
    found = dh.solve(problem, [2000], [0.005], method="finite_volume")
    exact = quad(lambda T: 2 / (1 + 1 / (0.2 + 0.198 * T)), 0, 20)[0] / 0.01
    assert found.net_flux["front"] == pytest.approx(exact, rel=1e-4)


@slow
def test_a_pulse_between_two_outputs_still_counts_for_a_table():
    conductivity = dh.Table(temperature=[0, 60], value=[1, 1.2])
    pulse = dh.Temperature(dh.Table(time=[10, 20, 90, 99], value=[20, 500, 500, 20]))
    body = dh.Slab(dh.Layer(0.02, dh.Material(conductivity, 1000, 1000)))
    found = dh.solve(dh.Problem(body, {"front": pulse}, 20), [100, 200], [0.005])
    assert any("covers 0 to 60" in warning for warning in found.warnings)


@pytest.mark.parametrize(("times", "name"), [([0, 3600], "spectral"), ([9, 9], "finite_volume")])
def test_only_a_jump_is_a_step_and_many_layers_fit(times, name):
    body = dh.Slab([dh.Layer(0.01, dh.Material("0.1 + 0.02 * T", 1000, 1000))] * 60)
    problem = dh.Problem(body, {"front": dh.Temperature(dh.Table(time=times, value=[0, 100]))}, 0)
    method = choose_method(problem, steady=False)
    assert method.name == name
    assert len(method.prepare(problem, np.array([0, 3600.0])).mesh.divisions) == 60


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"latent_heat": 2e5}, "go together"),
        ({"latent_heat": 2e5, "melting_range": 40}, "two temperatures"),
        ({"latent_heat": 2e5, "melting_range": (41, 39)}, "melting_range"),
        ({"latent_heat": 2e5, "melting_range": (40, 40)}, "melting_range"),
        ({"latent_heat": -1, "melting_range": (39, 41)}, "latent_heat"),
    ],
)
def test_what_makes_no_sense_is_refused(keys, words):
    with pytest.raises(dh.InputError, match=words):
        body = dh.Slab(dh.Layer(0.1, dh.Material(0.2, 800, 2000, **keys)))
        dh.solve(dh.Problem(body, {"front": dh.Flux(1)}, 30), TIMES)
