"""What a camera's fit returns."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from diffheat.inverse.camera.estimator import FrameEstimator
from diffheat.inverse.camera.workspace import Stored
from diffheat.output.camera_records import FRAMES, write_stack
from diffheat.output.folder import REPORT, OutputFolder
from diffheat.output.origin import Origin
from diffheat.report.camera_summary import camera_summary
from diffheat.report.text import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CameraResult:
    """The unknown at `path`, in `unit`, for every frame and pixel. It is NaN where there is none.

    Attributes:
        value, std: in the shape of the frames. With `out` they are datasets of that file.
        peak, peak_std, peak_time: of each pixel.
        energy: that the unknown has brought to each pixel, in J/m².
        mean_flux: over the pixels that have a result, at each time, in W/m².
        power: over those pixels, in W; for a line scan in W/m. None without a pixel size.
        residual_rms: of each pixel, in K.
        noise: the standard deviation of a reading, in K.
        pixel_size: along each axis of a frame, in m, or None.
        finest_detail: the shortest half wave that is resolved, in m. None without a pixel size.
        time_resolution: the record's length over the degrees of freedom of a history, in s.
        sideways: the rms change that sideways conduction makes, over the rms flux; or None.
        spread: how far heat diffuses in the record, √(α t), in m.
        estimator: frames -> flux as a pure JAX function, if the flux of a linear problem is sought.
    """

    path: str
    unit: str
    times: Float[np.ndarray, "times"]
    value: Stored
    std: Stored
    peak: Float[np.ndarray, "*pixels"]
    peak_std: Float[np.ndarray, "*pixels"]
    peak_time: Float[np.ndarray, "*pixels"]
    energy: Float[np.ndarray, "*pixels"]
    mean_flux: Float[np.ndarray, "times"]
    power: Float[np.ndarray, "times"] | None
    residual_rms: Float[np.ndarray, "*pixels"]
    noise: float
    pixel_size: tuple[float, ...] | None
    finest_detail: float | None
    time_resolution: float
    sideways: float | None
    spread: float
    converged: bool
    warnings: tuple[str, ...]
    estimator: FrameEstimator | None
    _origin: Origin

    @property
    def hottest(self) -> tuple[int, ...]:
        """The index of the pixel whose peak is largest."""
        place = np.argmax(np.nan_to_num(np.abs(self.peak), nan=-1.0))
        return tuple(map(int, np.unravel_index(place, self.peak.shape)))

    def history(self, *index: int) -> tuple[Float[np.ndarray, "times"], Float[np.ndarray, "times"]]:
        """The value and the standard deviation of one pixel."""
        at: tuple[slice | int, ...] = (slice(None), *index)
        return np.array(self.value[at], float), np.array(self.std[at], float)

    def close(self) -> None:
        """Closes the file that was given as `out`, if any."""
        if not isinstance(self.value, np.ndarray):
            self.value.file.close()

    def __repr__(self) -> str:
        return as_text(camera_summary(self))

    def plot(self) -> "Figure":
        """Maps of the unknown at some times; for a line scan, one map over time."""
        from diffheat.report.plots.camera import snapshots

        return snapshots(self).figure

    def _repr_html_(self) -> str:
        from diffheat.report.notebook import with_figures
        from diffheat.report.plots.camera import snapshots

        return with_figures(camera_summary(self), [snapshots(self)])

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what `diffheat fit` writes. Returns the report's path."""
        from diffheat.output.contents import of_camera

        target = OutputFolder(Path(folder), self._origin.files)
        target.spare(FRAMES)
        with target.scratch() as scratch:
            write_stack(self, scratch / FRAMES)
            of_camera(self, scratch / FRAMES).write(target)
        return target.path / REPORT
