"""Several laws, or several inverse methods, fitted to one log."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from diffheat.errors import InputError, SolverError, suggest
from diffheat.inverse.compare.faults import FOURIER_WITH_FAULTS, fit_faults
from diffheat.inverse.compare.law_search import fit_law, fitted_lags
from diffheat.inverse.compare.result import Comparison
from diffheat.inverse.fit import FitOptions, fit_misfit
from diffheat.inverse.methods.registry import MethodChoice, OptaxOptimiser, method_class
from diffheat.inverse.objective.build import (
    Data,
    Inputs,
    SensorSets,
    Starts,
    Windows,
    build,
    gather,
    read_records,
)
from diffheat.inverse.objective.misfit import Record
from diffheat.inverse.result import FitResult
from diffheat.inverse.uncertainty.covariance import listing
from diffheat.inverse.uncertainty.residual_checks import comparable_series
from diffheat.inverse.uncertainty.statistics import (
    DRIFT_LENGTH,
    Series,
    correlated_squares,
    sum_of_squares,
)
from diffheat.model.derived import GivenDerived
from diffheat.model.laws import LAWS, Law
from diffheat.model.problem import Problem
from diffheat.model.sensor import checked_noise
from diffheat.model.slots import slots
from diffheat.model.unknowns import UnknownFunction
from diffheat.progress import Progress, shown_in_notebooks, silent
from diffheat.solvers.base import Method
from diffheat.solvers.check import ACCEPTED_ERROR

Candidate = TypeVar("Candidate")
"""A law or an inverse method, as the user has given it."""

# A lag is sought over decades, so it has more chances to fit noise than another number has.
_SEARCH_COST = 4.0
# The fall of a deviance for each degree of freedom that a smoothed function spends on noise:
# tr(2H - H²) / tr(H) for a smoothing spline's hat matrix H. At this cost roughness decides nothing.
_SMOOTHED_COST = 1.25
# Odds of 20 to 1.
_DECISIVE = 6.0
_CANNOT_TELL = (
    "These data cannot tell one law from another: under any law, an unknown history can match "
    "one sensor. The laws are not ranked, and a fitted lag means nothing. Fit one more sensor "
    "than there are histories, or give the history."
)


class Ranking(NamedTuple):
    """Each model's score above the best's, in rising order, and the L that they were found with."""

    scores: dict[str, float]
    correlation_length: float

    @property
    def best(self) -> str:
        return next(iter(self.scores))


@shown_in_notebooks
def compare(
    problem: Problem | Sequence[Problem],
    data: Data | Sequence[Data],
    sensors: SensorSets,
    *,
    start: Starts = None,
    fit_window: Windows = None,
    derived: GivenDerived | None = None,
    laws: str | Law | Sequence[str | Law] | None = None,
    methods: MethodChoice | Sequence[MethodChoice] | None = None,
    noise: float | None = None,
    solver: Method | str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Rank laws by how well the data support them, or run inverse methods side by side.

    Args:
        problem, data, sensors, start, fit_window, derived, noise, solver, progress: as for `fit`.
        laws: by default all four. A name has its lags fitted, from a search over the log's time
            scales. A `Law` is used as it is, with any `Unknown` in it. Every other unknown of the
            problem is fitted anew under each. A law with a lag must also beat
            "fourier_with_faults": a late or slow input, or a slow or misplaced sensor.
        methods: names or objects from `diffheat.methods`, in place of `laws`.

    Raises:
        InputError: the log cannot be used, or none of the candidates can be fitted.
    """
    if laws is not None and methods is not None:
        raise InputError("Compare either laws or methods, not both at once.")
    inputs = gather(problem, data, sensors, start, fit_window, derived)
    options = FitOptions(None, checked_noise(noise), solver, True, progress or silent)
    read_records(inputs)  # a fault of the logs is raised as it is, and not once for each candidate
    if methods is None:
        return _compare_laws(inputs, _named_laws(list(LAWS) if laws is None else laws), options)
    return _compare_methods(inputs, _named_methods(methods), options)


def _named(
    given: Sequence[Candidate], what: str, name_of: Callable[[Candidate], str]
) -> dict[str, Candidate]:
    """The candidates by name. A name that comes again is numbered."""
    found: dict[str, Candidate] = {}
    for number, one in enumerate(given, 1):
        name = name_of(one)
        found[f"{name}{number}" if name in found else name] = one
    if not found:
        raise InputError(f"There are no {what} to compare. List some, or leave `{what}` out.")
    return found


def _law_name(law: str | Law) -> str:
    if isinstance(law, Law):
        return law.kind
    if not isinstance(law, str) or law not in LAWS:
        raise InputError(f"No law is called {law!r}. {suggest(str(law), LAWS)}")
    return law


def _named_laws(laws: str | Law | Sequence[str | Law]) -> dict[str, str | Law]:
    if isinstance(laws, str) or not isinstance(laws, Sequence):
        laws = [laws]
    named = _named(laws, "laws", _law_name)
    # Simple laws go first, since the richer ones start from what those have found.
    return dict(sorted(named.items(), key=lambda item: list(LAWS).index(_law_name(item[1]))))


def _method_name(method: MethodChoice) -> str:
    return getattr(method_class(method) if isinstance(method, str) else method, "name", "optax")


def _named_methods(methods: MethodChoice | Sequence[MethodChoice]) -> dict[str, MethodChoice]:
    # An optax optimiser is itself a tuple.
    if isinstance(methods, str | OptaxOptimiser) or not isinstance(methods, Sequence):
        methods = [methods]
    return _named(methods, "methods", _method_name)


def _attempt_each(
    candidates: Mapping[str, Candidate],
    attempt: Callable[[Candidate, Sequence[FitResult], Progress], FitResult],
    progress: Progress,
) -> tuple[dict[str, FitResult], dict[str, str]]:
    """The results, and why each of the others failed. An attempt is given the earlier results."""

    def report(index: int, name: str, text: str, fraction: float | None) -> None:
        progress(f"{name}: {text}", (index + (fraction or 0)) / len(candidates))

    results: dict[str, FitResult] = {}
    failures: dict[str, str] = {}
    for index, (name, candidate) in enumerate(candidates.items()):
        earlier = list(results.values())
        try:
            results[name] = attempt(candidate, earlier, functools.partial(report, index, name))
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


def _compare_methods(
    inputs: Inputs, methods: Mapping[str, MethodChoice], options: FitOptions
) -> Comparison:
    def attempt(method: MethodChoice, _: Sequence[FitResult], progress: Progress) -> FitResult:
        misfit, start = build(inputs)
        return fit_misfit(inputs, misfit, start, options._replace(method=method, progress=progress))

    results, failures = _attempt_each(methods, attempt, options.progress)
    return Comparison(
        of="method", results=results, scores={}, failures=failures, warnings=_unfinished(results)
    )


def _compare_laws(inputs: Inputs, laws: Mapping[str, str | Law], options: FitOptions) -> Comparison:
    if any(log.times is None for log in inputs.logs):
        raise InputError("Every law has the same steady state. Compare laws on a log over time.")

    can_tell = any(map(_has_a_spare_sensor, read_records(inputs)))
    has_lag = any((LAWS[law] if isinstance(law, str) else law).has_lag for law in laws.values())
    if can_tell and has_lag:
        laws = {**laws, FOURIER_WITH_FAULTS: FOURIER_WITH_FAULTS}

    def fitted(law: str | Law, earlier: Sequence[FitResult], options: FitOptions) -> FitResult:
        if isinstance(law, str) and law == FOURIER_WITH_FAULTS:
            fourier = next((one for one in earlier if not one.run.problem.law.has_lag), None)
            return fit_faults(inputs, fourier, options)
        return fit_law(inputs, law, earlier, options)

    def unchecked(law: str | Law, earlier: Sequence[FitResult], progress: Progress) -> FitResult:
        return fitted(law, earlier, options._replace(check=False, progress=progress))

    results, failures = _attempt_each(laws, unchecked, options.progress)
    if not can_tell:
        scores = dict.fromkeys(results, 0.0)
        return Comparison(
            of="law", results=results, scores=scores, failures=failures, warnings=(_CANNOT_TELL,)
        )
    # A check against a finer solve costs as much as the fit, so only the winner gets one.
    best = _ranking(inputs, laws, results, options.noise).best
    earlier = list(results.values())[: list(results).index(best)]
    checking = options._replace(progress=lambda *_: options.progress(f"Checking {best}", 1.0))
    results[best] = fitted(laws[best], earlier, checking)

    ranking = _ranking(inputs, laws, results, options.noise)
    results = {name: results[name] for name in ranking.scores}
    warnings = (*_verdict(ranking, results, failures), *_unfinished(results))
    return Comparison(
        of="law", results=results, scores=ranking.scores, failures=failures, warnings=warnings
    )


def _has_a_spare_sensor(record: Record) -> bool:
    """Whether its fitted sensors outnumber its unknown histories."""
    values = (slot.value for slot in slots((record.problem, record.sensors)))
    histories = sum(isinstance(one, UnknownFunction) and "time" in one.of for one in values)
    return sum(sensor.fit for sensor in record.sensors) > histories


def _ranking(
    inputs: Inputs,
    laws: Mapping[str, str | Law],
    results: Mapping[str, FitResult],
    noise: float | None,
) -> Ranking:
    lags = {
        name: 0 if name == FOURIER_WITH_FAULTS else fitted_lags(inputs, laws[name])
        for name in results
    }
    runs = next(iter(results.values())).runs
    span = max(
        (np.nanmax(x) - np.nanmin(x)) / run.scales[name]
        for run in runs
        for name, x in run.measured.items()
    )
    floor = max(ACCEPTED_ERROR * span, 1e-30)
    series = {name: comparable_series(one.runs, noise, floor) for name, one in results.items()}
    per_number = np.log(sum(map(len, next(iter(series.values())))))
    used = {
        name: len(one.parameters)
        + max(one.degrees_of_freedom - len(one.parameters), 0) * _SMOOTHED_COST / per_number
        for name, one in results.items()
    }
    ranking = criterion(series, used, lags, floor=max(noise or 0, floor))
    return _with_burden_of_proof(ranking, results)


def _with_burden_of_proof(ranking: Ranking, results: Mapping[str, FitResult]) -> Ranking:
    """A lag that beats the ordinary faults, but not decisively, goes behind them."""
    scores = dict(ranking.scores)
    rival = scores.get(FOURIER_WITH_FAULTS, np.inf)
    for name, result in results.items():
        if result.run.problem.law.has_lag and 0 <= rival - scores[name] < _DECISIVE:
            scores[name] += _DECISIVE
    ranked = sorted(scores, key=scores.__getitem__)
    return ranking._replace(scores={name: scores[name] - scores[ranked[0]] for name in ranked})


def criterion(
    series: Mapping[str, Sequence[Series]],
    used: Mapping[str, float],
    lags: Mapping[str, int],
    floor: float,
) -> Ranking:
    """Rank models by a BIC for correlated residuals: (n / L) ln(S / n) + k ln n + 4 m.

    `series` are each sensor's residuals, n in all, and S is the sum of their squares. k is the
    degrees of freedom `used`, and m the fitted `lags`. L successive residuals count as one; it is
    taken from the closest fit, since a model that is wrong must not be excused by its own drift.
    Differences below an rms of `floor` (K) do not count.
    """
    squares = {name: sum_of_squares(each) for name, each in series.items()}
    closest = min(squares, key=squares.__getitem__)
    count = sum(map(len, series[closest]))
    length = 1.0
    if squares[closest] > 0:
        least_squares = max(squares[closest], count * floor**2)
        length = max(1.0, float(correlated_squares(series[closest]) / least_squares))
    values = {
        name: count / length * np.log(max(squares[name] / count, floor**2))
        + used[name] * np.log(count)
        + _SEARCH_COST * lags[name]
        for name in series
    }
    ranked = sorted(values, key=values.__getitem__)
    return Ranking({name: float(values[name] - values[ranked[0]]) for name in ranked}, length)


def _verdict(
    ranking: Ranking, results: Mapping[str, FitResult], failures: Mapping[str, str]
) -> list[str]:
    best = ranking.best
    has_lag = {name: one.run.problem.law.has_lag for name, one in results.items()}
    found = []
    rivals = [name for name, score in ranking.scores.items() if name != best and score < _DECISIVE]
    if not has_lag[best] and FOURIER_WITH_FAULTS in rivals:  # it is the same law
        rivals.remove(FOURIER_WITH_FAULTS)
    if rivals:
        found.append(
            f"The data do not decide between {best} and {' or '.join(rivals)}: that takes a "
            f"score of {_DECISIVE:g} or more."
        )
    if best == FOURIER_WITH_FAULTS:
        others = {path for name in results if name != best for path in results[name].parameters}
        faults = [path for path in results[best].parameters if path not in others]
        found.append(
            f"No lag is needed: Fourier's law does as well with {listing(faults)} fitted. Check "
            "that in the experiment, and put it in the case."
        )
    if has_lag[best] and FOURIER_WITH_FAULTS in failures:
        found.append(
            "A slow or misplaced sensor, or a late start of the heating, can pass for a lag, and "
            f"they could not be tried. Make those unknown too before you believe {best}."
        )
    if ranking.correlation_length > DRIFT_LENGTH:
        found.append(
            "No law leaves only noise: the closest fit's residuals drift together over about "
            f"{ranking.correlation_length:.0f} samples, and the scores count them as that many "
            "times fewer."
        )
    return found
