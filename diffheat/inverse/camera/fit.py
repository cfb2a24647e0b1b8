"""`fit_frames`: the steps from a camera's frames to a history for every pixel."""

import dataclasses
import math
import os
from pathlib import Path
from typing import NamedTuple

import h5py
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffheat.errors import InputError
from diffheat.inverse.camera import checks
from diffheat.inverse.camera.band import Band
from diffheat.inverse.camera.estimator import BlockModel, Blocks, Fields, FrameEstimator
from diffheat.inverse.camera.experiment import Sought, sought_in
from diffheat.inverse.camera.face import FaceGrid
from diffheat.inverse.camera.groups import SURPRISING, Activity, Groups
from diffheat.inverse.camera.maps import Finishing, Fluid, blank_pixels
from diffheat.inverse.camera.noise import find_frame_noise
from diffheat.inverse.camera.nonlinear import Correction
from diffheat.inverse.camera.passes import Passes, SplitFrames
from diffheat.inverse.camera.result import CameraResult
from diffheat.inverse.camera.sketches import Sketches, passed_shares, resting_prior
from diffheat.inverse.camera.smoothing import choose_smoothing
from diffheat.inverse.camera.walls import Walls
from diffheat.inverse.camera.workspace import Stored, Workspace, workspace
from diffheat.logs.frames.stack import Frames
from diffheat.logs.frames.video import Video
from diffheat.model.camera import Camera
from diffheat.model.checks import unit_warnings
from diffheat.model.problem import Problem
from diffheat.output.origin import Origin
from diffheat.progress import Progress, shown_in_notebooks, silent
from diffheat.solvers.walls.held import HeldWall
from diffheat.solvers.walls.linear import HEATED, SEEN, responses

# The nonlinear rounds end once no pixel's defect moves by this share of the noise.
_SETTLED = 0.3
_MOST_ROUNDS = 25


@shown_in_notebooks
def fit_frames(
    problem: Problem,
    frames: Frames | ArrayLike,
    camera: Camera,
    *,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> CameraResult:
    """The problem's one unknown history, a face's flux or h, at every pixel and with its band.

    Args:
        problem: a slab. All else in it is known, and the same all over the face.
        frames: of shape (frames, rows, columns), or (frames, pixels) for a line scan; an array, a
            dataset of h5py, or what `read_frames` returns. NaN is a missing reading.
        out: a new HDF5 file for the results, so that they need not fit in memory.
        progress: called with what is being done, and the share of it that is done.

    Raises:
        InputError: the problem, the frames or the camera cannot be used.
    """
    if not (isinstance(problem, Problem) and isinstance(camera, Camera)):
        raise InputError("fit_frames takes a Problem, the frames and a Camera, in that order.")
    progress = progress or silent
    sought = sought_in(problem, camera)
    stack = Frames.of(frames)
    face = FaceGrid(stack.shape[1:], camera.spacings(len(stack.shape) - 1))
    video = Video(stack, camera, problem.temperature_unit, progress, camera.face == sought.face)
    progress("Preparing the wall", None)
    walls = Walls.of(problem, sought, video, face)
    path = None if out is None else Path(out)
    with workspace(math.prod(stack.shape), path, video.times) as room:
        result = _FrameFit(problem, sought, video, face, walls, room, progress).run()
    files = [file.absolute() for file in stack.files]
    result = dataclasses.replace(result, _origin=Origin(problem, files=files, filmed=camera.face))
    if path is None:
        return result
    file = h5py.File(path, "r")
    return dataclasses.replace(result, value=file[sought.path], std=file[f"{sought.path}.std"])


class _Tuned(NamedTuple):
    """`readings_as_one` is the noise's: 1 if it is white."""

    estimator: FrameEstimator
    band: Band
    readings_as_one: float
    has_false_detail: bool


@dataclasses.dataclass
class _FrameFit:
    """One fit, with its arrays in the `room`."""

    problem: Problem
    sought: Sought
    video: Video
    face: FaceGrid
    walls: Walls
    room: Workspace
    progress: Progress

    def __post_init__(self) -> None:
        unheated = self.walls.unheated[:, SEEN]
        self._passes = Passes(
            self.video, self.face, unheated - unheated[0], self.room, self.progress
        )
        shape = self.video.frames.shape
        self._correction = None
        if self.walls.true is not None:
            wall = self.walls.linear
            held = HeldWall.of(self.walls.true, self.video.times, wall.seen, wall.heated)
            self._correction = Correction(self.walls.true, wall.problem, held, shape, self.room)
        needs_face = self._correction is not None or self.sought.fluid is not None
        self._heated = self.room.scratch("face", shape) if needs_face else None
        self._value = self.room.kept(self.sought.path, shape, self.sought.unit)
        self._std = self.room.kept(f"{self.sought.path}.std", shape, self.sought.unit)

    def run(self) -> CameraResult:
        transformed = self._passes.transformed()
        tuned, fields = self._first_estimate(transformed)
        residuals = self._put_together(fields, tuned, None)
        if (correction := self._correction) is None:
            return self._result(tuned, residuals, converged=True)
        for _ in range(_MOST_ROUNDS):
            assert self._heated is not None
            change = correction.update(self._heated, self.progress)
            if change <= _SETTLED * tuned.band.resolution.noise:
                return self._result(tuned, residuals, converged=True)
            amplitudes = self._passes.transformed(correction.defect).amplitudes
            fields = self._passes.smoothed(amplitudes, tuned.estimator)
            residuals = self._put_together(fields, tuned, correction.defect)
        return self._result(tuned, residuals, converged=False)

    def _first_estimate(self, transformed: SplitFrames) -> tuple[_Tuned, list[Stored]]:
        """A sketch of many pixels hides an event that few of them have. Those get a second try."""
        tuned = self._tuned(transformed, 0.0)
        fields = self._passes.smoothed(transformed.amplitudes, tuned.estimator)
        if self.face.spacings is None:
            surprise = fields[Fields._fields.index("surprise")]
            surprises = self._passes.surprises(surprise, tuned.estimator, tuned.band.variances)
            if surprises.max() > SURPRISING:
                tuned = self._tuned(transformed, surprises)
                fields = self._passes.smoothed(transformed.amplitudes, tuned.estimator)
        return tuned, fields

    def _tuned(
        self, transformed: SplitFrames, surprises: Float[np.ndarray, "patterns"] | float
    ) -> _Tuned:
        video, face = self.video, self.face
        self.progress("Choosing the smoothing", None)
        noise = find_frame_noise(video, transformed.pairs)
        walls = jax.device_get(responses(self.walls.linear, face.nodes()))
        history = resting_prior(video.times, video.rest_frames)
        activity = transformed.activity.over(noise.level, noise.readings_as_one)
        groups = Groups.of(face, activity, passed_shares(walls, history), surprises)
        readings = self._passes.sketched(transformed.amplitudes, groups)
        pairs = zip(readings, groups.columns, strict=True)
        sketches = Sketches(
            groups=groups,
            readings=readings,
            walls=walls,
            nodes=face.nodes(),
            noise=noise,
            noisiest=np.array([noise.most(one[:, :count]) for one, count in pairs]),
            history=history,
        )
        self.progress("Choosing the smoothing", None)
        smoothing = choose_smoothing(sketches)
        band = Band(face, sketches, smoothing)
        blocks = Blocks.of(
            face, np.where(smoothing.resolved[groups.of_pattern], groups.of_pattern, -1)
        )
        walks = sketches.walks(smoothing.prior, smoothing.log_variances)
        model = BlockModel(sketches.walls, walks, band.deviations, noise.whitening)
        estimator = FrameEstimator(
            face,
            self.walls.linear,
            self.walls.unheated,
            model,
            blocks,
            blocks.places(face.size),
            video.scale,
        )
        return _Tuned(estimator, band, noise.readings_as_one, smoothing.has_false_detail)

    def _put_together(self, fields: list[Stored], tuned: _Tuned, defect: Stored | None) -> Activity:
        """Fills in the flux, its roughness and the heated face, and returns the residuals' sums."""
        wanted = fields[:-1] if self._heated is None else fields
        residuals = Activity(self.video.observed, self.face.size)
        for chunk, (flux, surprise, seen, *heated) in self._passes.in_pixels(
            wanted, tuned.estimator
        ):
            self._value[chunk] = flux
            self._std[chunk] = tuned.band.roughness(chunk, flux, surprise)
            residuals.add(chunk, self._passes.rises(chunk, defect) - seen.reshape(len(seen), -1))
            if self._heated is not None:
                self._heated[chunk] = (heated[0].T + self.walls.unheated[chunk, HEATED]).T
        return residuals

    def _fluid(self, tuned: _Tuned) -> Fluid | None:
        if self.sought.fluid is None:
            return None
        times, resolution = self.video.times, tuned.band.resolution
        temperature = self.problem.scope(np).at(t=times)(self.sought.fluid) + 0 * times
        resistance = self.walls.step_response(tuned.estimator.model.walls, resolution.time)
        return Fluid(temperature, resistance, resolution.noise / np.sqrt(self.video.rest_frames))

    def _result(self, tuned: _Tuned, residuals: Activity, converged: bool) -> CameraResult:
        video, face, resolution = self.video, self.face, tuned.band.resolution
        blank = blank_pixels(face, video.bad, min(resolution.detail or 0.0, self.walls.spread))
        if blank.all():
            raise InputError(
                "Every pixel is too near a hole or a mask for sideways conduction. Leave out "
                "pixel_size."
            )
        finishing = Finishing(
            video.times, tuned.band, blank, self._heated, self._correction, self._fluid(tuned)
        )
        totals = finishing.finish(self._value, self._std, self.progress)
        area = None if face.spacings is None else np.sum(~blank) * math.prod(face.spacings)
        rms = np.sqrt(residuals.variance)
        is_linear_flux = self._correction is None and self.sought.fluid is None
        return CameraResult(
            _origin=Origin(self.problem),
            path=self.sought.path,
            unit=self.sought.unit,
            times=video.times,
            value=self._value,
            std=self._std,
            **totals._asdict(),
            power=None if area is None else area * totals.mean_flux,
            residual_rms=np.where(video.bad, np.nan, rms.reshape(face.shape)),
            noise=resolution.noise,
            pixel_size=face.spacings,
            finest_detail=resolution.detail,
            time_resolution=resolution.time,
            sideways=resolution.sideways,
            spread=self.walls.spread,
            converged=converged,
            warnings=tuple(
                self._warnings(tuned, residuals, totals.energy, converged)
                + checks.hole_warnings(video, blank)
            ),
            estimator=tuned.estimator if is_linear_flux else None,
        )

    def _warnings(
        self,
        tuned: _Tuned,
        residuals: Activity,
        energy: Float[np.ndarray, "*pixels"],
        converged: bool,
    ) -> list[str]:
        video, resolution = self.video, tuned.band.resolution
        activity = residuals.over(resolution.noise, tuned.readings_as_one)
        rms = np.sqrt(residuals.variance)
        found = [
            *video.warnings(),
            *unit_warnings(self.walls.given, video.times),
            *checks.start_warnings(
                self.problem, video, resolution.noise * np.sqrt(tuned.readings_as_one)
            ),
            *checks.residual_warnings(video, activity, rms, resolution.noise),
        ]
        if self.face.spacings is not None:
            found += checks.face_warnings(
                video, self.face.spacings, self.walls.spread, resolution.noise, energy
            )
        if tuned.has_false_detail:
            found.append(checks.FALSE_DETAIL)
        if self.sought.is_bounded:
            found.append(
                f"The bounds of {self.sought.path} are not applied to a camera's estimate."
            )
        if self._correction is not None:
            found += self._correction.warnings()
            found += checks.sideways_warnings(self._correction, resolution.sideways)
        if not converged:
            found.append(
                f"The nonlinear part has not settled in {_MOST_ROUNDS} rounds, so the result may "
                "be far off. Fit single pixels as logs, which can take stronger nonlinearity."
            )
        return found
