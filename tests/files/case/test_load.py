import codecs
import contextlib
import json
import re
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffheat as dh
from diffheat.files.case.load import load_case
from diffheat.model import checks
from diffheat.model.slots import slots

PLAIN = """\
temperature_unit = "C"
initial_temperature = 20

[body]
shape = "slab"

[[body.layers]]
thickness = 0.01
conductivity = 15
density = 7900
specific_heat = 500

[boundary.front]
flux = 1000

[time]
end = 1
step = 0.25

[data]
file = "logs/test.csv"

[[sensors]]
name = "Fühler"
position = 0.004
"""

FULL = """\
format = 1
temperature_unit = "K"
initial_temperature = { column = "TC1" }

[parameters]
k = { guess = 50, bounds = [0, inf] }
furnace = { unknown = "time", guess = 400, bounds = [300, 900], sharp = true }

[law]
kind = "dual_phase_lag"
relaxation_time = 0.3
gradient_lag = { value = 0.1, std = 0.01 }

[body]
shape = "cylinder"
inner_radius = 0.1
height = 0.5
periodic = false

[[body.layers]]
thickness = 0.1
conductivity = { grading = "exponential", start = "k", end = { guess = 5 } }
density = { unknown = "position", points = [0.1, 0.15, 0.2] }
specific_heat = { temperature = [300, 400], value = [500, 600] }
source = "1e3 * r"
contact_conductance = 800
plane_sources = [
    { position = 0.15, strength = { pulse = "gaussian", centre = 1, width = 2, peak = 3 } },
]

[[body.layers]]
thickness = 0.1
[body.layers.mixture]
first = { conductivity = 1, density = 2, specific_heat = 3 }
second = { conductivity = 4, density = 5, specific_heat = 6 }
fraction = 0.25
rule = "series"

[boundary.inner]
flux = { time = [0, 1], position = [0, 0.2, 0.5], value = [[1, 2, 3], [4, 5, 6]] }

[boundary.outer]
convection = { coefficient = { unknown = ["time", "position"], points = 4 }, ambient = "furnace" }
radiation = { emissivity = 0.8, ambient = "furnace" }

[boundary.top]
temperature = 300

[time]
start = -1
end = 1
step = 0.5

[data]
file = "log.csv"
time = "t"
noise = 0.1
window = [0, 10]

[solver]
method = "spectral"
degree = 4
tolerance = 1e-4

[fit]
method = "kalman"
max_iterations = 7

[report]
title = "All keys"
reference = { furnace = "set point" }

[[sensors]]
name = "one"
column = 2
position = [0.15, { guess = 0.2 }]
time_constant = 0.5
offset = { value = 0, std = 1 }
fit = false
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "mine.toml"

    def load(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_case(path)

    return load


def test_a_case_is_the_problem_that_python_would_build(load):
    case = load(PLAIN)
    body = dh.Slab([dh.Layer(0.01, dh.Material(15, 7900, 500))])
    assert case.problem == dh.Problem(body, {"front": dh.Flux(1000)}, 20, temperature_unit="C")
    assert case.sensors == (dh.Sensor("Fühler", 0.004),)
    assert case.data == case.path.parent / "logs" / "test.csv"
    assert (case.title, case.solver, case.method, case.unknowns) == ("mine", None, None, {})


def test_every_key_reaches_its_place(load):
    case = load(FULL)
    values = {slot.path: slot.value for slot in slots((case.problem, case.sensors))}
    expected = {
        "initial_temperature": dh.Column("TC1"),
        "k": dh.Unknown(50, (0, np.inf)),
        "furnace": dh.UnknownFunction("time", guess=400, bounds=(300, 900), sharp=True),
        "law.gradient_lag": dh.Uncertain(0.1, 0.01),
        "height": 0.5,
        "layer1.conductivity": dh.gradings.Exponential("k", dh.Unknown(5)),
        "layer1.density": dh.UnknownFunction("position", points=[0.1, 0.15, 0.2]),
        "layer1.contact_conductance": 800,
        "layer1.plane_source1.strength": dh.pulses.Gaussian(1, 2, peak=3),
        "layer2.second.density": 5,
        "outer.convection.coefficient": dh.UnknownFunction(["time", "position"], points=4),
        "outer.radiation.emissivity": 0.8,
        "top.temperature": 300,
        "one.position2": dh.Unknown(0.2),
        "one.time_constant": 0.5,
        "one.offset": dh.Uncertain(0, 1),
    }
    assert {path: values[path] for path in expected} == expected
    assert case.problem.scope(np).at(t=0.5, position=0.35)(values["inner.flux"]) == 4
    assert case.problem.body.layers[1].material.rule == "series"
    assert (case.sensors[0].column, case.sensors[0].fit) == (2, False)
    assert (case.solver.degree, case.solver.tolerance, case.method.max_iterations) == (4, 1e-4, 7)
    assert (case.noise, case.log_options) == (0.1, {"time": "t", "window": [0, 10]})
    assert (case.title, case.reference) == ("All keys", {"furnace": "set point"})
    assert list(case.output_times()) == [-1, -0.5, 0, 0.5, 1]


@pytest.mark.parametrize(
    ("end", "step", "count", "last_step"),
    [(0.3, 0.1, 4, 0.1), (1, 0.3, 5, 0.1), (1, 5, 2, 1), (60, 0.1, 601, 0.1)],
)
def test_the_times_finish_at_the_end(load, end, step, count, last_step):
    text = PLAIN.replace("end = 1", f"end = {end}").replace("step = 0.25", f"step = {step}")
    times = load(text).output_times()
    assert (len(times), times[0], times[-1]) == (count, 0, end)
    assert times[-1] - times[-2] == pytest.approx(last_step)


SAVED = {
    "mark": codecs.BOM_UTF8 + PLAIN.encode(),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "windows": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r"),
    "backslash": PLAIN.replace("logs/test", "logs\\test"),
    "two backslashes": PLAIN.replace("logs/test", "logs\\\\test"),
    "literal backslash": PLAIN.replace('"logs/test.csv"', "'logs\\test.csv'"),
    "word processor": re.sub('"(.*)"', r"“\1”", PLAIN).replace(" = ", "\u00a0= "),
    "markdown": f"```toml\n{PLAIN}```\n",
    "letter case": PLAIN.replace('"slab"', '"Slab"').replace('"C"', '"c"'),
    "single brackets": PLAIN.replace("[[", "[").replace("]]", "]"),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(load, form):
    plain, saved = load(PLAIN), load(SAVED[form])
    assert (saved.problem, saved.sensors, saved.data) == (plain.problem, plain.sensors, plain.data)
    assert saved.warnings == ()


def test_a_guessed_encoding_is_a_warning_only_if_it_matters(load):
    assert "guess" in load(PLAIN.replace("Fühler", "Датчик").encode("cp1251")).warnings[0]
    assert load(PLAIN.replace('"Fühler"', '"a"  # Датчик').encode("cp1251")).warnings == ()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("conductivity", "conductivty", "layer1 has no key 'conductivty'. Did you mean 'conduct"),
        ("[boundary.", "[boundaries.", "Did you mean 'boundary'"),
        ("front", "frnt", "Did you mean 'front'"),
        ("shape", "shap", "body has no key 'shap'. Did you mean 'shape'"),
        ('"slab"', '"slap"', "body.shape cannot be 'slap'. Did you mean 'slab'"),
        ('"slab"', '"slab"\nheight = 1', "body has no key 'height'"),
        ('temperature_unit = "C"', "", "temperature_unit is missing. Set it to one of: K, C"),
        ('"C"', '"F"', "temperature_unit cannot be 'F'"),
        ('"C"', '"C"\nformat = 2\nnew_key = 1', "format = 2.*Upgrade"),
        ("initial_temperature = 20\n\n[body]", "[body]\ninitial_temperature = 20", "to the top"),
        ("thickness = 0.01", "", "layer1.thickness is missing"),
        ("0.01", "0,01", "Line 8.*decimal point"),
        ("0.01", ".01", "Line 8.*digit on each side"),
        ("0.01", "10 mm", "Line 8.*without the unit"),
        ("0.01", "0.01\nthickness = 1", "each key once"),
        ("0.01", "nan", "layer1.thickness must be a finite number"),
        ("0.01", "true", "layer1.thickness must be a number, .* not true"),
        ("0.01", "0.01\nmixture = {}", "both a mixture and conductivity"),
        ("1000", "1e3 * t", "double quotes"),
        ("1000", '"1,5"', "boundary.front.flux: The formula"),
        ("1000", "1000\ntemperature = 5", "conflict"),
        ("1000", "{ gues = 1 }", "Did you mean 'guess'"),
        ("1000", "{ bounds = [0, 1] }", "flux is incomplete. Add guess"),
        ("1000", "{ guess = 1, std = 1 }", "flux has no key 'std'"),
        ("1000", '{ unknown = "tme" }', "flux: .*Did you mean 'time'"),
        ("1000", '{ pulse = "gausian" }', "flux.pulse .*Did you mean 'gaussian'"),
        ("1000", "{ time = [0, 1], value = [1] }", "flux: .*one value for each"),
        ("1000", "{ time = [0, true], value = [1, 2] }", "flux.time must be a list of numbers"),
        ("1000", "[" * 5000 + "]" * 5000, "nested too deep"),
        ("1000", "9" * 5000, "number too long"),
        ("flux", "a." * 50_000 + "flux", "dotted parts"),
        ("flux", "convection", "convection must be a table with the keys coefficient, ambient"),
        ("step = 0.25", "step = 0", "time.step must be positive"),
        ("step = 0.25", "steady = true", "time.steady conflicts with time.end"),
        ("file", "fiel", "data has no key 'fiel'. Did you mean 'file'"),
        ("[time]", "[solver]\ndegree = 3\n[time]", "solver.method is missing"),
        ("[time]", '[solver]\nmethod = "spectral"\ndegree = 2.5\n[time]', "degree must be a whole"),
        ("0.004", '0.004\nfit = "no"', "sensor1.fit must be true or false"),
        ('"Fühler"', '"time"', "sensor1.name cannot be"),
        ("[time]", "# " + "x" * 5_000_000 + "\n[time]", "too large for a case"),
    ],
    ids=lambda text: text[:24],
)
def test_a_fault_is_named_with_its_file_and_key(load, old, new, message):
    with pytest.raises(dh.InputError, match=f"mine.toml: .*{message}"):
        load(PLAIN.replace(old, new))


def test_what_is_no_case_file(load, tmp_path):
    (tmp_path / "wall.toml").touch()
    with pytest.raises(dh.InputError, match=r"no such file. Did you mean 'wall.toml'"):
        load_case(tmp_path / "wal.toml")
    with pytest.raises(dh.InputError, match="not a file"):
        load_case(tmp_path)
    with pytest.raises(dh.InputError, match="not text"):
        load(b"%PDF-1.7\x01\x02")


def test_too_many_times_are_refused_before_they_are_made(load):
    with pytest.raises(dh.InputError, match=r"time.step gives 1e\+300 times"):
        load(PLAIN.replace("step = 0.25", "step = 1e-300")).output_times()


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(item)}' for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def read_and_check(load, tables):
    """Whatever the tables hold, the only error is an `InputError`."""
    with contextlib.suppress(dh.InputError):
        case = load("\n".join(f"{key} = {toml(item)}" for key, item in tables.items()))
        times = case.output_times()
        everything = slots((case.problem, case.sensors))
        checks.check_structure(case.problem, case.sensors, everything, times is None)
        if not case.unknowns:
            checks.check(case.problem, times, case.sensors)


KEYS = sorted({key for _, key in places(tomllib.loads(FULL)) if isinstance(key, str)})
SCALARS = st.sampled_from(
    [0, -1, 3, 10**400, 0.5, np.inf, np.nan, True, "", "time", "k", "x", "T", "power"]
)
ANYTHING = st.recursive(
    SCALARS | st.dates() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3)
    ),
    max_leaves=6,
)


def test_no_key_of_a_wrong_type_crashes(load):
    tables = tomllib.loads(FULL)
    for node, key in list(places(tables)):
        kept = node[key]
        for node[key] in ("?", True, [[1], 2], {"value": {}}):
            read_and_check(load, tables)
        node[key] = kept


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.sampled_from([FULL, PLAIN]), st.integers(0, 10**6), st.none() | ANYTHING)
def test_no_change_to_a_case_crashes(load, text, choice, value):
    tables = tomllib.loads(text)
    options = list(places(tables))
    node, key = options[choice % len(options)]
    node[key] = value
    if value is None:
        del node[key]
    read_and_check(load, tables)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.integers(0, len(PLAIN)), st.integers(0, 5), st.binary(max_size=4))
def test_no_damage_to_the_text_crashes(load, place, length, junk):
    raw = PLAIN.encode()
    with contextlib.suppress(dh.InputError):
        assert load(raw[:place] + junk + raw[place + length :]).sensors
