"""How a stretch of one coordinate is cut into elements, graded toward where heat enters."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.node import Node
from diffheat.model.values.base import if_concrete

# Degree 12 follows the profile after a step to about 1e-5 over this many diffusion lengths,
# and later profiles as well on elements that grow by this factor.
REACH = 7.0
GROWTH = 4.0
_MAX_MARKS = 12
_MAX_COUNT = 16
# What is used for each graded end when the numbers are being traced.
_SAFE_COUNT = 3


class Division(Node):
    """A stretch is cut at its marks into segments; these into `counts` elements; each in `split`.

    Marks are plane sources and the breakpoints of properties. Elements shrink toward every mark
    and toward the `graded` ends, to `smallest` (m): at the low end, at marks, at the high end.
    """

    smallest: Any
    counts: tuple[int, ...] = eqx.field(static=True)
    graded: tuple[bool, bool] = eqx.field(static=True)
    jumps_only: bool = eqx.field(static=True, default=False)
    split: int = eqx.field(static=True, default=1)

    @property
    def elements(self) -> int:
        return sum(self.counts) * self.split

    def edges(self, xp: Any, low: Any, high: Any, planes: Any, breakpoints: Any) -> Any:
        """The edges of the elements, both ends included."""
        last = len(self.counts) - 1
        marks = _marks(xp, low, high, planes, breakpoints, self.jumps_only)[:last] if last else []
        if last and xp is not np:
            # Traced code cannot drop a mark that is outside or repeated; it gets a harmless one.
            spare = low + (high - low) * (np.arange(1, last + 1) * 0.6180339887 % 1)
            marks = xp.sort(xp.where(xp.isfinite(marks), marks, spare))
        ends, parts = [low, *marks, high], [xp.reshape(low, 1)]
        for index, count in enumerate(self.counts):
            length = ends[index + 1] - ends[index]
            fixed = length if xp is np else jax.lax.stop_gradient(length)
            sizes = [
                None if end and not graded else self.smallest[own if end else 1] / fixed
                for end, graded, own in zip(
                    (index == 0, index == last), self.graded, (0, 2), strict=True
                )
            ]
            parts += [ends[index] + length * _shares(xp, count, *sizes), ends[index + 1][None]]
        edges = xp.concatenate(parts)
        if self.split == 1:
            return edges
        steps = np.arange(self.split)[None] / self.split
        inner = edges[:-1, None] + xp.diff(edges)[:, None] * steps
        return xp.concatenate([inner.ravel(), edges[-1:]])


def _toward_zero(xp: Any, count: int, first: Any) -> Any:
    """The inner edges of `count` elements on [0, 1] that at least double from a first size."""
    first = xp.clip(first, 1e-9, 0.5 ** (count - 1))
    return first ** (np.arange(count - 1, 0, -1) / max(count - 1, 1))


def _shares(xp: Any, count: int, left: Any, right: Any) -> Any:
    if count == 1 or (left is None and right is None):
        return np.arange(1, count) / count
    if right is None:
        return _toward_zero(xp, count, left)
    if left is None:
        return 1 - _toward_zero(xp, count, right)[::-1]
    near = _toward_zero(xp, count - count // 2, 2 * left) / 2
    far = 1 - _toward_zero(xp, count // 2, 2 * right)[::-1] / 2
    return xp.concatenate([near, np.array([0.5]), far])


def _marks(xp: Any, low: Any, high: Any, planes: Any, breakpoints: Any, jumps_only: bool) -> Any:
    """The distinct marks inside (low, high), in order. In traced code infinities follow them."""
    close = 1e-7 * (high - low)
    if jumps_only and len(breakpoints):
        ordered = xp.sort(breakpoints)
        breakpoints = xp.where(xp.diff(ordered) <= close, ordered[1:], low)
    marks = xp.sort(xp.concatenate([planes, breakpoints]))
    valid = (marks > low + close) & (marks < high - close)
    valid &= xp.diff(marks, prepend=xp.reshape(low, 1)) > close
    return marks[valid] if xp is np else xp.sort(xp.where(valid, marks, xp.inf))


def _needed(length: float, size: float) -> int:
    return 1 + int(np.clip(np.ceil(np.log(length / size) / np.log(GROWTH)), 0, _MAX_COUNT))


def plan_division(
    describe: Callable[[Any], Sequence[Any]],
    smallest: Any,
    graded: tuple[bool, bool],
    elements: int | None = None,
) -> Division:
    """Choose the counts. `describe(xp)` gives (low, high, plane sources, breakpoints)."""
    known = if_concrete(lambda: [np.asarray(part) for part in describe(np)])
    sizes = if_concrete(lambda: np.asarray(smallest))
    if known is None:
        _, _, planes, breakpoints = jax.eval_shape(lambda: tuple(describe(jnp)))
        jumps_only = breakpoints.size > 4
        ends = np.full(2 + planes.size + min(breakpoints.size, 2 if jumps_only else 4), np.nan)
    else:
        low, high, planes, breakpoints = known
        jumps_only = len(_marks(np, low, high, planes, breakpoints, False)) > _MAX_MARKS
        ends = np.array([low, *_marks(np, low, high, planes, breakpoints, jumps_only), high])
    counts, last = [], len(ends) - 2
    for index, length in enumerate(np.diff(ends)):
        sides = [0 if index == 0 else 1] * (index > 0 or graded[0])
        sides += [2 if index == last else 1] * (index < last or graded[1])
        if elements is not None or not sides:
            counts.append(elements or 1)
        elif known is None or sizes is None:
            counts.append(_SAFE_COUNT * len(sides))
        elif length <= (size := min(sizes[sides])):
            counts.append(1)
        else:
            counts.append(len(sides) * _needed(length / len(sides), size))
    return Division(smallest, tuple(counts), graded, jumps_only)
