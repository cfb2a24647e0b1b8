"""What the classical methods share in reporting an unknown function."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import Outcome
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.parameters import Block
from diffheat.inverse.uncertainty.identifiability import response_delay

PROBES = 48
"""Draws of noise for a variance, which then has a relative error of √(2 / 48) before pooling."""
_MANY_DRAWS = 128
_FEW_DRAWS = 32
_LONG_LOG = 20_000
NOISE_ONLY = (
    "The band of this method shows the effect of the noise only. It leaves out the method's "
    "smoothing, which rounds off peaks and jumps and can leave a drift in the residuals even "
    "if the model is right. The default method's band allows for its smoothing."
)
# A value is kept off a bound by half its standard error, but by no more than these fractions of
# the function's peak and of the range between the bounds, and by at least the last of its size.
_MARGIN_OF_PEAK = 1e-3
_MARGIN_OF_RANGE = 0.01
_LEAST_MARGIN = 1e-9
# With this variance of its logarithm, a value's 95% band already spans five powers of ten.
_LARGEST_LOG_VARIANCE = 9.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Anchored(Outcome):
    """The outcome of a method whose answer depends on the `guess`, which a second run needs."""

    guess: Float[np.ndarray, "size"]


def draw_count(misfit: Misfit) -> int:
    """A standard error from n draws is off by about 1 / √(2n). A long log affords fewer."""
    return _MANY_DRAWS if len(misfit.fitted) + misfit.size <= _LONG_LOG else _FEW_DRAWS


def unit_rises(misfit: Misfit) -> Float[np.ndarray, "size blocks"]:
    """A column for each unknown, which raises all of it by 1."""
    return np.repeat(np.eye(len(misfit.blocks)), [block.size for block in misfit.blocks], axis=0)


def responses_to_steps(
    misfit: Misfit, by_block: Float[np.ndarray, "readings blocks"]
) -> dict[str, Float[np.ndarray, "readings"]]:
    """`Outcome.step_responses`, from the derivatives along `unit_rises`."""
    return {block.path: by_block[:, i] for i, block in enumerate(misfit.blocks) if block.of}


def history_delay(misfit: Misfit, block: Block, response: Float[np.ndarray, "readings"]) -> float:
    """How long the fitted sensors take to feel a history, in s."""
    fitted = np.any(misfit.records[block.run].fitted, axis=0)
    return response_delay(block.axis, misfit.by_record(response)[block.run][:, fitted])


def end_variance(
    misfit: Misfit,
    x: Float[np.ndarray, "size"],
    responses: Mapping[str, Float[np.ndarray, "readings"]],
    unseen: float | None = None,
) -> Float[np.ndarray, "size"]:
    """The variance to add where a history ends.

    The noise hardly reaches the last stretch, because the readings do not. There the history is
    taken to stray from its last determined value as far as it does elsewhere in the same time.
    The stretch is `unseen` seconds long, or by default twice the sensors' delay.
    """
    variance = np.zeros(misfit.size)
    for block in (block for block in misfit.functions if block.is_history):
        times = block.axis
        u = x[block.span].reshape(block.length, block.width)
        own = variance[block.span].reshape(block.length, block.width)  # a view
        span = 2 * history_delay(misfit, block, responses[block.path]) if unseen is None else unseen
        count = int(np.clip(np.sum(times >= times[-1] - span), 1, len(times) // 2))
        kept = u[:-count]
        lag = min(count, len(kept) - 1)
        strayed = np.mean((kept[lag:] - kept[:-lag]) ** 2, axis=0)
        ramp = np.arange(1, count + 1)[:, None] / count
        own[-count:] = ramp**2 * ((u[-count:] - kept[-1]) ** 2 + ramp**2 * strayed)
    return variance


def standard_normals(misfit: Misfit, rows: int) -> Float[np.ndarray, "rows draws"]:
    return np.random.default_rng(0).standard_normal((rows, draw_count(misfit)))


def with_end(
    draws: Float[np.ndarray, "size draws"], end: Float[np.ndarray, "size"]
) -> Float[np.ndarray, "size draws"]:
    """With the `end_variance`. That stretch strays as a whole."""
    return draws + np.sqrt(end)[:, None] * (-1) ** np.arange(draws.shape[1])


def sharpness_warnings(misfit: Misfit) -> tuple[str, ...]:
    return tuple(
        f"Only the method 'kalman' keeps jumps sharp, so sharp has no effect on {block.path}."
        for block in misfit.functions
        if block.sharp
    )


def noise_probes(shape: tuple[int, ...], count: int = PROBES) -> Float[np.ndarray, "*shape probes"]:
    """Draws of ±1 on a last axis. A linear method's answers to them show what noise does."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (*shape, count))


def probed_variance(
    answers: Float[np.ndarray, "samples *width probes"], reach: int
) -> Float[np.ndarray, "samples *width"]:
    """The variance of answers to `noise_probes`, pooled over `reach` samples each way."""
    squares = np.mean(answers**2, axis=-1)
    window = np.ones(2 * reach + 1)
    kept = slice(reach, reach + len(squares))
    pooled = np.apply_along_axis(lambda one: np.convolve(one, window)[kept], 0, squares)
    return (pooled.T / np.convolve(np.ones(len(squares)), window)[kept]).T


def to_coordinates(
    block: Block,
    values: Float[np.ndarray, "size"],
    variance: Float[np.ndarray, "size"],
    shifts: Float[np.ndarray, "size k"],
) -> tuple[Float[np.ndarray, "size"], Float[np.ndarray, "size"], Float[np.ndarray, "size k"]]:
    """From a block's physical values to its coordinates, with their variance and their `shifts`.

    Those are small changes, such as the sensitivities to the nuisance parameters.
    """
    scale = block.scale
    low, high = scale.bounds
    # No coordinate lies on a bound, and the band of one too near it would be boundless.
    margin = np.minimum(np.sqrt(variance) / 2, _MARGIN_OF_PEAK * np.abs(values).max())
    margin = np.minimum(margin + _LEAST_MARGIN * scale.size, _MARGIN_OF_RANGE * (high - low))
    u = scale.coordinate(np.clip(values, low + margin, high - margin))
    slope = scale.slope(u)
    variance = variance / slope**2
    if not scale.is_linear:
        variance = np.minimum(variance, _LARGEST_LOG_VARIANCE)
    return u, variance, shifts / slope[:, None]
