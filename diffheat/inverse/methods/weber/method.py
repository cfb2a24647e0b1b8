"""Weber's method: make the heat equation slightly hyperbolic, and march in space."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.signal import fftconvolve

from diffheat.errors import InputError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.parameter_choice import least_risk, widest, widths_up_to
from diffheat.inverse.methods.settings import Setting
from diffheat.inverse.methods.weber.space_marching import (
    Piece,
    diffusivity,
    flux_at_sensor,
    march,
    split,
)
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.uncertainty import bands
from diffheat.model.bodies import Layered
from diffheat.model.linearity import sources_of
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import slots
from diffheat.model.values.base import SPACE
from diffheat.validation import is_number, require_count, require_positive

# κ over the time step. The estimate runs early by about κ, so it is kept small.
_RELAXATION = 0.02
_MAX_CELLS = 2000
# Of Newton's method for the unknown on the face, and the relative step at which it has settled.
_ITERATIONS, _SETTLED = 60, 1e-8


def _face(misfit: Misfit) -> str | None:
    """The one face that the one unknown acts on."""
    problem, path = misfit.records[0].problem, misfit.blocks[0].targets[0][1]
    scope, places = problem.scope(np), slots(problem)
    users = [one.path for one in places if one.path == path or path in scope.reads(one.value)]
    regions = {user.split(".")[0] for user in users if user not in problem.parameters}
    return regions.pop() if len(regions) == 1 and regions <= set(problem.body.faces) else None


def _nearest(problem: Problem, sensors: tuple[Sensor, ...], face: str) -> tuple[int, float]:
    """The fitted sensor nearest to a face, and its position."""
    assert isinstance(problem.body, Layered)
    places = {i: float(s.location(problem.scope(np))[0]) for i, s in enumerate(sensors) if s.fit}
    index = (max if problem.body.face(face)[1] else min)(places, key=places.__getitem__)
    return index, places[index]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Weber(InverseMethod):
    """March T_t + κ T_tt = α T_xx by central differences, from the nearest sensor to the face.

    It is stable for (κ/α)(Δx/Δt)² <= 1, which is checked.

    Args:
        time_step: Δt in s, rounded to whole samples. The readings are averaged over about this
            time. By default it is the one of least estimated error.
        relaxation_time: κ in s; by default Δt / 50.
        space_step: the largest Δx in m; by default a stable and accurate one.
        cells: the fewest in each layer from the sensor to the face. A result reports them if
            there are several layers, since one `space_step` cannot then repeat its grid.
        stability: (κ/α)(Δx/Δt)², as a result reports it. It follows from the others, and is
            taken only so that a result's `settings` can be given back.
    """

    name: ClassVar[str] = "weber"
    time_step: float | None = None
    relaxation_time: float | None = None
    space_step: float | None = None
    cells: Sequence[int] | None = None
    stability: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("time_step", self.time_step)
        require_positive("relaxation_time", self.relaxation_time)
        # Both are reported as 0 for a sensor on the face, from which there is no march.
        for name, value in (("space_step", self.space_step), ("stability", self.stability)):
            if not (is_number(value) and value == 0):
                require_positive(name, value)
        if self.cells is not None and not isinstance(self.cells, tuple):
            raise InputError(
                f"cells must be a list with a count for each layer, not {self.cells!r}."
            )
        for count in self.cells or ():
            require_count("Each of cells", count, 1, _MAX_CELLS, optional=False)

    def refusal(self, misfit: Misfit) -> str | None:
        if len(misfit.blocks) > 1 or misfit.blocks[0].of != ("time",) or len(misfit.records) > 1:
            return "it finds one history from one log, and nothing else"
        record, body = misfit.records[0], misfit.records[0].problem.body
        problem, scope = record.problem, record.problem.scope(np)
        if not isinstance(body, Layered) or body.dimensions > 1:
            return "it needs a one-dimensional body"
        if problem.law.has_lag:
            return "it needs Fourier's law"
        if (face := _face(misfit)) is None:
            return "the unknown does not act on one face alone"
        if any(source is not None for layer in body.layers for source in sources_of(layer)):
            return "the body has a heat source"
        values = [problem.initial_temperature, *(slot.value for slot in slots(body))]
        if scope.reads(*values) & {*SPACE, "t"}:
            return "the initial temperature or a property varies with position or time"
        pieces, behind = split(problem, _nearest(problem, record.sensors, face)[1], face)
        if self.cells is not None and len(self.cells) != len(pieces):
            return f"it has cells for {len(self.cells)} layer(s), and marches through {len(pieces)}"
        far = [problem.fixed_temperature(name) for name in body.faces if name != face]
        if not behind and any(value is not None for value in far):
            return "its sensor is on a face whose temperature is prescribed"
        return None

    def run(self, task: Task) -> Outcome:
        misfit, block, noise = task.misfit, task.misfit.blocks[0], task.noise.from_roughness()
        by_block, by_nuisance = misfit.derivatives(task.start, bands.unit_rises(misfit))
        marcher = _Marcher(self, task, noise, by_nuisance)
        stride = max(1, round(min((self.time_step or 0) / marcher.spacing, len(marcher.times))))
        if self.time_step is None:
            task.progress("Choosing the time step", None)
            strides = widths_up_to(len(marcher.times) // 6)
            stride = least_risk(strides, widest(strides, marcher.excess), noise, marcher.flux)
        (found, unsettled), step = marcher.history(stride), stride * marcher.spacing
        if misfit.nuisances:  # their effects depend on the estimate
            x = bands.place(block, found[:, 0], 0 * found[:, 0], found[:, :0])[0]
            by_nuisance = misfit.derivatives(x, bands.unit_rises(misfit))[1]
            found, unsettled = _Marcher(self, task, noise, by_nuisance).history(stride)
        variance = noise**2 * bands.probed_variance(found[:, -bands.PROBES :], 2 * stride)
        x, spread, shifts = bands.place(block, found[:, 0], variance, found[:, 1 : -bands.PROBES])
        responses = bands.responses_to_steps(misfit, by_block)
        unseen = 2 * step + bands.history_delay(misfit, block, by_block[:, 0])
        warnings = [bands.NOISE_ONLY, *bands.sharpness_warnings(misfit), *marcher.warnings]
        if np.median(variance) > 0.5 * np.mean(found[:, 0] ** 2) and self.time_step is not None:
            warnings.append("The estimate is little but noise. Give a longer time_step.")
        if unsettled:
            warnings.append(
                f"At {unsettled} sample(s) no value of {block.path} was found that gives the face "
                "its temperature and flux. Give a nearer guess, or use the default method."
            )
        return bands.Anchored(
            x=x,
            guess=task.start,
            converged=not unsettled,
            iterations=1,
            noise=noise,
            degrees_of_freedom=min(len(marcher.times) * _kernel(stride).max(), task.count - 1),
            variance=spread + bands.end_variance(misfit, x, responses, unseen),
            covariance=np.zeros((0, 0)),
            nuisance_sensitivities=shifts,
            sensitivities=np.zeros((len(misfit.fitted), 0)),
            step_responses=responses,
            settings=marcher.settings(stride),
            warnings=tuple(warnings),
        )

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        # The march has its own grid, which a finer solver does not change.
        return dataclasses.replace(earlier, iterations=0)


def _kernel(stride: int) -> np.ndarray:
    """A Gaussian average over about `stride` samples each way, and none for a stride of 1."""
    weights = np.exp(-(np.arange(-4 * stride, 4 * stride + 1) ** 2) / (stride**2 - 1 + 1e-9))
    return weights / weights.sum()


def _resampled(new: np.ndarray, old: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(new, old, column) for column in columns.T])


class _Marcher:
    """The march for any stride. Columns are the readings, then the readings as each tolerance
    and each noise probe would change them; in what it returns they are those changes."""

    def __init__(self, method: Weber, task: Task, noise: float, by_nuisance: np.ndarray) -> None:
        self._method, self._task, self._face = method, task, _face(task.misfit) or ""
        record, self._noise = task.misfit.records[0], max(noise, task.noise.solver_error)
        self._problem, sensors = task.misfit.filled(task.start, np)[0]
        index, position = _nearest(self._problem, sensors, self._face)
        self._pieces, behind = split(self._problem, position, self._face)
        self.times, present = np.asarray(record.times), record.fitted[:, index]
        self._even = np.linspace(self.times[0], self.times[-1], len(self.times))
        self.spacing = float(self._even[1] - self._even[0])
        moves = -by_nuisance.reshape(*record.measured.shape, by_nuisance.shape[1])[:, index]
        changes = [0 * self.times, moves, self._noise * bands.noise_probes(self.times.shape)]
        readings = record.measured[:, index, None] + np.column_stack(changes)
        readings = _resampled(self._even, self.times[present], readings[present])
        self._readings = self._true_temperature(sensors[index], readings)
        self._readings[0] = self._start()
        self._scatter = np.mean((self._readings[:, -1] - self._readings[:, 0]) ** 2)
        self._flux = flux_at_sensor(self._problem, behind, self._face, self._even, self._readings)
        self.warnings = []
        if sum(sensor.fit for sensor in sensors) > 1:
            self.warnings = [f"Weber's method uses one sensor only, {sensors[index].name}."]

    def _true_temperature(self, sensor: Sensor, readings: np.ndarray) -> np.ndarray:
        scope = self._problem.scope(np)
        lag, offset = (
            scope(0.0 if one is None else one) for one in (sensor.time_constant, sensor.offset)
        )
        return readings - offset + lag * np.gradient(readings, self.spacing, axis=0)

    def _averaged(self, columns: np.ndarray, before: float, stride: int) -> np.ndarray:
        """With 4 strides of the steady state `before` the start put in front."""
        reach, kernel = 4 * stride, _kernel(stride)[:, None]
        last = columns[-max(2 * stride, 2) :]
        slope, level = np.polyfit(np.arange(1 - len(last), 1), last, 1)
        beyond = level + np.arange(1, 2 * reach + 1)[:, None] * slope
        padded = np.concatenate([np.full((2 * reach, columns.shape[1]), before), columns, beyond])
        return fftconvolve(padded - before, kernel, "valid", axes=0) + before

    def _start(self) -> float:
        return float(self._problem.scope(np)(self._problem.initial_temperature))

    def excess(self, stride: int) -> float:
        """The mean square that averaging takes from the readings, over that of their noise."""
        smooth = self._averaged(self._readings[:, :1], self._start(), stride)[
            4 * stride : -4 * stride
        ]
        return float(np.mean((smooth[:, 0] - self._readings[:, 0]) ** 2) / self._scatter)

    def _grid(self, stride: int) -> tuple[float, float, list[tuple[Piece, int]], float]:
        """Δt, κ, each piece with its cells, and the largest (κ/α)(Δx/Δt)²."""
        step, cut, worst = stride * self.spacing, [], 0.0
        relaxation = self._method.relaxation_time or _RELAXATION * step
        for piece, fewest in zip(
            self._pieces, self._method.cells or [1] * len(self._pieces), strict=True
        ):
            alpha, length = (
                diffusivity(self._problem, piece, self._readings[:, 0]),
                abs(piece.end - piece.start),
            )
            limit = step * np.sqrt(alpha / relaxation)
            width = self._method.space_step or min(
                0.7 * limit, 0.2 * np.sqrt(alpha * step), length / 4
            )
            cells = int(np.ceil(min(length / width, _MAX_CELLS) - 1e-9))
            cut.append((piece, max(cells, fewest)))
            worst = max(worst, (length / cut[-1][1] / limit) ** 2)
        return step, relaxation, cut, worst

    def settings(self, stride: int) -> dict[str, Setting]:
        step, relaxation, cut, stability = self._grid(stride)
        width = max((abs(piece.end - piece.start) / cells for piece, cells in cut), default=0.0)
        found: dict[str, Setting] = {
            "time_step": float(step),
            "relaxation_time": float(relaxation),
            "space_step": float(width),
            "stability": float(stability),
        }
        if len(cut) > 1:
            found["cells"] = tuple(cells for _, cells in cut)
        return found

    def _surface(self, stride: int) -> tuple[np.ndarray, np.ndarray]:
        """The face's temperature and inward flux at the log's times."""
        step, relaxation, cut, _ = self._grid(stride)
        inner = (
            self._averaged(self._readings, self._start(), stride),
            self._averaged(self._flux, 0.0, stride),
        )
        with np.errstate(all="ignore"):
            found = march(self._problem, cut, *inner, stride, step, relaxation)
            # Averaging spreads some heat to before the start, where it cannot have entered.
            reach = min(4 * stride, len(self.times) - 1)
            found[1][4 * stride :][: reach + 1] += found[1][4 * stride :: -1][: reach + 1].copy()
        temperature, flux = (
            _resampled(self.times, self._even, one[4 * stride : -4 * stride]) for one in found
        )
        return temperature, flux

    def _as_changes(self, columns: np.ndarray) -> np.ndarray:
        columns[:, 1:] -= columns[:, :1]
        columns[:, -bands.PROBES :] /= self._noise
        return columns

    def flux(self, stride: int) -> np.ndarray:
        return self._as_changes(self._surface(stride)[1])

    def history(self, stride: int) -> tuple[np.ndarray, int]:
        """The unknown that gives the face its temperature, or its flux at that temperature.

        The second result counts the samples at which Newton's method did not settle.
        """
        if (stability := self._grid(stride)[3]) > 1 + 1e-9:
            raise InputError(
                f"Weber's march would be unstable: (κ/α)(Δx/Δt)² is {stability:.3g}, and must not "
                "exceed 1. Give a shorter space_step or relaxation_time, or leave them out."
            )
        temperature, flux = self._surface(stride)
        misfit, block = self._task.misfit, self._task.misfit.blocks[0]
        guess = block.values(self._task.start)[:, None] + 0 * flux

        def miss(values: np.ndarray) -> np.ndarray:
            problem = misfit.filled(self._task.start, np, given={block.path: values})[0][0]
            scope = problem.scope(np).at(t=self.times[:, None], T=temperature)
            if (held := problem.fixed_temperature(self._face)) is not None:
                return scope(held) - temperature
            return problem.inflow(self._face, scope) - flux

        values = guess
        for _ in range(_ITERATIONS):
            now, nudge = miss(values), 1e-4 * (np.abs(values) + block.scale.size)
            slope = (miss(values + nudge) - now) / nudge
            # Where the unknown has no effect, as h at the fluid's temperature, it keeps its guess.
            pull = (1e-4 * np.abs(slope).max()) ** 2 * (not block.scale.is_linear) + 1e-300
            change = -(slope * now + pull * (values - guess)) / (slope**2 + pull)
            values = values + change
            moving = np.abs(change) > _SETTLED * np.abs(values).max()
            if not moving.any():
                break
        if not np.isfinite(values).all():
            raise InputError("The march has overflowed. Give a longer time_step, or leave it out.")
        return self._as_changes(values), int(moving[:, 0].sum())
