import re
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from diffheat.errors import InputError
from diffheat.files.case.starter import starter_case
from diffheat.files.logs import read_log
from diffheat.files.logs.describe import describe_log


def test_the_description_has_layout_sampling_noise_and_spikes(tmp_path):
    times = np.delete(np.arange(600), range(100, 119))
    values = 70 + times / 50 + np.random.default_rng(0).normal(0, 0.2, len(times))
    values[30] += 40
    rows = "".join(f"{t};{v:.2f};on\n" for t, v in zip(times, values, strict=True))
    path = tmp_path / "run.csv"
    path.write_text("Bench\nZeit;Wall (°F);State\n" + rows.replace(".", ","), "utf-16")
    text = describe_log(path)
    for fact in (
        "utf-16 text, separated by semicolons, decimal commas",
        "lines 3 to 583",
        "581, from 0 to 599 s",
        "the longest is 20 s, after 99 s",
        "'Wall' at 30 s",
        "'State'",
    ):
        assert fact in text
    noise = re.search(r"2 +Wall +F .* (\S+)\n", text)[1]
    assert float(noise) == pytest.approx(0.2, rel=0.15)


def test_steady_readings_are_described_but_have_no_starter(tmp_path):
    path = tmp_path / "run.csv"
    path.write_text("A,20.5\nB,30\n")
    assert re.search(r"A +- +20.5", describe_log(path, steady=True))
    with pytest.raises(InputError, match="steady"):
        starter_case(path, tmp_path, steady=True)


@pytest.mark.parametrize(
    "header",
    ["", "t,TC1 (K),T_amb (K)", 't,"a""] = \\ {x} #\x7f\x07","b\n[body]"', "t,T (°F),T (°F)"],
)
def test_the_starter_points_at_its_log_and_a_sensor_in_it(tmp_path, header):
    path = tmp_path / 'my "logs"' / "run.csv"
    path.parent.mkdir()
    path.write_text(header + "\n0,300,5\n1,301,6\n", "utf-8")
    text = starter_case(path, tmp_path / "cases", time_unit="min", window=[0, np.inf], sheet=None)
    case = tomllib.loads(text)
    data, (sensor,) = case["data"], case["sensors"]
    assert data.pop("file") == '../my "logs"/run.csv'
    log = read_log(path, **data)
    assert_array_equal(
        [log.times, log[sensor.get("column", sensor["name"])]], [[0, 60], [300, 301]]
    )
    assert log[case["initial_temperature"]["column"]][0] == 300
    assert case["boundary"] == {"front": {"flux": {"unknown": "time"}}}
    for key in (*case["body"]["layers"][0], "position"):
        assert re.search(f"^{key} = .* # REPLACE", text, re.MULTILINE)
    assert "\x07" not in describe_log(path)
