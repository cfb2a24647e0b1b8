"""Whether the data tell an unknown number from the penalised functions beside it."""

import numpy as np
from jaxtyping import Bool, Float

LOOSENING = 1e4
"""The test repeats the fit's algebra with a penalty that is weaker by this factor."""
# A variance that then grows by this factor was held in by the penalty alone.
_GROWTH = 1e3
# At this variance inflation factor, a number's effect is that of other unknowns to 1 part in 1e6.
_MOST_INFLATION = 1e12


def is_inseparable(
    variance: Float[np.ndarray, "numbers"],
    loosened_variance: Float[np.ndarray, "numbers"],
    information_alone: Float[np.ndarray, "numbers"],
) -> Bool[np.ndarray, "numbers"]:
    """The variances are for noise of variance 1, and the information is each column's |J|²."""
    held_by_penalty = loosened_variance > _GROWTH * variance
    return held_by_penalty | (variance * information_alone > _MOST_INFLATION)
