"""The last pass, by slabs of pixels: the unknown and its band, and the sums over them."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from diffheat.inverse.camera.band import Band
from diffheat.inverse.camera.face import FaceGrid
from diffheat.inverse.camera.nonlinear import Correction
from diffheat.inverse.camera.workspace import Stored, slabs
from diffheat.progress import Progress

# h is not given where the fluid is within so many deviations of the face.
_LEAST_DRIVE = 4.0
# A peak is the value that is furthest from zero, less so many deviations.
_PEAK_DOUBT = 2.0
# With sideways conduction, a hole narrower than this many pixels is bridged.
_NARROWEST_HOLE = 3
_WIDEST_RIM = 4  # pixels


class Fluid(NamedTuple):
    """Its temperatures, and the error of the face's: `resistance` times the flux's, and `noise`."""

    temperature: Float[np.ndarray, "times"]
    resistance: float
    noise: float


class Totals(NamedTuple):
    """`energy` is in J/m². `mean_flux` is over the pixels that are not blank, in W/m²."""

    peak: Float[np.ndarray, "*pixels"]
    peak_std: Float[np.ndarray, "*pixels"]
    peak_time: Float[np.ndarray, "*pixels"]
    energy: Float[np.ndarray, "*pixels"]
    mean_flux: Float[np.ndarray, "times"]


def blank_pixels(
    face: FaceGrid, bad: Bool[np.ndarray, "*pixels"], reach: float
) -> Bool[np.ndarray, "*pixels"]:
    """Those with no result. Sideways, a wide hole spoils what is within `reach` m of it."""
    if face.spacings is None:
        return bad
    cores = scipy.ndimage.minimum_filter(bad, _NARROWEST_HOLE, mode="nearest")
    if not cores.any():
        return cores
    holes = scipy.ndimage.binary_propagation(cores, mask=bad)
    wide = scipy.ndimage.maximum_filter(cores, _NARROWEST_HOLE) & holes
    reach = min(reach, _WIDEST_RIM * max(face.spacings))
    return holes | (scipy.ndimage.distance_transform_edt(~wide, face.spacings) <= reach)


def _coefficient(
    flux: np.ndarray, std: np.ndarray, heated: np.ndarray, fluid: Fluid
) -> tuple[np.ndarray, np.ndarray]:
    """h = q / (T_fluid - T). More flux means a warmer face, so the two errors add."""
    drive = np.expand_dims(fluid.temperature, tuple(range(1, flux.ndim))) - heated
    doubt = np.hypot(fluid.resistance * std, fluid.noise)
    drive = np.where(np.abs(drive) > _LEAST_DRIVE * doubt, drive, np.nan)
    coefficient = flux / drive
    return coefficient, (std + np.abs(coefficient) * doubt) / np.abs(drive)


class Finishing(NamedTuple):
    """`heated` holds that face's temperatures, if there is a `correction` or a `fluid`."""

    times: Float[np.ndarray, "times"]
    band: Band
    blank: Bool[np.ndarray, "*pixels"]
    heated: Stored | None
    correction: Correction | None
    fluid: Fluid | None

    def finish(self, value: Stored, std: Stored, progress: Progress) -> Totals:
        """In place: they come with the linear flux, and the band's roughness."""
        peak, peak_std, peak_time, energy = np.zeros((4, *self.blank.shape))
        totals = Totals(peak, peak_std, peak_time, energy, np.zeros(len(self.times)))
        for slab in slabs(value):
            progress("Finding the bands", slab.start / value.shape[1])
            found = value[:, slab].astype(float)
            doubt = self.band.std(slab, found, std[:, slab])
            heated = np.zeros(0) if self.heated is None else self.heated[:, slab]
            if self.correction is not None:
                added = self.correction.flux[:, slab]
                found += added
                doubt = self.correction.std(doubt, heated, added)
            is_blank = self.blank[slab]
            totals.mean_flux[:] += found[:, ~is_blank].sum(axis=1) / np.sum(~self.blank)
            found[:, is_blank] = doubt[:, is_blank] = np.nan
            totals.energy[slab] = np.trapezoid(found, self.times, axis=0)
            if self.fluid is not None:
                found, doubt = _coefficient(found, doubt, heated, self.fluid)
            value[:, slab], std[:, slab] = found, doubt
            sure = np.nan_to_num(np.abs(found) - _PEAK_DOUBT * doubt, copy=False, nan=-np.inf)
            at = sure.argmax(axis=0)[None]
            totals.peak[slab] = np.take_along_axis(found, at, 0)[0]
            totals.peak_std[slab] = np.take_along_axis(doubt, at, 0)[0]
            totals.peak_time[slab] = self.times[at[0]] + 0 * totals.peak[slab]
        return totals
