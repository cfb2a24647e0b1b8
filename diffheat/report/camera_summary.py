"""What is said of a camera's fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from diffheat.report.formatting import number, to_precision
from diffheat.report.summaries import Summary
from diffheat.report.tables import Listing

if TYPE_CHECKING:
    from diffheat.inverse.camera.result import CameraResult

# A cosine whose half wave is this many times √(α t) loses about 5% of its heat sideways.
_WIDE = 10


def millimetres(length: float) -> str:
    return f"{number(1000 * length, 2)} mm"


def power_unit(result: CameraResult) -> str:
    return "W" if result.peak.ndim == 2 else "W/m"


def camera_summary(result: CameraResult) -> Summary:
    pixels = " by ".join(f"{count:,}" for count in result.peak.shape)
    headline = (
        f"{'Found' if result.converged else 'NOT CONVERGED:'} {result.path} at {pixels} pixels in "
        f"{len(result.times):,} frames; noise {number(result.noise, 3)} K."
    )
    listings = [
        Listing("Results", [], _results(result)),
        Listing("Resolution", [], _resolution(result)),
    ]
    return Summary(headline, listings, result.warnings)


def _results(result: CameraResult) -> list[list[str]]:
    at = result.hottest
    peak, std = float(result.peak[at]), float(result.peak_std[at])
    rows = [
        [
            "Peak",
            f"{to_precision(peak, std)} ± {number(float(f'{std:.2g}'))} {result.unit}, at "
            f"{result.peak_time[at]:.6g} s in the pixel of index {list(at)}",
        ],
        ["Mean energy", f"{number(np.nanmean(result.energy))} J/m²"],
    ]
    if result.power is not None:
        unit = power_unit(result)
        rows.append(["Greatest power", f"{number(max(result.power, key=abs))} {unit}"])
        energy = np.trapezoid(result.power, result.times)
        rows.append(["Total energy", f"{number(float(energy))} {unit.replace('W', 'J')}"])
    rows.append(["Residuals", f"{number(np.sqrt(np.nanmean(result.residual_rms**2)), 3)} K rms"])
    if blank := np.sum(np.isnan(result.energy)):
        rows.append(["No result", f"at {blank:,} of the pixels, which the totals leave out"])
    return rows


def _resolution(result: CameraResult) -> list[list[str]]:
    rows = [["In time", f"{number(result.time_resolution, 2)} s on average"]]
    if result.finest_detail is None or result.sideways is None:
        words = "left out, with no pixel_size"
        if np.isfinite(result.spread):
            words += f": it matters for detail under {millimetres(_WIDE * result.spread)}"
        return [*rows, ["Sideways conduction", words]]
    return [
        *rows,
        ["Finest detail", f"{millimetres(result.finest_detail)}, as half a wave"],
        ["Sideways conduction", f"changes the flux by {result.sideways:.0%} of its rms"],
    ]
