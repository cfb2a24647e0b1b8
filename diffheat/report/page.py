"""The report: one HTML page that needs no other file."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib import resources

import jinja2
import matplotlib
from matplotlib.figure import Figure

from diffheat.report.style import CaptionedFigure
from diffheat.report.summaries import Summary
from diffheat.report.tables import Listing, filled

_LARGEST_DRAWING = 400_000  # In bytes. Beyond it, pixels are smaller than shapes.
_DPI = 150


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReportPage:
    """`record` is what result.json holds, and `links` are folders that have pages too."""

    title: str
    summary: Summary
    figures: Iterable[CaptionedFigure]
    model: Listing
    case_text: str
    record: Mapping[str, object]
    links: Sequence[str] = ()

    def render(self) -> bytes:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|.*does not support .* natively")
            images = [(caption, embedded(figure)) for caption, figure in self.figures]
        listings = filled(self.summary.listings)
        page = _template().render(
            title=self.title,
            headline=self.summary.headline,
            warnings=self.summary.warnings,
            results=[listing for listing in listings if not listing.detail],
            details=[listing for listing in listings if listing.detail],
            images=images,
            model=self.model,
            case_text=self.case_text,
            record=self.record,
            links=self.links,
        )
        return page.encode(errors="replace")


def embedded(figure: Figure) -> str:
    """The figure as a data URL."""
    stream = io.BytesIO()
    kind = "svg+xml"
    # Text stays text, so that the browser finds a font for any script.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "diffheat"}):
        figure.savefig(stream, format="svg", dpi=_DPI, metadata={"Date": None, "Creator": None})
    if stream.tell() > _LARGEST_DRAWING:
        stream = io.BytesIO()
        kind = "png"
        figure.savefig(stream, format="png", dpi=_DPI)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


@cache
def _template() -> jinja2.Template:
    text = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text)
