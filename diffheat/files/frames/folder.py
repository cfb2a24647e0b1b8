"""A folder with one file for each frame, in the order of the numbers in their names."""

import collections
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffheat.errors import InputError

_NUMBER = re.compile(r"(?:(?<=[_ ])-)?\d+(?:\.\d+)?")
# A clock in a name has up to so many digits after its seconds.
_SUBSECOND_DIGITS = 6
# A clock is rounded, as to 33 and 34 ms at 30 Hz, by less than this share of a step.
_JITTER = 0.25
# Frames that have been parsed are kept in memory up to so many bytes. The rest are parsed anew.
_KEPT_BYTES = 1 << 29


class FrameFiles(NamedTuple):
    """`numbers` count the frames from 0, with gaps; None if the names show no gap."""

    paths: list[Path]
    numbers: Float[np.ndarray, "frames"] | None
    warnings: list[str]


def frame_files(folder: Path, suffixes: Collection[str]) -> FrameFiles:
    """The largest family of files whose names differ only in their numbers."""
    families = collections.defaultdict(list)
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in suffixes and not path.name.startswith(".") and path.is_file():
            families[_NUMBER.sub("#", path.name.lower())].append(path)
    paths = max(families.values(), key=len, default=[])
    if len(paths) < 2:
        raise InputError(
            f"{folder} has no numbered files, such as frame1.csv and frame2.csv. Give the folder "
            "that holds them, or one file that holds every frame."
        )
    keys = {path: tuple(map(float, _NUMBER.findall(path.stem))) for path in paths}
    if len(set(keys.values())) < len(paths):  # in shot2.1 and shot2.10 the point is no decimal one
        keys = {path: tuple(map(float, re.findall(r"\d+", path.stem))) for path in paths}
    paths.sort(key=keys.__getitem__)
    others = [path.name for family in families.values() if family is not paths for path in family]
    warnings = []
    if others := [name for name in others if "time" not in name.lower()]:
        warnings.append(
            f"{len(others):,} of the files in {folder} are not named like {paths[0].name}, and are "
            f"left out; the first is {others[0]}."
        )
    table = np.array([keys[path] for path in paths])
    if np.any(twins := np.all(table[1:] == table[:-1], axis=1)):
        one, other = paths[np.argmax(twins) :][:2]
        raise InputError(f"{one} and {other.name} have the same number. Move one elsewhere.")
    varying = table[:, np.ptp(table, axis=0) > 0]
    if varying.shape[1] == 2 and np.any(restarts := np.diff(varying[:, 1]) < 0):
        warnings.append(
            f"The numbers in {folder} start again at {paths[np.argmax(restarts) + 1].name}. All "
            "the files are read as one record; if they are several, give each its own folder."
        )
    numbers, is_uneven = _counter(table)
    if is_uneven:
        warnings.append(
            f"The numbers in the names in {folder} rise unevenly, but a frame_rate takes the "
            "frames as evenly spaced. If they are not, give their times."
        )
    return FrameFiles(paths, numbers, warnings)


def _readings(field: Float[np.ndarray, "files"]) -> Iterator[Float[np.ndarray, "files"]]:
    """The numbers themselves, and each way in which they may be a clock such as 125959980."""
    yield field
    for digits in range(_SUBSECOND_DIGITS + 1):
        second = 10.0**digits
        minutes, rest = np.divmod(field, 100 * second)
        if np.all(rest < 60 * second) and np.all(minutes % 100 < 60) and minutes.min() > 0:
            yield (minutes // 100 * 60 + minutes % 100) * 60 * second + rest


def _split_clocks(table: Float[np.ndarray, "files fields"]) -> Iterator[Float[np.ndarray, "files"]]:
    """The last fields as one clock, such as 12-59-59 or 12-59-59-980, if they can be one."""
    for count in (3, 4):
        if table.shape[1] < count:
            return
        hours, minutes, seconds, *rest = table[:, -count:].T
        if hours.max() < 24 and minutes.max() < 60 and seconds.max() < 60:
            if rest:
                seconds = seconds + rest[0] / 10 ** len(f"{rest[0].max():.0f}")
            yield (hours * 60 + minutes) * 60 + seconds


def _skips(steps: Float[np.ndarray, "steps"]) -> Float[np.ndarray, "steps"] | None:
    """Each as a whole number of the commonest step, or None if they are not."""
    typical = np.quantile(steps, 0.5, method="lower")
    skips = steps / steps[np.abs(steps / typical - 1) < _JITTER].mean()
    is_whole = np.abs(skips - skips.round()).max() < _JITTER and skips.round().min() == 1
    return skips.round() if is_whole else None


def _counter(
    table: Float[np.ndarray, "files fields"],
) -> tuple[Float[np.ndarray, "files"] | None, bool]:
    """The frames' numbers if some were dropped, and whether the names rise only unevenly."""
    fields = [one for one in table.T if np.diff(one).min() > 0]
    steps = [min(map(np.diff, _readings(one)), key=np.max) for one in fields]
    steps += [step for one in _split_clocks(table) if (step := np.diff(one)).min() > 0]
    even = [skips for one in steps if (skips := _skips(one)) is not None]
    gaps = (np.append(0, np.cumsum(skips)) for skips in even if skips.max() > 1)
    return next(gaps, None), bool(steps) and not even


class FolderStack:
    """Each file is parsed when it is needed."""

    def __init__(self, paths: list[Path], read: Callable[[Path], np.ndarray]) -> None:
        self._paths = paths
        self._read = read
        first = read(paths[0])
        self.shape = (len(paths), *first.shape)
        self.dtype = first.dtype
        self._kept = {0: first}

    def _frame(self, number: int) -> np.ndarray:
        if number in self._kept:
            return self._kept[number]
        frame = self._read(self._paths[number])
        if frame.shape != self.shape[1:] or frame.dtype != self.dtype:
            raise InputError(
                f"{self._paths[number]} holds {frame.shape} of {frame.dtype}, but "
                f"{self._paths[0].name} holds {self.shape[1:]} of {self.dtype}. Export it again, "
                "or remove it."
            )
        if len(self._kept) * frame.nbytes < _KEPT_BYTES:
            self._kept[number] = frame
        return frame

    def __getitem__(self, frames: slice) -> np.ndarray:
        return np.array([self._frame(number) for number in range(self.shape[0])[frames]])
