"""The default method for a one-dimensional body with a moving front."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from diffheat.errors import InputError
from diffheat.model.problem import Problem
from diffheat.model.slots import replace
from diffheat.solvers.base import Method, Solver, Times
from diffheat.solvers.finite_volume.stepper import CellStepper
from diffheat.solvers.mesh.axis import Division
from diffheat.solvers.mesh.cells import CellMesh
from diffheat.solvers.mesh.sizing import plan_layer
from diffheat.solvers.spectral.method import planned_stepper
from diffheat.validation import require_between, require_count

_MAX_CELLS = 20_000
# A node waits in a narrow melting range while the front crosses its cell. That errs by half the
# drop over the cell, so the cells must be about a hundredth of their distance from the face.
_CELLS = 80
# The first stretch of equal cells is a fifth of a diffusion length: this fraction of the first
# spectral element. It is as far as a front gets at a Stefan number of 0.02.
_FIRST_STRETCH = 0.03
# A fit has all those cells if its noise is this share of its range, and down to a quarter of them.
_NOISE_AT_FULL_CELLS = 1e-3
# Stretches double where elements grow fourfold, and take so many more to make up that fraction.
_FURTHER_STRETCHES = 3


class FiniteVolume(Method):
    """The enthalpy method on graded cells, with adaptive steps. Of second order, but for a front.

    Args:
        cells: in each stretch. The stretches double in length from each face and interface.
        tolerance: the error of a time step, as a fraction of the change in temperature.
        max_steps: how many steps a derivative may take, beyond two for each output.
    """

    name: ClassVar[str] = "finite_volume"
    accepted_error: ClassVar[float] = 5e-3
    cells: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=5e-4, kw_only=True)
    max_steps: int = eqx.field(static=True, default=8000, kw_only=True)

    def __check_init__(self) -> None:
        require_count("cells", self.cells, 1, 2000)
        require_count("max_steps", self.max_steps, 1, 10_000_000, optional=False)
        require_between("tolerance", self.tolerance, 1e-11, 0.1)

    @property
    def is_automatic(self) -> bool:
        return self.cells is None

    def sufficient(self, problem: Problem, noise: float) -> "FiniteVolume":
        """The error beside a front falls only as the cells rise, and the noise may hide it."""
        if not self.is_automatic or noise < 2 * _NOISE_AT_FULL_CELLS:
            return self
        halvings = min(np.log2(noise / _NOISE_AT_FULL_CELLS), 2)
        return replace(self, cells=_CELLS >> int(halvings))

    def refusal(self, problem: Problem, steady: bool) -> str | None:
        if not problem.body.is_layered or problem.body.dimensions > 1:
            return "it needs a one-dimensional body"
        return "it steps through time, and the problem is steady" if steady else None

    def _prepare(self, problem: Problem, times: Times) -> Solver:
        assert times is not None
        divisions = [self._division(problem, index, times) for index in range(len(problem.layers))]
        if self.is_automatic:  # many layers share the cells that one refinement leaves room for
            room = _MAX_CELLS << self.refinement >> 1
            share = min(room / sum(one.elements for one in divisions), 1)
            divisions = [replace(one, split=max(int(one.split * share), 1)) for one in divisions]
        if (count := sum(one.elements for one in divisions)) > _MAX_CELLS:
            raise InputError(
                f"The mesh would have {count:,} cells, and the limit is {_MAX_CELLS:,}. Use fewer "
                "layers, or give the solver finite_volume fewer cells."
            )
        return planned_stepper(self, CellStepper, CellMesh(tuple(divisions), 1), problem, times)

    def _division(self, problem: Problem, index: int, times: Times) -> Division:
        elements = plan_layer(problem, index, times, degree=12)
        if problem.layers[index].is_lumped:
            return elements
        last = len(elements.counts) - 1
        counts = []
        for segment, count in enumerate(elements.counts):
            ends = (segment > 0 or elements.graded[0]) + (segment < last or elements.graded[1])
            counts.append(2 * count + _FURTHER_STRETCHES * ends)
        return replace(
            elements,
            smallest=_FIRST_STRETCH * elements.smallest,
            counts=tuple(counts),
            split=(self.cells or _CELLS) << self.refinement,
        )
