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

from diffheat.report.sketch.drawing import Sketch
from diffheat.report.style import AnswerFigure, CaptionedFigure
from diffheat.report.summaries import Summary
from diffheat.report.tables import Listing, filled

_LARGEST_DRAWING = 400_000  # In bytes. Beyond it, pixels are smaller than shapes.
_DPI = 150
_SHORT_CELL = 26  # In characters: a number with its error and unit, which must not be broken.
_MOST_ANSWER_FIGURES = 3  # More would bury the warnings that follow them.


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
    sketch: Sketch | None = None

    def render(self) -> bytes:
        """It opens with the `AnswerFigure`s, or with the first figure if there are none."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|.*does not support .* natively")
            drawn = [
                (isinstance(one, AnswerFigure), (one.caption, embedded(one.figure)))
                for one in self.figures
            ]
        answers = [index for index, (is_answer, _) in enumerate(drawn) if is_answer]
        opening = answers[:_MOST_ANSWER_FIGURES] or [0]
        listings = filled(self.summary.listings)
        rest = [listing for listing in listings if listing.section == "numbers"]
        page = _template().render(
            title=self.title,
            headline=self.summary.headline,
            warnings=self.summary.warnings,
            answers=[listing for listing in listings if listing.section == "answer"],
            limits=[listing for listing in listings if listing.section == "limits"],
            results=[listing for listing in rest if not listing.detail],
            details=[listing for listing in rest if listing.detail],
            answer_images=[image for index, (_, image) in enumerate(drawn) if index in opening],
            images=[image for index, (_, image) in enumerate(drawn) if index not in opening],
            sketch=self.sketch and (self.sketch.caption, _data_url("svg+xml", self.sketch.svg)),
            model=self.model,
            case_text=self.case_text,
            record=self.record,
            links=self.links,
            short_cell=_SHORT_CELL,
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
    return _data_url(kind, stream.getvalue())


def _data_url(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


@cache
def _template() -> jinja2.Template:
    text = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(text)
