"""A state space from its impulse response, by the singular vectors of the Hankel matrix.

That matrix is never formed: its products are convolutions, and a few random ones find its range.

S. Y. Kung, "A new identification and model reduction algorithm via singular value decomposition",
12th Asilomar Conference (1978). N. Halko, P. G. Martinsson and J. A. Tropp, "Finding structure
with randomness", SIAM Review 53 (2011), 217-288.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Each size is compiled, and a filter costs its cube.
_SIZES = (16, 24, 32, 48, 64, 96)
_OVERSAMPLING = 8
# The error allowed in each output's response to an impulse and to a step, over its norm.
_TOLERANCE = 2e-3
# A state whose singular value is under this fraction of the largest is rounding, and is left idle.
_IDLE = 1e-9


class Realisation(NamedTuple):
    """A, B and C, whose impulse response is C Aᵏ B."""

    transition: Float[np.ndarray, "states states"]
    input: Float[np.ndarray, "states inputs"]
    output: Float[np.ndarray, "outputs states"]


def convolved(
    kernel: Float[np.ndarray, "times outputs inputs"], series: Float[np.ndarray, "n inputs columns"]
) -> Float[np.ndarray, "times outputs columns"]:
    """Σ kernel[k - j] series[j], for each k of the kernel."""
    length = 1 << (len(kernel) + len(series)).bit_length()
    product = np.fft.rfft(kernel, length, axis=0) @ np.fft.rfft(series, length, axis=0)
    return np.fft.irfft(product, length, axis=0)[: len(kernel)]


def realised(response: Float[np.ndarray, "times outputs inputs"]) -> Realisation | None:
    """The smallest of a few sizes that follows the `response`; None if none does."""
    by_input = np.linalg.norm(response, axis=(0, 1)) + np.finfo(float).tiny
    by_output = np.linalg.norm(response / by_input, axis=(0, 2))[:, None]
    scaled = response / by_input / np.where(by_output > 0, by_output, 1)
    for size in (size for size in _SIZES if 2 * (size + _OVERSAMPLING) < len(response)):
        found = _of_size(scaled, size)
        if _follows(found, scaled):
            return Realisation(found.transition, found.input * by_input, found.output * by_output)
    return None


def _of_size(response: Float[np.ndarray, "times outputs inputs"], size: int) -> Realisation:
    times, outputs, inputs = response.shape

    def hankel(kernel: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A kernel's Hankel matrix, of the width that suits the `columns`, times those."""
        blocks = columns.reshape(-1, kernel.shape[2], columns.shape[1])
        return convolved(kernel, blocks[::-1])[len(blocks) - 1 :].reshape(-1, columns.shape[1])

    transposed = response.swapaxes(1, 2)
    probes = np.random.default_rng(0).standard_normal((times // 2 * inputs, size + _OVERSAMPLING))
    left = np.linalg.qr(hankel(response, probes))[0]
    left = np.linalg.qr(hankel(response, np.linalg.qr(hankel(transposed, left))[0]))[0]
    right, values, rotation = np.linalg.svd(hankel(transposed, left), full_matrices=False)
    is_used = values[:size] > _IDLE * values[0]
    observability = left @ rotation[:size].T * is_used
    transition = np.linalg.lstsq(observability[:-outputs], observability[outputs:])[0]
    entering = (right[:inputs, :size] * values[:size] * is_used).T
    return Realisation(transition, entering, observability[:outputs])


def _follows(found: Realisation, response: Float[np.ndarray, "times outputs inputs"]) -> bool:
    states, power = found.input[None], found.transition
    with np.errstate(all="ignore"):
        while len(states) < len(response):
            states, power = np.concatenate([states, power @ states]), power @ power
        error = found.output @ states[: len(response)] - response
        return all(
            np.all(
                np.linalg.norm(one, axis=(0, 2))
                <= _TOLERANCE * np.linalg.norm(whole, axis=(0, 2)) + _IDLE
            )
            for one, whole in [(error, response), (error.cumsum(0), response.cumsum(0))]
        )
