"""The sensor model: what a sensor reads, given the temperature or heat flux T at its position.

    τ y' + y = T,    reading = gain y + offset(t) + drift (t - start).

The lag has a state y, so a solver integrates it beside the body, in the form from `SensorLag`
that suits its scheme. The rest has none, and `Calibration` applies it to what the solver returns.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from diffheat.model.clock import from_start
from diffheat.model.problem import Problem
from diffheat.model.sensor import LoggedSensor, Sensor
from diffheat.numerics.arrays import AnyArray, ArrayModule, Scalar
from diffheat.numerics.exponential_step import exponential_step

Places: TypeAlias = tuple[Sensor, ...] | AnyArray | None
"""Where a solve reports: at sensors, at bare positions, or (None) over the whole field."""

# As a fraction of the record: the time constant of a sensor with no lag, where 1 / τ is needed.
_LEAST_LAG = 1e-12
# Partial fractions divide by 1 - λτ. Where that is this near 0, τ is moved by the second fraction.
_RESONANCE = 1e-7
_DETUNING = 3e-7


class LagModes(NamedTuple):
    """The lag in partial fractions: y = T(0) + `gains` z + w, with one more mode w a sensor.

    Beside the body's modes z' = -λ z + f, and for a change d of its Dirichlet nodes,

        w' = -`rates` w + `direct` d - `gains` f.
    """

    rates: Float[Array, "sensors"]
    gains: Float[Array, "sensors modes"]
    direct: Float[Array, "sensors dirichlet"]

    def forcing(
        self, f: Float[Array, "modes"], d: Float[Array, "dirichlet"]
    ) -> Float[Array, "sensors"]:
        return self.direct @ d - self.gains @ f

    def lagged(
        self, initial: Float[Array, "sensors"], z: Float[Array, "modes"], w: Float[Array, "sensors"]
    ) -> Float[Array, "sensors"]:
        return initial + self.gains @ z + w


class SensorLag(NamedTuple):
    """τ y' + y = T, in every form in which it is used. τ is in s, and 0 for a prompt sensor."""

    time_constants: Float[Array, "sensors"]

    @property
    def is_prompt(self) -> Array:
        return self.time_constants == 0

    def _positive(self, duration: Scalar) -> Float[Array, "sensors"]:
        return self.time_constants + _LEAST_LAG * duration

    def padded(self, count: int) -> "SensorLag":
        """With `count` prompt sensors after these."""
        return SensorLag(jnp.pad(self.time_constants, (0, count)))

    def transfer(
        self,
        temperature: Complex[Array, "sensors s"],
        initial: Float[Array, "sensors"],
        s: Complex[Array, "s"],
    ) -> Complex[Array, "sensors s"]:
        """The Laplace transform of y from that of T: (T + τ y(0)) / (1 + τ s)."""
        tau = self.time_constants[:, None]
        return (temperature + tau * initial[:, None]) / (1 + tau * s[None])

    def implicit_step(
        self, known: Float[Array, "sensors"], temperature: Float[Array, "sensors"], h: Scalar
    ) -> Float[Array, "sensors"]:
        """The y with y = known + h y': a stage of SDIRK, or a backward difference formula."""
        return (self.time_constants * known + h * temperature) / (self.time_constants + h)

    def damped(self, error: Float[Array, "sensors"], h: Scalar) -> Float[Array, "sensors"]:
        """What `implicit_step` leaves of an error in `known`."""
        return error * self.time_constants / (self.time_constants + h)

    def exact_step(
        self,
        y: Float[Array, "sensors"],
        temperatures: tuple[Float[Array, "sensors"], Float[Array, "sensors"]],
        width: Array,
        duration: Scalar,
    ) -> Float[Array, "sensors"]:
        """y after `width` s of a record's `duration`, as T runs straight between two values."""
        before, after = temperatures
        tau = self._positive(duration)
        decay, mean, rise = exponential_step(1 / tau, width)
        return decay * y + (mean * (before + after) / 2 + rise * (after - before)) / tau

    def partial_fractions(
        self,
        rates: Float[Array, "modes"],
        shapes: Float[Array, "sensors modes"],
        lift: Float[Array, "sensors dirichlet"],
        duration: Scalar,
    ) -> LagModes:
        """The lag of T = T(0) + shapes z + lift d, for modes z that decay at `rates`."""
        tau = self._positive(duration)
        resonant = jnp.any(jnp.abs(1 - tau[:, None] * rates[None]) < _RESONANCE, axis=1)
        tau = tau * jnp.where(resonant, 1 + _DETUNING, 1.0)
        return LagModes(1 / tau, shapes / (1 - tau[:, None] * rates[None]), lift / tau[:, None])

    def descriptor_rows(
        self, temperature: Float[Array, "sensors n"], duration: Scalar
    ) -> Float[Array, "2 sensors sensors+n"]:
        """E and A in d/dt E (y, x) = A (y, x), where T = `temperature` x."""
        sensors, others = temperature.shape
        own = jnp.eye(sensors, sensors + others)
        driven = jnp.pad(temperature, ((0, 0), (sensors, 0)))
        return jnp.stack([self._positive(duration)[:, None] * own, driven - own])

    def inverted(
        self, y: Float[np.ndarray, "times sensors"], spacing: float
    ) -> Float[np.ndarray, "times sensors"]:
        """T from samples of y that are `spacing` s apart. It magnifies their noise."""
        return y + np.asarray(self.time_constants) * np.gradient(y, spacing, axis=0)


class Probes(NamedTuple):
    """All that a solver knows of the sensors. `lag` is None if none of them has one.

    `is_flux` marks those that sense the heat flux, and is None if none does.
    """

    positions: Float[Array, "sensors dimensions"]
    lag: SensorLag | None = None
    is_flux: Bool[np.ndarray, "sensors"] | None = None

    def sensed(
        self, temperature: Float[Array, "sensors"], heat_flux: Float[Array, "sensors *dimensions"]
    ) -> Float[Array, "sensors"]:
        """Each sensor's own quantity. A flux sensor faces along the first coordinate."""
        if self.is_flux is None:
            return temperature
        return jnp.where(self.is_flux, heat_flux.reshape(len(temperature), -1)[:, 0], temperature)

    def with_flux_as_state(self) -> "Probes":
        """A flux is no fixed sum of temperatures, so a state space carries it as it does a lag."""
        if self.is_flux is None or self.lag is not None:
            return self
        return self._replace(lag=SensorLag(jnp.zeros(len(self.is_flux))))


class Calibration(NamedTuple):
    """reading = gain y + baseline. Either is None if no sensor needs it."""

    gains: Float[AnyArray, "sensors"] | None = None
    baselines: Float[AnyArray, "*times sensors"] | None = None

    def reading(self, y: Float[Array, "... sensors"]) -> Float[Array, "... sensors"]:
        if self.gains is not None:
            y = y * jnp.broadcast_to(self.gains, y.shape)
        return y if self.baselines is None else y + jnp.broadcast_to(self.baselines, y.shape)

    def inverted(
        self, reading: Float[np.ndarray, "... sensors"]
    ) -> Float[np.ndarray, "... sensors"]:
        y = reading if self.baselines is None else reading - np.asarray(self.baselines)
        return y if self.gains is None else y / np.asarray(self.gains)


def probes_of(problem: Problem, places: Places) -> Probes:
    scope = problem.scope(jnp)
    if not isinstance(places, tuple):
        positions = problem.body.grid(scope) if places is None else places
        return Probes(jnp.reshape(positions, (-1, problem.body.dimensions)))
    positions = jnp.stack([sensor.location(scope) for sensor in places])
    is_flux = np.array([sensor.senses_flux for sensor in places])
    return Probes(positions, _lag_of(problem, places, jnp), is_flux if is_flux.any() else None)


def calibration_of(
    problem: Problem, places: Places, elapsed: Scalar | None, xp: ArrayModule = jnp
) -> Calibration:
    """At the times `elapsed` since the start, from which the problem counts. None if steady."""
    if not isinstance(places, tuple):
        return Calibration()
    t = xp.asarray(0.0 if elapsed is None else elapsed)
    scope = problem.scope(xp).at(t=t)

    def gain(sensor: Sensor) -> AnyArray:
        return scope(1.0 if sensor.gain is None else sensor.gain) / sensor.scale

    def baseline(sensor: Sensor) -> AnyArray:
        offset, drift = (0.0 if one is None else one for one in (sensor.offset, sensor.drift))
        return (scope(offset) + scope(drift) * t) / sensor.scale

    has_gain = any(one.gain is not None or isinstance(one, LoggedSensor) for one in places)
    has_baseline = any(one.offset is not None or one.drift is not None for one in places)
    return Calibration(
        xp.stack([gain(one) for one in places]) if has_gain else None,
        xp.stack([baseline(one) for one in places], axis=-1) if has_baseline else None,
    )


def sensed_behind(
    problem: Problem,
    sensor: Sensor,
    readings: Float[np.ndarray, "times columns"],
    times: Float[np.ndarray, "times"],
) -> Float[np.ndarray, "times columns"]:
    """The model run backward: T from columns of one sensor's readings at even `times`."""
    problem, elapsed = from_start(problem, times)
    y = calibration_of(problem, (sensor,), elapsed, np).inverted(readings)
    lag = _lag_of(problem, [sensor], np)
    return y if lag is None else lag.inverted(y, elapsed[1])


def _lag_of(problem: Problem, sensors: Sequence[Sensor], xp: ArrayModule) -> SensorLag | None:
    given = [sensor.time_constant for sensor in sensors]
    if all(value is None for value in given):
        return None
    scope = problem.scope(xp)
    return SensorLag(xp.stack([scope(0.0 if value is None else value) for value in given]))
