"""A one-dimensional body as cells in which conduction is solved exactly at every frequency.

With ξ = ∫ sqrt(ρc / k) dr and w² = area * sqrt(k ρc), Fourier's law is (w² T')' = w² dT/dt in ξ:
this is Liouville's transformation. In a cell w''/w is taken as constant, at the value that keeps
its heat capacity. That is exact for a homogeneous slab or sphere, and otherwise of fourth order,
with no step to reflect a wave.
"""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from diffheat.model.problem import Problem
from diffheat.model.values.scope import SPACE, Scope
from diffheat.numerics.arrays import AnyArray, ArrayModule
from diffheat.numerics.jax_tools import if_concrete
from diffheat.solvers.laplace.cell_functions import fit_curvature
from diffheat.solvers.mesh.axis import Division, plan_segments
from diffheat.solvers.mesh.stretches import layer_landmarks

# Four Gauss points on [0, 1].
_NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
_WEIGHTS = np.polynomial.legendre.leggauss(4)[1] / 2
# From values at the nodes to the coefficients of x, x², x³ and x⁴ in their integral from 0.
_INTEGRAL = np.linalg.inv(np.vander(_NODES, increasing=True)).T / np.arange(1, 5)
# Where fields are looked at to place the cells: crowded toward both ends, down to 1e-7.
_EVEN = np.linspace(-1, 1, 401)
_SAMPLES = (1 + np.tanh(2 * _EVEN + 6 * _EVEN**5)) / 2
# How closely w is followed, and how closely sources and the initial temperature.
_SHAPE_ERROR = 1e-5
_FIELD_ERROR = 2e-4
# A cell has one rate of loss. A rate that falls from its greatest value to 0 gets so many cells.
_LOSS_CELLS = 32
# Cells that are spread evenly over a layer, since a fit changes the gradings after this choice:
# for a graded material, for an uneven source or initial temperature, and in any case.
_EVEN_IF_GRADED = 4
_EVEN_IF_UNEVEN = 8
_EVEN_ALWAYS = 0.5
# The conductance across a lumped cell: beyond rounding beside any other.
_SHORT_CIRCUIT = 1e30
# In a segment.
_MAX_CELLS = 160
# While the numbers are being traced: in a layer, in an uneven one, and the fewest in a segment.
_TRACED_CELLS = 32
_TRACED_UNEVEN_CELLS = 96
_TRACED_FEWEST = 12


class Cells(NamedTuple):
    """A contact is a cell with no width and no capacity.

    Attributes:
        start, width: in m.
        delay: the length in ξ.
        ends: w at both ends.
        curvature: delay² w''/w.
        progress: the fraction of the delay, as a polynomial in the fraction of the width.
        contact: a contact's conductance times its area, or a lumped cell's short circuit; else 0.
    """

    start: Float[Array, "cells"]
    width: Float[Array, "cells"]
    delay: Float[Array, "cells"]
    ends: Float[Array, "2 cells"]
    curvature: Float[Array, "cells"]
    progress: Float[Array, "4 cells"]
    contact: Float[Array, "cells"]


class LayerCells(NamedTuple):
    """One layer's cells, the number of its first, and its `scope` and ρc at their Gauss points.

    `heat` is each point's fraction of its cell's heat capacity. `projection` takes a field at the
    points to values at the cells' ends, keeping its heat and the centre of that.
    """

    cells: Cells
    offset: int
    scope: Scope
    capacity: Float[Array, "cells 4 1"]
    heat: Float[Array, "cells 4 1"]
    projection: Float[Array, "2 cells 4 1"]

    def project(self, field: Float[Array, "cells 4 n"]) -> Float[Array, "2 cells n"]:
        return jnp.sum(self.projection * field[None], axis=2)


def layer_scope(problem: Problem, index: int, x: AnyArray, xp: ArrayModule) -> Scope:
    body = problem.layered_body
    scope = problem.scope(xp)
    return scope.at(body.extent(scope, index), position=x, **{body.axis: x})


def _properties(
    problem: Problem, index: int, x: AnyArray, xp: ArrayModule
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """ρc, the slowness dξ/dr and w at the positions x."""
    body = problem.layered_body
    scope = layer_scope(problem, index, x, xp)
    material = body.layers[index].material
    conductivity = material.conductivity_at(scope)
    capacity = material.capacity_at(scope) + 0 * x
    effusivity = xp.sqrt(conductivity * capacity)
    return capacity, capacity / effusivity, xp.sqrt(x**body.curvature * effusivity)


class Cutting(eqx.Module):
    """A layer's segments between mesh breakpoints, and the fractions of each where cells start."""

    segments: Division
    starts: tuple[Float[AnyArray, "_cells"], ...]

    @property
    def count(self) -> int:
        return sum(len(starts) for starts in self.starts)

    def build(self, problem: Problem, index: int, offset: int) -> LayerCells:
        bounds = self.segments.edges(jnp, *layer_landmarks(problem, index, jnp))
        starts = [bounds[i] + (bounds[i + 1] - bounds[i]) * at for i, at in enumerate(self.starts)]
        edges = jnp.concatenate([*starts, bounds[-1:]])
        start = edges[:-1]
        width = jnp.diff(edges)
        x = start[:, None] + width[:, None] * _NODES[None]
        # The ends are taken just inside, where a jump has not happened and the centre has an area.
        nudge = 1e-10 * width + 1e-15 * start
        inside = jnp.concatenate([x, jnp.stack([start + nudge, edges[1:] - nudge], 1)], 1)
        capacity, slowness, w = map(jnp.asarray, _properties(problem, index, inside, jnp))
        ends = w[:, 4:].T
        slowness = slowness[:, :4]
        mean = slowness @ _WEIGHTS
        progress = slowness @ _INTEGRAL / mean[:, None]
        heat = w[:, :4] ** 2 * slowness * _WEIGHTS[None] / mean[:, None]
        curvature = fit_curvature(ends[0], ends[1], heat.sum(axis=1))
        contact = 0 * width + (_SHORT_CIRCUIT if problem.layers[index].is_lumped else 0.0)
        cells = Cells(start, width, width * mean, ends, curvature, progress.T, contact)
        fractions = progress @ _NODES[None] ** np.arange(1, 5)[:, None]
        scope = layer_scope(problem, index, x[..., None], jnp)
        heat /= heat.sum(axis=1, keepdims=True)
        projection = _projection(ends, fractions, heat)
        return LayerCells(cells, offset, scope, capacity[:, :4, None], heat[..., None], projection)


def _projection(
    ends: Float[Array, "2 cells"],
    fractions: Float[Array, "cells 4"],
    weights: Float[Array, "cells 4"],
) -> Float[Array, "2 cells 4 1"]:
    """Least squares, weighted by heat capacity, onto the steady temperatures of each cell."""
    first, last = ends[:, :, None]
    shape = last * fractions / (first * (1 - fractions) + last * fractions)
    mean = jnp.sum(weights * shape, axis=1, keepdims=True)
    # At the centre the only steady temperature is a constant; the 1e-7 then leaves no slope.
    spread = jnp.sum(weights * (shape - mean) ** 2, axis=1, keepdims=True) + 1e-7
    slope = weights * (shape - mean) / spread
    return jnp.stack([weights - mean * slope, weights + (1 - mean) * slope])[..., None]


def build_cells(problem: Problem, cuttings: tuple[Cutting, ...]) -> tuple[Cells, list[LayerCells]]:
    """The whole body's cells, contacts included, and those of each layer."""
    body = problem.layered_body
    pieces = []
    by_layer = []
    offset = 0
    for index, (layer, cutting) in enumerate(zip(body.layers, cuttings, strict=True)):
        by_layer.append(cutting.build(problem, index, offset))
        own = by_layer[-1].cells
        pieces.append(own)
        offset += cutting.count
        if layer.contact_conductance is not None:
            x = own.start[-1:] + own.width[-1:]
            conductance = layer_scope(problem, index, x, jnp)(layer.contact_conductance)
            empty = jax.tree.map(lambda part: jnp.zeros_like(part[..., :1]), own)
            contact = conductance * x**body.curvature
            pieces.append(empty._replace(start=x, delay=jnp.ones(1), contact=contact))
            offset += 1
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *pieces), by_layer


def _derivative(
    xp: ArrayModule,
    values: Float[AnyArray, "rows points"],
    x: Float[AnyArray, "points"],
    order: int,
) -> Float[AnyArray, "rows points-1"]:
    """The size of a derivative in each interval between the points x, by divided differences."""
    for level in range(1, order + 1):
        values = level * xp.diff(values) / (x[level:] - x[:-level])[None]
    return xp.pad(xp.abs(values), ((0, 0), (order // 2, (order - 1) // 2)), mode="edge")


def _demand(
    problem: Problem,
    index: int,
    x: Float[AnyArray, "points"],
    sample_times: Float[AnyArray, "samples"],
    xp: ArrayModule,
) -> Float[AnyArray, "points-1"]:
    """How many cells each interval between the points x deserves."""
    body = problem.layered_body
    widths = xp.diff(x)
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
            scope.at(t=sample_times[:, None], T=start[:, :1] + rise)(source) / capacity[None]
            for rise in (0.0, 1.0)
        )
        fields.append(cold)
        if "T" in scope.reads(source):
            rate = (warm - cold)[:1]
            demands.append(_LOSS_CELLS * xp.abs(xp.diff(rate[0])) / (xp.abs(rate).max() + 1e-300))
    for field in fields:  # a chord over the length h is off by h² f'' / 8
        scaled = field / (xp.abs(field).max(axis=1, keepdims=True) + 1e-300)
        demands.append(widths * xp.sqrt(_derivative(xp, scaled, x, 2).max(0) / (8 * _FIELD_ERROR)))
    # No finer than the samples can tell, which also keeps a jump from taking every cell.
    return xp.minimum(xp.nan_to_num(xp.stack(demands)).max(axis=0), 2.0)


def plan_cells(
    problem: Problem,
    index: int,
    sample_times: Float[AnyArray, "samples"],
    cells: int | None,
    refinement: int,
) -> Cutting:
    """Cut a layer so that the error is equidistributed. Sources are looked at in `sample_times`."""
    body = problem.layered_body
    layer = body.layers[index]
    describe = functools.partial(layer_landmarks, problem, index)
    segments = plan_segments(describe)
    scope = problem.scope(np)
    graded = bool(scope.reads(*layer.material.values()) & SPACE)
    uneven = bool(scope.reads(layer.source, problem.initial_temperature) & SPACE)
    if not (graded or uneven or body.curvature == 1):
        return Cutting(segments, (np.zeros(1),) * segments.elements)
    even = (_EVEN_IF_GRADED if graded else 0) + (_EVEN_IF_UNEVEN if uneven else 0) + _EVEN_ALWAYS

    def cumulative_demand(xp: ArrayModule) -> Float[AnyArray, "segments points"]:
        bounds = segments.edges(xp, *describe(xp))
        places = [low + (high - low) * _SAMPLES for low, high in itertools.pairwise(bounds)]
        demands = xp.stack([_demand(problem, index, x, sample_times, xp) for x in places])
        demands += even * xp.diff(xp.stack(places)) / xp.ptp(bounds)
        return xp.pad(xp.cumsum(demands, axis=1), ((0, 0), (1, 0)))

    known = if_concrete(lambda: cumulative_demand(np))
    xp: ArrayModule = jnp if known is None else np
    totals = jax.lax.stop_gradient(cumulative_demand(jnp)) if known is None else known
    starts = []
    for total in totals:
        if known is None:
            in_layer = _TRACED_UNEVEN_CELLS if uneven else _TRACED_CELLS
            count = max(_TRACED_FEWEST, in_layer // segments.elements)
        else:
            count = min(int(np.ceil(total[-1] / 2)) * 2, _MAX_CELLS)
        count = (cells or count) << refinement
        at = xp.interp(total[-1] * (np.arange(1, count) / count), total, _SAMPLES)
        starts.append(xp.concatenate([xp.zeros(1), at]))
    return Cutting(segments, tuple(starts))
