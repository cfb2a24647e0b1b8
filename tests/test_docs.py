"""The Python in the README and the manual runs, and their links lead somewhere."""

import re
import runpy
import shutil

import pytest
from support import ROOT

from diffheat import examples
from diffheat.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)


def test_every_link_has_its_file_and_the_readme_lists_every_page():
    targets = {
        page: {
            (page.parent / link).resolve()
            for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
        }
        for page in PAGES
    }
    assert [path for paths in targets.values() for path in paths if not path.exists()] == []
    assert set(PAGES[1:]) <= targets[PAGES[0]]


def test_the_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["page"](), "Run: python docs/make_reference.py"


@pytest.mark.slow
def test_the_tutorial_shows_what_its_commands_print(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    folder = shutil.copytree(ROOT / "docs" / "tutorial", tmp_path / "tutorial")
    monkeypatch.chdir(folder)
    assert (folder / "wall.toml").read_text(encoding="utf-8") in page
    sessions = re.findall(r"^```console\n\$ diffheat (.*?)\n(.*?)^```", page, re.M | re.S)
    assert len(sessions) == 2
    number = re.compile(r"-?\d+(?:\.\d+)?")
    for line, shown in sessions:
        assert main(line.split()) == 0
        printed = capsys.readouterr().out
        assert number.sub("#", printed).split() == number.sub("#", shown).split()
        # The errors come from draws, whose last digit may differ between platforms.
        for found, stated in zip(number.findall(printed), number.findall(shown), strict=True):
            last_digit = 10.0 ** -len(stated.partition(".")[2])
            assert float(found) == pytest.approx(float(stated), rel=0.02, abs=1.5 * last_digit)


def test_the_gallery_has_every_example():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`diffheat example (\w+)`", page)) == set(examples.descriptions())
