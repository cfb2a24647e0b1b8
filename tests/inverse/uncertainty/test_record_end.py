"""The end of a history earns a warning only if something that is quoted lies there."""

import numpy as np
import pytest

from diffheat.inverse.uncertainty.record_end import end_warnings

TIMES = np.linspace(0, 100, 201)
WOBBLE = 0.02 * np.random.default_rng(0).standard_normal(201)


def pulse(centre):
    return np.exp(-(((TIMES - centre) / 4) ** 2))


def warned(value, since=96, is_temperature=False):
    value = (value + WOBBLE)[:, None]
    return end_warnings("q", TIMES, value, 0.02 + 0 * value, since <= TIMES, is_temperature)


@pytest.mark.parametrize("value", [pulse(40), -pulse(40), 1.0 * (TIMES > 10), 0 * TIMES])
def test_a_pulse_that_is_over_or_a_plateau_costs_nothing(value):
    assert warned(value) == []


@pytest.mark.parametrize(
    ("value", "since", "words"),
    [
        (pulse(40) + 2 * pulse(98), 96, "peak may be higher"),
        (-(np.minimum(TIMES, 96) ** 2) / 1e4, 96, "peak may be higher"),
        (pulse(40) + 0.8 * pulse(98), 96, "of its integral"),
        (pulse(20), 60, "40% of the record"),
    ],
)
def test_the_warning_says_what_lies_there(value, since, words):
    (warning,) = warned(value, since)
    assert f"end of the record, from {since} s on" in warning
    assert words in warning


def test_a_temperature_counts_from_its_first_value():
    assert warned(900 - 50 * pulse(40), 85, is_temperature=True) == []
    assert "still growing" in warned(900 - 50 * pulse(99), is_temperature=True)[0]
