"""A result's numbers as tables of text, for the terminal and the page alike."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.model.problem import Problem
from diffheat.report.formatting import number
from diffheat.report.names import figure_name, in_sentence, name_of
from diffheat.report.prefixes import amount, shown_unit
from diffheat.report.stretches import peak_place, undetermined_end

if TYPE_CHECKING:
    from diffheat.inverse.planned import Sensitivities
    from diffheat.inverse.result import Estimate, FitResult, FunctionEstimate, NoiseEstimate, Run
    from diffheat.solvers.solution import Solution

_NEGLIGIBLE = 0.1  # In standard errors. Added in quadrature, it widens one by half a percent.

READ_AS = "Read as"


class Listing(NamedTuple):
    """A table. A `detail` is for the page, and too much for the terminal.

    The other options are for the page alone: the `section` that it goes in, the `names` in words of
    the cells that are paths, and a `note` on how to read it.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    detail: bool = False
    section: Literal["answer", "limits", "numbers"] = "numbers"
    names: Mapping[str, str] = MappingProxyType({})
    note: str = ""


def filled(listings: Iterable[Listing]) -> list[Listing]:
    """Without the tables, and the columns, that have nothing in them."""
    kept = []
    for listing in listings:
        if not listing.rows:
            continue
        used = [index for index, cells in enumerate(zip(*listing.rows, strict=True)) if any(cells)]
        header = [listing.header[index] for index in used] if listing.header else []
        rows = [[row[index] for index in used] for row in listing.rows]
        kept.append(listing._replace(header=header, rows=rows))
    return kept


def estimates(
    parameters: Mapping[str, Estimate],
    problem: Problem | None,
    value_heading: str = "Estimate",
    std_heading: str = "Std",
) -> Listing:
    header = ["Unknown", value_heading, std_heading, "Unit", "95% interval", "Note"]
    rows = [estimate_row(path, one, problem) for path, one in parameters.items()]
    return Listing("Unknown numbers", header, rows, names=named(parameters, problem))


def named(paths: Iterable[str], problem: Problem | None) -> dict[str, str]:
    return {path: name_of(path, problem) for path in paths}


def derived(found: Mapping[str, Estimate]) -> Listing:
    header = ["Derived", "Value", "Std", "Unit", "95% interval", "Note"]
    return Listing("Derived values", header, [estimate_row(*item, None) for item in found.items()])


def estimate_row(path: str, estimate: Estimate, problem: Problem | None) -> list[str]:
    unit = shown_unit(estimate.unit, estimate.value or estimate.std, problem)
    interval = "-"
    if estimate.std >= 0:
        interval = " to ".join(unit.value(end, estimate.std) for end in estimate.interval)
    value = unit.value(estimate.value, estimate.std)
    return [path, value, unit.error(estimate.std), unit.text, interval, estimate.note]


def functions(found: Mapping[str, FunctionEstimate], problem: Problem) -> Listing:
    header = ["Function", "Unit", "Lowest", "Highest", "Peak at", "Typical std", "Undetermined"]
    rows = [_function_row(path, one, problem) for path, one in found.items()]
    names = named(found, problem)
    return Listing("How well each function is known", header, rows, section="limits", names=names)


def _function_row(path: str, estimate: FunctionEstimate, problem: Problem) -> list[str]:
    known = ~estimate.undetermined
    if not known.any():
        return [path, shown_unit(estimate.unit, 0, problem).text, "-", "-", "-", "-", "100%"]
    values, errors = estimate.value[known], estimate.std[known]
    unit = shown_unit(estimate.unit, np.abs(values).max(), problem)
    spread = [unit.value(values[at], errors[at]) for at in (values.argmin(), values.argmax())]
    blind = f"{1 - known.mean():.1%}"
    if (since := undetermined_end(estimate)) is not None:
        link = "" if known[estimate.axes["time"] < since].all() else " partly"
        blind += f",{link} from {amount(since, 's', 6)}"
    typical = unit.error(float(np.median(errors)))
    return [path, unit.text, *spread, peak_place(estimate, problem), typical, blind]


def quoted_figures(function: FunctionEstimate) -> dict[str, Estimate]:
    """A history's "peak" and "integral", if it has them."""
    both = {"peak": function.peak, "integral": function.integral}
    return {name: one for name, one in both.items() if one and "time" in function.axes}


def figures(found: Mapping[str, FunctionEstimate], problem: Problem) -> Listing:
    rows, names = [], {}
    for path, function in found.items():
        for figure, estimate in quoted_figures(function).items():
            rows.append(estimate_row(f"{figure} of {path}", estimate, problem)[:-1])
            names[rows[-1][0]] = figure_name(figure, path, problem)
    header = ["Figure", "Estimate", "Std", "Unit", "95% interval"]
    return Listing("Peaks and integrals", header, rows, names=names)


class _Moved(NamedTuple):
    """A column of `what_if`, with its heading on the terminal and on the page."""

    heading: str
    name: str
    std: float
    unit: str

    def cell(self, change: float) -> str:
        if not self.std > 0 or np.isnan(change):
            return "-"
        size = abs(change) / self.std
        if size < _NEGLIGIBLE:
            return f"under {_NEGLIGIBLE} std"
        return f"{amount(change, self.unit.replace('°C', 'K'), 2)} ({number(size, 2)} std)"


def what_if(result: FitResult) -> Listing:
    """Each change in the estimate's own unit, and in its standard errors."""
    problem = result.run.problem
    columns = {
        path: _Moved(path, name_of(path, problem), one.std, one.unit)
        for path, one in result.parameters.items()
    }
    for path, function in result.functions.items():
        known = function.std[~function.undetermined]
        typical = float(np.median(known)) if known.size else np.nan
        name = f"{name_of(path, problem)} (rms)"
        columns[f"{path}.rms"] = _Moved(f"{path} (rms)", name, typical, function.unit)
        for figure, one in quoted_figures(function).items():
            heading = f"its {figure}"
            columns[f"{path}.{figure}"] = _Moved(heading, heading.capitalize(), one.std, one.unit)
    rows = [
        [label, *(one.cell(changes.get(key, np.nan)) for key, one in columns.items())]
        for label, changes in result.what_if.items()
    ]
    names = {f"Moves {one.heading} by": one.name for one in columns.values()}
    for label in result.what_if:
        path, _, step = label.rpartition(" +")
        names[label] = f"{name_of(path, problem)} +{step}"
    header = ["Input without a tolerance", *(f"Moves {one.heading} by" for one in columns.values())]
    note = (
        "How far each answer would move if an input that was taken as exact were off by this much. "
        "Where that is over 1 std, give the input a tolerance."
    )
    title = "What the errors leave out"
    return Listing(title, header, rows, section="limits", names=names, note=note)


def shared_unit(units: Sequence[str]) -> tuple[str, list[str]]:
    """For a heading, the unit that all rows share. Or else each row's, for a column of its own."""
    if len(set(units)) == 1:
        return f" ({units[0]})", [""] * len(units)
    return "", list(units)


def noise(found: Mapping[str, NoiseEstimate]) -> Listing:
    common, each = shared_unit([one.unit for one in found.values()])
    rows = [
        [name, number(one.level, 3), own, one.description, str(len(one.outliers) or "")]
        for (name, one), own in zip(found.items(), each, strict=True)
    ]
    return Listing("Noise", ["Sensor", f"Noise{common}", "Unit", "Kind", "Outliers"], rows)


def budget(
    found: Mapping[str, Estimate | FunctionEstimate], problem: Problem | None = None
) -> Listing:
    """Empty if the noise is the only source of uncertainty."""
    sources = list(dict.fromkeys(name for one in found.values() for name in one.budget))
    rows = [
        [path, *(f"{one.budget.get(name, 0):.0%}".replace("nan%", "-") for name in sources)]
        for path, one in found.items()
    ]
    header = ["Variance of", *(f"from {name}" for name in sources)]
    names = named(found, problem)
    names |= {f"from {path}": f"from {in_sentence(path, problem)}" for path in sources}
    rows = rows if len(sources) > 1 else []
    return Listing("Uncertainty budget", header, rows, section="limits", names=names)


def correlations(paths: Sequence[str], matrix: Float[np.ndarray, "paths paths"]) -> Listing:
    rows = [
        [path, *("-" if np.isnan(value) else f"{value:.3f}" for value in row)]
        for path, row in zip(paths, matrix, strict=True)
    ]
    return Listing("Correlations", ["", *paths], rows if len(paths) > 1 else [], detail=True)


def solve_checks(solution: Solution) -> Listing:
    error = solution.discretisation_error
    balance = solution.heat_balance
    rows = [["Discretisation error (K)", number(None if error is None else float(error), 2)]]
    rows += _balance_rows(None if balance is None else float(balance))
    return Listing("Checks", [], rows, section="limits")


def logs_read(runs: Sequence[Run]) -> Listing:
    return Listing(READ_AS, [], [[run.source, run.read_as] for run in runs if run.read_as])


def fit_checks(result: FitResult) -> Listing:
    return Listing("Checks", [], _balance_rows(result.heat_balance))


def _balance_rows(balance: float | None) -> list[list[str]]:
    if balance is None:
        return []
    return [["Energy imbalance, of the heat moved", number(float(balance), 2)]]


def statistics(result: FitResult) -> Listing:
    rows = [
        ["Reduced chi-square", number(result.reduced_chi_square, 3)],
        ["Errors widened for a drift of the residuals by", number(result.widening, 3)],
        ["Numbers used, in effect", number(result.degrees_of_freedom)],
        ["AIC", number(result.aic, 6)],
        ["BIC", number(result.bic, 6)],
        [f"Discretisation error ({result.noise_unit})", number(result.discretisation_error, 2)],
    ]
    for name, value in result.settings.items():
        rows.append([name.replace("_", " ").capitalize(), setting_text(value)])
    return Listing("Quality of the fit", [], rows, detail=True)


def setting_text(value: object) -> str:
    if isinstance(value, tuple):
        parts = [getattr(part, "__name__", None) or setting_text(part) for part in value]
        return f"[{', '.join(parts)}]"
    return number(value) if isinstance(value, float) else str(value)


def largest_sensitivities(found: Sensitivities) -> Listing:
    common, each = shared_unit(found.units)
    rows = []
    for path, scaled in found.scaled.items():
        sizes = np.abs(np.reshape(scaled, (-1, len(found.sensors))))
        row, column = np.unravel_index(np.argmax(sizes), sizes.shape)
        when = "" if found.times is None else number(found.times[row])
        rows.append([path, number(sizes.max(), 3), each[column], found.sensors[column], when])
    header = ["Unknown", f"Largest{common}", "Unit", "Sensor", "Time (s)"]
    return Listing("Scaled sensitivities", header, rows, names=named(found.scaled, None))
