"""A fit that runs out of time, and the progress of one in a pipe. No clock is waited for."""

import json
import time

import numpy as np
import pytest
import unit_slab

import diffheat as dh
from diffheat import examples
from diffheat.cli import main, progress_display

SENSORS = [dh.Sensor("tc", 0.2)]
LOG = dh.Log(
    unit_slab.TIMES, {"tc": unit_slab.noisy(unit_slab.step(0.2, unit_slab.TIMES), 1e-3, 0)}
)
AT_ONCE = 1e-9


@pytest.mark.parametrize(
    ("flux", "method"),
    [
        (1.0, None),
        pytest.param(1.0, "adam", marks=pytest.mark.slow),
        pytest.param(dh.UnknownHistory(bounds=(0, np.inf)), None, marks=pytest.mark.slow),
        pytest.param(dh.UnknownHistory(), "cg", marks=pytest.mark.slow),
    ],
)
def test_the_best_estimate_is_returned_as_not_converged(flux, method):
    problem = unit_slab.problem(flux, dh.Unknown(3.0) if flux == 1.0 else 1.0)
    result = dh.fit(problem, LOG, SENSORS, method=method, time_limit=AT_ONCE)
    assert not result.converged
    assert "time limit" in result.warnings[0]
    assert np.isfinite(result.run.modelled["tc"]).all()


def test_a_limit_that_is_not_reached_changes_nothing():
    problem = unit_slab.problem(1.0, dh.Unknown(3.0))
    limited, free = (
        dh.fit(problem, LOG, SENSORS, check=False, time_limit=one) for one in (1e6, None)
    )
    assert limited.converged
    assert limited["layer1.conductivity"] == free["layer1.conductivity"]


@pytest.mark.parametrize("limit", [0, -1, "soon"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(dh.InputError, match="time_limit"):
        dh.fit(unit_slab.problem(dh.Unknown(1.0)), LOG, SENSORS, time_limit=limit)


@pytest.mark.slow
def test_the_command_writes_what_it_has(tmp_path):
    examples.copy("quench", tmp_path)
    out = tmp_path / "out"
    assert (
        main(["fit", str(tmp_path / "case.toml"), "--out", str(out), "--time-limit", "1e-9"]) == 1
    )
    assert json.loads((out / "result.json").read_text(encoding="utf-8"))["converged"] is False
    assert (out / "histories.csv").exists()


def test_a_pipe_gets_lines_of_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress_display, "QUIET_SECONDS", 0.01)
    with progress_display.progress_bar("Fitting") as progress:
        progress("Fitting: step 3", 0.5)
        for _ in range(3000):
            if "Fitting: step 3 (50%)" in capsys.readouterr().err:
                return
            time.sleep(0.01)
    pytest.fail("no line was written")
