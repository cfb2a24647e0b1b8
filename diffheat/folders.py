"""New folders, made without `tempfile`, which has two faults on Windows.

It takes a refusal to write for a clash of names and tries on for hours (CPython gh-66305). And its
folders are their owner's alone, as files stay after they are moved out of one (gh-118486).
"""

import contextlib
import itertools
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


def new_folder(wanted: Path) -> Path:
    """Make `wanted`, or else the first of `wanted-2`, `wanted-3`... that nothing else has taken."""
    folder = wanted
    numbers = itertools.count(2)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = wanted.with_name(f"{wanted.name}-{next(numbers)}")
        else:
            return folder


@contextlib.contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder that has the permissions of any other in `parent`, and is removed after."""
    folder = new_folder(parent / f".diffheat-{secrets.token_hex(4)}")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def check_writable(folder: Path) -> None:
    """Raise OSError unless files can be made in `folder`. Only an attempt can tell."""
    with scratch_folder(folder) as scratch:
        (scratch / "probe").touch()
