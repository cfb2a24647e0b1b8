"""Sequential function specification on the full model, by Gauss-Newton steps in every window."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffheat.errors import SolverError
from diffheat.inverse.methods.sequential.window import (
    Specification,
    extrapolation,
    hold_weights,
    least_hold,
    roughness,
)
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.state_space import (
    histories_of,
    is_time_invariant,
    straight_histories,
)
from diffheat.model.clock import counted_from
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.numerics import adaptive_steps
from diffheat.solvers.base import SteppedState, TimeStepper
from diffheat.solvers.sensors import calibration_of, probes_of

# Gauss-Newton steps in one window. A few are usual.
_ITERATIONS = 30
# They have settled when one moves no reading by more than this fraction of the change in
# temperature so far. That change counts as no less than so many kelvin, since it starts from 0.
_SETTLED = 1e-3
_LEAST_SPAN = 1e-3
# As a fraction of that change: the least noise that holds a bounded input, for exact readings.
_LEAST_NOISE = 1e-4
# A window's arrays are padded to a power of two, and to this at least, so that few are compiled.
_LEAST_ROOM = 32


class PaddedWindow(NamedTuple):
    """A window's first `length` intervals between samples, and then padding.

    Attributes:
        knots: the samples' times and the inputs' breakpoints, from the start of the record.
        samples: the index of each sample among them.
        inputs: on each interval.
        weights: the derivative of those by the inputs of the first.
    """

    knots: Float[Array, "room"]
    samples: Int[Array, "room"]
    inputs: Float[Array, "room inputs"]
    weights: Float[Array, "room"]
    length: int


class Forecast(NamedTuple):
    """A window's readings; and the state and the faces' temperatures after its first interval."""

    readings: Float[Array, "room sensors"]
    state: SteppedState
    surface_temperature: dict[str, Array]


def in_physical_units(misfit: Misfit) -> Misfit:
    """The misfit whose vector holds the values themselves."""
    plain = {"lower": None, "upper": None, "size": 1.0}
    blocks = tuple(replace(block, scale=replace(block.scale, **plain)) for block in misfit.blocks)
    return replace(misfit, blocks=blocks)


def _stepper(
    misfit: Misfit, run: int, window: PaddedWindow
) -> tuple[TimeStepper[Any], Callable[[Float[Array, "inputs"]], Problem]]:
    """The stepper of a run, and a function that gives its problem under constant inputs."""
    record = misfit.records[run]
    assert record.solver is not None and record.times is not None
    blocks = histories_of(misfit, run)
    origin = record.times[0]
    ends = origin + window.knots[jnp.array([0, -1])]

    def under(inputs: Float[Array, "inputs"]) -> Problem:
        given = straight_histories(blocks, ends, jnp.stack([inputs, inputs]))
        return counted_from(origin, misfit.filled(np.ones(misfit.size), np, given=given)[run][0])

    problem = under(window.inputs[0])
    probes = probes_of(problem, record.sensors)
    return record.solver.time_stepper(problem, window.knots, probes), under


@functools.partial(jax.jit, static_argnames="run")
def _initial(misfit: Misfit, window: PaddedWindow, run: int) -> SteppedState:
    return _stepper(misfit, run, window)[0].initial()


@functools.partial(jax.jit, static_argnames="run")
def _look_ahead(
    misfit: Misfit, state: SteppedState, window: PaddedWindow, run: int
) -> tuple[Forecast, Forecast]:
    """The forecast, and its derivative by the first inputs, which are a last axis."""
    record = misfit.records[run]
    stepper, under = _stepper(misfit, run, window)
    from_zero = counted_from(record.times[0], record.problem)

    def forecast(change: Float[Array, "inputs"]) -> tuple[Forecast, Forecast]:
        def interval(
            j: Array, carry: tuple[adaptive_steps.Progress, Forecast]
        ) -> tuple[adaptive_steps.Progress, Forecast]:
            progress, so_far = carry
            local = stepper.with_inputs(under(window.inputs[j] + window.weights[j] * change))
            goal = window.samples[j + 1]
            progress = adaptive_steps.advance(local.step, window.knots, progress, goal)
            seen = local.observe(progress.state)
            after_first = jax.tree.map(
                lambda new, old: jnp.where(j == 0, new, old),
                (progress.state, seen.surface_temperature),
                (so_far.state, so_far.surface_temperature),
            )
            calibration = calibration_of(from_zero, record.sensors, window.knots[goal])
            row = jnp.where(progress.failed, jnp.nan, calibration.reading(seen.temperature))
            return progress, Forecast(so_far.readings.at[j].set(row), *after_first)

        faces = dict.fromkeys(record.problem.body.faces, jnp.zeros(()))
        blank = Forecast(jnp.zeros((len(window.inputs), len(record.sensors))), state, faces)
        start = adaptive_steps.begin(state, stepper.first_memo(), window.knots), blank
        found = jax.lax.fori_loop(0, window.length, interval, start)[1]
        return found, found

    derivative, found = jax.jacfwd(forecast, has_aux=True)(jnp.zeros(window.inputs.shape[1]))
    return found, derivative


class Stepwise:
    """One run's state and last estimates, moved on by one interval at a time.

    `unsettled` counts the windows whose iteration did not converge.
    """

    def __init__(
        self,
        misfit: Misfit,
        run: int,
        specification: Specification,
        first: Float[np.ndarray, "inputs"],
        noise: float,
    ) -> None:
        record = misfit.records[run]
        assert record.solver is not None and record.times is not None
        self.unsettled = 0
        self._run = run
        self._window, self._degree = specification
        self._first = first
        self._noise = noise
        self._is_linear = is_time_invariant(misfit, run)
        self._used = np.any(record.fitted, axis=0)
        self._origin = float(record.times[0])
        self._breakpoints = record.solver.breakpoints(counted_from(self._origin, record.problem))
        self._reads_temperatures = all(sensor.unit == "K" for sensor in record.sensors)
        self._first_readings: np.ndarray | None = None
        self._largest_change = 0.0
        self._state: SteppedState | None = None
        # The last two estimates, newest first; and the middles of their intervals, oldest first.
        self._past = np.stack([first, first])
        self._middles: list[float] = []

    def advance(
        self,
        misfit: Misfit,
        times: Float[np.ndarray, "length+1"],
        readings: Float[np.ndarray, "length sensors"],
    ) -> tuple[Float[np.ndarray, "inputs"], dict[str, float]]:
        """The inputs from `times[0]` to `times[1]`, and the surface temperatures then.

        `readings` are at `times[1:]`, and NaN where they do not count.
        """
        elapsed = times - self._origin
        length = len(readings)
        knots, samples = self._padded_knots(elapsed)
        weights, penalty = self._forms(elapsed)
        weights = np.pad(weights, ((0, len(knots) - len(weights)), (0, 0)))
        q = self._past[0]
        for _ in range(_ITERATIONS):
            inputs = weights @ np.vstack([q, self._past])
            window = PaddedWindow._make((knots, samples, inputs, weights[:, 0], length))
            state = self._state or jax.device_get(_initial(misfit, window, self._run))
            self._state = state
            ahead, derivative = jax.device_get(_look_ahead(misfit, state, window, self._run))
            jacobian = derivative.readings[:length]
            if not (np.isfinite(ahead.readings).all() and np.isfinite(jacobian).all()):
                raise SolverError(
                    f"The estimate went unstable at {times[0]:g} s. Give more future_steps."
                )
            change = self._change(q, jacobian, readings - ahead.readings[:length], penalty)
            q = q + change
            if np.abs(jacobian @ change).max() < _SETTLED * self._span(ahead, length):
                break
        else:
            self.unsettled += 1
        reached = jax.tree.map(lambda at, slope: at + slope @ change, ahead, derivative)
        self._state = reached.state
        self._past = np.stack([q, self._past[0]])
        faces = misfit.records[self._run].problem.body.real_faces
        return q, {face: float(reached.surface_temperature[face]) for face in faces}

    def _span(self, ahead: Forecast, length: int) -> float:
        """The change so far: of the body's temperature, or of readings that are something else."""
        if self._reads_temperatures:
            return float(ahead.state.span) + _LEAST_SPAN
        if self._first_readings is None:
            self._first_readings = np.asarray(ahead.readings[0])
        change = np.abs(ahead.readings[:length] - self._first_readings).max()
        self._largest_change = max(self._largest_change, float(change))
        return self._largest_change + self._noise

    def _padded_knots(
        self, times: Float[np.ndarray, "length+1"]
    ) -> tuple[Float[np.ndarray, "room"], Int[np.ndarray, "room"]]:
        low, high = np.searchsorted(self._breakpoints, times[[0, -1]])
        knots = np.union1d(times, self._breakpoints[low:high])
        samples = np.searchsorted(knots, times)
        room = max(_LEAST_ROOM, 1 << len(knots).bit_length())
        return (
            np.pad(knots, (0, room - len(knots)), "edge"),
            np.pad(samples, (0, room - len(samples)), "edge"),
        )

    def _forms(
        self, times: Float[np.ndarray, "length+1"]
    ) -> tuple[Float[np.ndarray, "length 3"], Float[np.ndarray, "3"]]:
        """Weights on (q[k], q[k-1], q[k-2]): of each interval's inputs, and the penalty's."""
        middles = (times[1:] + times[:-1]) / 2
        step = times[1] - times[0]
        before = self._middles or [middles[0] - 2 * step, middles[0] - step]
        self._middles = [before[1], middles[0]]
        weights = extrapolation(middles, (middles[0], *before[::-1]), self._degree, np)
        values = np.vstack([np.eye(3)[:0:-1], weights])
        at = np.append(before, middles)[:, None]
        forms = roughness(
            [values[2:], values[1:-1], values[:-2]],
            [at[2:], at[1:-1], at[:-2]],
            self._window.penalties,
        )
        return weights, forms.sum(axis=0)[0]

    def _change(
        self,
        q: Float[np.ndarray, "inputs"],
        jacobian: Float[np.ndarray, "length sensors inputs"],
        misses: Float[np.ndarray, "length sensors"],
        penalty: Float[np.ndarray, "3"],
    ) -> Float[np.ndarray, "inputs"]:
        """The Gauss-Newton step. A missing reading confirms the last estimate."""
        assert self._state is not None
        window = self._window
        back = self._past[0] - q
        jacobian = jacobian[:, self._used].reshape(-1, len(q))
        misses = misses[:, self._used].ravel()
        misses = np.where(np.isnan(misses), jacobian @ back, misses)
        normal = jacobian.T @ jacobian
        hold = least_hold(np.diag(normal))
        if not self._is_linear:
            span = float(self._state.span) if self._reads_temperatures else self._largest_change
            noise = max(self._noise, _LEAST_NOISE * span)
            hold += hold_weights(window, self._past[0], self._first, noise)
        right = jacobian.T @ misses + hold * back - penalty @ np.vstack([q, self._past])
        change = np.linalg.solve(normal + np.diag(hold + penalty[0]), right)
        return np.clip(q + change, window.lower, window.upper) - q
