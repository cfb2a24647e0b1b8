"""The triangle of a tall matrix's QR factorisation, found on the host a few rows at a time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dtpqrt

# A piece has about this many entries, so that it stays in the processor's cache, but no fewer rows
# than LAPACK needs to be efficient.
_PIECE_ENTRIES = 1 << 14
_FEWEST_ROWS = 64
_REFLECTIONS_AT_ONCE = 16


def triangle_of(
    parts: Sequence[Float[np.ndarray, "_rows columns"]],
) -> Float[np.ndarray, "at_most_columns columns"]:
    """R of the `parts`, one above the other, up to the sign of each row.

    Each piece is folded into the triangle so far, from its first column that is not zero. So a part
    that is banded or triangular costs a third of a full one.
    """
    columns = parts[0].shape[1]
    rows = max(_PIECE_ENTRIES // columns, _FEWEST_ROWS)
    if sum(map(len, parts)) <= max(rows, columns):
        return np.asarray(np.linalg.qr(np.concatenate(parts), mode="r"))
    triangle = np.zeros((columns, columns), order="F")
    for part in parts:
        for start in range(0, len(part), rows):
            piece = np.asfortranarray(part[start : start + rows])
            first = piece.any(axis=0).argmax()
            block = min(_REFLECTIONS_AT_ONCE, columns - first)
            corner = triangle[first:, first:]
            corner[:] = dtpqrt(0, block, corner, piece[:, first:])[0]
    return triangle
