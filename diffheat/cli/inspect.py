"""The command `inspect`: what is understood of a log or of frames, and a case to start from."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from diffheat.errors import InputError
from diffheat.files.case.camera_starter import camera_case
from diffheat.files.case.placeholders import CAMERA
from diffheat.files.case.starter import starter_case
from diffheat.files.frames.reader import holds_channels, is_line_scan, is_stack, read_frames
from diffheat.files.logs.describe import describe_log

_FRAME_OPTIONS = {"dataset", "time_axis"}


def inspect(log: Path, case: Path | None, settings: Sequence[str], kind: str | None = None) -> bool:
    if kind not in (None, CAMERA) and case is None:
        raise InputError("--kind is that of a starter case. Add --case FILE, to write one.")
    options = dict(map(_setting, settings))
    of_frames = is_stack(log) and (bool(options.keys() & _FRAME_OPTIONS) or not holds_channels(log))
    if kind == CAMERA or of_frames or (kind is None and not options and is_line_scan(log)):
        if kind not in (None, CAMERA):
            raise InputError(f"{log} holds frames, and --kind {kind} is for a log. Leave it out.")
        description, starter = _of_frames(log, case, options)
    else:
        description = describe_log(log, **options)
        starter = "" if case is None else starter_case(log, case.parent, kind, **options)
    if case is not None:
        _create(case, starter)
        description += (
            f"\n\nWrote {case}. Put your values where it says REPLACE, then run:\n"
            f"  diffheat fit {case} --out results"
        )
    print(description)
    return True


def _of_frames(path: Path, case: Path | None, options: Mapping[str, Any]) -> tuple[str, str]:
    """The description, and the starter case if one is wanted."""
    from diffheat.files.frames.describe import describe_frames

    if options.keys() - _FRAME_OPTIONS:
        raise InputError("For frames, --set takes dataset and time_axis.")
    frames = read_frames(path, **options)
    starter = "" if case is None else camera_case(path, frames, case.parent, **options)
    return describe_frames(path, frames), starter


def _setting(text: str) -> tuple[str, object]:
    """A value is read as in a case file, but text needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals or key.strip() in ("path", "case_folder"):
        raise InputError(f"--set {text} is not a KEY=VALUE of [data], such as date_order=dmy.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value


def _create(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError as error:
        raise InputError(f"{error.filename} exists already. Give --case a new name.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --case.") from None
