"""Each kind of starter, written for the log of the example of that kind."""

import json
from pathlib import Path

import numpy as np
import pytest

from diffheat import examples
from diffheat.cli import main
from diffheat.files.case.load import load_case
from diffheat.files.case.placeholders import KINDS, placeholder_warnings


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def starter(kind):
    examples.copy(kind, Path())
    assert main(["inspect", "simulated.csv", "--case", "mine.toml", "--kind", kind]) == 0
    return Path("mine.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize("kind", KINDS)
def test_a_starter_loads_and_says_that_it_is_unedited(kind):
    text = starter(kind)
    assert load_case(Path("mine.toml")).sensors
    assert "placeholders" in placeholder_warnings(text)[0]
    assert not placeholder_warnings(text.replace("REPLACE", ""))


def test_only_what_was_not_edited_is_named():
    text = starter("wall").replace("value = 0.01, std = 0.0001", "value = 0.02, std = 0.0003")
    (warning,) = placeholder_warnings(text.replace("value = 15,", "value = 40,"))
    assert "thickness" not in warning
    assert "the std of conductivity, density" in warning


def plain_starter():
    Path("run.csv").write_text("time,T1,T2\n0,20,20\n1,21,20\n2,23,21\n3,26,22\n", encoding="utf-8")
    assert main(["inspect", "run.csv", "--case", "mine.toml"]) == 0
    return Path("mine.toml").read_text(encoding="utf-8")


def filled_in(text):
    # The new thickness is the placeholder of another kind.
    edits = {"0.002": "0.001", "0.01": "0.002", "15": "40", "7900": "7800", "500": "460"}
    for old, new in edits.items():
        text = text.replace(f"= {old}  # REPLACE", f"= {new}  # REPLACE")
    return text


def test_plain_numbers_that_were_all_edited_are_not_warned_of():
    assert not placeholder_warnings(filled_in(plain_starter()).replace("REPLACE if wrong", ""))


def test_a_unit_that_was_guessed_is_named():
    (warning,) = placeholder_warnings(filled_in(plain_starter()))
    assert "placeholders for temperature_unit, so" in warning


@pytest.mark.parametrize("kind", ["laser_flash", "surface_gauge"])
def test_a_signal_needs_no_unit_of_temperature(kind):
    Path("run.csv").write_text("time,signal (mV)\n0,20\n1,21\n2,23\n3,26\n", encoding="utf-8")
    assert main(["inspect", "run.csv", "--case", "mine.toml", "--kind", kind]) == 0
    (warning,) = placeholder_warnings(Path("mine.toml").read_text(encoding="utf-8"))
    assert "temperature_unit" not in warning


def test_the_position_of_a_further_sensor_is_named():
    text = filled_in(plain_starter()).replace("REPLACE if wrong", "")
    (warning,) = placeholder_warnings(text.replace("# position = ", "position = "))
    assert "placeholders for position, so" in warning


def test_placeholders_are_known_without_the_first_line():
    assert "thickness" in placeholder_warnings(starter("quench").partition("\n")[2])[0]


def test_an_unknown_kind_names_the_nearest(capsys):
    examples.copy("wall", Path())
    assert main(["inspect", "simulated.csv", "--case", "mine.toml", "--kind", "quensh"]) == 2
    assert "quench" in capsys.readouterr().err
    assert not Path("mine.toml").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "edits", "name", "truth"),
    [
        (
            "borehole",
            {"value = 12,": "value = 11.5,", "value = 100,": "value = 120,"},
            "conductivity",
            2.4,
        ),
        ("u_value", {}, "U", 1.299),
    ],
)
def test_a_starter_that_is_filled_in_finds_the_truth(kind, edits, name, truth):
    text = starter(kind)
    for old, new in edits.items():
        text = text.replace(old, new)
    Path("mine.toml").write_text(text, encoding="utf-8")
    assert main(["fit", "mine.toml", "--out", "out"]) == 0
    result = json.loads(Path("out/result.json").read_text(encoding="utf-8"))
    assert (result["parameters"] | result["derived"])[name]["value"] == pytest.approx(
        truth, rel=0.01
    )
    assert any("placeholders" in warning for warning in result["warnings"])


@pytest.mark.slow
def test_a_wall_logged_in_fahrenheit_and_microvolts():
    examples.copy("u_value", Path())
    time, inside, outside, flux = np.loadtxt("simulated.csv", delimiter=",", skiprows=1).T
    rows = np.column_stack([time, 1.8 * inside + 32, 1.8 * outside + 32, 60 * flux])
    header = "time (s),indoors (F),outdoors (F),plate (uV)"
    np.savetxt("run.csv", rows, delimiter=",", header=header, comments="")
    assert main(["inspect", "run.csv", "--case", "mine.toml", "--kind", "u_value"]) == 0
    text = Path("mine.toml").read_text(encoding="utf-8")
    text = text.replace("value = 1, std = 0.05", "value = 60, std = 3")
    Path("mine.toml").write_text(text, encoding="utf-8")
    assert main(["fit", "mine.toml", "--out", "out"]) == 0
    derived = json.loads(Path("out/result.json").read_text(encoding="utf-8"))["derived"]
    assert derived["U"]["value"] == pytest.approx(1.299, rel=0.01)
    from_means = flux.mean() / (inside - outside).mean()
    assert derived["U_from_means"]["value"] == pytest.approx(from_means, rel=1e-4)
    assert derived["U_from_means"]["std"] == pytest.approx(0.05 * from_means, rel=1e-3)


@pytest.mark.parametrize(("first", "is_doubted"), [(-10, False), (0, True), (10, True)])
def test_the_time_of_a_flash_is_doubted_unless_the_clock_counts_down_to_it(first, is_doubted):
    rows = "".join(f"{first + row},{row**2}\n" for row in range(50))
    Path("run.csv").write_text(f"time (ms),signal (mV)\n{rows}", encoding="utf-8")
    assert main(["inspect", "run.csv", "--case", "mine.toml", "--kind", "laser_flash"]) == 0
    (warning,) = placeholder_warnings(Path("mine.toml").read_text(encoding="utf-8"))
    assert ("fired" in warning) == is_doubted
