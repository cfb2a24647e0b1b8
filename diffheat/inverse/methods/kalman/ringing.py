"""Ringing from sample to sample, where a history changes faster than the log resolves.

A history is straight between samples, so it can match a jump only by overshooting. A glitch in the
readings, which no heat could cause so fast, rings in the same way. The noise accounts for neither.
"""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.parameters import Block

# The curvature of a lone pulse changes its sign twice, over three samples. Ringing goes on.
_ALTERNATING = 4
# It counts once its weakest curvature is over this fraction of the history's range, and over so
# many standard errors of the history in the median.
_OF_RANGE = 0.04
_DEVIATIONS = 8.0
# A step of this fraction of the range is a jump. Within so many samples, the overshoot is about the
# last fraction of that step, which is itself about half of the whole jump.
_JUMP = 0.3
_JUMP_REACH = 3
_GIBBS = 0.18


def ringing(block: Block, x: Vector, std: Vector) -> Float[np.ndarray, "length"]:
    """Its amplitude at each time, or 0: that of the alternating wave with the same curvature."""
    u = x[block.span].reshape(block.length, block.width)
    if block.length < _ALTERNATING + 2:
        return np.zeros(block.length)
    curvature = np.diff(u, 2, axis=0, prepend=u[:1], append=u[-1:])
    alternated = (curvature.T * (-1) ** np.arange(block.length)).T
    windows = sliding_window_view(alternated, _ALTERNATING, axis=0)
    weakest = np.maximum(windows.min(axis=2), -windows.max(axis=2)).max(axis=1)
    rings = weakest > max(_OF_RANGE * np.ptp(u), _DEVIATIONS * np.median(std[block.span]))
    return (np.convolve(rings, np.ones(_ALTERNATING)) > 0) * np.abs(curvature).max(axis=1) / 4


def overshoot(block: Block, x: Vector) -> Float[np.ndarray, "length"]:
    """What a history may overshoot by on both sides of a jump, even where it does not ring."""
    u = x[block.span].reshape(block.length, block.width)
    steps = np.abs(np.diff(u, axis=0)).max(axis=1)
    jumps = np.pad(steps * (steps > _JUMP * np.ptp(u)), _JUMP_REACH)
    return _GIBBS * sliding_window_view(jumps, 2 * _JUMP_REACH).max(axis=1)
