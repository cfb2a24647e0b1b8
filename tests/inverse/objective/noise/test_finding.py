"""The noise is found in simulated readings that also hold a signal, with no model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from diffheat.inverse.objective.noise.filters import MOVING_AVERAGE, Filter
from diffheat.inverse.objective.noise.finding import find_noise
from diffheat.inverse.objective.noise.sensor import Channel
from diffheat.inverse.objective.noise.whitening import Whitening
from experiments import logger
from experiments.logger import FLUXES, NOISE, TIMES

EXACT = logger.temperature(FLUXES["triangle"])


def found(values, times=TIMES):
    channel = Channel(0, 0, np.arange(len(values)), times, values, None, 1e-6)
    return find_noise(channel, values, np.zeros(len(values), bool))


@pytest.mark.parametrize("count", [101, 201, 601])
def test_white_noise_is_seldom_taken_for_anything_else(count):
    times = np.linspace(0, 3, count)
    exact = np.sin(times) ** 2
    noises = [np.random.default_rng(seed).normal(0, NOISE, count) for seed in range(60)]
    each = [found(exact + noise, times) for noise in noises]
    assert sum(not one.is_white for one in each) <= 1
    assert sum(one.outliers_in(own).any() for one, own in zip(each, noises, strict=True)) <= 2
    assert np.median([one.rms for one in each]) == pytest.approx(NOISE, rel=0.05)


@pytest.mark.parametrize(
    ("kind", "as_one"), [("lag 0.5", 3), ("lag 0.8", 9), ("average of 5", 5), ("Butterworth", 4.7)]
)
def test_a_filter_has_its_size_and_its_effect_on_a_long_mean(kind, as_one):
    each = [found(logger.readings(EXACT, kind, seed)) for seed in range(3)]
    assert np.median([one.rms for one in each]) == pytest.approx(NOISE, rel=0.2)
    long_run = np.median([one.long_run_variance[0] for one in each])
    assert long_run == pytest.approx(as_one * NOISE**2, rel=0.4)


@pytest.mark.parametrize("uneven", [False, True])
def test_hum_and_its_harmonic_are_found_across_gaps_and_uneven_times(uneven):
    generator = np.random.default_rng(0)
    kept = np.ones(len(TIMES), bool)
    kept[200:240] = kept[::11] = False
    times = (TIMES + uneven * generator.uniform(-1e-3, 1e-3, len(TIMES)))[kept]
    hum = 0.004 * np.sin(2 * np.pi * 23.1 * times + 1) + 0.002 * np.sin(2 * np.pi * 69.3 * times)
    noise = found(np.sin(times) + hum + generator.normal(0, 0.001, len(times)), times)
    assert [one.frequency / noise.step for one in noise.lines] == pytest.approx([23.1, 69.3], 1e-3)
    assert np.std(noise.hum - hum) < 2e-4


def test_held_rounded_and_growing_noise_are_told_apart():
    held, rounded, growing = (
        found(logger.readings(EXACT, kind, 0)) for kind in ("held", "rounded", "growing")
    )
    assert (held.hold, held.rounding, held.used.sum()) == (4, 0, 151)
    assert (rounded.hold, rounded.rounding) == (1, pytest.approx(0.01))
    assert 3 < growing.deviation[-1] / growing.deviation[0] < 9


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_correlation_is_that_of_scipys_analogue_filter(order):
    shape = Filter(order, 6.0, 0.0)
    frequencies = np.linspace(0, 400, 400_001)
    response = signal.freqs(*signal.butter(order, shape.cutoff, analog=True), frequencies)[1]
    lags = np.array([0, 1, 2.5, 7])
    expected = np.trapezoid(np.cos(np.outer(lags, frequencies)) * np.abs(response) ** 2)
    np.testing.assert_allclose(shape.correlation(lags), expected / expected[0], atol=1e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from([MOVING_AVERAGE, 1, 2, 4]),
    st.floats(1, 12),
    st.floats(0.01, 0.7),
    st.lists(st.floats(0.3, 5), min_size=2, max_size=12),
)
def test_with_its_whole_memory_whitening_is_exact_at_any_times(order, length, white, gaps):
    shape, clock = Filter(order, length, white), np.cumsum(gaps)
    count = len(clock)
    whitening = Whitening(shape.taps(clock, count), (np.arange(count),), np.zeros(count), 1.0)
    matrix, covariance = whitening.apply(np.eye(count)), shape.correlation(clock[:, None] - clock)
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(count), atol=1e-8)
    assert whitening.logdet == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-8)
