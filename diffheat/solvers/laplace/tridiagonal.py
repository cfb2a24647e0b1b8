"""A linear body in the Laplace domain: a tridiagonal system for the temperatures of the nodes.

In a cell u = w (T - f / (s + σ)) obeys u'' = ((s + σ) / m(s) + w''/w) u, where f is the source
over ρc plus the initial temperature, and σ the rate at which the source falls with temperature.
So each cell is exactly a Π network: a series admittance gᵢ between its nodes, and a shunt from
each node to the reference temperature. With yᵢ for all the shunts at node i,

    gᵢ₋₁ (Tᵢ - Tᵢ₋₁) + gᵢ (Tᵢ - Tᵢ₊₁) + yᵢ Tᵢ = heatᵢ,

which the Thomas algorithm solves at all frequencies at once. Temperatures are counted from the
reference, and frequency is the last axis of every array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Inexact, Int

from diffheat.model.bodies import INTERFACE_SLACK
from diffheat.numerics import safe_math
from diffheat.solvers.laplace import cell_functions
from diffheat.solvers.laplace.cell_functions import ShapeFunctions
from diffheat.solvers.laplace.cells import Cells

DIRICHLET_ADMITTANCE = 1e40
"""The shunt that keeps a face at a prescribed temperature: a penalty far beyond rounding."""
# The limit at the centre is taken from this fraction of the first cell, where the slope is free
# of rounding.
_NEAR_CENTRE = 1e-5
# Of a cell. It keeps the derivative of a position that rounding has put just outside.
_SLACK = 1e-9


class RightHandSide(NamedTuple):
    """The right-hand side: heat into the nodes, and f at the cells' ends if there is any."""

    nodes: Complex[Array, "nodes frequencies"]
    cells: Inexact[Array, "2 cells #frequencies"] | None


class Places(NamedTuple):
    """Positions, by their cell, their fraction of its delay, and 1 / area (0 at the centre)."""

    cell: Int[Array, "places"]
    fraction: Float[Array, "places"]
    per_area: Float[Array, "places"]


def locate(cells: Cells, x: Float[Array, "places"], curvature: int, solid: bool) -> Places:
    cell = jnp.sum(x[:, None] > cells.start[None, 1:] * INTERFACE_SLACK, axis=1)
    least = jnp.where(solid & (cell == 0), _NEAR_CENTRE, -_SLACK)
    along = safe_math.clip(jnp, (x - cells.start[cell]) / cells.width[cell], least, 1 + _SLACK)
    fraction = sum(row[cell] * along ** (power + 1) for power, row in enumerate(cells.progress))
    area = (cells.start[cell] + along * cells.width[cell]) ** curvature
    return Places(cell, jnp.asarray(fraction), jnp.where(solid & (x <= 0), 0.0, 1 / area))


class TridiagonalSystem:
    """The factorised system at the frequencies s, where the law has the `factor` m(s).

    `losses` is σ in 1/s. `admittances` are the shunts of the faces and the plane sources.
    """

    def __init__(
        self,
        cells: Cells,
        losses: Float[Array, "cells"],
        admittances: Float[Array, "nodes"],
        s: Complex[Array, "frequencies"],
        factor: Complex[Array, "frequencies"],
    ) -> None:
        self.cells = cells
        self.factor = factor[None]
        self.rates = s[None] + losses[:, None]
        delay = cells.delay[:, None]
        curvature = cells.curvature[:, None]
        self.exponents = self.rates * (1 / self.factor) * delay**2 + curvature
        own, other, through = cell_functions.end_slopes(self.exponents)
        own_at_rest, other_at_rest = cell_functions.resting_end_slopes(curvature)
        first, last = cells.ends[:, :, None]
        scale = self.factor * (1 / delay)
        own = scale * (own - own_at_rest)
        self._across = scale * (other - other_at_rest) * (first * last)
        self._at_first = own * first**2
        self._at_last = own * last**2
        series = scale * through * (first * last) + cells.contact[:, None]
        shunts = self._stored(1.0, 1.0) + admittances[:, None]

        # Sweeping on the admittance to the reference, not on the diagonal, cancels nothing.
        def factorise(behind: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            link, shunt = row
            inverse_pivot = 1 / (link + behind)
            return shunt + link * inverse_pivot * behind, inverse_pivot

        total, self._inverse_pivots = jax.lax.scan(factorise, shunts[0], (series, shunts[1:]))
        self._last_inverse_pivot = 1 / total
        self._multipliers = series * self._inverse_pivots

    def _stored(
        self, first: Array | float, last: Array | float
    ) -> Complex[Array, "nodes frequencies"]:
        """The heat that the cells store at the nodes, given the temperatures of their ends."""
        before = self._at_first * first - self._across * last
        after = self._at_last * last - self._across * first
        return jnp.pad(before, ((0, 1), (0, 0))) + jnp.pad(after, ((1, 0), (0, 0)))

    def is_stable(self) -> Bool[Array, "frequencies"]:
        """For real s: whether every mode grows more slowly than exp(s t), by Sturm's count."""
        inner = (self._inverse_pivots.real > 0) & (self.exponents.real > -(np.pi**2))
        return jnp.all(inner, axis=0) & (self._last_inverse_pivot.real > 0)

    def temperatures(self, loads: RightHandSide) -> Complex[Array, "nodes frequencies"]:
        heat = loads.nodes
        if loads.cells is not None:
            heat = heat + self._stored(*(loads.cells / self.rates[None]))

        def eliminate(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            multiplier, own = row
            return own + multiplier * before, before

        def substitute(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            multiplier, own = row
            here = own + multiplier * after
            return here, here

        total, eliminated = jax.lax.scan(eliminate, heat[0], (self._multipliers, heat[1:]))
        rows = self._multipliers, eliminated * self._inverse_pivots
        last = total * self._last_inverse_pivot
        _, others = jax.lax.scan(substitute, last, rows, reverse=True)
        return jnp.concatenate([others, last[None]])

    def read(
        self, loads: RightHandSide, places: Places
    ) -> tuple[Complex[Array, "places frequencies"], Complex[Array, "places frequencies"]]:
        """The temperature and the heat flux."""
        cell = places.cell
        fraction = places.fraction[:, None]
        nodal = self.temperatures(loads)
        ends = self.cells.ends[:, cell, None]
        moving = cell_functions.shapes(self.exponents[cell], fraction)
        resting = cell_functions.resting_shapes(self.cells.curvature[cell, None], fraction)

        def blend(shapes: ShapeFunctions, first: Array | float, last: Array | float) -> Array:
            """u and its slope, stacked, from the temperatures of the cell's ends."""
            first = ends[0] * first
            last = ends[1] * last
            value = first * shapes.first + last * shapes.last
            return jnp.stack([value, first * shapes.first_slope + last * shapes.last_slope])

        if loads.cells is None:
            u, slope = blend(moving, nodal[cell], nodal[cell + 1])
        else:
            first, last = loads.cells[:, cell] / self.rates[None, cell]
            homogeneous = blend(moving, nodal[cell] - first, nodal[cell + 1] - last)
            u, slope = homogeneous + blend(resting, first, last)
        w, w_slope = blend(resting, 1.0, 1.0)
        scale = (places.per_area / self.cells.delay[cell])[:, None]
        return u * (1 / w), self.factor * scale * (u * w_slope - slope * w)
