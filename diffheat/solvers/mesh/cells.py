"""A line of cells with a node at each edge. Each half of a cell counts at its own node.

That is the three-point stencil in conservation form, whose temperatures cannot undershoot.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffheat.model.problem import Problem
from diffheat.numerics.operators import Operator, Stack
from diffheat.solvers.mesh.axis import Axis
from diffheat.solvers.mesh.elements import Sample
from diffheat.solvers.mesh.line import LineGrid, LineMesh
from diffheat.solvers.mesh.quadrature import Points, Space


class CellMesh(LineMesh):
    """Its degree is 1."""

    def build(self, problem: Problem) -> Space:
        axis = Axis(self.divisions, (), problem.layered_body.axis, 1)
        return _CellGrid([axis], problem).space()


class _CellGrid(LineGrid):
    def points(self, layer: int, **given: Sample) -> Points:
        """In a layer: the middles of every cell's low half, and then those of the high halves."""
        if given or self.body.layers[layer].is_lumped:
            return super().points(layer, **given)
        span = self.stack.spans[layer]
        edges = self.stack.line.edges[span.start : span.stop + 1]
        widths = jnp.tile(jnp.diff(edges), 2)
        x = jnp.tile(edges[:-1], 2) + widths * np.repeat([0.25, 0.75], len(span))
        first = self.stack.end_node(layer, 0)
        size = self.stack.line.size
        own = _picking((first, first + 1), len(span), size)
        low = _picking((first, first), len(span), size)
        high = _picking((first + 1, first + 1), len(span), size)
        gradient = Stack((1 / widths)[:, None] * (high - low))
        # The mean of r² over a half is a little more than that of its middle.
        areas = x**self.stack.curvature + (self.stack.curvature == 2) * widths**2 / 48
        weights = widths / 2 * areas
        variables = {self.body.axis: x, "position": x}
        return Points(own, gradient, weights, variables, self.extents[layer], (low, high))


def _picking(starts: tuple[int, int], count: int, size: int) -> Operator:
    """Picks `count` successive nodes from each of the `starts`."""

    def pick(u: Array) -> Array:
        return jnp.concatenate([u[start : start + count] for start in starts])

    def spread(values: Array) -> Array:
        pairs = zip(jnp.split(values, 2), starts, strict=True)
        one, other = (jnp.pad(half, (start, size - start - count)) for half, start in pairs)
        return one + other

    return Operator(pick, spread, (2 * count, size))
