"""A result as plain text."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

from diffheat.inverse.result import Comparison, FitResult
from diffheat.logs.log import listed
from diffheat.report import tables
from diffheat.report.tables import Listing

_WIDTH = 100
_MOST_ROWS = 40
_MOST_NAMES = 4
# A number that is no part of a name such as TC1.
_FIGURE = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


def summarise(result: Any) -> str:
    """The numbers and warnings of a `FitResult`, a `Comparison` or `Sensitivities`."""
    own = gathered_warnings(result.results) if isinstance(result, Comparison) else []
    return as_text(*contents(result), [*result.warnings, *own])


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
        names, first = list(texts), next(iter(texts.values()))
        who = "all" if len(names) == len(results) > 1 else listed(names, _MOST_NAMES)
        if any(own != first for own in texts.values()):
            who += f" (here as for {names[0]!r})"
        found += [f"In {who}: {text}" for text in first]
    return found


def contents(result: Any) -> tuple[str, list[Listing]]:
    """A result's headline and its tables."""
    if isinstance(result, FitResult):
        return tables.fit_headline(result), tables.fit_listings(result)
    if isinstance(result, Comparison):
        return tables.comparison_headline(result), tables.comparison_listings(result)
    return tables.plan_headline(result), tables.plan_listings(result)


def as_text(headline: str, listings: list[Listing], warnings: Iterable[str] = ()) -> str:
    parts = [textwrap.wrap(headline, _WIDTH)]
    parts += [_aligned(listing) for listing in tables.filled(listings) if not listing.detail]
    wrapper = textwrap.TextWrapper(_WIDTH, "Warning: ", "  ", break_on_hyphens=False)
    parts.append([line for warning in warnings for line in wrapper.wrap(warning)])
    return "\n\n".join("\n".join(map(_printable, part)) for part in parts if part)


def _aligned(listing: Listing) -> list[str]:
    rows = [listing.header] * bool(listing.header) + listing.rows[:_MOST_ROWS]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines = lines if listing.header else [listing.title, *(f"  {line}" for line in lines)]
    more = len(listing.rows) - _MOST_ROWS
    return lines + [f"and {more:,} more"] * (more > 0)


def _printable(line: str) -> str:
    """`line` without the control characters that a name could send to a terminal."""
    return "".join(character if character.isprintable() else "?" for character in line)
