"""What is said of a camera's fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from diffheat.report.answers import AnswerLine, answer_listing
from diffheat.report.formatting import number
from diffheat.report.names import figure_name
from diffheat.report.prefixes import amount, shown_unit
from diffheat.report.summaries import Summary
from diffheat.report.tables import Listing

if TYPE_CHECKING:
    from diffheat.inverse.camera.result import CameraResult

# A cosine whose half wave is this many times √(α t) loses about 5% of its heat sideways.
_WIDE = 10


def power_unit(result: CameraResult) -> str:
    return "W" if result.peak.ndim == 2 else "W/m"


def camera_summary(result: CameraResult) -> Summary:
    pixels = " by ".join(f"{count:,}" for count in result.peak.shape)
    headline = (
        f"{'Found' if result.converged else 'NOT CONVERGED:'} {result.path} at {pixels} pixels in "
        f"{len(result.times):,} frames; noise {number(result.noise, 3)} K."
    )
    listings = [
        answer_listing(_results(result))._replace(title="Results", detail=False),
        Listing("Resolution", [], _resolution(result), section="limits"),
        Listing("Checks", [], _checks(result), section="limits"),
    ]
    return Summary(headline, listings, result.warnings)


def _results(result: CameraResult) -> list[AnswerLine]:
    at = result.hottest
    peak, std = float(result.peak[at]), float(result.peak_std[at])
    unit = shown_unit(result.unit, peak)
    where = f"at {amount(result.peak_time[at], 's', 6)} in the pixel of index {list(at)}"
    name = figure_name("peak", result.path, None)
    totals = {"Mean energy": amount(float(np.nanmean(result.energy)), "J/m²")}
    if result.power is not None:
        watts = power_unit(result)
        energy = float(np.trapezoid(result.power, result.times))
        totals["Greatest power"] = amount(max(result.power, key=abs), watts)
        totals["Total energy"] = amount(energy, watts.replace("W", "J"))
    return [
        AnswerLine(f"peak of {result.path}", name, unit.after(unit.with_error(peak, std)), where),
        *(AnswerLine(total, total, figure) for total, figure in totals.items()),
    ]


def _checks(result: CameraResult) -> list[list[str]]:
    rows = [["Residuals", f"{number(np.sqrt(np.nanmean(result.residual_rms**2)), 2)} K rms"]]
    if blank := np.sum(np.isnan(result.energy)):
        rows.append(["No result", f"at {blank:,} of the pixels, which the totals leave out"])
    return rows


def _resolution(result: CameraResult) -> list[list[str]]:
    rows = [["In time", f"{amount(result.time_resolution, 's', 2)} on average"]]
    if result.finest_detail is None or result.sideways is None:
        words = "left out, with no pixel_size"
        if np.isfinite(result.spread):
            words += f": it matters for detail under {amount(_WIDE * result.spread, 'm', 2)}"
        return [*rows, ["Sideways conduction", words]]
    return [
        *rows,
        ["Finest detail", f"{amount(result.finest_detail, 'm', 2)}, as half a wave"],
        ["Sideways conduction", f"changes the flux by {result.sideways:.0%} of its rms"],
    ]
