"""What is said of draws from a posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from diffheat.report import tables
from diffheat.report.formatting import number, to_precision
from diffheat.report.summaries import Summary
from diffheat.report.tables import Listing

if TYPE_CHECKING:
    from diffheat.inverse.posterior.result import Marginal, SampleResult


def posterior_summary(result: SampleResult) -> Summary:
    listings = [
        _marginals("Posterior of the unknown numbers", "Unknown", result.parameters),
        _marginals("Posterior of the derived values", "Derived", result.derived),
        _marginals("Posterior of the inputs with a tolerance", "Input", result.tolerances),
        tables.functions(result.fit.functions, result.fit.run.problem),
        _quantiles({**result.parameters, **result.derived, **result.tolerances}),
    ]
    return Summary(_headline(result), listings, result.warnings)


def beside_the_fit(posterior: Summary, fit: Summary) -> Summary:
    """For one report of both. The draws replace the fit's errors, so its tables are details."""
    details = [
        listing._replace(title=f"{listing.title}, by the fit", detail=True, section="numbers")
        if listing.title != tables.READ_AS
        else listing
        for listing in fit.listings
        if listing.title not in {own.title for own in posterior.listings}
    ]
    return Summary(posterior.headline, [*posterior.listings, *details], fit.warnings)


def _headline(result: SampleResult) -> str:
    count = len(next(iter(result.draws.values())))
    verdict = "" if result.converged else "NOT CONVERGED: "
    if result.method == "smoother":
        return f"{verdict}{count:,} independent draws from the smoother, linearised at the fit."
    chains = "1 chain" if result.chains == 1 else f"{result.chains} chains"
    return (
        f"{verdict}{count:,} draws from {chains} of NUTS, of which {result.divergences or 'none'} "
        "diverged. The prior is flat within the bounds."
    )


def _marginals(title: str, kind: str, numbers: Mapping[str, Marginal]) -> Listing:
    header = [kind, "Median", "Std", "Unit", "95% interval", "R-hat", "Effective draws"]
    return Listing(title, header, [_row(*item) for item in numbers.items()], section="answer")


def _row(path: str, one: Marginal) -> list[str]:
    interval = " to ".join(to_precision(end, one.std) for end in one.interval)
    mixing = [f"{one.r_hat:.3f}", f"{one.effective_size:,.0f}"]
    return [
        path,
        to_precision(one.median, one.std),
        number(one.std, 2),
        one.unit,
        "-" if math.isnan(one.std) else interval,
        *(["", ""] if math.isnan(one.r_hat) else mixing),
    ]


def _quantiles(numbers: Mapping[str, Marginal]) -> Listing:
    shares = next((list(one.quantiles) for one in numbers.values()), [])
    rows = [
        [path, *(to_precision(value, one.std) for value in one.quantiles.values()), one.unit]
        for path, one in numbers.items()
    ]
    header = ["Number", *(f"{100 * share:g}%" for share in shares), "Unit"]
    return Listing("Quantiles of the posterior", header, rows, detail=True)
