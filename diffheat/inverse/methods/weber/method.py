"""Weber's method: make the heat equation slightly hyperbolic, and march in space."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task, marching_refusal
from diffheat.inverse.methods.parameter_choice import least_risk, widest, widths_up_to
from diffheat.inverse.methods.settings import Setting
from diffheat.inverse.methods.weber.mollified import SensorSeries, kernel, nearest_sensor
from diffheat.inverse.methods.weber.space_marching import MarchGrid, diffusivity, split
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.uncertainty import bands
from diffheat.model.linearity import sources_of
from diffheat.model.slots import slots
from diffheat.model.values.scope import SPACE
from diffheat.validation import is_number, refuse, require_count, require_positive

# κ over the time step. The estimate runs early by about κ, so it is kept small.
_RELAXATION = 0.02
# By default a cell is no wider than this fraction of the stable width, nor than this fraction of
# the depth √(α Δt) that heat reaches in a step; and a piece has at least so many cells.
_STABLE_FRACTION = 0.7
_DEPTH_FRACTION = 0.2
_LEAST_CELLS = 4
_MAX_CELLS = 2000
# An estimate is little but noise if its variance is this fraction of its mean square.
_MOSTLY_NOISE = 0.5
# Of Newton's method for the unknown on the face: its iterations, the relative step at which it has
# settled, and that of its finite difference.
_ITERATIONS = 60
_SETTLED = 1e-8
_NUDGE = 1e-4
# Where a bounded unknown has less than this fraction of its greatest effect, as h has at the
# fluid's temperature, it keeps its guess.
_NO_EFFECT = 1e-4


def _face(misfit: Misfit) -> str | None:
    """The one face that the one unknown acts on."""
    problem = misfit.records[0].problem
    path = misfit.blocks[0].targets[0][1]
    scope = problem.scope(np)
    users = [s.path for s in slots(problem) if s.path == path or path in scope.reads(s.value)]
    regions = {user.split(".")[0] for user in users if user not in problem.parameters}
    return regions.pop() if len(regions) == 1 and regions <= set(problem.body.faces) else None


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
            refuse("cells", "a list with a count for each layer", self.cells)
        for count in self.cells or ():
            require_count("Each of cells", count, 1, _MAX_CELLS, optional=False)

    def refusal(self, misfit: Misfit) -> str | None:
        if len(misfit.blocks) > 1 or misfit.blocks[0].of != ("time",) or len(misfit.records) > 1:
            return "it finds one history from one log, and nothing else"
        record = misfit.records[0]
        problem = record.problem
        body = problem.body
        if not body.is_layered or body.dimensions > 1:
            return "it needs a one-dimensional body"
        if problem.law.has_lag:
            return "it needs Fourier's law"
        if (reason := marching_refusal(record)) is not None:
            return reason
        if any(layer.material.melts for layer in problem.layers):
            return "it cannot march through a latent heat"
        if problem.is_partly_lumped:
            return "it cannot march through a lumped layer (conductivity = inf)"
        if any(sensor.senses_flux and sensor.fit for sensor in record.sensors):
            return 'it needs thermometers, and a sensor has quantity = "heat_flux"'
        if (face := _face(misfit)) is None:
            return "the unknown does not act on one face alone"
        if any(source is not None for layer in problem.layers for source in sources_of(layer)):
            return "the body has a heat source"
        values = [problem.initial_temperature, *(slot.value for slot in slots(body))]
        if problem.scope(np).reads(*values) & {*SPACE, "t"}:
            return "the initial temperature or a property varies with position or time"
        pieces, behind = split(problem, nearest_sensor(problem, record.sensors, face)[1], face)
        if self.cells is not None and len(self.cells) != len(pieces):
            return f"it has cells for {len(self.cells)} layer(s), and marches through {len(pieces)}"
        far = [problem.fixed_temperature(name) for name in body.faces if name != face]
        if not behind and any(value is not None for value in far):
            return "its sensor is on a face whose temperature is prescribed"
        return None

    def run(self, task: Task) -> Outcome:
        misfit = task.misfit
        block = misfit.blocks[0]
        face = _face(misfit)
        assert face is not None
        noise = task.noise.from_roughness
        by_block, by_nuisance = misfit.derivatives(task.start, bands.unit_rises(misfit))
        series = SensorSeries(task, face, noise, by_nuisance)
        stride = self._stride(task, series, noise)
        grid = self._grid(series, stride)
        found, unsettled = _history(task, series, grid)
        if misfit.nuisances:  # their effects depend on the estimate
            x = bands.to_coordinates(block, found[:, 0], 0 * found[:, 0], found[:, :0])[0]
            by_nuisance = misfit.derivatives(x, bands.unit_rises(misfit))[1]
            found, unsettled = _history(task, SensorSeries(task, face, noise, by_nuisance), grid)
        values = found[:, 0]
        own_variance = noise**2 * bands.probed_variance(found[:, -bands.PROBES :], 2 * stride)
        x, variance, shifts = bands.to_coordinates(block, values, own_variance, found[:, 1:])
        sensitivities, draws = np.split(shifts, [-bands.PROBES], axis=1)
        responses = bands.responses_to_steps(misfit, by_block)
        unseen = 2 * grid.time_step + bands.history_delay(misfit, block, by_block[:, 0])
        end = bands.end_variance(misfit, x, responses, unseen)
        warnings = [bands.NOISE_ONLY, *bands.sharpness_warnings(misfit)]
        if sum(sensor.fit for sensor in misfit.records[0].sensors) > 1:
            warnings.append(f"Weber's method uses one sensor only, {series.sensor.name}.")
        is_noisy = np.median(own_variance) > _MOSTLY_NOISE * np.mean(values**2)
        if is_noisy and self.time_step is not None:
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
            degrees_of_freedom=min(len(series.times) * kernel(stride).max(), task.count - 1),
            variance=variance + end,
            draws=bands.with_end(noise * draws, end),
            covariance=np.zeros((0, 0)),
            nuisance_sensitivities=sensitivities,
            sensitivities=np.zeros((len(misfit.fitted), 0)),
            step_responses=responses,
            settings=_settings(grid),
            warnings=tuple(warnings),
        )

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        # The march has its own grid, which a finer solver does not change.
        return dataclasses.replace(earlier, iterations=0)

    def _stride(self, task: Task, series: SensorSeries, noise: float) -> int:
        """The time step in samples: as given, or else the one of least estimated error."""
        if self.time_step is not None:
            return max(1, round(min(self.time_step / series.spacing, len(series.times))))
        task.progress("Choosing the time step", None)

        def flux(stride: int) -> Float[np.ndarray, "times columns"]:
            return series.as_changes(series.at_face(self._grid(series, stride))[1])

        strides = widths_up_to(len(series.times) // 6)
        return least_risk(strides, widest(strides, series.excess), noise, flux)

    def _grid(self, series: SensorSeries, stride: int) -> MarchGrid:
        step = stride * series.spacing
        relaxation = self.relaxation_time or _RELAXATION * step
        pieces = []
        stability = 0.0
        least_cells = self.cells or [1] * len(series.pieces)
        for piece, least in zip(series.pieces, least_cells, strict=True):
            alpha = diffusivity(series.problem, piece, series.temperature[:, 0])
            stable_width = step * np.sqrt(alpha / relaxation)
            width = self.space_step or min(
                _STABLE_FRACTION * stable_width,
                _DEPTH_FRACTION * np.sqrt(alpha * step),
                piece.length / _LEAST_CELLS,
            )
            cells = max(int(np.ceil(min(piece.length / width, _MAX_CELLS) - 1e-9)), least)
            pieces.append((piece, cells))
            stability = max(stability, (piece.length / cells / stable_width) ** 2)
        return MarchGrid(pieces, stride, step, relaxation, stability)


def _settings(grid: MarchGrid) -> dict[str, Setting]:
    width = max((piece.length / cells for piece, cells in grid.pieces), default=0.0)
    found: dict[str, Setting] = {
        "time_step": float(grid.time_step),
        "relaxation_time": float(grid.relaxation_time),
        "space_step": float(width),
        "stability": float(grid.stability),
    }
    if len(grid.pieces) > 1:
        found["cells"] = tuple(cells for _, cells in grid.pieces)
    return found


def _history(
    task: Task, series: SensorSeries, grid: MarchGrid
) -> tuple[Float[np.ndarray, "times columns"], int]:
    """The unknown that gives the face its temperature, or its flux at that temperature.

    The second result counts the samples at which Newton's method did not settle.
    """
    if grid.stability > 1 + 1e-9:
        raise InputError(
            f"Weber's march would be unstable: (κ/α)(Δx/Δt)² is {grid.stability:.3g}, and must not "
            "exceed 1. Give a shorter space_step or relaxation_time, or leave them out."
        )
    temperature, flux = series.at_face(grid)
    block = task.misfit.blocks[0]
    guess = np.asarray(block.values(task.start))[:, None] + 0 * flux

    def residual(values: np.ndarray) -> np.ndarray:
        problem = task.misfit.filled(task.start, np, given={block.path: values})[0][0]
        scope = problem.scope(np).at(t=series.times[:, None], T=temperature)
        if (prescribed := problem.fixed_temperature(series.face)) is not None:
            return np.asarray(scope(prescribed)) - temperature
        return np.asarray(problem.inflow(series.face, scope)) - flux

    values = guess
    for _ in range(_ITERATIONS):
        now = residual(values)
        nudge = _NUDGE * (np.abs(values) + block.scale.size)
        slope = (residual(values + nudge) - now) / nudge
        pull = 1e-300
        if not block.scale.is_linear:
            pull += (_NO_EFFECT * np.abs(slope).max()) ** 2
        change = -(slope * now + pull * (values - guess)) / (slope**2 + pull)
        values = values + change
        moving = np.abs(change) > _SETTLED * np.abs(values).max()
        if not moving.any():
            break
    if not np.isfinite(values).all():
        raise InputError("The march has overflowed. Give a longer time_step, or leave it out.")
    return series.as_changes(values), int(moving[:, 0].sum())
