import csv
import json
import os
import signal

import numpy as np
import pytest

from diffheat.errors import InputError
from diffheat.output.encoding import columns_csv, json_bytes, records_csv
from diffheat.output.folder import OutputFolder
from diffheat.output.records import folder_names


def contents(folder):
    found = folder.rglob("*")
    return {p.relative_to(folder).as_posix(): p.is_file() and p.read_bytes() for p in found}


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts a background job with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def earlier(tmp_path):
    OutputFolder(tmp_path, []).write({"run": 1}, [("a.csv", b"1"), ("sub/b.csv", b"1")])
    (tmp_path / "notes.txt").write_bytes(b"mine")
    return contents(tmp_path)


def test_a_run_replaces_the_earlier_files_and_no_others(tmp_path, earlier):
    OutputFolder(tmp_path, []).write({"run": 2}, [("c.csv", b"2")])
    found = contents(tmp_path)
    assert json.loads(found.pop("result.json")) == {"run": 2, "files": ["c.csv"]}
    assert found == {"c.csv": b"2", "notes.txt": b"mine"}


@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_changes_nothing(tmp_path, earlier, kind):
    def files():
        yield "a.csv", b"2"
        signal.raise_signal(kind)

    for folder in (tmp_path, tmp_path / "new" / "deep"):
        with pytest.raises(KeyboardInterrupt):
            OutputFolder(folder, []).write({}, files())
    assert contents(tmp_path) == earlier


@pytest.mark.parametrize("step", range(6))
def test_a_file_that_cannot_be_replaced_undoes_the_others(tmp_path, earlier, monkeypatch, step):
    calls, replace = iter(range(100)), os.replace

    def locked(source, target):
        if next(calls) == step:
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(InputError, match="Permission denied"):
        OutputFolder(tmp_path, []).write({}, [("a.csv", b"2"), ("other/c.csv", b"2")])
    assert contents(tmp_path) == earlier


def test_an_interrupt_waits_for_the_files_to_be_in_place(tmp_path, earlier, monkeypatch):
    replace = os.replace

    def interrupted(source, target):
        replace(source, target)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        OutputFolder(tmp_path, []).write({}, [("a.csv", b"2")])
    assert sorted(contents(tmp_path)) == ["a.csv", "notes.txt", "result.json"]
    assert (tmp_path / "a.csv").read_bytes() == b"2"


def test_an_input_is_neither_replaced_nor_removed(tmp_path, earlier):
    inputs = [tmp_path / "sub" / ".." / "a.csv"]
    with pytest.raises(InputError, match="is an input"):
        OutputFolder(tmp_path, inputs, ["a.csv"])
    with pytest.raises(InputError, match="is an input"):
        OutputFolder(tmp_path, inputs).write({}, [("a.csv", b"2")])
    OutputFolder(tmp_path, inputs).write({}, [])
    assert (tmp_path / "a.csv").read_bytes() == b"1"


@pytest.mark.parametrize("record", ['{"files": ["../notes.txt"]}', '{"files": 3}', "[", "[]"])
def test_an_edited_record_removes_nothing_outside(tmp_path, earlier, record):
    (tmp_path / "sub" / "result.json").write_text(record)
    OutputFolder(tmp_path / "sub", []).write({}, [])
    assert (tmp_path / "notes.txt").exists()


def test_an_unusable_folder_is_found_before_the_work(tmp_path, earlier, monkeypatch):
    with pytest.raises(InputError, match=r"notes.txt is a file"):
        OutputFolder(tmp_path / "notes.txt" / "out", [])
    with pytest.raises(InputError, match="in the way"):
        OutputFolder(tmp_path, [], ["sub"])

    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    # Permissions cannot show this to a test that runs as root.
    monkeypatch.setattr("os.mkdir", refuse)
    with pytest.raises(InputError, match="Cannot write"):
        OutputFolder(tmp_path / "new", [])
    assert contents(tmp_path) == earlier


def test_json_is_strict():
    text = json_bytes({"a": np.array([1.0, np.nan]), "b": (np.float64(-np.inf), np.bool_(True))})
    assert json.loads(text) == {"a": [1, None], "b": [None, True]}


def test_names_stay_text_in_a_spreadsheet():
    names = ["time", "=1+1", " @SUM(A1)", 'a,"b"\nc', "x;=2", "TC-1"]
    text = columns_csv({name: [1.7e9 + 0.001, -2.0] for name in names}).decode()
    header, first, second = csv.reader(text.splitlines())
    assert header == ["time", "'=1+1", "' @SUM(A1)", 'a,"b" c', "x;'=2", "TC-1"]
    assert (first[0], second[1]) == ("1700000000.001", "-2")
    rows = [{"log": "-x", "note": np.nan}, {"log": "a", "k": -1.5, "note": "+"}]
    assert records_csv(rows) == b"log,k,note\n'-x,,\na,-1.5,'+\n"


def test_folders_get_safe_and_distinct_names():
    assert folder_names(["run", "RUN", "run_2", "../a b", ""]) == [
        "run",
        "RUN_2",
        "run_2_2",
        "_a_b",
        "log",
    ]
