"""The noise of the readings. It is taken to be white and Gaussian, of one size for all sensors."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from diffheat.errors import InputError
from diffheat.inverse.objective.misfit import Record
from diffheat.logs.spikes import estimate_noise, resolution
from diffheat.model.conversion import bare
from diffheat.validation import is_number

# The solvers reach 1e-6 of the range of temperature at best, and a few times 1e-5 by default.
_BEST_SOLVER_ERROR = 1e-6
_SOLVER_MARGIN = 30.0
# Readings that hardly change are still modelled only to rounding, as a fraction of their size.
_ROUNDING = 1e-10
# Readings that are all 0 get this floor in K, since it is a divisor.
_LEAST_FLOOR = 1e-30
# A column with no more distinct values than this shows no step of rounding.
_FEWEST_LEVELS = 3


def checked_noise(noise: object) -> float | None:
    """The noise as a user gives it, in K."""
    if noise is None:
        return None
    number = bare(noise, "noise", "K")
    if not is_number(number) or not 0 < number < np.inf:
        raise InputError(f"noise is {number!r}. Give a positive number in K, or leave it out.")
    return float(number)


def noise_floor(readings: Float[np.ndarray, "readings"]) -> float:
    """The least error of the solvers in modelling these readings, in K."""
    rounding = _ROUNDING * np.abs(readings).max()
    return float(max(_BEST_SOLVER_ERROR * np.ptp(readings), rounding, _LEAST_FLOOR))


@dataclasses.dataclass(frozen=True)
class NoiseModel:
    """What is known of the noise in some `records` before a fit. Every size is a deviation in K.

    `given` is the user's value, which overrides all that the readings say.
    """

    records: Sequence[Record]
    given: float | None = None

    def _columns(
        self,
    ) -> Iterator[tuple[Record, Float[np.ndarray, "times"], Bool[np.ndarray, "times"]]]:
        """Each fitted sensor's record, its readings, and which of them are fitted."""
        for record in self.records:
            for column, fitted in zip(record.measured.T, record.fitted.T, strict=True):
                if fitted.any():
                    yield record, column, fitted

    @functools.cached_property
    def floor(self) -> float:
        """No noise can be told below this, the solvers' least error."""
        return noise_floor(np.concatenate([column[kept] for _, column, kept in self._columns()]))

    @property
    def solver_error(self) -> float:
        """A misfit smaller than this may be the solver's own, and says nothing of the model."""
        return _SOLVER_MARGIN * self.floor

    @functools.cached_property
    def quantisation(self) -> float:
        """What the rounding of the readings amounts to, step / √12, but at least the floor."""
        columns = [column[kept] for _, column, kept in self._columns()]
        steps = [
            resolution(one) if len(np.unique(one)) > _FEWEST_LEVELS else 0.0 for one in columns
        ]
        return max(min(steps) / np.sqrt(12), self.floor)

    def from_roughness(self) -> float:
        """As given, or else from how rough the readings are, with no model."""
        found = [estimate_noise(record.times, column) for record, column, _ in self._columns()]
        return float(self.given or max(np.sqrt(np.mean(np.square(found))), self.floor))

    def from_residuals(self, squares: float, degrees_of_freedom: float) -> float:
        """As given, or else from the sum of squared residuals and their degrees of freedom."""
        return float(self.given or max(np.sqrt(squares / degrees_of_freedom), self.floor))
