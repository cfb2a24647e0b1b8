"""`fit` on a case with a [camera]."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from diffheat.cli.job import Job
from diffheat.cli.progress_display import progress_bar
from diffheat.errors import InputError
from diffheat.files.case.load import Case
from diffheat.files.results import camera_records, records
from diffheat.report.camera_summary import camera_summary


def fit_camera(case: Case, out: Path, data: Sequence[Path]) -> bool:
    assert case.camera is not None
    if len(data) > 1:
        raise InputError("--data takes one stack of frames at a time. For a folder, give its name.")
    source = data[0] if data else case.camera.file
    job = Job(case, [source, case.camera.file, *case.camera.side_files], out, "histories")
    job.folder.spare(camera_records.FRAMES)
    with progress_bar("Reading the frames") as progress, job.folder.scratch() as scratch:
        with job.naming_the_case():
            frames, camera = case.camera.read(source)
            from diffheat.inverse.camera.fit import fit_frames

            stack = scratch / camera_records.FRAMES
            result = fit_frames(case.problem, frames, camera, out=stack, progress=progress)
        with contextlib.closing(result):
            progress("Writing the report", None)
            from diffheat.report.plots.camera import camera_figures

            job.fingerprints[source] = camera_records.stack_fingerprint(source, frames)
            job.fingerprints |= {path: records.fingerprint(path) for path in case.camera.side_files}
            findings = job.findings(camera_summary(result), camera_records.camera_record(result))
            files = [
                camera_records.histories_file(result),
                job.page(findings, camera_figures(result)),
            ]
        job.write(findings, [*files, (camera_records.FRAMES, stack)])
    job.tell(findings)
    return result.converged
