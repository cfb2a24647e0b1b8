"""Where the results go if the command line does not say."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from diffheat.errors import InputError
from diffheat.folders import new_folder


@contextlib.contextmanager
def default_folder(case: Path) -> Iterator[Path]:
    """A new folder here, named after `case`, which stays only if something is written to it.

    It is made before the work, so that two runs at once cannot choose the same one.
    """
    try:
        folder = new_folder(Path(f"{case.stem}-results"))
    except OSError as error:
        raise InputError(
            f"Cannot make a folder for the results here: {error.strerror}. Give one with --out."
        ) from None
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()
