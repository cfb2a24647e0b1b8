"""The filter and smoother of a long, even record, by convolution.

Where nothing changes from sample to sample the gains settle, and away from both ends every result
is then a fixed kernel on the data. One pass over a short record gives all of it: the record's first
rows, its last rows, and unit impulses in the middle go through side by side, as columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.kalman import filter as exact
from diffheat.inverse.methods.kalman.filter import FilterProblem, Smoothed, Walk, Whitened
from diffheat.numerics.arrays import AnyArray
from diffheat.numerics.state_space import StateSpace

Series = Float[np.ndarray, "times channels columns"]

# The rows of the short record. A kernel may reach a quarter of that each way.
_SHORT = 8192
_REACH = _SHORT // 4
# A shorter record does not repay another compilation.
_LEAST_ROWS = 4 * _SHORT
# A kernel has ended where it is this fraction of its peak: the data may be 1e7 times their noise.
_ENDED = 1e-11
# Rows that differ by this fraction are alike. The rounding of a clock leaves about as much.
_ALIKE = 1e-6
# The first rows hold the start of the walk, and may differ.
_OPENING = 2
# The data are transformed in blocks of at least so many rows, and so many times a kernel's length.
_LEAST_BLOCK = 4096
_KERNELS_PER_BLOCK = 8


def is_even(model: StateSpace, taps: Float[np.ndarray, "times sensors taps"]) -> bool:
    """Whether the record is long, and its system and its noise are the same at every sample.

    It must have one input: beside a rough one, it would not show that a stiff one had not settled.
    """
    has_one_input = model.steps.after.shape[2] == 1
    return (
        len(taps) >= _LEAST_ROWS and has_one_input and all(map(_is_constant, [taps, *model.steps]))
    )


def _is_constant(series: AnyArray) -> bool:
    rows = np.asarray(series)[_OPENING:]
    if not rows.size:
        return True
    return bool(np.all(np.ptp(rows, axis=0) <= _ALIKE * np.abs(rows[0]).max()))


class _ShortRun(NamedTuple):
    """A short problem and its disturbances, for the long `inputs`: data, and any disturbances."""

    problem: FilterProblem
    disturbance: Series
    inputs: Series

    @classmethod
    def of(cls, problem: FilterProblem, disturbance: Series | None = None) -> "_ShortRun":
        data = np.asarray(problem.data)
        inputs = data if disturbance is None else np.concatenate([data, disturbance], axis=1)
        impulses = np.zeros((_SHORT, inputs.shape[1], inputs.shape[1]))
        impulses[_SHORT // 2] = np.eye(inputs.shape[1])
        columns = np.concatenate([inputs[:_SHORT], inputs[-_SHORT:], impulses], axis=2)
        readings, known = np.split(columns, [data.shape[1]], axis=1)
        model, walk, taps, _ = problem
        steps, observed, level, slope, taps = jax.tree.map(
            lambda rows: np.asarray(rows)[:_SHORT],
            (model.steps, model.observed, walk.level, walk.slope, taps),
        )
        model = model._replace(steps=steps, observed=observed)
        return cls(
            FilterProblem(model, Walk(level, slope, walk.mixing), taps, readings), known, inputs
        )

    def reach(self, results: Sequence[AnyArray]) -> int | None:
        """How many rows the kernels of the `results` reach each way; None if they do not end."""
        kernels = np.concatenate([self._kernel(one) for one in results], axis=1)
        # Its middle is left out. Under a stiff prior the rest is tiny, and yet goes on for ever.
        sizes = np.abs(kernels) * (np.arange(_SHORT) != _SHORT // 2)[:, None, None]
        felt = np.any(~(sizes <= _ENDED * sizes.max(axis=0)), axis=(1, 2))
        reach = int(np.abs(np.flatnonzero(felt) - _SHORT // 2).max(initial=0))
        return reach if reach < _REACH else None

    def _kernel(self, result: AnyArray) -> Float[np.ndarray, "rows outputs inputs"]:
        return _by_row(result)[:, :, 2 * self.inputs.shape[2] :]

    def extended(self, results: Sequence[AnyArray], reach: int) -> list[Series]:
        """Results of the short record, as those of the long one."""
        half, columns = _SHORT // 2, self.inputs.shape[2]
        short = np.concatenate([_by_row(one) for one in results], axis=1)
        kernel = self._kernel(short)[half - reach : half + reach + 1]
        found = np.empty((len(self.inputs), short.shape[1], columns))
        found[:half] = short[:half, :, :columns]
        _convolve(kernel, self.inputs[half - reach : reach - half], found[half:-half])
        found[-half:] = short[half:, :, columns : 2 * columns]
        return np.split(found, np.cumsum([_by_row(one).shape[1] for one in results[:-1]]), axis=1)

    def held(self, result: AnyArray) -> Float[np.ndarray, "times inputs"]:
        """A result that does not depend on the data, and stands still between the ends."""
        counts = np.ones(_SHORT, int)
        counts[_SHORT // 2] += len(self.inputs) - _SHORT
        return np.repeat(result, counts, axis=0)

    def whitened(self, short: Whitened, data: Series) -> Whitened:
        """`data` are those of `short`, `extended`."""
        # An impulse's first innovations are 1 / √S, for their settled variances S.
        first = np.diagonal(self._kernel(short.data)[_SHORT // 2])
        each = -2 * np.log(first[np.asarray(self.problem.model.observed)[-1]]).sum()
        logdet = short.logdet + each * (len(data) - _SHORT)
        return Whitened(data.reshape(-1, data.shape[2]), logdet)


def _by_row(result: AnyArray) -> Series:
    return np.asarray(result).reshape(_SHORT, -1, result.shape[-1])


def _convolve(
    kernel: Float[np.ndarray, "lags outputs inputs"], series: Series, out: Series
) -> None:
    """Fill `out` with the rows that the whole kernel covers, by overlap-save."""
    length = max(_LEAST_BLOCK, 1 << (_KERNELS_PER_BLOCK * len(kernel)).bit_length())
    hop = length - len(kernel) + 1
    gains = np.fft.rfft(kernel.T, length)
    for start in range(0, len(out), hop):
        spectra = np.fft.rfft(np.ascontiguousarray(series[start : start + length].T), length)
        mixed = sum(
            own[:, None] * gain for own, gain in zip(spectra.swapaxes(0, 1), gains, strict=True)
        )
        out[start : start + hop] = np.fft.irfft(mixed, length)[:, :, -hop:].T[: len(out) - start]


def _has_even_walk(problem: FilterProblem) -> bool:
    return _is_constant(problem.walk.level) and _is_constant(problem.walk.slope)


def settles(problem: FilterProblem) -> bool:
    """Whether `whiten` has a result. This and the rest are for a problem that `is_even`."""
    run = _ShortRun.of(problem)
    return _has_even_walk(problem) and run.reach([exact.whiten(run.problem).data]) is not None


def whiten(problem: FilterProblem) -> Whitened | None:
    """As that of `filter.py`, or None if the gains do not settle in time. So are the next two."""
    if not _has_even_walk(problem):
        return None
    run = _ShortRun.of(problem)
    short = jax.device_get(exact.whiten(run.problem))
    if (reach := run.reach([short.data])) is None:
        return None
    return run.whitened(short, *run.extended([short.data], reach))


def smooth(problem: FilterProblem) -> tuple[Whitened, Smoothed] | None:
    if not _has_even_walk(problem):
        return None
    run = _ShortRun.of(problem)
    white, short = jax.device_get(exact.smooth(run.problem))
    results = white.data, short.mean, short.disturbance
    if (reach := run.reach(results)) is None:
        return None
    data, mean, disturbance = run.extended(results, reach)
    return run.whitened(white, data), Smoothed(
        mean=mean,
        variance=run.held(short.variance),
        disturbance=disturbance,
        leverage=run.held(short.leverage),
    )


def smooth_from(problem: FilterProblem, disturbance: Series) -> tuple[Whitened, Series] | None:
    if not _has_even_walk(problem):
        return None
    run = _ShortRun.of(problem, disturbance)
    white, mean = jax.device_get(exact.smooth_from(run.problem, run.disturbance))
    if (reach := run.reach([white.data, mean])) is None:
        return None
    data, long_mean = run.extended([white.data, mean], reach)
    return run.whitened(white, data), long_mean
