"""The adaptive implicit steps of `spectral/sdirk.py` on a line of cells: the enthalpy method.

A stage costs in proportion to the cells, since its Jacobian is tridiagonal. The conductivity of a
cell is the mean between its nodes' temperatures, which is Kirchhoff's transformation.

V. R. Voller, C. R. Swaminathan and B. G. Thomas, "Fixed grid techniques for phase change problems:
a review", International Journal for Numerical Methods in Engineering 30 (1990), 875-898.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffheat.model.problem import Problem
from diffheat.numerics.arrays import Scalar
from diffheat.numerics.tridiagonal import TridiagonalInverse, newton_with_stops
from diffheat.solvers.balance.energy import may_hide_heat
from diffheat.solvers.spectral.sdirk import DEFAULT_TOLERANCE, Sdirk, Stage, StageRoot
from diffheat.solvers.spectral.transient import Stepper
from diffheat.solvers.spectral.weak_form import Nodal, System
from diffheat.solvers.time_grid import TimeGrid

# ρc is looked at this far to either side of a breakpoint, relative to its size.
_BESIDE = 1e-7
# A cell is melting if its ρc is this many times the least in its layer.
_MELTING = 10.0


class CellSdirk(Sdirk):
    guesses_ahead = False  # a guess would leap over the stops

    def __init__(
        self, system: System, time_grid: TimeGrid, tolerance: Scalar, exponentials: int = 0
    ) -> None:
        super().__init__(system, time_grid, tolerance, exponentials)
        self._stops = self._find_stops()
        # The loose tolerance suits errors that fade. Heat that a step has missed stays missed.
        self._hidden_weight = jnp.maximum(tolerance / DEFAULT_TOLERANCE, 1.0)

    def _find_stops(self) -> Float[Array, "stops"]:
        """The breakpoints of ρc at or next to which it passes a power of 2. Others are infinite."""
        found = [jnp.zeros(0)]
        for layer, points in zip(self.system.layers, self.system.space.layers, strict=True):
            scope = points.scope(self.system.scope)
            at = jnp.sort(scope.breakpoints({"T"}, *layer.material.capacity_values()))
            if at.size:
                sides = at[:, None] + _BESIDE * (1 + jnp.abs(at[:, None])) * jnp.array([[-1, 1]])
                capacity = layer.material.capacity_at(scope.at(T=sides.reshape(-1, 1)))
                octave = jnp.floor(jnp.log2(jnp.max(capacity, axis=1)))
                passes = jnp.pad(jnp.diff(octave) != 0, 1)
                is_near = passes[:-1:2] | passes[1::2] | passes[2::2]
                found.append(jnp.where(is_near, at, jnp.inf))
        return jnp.concatenate(found)

    def _blank_inverse(self) -> TridiagonalInverse:
        return TridiagonalInverse(*[jnp.zeros_like(self.start)] * 3)

    def _root(
        self, residual: Callable[[Nodal], Nodal], stage: Stage, tolerance: Array, weight: Array
    ) -> StageRoot:
        return StageRoot(*newton_with_stops(residual, stage.guess, self._stops, tolerance))


class CellStepper(Stepper):
    def affords_balance(self, problem: Problem) -> bool:
        """Only what the cells' own sums may miss repays it, since a front spoils its quadrature."""
        return may_hide_heat(problem)

    def scheme(self, system: System, time_grid: TimeGrid) -> Sdirk:
        return CellSdirk(system, time_grid, self.tolerance, self.exponentials)

    def _rough_scheme(self, system: System, time_grid: TimeGrid) -> Sdirk:
        return self.scheme(system, time_grid)

    def front_drop(self, system: System, fields: Float[Array, "times nodes"]) -> Array:
        def at_output(u: Nodal) -> Array:
            drops = [jnp.zeros(1)]
            for layer, points in zip(system.layers, system.space.layers, strict=True):
                if points.cell_ends is not None:
                    low, high = (end @ u for end in points.cell_ends)
                    mean = layer.material.mean_capacity(points.scope(system.scope), low, high)
                    drops.append(jnp.where(mean > _MELTING * mean.min(), jnp.abs(high - low), 0))
            return jnp.concatenate(drops).max()

        return jax.lax.stop_gradient(jax.lax.map(at_output, fields).max())
