"""TIFF files, with a frame on each page."""

from pathlib import Path

import numpy as np

from diffheat.errors import InputError, missing_extra
from diffheat.files.arrays import FileArray


def tiff_pages(path: Path) -> FileArray:
    """Of shape (pages, rows, columns)."""
    try:
        import tifffile
    except ImportError:
        raise missing_extra(f"{path} is a TIFF", "tifffile") from None

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE or page.axes.endswith("S"):
            raise InputError(
                f"{path} holds colours, and not temperatures. Export radiometric frames instead."
            )
        # A thumbnail has another shape.
        keys = [number for number, one in enumerate(file.pages) if one.shape == page.shape]
        dtype = np.dtype(page.dtype)
        if len(keys) == 1:  # ImageJ puts a large stack behind a single page
            series = file.series[0]
            shape = (int(np.prod(series.shape[:-2])), *series.shape[-2:])
            if series.dataoffset is None:
                return FileArray.of(series.asarray().reshape(shape))
            return FileArray(
                shape,
                dtype,
                lambda at: np.array(tifffile.memmap(path, mode="r").reshape(shape)[at]),
            )

    def read(index: tuple[slice, ...]) -> np.ndarray:
        pages = tifffile.imread(path, key=keys[index[0]])
        return pages.reshape(-1, *page.shape)[(slice(None), *index[1:])]

    return FileArray((len(keys), *page.shape), dtype, read)
