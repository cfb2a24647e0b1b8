"""The mesh of a cylinder in (r, z): the tensor product of two axes.

The node that is number i along r and number j along z has the number i * (nodes along z) + j.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from diffheat.model.problem import Problem
from diffheat.numerics.operators import Stack, kronecker, row_products
from diffheat.solvers.mesh.axis import Axis
from diffheat.solvers.mesh.elements import Sample
from diffheat.solvers.mesh.grid import ProductGrid
from diffheat.solvers.mesh.quadrature import Face, Mesh, Points, Space
from diffheat.solvers.mesh.stretches import ACROSS


class TensorGrid(ProductGrid):
    """Its matrices are Kronecker products, which are applied without being formed."""

    def crossed(self, samples: Sequence[Sample], layer: int) -> Points:
        r, z = samples
        variables = {"r": jnp.repeat(r.x, len(z.x)), "z": jnp.tile(z.x, len(r.x))}
        return Points(
            kronecker(r.basis, z.basis),
            Stack(kronecker(r.slopes, z.basis), kronecker(r.basis, z.slopes)),
            jnp.outer(r.weights, z.weights).ravel(),
            {**variables, "position": variables[self.body.axis]},
            self.extents[layer],
        )

    def paired(self, samples: Sequence[Sample], layer: int) -> Points:
        r, z = samples
        variables = {"r": r.x, "z": z.x}
        return Points(
            (r.basis[:, :, None] * z.basis[:, None, :]).reshape(len(r.x), -1),
            Stack(row_products(r.slopes, z.basis), row_products(r.basis, z.slopes)),
            r.weights,
            {**variables, "position": variables[self.body.axis]},
            self.extents[layer],
        )

    def face(self, name: str) -> Face:
        """On a face, `position` runs along it, over the whole body."""
        face = super().face(name)
        fixed, side = self.body.face(name)
        along = ACROSS[fixed]
        extent = self.body.extent(self.scope)
        pieces = {
            layer: points._replace(
                variables={**points.variables, "position": points.variables[along]},
                extent={**extent, "position": extent[along]},
            )
            for layer, points in face.pieces.items()
        }
        x = self.directions[along].node_positions()
        at_nodes = {along: x, "position": x, fixed: jnp.full_like(x, extent[fixed][side])}
        return face._replace(pieces=pieces, node_variables=at_nodes)


class TensorMesh(Mesh):
    axes: tuple[Axis, Axis]

    @property
    def nodes(self) -> int:
        """How many nodes it has, but for those that joints add and periodic ends save."""
        return int(np.prod([axis.elements * axis.degree + 1 for axis in self.axes]))

    def grid(self, problem: Problem) -> TensorGrid:
        return TensorGrid(self.axes, problem)

    def build(self, problem: Problem) -> Space:
        return self.grid(problem).space()
