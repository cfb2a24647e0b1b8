"""One law of a comparison: put into the problem, given a good start, and fitted."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from diffheat.inverse.fit import fit
from diffheat.inverse.methods.levenberg_marquardt.continuation import softened
from diffheat.inverse.methods.levenberg_marquardt.method import LevenbergMarquardt
from diffheat.inverse.objective.build import Inputs, build, cases_at, read_record, with_solvers
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.result import FitResult, Run
from diffheat.inverse.uncertainty import residual_checks
from diffheat.inverse.uncertainty.information_criteria import information_criteria
from diffheat.logs.binding import bind_columns
from diffheat.model.laws import LAWS, Law
from diffheat.model.problem import Problem, Sensor
from diffheat.model.slots import Slot, replace, slots, transform
from diffheat.model.unknowns import Unknown, UnknownFunction
from diffheat.model.values.base import Value
from diffheat.model.values.formulas import Formula
from diffheat.progress import Progress
from diffheat.solvers.registry import with_fallback
from diffheat.solvers.solve import solve

# The second number of a law, from nearly Cattaneo's to far from it.
_ORDERS = (0.97, 0.8, 0.5)
_LAG_RATIOS = (0.01, 0.2, 5.0)
_TRIALS = 24
# The search has done most of what more starts would do.
_STARTS = 3


def _fields(kind: type[Law]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def fitted_lags(inputs: Inputs, law: str | Law) -> int:
    """How many of a law's numbers are fitted."""
    if isinstance(law, str):
        return len(_fields(LAWS[law]))
    values = (slot.value for slot in slots(law))
    return sum(isinstance(one, Unknown) for one in inputs.problems[0].scope(np).reached(*values))


def _time_scales(inputs: Inputs) -> tuple[float, float]:
    """The shortest usual step of the logs, and their longest duration."""
    times = [np.asarray(log.times) for log in inputs.logs]
    return min(np.quantile(np.diff(one), 0.1) for one in times), max(map(np.ptp, times))


def _with_law(problem: Problem, sensors: tuple[Sensor, ...], law: Law, extra: Any) -> Problem:
    """The problem under `law`, less the parameters that only its own law used."""
    scope, changed = problem.scope(np), replace(problem, law=law)
    others = slots((replace(changed, parameters={}), sensors))
    idle = scope.reads(*(slot.value for slot in slots(problem.law)))
    idle -= scope.reads(*(slot.value for slot in others))
    kept = {name: value for name, value in problem.parameters.items() if name not in idle}
    return replace(changed, parameters=dict(sorted({**kept, **extra}.items())))


def _prepared(inputs: Inputs, law: str | Law) -> tuple[Inputs, dict[str, str]]:
    """The inputs under a law, and the path of each of the lags that a name leaves to be found."""
    paths, extra = {}, {}
    if isinstance(law, str):
        step, duration = _time_scales(inputs)
        middle = float(np.sqrt(step * duration))
        guesses = {"relaxation_time": middle, "gradient_lag": middle / 20, "order": 0.9}
        values: dict[str, Value] = {name: Unknown(guesses[name]) for name in _fields(LAWS[law])}
        paths = {name: f"law.{name}" for name in values}
        if not inputs.shared:  # separate problems share only their parameters
            paths = {name: f"law_{name}" for name in values}
            extra = {paths[name]: value for name, value in values.items()}
            values = {name: Formula(paths[name]) for name in values}
        law = LAWS[law](**values)
    pairs = zip(inputs.problems, inputs.sensors, strict=True)
    return inputs._replace(problems=[_with_law(*pair, law, extra) for pair in pairs]), paths


def fit_law(
    inputs: Inputs,
    law: str | Law,
    earlier: Sequence[FitResult],
    *,
    noise: float | None,
    solver: Any,
    progress: Progress,
    check: bool,
) -> FitResult:
    """Fit one law. Its search also starts from the `earlier` results, those of simpler laws."""
    inputs, paths = _prepared(inputs, law)
    everything = slots((tuple(inputs.problems), *inputs.sensors))
    if not any(isinstance(slot.value, Unknown | UnknownFunction) for slot in everything):
        return _unfitted(inputs, noise, solver, check)
    (misfit, x), method = build(inputs), None
    if paths and not misfit.functions:
        progress("Searching for a start", None)
        trials = list(_trials(misfit, x, paths, earlier, _time_scales(inputs)))
        costs = with_fallback(
            lambda wanted: _costs(with_solvers(misfit, x, wanted), trials),
            cases_at(misfit, x),
            solver,
            failed=lambda found: not np.isfinite(found).any(),
        )
        best = trials[np.argmin(np.nan_to_num(costs, nan=np.inf))]
        inputs = _with_guesses(inputs, misfit, best)
        method = LevenbergMarquardt(starts=_STARTS)
    problem = inputs.problems[0] if inputs.shared else inputs.problems
    options: dict[str, Any] = {"solver": solver, "progress": progress, "check": check}
    return fit(problem, inputs.logs, inputs.sensors, method=method, noise=noise, **options)


def _costs(misfit: Misfit, trials: Sequence[np.ndarray]) -> list[float]:
    """|residuals|² at each trial, with the fronts softened; NaN where the solve fails."""
    soft = next(softened(misfit), misfit)
    return [float(np.sum(soft.residuals_of(soft.solutions(x)) ** 2)) for x in trials]


def _trials(
    misfit: Misfit,
    start: np.ndarray,
    paths: Mapping[str, str],
    earlier: Sequence[FitResult],
    scales: tuple[float, float],
) -> Iterator[np.ndarray]:
    """A grid of lags, around the guesses and around each earlier result."""
    blocks, tau = {block.path: block for block in misfit.blocks}, paths["relaxation_time"]
    grid = np.geomspace(scales[0] / 3, scales[1], _TRIALS)
    bases = [{path: one.value for path, one in result.parameters.items()} for result in earlier]
    for base in [{}, *bases]:
        for time in [max(base[tau], grid[0] / 10)] if tau in base else grid:
            seconds: list[dict[str, float]] = [{}]
            if "order" in paths:
                seconds = [{paths["order"]: order} for order in _ORDERS]
            if "gradient_lag" in paths:
                seconds = [{paths["gradient_lag"]: ratio * time} for ratio in _LAG_RATIOS]
            for second in seconds:
                x = start.copy()
                for path, value in {**base, tau: time, **second}.items():
                    if path in blocks:
                        x[blocks[path].start] = blocks[path].scale.coordinate(value)
                yield x


def _with_guesses(inputs: Inputs, misfit: Misfit, x: np.ndarray) -> Inputs:
    guesses = {at: float(block.values(x)) for block in misfit.blocks for at in block.targets}

    def moved(run: int) -> Any:
        def change(slot: Slot) -> Value:
            guess = guesses.get((run, slot.path))
            return slot.value if guess is None else replace(slot.value, guess=guess)

        return transform((inputs.problems[run], inputs.sensors[run]), change)

    problems, sensors = zip(*map(moved, range(len(inputs.logs))), strict=True)
    return inputs._replace(problems=list(problems), sensors=list(sensors))


def _unfitted(inputs: Inputs, noise: float | None, solver: Any, check: bool) -> FitResult:
    """The result for a law that leaves nothing unknown: the model as it stands."""
    runs, doubts, errors, fitted = [], [], [], 0
    for index, given in enumerate(zip(*inputs[:3], strict=True)):
        record, log = read_record(*given), given[1]
        problem, sensors = bind_columns((given[0], given[2]), given[0], log)
        times = record.times
        solution = solve(problem, times, sensors, start=times[0], method=solver, check=check)
        names = [sensor.name for sensor in sensors]
        run = Run(
            problem=problem,
            sensors=sensors,
            times=times,
            measured=dict(zip(names, record.measured.T, strict=True)),
            modelled=dict(zip(names, np.asarray(solution.temperature).T, strict=True)),
            surface_temperature=jax.device_get(solution.surface_temperature),
            net_flux=jax.device_get(solution.net_flux),
            sensitivities={},
            source=log.source,
            prefix=inputs.prefix(index),
        )
        runs.append(run)
        fitted += int(record.fitted.sum())
        doubts += [*log.warnings, *solution.warnings]
        errors.append(solution.discretisation_error)
    series = list(residual_checks.fitted_series(runs).values())
    count = sum(map(len, series))
    variance = max(sum(one @ one for one in series) / count, 1e-60)
    aic, bic = information_criteria(runs, fitted, 0.0, noise)
    return FitResult(
        parameters={},
        functions={},
        correlation=np.zeros((0, 0)),
        runs=tuple(runs),
        converged=True,
        method="none",
        iterations=0,
        noise=noise or float(np.sqrt(variance)),
        reduced_chi_square=float(
            variance / (noise or residual_checks.scatter(series) or 1e-30) ** 2
        ),
        aic=aic,
        bic=bic,
        degrees_of_freedom=0.0,
        widening=1.0,
        settings={},
        l_curve=None,
        discretisation_error=None if None in errors else max(errors),
        warnings=tuple(doubts),
    )
