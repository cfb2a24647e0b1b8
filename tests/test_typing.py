"""A user's type checker sees the true signatures behind the names that load on first use."""

import re
import subprocess
import sys

import pytest
from support import ROOT

SCRIPT = """\
import datetime

import numpy as np

import diffheat as dh

reveal_type(dh.fit)
reveal_type(dh.Slab)
reveal_type(dh.methods.Kalman)

steel = dh.Material("k * (1 + T / 900)", 7850, dh.Table(temperature=[0, 900], value=[450, 600]))
layer = dh.Layer(np.float32(0.01), steel, source=lambda t: 1e3 * t)
pulse = dh.pulses.Gaussian(datetime.timedelta(seconds=2), 0.5, peak=dh.Unknown(1e4))
heated = dh.Flux(pulse) + dh.Radiation(0.8, 300)
problem = dh.Problem(dh.Slab(layer), {"front": heated}, 300, parameters={"k": 15})
plate = dh.Plate([(0, 0), (1, 0), (0, "b")], "rim", 1, holes=dh.Hole(centre=(0, 0), radius=1))
result = dh.fit(problem, dh.read_log("run.csv"), [dh.Sensor("TC", (0.0, 0.1), fit=False)])
thickness: float = dh.Slab([layer]).layers[0].thickness

dh.Layer(0.01)  # wrong: call-arg
dh.Layer([0.01], steel)  # wrong: arg-type
dh.Layer(0.01, steel, 1e3)  # wrong: call-arg
dh.Slab([steel])  # wrong: list-item
dh.Material([1.0])  # wrong: arg-type
dh.Convection(10)  # wrong: call-arg
dh.Cattaneo(relaxation=1.0)  # wrong: call-arg
dh.Problem(dh.Slab(layer), {"front": 300})  # wrong: dict-item
dh.gradings.Power()  # wrong: call-arg
dh.methods.Kalman(no_such_setting=1)  # wrong: call-arg
dh.fit(problem)  # wrong: call-arg
"""


@pytest.mark.slow
def test_mypy_shows_the_signatures_and_finds_each_wrong_call(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "user.py"
    script.write_text(SCRIPT, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", str(script)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8").stdout

    # Without the modules' names, which are internal.
    revealed = re.findall(r'Revealed type is "(.*)"', re.sub(r"\b(\w+\.)+(?=\w)", "", output))
    fit, slab, kalman = revealed
    assert re.fullmatch(r"def \(problem: Problem.*, data: .*, sensors: .*\) -> FitResult", fit)
    assert slab == "def (layers: Layer | Sequence[Layer]) -> Slab"
    assert re.fullmatch(r"def \(.*max_iterations: int.*\) -> Kalman", kalman)

    errors = re.findall(r"user\.py:(\d+): error: .*\[([a-z-]+)\]$", output, re.M)
    lines = enumerate(SCRIPT.splitlines(), 1)
    wrong = {(str(number), line.split()[-1]) for number, line in lines if "# wrong:" in line}
    assert set(errors) == wrong, output
