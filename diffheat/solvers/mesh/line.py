"""The mesh of a one-dimensional body: a single axis."""

from collections.abc import Sequence

import equinox as eqx

from diffheat.errors import InputError
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.numerics.arrays import AnyArray
from diffheat.solvers.mesh.axis import Axis, Division
from diffheat.solvers.mesh.elements import Sample
from diffheat.solvers.mesh.grid import ProductGrid
from diffheat.solvers.mesh.quadrature import Mesh, Points, Space
from diffheat.solvers.mesh.sizing import plan_layer

MAX_NODES = 4000


class LineGrid(ProductGrid):
    """With one direction, its sample is all there is to the points. The matrices are dense."""

    def crossed(self, samples: Sequence[Sample], layer: int) -> Points:
        [line] = samples
        variables = {self.body.axis: line.x, "position": line.x}
        return Points(line.basis, line.slopes[None], line.weights, variables, self.extents[layer])

    def paired(self, samples: Sequence[Sample], layer: int) -> Points:
        return self.crossed(samples, layer)


class LineMesh(Mesh):
    """A division for each layer, and the degree of the polynomials."""

    divisions: tuple[Division, ...]
    degree: int = eqx.field(static=True)

    def build(self, problem: Problem) -> Space:
        axis = Axis(self.divisions, (), problem.layered_body.axis, self.degree)
        return LineGrid([axis], problem).space()


def plan_line(
    problem: Problem, times: AnyArray | None, degree: int, elements: int | None, refinement: int
) -> LineMesh:
    """Each step of `refinement` halves every element."""
    layers = range(len(problem.layers))
    divisions = [plan_layer(problem, index, times, degree, elements) for index in layers]
    divisions = [replace(division, split=division.split << refinement) for division in divisions]
    nodes = degree * sum(division.elements for division in divisions)
    if nodes > MAX_NODES:
        raise InputError(
            f"The mesh would have {nodes:,} nodes, and the limit is {MAX_NODES:,}. Use fewer "
            "layers, or a lower degree of the spectral solver."
        )
    return LineMesh(tuple(divisions), degree)
