"""What is assumed of the inputs over a window of future readings.

Each input is constant on each interval between samples. At step k its values on the next r
intervals lie on a polynomial through q[k] and the last estimates. q[k] is fitted to the r readings,
and kept. A missing reading, as past the end of the record, counts as one that confirms q[k-1].

J. V. Beck, B. Blackwell and C. R. St. Clair, Inverse Heat Conduction: Ill-Posed Problems, Wiley,
1985, chapter 4.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from diffheat.numerics.arrays import ArrayModule, Scalar

Values = TypeVar("Values", Array, np.ndarray)

# A pull toward the last estimate, for inputs that no reading in the window feels: as a fraction of
# the normal matrix's diagonal, and where that is 0.
_RELATIVE_PULL = 1e-13
_LEAST_PULL = 1e-200


class FutureWindow(NamedTuple):
    """r; the weights of the penalties of order 0, 1 and 2; and the bounds of the inputs."""

    length: int
    penalties: Float[np.ndarray, "3"]
    lower: Float[np.ndarray, "inputs"]
    upper: Float[np.ndarray, "inputs"]


class Specification(NamedTuple):
    """A window, and the degree of the polynomial that its inputs follow."""

    window: FutureWindow
    degree: int

    def with_length(self, length: int) -> "Specification":
        return self._replace(window=self.window._replace(length=length))


def extrapolation(t: Values, nodes: Sequence[Scalar], degree: int, xp: ArrayModule) -> Values:
    """Lagrange's weights (..., 3) at `t` on the first `degree` + 1 of three `nodes`."""
    weights = [xp.ones_like(t) if index <= degree else xp.zeros_like(t) for index in range(3)]
    for index in range(degree + 1):
        for other in set(range(degree + 1)) - {index}:
            weights[index] = weights[index] * (t - nodes[other]) / (nodes[index] - nodes[other])
    return xp.stack(weights, axis=-1)


def roughness(
    values: Sequence[Values], times: Sequence[Values], penalties: Float[np.ndarray, "3"]
) -> Values:
    """The penalty on the first of three values, newest first, as a quadratic form (..., 3, 3).

    Each value is a row of weights (..., 3), and each time has the shape (..., 1).
    """
    slopes = [(values[i] - values[i + 1]) / (times[i] - times[i + 1]) for i in range(2)]
    curvature = 2 * (slopes[0] - slopes[1]) / (times[0] - times[2])
    rows = values[0], slopes[0], curvature
    forms = [penalties[i] * row[..., :, None] * row[..., None, :] for i, row in enumerate(rows)]
    return forms[0] + forms[1] + forms[2]


def least_hold(diagonal: Values) -> Values:
    """The weight on (q[k] - q[k-1])² that keeps a normal matrix with this diagonal regular."""
    return _RELATIVE_PULL * diagonal + _LEAST_PULL


def hold_weights(
    window: FutureWindow,
    values: Float[np.ndarray, "... inputs"],
    first: Float[np.ndarray, "inputs"],
    noise: float,
) -> Float[np.ndarray, "... inputs"]:
    """Weights on (q[k] - q[k-1])², given q[k-1] and the `first` guess; 0 without bounds.

    Where the readings say nothing, a bounded input then changes by about its own size at most.
    """
    distance = np.minimum(values - window.lower, window.upper - values)
    least = np.minimum(first - window.lower, window.upper - first)
    return (noise / (distance + least)) ** 2
