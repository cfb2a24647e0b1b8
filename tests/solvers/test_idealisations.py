"""Half spaces, lumped layers, diffusivities, steady starts and flux sensors: exact forms."""

import jax
import numpy as np
import pytest
from scipy.special import erfc, erfcx, kve
from transforms import invert, pulsed

import diffheat as dh

K, RHO, C = 2.0, 2000.0, 800.0
ALPHA = K / (RHO * C)
ROCK = dh.Material(K, RHO, C)
DEEP = dh.Layer(np.inf, ROCK)
FOIL = dh.Layer(2e-4, dh.Material(np.inf, 8900, 385))
FOIL_CAPACITY = 2e-4 * 8900 * 385
BORE = 0.004
TIMES = np.linspace(0, 60, 121)[1:]
BODIES = {
    "slab": (dh.Slab(DEEP), "front", 0.0),
    "cylinder": (dh.Cylinder(DEEP, inner_radius=BORE), "inner", BORE),
    "sphere": (dh.Sphere(DEEP, inner_radius=BORE), "inner", BORE),
}
LAWS = {
    "cattaneo": (dh.Cattaneo(0.2), lambda s: 1 / (1 + 0.2 * s)),
    "dual_phase_lag": (dh.DualPhaseLag(1.0, 500.0), lambda s: (1 + 500 * s) / (1 + s)),
    "lagging": (dh.DualPhaseLag(2.0, 1.0), lambda s: (1 + s) / (1 + 2 * s)),
    "fractional": (dh.Fractional(2.0, 0.6), lambda s: 1 / (1 + (2 * s) ** 0.6)),
}
FINE_GRID = dh.methods.FiniteDifference(intervals=400, steps=4000)
slow = pytest.mark.slow


def close(found, exact, share=2e-5):
    assert np.abs(np.asarray(found) - exact).max() < share * np.abs(exact).max()


def impedance(shape, depth, memory=lambda s: 1.0):
    """The temperature at a depth in a half space, over the flux into its face."""

    def transform(s):
        k = K * memory(s)
        q = np.sqrt(s) / np.sqrt(ALPHA * memory(s))
        decay = np.exp(-q * depth)
        if shape == "slab":
            return decay / (k * q)
        if shape == "sphere":
            return BORE / (BORE + depth) * decay / (k * (q + 1 / BORE))
        return decay * kve(0, q * (BORE + depth)) / (k * q * kve(1, q * BORE))

    return transform


# Half spaces


@pytest.mark.parametrize("shape", BODIES)
def test_a_half_space_under_a_step_of_temperature(shape):
    body, face, start = BODIES[shape]
    depths = np.array([0.001, 0.005, 0.02])
    problem = dh.Problem(body, {face: dh.Temperature(120)}, 20)
    solution = dh.solve(problem, TIMES, start + depths)
    exact = erfc(depths / (2 * np.sqrt(ALPHA * TIMES[:, None])))
    if shape == "sphere":
        exact *= BORE / (BORE + depths)
    if shape == "cylinder":
        surface = impedance(shape, 0)
        each = [lambda s, x=x: impedance(shape, x)(s) / surface(s) / s for x in depths]
        exact = np.column_stack([invert(one, TIMES) for one in each])
    close(solution.temperature - 20, 100 * exact)
    assert list(solution.net_flux) == list(solution.surface_temperature) == [face]


@pytest.mark.parametrize("shape", BODIES)
def test_a_half_space_under_a_pulse(shape):
    body, face, start = BODIES[shape]
    problem = dh.Problem(body, {face: dh.Flux(dh.pulses.Rectangular(7.25, peak=1e4))}, 20)
    solution = dh.solve(problem, TIMES, [start, start + 0.003])
    exact = [pulsed(impedance(shape, depth), TIMES, 7.25) for depth in (0, 0.003)]
    close(solution.temperature - 20, 1e4 * np.transpose(exact))


def test_a_surface_gauge_is_exact_over_four_decades_and_balances():
    times = np.geomspace(1e-6, 1e-2, 60)
    problem = dh.Problem(dh.Slab(DEEP), {"front": dh.Flux(1e6)}, 0)
    solution = dh.solve(problem, times, [0.0], check=True)
    exact = 2e6 * np.sqrt(times / (np.pi * K * RHO * C))
    assert solution.temperature[:, 0] == pytest.approx(exact, rel=1e-6)
    assert abs(solution.heat_balance) < 1e-4
    assert not solution.warnings


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("method", [None, pytest.param("spectral", marks=slow)])
def test_a_half_space_under_each_law(law, method):
    given, memory = LAWS[law]
    problem = dh.Problem(dh.Slab(DEEP), {"front": dh.Flux(1e4)}, 0, law=given)
    solution = dh.solve(problem, TIMES[20:], [0.0, 0.002], method=method)
    exact = [
        invert(lambda s, x=x: impedance("slab", x, memory)(s) / s, TIMES[20:]) for x in (0, 0.002)
    ]
    close(solution.temperature, 1e4 * np.transpose(exact), 2e-4)


@slow
@pytest.mark.parametrize(
    "method", ["laplace", "riemann", FINE_GRID, dh.methods.Compact(refinement=1)]
)
def test_a_half_space_by_each_solver(method):
    problem = dh.Problem(dh.Slab(DEEP), {"front": dh.Flux(1e4)}, 0)
    solution = dh.solve(problem, [30.0, 60.0], [0.0], method=method)
    exact = 2e4 * np.sqrt(np.array([30, 60]) / (np.pi * K * RHO * C))
    close(solution.temperature[:, 0], exact, 1e-3)


def test_the_cut_follows_a_traced_diffusivity():
    def surface(conductivity):
        body = dh.Slab(dh.Layer(np.inf, dh.Material(conductivity, RHO, C)))
        problem = dh.Problem(body, {"front": dh.Flux(1e4)}, 0)
        return dh.solve(problem, TIMES, [0.0]).temperature[-1, 0]

    conductivities = np.array([0.02, 2.0, 400.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(surface)))(conductivities)
    exact = 2e4 * np.sqrt(60 / (np.pi * conductivities * RHO * C))
    assert values == pytest.approx(exact, rel=1e-5)
    assert slopes == pytest.approx(-exact / (2 * conductivities), rel=1e-4)


@slow
def test_a_half_space_that_conducts_far_better_when_hot():
    def solved(thickness):
        body = dh.Slab(dh.Layer(thickness, dh.Material("0.5 * exp(T / 150)", RHO, C)))
        problem = dh.Problem(body, {"front": dh.Flux(8e4)}, 0, temperature_unit="C")
        return dh.solve(problem, [20.0, 60.0], [0.005, 0.015]).temperature

    close(solved(np.inf), solved(0.08), 2e-4)


@slow
def test_a_rod_with_no_far_end_is_the_slab():
    rod = dh.Cylinder(DEEP, radius=0.01)
    solution = dh.solve(dh.Problem(rod, {"bottom": dh.Flux(1e4)}, 0), TIMES, [(0.005, 0.0)])
    close(solution.temperature[:, 0], 2e4 * np.sqrt(TIMES / (np.pi * K * RHO * C)), 2e-4)
    assert "top" not in solution.net_flux


# Lumped layers


@pytest.mark.parametrize(
    ("method", "share"),
    [(None, 2e-5), ("laplace", 1e-4), pytest.param(FINE_GRID, 1e-2, marks=slow)],
)
def test_a_foil_on_a_half_space(method, share):
    problem = dh.Problem(dh.Slab([FOIL, DEEP]), {"front": dh.Flux(1e4)}, 0)
    solution = dh.solve(problem, TIMES, [0.0, 1.5e-4], method=method)
    effusivity = np.sqrt(K * RHO * C)
    b = effusivity / FOIL_CAPACITY * np.sqrt(TIMES)
    exact = 1e4 * FOIL_CAPACITY / effusivity**2 * (erfcx(b) - 1 + 2 * b / np.sqrt(np.pi))
    close(solution.temperature, exact[:, None], share)
    assert np.isnan(solution.heat_flux).all()


@pytest.mark.parametrize("method", [None, "laplace"])
def test_stirred_water_behind_a_film_in_the_ground(method):
    water = dh.Layer(BORE, dh.Material(np.inf, 1000, 4200), source=1e6, contact_conductance=400)
    solution = dh.solve(dh.Problem(dh.Cylinder([water, DEEP]), {}, 5), TIMES, [0.0], method=method)

    def rise(s):
        outward = 1 / (1 / 400 + impedance("cylinder", 0)(s))
        return 1e6 / s / (4.2e6 * s + 2 / BORE * outward)

    close(solution.temperature[:, 0] - 5, invert(rise, TIMES), 1e-4 if method else 2e-5)


def test_a_slug_cools_as_newton_says():
    slug = dh.Sphere(dh.Layer(0.01, dh.Material(np.inf, 8900, 385)))
    problem = dh.Problem(slug, {"outer": dh.Convection(500, 20)}, 300)
    solution = dh.solve(problem, TIMES, [0.0, 0.01], check=True)
    close(
        solution.temperature, 20 + 280 * np.exp(-1500 / (0.01 * 8900 * 385) * TIMES)[:, None], 1e-10
    )
    assert not solution.warnings


@slow
def test_a_radiating_foil():
    problem = dh.Problem(dh.Slab([FOIL, FOIL]), {"back": dh.Radiation(0.9, 0)}, 1200)
    solution = dh.solve(problem, TIMES, [0.0], check=True)
    rate = 0.9 * 5.670374419e-8 / (2 * FOIL_CAPACITY)
    close(solution.temperature[:, 0], (1200.0**-3 + 3 * rate * TIMES) ** (-1 / 3), 1e-4)


def test_a_steady_lumped_layer_has_no_resistance():
    body = dh.Slab([dh.Layer(0.01, ROCK), FOIL, dh.Layer(0.03, ROCK)])
    problem = dh.Problem(body, {"front": dh.Temperature(100), "back": dh.Temperature(20)})
    assert dh.solve(problem, None, [0.0101]).temperature == pytest.approx([80.0])


def test_a_diffusivity_stands_for_its_conductivity():
    body = dh.Slab(dh.Layer(np.inf, dh.Material(density=RHO, specific_heat=C, diffusivity=ALPHA)))
    solution = dh.solve(dh.Problem(body, {"front": dh.Flux(1e4)}, 0), TIMES, [0.0])
    close(solution.temperature[:, 0], 2e4 * np.sqrt(TIMES / (np.pi * K * RHO * C)))


# Flux sensors


@pytest.mark.parametrize(
    ("method", "law", "share"),
    [
        (None, None, 2e-5),
        ("laplace", None, 1e-4),
        (None, "lagging", 2e-4),
        pytest.param("spectral", "lagging", 3e-4, marks=slow),
        pytest.param(FINE_GRID, None, 2e-2, marks=slow),
        pytest.param(dh.methods.Compact(refinement=2), None, 2e-3, marks=slow),
    ],
)
def test_flux_sensors_beside_a_thermometer(method, law, share):
    given, memory = LAWS[law] if law else (dh.Fourier(), lambda s: 1.0)
    sensors = [
        dh.Sensor("prompt", 0.003, quantity="heat_flux"),
        dh.Sensor("T", 0.003),
        dh.Sensor(
            "slow", 0.003, quantity="heat_flux", time_constant=4, gain=0.002, offset=1, drift=0.01
        ),
    ]
    problem = dh.Problem(dh.Slab(DEEP), {"front": dh.Flux(1e4)}, 20, law=given)
    solution = dh.solve(problem, TIMES, sensors, method=method)

    def flux(s):
        return 1e4 / s * np.exp(-0.003 * np.sqrt(s) / np.sqrt(ALPHA * memory(s)))

    close(solution["prompt"], invert(flux, TIMES), share)
    close(
        solution["T"] - 20,
        invert(lambda s: 1e4 * impedance("slab", 0.003, memory)(s) / s, TIMES),
        share,
    )
    lagged = invert(lambda s: flux(s) / (1 + 4 * s), TIMES)
    close(solution["slow"], 0.002 * lagged + 1 + 0.01 * TIMES, share)


@slow
@pytest.mark.parametrize("method", ["spectral", "laplace", "finite_difference"])
def test_a_flux_sensor_starts_from_the_flux_of_the_first_profile(method):
    body = dh.Slab(dh.Layer(0.01, dh.Material(K, RHO, C)))
    faces = {"front": dh.Temperature(30), "back": dh.Temperature(20)}
    sensor = dh.Sensor("q", 0.004, quantity="heat_flux", time_constant=3)
    found = dh.solve(dh.Problem(body, faces, "30 - 1000 * x"), [0, 1, 5], sensor, method=method)
    assert found["q"] == pytest.approx(1000 * K, rel=1e-4)


def test_the_check_judges_a_flux_and_a_signal_in_kelvin():
    sensors = [dh.Sensor("q", 0.003, quantity="heat_flux"), dh.Sensor("V", 0.0, gain=1e6)]
    problem = dh.Problem(dh.Slab(DEEP), {"front": dh.Flux(1e4)}, 20)
    solution = dh.solve(problem, TIMES, sensors, check=True)
    assert solution.discretisation_error < 1e-3
    assert not solution.warnings


@slow
def test_a_flux_sensor_in_a_plate_faces_along_x():
    plate = dh.Plate([(0, 0), (1, 0), (1, 1), (0, 1)], ["a", "right", "a", "left"], K)
    problem = dh.Problem(plate, {"left": dh.Temperature(30), "right": dh.Temperature(10)})
    found = dh.solve(problem, None, dh.Sensor("q", (0.4, 0.5), quantity="heat_flux"))
    assert found["q"] == pytest.approx(20 * K, rel=1e-4)


# Steady starts


def wall(outside, law=None, conductivity=K):
    body = dh.Slab([dh.Layer(0.01, dh.Material(conductivity, RHO, C))])
    faces = {"front": dh.Convection(100, 50), "back": dh.Temperature(outside)}
    return dh.Problem(body, faces, "steady", law=law or dh.Fourier())


WALL_SENSORS = [dh.Sensor("T", 0.0), dh.Sensor("q", 0.0, quantity="heat_flux", time_constant=2)]


@pytest.mark.parametrize(
    ("law", "method", "share"),
    [
        (None, None, 2e-5),
        pytest.param("lagging", None, 3e-4, marks=slow),
        pytest.param("lagging", FINE_GRID, 1e-2, marks=slow),
    ],
)
def test_a_steady_start_holds_until_an_input_changes(law, method, share):
    given, memory = LAWS[law] if law else (None, lambda s: 1.0)
    outside = dh.Table(time=[1000, 1010, 1010], value=[20, 20, 0])
    times = np.append(0, TIMES)
    solution = dh.solve(wall(outside, given), 1000 + times, WALL_SENSORS, start=1000, method=method)

    def change(s):
        q = np.sqrt(s) / np.sqrt(ALPHA * memory(s))
        ratio = 100 / (K * memory(s) * q)
        return -40 / s * np.exp(-0.01 * q) / (1 + ratio + (1 - ratio) * np.exp(-0.02 * q))

    close(solution["T"], 30 + invert(change, times - 10), share)
    close(
        solution["q"], 2000 - 100 * invert(lambda s: change(s) / (1 + 2 * s), times - 10), 2 * share
    )


@pytest.mark.parametrize("start", [0.0, 500.0])
def test_a_jump_at_the_start_is_not_in_the_steady_state(start):
    problem = wall(f"20 - 20 * (t > {start})")
    solution = dh.solve(problem, [start, start + 1e4], [0.0], start=start)
    assert solution.temperature[:, 0] == pytest.approx([30, 50 / 3])


@slow
def test_a_nonlinear_steady_start_stays_and_balances():
    solution = dh.solve(wall(20, conductivity="0.05 * T"), [0, 30, 60], [0.0], check=True)
    # 100 (50 - T) = 0.025 (T² - 400) / 0.01
    assert solution.temperature[:, 0] == pytest.approx(np.sqrt(2800) - 20, rel=1e-7)
    assert not solution.warnings


@slow
def test_a_cylinder_in_two_dimensions_starts_steady():
    body = dh.Cylinder(dh.Layer(0.01, ROCK), height=0.02)
    faces = {"bottom": dh.Temperature(100), "top": dh.Temperature(20)}
    sensors = [dh.Sensor("T", (0.005, 0.005))]
    assert dh.solve(dh.Problem(body, faces, "steady"), [0, 9], sensors)["T"] == pytest.approx(
        [80, 80]
    )


def test_a_parameter_may_still_be_called_steady():
    problem = dh.Problem(dh.Slab(DEEP), {}, "steady", parameters={"steady": 33})
    assert dh.solve(problem, [1.0], [0.0]).temperature[0, 0] == pytest.approx(33)


# Refusals


def heated(body, face="front", start=20):
    return dh.Problem(body, {face: dh.Flux(1)}, start)


GRADED = dh.Layer(np.inf, dh.Material("1 + x", RHO, C))
REFUSALS = {
    "Only the last layer": lambda: dh.Slab([DEEP, FOIL]),
    "no face 'back'": lambda: heated(dh.Slab(DEEP), "back"),
    "both thickness = inf": lambda: dh.Layer(np.inf, FOIL.material),
    "both a conductivity and a diffusivity": lambda: dh.Material(1, 1, 1, diffusivity=1),
    "diffusivity needs a density": lambda: dh.Material(diffusivity=1),
    "mixture cannot have": lambda: dh.Mixture(ROCK, FOIL.material, 0.5),
    "no steady state to find": lambda: dh.solve(heated(dh.Slab(DEEP))),
    "no steady state to start": lambda: dh.solve(heated(dh.Slab(DEEP), start="steady"), [1]),
    "steady start with only fluxes": lambda: dh.solve(heated(dh.Slab(FOIL), start="steady"), [1]),
    "cannot vary with x": lambda: dh.solve(heated(dh.Slab(GRADED)), [1]),
    "grading has no end": lambda: dh.solve(
        heated(dh.Slab(DEEP), start=dh.gradings.Exponential(start=1, end=2)), [1]
    ),
    "needs a one-dimensional": lambda: dh.solve(heated(dh.Cylinder(FOIL, height=1), "top"), [1]),
    "prescribed on front": lambda: dh.solve(
        dh.Problem(dh.Slab([FOIL, DEEP]), {"front": dh.Temperature(1)}, 0), [1]
    ),
    "has no gradient": lambda: dh.solve(
        heated(dh.Slab([FOIL, DEEP])), [1], dh.Sensor("q", 2e-4, quantity="heat_flux")
    ),
    "no lumped layers": lambda: dh.solve(heated(dh.Slab(FOIL)), [1], method="compact"),
    'start from initial_temperature = "steady"': lambda: dh.solve(wall(0), [1], method="laplace"),
    "gain is 0": lambda: dh.solve(wall(0), [1], dh.Sensor("V", 0, gain=0)),
    "drift needs a time": lambda: dh.solve(wall(0), None, dh.Sensor("V", 0, drift=1)),
    "Did you mean 'heat_flux'": lambda: dh.Sensor("q", 0, quantity="heatflux"),
    "outside the body": lambda: dh.solve(heated(dh.Slab(DEEP)), [1], dh.Sensor("T", -0.001)),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_makes_no_sense_is_refused_by_name(words):
    with pytest.raises(dh.InputError, match=words):
        REFUSALS[words]()
