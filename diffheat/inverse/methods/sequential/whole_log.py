"""Sequential function specification over a finished log."""

from typing import Any

import jax
import numpy as np

from diffheat.errors import InputError, SolverError
from diffheat.inverse.methods.base import Task
from diffheat.inverse.methods.sequential.linear import sweep
from diffheat.inverse.methods.sequential.nonlinear import (
    Plan,
    Stepwise,
    hold_weights,
    in_physical_units,
)
from diffheat.inverse.objective import state_space
from diffheat.inverse.uncertainty import bands

# Noise that is magnified so many times leaves nothing of an estimate.
_RUNAWAY = 1e9


def _grows(found: np.ndarray) -> bool:
    noises = np.abs(found[:, :, -bands.PROBES :]).max(axis=(0, 2))
    early = np.abs(found[: max(len(found) // 4, 1), :, -bands.PROBES :]).max(axis=(0, 2))
    return not np.all((noises <= _RUNAWAY * early) | (early == 0))


class Sweeps:
    """One log, for windows of any length.

    The sweep of its linearised model gives a linear problem's estimate, and every problem's
    errors. A nonlinear problem's estimate is followed step by step.
    """

    def __init__(self, task: Task, run: int, plan: Plan, noise: float) -> None:
        self._plan, self._task, self._run, self._noise = plan, task, run, noise
        self._misfit, self.blocks = (
            in_physical_units(task.misfit),
            state_space.histories_of(task.misfit, run),
        )
        self._record, self.linear = (
            task.misfit.records[run],
            state_space.is_time_invariant(task.misfit, run),
        )
        self.times, self.unstable = np.asarray(self._record.times), False
        ends = np.cumsum([0, *(block.size // block.shape[0] for block in self.blocks)])
        self.columns = [slice(*ends[index : index + 2]) for index in range(len(self.blocks))]
        self._x = np.concatenate([block.values(task.start).ravel() for block in task.misfit.blocks])
        guess = np.hstack([self._x[b.span].reshape(len(self.times), -1) for b in self.blocks])
        self._first, self._followed = guess[0], 0
        self.unsettled = 0
        if self.linear:
            self._linearise(guess)

    def _linearise(self, values: np.ndarray) -> None:
        misfit, self._values = self._misfit, values
        inputs = np.zeros((*values.shape, 1 + len(self.blocks)))
        inputs[:, :, 0] = values
        for index, (block, columns) in enumerate(zip(self.blocks, self.columns, strict=True)):
            self._x[block.span], inputs[:, columns, 1 + index] = values[:, columns].ravel(), 1
        self._model, response = state_space.linearise(misfit, self._x, inputs, self._run)
        residuals = misfit.residuals_of(misfit.solutions(self._x))
        by_nuisance = misfit.derivatives(self._x, np.zeros((misfit.size, 0)))[1]
        data = -misfit.by_record(np.column_stack([residuals, by_nuisance]))[self._run]
        self._steps = np.asarray(response)[:, :, 1:]
        data[:, :, 0] += np.asarray(response)[:, :, 0]
        if not np.isfinite(data).all():
            raise SolverError(
                "The model cannot be solved along the estimate. Give more future_steps."
            )
        data = np.concatenate([data, bands.noise_probes(data.shape[:2])], axis=2)
        self._data = data * self._record.fitted[:, :, None]

    def _at_samples(self, values: np.ndarray, centred: bool = True) -> np.ndarray:
        """From a row an interval to a row a sample."""
        padded = np.concatenate([values[:1], values, values[-1:]])
        widths = np.pad(np.diff(self.times), 1, "edge")
        share = widths[:-1] / (widths[:-1] + widths[1:]) * centred
        return padded[:-1] + (np.diff(padded, axis=0).T * share).T

    def _with_length(self, length: int) -> Plan:
        return self._plan._replace(window=self._plan.window._replace(length=length))

    def follow(self, length: int) -> None:
        """Estimate step by step, and linearise along that estimate."""
        if self.linear or length == self._followed:
            return
        plan, count = self._with_length(length), len(self.times) - 1
        stepwise, found = Stepwise(self._misfit, self._run, plan, self._first, self._noise), []
        times = np.append(
            self.times, self.times[-1] + np.diff(self.times)[-1] * np.arange(1, length)
        )
        readings = np.where(self._record.fitted, self._record.measured, np.nan)
        readings = np.pad(readings, ((0, length), (0, 0)), constant_values=np.nan)
        misfit = jax.device_put(self._misfit)
        for k in range(count):
            self._task.progress(f"Stepping with a window of {length}", k / count)
            window = times[k : k + length + 1], readings[k + 1 : k + length + 1]
            found.append(stepwise.advance(misfit, *window)[0])
        self._intervals, self._followed = np.array(found), length
        self.unsettled = stepwise.unsettled
        self._linearise(self._at_samples(self._intervals))

    def _sweep(self, length: int, columns: slice = slice(None)) -> Any:
        window, degree = self._with_length(length)
        hold = np.zeros_like(self._values)
        if not self.linear:
            hold = hold_weights(window, np.roll(self._values, 1, 0), self._first, self._noise)
        data = self._data[:, :, columns]
        return jax.device_get(sweep(self._model, data, self._first, hold, window, degree))

    def squares(self, length: int) -> float:
        """|residuals|², up to the windows that run past the end, and scaled to all readings."""
        modelled, fitted = self._sweep(length, slice(1))[1], self._record.fitted[1:]
        kept = fitted & (np.arange(len(fitted)) <= len(fitted) - length)[:, None]
        with np.errstate(all="ignore"):
            mean = np.sum((modelled[:, :, 0] - self._data[1:, :, 0])[kept] ** 2) / kept.sum()
            return float(np.nan_to_num(mean * self._record.fitted.sum(), nan=np.inf))

    def answers(self, length: int) -> np.ndarray:
        """The linearised estimate, its shifts, and its answers to the probes: (intervals, w, c)."""
        return self._sweep(length)[0]

    def estimate(
        self, length: int, centred: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Values at the samples, their variance for unit noise, shifts, and the freedom used."""
        self.follow(length)
        found, modelled = self._sweep(length)
        if not np.all(np.abs(modelled[:, :, -bands.PROBES :]) < _RUNAWAY) or _grows(found):
            raise InputError(
                f"With future_steps = {length} the method 'sequential' is unstable here: its "
                "estimate grows without bound. Give more future_steps, or leave it out."
            )
        if self.linear and self._misfit.nuisances:  # their effects depend on the estimate
            self._linearise(self._at_samples(found[:, :, 0]))
            found = self.answers(length)
        if not self.linear:
            found = np.concatenate([self._intervals[:, :, None], found[:, :, 1:]], axis=2)
        found = self._at_samples(found, centred)
        spread = bands.probed_variance(found[:, :, -bands.PROBES :], length)
        self.unstable = bool(
            np.any(self._noise**2 * spread.mean(0) > 0.5 * np.mean(found[:, :, 0] ** 2, 0))
        )
        used = np.sum((modelled * self._data[1:])[:, :, -bands.PROBES :]) / bands.PROBES
        return found[:, :, 0], spread, found[:, :, 1 : -bands.PROBES], float(used)

    def responses(self) -> dict[str, np.ndarray]:
        found = {}
        for index, block in enumerate(self.blocks):
            found[block.path] = np.zeros(len(self._misfit.fitted))
            self._misfit.by_record(found[block.path])[self._run][:] = self._steps[:, :, index]
        return found
