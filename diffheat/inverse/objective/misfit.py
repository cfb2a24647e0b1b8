"""Modelled less measured temperatures, as a pure function of one vector of unknowns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffheat.inverse.objective.parameters import Block, SameArray, Target
from diffheat.inverse.objective.properties import exact_properties, with_factors
from diffheat.model.idealisations import made_finite
from diffheat.model.problem import Problem
from diffheat.model.sensor import Sensor
from diffheat.model.slots import Node, Slot, replace, transform
from diffheat.model.values.scope import Value
from diffheat.model.values.tables import SampledTable
from diffheat.numerics.arrays import AnyArray, ArrayModule
from diffheat.numerics.stored_programs import compiled
from diffheat.solvers.base import Solver, simulate
from diffheat.solvers.check import require_ok
from diffheat.solvers.solution import Solution

# Derivatives are taken in this many directions at once, which bounds their memory.
_DIRECTIONS = 32


class Record(Node):
    """One log and its problem, which still holds its unknowns.

    `measured` is NaN where a reading is missing, and `fitted` is True where one counts. A steady
    record has no `times`, and one row. There is no `solver` until `build.with_solvers` gives one.
    `starts_unseen` says that the model runs for more than a step before the first fitted reading.
    """

    problem: Problem
    sensors: tuple[Sensor, ...]
    times: Any
    measured: Float[np.ndarray, "times sensors"]
    fitted: Bool[np.ndarray, "times sensors"]
    solver: Solver | None
    starts_unseen: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def is_steady(self) -> bool:
        return self.times is None

    @property
    def exact_properties(self) -> list[str]:
        return exact_properties(self.problem, self.is_steady)

    @property
    def sample_times(self) -> Float[np.ndarray, "times"]:
        """The `times` of a record that is known not to be steady, as one with a history is."""
        assert self.times is not None
        return self.times


def unit_of_fit(records: Sequence[Record]) -> str:
    """That of the residuals: K if a fitted sensor has it, and else that of the first."""
    units = [sensor.unit for record in records for sensor in record.sensors if sensor.fit]
    return "K" if "K" in units else units[0]


class Misfit(Node):
    """A pytree, so that compiled code is reused for any other logs and values of the same shapes.

    The vector x holds the `blocks`, numbers first. The `nuisances` are nuisance parameters: known
    numbers with an error, which are not fitted but add to the uncertainty. Their own vector,
    `shifts`, is in standard deviations from their given values, and is 0 except in derivatives.
    The axis "readings" runs over records, then times, then sensors, whether fitted or not.
    """

    records: tuple[Record, ...]
    blocks: tuple[Block, ...]
    nuisances: tuple[Block, ...]

    @property
    def size(self) -> int:
        return self.blocks[-1].span.stop if self.blocks else 0

    @property
    def unit(self) -> str:
        """Wherever a fit's code speaks of readings in K, they are in this."""
        return unit_of_fit(self.records)

    @property
    def numbers(self) -> tuple[Block, ...]:
        return tuple(block for block in self.blocks if not block.of)

    @property
    def functions(self) -> tuple[Block, ...]:
        return tuple(block for block in self.blocks if block.of)

    @property
    def has_history(self) -> bool:
        return any(block.is_history for block in self.blocks)

    @property
    def only_start_is_uncertain(self) -> bool:
        """Whether there is no nuisance parameter but an initial temperature."""
        return all(
            path == "initial_temperature" for one in self.nuisances for _, path in one.targets
        )

    @property
    def exact_properties(self) -> list[str]:
        """Those of any record, each path once."""
        return list(dict.fromkeys(path for one in self.records for path in one.exact_properties))

    @property
    def fitted(self) -> Bool[np.ndarray, "readings"]:
        """Which entries of a residual vector count."""
        return np.concatenate([np.ravel(record.fitted) for record in self.records])

    @property
    def is_logarithmic(self) -> Bool[np.ndarray, "size"]:
        """Which entries of the vector are logarithms, and not multiples, of their values."""
        return np.concatenate([np.full(b.size, not b.scale.is_linear) for b in self.blocks])

    def limit_log_step(self, step: SameArray, xp: ArrayModule = np) -> SameArray:
        """A step of the vector, shortened in the logarithms, where a long one would overshoot."""
        return xp.where(self.is_logarithmic, xp.arcsinh(step), step)

    def by_record(self, vector: np.ndarray) -> list[np.ndarray]:
        """A vector over all readings, as one array (times, sensors, ...) for each record."""
        shapes = [record.measured.shape for record in self.records]
        parts = np.split(vector, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
        pairs = zip(parts, shapes, strict=True)
        return [part.reshape(*shape, *part.shape[1:]) for part, shape in pairs]

    def filled(
        self,
        x: Float[AnyArray, "size"],
        xp: ArrayModule = jnp,
        shifts: Float[AnyArray, "nuisances"] | None = None,
        given: Mapping[str, Value] | None = None,
        on_samples: bool = True,
    ) -> list[tuple[Problem, tuple[Sensor, ...]]]:
        """Each record's problem and sensors with values for the unknowns.

        `given` has values by path, which take the place of those in `x`. With `on_samples` the
        problems may be solved only at their records' own times.
        """
        given = given or {}
        values = {
            target: given[block.path]
            if block.path in given
            else block.as_value(block.values(x, xp))
            for block in self.blocks
            for target in block.targets
        }
        offsets: dict[Target, AnyArray] = {}
        if shifts is not None:
            offsets = {
                target: block.values(shifts, xp)
                for block in self.nuisances
                for target in block.targets
            }

        def fill(run: int, record: Record) -> tuple[Problem, tuple[Sensor, ...]]:
            def change(slot: Slot) -> Value:
                if (run, slot.path) in offsets:
                    return record.problem.scope(xp)(slot.value) + offsets[run, slot.path]
                value = values.get((run, slot.path), slot.value)
                if isinstance(value, SampledTable) and not on_samples:
                    return value.at_any_time()
                return value

            problem, sensors = transform((record.problem, record.sensors), change)
            return made_finite(problem, record.times, sensors), sensors

        return [fill(run, record) for run, record in enumerate(self.records)]

    def simulate(
        self, x: Float[AnyArray, "size"], shifts: Float[AnyArray, "nuisances"] | None = None
    ) -> list[Solution]:
        """Every record's solution. Traceable; `solutions` is the compiled form."""
        found = []
        filled = self.filled(x, jnp, shifts)
        for record, (problem, sensors) in zip(self.records, filled, strict=True):
            assert record.solver is not None
            found.append(simulate(record.solver, problem, record.times, sensors))
        return found

    def predict(
        self, x: Float[AnyArray, "size"], shifts: Float[AnyArray, "nuisances"] | None = None
    ) -> Float[Array, "readings"]:
        """The modelled readings of all sensors. Traceable."""
        return jnp.concatenate([one.temperature.ravel() for one in self.simulate(x, shifts)])

    def residuals(self, x: Float[AnyArray, "size"]) -> Float[Array, "readings"]:
        """Modelled less measured in K; 0 where not fitted, and NaN if a solve fails. Traceable."""
        return self.compare(self.predict(x), jnp)

    def compare(self, predicted: SameArray, xp: ArrayModule = np) -> SameArray:
        """The residuals of modelled readings."""
        measured = xp.concatenate([xp.ravel(record.measured) for record in self.records])
        fitted = xp.concatenate([xp.ravel(record.fitted) for record in self.records])
        return xp.where(fitted, predicted - xp.where(fitted, measured, 0), 0)

    def solutions(
        self, x: Float[np.ndarray, "size"], shifts: Float[np.ndarray, "nuisances"] | None = None
    ) -> list[Solution]:
        """`simulate`, compiled, with NumPy's arrays in the solutions."""
        shifts = np.zeros(len(self.nuisances)) if shifts is None else shifts
        return jax.device_get(_solutions(self, x, shifts, 0, 1.0))

    def solutions_with_factor(
        self, x: Float[np.ndarray, "size"], path: str, factor: float
    ) -> list[Solution]:
        """`solutions` with one of the `exact_properties` scaled, by the same program."""
        shifts, index = np.zeros(len(self.nuisances)), self.exact_properties.index(path)
        return jax.device_get(_solutions(self, x, shifts, index, factor))

    def required_solutions(self, x: Float[np.ndarray, "size"]) -> list[Solution]:
        """`solutions`, or else a `SolverError` that says why there are none."""
        found = self.solutions(x)
        for run, solution in enumerate(found):
            if not solution.ok:
                require_ok(solution, self.filled(x, np)[run][0], self.records[run].times)
        return found

    def residuals_of(self, solutions: Sequence[Solution]) -> Float[np.ndarray, "readings"]:
        return self.compare(np.concatenate([np.ravel(one.temperature) for one in solutions]))

    def derivatives(
        self, x: Float[np.ndarray, "size"], directions: Float[np.ndarray, "size directions"]
    ) -> tuple[Float[np.ndarray, "readings directions"], Float[np.ndarray, "readings nuisances"]]:
        """d `predict` along each of the `directions`, and by each nuisance parameter."""
        count = directions.shape[1]
        total = count + len(self.nuisances)
        if total == 0:
            return np.zeros((len(self.fitted), 0)), np.zeros((len(self.fitted), 0))
        # Rows of zeros fill up the last batch, so that all batches share one compilation.
        batch = math.ceil(total / math.ceil(total / _DIRECTIONS))
        rows = np.zeros((total + -total % batch, self.size + len(self.nuisances)))
        rows[:count, : self.size] = directions.T
        rows[count:total, self.size :] = np.eye(len(self.nuisances))
        pieces = [_derivatives(self, x, piece) for piece in np.split(rows, len(rows) // batch)]
        columns = np.concatenate(pieces).T
        return columns[:, :count], columns[:, count:total]

    def along(
        self, x: Float[AnyArray, "size"], rows: Float[AnyArray, "directions size+nuisances"]
    ) -> tuple[Float[Array, "readings"], Float[Array, "directions readings"]]:
        """`predict`, and its derivative along each row, a direction of (x, shifts). Traceable."""
        shifts = jnp.zeros(len(self.nuisances))

        def one(row: AnyArray) -> tuple[Array, Array]:
            return jax.jvp(self.predict, (x, shifts), (row[: self.size], row[self.size :]))

        return jax.vmap(one, out_axes=(None, 0))(rows)


@compiled
def _solutions(
    misfit: Misfit, x: Array, shifts: Array, scaled: Array, factor: Array
) -> list[Solution]:
    """`scaled` is the index of the exact property that is multiplied by the `factor`."""
    paths = misfit.exact_properties

    def changed(record: Record) -> Record:
        factors = {
            path: jnp.where(scaled == paths.index(path), factor, 1.0)
            for path in record.exact_properties
        }
        return replace(record, problem=with_factors(record.problem, factors))

    return replace(misfit, records=tuple(map(changed, misfit.records))).simulate(x, shifts)


@compiled
def _derivatives(misfit: Misfit, x: Array, rows: Array) -> Array:
    return misfit.along(x, rows)[1]
