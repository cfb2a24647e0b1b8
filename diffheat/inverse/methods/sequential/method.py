"""Beck's sequential function specification, Stolz's method, and the combined method.

window.py states the method. whole_log.py applies it to a finished log, and online.py to a running
test, with the algebra of linear.py or nonlinear.py.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from diffheat.inverse.methods.base import InverseMethod, Outcome, Task, marching_refusal
from diffheat.inverse.methods.parameter_choice import least_risk, widest, widths_up_to
from diffheat.inverse.methods.sequential.online import RunningFit
from diffheat.inverse.methods.sequential.whole_log import Sweeps
from diffheat.inverse.methods.sequential.window import FutureWindow, Specification
from diffheat.inverse.objective import state_space
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.uncertainty import bands
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.validation import is_number, refuse, require_choice, require_count, require_switch

SHAPES = ("constant", "linear", "parabolic")
_LONGEST = 2000
# The sum of N squares of noise may exceed N σ² by √N σ²; and by this many times more if σ was
# found from the readings' roughness, which may be some way too low.
_FOUND_NOISE_SLACK = 6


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
            refuse("penalties", "three numbers, 0 or more, for orders 0, 1 and 2", given)
        object.__setattr__(self, "penalties", tuple(map(float, given)))
        require_switch("centred", self.centred)

    def refusal(self, misfit: Misfit) -> str | None:
        for block in misfit.blocks:
            if not block.is_history:
                return f"it finds histories only, and {block.path} is not one"
        for run, record in enumerate(misfit.records):
            blocks = state_space.histories_of(misfit, run)
            if not blocks:
                return "every log needs an unknown history"
            if (reason := marching_refusal(record)) is not None:
                return reason
            if not state_space.has_states(misfit, run):
                return "it needs Fourier's law and the spectral solver"
            inputs = sum(block.width for block in blocks)
            sensors = record.fitted.any(0).sum()
            if inputs > sensors and not any(self.penalties):
                return (
                    f"without penalties its {inputs} histories need as many sensors, not {sensors}"
                )
        return None

    def start(
        self, problem: Problem, sensors: Sequence[Sensor], *, noise: float | None = None
    ) -> RunningFit:
        """A fit that is fed one sample at a time, for a running test."""
        return RunningFit(self, problem, sensors, noise)

    def specification(self, misfit: Misfit, run: int, length: int) -> Specification:
        blocks = state_space.histories_of(misfit, run)
        counts = [block.width for block in blocks]
        lower, upper = np.repeat([block.scale.bounds for block in blocks], counts, 0).T
        window = FutureWindow(length, np.array(self.penalties), lower, upper)
        return Specification(window, SHAPES.index(self.shape))

    def usual_length(self, misfit: Misfit, x: Float[np.ndarray, "unknowns"]) -> int:
        """A window that is stable whatever the noise: twice the sensors' delay, and some more."""
        by_block = misfit.derivatives(x, bands.unit_rises(misfit))[0]
        samples = [
            bands.history_delay(misfit, block, column) / np.median(np.diff(block.points[0]))
            for block, column in zip(misfit.blocks, np.nan_to_num(by_block.T), strict=True)
        ]
        return min(int((2 + SHAPES.index(self.shape)) * (max(samples) + 1)), _LONGEST)

    def run(self, task: Task) -> Outcome:
        noise = task.noise.from_roughness
        runs = [
            Sweeps(task, run, self.specification(task.misfit, run, 1), noise)
            for run in range(len(task.misfit.records))
        ]
        length = self.future_steps
        if not all(run.is_linear for run in runs):
            first = length or self.usual_length(task.misfit, task.start)
            for run in runs:
                run.follow(first)
        return self._outcome(task, runs, length or _chosen_length(task, runs, noise), noise)

    def resumed(self, task: Task, earlier: Outcome) -> Outcome:
        if isinstance(earlier, bands.Anchored):
            task = dataclasses.replace(task, start=earlier.guess)
        return self.run(task)

    def _outcome(self, task: Task, runs: list[Sweeps], length: int, noise: float) -> Outcome:
        misfit = task.misfit
        estimates = [run.estimate(length, self.centred) for run in runs]
        x = np.zeros(misfit.size)
        variance = np.zeros(misfit.size)
        shifts = np.zeros((misfit.size, len(misfit.nuisances) + bands.PROBES))
        responses: dict[str, np.ndarray] = {}
        for run, estimate in zip(runs, estimates, strict=True):
            responses |= run.step_responses()
            for block, columns in zip(run.blocks, run.columns, strict=True):
                x[block.span], variance[block.span], shifts[block.span] = bands.to_coordinates(
                    block,
                    estimate.values[:, columns].ravel(),
                    noise**2 * estimate.variance[:, columns].ravel(),
                    estimate.shifts[:, columns].reshape(block.size, -1),
                )
        degrees_of_freedom = sum(estimate.degrees_of_freedom for estimate in estimates)
        unseen = max(run.times[-1] - run.times[-min(length, len(run.times))] for run in runs)
        end = bands.end_variance(misfit, x, responses, unseen)
        by_nuisance, draws = np.split(shifts, [-bands.PROBES], axis=1)
        warnings = [bands.NOISE_ONLY, *bands.sharpness_warnings(misfit)]
        if any(estimate.is_mostly_noise for estimate in estimates):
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
            degrees_of_freedom=float(np.clip(degrees_of_freedom, 0, task.count)),
            variance=variance + end,
            draws=bands.with_end(noise * draws, end),
            covariance=np.zeros((0, 0)),
            nuisance_sensitivities=by_nuisance,
            sensitivities=np.zeros((len(misfit.fitted), 0)),
            step_responses=responses,
            settings={"future_steps": length, "shape": self.shape},
            warnings=tuple(warnings),
        )


def _chosen_length(task: Task, runs: list[Sweeps], noise: float) -> int:
    """The window of least estimated error, from that of the discrepancy principle upward."""
    task.progress("Choosing the window", None)
    lengths = widths_up_to(min(min(len(run.times) for run in runs) // 2, _LONGEST))
    slack = np.sqrt(task.count) * (1 if task.noise.given else _FOUND_NOISE_SLACK)
    allowed = (task.count + slack) * max(noise, task.noise.solver_error) ** 2
    pilot = widest(lengths, lambda length: sum(run.squares(length) for run in runs) / allowed)
    return min(least_risk(lengths, pilot, noise, run.answers) for run in runs)
