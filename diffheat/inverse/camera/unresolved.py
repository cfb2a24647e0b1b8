"""How much flux may lie in the patterns that are too fine to be resolved.

The frames bound it only where the camera would feel it. Beyond that, the spectrum is carried on
from the rings that are well measured: falling as it has been, and at least as that of a sharp edge.
"""

import numpy as np
from jaxtyping import Bool, Float

from diffheat.inverse.camera.groups import Groups

# The power of κ with which the spectrum of a sharp edge falls, on a line and on a plane.
_EDGE_DECAY = {1: 2.0, 2: 3.0}
# A ring is well measured if its resolved patterns are of this class on average.
_WELL_MEASURED = 2.5
# From ring to ring, the fall of a Gaussian's log spectrum doubles. No fall steepens faster.
_STEEPENING = 2.0
# A fall that steepens by more is a dip. A ring with so many times what was expected ends a fall.
_DIP = 2.5
_REBOUND = 2.0
_TINY = 1e-300


def unresolved_variances(
    groups: Groups,
    resolved: Bool[np.ndarray, "groups"],
    wavenumbers_squared: Float[np.ndarray, "groups"],
    squares: Float[np.ndarray, "groups times"],
    dimensions: int,
) -> Float[np.ndarray, "groups times"]:
    """Of a pattern of each group; 0 if it is resolved.

    `squares` is a resolved pattern's mean square, and the most that the frames allow of any other.
    """
    found = np.zeros_like(squares)
    sizes = groups.sizes
    last, fall, before = np.zeros(squares.shape[1]), 0.0, 0.0
    steepening = 1.0
    for ring in np.unique(groups.rings)[1:]:
        own = groups.rings == ring
        place = sizes[own] @ wavenumbers_squared[own] / sizes[own].sum()
        edge = _EDGE_DECAY[dimensions] / 2 * np.log(place / before) if before else 0.0
        expected_fall = max(fall * steepening, edge)
        expected = last * np.exp(-expected_fall)
        found[own & ~resolved] = np.minimum(squares[own & ~resolved], expected)
        mean = (
            sizes[own] @ np.where(resolved[own, None], squares[own], found[own]) / sizes[own].sum()
        )
        seen = own & resolved
        if seen.any() and np.average(groups.classes[seen], weights=sizes[seen]) >= _WELL_MEASURED:
            measured = max(np.log((last.sum() + _TINY) / (mean.sum() + _TINY)), 0.0)
            if measured > _DIP * max(fall, edge) and last.any():
                # A sharp outline has rings with next to nothing, and more beyond them.
                mean, measured = last * np.exp(-max(fall, edge)), max(fall, edge)
            steepening = np.clip(measured / max(fall, edge, _TINY), 1, _STEEPENING)
            fall, last = measured, mean
        else:
            # The smoothing has shrunk what is seen here, so that is no bound from above.
            most = sizes[own] @ squares[own] / sizes[own].sum()
            fall, last = expected_fall, np.maximum(mean, np.minimum(expected, most))
            if mean.sum() > _REBOUND * expected.sum():
                fall, steepening = 0.0, 1.0
        before = place
    return found
