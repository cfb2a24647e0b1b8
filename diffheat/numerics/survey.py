"""Find everything that a function of one variable does, and follow it with straight lines."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.numerics.enclosure import Enclosure

HostFunction = Callable[[np.ndarray], np.ndarray]
Encloser = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""(low, high) -> how far the function can be from each chord, and whether it may jump there."""

MAX_INTERVALS = 1 << 20
"""The most intervals that are refined at once, which bounds the time and the memory."""
UNSEEN_SHARE = 1e-3
"""The share of a function's integral that may stay in doubt once that limit is reached."""
_EVEN_CELLS = 4096
# Samples need only show a smooth feature, which `bisect` then follows. A jump is located outright.
_SMOOTH_TOLERANCE, _JUMP_TOLERANCE = 1e-2, 1e-4
# Not a half, so that no period that divides the span keeps the samples at one phase.
_GOLDEN_SECTION = 0.381966
# Shares of a position: the rounding that keeps a sample off a knot, and the least interval that
# still has distinct Gauss points and ends.
_ROUNDING, _FINEST = 2e-15, 1e-13


class Survey(NamedTuple):
    """Samples between which nothing hides, unless the function is too fine to be `complete`.

    `jumps` has shape (count, 2): the two sides of each, a few roundings apart.
    """

    points: np.ndarray
    values: np.ndarray
    jumps: np.ndarray
    complete: bool


class _Scale(NamedTuple):
    """A function's whole range, and its usual size."""

    span: float
    usual: float

    def at(self, size: np.ndarray) -> np.ndarray:
        """What an error is measured by. Beside a tall spike the rest is held to its own size."""
        return np.minimum(np.maximum(10 * size, max(self.usual, 1e-6 * self.span)), self.span)


def _usual_size(values: np.ndarray) -> float:
    sizes = np.abs(values)
    return float(max(10 * np.median(sizes), 1e-3 * np.mean(sizes)))


def survey(function: HostFunction, enclose: Encloser | None, knots: np.ndarray) -> Survey:
    """Sample a function between sorted `knots`, at which it is known to jump or to bend.

    Cells are split until the bounds on each agree with its chord. With no way to `enclose` the
    function, the knots must outline all its features.
    """
    start, length = knots[0], knots[-1] - knots[0]
    even = start + length * (np.arange(_EVEN_CELLS) + _GOLDEN_SECTION) / _EVEN_CELLS
    # Inputs are often singular at the start, as 1 / √t is.
    edges = np.unique(np.concatenate([knots, even, start + length * np.geomspace(1e-12, 1e-3, 64)]))
    margin = _ROUNDING * np.abs(edges) + 1e-15 * length * (edges == start)
    cells = np.stack([(edges + margin)[:-1], (edges - margin)[1:]])
    cells = cells[:, cells[0] < cells[1]]
    ends = function(cells.ravel()).reshape(cells.shape)
    usual, integral = _usual_size(function(even)), np.abs(ends[0]) @ (cells[1] - cells[0])
    points, values, jumps = [cells.ravel()], [ends.ravel()], [np.zeros((0, 2))]
    least, greatest, complete = ends.min(), ends.max(), True
    while enclose is not None and cells.size:
        deviation, may_jump = enclose(*cells)
        size, width = np.abs(ends).max(axis=0), cells[1] - cells[0]
        scale = _Scale(greatest - least, usual).at(size)
        allowed = scale * np.where(may_jump, _JUMP_TOLERANCE, _SMOOTH_TOLERANCE) + 1e-10 * size
        unsettled = deviation > allowed
        finest = width <= _ROUNDING * np.abs(cells).max(axis=0) + 1e-18 * length
        jumps.append(cells[:, unsettled & finest & (np.abs(ends[1] - ends[0]) > allowed)].T)
        unsettled &= ~finest
        if unsettled.sum() > MAX_INTERVALS:
            complete = deviation[unsettled] @ width[unsettled] <= UNSEEN_SHARE * integral
            break
        cells, ends = cells[:, unsettled], ends[:, unsettled]
        inner = cells[0] + _GOLDEN_SECTION * (cells[1] - cells[0])
        found = function(inner)
        least, greatest = found.min(initial=least), found.max(initial=greatest)
        # The many samples that only close in on a jump show nothing new.
        news = np.abs(found - ends).min(axis=0) > allowed[unsettled]
        news |= ~may_jump[unsettled]
        points.append(inner[news])
        values.append(found[news])
        cells = np.hstack([[cells[0], inner], [inner, cells[1]]])
        ends = np.hstack([[ends[0], found], [found, ends[1]]])
    every = np.concatenate(points)
    order = np.argsort(every)
    return Survey(every[order], np.concatenate(values)[order], np.vstack(jumps), bool(complete))


def bisect(
    function: HostFunction, seen: Survey, knots: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, float]:
    """Halve each interval until the line through its Gauss points is close to every sample.

    `tolerance` is a share of the function's range. At `most` knots are added. Returns the knots,
    and the integral of the error beyond the tolerance over that of the function.
    """
    points, values = seen.points, seen.values
    even = np.linspace(knots[0], knots[-1], _EVEN_CELLS)
    scale = _Scale(np.ptp(values), _usual_size(np.interp(even, points, values)))
    low, high, found, integral = knots[:-1], knots[1:], [knots], 0.0
    while True:
        middle, width = (low + high) / 2, high - low
        early, centre, late = (function(middle + side * width / np.sqrt(12)) for side in (-1, 0, 1))
        mean, slope = (early + late) / 2, (late - early) * np.sqrt(3) / width
        error, size = np.abs(centre - mean), np.abs(centre)
        for side in (-0.499999, 0.499999):  # the tail of a pulse may show only at an end
            edge = function(middle + side * width) - mean - side * width * slope
            error = np.maximum(error, np.abs(edge) / 2)
        index = np.searchsorted(low, points) - 1
        inside = (index >= 0) & (points < high[index])
        points, values, index = points[inside], values[inside], index[inside]
        line = mean[index] + slope[index] * (points - middle[index])
        np.maximum.at(error, index, np.abs(values - line))
        split = error > tolerance * scale.at(size) + 1e-13 * size
        split &= width > _FINEST * (knots[-1] - knots[0] + np.abs(middle))
        integral += size[~split] @ width[~split]
        most -= int(split.sum())
        if most < 0 or not split.any():
            integral += size[split] @ width[split]
            return np.sort(np.concatenate(found)), error[split] @ width[split] / (integral + 1e-300)
        found.append(middle[split])
        low = np.stack([low[split], middle[split]], axis=1).ravel()
        high = np.stack([middle[split], high[split]], axis=1).ravel()


# Enough halvings to find a pulse that takes up a billionth of an interval.
_ROUNDS = 32


class Unseen(NamedTuple):
    """Integrals of what bounds allow and samples do not show.

    Attributes:
        hidden: beyond each interval's own samples, over the integral of |f|.
        spikes: beyond all the samples, over the same.
        jumps: each jump times its interval, over the same.
        swings: as `hidden`, but over the integral of |f - median|.
    """

    hidden: jax.Array
    spikes: jax.Array
    jumps: jax.Array
    swings: jax.Array


class _Bisection(NamedTuple):
    rounds: jax.Array
    added: jax.Array
    unseen: Unseen
    has_split: jax.Array


def bisect_traced(
    function: Callable[[jax.Array], jax.Array],
    enclose: Callable[[jax.Array, jax.Array], Enclosure],
    knots: jax.Array,
    tolerance: float,
    most: int,
) -> tuple[jax.Array, Unseen]:
    """As `bisect`, in compiled code: each round halves the intervals that may hide the most.

    Returns `most` more knots, the unused ones at the start, and what they leave unseen. Both
    functions take one point or interval.
    """
    batch = most // _ROUNDS
    start = jnp.min(knots)

    def examine(added: jax.Array) -> tuple[jax.Array, jax.Array, Unseen]:
        """Each interval's middle and its error as a share of the integral, and what is unseen."""
        edges = jnp.sort(jnp.concatenate([knots, added]))
        width = jnp.diff(edges)
        places = edges[None, :-1] + width[None] * np.array([[1e-6], [0.5], [1 - 1e-6]])
        samples = jax.vmap(jax.vmap(function))(places)
        bounds = jax.vmap(enclose)(places[0], places[2])
        open_cells = width > _FINEST * jnp.abs(edges[1:])

        def integral(heights: jax.Array) -> jax.Array:
            """Where nothing bounds a function, as across a lookup, it is taken as sampled."""
            return jnp.sum(jnp.where(open_cells & jnp.isfinite(heights), heights * width, 0.0))

        def beyond(least: jax.Array, greatest: jax.Array) -> jax.Array:
            excess = jnp.maximum(bounds.high - greatest, least - bounds.low)
            return integral(jnp.clip(excess, 0.0, bounds.deviation))

        size = integral(jnp.abs(samples[1])) + 1e-300
        swing = integral(jnp.abs(samples[1] - jnp.nanmedian(samples[1]))) + _JUMP_TOLERANCE * size
        hidden = beyond(samples.min(axis=0), samples.max(axis=0))
        unseen = Unseen(
            hidden=hidden / size,
            spikes=beyond(jnp.nanmin(samples), jnp.nanmax(samples)) / size,
            jumps=integral(jnp.where(bounds.may_jump, bounds.deviation, 0.0)) / size,
            swings=hidden / swing,
        )
        return places[1], jnp.where(open_cells, bounds.deviation * width / size, 0.0), unseen

    def refine(state: _Bisection) -> _Bisection:
        middles, errors, unseen = examine(state.added)
        worst, index = jax.lax.top_k(errors, batch)
        wanted = (worst > tolerance / _ROUNDS) & (state.rounds < _ROUNDS)
        added = state.added.at[state.rounds * batch + np.arange(batch)].set(
            jnp.where(wanted, middles[index], start), mode="drop"
        )
        return _Bisection(state.rounds + 1, added, unseen, wanted[0])

    nothing = Unseen(*jnp.zeros(4))
    first = _Bisection(jnp.zeros((), int), jnp.full(most, start), nothing, jnp.array(True))
    last = jax.lax.while_loop(lambda state: state.has_split, refine, first)
    return last.added, last.unseen
