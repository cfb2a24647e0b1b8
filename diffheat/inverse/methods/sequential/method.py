"""Beck's sequential function specification, Stolz's method, and the combined method."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from diffheat.errors import InputError
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.parameter_choice import least_risk, widest, widths_up_to
from diffheat.inverse.methods.sequential.linear import Window
from diffheat.inverse.methods.sequential.nonlinear import Plan
from diffheat.inverse.methods.sequential.whole_log import Sweeps
from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.uncertainty import bands
from diffheat.model.problem import Problem, Sensor
from diffheat.validation import is_number, require_choice, require_count

if TYPE_CHECKING:
    from diffheat.inverse.methods.sequential.online import RunningFit

SHAPES = ("constant", "linear", "parabolic")
_LONGEST = 2000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sequential(InverseMethod):
    """At each step, fit a history's next value to the next few readings, keep it, and go on.

    Args:
        future_steps: the readings in a window. 1 is Stolz's exact matching, which is seldom
            stable. By default it is the one of least estimated error.
        shape: of a history over the window: "constant", or "linear" or "parabolic" through its
            last estimates.
        penalties: the weights, in K² and SI units, of Σ q², Σ (Δq/Δt)² and Σ (Δ²q/Δt²)² over
            the window.
        centred: the method finds one value for each interval. By default each stands for the
            interval's middle. If false, it is reported at the interval's end, as Beck tabulates.
    """

    name: ClassVar[str] = "sequential"
    future_steps: int | None = None
    shape: str = "constant"
    penalties: Sequence[float] = (0.0, 0.0, 0.0)
    centred: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("future_steps", self.future_steps, 1, _LONGEST)
        require_choice("shape", self.shape, SHAPES)
        given = self.penalties
        listed = isinstance(given, tuple) and len(given) == 3
        if not (listed and all(is_number(a) and 0 <= a < 1e308 for a in given)):
            raise InputError(
                f"penalties must be three numbers, 0 or more, for orders 0, 1 and 2; not {given!r}."
            )
        object.__setattr__(self, "penalties", tuple(map(float, given)))
        if not isinstance(self.centred, bool):
            raise InputError(f"centred must be true or false, not {self.centred!r}.")

    def refusal(self, misfit: Misfit) -> str | None:
        for block in misfit.blocks:
            if not block.is_history:
                return f"it finds histories only, and {block.path} is not one"
        for run, record in enumerate(misfit.records):
            blocks = state_space.histories_of(misfit, run)
            if not blocks:
                return "every log needs an unknown history"
            if not state_space.has_states(misfit, run):
                return "it needs Fourier's law and the spectral solver"
            inputs, sensors = sum(b.size // b.shape[0] for b in blocks), record.fitted.any(0).sum()
            if inputs > sensors and not any(self.penalties):
                return (
                    f"without penalties its {inputs} histories need as many sensors, not {sensors}"
                )
        return None

    def start(
        self, problem: Problem, sensors: Sequence[Sensor], *, noise: float | None = None
    ) -> "RunningFit":
        """A fit that is fed one sample at a time, for a running test."""
        from diffheat.inverse.methods.sequential.online import RunningFit

        return RunningFit(self, problem, sensors, noise)

    def plan(self, misfit: Misfit, run: int, length: int) -> Plan:
        blocks = state_space.histories_of(misfit, run)
        limits = np.repeat(
            [b.scale.bounds for b in blocks], [b.size // b.shape[0] for b in blocks], 0
        )
        return Plan(Window(length, np.array(self.penalties), *limits.T), SHAPES.index(self.shape))

    def usual_length(self, misfit: Misfit, x: np.ndarray) -> int:
        """A window that is stable whatever the noise: twice the sensors' delay, and some more."""
        by_block = misfit.derivatives(x, bands.unit_rises(misfit))[0]
        samples = [
            bands.history_delay(misfit, block, column) / np.median(np.diff(block.points[0]))
            for block, column in zip(misfit.blocks, np.nan_to_num(by_block.T), strict=True)
        ]
        return min(int((2 + SHAPES.index(self.shape)) * (max(samples) + 1)), _LONGEST)

    def run(self, task: Task) -> Outcome:
        noise = task.noise.from_roughness()
        runs = [
            Sweeps(task, run, self.plan(task.misfit, run, 1), noise)
            for run in range(len(task.misfit.records))
        ]
        length = self.future_steps
        if not all(run.linear for run in runs):
            first = length or self.usual_length(task.misfit, task.start)
            for run in runs:
                run.follow(first)
        return self._outcome(task, runs, length or _chosen_length(task, runs, noise), noise)

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        if isinstance(earlier, bands.Anchored):
            task = dataclasses.replace(task, start=earlier.guess)
        return self.run(task)

    def _outcome(self, task: Task, runs: list[Sweeps], length: int, noise: float) -> Outcome:
        misfit, used, responses = task.misfit, 0.0, dict[str, np.ndarray]()
        x, variance = np.zeros((2, misfit.size))
        shifts = np.zeros((misfit.size, len(misfit.nuisances)))
        for run in runs:
            values, spread, moves, own = run.estimate(length, self.centred)
            used, responses = used + own, responses | run.responses()
            for block, columns in zip(run.blocks, run.columns, strict=True):
                parts = values[:, columns].ravel(), noise**2 * spread[:, columns].ravel()
                placed = bands.place(block, *parts, moves[:, columns].reshape(block.size, -1))
                x[block.span], variance[block.span], shifts[block.span] = placed
        unseen = max(run.times[-1] - run.times[-min(length, len(run.times))] for run in runs)
        warnings = [bands.NOISE_ONLY, *bands.sharpness_warnings(misfit)]
        if any(run.unstable for run in runs):
            warnings.append(
                f"With future_steps = {length} the estimate is unstable, or little but noise. "
                "Give more future_steps, or leave it out."
            )
        if unsettled := sum(run.unsettled for run in runs):
            warnings.append(
                f"In {unsettled} window(s) the iteration did not settle, and later values build on "
                "those. Give more future_steps or a nearer guess, or use the default method."
            )
        if not self.centred:
            warnings.append(
                "Each value is that of the interval before its time, so the modelled temperatures "
                "lag by half a step. Set centred to true to compare them with the readings."
            )
        return bands.Anchored(
            x=x,
            guess=task.start,
            converged=not unsettled,
            iterations=1,
            noise=noise,
            degrees_of_freedom=float(np.clip(used, 0, task.count)),
            variance=variance + bands.end_variance(misfit, x, responses, unseen),
            covariance=np.zeros((0, 0)),
            nuisance_sensitivities=shifts,
            sensitivities=np.zeros((len(misfit.fitted), 0)),
            step_responses=responses,
            settings={"future_steps": length, "shape": self.shape},
            warnings=tuple(warnings),
        )


def _chosen_length(task: Task, runs: list[Sweeps], noise: float) -> int:
    task.progress("Choosing the window", None)
    lengths = widths_up_to(min(min(len(run.times) for run in runs) // 2, _LONGEST))
    # A noise that was found from the readings' roughness may be some way too low.
    slack = np.sqrt(task.count) * (1 if task.noise.given else 6)
    allowed = (task.count + slack) * max(noise, task.noise.solver_error) ** 2
    pilot = widest(lengths, lambda length: sum(run.squares(length) for run in runs) / allowed)
    return min(least_risk(lengths, pilot, noise, run.answers) for run in runs)
