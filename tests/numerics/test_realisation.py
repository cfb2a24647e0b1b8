"""State spaces from impulse responses."""

import numpy as np
import pytest

from diffheat.numerics.realisation import convolved, realised

STEPS = np.arange(1, 1501)


def impulse_response(found, count):
    states, response = found.input, []
    for _ in range(count):
        response.append(found.output @ states)
        states = found.transition @ states
    return np.array(response)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_a_level_and_an_oscillation_are_followed(seed):
    shapes = [STEPS**-0.5, 1 - np.exp(-STEPS / 40), np.exp(-STEPS / 200) * np.sin(STEPS / 9)]
    mixing = np.random.default_rng(seed).normal(size=(3, 2, 2)) * [[1e-6], [1e3]]
    response = np.tensordot(np.transpose(shapes), mixing, 1)
    error = impulse_response(realised(response), len(STEPS)) - response
    assert np.all(np.linalg.norm(error, axis=0) < 5e-3 * np.linalg.norm(response, axis=0))


def test_echoes_that_no_few_states_hold_are_refused():
    assert realised((0.9 ** (STEPS // 400) * (STEPS % 400 == 0))[:, None, None]) is None


def test_the_convolution_is_numpys():
    kernel, series = np.random.default_rng(0).normal(size=(2, 64))
    found = convolved(kernel[:, None, None], series[:, None, None]).ravel()
    np.testing.assert_allclose(found, np.convolve(kernel, series)[:64], atol=1e-12)
