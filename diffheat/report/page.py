"""The report: one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib import resources
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from diffheat.report.plots.panels import Panel
from diffheat.report.style import ROW_HEIGHT, WIDTH
from diffheat.report.tables import Listing, filled

_LARGEST_DRAWING = 400_000  # In bytes. Beyond it, pixels are smaller than shapes.
# Text stays text, so that the browser finds a font for any script.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "diffheat"}


def render(
    *,
    title: str,
    headline: str,
    listings: list[Listing],
    figures: Iterable[tuple[str, Figure]],
    model: Listing,
    case_text: str,
    record: Mapping[str, Any],
    links: Sequence[str] = (),
) -> bytes:
    """The page. `record` is what result.json holds, and `links` are folders with pages too."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.*does not support .* natively")
        images = [(caption, _embedded(figure)) for caption, figure in figures]
    tables = filled(listings)
    page = _template().render(
        title=title,
        headline=headline,
        results=[listing for listing in tables if not listing.detail],
        details=[listing for listing in tables if listing.detail],
        images=images,
        model=model,
        case_text=case_text,
        record=record,
        links=links,
    )
    return page.encode(errors="replace")


def drawn(panels: Iterable[Panel]) -> Iterable[tuple[str, Figure]]:
    """Fixed margins line the plots up, and spare the second drawing that a layout needs."""
    for panel in panels:
        figure = Figure(figsize=(WIDTH, ROW_HEIGHT + 0.2))
        axes = figure.subplots()
        figure.subplots_adjust(left=0.125, right=0.98, bottom=0.15, top=0.86)
        panel.draw(axes)
        if len(axes.get_legend_handles_labels()[1]) > 4:  # a long legend needs more than the margin
            figure.set_figheight(ROW_HEIGHT + 0.8)
            figure.set_layout_engine("constrained")
        yield panel.caption, figure


def _embedded(figure: Figure) -> str:
    stream, kind = io.BytesIO(), "svg+xml"
    with matplotlib.rc_context(_SVG):
        figure.savefig(stream, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    if stream.tell() > _LARGEST_DRAWING:
        stream, kind = io.BytesIO(), "png"
        figure.savefig(stream, format="png", dpi=150)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


@cache
def _template() -> jinja2.Template:
    text = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text)
