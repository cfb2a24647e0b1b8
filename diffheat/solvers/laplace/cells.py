"""A one-dimensional body as cells in which conduction is solved exactly at every frequency.

With ξ = ∫ sqrt(ρc / k) dr and w² = area * sqrt(k ρc), Fourier's law is (w² T')' = w² dT/dt in ξ.
In a cell w''/w is taken as constant, at the value that keeps its heat capacity. That is exact
for a homogeneous slab or sphere, and otherwise of fourth order, with no step to reflect a wave.
"""

import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffheat.model.problem import Problem
from diffheat.model.values.base import SPACE, Scope, if_concrete
from diffheat.solvers.laplace.cell_functions import fit_curvature
from diffheat.solvers.mesh.axis import Division, plan_division
from diffheat.solvers.mesh.line import marks

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# From values at the nodes to the coefficients of x, x², x³ and x⁴ in their integral from 0.
_INTEGRAL = np.linalg.inv(np.vander(_NODES, increasing=True)).T / np.arange(1, 5)
# Where fields are looked at to place the cells: crowded toward both ends, down to 1e-7.
_SAMPLES = np.linspace(-1, 1, 401)
_SAMPLES = (1 + np.tanh(2 * _SAMPLES + 6 * _SAMPLES**5)) / 2
# How closely w is followed, and how closely sources and the initial temperature.
_SHAPE_ERROR, _FIELD_ERROR = 1e-5, 2e-4
_MAX_CELLS = 160


class Cells(NamedTuple):
    """Arrays with a last axis of cells. A contact is a cell with no width and no capacity.

    `delay` is the length in ξ, `ends` (2, cells) is w, and `curvature` is delay² w''/w. `progress`
    (4, cells) is the share of the delay as a polynomial in the share of the width.
    """

    start: jax.Array
    width: jax.Array
    delay: jax.Array
    ends: jax.Array
    curvature: jax.Array
    progress: jax.Array
    contact: jax.Array


class Stratum(NamedTuple):
    """One layer's cells, the number of its first, and its `scope` at Gauss points (cells, 4, 1).

    `heat` is each point's share of its cell's heat capacity. `projection` (2, cells, 4, 1) takes
    a field at the points to values at the cells' ends, keeping its heat and the centre of that.
    """

    cells: Cells
    offset: int
    scope: Scope
    capacity: jax.Array
    heat: jax.Array
    projection: jax.Array

    def project(self, field: jax.Array) -> jax.Array:
        """From (cells, 4, n) to (2, cells, n)."""
        return jnp.sum(self.projection * field[None], axis=2)


def layer_scope(problem: Problem, index: int, x: Any, xp: Any) -> Scope:
    body, scope = problem.layered_body, problem.scope(xp)
    return scope.at(body.extent(scope, index), position=x, **{body.axis: x})


def _properties(problem: Problem, index: int, x: Any, xp: Any) -> tuple[Any, Any, Any]:
    """ρc, dξ/dr and w at the positions x."""
    body, scope = problem.layered_body, layer_scope(problem, index, x, xp)
    material = body.layers[index].material
    conductivity, capacity = material.conductivity_at(scope), material.capacity_at(scope) + 0 * x
    effusivity = xp.sqrt(conductivity * capacity)
    return capacity, capacity / effusivity, xp.sqrt(x**body.curvature * effusivity)


class Cutting(eqx.Module):
    """A layer's segments between its marks, and the shares of each at which its cells start."""

    segments: Division
    shares: tuple[Any, ...]

    @property
    def count(self) -> int:
        return sum(len(shares) for shares in self.shares)

    def build(self, problem: Problem, index: int, offset: int) -> Stratum:
        bounds = self.segments.edges(jnp, *marks(problem, index, jnp))
        starts = [bounds[i] + (bounds[i + 1] - bounds[i]) * at for i, at in enumerate(self.shares)]
        edges = jnp.concatenate([*starts, bounds[-1:]])
        start, width = edges[:-1], jnp.diff(edges)
        x = start[:, None] + width[:, None] * _NODES[None]
        # The ends are taken just inside, where a jump has not happened and the centre has an area.
        nudge = 1e-10 * width + 1e-15 * start
        inside = jnp.concatenate([x, jnp.stack([start + nudge, edges[1:] - nudge], 1)], 1)
        capacity, slowness, w = _properties(problem, index, inside, jnp)
        ends, slowness = w[:, 4:].T, slowness[:, :4]
        mean = slowness @ _WEIGHTS
        progress = slowness @ _INTEGRAL / mean[:, None]
        heat = w[:, :4] ** 2 * slowness * _WEIGHTS[None] / mean[:, None]
        curvature = fit_curvature(ends[0], ends[1], heat.sum(axis=1))
        cells = Cells(start, width, width * mean, ends, curvature, progress.T, 0 * width)
        shares = progress @ _NODES[None] ** np.arange(1, 5)[:, None]
        scope = layer_scope(problem, index, x[..., None], jnp)
        heat /= heat.sum(axis=1, keepdims=True)
        projection = _projection(ends, shares, heat)
        return Stratum(cells, offset, scope, capacity[:, :4, None], heat[..., None], projection)


def _projection(ends: jax.Array, shares: jax.Array, weights: jax.Array) -> jax.Array:
    """Least squares, weighted by heat capacity, onto the steady temperatures of each cell."""
    first, last = ends[:, :, None]
    shape = last * shares / (first * (1 - shares) + last * shares)
    mean = jnp.sum(weights * shape, axis=1, keepdims=True)
    # At the centre the only steady temperature is a constant; the 1e-7 then leaves no slope.
    spread = jnp.sum(weights * (shape - mean) ** 2, axis=1, keepdims=True) + 1e-7
    slope = weights * (shape - mean) / spread
    return jnp.stack([weights - mean * slope, weights + (1 - mean) * slope])[..., None]


def build_cells(problem: Problem, cuttings: tuple[Cutting, ...]) -> tuple[Cells, list[Stratum]]:
    """The whole body's cells, contacts included, and those of each layer."""
    body, pieces, strata, offset = problem.layered_body, [], [], 0
    for index, (layer, cutting) in enumerate(zip(body.layers, cuttings, strict=True)):
        strata.append(cutting.build(problem, index, offset))
        pieces.append(own := strata[-1].cells)
        offset += cutting.count
        if layer.contact_conductance is not None:
            x = own.start[-1:] + own.width[-1:]
            joint = layer_scope(problem, index, x, jnp)(layer.contact_conductance)
            empty = jax.tree.map(lambda part: jnp.zeros_like(part[..., :1]), own)
            contact = joint * x**body.curvature
            pieces.append(empty._replace(start=x, delay=jnp.ones(1), contact=contact))
            offset += 1
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *pieces), strata


def _derivative(xp: Any, values: Any, x: Any, order: int) -> Any:
    """The size of a derivative in each interval between the points x, along the last axis."""
    for level in range(1, order + 1):
        values = level * xp.diff(values) / (x[level:] - x[:-level])[None]
    return xp.pad(xp.abs(values), ((0, 0), (order // 2, (order - 1) // 2)), mode="edge")


def _demand(problem: Problem, index: int, x: Any, moments: Any, xp: Any) -> Any:
    """How many cells each interval between the points x deserves."""
    body, widths = problem.layered_body, xp.diff(x)
    capacity, slowness, w = _properties(problem, index, x, xp)
    delays = widths * (slowness[1:] + slowness[:-1]) / 2
    xi = xp.concatenate([xp.zeros(1), xp.cumsum(delays)])
    bend = _derivative(xp, w[None], xi, 3)[0] / w[1:] * delays**3
    if body.faces == ("outer",) and index == 0:  # little heat passes near the axis
        bend = bend * x[1:] / x[-1]
    bend = bend + _derivative(xp, slowness[None], x, 3)[0] / slowness[1:] * widths**3 / 10
    demands = [xp.cbrt(bend / (125 * _SHAPE_ERROR))]
    scope = layer_scope(problem, index, x[None], xp)
    start = scope(problem.initial_temperature) + 0 * x[None]
    fields = [start - start[:, :1]]
    if (source := body.layers[index].source) is not None:
        cold, warm = (
            scope.at(t=moments[:, None], T=start[:, :1] + rise)(source) / capacity[None]
            for rise in (0.0, 1.0)
        )
        fields.append(cold)
        if "T" in scope.reads(source):  # a cell has one rate of loss
            rate = (warm - cold)[:1]
            demands.append(32 * xp.abs(xp.diff(rate[0])) / (xp.abs(rate).max() + 1e-300))
    for field in fields:
        scaled = field / (xp.abs(field).max(axis=1, keepdims=True) + 1e-300)
        demands.append(widths * xp.sqrt(_derivative(xp, scaled, x, 2).max(0) / (8 * _FIELD_ERROR)))
    # No finer than the samples can tell, which also keeps a jump from taking every cell.
    return xp.minimum(xp.nan_to_num(xp.stack(demands)).max(axis=0), 2.0)


def plan_cells(
    problem: Problem, index: int, moments: Any, cells: int | None, refinement: int
) -> Cutting:
    """Cut a layer so that its cells share the error evenly. Sources are looked at in `moments`."""
    body, scope = problem.layered_body, problem.scope(np)
    layer = body.layers[index]
    describe = functools.partial(marks, problem, index)
    segments = plan_division(describe, np.ones(3), (False, False), 1)
    graded = bool(scope.reads(*layer.material.values()) & SPACE)
    uneven = bool(scope.reads(layer.source, problem.initial_temperature) & SPACE)
    if not (graded or uneven or body.curvature == 1):
        return Cutting(segments, (np.zeros(1),) * segments.elements)

    def totals(xp: Any) -> Any:
        bounds = segments.edges(xp, *describe(xp))
        places = [low + (high - low) * _SAMPLES for low, high in itertools.pairwise(bounds)]
        demands = xp.stack([_demand(problem, index, x, moments, xp) for x in places])
        # Some cells are spread evenly, since a fit changes the gradings after this choice.
        demands += (4 * graded + 8 * uneven + 0.5) * xp.diff(xp.stack(places)) / xp.ptp(bounds)
        return xp.pad(xp.cumsum(demands, axis=1), ((0, 0), (1, 0)))

    xp: Any = np
    known: Any = if_concrete(lambda: totals(np))
    if known is None:
        known, xp = jax.lax.stop_gradient(totals(jnp)), jnp
    shares = []
    for total in known:
        if xp is np:
            count = min(int(np.ceil(total[-1] / 2)) * 2, _MAX_CELLS)
        else:
            count = max(12, (96 if uneven else 32) // segments.elements)
        count = (cells or count) << refinement
        at = xp.interp(total[-1] * (np.arange(1, count) / count), total, _SAMPLES)
        shares.append(xp.concatenate([xp.zeros(1), at]))
    return Cutting(segments, tuple(shares))
