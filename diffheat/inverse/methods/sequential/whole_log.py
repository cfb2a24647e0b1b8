"""Sequential function specification over a finished log.

The columns of a sweep are the estimate, its change with each nuisance parameter, and its answer to
each of `bands.PROBES` draws of unit noise.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError, SolverError
from diffheat.inverse.methods.base import Task
from diffheat.inverse.methods.sequential.linear import sweep
from diffheat.inverse.methods.sequential.nonlinear import Stepwise, in_physical_units
from diffheat.inverse.methods.sequential.window import Specification, hold_weights
from diffheat.inverse.objective import state_space
from diffheat.inverse.uncertainty import bands

# Noise that is magnified so many times leaves nothing of an estimate.
_RUNAWAY = 1e9
# An estimate is little but noise if its variance is this fraction of its mean square.
_MOSTLY_NOISE = 0.5


class SweptEstimate(NamedTuple):
    """In the histories' own units. The `variance` is that due to unit noise.

    The `shifts` are those by each nuisance parameter, and then by each probe of that noise.
    """

    values: Float[np.ndarray, "times inputs"]
    variance: Float[np.ndarray, "times inputs"]
    shifts: Float[np.ndarray, "times inputs nuisances+probes"]
    degrees_of_freedom: float
    is_mostly_noise: bool


def _grows(found: Float[np.ndarray, "steps inputs columns"]) -> bool:
    """Whether the answers to noise run away from what they are in the first quarter."""
    noises = np.abs(found[:, :, -bands.PROBES :])
    largest = noises.max(axis=(0, 2))
    early = noises[: max(len(found) // 4, 1)].max(axis=(0, 2))
    return not np.all((largest <= _RUNAWAY * early) | (early == 0))


class Sweeps:
    """One log, for windows of any length.

    The sweep of its linearised model gives a linear problem's estimate, and every problem's
    errors. A nonlinear problem's estimate is followed step by step.
    """

    def __init__(self, task: Task, run: int, specification: Specification, noise: float) -> None:
        self._progress = task.progress
        self._run = run
        self._specification = specification
        self._noise = noise
        self._misfit = in_physical_units(task.misfit)
        self._record = task.misfit.records[run]
        self.blocks = state_space.histories_of(task.misfit, run)
        self.columns = state_space.columns_of(self.blocks)
        self.is_linear = state_space.is_time_invariant(task.misfit, run)
        self.times = np.asarray(self._record.times)
        self.unsettled = 0
        self._followed_length = 0
        self._x = np.concatenate([block.values(task.start).ravel() for block in task.misfit.blocks])
        guess = np.hstack([self._x[b.span].reshape(len(self.times), -1) for b in self.blocks])
        self._first = guess[0]
        if self.is_linear:
            self._linearise(guess)

    def _linearise(self, values: Float[np.ndarray, "times inputs"]) -> None:
        """Find the state space about these histories, and the data that its sweeps fit."""
        misfit = self._misfit
        self._values = values
        # The histories themselves, and then a unit rise of each.
        inputs = np.zeros((*values.shape, 1 + len(self.blocks)))
        inputs[:, :, 0] = values
        for index, (block, columns) in enumerate(zip(self.blocks, self.columns, strict=True)):
            self._x[block.span] = values[:, columns].ravel()
            inputs[:, columns, 1 + index] = 1
        self._model, response = state_space.linearise(misfit, self._x, inputs, run=self._run)
        residuals = misfit.residuals_of(misfit.solutions(self._x))
        by_nuisance = misfit.derivatives(self._x, np.zeros((misfit.size, 0)))[1]
        data = -misfit.by_record(np.column_stack([residuals, by_nuisance]))[self._run]
        self._step_responses = np.asarray(response)[:, :, 1:]
        data[:, :, 0] += np.asarray(response)[:, :, 0]
        if not np.isfinite(data).all():
            raise SolverError(
                "The model cannot be solved along the estimate. Give more future_steps."
            )
        data = np.concatenate([data, bands.noise_probes(data.shape[:2])], axis=2)
        self._data = data * self._record.fitted[:, :, None]

    def _at_samples(
        self, values: Float[np.ndarray, "steps ..."], centred: bool = True
    ) -> Float[np.ndarray, "times ..."]:
        """Between the middles of the intervals; or else that of the interval before."""
        padded = np.concatenate([values[:1], values, values[-1:]])
        widths = np.pad(np.diff(self.times), 1, "edge")
        fraction = widths[:-1] / (widths[:-1] + widths[1:]) if centred else 0.0
        return padded[:-1] + (np.diff(padded, axis=0).T * fraction).T

    def follow(self, length: int) -> None:
        """Estimate step by step, and linearise along that estimate."""
        if self.is_linear or length == self._followed_length:
            return
        specification = self._specification.with_length(length)
        stepwise = Stepwise(self._misfit, self._run, specification, self._first, self._noise)
        beyond = self.times[-1] + np.diff(self.times)[-1] * np.arange(1, length)
        times = np.append(self.times, beyond)
        readings = np.where(self._record.fitted, self._record.measured, np.nan)
        readings = np.pad(readings, ((0, length), (0, 0)), constant_values=np.nan)
        misfit = jax.device_put(self._misfit)
        steps = len(self.times) - 1
        found = []
        for k in range(steps):
            self._progress(f"Stepping with a window of {length}", k / steps)
            end = k + length + 1
            found.append(stepwise.advance(misfit, times[k:end], readings[k + 1 : end])[0])
        self._followed = np.array(found)
        self._followed_length = length
        self.unsettled = stepwise.unsettled
        self._linearise(self._at_samples(self._followed))

    def _sweep(
        self, length: int, columns: slice = slice(None)
    ) -> tuple[
        Float[np.ndarray, "steps inputs columns"], Float[np.ndarray, "steps sensors columns"]
    ]:
        window, degree = self._specification.with_length(length)
        hold = np.zeros_like(self._values)
        if not self.is_linear:
            hold = hold_weights(window, np.roll(self._values, 1, 0), self._first, self._noise)
        data = self._data[:, :, columns]
        return jax.device_get(sweep(self._model, data, self._first, hold, window, degree))

    def squares(self, length: int) -> float:
        """|residuals|², up to the windows that run past the end, and scaled to all readings."""
        modelled = self._sweep(length, slice(1))[1]
        fitted = self._record.fitted[1:]
        kept = fitted & (np.arange(len(fitted)) <= len(fitted) - length)[:, None]
        with np.errstate(all="ignore"):
            mean = np.sum((modelled[:, :, 0] - self._data[1:, :, 0])[kept] ** 2) / kept.sum()
            return float(np.nan_to_num(mean * self._record.fitted.sum(), nan=np.inf))

    def answers(self, length: int) -> Float[np.ndarray, "steps inputs columns"]:
        """The sweep of the linearised model."""
        return self._sweep(length)[0]

    def estimate(self, length: int, centred: bool) -> SweptEstimate:
        self.follow(length)
        found, modelled = self._sweep(length)
        if not np.all(np.abs(modelled[:, :, -bands.PROBES :]) < _RUNAWAY) or _grows(found):
            raise InputError(
                f"With future_steps = {length} the method 'sequential' is unstable here: its "
                "estimate grows without bound. Give more future_steps, or leave it out."
            )
        if self.is_linear and self._misfit.nuisances:  # their effects depend on the estimate
            self._linearise(self._at_samples(found[:, :, 0]))
            found = self.answers(length)
        if not self.is_linear:
            found = np.concatenate([self._followed[:, :, None], found[:, :, 1:]], axis=2)
        found = self._at_samples(found, centred)
        values = found[:, :, 0]
        variance = bands.probed_variance(found[:, :, -bands.PROBES :], length)
        noisy = self._noise**2 * variance.mean(0) > _MOSTLY_NOISE * np.mean(values**2, 0)
        # Hutchinson's estimate of the trace of d(modelled) / d(measured).
        trace = np.sum((modelled * self._data[1:])[:, :, -bands.PROBES :]) / bands.PROBES
        return SweptEstimate(values, variance, found[:, :, 1:], float(trace), bool(noisy.any()))

    def step_responses(self) -> dict[str, Float[np.ndarray, "readings"]]:
        """As `Outcome` has them."""
        found = {}
        for index, block in enumerate(self.blocks):
            found[block.path] = np.zeros(len(self._misfit.fitted))
            own_rows = self._misfit.by_record(found[block.path])[self._run]
            own_rows[:] = self._step_responses[:, :, index]
        return found
