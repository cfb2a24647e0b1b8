"""A linear body in the Laplace domain: a ladder of one Π network for each cell.

In a cell u = w (T - f / (s + σ)) obeys u'' = ((s + σ) / m(s) + w''/w) u, where f is the source
over ρc plus the initial temperature, and σ the rate at which the source falls with temperature.
Temperatures are counted from a reference, and frequency is the last axis of every array.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffheat.numerics import safe_math
from diffheat.solvers.laplace import cell_functions
from diffheat.solvers.laplace.cells import Cells

RIGID = 1e40
"""The admittance that holds a face at a prescribed temperature."""


class Loads(NamedTuple):
    """Heat into the nodes (nodes, n), and f at the cells' ends (2, cells, n) or None."""

    nodes: jax.Array
    cells: jax.Array | None


class Places(NamedTuple):
    """Positions, by their cell, their share of its delay, and 1 / area (0 at the centre)."""

    cell: jax.Array
    share: jax.Array
    per_area: jax.Array


def locate(cells: Cells, x: jax.Array, curvature: int, solid: bool) -> Places:
    # A position on an interface belongs to the layer before it, whatever the rounding.
    cell = jnp.sum(x[:, None] > cells.start[None, 1:] * (1 + 1e-12), axis=1)
    # The limit at the centre is taken from close by, where the slope is free of rounding.
    least = jnp.where(solid & (cell == 0), 1e-5, -1e-9)
    along = safe_math.clip(jnp, (x - cells.start[cell]) / cells.width[cell], least, 1 + 1e-9)
    share = sum(row[cell] * along ** (power + 1) for power, row in enumerate(cells.progress))
    area = (cells.start[cell] + along * cells.width[cell]) ** curvature
    return Places(cell, jnp.asarray(share), jnp.where(solid & (x <= 0), 0.0, 1 / area))


class Ladder:
    """The network at the frequencies s (n,), with the law's factor m (n,).

    `losses` (cells,) is σ in 1/s, and `admittances` (nodes,) lead from the nodes to the reference.
    """

    def __init__(
        self, cells: Cells, losses: Any, admittances: jax.Array, s: jax.Array, factor: jax.Array
    ) -> None:
        self.cells, self.factor = cells, factor[None]
        self.rates = s[None] + losses[:, None]
        delay, curvature = cells.delay[:, None], cells.curvature[:, None]
        self.exponents = self.rates * (1 / self.factor) * delay**2 + curvature
        own, other, through = cell_functions.end_slopes(self.exponents)
        resting = cell_functions.resting_end_slopes(curvature)
        first, last = cells.ends[:, :, None]
        scale = self.factor * (1 / delay)
        own, other = scale * (own - resting[0]), scale * (other - resting[1]) * (first * last)
        self._storage = own * first**2, own * last**2, other
        series = scale * through * (first * last) + cells.contact[:, None]
        shunts = self._to_nodes(1.0, 1.0) + admittances[:, None]

        # Sweeping on the admittance to the reference, not on the diagonal, cancels nothing.
        def absorb(before: jax.Array, link: Any) -> tuple[jax.Array, Any]:
            pivot = 1 / (link[0] + before)
            return link[1] + link[0] * pivot * before, pivot

        total, self._pivots = jax.lax.scan(absorb, shunts[0], (series, shunts[1:]))
        self._last, self._passed = 1 / total, series * self._pivots

    def _to_nodes(self, first: Any, last: Any) -> jax.Array:
        """The heat that the cells store at the nodes, given the temperatures of their ends."""
        at_first, at_last, across = self._storage
        before, after = at_first * first - across * last, at_last * last - across * first
        return jnp.pad(before, ((0, 1), (0, 0))) + jnp.pad(after, ((1, 0), (0, 0)))

    def is_stable(self) -> jax.Array:
        """For real s: whether every mode grows more slowly than exp(s t), by Sturm's count."""
        inner = (self._pivots.real > 0) & (self.exponents.real > -(np.pi**2))
        return jnp.all(inner, axis=0) & (self._last.real > 0)

    def temperatures(self, loads: Loads) -> jax.Array:
        """At the nodes, shape (nodes, n)."""
        heat = loads.nodes
        if loads.cells is not None:
            heat = heat + self._to_nodes(*(loads.cells / self.rates[None]))

        def gather(before: jax.Array, link: Any) -> tuple[jax.Array, jax.Array]:
            return link[1] + link[0] * before, before

        def settle(after: jax.Array, link: Any) -> tuple[jax.Array, jax.Array]:
            here = link[1] + link[0] * after
            return here, here

        total, gathered = jax.lax.scan(gather, heat[0], (self._passed, heat[1:]))
        links, last = (self._passed, gathered * self._pivots), total * self._last
        return jnp.concatenate([jax.lax.scan(settle, last, links, reverse=True)[1], last[None]])

    def read(self, loads: Loads, places: Places) -> tuple[jax.Array, jax.Array]:
        """The temperature and the heat flux at p places, each (p, n)."""
        cell, share = places.cell, places.share[:, None]
        nodal, ends = self.temperatures(loads), self.cells.ends[:, cell, None]
        live = cell_functions.shapes(self.exponents[cell], share)
        still = cell_functions.resting_shapes(self.cells.curvature[cell, None], share)

        def blend(shapes: cell_functions.Shapes, first: Any, last: Any) -> jax.Array:
            first, last = ends[0] * first, ends[1] * last
            return jnp.stack([first * shapes[i] + last * shapes[i + 1] for i in (0, 2)])

        if loads.cells is None:
            u, slope = blend(live, nodal[cell], nodal[cell + 1])
        else:
            first, last = loads.cells[:, cell] / self.rates[None, cell]
            free = blend(live, nodal[cell] - first, nodal[cell + 1] - last)
            u, slope = free + blend(still, first, last)
        w, w_slope = blend(still, 1.0, 1.0)
        scale = (places.per_area / self.cells.delay[cell])[:, None]
        return u * (1 / w), self.factor * scale * (u * w_slope - slope * w)
