import csv
import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import diffheat
from diffheat.cli import main

CASE = """\
temperature_unit = "K"
initial_temperature = 0

[body]
shape = "slab"

[[body.layers]]
thickness = 1
conductivity = 1
density = 1
specific_heat = 1

[boundary.front]
flux = { guess = 0.5 }

[data]
file = "one.csv"

[[sensors]]
name = "far"
position = 1
"""
KNOWN = CASE.replace("{ guess = 0.5 }", '{ column = "q" }')
TIMES = np.linspace(0, 1, 41)
NOISE = 1e-3


def far_face():
    """The series for a unit slab under a unit flux."""
    n = np.arange(1, 200)[:, None]
    terms = (-1.0) ** n / (n * np.pi) ** 2 * np.exp(-((n * np.pi) ** 2) * TIMES)
    return np.where(TIMES > 0, TIMES - 1 / 6 - 2 * terms.sum(axis=0), 0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)
    for flux, name in enumerate(["one", "two"], 1):
        readings = flux * far_face() + np.random.default_rng(flux).normal(0, NOISE, len(TIMES))
        table = np.column_stack([TIMES, readings, flux + 0 * TIMES])
        np.savetxt(f"{name}.csv", table, "%.6f", ",", header="time,far,q", comments="")


def run(line):
    return main(line.split())


def record(folder="out"):
    return json.loads(Path(folder, "result.json").read_text(encoding="utf-8"))


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_fit_records_its_result_and_its_inputs(capsys):
    assert run("fit case.toml --out out --data two.csv") == 0
    found = record()
    estimate = found["parameters"]["front.flux"]
    assert abs(estimate["value"] - 2) < 3 * estimate["std"] < 2e-3
    assert (found["format"], found["version"]) == (1, diffheat.__version__)
    assert (found["converged"], found["method"]) == (True, "levenberg_marquardt")
    assert found["inputs"] == [
        {"file": name, "sha256": hashlib.sha256(Path(name).read_bytes()).hexdigest()}
        for name in ("case.toml", "two.csv")
    ]
    assert sorted(os.listdir("out")) == sorted([*found["files"], "result.json"])
    assert len(rows("out/temperatures.csv")) == len(TIMES)
    printed = capsys.readouterr()
    assert "front.flux" in printed.out
    assert printed.err == ""


def test_no_convergence_is_written_and_marked():
    fit = '[fit]\nmethod = "levenberg_marquardt"\nmax_iterations = 1\n[time]\nend = 0.5\nstep = 0.1'
    Path("case.toml").write_text(CASE.replace("0.5 }", "1e-3, bounds = [0, 1e3] }") + fit)
    assert run("fit case.toml --out out --method levenberg_marquardt") == 1
    assert record()["converged"] is False
    assert "give [data] a fit_window" in record()["warnings"][-1]
    assert "NOT CONVERGED" in Path("out/report.html").read_text(encoding="utf-8")


def test_solve_runs_at_the_times_of_its_log():
    Path("case.toml").write_text(KNOWN)
    assert run("solve case.toml --out out") == 0
    modelled = [float(row["far"]) for row in rows("out/temperatures.csv")]
    np.testing.assert_allclose(modelled, far_face(), atol=1e-6)
    assert record()["residual_rms"]["far"] == pytest.approx(NOISE, rel=0.3)


def test_without_out_each_run_gets_a_new_folder(capsys):
    Path("case.toml").write_text(KNOWN)
    Path("case-results").mkdir()
    Path("case-results/report.html").write_text("mine")
    Path("case-results-2").write_text("mine too")
    assert run("solve case.toml") == 0
    assert "Results are in case-results-3;" in capsys.readouterr().out
    assert record("case-results-3")["final"]["far"] == pytest.approx(far_face()[-1])
    assert os.listdir("case-results") == ["report.html"]
    assert Path("case-results/report.html").read_text() == "mine"


@pytest.mark.parametrize("command", ["solve", "fit", "compare", "sensitivity"])
def test_without_out_a_failed_run_leaves_no_folder(command, capsys):
    before = sorted(os.listdir())
    assert run(f"{command} absent.toml") == 2
    assert "no such file" in capsys.readouterr().err
    assert sorted(os.listdir()) == before


def test_solve_compares_no_sensor_with_a_column_in_another_unit(capsys):
    Path("case.toml").write_text(KNOWN.replace('.csv"', '.csv"\nunits = { far = "mV" }'))
    assert run("solve case.toml --out out") == 2
    assert "case.toml: Column 'far' of one.csv is in mV" in capsys.readouterr().err


def test_a_failed_solve_is_status_1(monkeypatch, capsys):
    def fail(*_, **__):
        raise diffheat.SolverError("The solver did not converge.")

    monkeypatch.setattr("diffheat.cases.forward.solve_problem", fail)
    Path("case.toml").write_text(KNOWN)
    assert run("solve case.toml --out out") == 1
    assert capsys.readouterr().err == "diffheat: case.toml: The solver did not converge.\n"
    assert not Path("out").exists()


def test_a_field_that_cannot_be_solved_is_only_a_warning(monkeypatch, capsys):
    def fail(*_, **__):
        raise diffheat.SolverError("No luck.")

    monkeypatch.setattr("diffheat.solvers.field.solve", fail)
    Path("case.toml").write_text(KNOWN)
    assert run("solve case.toml --out out") == 0
    warning = "The whole field is not shown. No luck."
    assert record()["warnings"][-1] == warning
    assert warning in capsys.readouterr().out
    assert warning in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_one_bad_log_does_not_spoil_the_others():
    Path("bad.csv").write_text("time,other\n0,1\n1,2\n2,3\n")
    assert run("fit case.toml --out out --data none.csv one.csv bad.csv t*.csv") == 1
    table = rows("out/summary.csv")
    assert [row["status"] for row in table] == ["failed", "converged", "failed", "converged"]
    assert [float(row["front.flux"]) for row in table[1::2]] == pytest.approx([1, 2], abs=2e-3)
    assert "does not exist" in table[0]["message"]
    assert "no column 'far'" in table[2]["message"]
    assert [one["file"] for one in record("out/two")["inputs"]] == ["case.toml", "two.csv"]
    assert sorted(os.listdir("out")) == ["one", "report.html", "result.json", "summary.csv", "two"]


@pytest.mark.slow
def test_logs_fitted_together_share_their_unknowns():
    text = CASE.replace("{ guess = 0.5 }", '"gain * q"')
    Path("case.toml").write_text(text + '[parameters]\ngain = { guess = 2 }\nq = { column = "q" }')
    assert run("fit case.toml --out out --data one.csv two.csv --together") == 0
    found = record()
    assert found["parameters"]["gain"]["value"] == pytest.approx(1, abs=1e-3)
    assert list(found["residual_rms"]) == ["log1.far", "log2.far"]
    assert float(rows("out/two/temperatures.csv")[-1]["far"]) == pytest.approx(5 / 3, abs=2e-3)


def test_sensitivity_needs_no_log():
    text = CASE.replace('file = "one.csv"', f'file = "later.csv"\nnoise = {NOISE}')
    Path("case.toml").write_text(text + "[time]\nend = 1\nstep = 0.025")
    assert run("sensitivity case.toml --out out") == 0
    scaled = [float(row["far.front.flux"]) for row in rows("out/sensitivities.csv")]
    np.testing.assert_allclose(scaled, 0.5 * far_face(), atol=1e-6)
    expected = NOISE / np.linalg.norm(far_face())
    assert record()["parameters"]["front.flux"]["std"] == pytest.approx(expected, rel=1e-3)


def test_compare_marks_a_method_that_cannot_serve():
    assert run("compare case.toml --out out --methods levenberg_marquardt,tikhonov") == 0
    assert [row["status"] for row in rows("out/summary.csv")] == ["converged", "failed"]
    flux = record()["results"]["levenberg_marquardt"]["parameters"]["front.flux"]
    assert flux["value"] == pytest.approx(1, abs=2e-3)
    assert Path("out/levenberg_marquardt/report.html").exists()


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        ("solve", CASE, "case.toml: front.flux is unknown"),
        ("fit", KNOWN, "case.toml: Nothing is unknown"),
        ("solve", KNOWN.replace("position = 1", "position = 2"), "'far' is at x = 2 m, outside"),
        ("solve", KNOWN.replace("density = 1", "density = -1"), "layer1.density is -1"),
        ("solve", KNOWN.replace('file = "one.csv"', ""), "[time] is missing"),
        ("fit", CASE.replace('file = "one.csv"', ""), "data.file is missing"),
        ("fit", CASE.replace("far", "fra"), "The columns found are 'far', 'q'"),
        ("fit", CASE.replace("one.csv", "ome.csv"), "Did you mean 'one.csv'"),
        ("fit", CASE.replace('.csv"', '.csv"\nwindow = 3'), "window must be [start, end]"),
        ("fit --method tikonov", CASE, "Did you mean 'tikhonov'"),
        ("fit --data x.csv y.csv", CASE, "x.csv does not exist"),
        ("fit --out one.csv", CASE, "one.csv is a file"),
        ("fit --data temperatures.csv --out .", CASE, "is an input"),
        ("compare --laws catteneo", CASE, "Did you mean 'cattaneo'"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_input_is_one_message_and_nothing_written(line, text, message, capsys):
    Path("case.toml").write_text(text)
    Path("temperatures.csv").touch()
    command, *options = line.split()
    before = sorted(os.listdir())
    assert main([command, "case.toml", "--out", "out", *options]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert sorted(os.listdir()) == before


def test_inspect_writes_a_starter_case_but_over_nothing(capsys):
    from diffheat.files.case.load import load_case

    assert run("inspect one.csv --case new/start.toml --set time_unit=ms --set window=[0,1]") == 0
    assert "41, from 0 to 0.001 s" in capsys.readouterr().out
    assert load_case("new/start.toml").read_log().times[-1] == pytest.approx(0.001)
    assert run("inspect one.csv --case case.toml") == 2
    assert run("inspect one.csv --set windo=1") == 2
    assert Path("case.toml").read_text() == CASE


def python(code, **variables):
    kept = {name: text for name, text in os.environ.items() if "JAX_" not in name}
    options = {"capture_output": True, "text": True, "timeout": 300, "check": True}
    return subprocess.run([sys.executable, "-c", code], env=kept | variables, **options)


def test_help_and_the_list_of_examples_import_nothing_heavy():
    done = python(
        "import contextlib, sys\n"
        "from diffheat.cli import main\n"
        "for words in ('--help', '--version', 'fit --help', 'example'):\n"
        "    with contextlib.suppress(SystemExit): main(words.split())\n"
        "assert not {'jax', 'numpy', 'matplotlib'} & set(sys.modules)"
    )
    assert f"diffheat {diffheat.__version__}" in done.stdout
    assert "laser_flash" in done.stdout


def test_a_result_imports_no_matplotlib():
    done = python("import sys; from diffheat import FitResult; print('matplotlib' in sys.modules)")
    assert done.stdout == "False\n"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux moves the cache by a variable")
def test_a_damaged_or_unwritable_cache_is_no_error(tmp_path):
    code = (
        "from diffheat.cli.process import configured\n"
        "with configured(True):\n"
        "    import jax, numpy\n"
        "    print(jax.jit(lambda x: 2 * x)(numpy.ones(())))"
    )

    def outcome(home):
        done = python(code, XDG_CACHE_HOME=str(tmp_path / home))
        return done.stdout, done.stderr

    assert outcome("cache") == ("2.0\n", "")
    (entry,) = tmp_path.glob("cache/diffheat/*/*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    assert outcome("cache") == ("2.0\n", "")
    assert not entry.exists()
    assert outcome("one.csv") == ("2.0\n", "")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux moves the cache by a variable")
def test_a_stored_program_is_not_traced_again_and_survives_damage(tmp_path):
    def outcome(name):
        code = (
            "from diffheat.cli.process import configured\n"
            "with configured(True):\n"
            "    import jax.numpy as jnp, numpy\n"
            "    from diffheat.numerics.stored_programs import compiled\n"
            "    @compiled\n"
            "    def solved(named):\n"
            "        print('traced', end=' ')\n"
            "        return jnp.linalg.solve(*named.values(), jnp.arange(2.0)).sum()\n"
            f"    print(solved({{{name!r}: numpy.eye(2) / 4}}))"
        )
        done = python(code, XDG_CACHE_HOME=str(tmp_path / "cache"))
        return done.stdout + done.stderr

    # The second name has the program of the first.
    assert [outcome(name) for name in "aabb"] == ["traced 4.0\n", "4.0\n"] * 2
    for entry in tmp_path.glob("cache/diffheat/*/*"):
        entry.write_bytes(entry.read_bytes()[:-3])
    assert [outcome(name) for name in "aa"] == ["traced 4.0\n", "4.0\n"]
