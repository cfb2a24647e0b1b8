"""What is said of each kind of result: its headline, its tables and its warnings."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from diffheat.logs.log import listed
from diffheat.report import answers, many_fits, readings, tables
from diffheat.report.formatting import number
from diffheat.report.tables import Listing

if TYPE_CHECKING:
    from diffheat.inverse.compare.result import Comparison
    from diffheat.inverse.planned import Sensitivities
    from diffheat.inverse.result import Estimate, FitResult, Run
    from diffheat.solvers.solution import Solution

_MOST_NAMES = 4
# A number that is no part of a name such as TC1.
_FIGURE = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


class Summary(NamedTuple):
    """All of a result but its plots, for the terminal and the page alike."""

    headline: str
    listings: Sequence[Listing]
    warnings: Sequence[str]


def solve_summary(run: Run, solution: Solution, derived: Mapping[str, Estimate]) -> Summary:
    headline = "Solved for the steady state."
    if run.times is not None:
        headline = f"Solved from {run.times[0]:.10g} to {run.times[-1]:.10g} s."
    error = None if solution.discretisation_error is None else float(solution.discretisation_error)
    listings = [
        answers.of_solve(run, derived, error),
        readings.sensors([run], error),
        readings.faces([run], error),
        tables.derived(derived),
        tables.solve_checks(solution),
    ]
    return Summary(headline, listings, solution.warnings)


def fit_summary(result: FitResult) -> Summary:
    outcome = "Converged" if result.converged else "NOT CONVERGED"
    steps = "1 iteration" if result.iterations == 1 else f"{result.iterations:,} iterations"
    noise = f"{number(result.noise, 3)} {result.noise_unit}"
    headline = f"{outcome} after {steps} of {result.method}; noise {noise}."
    error = result.noise if result.noise_unit == "K" else None
    listings = [
        answers.of_fit(result),
        tables.estimates(result.parameters, result.run.problem),
        tables.derived(result.derived),
        tables.functions(result.functions, result.run.problem),
        tables.figures(result.functions, result.run.problem),
        tables.budget(
            {**result.parameters, **result.derived, **result.functions}, result.run.problem
        ),
        tables.what_if(result),
        tables.correlations(list(result.parameters), result.correlation),
        readings.sensors(result.runs, error),
        tables.noise(result.sensor_noise),
    ]
    if result.run.times is None:
        listings.append(readings.faces(result.runs, error))
    listings += [tables.logs_read(result.runs), tables.statistics(result)]
    return Summary(headline, listings, result.warnings)


def comparison_summary(comparison: Comparison) -> Summary:
    logs = len(next(iter(comparison.results.values())).runs)
    headline = (
        f"{comparison.of.capitalize()}s compared on {'one log' if logs == 1 else f'{logs} logs'}."
    )
    if comparison.scores:
        headline += (
            " The score is the information criterion above that of the best, which comes first."
        )
    listings = [
        answers.of_comparison(comparison),
        many_fits.ranking(comparison),
        many_fits.compared_estimates(comparison),
        many_fits.failures(comparison.failures),
        tables.logs_read(next(iter(comparison.results.values())).runs),
    ]
    warnings = [*comparison.warnings, *gathered_warnings(comparison.results)]
    return Summary(headline, listings, warnings)


def sensitivity_summary(found: Sensitivities) -> Summary:
    noise = number(found.noise, 3)
    headline = (
        f"What this test would determine, with noise of {noise} {found.noise_unit} a reading."
    )
    listings = [
        answers.of_sensitivities(found),
        tables.estimates(found.parameters, None, "Assumed", "Expected std"),
        tables.derived(found.derived),
        tables.largest_sensitivities(found),
        tables.budget(found.parameters),
        tables.correlations(list(found.parameters), found.correlation),
    ]
    return Summary(headline, listings, found.warnings)


def batch_summary(
    outcomes: Mapping[str, FitResult | Exception], warnings: Sequence[str]
) -> Summary:
    """Of logs that were fitted one by one. `warnings` follow the one that names any failures."""
    bad = [
        name for name, one in outcomes.items() if isinstance(one, Exception) or not one.converged
    ]
    if bad:
        warnings = [f"These have no converged fit: {listed(bad)}.", *warnings]
    headline = f"{len(outcomes) - len(bad)} of {len(outcomes)} fits converged."
    reasons = {name: str(one) for name, one in outcomes.items() if isinstance(one, Exception)}
    fitted = [one for one in outcomes.values() if not isinstance(one, Exception)]
    listings = [answers.of_batch(fitted), many_fits.logs(outcomes), many_fits.failures(reasons)]
    return Summary(headline, listings, warnings)


def gathered_warnings(results: Mapping[str, FitResult]) -> list[str]:
    """The warnings of several fits, each kind once, after the names of the fits that have it.

    Warnings are of one kind if they differ only in their figures and in the name of their log.
    """
    kinds: dict[str, dict[str, list[str]]] = {}
    for name, result in results.items():
        for warning in result.warnings:
            kind = _FIGURE.sub("#", warning.replace(result.run.source, "#"))
            kinds.setdefault(kind, {}).setdefault(name, []).append(warning)
    found = []
    for texts in kinds.values():
        names = list(texts)
        first = texts[names[0]]
        who = "all" if len(names) == len(results) > 1 else listed(names, _MOST_NAMES)
        if any(own != first for own in texts.values()):
            who += f" (here as for {names[0]!r})"
        found += [f"In {who}: {text}" for text in first]
    return found
