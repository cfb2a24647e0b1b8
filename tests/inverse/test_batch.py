"""A batch equals a loop of single calls, whatever differs between its members."""

import re

import numpy as np
import pytest
import unit_slab
from unit_slab import noisy

import diffheat as dh
from diffheat.cli import main
from diffheat.inverse import batch

TIMES = np.linspace(0, 2, 41)
USUAL = {"d": 1.0, "k": 1.0, "h": 0.2, "air": 20.0, "start": 20.0, "x": 0.3, "offset": 0.0}
SENSORS = [dh.Sensor("tc", dh.Column("x"), offset=dh.Column("offset"))]
FAULTS = [{"h": -1.0}, {"d": 0.0}, {"x": 3.0}, {"k": np.nan}, {"tc": np.nan}]
FRONTS = {
    "number": dh.Flux(dh.Unknown(0.5)),
    "history": dh.Flux(dh.UnknownHistory()),
    # Its guess, and so its scale, is each log's first reading.
    "temperature": dh.Temperature(dh.UnknownHistory()),
}


def wall(unknown):
    body = dh.Slab([dh.Layer(dh.Column("d"), dh.Material(dh.Column("k"), 1.0, 1.0))])
    # A logged h varies in time, and no filter is shared then.
    h = dh.Column("h") if unknown == "number" else USUAL["h"]
    faces = {"front": FRONTS[unknown], "back": dh.Convection(h, dh.Column("air"))}
    return dh.Problem(body, faces, dh.Column("start"), temperature_unit="C")


def random_log(generator, varied):
    """Simulated readings of a unit slab, in a log that is unusual in the ways `varied`."""
    times = TIMES * (generator.uniform(0.5, 2) if "times" in varied else 1)
    given = {
        name: value + generator.uniform(0.05, 0.25) * (name in varied)
        for name, value in USUAL.items()
    }
    rise = generator.uniform(1, 3) * unit_slab.step(0.3, times)
    given["tc"], units = noisy(20 + rise, 0.01, generator.integers(1000)), {}
    if "gaps" in varied:
        given["tc"][generator.integers(1, len(times), 4)] = np.nan
    if "spike" in varied:
        given["tc"][20] += 1
    if "units" in varied:
        given["tc"], units = given["tc"] * 1.8 + 32, {"tc": "F"}
    if "fault" in varied:
        given |= FAULTS[generator.integers(len(FAULTS))]
    columns = {name: value + np.zeros(len(times)) for name, value in given.items()}
    return dh.Log(times + 50 * ("clock" in varied), columns, units=units)


def singly(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except (dh.InputError, dh.SolverError) as error:
        return error


def assert_same_fit(batched, single):
    assert type(batched) is type(single)
    if isinstance(single, Exception):
        assert str(batched) == str(single)
        return
    # The search for the smoothing takes differences, which magnify rounding.
    share = 1e-4 if single.functions else 1e-6
    for path in (*single.parameters, *single.functions):
        assert np.all(np.abs(batched[path].value - single[path].value) <= share * single[path].std)
        np.testing.assert_allclose(batched[path].std, single[path].std, rtol=share)
    assert batched.converged == single.converged
    assert batched.settings.keys() == single.settings.keys()
    errors = np.array([batched.discretisation_error, single.discretisation_error], float)
    np.testing.assert_allclose(*errors, rtol=share, atol=1e-9)
    wordings = [[re.sub(r"[\d.]+", "", text) for text in r.warnings] for r in (batched, single)]
    assert wordings[0] == wordings[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("unknown", FRONTS)
def test_fit_many_equals_a_loop_of_fit(unknown, seed):
    generator = np.random.default_rng(seed)
    ways = [*USUAL, "times", "clock", "gaps", "spike", "units", "fault"]
    kinds = [[]] * 4 + [[way] for way in ways] + [generator.choice(ways, 3) for _ in range(4)]
    logs = [random_log(generator, kinds[index]) for index in generator.permutation(len(kinds))]
    problem, options = wall(unknown), {"check": seed % 2 == 0}
    for log, batched in zip(logs, dh.fit_many(problem, logs, SENSORS, **options), strict=True):
        assert_same_fit(batched, singly(dh.fit, problem, log, SENSORS, **options))


@pytest.mark.parametrize(
    ("unknown", "varied"),
    [
        pytest.param("number", ["d", "h", "gaps", "times"], marks=pytest.mark.slow),
        ("history", ["start"]),
    ],
)
@pytest.mark.slow
def test_logs_that_can_go_together_do(unknown, varied, monkeypatch):
    monkeypatch.setattr(batch, "fit", lambda *_, **__: pytest.fail("a log was fitted alone"))
    generator = np.random.default_rng(0)
    logs = [random_log(generator, varied) for _ in range(4)]
    options = {"solver": dh.methods.Spectral(elements=2), "check": False}
    assert all(one.converged for one in dh.fit_many(wall(unknown), logs, SENSORS, **options))


@pytest.mark.slow
def test_each_log_has_its_own_thickness():
    """A slab of thickness d is the unit slab at the time t / d², and d times as warm."""
    body = dh.Slab([dh.Layer(dh.Column("d"), dh.Material(1.0, 1.0, 1.0))])
    problem = dh.Problem(body, {"front": FRONTS["history"]}, 0.0)
    logs = [
        dh.Log(
            TIMES, {"tc": noisy(d * unit_slab.step(0, TIMES / d**2), 1e-3, 0), "d": d + 0 * TIMES}
        )
        for d in (0.5, 0.7, 0.9, 1.1)
    ]
    for result in dh.fit_many(problem, logs, [dh.Sensor("tc", 0.0)], check=False):
        np.testing.assert_allclose(result["front.flux"].value[5:-5], 1, atol=0.02)


@pytest.mark.slow
def test_solve_many_equals_a_loop_of_solve():
    generator = np.random.default_rng(0)

    def problem():
        thickness = generator.choice([1.0, 0.8, 0.1, 30.0])  # one misses the sensor
        conductivity = generator.choice([1.0, 2.0, -1.0, 1e5])
        flux = [2, 0.5, dh.Table(time=[0, generator.uniform(0.1, 1)], value=[0, 1])]
        body = dh.Slab([dh.Layer(thickness, dh.Material(conductivity, 1, 1))])
        faces = {"front": dh.Flux(flux[generator.integers(3)])}
        return dh.Problem(body, faces, generator.uniform(0, 300))

    problems = [*(problem() for _ in range(16)), None]
    for one, batched in zip(problems, dh.solve_many(iter(problems), TIMES, [0.5]), strict=True):
        single = singly(dh.solve, one, TIMES, [0.5])
        assert type(batched) is type(single)
        if isinstance(single, Exception):
            assert str(batched) == str(single)
        else:
            np.testing.assert_allclose(batched.temperature, single.temperature, rtol=1e-7)
            assert batched.warnings == single.warnings


@pytest.mark.slow
def test_the_summary_of_a_batch_shows_its_warnings(tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text(
        'temperature_unit = "K"\ninitial_temperature = 0\nboundary.front.flux = { guess = 2 }\n'
        'sensors = [{ name = "tc", position = 1 }]\n[body]\nshape = "slab"\n'
        "layers = [{ thickness = 1, conductivity = 1.2, density = 1, specific_heat = 1 }]\n"
    )
    for seed in range(2):
        table = np.column_stack([TIMES, noisy(unit_slab.step(1.0, TIMES), 1e-3, seed)])
        np.savetxt(tmp_path / f"{seed}.csv", table, delimiter=",", header="time,tc", comments="")
    out = tmp_path / "out"
    assert main(["fit", str(case), "--data", str(tmp_path / "*.csv"), "--out", str(out)]) == 0
    for text in (capsys.readouterr().out, (out / "report.html").read_text(encoding="utf-8")):
        assert text.count("The residuals of tc are not noise") == 1
