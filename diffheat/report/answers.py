"""The few figures that a page opens with. The terminal has them in its tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.model.problem import Problem
from diffheat.report.formatting import number
from diffheat.report.names import face_name, figure_name, name_of
from diffheat.report.prefixes import amount, shown_unit
from diffheat.report.readings import reading_error, temperature_error
from diffheat.report.stretches import peak_place
from diffheat.report.tables import Listing, quoted_figures

if TYPE_CHECKING:
    from diffheat.inverse.compare.result import Comparison
    from diffheat.inverse.planned import Sensitivities
    from diffheat.inverse.result import Estimate, FitResult, FunctionEstimate, Run

_MOST_LINES = 8  # More would push the picture off the first screen.
_TEMPERATURES = ("K", "°C")  # Their zero is arbitrary, so a peak or a share says too little.
_PLUS_MINUS = "± is one standard error, and the 95% interval reaches about twice as far."


class AnswerLine(NamedTuple):
    """`key` is what the tables call it."""

    key: str
    name: str
    figure: str
    remark: str = ""


def answer_listing(lines: Sequence[AnswerLine], note: str = "") -> Listing:
    shown = lines[:_MOST_LINES]
    if any("±" in one.figure for one in shown):
        note = f"{note} {_PLUS_MINUS}".strip()
    if len(lines) > len(shown):
        note = f"{note} The tables below have {len(lines) - len(shown):,} more.".strip()
    rows = [[one.key, one.figure, one.remark] for one in shown]
    names = {one.key: one.name for one in shown}
    return Listing("Answer", [], rows, detail=True, section="answer", names=names, note=note)


def of_fit(result: FitResult) -> Listing:
    return answer_listing(list(_fit_lines(result)))


def of_comparison(comparison: Comparison) -> Listing:
    """The best law and its estimates; or the first method's, which the others check."""
    (first, result), *others = comparison.results.items()
    lead = AnswerLine("", "By the method", first)
    if comparison.scores:
        remark = ""
        if others and others[0][0] in comparison.scores:
            remark = f"ahead of {others[0][0]} by a score of {comparison.scores[others[0][0]]:.1f}"
        lead = AnswerLine("", "The law that fits best", first.replace("_", " "), remark)
    return answer_listing([lead, *_fit_lines(result)])


def of_batch(results: Sequence[FitResult]) -> Listing:
    """Each figure's mean over the fits that converged, beside their scatter."""
    found: dict[tuple[str, str], list[Estimate]] = {}
    for result in (one for one in results if one.converged):
        for key, name, estimate, _ in _figures(result):
            found.setdefault((key, name), []).append(estimate)
    lines = []
    for (key, name), estimates in found.items():
        values = [one.value for one in estimates]
        mean = float(np.mean(values))
        typical = float(np.median([one.std for one in estimates]))
        scatter = float(np.std(values, ddof=1)) if len(values) > 1 else math.nan
        unit = shown_unit(estimates[0].unit, mean, results[0].run.problem)
        figure = unit.after(unit.value(mean, float(np.fmax(scatter, typical))))
        remark = f"scatter {unit.error(scatter)}, typical error {unit.error(typical)}"
        lines.append(AnswerLine(key, name, figure, remark))
    note = (
        "Means over the fits that converged. The scatter is the standard deviation between "
        "logs, and the typical error is the standard error of one."
    )
    return answer_listing(lines, note)


def of_sensitivities(found: Sensitivities) -> Listing:
    lines = []
    for path, one in {**found.parameters, **found.derived}.items():
        line = _line(path, name_of(path), one, None)
        if one.value and one.std > 0 and one.unit not in _TEMPERATURES:
            line = line._replace(remark=f"to {number(100 * one.std / abs(one.value), 2)}%")
        lines.append(line)
    return answer_listing(lines, "The values are the guesses.")


def of_solve(run: Run, derived: Mapping[str, Estimate], error: float | None) -> Listing:
    """What the sensors and the faces come to: in a transient, where each has moved farthest."""
    problem = run.problem
    lines = [_line(path, path, one, problem) for path, one in derived.items()]
    mean = "Mean temperature" if problem.body.dimensions > 1 else "Temperature"
    for sensor in run.sensors:
        name, std = sensor.name, reading_error(run, sensor, error)
        lines.append(
            AnswerLine(name, name, *_extreme(run, run.modelled[name], std, run.units[name]))
        )
    for face, values in run.surface_temperature.items():
        extreme = _extreme(run, values, temperature_error(run, error), "T")
        lines.append(
            AnswerLine(f"{face}.temperature", f"{mean} of {face_name(face, problem)}", *extreme)
        )
    return answer_listing(lines)


def _extreme(
    run: Run, values: Float[np.ndarray, "times"], std: float, unit: str
) -> tuple[str, str]:
    """The value that is farthest from the first, and when it comes."""
    at = int(np.argmax(np.abs(values - values[0])))
    shown = shown_unit(unit, values[at], run.problem)
    text = shown.value(values[at], std)
    if run.times is None:
        remark = ""
    elif text == shown.value(values[0], std):
        remark = "throughout"
    else:
        extreme = "highest" if values[at] > values[0] else "lowest"
        remark = f"at its {extreme}, at {amount(run.times[at], 's', 6)}"
    return shown.after(text), remark


def _figures(result: FitResult) -> Iterator[tuple[str, str, Estimate, str]]:
    """Each number that is quoted, with its key, its name and any remark."""
    problem = result.run.problem
    for path, function in result.functions.items():
        for figure, estimate in quoted_figures(function).items():
            # That of h or of a temperature is of no use to most, and is left to the tables.
            if figure == "peak" or estimate.unit.startswith("J"):
                remark = f"at {peak_place(function, problem)}" if figure == "peak" else ""
                yield f"{figure} of {path}", figure_name(figure, path, problem), estimate, remark
    # Derived values were asked for by name, so they are what the user is after.
    for path, estimate in {**result.derived, **result.parameters}.items():
        yield path, name_of(path, problem), estimate, ""


def _fit_lines(result: FitResult) -> Iterator[AnswerLine]:
    problem = result.run.problem
    for path, function in result.functions.items():
        if function.peak is None or "time" not in function.axes or function.unit in _TEMPERATURES:
            yield _range_line(path, function, problem)
    for key, name, estimate, remark in _figures(result):
        yield _line(key, name, estimate, problem, remark)


def _line(
    key: str, name: str, estimate: Estimate, problem: Problem | None, remark: str = ""
) -> AnswerLine:
    unit = shown_unit(estimate.unit, estimate.value or estimate.std, problem)
    if estimate.note:
        guess = unit.after(unit.rounded(estimate.value, 3))
        return AnswerLine(key, name, guess, f"with no standard error, because {estimate.note}")
    return AnswerLine(key, name, unit.after(unit.with_error(estimate.value, estimate.std)), remark)


def _range_line(path: str, estimate: FunctionEstimate, problem: Problem) -> AnswerLine:
    name = name_of(path, problem)
    known = ~estimate.undetermined
    if not known.any():
        return AnswerLine(path, name, "undetermined")
    values, errors = estimate.value[known], estimate.std[known]
    unit = shown_unit(estimate.unit, np.abs(values).max(), problem)
    low, high = (unit.value(values[at], errors[at]) for at in (values.argmin(), values.argmax()))
    remark = f"with a typical error of {unit.error(float(np.median(errors)))}"
    return AnswerLine(path, name, unit.after(f"{low} to {high}"), remark)
