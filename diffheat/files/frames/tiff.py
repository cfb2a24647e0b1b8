"""TIFF files, with a frame on each page."""

from pathlib import Path

import numpy as np

from diffheat.errors import InputError
from diffheat.files.frames.arrays import FileArray


def tiff_pages(path: Path) -> FileArray:
    """Of shape (pages, rows, columns)."""
    try:
        import tifffile
    except ImportError:
        raise InputError(
            f'{path} is a TIFF, which needs tifffile. Install it with: pip install "diffheat[all]"'
        ) from None

    with tifffile.TiffFile(path) as file:
        page, count = file.pages.first, len(file.pages)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE or (
            page.axes.endswith("S") and count > 1
        ):
            raise InputError(
                f"{path} holds colours, and not temperatures. Export radiometric frames instead."
            )
        if count == 1:  # ImageJ puts a large stack behind a single page
            if page.axes.endswith("S"):
                raise InputError(
                    f"{path} is one picture in colour. Export radiometric frames instead."
                )
            whole = file.asarray()
            return FileArray.of(whole.reshape(-1, *whole.shape[-2:]))
        shape, dtype = (count, *page.shape), np.dtype(page.dtype)

    def read(index: tuple[slice, ...]) -> np.ndarray:
        pages = tifffile.imread(path, key=range(count)[index[0]])
        return pages.reshape(-1, *shape[1:])[(slice(None), *index[1:])]

    return FileArray(shape, dtype, read)
