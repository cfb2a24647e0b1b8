"""What the linear wall leaves out: properties that vary with temperature, radiation, and h(t).

The linear estimate gives the heated face's temperature. The true wall and the linear one are both
held at it, pixel by pixel. The difference of their fluxes corrects the flux. The difference of what
the camera would see is taken off the frames, and the estimate is made again until that settles.
If the camera sees the heated face there is no such difference, and one round is all.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffheat.errors import SolverError
from diffheat.inverse.camera.workspace import Stored, Workspace, slabs
from diffheat.model.checks import range_warnings
from diffheat.model.problem import Problem
from diffheat.numerics.batching import side_by_side
from diffheat.progress import Progress
from diffheat.solvers.walls.held import HeldResponse, HeldWall, held_response

# Pixels go through the walls so many at a time.
_PIXELS_A_CALL = 32
# The error of the correction, from its coarse mesh and steps, as a share of it.
_DISCRETISATION = 0.02
_SAMPLED_TEMPERATURES = 65


class PropertyRatios(NamedTuple):
    """At each of the `temperatures`, the true wall's properties over the linear one's."""

    temperatures: Float[np.ndarray, "points"]
    conductivity: Float[np.ndarray, "layers points"]
    capacity: Float[np.ndarray, "layers points"]


class Correction:
    """`flux` and `defect` are the two differences, in the shape of the stack."""

    def __init__(
        self,
        true: Problem,
        linear: Problem,
        wall: HeldWall,
        shape: tuple[int, ...],
        room: Workspace,
    ) -> None:
        self._problems = true, linear
        self._wall = wall
        self.flux = room.scratch("correction", shape)
        self.defect = room.scratch("defect", shape) if wall.seen != wall.heated else None
        self._reach = [np.inf, -np.inf]

    def _differences(self, temperatures: Float[np.ndarray, "times pixels"]) -> HeldResponse:
        count = temperatures.shape[1]

        def run(start: int) -> HeldResponse:
            columns = temperatures[:, np.minimum(np.arange(_PIXELS_A_CALL) + start, count - 1)]
            both = [
                jax.device_get(held_response(self._wall, one, columns)) for one in self._problems
            ]
            return jax.tree.map(np.subtract, *both)

        parts = side_by_side(run, range(0, count, _PIXELS_A_CALL))
        return jax.tree.map(lambda *pieces: np.hstack(pieces)[:, :count], *parts)

    def update(self, heated: Stored, progress: Progress) -> float:
        """From the heated face's temperatures. Returns the largest rms change of a defect, in K."""
        change = 0.0
        self._reach = [np.inf, -np.inf]
        for slab in slabs(heated):
            progress("Allowing for what is not linear", slab.start / heated.shape[1])
            temperatures = heated[:, slab].astype(float)
            self._reach = [
                min(self._reach[0], temperatures.min()),
                max(self._reach[1], temperatures.max()),
            ]
            found = self._differences(temperatures.reshape(len(temperatures), -1))
            if not np.isfinite(found.flux).all():
                raise SolverError(
                    " ".join(
                        ["The wall cannot be solved at the temperatures found.", *self.warnings()]
                    )
                )
            self.flux[:, slab] = found.flux.reshape(temperatures.shape)
            if self.defect is not None:
                defect = found.seen.reshape(temperatures.shape)
                change = max(
                    change, np.sqrt(np.mean((defect - self.defect[:, slab]) ** 2, 0).max())
                )
                self.defect[:, slab] = defect
        return float(change)

    def ratios(self) -> PropertyRatios:
        temperatures = np.linspace(self._reach[0], self._reach[1], _SAMPLED_TEMPERATURES)

        def properties(problem: Problem) -> Float[np.ndarray, "layers 2 points"]:
            found = []
            for number, layer in enumerate(problem.layers, 1):
                scope = problem.body.samples(problem.scope(np), f"layer{number}")
                scope = scope.at(T=temperatures[:, None])
                both = layer.material.conductivity_at(scope), layer.material.capacity_at(scope)
                found.append([np.mean(one + 0 * temperatures[:, None], axis=1) for one in both])
            return np.array(found)

        true, linear = map(properties, self._problems)
        return PropertyRatios(temperatures, *(true / linear).swapaxes(0, 1))

    def std(self, linear_std: np.ndarray, heated: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """A thin wall's flux goes with its heat capacity, and a thick one's with its effusivity."""
        temperatures, conductivity, capacity = self.ratios()
        gains = np.maximum(capacity, np.sqrt(np.abs(conductivity * capacity))).max(axis=0)
        scaled = linear_std * np.interp(heated, temperatures, gains)
        return np.hypot(scaled, _DISCRETISATION * correction)

    def warnings(self) -> list[str]:
        return range_warnings(self._problems[0], self._wall.times, {"body": self._reach})
