"""No peak or pulse train is stepped over, and the energy balance sees one that is."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CASES

import diffheat as dh
from diffheat.cli import main
from diffheat.solvers.check import moves_a_jump
from diffheat.solvers.inputs import breakpoints
from diffheat.solvers.spectral import sdirk

HOUR = np.arange(1, 61) * 60.0
# Through the hour, 1000 W/m² warm the wall by 90 K, and its middle lags by q L / 24 k.
MIDDLE = 110 - 1000 * 0.01 / (24 * 15)


def wall(flux, **options):
    body = dh.Slab([dh.Layer(0.01, dh.Material(15, 8000, 500))])
    return dh.Problem(body, {"front": dh.Flux(flux)}, 20.0, **options)


def wax(specific_heat):
    """It takes up 280 kJ/kg, and so ends at 60 °C if 200 kJ/kg of that are latent."""
    body = dh.Slab([dh.Layer(0.002, dh.Material(5, 800, specific_heat))])
    return dh.Problem(body, {"front": dh.Flux(dh.Table(time=[200, 200], value=[2240, 0]))}, 20.0)


def middle(problem, **options):
    return dh.solve(problem, HOUR, [0.005], **options).temperature[-1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("case", "expected"), [("capacity_peak", 60), ("pulsed_heater", 109.973)])
def test_the_command_gets_them_right_and_reports_the_balance(tmp_path, case, expected):
    assert main(["solve", str(CASES / "faults" / f"{case}.toml"), "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert list(result["final"].values()) == pytest.approx([expected], abs=1e-3)
    assert abs(result["heat_balance"]) < 1e-4
    assert result["warnings"] == []


def test_a_microsecond_pulse_in_a_callable_is_found_in_an_hour():
    def flux(t):
        return 4e11 / np.sqrt(np.pi) * jnp.exp(-(((t - 1234.567) / 1e-6) ** 2))

    assert middle(wall(flux)) == pytest.approx(30, abs=1e-5)


def test_a_train_that_is_too_fine_is_refused():
    with pytest.raises(dh.InputError, match=r"front\.flux changes too fast .* its mean"):
        middle(wall("where(t % 0.001 < 0.0002, 5000, 0)"))


@pytest.mark.slow
def test_a_train_of_traced_numbers_is_followed_or_fails():
    def end(period):
        return middle(wall("where(t % p < 0.2 * p, 5000, 0)", parameters={"p": period}))

    traced = jax.jit(end)
    # The last pulse is long past, so the wall is even.
    assert traced(72.0) == pytest.approx(110, abs=1e-3)
    assert np.isnan(traced(0.1))

    def by_height(height):
        return middle(wall("where(t % 1 < 0.2, q, 0)", parameters={"q": height}))

    assert jax.grad(by_height)(5000.0) == pytest.approx((MIDDLE - 20) / 5000, rel=1e-3)


@pytest.mark.slow
def test_pulses_that_act_only_when_the_body_is_warm_are_found():
    # From 800 s on, 28 pulses of 1e4 J/m² add to the steady 9 K.
    problem = wall("100 + 1e5 * (T > 22) * ((t - 3) % 100 < 0.1)")
    solution = dh.solve(problem, [3600.0], [0.005], check=True)
    assert solution.temperature[0, 0] == pytest.approx(29 + 28 * 0.25, abs=0.01)
    assert solution.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "rise"),
    [
        ("1e7 / 2e-5 * exp(-x / 2e-5) * (t < 0.01)", 2.5),
        ("1e6 / 1e-5 * exp(-x / 1e-5) * ((t - 3) % 100 < 0.05)", 12.5),
    ],
)
def test_a_laser_that_is_both_shallow_and_brief_keeps_its_energy(source, rise):
    problem = dh.Problem(dh.Slab([dh.Layer(0.01, STEEL, source=source)]), {}, 20.0)
    assert dh.solve(problem, [1000.0], [0.0]).temperature[0, 0] == pytest.approx(
        20 + rise, abs=1e-3
    )


@pytest.mark.slow
def test_a_thin_and_brief_source_inside_is_warned_of():
    def source(x, t):
        return 1e9 * (jnp.abs(x - 0.0043) < 1.5e-4) * ((t - 3) % 10 < 0.05)

    problem = dh.Problem(dh.Slab([dh.Layer(0.01, STEEL, source=source)]), {}, 20.0)
    assert "narrow peak or a jump" in dh.solve(problem, [1000.0], [0.0]).warnings[0]


@pytest.mark.slow
def test_traced_waves_and_tables_are_followed():
    times, body = (
        np.arange(1, 11) * 10.0,
        dh.Slab([dh.Layer(0.01, dh.Material("999 + T", 8000, 500))]),
    )

    @jax.jit
    def end(level):
        def ramp(t):
            return jnp.interp(t, np.array([0, 13.3, 86.7, 100]), level * np.array([0, 0.5, 1.5, 2]))

        faces = {"front": dh.Flux("a * (1 + sin(2 * pi * t / 0.8))"), "back": dh.Flux(ramp)}
        problem = dh.Problem(body, faces, 20.0, parameters={"a": level})
        return dh.solve(problem, times, [0.005]).temperature[-1, 0]

    assert end(1e4) == pytest.approx(70, abs=0.02)


@pytest.mark.slow
def test_a_table_in_a_callable_has_the_derivative_of_a_table():
    points = np.linspace(20, 220, 21)
    values = 2000 + 300 * np.sin(points / 30)

    def slope(heat):
        body = wax(heat).body

        def end(flux):
            return dh.solve(dh.Problem(body, {"front": dh.Flux(flux)}, 20.0), [200.0], [0.0])

        return jax.jacfwd(lambda flux: end(flux).temperature[0, 0])(2240.0)

    expected = float(slope(dh.Table(temperature=points, value=values)))
    assert slope(lambda T: jnp.interp(T, points, values)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "heat",
    [
        "where(39.9 < T < 40.1, 1002000, 2000)",
        lambda T: jnp.where((T > 39.9) & (T < 40.1), 1002000.0, 2000.0),
        lambda T: 2000 + 1e5 / 0.01 * (1 - jnp.tanh((T - 47) / 0.01) ** 2),
    ],
)
def test_latent_heat_is_kept(heat):
    assert dh.solve(wax(heat), [400.0], [0.0]).temperature[0, 0] == pytest.approx(60, abs=4e-3)


@pytest.mark.slow
def test_a_narrow_gap_in_a_load_stalls_the_body():
    gap = dh.Table(temperature=[0, 50, 50.2, 50.4, 200], value=[1000, 1000, -1000, 1000, 1000])
    for flux in (gap, "1000 * (1 - 2 * 2**(-((T - 50.2) / 0.1)**2))"):
        assert middle(wall(flux)) == pytest.approx(50.1, abs=0.01)


@pytest.mark.slow
def test_the_balance_sees_a_peak_that_the_steps_miss(monkeypatch):
    monkeypatch.setattr(sdirk, "hidden_heat", lambda *_: None)
    heat = "2000 + 2e5 / (0.01 * sqrt(pi)) * exp(-((T - 41.7) / 0.01)**2)"
    solution = dh.solve(wax(heat), [400.0], [0.0], check=True)
    assert solution.temperature[0, 0] > 100
    assert solution.heat_balance < -0.1
    assert any("more heat than came in" in text for text in solution.warnings)


@pytest.mark.slow
def test_the_balance_sees_a_train_that_the_solver_aliases(monkeypatch):
    monkeypatch.setattr(breakpoints, "_follow", lambda *_: np.zeros(0))
    solution = dh.solve(wall("where(t % 1 < 0.2, 5000, 0)"), HOUR, [0.005], check=True)
    assert solution.discretisation_error < 1e-3 < abs(solution.temperature[-1, 0] - MIDDLE)
    assert any("does not balance" in text for text in solution.warnings)


STEEL = dh.Material(15, 8000, 500)
RINGS = [
    dh.Layer(0.004, STEEL, source="1e6 * r / 0.01", contact_conductance=3000),
    dh.Layer(0.006, dh.Material(2, 2000, 900), plane_sources=[dh.PlaneSource(0.009, 2e3)]),
]


@pytest.mark.slow
@pytest.mark.parametrize("times", [None, [1.0, 30.0]], ids=["steady", "transient"])
@pytest.mark.parametrize("height", [None, 0.02])
def test_every_kind_of_heat_is_counted(times, height):
    faces = {"inner": dh.Temperature(50.0), "outer": dh.Convection(80, 0.0) + dh.Flux(3e3)}
    faces |= {"top": dh.Flux("1e6 * r")} if height else {}
    body = dh.Cylinder(RINGS, inner_radius=0.002, height=height)
    position = [[0.005, 0.01]] if height else [0.005]
    solution = dh.solve(dh.Problem(body, faces, 20.0), times, position, check=True)
    assert abs(solution.heat_balance) < 3e-4


def test_a_narrow_feature_in_space_is_named_and_a_steep_edge_is_not():
    def warnings(source):
        body = dh.Slab([dh.Layer(0.01, STEEL, source=source)])
        problem = dh.Problem(body, {"back": dh.Temperature(0.0)})
        return dh.solve(problem, None, [0.0]).warnings

    assert "layer1.source has a narrow peak" in warnings("exp(-((x - 0.0042) / 1e-5)**2)")[0]
    assert warnings("exp(-x / 1e-5)") == warnings("exp(-((x - 0.004) / 3e-4)**2)") == ()


def test_a_fit_refuses_a_number_that_moves_an_unmarked_jump_and_no_other():
    log, sensors = dh.Log(HOUR, {"a": 20 + HOUR / 40}), [dh.Sensor("a", 0.005)]
    train = "q * (t % 500 < w)"
    with pytest.raises(dh.InputError, match="w moves a jump"):
        dh.fit(wall(train, parameters={"q": dh.Unknown(0), "w": dh.Unknown(70)}), log, sensors)
    for flux, start in ((train, 0), ("q * (t < 1.7e9 + q)", 1.7e9)):
        one, other = (wall(flux, parameters={"q": q, "w": 70}) for q in (1000, 1001))
        assert not moves_a_jump(one, other, start + HOUR)
