"""The readings of one sensor, averaged in time (mollified) and carried to the face."""

import numpy as np
from jaxtyping import Float
from scipy.signal import fftconvolve

from diffheat.inverse.methods.base import Task
from diffheat.inverse.methods.weber.space_marching import MarchGrid, flux_at_sensor, march, split
from diffheat.inverse.uncertainty import bands
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.solvers.sensors import sensed_behind

# The kernel is cut off after this many strides, where it has fallen below exp(-16).
_REACH = 4


def nearest_sensor(problem: Problem, sensors: tuple[Sensor, ...], face: str) -> tuple[int, float]:
    """The index of the fitted sensor nearest to a face, and its position."""
    places = {i: float(s.location(problem.scope(np))[0]) for i, s in enumerate(sensors) if s.fit}
    nearest = max if problem.layered_body.face(face)[1] else min
    index = nearest(places, key=places.__getitem__)
    return index, places[index]


def kernel(stride: int) -> Float[np.ndarray, "offsets"]:
    """A Gaussian average over about `stride` samples each way, and none for a stride of 1."""
    offsets = np.arange(-_REACH * stride, _REACH * stride + 1)
    weights = np.exp(-(offsets**2) / (stride**2 - 1 + 1e-9))
    return weights / weights.sum()


def _mollified(
    columns: Float[np.ndarray, "times columns"], before: float, stride: int
) -> Float[np.ndarray, "longer columns"]:
    """With the kernel's reach added at each end: the steady state `before`, and a straight line."""
    reach = _REACH * stride
    last = columns[-max(2 * stride, 2) :]
    slope, level = np.polyfit(np.arange(1 - len(last), 1), last, 1)
    beyond = level + np.arange(1, 2 * reach + 1)[:, None] * slope
    padded = np.concatenate([np.full((2 * reach, columns.shape[1]), before), columns, beyond])
    return fftconvolve(padded - before, kernel(stride)[:, None], "valid", axes=0) + before


def _resampled(
    new: Float[np.ndarray, "new"],
    old: Float[np.ndarray, "old"],
    columns: Float[np.ndarray, "old columns"],
) -> Float[np.ndarray, "new columns"]:
    return np.column_stack([np.interp(new, old, column) for column in columns.T])


class SensorSeries:
    """The temperature and the flux at the sensor nearest to `face`, at evenly spaced times.

    The first column is from the readings. The others are from the readings as each nuisance
    parameter, and then each noise probe, would change them. `pieces` lead to the face.
    """

    def __init__(
        self,
        task: Task,
        face: str,
        noise: float,
        by_nuisance: Float[np.ndarray, "readings nuisances"],
    ) -> None:
        record = task.misfit.records[0]
        self.face = face
        self.problem, sensors = task.misfit.filled(task.start, np)[0]
        index, position = nearest_sensor(self.problem, sensors, face)
        self.sensor = sensors[index]
        self.pieces, behind = split(self.problem, position, face)
        self.times = np.asarray(record.times)
        self._even = np.linspace(self.times[0], self.times[-1], len(self.times))
        self.spacing = float(self._even[1] - self._even[0])
        self._noise = max(noise, task.noise.solver_error)
        self._start = float(self.problem.scope(np)(self.problem.initial_temperature))

        moves = -by_nuisance.reshape(*record.measured.shape, by_nuisance.shape[1])[:, index]
        changes = [0 * self.times, moves, self._noise * bands.noise_probes(self.times.shape)]
        readings = record.measured[:, index, None] + np.column_stack(changes)
        present = record.fitted[:, index]
        readings = _resampled(self._even, self.times[present], readings[present])
        self.temperature = sensed_behind(self.problem, self.sensor, readings, self._even)
        self.temperature[0] = self._start
        self._scatter = np.mean((self.temperature[:, -1] - self.temperature[:, 0]) ** 2)
        self._flux = flux_at_sensor(self.problem, behind, face, self._even, self.temperature)

    def excess(self, stride: int) -> float:
        """The mean square that averaging takes from the readings, over that of their noise."""
        reach = _REACH * stride
        smooth = _mollified(self.temperature[:, :1], self._start, stride)[reach:-reach]
        return float(np.mean((smooth[:, 0] - self.temperature[:, 0]) ** 2) / self._scatter)

    def at_face(
        self, grid: MarchGrid
    ) -> tuple[Float[np.ndarray, "times columns"], Float[np.ndarray, "times columns"]]:
        """The face's temperature and inward flux at the log's times."""
        reach = _REACH * grid.stride
        temperature = _mollified(self.temperature, self._start, grid.stride)
        flux = _mollified(self._flux, 0.0, grid.stride)
        with np.errstate(all="ignore"):
            temperature, flux = march(self.problem, grid, temperature, flux)
            # Averaging spreads some heat to before the start, where it cannot have entered.
            folded = min(reach, len(self.times) - 1) + 1
            flux[reach:][:folded] += flux[reach::-1][:folded].copy()
        return (
            _resampled(self.times, self._even, temperature[reach:-reach]),
            _resampled(self.times, self._even, flux[reach:-reach]),
        )

    def as_changes(
        self, columns: Float[np.ndarray, "times columns"]
    ) -> Float[np.ndarray, "times columns"]:
        """In place, the later columns less the first; those of the probes for unit noise."""
        columns[:, 1:] -= columns[:, :1]
        columns[:, -bands.PROBES :] /= self._noise
        return columns
