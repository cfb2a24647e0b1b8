"""What has been released keeps working. Only the public interface is used here.

released/surface.json describes the release. `python tests/test_released.py` prints the same
description of whichever diffheat it imports, which is how a new release replaces the file.
"""

import contextlib
import csv
import functools
import inspect
import io
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest

import diffheat as dh

HERE = Path(__file__).parent
KEYS = tomllib.loads((HERE / "released" / "keys.toml").read_text(encoding="utf-8"))
NAMESPACES = ("dh", "dh.methods", "dh.gradings", "dh.pulses")
OPERATORS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__")
REQUIRED = "required"
# Exported since the release. Each is a promise, so none comes in unnoticed.
NEW_NAMES = ("Camera", "fit_frames", "load_case", "load_result", "read_frames", "sample")
NEW_METHODS = {"FiniteVolume": "finite_volume"}


@functools.cache
def released():
    return json.loads((HERE / "released" / "surface.json").read_text(encoding="utf-8"))


def named(path):
    return functools.reduce(getattr, path.split(".")[1:], dh)


def diffheat(line):
    """The exit status of the installed command's entry point."""
    project = tomllib.loads((HERE.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return pkgutil.resolve_name(project["scripts"]["diffheat"])(line.split())


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(item)}' for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value).replace("Infinity", "inf")


def write_case(tables):
    Path("case.toml").write_text("\n".join(f"{key} = {toml(item)}" for key, item in tables.items()))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


# Names and arguments


def arguments(function):
    """Each argument as "name: kind = default". Only a literal default is spelt out."""
    if inspect.isclass(function):
        function = function.__init__
    found = []
    for name, one in inspect.signature(function).parameters.items():
        literal = one.default is None or isinstance(one.default, int | float | str | tuple)
        default = repr(one.default) if literal else "an object"
        if one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            default = REQUIRED
        if name != "self":
            found.append(f"{name}: {one.kind.name.lower()} = {default}")
    return found


def broken_calls(old, new):
    """How a call that suits the arguments `old` could fail with `new`, or mean something else."""

    def parsed(lines):
        pairs = (line.split(": ", 1) for line in lines)
        return {name: rest.split(" = ", 1) for name, rest in pairs}

    def positional(found):
        return [name for name, (kind, _) in found.items() if kind.startswith("positional")]

    old, new = parsed(old), parsed(new)
    faults = [f"{name} is gone" for name in old if name not in new]
    if positional(new)[: len(positional(old))] != positional(old):
        faults.append("the order has changed")
    for name, (kind, default) in new.items():
        old_kind, old_default = old.get(name, (kind, None))
        if kind not in (old_kind, "positional_or_keyword"):
            faults.append(f"{name} is now {kind}")
        if name not in old and default == REQUIRED:
            faults.append(f"{name} is new and has no default")
        if old_default not in (None, REQUIRED, default):
            faults.append(f"the default of {name} has changed")
    return faults


def exported():
    return {space: sorted(named(space).__all__) for space in NAMESPACES}


def callables():
    paths = [f"{space}.{name}" for space, names in exported().items() for name in names]
    paths = [path for path in paths if callable(named(path)) and not path.endswith("Error")]
    return {path: arguments(named(path)) for path in [*paths, "dh.methods.Sequential.start"]}


def method_names():
    return {name: getattr(dh.methods, name)().name for name in dh.methods.__all__}


def test_the_exported_names_are_the_released_ones():
    old = released()["exported"]
    new = {"dh": NEW_NAMES, "dh.methods": NEW_METHODS}
    assert exported() == old | {space: sorted([*old[space], *new[space]]) for space in new}


def test_every_released_call_still_works():
    faults = {
        path: broken_calls(old, arguments(named(path)))
        for path, old in released()["callables"].items()
    }
    assert {path: found for path, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda a, b=1, c=2, *, d=None, e=0: 0, []),
        (lambda a=0, b=1, d=None: 0, []),
        (lambda a, b=1: 0, ["d is gone"]),
        (lambda a, c=2, b=1, *, d=None: 0, ["the order has changed"]),
        (lambda a, /, b=1, *, d=None: 0, ["a is now positional_only"]),
        (lambda a, b=2, *, d=None: 0, ["the default of b has changed"]),
        (lambda a, b=1, *, d=None, e: 0, ["e is new and has no default"]),
    ],
)
def test_an_addition_is_told_from_a_break(changed, faults):
    assert broken_calls(arguments(lambda a, b=1, *, d=None: 0), arguments(changed)) == faults


def test_the_methods_keep_their_names_and_the_errors_their_kinds():
    assert method_names() == released()["method_names"] | NEW_METHODS
    assert issubclass(dh.InputError, ValueError)
    assert issubclass(dh.SolverError, RuntimeError)


# Results

TIMES = np.linspace(0, 1, 41)


def far_face(flux=1):
    """The series for a unit slab under a constant flux, with simulated noise."""
    n = np.arange(1, 200)[:, None]
    terms = (-1.0) ** n / (n * np.pi) ** 2 * np.exp(-((n * np.pi) ** 2) * TIMES)
    exact = np.where(TIMES > 0, TIMES - 1 / 6 - 2 * terms.sum(axis=0), 0)
    return flux * exact + np.random.default_rng(flux).normal(0, 1e-3, len(TIMES))


def results():
    """One of each kind of object that the functions return."""

    def slab(flux):
        return dh.Problem(dh.Slab([dh.Layer(1, dh.Material(1, 1, 1))]), {"front": dh.Flux(flux)}, 0)

    log, sensors = dh.Log(TIMES, {"far": far_face()}), [dh.Sensor("far", 1.0)]
    number, history = slab(dh.Unknown(0.5)), slab(dh.UnknownHistory())
    comparison = dh.compare(number, log, sensors, methods=["levenberg_marquardt"])
    fit = dh.fit(history, log, sensors, check=False)
    running = dh.methods.Sequential(future_steps=8).start(history, sensors)
    intervals = [running.feed(t, {"far": T}) for t, T in zip(TIMES[:9], log["far"], strict=False)]
    return {
        "Log": log,
        "Loss": dh.Loss(number, log, sensors),
        "Solution": dh.solve(slab(1.0), TIMES, sensors),
        "Sensitivities": dh.sensitivities(number, TIMES, sensors),
        "Comparison": comparison,
        "FitResult": fit,
        "Run": fit.run,
        "Estimate": comparison.results["levenberg_marquardt"]["front.flux"],
        "FunctionEstimate": fit["front.flux"],
        "RunningFit": running,
        "Interval": intervals[-1],
    }


def members(thing):
    """Each public attribute with None, and each method with its arguments."""
    names = [name for name in dir(thing) if not name.startswith("_") or name in OPERATORS]
    found = {name: getattr(thing, name) for name in names}
    return {
        name: arguments(member) if callable(member) else None
        for name, member in found.items()
        if not (isinstance(thing, tuple) and hasattr(tuple, name))
    }


@pytest.mark.slow
def test_results_keep_their_attributes_and_methods():
    things, faults = results(), []
    for kind, old in released()["results"].items():
        for name, call in old.items():
            if not hasattr(things[kind], name):
                faults.append(f"{kind}.{name} is gone")
            elif call is not None:
                new = arguments(getattr(things[kind], name))
                faults += [f"{kind}.{name}: {fault}" for fault in broken_calls(call, new)]
    assert faults == []
    interval = things["Interval"]
    assert tuple(interval)[:3] == (interval.start, interval.end, interval.values)


# Commands and case files


@pytest.mark.parametrize(
    "line",
    [
        "solve absent.toml --out out",
        "sensitivity absent.toml --out out",
        "fit absent.toml --out out --data a.csv b.csv --data c.csv --together --method cg",
        "compare absent.toml --out out --data a.csv --laws",
        "compare absent.toml --out out --laws fourier cattaneo",
        "compare absent.toml --out out --methods",
        "compare absent.toml --out out --methods cg weber",
        "inspect absent.csv --case new.toml --set decimal=, --set date_order=dmy",
        "example absent",
    ],
)
def test_a_command_takes_its_flags_and_bad_input_is_status_2(line, capsys):
    assert diffheat(line) == 2
    assert "absent" in capsys.readouterr().err


@pytest.mark.parametrize("line", ["--version", "--help", "-h", "fit --help"])
def test_help_is_status_0(line):
    with pytest.raises(SystemExit) as stop:
        diffheat(line)
    assert stop.value.code == 0


def test_the_examples_keep_their_names(capsys):
    assert diffheat("example") == 0
    listed = {line.split(" ")[0] for line in capsys.readouterr().out.splitlines()}
    assert listed >= {"wall", "furnace", "hole", "laser_flash", "quench", "thermal_wave"}


def test_an_interrupt_is_status_130():
    class Interrupting(io.StringIO):
        def write(self, text):
            raise KeyboardInterrupt

    with contextlib.redirect_stdout(Interrupting()):
        assert diffheat("example") == 130


@pytest.mark.skipif(sys.platform == "win32", reason="a closed pipe is another error there")
def test_a_closed_pipe_is_status_141():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        done = subprocess.run([sys.executable, "-m", "diffheat", "example"], stdout=pipe)
    assert done.returncode == 141


def complaint(tables, capsys):
    write_case({**KEYS["base"], **tables})
    assert diffheat("fit case.toml --out out") == 2
    return capsys.readouterr().err


@pytest.mark.parametrize("name", KEYS["cases"])
def test_a_case_with_released_keys_lacks_only_its_log(name, capsys):
    assert "absent.csv does not exist" in complaint(KEYS["cases"][name], capsys)


@pytest.mark.parametrize(
    "tables",
    [
        {"other": 1},
        {"data": {"file": "absent.csv", "other": 1}},
        {"solver": {"method": "other"}},
        {"fit": {"method": "cg", "other": 1}},
    ],
)
def test_a_wrong_key_is_found_before_the_log_is_missed(tables, capsys):
    assert "'other'" in complaint(tables, capsys)


# Result files

LAYERS = [{"thickness": 1, "conductivity": 1, "density": 1, "specific_heat": 1}]


def slab_case(flux, **tables):
    return {
        "temperature_unit": "K",
        "initial_temperature": 0,
        "body": {"shape": "slab", "layers": LAYERS},
        "boundary": {"front": {"flux": flux}},
        "data": {"file": "one.csv"},
        "sensors": [{"name": "far", "position": 1}],
        **tables,
    }


def steady_case(body, heated, held):
    return {
        "temperature_unit": "K",
        "body": body,
        "boundary": {heated: {"flux": 1}, held: {"temperature": 300}},
        "time": {"steady": True},
        "sensors": [{"name": "inside", "position": [0.25, 0.25]}],
    }


NUMBER = slab_case({"guess": 0.5})
CYLINDER = {"shape": "cylinder", "radius": 1, "layers": LAYERS}
PLATE = {
    "shape": "plate",
    "conductivity": 1,
    "outline": [[0, 0], [1, 0], [1, 1], [0, 1]],
    "edges": ["cold", "side", "hot", "side"],
}
RUNS = {
    "solve": ("solve", slab_case(1)),
    "solve_cylinder": ("solve", steady_case(CYLINDER, "top", "bottom")),
    "solve_plate": ("solve", steady_case(PLATE, "hot", "cold")),
    "sensitivity": ("sensitivity", NUMBER),
    "fit_number": ("fit", NUMBER),
    "fit_history": ("fit", slab_case({"unknown": "time"})),
    "fit_function": ("fit", slab_case(1, initial_temperature={"unknown": "position", "points": 3})),
    "fit_map": (
        "fit",
        slab_case(
            0,
            body={
                "shape": "slab",
                "layers": [{**LAYERS[0], "source": {"unknown": ["time", "position"], "points": 2}}],
            },
        ),
    ),
    "fit_unconverged": (
        "fit",
        slab_case(
            {"guess": 1e-3, "bounds": [0, 1e3]},
            fit={"method": "levenberg_marquardt", "max_iterations": 1},
        ),
    ),
    "fit_many": ("fit --data one.csv absent.csv", NUMBER),
    "fit_together": ("fit --data one.csv again.csv --together", NUMBER),
    "compare_methods": ("compare --methods levenberg_marquardt tikhonov", NUMBER),
    "compare_laws": ("compare --laws fourier", NUMBER),
}


def key_paths(value, path=""):
    """The path of every key in a JSON value, with "[]" for any item of a list."""
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    paths = {f"{path}/{key}": item for key, item in value.items()}
    return set(paths).union(*(key_paths(item, at) for at, item in paths.items()))


def written(name):
    """A run's exit status, and each of its files with its columns or keys."""
    command, case = RUNS[name]
    write_case(case)
    for log in ("one.csv", "again.csv"):
        np.savetxt(log, np.c_[TIMES, far_face()], "%.6f", ",", header="time,far", comments="")
    command, _, flags = command.partition(" ")
    status = diffheat(f"{command} case.toml --out {name} {flags}")
    files = {}
    for file in sorted(filter(Path.is_file, Path(name).rglob("*"))):
        text, inside = file.read_text(encoding="utf-8"), []
        if file.suffix == ".csv":
            inside = next(csv.reader(text.splitlines()))
        elif file.suffix == ".json":
            inside = sorted(key_paths(json.loads(text)))
        files[file.relative_to(name).as_posix()] = inside
    return {"status": status, "files": files}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_command_writes_its_released_files_columns_and_keys(name):
    old, new = released()["runs"][name], written(name)
    assert new["status"] == old["status"]
    kept = {
        file: [entry for entry in entries if entry in old["files"][file]]
        for file, entries in new["files"].items()
        if file in old["files"]
    }
    assert kept == old["files"]
    assert json.loads(Path(name, "result.json").read_text(encoding="utf-8"))["format"] == 1


def surface():
    return {
        "exported": exported(),
        "callables": callables(),
        "method_names": method_names(),
        "results": {kind: members(thing) for kind, thing in results().items()},
        "runs": {name: written(name) for name in RUNS},
    }


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(sys.stderr),
    ):
        description = surface()
    print(json.dumps(description, indent=1))
