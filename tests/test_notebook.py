"""Python does what the command does, and results show themselves."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import unit_slab
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
from numpy.testing import assert_allclose, assert_array_equal

import diffheat as dh
from diffheat import examples, progress
from diffheat.cli import main

TIMES = np.linspace(0, 1, 41)
CASE = """\
temperature_unit = "K"
initial_temperature = 0
sensors = [{ name = "<far>", column = "far", position = 1 }]
parameters = { q = FLUX }
derived = { twice = "2 * q" }
data = { file = "one.csv", fit_window = [0, 0.9] }
report = { title = "Bench 3" }
boundary.front.flux = "q"

[body]
shape = "slab"
layers = [{ thickness = 1, conductivity = 1, density = 1, specific_heat = 1 }]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE.replace("FLUX", "{ guess = 0.5 }"))
    Path("known.toml").write_text(CASE.replace("FLUX", "1"))
    for flux, name in enumerate(["one", "two"], 1):
        table = np.c_[TIMES, unit_slab.noisy(flux * unit_slab.step(1, TIMES), 1e-3, flux)]
        np.savetxt(f"{name}.csv", table, "%.6f", ",", header="time,far", comments="")


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.parametrize(
    ("line", "run"),
    [
        ("fit case.toml", lambda case: case.fit()),
        pytest.param("fit case.toml --sample", lambda case: case.sample(), marks=pytest.mark.slow),
        ("solve known.toml", lambda case: case.solve()),
        pytest.param(
            "sensitivity case.toml", lambda case: case.sensitivities(), marks=pytest.mark.slow
        ),
        pytest.param(
            "fit case.toml --data one.csv two.csv --together",
            lambda case: case.fit(["one.csv", "two.csv"]),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "compare case.toml --methods levenberg_marquardt lbfgs",
            lambda case: case.compare(methods=["levenberg_marquardt", "lbfgs"]),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_save_writes_what_the_command_writes(line, run):
    assert main([*line.split(), "--out", "command"]) == 0
    result = run(dh.load_case(line.split()[1]))
    assert result.save("python") == Path("python/report.html")
    assert contents("python") == contents("command")
    shown = result._repr_html_()
    assert "<table>" in shown
    assert "<img" in shown
    assert "<far>" not in shown
    assert len(result.to_frame())


def test_a_case_has_its_parts_and_takes_other_readings():
    case = dh.load_case("case.toml")
    assert (case.sensors[0].position, len(case.log), case.problem.temperature_unit) == (1, 41, "K")
    frame = dh.read_log("two.csv").to_frame()
    result = case.fit(frame)
    table = result.to_frame()
    assert table.loc["twice", "lower"] < 4 < table.loc["twice", "upper"]
    beside = result.run.to_frame()
    assert_array_equal(beside["<far>.measured"], frame["far"])
    assert beside["<far>.residual"].isna().sum() == 4  # outside the case's window
    with pytest.raises(dh.InputError, match=r"case\.toml: q is unknown"):
        case.solve()


@pytest.mark.slow
def test_the_command_saves_its_draws():
    assert main(["fit", "case.toml", "--sample", "--out", "out"]) == 0
    saved = dh.load_result("out")
    draws = saved.table("draws")
    assert_allclose(draws["twice"], 2 * draws["q"])
    # The problem is linear, so the posterior is the fit's, but for Student's wider tails.
    assert draws["q"].std() == pytest.approx(saved["q"].std, rel=0.1)
    assert saved.record["posterior"]["parameters"]["q"]["median"] == pytest.approx(
        np.median(draws["q"])
    )


def test_a_solved_case_is_a_solution():
    solved = dh.load_case("known.toml").solve()
    assert isinstance(solved, dh.Solution)
    assert_allclose(solved.to_frame()["<far>"], unit_slab.step(1, TIMES), atol=1e-6)
    assert solved.derived["twice"].value == 2


def test_saving_never_replaces_the_log():
    Path("one.csv").rename("temperatures.csv")
    log = dh.read_log("temperatures.csv")
    result = dh.fit(unit_slab.problem(dh.Unknown(0.5)), log, [dh.Sensor("far", 1)])
    with pytest.raises(dh.InputError, match=r"is an input.*Choose another folder"):
        result.save(".")
    assert_array_equal(dh.read_log("temperatures.csv")["far"], log["far"])


@pytest.mark.slow
def test_a_history_comes_back_as_it_was_saved():
    problem = unit_slab.problem(dh.UnknownHistory())
    result = dh.fit(problem, dh.read_log("one.csv"), [dh.Sensor("far", 1)])
    result.save("out")
    saved = dh.load_result("out")
    found = result["front.flux"].to_frame()[["value", "std"]].reset_index()
    assert_allclose(saved["front.flux"].to_frame().reset_index(), found, rtol=1e-11)
    assert saved.to_frame().equals(result.to_frame())
    assert saved.warnings == result.warnings
    blind = TIMES[result["front.flux"].undetermined]
    assert_allclose(saved["front.flux"].undetermined, [[blind[0], 1]])


@pytest.mark.slow
def test_a_cameras_case():
    examples.copy("camera", Path("camera"))
    result = dh.load_case("camera/case.toml").fit()
    result.save("python")
    assert main(["fit", "camera/case.toml", "--out", "command"]) == 0
    saved, written = (dh.load_result(name) for name in ("python", "command"))
    assert saved.record["inputs"] == written.record["inputs"]
    assert json.dumps(saved.record["files"]) == json.dumps(written.record["files"])
    assert_allclose(saved[result.path].value, result.value, rtol=1e-6)
    assert_allclose(saved[result.path].std, written[result.path].std, rtol=1e-4)
    assert "<img" in result._repr_html_()


def test_a_frame_without_pandas_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(dh.InputError, match=r"pandas.*diffheat\[all\]"):
        dh.read_log("one.csv").to_frame()


@pytest.mark.parametrize("is_notebook", [True, False])
def test_a_fit_shows_its_progress_in_a_notebook_only(monkeypatch, is_notebook):
    monkeypatch.setenv("IPYTHONDIR", ".")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # IPython replaces it
    shell = InteractiveShell.instance()
    try:
        if is_notebook:
            shell.kernel = object()
        with capture_output() as captured:
            dh.load_case("case.toml").fit()
    finally:
        InteractiveShell.clear_instance()
    shown = [output.data["text/html"] for output in captured.outputs]
    assert ["<progress" in text for text in shown[:1] + shown[-1:]] == [True, False] * is_notebook
