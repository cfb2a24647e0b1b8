"""Several laws, or several inverse methods, fitted to one log."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from diffheat.errors import InputError, SolverError, suggest
from diffheat.inverse.compare.law_search import fit_law, fitted_lags
from diffheat.inverse.fit import fit
from diffheat.inverse.methods.registry import method_class
from diffheat.inverse.objective.build import Inputs, gather, read_record
from diffheat.inverse.objective.noise import checked_noise
from diffheat.inverse.result import Comparison, FitResult
from diffheat.inverse.uncertainty import residual_checks
from diffheat.model.laws import LAWS, Law
from diffheat.model.problem import Problem, Sensor
from diffheat.progress import Progress, silent
from diffheat.solvers.base import Method
from diffheat.solvers.solve import ACCEPTED_ERROR

# A lag is sought over decades, so it has more chances to fit noise than another number has.
_SEARCH_COST = 4.0
# Odds of 20 to 1.
_DECISIVE = 6.0


def compare(
    problem: Problem | Sequence[Problem],
    data: Any,
    sensors: Sequence[Sensor] | Sequence[Sequence[Sensor]],
    *,
    laws: Sequence[str | Law] | None = None,
    methods: Sequence[Any] | None = None,
    noise: float | None = None,
    solver: Method | str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Rank laws by how well the data support them, or run inverse methods side by side.

    Args:
        problem, data, sensors, noise, solver, progress: as for `fit`.
        laws: by default all four. A name has its lags fitted, from a search over the log's time
            scales. A `Law` is used as it is, with any `Unknown` in it. Every other unknown of the
            problem is fitted anew under each.
        methods: names or objects from `diffheat.methods`, in place of `laws`.

    Raises:
        InputError: the log cannot be used, or none of the candidates can be fitted.
    """
    if laws is not None and methods is not None:
        raise InputError("Compare either laws or methods, not both at once.")
    inputs, noise = gather(problem, data, sensors), checked_noise(noise)
    for run in zip(*inputs[:3], strict=True):
        read_record(*run)
    if methods is None:
        return _compare_laws(inputs, _named_laws(laws), noise, solver, progress or silent)

    def attempt(method: Any, earlier: Any, progress: Progress) -> FitResult:
        options: dict[str, Any] = {"noise": noise, "solver": solver, "progress": progress}
        return fit(problem, inputs.logs, inputs.sensors, method=method, **options)

    results, failures = _attempt_each(_named_methods(methods), attempt, progress or silent)
    doubts = _unfinished(results)
    return Comparison(of="method", results=results, scores={}, failures=failures, warnings=doubts)


def _named(given: Any, what: str, name_of: Callable[[Any], str]) -> dict[str, Any]:
    """The candidates by name. A name that comes again is numbered."""
    found: dict[str, Any] = {}
    for number, one in enumerate(given if type(given) in (list, tuple) else [given], 1):
        name = name_of(one)
        found[f"{name}{number}" if name in found else name] = one
    if not found:
        raise InputError(f"There are no {what} to compare. List some, or leave `{what}` out.")
    return found


def _named_laws(laws: Any) -> dict[str, Any]:
    def name_of(law: Any) -> str:
        if isinstance(law, Law):
            return law.kind
        if not isinstance(law, str) or law not in LAWS:
            raise InputError(f"No law is called {law!r}. {suggest(str(law), LAWS)}")
        return law

    named = _named(list(LAWS) if laws is None else laws, "laws", name_of)
    # Simple laws go first, since the richer ones start from what those have found.
    return dict(sorted(named.items(), key=lambda item: list(LAWS).index(name_of(item[1]))))


def _named_methods(methods: Any) -> dict[str, Any]:
    def name_of(method: Any) -> str:
        return getattr(method_class(method) if isinstance(method, str) else method, "name", "optax")

    return _named(methods, "methods", name_of)


def _attempt_each(
    candidates: Mapping[str, Any], attempt: Callable[..., FitResult], progress: Progress
) -> tuple[dict[str, FitResult], dict[str, str]]:
    results: dict[str, FitResult] = {}
    failures: dict[str, str] = {}
    for index, (name, candidate) in enumerate(candidates.items()):

        def told(text: str, share: float | None, index: int = index, name: str = name) -> None:
            progress(f"{name}: {text}", (index + (share or 0)) / len(candidates))

        try:
            results[name] = attempt(candidate, list(results.values()), told)
        except (InputError, SolverError) as error:
            failures[name] = str(error)
    if not results:
        reasons = {reason: name for name, reason in failures.items()}
        named = (f"{name}: {reason}" for reason, name in reasons.items())
        raise InputError(" ".join(reasons if len(reasons) == 1 else named))
    return results, failures


def _unfinished(results: Mapping[str, FitResult]) -> tuple[str, ...]:
    names = [name for name, result in results.items() if not result.converged]
    return tuple(f"The fit of {name} did not converge, so it may yet do better." for name in names)


def _compare_laws(
    inputs: Inputs, laws: Mapping[str, Any], noise: float | None, solver: Any, progress: Progress
) -> Comparison:
    if any(log.times is None for log in inputs.logs):
        raise InputError("Every law has the same steady state. Compare laws on a log over time.")

    def attempt(law: Any, earlier: list[FitResult], told: Progress, check: bool = False) -> Any:
        return fit_law(inputs, law, earlier, noise=noise, solver=solver, progress=told, check=check)

    results, failures = _attempt_each(laws, attempt, progress)
    # A check against a finer solve costs as much as the fit, so only the winner gets one.
    best = next(iter(_scores(inputs, laws, results, noise)[0]))
    earlier = list(results.values())[: list(results).index(best)]
    results[best] = attempt(laws[best], earlier, lambda *_: progress(f"Checking {best}", 1.0), True)
    scores, length = _scores(inputs, laws, results, noise)
    results = {name: results[name] for name in scores}
    doubts = (*_verdict(results, scores, length), *_unfinished(results))
    return Comparison(of="law", results=results, scores=scores, failures=failures, warnings=doubts)


def _scores(
    inputs: Inputs, laws: Mapping[str, Any], results: Mapping[str, FitResult], noise: float | None
) -> tuple[dict[str, float], float]:
    series, used, lags = {}, {}, {}
    for name, result in results.items():
        series[name] = list(residual_checks.fitted_series(result.runs).values())
        used[name] = max(result.degrees_of_freedom, len(result.parameters))
        lags[name] = fitted_lags(inputs, laws[name])
    span = max(np.nanmax(x) - np.nanmin(x) for run in result.runs for x in run.measured.values())
    return criterion(series, used, lags, max(noise or 0, ACCEPTED_ERROR * span, 1e-30))


def criterion(
    series: Mapping[str, Sequence[np.ndarray]],
    used: Mapping[str, float],
    lags: Mapping[str, int],
    floor: float,
) -> tuple[dict[str, float], float]:
    """Each model's (n / L) ln(mean square) + used * ln n + 4 lags above the best's, and L.

    `series` are each sensor's residuals, n in all. L successive ones count as one; it is taken
    from the closest fit, since a model that is wrong must not be excused by its own drift.
    Differences below an rms of `floor` (K) do not count.
    """
    squares = {name: sum(one @ one for one in each) for name, each in series.items()}
    closest = min(squares, key=lambda name: squares[name])
    count, length = sum(map(len, series[closest])), 1.0
    if squares[closest] > 0:
        weighted = sum(
            one @ one * residual_checks.correlation_length(one) for one in series[closest]
        )
        length = max(1.0, float(weighted / max(squares[closest], count * floor**2)))
    values = {
        name: count / length * np.log(max(squares[name] / count, floor**2))
        + used[name] * np.log(count)
        + _SEARCH_COST * lags[name]
        for name in series
    }
    ranked = sorted(values, key=lambda name: values[name])
    return {name: float(values[name] - values[ranked[0]]) for name in ranked}, length


def _verdict(
    results: Mapping[str, FitResult], scores: Mapping[str, float], length: float
) -> list[str]:
    (best, result), found = next(iter(results.items())), []
    rivals = [name for name, score in scores.items() if name != best and score < _DECISIVE]
    if rivals:
        found.append(
            f"The data do not decide between {best} and {' or '.join(rivals)}: that takes a "
            f"score of {_DECISIVE:g} or more."
        )
    if length > 2:
        found.append(
            f"No law leaves only noise: the closest fit's residuals drift together over about "
            f"{length:.0f} samples, and the scores count them as that many times fewer."
        )
    sensors = [sensor for run in result.runs for sensor in run.sensors if sensor.fit]
    lagged = result.run.problem.law.has_lag
    if lagged and length > 2 and any(sensor.time_constant is None for sensor in sensors):
        found.append(
            "A slow or misplaced sensor, or a late start of the heating, can pass for a lag. "
            f"Make those unknown too before you believe {best}."
        )
    return found
