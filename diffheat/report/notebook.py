"""A result as a notebook shows it: the answer, its warnings, its first plots and its tables."""

from collections.abc import Iterable
from html import escape
from itertools import islice

from diffheat.report.page import embedded
from diffheat.report.plots.panel import Panel, page_figures
from diffheat.report.style import CaptionedFigure
from diffheat.report.summaries import Summary
from diffheat.report.tables import Listing, filled

_MOST_PLOTS = 3
_LEFT = 'style="text-align: left"'
_WARNING = 'style="border-left: 4px solid #e69f00; padding-left: 0.6em"'


def as_html(summary: Summary, panels: Iterable[Panel]) -> str:
    chosen = islice((panel for panel in panels if not panel.detail), _MOST_PLOTS)
    return with_figures(summary, page_figures(chosen))


def with_figures(summary: Summary, figures: Iterable[CaptionedFigure] = ()) -> str:
    parts = [f"<p><b>{escape(summary.headline)}</b></p>"]
    listings = filled(summary.listings)
    parts += [_table(one) for one in listings if one.section == "answer"]
    parts += [f"<p {_WARNING}>Warning: {escape(text)}</p>" for text in summary.warnings]
    for one in figures:
        source = embedded(one.figure)
        parts.append(f'<img alt="{escape(one.caption)}" src="{source}" style="max-width: 100%">')
    parts += [_table(one) for one in listings if one.section != "answer" and not one.detail]
    return f"<div>{''.join(parts)}</div>"


def _table(listing: Listing) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag} {_LEFT}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    head = row(listing.header, "th") if listing.header else ""
    body = "".join(row(cells, "td") for cells in listing.rows)
    return f"<table><caption {_LEFT}>{escape(listing.title)}</caption>{head}{body}</table>"
