"""Sequential estimation while a test runs."""

import collections
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.inverse.methods.registry import choose_inverse
from diffheat.inverse.methods.sequential.nonlinear import Stepwise, in_physical_units
from diffheat.inverse.objective.build import build, gather, with_solvers
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.objective.state_space import columns_of
from diffheat.logs.binding import bind_columns, read_sensors
from diffheat.logs.log import Log
from diffheat.model.conversion import bare
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor, checked_noise
from diffheat.model.slots import replace, slots, transform
from diffheat.model.values.callables import as_of_now
from diffheat.validation import is_number

if TYPE_CHECKING:
    from diffheat.inverse.methods.sequential.method import Sequential

# The mesh is chosen for a log of this many samples, spaced like the first two.
_NOMINAL = 1000


class Interval(NamedTuple):
    """Each history's value from `start` to `end` (s), and each face's temperature at `end`."""

    start: float
    end: float
    values: dict[str, float | Float[np.ndarray, "points"]]
    surface_temperature: dict[str, float]


class FedSample(NamedTuple):
    """`measured` is NaN where a column is missing. `bridged` has its last known value there."""

    time: float
    measured: Float[np.ndarray, "columns"]
    bridged: Float[np.ndarray, "columns"]


class RunningFit:
    """What `Sequential.start` returns. Its memory and its time a sample do not grow.

    `future_steps` is the window. Unless the method sets it, it follows from how long the sensors
    take to feel the histories, and is known from the second sample on.
    """

    def __init__(
        self, method: "Sequential", problem: Problem, sensors: Sequence[Sensor], noise: float | None
    ) -> None:
        inputs = gather(problem, Log([0, 1], {"": [0, 0]}), sensors)
        if problem.layers and problem.layers[-1].is_unbounded:
            raise InputError(
                "A running fit has no known end, so it cannot cut off a layer with thickness = "
                "inf. Give a thickness that the heat will not cross."
            )
        if len({sensor.unit for sensor in inputs.sensors[0]}) > 1:
            raise InputError(
                "A running fit cannot weigh sensors of different units, since it has not seen "
                "their noise. Use sensors of one quantity, all with a gain or all without."
            )
        self.future_steps = method.future_steps
        self._method = method
        self._problem = problem
        self._sensors = inputs.sensors[0]
        self._noise = checked_noise(noise)
        self._samples: collections.deque[FedSample] = collections.deque()
        self._names: list[str] = []
        self._stepwise: Stepwise | None = None

    @property
    def converged(self) -> bool:
        """Whether every window's iteration has settled. Later values build on one that has not."""
        return self._stepwise is None or not self._stepwise.unsettled

    def feed(self, time: float, readings: Mapping[str, float | None]) -> Interval | None:
        """Take one sample: its time in s, and its columns by name. Leave out a missing one.

        Returns the interval that the sample completes the window of, or None while the first
        window fills. The first sample needs every column. A window whose iteration does not
        settle gives a `RuntimeWarning`, and `converged` is false from then on.
        """
        self._samples.append(self._checked(time, readings))
        if len(self._samples) < 2:
            return None
        stepwise = self._stepwise or self._begin()
        if len(self._samples) <= (self.future_steps or 0):
            return None
        times, measured, bridged = map(np.array, zip(*self._samples, strict=True))
        unsettled = stepwise.unsettled
        found, surface = stepwise.advance(
            self._over(self._log(times, bridged)),
            times,
            self._fitted(self._log(times, measured))[1:],
        )
        self._samples.popleft()
        if stepwise.unsettled > unsettled:
            warnings.warn(
                f"The estimate from {times[0]:.10g} s did not converge, and later ones build on "
                "it. Give more future_steps, or a nearer guess.",
                RuntimeWarning,
                stacklevel=2,
            )
        blocks = list(self._misfit.blocks)
        values: dict[str, float | np.ndarray] = {
            block.path: found[columns] if block.shape[1:] else float(found[columns.start])
            for block, columns in zip(blocks, columns_of(blocks), strict=True)
        }
        return Interval(float(times[0]), float(times[1]), values, surface)

    def _checked(self, time: object, readings: Mapping[str, object]) -> FedSample:
        time = _single(time, "A sample's time", "s")
        if not is_number(time) or not np.isfinite(time):
            raise InputError(f"A sample's time must be a finite number of seconds, not {time!r}.")
        if self._samples and time <= self._samples[-1].time:
            raise InputError(
                f"The time {time:g} s is not after the last, {self._samples[-1].time:g} s."
            )
        if not hasattr(readings, "keys"):
            raise InputError('Give a sample\'s readings by column, as {"TC1": 20.5}.')
        names = self._names or list(readings.keys())
        readings = {
            name: _single(readings[name], f"The reading of {name!r}")
            for name in readings.keys()  # noqa: SIM118
        }
        for name, value in readings.items():
            if name not in names:
                raise InputError(f"The column {name!r} was not in the first sample. Leave it out.")
            if value is not None and not (is_number(value) and not np.isinf(value)):
                raise InputError(f"The reading of {name!r} is {value!r}. Give a number, or None.")
        row = np.array([readings.get(name) for name in names], float)
        if not self._samples:
            # Whatever is wrong with the problem shows now, and leaves the fit as it was.
            build(gather(self._problem, _nominal(time, 1.0, names, row, 3), self._sensors))
        self._names = names
        bridged = np.where(np.isnan(row), self._samples[-1].bridged, row) if self._samples else row
        return FedSample(float(time), row, bridged)

    def _log(
        self, times: Float[np.ndarray, "times"], rows: Float[np.ndarray, "times columns"]
    ) -> Log:
        return Log(times, dict(zip(self._names, rows.T, strict=True)), source="the samples")

    def _begin(self) -> Stepwise:
        start, row, _ = self._samples[0]
        log = _nominal(start, self._samples[1].time - start, self._names, row, _NOMINAL)
        misfit, x = build(gather(self._problem, log, self._sensors))
        misfit = with_solvers(misfit, x, None)
        choose_inverse(misfit, self._method)
        self.future_steps = self.future_steps or self._method.usual_length(misfit, x)
        first = np.concatenate([np.ravel(block.values(x)[0]) for block in misfit.blocks])
        self._misfit = in_physical_units(misfit)
        record = misfit.records[0]
        # A column that gives one number gives that of the first sample.
        bound = slots((record.problem, record.sensors))
        self._numbers = {slot.path: slot.value for slot in bound if isinstance(slot.value, float)}
        specification = self._method.specification(misfit, 0, self.future_steps)
        self._stepwise = Stepwise(self._misfit, 0, specification, first, self._noise or 0.0)
        return self._stepwise

    def _over(self, log: Log) -> Misfit:
        """The misfit whose known histories are those of a window."""
        now = as_of_now((self._problem, self._sensors))
        bound = bind_columns(now, now[0], log, log.times)
        problem, sensors = transform(bound, lambda slot: self._numbers.get(slot.path, slot.value))
        record = replace(self._misfit.records[0], problem=problem, sensors=sensors)
        return replace(self._misfit, records=(record,))

    def _fitted(self, log: Log) -> Float[np.ndarray, "times sensors"]:
        _, readings = read_sensors(self._sensors, log, log.times, self._problem.temperature_unit)
        return np.where([one.fit for one in self._sensors], readings, np.nan)


def _single(given: object, what: str, unit: str | None = None) -> object:
    """One bare number, which is NaN if it was masked."""
    number = bare(given, what, unit, gaps=True)
    return number.item() if getattr(number, "shape", None) == () else number


def _nominal(
    start: float, step: float, names: list[str], row: Float[np.ndarray, "columns"], count: int
) -> Log:
    """A log that repeats one row, to stand for the samples to come."""
    columns = {name: np.full(count, value) for name, value in zip(names, row, strict=True)}
    return Log(start + step * np.arange(count), columns, source="the first sample")
