"""The reference cases on other people's measurements, which are not part of the project.

Set DIFFHEAT_DATA to a folder that holds them; docs/validation.md says where to get each file.
"""

import os
from pathlib import Path

import numpy as np

import diffheat as dh
from diffheat.files.case.load import load_case

CASES = Path(__file__).parents[1] / "tests" / "cases"
DATA = Path(os.environ.get("DIFFHEAT_DATA", "."))
OUTPUT = Path(__file__).parent / "output"


def data_file(name):
    """The log of a reference case, or None, with the reason printed, if it is not there."""
    given = load_case(CASES / f"{name}.toml").data
    path = DATA.joinpath(*given.parts[-2:])
    if path.is_file():
        return path
    print(f"Skipped {name}: set DIFFHEAT_DATA to the folder that holds {Path(*given.parts[-2:])}.")
    return None


def fit_case(name, path=None, **options):
    """A function that fits a reference case, and its log."""
    case = load_case(CASES / f"{name}.toml")
    log = case.read_log(path)
    return lambda: dh.fit(case.problem, log, case.sensors, **case.experiment | options), log


def divertor_pixel(data):
    """A function that fits the 17th pixel of an infrared scan of a graphite tile, and its log."""
    times, frames = (
        np.loadtxt(data / "divertor" / f"{name}132406.csv", delimiter=",")
        for name in ("time", "temp")
    )
    log = dh.Log(times, {"T": frames[:, 16]})
    tile = load_case(CASES / "divertor.toml", with_camera=True).problem
    problem = dh.Problem(tile.body, tile.boundaries, dh.Column("T"), temperature_unit="C")
    return lambda: dh.fit(problem, log, dh.Sensor("T", 0.0), start=times[0]), log
