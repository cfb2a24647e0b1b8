"""The band of every pixel, and what the frames resolve.

The prior is the same all over the face, so its posterior variance is right on average, but too
small where the flux is rougher than usual, as in a lone spot. There the walk's estimated steps are
larger than it expects, and the variance is raised in proportion. What `unresolved.py` finds is put
mostly where the flux is steep, since that is where a blurred edge or peak would be.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from diffheat.inverse.camera.face import FaceGrid
from diffheat.inverse.camera.sketches import Sketches
from diffheat.inverse.camera.smoothing import FaceSmoothing
from diffheat.inverse.camera.unresolved import unresolved_variances
from diffheat.numerics.arrays import AnyArray

# The share of the variance that is put down to the smoothing, and so grows with the roughness.
_SMOOTHING_SHARE = 0.5
# The roughness is averaged over at least so many pixels or frames, twice.
_NARROWEST = 3
# A spectrum that is cut off rings all over the face. This share of the rest is spread evenly.
_RINGING = 0.25
# A running sum in single precision would carry the rounding of anything larger along with it.
_ROUGHEST = 1e6
# As a share of the flux, from the wall's mesh and the interpolation between walls.
_WALL_ERROR = 1e-3
# The flux is taken as straight between frames. That errs by about this share of its bend.
_BETWEEN_FRAMES = 0.15
_TINY = 1e-100


class Resolution(NamedTuple):
    """`detail`: the finest half wave in m that is resolved. `time`: the shortest span in s.

    `sideways` is the rms change in the flux that sideways conduction makes, over the rms flux.
    Both are None without it. `noise` is the standard deviation of a reading, in K.
    """

    detail: float | None
    time: float
    sideways: float | None
    noise: float


def _blurred(values: np.ndarray, widths: dict[int, float]) -> np.ndarray:
    """By a triangle along each of these axes."""
    for axis, width in widths.items():
        size = max(round(width) // 2 * 2 + 1, _NARROWEST)
        for _ in range(2):
            values = scipy.ndimage.uniform_filter1d(values, size, axis)
    return values


class Band:
    """`deviations` are those of a pattern's flux in each group, over that of its noise.

    `variances` are their squares in (W/m²)².
    """

    def __init__(self, face: FaceGrid, sketches: Sketches, smoothing: FaceSmoothing) -> None:
        groups, resolved = sketches.groups, smoothing.resolved
        everyone, chosen = np.arange(len(groups.rings)), np.flatnonzero(resolved)
        found = sketches.estimate(smoothing.prior, smoothing.log_variances, everyone)
        noises = sketches.noise_variances(found.evidence, everyone)
        relative = np.array(found.variance)
        relative[chosen] += sketches.estimate(
            smoothing.doubt, smoothing.log_variances, chosen
        ).variance
        relative[chosen] /= 2
        self.deviations = np.sqrt(relative)
        self.variances = variances = relative * noises[:, None]
        self._variances = variances[chosen]
        members = [np.flatnonzero(groups.of_pattern == group) for group in chosen]
        self._maps = np.array([face.variance_map(one) for one in members], np.float32)
        squares = np.sum(found.flux**2, axis=2) / groups.columns[:, None]
        unresolved = unresolved_variances(
            groups,
            resolved,
            sketches.nodes[groups.nodes],
            np.where(resolved[:, None], squares, variances),
            dimensions=max(sum(count > 1 for count in face.shape), 1),
        )
        self._unresolved = groups.sizes @ unresolved / face.size
        self._face = face
        self._frames = len(sketches.history.axis)

        freedom = np.sum(found.leverage, axis=1) * smoothing.resolved
        # Where the estimate is, so is most of its error.
        weights = groups.sizes * resolved * np.median(variances, axis=1) + _TINY
        self._span = self._frames / max(weights @ freedom / weights.sum(), 1)
        self.resolution = Resolution(
            detail=_finest_detail(face, sketches, freedom),
            time=float(np.ptp(sketches.history.axis) / np.clip(freedom.max(), 1, self._frames - 1)),
            sideways=None if face.spacings is None else _sideways(sketches, smoothing, found.flux),
            noise=float(np.sqrt(groups.sizes @ noises / face.size)),
        )

    def roughness(
        self,
        frames: slice,
        flux: Float[np.ndarray, "frames *pixels"],
        surprise: Float[np.ndarray, "frames *pixels"],
    ) -> Float[np.ndarray, "frames *pixels"]:
        """Near each pixel, the error of the smoothing over that which the prior expects."""
        detail, spacings = self.resolution.detail or 0.0, self._face.spacings or ()
        squares = surprise**2
        if self._unresolved[frames].any():
            steepness = np.full(flux.shape, _TINY)
            for axis, spacing in enumerate(spacings, 1):
                if flux.shape[axis] > 1:
                    steepness += np.gradient(flux, spacing, axis=axis) ** 2
            mean = steepness.reshape(len(flux), -1).mean(axis=1)
            shares = _RINGING + (1 - _RINGING) * steepness.T / mean
            squares += (shares * (self._unresolved[frames] / _SMOOTHING_SHARE)).T
        expected = np.tensordot(self._variances[:, frames], self._maps, (0, 0))
        ratio = np.minimum(squares / (expected + _TINY), _ROUGHEST).astype(np.float32)
        return _blurred(ratio, {axis: detail / one for axis, one in enumerate(spacings, 1)})

    def std(
        self,
        rows: slice,
        flux: Float[np.ndarray, "times rows *columns"],
        roughness: Float[np.ndarray, "times rows *columns"],
    ) -> Float[np.ndarray, "times rows *columns"]:
        variance = np.tensordot(self._variances, self._maps[:, rows], (0, 0))
        variance *= 1 + _SMOOTHING_SHARE * np.maximum(_blurred(roughness, {0: self._span}) - 1, 0)
        variance += (_WALL_ERROR * flux) ** 2
        variance[1:-1] += (_BETWEEN_FRAMES * np.diff(flux, 2, axis=0)) ** 2
        return np.sqrt(variance)


def _finest_detail(
    face: FaceGrid, sketches: Sketches, freedom: Float[np.ndarray, "groups"]
) -> float | None:
    """That of the last group whose patterns each take a degree of freedom, or else the face."""
    if face.spacings is None:
        return None
    whole = max(count * spacing for count, spacing in zip(face.shape, face.spacings, strict=True))
    finest = sketches.nodes[sketches.groups.nodes[freedom >= 1]].max(initial=0)
    return float(np.clip(np.pi / np.sqrt(finest + _TINY), min(face.spacings), whole))


def _sideways(
    sketches: Sketches, smoothing: FaceSmoothing, flux: Float[AnyArray, "groups times columns"]
) -> float:
    groups = sketches.groups
    chosen = np.flatnonzero(smoothing.resolved)
    apart = sketches._replace(groups=groups._replace(nodes=0 * groups.nodes))
    without = apart.estimate(smoothing.prior, smoothing.log_variances, chosen).flux
    weights = (groups.sizes / groups.columns)[chosen]
    change, whole = (
        weights @ np.sum(one**2, axis=(1, 2)) for one in (flux[chosen] - without, flux[chosen])
    )
    return float(np.sqrt(change / (whole + _TINY)))
