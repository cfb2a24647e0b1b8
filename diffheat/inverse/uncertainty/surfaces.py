"""The errors of each face's temperature and net flux, found only if they are asked for.

The model is solved a short way along each draw of the estimate's error, and along each nuisance
parameter. That needs no new compilation.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from diffheat.inverse.objective.jacobian import Vector
from diffheat.inverse.objective.misfit import Misfit
from diffheat.inverse.result import FaceErrors
from diffheat.inverse.uncertainty.bands import probed_variance
from diffheat.numerics.batching import side_by_side

DRAWS = 32
"""They give a standard error to about an eighth."""
# In standard errors: short enough to be linear, and long beside the solver's own error.
_STEP = 0.1
# The variance is pooled over so many samples each way.
_REACH = 2


@dataclasses.dataclass(frozen=True)
class Surfaces:
    """The mean square of the `draws` is the covariance that the noise gives `x`."""

    misfit: Misfit
    x: Vector
    draws: Float[np.ndarray, "size draws"]
    nuisance_sensitivities: Float[np.ndarray, "size nuisances"]

    def _at(self, move: Vector, shifts: np.ndarray) -> dict[tuple[int, str], np.ndarray]:
        """By run and face, shape (times, 2): the temperature and the flux."""
        return {
            (run, face): np.column_stack([temperature, solution.net_flux[face]])
            if solution.ok
            else np.full((np.size(temperature), 2), np.nan)
            for run, solution in enumerate(
                self.misfit.solutions(self.x + _STEP * move, _STEP * shifts)
            )
            for face, temperature in solution.surface_temperature.items()
        }

    @functools.cached_property
    def _errors(self) -> dict[tuple[int, str], Float[np.ndarray, "times 2"]]:
        units = np.eye(len(self.misfit.nuisances))
        still = np.zeros(len(units))
        base = self._at(0 * self.x, still)
        drawn = side_by_side(lambda draw: self._at(draw, still), self.draws.T.astype(float))
        shifted = list(map(self._at, self.nuisance_sensitivities.T, units))
        found = {}
        for key, values in base.items():
            changes = np.stack([one[key] - values for one in drawn], axis=-1)
            solved = np.isfinite(changes).all(axis=(0, 1))
            variance = probed_variance(changes[..., solved] if solved.any() else changes, _REACH)
            found[key] = (
                np.sqrt(variance + sum((one[key] - values) ** 2 for one in shifted)) / _STEP
            )
        return found

    def of_run(self, run: int) -> FaceErrors:
        own = {face: errors for (index, face), errors in self._errors.items() if index == run}
        return FaceErrors(*({face: one[:, kind] for face, one in own.items()} for kind in (0, 1)))
