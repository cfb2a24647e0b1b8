"""The commands that fit logs or frames: `fit` and `compare`.

They import the plots only after the work, so that bad input need not wait for Matplotlib.
"""

import contextlib
import glob
from collections.abc import Sequence
from pathlib import Path

from diffheat.cases.case import Case
from diffheat.cases.runner import Runner
from diffheat.cli.progress_display import progress_bar
from diffheat.cli.results import checked_folder, tell
from diffheat.errors import InputError
from diffheat.files.case.load import CaseFile, load_case
from diffheat.output.camera_records import FRAMES

_TABLES = ("temperatures", "histories", "residuals", "functions", "maps")


def fit(
    path: Path,
    out: Path,
    data: Sequence[Path] | None = None,
    together: bool = False,
    method: str | None = None,
    time_limit: float | None = None,
    sample: bool = False,
) -> bool:
    file = load_case(path, with_camera=True)
    runner = Runner(file)
    runner.require_unknowns()
    if file.camera is not None:
        if together or sample or method is not None or time_limit is not None:
            raise InputError(
                "A camera's fit takes no --together, --sample, --method or --time-limit."
            )
        return _fit_frames(file, out, data or [])
    paths = _expanded(data or [])
    is_batch = len(paths) > 1 and not together
    if is_batch and sample:
        raise InputError("--sample takes one log, or several with --together.")
    folder = checked_folder(out, file, paths, *(["summary"] if is_batch else _TABLES))
    with progress_bar("Reading the logs" if is_batch else "Fitting") as progress:
        if is_batch:
            origin, outcomes = runner.fit_each(paths, method, time_limit, progress)
            from diffheat.output.contents import of_batch

            contents = of_batch(origin, outcomes, progress)
        elif sample:
            drawn = runner.sample(paths or None, method, time_limit, progress)
            progress("Writing the report", None)
            from diffheat.output.contents import of_posterior

            contents = of_posterior(drawn)
        else:
            result = runner.fit_logs(paths or None, method, time_limit, progress)
            progress("Writing the report", None)
            from diffheat.output.contents import of_fit

            contents = of_fit(result)
        contents.write(folder)
    tell(contents.summary, folder)
    return bool(contents.record["converged"])


def compare(
    path: Path,
    out: Path,
    data: Path | None = None,
    laws: list[str] | None = None,
    methods: list[str] | None = None,
) -> bool:
    file = load_case(path)
    folder = checked_folder(out, file, [data] if data else [], "summary")
    with progress_bar("Comparing") as progress:
        found = Case(file).compare(
            data, laws=_names(laws), methods=_names(methods), progress=progress
        )
        from diffheat.output.contents import of_comparison

        contents = of_comparison(found, progress)
        contents.write(folder)
    tell(contents.summary, folder)
    return next(iter(found.results.values())).converged


def _fit_frames(file: CaseFile, out: Path, data: Sequence[Path]) -> bool:
    """The maps go straight to a file, since they may not fit in memory."""
    if len(data) > 1:
        raise InputError("--data takes one stack of frames at a time. For a folder, give its name.")
    folder = checked_folder(out, file, data, "histories")
    folder.spare(FRAMES)
    with progress_bar("Reading the frames") as progress, folder.scratch() as scratch:
        result = Runner(file).fit_frames(data[0] if data else None, scratch / FRAMES, progress)
        with contextlib.closing(result):
            progress("Writing the report", None)
            from diffheat.output.contents import of_camera

            contents = of_camera(result, scratch / FRAMES)
        contents.write(folder)
    tell(contents.summary, folder)
    return result.converged


def _names(words: list[str] | None) -> list[str] | None:
    return None if words is None else " ".join(words).replace(",", " ").split()


def _expanded(paths: Sequence[Path]) -> list[Path]:
    """Each log once. Wildcards are expanded here for the shells that do not do it."""
    found = []
    for path in paths:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))
        found += [Path(match) for match in matches] or [path]
    return list(dict.fromkeys(found))
