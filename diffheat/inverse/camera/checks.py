"""The warnings of a camera's fit."""

import itertools

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Float

from diffheat.inverse.camera.nonlinear import Correction
from diffheat.logs.frames.video import Video
from diffheat.model.problem import KELVIN, Problem
from diffheat.model.slots import slots

# Noise passes so many deviations at one pixel in 1e8.
_UNLIKELY = 5.7
# Under this share of the greatest rise, a fault does no harm worth a warning.
_HARMLESS = 0.01
# The residuals' activity, which for noise alone is 1, and passes this at one pixel in 1e12.
_MISFIT = 10.0
# The first frames may differ from a given initial temperature by a camera's usual accuracy, in K.
_ACCURACY = 2.0
# Temperatures that are this near to 273 K apart may be in different units.
_MIXED_UNITS = 40.0
# The start is averaged over patches of so many pixels a side. It is uneven if those differ by this
# share of the greatest rise, and by so many K.
_PATCH = 5
_UNEVEN = 0.05
_LEAST_UNEVEN = 1.0
_MEDIAN_TO_STD = 1.4826
# An edge leaks if its slope is this share of the steepest. That shows only if heat has spread over
# so many pixels.
_LEAKING = 0.2
_FEWEST_PIXELS = 3
# An outline is a step over two pixels, of this share of the greatest rise, and this many times
# those beside it. It makes an energy against the rise, of that share too.
_OUTLINE = 0.1
_SHEER = 3.0
_WIDEST_PICTURE = 10.0  # m
_HOTTEST = 4500.0  # K, above which nothing is solid

FALSE_DETAIL = (
    "The frames hold finer detail than can have come through the wall, as they do if heat crosses "
    "the edge of the picture or of a mask, or if the paint is uneven. It is left out, so the map "
    "is blurred, and near such a place it is wrong."
)


def start_warnings(problem: Problem, video: Video, noise: float) -> list[str]:
    """`problem` is as the user gave it."""
    unit = "°C" if problem.temperature_unit == "C" else "K"
    start, (low, high) = video.start, video.reach
    found = []
    given = problem.initial_temperature
    if given is not None and abs(start - given) > _ACCURACY:
        found.append(
            f"The first frames read {start:.4g} {unit}, but initial_temperature is {given:g}. The "
            "difference is taken as the camera's offset. Check its scale and unit, and that the "
            "frames begin before the heating."
        )
    if not 0 < start + problem.kelvin < start + high + problem.kelvin < _HOTTEST and high > 0:
        found.append(
            f"The frames read from {start + low:.4g} to {start + high:.4g} {unit}. If they are "
            "counts, give the camera a scale and an offset."
        )
    stated = [one for one in slots(problem.boundaries) if one.quantity.unit == "T"]
    for path, value, _ in stated if given is None else ():
        towards = 1 if unit == "K" else -1
        is_shifted = (
            isinstance(value, float) and abs(towards * (value - start) - KELVIN["C"]) < _MIXED_UNITS
        )
        if is_shifted:
            found.append(
                f"The frames start at {start:.4g}, and {path} is {value:g} {unit}. If the frames "
                f"are not in {unit}, give the camera an offset of {towards * KELVIN['C']:g}."
            )
    return found + _rest_warnings(video, noise) + _unevenness_warnings(video)


def _rest_warnings(video: Video, noise: float) -> list[str]:
    frames = np.flatnonzero(video.observed[: video.rest_frames])
    if len(frames) < 2:
        return []
    late = frames[-max(len(frames) // 4, 1) :]
    change = video.mean(late[0], late[-1] + 1) - video.mean(0, late[0])
    largest = np.abs(change[video.good]).max()
    chance = _UNLIKELY * noise * np.sqrt(1 / len(late) + 1 / (len(frames) - len(late)))
    if largest < max(chance, _HARMLESS * np.abs(video.reach).max()):
        return []
    return [
        f"The body is not at rest in the first {video.rest_frames:,} frames: a pixel changes by "
        f"{largest:.2g} K in them. The flux is held still there, so it is wrong. Give fewer frames."
    ]


def _unevenness_warnings(video: Video) -> list[str]:
    """Offsets mostly differ from one pixel to the next. Heat that is already there is smooth."""
    start = np.where(video.good, video.rest, video.start).reshape(video.bad.shape)
    smooth = scipy.ndimage.uniform_filter(start, _PATCH)
    averaged = np.prod(np.minimum(start.shape, _PATCH))
    scatter = _MEDIAN_TO_STD * np.median(np.abs(start - smooth)[~video.bad]) / np.sqrt(averaged)
    spread = np.ptp(smooth)
    if spread - 2 * _UNLIKELY * scatter < max(_UNEVEN * np.abs(video.reach).max(), _LEAST_UNEVEN):
        return []
    return [
        f"The first frames vary smoothly across the face, by {spread:.2g} K. That is taken for the "
        "camera's offsets. If it is real, as when the heating has begun or the body is still warm "
        "from before, the flux is wrong: start with frames of a uniform body."
    ]


def face_warnings(
    video: Video,
    spacings: tuple[float, ...],
    spread: float,
    noise: float,
    energy: Float[np.ndarray, "*pixels"],
) -> list[str]:
    """Signs that the picture is not of one insulated plate. `spread` is √(α t), in m."""
    rise = np.where(video.good, video.mean(0, len(video.times)) - video.rest, np.nan)
    rise = rise.reshape(video.bad.shape)
    found = _edge_warnings(video, rise, spacings, spread, noise)
    found += _outline_warnings(rise, energy, _UNLIKELY * noise * np.sqrt(2 / video.rest_frames))
    if (width := max(np.multiply(rise.shape, spacings))) > _WIDEST_PICTURE:
        found.append(f"The picture is {width:.3g} m across. Check that pixel_size is in metres.")
    return found


def _outline_warnings(
    rise: Float[np.ndarray, "*pixels"], energy: Float[np.ndarray, "*pixels"], chance: float
) -> list[str]:
    """Only a false flux, drawn out of its cooler side, can keep up a sheer step in a plate."""
    greatest = max(np.nanmin(rise), np.nanmax(rise), key=abs)
    against = np.nan_to_num(-np.sign(greatest) * energy)
    is_drawn = against > _OUTLINE * np.abs(against).max()
    is_drawn = scipy.ndimage.maximum_filter(is_drawn, _PATCH)
    least = max(_OUTLINE * abs(greatest), chance)
    for axis in range(rise.ndim):
        along = np.moveaxis(rise, axis, 0)
        steps = np.abs(along[2:] - along[:-2])
        is_sheer = np.zeros(along.shape, bool)
        is_sheer[3:-3] = steps[2:-2] > np.maximum(_SHEER * np.maximum(steps[:-4], steps[4:]), least)
        if (places := np.argwhere(np.moveaxis(is_sheer, 0, axis) & is_drawn)).size:
            return [
                f"The temperature has a sheer step at index {places[0].tolist()}, as where the "
                "specimen ends or its paint changes. It is taken for one plate, so the flux near "
                "the step is wrong. Crop or mask all that is not the specimen."
            ]
    return []


def _edge_warnings(
    video: Video,
    rise: Float[np.ndarray, "*pixels"],
    spacings: tuple[float, ...],
    spread: float,
    noise: float,
) -> list[str]:
    """At an insulated edge the temperature has no slope."""
    for (axis, spacing), length in itertools.product(enumerate(spacings), (_PATCH, _PATCH**2)):
        if spread < _FEWEST_PIXELS * spacing or rise.shape[axis] < 2 * _FEWEST_PIXELS:
            continue
        steps = np.moveaxis(np.diff(rise, axis=axis), axis, 0).reshape(rise.shape[axis] - 1, -1)
        patch = min(length, steps.shape[1])
        steps = np.lib.stride_tricks.sliding_window_view(steps, patch, axis=1).mean(axis=2)
        slopes = np.nan_to_num([2 * steps[0] - steps[1], 2 * steps[-1] - steps[-2]])
        # The slope is 3 T₁ - 2 T₀ - T₂, whose variance is 14 times a pixel's.
        chance = _UNLIKELY * noise * np.sqrt(14 / patch / video.rest_frames)
        if np.abs(slopes).max() > max(chance, _LEAKING * np.abs(np.nan_to_num(steps)).max()):
            return [
                "Heat seems to cross the edge of the picture, which is taken as insulated. The "
                f"flux is wrong within about {1000 * spread:.2g} mm of it, and from behind further "
                "in too. Frame the whole heated part of the specimen."
            ]
    return []


def hole_warnings(video: Video, blank: Bool[np.ndarray, "*pixels"]) -> list[str]:
    if not (rim := np.sum(blank & ~video.bad)):
        return []
    return [
        f"{rim:,} pixels beside a hole or a mask have no result, since the heat that flows to it "
        "is not known. Beyond them it is still guessed, which matters most in a good conductor."
    ]


def residual_warnings(
    video: Video,
    activity: Float[np.ndarray, "pixels"],
    rms: Float[np.ndarray, "pixels"],
    noise: float,
) -> list[str]:
    is_off = (activity > _MISFIT) & video.good
    if not is_off.any():
        return []
    worst = np.argmax(activity * is_off)
    index = ", ".join(map(str, np.unravel_index(worst, video.bad.shape)))
    return [
        f"The residuals of {np.sum(is_off):,} of the pixels are more than noise: at index "
        f"[{index}] their rms is {rms[worst]:.2g} K, and the noise is {noise:.2g} K. Do not trust "
        "the band there. The flux may have finer detail than is resolved, the pixels may differ in "
        "gain or emissivity, or the wall may not be as stated."
    ]


def sideways_warnings(correction: Correction, sideways: float | None) -> list[str]:
    error = (sideways or 0.0) * np.abs(correction.ratios().conductivity - 1).max()
    if error < _HARMLESS:
        return []
    return [
        "Sideways conduction is reckoned with the conductivity of one temperature, half way up the "
        f"greatest rise. That may put the flux off by about {error:.0%}, which the band leaves out."
    ]
