"""What the classical methods share in reporting an unknown function."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from diffheat.inverse.methods.base import Outcome
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.uncertainty.identifiability import delay

PROBES = 48
NOISE_ONLY = (
    "The band of this method shows the effect of the noise only. It leaves out the method's "
    "smoothing, which rounds off peaks and jumps and can leave a drift in the residuals even "
    "if the model is right. The default method's band allows for its smoothing."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Anchored(Outcome):
    """The outcome of a method whose answer depends on the `guess`, which a second run needs."""

    guess: np.ndarray


def shares(axis: np.ndarray) -> np.ndarray:
    """The length that each point stands for in the trapezoidal rule."""
    return np.convolve(np.diff(axis), [0.5, 0.5])


def unit_rises(misfit: Misfit) -> np.ndarray:
    """A column for each unknown, which raises all of it by 1; shape (size, blocks)."""
    return np.repeat(np.eye(len(misfit.blocks)), [block.size for block in misfit.blocks], axis=0)


def responses_to_steps(misfit: Misfit, by_block: np.ndarray) -> dict[str, np.ndarray]:
    """`Outcome.step_responses`, from the derivatives along `unit_rises`."""
    return {block.path: by_block[:, i] for i, block in enumerate(misfit.blocks) if block.of}


def history_delay(misfit: Misfit, block: Block, response: np.ndarray) -> float:
    """How long the fitted sensors take to feel a history, in s."""
    fitted = np.any(misfit.records[block.run].fitted, axis=0)
    return delay(block.points[0], misfit.by_record(response)[block.run][:, fitted])


def end_variance(
    misfit: Misfit, x: np.ndarray, responses: Mapping[str, np.ndarray], unseen: float | None = None
) -> np.ndarray:
    """The variance to add where a history ends, shape (size,).

    The noise hardly reaches the last stretch, because the readings do not. There the history is
    taken to stray from its last determined value as far as it does elsewhere in the same time.
    The stretch is `unseen` seconds long, or by default twice the sensors' delay.
    """
    variance = np.zeros(misfit.size)
    for block in (block for block in misfit.functions if block.is_history):
        times = np.asarray(block.points[0])
        u, own = (vector[block.span].reshape(len(times), -1) for vector in (x, variance))
        span = 2 * history_delay(misfit, block, responses[block.path]) if unseen is None else unseen
        count = int(np.clip(np.sum(times >= times[-1] - span), 1, len(times) // 2))
        kept = u[:-count]
        lag = min(count, len(kept) - 1)
        strayed = np.mean((kept[lag:] - kept[:-lag]) ** 2, axis=0)
        ramp = np.arange(1, count + 1)[:, None] / count
        own[-count:] = ramp**2 * ((u[-count:] - kept[-1]) ** 2 + ramp**2 * strayed)
    return variance


def sharpness_warnings(misfit: Misfit) -> tuple[str, ...]:
    return tuple(
        f"Only the method 'kalman' keeps jumps sharp, so sharp has no effect on {block.path}."
        for block in misfit.functions
        if block.sharp
    )


def noise_probes(shape: tuple[int, ...], count: int = PROBES) -> np.ndarray:
    """Draws of ±1 on a last axis. A linear method's answers to them show what noise does."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (*shape, count))


def probed_variance(answers: np.ndarray, reach: int) -> np.ndarray:
    """The variance (samples, ...) of answers to `noise_probes`, pooled over `reach` each way."""
    squares, window = np.mean(answers**2, axis=-1), np.ones(2 * reach + 1)
    kept = slice(reach, reach + len(squares))
    pooled = np.apply_along_axis(lambda one: np.convolve(one, window)[kept], 0, squares)
    return (pooled.T / np.convolve(np.ones(len(squares)), window)[kept]).T


def place(
    block: Block, values: np.ndarray, variance: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's coordinates, their variance and their shifts, from those of its physical values."""
    (low, high), scale = block.scale.bounds, block.scale
    # No coordinate lies on a bound, and the band of one too near it would be boundless.
    margin = np.minimum(np.sqrt(variance) / 2, 1e-3 * np.abs(values).max()) + 1e-9 * scale.size
    margin = np.minimum(margin, (high - low) / 100)
    u = scale.coordinate(np.clip(values, low + margin, high - margin))
    slope = scale.slope(u)
    variance = variance / slope**2
    return u, variance if scale.is_linear else np.minimum(variance, 9.0), shifts / slope[:, None]
