"""One law of a comparison: put into the problem, given a good start, and fitted."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.inverse.fit import FitOptions, fit_misfit
from diffheat.inverse.methods.base import InverseMethod, Outcome, Task
from diffheat.inverse.methods.levenberg_marquardt.continuation import softened
from diffheat.inverse.methods.levenberg_marquardt.method import LevenbergMarquardt
from diffheat.inverse.objective.build import Inputs, build, cases_at, with_solvers
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.result import FitResult
from diffheat.model.laws import LAWS, Law
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import Slot, replace, slots, transform
from diffheat.model.unknowns import Unknown
from diffheat.model.values.callables import as_of_now
from diffheat.model.values.formulas import Formula
from diffheat.model.values.scope import Value
from diffheat.solvers.registry import Wanted, with_fallback

# The relaxation times that are tried, from a third of the logs' step to their duration.
_TRIALS = 24
# The second number of a law, from nearly Cattaneo's to far from it.
_ORDERS = (0.97, 0.8, 0.5)
_LAG_RATIOS = (0.01, 0.2, 5.0)
# The search has done most of what more starts would do.
_STARTS = 3


class TimeScales(NamedTuple):
    """The shortest usual step of the logs, and their longest duration, in s."""

    step: float
    duration: float

    @classmethod
    def of(cls, inputs: Inputs) -> "TimeScales":
        times = [np.asarray(log.times) for log in inputs.logs]
        step = min(np.quantile(np.diff(one), 0.1) for one in times)
        return cls(step, max(np.ptp(one) for one in times))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _AsGiven(InverseMethod):
    """For a law that leaves nothing unknown: the model as it stands."""

    name: ClassVar[str] = "none"

    def run(self, task: Task) -> Outcome:
        misfit = task.misfit
        residuals = misfit.residuals_of(misfit.solutions(task.start))
        noise = task.noise.from_residuals(residuals @ residuals, task.count)
        return Outcome.of_nothing(misfit, noise)


def fit_law(
    inputs: Inputs, law: str | Law, earlier: Sequence[FitResult], options: FitOptions
) -> FitResult:
    """Fit one law. Its search also starts from the `earlier` results, those of simpler laws."""
    inputs, lag_paths = under_law(inputs, law)
    misfit, start = build(inputs, needs_unknowns=False)
    if not misfit.blocks:
        options = options._replace(method=_AsGiven())
    elif lag_paths and not misfit.functions:
        options.progress("Searching for a start", None)
        trials = list(_trials(misfit, start, lag_paths, earlier, TimeScales.of(inputs)))
        inputs = with_guesses(inputs, misfit, _best_trial(misfit, start, trials, options.solver))
        misfit, start = build(inputs)
        options = options._replace(method=LevenbergMarquardt(starts=_STARTS))
    return fit_misfit(inputs, misfit, start, options)


def fitted_lags(inputs: Inputs, law: str | Law) -> int:
    """How many of a law's numbers are fitted."""
    if isinstance(law, str):
        return len(_lag_names(law))
    values = (slot.value for slot in slots(law))
    return sum(isinstance(one, Unknown) for one in inputs.problems[0].scope(np).reached(*values))


def _lag_names(law: str) -> list[str]:
    return [field.name for field in dataclasses.fields(LAWS[law])]


def under_law(inputs: Inputs, law: str | Law) -> tuple[Inputs, dict[str, str]]:
    """The inputs under a law, and the path of each of the lags that a name leaves to be found."""
    paths: dict[str, str] = {}
    parameters: dict[str, Value] = {}
    if isinstance(law, str):
        step, duration = TimeScales.of(inputs)
        middle = float(np.sqrt(step * duration))
        guesses = {"relaxation_time": middle, "gradient_lag": middle / 20, "order": 0.9}
        lags: dict[str, Value] = {name: Unknown(guesses[name]) for name in _lag_names(law)}
        paths = {name: f"law.{name}" for name in lags}
        if not inputs.shared:  # separate problems share only their parameters
            paths = {name: f"law_{name}" for name in lags}
            parameters = {paths[name]: unknown for name, unknown in lags.items()}
            lags = {name: Formula(paths[name]) for name in lags}
        law = LAWS[law](**lags)
    problems = [
        _with_law(problem, sensors, as_of_now(law), parameters)
        for problem, sensors in zip(inputs.problems, inputs.sensors, strict=True)
    ]
    # A derived value may rest on a parameter that only the problem's own law used.
    derived = inputs.derived.within(*problems)
    return inputs._replace(problems=problems, derived=derived), paths


def _with_law(
    problem: Problem, sensors: tuple[Sensor, ...], law: Law, parameters: Mapping[str, Value]
) -> Problem:
    """The problem under `law` and with its `parameters`, less those that only its own law used."""
    scope = problem.scope(np)
    changed = replace(problem, law=law)
    others = slots((replace(changed, parameters={}), sensors))
    idle = scope.reads(*(slot.value for slot in slots(problem.law)))
    idle -= scope.reads(*(slot.value for slot in others))
    kept = {name: value for name, value in problem.parameters.items() if name not in idle}
    return replace(changed, parameters=dict(sorted({**kept, **parameters}.items())))


def _trials(
    misfit: Misfit,
    start: Float[np.ndarray, "size"],
    lag_paths: Mapping[str, str],
    earlier: Sequence[FitResult],
    scales: TimeScales,
) -> Iterator[Float[np.ndarray, "size"]]:
    """A grid of lags, around the guesses and around each earlier result."""
    blocks = {block.path: block for block in misfit.blocks}
    tau = lag_paths["relaxation_time"]
    grid = np.geomspace(scales.step / 3, scales.duration, _TRIALS)
    bases = [{path: one.value for path, one in result.parameters.items()} for result in earlier]
    for base in [{}, *bases]:
        # An earlier relaxation time is kept, but not one so near 0 that it has lost its effect.
        for time in [max(base[tau], grid[0] / 10)] if tau in base else grid:
            for second in _second_lags(lag_paths, time):
                x = start.copy()
                for path, value in {**base, tau: time, **second}.items():
                    if path in blocks:
                        x[blocks[path].start] = blocks[path].scale.coordinate(value)
                yield x


def _second_lags(lag_paths: Mapping[str, str], relaxation_time: float) -> list[dict[str, float]]:
    """The values to try for a law's other number, if it has one."""
    if "gradient_lag" in lag_paths:
        return [{lag_paths["gradient_lag"]: ratio * relaxation_time} for ratio in _LAG_RATIOS]
    if "order" in lag_paths:
        return [{lag_paths["order"]: order} for order in _ORDERS]
    return [{}]


def _best_trial(
    misfit: Misfit,
    start: Float[np.ndarray, "size"],
    trials: Sequence[Float[np.ndarray, "size"]],
    solver: Wanted,
) -> Float[np.ndarray, "size"]:
    """The trial with the least sum of squared residuals, with the fronts softened."""

    def costs(wanted: Wanted) -> list[float]:
        sharp = with_solvers(misfit, start, wanted)
        soft = next(softened(sharp), sharp)
        return [float(np.sum(soft.residuals_of(soft.solutions(x)) ** 2)) for x in trials]

    found = with_fallback(
        costs, cases_at(misfit, start), solver, failed=lambda each: not np.isfinite(each).any()
    )
    return trials[int(np.argmin(np.nan_to_num(found, nan=np.inf)))]


def with_guesses(inputs: Inputs, misfit: Misfit, x: Float[np.ndarray, "size"]) -> Inputs:
    """The inputs with the values at `x` as their unknown numbers' guesses."""
    guesses = {at: float(block.values(x)) for block in misfit.blocks for at in block.targets}

    def moved(run: int) -> tuple[Problem, tuple[Sensor, ...]]:
        def change(slot: Slot) -> Value:
            guess = guesses.get((run, slot.path))
            is_moved = guess is not None and isinstance(slot.value, Unknown)
            return replace(slot.value, guess=guess) if is_moved else slot.value

        return transform((inputs.problems[run], inputs.sensors[run]), change)

    problems, sensors = zip(*map(moved, range(len(inputs.logs))), strict=True)
    return inputs._replace(problems=list(problems), sensors=list(sensors))
