import os
import stat
import sys

import pytest
from support import ROOT

from diffheat.cli import main, process
from diffheat.errors import InputError
from diffheat.folders import check_writable, new_folder, scratch_folder
from diffheat.output.folder import OutputFolder


def test_a_new_folder_is_never_one_that_exists(tmp_path):
    (tmp_path / "run-2").write_text("mine")
    assert [new_folder(tmp_path / "run").name for _ in range(3)] == ["run", "run-3", "run-4"]


def test_a_scratch_folder_leaves_nothing_behind(tmp_path):
    with pytest.raises(KeyError), scratch_folder(tmp_path) as scratch:
        (scratch / "file").touch()
        raise KeyError
    check_writable(tmp_path)
    assert os.listdir(tmp_path) == []


@pytest.mark.skipif(sys.platform == "win32", reason="its modes do not show who may read")
def test_results_are_staged_in_a_folder_like_any_other(tmp_path):
    modes = []

    def files():
        modes.extend(stat.S_IMODE(stage.stat().st_mode) for stage in tmp_path.iterdir())
        yield "a.csv", b"1"

    before = os.umask(0o022)
    try:
        OutputFolder(tmp_path, []).write({}, files())
    finally:
        os.umask(before)
    # On Windows, it is the mode 0o700 that makes a folder its owner's alone.
    assert modes == [0o755]


def test_a_refusal_to_write_is_final(tmp_path, monkeypatch, capsys):
    """As on Windows, where `os.access` calls the folder writable and every attempt is refused."""
    attempts, make = [], os.mkdir

    def refuse(path, *rest):
        if os.path.isdir(path):
            return make(path, *rest)
        attempts.append(path)
        raise PermissionError(13, "Access is denied")

    (tmp_path / "compiled").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path)
    monkeypatch.setattr(os, "mkdir", refuse)
    with pytest.raises(InputError, match="Access is denied"):
        OutputFolder(tmp_path, [])
    assert process._own_folder() is None
    assert main(["solve", "case.toml"]) == 2
    assert "Give one with --out" in capsys.readouterr().err
    assert len(attempts) == 3


def test_nothing_uses_tempfile():
    sources = (ROOT / "diffheat").rglob("*.py")
    texts = {path.name: path.read_text(encoding="utf-8") for path in sources}
    uses = ("import tempfile", "from tempfile")
    assert [name for name, text in texts.items() if any(use in text for use in uses)] == []
