import numpy as np
import pytest
from scipy.special import erfc
from support import CASES, SHARED, needs_measurements

from diffheat.files.logs import read_log
from diffheat.logs.spikes import estimate_noise, find_spikes

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 600))
LATE = np.maximum(TIMES - TIMES[200] + 0.3, 0)
SIGNALS = {
    "constant": np.full(600, 20.0),
    "sine": 50 * np.sin(TIMES / 2),
    "step": 20 + 80.0 * (LATE > 0),
    "kinks": 3 * np.abs(TIMES % 40 - 20),
    "front and decay": 100 * (LATE > 0) * np.exp(-LATE / 2),
    "quench": 850 - 800 * (1 - np.exp(-LATE / 1.5)),
    "diffusion": 100 * erfc(3 / np.sqrt(LATE + 1e-9)),
    "narrow peak": 100 * np.exp(-(((TIMES - 300) / 1.5) ** 2)),
}


def noise(deviation, size=600):
    return np.random.default_rng(1).normal(0, deviation, size)


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize(("deviation", "step"), [(0, 1e-12), (0.1, 1e-12), (0.02, 0.25), (0, 1)])
def test_real_signals_have_no_spikes(name, deviation, step):
    values = step * np.round((SIGNALS[name] + noise(deviation)) / step)
    assert not find_spikes(TIMES, values).any()


def test_a_noisier_stretch_has_no_spikes():
    assert not find_spikes(TIMES, noise(1) * np.where(abs(TIMES - 300) < 40, 2, 0.05)).any()


@pytest.mark.parametrize("where", [[1], [598], [300], [300, 301], [300, 301, 302], [300, 302, 310]])
@pytest.mark.parametrize("deviation", [0, 0.1])
def test_spikes_are_found_exactly_among_missing_readings(where, deviation):
    values = 50 * np.sin(TIMES / 60) + noise(deviation)
    values[where] += 5
    values[[40, 299, 450]] = np.nan
    assert np.flatnonzero(find_spikes(TIMES, values)).tolist() == where


def test_a_spike_on_a_constant_is_found_but_a_flicker_of_one_step_is_not():
    assert find_spikes(TIMES, 20 + 400.0 * (np.arange(600) == 9))[9]
    assert not find_spikes(TIMES, 20 + 0.25 * (np.arange(600) == 9)).any()


@pytest.mark.parametrize(
    ("readings", "spikes"),
    [
        ([900, 891, 882, 873, 864, 856, 848, 839, 831, 822, 814, 806, 798, 790, 782], []),
        ([900, 893, 886, 879, 873, 867, 860, 854, 848, 841, 835, 829, 822, 816, 810], []),
        ([900, 895, 882, 886, 882, 878, 873, 869, 865, 860, 856, 852, 848, 843, 839], [2]),
    ],
)
def test_the_misprint_in_kharghanis_graded_disc(readings, spikes):
    assert np.flatnonzero(find_spikes(5 * np.arange(15), readings)).tolist() == spikes


@pytest.mark.parametrize("name", ["constant", "step", "kinks", "quench"])
def test_noise_is_estimated_whatever_the_signal(name):
    values = SIGNALS[name] + noise(0.1)
    values[[50, 400]] = [900, np.nan]
    assert estimate_noise(TIMES, values) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("count", range(12))
def test_short_records_are_no_error(count):
    assert not find_spikes(TIMES[:count], noise(1, count)).any()
    assert 0 <= estimate_noise(TIMES[:count], noise(1, count)) < 3


def count_spikes(path):
    log = read_log(path)
    return sum(find_spikes(log.times, values).sum() for values in log.columns.values())


def test_exact_solutions_with_wave_fronts_have_no_spikes():
    assert {count_spikes(path) for path in CASES.glob("*.expected.csv")} == {0}


@needs_measurements
@pytest.mark.parametrize("name", ["quench/*.txt", "steel-wall/*.csv", "brass-bar/*.csv"])
def test_measured_transients_have_no_spikes(name):
    assert [count_spikes(path) for path in (SHARED / "data").glob(name)] == [0]


@pytest.mark.parametrize("onset", [0.2, 0.5, 1, 1.7, 2.4, 96.5, 97.5])
@pytest.mark.parametrize("deviation", [0, 0.1])
def test_a_steep_start_beside_an_end_of_the_log_is_no_spike(onset, deviation):
    times = np.arange(100.0)
    late = np.maximum(times - onset, 0)
    for rise in (np.sqrt(late), 8 * (1 - np.exp(-late / 2)), np.log1p(late)):
        assert not find_spikes(times, 100 * rise + noise(deviation, 100)).any()
