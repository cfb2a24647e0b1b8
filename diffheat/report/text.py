"""A summary as plain text."""

import textwrap

from diffheat.report.formatting import printable
from diffheat.report.summaries import Summary
from diffheat.report.tables import Listing, filled

_WIDTH = 100
_MOST_ROWS = 40


def as_text(summary: Summary) -> str:
    parts = [textwrap.wrap(summary.headline, _WIDTH)]
    parts += [_aligned(listing) for listing in filled(summary.listings) if not listing.detail]
    wrapper = textwrap.TextWrapper(_WIDTH, "Warning: ", "  ", break_on_hyphens=False)
    parts.append([line for warning in summary.warnings for line in wrapper.wrap(warning)])
    return "\n\n".join("\n".join(printable(line, "?") for line in part) for part in parts if part)


def _aligned(listing: Listing) -> list[str]:
    """A table without a header has its title above it instead."""
    rows = listing.rows[:_MOST_ROWS]
    if listing.header:
        rows.insert(0, listing.header)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if not listing.header:
        lines = [listing.title, *(f"  {line}" for line in lines)]
    if len(listing.rows) > _MOST_ROWS:
        lines.append(f"and {len(listing.rows) - _MOST_ROWS:,} more")
    return lines
